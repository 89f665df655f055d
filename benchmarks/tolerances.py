"""A solver that is timed against a trained model stops at the model's own tolerance.

A *query* is one set of values for a problem's parameters. A *rival* is an untrained solver that a
model is compared with. The *Hodge stars* are the mass matrices that carry the geometry and the
material, which training adjusts.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import nhcs_fem as nhcs
from nhcs_fem.case.formulas.queries import Query
from nhcs_fem.case.problem import Problem
from nhcs_fem.learning.models.conditioned import ConditionedModel
from nhcs_fem.learning.runtime.conditioned_solver import TOLERANCE as CONDITIONED_TOLERANCE
from nhcs_fem.learning.runtime.preconditioned import STEP_TOLERANCE

# One of the methods in a comparison, such as a model's `solve`.
QuerySolver: TypeAlias = Callable[[Query], nhcs.Solution]


def query_tolerance(model: nhcs.Model) -> float:
    """Return the relative tolerance to which a model solves a steady linear query.

    A model whose Hodge stars depend on the query, as for shapes and images, has a tighter tolerance
    than the others.
    """
    if isinstance(model.state.model_type, ConditionedModel):
        return CONDITIONED_TOLERANCE
    return STEP_TOLERANCE


def rival_solver(problem: Problem, model: nhcs.Model) -> QuerySolver:
    """Return a function that solves the problem's queries untrained, to the model's tolerance."""
    return partial(nhcs.solve, problem, tolerance=query_tolerance(model))
