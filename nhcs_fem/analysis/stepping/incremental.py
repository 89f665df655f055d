"""From a query to its solution, for a case that takes steps."""

import time
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from nhcs_fem.analysis.static import ResultHook, element_method_name, no_post_processing
from nhcs_fem.analysis.stepping.forcing import Forcing
from nhcs_fem.analysis.stepping.march import March
from nhcs_fem.analysis.stepping.schemes import Heat, Motion, State, held_start
from nhcs_fem.analysis.stepping.stages import LinearStages, Newton
from nhcs_fem.analysis.stepping.steady import steady
from nhcs_fem.case.formulas.parameters import Query
from nhcs_fem.case.problem import Problem
from nhcs_fem.discrete.forms.conduction import ConductionForm
from nhcs_fem.discrete.forms.hyperelastic import HyperelasticForm
from nhcs_fem.discrete.forms.nonlinear import NonlinearResidualForm
from nhcs_fem.discrete.forms.residual_form import LinearResidualForm, ResidualForm, problem_data_at
from nhcs_fem.discrete.operator import Operator
from nhcs_fem.linalg.stopping import DEFAULT_TOLERANCE
from nhcs_fem.results.postprocessor import SolveResult
from nhcs_fem.results.solution import Solution, make_solution
from nhcs_fem.results.time_history import TimeHistory
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.errors import InputError, StepError
from nhcs_fem.utils.files import PathLike, check_output_path
from nhcs_fem.utils.progress import DelayedProgressBar


@dataclass(frozen=True)
class SolveOptions:
    """How a case is to be solved, and what is kept of a transient one."""

    tolerance: float = DEFAULT_TOLERANCE
    progress: bool = False
    series: Path | None = None  # a .pvd, written as the frames come
    keep_frames: bool = True


def check_series_path(problem: Problem, series: PathLike | None) -> Path | None:
    """Refuse a series that cannot be written."""
    if series is not None and problem.case.time is None:
        raise InputError(
            f"{problem.case.message_prefix}a .pvd series needs a [time] table. Write a .vtu instead."
        )
    return None if series is None else check_output_path(series, [".pvd"])


def build_residual_form(operator: Operator, query: Query | None) -> ResidualForm:
    d = operator.discretisation
    kind = (
        HyperelasticForm
        if d.law.is_hyperelastic
        else ConductionForm
        if d.case.is_nonlinear
        else LinearResidualForm
    )
    return kind(operator, d.check_queries([query]))


class IncrementalAnalysis:
    """One query. `solution` runs our own steps; `at` and `transient` wrap anyone's."""

    def __init__(
        self,
        problem: Problem,
        operator: Operator,
        query: Query | None,
        options: SolveOptions,
        method: str = "",
        post_process: ResultHook = no_post_processing,
    ) -> None:
        self._started, self._problem, self._d = (
            time.perf_counter(),
            problem,
            operator.discretisation,
        )
        self._run, self._method, self._dress = (
            options,
            method or element_method_name(self._d),
            post_process,
        )
        self.form, self.load_factors = build_residual_form(operator, query), list[float]()

    def solve(self) -> Solution:
        with threadpool_limits(
            1, "blas"
        ):  # its pieces are small, and BLAS's idle threads spin against the kernels'
            return self._marched() if self._d.case.time else self._loaded()

    def _loaded(self) -> Solution:
        assert isinstance(self.form, NonlinearResidualForm)
        with DelayedProgressBar("Load", self._run.progress) as bar:

            def watch(share: float) -> None:
                if (
                    self.load_factors and share <= self.load_factors[-1]
                ):  # It has started again, in another way.
                    self.load_factors.clear()
                self.load_factors.append(share)
                bar.update(share, f"{len(self.load_factors)} steps")

            bar.update(0, "")
            stage = steady(self.form, self._run.tolerance, watch)
        blurred = f"The answer may be wrong by {stage.blur:.0e} of its variation: float64 rounding allows no less here."
        warnings = (blurred,) * bool(stage.blur)
        return self.at(
            0,
            SolveResult(
                stage.values, stage.forces, stage.iterations, stage.residual, warnings=warnings
            ),
        )

    def _marched(self) -> Solution:
        body, d, tolerance = self.form, self._d, self._run.tolerance
        assert d.case.time
        start = held_start(body)
        try:
            problem_data_at(d, body.queries, 0, start)
        except InputError as error:
            advice = body.overshoot_advice(start, 0) if isinstance(body, ConductionForm) else ""
            raise InputError(f"{error} {advice}".strip()) from error
        stages = (
            Newton(body, tolerance)
            if isinstance(body, NonlinearResidualForm)
            else LinearStages(body, tolerance)  # type: ignore[arg-type]
        )
        forcing = Forcing(body, d.case.time.end)
        scheme = (Heat, Motion)[d.law.time_order - 1](body, stages, forcing)
        march = March(d, scheme, forcing)
        try:
            return self.transient(march, scheme.degree, march.warnings)
        except StepError as error:  # any later one would have shortened a step
            raise InputError(
                f"{d.case.message_prefix}the initial and held values are no state to start from: {error}."
            ) from error

    def at(self, instant: float, outcome: SolveResult) -> Solution:
        """Wrap the outcome at some time."""
        system = problem_data_at(self._d, self.form.queries, instant, outcome.values)
        seconds = time.perf_counter() - self._started
        query = self.form.queries.rows[0]
        return make_solution(
            self._problem,
            self._d,
            query,
            system,
            0,
            self._dress(outcome, system),
            self._method,
            seconds,
        )

    def _frame(self, instant: float, fields: Array) -> Solution:
        velocity = fields[1] if len(fields) > 1 else None
        return self.at(
            instant,
            SolveResult(fields[0], np.zeros(len(self._d.fixed_dofs)), 0, 0.0, velocity=velocity),
        )

    def transient(self, states: Iterable[State], degree: int, warnings: Sequence[str]) -> Solution:
        """Note every state, and interpolate the frames between them with a polynomial of some degree."""
        d, run, span = self._d, self._run, self._d.case.time
        assert span
        course, recent = (
            TimeHistory(d, self._frame, run.series, run.keep_frames),
            deque[State](maxlen=degree + 1),
        )
        due = deque(
            span.end * (np.arange(span.frame_count + 1) / span.frame_count)
            if run.keep_frames or run.series
            else ()
        )
        iterations, residual = 0, 0.0
        with DelayedProgressBar("Time", run.progress) as bar, course:
            for count, state in enumerate(states):
                recent.append(state)
                course.record_step(state.time, state.values, state.forces, state.energies)
                iterations, residual = iterations + state.iterations, max(residual, state.residual)
                while due and due[0] <= state.time + 1e-12 * span.end:
                    course.add_frame(due[0], self._between(recent, due.popleft()))
                bar.update(state.time / span.end, f"t = {state.time:.4g}, {count:,} steps")
        velocity = state.rate if d.law.time_order == 2 else None
        outcome = SolveResult(
            state.values,
            state.forces,
            iterations,
            residual,
            warnings=(*warnings, *course.warnings),
            velocity=velocity,
        )
        return self.at(span.end, replace(outcome, history=course))

    def _between(self, states: Sequence[State], instant: float) -> Array:
        times = [state.time for state in states]
        weights = [
            np.prod([(instant - other) / (own - other) for other in times if other != own])
            for own in times
        ]
        fields = np.tensordot(
            weights, [(s.values, s.rate)[: self._d.law.time_order] for s in states], 1
        )
        self._d.affine_constraints.impose(fields[0], self.form.dirichlet_values(instant))
        return fields
