from dataclasses import replace

import numpy as np
import pytest
import torch

import nhcs_fem as nhcs
from nhcs_fem.analysis.static import get_static_solver
from nhcs_fem.learning.fit.checkpoint import BestCheckpoint
from nhcs_fem.learning.recipes import SampleCounts, paper_recipe
from nhcs_fem.learning.runtime import preconditioned
from nhcs_fem.learning.train import run_training
from nhcs_fem.results.singularities import singularity_map
from tests.support import LEFT, RIGHT, box, brief_recipe, halves, relative_mse, small_plate, sphere

CASE = {"E": 8e6, "nu": 0.31, "lift": 0.2}


def test_the_plate_beats_linear_elements_in_displacement_reaction_and_stress(plate_model):
    problem = plate_model.problem
    truth = nhcs.solve_reference(small_plate(order=2, accuracy=5e-4), CASE)
    linear, count = nhcs.solve(problem, CASE), len(problem.mesh.points)
    learned = plate_model.solve(CASE)
    assert (learned.status, learned.method, learned.postprocessor.result.warnings) == (
        "converged",
        "nhcs",
        (),
    )
    assert (
        relative_mse(learned.values, truth.values[:count])
        < relative_mse(linear.values, truth.values[:count]) / 1000
    )
    assert relative_mse(learned.values, truth.values[:count]) < 2 * plate_model.report.worst
    pulls = [s.reactions["top"][1] for s in (truth, linear, learned)]
    assert abs(pulls[2] - pulls[0]) < abs(pulls[1] - pulls[0]) / 100
    finite = ~singularity_map(
        problem.case
    ).is_near_singular  # the jittered hole has a kink at every vertex
    for name in ("stress", "strain", "von_mises"):
        true, plain, ours = (s.field(name)[:count][finite] for s in (truth, linear, learned))
        assert relative_mse(ours, true) < relative_mse(plain, true) / 300


def test_a_random_source_beats_linear_elements_on_a_new_sample(source_model):
    problem, unseen = source_model.problem, {"g": "random(12345)"}
    truth, learned = (
        nhcs.solve_reference(problem, unseen, refine=1).values,
        source_model.solve(unseen),
    )
    assert (
        relative_mse(learned.values, truth)
        < relative_mse(nhcs.solve(problem, unseen).values, truth) / 10
    )
    assert learned.warnings == ()


def test_many_more_steps_do_not_raise_the_error(plate_model):
    d = plate_model.geometry.discretisation
    truth = nhcs.solve_reference(plate_model.problem, CASE, refine=2).values.ravel()
    usual, long = (
        plate_model.solver.solve(d.evaluate_data(d.check_queries([CASE])), steps).values[0]
        for steps in (None, 60)
    )
    assert relative_mse(long, truth) < 1.2 * relative_mse(usual, truth)


def test_a_batch_gives_the_single_answers_and_an_unloaded_query_gives_zero(plate_model):
    queries = [*plate_model.problem.sample(10, seed=5), {"lift": 0}, {"nu": 0.49}]
    solutions = plate_model.solve_many(queries)
    for one, together in zip(queries, solutions, strict=True):
        assert together.values == pytest.approx(plate_model.solve(one).values, abs=1e-9)
    assert not solutions[10].values.any()
    assert plate_model.solve_many([]) == []


def test_a_query_unlike_the_training_carries_a_warning(plate_model, source_model):
    assert (
        "nu = 0.45 lies outside the trained range, 0.15 to 0.35"
        in plate_model.solve({"nu": 0.45}).warnings[0]
    )
    rough = " ".join(source_model.solve({"g": "sin(40*x) * sin(43*y)"}).warnings)
    assert "far rougher" in rough
    assert "correction is far larger" in rough
    assert "far smoother" in source_model.solve({"g": 1}).warnings[0]


def test_a_failed_iteration_falls_back_to_linear_elements_and_says_so(plate_model, monkeypatch):
    monkeypatch.setattr(preconditioned, "MAX_STEPS", 1)
    solution = plate_model.solve(CASE)
    assert solution.method == "linear"
    assert "did not converge" in solution.warnings[0]
    assert solution.values == pytest.approx(nhcs.solve(plate_model.problem, CASE).values)


def tiny(problem, corrector=False, **options):
    return run_training(
        brief_recipe(get_static_solver(problem), corrector, epochs=1, batches=16),
        problem,
        **{"truth": 0} | options,
    ).model


