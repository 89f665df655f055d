"""Iterative refinement: correcting an iterate of A u = b until it meets the stopping rule.

Each correction computes the true residual afresh, and adds what an approximate inverse makes of it.
So an answer is checked in the same way, whichever method gave it. If round-off stops the progress
before the rule is met, the answer carries a warning, or is refused if it is of no use.

An answer may have more digits than float64 holds. Those are kept in a second array, the
*remainder*, since a penalty or a stiff part turns even the last digit into a large force.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from nhcs_fem.linalg.batches import column_norms
from nhcs_fem.linalg.equations import EPSILON, ForceBalance, LinearEquations, LinearMap
from nhcs_fem.linalg.stopping_rule import (
    CONSTANT_FIELD_THRESHOLD,
    FORCE_TOLERANCE_FACTOR,
    SINGULAR_ERROR,
    StoppingRule,
    StoppingThresholds,
)
from nhcs_fem.utils.arrays import BoolArray, FloatArray
from nhcs_fem.utils.errors import ConvergenceError

MAX_CORRECTIONS = 16
# Corrections go on while the error or the residual falls below this fraction of its least value.
PROGRESS_RATIO = 0.9
# Each correction aims to shrink the residual by at least this factor.
WEAKEST_REDUCTION = 0.5
# A correction below this fraction of the variation goes wholly into the remainder. Adding it to
# the answer would round a penalty's force anew, and so undo its balance.
REMAINDER_THRESHOLD = 1e-7
# Round-off beyond this many times the tolerance is worth a warning.
ROUND_OFF_WARNING_FACTOR = 30
# A variation below this fraction of the magnitude counts as none, if it is also within the error.
FAINT_VARIATION = 3e-14

_TINY = float(np.finfo(float).tiny)


class ApproximateInverse(Protocol):
    """An approximate inverse of A. Its results meet the constraints with zero Dirichlet values."""

    def estimate_error(self, residual: FloatArray) -> FloatArray:
        """Return a cheap estimate of the error that leaves this residual."""

    def correct(
        self, residual: FloatArray, reduction: FloatArray, max_error: FloatArray | None
    ) -> tuple[FloatArray, int]:
        """Return a correction, and the iterations that it took.

        It aims to shrink each column's residual by its `reduction`, and to leave an error whose
        norm is at most `max_error`, if that is given.
        """


class DirectInverse:
    """An `ApproximateInverse` that applies one linear map once, whatever accuracy is asked for."""

    def __init__(self, apply: LinearMap) -> None:
        self._apply = apply

    def estimate_error(self, residual: FloatArray) -> FloatArray:
        """Apply the map."""
        return self._apply(residual)

    def correct(
        self, residual: FloatArray, reduction: FloatArray, max_error: FloatArray | None
    ) -> tuple[FloatArray, int]:
        """Apply the map, which counts as one iteration."""
        return self._apply(residual), 1


@dataclass(frozen=True)
class LinearSolveResult:
    """The checked solutions of A u = b, for some right-hand sides.

    Attributes
    ----------
    values : (dofs, columns)
        The solutions.
    remainder : (dofs, columns) or None
        What float64 rounded off the values, or None if that does not matter.
    reactions : (fixed, columns)
        What each constraint bears.
    relative_residuals : (columns,)
        ‖b − A u‖ / ‖b‖ over the free degrees of freedom, recomputed from the `values`.
    iterations
        The iterations of all the corrections together.
    warnings
        Messages for the user, if round-off limited the accuracy.
    """

    values: FloatArray
    remainder: FloatArray | None
    reactions: FloatArray
    relative_residuals: FloatArray
    iterations: int
    warnings: tuple[str, ...] = ()

    def column(self, index: int) -> "LinearSolveResult":
        """Return the result for one right-hand side, with the iterations and warnings of all."""
        return LinearSolveResult(
            values=self.values[:, [index]],
            remainder=None if self.remainder is None else self.remainder[:, [index]],
            reactions=self.reactions[:, [index]],
            relative_residuals=self.relative_residuals[[index]],
            iterations=self.iterations,
            warnings=self.warnings,
        )


def refine_until_converged(
    equations: LinearEquations,
    inverse: ApproximateInverse,
    rule: StoppingRule,
    u: FloatArray,
    load_norm: FloatArray,
    *,
    target_tolerance: float | None = None,
    round_off_forces: LinearMap | None = None,
    max_corrections: int = MAX_CORRECTIONS,
) -> LinearSolveResult:
    """Correct u until it meets the stopping rule, or until round-off forbids that.

    Parameters
    ----------
    u : (dofs, batch)
        The initial guess, which must meet the constraints. It is not changed.
    load_norm : (batch,)
        The ‖b‖ that residuals are measured against.
    target_tolerance
        A tighter tolerance than the rule's, which the corrections aim at but need not reach.
    round_off_forces
        Maps a field to the forces that the round-off of the matrix may hide.

    Raises
    ------
    ConvergenceError
        If the inverse stalls, or if the answer is so poor that the matrix seems singular.
    """
    refinement = _Refinement(equations, inverse, rule, load_norm, round_off_forces)
    return refinement.run(u, target_tolerance, max_corrections)


def make_convergence_error(
    iterate: FloatArray, iterations: int, residual: float, rule: StoppingRule, advice: str
) -> ConvergenceError:
    """Make the exception for a solve that stopped short of its rule."""
    return ConvergenceError(
        f"The solve stopped after {iterations} iterations, at a residual of {residual:.1e} and "
        f"short of an error of {rule.tolerance:g}. {advice}",
        iterate=iterate,
        iterations=iterations,
        residual=residual,
    )


@dataclass(frozen=True)
class _Assessment:
    """A batch of iterates, measured against the stopping rule.

    Attributes
    ----------
    error : (batch,)
        The estimated norm of the iteration's error. It is infinite if it was not worth estimating.
    total_error : (batch,)
        The same, with the error that comes from the round-off of the matrix.
    is_unbalanced, is_inaccurate : (batch,) bool
        Whether the residual is too large, and whether the error is. NaN counts as too large.
    """

    balance: ForceBalance
    thresholds: StoppingThresholds
    error: FloatArray
    total_error: FloatArray
    is_unbalanced: BoolArray
    is_inaccurate: BoolArray

    def is_improving(self, least_error: FloatArray, least_residual_norm: FloatArray) -> bool:
        """Say whether an error or a residual is too large, and is well below its earlier values."""
        error_falls = self.error < PROGRESS_RATIO * least_error
        residual_falls = self.balance.residual_norm < PROGRESS_RATIO * least_residual_norm
        is_worth_correcting = (self.is_inaccurate & error_falls) | (
            self.is_unbalanced & residual_falls
        )
        return bool(is_worth_correcting.any())


@dataclass(frozen=True)
class _Refinement:
    """The steps of `refine_until_converged`, with the arguments that they share."""

    equations: LinearEquations
    inverse: ApproximateInverse
    rule: StoppingRule
    load_norm: FloatArray
    round_off_forces: LinearMap | None

    def run(
        self, u: FloatArray, target_tolerance: float | None, max_corrections: int
    ) -> LinearSolveResult:
        """Correct the initial guess for as long as that helps, and check the answer."""
        tightening = 1.0
        if target_tolerance is not None:
            tightening = min(target_tolerance / self.rule.tolerance, 1.0)
        remainder: FloatArray | None = None
        iterations = 0
        least_error = np.full(u.shape[1], np.inf)
        least_residual_norm = np.full(u.shape[1], np.inf)

        assessment = self._assess(u, remainder, is_first=True)
        for correction_index in range(max_corrections):
            if not assessment.is_improving(least_error, least_residual_norm):
                break
            least_error = np.minimum(least_error, assessment.error)
            least_residual_norm = np.minimum(least_residual_norm, assessment.balance.residual_norm)

            is_first = correction_index == 0
            try:
                step, step_iterations = self._compute_step(assessment, tightening, is_first)
            except ConvergenceError as stall:
                raise self._make_failure(u + stall.iterate, iterations + stall.iterations) from None
            iterations += step_iterations
            if is_first:  # Most solves end after one correction, and need no remainder.
                u = np.add(step, u, out=step)
            else:
                u, remainder = _add_step(u, remainder, step, assessment.thresholds)
            assessment = self._assess(u, remainder, is_first=False)

        if self._seems_singular(assessment):
            raise self._make_failure(u, iterations)
        return self._make_result(u, remainder, assessment, iterations)

    def _assess(self, u: FloatArray, remainder: FloatArray | None, is_first: bool) -> _Assessment:
        balance = self.equations.force_balance(u, remainder)
        thresholds = self.rule.thresholds(u, balance, self.load_norm)
        is_unbalanced = ~(balance.residual_norm <= thresholds.max_residual_norm)
        error: FloatArray
        total_error: FloatArray
        if is_first and is_unbalanced.all():  # A correction follows, whatever the error is.
            error = np.full(len(self.load_norm), np.inf)
            total_error = error
        else:
            error, total_error = self._estimate_errors(u, balance, thresholds)
        return _Assessment(
            balance=balance,
            thresholds=thresholds,
            error=error,
            total_error=total_error,
            is_unbalanced=is_unbalanced,
            is_inaccurate=~(error <= thresholds.max_error),
        )

    def _estimate_errors(
        self, u: FloatArray, balance: ForceBalance, thresholds: StoppingThresholds
    ) -> tuple[FloatArray, FloatArray]:
        """Return the `error` and the `total_error` of an `_Assessment`.

        If the total is small enough, it stands for both, which saves one use of the inverse.
        """
        if self.round_off_forces is None:
            error = self._error_norm(balance.unbalanced_forces)
            return error, error
        forces = self.equations.constraints.reduce_forces(self.round_off_forces(u))
        forces += balance.unbalanced_forces
        total_error = self._error_norm(forces)
        if (total_error <= thresholds.max_error).all():
            return total_error, total_error
        return self._error_norm(balance.unbalanced_forces), total_error

    def _error_norm(self, residual: FloatArray) -> FloatArray:
        return column_norms(self.inverse.estimate_error(residual))

    def _compute_step(
        self, assessment: _Assessment, tightening: float, is_first: bool
    ) -> tuple[FloatArray, int]:
        """Ask the inverse for a correction that should meet the thresholds times `tightening`."""
        tolerance = self.rule.tolerance
        balance = assessment.balance
        thresholds = assessment.thresholds
        if is_first:  # The initial guess may have no internal forces, or far too large ones.
            target_residual_norm = tolerance * self.load_norm
        else:
            target_residual_norm = thresholds.max_residual_norm
        reduction = tightening * target_residual_norm / (balance.residual_norm + _TINY)
        needs_correction = assessment.is_inaccurate | assessment.is_unbalanced
        reduction = np.where(needs_correction, np.minimum(reduction, WEAKEST_REDUCTION), 1)
        reduction = np.maximum(reduction, tightening * tolerance)

        max_error = None
        if not np.isinf(assessment.error).all():
            max_error = np.maximum(tightening * thresholds.max_error, tolerance * assessment.error)
        return self.inverse.correct(balance.unbalanced_forces, reduction, max_error)

    def _seems_singular(self, assessment: _Assessment) -> bool:
        """Say whether the error or the residual is so large that the answer is of no use."""
        max_error = SINGULAR_ERROR * assessment.thresholds.magnitude
        max_residual_norm = SINGULAR_ERROR * self.load_norm + _TINY
        has_usable_error = (assessment.total_error <= max_error).all()
        has_usable_residual = (assessment.balance.residual_norm <= max_residual_norm).all()
        return not (has_usable_error and has_usable_residual)

    def _make_result(
        self, u: FloatArray, remainder: FloatArray | None, assessment: _Assessment, iterations: int
    ) -> LinearSolveResult:
        balance = assessment.balance
        residual_norm = balance.residual_norm
        force_error = balance.residual_norm
        if remainder is not None:
            u, remainder = _two_sum(u, remainder)
            residual_norm = self.equations.force_balance(u).residual_norm
            force_error = force_error + self._estimate_force_round_off(u)
        if iterations == 0:  # u is still the caller's own array.
            u = u.copy()
        relative_force_error = force_error / (balance.internal_force_norm + _TINY)
        return LinearSolveResult(
            values=u,
            remainder=remainder,
            reactions=balance.reactions,
            relative_residuals=residual_norm / (self.load_norm + _TINY),
            iterations=iterations,
            warnings=_warn_of_round_off(assessment, relative_force_error, self.rule.tolerance),
        )

    def _estimate_force_round_off(self, u: FloatArray) -> FloatArray | float:
        """Estimate the internal forces that come from rounding a load of the size of S u.

        Convection has such a load: the transfer coefficient times the ambient value. If that
        coefficient is a penalty, a stiff part behind it passes the round-off on.
        """
        if self.equations.apply_row_sums is None:
            return 0.0
        random_fractions = np.random.default_rng(0).uniform(-0.5, 0.5, (len(u), 1))
        noise = EPSILON * self.equations.apply_row_sums(u) * random_fractions
        response = self.inverse.estimate_error(noise)
        return self.equations.force_balance(response).internal_force_norm

    def _make_failure(self, u: FloatArray, iterations: int) -> ConvergenceError:
        residual_norm = self.equations.force_balance(u).residual_norm
        worst_residual = float((residual_norm / (self.load_norm + _TINY)).max())
        iterate = u[:, 0] if u.shape[1] == 1 else u
        advice = (
            "Look for a part that is barely held, an alpha near a resonance, or very flat cells."
        )
        return make_convergence_error(iterate, iterations, worst_residual, self.rule, advice)


def _add_step(
    u: FloatArray, remainder: FloatArray | None, step: FloatArray, thresholds: StoppingThresholds
) -> tuple[FloatArray, FloatArray]:
    """Add a correction to u + remainder without round-off, and return the new pair."""
    if remainder is not None:
        step = step + remainder
    small_norm = np.maximum(
        REMAINDER_THRESHOLD * thresholds.variation, CONSTANT_FIELD_THRESHOLD * thresholds.magnitude
    )
    is_small = column_norms(step) <= small_norm
    u, round_off = _two_sum(u, np.where(is_small, 0.0, step))
    return u, round_off + np.where(is_small, step, 0.0)


def _two_sum(a: FloatArray, b: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return a + b in floating point, and exactly what that rounded off, by Knuth's two-sum."""
    total = a + b
    added = total - a
    return total, (a - (total - added)) + (b - added)


