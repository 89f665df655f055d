"""Two other fast ways to answer a family's queries: a reduced basis, and interpolation.

A *family* is a problem whose parameters have ranges, and a *query* is one set of their values. The
*ground truth* is the accurate solution that a model is trained on. The *stress points* are where a
model gives its stress.
"""

import math
from typing import NamedTuple

import numpy as np

import nhcs_fem as nhcs
from benchmarks.real.metrics import QuerySolver
from nhcs_fem.analysis.reduced_basis import ReducedBasis
from nhcs_fem.analysis.static import get_solver_at_case_order, get_static_solver, solve_query_with
from nhcs_fem.case.formulas.queries import Query
from nhcs_fem.case.problem import Problem
from nhcs_fem.learning.data.datasets import generate_datasets
from nhcs_fem.learning.geometry.model_geometry import ModelGeometry
from nhcs_fem.learning.recipes import Recipe
from nhcs_fem.learning.runtime.stress_points import StressPoints
from nhcs_fem.physics.law import MaterialField, recover_pointwise
from nhcs_fem.utils.arrays import FloatArray
from nhcs_fem.utils.progress import make_progress_display

# The reduced basis is grown on this many queries before it is timed.
BASIS_QUERY_COUNT = 40
# The degree of the interpolating polynomial in the material's parameter.
MATERIAL_DEGREE = 3


def grow_reduced_basis(problem: Problem, tolerance: float) -> QuerySolver:
    """Return a reduced-basis solver that has seen some queries, as in the middle of a sweep."""
    solver = get_solver_at_case_order(problem)
    basis = ReducedBasis(solver, tolerance)

    def solve(query: Query) -> nhcs.Solution:
        return solve_query_with(basis.solve, problem, solver.discretisation, query)

    for query in problem.sample(BASIS_QUERY_COUNT, seed=7):
        solve(query)
    return solve


class InterpolatedSolution(NamedTuple):
    """The values at the vertices, the von Mises stress at the stress points, and its peak."""

    values: FloatArray
    intensity: FloatArray
    finite_peak: float


class PolynomialInterpolant:
    """A least-squares polynomial through the same ground truth that a model is trained on.

    The problem's first parameter is the material's, and the others are loads. The polynomial is
    cubic in the logarithm of the former, and linear in the latter.

    Parameters
    ----------
    problem
        The family of problems.
    recipe, truth
        What `run_training` was given, so that the samples are the same.
    """

    def __init__(self, problem: Problem, recipe: Recipe, truth: int | None) -> None:
        solver = get_static_solver(problem, curved_geometry=True)
        self._discretisation = solver.discretisation
        samples = generate_datasets(
            ModelGeometry(solver),
            recipe,
            ground_truth=truth,
            proxy_family=None,
            seed=0,
            deadline=math.inf,
            progress=make_progress_display(False),
            workers=1,
            scheduler=None,
        ).training
        self._stress_points = StressPoints(self._discretisation)

        self._material_name, *self._load_names = problem.case.parameters
        material_parameter = problem.case.parameters[self._material_name]
        self._log_low = math.log(material_parameter.low)
        self._log_high = math.log(material_parameter.high)

        terms = np.array([self._evaluate_terms(query) for query in samples.queries])
        pseudoinverse = np.linalg.pinv(terms.T)
        self._value_coefficients = samples.values @ pseudoinverse
        self._stress_coefficients = samples.stress @ pseudoinverse

        # Outside plane strain, the von Mises stress and the magnitude of the flux follow from the
        # stress or flux alone, so any material serves to compute them.
        point_count = self._stress_points.count
        self._unit_material = np.ones((point_count, self._discretisation.law.coefficient_count))
        self._material_field = MaterialField(self._unit_material, np.arange(point_count))

    def solve(self, query: Query) -> InterpolatedSolution:
        """Evaluate the polynomial for a query, with its stress and its peak."""
        law = self._discretisation.law
        terms = self._evaluate_terms(query)
        gradient = law.gradient_from_stress(self._stress_coefficients @ terms, self._unit_material)
        intensity = law.intensity_field(gradient[:, None], self._material_field, recover_pointwise)
        return InterpolatedSolution(
            values=self._discretisation.reshape_by_node(self._value_coefficients @ terms),
            intensity=intensity,
            finite_peak=self._stress_points.peak_finder.finite_peak(intensity),
        )

    def _evaluate_terms(self, query: Query) -> FloatArray:
        """Return each load times each power of the material's parameter, scaled to [-1, 1]."""
        log_value = math.log(query[self._material_name])
        scaled = (2 * log_value - self._log_low - self._log_high) / (self._log_high - self._log_low)
        powers = scaled ** np.arange(MATERIAL_DEGREE + 1)
        return np.outer(powers, [query[name] for name in self._load_names]).ravel()
