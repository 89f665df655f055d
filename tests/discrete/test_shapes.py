"""Moving boundaries, against closed forms and against meshes that are built in the moved shape.

The key `move` displaces a boundary of the mesh before the solve, and so changes the body's shape.
`finite_peak` is the highest von Mises stress or flux that is not due to a singular point.
"""

import csv

import numpy as np
import pytest

import nhcs_fem as nhcs
from nhcs_fem.discrete.moving_boundaries import move_problem
from tests.discrete.thick_tube import INNER, OUTER, lame_peak, sector, tube
from tests.support import LEFT, RIGHT, TOP, box, box_with_hole, curved_volume

FIXED_LEFT = {"left": {"where": LEFT, "value": 0}}


@pytest.mark.parametrize("height", [0, 0.4])
@pytest.mark.parametrize("solve", [nhcs.solve, nhcs.solve_reference])
def test_widened_bore_has_lames_stress(height, solve):
    solution = solve(tube(height, order=2), {"grow": 0.3})
    depth = height or 1
    volume = np.pi / 4 * (2**2 - 1.3**2) * depth
    assert solution.finite_peak == pytest.approx(lame_peak(1.3), rel=0.01)
    assert curved_volume(solution.problem.mesh) == pytest.approx(volume, rel=1e-5)
    assert solution.reactions["y"][1] == pytest.approx(-1.3 * depth)


def test_adaptive_refinement_follows_the_moved_curve_and_keeps_the_first_vertices():
    ripple = "0.05*cos(8*atan2(y, x))"
    boundary = {
        "in": {"where": INNER, "value": 0, "move": [f"{ripple}*x", f"{ripple}*y"]},
        "out": {"where": OUTER, "value": 1},
    }
    coarse = nhcs.solve(nhcs.Poisson(sector(), boundary=boundary, order=2))
    fine = nhcs.solve(nhcs.Poisson(sector(), boundary=boundary, order=2, accuracy=1e-3))
    fine_points = fine.problem.mesh.points
    x, y, _ = fine_points[fine.values == 0].T
    assert len(x) > 30
    assert np.hypot(x, y) == pytest.approx(1 + 0.05 * np.cos(8 * np.arctan2(y, x)), abs=2e-6)
    assert fine_points[: len(coarse.values)] == pytest.approx(coarse.problem.mesh.points)


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("order", [1, 2])
def test_resized_box_equals_a_box_meshed_at_that_size_in_every_analysis(dimension, order):
    mesh = box(dimension, 4, jitter=0.2)
    tables = {
        "domain": {"source": "x*y", "capacity": 1},
        "probes": {"p": [0.9, 0.4, 0.5][:dimension]},
        "order": order,
    }
    moved_boundary = FIXED_LEFT | {
        "right": {"where": RIGHT, "move": ["a", 0, 0][:dimension]},
        "top": {"where": TOP, "move": [0, -0.3, 0][:dimension], "flux": "x"},
    }
    meshed_boundary = FIXED_LEFT | {"top": {"where": "y > 0.699", "flux": "x"}}
    for time in (None, {"end": 0.1, "step": 0.05}):
        moved = nhcs.Poisson(
            mesh, parameters={"a": 0.5}, boundary=moved_boundary, time=time, **tables
        )
        solution = nhcs.solve(moved)
        points = solution.problem.mesh.points[:, :dimension]
        in_unit_box = points / [1.5, 0.7, 1][:dimension]
        distances_from_centre = np.abs(in_unit_box[mesh.boundary_nodes()] - 0.5).max(axis=1)
        assert distances_from_centre == pytest.approx(0.5, abs=1e-9)
        assert in_unit_box == pytest.approx(mesh.p.T, abs=0.05)

        resized_mesh = type(mesh)(points.T, mesh.t)
        meshed = nhcs.Poisson(resized_mesh, boundary=meshed_boundary, time=time, **tables)
        assert solution.summary() == pytest.approx(nhcs.solve(meshed).summary(), rel=1e-6)
    expected_frequencies = nhcs.modes(meshed, count=2).frequencies
    assert nhcs.modes(moved, count=2).frequencies == pytest.approx(expected_frequencies)


