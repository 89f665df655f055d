"""Training is reproducible, and works for every kind of problem and for each recipe.

A recipe is the set of settings for a training. The ground truth is the accurate solution that a
model is trained on. The corrector is the CNN inside the learned operator. The paper is the one that
the method comes from; docs/method.md cites it.
"""

from dataclasses import replace

import numpy as np
import pytest
import torch

import nhcs_fem as nhcs
from nhcs_fem.analysis.static import get_static_solver
from nhcs_fem.learning.recipes import SampleCounts, paper_recipe
from nhcs_fem.learning.train import run_training
from tests.support import LEFT, RIGHT, box, brief_recipe, small_plate, sphere, two_region_box

PARAMETER_K = {"k": {"range": [1, 10]}}
FAMILIES = {
    "two materials": lambda: nhcs.Poisson(
        two_region_box(2, 6),
        parameters=PARAMETER_K,
        domain={"source": "9*y"},
        region={"hard": {"conductivity": "k"}},
        boundary={
            "hot": {"where": LEFT, "flux": "y^2"},
            "cold": {"where": RIGHT, "transfer": "k", "ambient": 1},
        },
    ),
    "indefinite": lambda: nhcs.Helmholtz(
        box(2, 6),
        parameters=PARAMETER_K,
        domain={"alpha": "-30 - k/2", "source": 1},
        boundary={"all": {"value": 0}},
    ),
    "surface": lambda: nhcs.Helmholtz(
        sphere(2), parameters=PARAMETER_K, domain={"alpha": "k", "source": "x*y"}
    ),
    "solid": lambda: nhcs.Elasticity(
        box(3, 3),
        parameters=PARAMETER_K,
        domain={"young": 1, "poisson": 0.3, "body_force": [0, 1, "k"]},
        boundary={"wall": {"where": LEFT, "displacement": [0, 0, 0]}},
    ),
}


def train_one_epoch(problem, corrector=False, truth=0, **options):
    """Train very briefly. The remaining keywords go to `run_training`."""
    recipe = brief_recipe(get_static_solver(problem), corrector, epochs=1, batches=16)
    return run_training(recipe, problem, truth=truth, **options).model


def plate_displacement(model):
    """Solve one query with a model of the small plate, so that two models can be compared."""
    return model.solve({"E": 8e6, "nu": 0.31, "lift": 0.2}).values


@pytest.mark.parametrize("name", FAMILIES)
def test_every_kind_of_problem_trains_to_beat_linear_elements(name, brief_training):
    report = nhcs.train(FAMILIES[name](), truth=0, progress=False).report
    assert report.median < report.linear_median / 5


def test_a_seed_fixes_the_model_even_when_workers_solve_the_ground_truth():
    def train_and_solve(**options):
        return plate_displacement(train_one_epoch(small_plate(), **options))

    first = train_and_solve(seed=1)
    assert np.array_equal(train_and_solve(seed=1), first)
    assert not np.array_equal(train_and_solve(seed=2), first)
    assert train_and_solve(seed=1, workers=2) == pytest.approx(first, abs=1e-6)


@pytest.mark.parametrize("torch_mode", [torch.no_grad, torch.inference_mode])
def test_training_is_the_same_with_gradients_disabled_and_with_numpy_integers(torch_mode):
    with torch_mode():
        model = train_one_epoch(
            small_plate(),
            corrector=True,
            seed=np.int64(1),
            truth=np.int32(0),
            workers=np.int64(1),
            minutes=np.int64(99),
        )
    ordinary_model = train_one_epoch(small_plate(), corrector=True, seed=1)
    assert np.array_equal(plate_displacement(model), plate_displacement(ordinary_model))


def test_a_model_that_does_not_beat_linear_elements_says_so():
    # Linear elements are exact for the solution a x.
    problem = nhcs.Poisson(
        box(2, 4), parameters={"a": {"range": [1, 2]}}, boundary={"all": {"value": "a*x"}}
    )
    model = train_one_epoch(problem, truth="a*x")
    assert "does not beat linear elements" in str(model.report)
    assert "did not beat" in model.solve().warnings[0]


def test_the_recipe_of_the_paper_takes_a_fixed_number_of_steps_and_says_so():
    exact_solution = "a * sin(3*pi*x) * sin(3*pi*y)"
    problem = nhcs.Poisson(
        box(2, 12),
        parameters={"a": {"range": [0.5, 1]}},
        domain={"source": f"18*pi^2 * {exact_solution}"},
        boundary={"all": {"value": 0}},
    )
    recipe = paper_recipe(get_static_solver(problem))
    # These are the paper's settings for Poisson's equation.
    settings = recipe.model_type.fixed_steps
    assert settings.jacobi_sweeps == 30
    assert settings.steps == 20
    assert settings.step_size == 2.5e-5

    shortened_recipe = replace(
        recipe,
        stages=tuple(replace(stage, epochs=2, batches=10) for stage in recipe.stages),
        sample_counts=SampleCounts(training=32, validation=16, test=16),
    )
    model = run_training(shortened_recipe, problem, truth=exact_solution).model
    solution = model.solve()
    assert solution.status == "fixed steps"
    assert solution.iterations == 20
    assert "converged or not" in " ".join(solution.warnings)
    assert model.report.median < model.report.linear_median / 2
