"""Other ways to answer a family's queries: quadratic elements, their reduced basis, and interpolation."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from nhcs_fem.analysis.reduced import ReducedBasis
from nhcs_fem.analysis.static import own_static, solution_by, static
from nhcs_fem.learning.serving.readout import Gauges
from nhcs_fem.learning.serving.structure import Structure
from nhcs_fem.learning.training.recipes import Recipe
from nhcs_fem.learning.training.truth.sets import computed_sets
from nhcs_fem.physics.law import Moduli, pointwise
from nhcs_fem.support.progress import progress_bars

DEGREE = 3  # in the material's parameter, which is the first; the loads enter linearly


def reduced_basis(problem: Any, tolerance: float) -> Callable[[Any], Any]:
    """Grown on other queries first, as in the middle of a sweep."""
    solver = own_static(problem)
    basis = ReducedBasis(solver, tolerance)

    def solve(query: Any) -> Any:
        return solution_by(basis.outcome, problem, solver.discretisation, query)

    for query in problem.sample(40, seed=7):
        solve(query)
    return solve


def interpolation(problem: Any, recipe: Recipe, truth: int | None) -> Callable[[Any], tuple[Any, Any, float]]:
    """A polynomial through the very solves that training had. It gives the values, the stress's size and its peak."""
    d = static(problem, real=True).discretisation
    samples = computed_sets(
        Structure(static(problem, real=True)), recipe, truth, None, 0, math.inf, progress_bars(False), 1, None
    ).training
    gauges, (first, *loads) = Gauges(d), problem.case.parameters
    low, high = (math.log(end) for end in (problem.case.parameters[first].low, problem.case.parameters[first].high))

    def terms(query: Any) -> Any:
        powers = ((2 * math.log(query[first]) - low - high) / (high - low)) ** np.arange(DEGREE + 1)
        return np.outer(powers, [query[name] for name in loads]).ravel()

    inverse = np.linalg.pinv(np.array([terms(query) for query in samples.queries]).T)
    values, stress = samples.values @ inverse, samples.stress @ inverse
    # Von Mises stress and the flux's size do not depend on the material, outside plane strain.
    material = np.ones((gauges.count, d.law.coefficient_count))
    moduli = Moduli(material, np.arange(gauges.count))

    def answer(query: Any) -> tuple[Any, Any, float]:
        weights = terms(query)
        size = d.law.size(d.law.gradient_of(stress @ weights, material)[:, None], moduli, pointwise)
        return d.shaped(values @ weights), size, gauges.peaks.finite(size)

    return answer
