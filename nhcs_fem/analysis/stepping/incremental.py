"""From a query to its `Solution`, for a case that is solved in load steps or in time steps.

Such an analysis, transient or nonlinear, is called *incremental*. A *query* is one set of values
for the problem's parameters.

A *frame* is a result at one of the evenly spaced times that are kept or written for ParaView.
Frames are interpolated between the steps, so they have no effect on the steps' lengths.
"""

import time
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from nhcs_fem.analysis.static import ResultHook, element_method_name, no_post_processing
from nhcs_fem.analysis.stepping.load_history import SAME_TIME_FRACTION, LoadHistory
from nhcs_fem.analysis.stepping.load_stepping import solve_in_load_steps
from nhcs_fem.analysis.stepping.midpoint import MidpointScheme
from nhcs_fem.analysis.stepping.newton import NewtonSolver
from nhcs_fem.analysis.stepping.step_solver import LinearStepSolver, StepSolver
from nhcs_fem.analysis.stepping.time_scheme import TimeScheme, TimeState, constrained_initial_values
from nhcs_fem.analysis.stepping.time_stepping import TimeStepper
from nhcs_fem.analysis.stepping.tr_bdf2 import TrBdf2Scheme
from nhcs_fem.case.formulas.queries import Query
from nhcs_fem.case.problem import Problem
from nhcs_fem.discrete.forms.conduction import ConductionForm
from nhcs_fem.discrete.forms.hyperelastic import HyperelasticForm
from nhcs_fem.discrete.forms.nonlinear import NonlinearResidualForm
from nhcs_fem.discrete.forms.query_context import problem_data_at
from nhcs_fem.discrete.forms.residual_form import LinearResidualForm, ResidualForm
from nhcs_fem.discrete.operator import Operator
from nhcs_fem.linalg.stopping_rule import DEFAULT_TOLERANCE
from nhcs_fem.results.solution import Solution, make_solution
from nhcs_fem.results.solve_result import SolveResult
from nhcs_fem.results.time_history import TimeHistory
from nhcs_fem.utils.arrays import FloatArray
from nhcs_fem.utils.errors import InputError, StepError
from nhcs_fem.utils.files import PathLike, check_output_path
from nhcs_fem.utils.progress import DelayedProgressBar


@dataclass(frozen=True)
class SolveOptions:
    """How a case is to be solved, and what is kept of a transient one.

    Attributes
    ----------
    tolerance
        The relative error to which equations are solved.
    progress
        Whether to show progress bars.
    series
        A .pvd file to which the frames are written as they are computed.
    keep_frames
        Whether the frames are kept with the solution.
    """

    tolerance: float = DEFAULT_TOLERANCE
    progress: bool = False
    series: Path | None = None
    keep_frames: bool = True


def check_series_path(problem: Problem, series: PathLike | None) -> Path | None:
    """Return the path of a .pvd series, and refuse one that cannot be written."""
    if series is None:
        return None
    if problem.case.time is None:
        raise InputError(
            f"{problem.case.message_prefix}a .pvd series needs a [time] table. "
            "Write a .vtu instead."
        )
    return check_output_path(series, [".pvd"])


def build_residual_form(operator: Operator, query: Query | None) -> ResidualForm:
    """Check a query, and build the kind of residual form that its case needs."""
    discretisation = operator.discretisation
    queries = discretisation.check_queries([query])
    if discretisation.law.is_hyperelastic:
        return HyperelasticForm(operator, queries)
    if discretisation.case.is_nonlinear:
        return ConductionForm(operator, queries)
    return LinearResidualForm(operator, queries)


