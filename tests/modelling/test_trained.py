"""Surrogates of problems with each modelling feature, compared with much finer solves.

A query is one set of values for the problem's parameters. The ground truth is the accurate solution
that a model is trained on. A model for any load is trained on generic loads, in place of the
problem's own. `finite_peak` is the highest von Mises stress or flux that is not due to a singular
point.
"""

from functools import partial

import numpy as np
import pytest

import nhcs_fem as nhcs
from nhcs_fem.analysis.static import get_static_solver
from nhcs_fem.learning.data.ground_truth import GroundTruthSolver
from nhcs_fem.learning.data.mesh_levels import MeshLevel
from nhcs_fem.learning.data.samples import make_samples
from nhcs_fem.learning.fit.misfit import Misfit
from nhcs_fem.learning.geometry.model_geometry import ModelGeometry
from nhcs_fem.learning.train import run_training
from tests.discrete.thick_tube import INNER, OUTER, sector
from tests.modelling.problems import WOOD_SHEET, hot_pipe, periodic_faces, unit_cell
from tests.support import BOTTOM, LEFT, brief_recipe, relative_mse

PARAMETERS = {"p": {"range": [0, 1]}, "k": {"range": [0.2, 0.35]}}
MATERIAL = {"young": 100, "poisson": "k", "density": 1}
PRESSURISED_BORE = {
    "bore": {"where": INNER, "pressure": "1 + p*x"},
    "bottom": {"where": BOTTOM, "uy": 0},
}
LEFT_SYMMETRY_PLANE = {"left": {"where": LEFT, "ux": 0}}
SLANTED_ROLLER = {"slanted": {"where": "abs(atan2(y, x) - 1.2) < 1e-9", "un": 0}}

# Each entry builds a problem with one feature. It has linear elements unless `order` is passed.
PROBLEMS = {
    "axisymmetric": partial(
        nhcs.Elasticity,
        sector(),
        parameters=PARAMETERS,
        plane="axisymmetric",
        domain=MATERIAL,
        boundary=PRESSURISED_BORE,
    ),
    "orthotropic": partial(
        nhcs.Elasticity,
        sector(),
        parameters=PARAMETERS,
        domain=WOOD_SHEET | {"angle": "100*k"},
        boundary=PRESSURISED_BORE | LEFT_SYMMETRY_PLANE,
    ),
    "heated": partial(hot_pipe, sector(), order=1),
    "rollers": partial(
        nhcs.Elasticity,
        sector(turn=1.2),
        parameters=PARAMETERS,
        domain=MATERIAL,
        boundary=PRESSURISED_BORE | SLANTED_ROLLER,
    ),
    "periodic": partial(
        nhcs.Poisson,
        unit_cell(2, 8, matching=False),
        parameters=PARAMETERS,
        domain={"conductivity": "2 + 3*k*sin(2*pi*x)*cos(2*pi*y)"},
        boundary=periodic_faces(1, "p"),
    ),
    "free": partial(
        nhcs.Elasticity,
        sector(),
        parameters=PARAMETERS,
        domain=MATERIAL | {"expansion": 1, "temperature": "x^2 + p*y^3"},
    ),
}


def train_briefly(problem, truth, **recipe_options):
    """Train a model by the shortened recipe. `truth` is as for `nhcs.train`."""
    recipe = brief_recipe(get_static_solver(problem), **recipe_options)
    return run_training(recipe, problem, truth=truth).model