def _warn_of_round_off(
    assessment: _Assessment, relative_force_error: FloatArray, tolerance: float
) -> tuple[str, ...]:
    """Return a warning if round-off spoils the values or the forces of a field that varies."""
    variation = assessment.thresholds.variation
    magnitude = assessment.thresholds.magnitude
    error = assessment.total_error
    faint_variation = np.minimum(2 * error, FAINT_VARIATION * magnitude)
    is_varying = variation > CONSTANT_FIELD_THRESHOLD * magnitude + faint_variation

    relative_errors = np.maximum(error, EPSILON * magnitude) / (variation + _TINY)
    worst_error = relative_errors[is_varying].max(initial=0)
    if worst_error > ROUND_OFF_WARNING_FACTOR * tolerance:
        return (
            f"The answer may be wrong by {worst_error:.0e} of its variation: for this problem, "
            "float64 rounding allows no less. Look for a very large offset, contrast or "
            "slenderness.",
        )
    worst_force_error = relative_force_error[is_varying].max(initial=0)
    if worst_force_error > ROUND_OFF_WARNING_FACTOR * FORCE_TOLERANCE_FACTOR * tolerance:
        return (
            f"Reactions and fluxes may be wrong by {worst_force_error:.0e} of their size: for this "
            "problem, float64 rounding allows no less. Look for a very large contrast.",
        )
    return ()
