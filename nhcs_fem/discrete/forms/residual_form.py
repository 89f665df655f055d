"""What every body gives, and the linear one.

A step of any analysis solves   weight M (u − known) + internal(u) − share load(t) = 0   on the free unknowns.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from nhcs_fem.case.case import Case
from nhcs_fem.case.formulas.evaluation_points import EvaluationPoints
from nhcs_fem.case.formulas.expressions import TIME
from nhcs_fem.case.formulas.parameters import QueryBatch
from nhcs_fem.discrete.discretisation import Discretisation, ProblemData, RobinTerm
from nhcs_fem.discrete.forms.points import points_of
from nhcs_fem.discrete.loads import evaluate_formula
from nhcs_fem.discrete.operator import Operator
from nhcs_fem.discrete.spaces import values_at
from nhcs_fem.linalg.block_matrix import BlockMatrix
from nhcs_fem.linalg.equations import LinearEquations, StiffnessMatrix
from nhcs_fem.linalg.multigrid.hierarchy import CoarseLevel
from nhcs_fem.linalg.solver import LinearSolver
from nhcs_fem.physics.law import THERMAL_KEYS, KeySpec
from nhcs_fem.utils.arrays import Array, inner_product


@dataclass(frozen=True)
class ImplicitStep:
    """The terms of one step's equations."""

    time: float = 0.0
    load_factor: float = 1.0
    mass_factor: float = 0.0
    predictor: Array | float = 0.0
    start_values: Array | None = (
        None  # a solid's state at the start of the step whose middle this is
    )
    extra_load: Array | float = (
        0.0  # such as what the step's samples of the load miss of its integral
    )


def evaluate_initial_field(
    case: Case, nodes: EvaluationPoints, queries: QueryBatch, key: str
) -> Array:
    """The initial values or velocity; zero if they are not given."""
    values = np.zeros((len(nodes.points), case.law.dofs_per_node))
    for axis, formula in enumerate(case.initial_conditions.get(key, ())):
        values[:, axis, None] = evaluate_formula(formula, KeySpec(), nodes, queries)
    return values.ravel()


def problem_data_at(
    discretisation: Discretisation,
    queries: QueryBatch,
    time: float,
    u: Array,
    require_support: bool = False,
) -> ProblemData:
    """What one query sets at a time and in a state."""
    return discretisation.evaluate_data(
        queries.at_time(time, partial(values_at, discretisation.space, u)), require_support
    )


class ResidualForm(ABC):
    """Fields are flat arrays of all the unknowns."""

    def __init__(self, operator: Operator, queries: QueryBatch) -> None:
        self.operator, self.queries, self.discretisation = (
            operator,
            queries,
            operator.discretisation,
        )
        d, law = self.discretisation, self.discretisation.law
        holding = {
            key for part in d.case.boundaries for key in law.constraint_keys(part.expressions)
        }
        self.dirichlet_varies_in_time = d.case.depends_on(TIME, holding)
        self._varying = (
            d.case.depends_on(TIME, [*law.load_keys, *THERMAL_KEYS]),
            d.case.depends_on(TIME, law.boundary_keys.keys() - holding),
        )
        self._transfer_varies = d.case.depends_on(TIME, ["transfer"])
        self._first_held = d.constraints.dirichlet_values(queries.at_time(0))[:, 0]

    def dirichlet_values(self, time: float) -> Array:
        """The constraints' values."""
        return (
            self.discretisation.constraints.dirichlet_values(self.queries.at_time(time))[:, 0]
            if self.dirichlet_varies_in_time
            else self._first_held
        )

    @cached_property
    def initial_values(self) -> Array:
        """The initial values, as they are given."""
        return evaluate_initial_field(
            self.discretisation.case, self.discretisation.node_points, self.queries, "initial"
        )

    @cached_property
    def initial_data(self) -> ProblemData:
        """In the first state."""
        return problem_data_at(self.discretisation, self.queries, 0, self.initial_values)

    @cached_property
    def density(self) -> Array:
        """In the first state."""
        d = self.discretisation
        return d.evaluate_density(
            self.queries.at_time(0, partial(values_at, d.space, self.initial_values))
        )

    @cached_property
    def mass(self) -> BlockMatrix:
        """Of one component."""
        return self.operator.stars.mass(self.density)

    def load(self, time: float) -> Array:
        """All that does not depend on the state."""
        if not any(self._varying):
            return self._steady_load
        return self._steady_load + self._loads(time, *self._varying)

    @cached_property
    def _steady_load(self) -> Array:
        body_varies, boundary_varies = self._varying
        return self._loads(0, not body_varies, not boundary_varies)

    def time_dependent_load(self, time: float, u: Array) -> Array:
        """Give the loads that vary in time, in a fixed state. Convection is left out if its coefficient varies too."""
        body, boundary = self._varying
        return self._loads(time, body, boundary and not self._transfer_varies, u)

    def dirichlet_rate(self, time: float, side: int) -> Array:
        """Give the rate of the constraints' values just after a time, or just before it if `side` is −1."""
        assert self.discretisation.case.time
        moment = side * 1e-7 * self.discretisation.case.time.end
        return (
            self.dirichlet_values(time + 2 * moment) - self.dirichlet_values(time + moment)
        ) / moment

    def _loads(self, time: float, body: bool, boundary: bool, u: Array | None = None) -> Array:
        d = self.discretisation
        queries = self.queries.at_time(time, None if u is None else partial(values_at, d.space, u))
        total = d.loads.boundary_load(queries) if boundary else np.zeros((d.dof_count, 1))
        if body and d.case.has_thermal_strain:
            total = total + self.operator.thermal_load(
                self.initial_data.material, d.thermal_strain(queries)
            )
        return (
            total + self.operator.integrate_body_load(d.loads.body_load(queries)) if body else total
        )[:, 0]

    @abstractmethod
    def static_residual_and_energy(self, u: Array, time: float) -> tuple[Array, float]:
        """Internal less external forces, without inertia; and the stored energy."""


