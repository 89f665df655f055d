"""A look ahead at how the loads and the Dirichlet values vary in time.

It keeps a step from skipping a pulse, and from ringing after a jump.
"""

from collections.abc import Iterator
from functools import cached_property, lru_cache

import numpy as np

from nhcs_fem.case.formulas.expressions import COORDINATES, TIME, Expression
from nhcs_fem.case.formulas.intervals import Interval
from nhcs_fem.case.formulas.profile import INITIAL_INTERVALS, MIN_JUMP, SignalProfile, make_signals
from nhcs_fem.case.formulas.subexpressions import abrupt_subexpressions, factors_in
from nhcs_fem.discrete.forms.residual_form import ResidualForm
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.errors import InputError

# As shares of a signal's range: a step's distance from a straight line, and a pulse that the step's ends do not show.
BENT = 0.05
SKIPPED = 0.3
SUDDEN = 8  # A change that is so many times that in either neighbouring interval is a shock for a given step.
STEPS_TO_A_PULSE = (
    64  # A step with a jump in it is at most the time to the nearest other jump, divided by this.
)
MISSED_AREA = (
    1e-5  # A step whose ends miss this share of an abrupt signal's area has its load integrated.
)
TAIL = 1e-6  # of a signal's range: a pulse has not begun until it has risen by this
SAME_TIME = 1e-12  # of the whole span
# A travelling load is first measured at so many instants, and may bend by this share of its largest size in a step.
TRAVEL_SAMPLES = 24
TRAVEL_BENT = 0.1


