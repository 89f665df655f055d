"""Solving with Newton's tangents: each has a symmetric matrix near it, whose inverse may serve several."""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.discrete.forms.nonlinear import Linearisation
from nhcs_fem.discrete.operator import Operator
from nhcs_fem.linalg.banded import BandedCholesky
from nhcs_fem.linalg.costs import Workload
from nhcs_fem.linalg.direct import PivotedLU
from nhcs_fem.linalg.equations import LinearMap, StiffnessMatrix
from nhcs_fem.linalg.multigrid.scaling import IndefiniteMatrixError
from nhcs_fem.linalg.solver import MAX_PIVOTED_DOFS, LinearSolver
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.errors import ConvergenceError, StepError

MAX_BANDED_DOFS, BANDED_WORK = (
    30_000,
    4e8,
)  # up to which a band is looked for, and is quicker than anything else
KRYLOV, RESTARTS = 60, 3
STALE = 2.0  # times the steps that GMRES took when the inverse was new, plus a few, by when a new one pays

_bands: WeakKeyDictionary[Discretisation, BandedCholesky | None] = WeakKeyDictionary()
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
        self._banded: LinearMap | None = None
        self._solver: LinearSolver | None = None
        self._of: Linearisation | None = None
        self._direct, self._indefinite, self._first_steps, self.stale = False, False, 0, True

    def refresh(self, state: Linearisation) -> None:
        """That of a solid at rest is kept from query to query."""
        self._of, self._indefinite, self._first_steps, self.stale = state, False, 0, False
        key, *inverses = _at_rest.get(self._operator, (None, None, None))
        if (
            state.moduli_at_rest is not None
            and key is not None
            and np.array_equal(key, state.moduli_at_rest)
        ):
            self._banded, self._solver = inverses
            return
        self._invert(state)
        if state.moduli_at_rest is not None and not self._indefinite:
            _at_rest[self._operator] = state.moduli_at_rest, self._banded, self._solver

    def _invert(self, state: Linearisation) -> None:
        d, matrix = self._d, state.symmetric_matrix()
        if d not in _bands:
            band = (
                BandedCholesky(matrix.pattern, d.affine_constraints)
                if d.dof_count <= MAX_BANDED_DOFS and d.free_dofs.any()
                else None
            )
            _bands[d] = band if band and band.multiply_adds <= BANDED_WORK else None
        quick = (band := _bands[d]) is not None
        self._banded = band.factorise(matrix) if band else None
        if self._banded is None:
            coarser = None if quick or self._direct else state.coarse_level()
            # A large solid that is indefinite has most likely buckled, and is not worth a factorisation.
            try:
                self._solver = LinearSolver(
                    StiffnessMatrix(matrix, StiffnessMatrix.from_entries(matrix).row_sums), d.affine_constraints, state.near_null_space(),
                    d.mesh.dimension, workload=self._workload, always_factorise=quick or self._direct, must_be_definite=d.dofs_per_node > 1,
                    earlier=self._solver, make_coarse_level=lambda: coarser,
                )  # fmt: skip
            except IndefiniteMatrixError:
                self._indefinite = True

    def estimate(self, b: Array) -> Array:
        """One application of the inverse that is kept."""
        if self._banded:
            return self._banded(b)
        if self._solver is None:
            raise StepError("its stiffness is not positive")
        try:
            return self._solver.solve_approximately(np.ascontiguousarray(b)[:, None])[:, 0]
        except ConvergenceError as error:
            raise StepError("its tangent is singular") from error

    def solve(self, state: Linearisation, b: Array, reduction: float) -> Array:
        """With the exact tangent of a state."""
        if state is self._of and state.is_symmetric and not self._indefinite:
            if self._banded or (self._solver and self._solver.multigrid is None):
                return self.estimate(b)
            try:
                assert self._solver
                return self._solver.solve(b[:, None], tolerance=reduction).values[:, 0]
            except IndefiniteMatrixError:
                self._indefinite = True
            except ConvergenceError as error:
                raise SingularError() from error
        if (step := self._krylov(state, b, reduction)) is not None:
            return step
        if state is self._of:
            affordable = self._d.dof_count <= MAX_PIVOTED_DOFS[self._d.mesh.dimension]
            if self._direct or self._indefinite or self._banded or not affordable:
                raise SingularError()
            self._direct = True
        self.refresh(state)
        return self.solve(state, b, reduction)

    def _krylov(self, state: Linearisation, b: Array, reduction: float) -> Array | None:
        """Preconditioned from the left, so that it watches the error."""
        operator = LinearOperator(
            (len(b),) * 2, lambda x: self.estimate(state.apply_tangent(x)), dtype=float
        )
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
        skew, d = self._of.skew_matrix(), self._d
        if skew is None or d.dof_count > MAX_PIVOTED_DOFS[d.mesh.dimension]:
            return False
        whole = d.affine_constraints.condense_matrix(self._of.symmetric_matrix().to_csr() + skew)
        return PivotedLU(whole, np.ones(whole.shape[0], dtype=bool)).determinant_sign > 0
