"""Newton's method with a line search, for the equations of one nonlinear step.

It stops by the same rule as the linear solvers: the estimated error must be small beside the
solution's *variation*, which is its norm about its mean, and the residual must be small beside the
internal forces.

A steady solid must also stay on its stable path. A load step that may buckle it, or leap across a
snap-through, raises `InstabilityError`, and the caller then tries a shorter one.
"""

import numpy as np

from nhcs_fem.analysis.stepping.step_solver import FieldNorms
from nhcs_fem.analysis.stepping.tangents import TangentSolver
from nhcs_fem.discrete.forms.nonlinear import Linearisation, NonlinearResidualForm
from nhcs_fem.discrete.terms.term import ImplicitStep
from nhcs_fem.linalg.costs import Workload
from nhcs_fem.linalg.equations import EPSILON
from nhcs_fem.linalg.refinement import ROUND_OFF_WARNING_FACTOR
from nhcs_fem.linalg.stopping_rule import FORCE_TOLERANCE_FACTOR
from nhcs_fem.results.solve_result import SolveResult
from nhcs_fem.utils.arrays import TINY, FloatArray, norm
from nhcs_fem.utils.errors import StepError

# The work that is expected of one tangent matrix. In a transient solve, it is reused often.
STEADY_WORKLOAD = Workload(solves=1, iterations=8, substitutions=2)
TRANSIENT_WORKLOAD = Workload(solves=30, iterations=8, substitutions=3)

# The remaining constants are heuristics. A step that fails is tried again at half the size.
MAX_ITERATIONS = 30
# A solid's iteration is given up once its update has grown more often than this.
MAX_GROWING_UPDATES = 3
# The line search tries this many lengths of an update, each half the one before. A solid's first
# update is tried only in full.
SCALAR_LINE_SEARCH_TRIALS = 12
SOLID_LINE_SEARCH_TRIALS = 3
# The tolerance of an iterative linear solve is the last update's relative size, clipped to these.
LOOSEST_LINEAR_TOLERANCE = 5e-4
TIGHTEST_LINEAR_TOLERANCE = 1e-6
# An error that has stopped falling is put down to round-off, if it is below this fraction of the
# variation.
ROUND_OFF_FRACTION = 1e-4
# After a last update of more than this relative size, the last tangent is that of another state,
# and cannot tell whether the solution is stable.
MAX_UPDATE_FOR_SAME_TANGENT = 1e-3

# These three are ratios of a load step's secant stiffness to its initial stiffness.
# The step is refused if the ratio ends below this.
MIN_FINAL_STIFFNESS = 0.5
# The step is also refused if the ratio dips below this and then recovers.
MIN_DIP_STIFFNESS = 0.92
# The dip is looked for only in a first part of the step, over which the ratio stays below this.
MAX_SEARCHED_STIFFNESS = 30


class InstabilityError(StepError):
    """A solid loses its stiffness within a load step."""


