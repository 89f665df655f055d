"""What every residual form offers, and the form of a linear problem.

A step of any analysis solves, on the free degrees of freedom,

    mass_factor M (u − predictor) + internal(u) − load_factor f(t) − extra_load = 0,

whose constants are an `ImplicitStep`. Fields are flat arrays of all the degrees of freedom. A form
is for one *query*, which is one set of values for the problem's parameters.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from nhcs_fem.case.formulas.queries import QueryBatch
from nhcs_fem.discrete.forms.query_context import QueryContext
from nhcs_fem.discrete.operator import Operator
from nhcs_fem.discrete.problem_data import ProblemData
from nhcs_fem.discrete.terms.linear import RobinTerm
from nhcs_fem.linalg.block_matrix import BlockMatrix
from nhcs_fem.linalg.equations import LinearEquations, StiffnessMatrix
from nhcs_fem.linalg.multigrid.hierarchy import CoarseLevel
from nhcs_fem.linalg.solver import LinearSolver
from nhcs_fem.physics.law import THERMAL_STRAIN_ENTRIES
from nhcs_fem.utils.arrays import FloatArray, inner_product

# The rate of the Dirichlet values is a finite difference over this fraction of the analysis's
# duration.
RATE_INTERVAL = 1e-7


class ResidualForm(ABC):
    """The equations of one query, discrete in space and continuous in time.

    Parameters
    ----------
    queries
        A batch of one checked query.
    """

    def __init__(self, operator: Operator, queries: QueryBatch) -> None:
        self.operator = operator
        self.queries = queries
        self.discretisation = operator.discretisation
        self._context = QueryContext(operator, queries)
        self.dirichlet_varies_in_time = self._context.dirichlet_varies_in_time
        self._initial_dirichlet_values = self._evaluate_dirichlet_values(0)

    @property
    def initial_values(self) -> FloatArray:
        """The initial u as the case gives it, which need not satisfy the constraints."""
        return self._context.initial_values

    @property
    def initial_data(self) -> ProblemData:
        """The problem's data at time zero, in the initial state."""
        return self._context.initial_data

    @property
    def density(self) -> FloatArray:
        """The density or heat capacity in the initial state. Shape: (cells, material points)."""
        return self._context.density

    @property
    def mass(self) -> BlockMatrix:
        """The mass matrix M of one component, in the initial state."""
        return self._context.mass

    def load(self, time: float) -> FloatArray:
        """Give f(t): all the loads that do not depend on u."""
        return self._context.load(time)

    def time_dependent_load(self, time: float, u: FloatArray) -> FloatArray:
        """Give only the loads that vary in time, in a fixed state u.

        The boundary loads are left out if a heat transfer coefficient varies in time too.
        """
        return self._context.time_dependent_load(time, u)

    def dirichlet_values(self, time: float) -> FloatArray:
        """Give the constraints' values at a time. Shape: (fixed dofs,)."""
        if self.dirichlet_varies_in_time:
            return self._evaluate_dirichlet_values(time)
        return self._initial_dirichlet_values

    def dirichlet_rate(self, time: float, side: int) -> FloatArray:
        """Give the Dirichlet values' rate just after (`side` = 1) or before (−1) a time."""
        time_span = self.discretisation.case.time
        assert time_span
        interval = side * RATE_INTERVAL * time_span.end
        change = self.dirichlet_values(time + 2 * interval) - self.dirichlet_values(time + interval)
        return change / interval

    def _evaluate_dirichlet_values(self, time: float) -> FloatArray:
        return self.discretisation.constraints.dirichlet_values(self.queries.at_time(time))[:, 0]

    @abstractmethod
    def static_residual_and_energy(self, u: FloatArray, time: float) -> tuple[FloatArray, float]:
        """Compute internal(u) − f(t), without inertia, and the elastic energy that is stored."""


class LinearResidualForm(ResidualForm):
    """The form with internal(u) = K u, where K is the operator's stiffness matrix.

    A nonlinear case is linearised about its initial state, without any initial stress.
    """

    @cached_property
    def stiffness(self) -> StiffnessMatrix:
        """The stiffness matrix K."""
        data = self.initial_data
        return self.operator.tangent(data.material[..., 0], data.transfer[:, 0])

    def internal_force(self, u: FloatArray) -> FloatArray:
        """Compute K u."""
        return self._unloaded_equations.residual(u[:, None])[:, 0]

    def static_residual_and_energy(self, u: FloatArray, time: float) -> tuple[FloatArray, float]:
        """Compute K u − f(t), and the energy, which is ½ uᵀ K u without a thermal strain."""
        internal_force = self.internal_force(u)
        if self.discretisation.case.has_thermal_strain:
            robin = RobinTerm(self.discretisation.robin_trace, self.initial_data.transfer[:, 0])
            energy = self._elastic_strain_energy(u, time) + robin.energy(u)
        else:
            energy = inner_product(internal_force, u) / 2
        return internal_force - self.load(time), float(energy)

    def make_solver(self, mass_factor: float, **options: Any) -> LinearSolver:
        """Make the solver for K + mass_factor M. The options are those of `LinearSolver`."""
        discretisation = self.discretisation
        matrix = self.stiffness.plus_mass(self.mass, mass_factor)
        coarse_level = self._coarse_level
        if coarse_level is not None:
            coarse_level = coarse_level.with_lumped_mass(mass_factor * self.mass.row_sums)
        return LinearSolver(
            matrix,
            discretisation.affine_constraints,
            discretisation.near_null_space,
            discretisation.mesh.dimension,
            make_coarse_level=lambda: coarse_level,
            **options,
        )

    @cached_property
    def _unloaded_equations(self) -> LinearEquations:
        no_load = np.zeros((self.discretisation.dof_count, 1))
        return self.stiffness.equations(no_load, self.discretisation.affine_constraints)

    @cached_property
    def _coarse_level(self) -> CoarseLevel | None:
        data = self.initial_data
        return self.operator.coarse_level(data.material[..., 0], data.transfer[:, 0])

    def _elastic_strain_energy(self, u: FloatArray, time: float) -> float:
        """Integrate ½ ε · C ε, where ε is the strain less the thermal strain."""
        discretisation = self.discretisation
        law = discretisation.law
        weights = discretisation.gauss_quadrature.weights
        thermal_strain = discretisation.thermal_strain(self.queries.at_time(time))
        strain = law.strain_from_gradient(discretisation.space.gradient(u))
        gauss_point_count = weights.shape[1]
        strain = strain - thermal_strain[:, :gauss_point_count, THERMAL_STRAIN_ENTRIES, 0]
        strain_map = self.operator.stars.strain_map
        if strain_map is not None:
            strain = strain @ strain_map.swapaxes(1, 2)
        strain = strain.reshape(weights.size, -1)
        stress = law.stress_from_strain(self._context.gauss_point_material(), strain)
        return float(weights.ravel() @ (stress * strain).sum(axis=1)) / 2
