"""From a query to its solution, for a case that takes steps."""

import time
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from nhcs_fem.analysis.static import Dress, method_of, undressed
from nhcs_fem.analysis.stepping.forcing import Forcing
from nhcs_fem.analysis.stepping.march import March
from nhcs_fem.analysis.stepping.schemes import Heat, Motion, State, held_start
from nhcs_fem.analysis.stepping.stages import LinearStages, Newton
from nhcs_fem.analysis.stepping.steady import steady
from nhcs_fem.case.formulas.parameters import Query
from nhcs_fem.case.problem import Problem
from nhcs_fem.discrete.bodies.body import Body, LinearBody, system_at
from nhcs_fem.discrete.bodies.nonlinear import Nonlinear
from nhcs_fem.discrete.bodies.scalar import Conducting
from nhcs_fem.discrete.bodies.solid import Solid
from nhcs_fem.discrete.operator import Operator
from nhcs_fem.linalg.stopping import TOLERANCE
from nhcs_fem.results.answer import Outcome
from nhcs_fem.results.course import Course
from nhcs_fem.results.solution import Solution, make_solution
from nhcs_fem.support.arrays import Array
from nhcs_fem.support.errors import InputError, StepError
from nhcs_fem.support.files import PathLike, check_output
from nhcs_fem.support.progress import LateProgress


@dataclass(frozen=True)
class Run:
    """How a case is to be solved, and what is kept of a transient one."""

    tolerance: float = TOLERANCE
    progress: bool = False
    series: Path | None = None  # a .pvd, written as the frames come
    frames: bool = True


def series_path(problem: Problem, series: PathLike | None) -> Path | None:
    """Refuse a series that cannot be written."""
    if series is not None and problem.case.time is None:
        raise InputError(f"{problem.case.at}a .pvd series needs a [time] table. Write a .vtu instead.")
    return None if series is None else check_output(series, [".pvd"])


def body_of(operator: Operator, query: Query | None) -> Body:
    d = operator.discretisation
    kind = Solid if d.law.large else Conducting if d.case.nonlinear else LinearBody
    return kind(operator, d.queries([query]))


class Stepped:
    """One query. `solution` runs our own steps; `at` and `transient` wrap anyone's."""

    def __init__(
        self,
        problem: Problem,
        operator: Operator,
        query: Query | None,
        run: Run,
        method: str = "",
        dress: Dress = undressed,
    ) -> None:
        self._started, self._problem, self._d = time.perf_counter(), problem, operator.discretisation
        self._run, self._method, self._dress = run, method or method_of(self._d), dress
        self.body, self.shares = body_of(operator, query), list[float]()

    def solution(self) -> Solution:
        with threadpool_limits(1, "blas"):  # its pieces are small, and BLAS's idle threads spin against the kernels'
            return self._marched() if self._d.case.time else self._loaded()

    def _loaded(self) -> Solution:
        assert isinstance(self.body, Nonlinear)
        with LateProgress("Load", self._run.progress) as bar:

            def watch(share: float) -> None:
                if self.shares and share <= self.shares[-1]:  # It has started again, in another way.
                    self.shares.clear()
                self.shares.append(share)
                bar.show(share, f"{len(self.shares)} steps")

            bar.show(0, "")
            stage = steady(self.body, self._run.tolerance, watch)
        blurred = f"The answer may be wrong by {stage.blur:.0e} of its variation: float64 rounding allows no less here."
        warnings = (blurred,) * bool(stage.blur)
        return self.at(0, Outcome(stage.values, stage.forces, stage.iterations, stage.residual, warnings=warnings))

    def _marched(self) -> Solution:
        body, d, tolerance = self.body, self._d, self._run.tolerance
        assert d.case.time
        start = held_start(body)
        try:
            system_at(d, body.queries, 0, start)
        except InputError as error:
            advice = body.overshoot_advice(start, 0) if isinstance(body, Conducting) else ""
            raise InputError(f"{error} {advice}".strip()) from error
        stages = Newton(body, tolerance) if isinstance(body, Nonlinear) else LinearStages(body, tolerance)  # type: ignore[arg-type]
        forcing = Forcing(body, d.case.time.end)
        scheme = (Heat, Motion)[d.law.time_order - 1](body, stages, forcing)
        march = March(d, scheme, forcing)
        try:
            return self.transient(march, scheme.degree, march.warnings)
        except StepError as error:  # any later one would have shortened a step
            raise InputError(f"{d.case.at}the initial and held values are no state to start from: {error}.") from error

    def at(self, instant: float, outcome: Outcome) -> Solution:
        """Wrap the outcome at some time."""
        system = system_at(self._d, self.body.queries, instant, outcome.values)
        seconds = time.perf_counter() - self._started
        query = self.body.queries.rows[0]
        return make_solution(
            self._problem, self._d, query, system, 0, self._dress(outcome, system), self._method, seconds
        )

    def _frame(self, instant: float, fields: Array) -> Solution:
        velocity = fields[1] if len(fields) > 1 else None
        return self.at(instant, Outcome(fields[0], np.zeros(len(self._d.fixed)), 0, 0.0, velocity=velocity))

    def transient(self, states: Iterable[State], degree: int, warnings: Sequence[str]) -> Solution:
        """Note every state, and interpolate the frames between them with a polynomial of some degree."""
        d, run, span = self._d, self._run, self._d.case.time
        assert span
        course, recent = Course(d, self._frame, run.series, run.frames), deque[State](maxlen=degree + 1)
        due = deque(span.end * (np.arange(span.frames + 1) / span.frames) if run.frames or run.series else ())
        iterations, residual = 0, 0.0
        with LateProgress("Time", run.progress) as bar, course:
            for count, state in enumerate(states):
                recent.append(state)
                course.note(state.time, state.values, state.forces, state.energies)
                iterations, residual = iterations + state.iterations, max(residual, state.residual)
                while due and due[0] <= state.time + 1e-12 * span.end:
                    course.add_frame(due[0], self._between(recent, due.popleft()))
                bar.show(state.time / span.end, f"t = {state.time:.4g}, {count:,} steps")
        velocity = state.rate if d.law.time_order == 2 else None
        outcome = Outcome(
            state.values, state.forces, iterations, residual, warnings=(*warnings, *course.warnings), velocity=velocity
        )
        return self.at(span.end, replace(outcome, course=course))

    def _between(self, states: Sequence[State], instant: float) -> Array:
        times = [state.time for state in states]
        weights = [np.prod([(instant - other) / (own - other) for other in times if other != own]) for own in times]
        fields = np.tensordot(weights, [(s.values, s.rate)[: self._d.law.time_order] for s in states], 1)
        self._d.restraint.impose(fields[0], self.body.held(instant))
        return fields
