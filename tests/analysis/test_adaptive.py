"""Adaptive refinement to an `accuracy`.

`accuracy` is the target for a solution's estimated relative error.
"""

import csv

import meshio
import numpy as np
import pytest

import nhcs_fem as nhcs
from benchmarks.parts import PARTS
from nhcs_fem.analysis import limits
from tests.exact import EXACT_PROBLEMS, l_shape
from tests.support import LEFT, RIGHT, box, two_region_box


@pytest.mark.parametrize(("order", "accuracies"), [(1, (0.04, 0.01)), (2, (0.004, 0.0003))])
def test_an_l_shape_regains_the_optimal_rate(order, accuracies):
    """At best the error goes with vertices ** (−order / 2). Uniform refinement gives ** (−1/3)."""
    exact = EXACT_PROBLEMS["L-shape"]
    errors = []
    vertex_counts = []
    for accuracy in accuracies:
        solution = exact.solve(l_shape(2), order=order, accuracy=accuracy)
        error = exact.errors(solution)[1]
        assert solution.estimated_error < accuracy
        assert error < 1.5 * accuracy
        errors.append(error)
        vertex_counts.append(len(solution.values))
    rate = -np.diff(np.log(errors)) / np.diff(np.log(vertex_counts))
    assert rate == pytest.approx(order / 2, rel=0.15)


@pytest.mark.parametrize("name", PARTS)
def test_the_peak_of_a_curved_part_converges_to_that_of_scikit_fem_on_a_fine_mesh(
    gmsh, tmp_path, name
):
    part = PARTS[name]
    coarse_mesh = part.mesh(tmp_path / "coarse.msh")
    fine_mesh = part.graded_mesh(tmp_path / "fine.msh", {2: 0.1, 3: 0.3}[part.dimension])
    expected = part.peak_stress(nhcs.solve_reference(part.problem(fine_mesh)))

    linear = nhcs.solve(part.problem(coarse_mesh))
    assert part.peak_stress(linear) < 0.75 * expected
    quadratic = nhcs.solve(part.problem(coarse_mesh, order=2))
    assert part.peak_stress(quadratic) == pytest.approx(expected, rel=0.05)
    accuracy = {2: 0.002, 3: 0.02}[part.dimension]
    refined = nhcs.solve(part.problem(coarse_mesh, order=2, accuracy=accuracy))
    assert part.peak_stress(refined) == pytest.approx(expected, rel=0.01)
    assert len(refined.values) == len(refined.problem.mesh.points)


@pytest.fixture(scope="module")
def layered_wall():
    """Two materials in series, with the source 6 g and an inflow of 1 at x = 1."""
    return nhcs.Poisson(
        two_region_box(2, 2),
        parameters={"g": {"field": "gaussian", "length": 1}},
        domain={"source": "6 * g"},
        region={"hard": {"conductivity": 2}},
        boundary={"hot": {"where": LEFT, "value": 0}, "cold": {"where": RIGHT, "flux": 1}},
        probes={"end": [1, 0.3]},
        order=2,
        accuracy=1e-3,
    )


# With g = x, the wall has k u′ = 4 − 3 x². This integrates u′ over its two halves.
WALL_END_VALUE = 4 * 0.5 - 0.5**3 + (4 * 0.5 - 1 + 0.5**3) / 2


@pytest.mark.parametrize("solve", [nhcs.solve, nhcs.solve_reference])
def test_fields_regions_and_probes_follow_the_mesh_as_it_is_refined(layered_wall, solve):
    solution = solve(layered_wall, {"g": layered_wall.mesh.points[:, 0]})
    assert len(solution.values) > 4 * len(layered_wall.mesh.points)
    assert solution.probes["end"] == pytest.approx(WALL_END_VALUE, rel=1e-5)
    assert solution.reactions["hot"] == pytest.approx(-4)


def test_a_sweep_refines_its_queries(layered_wall, tmp_path):
    sweep = nhcs.run_sweep(layered_wall, tmp_path, table=[{"g": "x"}], progress=False)
    (row,) = csv.DictReader(sweep.results.read_text().splitlines())
    assert float(row["probe_end"]) == pytest.approx(WALL_END_VALUE, rel=1e-5)
    assert float(row["estimated_error"]) < 1e-3


def test_refinement_does_not_chase_a_point_load():
    square = box(2, 6)
    corner = np.flatnonzero(square.p.sum(axis=0) == 2)
    problem = nhcs.Elasticity(
        meshio.Mesh(square.p.T, [("triangle", square.t.T)], point_sets={"spot": corner}),
        domain={"young": 1, "poisson": 0},
        boundary={"wall": {"where": LEFT, "displacement": [0, 0]}, "spot": {"force": [0, 1]}},
        order=2,
        accuracy=0.005,
    )
    solution = nhcs.solve(problem)
    assert solution.estimated_error < 0.005
    assert len(solution.values) < 2000
    assert solution.reactions["wall"] == pytest.approx([0, -1], abs=1e-6)


def test_the_size_limit_gives_the_last_solution_with_a_warning(monkeypatch):
    monkeypatch.setitem(limits.MAX_REFINED_DOFS, 2, 3000)
    solution = EXACT_PROBLEMS["L-shape"].solve(accuracy=1e-4)
    assert 2000 < len(solution.values) <= 3000
    assert "not 0.0001: refinement stopped at its limit of 3,000 unknowns" in solution.warnings[0]