class Forcing:
    """Follows every factor and every abrupt feature of the formulas in t, each against its own range."""

    def __init__(self, body: ResidualForm, end: float) -> None:
        case = body.discretisation.case
        self._body = body
        self._end = end
        self._has_given_steps = case.time is not None and case.time.step_count is not None
        numbers = body.queries.scalars
        signals = []
        self._travels = (
            False  # whether some formula is more than a sum of fixed patterns with amplitudes
        )
        for part in (*case.regions, *case.boundaries) if case.depends_on(TIME) else ():
            corners = case.mesh.points[np.unique(part.simplices)]
            box = dict(
                zip(
                    COORDINATES,
                    map(Interval, corners.min(axis=0), corners.max(axis=0)),
                    strict=True,
                )
            )
            for formula in (
                formula for formulas in part.expressions.values() for formula in formulas
            ):
                if isinstance(formula, Expression):
                    factors = factors_in(formula, TIME, numbers)
                    self._travels |= any(not factor.names <= {TIME, *numbers} for factor in factors)
                    signals += make_signals(
                        [*factors, *abrupt_subexpressions(formula, [TIME])], TIME, numbers | box
                    )
        self._is_abrupt = np.array(
            [signal.subexpression.is_abrupt for signal in signals], dtype=bool
        )
        self._profile = SignalProfile(signals, 0, end)
        if not self._profile.is_complete:
            raise InputError(
                f"{case.message_prefix}the loads have too many pulses or periods before [time] end to follow: they would need "
                f"more than {len(self._profile.points):,} samples. Solve a shorter time, or use their mean."
            )
        jumps = self._profile.jumps
        self.jumps = jumps[np.diff(jumps, prepend=-np.inf) > SAME_TIME * end]
        self._data_at = lru_cache(4)(self._data)

    @cached_property
    def _sudden_changes(self) -> Array:
        """The times of the steep ramps, which a given step cannot tell from jumps."""
        times = np.linspace(0, self._end, INITIAL_INTERVALS + 1)
        values = self._profile.values[:, np.searchsorted(self._profile.points, times)]
        changes = np.pad(np.abs(np.diff(values)), ((0, 0), (1, 1)))
        is_sudden = changes[:, 1:-1] > np.maximum(
            SUDDEN * np.maximum(changes[:, :-2], changes[:, 2:]), MIN_JUMP
        )
        return np.asarray(times[:-1][is_sudden.any(axis=0)])

    def shocked(self, start: float, stop: float) -> bool:
        """Tell whether a step is the first, or has a jump in it or in as long a time before it."""
        earlier = 2 * start - stop
        if start == 0 or len(self._jumps_between(earlier, stop)):
            return True
        if not self._has_given_steps:
            return False
        first, last = np.searchsorted(
            self._sudden_changes, [earlier - self._end / INITIAL_INTERVALS, stop]
        )
        return bool(first < last)

    def _jumps_between(self, start: float, stop: float) -> range:
        """Give the numbers of the jumps in a step, or at its ends."""
        slack = SAME_TIME * self._end
        return range(*np.searchsorted(self.jumps, [start - slack, stop + slack]))

    def bends(self, start: float, stop: float) -> bool:
        """Tell whether an adaptive step is too long for the data."""
        if not len(self._is_abrupt):
            return False
        if jumps := self._jumps_between(start, stop):
            nearby = self.jumps[max(jumps[0] - 1, 0) : jumps[-1] + 2]
            pulse = np.diff(nearby).min(initial=self._end)
            if nearby[0] > SAME_TIME * self._end:
                pulse = min(pulse, nearby[0])
            return bool(
                stop - start > 1.001 * min(self._end / INITIAL_INTERVALS, pulse / STEPS_TO_A_PULSE)
            )
        if np.abs(self._off_the_line(start, stop)[1]).max() > BENT:
            return True
        return (
            stop - start > self._shortest_travel_step(start)
            and self._travel_bend(start, stop) > TRAVEL_BENT
        )

    def skips(self, start: float, stop: float) -> bool:
        """Tell whether a given step hides a pulse."""
        if not len(self._is_abrupt):
            return False
        slack = SAME_TIME * self._end
        values = self._profile.between(start + slack, stop - slack)[1]
        hidden = np.ptp(values, axis=1) - np.abs(values[:, -1] - values[:, 0])
        if hidden.max() > SKIPPED:
            return True
        return not self._jumps_between(start, stop) and self._travel_bend(start, stop) > SKIPPED

    def _off_the_line(self, start: float, stop: float) -> tuple[Array, Array]:
        """Give the times in a step, and each signal's distance there from the straight line between the step's ends."""
        times, values = self._profile.between(start, stop)
        line = values[:, :1] + (values[:, -1:] - values[:, :1]) * (times - start) / (stop - start)
        return times, values - line

    def misses_load(self, start: float, stop: float) -> bool:
        """Tell whether samples of the load may miss a part of its integral over a step."""
        if not self._is_abrupt.any():
            return False
        if self._jumps_between(start, stop):
            return True
        points = self._profile.points
        first, last = np.searchsorted(points, [start, stop]).clip(1, len(points) - 1)
        if (
            np.diff(points[first - 1 : last + 1]).min() < self._end / INITIAL_INTERVALS / 3
        ):  # It is in a brief pulse.
            return True
        times, distances = self._off_the_line(start, min(stop, self._end))
        missed = np.trapezoid(np.abs(distances), times, axis=1)
        return bool((missed > MISSED_AREA * self._profile.areas)[self._is_abrupt].any())

    def quadrature(self, start: float, stop: float) -> Iterator[tuple[float, float]]:
        """List the instants and the weights of a rule that integrates the loads over a step."""
        return self._profile.quadrature(start, stop)

    @cached_property
    def quiet_until(self) -> float:
        """The time up to which a body that starts from zero feels only the far tail of a pulse.

        Its answer then grows by many orders of magnitude from nothing, which is not worth following.
        """
        body = self._body
        values = self._profile.values
        has_begun = (np.abs(values - values[:, :1]) > TAIL).any(axis=0)
        if (
            not has_begun.any()
            or body.initial_values.any()
            or "velocity" in body.discretisation.case.initial_conditions
        ):
            return 0.0
        begins = self._profile.points[has_begun.argmax()]
        times = np.linspace(0, begins, 5) if self._travels else [0, begins]
        *earlier, then = (
            np.abs(
                np.append(
                    body.static_residual_and_energy(body.initial_values, time)[0],
                    body.dirichlet_values(time),
                )
            ).sum()
            for time in times
        )
        if max(earlier) > 1e-3 * then:  # Something else drives it before then.
            return 0.0
        return float(self._profile.points[has_begun.argmax() - 1])

    def _data(self, time: float) -> tuple[Array, Array]:
        body = self._body
        return body.time_dependent_load(time, body.initial_values), body.dirichlet_values(time)

    @cached_property
    def _largest_data(self) -> list[float]:
        """The largest sums of the absolute loads, and of the absolute Dirichlet values, that a first look finds."""
        points = self._profile.points
        times = points[np.linspace(0, len(points) - 1, TRAVEL_SAMPLES).astype(int)]
        after_jumps = (
            self.jumps[:TRAVEL_SAMPLES] + np.append(self.jumps[1:], self._end)[:TRAVEL_SAMPLES]
        ) / 2
        sizes = [
            [np.abs(data).sum() for data in self._data(time)] for time in (*times, *after_jumps)
        ]
        return list(np.max(sizes, axis=0))

    def _shortest_travel_step(self, time: float) -> float:
        """A load with sharp edges jumps each time that it reaches a point where it is read. Those are not chased."""
        ends = np.concatenate([[0], self.jumps, [self._end]])
        after = np.clip(np.searchsorted(ends, time, "right"), 1, len(ends) - 1)
        return float(ends[after] - ends[after - 1]) / INITIAL_INTERVALS

    def _travel_bend(self, start: float, stop: float) -> float:
        """Measure how far the integrated loads are from a straight line, at the middle of a step."""
        if not self._travels:
            return 0.0
        instants = [self._data_at(time) for time in (start, (start + stop) / 2, stop)]
        bend = 0.0
        for kind, (first, middle, last) in enumerate(zip(*instants, strict=True)):
            self._largest_data[kind] = max(self._largest_data[kind], np.abs(middle).sum())
            bend = max(
                bend,
                np.abs(middle - (first + last) / 2).sum() / (self._largest_data[kind] + 1e-300),
            )
        return bend
