"""Short trainings, for the tests in this folder.

The ground truth is the accurate solution that a model is trained on.
"""

import nhcs_fem as nhcs
from nhcs_fem.analysis.static import get_static_solver
from nhcs_fem.learning.train import run_training
from tests.support import brief_recipe


def train_briefly(problem, truth=None, **recipe_options):
    """Train a model by `brief_recipe`, which takes the keywords. `truth` is as for `nhcs.train`."""
    recipe = brief_recipe(get_static_solver(problem), **recipe_options)
    return run_training(recipe, problem, truth=truth).model


def save_and_load(model, path):
    """Return the model as it comes back from its file."""
    model.save(path)
    return nhcs.load_model(path, model.problem)
