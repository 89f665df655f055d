"""Choosing the steps in time, and marching through them.

Every step is the longest step halved some number of times, so that a matrix serves many steps. The
longest step is the case's `[time] step`. If the case has none, time stepping is adaptive: the
longest step is 1/16 of the duration, and a step is halved while its local error estimate is too
large or the loads change abruptly within it. Either kind of step is halved if its solve fails.

A *shock* is the first step, or one just after a jump in a load or a Dirichlet value.
"""

import math
from collections import deque
from collections.abc import Iterator

from nhcs_fem.analysis.stepping.load_history import LoadHistory
from nhcs_fem.analysis.stepping.step_error import StepErrorEstimator
from nhcs_fem.analysis.stepping.time_scheme import TimeScheme, TimeState
from nhcs_fem.case.time_span import MAX_STEPS
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.discrete.forms.conduction import OvershootError
from nhcs_fem.utils.errors import ConvergenceError, StepError

# The longest adaptive step is the duration divided by this.
MIN_ADAPTIVE_STEPS = 16
# The first adaptive step is the longest one halved this many times. The first few steps have no
# error estimate that could shorten them.
INITIAL_HALVINGS = 8
# An adaptive step is halved at most this many times.
MAX_HALVINGS = 24
# A step of the user's own length is halved at most this many times if its solve fails.
MAX_FIXED_STEP_HALVINGS = 10
# The local error goes with h³, so halving a step divides it by this.
ERROR_REDUCTION_PER_HALVING = 8
# An adaptive step is rejected if its error is above this multiple of the tolerance. It is a
# heuristic: raising it repeats fewer steps, and accepts larger errors.
MAX_ERROR_RATIO = 2
# The tails of a pulse that is as brief as the shortest step may reach this many such steps.
PULSE_TAIL_STEPS = 64
# Fixed steps get a warning if the RMS of their errors is above this: about 18 steps to a period.
MAX_FIXED_STEP_ERROR = 3e-3

RUNAWAY_ADVICE = "Look for a load that is too large, or a source that runs away."


class _Clock:
    """The time and the length of the next step, counted in ticks so that nothing is rounded.

    A tick is the shortest possible step.
    """

    def __init__(self, duration: float, longest_step_count: int, halvings: int) -> None:
        self._duration = duration
        self._total_ticks = longest_step_count * 2**MAX_HALVINGS
        self._ticks = 0
        self.halvings = halvings

    @property
    def _step_ticks(self) -> int:
        return 1 << (MAX_HALVINGS - self.halvings)

    @property
    def step_length(self) -> float:
        return self._duration * (self._step_ticks / self._total_ticks)

    @property
    def step_end(self) -> float:
        return self._duration * ((self._ticks + self._step_ticks) / self._total_ticks)

    @property
    def is_finished(self) -> bool:
        return self._ticks >= self._total_ticks

    @property
    def is_shortest_step(self) -> bool:
        return self.halvings == MAX_HALVINGS

    @property
    def can_double(self) -> bool:
        """Whether a step of twice the length is allowed, and would start at a multiple of it."""
        return self.halvings > 0 and self._ticks % (2 * self._step_ticks) == 0

    def advance(self) -> None:
        self._ticks += self._step_ticks


class _FixedStepCheck:
    """Gathers the evidence that the case's own step is too long."""

    def __init__(self, load_history: LoadHistory) -> None:
        self._load_history = load_history
        self._error_count = 0
        self._squared_error_sum = 0.0
        self._skipping_step_end: float | None = None

    def record_step(self, start: float, stop: float, error: float) -> None:
        """Note an accepted step. Its error is NaN if it could not be estimated."""
        if not math.isnan(error):
            self._error_count += 1
            self._squared_error_sum += error**2
        if self._skipping_step_end is None and self._load_history.skips_pulse(start, stop):
            self._skipping_step_end = stop

    def warnings(self) -> list[str]:
        """List the warnings about all the steps so far."""
        advice = "Shorten [time] step, or leave it out for adaptive steps."
        warnings = []
        if self._skipping_step_end is not None:
            warnings.append(
                f"The step that ends at t = {self._skipping_step_end:g} skips a pulse in a load or "
                f"a Dirichlet value. {advice}"
            )
        if self._error_count == 0:
            warnings.append(f"There are too few steps in time to tell their error. {advice}")
            return warnings
        error = math.sqrt(self._squared_error_sum / self._error_count)
        if error > MAX_FIXED_STEP_ERROR:
            warnings.append(
                f"The steps in time are too long: each errs by about {error:.1%} of the answer. "
                f"{advice}"
            )
        return warnings


