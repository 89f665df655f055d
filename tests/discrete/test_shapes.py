"""Boundaries that move, against parts that are built in the moved shape and against closed forms."""

import csv

import numpy as np
import pytest
import skfem

import nhcs_fem as nhcs
from nhcs_fem.discrete.moving_boundaries import move_problem
from tests.support import BOTTOM, LEFT, RIGHT, TOP, box, holed, measure_of

INNER, OUTER = "x^2 + y^2 < 1.01", "x^2 + y^2 > 3.9"


def sector(rings=5, spokes=9, turn=np.pi / 2, height=0):
    """Radii from 1 to 2, as a sheet or a solid."""
    axes = [
        np.linspace(1, 2, rings),
        np.linspace(0, turn, spokes),
        *[np.linspace(0, height, 3)] * bool(height),
    ]
    mesh = (skfem.MeshTet if height else skfem.MeshTri).init_tensor(*axes)
    r, angle, *z = mesh.p
    return type(mesh)(np.array([r * np.cos(angle), r * np.sin(angle), *z]), mesh.t)


def tube(height=0, **options):
    """Under pressure in a bore that `grow` widens."""
    rollers = {"x": {"where": LEFT, "ux": 0}, "y": {"where": BOTTOM, "uy": 0}}
    rollers |= {"z": {"where": "z < 1e-9", "uz": 0}} if height else {}
    bore = {"where": INNER, "pressure": 1, "move": ["grow*x", "grow*y", 0][: 2 + bool(height)]}
    tables = {
        "parameters": {"grow": {"range": [-0.2, 0.3]}},
        "domain": {"young": 100, "poisson": 0.3, "density": 1},
    }
    return nhcs.Elasticity(
        sector(height=height), **tables, boundary=rollers | {"bore": bore}, **options
    )


def lame_peak(inner):
    hoop = (4 + inner**2) / (4 - inner**2)
    return np.sqrt(hoop**2 + hoop + 1)


@pytest.mark.parametrize("height", [0, 0.4])
@pytest.mark.parametrize("solve", [nhcs.solve, nhcs.solve_reference])
def test_a_widened_bore_has_lames_stress(height, solve):
    solution = solve(tube(height, order=2), {"grow": 0.3})
    assert solution.finite_peak == pytest.approx(lame_peak(1.3), rel=0.01)
    assert measure_of(solution.problem.mesh) == pytest.approx(
        np.pi / 4 * (4 - 1.69) * (height or 1), rel=1e-5
    )
    assert solution.reactions["y"][1] == pytest.approx(-1.3 * (height or 1))


def test_refinement_follows_the_moves_own_curve_and_keeps_the_first_vertices():
    ripple = "0.05*cos(8*atan2(y, x))"
    boundary = {
        "in": {"where": INNER, "value": 0, "move": [f"{ripple}*x", f"{ripple}*y"]},
        "out": {"where": OUTER, "value": 1},
    }
    coarse, fine = (
        nhcs.solve(nhcs.Poisson(sector(), boundary=boundary, order=2, accuracy=a))
        for a in (None, 1e-3)
    )
    x, y, _ = fine.problem.mesh.points[fine.values == 0].T
    assert len(x) > 30
    assert np.hypot(x, y) == pytest.approx(1 + 0.05 * np.cos(8 * np.arctan2(y, x)), abs=2e-6)
    assert fine.problem.mesh.points[: len(coarse.values)] == pytest.approx(
        coarse.problem.mesh.points
    )


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("order", [1, 2])
def test_a_box_made_longer_and_wider_is_that_box_in_every_analysis(dimension, order):
    mesh, zero = box(dimension, 4, 0.2), [0] * (dimension - 2)
    tables = {
        "domain": {"source": "x*y", "capacity": 1},
        "probes": {"p": [0.9, 0.4, *[0.5] * len(zero)]},
        "order": order,
    }
    moves = {
        "right": {"where": RIGHT, "move": ["a", 0, *zero]},
        "top": {"where": TOP, "move": [0, -0.3, *zero], "flux": "x"},
    }
    held, outer = {"left": {"where": LEFT, "value": 0}}, mesh.boundary_nodes()
    for more in ({}, {"time": {"end": 0.1, "step": 0.05}}):
        moved = nhcs.Poisson(mesh, parameters={"a": 0.5}, boundary=held | moves, **tables, **more)
        points = (ours := nhcs.solve(moved)).problem.mesh.points[:, :dimension]
        shares = points / [1.5, 0.7, 1][:dimension]
        assert np.abs(shares[outer] - 0.5).max(axis=1) == pytest.approx(0.5, abs=1e-9)
        assert shares == pytest.approx(mesh.p.T, abs=0.05)
        built = type(mesh)(points.T, mesh.t)
        other = nhcs.Poisson(
            built, boundary=held | {"top": {"where": "y > 0.699", "flux": "x"}}, **tables, **more
        )
        assert ours.summary() == pytest.approx(nhcs.solve(other).summary(), rel=1e-6)
    assert nhcs.modes(moved, count=2).frequencies == pytest.approx(
        nhcs.modes(other, count=2).frequencies
    )


