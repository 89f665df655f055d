"""When to stop iterating: one rule for every solver, and the refinement that meets it.

‖b − A u‖ / ‖b‖ says nothing when a few rows dwarf the others. So an answer must also have

- a small error beside its own variation, where the preconditioned residual estimates the error, and
- a small residual beside the forces that really flow, on which reactions and stresses depend.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from nhcs_fem.linalg.block_matrix import column_norms
from nhcs_fem.linalg.equations import EPSILON, ForceBalance, LinearEquations, LinearMap
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.compiled import StaticSize, kernel, pointer, stack_array, static_size
from nhcs_fem.utils.errors import ConvergenceError, InputError

DEFAULT_TOLERANCE = 1e-8
FORCE_TOLERANCE_FACTOR = (
    100  # times the tolerance: the share of the flow that may be out of balance
)
ROUND_OFF_WARNING_FACTOR = 30  # times the tolerance: rounding beyond this is worth a warning
HOPELESS = (
    1e-3  # of the answer: a matrix whose rounding leaves more is singular for any practical purpose
)
CONSTANT_FIELD_THRESHOLD = (
    32 * EPSILON
)  # of the answer: a variation this small is the data's own rounding
FAINT = (
    3e-14  # of the answer: a variation below this that is also within the error is taken for none
)
# A correction below this share of the variation is kept apart from the answer, as its remainder. Adding
# it would round a penalty's force anew, and so undo its balance.
KEPT_APART = 1e-7
CANCELLED = (
    100 * EPSILON / HOPELESS
)  # of the internal forces: their rounding would spoil a smaller right-hand side
PROGRESS = 0.9
MAX_PASSES = 16
_TINY = float(np.finfo(float).tiny)


def check_tolerance(tolerance: float) -> float:
    """Refuse a tolerance that means nothing."""
    if not isinstance(tolerance, float | np.floating) or not 0 < tolerance < 1:
        raise InputError(f"tolerance must be a number between 0 and 1, not {tolerance!r}.")
    return float(tolerance)


@dataclass(frozen=True)
class StoppingThresholds:
    """What an iterate must reach. Each array has an entry for each lane."""

    variation: Array  # the iterate's norm about the mean of each component
    magnitude: Array  # its plain norm
    max_error: Array
    max_residual_norm: Array
    is_resolved: Array  # whether float64 can hold the variation to the tolerance, beside the offset


@dataclass(frozen=True)
class StoppingRule:
    """The stopping rule for fields of `width` components a node. Only `counted` unknowns have values."""

    tolerance: float
    dofs_per_node: int
    counted_dofs: Array  # (unknowns,) bool

    def __post_init__(self) -> None:
        # An iterate that met a looser one could not be told from that of a singular matrix.
        object.__setattr__(self, "tolerance", min(self.tolerance, HOPELESS))

    def thresholds(self, u: Array, balance: ForceBalance, load_norm: Array) -> StoppingThresholds:
        """`start` is the norm of the residual with only the held values in place."""
        variation, magnitude = variation_and_magnitude(
            u, self.counted_dofs, static_size(self.dofs_per_node), static_size(u.shape[1])
        )
        flow = np.where(
            variation > CONSTANT_FIELD_THRESHOLD * magnitude,
            FORCE_TOLERANCE_FACTOR * balance.internal_force_norm,
            np.inf,
        )
        error = np.maximum(self.tolerance * variation, EPSILON * magnitude)
        resolved = error <= self.tolerance * variation
        return StoppingThresholds(
            variation, magnitude, error, self.tolerance * np.minimum(load_norm, flow), resolved
        )


class ApproximateInverse(Protocol):
    """An approximate inverse of the equations, whose steps keep the constraints."""

    def estimate(self, residual: Array) -> Array:
        """One application."""

    def correct(self, residual: Array, reduction: Array, error: Array | None) -> tuple[Array, int]:
        """A step that aims to shrink the residual by `reduction` and to leave at most `error`; and its iterations."""


@dataclass(frozen=True)
class DirectInverse:
    """An inverse that is simply applied."""

    estimate: LinearMap

    def correct(self, residual: Array, reduction: Array, error: Array | None) -> tuple[Array, int]:
        return self.estimate(residual), 1


@dataclass(frozen=True)
class LinearSolveResult:
    """Checked solutions, a column each."""

    values: Array
    remainder: Array | None  # what float64 rounded off the values; None if that does not matter
    reactions: Array  # what each constraint bears
    relative_residuals: Array  # ‖b − A u‖ / ‖b‖ over the free unknowns, recomputed from `values`
    iterations: int
    warnings: tuple[str, ...] = ()

    def column(self, index: int) -> "LinearSolveResult":
        """One of the columns, with the iterations and warnings of all."""
        values, forces, residuals = (
            self.values[:, [index]],
            self.reactions[:, [index]],
            self.relative_residuals[[index]],
        )
        remainder = None if self.remainder is None else self.remainder[:, [index]]
        return LinearSolveResult(
            values, remainder, forces, residuals, self.iterations, self.warnings
        )


def residual_scale(unmoved: ForceBalance) -> Array:
    """Give the ‖b‖ that residuals are measured against, from the balance with only the Dirichlet values in place.

    By symmetry, the forces of those values may cancel at every free node. b is then mere rounding, which no solve
    could reduce any further, and a small share of the forces themselves is the scale.
    """
    return np.where(
        unmoved.residual_norm > 0,
        np.maximum(unmoved.residual_norm, CANCELLED * unmoved.internal_force_norm),
        0,
    )


def refine_until_converged(
    equations: LinearEquations,
    inverse: ApproximateInverse,
    rule: StoppingRule,
    u: Array,
    load_norm: Array,
    *,
    target_tolerance: float | None = None,
    round_off_forces: LinearMap | None = None,
    max_corrections: int = MAX_PASSES,
) -> LinearSolveResult:
    """Correct u until the rule is met, or until rounding forbids it, which is then said. Else raise.

    The corrections may `aim` below the tolerance. `doubt` gives the forces that the matrix's rounding may hide.
    """
    sharper = 1.0 if target_tolerance is None else min(target_tolerance / rule.tolerance, 1.0)
    remainder, iterations, least = None, 0, np.full((2, u.shape[1]), np.inf)
    for turn in range(max_corrections + 1):
        balance = equations.force_balance(u, remainder)
        goal = rule.thresholds(u, balance, load_norm)
        unbalanced = ~(balance.residual_norm <= goal.max_residual_norm)
        if turn == 0 and unbalanced.all():  # no need to ask how large the error is
            error = blur = np.full(len(load_norm), np.inf)
        else:
            error, blur = _errors(
                inverse.estimate,
                balance,
                goal,
                equations.constraints.reduce_forces(round_off_forces(u))
                if round_off_forces
                else None,
            )
        wrong = ~(error <= goal.max_error)
        falling = np.array([error, balance.residual_norm]) < PROGRESS * least
        if turn == max_corrections or not (falling & [wrong, unbalanced]).any():
            break
        least = np.minimum(least, [error, balance.residual_norm])
        # A first guess may have no flow yet, or one that is far too large.
        wanted = np.where(turn > 0, goal.max_residual_norm, rule.tolerance * load_norm)
        reduction = np.where(
            wrong | unbalanced,
            np.minimum(sharper * wanted / (balance.residual_norm + _TINY), 0.5),
            1,
        )
        left = (
            None
            if np.isinf(error).all()
            else np.maximum(sharper * goal.max_error, rule.tolerance * error)
        )
        try:
            step, steps = inverse.correct(
                balance.unbalanced_forces, np.maximum(reduction, sharper * rule.tolerance), left
            )
        except ConvergenceError as stall:
            raise _failure(
                equations, u + stall.iterate, load_norm, iterations + stall.iterations, rule
            ) from None
        # Most solves end after one correction, and need no remainder.
        u, remainder = (
            _advanced(u, remainder, step, goal) if turn else (np.add(step, u, out=step), None)
        )
        iterations += steps
    if (
        not (blur <= HOPELESS * goal.magnitude).all()
        or not (balance.residual_norm <= HOPELESS * load_norm + _TINY).all()
    ):
        raise _failure(equations, u, load_norm, iterations, rule)
    left = unsure = balance.residual_norm
    if remainder is not None:
        u, remainder = _two_sum(u, remainder)
        left, unsure = (
            equations.force_balance(u).residual_norm,
            unsure + _rounded_flow(equations, inverse.estimate, u),
        )
    caveats = _caveats(blur, unsure / (balance.internal_force_norm + _TINY), goal, rule)
    u = u if iterations else u.copy()  # the caller's own guess
    return LinearSolveResult(
        u, remainder, balance.reactions, left / (load_norm + _TINY), iterations, caveats
    )


def _rounded_flow(equations: LinearEquations, estimate: LinearMap, u: Array) -> Array | float:
    """The flow that comes of rounding transfer × ambient, which a stiff part behind a penalty passes on."""
    if equations.apply_row_sums is None:
        return 0.0
    noise = (
        EPSILON
        * equations.apply_row_sums(u)
        * np.random.default_rng(0).uniform(-0.5, 0.5, (len(u), 1))
    )
    return equations.force_balance(estimate(noise)).internal_force_norm


def _errors(
    estimate: LinearMap, balance: ForceBalance, goal: StoppingThresholds, hidden: Array | None
) -> tuple[Array, ...]:
    """The estimated error of the iteration, and that with the matrix's rounding. One estimate often settles both."""
    blur = column_norms(
        estimate(
            balance.unbalanced_forces
            if hidden is None
            else np.add(hidden, balance.unbalanced_forces, out=hidden)
        )
    )
    return blur if hidden is None or (blur <= goal.max_error).all() else column_norms(
        estimate(balance.unbalanced_forces)
    ), blur


