"""A look ahead at how the loads and the Dirichlet values vary in time.

It keeps a time step from skipping a pulse, and the solution from ringing after a jump. A step just
after a jump is called a *shock*. Steps are *fixed* if the user gave their length, and otherwise
*adaptive*.

A *signal* is a part of a formula that depends on t: one of its factors, or an *abrupt* part such as
a comparison or an exponential. `SignalProfile` samples each signal finely enough to show all its
features, and scales it by its own range, so that a weak pulse counts as much as a strong one.

A load *travels* if it is not a sum of fixed patterns times amplitudes. A moving torch is one.
Its signals do not describe it, so it is judged by its assembled load vector as well.
"""

from functools import cached_property, lru_cache

import numpy as np

from nhcs_fem.case.case import Case
from nhcs_fem.case.formulas.expressions import COORDINATES, TIME, Expression
from nhcs_fem.case.formulas.intervals import Interval
from nhcs_fem.case.formulas.profile import (
    INITIAL_INTERVALS,
    MIN_JUMP,
    Signal,
    SignalProfile,
    make_signals,
)
from nhcs_fem.case.formulas.subexpressions import abrupt_subexpressions, factors_in
from nhcs_fem.case.subdomains import Subdomain
from nhcs_fem.discrete.forms.residual_form import ResidualForm
from nhcs_fem.utils.arrays import TINY, FloatArray
from nhcs_fem.utils.errors import InputError

# Times that differ by less than this fraction of the duration are the same.
SAME_TIME_FRACTION = 1e-12
# The remaining constants are heuristics, which trade the number of steps against the risk of
# missing a feature of the loads.
#
# Within an adaptive step, a signal may leave a straight line by this fraction of its range.
MAX_SIGNAL_DEVIATION = 0.05
# A fixed step skips a pulse if its ends fail to show this fraction of a signal's range.
SKIPPED_PULSE_FRACTION = 0.3
# With fixed steps, a signal counts as jumping if it changes this many times as much in one sample
# interval as in both of the neighbouring ones.
STEEP_RAMP_FACTOR = 8
# A step with a jump in it is at most the time to the nearest other jump, divided by this.
STEPS_PER_PULSE = 64
# The load is integrated over a step if the straight line between the step's ends misses this
# fraction of the area under an abrupt signal.
MAX_MISSED_AREA = 1e-5
# A pulse has not begun until its signal has risen by this fraction of its range.
PULSE_ONSET = 1e-6
# A body is quiet before a pulse if its loads stay below this fraction of those at the onset.
QUIET_LOAD_FRACTION = 1e-3
# The size of a travelling load is first measured at this many times.
TRAVELLING_LOAD_SAMPLES = 24
# Within an adaptive step, a travelling load may leave a straight line by this fraction of its
# largest size.
MAX_TRAVELLING_DEVIATION = 0.1


