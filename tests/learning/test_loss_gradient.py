"""The gradient of the loss that fits the Hodge stars, against central differences of the loss.

The Hodge stars are the learned weights from which a model builds its stiffness and mass matrices.
"""

from dataclasses import replace

import numpy as np
import pytest

import nhcs_fem as nhcs
from nhcs_fem.analysis.static import get_static_solver
from nhcs_fem.learning.data.ground_truth import GroundTruthSolver
from nhcs_fem.learning.data.mesh_levels import MeshLevel
from nhcs_fem.learning.data.samples import make_samples
from nhcs_fem.learning.fit.misfit import Misfit
from nhcs_fem.learning.geometry import model_geometry
from nhcs_fem.learning.geometry.model_geometry import ModelGeometry
from nhcs_fem.learning.recipes import SampleCounts
from nhcs_fem.learning.train import run_training
from tests.discrete.thick_tube import INNER, sector
from tests.learning.problems import PROBLEMS
from tests.support import brief_recipe


def directional_derivatives(misfit, scale, step, energy_weight):
    """Differentiate the loss along a random direction, by its gradient and by central differences.

    The variables and the direction both have the standard deviation `scale`.
    """
    random = np.random.default_rng(0)
    variables, direction = scale * random.standard_normal((2, misfit.variables.count))
    loss_ahead, _ = misfit(variables + step * direction, energy_weight)
    loss_behind, _ = misfit(variables - step * direction, energy_weight)
    _, gradient = misfit(variables, energy_weight)
    return gradient @ direction, (loss_ahead - loss_behind) / (2 * step)


@pytest.mark.parametrize("max_banded_work", [1e9, 0], ids=["banded", "not banded"])
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_adjoint_gradient_matches_finite_differences(name, max_banded_work, monkeypatch):
    monkeypatch.setattr(model_geometry, "MAX_BANDED_WORK", max_banded_work)
    problem = PROBLEMS[name]()
    geometry = ModelGeometry(get_static_solver(problem, curved_geometry=True))
    discretisation = geometry.discretisation
    queries = problem.sample(3)
    solve_ground_truth = GroundTruthSolver(
        discretisation, MeshLevel.unrefined(problem.case), native_assembly=True
    )
    samples = make_samples(discretisation, queries, solve_ground_truth(queries))

    by_gradient, by_differences = directional_derivatives(
        Misfit(geometry, samples), scale=1e-3, step=1e-3, energy_weight=2
    )
    assert by_gradient == pytest.approx(by_differences, rel=1e-4)


def test_the_gradient_of_stars_conditioned_on_a_shape_matches_finite_differences():
    problem = nhcs.Helmholtz(
        sector(rings=3, spokes=4),
        parameters={"grow": {"range": [0, 0.3]}},
        domain={"alpha": 2, "source": "x"},
        boundary={"bore": {"where": INNER, "value": 0, "move": ["grow*x", 0]}},
    )
    counts = SampleCounts(training=3, validation=2, test=2)
    recipe = brief_recipe(get_static_solver(problem))
    recipe = replace(recipe, sample_counts=counts, shape_counts=counts, star_steps=0)
    model, datasets = run_training(recipe, problem, truth=0)

    by_gradient, by_differences = directional_derivatives(
        Misfit(model.geometry, datasets.training), scale=1e-2, step=1e-4, energy_weight=3
    )
    assert by_gradient == pytest.approx(by_differences, rel=1e-5)
