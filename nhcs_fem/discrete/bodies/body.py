"""What every body gives, and the linear one.

A step of any analysis solves   weight M (u − known) + internal(u) − share load(t) = 0   on the free unknowns.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from nhcs_fem.case.case import Case
from nhcs_fem.case.formulas.expressions import TIME
from nhcs_fem.case.formulas.parameters import Queries
from nhcs_fem.case.formulas.sites import Sites
from nhcs_fem.discrete.bodies.points import points_of
from nhcs_fem.discrete.discretisation import Discretisation, Exchange, System
from nhcs_fem.discrete.loads import evaluate
from nhcs_fem.discrete.operator import Operator
from nhcs_fem.discrete.spaces import values_at
from nhcs_fem.linalg.blocks import Blocks
from nhcs_fem.linalg.equations import Equations, Stiffness
from nhcs_fem.linalg.multigrid.hierarchy import Coarser
from nhcs_fem.linalg.solver import LinearSolver
from nhcs_fem.physics.law import THERMAL_KEYS, Key
from nhcs_fem.support.arrays import Array, inner


@dataclass(frozen=True)
class Instant:
    """The terms of one step's equations."""

    time: float = 0.0
    share: float = 1.0
    weight: float = 0.0
    known: Array | float = 0.0
    before: Array | None = None  # a solid's state at the start of the step whose middle this is
    extra_load: Array | float = 0.0  # such as what the step's samples of the load miss of its integral


def start_of(case: Case, nodes: Sites, queries: Queries, key: str) -> Array:
    """The initial values or velocity; zero if they are not given."""
    values = np.zeros((len(nodes.points), case.law.width))
    for axis, formula in enumerate(case.start.get(key, ())):
        values[:, axis, None] = evaluate(formula, Key(), nodes, queries)
    return values.ravel()


def system_at(d: Discretisation, queries: Queries, time: float, u: Array, anchored: bool = False) -> System:
    """What one query sets at a time and in a state."""
    return d.system(queries.at(time, partial(values_at, d.space, u)), anchored)


class Body(ABC):
    """Fields are flat arrays of all the unknowns."""

    def __init__(self, operator: Operator, queries: Queries) -> None:
        self.operator, self.queries, self.discretisation = operator, queries, operator.discretisation
        d, law = self.discretisation, self.discretisation.law
        holding = {key for part in d.case.boundaries for key in law.supports(part.values)}
        self.supports_move = d.case.uses(TIME, holding)
        self._varying = (
            d.case.uses(TIME, [*law.load_keys, *THERMAL_KEYS]),
            d.case.uses(TIME, law.boundary_keys.keys() - holding),
        )
        self._transfer_varies = d.case.uses(TIME, ["transfer"])
        self._first_held = d.constraints.held(queries.at(0))[:, 0]

    def held(self, time: float) -> Array:
        """The constraints' values."""
        return (
            self.discretisation.constraints.held(self.queries.at(time))[:, 0]
            if self.supports_move
            else self._first_held
        )

    @cached_property
    def first(self) -> Array:
        """The initial values, as they are given."""
        return start_of(self.discretisation.case, self.discretisation.nodes, self.queries, "initial")

    @cached_property
    def system(self) -> System:
        """In the first state."""
        return system_at(self.discretisation, self.queries, 0, self.first)

    @cached_property
    def density(self) -> Array:
        """In the first state."""
        d = self.discretisation
        return d.density(self.queries.at(0, partial(values_at, d.space, self.first)))

    @cached_property
    def mass(self) -> Blocks:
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

    def timed_load(self, time: float, u: Array) -> Array:
        """Give the loads that vary in time, in a fixed state. Convection is left out if its coefficient varies too."""
        body, boundary = self._varying
        return self._loads(time, body, boundary and not self._transfer_varies, u)

    def dirichlet_rate(self, time: float, side: int) -> Array:
        """Give the rate of the constraints' values just after a time, or just before it if `side` is −1."""
        assert self.discretisation.case.time
        moment = side * 1e-7 * self.discretisation.case.time.end
        return (self.held(time + 2 * moment) - self.held(time + moment)) / moment

    def _loads(self, time: float, body: bool, boundary: bool, u: Array | None = None) -> Array:
        d = self.discretisation
        queries = self.queries.at(time, None if u is None else partial(values_at, d.space, u))
        total = d.loads.boundary(queries) if boundary else np.zeros((d.unknowns, 1))
        if body and d.case.heated:
            total = total + self.operator.swollen(self.system.material, d.swelling(queries))
        return (total + self.operator.weighed(d.loads.body(queries)) if body else total)[:, 0]

    @abstractmethod
    def settled(self, u: Array, time: float) -> tuple[Array, float]:
        """Internal less external forces, without inertia; and the stored energy."""


class LinearBody(Body):
    """With one matrix throughout. A nonlinear case is linearised about its `first` state, without stress."""

    @cached_property
    def stiffness(self) -> Stiffness:
        return self.operator.tangent(self.system.material[..., 0], self.system.transfer[:, 0])

    @cached_property
    def _unloaded(self) -> Equations:
        d = self.discretisation
        return self.stiffness.equations(np.zeros((d.unknowns, 1)), d.restraint)

    def internal(self, u: Array) -> Array:
        return self._unloaded.excess(u[:, None])[:, 0]

    def settled(self, u: Array, time: float) -> tuple[Array, float]:
        internal = self.internal(u)
        stored = self._strain_energy(u, time) if self.discretisation.case.heated else inner(internal, u) / 2
        return internal - self.load(time), float(stored)

    def _strain_energy(self, u: Array, time: float) -> float:
        """Of the strain less the thermal one."""
        d, stretch, weights = self.discretisation, self.operator.stars.stretch, points_of(self.discretisation).weights
        strain = d.law.strain_of(d.space.gradient(u)) - d.swelling(self.queries.at(time))[:, : weights.shape[1], :-1, 0]
        strain = (strain if stretch is None else strain @ stretch.swapaxes(1, 2)).reshape(weights.size, -1)
        material = self.system.material[np.broadcast_to(d.sample_zones, weights.shape).ravel(), :, 0]
        return float(weights.ravel() @ (d.law.respond(material, strain) * strain).sum(axis=1)) / 2

    @cached_property
    def _coarser(self) -> Coarser | None:
        exchange = Exchange(self.discretisation.trace, self.system.transfer[:, 0])
        return self.operator.stars.coarser(self.system.material[..., 0], exchange)

    def solver(self, weight: float, **options: Any) -> LinearSolver:
        """Of K + weight M."""
        d = self.discretisation
        matrix, coarser = self.stiffness.plus(self.mass, weight), self._coarser
        coarser = coarser and coarser.grounded(weight * self.mass.row_sums)
        return LinearSolver(matrix, d.restraint, d.near_kernel, d.mesh.dimension, coarser=lambda: coarser, **options)
