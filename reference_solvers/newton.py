"""Newton's method with Dirichlet conditions, on SciPy's linear solvers."""

from collections.abc import Callable

import numpy as np

from reference_solvers.arrays import FloatArray, LinearMap, SparseMatrix
from reference_solvers.linear_solvers import make_inverse
from reference_solvers.model import SemiDiscreteModel

MAX_ITERATIONS = 60
# The next three are fractions of the solution's scale. The first bounds the error that is left.
TOLERANCE = 1e-9
# A step below this is taken for round-off, if a fresh tangent has not halved it.
ROUND_OFF_STEP = 1e-5
# After a step beyond this, the full method takes a fresh tangent.
LARGE_STEP = 1e-4
# The scale includes this fraction of the solution's norm, so that a constant field has one too.
OFFSET_WEIGHT = 1e-4
# These are ratios of a step's length to that of the step before. Above the first, the tangent is
# renewed. Above the second, the iteration has stalled.
SLOW_CONTRACTION = 0.1
STALLED_CONTRACTION = 0.5
# Two tangents whose mass factors differ by less than this fraction are alike.
MASS_FACTOR_TOLERANCE = 1e-9


class NewtonSolver:
    """Newton's method for a sequence of nonlinear systems on one model's degrees of freedom.

    With `reuses_tangent` it is the modified method, which keeps the inverse of a tangent from step
    to step and from solve to solve, for as long as that converges quickly.

    Attributes
    ----------
    iterations
        The steps of all the solves so far.
    tangent_matrix
        The latest tangent.
    """

    def __init__(self, model: SemiDiscreteModel, reuses_tangent: bool) -> None:
        self._model = model
        self._reuses_tangent = reuses_tangent
        self.iterations = 0
        self.tangent_matrix: SparseMatrix = None
        self._inverse: LinearMap | None = None
        self._mass_factor = 0.0

    def solve(
        self,
        residual: Callable[[FloatArray], FloatArray],
        tangent: Callable[[FloatArray], SparseMatrix],
        initial_guess: FloatArray,
        dirichlet_values: FloatArray,
        mass_factor: float = 0,
    ) -> FloatArray:
        """Solve residual(u) = 0 on the free degrees of freedom.

        The initial guess need not have the Dirichlet values, since the first step moves to them.
        `mass_factor` is the multiple of the mass matrix that the tangent includes. A tangent is
        reused only for the same one.

        Raises
        ------
        ArithmeticError
            If the iteration does not converge. The message is a clause about the reference solve.
        """
        free_dofs = self._model.free_dofs
        u = initial_guess
        dirichlet_step = np.zeros(len(u))
        dirichlet_step[~free_dofs] = dirichlet_values - u[~free_dofs]
        renews_tangent = not self._reuses_tangent
        previous_length = np.inf

        for _ in range(MAX_ITERATIONS):
            is_alike = abs(self._mass_factor - mass_factor) <= MASS_FACTOR_TOLERANCE * mass_factor
            if renews_tangent or self._inverse is None or not is_alike:
                self.tangent_matrix = tangent(u)
                self._inverse = make_inverse(
                    self.tangent_matrix, free_dofs, self._model.coarse_space
                )
                self._mass_factor = mass_factor
            with np.errstate(all="ignore"):
                forces = residual(u)
                if dirichlet_step.any():
                    forces = forces + self.tangent_matrix @ dirichlet_step
            if not np.isfinite(forces).all():
                break
            step = dirichlet_step.copy()
            step[free_dofs] = -self._inverse(forces[free_dofs])
            u = u + step
            dirichlet_step[:] = 0
            self.iterations += 1

            length = float(np.linalg.norm(step))
            contraction = length / previous_length
            previous_length = length + 1e-300
            scale = _measure_scale(u, initial_guess)
            if self._model.is_linear or _has_converged(length, contraction, scale, renews_tangent):
                return u
            is_large = not self._reuses_tangent and length > LARGE_STEP * scale
            renews_tangent = contraction > SLOW_CONTRACTION or is_large
        raise ArithmeticError("its Newton iteration did not converge")


def _measure_scale(u: FloatArray, initial_guess: FloatArray) -> float:
    """Return the size that steps are compared with: how much u varies, or how far it has moved."""
    variation = float(np.linalg.norm(u - u.mean()))
    change = float(np.linalg.norm(u - initial_guess))
    return max(variation, change) + OFFSET_WEIGHT * float(np.linalg.norm(u))


def _has_converged(length: float, contraction: float, scale: float, is_fresh: bool) -> bool:
    """Say whether a step of this length leaves a small error, or is only round-off.

    `contraction` is zero for a first step. `is_fresh` says whether the step had a new tangent.
    """
    expected_error = length
    if contraction != 0:
        expected_error = length * min(contraction, 1)
    is_round_off = (
        is_fresh and contraction > STALLED_CONTRACTION and length < ROUND_OFF_STEP * scale
    )
    return expected_error <= TOLERANCE * scale or is_round_off
