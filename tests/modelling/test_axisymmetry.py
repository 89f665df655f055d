"""Bodies of revolution, against closed forms and against solids."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import j0, j1, jn_zeros

import nhcs_fem as nhcs
from nhcs_fem.analysis.reference.solve import reference_modes
from tests.discrete.test_shapes import INNER, sector
from tests.support import BOTTOM, LEFT, RIGHT, TOP, box, relative_mse

RING = {"plane": "axisymmetric"}
SOLID = {"young": 100, "poisson": 0.3, "density": 1}


def test_a_heated_rod_has_its_parabola_and_gives_off_all_its_heat(solved):
    ends = {
        "skin": {"where": RIGHT, "transfer": 2, "ambient": 1},
        "axis": {"where": LEFT, "flux": "y"},
    }
    rod = solved(nhcs.Poisson, box(2, 16, 0.1), **RING, domain={"source": 4}, boundary=ends)
    assert rod.values == pytest.approx(
        3 - rod.problem.mesh.points[:, 0] ** 2, abs=[0.015, 1e-4][solved.order - 1]
    )
    drum = solved(
        nhcs.Poisson, box(2, 4, 0.1), **RING, domain={"source": 1}, boundary={"all": {"value": 0}}
    )
    assert drum.reactions["all"] == pytest.approx(-np.pi)
    assert drum.problem.mesh.points[drum.values.argmax(), 0] == 0


def test_a_pulled_rod_is_exact_up_to_its_axis(solved):
    ends = {"foot": {"where": BOTTOM, "uy": 0}, "head": {"where": TOP, "force": [0, np.pi]}}
    ends["skin"] = {"where": RIGHT, "pressure": 2}
    rod = solved(nhcs.Elasticity, box(2, 4, 0.2), **RING, domain=SOLID, boundary=ends)
    assert rod.field("stress") == pytest.approx(np.tile([-2, 1, -2, 0, 0, 0], (25, 1)), abs=1e-7)
    assert rod.field("strain")[:, 2] == pytest.approx(-0.017)
    assert rod.reactions == {"foot": pytest.approx([0, -np.pi])}
    assert rod.estimated_error < 1e-4


def test_a_thick_sphere_has_lames_stress(solved, either_solver):
    ends = {"cut": {"where": BOTTOM, "uy": 0}, "bore": {"where": INNER, "pressure": 7}}
    ball = solved(
        nhcs.Elasticity,
        sector(*[(33, 49), (9, 13)][solved.order - 1]),
        **RING,
        domain=SOLID,
        boundary=ends,
    )
    points, within = ball.problem.mesh.points[:, :2], [0.02, 0.001][solved.order - 1]
    r = np.linalg.norm(points, axis=1, keepdims=True)
    assert relative_mse(ball.values, points * (0.4 + 1.3 * 4 / r**3) / 100) < within**2
    assert ball.field("stress")[:, 2] == pytest.approx(
        1 + 4 / r[:, 0] ** 3, rel=[0.15, 0.03][solved.order - 1]
    )
    assert ball.reactions["cut"][1] == pytest.approx(-7 * np.pi)


def test_a_ring_load_is_a_total_and_a_free_ring_slides_only_along_its_axis(solved):
    ends = {"up": {"at": [2, 1], "force": [0, 3]}, "down": {"where": BOTTOM, "force": [0, -3]}}
    mesh = box(2, 4).translated([1, 0])
    assert (
        "slide along its axis"
        in solved(nhcs.Elasticity, mesh, **RING, domain=SOLID, boundary=ends).warnings[0]
    )
    ends["down"] = {"where": BOTTOM, "uy": 0}
    assert solved(nhcs.Elasticity, mesh, **RING, domain=SOLID, boundary=ends).reactions["down"][
        1
    ] == pytest.approx(-3)


@pytest.mark.parametrize(("order", "within"), [(1, 0.03), (2, 1e-4)])
def test_a_drum_and_a_disc_have_bessels_modes_and_a_rod_cools_by_them(order, within):
    mesh, first = box(2, 12).scaled([1, 0.1]), jn_zeros(0, 2)
    tables = {
        **RING,
        "order": order,
        "domain": {"capacity": 1},
        "boundary": {"skin": {"where": RIGHT, "value": 0}},
    }
    assert nhcs.modes(nhcs.Poisson(mesh, **tables), count=2).frequencies == pytest.approx(
        first / 2 / np.pi, rel=within
    )
    for method in (nhcs.solve, nhcs.solve_reference):
        cooled = method(nhcs.Poisson(mesh, **tables, time={"end": 0.3, "initial": 1}))
        centre = 2 / (first * j1(first)) @ np.exp(-0.3 * first**2)
        assert cooled.values[0] == pytest.approx(centre, rel=max(within, 2e-3))
    slices = {"a": {"where": BOTTOM, "uy": 0}, "b": {"where": "y > 0.0999", "uy": 0}}
    disc = nhcs.Elasticity(
        mesh, **RING, order=order, domain=SOLID | {"poisson": 0}, boundary=slices
    )
    breathing = brentq(lambda k: k * j0(k) - j1(k), 1, 3) * 10 / 2 / np.pi
    for found in (nhcs.modes(disc, count=1), reference_modes(disc, None, 1)):
        assert found.frequencies[0] == pytest.approx(breathing, rel=within)


@pytest.mark.parametrize("law", ["stvk", "neo-hookean"])
def test_a_rod_at_large_strain_under_a_following_pressure_is_the_cube(law, solved):
    pull, press = {"where": TOP, "uy": 0.4}, {"where": RIGHT, "pressure": 5}
    ends = {"foot": {"where": BOTTOM, "uy": 0}, "head": pull, "skin": press}
    rod = solved(nhcs.Elasticity, box(2, 2), **RING, law=law, domain=SOLID, boundary=ends)
    ends |= {
        "x": {"where": LEFT, "ux": 0},
        "z": {"where": "z < 1e-9", "uz": 0},
        "front": press | {"where": "z > 0.99"},
    }
    cube = nhcs.solve(nhcs.Elasticity(box(3, 1), law=law, domain=SOLID, boundary=ends))
    assert rod.field("stress") == pytest.approx(np.tile(cube.field("stress")[0], (9, 1)), abs=1e-4)
    assert rod.field("stress")[:, [0, 2]] == pytest.approx(-5)
    assert rod.reactions["head"][1] == pytest.approx(np.pi * cube.reactions["head"][1])
    assert rod.iterations < 12


def test_an_inflated_ball_and_a_moved_one_are_scikit_fems():
    ends = {
        "cut": {"where": BOTTOM, "uy": 0},
        "bore": {"where": INNER, "pressure": 25, "move": ["0.1*x", "0.1*y"]},
    }
    problem = nhcs.Elasticity(
        sector(), **RING, order=2, law="neo-hookean", domain=SOLID, boundary=ends
    )
    ours = nhcs.solve(problem)
    assert ours.values == pytest.approx(nhcs.solve_reference(problem).values, abs=1e-5)
    assert np.abs(ours.values).max() > 0.25


def test_its_solve_has_the_right_derivatives():
    import torch

    ends = {"foot": {"where": BOTTOM, "uy": 0}, "head": {"where": TOP, "traction": [1, 1]}}
    solve = nhcs.DifferentiableSolver(
        nhcs.Elasticity(box(2, 2), **RING, domain=SOLID, boundary=ends)
    )
    assert torch.autograd.gradcheck(
        solve, [own.clone().requires_grad_() for own in (solve.material, solve.load)]
    )


@pytest.mark.parametrize(
    ("mesh", "tables", "cause"),
    [
        (box(2, 2).translated([-0.1, 0]), {}, "crosses the axis"),
        (box(3, 1), {}, "is a solid"),
        (box(2, 2), {"domain": SOLID | {"thickness": 2}}, "thickness"),
        (box(2, 2), {"boundary": {"a": {"where": LEFT, "force": [0, 1]}}}, "lies on the axis"),
        (
            box(2, 2),
            {"boundary": {"a": {"where": LEFT, "move": [-0.1, 0], "uy": 0}}},
            "crosses the axis",
        ),
        (
            box(2, 2),
            {"boundary": {"a": {"where": LEFT}, "b": {"where": RIGHT, "periodic": "a"}}},
            "along its axis",
        ),
        (box(2, 2), {"domain": SOLID | {"body_force": [0, 1]}}, "do not balance"),
    ],
)
def test_what_cannot_be_revolved_is_refused(mesh, tables, cause):
    with pytest.raises(nhcs.InputError, match=cause):
        nhcs.solve(nhcs.Elasticity(mesh, **RING, **{"domain": SOLID} | tables))
