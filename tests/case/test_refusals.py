"""A problem or a query that cannot be solved is refused, with a message that names the cause."""

import meshio
import numpy as np
import pytest

import nhcs_fem as nhcs
from tests.support import BOTTOM, LEFT, MESHES, box, sphere

PLATE = MESHES / "plate_with_hole.msh"
TWO_SEPARATE_TRIANGLES = meshio.Mesh(
    [[0, 0], [1, 0], [0, 1], [3, 0], [4, 0], [3, 1]], [("triangle", [[0, 1, 2], [3, 4, 5]])]
)
# Two triangles that share one vertex, which is a hinge.
BOW_TIE = meshio.Mesh(
    [[0, 0], [1, 0.5], [0, 1], [2, 0], [2, 1]], [("triangle", [[0, 1, 2], [1, 3, 4]])]
)
FIXED_LEFT = {"left": {"value": 0}}
CLAMPED_LEFT = {"left": {"displacement": [0, 0]}}
MATERIAL = {"young": 1, "poisson": 0.3}


def refusal(mistake, cause, mesh=PLATE, **tables):
    """Make one case of a test. `cause` is a pattern that the message must match."""
    return pytest.param(mesh, tables, cause, id=mistake)


BAD_POISSON_PROBLEMS = [
    refusal(
        "misspelt group",
        r'no group in plate_with_hole.msh. Did you mean "left"\?\nIts boundary groups are: bottom',
        boundary={"Left": {"value": 0}},
    ),
    refusal("boundary as region", "names no region", region={"left": {"source": 1}}),
    refusal("misspelt key", 'Did you mean "conductivity"', domain={"conductivty": 1}),
    refusal("key of helmholtz", 'unknown key "alpha"', domain={"alpha": 1}),
    refusal("repeated key", "twice", domain={"source": 1, "SOURCE": 2}),
    refusal("empty selection", "selects nothing", boundary={"a": {"where": "x < -1", "value": 0}}),
    refusal(
        "negative conductivity",
        r"conductivity must be positive, but is -.* at \(",
        domain={"conductivity": "x - 0.5"},
        boundary=FIXED_LEFT,
    ),
    refusal(
        "infinite source", "source must be finite", domain={"source": "1/x"}, boundary=FIXED_LEFT
    ),
    refusal(
        "dirichlet and neumann", "both value and flux", boundary={"left": {"value": 0, "flux": 1}}
    ),
    refusal("ambient alone", "no transfer", boundary={"left": {"ambient": 1}}),
    refusal("negative transfer", "zero or positive", boundary={"left": {"transfer": -1}}),
    refusal(
        "unbalanced inflow",
        "inflow of 1, .* floating",
        boundary={"left": {"transfer": 0, "flux": 1}},
    ),
    refusal("cubic elements", "order must be a whole number from 1 to 2", order=3),
    refusal("word for a flag", "curved must be true or false", curved="no"),
    refusal("accuracy in percent", "such as 0.01 for 1%", accuracy=5),
    refusal("too much refinement", "past the limit", refine=12),
    refusal("fractional refinement", "whole number", refine=1.5),
    refusal("reserved parameter name", 'called "x"', parameters={"x": 1}),
    refusal("reversed range", "lower end first", parameters={"k": {"range": [2, 1]}}),
    refusal(
        "short correlation length",
        "too short",
        parameters={"g": {"field": "gaussian", "length": 1e-9}},
    ),
    refusal("probe in the hole", "lies outside", probes={"p": [0.5, 0.5]}),
    refusal(
        "floating component",
        r"component 2 of 2 .* around \(3.3",
        mesh=TWO_SEPARATE_TRIANGLES,
        domain={"source": 1},
        boundary={"a": {"where": LEFT, "value": 0}},
    ),
]
BAD_HELMHOLTZ_PROBLEMS = [
    refusal("missing alpha", "alpha is missing"),
    refusal(
        "closed surface without absorption",
        "floating",
        mesh=sphere(1),
        parameters={"a": 0},
        domain={"alpha": "a"},
    ),
]
BAD_ELASTICITY_PROBLEMS = [
    refusal("shell", "curved surface", mesh=sphere(1), domain=MATERIAL),
    refusal(
        "zero stiffness",
        "young must be positive",
        domain=MATERIAL | {"young": 0},
        boundary=CLAMPED_LEFT,
    ),
    refusal(
        "incompressible", "below 0.5", domain=MATERIAL | {"poisson": 0.5}, boundary=CLAMPED_LEFT
    ),
    refusal(
        "component out of the plane",
        "out of the mesh's plane",
        domain=MATERIAL,
        boundary={"left": {"uz": 0}},
    ),
    refusal("short vector", "list of 2", domain=MATERIAL, boundary={"left": {"force": [1]}}),
    refusal(
        "rigid translation",
        r"free to translate along x\.",
        domain=MATERIAL,
        boundary={"bottom": {"uy": 0, "force": [1, 0]}},
    ),
    refusal(
        "rigid rotation",
        r"free to rotate about z\.",
        domain=MATERIAL,
        boundary={"bottom": {"ux": 0}, "left": {"uy": 0, "pressure": 1}},
    ),
    refusal(
        "rigid translation of a solid",
        r"translate along x\.",
        mesh=box(3, 1),
        domain=MATERIAL,
        boundary={"a": {"where": BOTTOM, "uy": 0, "uz": 0, "force": [1, 0, 0]}},
    ),
    refusal(
        "plane stress on a solid",
        "plane is for flat meshes",
        mesh=box(3, 1),
        domain=MATERIAL,
        plane="stress",
    ),
    refusal(
        "hinge",
        "touch only at a point",
        mesh=BOW_TIE,
        domain=MATERIAL,
        boundary={"a": {"where": LEFT, "displacement": [0, 0]}},
    ),
]