class TimeStepper:
    """Marches a scheme through the case's duration.

    Iterating over it, once, gives the state at time 0 and after each step. It raises
    `ConvergenceError` if even the shortest step fails, or if there are too many steps.

    Attributes
    ----------
    warnings
        Those about a fixed step that is too long. They are complete by the last state.
    """

    def __init__(
        self, discretisation: Discretisation, scheme: TimeScheme, load_history: LoadHistory
    ) -> None:
        span = discretisation.case.time
        assert span
        self._discretisation = discretisation
        self._scheme = scheme
        self._load_history = load_history
        self._duration = span.end
        self._is_adaptive = span.step_count is None
        if span.step_count is None:
            self._clock = _Clock(span.end, MIN_ADAPTIVE_STEPS, halvings=INITIAL_HALVINGS)
        else:
            self._clock = _Clock(span.end, span.step_count, halvings=0)
        # The latest states since the last shock, from which the next step's error is estimated.
        self._recent_states: deque[TimeState] = deque(maxlen=3)
        self._step_count = 0
        self._easy_step_count = 0  # The latest steps in a row that could have been twice as long.
        self.warnings: list[str] = []

    def __iter__(self) -> Iterator[TimeState]:
        state = self._scheme.initial_state()
        self._recent_states.append(state)
        estimator = StepErrorEstimator(self._discretisation, state, self._scheme.error_constant)
        fixed_step_check = _FixedStepCheck(self._load_history)
        yield state
        while not self._clock.is_finished:
            start = state.time
            state, error = self._take_step(estimator)
            if not self._is_adaptive:
                fixed_step_check.record_step(start, state.time, error)
                if self._clock.is_finished:
                    self.warnings.extend(fixed_step_check.warnings())
            yield state

    def _take_step(self, estimator: StepErrorEstimator) -> tuple[TimeState, float]:
        """Shorten the next step until it is accepted, and return its state and its error."""
        clock = self._clock
        state = self._recent_states[-1]
        while True:
            end_time = clock.step_end
            can_adapt = self._is_adaptive and not clock.is_shortest_step
            if can_adapt and self._load_history.is_step_too_long(state.time, end_time):
                clock.halvings += 1
                continue

            is_shock = self._load_history.is_shock(state.time, end_time)
            try:
                new_state = self._scheme.step(state, end_time, clock.step_length, is_shock)
            except StepError as failure:
                self._halve_after_failure(failure)
                continue

            error = self._estimate_error(estimator, new_state, is_shock)
            error_ratio = error / self._error_tolerance(end_time)
            if (
                self._is_adaptive
                and error_ratio > MAX_ERROR_RATIO
                and not self._is_in_brief_pulse()
            ):
                self._shorten_for_error(error_ratio)
                continue
            self._accept(new_state, is_shock, error_ratio)
            return new_state, error

    def _estimate_error(
        self, estimator: StepErrorEstimator, new_state: TimeState, is_shock: bool
    ) -> float:
        """Estimate a step's relative error. It is NaN until three steps have followed a shock."""
        estimator.record_state(new_state)
        if is_shock or len(self._recent_states) < 3:
            return math.nan
        error = estimator.estimate([*self._recent_states, new_state])
        if self._is_adaptive and error > 0 and new_state.time <= self._load_history.quiet_until:
            return 0.0
        return error

    def _error_tolerance(self, time: float) -> float:
        """Return the scheme's tolerance, loosened for times within the first longest step.

        What happens very early is small beside what follows, and would otherwise cost as many steps
        as all the rest.
        """
        longest_step = self._duration / MIN_ADAPTIVE_STEPS
        return self._scheme.tolerance * max(1, math.sqrt(longest_step / time))

    def _is_in_brief_pulse(self) -> bool:
        """Say whether the step is near a pulse that even the shortest step cannot follow.

        The integral of such a pulse is put in as an extra load, so the steps may go past it.
        """
        clock = self._clock
        if not clock.is_shortest_step:
            return False
        reach = PULSE_TAIL_STEPS * clock.step_length
        start = max(clock.step_end - reach, 0)
        return self._load_history.needs_integration(start, clock.step_end + reach)

    def _halve_after_failure(self, failure: StepError) -> None:
        max_halvings = MAX_HALVINGS if self._is_adaptive else MAX_FIXED_STEP_HALVINGS
        if self._clock.halvings >= max_halvings:
            cause = f"{failure}, even with a step of {self._clock.step_length:.2g}"
            advice = failure.advice if isinstance(failure, OvershootError) else RUNAWAY_ADVICE
            raise self._make_error(cause, advice) from failure
        self._clock.halvings += 1

    def _shorten_for_error(self, error_ratio: float) -> None:
        """Halve the step as often as should bring its error within the tolerance."""
        clock = self._clock
        if clock.is_shortest_step:
            cause = f"the answer changes too quickly for a step of {clock.step_length:.2g}"
            raise self._make_error(cause, RUNAWAY_ADVICE)
        more_halvings = math.ceil(math.log(error_ratio, ERROR_REDUCTION_PER_HALVING))
        clock.halvings = min(clock.halvings + more_halvings, MAX_HALVINGS)
        self._easy_step_count = 0

    def _accept(self, new_state: TimeState, is_shock: bool, error_ratio: float) -> None:
        """Move on to a new state, and double the step if the latest ones were easy."""
        self._step_count += 1
        if self._step_count > MAX_STEPS:
            raise self._make_error(
                cause=f"it has taken {MAX_STEPS:,} steps, which is the limit",
                advice="Solve a shorter time, or give a longer [time] step.",
            )
        if is_shock:
            self._recent_states.clear()
        self._recent_states.append(new_state)
        self._clock.advance()

        if error_ratio < 1 / ERROR_REDUCTION_PER_HALVING or not self._is_adaptive:
            self._easy_step_count += 1
        else:
            self._easy_step_count = 0
        if self._easy_step_count >= self._scheme.steps_before_doubling and self._clock.can_double:
            self._clock.halvings -= 1
            self._easy_step_count = 0

    def _make_error(self, cause: str, advice: str) -> ConvergenceError:
        """Make the error that stops the solve. It holds the last accepted state."""
        state = self._recent_states[-1]
        prefix = self._discretisation.case.message_prefix
        subject = f"{prefix}the solve" if prefix else "The solve"
        return ConvergenceError(
            f"{subject} stopped at t = {state.time:.6g} of {self._duration:g}: {cause}. {advice}",
            self._discretisation.reshape_by_node(state.values),
            self._step_count,
        )
