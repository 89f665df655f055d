"""Refining to an accuracy."""

import csv

import meshio
import numpy as np
import pytest

import nhcs_fem as nhcs
from benchmarks.parts import PARTS
from nhcs_fem.analysis import limits
from tests.exact import PROBLEMS, l_shape
from tests.support import LEFT, RIGHT, box, halves


@pytest.mark.parametrize(("order", "accuracies"), [(1, (0.04, 0.01)), (2, (0.004, 0.0003))])
def test_an_l_shape_regains_the_optimal_rate(order, accuracies):
    exact = PROBLEMS["L-shape"]
    solutions = [exact.solve(l_shape(2), order=order, accuracy=accuracy) for accuracy in accuracies]
    errors, vertices = [exact.errors(s)[1] for s in solutions], [len(s.values) for s in solutions]
    assert all(
        s.estimated_error < accuracy for s, accuracy in zip(solutions, accuracies, strict=True)
    )
    assert (np.array(errors) < 1.5 * np.array(accuracies)).all()
    assert -np.diff(np.log(errors)) / np.diff(np.log(vertices)) == pytest.approx(
        order / 2, rel=0.15
    )  # 1/3 if uniform


@pytest.mark.parametrize("name", PARTS)
def test_the_peak_of_a_curved_part_is_scikit_fems_on_a_fine_mesh_of_the_real_one(
    gmsh, tmp_path, name
):
    part, path = PARTS[name], PARTS[name].mesh(tmp_path / "a.msh")
    truth = part.peak(
        nhcs.solve_reference(
            part.problem(part.graded_mesh(tmp_path / "b.msh", (0.1, 0.3)[part.dimension - 2]))
        )
    )
    assert part.peak(nhcs.solve(part.problem(path))) < 0.75 * truth
    assert part.peak(nhcs.solve(part.problem(path, order=2))) == pytest.approx(truth, rel=0.05)
    refined = nhcs.solve(part.problem(path, order=2, accuracy=(0.002, 0.02)[part.dimension - 2]))
    assert part.peak(refined) == pytest.approx(truth, rel=0.01)
    assert len(refined.values) == len(refined.problem.mesh.points)


def test_fields_regions_and_probes_follow_the_mesh_as_it_is_refined(tmp_path):
    walls = {"hot": {"where": LEFT, "value": 0}, "cold": {"where": RIGHT, "flux": 1}}
    tables = {
        "region": {"hard": {"conductivity": 2}},
        "domain": {"source": "6 * g"},
        "probes": {"end": [1, 0.3]},
    }
    problem = nhcs.Poisson(
        halves(2, 2),
        parameters={"g": {"field": "gaussian", "length": 1}},
        boundary=walls,
        order=2,
        accuracy=1e-3,
        **tables,
    )
    exact = 4 * 0.5 - 0.5**3 + (4 * 0.5 - 1 + 0.5**3) / 2  # k u' = 4 − 3 x²
    for solve in (nhcs.solve, nhcs.solve_reference):
        solution = solve(problem, {"g": problem.mesh.points[:, 0]})
        assert len(solution.values) > 4 * len(problem.mesh.points)
        assert (solution.probes["end"], solution.reactions["hot"]) == (
            pytest.approx(exact, rel=1e-5),
            pytest.approx(-4),
        )
    (row,) = csv.DictReader(
        nhcs.run_sweep(problem, tmp_path, table=[{"g": "x"}], progress=False)
        .results.read_text()
        .splitlines()
    )
    assert (float(row["probe_end"]), float(row["estimated_error"]) < 1e-3) == (
        pytest.approx(exact, rel=1e-5),
        True,
    )


def test_a_point_load_is_not_chased():
    square = box(2, 6)
    mesh = meshio.Mesh(
        square.p.T,
        [("triangle", square.t.T)],
        point_sets={"spot": np.flatnonzero(square.p.sum(axis=0) == 2)},
    )
    ends = {"wall": {"where": LEFT, "displacement": [0, 0]}, "spot": {"force": [0, 1]}}
    solution = nhcs.solve(
        nhcs.Elasticity(
            mesh, domain={"young": 1, "poisson": 0}, boundary=ends, order=2, accuracy=0.005
        )
    )
    assert solution.estimated_error < 0.005
    assert len(solution.values) < 2000
    assert solution.reactions["wall"] == pytest.approx([0, -1], abs=1e-6)


def test_the_size_limit_gives_the_best_answer_with_a_warning(monkeypatch):
    monkeypatch.setitem(limits.MAX_UNKNOWNS, 2, 3000)
    solution = PROBLEMS["L-shape"].solve(accuracy=1e-4)
    assert 2000 < len(solution.values) <= 3000
    assert "not 0.0001: refinement stopped at its limit of 3,000 unknowns" in solution.warnings[0]
