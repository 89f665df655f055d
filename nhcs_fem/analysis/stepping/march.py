"""Marching through time. A step is a longest one halved so many times, so that its matrix stays for many steps."""

import math
from collections import deque
from collections.abc import Iterator

import numpy as np

from nhcs_fem.analysis.stepping.forcing import Forcing
from nhcs_fem.analysis.stepping.schemes import Scheme, State
from nhcs_fem.analysis.stepping.step_error import StepErrors
from nhcs_fem.case.time_span import MAX_STEPS
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.discrete.forms.conduction import OvershootError
from nhcs_fem.utils.errors import ConvergenceError, StepError

FEWEST = 16  # chosen steps
FIRST, DEEPEST, DEEPEST_FIXED = (
    8,
    24,
    10,
)  # halvings: of the first chosen step, of any, and of a given one that fails
PULSE_REACH = (
    64  # of the shortest steps: how far the tails of a pulse that is as short as those may reach
)
TOO_LONG = 3e-3  # the RMS of the given steps' errors: about 18 steps to a period


class March:
    """Iterating gives the state at 0 and after each step. `warnings` is complete by the last."""

    def __init__(self, d: Discretisation, scheme: Scheme, forcing: Forcing) -> None:
        assert d.case.time
        self._d, self._time, self._scheme, self._forcing = d, d.case.time, scheme, forcing
        self.warnings: list[str] = []

    def __iter__(self) -> Iterator[State]:
        scheme, end, chosen = self._scheme, self._time.end, self._time.step_count is None
        ticks, tick, level = (self._time.step_count or FEWEST) << DEEPEST, 0, FIRST * chosen
        recent = deque([first := scheme.start()], maxlen=3)
        errors, calm, count, skipped = (
            np.zeros(2),
            0,
            0,
            None,
        )  # errors: their number, and their squares' sum
        step_errors = StepErrors(self._d, first, scheme.error_constant)
        yield first
        while tick < ticks:
            state, length = recent[-1], 1 << (DEEPEST - level)
            time, h = end * ((tick + length) / ticks), end * (length / ticks)
            if chosen and level < DEEPEST and self._forcing.bends(state.time, time):
                level += 1
                continue
            shocked = self._forcing.shocked(state.time, time)
            try:
                after = scheme.step(state, time, h, shocked)
            except StepError as failure:
                if (level := level + 1) > (DEEPEST if chosen else DEEPEST_FIXED):
                    cause = f"{failure}, even with a step of {h:.2g}"
                    if isinstance(failure, OvershootError):
                        raise self._stopped(cause, state, count, failure.advice) from failure
                    raise self._stopped(cause, state, count) from failure
                continue
            step_errors.note(after)
            error = (
                step_errors.of_last_step([*recent, after])
                if len(recent) == 3 and not shocked
                else math.nan
            )
            if chosen and error > 0 and time <= self._forcing.quiet_until:
                error = 0.0
            # What happens very early is small beside what follows, and would cost as many steps as all the rest.
            excess = error / (scheme.tolerance * max(1, math.sqrt(end / FEWEST / time)))
            # A pulse that even the shortest step cannot follow has its integral put in, so the steps may go past it.
            nearby = max(time - PULSE_REACH * h, 0), time + PULSE_REACH * h
            follows_pulse = level == DEEPEST and self._forcing.misses_load(*nearby)
            if chosen and excess > 2 and not follows_pulse:
                if level == DEEPEST:
                    raise self._stopped(
                        f"the answer changes too quickly for a step of {h:.2g}", state, count
                    )
                level, calm = min(level + math.ceil(math.log(excess, 8)), DEEPEST), 0
                continue
            if (count := count + 1) > MAX_STEPS:
                cause = f"it has taken {MAX_STEPS:,} steps, which is the limit"
                raise self._stopped(
                    cause, state, count, "Solve a shorter time, or give a longer [time] step."
                )
            if shocked:
                recent.clear()
            recent.append(after)
            errors += (1, error**2) if error >= 0 else 0
            skipped = (
                time
                if skipped is None and not chosen and self._forcing.skips(state.time, time)
                else skipped
            )
            tick, calm = tick + length, calm + 1 if excess < 1 / 8 or not chosen else 0
            if level and calm >= scheme.patience and tick % (2 * length) == 0:
                level, calm = level - 1, 0
            if tick == ticks and not chosen:
                self._warn(math.sqrt(errors[1] / errors[0]) if errors[0] else math.nan, skipped)
            yield after

    def _warn(self, error: float, skipped: float | None) -> None:
        mend = "Shorten [time] step, or leave it out to have steps chosen."
        if skipped is not None:
            self.warnings.append(
                f"The step that ends at t = {skipped:g} skips a pulse in a load or held value. {mend}"
            )
        if math.isnan(error):
            self.warnings.append(f"There are too few steps in time to tell their error. {mend}")
        elif error > TOO_LONG:
            self.warnings.append(
                f"The steps in time are too long: each errs by about {error:.1%} of the answer. {mend}"
            )

    def _stopped(
        self,
        cause: str,
        state: State,
        count: int,
        advice: str = "Look for a load that is too large, or a source that runs away.",
    ) -> ConvergenceError:
        at = self._d.case.message_prefix
        return ConvergenceError(
            f"{at}{'the' if at else 'The'} solve stopped at t = {state.time:.6g} of {self._time.end:g}: {cause}. "
            + advice,
            self._d.reshape_by_node(state.values),
            count,
        )