class IncrementalAnalysis:
    """The analysis of one query of a nonlinear or transient case.

    `solve` takes the steps. `make_solution` and `record_history` only turn results into a
    `Solution`, so the reference solver uses them for its own steps too.

    Parameters
    ----------
    method
        It becomes `Solution.method`. By default it names the order of the elements.
    post_process
        It is applied to the final result and to that of each frame.

    Attributes
    ----------
    form
        The query's equations.
    load_factors
        After the solve of a steady case, the fraction of the load at the end of each load step.
    """

    def __init__(
        self,
        problem: Problem,
        operator: Operator,
        query: Query | None,
        options: SolveOptions,
        method: str = "",
        post_process: ResultHook = no_post_processing,
    ) -> None:
        self._started = time.perf_counter()
        self._problem = problem
        self._discretisation = operator.discretisation
        self._options = options
        self._method = method or element_method_name(self._discretisation)
        self._post_process = post_process
        self.form = build_residual_form(operator, query)
        self.load_factors: list[float] = []

    def solve(self) -> Solution:
        """Take the time steps of a transient case, or the load steps of a steady one."""
        # The dense products here are small, and BLAS's idle threads would spin and take the cores
        # from the compiled loops.
        with threadpool_limits(1, "blas"):
            if self._discretisation.case.time:
                return self._solve_transient()
            return self._solve_steady()

    def _solve_steady(self) -> Solution:
        assert isinstance(self.form, NonlinearResidualForm)
        with DelayedProgressBar("Load", self._options.progress) as bar:

            def record_load_step(load_factor: float) -> None:
                """Note a load step, and forget those of an attempt that failed."""
                has_restarted = self.load_factors and load_factor <= self.load_factors[-1]
                if has_restarted:
                    self.load_factors.clear()
                self.load_factors.append(load_factor)
                bar.update(load_factor, f"{len(self.load_factors)} steps")

            bar.update(0, "")
            result = solve_in_load_steps(self.form, self._options.tolerance, record_load_step)
        return self.make_solution(instant=0, result=result)

    def _solve_transient(self) -> Solution:
        case = self._discretisation.case
        assert case.time
        self._check_initial_state()
        step_solver = self._build_step_solver()
        load_history = LoadHistory(self.form, case.time.end)
        scheme: TimeScheme
        if self._has_inertia:
            scheme = MidpointScheme(self.form, step_solver, load_history)
        else:
            scheme = TrBdf2Scheme(self.form, step_solver, load_history)
        stepper = TimeStepper(self._discretisation, scheme, load_history)
        try:
            return self.record_history(stepper, scheme.interpolation_degree, stepper.warnings)
        except StepError as error:
            # Only the initial state gets here. The stepper meets later errors with a shorter step.
            raise InputError(
                f"{case.message_prefix}the solve cannot start from the initial and Dirichlet "
                f"values: {error}."
            ) from error

    @property
    def _has_inertia(self) -> bool:
        return self._discretisation.law.time_order == 2

    def _check_initial_state(self) -> None:
        """Refuse a case whose formulas are not valid in its initial state."""
        u = constrained_initial_values(self.form)
        try:
            problem_data_at(self._discretisation, self.form.queries, time=0, u=u)
        except InputError as error:
            advice = ""
            if isinstance(self.form, ConductionForm):
                advice = self.form.overshoot_advice(u, 0)
            raise InputError(f"{error} {advice}".strip()) from error

    def _build_step_solver(self) -> StepSolver:
        if isinstance(self.form, NonlinearResidualForm):
            return NewtonSolver(self.form, self._options.tolerance)
        assert isinstance(self.form, LinearResidualForm)
        return LinearStepSolver(self.form, self._options.tolerance)

    def make_solution(self, instant: float, result: SolveResult) -> Solution:
        """Make the `Solution` for a result at some time."""
        data = problem_data_at(self._discretisation, self.form.queries, instant, result.values)
        seconds = time.perf_counter() - self._started
        return make_solution(
            self._problem,
            self._discretisation,
            parameters=self.form.queries.rows[0],
            data=data,
            column=0,
            result=self._post_process(result, data),
            method=self._method,
            seconds=seconds,
        )

    def record_history(
        self, states: Iterable[TimeState], interpolation_degree: int, warnings: Sequence[str]
    ) -> Solution:
        """Run through the states of a transient solve, and make the `Solution` at its end.

        Parameters
        ----------
        states
            The state at time 0 and after each step. Only the latest few are kept.
        interpolation_degree
            The degree of the polynomial in time that gives the frames.
        warnings
            They are read after the last state, so the iteration may still add to them.
        """
        options = self._options
        span = self._discretisation.case.time
        assert span
        history = TimeHistory(
            self._discretisation, self._make_frame, options.series, options.keep_frames
        )
        frame_times: deque[float] = deque()
        if options.keep_frames or options.series:
            frame_times.extend(span.end * (np.arange(span.frame_count + 1) / span.frame_count))
        recent_states: deque[TimeState] = deque(maxlen=interpolation_degree + 1)
        iterations = 0
        residual = 0.0
        with DelayedProgressBar("Time", options.progress) as bar, history:
            for step_count, state in enumerate(states):
                recent_states.append(state)
                history.record_step(state.time, state.values, state.reactions, state.energies)
                iterations += state.iterations
                residual = max(residual, state.residual)
                while frame_times and frame_times[0] <= state.time + SAME_TIME_FRACTION * span.end:
                    frame_time = frame_times.popleft()
                    history.add_frame(frame_time, self._interpolate(recent_states, frame_time))
                bar.update(state.time / span.end, f"t = {state.time:.4g}, {step_count:,} steps")

        result = SolveResult(
            values=state.values,
            reaction_forces=state.reactions,
            iterations=iterations,
            residual=residual,
            warnings=(*warnings, *history.warnings),
            velocity=state.rate if self._has_inertia else None,
            history=history,
        )
        return self.make_solution(span.end, result)

    def _interpolate(self, states: Sequence[TimeState], instant: float) -> FloatArray:
        """Interpolate the values, and a solid's velocity, in time. Shape: (1 or 2, dofs)."""
        weights = _lagrange_weights([state.time for state in states], instant)
        if self._has_inertia:
            samples = [[state.values, state.rate] for state in states]
        else:
            samples = [[state.values] for state in states]
        fields = np.tensordot(weights, samples, axes=1)
        constraints = self._discretisation.affine_constraints
        values = fields[0]  # This is a view, so the constraints are imposed on `fields`.
        constraints.impose(values, self.form.dirichlet_values(instant))
        return fields

    def _make_frame(self, instant: float, fields: FloatArray) -> Solution:
        """Make the `Solution` of a frame, from what `_interpolate` gave. It has no reactions."""
        result = SolveResult(
            values=fields[0],
            reaction_forces=np.zeros(len(self._discretisation.fixed_dofs)),
            iterations=0,
            residual=0.0,
            velocity=fields[1] if len(fields) > 1 else None,
        )
        return self.make_solution(instant, result)


def _lagrange_weights(nodes: Sequence[float], point: float) -> list[float]:
    """Evaluate the Lagrange polynomial of each node at a point."""
    weights = []
    for node in nodes:
        factors = [(point - root) / (node - root) for root in nodes if root != node]
        weights.append(float(np.prod(factors)))
    return weights