class NewtonSolver:
    """Solves nonlinear steps. This is a `StepSolver`.

    A steady solve inverts a new tangent in every iteration. A transient one keeps an old inverse as
    a preconditioner, for as long as that works well.

    Attributes
    ----------
    target_residual
        The residual that is to be left. It is zero, except on the way along a homotopy.
    update_sizes
        The norm of each update of the last solve, relative to the solution's variation.
    """

    def __init__(self, form: NonlinearResidualForm, tolerance: float) -> None:
        discretisation = form.discretisation
        self._form = form
        self._constraints = discretisation.affine_constraints
        self._tolerance = tolerance
        self._norms = FieldNorms(discretisation)
        self._is_steady = discretisation.case.time is None
        self._is_solid = discretisation.law.is_solid
        self._must_be_stable = self._is_steady and self._is_solid
        workload = STEADY_WORKLOAD if self._is_steady else TRANSIENT_WORKLOAD
        self._tangent_solver = TangentSolver(form.operator, workload)
        self._last_mass_factor = np.nan
        # The smallest error and residual norm of the current solve so far.
        self._smallest_error = np.inf
        self._smallest_residual = np.inf
        self.target_residual: FloatArray | float = 0.0
        self.update_sizes: list[float] = []

    def solve(
        self, step: ImplicitStep, guess: FloatArray, dirichlet_values: FloatArray
    ) -> SolveResult:
        """Solve a step's equations, starting from a guess.

        The guess need not have the new Dirichlet values. The first update then moves the supports,
        and the body with them.
        """
        constraints = self._constraints
        u = guess
        state = self._form.linearise(u, step)
        # This is how far the fixed degrees of freedom still have to move.
        dirichlet_gap = constraints.impose(u.copy(), dirichlet_values) - u
        self._begin_solve(step)
        # A transient step measures errors against its own change, if that exceeds the variation.
        largest_change = 0.0

        for iteration in range(MAX_ITERATIONS):
            is_first = iteration == 0
            supports_move = bool(dirichlet_gap.any())
            if not supports_move:
                unbalanced = self._unbalanced_forces(state)
                if not unbalanced.any():
                    return self._finish(state, u, step, iteration, round_off=0.0)
                if not is_first:
                    round_off = self._round_off_if_converged(state, u, unbalanced, largest_change)
                    if round_off is not None:
                        return self._finish(state, u, step, iteration, round_off)

            update = self._solve_for_update(state, dirichlet_gap)
            length, state = self._search_line(state, u, update, step, is_first, supports_move)
            u = u + length * update
            dirichlet_gap = dirichlet_gap * (1 - length)
            constraints.impose(u, dirichlet_values - constraints.constrained_values(dirichlet_gap))

            if is_first:
                first_update = update
            if self._must_be_stable and _has_strayed(u, guess, first_update):
                raise InstabilityError
            if not self._is_steady:
                largest_change = max(largest_change, norm(u - guess))
            scale = max(self._norms.variation(u), largest_change)
            self.update_sizes.append(norm(update) / (scale + TINY))
            if self._is_solid and self._is_diverging():
                break
        raise StepError("Newton's method does not converge")

    def _begin_solve(self, step: ImplicitStep) -> None:
        self.update_sizes = []
        self._smallest_error = np.inf
        self._smallest_residual = np.inf
        if step.mass_factor != self._last_mass_factor:
            self._tangent_solver.is_stale = True
        self._last_mass_factor = step.mass_factor

    def _is_diverging(self) -> bool:
        return bool(np.count_nonzero(np.diff(self.update_sizes) > 0) > MAX_GROWING_UPDATES)

    def _unbalanced_forces(self, state: Linearisation) -> FloatArray:
        """Return the forces that are left once the constraints have borne their part."""
        return self._constraints.remove_reactions(self.target_residual - state.residual)

    def _solve_for_update(self, state: Linearisation, dirichlet_gap: FloatArray) -> FloatArray:
        """Solve the linearised equations for the update, which also closes the Dirichlet gap."""
        if self._is_steady or self._tangent_solver.is_stale:
            self._tangent_solver.refresh(state)
        b = self.target_residual - state.newton_residual()
        if dirichlet_gap.any():
            b = b - state.apply_tangent(dirichlet_gap)
        b = self._constraints.remove_reactions(b)
        last_size = self.update_sizes[-1] if self.update_sizes else 1
        tolerance = float(np.clip(last_size, TIGHTEST_LINEAR_TOLERANCE, LOOSEST_LINEAR_TOLERANCE))
        return self._tangent_solver.solve(state, b, tolerance) + dirichlet_gap

    def _round_off_if_converged(
        self, state: Linearisation, u: FloatArray, unbalanced: FloatArray, largest_change: float
    ) -> float | None:
        """Apply the stopping rule to an iterate.

        Returns
        -------
        float or None
            None while iterating still helps. Zero if the tolerance is met. Otherwise the error that
            round-off leaves, relative to the variation.
        """
        variation, magnitude = self._norms.variation_and_magnitude(u)
        scale = max(variation, largest_change)
        error = norm(self._tangent_solver.precondition(unbalanced))
        residual = norm(unbalanced)
        error_has_stalled = error > self._smallest_error / 2
        residual_has_stalled = residual > self._smallest_residual / 2
        self._smallest_error = np.minimum(self._smallest_error, error)
        self._smallest_residual = np.minimum(self._smallest_residual, residual)

        force_tolerance = FORCE_TOLERANCE_FACTOR * self._tolerance
        is_balanced = (
            residual_has_stalled or residual <= force_tolerance * state.internal_force_norm
        )
        if is_balanced and error <= max(self._tolerance * scale, 4 * EPSILON * magnitude):
            return 0.0
        # The terms in the magnitude serve a nearly uniform field, which has hardly any variation.
        last_update = self.update_sizes[-1] * scale
        is_round_off = max(error, last_update) <= ROUND_OFF_FRACTION * scale + 1e-13 * magnitude
        if error_has_stalled and residual_has_stalled and is_round_off:
            return error / max(scale, 1e-9 * magnitude)
        return None

    def _finish(
        self,
        state: Linearisation,
        u: FloatArray,
        step: ImplicitStep,
        iterations: int,
        round_off: float,
    ) -> SolveResult:
        """Check that a converged state is stable, and make its result."""
        if self._must_be_stable and self.update_sizes:
            if self.update_sizes[-1] > MAX_UPDATE_FOR_SAME_TANGENT:
                self._tangent_solver.refresh(self._form.linearise(u, step))
            if not self._tangent_solver.is_stable():
                raise InstabilityError

        residual = 0.0
        if state.internal_force_norm:
            residual = norm(self._unbalanced_forces(state)) / (state.internal_force_norm + TINY)
        warnings: tuple[str, ...] = ()
        if round_off > ROUND_OFF_WARNING_FACTOR * self._tolerance:
            warnings = (
                f"The answer may be wrong by {round_off:.0e} of its variation: float64 rounding "
                "allows no less here.",
            )
        fixed_residual = state.residual[self._form.discretisation.fixed_dofs]
        reactions = self._constraints.reactions(fixed_residual)
        return SolveResult(u, reactions, iterations, residual, warnings=warnings)

    def _search_line(
        self,
        state: Linearisation,
        u: FloatArray,
        update: FloatArray,
        step: ImplicitStep,
        is_first: bool,
        supports_move: bool,
    ) -> tuple[float, Linearisation]:
        """Halve an update until it is acceptable, and return its length and the state it reaches.

        That state must be valid: for example, it has no inverted cell. A scalar problem must also
        have a smaller residual there. A solid need not. A good update that rotates a slender body
        also stretches it a little, and that raises its residual greatly.
        """
        initial_residual = norm(self._unbalanced_forces(state))
        is_tiny = norm(update) <= ROUND_OFF_FRACTION * self._norms.variation(u) + 1e-10 * norm(u)
        needs_descent = not (self._is_solid or supports_move or is_tiny)
        last_iterate = u if self._is_steady else None
        failure = StepError("Newton's method cannot reduce the residual")
        for halvings in range(self._line_search_trials(is_first)):
            length = 0.5**halvings
            try:
                trial = self._form.linearise(u + length * update, step, last_iterate)
            except StepError as error:
                failure = error
                continue
            if self._must_be_stable and is_first and not is_tiny:
                self._check_softening(state, trial, u, update, step)
            if not needs_descent:
                return length, trial
            # Armijo's rule: the residual must fall by a tenth of what the tangent predicts.
            if norm(self._unbalanced_forces(trial)) <= (1 - length / 10) * initial_residual:
                return length, trial
        raise failure

    def _line_search_trials(self, is_first: bool) -> int:
        if not self._is_solid:
            return SCALAR_LINE_SEARCH_TRIALS
        return 1 if is_first else SOLID_LINE_SEARCH_TRIALS

    def _check_softening(
        self,
        state: Linearisation,
        trial: Linearisation,
        u: FloatArray,
        update: FloatArray,
        step: ImplicitStep,
    ) -> None:
        """Refuse a load step whose first update may leap across a snap-through.

        At a fraction s of the update, the force along it is nearly a s + b s² + c s³, so the secant
        stiffness is a + b s + c s². The snap of a shallow arch shows as a fall or a dip in that.
        The snap of a deep arch does not, but it is a linear buckling under the predicted stress.
        """

        def secant_stiffness(fraction: float) -> float:
            end = trial if fraction == 1 else self._form.linearise(u + fraction * update, step)
            return float(update @ (end.residual - state.residual)) / fraction

        a = float(update @ state.apply_tangent(update))
        if not a > 0:
            return
        # If the body stiffens greatly, any dip lies far nearer the start, so the span is cut.
        span = 1.0
        at_end = secant_stiffness(span)
        while at_end > MAX_SEARCHED_STIFFNESS * a:
            span *= 2 * (a / at_end) ** 0.5
            at_end = secant_stiffness(span)

        # Fit the parabola to the start, the middle and the end of the span.
        at_middle = secant_stiffness(span / 2)
        b = 4 * at_middle - 3 * a - at_end
        c = 2 * (a + at_end - 2 * at_middle)
        if at_end < MIN_FINAL_STIFFNESS * a:
            raise InstabilityError
        # The tangent stiffness a + 2 b s + 3 c s² is least at s = −b / 3c.
        has_dip = 0 < -b < 3 * c
        if has_dip and secant_stiffness(-b / (3 * c) * span) < MIN_DIP_STIFFNESS * a:
            raise InstabilityError

        is_nonlinear = span < 1 or abs(at_end - a) > (1 - MIN_DIP_STIFFNESS) * a
        if is_nonlinear:
            self._tangent_solver.refresh(state.prestressed(update))
            if not self._tangent_solver.is_stable():
                raise InstabilityError


def _has_strayed(u: FloatArray, start: FloatArray, first_update: FloatArray) -> bool:
    """Say whether an iterate is further from the first update's prediction than the start was."""
    return norm(u - start - first_update) > norm(first_update) + ROUND_OFF_FRACTION * norm(u)