def _advanced(
    u: Array, remainder: Array | None, step: Array, goal: StoppingThresholds
) -> tuple[Array, Array]:
    step = step if remainder is None else step + remainder
    small = column_norms(step) <= np.maximum(
        KEPT_APART * goal.variation, CONSTANT_FIELD_THRESHOLD * goal.magnitude
    )
    u, lost = _two_sum(u, step * ~small)
    return u, lost + step * small


def _two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """a + b, and its rounding error."""
    total = a + b
    share = total - a
    return total, (a - (total - share)) + (b - share)


def _caveats(
    error: Array, imbalances: Array, goal: StoppingThresholds, rule: StoppingRule
) -> tuple[str, ...]:
    varies = goal.variation > CONSTANT_FIELD_THRESHOLD * goal.magnitude + np.minimum(
        2 * error, FAINT * goal.magnitude
    )
    blur = (np.maximum(error, EPSILON * goal.magnitude) / (goal.variation + _TINY))[varies].max(
        initial=0
    )
    if blur > ROUND_OFF_WARNING_FACTOR * rule.tolerance:
        return (
            f"The answer may be wrong by {blur:.0e} of its variation: for this problem, float64 rounding allows no "
            "less. Look for a very large offset, contrast or slenderness.",
        )
    imbalance = imbalances[varies].max(initial=0)
    if imbalance > ROUND_OFF_WARNING_FACTOR * FORCE_TOLERANCE_FACTOR * rule.tolerance:
        return (
            f"Reactions and fluxes may be wrong by {imbalance:.0e} of their size: for this problem, float64 rounding "
            "allows no less. Look for a very large contrast.",
        )
    return ()


