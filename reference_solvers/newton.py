"""Newton's method with Dirichlet conditions, on SciPy's linear solvers.

A *step* is one Newton correction. Its length is compared with the solution's *scale*, which
`_measure_scale` defines. Its *contraction* is its length divided by that of the step before. The
thresholds below are heuristics.
"""

from collections.abc import Callable

import numpy as np

from reference_solvers.arrays import FloatArray, LinearMap, SparseMatrix
from reference_solvers.linear_solvers import make_inverse
from reference_solvers.model import SemiDiscreteModel

MAX_ITERATIONS = 60
# The iteration has converged once its expected error is below this fraction of the scale.
TOLERANCE = 1e-9
# A step shorter than this fraction of the scale counts as round-off, if the iteration has stalled
# in spite of a fresh tangent.
ROUND_OFF_STEP = 1e-5
# Without `reuses_tangent`, a step longer than this fraction of the scale calls for a fresh tangent.
LARGE_STEP = 1e-4
# The scale includes this fraction of the solution's norm, so that a constant field has a scale too.
OFFSET_WEIGHT = 1e-4
# After a contraction above this, the next step gets a fresh tangent.
SLOW_CONTRACTION = 0.1
# A contraction above this means that the iteration has stalled.
STALLED_CONTRACTION = 0.5
# A tangent includes a multiple of the mass matrix, its mass factor. It can be reused only for a
# mass factor that differs by less than this fraction.
MASS_FACTOR_TOLERANCE = 1e-9


class NewtonSolver:
    """Newton's method for a sequence of nonlinear systems of one finite element model.

    With `reuses_tangent` it is the modified method, which keeps the inverse of a tangent from step
    to step and from solve to solve, for as long as that converges quickly. Without it, each solve
    starts with a fresh tangent, and a tangent is kept only after a step that was also small.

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
        reused only for the same `mass_factor`. A linear model takes a single step.

        Raises
        ------
        ArithmeticError
            If the iteration does not converge. The message is a clause, in which "its" means the
            reference solver's, for the caller to put into a sentence.
        """
        free_dofs = self._model.free_dofs
        u = initial_guess
        dirichlet_step = np.zeros(len(u))
        dirichlet_step[~free_dofs] = dirichlet_values - u[~free_dofs]
        needs_fresh_tangent = not self._reuses_tangent
        previous_length = np.inf

        for _ in range(MAX_ITERATIONS):
            has_same_mass_factor = (
                abs(self._mass_factor - mass_factor) <= MASS_FACTOR_TOLERANCE * mass_factor
            )
            if needs_fresh_tangent or self._inverse is None or not has_same_mass_factor:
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
            previous_length = length + 1e-300  # This avoids a division by zero.
            scale = _measure_scale(u, initial_guess)
            if self._model.is_linear or _has_converged(
                length, contraction, scale, needs_fresh_tangent
            ):
                return u
            is_too_large_for_reuse = not self._reuses_tangent and length > LARGE_STEP * scale
            needs_fresh_tangent = contraction > SLOW_CONTRACTION or is_too_large_for_reuse
        raise ArithmeticError("its Newton iteration did not converge")


def _measure_scale(u: FloatArray, initial_guess: FloatArray) -> float:
    """Return the size that steps are compared with: how much u varies, or how far it has moved."""
    variation = float(np.linalg.norm(u - u.mean()))
    change = float(np.linalg.norm(u - initial_guess))
    return max(variation, change) + OFFSET_WEIGHT * float(np.linalg.norm(u))


def _has_converged(length: float, contraction: float, scale: float, is_fresh: bool) -> bool:
    """Say whether a step of this length leaves a small error, or is only round-off.

    The error that is left is estimated as length × min(contraction, 1), or as the length itself for
    a first step, whose `contraction` is zero. `is_fresh` says whether the step had a new tangent.
    """
    expected_error = length
    if contraction != 0:
        expected_error = length * min(contraction, 1)
    is_round_off = (
        is_fresh and contraction > STALLED_CONTRACTION and length < ROUND_OFF_STEP * scale
    )
    return expected_error <= TOLERANCE * scale or is_round_off
