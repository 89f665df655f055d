"""The linear solves of Newton's method.

The exact tangent is known only by its products with vectors, and need not be symmetric. Each
`Linearisation` also gives a symmetric matrix that is near its tangent. That matrix is inverted: by
a banded Cholesky factorisation if it is small, and otherwise by `LinearSolver`. If the tangent is
that very matrix, the inverse gives the update directly. Otherwise the inverse preconditions GMRES,
and so it can serve several tangents. It is *fresh* for the state that it was made in, and *stale*
once GMRES has become slow with it.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.discrete.forms.nonlinear import Linearisation
from nhcs_fem.discrete.operator import Operator
from nhcs_fem.linalg.banded import BandedCholesky
from nhcs_fem.linalg.block_matrix import SparsityPattern
from nhcs_fem.linalg.costs import Workload
from nhcs_fem.linalg.direct import PivotedLU
from nhcs_fem.linalg.equations import LinearMap, StiffnessMatrix
from nhcs_fem.linalg.multigrid.scaling import IndefiniteMatrixError
from nhcs_fem.linalg.solver import MAX_PIVOTED_DOFS, LinearSolver
from nhcs_fem.utils.arrays import FloatArray
from nhcs_fem.utils.errors import ConvergenceError, StepError

# These constants are heuristics for speed.
#
# A banded ordering is looked for up to this many degrees of freedom.
MAX_BANDED_DOFS = 30_000
# Up to this many multiply-adds, a banded factorisation is quicker than anything else.
MAX_BANDED_WORK = 4e8
# GMRES restarts after this many iterations. With a fresh inverse, it may take this many cycles.
GMRES_RESTART = 60
GMRES_CYCLES = 3
# GMRES is never asked for less than this, since Newton's next iteration corrects what it leaves.
TIGHTEST_GMRES_TOLERANCE = 1e-5
# An inverse is stale once GMRES takes more than STALE_FACTOR × n + STALE_MARGIN iterations, where n
# is the number that it took when the inverse was fresh.
STALE_FACTOR = 2.0
STALE_MARGIN = 2


class SingularTangentError(StepError):
    """The linear solve with a tangent fails, even with a fresh inverse."""

    def __init__(self) -> None:
        super().__init__("its tangent is nearly singular")


class _InverseAtRest(NamedTuple):
    """The inverse of the stiffness matrix of an undeformed solid, and the moduli it depends on."""

    moduli: FloatArray
    banded_inverse: LinearMap | None
    solver: LinearSolver | None


@dataclass
class _InverseCache:
    """An operator's last inverse at rest. A later solve with the same moduli starts with it."""

    last: _InverseAtRest | None = None