@pytest.mark.parametrize(("mesh", "tables", "cause"), BAD_POISSON_PROBLEMS)
def test_a_bad_poisson_problem_is_refused_with_its_cause(mesh, tables, cause):
    with pytest.raises(nhcs.InputError, match=cause):
        nhcs.solve(nhcs.Poisson(mesh, **tables))


@pytest.mark.parametrize(("mesh", "tables", "cause"), BAD_HELMHOLTZ_PROBLEMS)
def test_a_bad_helmholtz_problem_is_refused_with_its_cause(mesh, tables, cause):
    with pytest.raises(nhcs.InputError, match=cause):
        nhcs.solve(nhcs.Helmholtz(mesh, **tables))


@pytest.mark.parametrize(("mesh", "tables", "cause"), BAD_ELASTICITY_PROBLEMS)
def test_a_bad_elasticity_problem_is_refused_with_its_cause(mesh, tables, cause):
    with pytest.raises(nhcs.InputError, match=cause):
        nhcs.solve(nhcs.Elasticity(mesh, **tables))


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
    problem = nhcs.Poisson(
        PLATE, parameters={"k": 1}, domain={"conductivity": "k"}, boundary=FIXED_LEFT
    )
    with pytest.raises(nhcs.InputError, match=cause):
        nhcs.solve(problem, query)


def test_a_resonance_raises_a_convergence_error_with_the_last_iterate():
    # On this grid, linear elements with a lumped mass are the five-point difference scheme.
    lowest_eigenvalue = 2 * (2 - 2 * np.cos(np.pi / 8)) * 8**2
    problem = nhcs.Helmholtz(
        box(2, 8), domain={"alpha": -lowest_eigenvalue, "source": 1}, boundary={"all": {"value": 0}}
    )
    with pytest.raises(nhcs.ConvergenceError, match="resonance") as failure:
        nhcs.solve(problem)
    assert failure.value.iterate.shape == (81,)


def test_a_load_on_a_dirichlet_boundary_gets_a_warning():
    problem = nhcs.Poisson(PLATE, boundary={"all": {"value": 0}, "left": {"flux": 1}})
    assert "[boundary.left] is fixed all over" in nhcs.solve(problem).warnings[0]