@pytest.mark.parametrize("height", [0, 0.4])
def test_curved_faces_slide_along_themselves(height):
    end = {"where": LEFT, "move": ["-y*sin(a)", "y*(cos(a) - 1)", 0][: 2 + bool(height)]}
    problem = nhcs.Poisson(
        sector(height=height), parameters={"a": 0.3}, boundary={"end": end}, order=2
    )
    mesh, radii = move_problem(problem, None).mesh, np.hypot(*problem.mesh.points.T[:2])
    on_arcs = np.abs(np.abs(radii - 1.5) - 0.5) < 1e-9
    assert np.hypot(*mesh.points.T[:2])[on_arcs] == pytest.approx(radii[on_arcs], abs=1e-6)
    assert measure_of(mesh) == pytest.approx(1.5 * (np.pi / 2 + 0.3) * (height or 1), rel=1e-5)


@pytest.mark.parametrize("dimension", [2, 3])
def test_other_boundaries_stay_and_a_moved_one_is_still_free(dimension):
    hole = {"where": "abs(x - 0.5) < 0.11 and abs(y - 0.5) < 0.11", "move": [0.2, 0, 0][:dimension]}
    problem = nhcs.Poisson(
        holed(dimension, 10), boundary={"hole": hole, "left": {"where": LEFT, "value": 0}}
    )
    rest, moved = problem.mesh.points, move_problem(problem, None).mesh.points
    outer = np.abs(rest[:, :2] - 0.5).max(axis=1) > 0.499
    assert (moved[outer] == rest[outer]).all()
    assert (moved[:, 1:] == rest[:, 1:]).all()
    assert np.abs(moved - rest).max() == pytest.approx(0.2)
    assert [part.label for part in problem.case.boundaries] == ["left"]


def test_a_solutions_own_problem_takes_other_shapes():
    first = nhcs.solve(tube(order=2), {"grow": 0.3})
    assert nhcs.solve(first.problem, {"grow": -0.2}).finite_peak == pytest.approx(
        lame_peak(0.8), rel=0.02
    )


def test_an_inverted_cell_is_refused_with_its_place_and_fails_only_its_row(tmp_path):
    with pytest.raises(nhcs.InputError, match=r"the cell at \(1?\.?\d.*inside out for grow = 1.2"):
        nhcs.solve(tube(), {"grow": 1.2})
    result = nhcs.run_sweep(
        tube(order=2), tmp_path, table=[{"grow": g} for g in (0.1, 1.2, 0.2)], progress=False
    )
    rows = list(csv.DictReader(result.results.read_text().splitlines()))
    assert [row["status"] for row in rows] == ["converged", "bad input", "converged"]
    assert float(rows[2]["finite_peak"]) == pytest.approx(lame_peak(1.2), rel=0.01)


def test_a_slot_that_closes_through_itself_is_refused():
    wall = {
        "where": "abs(y - 0.6) < 0.01 and abs(x - 0.5) < 0.11",
        "move": [0, "-25*(0.01 - (x - 0.5)^2)"],
    }
    problem = nhcs.Poisson(
        holed(2, 20), boundary={"wall": wall, "left": {"where": LEFT, "value": 0}}
    )
    with pytest.raises(nhcs.InputError, match=r"overlap itself at|inside out"):
        nhcs.solve(problem)


@pytest.mark.parametrize(
    ("move", "message"),
    [(["t", 0], "unknown name"), ([1], "list of 2"), (["log(-x)", 0], "finite")],
)
def test_a_bad_move_is_refused(move, message):
    with pytest.raises(nhcs.InputError, match=message):
        nhcs.solve(
            nhcs.Poisson(box(2, 2), boundary={"right": {"where": RIGHT, "value": 0, "move": move}})
        )