def test_a_seed_fixes_the_model_also_when_workers_make_the_truth():
    first, again, other = (
        tiny(small_plate(), **o).solve(CASE).values for o in ({"seed": 1}, {"seed": 1}, {"seed": 2})
    )
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)
    assert tiny(small_plate(), seed=1, workers=2).solve(CASE).values == pytest.approx(
        first, abs=1e-6
    )


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_training_learns_whatever_mode_torch_is_in_and_takes_numpy_integers(mode):
    with mode():
        inside = tiny(
            small_plate(),
            True,
            seed=np.int64(1),
            truth=np.int32(0),
            workers=np.int64(1),
            minutes=np.int64(99),
        )
    assert np.array_equal(
        inside.solve(CASE).values, tiny(small_plate(), True, seed=1).solve(CASE).values
    )


def test_a_model_with_nothing_to_gain_says_so():
    problem = nhcs.Poisson(
        box(2, 4), parameters={"a": {"range": [1, 2]}}, boundary={"all": {"value": "a*x"}}
    )
    model = tiny(problem, truth="a*x")
    assert "does not beat linear elements" in str(model.report)
    assert "did not beat" in model.solve().warnings[0]


def test_an_interrupt_and_a_time_limit_keep_the_best_model_so_far(monkeypatch):
    hurried = nhcs.train(small_plate(), minutes=1e-4, truth=0, progress=False)
    assert "time limit" in hurried.report.warnings[0]
    validate = BestCheckpoint.validate

    def interrupted(keeper, weights):
        if len(keeper.history) == 3:
            raise KeyboardInterrupt
        return validate(keeper, weights)

    monkeypatch.setattr(BestCheckpoint, "validate", interrupted)
    model = nhcs.train(small_plate(), truth=0, progress=False)
    assert "interrupted" in model.report.warnings[0]
    assert model.report.median < model.report.linear_median / 3


K = {"k": {"range": [1, 10]}}
FAMILIES = {
    "two materials": lambda: nhcs.Poisson(
        halves(2, 6),
        parameters=K,
        domain={"source": "9*y"},
        region={"hard": {"conductivity": "k"}},
        boundary={
            "hot": {"where": LEFT, "flux": "y^2"},
            "cold": {"where": RIGHT, "transfer": "k", "ambient": 1},
        },
    ),
    "indefinite": lambda: nhcs.Helmholtz(
        box(2, 6),
        parameters=K,
        domain={"alpha": "-30 - k/2", "source": 1},
        boundary={"all": {"value": 0}},
    ),
    "surface": lambda: nhcs.Helmholtz(
        sphere(2), parameters=K, domain={"alpha": "k", "source": "x*y"}
    ),
    "solid": lambda: nhcs.Elasticity(
        box(3, 3),
        parameters=K,
        domain={"young": 1, "poisson": 0.3, "body_force": [0, 1, "k"]},
        boundary={"wall": {"where": LEFT, "displacement": [0, 0, 0]}},
    ),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_every_kind_of_problem_trains(name, brief_training):
    report = nhcs.train(FAMILIES[name](), truth=0, progress=False).report
    assert report.median < report.linear_median / 5


def test_the_papers_recipe_takes_fixed_steps_and_says_so():
    exact = "a * sin(3*pi*x) * sin(3*pi*y)"
    problem = nhcs.Poisson(
        box(2, 12),
        parameters={"a": {"range": [0.5, 1]}},
        domain={"source": f"18*pi^2 * {exact}"},
        boundary={"all": {"value": 0}},
    )
    recipe = paper_recipe(get_static_solver(problem))
    settings = recipe.model_type.fixed_steps
    assert (settings.jacobi_sweeps, settings.steps, settings.step_size) == (
        30,
        20,
        2.5e-5,
    )
    recipe = replace(
        recipe,
        stages=tuple(replace(s, epochs=2, batches=10) for s in recipe.stages),
        sample_counts=SampleCounts(32, 16, 16),
    )
    model = run_training(recipe, problem, truth=exact).model
    solution = model.solve()
    assert (solution.status, solution.iterations) == ("fixed steps", 20)
    assert "converged or not" in " ".join(solution.warnings)
    assert model.report.median < model.report.linear_median / 2


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"device": "abacus"}, "device"),
        ({"minutes": 0}, "positive"),
        ({"seed": -1}, "seed"),
        ({"recipe": "papr"}, "paper"),
        ({"truth": 30}, "limit"),
        ({"truth": "x"}, "2 formulas"),
    ],
)
def test_bad_options_are_refused(options, cause):
    with pytest.raises(nhcs.InputError, match=cause):
        nhcs.train(small_plate(), progress=False, **options)


def test_a_case_that_is_no_family_is_refused():
    with pytest.raises(nhcs.InputError, match="no family"):
        nhcs.train(nhcs.Poisson(box(2, 3), boundary={"all": {"value": "x"}}), progress=False)
