"""Solving with Newton's tangents: each has a symmetric matrix near it, whose inverse may serve several."""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from nhcs_fem.discrete.bodies.nonlinear import Linearised
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.discrete.operator import Operator
from nhcs_fem.linalg.band import Band
from nhcs_fem.linalg.costs import Workload
from nhcs_fem.linalg.direct import PivotedLU
from nhcs_fem.linalg.equations import Map, Stiffness
from nhcs_fem.linalg.multigrid.scaling import IndefiniteError
from nhcs_fem.linalg.solver import PIVOTED_AT_MOST, LinearSolver
from nhcs_fem.support.arrays import Array
from nhcs_fem.support.errors import ConvergenceError, StepError

BANDED_UNKNOWNS, BANDED_WORK = 30_000, 4e8  # up to which a band is looked for, and is quicker than anything else
KRYLOV, RESTARTS = 60, 3
STALE = 2.0  # times the steps that GMRES took when the inverse was new, plus a few, by when a new one pays

_bands: WeakKeyDictionary[Discretisation, Band | None] = WeakKeyDictionary()
_at_rest: WeakKeyDictionary[Operator, tuple[Any, Any, Any]] = WeakKeyDictionary()


class SingularError(StepError):
    def __init__(self) -> None:
        super().__init__("its tangent is all but singular")


class Tangents:
    """Keeps the inverse of the last matrix that it was `refresh`ed with."""

    def __init__(self, operator: Operator, workload: Workload) -> None:
        self._operator = operator
        self._d = operator.discretisation
        self._workload = workload
        self._banded: Map | None = None
        self._solver: LinearSolver | None = None
        self._of: Linearised | None = None
        self._direct, self._indefinite, self._first_steps, self.stale = False, False, 0, True

    def refresh(self, state: Linearised) -> None:
        """That of a solid at rest is kept from query to query."""
        self._of, self._indefinite, self._first_steps, self.stale = state, False, 0, False
        key, *inverses = _at_rest.get(self._operator, (None, None, None))
        if state.rest is not None and key is not None and np.array_equal(key, state.rest):
            self._banded, self._solver = inverses
            return
        self._invert(state)
        if state.rest is not None and not self._indefinite:
            _at_rest[self._operator] = state.rest, self._banded, self._solver

    def _invert(self, state: Linearised) -> None:
        d, matrix = self._d, state.matrix()
        if d not in _bands:
            band = Band(matrix.pattern, d.restraint) if d.unknowns <= BANDED_UNKNOWNS and d.free.any() else None
            _bands[d] = band if band and band.work <= BANDED_WORK else None
        quick = (band := _bands[d]) is not None
        self._banded = band.inverse(matrix) if band else None
        if self._banded is None:
            coarser = None if quick or self._direct else state.coarser()
            # A large solid that is indefinite has most likely buckled, and is not worth a factorisation.
            try:
                self._solver = LinearSolver(
                    Stiffness(matrix, Stiffness.from_entries(matrix).grounding), d.restraint, state.near_kernel(),
                    d.mesh.dimension, workload=self._workload, direct=quick or self._direct, definite=d.width > 1,
                    earlier=self._solver, coarser=lambda: coarser,
                )  # fmt: skip
            except IndefiniteError:
                self._indefinite = True

    def estimate(self, b: Array) -> Array:
        """One application of the inverse that is kept."""
        if self._banded:
            return self._banded(b)
        if self._solver is None:
            raise StepError("its stiffness is not positive")
        try:
            return self._solver.approximate(np.ascontiguousarray(b)[:, None])[:, 0]
        except ConvergenceError as error:
            raise StepError("its tangent is singular") from error

    def solve(self, state: Linearised, b: Array, reduction: float) -> Array:
        """With the exact tangent of a state."""
        if state is self._of and state.symmetric and not self._indefinite:
            if self._banded or (self._solver and self._solver.multigrid is None):
                return self.estimate(b)
            try:
                assert self._solver
                return self._solver.solve(b[:, None], tolerance=reduction).values[:, 0]
            except IndefiniteError:
                self._indefinite = True
            except ConvergenceError as error:
                raise SingularError() from error
        if (step := self._krylov(state, b, reduction)) is not None:
            return step
        if state is self._of:
            affordable = self._d.unknowns <= PIVOTED_AT_MOST[self._d.mesh.dimension]
            if self._direct or self._indefinite or self._banded or not affordable:
                raise SingularError()
            self._direct = True
        self.refresh(state)
        return self.solve(state, b, reduction)

    def _krylov(self, state: Linearised, b: Array, reduction: float) -> Array | None:
        """Preconditioned from the left, so that it watches the error."""
        operator = LinearOperator((len(b),) * 2, lambda x: self.estimate(state.apply(x)), dtype=float)
        steps: list[float] = []
        x, failed = gmres(
            operator, self.estimate(b), rtol=max(reduction, 1e-5), restart=KRYLOV,
            maxiter=RESTARTS if state is self._of else 1, callback=steps.append, callback_type="pr_norm",
        )  # fmt: skip
        self._first_steps = self._first_steps or len(steps)
        self.stale = len(steps) > STALE * self._first_steps + 2
        return None if failed else np.asarray(x)

    def is_stable(self) -> bool:
        """Whether the last state is. Without a potential, that fails where the determinant changes its sign."""
        assert self._of
        if self._banded or (not self._indefinite and self._solver and self._solver.is_definite()):
            return True
        skew, d = self._of.skew(), self._d
        if skew is None or d.unknowns > PIVOTED_AT_MOST[d.mesh.dimension]:
            return False
        whole = d.restraint.condensed(self._of.matrix().to_scipy() + skew)
        return PivotedLU(whole, np.ones(whole.shape[0], dtype=bool)).sign > 0
