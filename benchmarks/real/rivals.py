"""Other ways to answer a family's queries: quadratic elements, their reduced basis, and interpolation."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from nhcs_fem.analysis.reduced_basis import ReducedBasis
from nhcs_fem.analysis.static import get_solver_at_case_order, get_static_solver, solve_query_with
from nhcs_fem.learning.data.datasets import generate_datasets
from nhcs_fem.learning.geometry.model_geometry import ModelGeometry
from nhcs_fem.learning.recipes import Recipe
from nhcs_fem.learning.runtime.stress_points import StressPoints
from nhcs_fem.physics.law import MaterialField, recover_pointwise
from nhcs_fem.utils.progress import make_progress_display

DEGREE = 3  # in the material's parameter, which is the first; the loads enter linearly


def reduced_basis(problem: Any, tolerance: float) -> Callable[[Any], Any]:
    """Grown on other queries first, as in the middle of a sweep."""
    solver = get_solver_at_case_order(problem)
    basis = ReducedBasis(solver, tolerance)

    def solve(query: Any) -> Any:
        return solve_query_with(basis.solve, problem, solver.discretisation, query)

    for query in problem.sample(40, seed=7):
        solve(query)
    return solve


def interpolation(
    problem: Any, recipe: Recipe, truth: int | None
) -> Callable[[Any], tuple[Any, Any, float]]:
    """A polynomial through the very solves that training had. It gives the values, the stress's size and its peak."""
    d = get_static_solver(problem, curved_geometry=True).discretisation
    samples = generate_datasets(
        ModelGeometry(get_static_solver(problem, curved_geometry=True)),
        recipe,
        truth,
        None,
        0,
        math.inf,
        make_progress_display(False),
        1,
        None,
    ).training
    gauges, (first, *loads) = StressPoints(d), problem.case.parameters
    low, high = (
        math.log(end)
        for end in (problem.case.parameters[first].low, problem.case.parameters[first].high)
    )

    def terms(query: Any) -> Any:
        powers = ((2 * math.log(query[first]) - low - high) / (high - low)) ** np.arange(DEGREE + 1)
        return np.outer(powers, [query[name] for name in loads]).ravel()

    inverse = np.linalg.pinv(np.array([terms(query) for query in samples.queries]).T)
    values, stress = samples.values @ inverse, samples.stress @ inverse
    # Von Mises stress and the flux's size do not depend on the material, outside plane strain.
    material = np.ones((gauges.count, d.law.coefficient_count))
    moduli = MaterialField(material, np.arange(gauges.count))

    def answer(query: Any) -> tuple[Any, Any, float]:
        weights = terms(query)
        size = d.law.intensity_field(
            d.law.gradient_from_stress(stress @ weights, material)[:, None],
            moduli,
            recover_pointwise,
        )
        return d.reshape_by_node(values @ weights), size, gauges.peak_finder.finite_peak(size)

    return answer