class LoadHistory:
    """Answers questions about the loads and the Dirichlet values within a step in time.

    A step goes from the time `start` to the time `stop`.

    Attributes
    ----------
    jump_times
        The times at which some signal jumps, in ascending order.

    Raises
    ------
    InputError
        If the formulas have too many pulses or periods to follow.
    """

    def __init__(self, form: ResidualForm, duration: float) -> None:
        case = form.discretisation.case
        self._form = form
        self._duration = duration
        self._time_slack = SAME_TIME_FRACTION * duration
        # The length of the intervals in which the profile first samples the signals.
        self._sample_interval = duration / INITIAL_INTERVALS
        self._has_fixed_steps = case.time is not None and case.time.step_count is not None

        signals, self._has_travelling_load = _find_signals(form)
        self._has_signals = len(signals) > 0
        self._is_abrupt = np.array(
            [signal.subexpression.is_abrupt for signal in signals], dtype=bool
        )
        self._profile = SignalProfile(signals, 0, duration)
        if not self._profile.is_complete:
            raise InputError(
                f"{case.message_prefix}the loads have too many pulses or periods before [time] end "
                f"to follow: they would need more than {len(self._profile.points):,} samples. "
                "Solve a shorter time, or use their mean."
            )
        jumps = self._profile.jumps
        self.jump_times = jumps[np.diff(jumps, prepend=-np.inf) > self._time_slack]
        # Successive steps, and the halves of a step, ask for some of the same times.
        self._cached_data_at = lru_cache(4)(self._data_at)

    def is_shock(self, start: float, stop: float) -> bool:
        """Say whether a step is the first, or has a jump in it or up to one step before it."""
        earlier = 2 * start - stop
        if start == 0 or self._jumps_between(earlier, stop):
            return True
        if not self._has_fixed_steps:
            return False
        first, last = np.searchsorted(self._steep_ramps, [earlier - self._sample_interval, stop])
        return bool(first < last)

    def is_step_too_long(self, start: float, stop: float) -> bool:
        """Say whether an adaptive step is too long to follow the loads."""
        if not self._has_signals:
            return False
        jumps = self._jumps_between(start, stop)
        if jumps:
            # The margin keeps round-off from halving a step that has just the allowed length.
            return stop - start > 1.001 * self._longest_step_across(jumps)
        _, deviations = self._deviations_from_line(start, stop)
        if np.abs(deviations).max() > MAX_SIGNAL_DEVIATION:
            return True
        if stop - start <= self._shortest_travelling_step(start):
            return False
        return self._travelling_deviation(start, stop) > MAX_TRAVELLING_DEVIATION

    def skips_pulse(self, start: float, stop: float) -> bool:
        """Say whether a fixed step hides a pulse between its ends."""
        if not self._has_signals:
            return False
        _, values = self._profile.between(start + self._time_slack, stop - self._time_slack)
        hidden_ranges = np.ptp(values, axis=1) - np.abs(values[:, -1] - values[:, 0])
        if hidden_ranges.max() > SKIPPED_PULSE_FRACTION:
            return True
        if self._jumps_between(start, stop):
            return False
        return self._travelling_deviation(start, stop) > SKIPPED_PULSE_FRACTION

    def needs_integration(self, start: float, stop: float) -> bool:
        """Say whether a few samples of the load may miss a part of its integral over a step."""
        if not self._is_abrupt.any():
            return False
        if self._jumps_between(start, stop):
            return True
        # The profile adds samples in a brief pulse, so closely spaced samples show that one is
        # near.
        sample_times = self._profile.points
        first, last = np.searchsorted(sample_times, [start, stop]).clip(1, len(sample_times) - 1)
        if np.diff(sample_times[first - 1 : last + 1]).min() < self._sample_interval / 3:
            return True
        times, deviations = self._deviations_from_line(start, min(stop, self._duration))
        missed_areas = np.trapezoid(np.abs(deviations), times, axis=1)
        is_missed = missed_areas > MAX_MISSED_AREA * self._profile.areas
        return bool(is_missed[self._is_abrupt].any())

    def mean_load(self, u: FloatArray, start: float, stop: float) -> FloatArray:
        """Average the time-dependent loads over a step, pulses and all, in the fixed state u."""
        integral = sum(
            weight * self._form.time_dependent_load(time, u)
            for time, weight in self._profile.quadrature(start, stop)
        )
        return np.asarray(integral / (stop - start))

    @cached_property
    def quiet_until(self) -> float:
        """The time up to which a body that starts from zero feels only the far tail of a pulse.

        Its solution then grows from nothing by many orders of magnitude, which is not worth
        following.
        """
        form = self._form
        values = self._profile.values
        has_begun = (np.abs(values - values[:, :1]) > PULSE_ONSET).any(axis=0)
        has_velocity = "velocity" in form.discretisation.case.initial_conditions
        if not has_begun.any() or form.initial_values.any() or has_velocity:
            return 0.0

        onset_index = has_begun.argmax()
        onset = self._profile.points[onset_index]
        times = np.linspace(0, onset, 5) if self._has_travelling_load else [0, onset]
        *sizes_before, size_at_onset = (self._forcing_size(time) for time in times)
        if max(sizes_before) > QUIET_LOAD_FRACTION * size_at_onset:
            return 0.0  # Something else drives the body before then.
        return float(self._profile.points[onset_index - 1])

    def _forcing_size(self, time: float) -> float:
        """Sum the absolute forces on the initial state and the Dirichlet values at some time."""
        form = self._form
        residual, _ = form.static_residual_and_energy(form.initial_values, time)
        return float(np.abs(np.append(residual, form.dirichlet_values(time))).sum())

    def _jumps_between(self, start: float, stop: float) -> range:
        """Return the indices in `jump_times` of the jumps in a step, or at its ends."""
        bounds = [start - self._time_slack, stop + self._time_slack]
        return range(*np.searchsorted(self.jump_times, bounds))

    def _longest_step_across(self, jumps: range) -> float:
        """Return the longest adaptive step that may have some jumps in it."""
        with_neighbours = self.jump_times[max(jumps[0] - 1, 0) : jumps[-1] + 2]
        shortest_pulse = np.diff(with_neighbours).min(initial=self._duration)
        if with_neighbours[0] > self._time_slack:  # The start at time 0 counts as a jump too.
            shortest_pulse = min(shortest_pulse, with_neighbours[0])
        return float(min(self._sample_interval, shortest_pulse / STEPS_PER_PULSE))

    @cached_property
    def _steep_ramps(self) -> FloatArray:
        """The times at which steep ramps begin. A fixed step cannot tell those from jumps."""
        times = np.linspace(0, self._duration, INITIAL_INTERVALS + 1)
        values = self._profile.values[:, np.searchsorted(self._profile.points, times)]
        changes = np.pad(np.abs(np.diff(values)), ((0, 0), (1, 1)))
        neighbouring_changes = np.maximum(changes[:, :-2], changes[:, 2:])
        is_steep = changes[:, 1:-1] > np.maximum(STEEP_RAMP_FACTOR * neighbouring_changes, MIN_JUMP)
        return np.asarray(times[:-1][is_steep.any(axis=0)])

    def _deviations_from_line(self, start: float, stop: float) -> tuple[FloatArray, FloatArray]:
        """Measure how far each signal is from the straight line between the ends of a step.

        Return the sample times in the step, and the deviations with the shape (signals, times).
        """
        times, values = self._profile.between(start, stop)
        at_start = values[:, :1]
        at_stop = values[:, -1:]
        line = at_start + (at_stop - at_start) * (times - start) / (stop - start)
        return times, values - line

    def _data_at(self, time: float) -> tuple[FloatArray, FloatArray]:
        """Return the time-dependent load vector, and the Dirichlet values."""
        form = self._form
        return form.time_dependent_load(time, form.initial_values), form.dirichlet_values(time)

    @cached_property
    def _largest_data_sizes(self) -> list[float]:
        """The largest 1-norms that have been seen of the load vector and of the Dirichlet values.

        They start from a first look at the whole duration, and `_travelling_deviation` raises them.
        """
        count = TRAVELLING_LOAD_SAMPLES
        sample_times = self._profile.points
        spread_times = sample_times[np.linspace(0, len(sample_times) - 1, count).astype(int)]
        next_jump_times = np.append(self.jump_times[1:], self._duration)
        between_jumps = (self.jump_times[:count] + next_jump_times[:count]) / 2
        sizes = []
        for time in (*spread_times, *between_jumps):
            load, dirichlet_values = self._data_at(time)
            sizes.append([np.abs(load).sum(), np.abs(dirichlet_values).sum()])
        return list(np.max(sizes, axis=0))

    def _shortest_travelling_step(self, time: float) -> float:
        """Return the length below which a travelling load does not shorten a step.

        A load with sharp edges jumps each time that it reaches a Gauss point, and the steps should
        not chase those jumps.
        """
        bounds = np.concatenate([[0], self.jump_times, [self._duration]])
        next_bound = np.clip(np.searchsorted(bounds, time, "right"), 1, len(bounds) - 1)
        return float(bounds[next_bound] - bounds[next_bound - 1]) / INITIAL_INTERVALS

    def _travelling_deviation(self, start: float, stop: float) -> float:
        """Measure how far a travelling load is from a straight line, at the middle of a step.

        The load vector and the Dirichlet values are each measured against their own largest size.
        """
        if not self._has_travelling_load:
            return 0.0
        data_at_start = self._cached_data_at(start)
        data_at_middle = self._cached_data_at((start + stop) / 2)
        data_at_stop = self._cached_data_at(stop)
        largest_sizes = self._largest_data_sizes
        deviation = 0.0
        for index, at_middle in enumerate(data_at_middle):
            largest_sizes[index] = max(largest_sizes[index], np.abs(at_middle).sum())
            on_line = (data_at_start[index] + data_at_stop[index]) / 2
            distance = np.abs(at_middle - on_line).sum()
            deviation = max(deviation, distance / (largest_sizes[index] + TINY))
        return float(deviation)