class LinearResidualForm(ResidualForm):
    """With one matrix throughout. A nonlinear case is linearised about its `first` state, without stress."""

    @cached_property
    def stiffness(self) -> StiffnessMatrix:
        return self.operator.tangent(
            self.initial_data.material[..., 0], self.initial_data.transfer[:, 0]
        )

    @cached_property
    def _unloaded(self) -> LinearEquations:
        d = self.discretisation
        return self.stiffness.equations(np.zeros((d.dof_count, 1)), d.affine_constraints)

    def internal_force(self, u: Array) -> Array:
        return self._unloaded.residual(u[:, None])[:, 0]

    def static_residual_and_energy(self, u: Array, time: float) -> tuple[Array, float]:
        internal = self.internal_force(u)
        stored = (
            self._strain_energy(u, time)
            if self.discretisation.case.has_thermal_strain
            else inner_product(internal, u) / 2
        )
        return internal - self.load(time), float(stored)

    def _strain_energy(self, u: Array, time: float) -> float:
        """Of the strain less the thermal one."""
        d, stretch, weights = (
            self.discretisation,
            self.operator.stars.strain_map,
            points_of(self.discretisation).weights,
        )
        strain = (
            d.law.strain_from_gradient(d.space.gradient(u))
            - d.thermal_strain(self.queries.at_time(time))[:, : weights.shape[1], :-1, 0]
        )
        strain = (strain if stretch is None else strain @ stretch.swapaxes(1, 2)).reshape(
            weights.size, -1
        )
        material = self.initial_data.material[
            np.broadcast_to(d.gauss_material_index, weights.shape).ravel(), :, 0
        ]
        return (
            float(
                weights.ravel() @ (d.law.stress_from_strain(material, strain) * strain).sum(axis=1)
            )
            / 2
        )

    @cached_property
    def _coarser(self) -> CoarseLevel | None:
        exchange = RobinTerm(self.discretisation.robin_trace, self.initial_data.transfer[:, 0])
        return self.operator.stars.coarse_level(self.initial_data.material[..., 0], exchange)

    def make_solver(self, mass_factor: float, **options: Any) -> LinearSolver:
        """Of K + weight M."""
        d = self.discretisation
        matrix, coarser = self.stiffness.plus_mass(self.mass, mass_factor), self._coarser
        coarser = coarser and coarser.with_lumped_mass(mass_factor * self.mass.row_sums)
        return LinearSolver(
            matrix,
            d.affine_constraints,
            d.near_null_space,
            d.mesh.dimension,
            make_coarse_level=lambda: coarser,
            **options,
        )
