"""What a sweep writes for each query, with a trained model and without one.

A sweep solves many queries, each one set of values for the problem's parameters.
"""

import numpy as np
import pytest
import pyvista

import nhcs_fem as nhcs
from tests.support import small_plate
from tests.sweep.helpers import sweep_rows


@pytest.mark.parametrize("uses_model", [False, True])
def test_each_row_and_field_file_matches_a_single_solve_of_its_query(
    plate_model, tmp_path, uses_model
):
    problem = small_plate(probes={"waist": [1, 0.5]})
    model = plate_model if uses_model else None
    rows = sweep_rows(problem, tmp_path, samples=40, seed=3, model=model, fields=True)

    probed_vertex = np.argmin(np.linalg.norm(problem.mesh.points - [1, 0.5, 0], axis=1))
    for index in (0, 39):
        row = rows[index]
        query = problem.sample(40, 3)[index]
        solution = plate_model.solve(query) if uses_model else nhcs.solve(problem, query)
        max_von_mises = solution.field("von_mises").max()
        probed_value = solution.values[probed_vertex, 0]
        assert {name: float(row[name]) for name in query} == query
        assert float(row["max_von_mises"]) == pytest.approx(max_von_mises, rel=1e-5)
        assert float(row["probe_waist_x"]) == pytest.approx(probed_value, rel=1e-5)

    # In the collection of field files, a query's index is its time.
    reader = pyvista.get_reader(tmp_path / "fields.pvd")
    reader.set_active_time_value(39)
    assert reader.read()[0]["displacement"][:, :2] == pytest.approx(solution.values, abs=1e-7)
    assert (tmp_path / "overview.png").stat().st_size > 10_000


def test_numpy_integers_are_accepted_as_counts_and_seeds(tmp_path):
    rows = sweep_rows(
        small_plate(), tmp_path, samples=np.int64(3), seed=np.uint8(1), workers=np.int32(1)
    )
    assert rows == sweep_rows(small_plate(), tmp_path, samples=3, seed=1)


@pytest.mark.parametrize("uses_model", [False, True])
def test_a_failing_query_gets_a_row_and_labels_are_escaped_for_spreadsheets(
    plate_model, tmp_path, uses_model
):
    # A Poisson's ratio of 0.7 is invalid. The 40 further rows put it in a chunk with a valid one.
    table = tmp_path / "t.csv"
    table.write_text("label,nu\n=1+1,0.2\n@bad,0.7\n" + "plain,0.3\n" * 40)
    model = plate_model if uses_model else None
    rows = sweep_rows(small_plate(), tmp_path, table=table, model=model)
    assert [(row["label"], row["status"]) for row in rows[:3]] == [
        ("'=1+1", "converged"),
        ("'@bad", "bad input"),
        ("plain", "converged"),
    ]
    assert "below 0.5" in rows[1]["message"]