@pytest.mark.parametrize(("dimension", "height"), [(2, 0), (3, 0.4)])
def test_curved_faces_slide_along_themselves(dimension, height):
    """One end of the sector is turned by the angle a, so both arcs grow along their circles."""
    end = {"where": LEFT, "move": ["-y*sin(a)", "y*(cos(a) - 1)", 0][:dimension]}
    problem = nhcs.Poisson(
        sector(height=height), parameters={"a": 0.3}, boundary={"end": end}, order=2
    )
    moved_mesh = move_problem(problem, None).mesh
    radii = np.hypot(*problem.mesh.points.T[:2])
    moved_radii = np.hypot(*moved_mesh.points.T[:2])
    is_on_arc = np.abs(np.abs(radii - 1.5) - 0.5) < 1e-9
    assert moved_radii[is_on_arc] == pytest.approx(radii[is_on_arc], abs=1e-6)
    volume = 1.5 * (np.pi / 2 + 0.3) * (height or 1)
    assert curved_volume(moved_mesh) == pytest.approx(volume, rel=1e-5)


@pytest.mark.parametrize("dimension", [2, 3])
def test_moving_a_hole_leaves_the_outer_boundary_in_place_and_the_hole_unconstrained(dimension):
    hole = {"where": "abs(x - 0.5) < 0.11 and abs(y - 0.5) < 0.11", "move": [0.2, 0, 0][:dimension]}
    problem = nhcs.Poisson(box_with_hole(dimension, 10), boundary={"hole": hole} | FIXED_LEFT)
    points = problem.mesh.points
    moved_points = move_problem(problem, None).mesh.points
    is_outer = np.abs(points[:, :2] - 0.5).max(axis=1) > 0.499
    assert (moved_points[is_outer] == points[is_outer]).all()
    assert (moved_points[:, 1:] == points[:, 1:]).all()
    assert np.abs(moved_points - points).max() == pytest.approx(0.2)
    assert [boundary.label for boundary in problem.case.boundaries] == ["left"]


def test_moved_problem_of_a_solution_can_be_solved_for_another_shape():
    widened = nhcs.solve(tube(order=2), {"grow": 0.3})
    narrowed = nhcs.solve(widened.problem, {"grow": -0.2})
    assert narrowed.finite_peak == pytest.approx(lame_peak(0.8), rel=0.02)


def test_move_that_inverts_a_cell_is_refused_with_its_position():
    with pytest.raises(nhcs.InputError, match=r"the cell at \(1?\.?\d.*inside out for grow = 1.2"):
        nhcs.solve(tube(), {"grow": 1.2})


def test_move_that_inverts_a_cell_fails_only_its_own_row_of_a_sweep(tmp_path):
    table = [{"grow": grow} for grow in (0.1, 1.2, 0.2)]
    sweep = nhcs.run_sweep(tube(order=2), tmp_path, table=table, progress=False)
    rows = list(csv.DictReader(sweep.results.read_text().splitlines()))
    assert [row["status"] for row in rows] == ["converged", "bad input", "converged"]
    assert float(rows[2]["finite_peak"]) == pytest.approx(lame_peak(1.2), rel=0.01)


def test_move_that_closes_a_slot_through_its_other_wall_is_refused():
    wall = {
        "where": "abs(y - 0.6) < 0.01 and abs(x - 0.5) < 0.11",
        "move": [0, "-25*(0.01 - (x - 0.5)^2)"],
    }
    problem = nhcs.Poisson(box_with_hole(2, 20), boundary={"wall": wall} | FIXED_LEFT)
    with pytest.raises(nhcs.InputError, match=r"overlap itself at|inside out"):
        nhcs.solve(problem)


@pytest.mark.parametrize(
    ("move", "message"),
    [(["t", 0], "unknown name"), ([1], "list of 2"), (["log(-x)", 0], "finite")],
)
def test_invalid_move_formula_is_refused(move, message):
    boundary = {"right": {"where": RIGHT, "value": 0, "move": move}}
    with pytest.raises(nhcs.InputError, match=message):
        nhcs.solve(nhcs.Poisson(box(2, 2), boundary=boundary))