def _find_signals(form: ResidualForm) -> tuple[list[Signal], bool]:
    """List the signals of all the case's formulas, and say whether any of its loads travels."""
    case = form.discretisation.case
    signals: list[Signal] = []
    has_travelling_load = False
    if not case.depends_on(TIME):
        return signals, has_travelling_load

    scalars = form.queries.scalars
    for subdomain in (*case.regions, *case.boundaries):
        variables = scalars | _coordinate_ranges(case, subdomain)
        for formula in _expressions_of(subdomain):
            factors = factors_in(formula, TIME, scalars)
            if any(not factor.names <= {TIME, *scalars} for factor in factors):
                has_travelling_load = True
            abrupt_parts = abrupt_subexpressions(formula, [TIME])
            signals += make_signals([*factors, *abrupt_parts], TIME, variables)
    return signals, has_travelling_load


def _coordinate_ranges(case: Case, subdomain: Subdomain) -> dict[str, Interval]:
    """Give the interval that each of x, y and z covers in a subdomain."""
    points = case.mesh.points[np.unique(subdomain.simplices)]
    bounds = zip(COORDINATES, points.min(axis=0), points.max(axis=0), strict=True)
    return {name: Interval(low, high) for name, low, high in bounds}


def _expressions_of(subdomain: Subdomain) -> list[Expression]:
    expressions = []
    for components in subdomain.expressions.values():
        expressions += [formula for formula in components if isinstance(formula, Expression)]
    return expressions
