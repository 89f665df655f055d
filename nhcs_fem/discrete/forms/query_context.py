"""What one query's residual form and its terms share: the initial state, the mass and the loads.

A *query* is one set of values for the problem's parameters.
"""

from functools import cached_property, partial

import numpy as np

from nhcs_fem.case.case import Case
from nhcs_fem.case.formulas.evaluation_points import EvaluationPoints
from nhcs_fem.case.formulas.expressions import TIME
from nhcs_fem.case.formulas.queries import QueryBatch
from nhcs_fem.case.subdomains import Subdomain
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.discrete.gauss_quadrature import GaussQuadrature
from nhcs_fem.discrete.key_reader import evaluate_formula
from nhcs_fem.discrete.operator import Operator
from nhcs_fem.discrete.problem_data import ProblemData
from nhcs_fem.discrete.spaces import interpolate
from nhcs_fem.linalg.block_matrix import BlockMatrix
from nhcs_fem.physics.keys import THERMAL_KEYS, KeySpec
from nhcs_fem.utils.arrays import FloatArray


def evaluate_initial_field(
    case: Case, nodes: EvaluationPoints, queries: QueryBatch, key: str
) -> FloatArray:
    """Evaluate the key "initial" or "velocity" at the nodes, or give zero. Shape: (dofs,)."""
    values = np.zeros((len(nodes.points), case.law.dofs_per_node))
    for axis, formula in enumerate(case.initial_conditions.get(key, ())):
        values[:, axis, None] = evaluate_formula(formula, KeySpec(), nodes, queries)
    return values.ravel()


def problem_data_at(
    discretisation: Discretisation,
    queries: QueryBatch,
    time: float,
    u: FloatArray,
    require_support: bool = False,
) -> ProblemData:
    """Evaluate one query's data at a time and in a state u."""
    in_state = queries.at_time(time, partial(interpolate, discretisation.space, u))
    return discretisation.evaluate_data(in_state, require_support)


class QueryContext:
    """Implements `TermContext` for one query. Each part is computed when first needed."""

    def __init__(self, operator: Operator, queries: QueryBatch) -> None:
        self._operator = operator
        self._discretisation = operator.discretisation
        self.case = self._discretisation.case
        self.space = self._discretisation.space
        self.loads = self._discretisation.loads
        self.queries = queries
        self.strain_map = operator.stars.strain_map
        self._region_quadratures: dict[Subdomain, EvaluationPoints] = {}

        case = self.case
        law = case.law
        constraint_keys: set[str] = set()
        for boundary in case.boundaries:
            constraint_keys |= law.constraint_keys(boundary.expressions)
        boundary_load_keys = law.boundary_keys.keys() - constraint_keys
        self.dirichlet_varies_in_time = case.depends_on(TIME, constraint_keys)
        self._body_load_varies = case.depends_on(TIME, [*law.load_keys, *THERMAL_KEYS])
        self._boundary_load_varies = case.depends_on(TIME, boundary_load_keys)
        self._transfer_varies = case.depends_on(TIME, ["transfer"])

    @cached_property
    def initial_values(self) -> FloatArray:
        nodes = self._discretisation.node_points
        return evaluate_initial_field(self.case, nodes, self.queries, "initial")

    @cached_property
    def initial_data(self) -> ProblemData:
        return problem_data_at(self._discretisation, self.queries, 0, self.initial_values)

    @cached_property
    def density(self) -> FloatArray:
        return self._discretisation.evaluate_density(self._queries_at(0, self.initial_values))

    @cached_property
    def mass(self) -> BlockMatrix:
        return self._operator.stars.mass(self.density)

    @property
    def gauss_quadrature(self) -> GaussQuadrature:
        return self._discretisation.gauss_quadrature

    def gauss_point_material(self) -> FloatArray:
        return self._discretisation.material_at_gauss_points(self.initial_data.material[..., 0])

    def region_quadrature(self, region: Subdomain) -> EvaluationPoints:
        if region not in self._region_quadratures:
            self._region_quadratures[region] = self.space.quadrature(region)
        return self._region_quadratures[region]

    def integrate_body_load(self, load: FloatArray) -> FloatArray:
        return self._operator.integrate_body_load(load[:, None])[:, 0]

    def load(self, time: float) -> FloatArray:
        """Give all the loads that do not depend on u. What is constant is integrated only once."""
        if not (self._body_load_varies or self._boundary_load_varies):
            return self._constant_load
        return self._constant_load + self._integrate_loads(
            self.queries.at_time(time),
            with_body=self._body_load_varies,
            with_boundary=self._boundary_load_varies,
        )

    def time_dependent_load(self, time: float, u: FloatArray) -> FloatArray:
        """See `ResidualForm.time_dependent_load`."""
        return self._integrate_loads(
            self._queries_at(time, u),
            with_body=self._body_load_varies,
            with_boundary=self._boundary_load_varies and not self._transfer_varies,
        )

    @cached_property
    def _constant_load(self) -> FloatArray:
        return self._integrate_loads(
            self.queries.at_time(0),
            with_body=not self._body_load_varies,
            with_boundary=not self._boundary_load_varies,
        )

    def _queries_at(self, time: float, u: FloatArray) -> QueryBatch:
        return self.queries.at_time(time, partial(interpolate, self.space, u))

    def _integrate_loads(
        self, queries: QueryBatch, with_body: bool, with_boundary: bool
    ) -> FloatArray:
        """Sum some of the loads. The thermal load counts as a body load."""
        if with_boundary:
            load = self.loads.boundary_load(queries)
        else:
            load = np.zeros((self._discretisation.dof_count, 1))
        if with_body:
            if self.case.has_thermal_strain:
                strain = self._discretisation.thermal_strain(queries)
                load = load + self._operator.thermal_load(self.initial_data.material, strain)
            load = load + self._operator.integrate_body_load(self.loads.body_load(queries))
        return load[:, 0]