@pytest.mark.parametrize("feature", PROBLEMS)
def test_the_gradient_of_the_hodge_stars_loss_agrees_with_finite_differences(feature):
    problem = PROBLEMS[feature]()
    geometry = ModelGeometry(get_static_solver(problem, curved_geometry=True))
    discretisation = geometry.discretisation
    queries = problem.sample(3)
    ground_truth = GroundTruthSolver(discretisation, MeshLevel.unrefined(problem.case))(queries)
    misfit = Misfit(geometry, make_samples(discretisation, queries, ground_truth))

    generator = np.random.default_rng(0)
    variables, direction = 1e-3 * generator.standard_normal((2, misfit.variables.count))
    step = 1e-3
    loss_ahead, _ = misfit(variables + step * direction, energy_weight=2)
    loss_behind, _ = misfit(variables - step * direction, energy_weight=2)
    _, gradient = misfit(variables, energy_weight=2)
    central_difference = (loss_ahead - loss_behind) / (2 * step)
    assert gradient @ direction == pytest.approx(central_difference, rel=1e-4)


@pytest.mark.parametrize("feature", PROBLEMS)
def test_a_saved_model_has_the_converged_peak_and_beats_linear_elements(feature, tmp_path):
    problem = PROBLEMS[feature]()
    fine_problem = PROBLEMS[feature](order=2, accuracy=5e-4)
    path = tmp_path / "part.safetensors"
    train_briefly(problem, truth=2, epochs=3).save(path)
    model = nhcs.load_model(path, problem)

    for query in problem.sample(2, seed=7):
        prediction = model.solve(query)
        ground_truth = nhcs.solve(fine_problem, query)
        # Refinement keeps the coarse mesh's vertices first.
        true_values = ground_truth.values[: len(prediction.values)]
        linear_error = relative_mse(nhcs.solve(problem, query).values, true_values)
        assert prediction.method == "nhcs"
        assert prediction.finite_peak == pytest.approx(ground_truth.finite_peak, rel=0.01)
        assert relative_mse(prediction.values, true_values) < linear_error / 5


@pytest.mark.parametrize("feature", PROBLEMS)
def test_a_model_for_any_load_beats_linear_elements_on_the_load_of_its_case(feature):
    problem = PROBLEMS[feature]()
    fine_problem = PROBLEMS[feature](order=2, refine=1)
    model = train_briefly(problem, truth=0, any_load=True)
    true_values = nhcs.solve(fine_problem).values[: len(problem.mesh.points)]
    linear_error = relative_mse(nhcs.solve(problem).values, true_values)
    assert relative_mse(model.solve().values, true_values) < linear_error


@pytest.mark.parametrize(
    "options",
    [{"corrector": True}, {"recipe": "paper"}, {"data": [({}, np.ones((45, 2)))]}],
    ids=["corrector", "paper recipe", "measured data"],
)
def test_a_training_option_that_does_not_support_axisymmetry_says_so(options):
    with pytest.raises(nhcs.InputError, match="cannot be combined with axisymmetry"):
        nhcs.train(PROBLEMS["axisymmetric"](), **options)


def test_a_model_with_a_cnn_beats_linear_elements_on_a_periodic_random_material():
    problem = nhcs.Poisson(
        unit_cell(2, 6, matching=True),
        parameters={"g": {"field": "gaussian", "length": 0.1}},
        domain={"conductivity": "exp(g)"},
        boundary=periodic_faces(1, 0),
    )
    report = train_briefly(problem, truth=1, corrector=True, epochs=2, batches=200).report
    assert report.corrector
    assert report.median < report.linear_median / 1.2


def test_a_model_of_many_shapes_keeps_a_roller_on_a_moving_boundary():
    moving_roller = {"outside": {"where": OUTER, "un": 0, "move": ["p*x/8", 0]}}
    tables = {
        "parameters": PARAMETERS,
        "domain": MATERIAL,
        "boundary": PRESSURISED_BORE | LEFT_SYMMETRY_PLANE | moving_roller,
    }
    problem = nhcs.Elasticity(sector(), order=1, **tables)
    fine_problem = nhcs.Elasticity(sector(), order=2, refine=1, **tables)
    model = train_briefly(problem, truth=1, epochs=3)
    query = {"p": 0.9}
    true_peak = nhcs.solve(fine_problem, query).finite_peak
    assert model.solve(query).finite_peak == pytest.approx(true_peak, rel=0.01)
