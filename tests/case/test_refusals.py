import meshio
import numpy as np
import pytest

import nhcs_fem as nhcs
from tests.support import BOTTOM, LEFT, MESHES, box, sphere

PLATE = MESHES / "plate_with_hole.msh"
HELD, STEEL = {"left": {"value": 0}}, {"young": 1, "poisson": 0.3}
CLAMP = {"left": {"displacement": [0, 0]}}
TWO = meshio.Mesh(
    [[0, 0], [1, 0], [0, 1], [3, 0], [4, 0], [3, 1]], [("triangle", [[0, 1, 2], [3, 4, 5]])]
)
BOW_TIE = meshio.Mesh(
    [[0, 0], [1, 0.5], [0, 1], [2, 0], [2, 1]], [("triangle", [[0, 1, 2], [1, 3, 4]])]
)

CASES = [
    (
        nhcs.Poisson,
        PLATE,
        {"boundary": {"Left": {"value": 0}}},
        r'no group in plate_with_hole.msh. Did you mean "left"\?\nIts boundary groups are: bottom',
    ),
    (nhcs.Poisson, PLATE, {"region": {"left": {"source": 1}}}, "names no region"),
    (nhcs.Poisson, PLATE, {"domain": {"conductivty": 1}}, 'Did you mean "conductivity"'),
    (nhcs.Poisson, PLATE, {"domain": {"alpha": 1}}, 'unknown key "alpha"'),
    (nhcs.Poisson, PLATE, {"domain": {"source": 1, "SOURCE": 2}}, "twice"),
    (nhcs.Poisson, PLATE, {"boundary": {"a": {"where": "x < -1", "value": 0}}}, "selects nothing"),
    (
        nhcs.Poisson,
        PLATE,
        {"domain": {"conductivity": "x - 0.5"}, "boundary": HELD},
        r"conductivity must be positive, but is -.* at \(",
    ),
    (nhcs.Poisson, PLATE, {"domain": {"source": "1/x"}, "boundary": HELD}, "source must be finite"),
    (nhcs.Poisson, PLATE, {"boundary": {"left": {"value": 0, "flux": 1}}}, "both value and flux"),
    (nhcs.Poisson, PLATE, {"boundary": {"left": {"ambient": 1}}}, "no transfer"),
    (nhcs.Poisson, PLATE, {"boundary": {"left": {"transfer": -1}}}, "zero or positive"),
    (
        nhcs.Poisson,
        PLATE,
        {"boundary": {"left": {"transfer": 0, "flux": 1}}},
        "inflow of 1, .* floating",
    ),
    (nhcs.Poisson, PLATE, {"order": 3}, "order must be a whole number from 1 to 2"),
    (nhcs.Poisson, PLATE, {"curved": "no"}, "curved must be true or false"),
    (nhcs.Poisson, PLATE, {"accuracy": 5}, "such as 0.01 for 1%"),
    (nhcs.Poisson, PLATE, {"refine": 12}, "past the limit"),
    (nhcs.Poisson, PLATE, {"refine": 1.5}, "whole number"),
    (nhcs.Poisson, PLATE, {"parameters": {"x": 1}}, 'called "x"'),
    (nhcs.Poisson, PLATE, {"parameters": {"k": {"range": [2, 1]}}}, "lower end first"),
    (
        nhcs.Poisson,
        PLATE,
        {"parameters": {"g": {"field": "gaussian", "length": 1e-9}}},
        "too short",
    ),
    (nhcs.Poisson, PLATE, {"probes": {"p": [0.5, 0.5]}}, "lies outside"),
    (
        nhcs.Poisson,
        TWO,
        {"domain": {"source": 1}, "boundary": {"a": {"where": LEFT, "value": 0}}},
        r"component 2 of 2 .* around \(3.3",
    ),
    (nhcs.Helmholtz, PLATE, {}, "alpha is missing"),
    (nhcs.Helmholtz, sphere(1), {"parameters": {"a": 0}, "domain": {"alpha": "a"}}, "floating"),
    (nhcs.Elasticity, sphere(1), {"domain": STEEL}, "curved surface"),
    (
        nhcs.Elasticity,
        PLATE,
        {"domain": STEEL | {"young": 0}, "boundary": CLAMP},
        "young must be positive",
    ),
    (nhcs.Elasticity, PLATE, {"domain": STEEL | {"poisson": 0.5}, "boundary": CLAMP}, "below 0.5"),
    (
        nhcs.Elasticity,
        PLATE,
        {"domain": STEEL, "boundary": {"left": {"uz": 0}}},
        "out of the mesh's plane",
    ),
    (nhcs.Elasticity, PLATE, {"domain": STEEL, "boundary": {"left": {"force": [1]}}}, "list of 2"),
    (
        nhcs.Elasticity,
        PLATE,
        {"domain": STEEL, "boundary": {"bottom": {"uy": 0, "force": [1, 0]}}},
        r"free to translate along x\.",
    ),
    (
        nhcs.Elasticity,
        PLATE,
        {"domain": STEEL, "boundary": {"bottom": {"ux": 0}, "left": {"uy": 0, "pressure": 1}}},
        r"free to rotate about z\.",
    ),
    (
        nhcs.Elasticity,
        box(3, 1),
        {
            "domain": STEEL,
            "boundary": {"a": {"where": BOTTOM, "uy": 0, "uz": 0, "force": [1, 0, 0]}},
        },
        r"translate along x\.",
    ),
    (nhcs.Elasticity, box(3, 1), {"domain": STEEL, "plane": "stress"}, "plane is for flat meshes"),
    (
        nhcs.Elasticity,
        BOW_TIE,
        {"domain": STEEL, "boundary": {"a": {"where": LEFT, "displacement": [0, 0]}}},
        "touch only at a point",
    ),
]


@pytest.mark.parametrize(
    ("kind", "mesh", "tables", "cause"), CASES, ids=[case[3][:30] for case in CASES]
)
def test_a_bad_problem_is_refused_with_its_cause(kind, mesh, tables, cause):
    with pytest.raises(nhcs.InputError, match=cause):
        nhcs.solve(kind(mesh, **tables))


@pytest.mark.parametrize(
    ("query", "cause"),
    [
        ({"kk": 1}, 'Did you mean "k"'),
        ({"k": np.nan}, "finite"),
        ({"k": -2}, "for k = -2"),
        ([1], "table"),
    ],
)
def test_a_bad_query_is_refused_with_its_cause(query, cause):
    problem = nhcs.Poisson(PLATE, parameters={"k": 1}, domain={"conductivity": "k"}, boundary=HELD)
    with pytest.raises(nhcs.InputError, match=cause):
        nhcs.solve(problem, query)


def test_a_resonance_raises_with_the_last_iterate():
    eigenvalue = 2 * (2 - 2 * np.cos(np.pi / 8)) * 8**2  # the five-point scheme's lowest
    problem = nhcs.Helmholtz(
        box(2, 8), domain={"alpha": -eigenvalue, "source": 1}, boundary={"all": {"value": 0}}
    )
    with pytest.raises(nhcs.ConvergenceError, match="resonance") as failure:
        nhcs.solve(problem)
    assert failure.value.iterate.shape == (81,)


def test_a_load_on_a_held_boundary_gets_a_warning():
    solution = nhcs.solve(nhcs.Poisson(PLATE, boundary={"all": {"value": 0}, "left": {"flux": 1}}))
    assert "[boundary.left] is held all over" in solution.warnings[0]