class TangentSolver:
    """Solves with Newton's tangents, around the inverse that `refresh` last made.

    Attributes
    ----------
    is_stale
        Whether a new inverse would pay for itself.
    """

    def __init__(self, operator: Operator, workload: Workload) -> None:
        self._discretisation = operator.discretisation
        self._workload = workload
        self._cache = operator.setup.get("inverse at rest", _InverseCache)
        # The inverse is the banded one if there is one, and otherwise the solver.
        self._banded_inverse: LinearMap | None = None
        self._solver: LinearSolver | None = None
        self._inverted_state: Linearisation | None = None
        self._is_indefinite = False
        self._always_factorises = False
        self._fresh_gmres_iterations = 0
        self.is_stale = True

    def refresh(self, state: Linearisation) -> None:
        """Invert the symmetric matrix of a state."""
        self._inverted_state = state
        self._is_indefinite = False
        self._fresh_gmres_iterations = 0
        self.is_stale = False
        moduli = state.moduli_at_rest
        cached = self._cache.last
        if moduli is not None and cached is not None and np.array_equal(cached.moduli, moduli):
            self._banded_inverse = cached.banded_inverse
            self._solver = cached.solver
            return
        self._invert(state)
        if moduli is not None and not self._is_indefinite:
            self._cache.last = _InverseAtRest(moduli, self._banded_inverse, self._solver)

    def _invert(self, state: Linearisation) -> None:
        discretisation = self._discretisation
        matrix = state.symmetric_matrix()
        plan_band = partial(_plan_banded_cholesky, discretisation, matrix.pattern)
        band = discretisation.setup.get("banded Cholesky", plan_band)
        self._banded_inverse = band.factorise(matrix) if band else None
        if self._banded_inverse is not None:
            return

        # If a banded factorisation failed, the matrix is small and not positive definite.
        always_factorise = band is not None or self._always_factorises
        coarse_level = None if always_factorise else state.coarse_level()
        try:
            self._solver = LinearSolver(
                StiffnessMatrix(matrix, StiffnessMatrix.from_entries(matrix).row_sums),
                discretisation.affine_constraints,
                state.near_null_space(),
                discretisation.mesh.dimension,
                workload=self._workload,
                always_factorise=always_factorise,
                # A large solid that is indefinite has most likely buckled, and is not worth a
                # factorisation with pivoting.
                must_be_definite=discretisation.law.is_solid,
                earlier=self._solver,
                make_coarse_level=lambda: coarse_level,
            )
        except IndefiniteMatrixError:
            self._is_indefinite = True

    def precondition(self, b: FloatArray) -> FloatArray:
        """Apply the inverse once: a factorisation, or one multigrid cycle. Shape: (dofs,)."""
        if self._banded_inverse:
            return self._banded_inverse(b)
        if self._solver is None:
            raise StepError("its stiffness is not positive")
        try:
            return self._solver.solve_approximately(np.ascontiguousarray(b)[:, None])[:, 0]
        except ConvergenceError as error:
            raise StepError("its tangent is singular") from error

    def solve(self, state: Linearisation, b: FloatArray, tolerance: float) -> FloatArray:
        """Solve with the exact tangent of a state, to a relative tolerance.

        If GMRES fails, it is tried again with a fresh inverse, and then with a factorisation in
        place of multigrid. After that, `SingularTangentError` is raised.
        """
        is_fresh = state is self._inverted_state
        if is_fresh and state.is_symmetric and not self._is_indefinite:
            try:
                return self._solve_with_inverted_matrix(b, tolerance)
            except IndefiniteMatrixError:
                self._is_indefinite = True

        x = self._solve_by_gmres(state, b, tolerance)
        if x is not None:
            return x
        if is_fresh:
            is_factorised = self._always_factorises or self._banded_inverse is not None
            if is_factorised or self._is_indefinite or not self._can_afford_pivoting:
                raise SingularTangentError
            self._always_factorises = True
        self.refresh(state)
        return self.solve(state, b, tolerance)

    def _solve_with_inverted_matrix(self, b: FloatArray, tolerance: float) -> FloatArray:
        if self._banded_inverse:
            return self.precondition(b)
        assert self._solver
        if self._solver.multigrid is None:
            return self.precondition(b)
        try:
            return self._solver.solve(b[:, None], tolerance=tolerance).values[:, 0]
        except ConvergenceError as error:
            raise SingularTangentError from error

    def _solve_by_gmres(
        self, state: Linearisation, b: FloatArray, tolerance: float
    ) -> FloatArray | None:
        """Run GMRES, and return None if it does not converge.

        It is preconditioned from the left, so that its residual approximates the error in x.
        """

        def apply(x: FloatArray) -> FloatArray:
            return self.precondition(state.apply_tangent(x))

        residual_norms: list[float] = []
        x, has_failed = gmres(
            LinearOperator((len(b), len(b)), apply, dtype=float),
            self.precondition(b),
            rtol=max(tolerance, TIGHTEST_GMRES_TOLERANCE),
            restart=GMRES_RESTART,
            maxiter=GMRES_CYCLES if state is self._inverted_state else 1,
            callback=residual_norms.append,
            callback_type="pr_norm",
        )
        iterations = len(residual_norms)
        if self._fresh_gmres_iterations == 0:
            self._fresh_gmres_iterations = iterations
        self.is_stale = iterations > STALE_FACTOR * self._fresh_gmres_iterations + STALE_MARGIN
        return None if has_failed else np.asarray(x)

    @property
    def _can_afford_pivoting(self) -> bool:
        discretisation = self._discretisation
        return discretisation.dof_count <= MAX_PIVOTED_DOFS[discretisation.mesh.dimension]

    def is_stable(self) -> bool:
        """Say whether the state that was last inverted is a stable equilibrium.

        It is if its symmetric matrix is positive definite. Under a load that has no potential, such
        as some follower pressures, it is also stable until the tangent's determinant changes sign.
        """
        state = self._inverted_state
        assert state
        if self._banded_inverse:
            return True
        if not self._is_indefinite and self._solver and self._solver.is_definite():
            return True
        skew_matrix = state.skew_matrix()
        if skew_matrix is None or not self._can_afford_pivoting:
            return False
        constraints = self._discretisation.affine_constraints
        tangent = constraints.condense_matrix(state.symmetric_matrix().to_csr() + skew_matrix)
        is_free = np.ones(tangent.shape[0], dtype=bool)
        return PivotedLU(tangent, is_free).determinant_sign > 0


def _plan_banded_cholesky(
    discretisation: Discretisation, pattern: SparsityPattern
) -> BandedCholesky | None:
    """Order the matrix for a banded factorisation, or return None if that would not be quick."""
    if discretisation.dof_count > MAX_BANDED_DOFS or not discretisation.free_dofs.any():
        return None
    band = BandedCholesky(pattern, discretisation.affine_constraints)
    return band if band.multiply_adds <= MAX_BANDED_WORK else None
