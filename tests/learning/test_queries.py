"""How a trained model answers queries: its accuracy, its batches, its warnings and its fallback.

A query is one set of values for the problem's parameters. The models `plate_model` and
`source_model` come from tests/conftest.py.
"""

import pytest

import nhcs_fem as nhcs
from nhcs_fem.learning.runtime import preconditioned
from nhcs_fem.results.singularities import singularity_map
from tests.learning.helpers import train_briefly
from tests.support import box, relative_mse, remove_cells, small_plate

PLATE_QUERY = {"E": 8e6, "nu": 0.31, "lift": 0.2}


def test_the_plate_model_beats_linear_elements_in_displacement_reaction_and_stress(plate_model):
    problem = plate_model.problem
    vertex_count = len(problem.mesh.points)
    reference = nhcs.solve_reference(small_plate(order=2, accuracy=5e-4), PLATE_QUERY)
    linear = nhcs.solve(problem, PLATE_QUERY)
    learned = plate_model.solve(PLATE_QUERY)
    assert learned.status == "converged"
    assert learned.method == "nhcs"
    assert learned.postprocessor.result.warnings == ()

    def displacement_error(solution):
        return relative_mse(solution.values, reference.values[:vertex_count])

    assert displacement_error(learned) < displacement_error(linear) / 1000
    assert displacement_error(learned) < 2 * plate_model.report.worst

    def reaction_error(solution):
        return abs(solution.reactions["top"][1] - reference.reactions["top"][1])

    assert reaction_error(learned) < reaction_error(linear) / 100

    # The jittered hole has a kink at every vertex, where the stress is singular.
    is_regular = ~singularity_map(problem.case).is_near_singular

    def field_error(solution, name):
        expected = reference.field(name)[:vertex_count][is_regular]
        return relative_mse(solution.field(name)[:vertex_count][is_regular], expected)

    for name in ("stress", "strain", "von_mises"):
        assert field_error(learned, name) < field_error(linear, name) / 300


def test_the_source_model_beats_linear_elements_on_an_unseen_random_field(source_model):
    problem = source_model.problem
    query = {"g": "random(12345)"}
    reference_values = nhcs.solve_reference(problem, query, refine=1).values
    solution = source_model.solve(query)
    linear_error = relative_mse(nhcs.solve(problem, query).values, reference_values)
    assert relative_mse(solution.values, reference_values) < linear_error / 10
    assert solution.warnings == ()


def test_many_more_iterations_do_not_raise_the_error(plate_model):
    discretisation = plate_model.geometry.discretisation
    reference = nhcs.solve_reference(plate_model.problem, PLATE_QUERY, refine=2)

    def error_after(steps):
        data = discretisation.evaluate_data(discretisation.check_queries([PLATE_QUERY]))
        values = plate_model.solver.solve(data, steps).values[0]
        return relative_mse(values, reference.values.ravel())

    usual_error = error_after(steps=None)
    assert error_after(steps=60) < 1.2 * usual_error


def test_a_batch_gives_the_single_answers_and_zero_for_an_unloaded_query(plate_model):
    unloaded_query = {"lift": 0}
    queries = [*plate_model.problem.sample(10, seed=5), unloaded_query, {"nu": 0.49}]
    solutions = plate_model.solve_many(queries)
    for query, solution in zip(queries, solutions, strict=True):
        assert solution.values == pytest.approx(plate_model.solve(query).values, abs=1e-9)
    assert not solutions[queries.index(unloaded_query)].values.any()


def test_an_empty_batch_gives_no_solutions(plate_model):
    assert plate_model.solve_many([]) == []


def test_a_parameter_outside_its_trained_range_gets_a_warning(plate_model):
    warning = plate_model.solve({"nu": 0.45}).warnings[0]
    assert "nu = 0.45 lies outside the trained range, 0.15 to 0.35" in warning


def test_a_field_rougher_than_those_in_training_gets_a_warning(source_model):
    warnings = " ".join(source_model.solve({"g": "sin(40*x) * sin(43*y)"}).warnings)
    assert "far rougher" in warnings
    assert "correction is far larger" in warnings


def test_a_field_smoother_than_those_in_training_gets_a_warning(source_model):
    assert "far smoother" in source_model.solve({"g": 1}).warnings[0]


def test_outside_the_trained_range_the_error_estimate_is_not_calibrated():
    # This hole is exactly square. A jittered one has its highest finite stress on a kink, which
    # rightly raises the estimate.
    mesh = remove_cells(box(2, 10), lambda x: abs(x[:2] - 0.5).max(axis=0) < 0.1)
    model = train_briefly(small_plate(mesh=mesh), epochs=7)
    assert model.solve({"nu": 0.3}).estimated_error < 0.01
    assert model.solve({"nu": 0.45}).estimated_error > 0.05


def test_a_failed_iteration_falls_back_to_linear_elements_with_a_warning(plate_model, monkeypatch):
    monkeypatch.setattr(preconditioned, "MAX_STEPS", 1)
    solution = plate_model.solve(PLATE_QUERY)
    assert solution.method == "linear"
    assert "did not converge" in solution.warnings[0]
    assert solution.values == pytest.approx(nhcs.solve(plate_model.problem, PLATE_QUERY).values)