def _failure(
    equations: LinearEquations, u: Array, start: Array, iterations: int, rule: StoppingRule
) -> ConvergenceError:
    worst = float((equations.force_balance(u).residual_norm / (start + _TINY)).max())
    advice = "Look for a part that is barely held, an alpha near a resonance, or very flat cells."
    return not_converged(u[:, 0] if u.shape[1] == 1 else u, iterations, worst, rule, advice)


def not_converged(
    iterate: Array, iterations: int, residual: float, rule: StoppingRule, advice: str
) -> ConvergenceError:
    """Make the error for a solve that stopped short of its rule."""
    return ConvergenceError(
        f"The solve stopped after {iterations} iterations, at a residual of {residual:.1e} and short of an error of "
        f"{rule.tolerance:g}. {advice}",
        iterate,
        iterations,
        residual,
    )


@kernel
def variation_and_magnitude(
    u: Array, counted_dofs: Array, dofs_per_node: StaticSize, lanes: StaticSize
) -> tuple[Array, Array]:
    """Each lane's norm about the mean of each component, and its plain norm, over the counted unknowns."""
    w, n, values, rows = len(dofs_per_node), len(lanes), pointer(u), len(u) // len(dofs_per_node)
    origins, sums, squares = (
        stack_array(u, dofs_per_node, lanes),
        stack_array(u, dofs_per_node, lanes),
        stack_array(u, dofs_per_node, lanes),
    )
    counts = np.zeros(w)
    for i in range(
        w
    ):  # sums are taken about one of the values, or an offset would cancel their digits
        first = i
        while first + w < len(u) and not counted_dofs[first]:
            first += w
        for lane in range(n):
            origins[i * n + lane], sums[i * n + lane], squares[i * n + lane] = (
                values[first * n + lane],
                0,
                0,
            )
    for row in range(rows):
        for i in range(w):
            if counted_dofs[row * w + i]:
                counts[i] += 1
                for k in range(i * n, i * n + n):
                    value = values[row * w * n + k] - origins[k]
                    sums[k] += value
                    squares[k] += value * value
    about_mean, plain = np.zeros(n), np.zeros(n)
    for k in range(w * n):
        count = counts[k // n]
        if count > 0:
            own = max(squares[k] - sums[k] ** 2 / count, 0.0)
            about_mean[k % n] += own
            plain[k % n] += own + count * (origins[k] + sums[k] / count) ** 2
    return np.sqrt(about_mean), np.sqrt(plain)
