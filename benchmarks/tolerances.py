"""A solver that is timed against a trained model stops at the model's own tolerance."""

from collections.abc import Callable
from functools import partial
from typing import Any

import nhcs_fem as nhcs
from nhcs_fem.learning.models.conditioned import ConditionedModel
from nhcs_fem.learning.runtime.conditioned_solver import TOLERANCE as CONDITIONED_TOLERANCE
from nhcs_fem.learning.runtime.preconditioned import STEP_TOLERANCE


def query_tolerance(model: nhcs.Model) -> float:
    """Return the relative tolerance to which a model solves a steady linear query.

    A model whose Hodge stars depend on the query, as for shapes and images, has a tighter one than the others.
    """
    if isinstance(model.state.model_type, ConditionedModel):
        return CONDITIONED_TOLERANCE
    return STEP_TOLERANCE


def rival_solver(problem: Any, model: nhcs.Model) -> Callable[[Any], nhcs.Solution]:
    """Return a function that solves a query of the problem without training, to the model's tolerance."""
    return partial(nhcs.solve, problem, tolerance=query_tolerance(model))
