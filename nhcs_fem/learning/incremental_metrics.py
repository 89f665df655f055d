"""Judging a model on its case's own transient or nonlinear analysis, against scikit-fem's on a finer mesh."""

import time
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np
from rich.progress import Progress

from nhcs_fem.analysis.reference.solve import solve_incremental_reference
from nhcs_fem.analysis.static import get_solver_at_case_order, get_static_solver
from nhcs_fem.analysis.stepping.incremental import IncrementalAnalysis, SolveOptions
from nhcs_fem.case.formulas.parameters import Query
from nhcs_fem.case.problem import Problem, problem_with_case
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.discrete.moving_boundaries import move_problem
from nhcs_fem.learning import metrics as judge
from nhcs_fem.learning.data.images import TEST_STREAM
from nhcs_fem.learning.data.mesh_levels import LevelPair, MeshLevel
from nhcs_fem.learning.data.proxy_families import with_frame_count
from nhcs_fem.learning.data.samples import Targets, concatenate_targets
from nhcs_fem.learning.data.sampling import TrainingQuerySampler
from nhcs_fem.learning.data.stress_transfer import StressTransfer
from nhcs_fem.learning.finishing import describe_failure
from nhcs_fem.learning.model import Model
from nhcs_fem.learning.trained_state import TrainedState
from nhcs_fem.results.postprocessor import PostProcessor
from nhcs_fem.results.solution import Solution
from nhcs_fem.utils.errors import ConvergenceError

FRAMES = 8
# The truth's cells: so many, or this factor on the mesh's. Each of its queries is hundreds of solves.
CELLS, GROWTH = {2: 5_000, 3: 4_000}, 2.2
QUERY_COUNT_RANGE, WORK = (2, 8), 3e7  # the fewest and most; and unknowns times solves in them all
NEWTON_STEPS, NEWTON_COST = (
    30,
    10,
)  # that a steady solve counts for; and what a nonlinear step does, in solves


def _answers(solution: Solution) -> list[PostProcessor]:
    course = solution.postprocessor.result.history
    return (
        [frame.postprocessor for _, frame in course.frames()][1:]
        if course
        else [solution.postprocessor]
    )


def _pooled(frames: Targets) -> Targets:
    """One query's frames as one sample, with the highest of their peaks."""
    assert frames.stress is not None and frames.peaks is not None
    return Targets(
        frames.values.reshape(-1, 1),
        None,
        frames.stress[..., None],
        frames.peaks.max(axis=1, keepdims=True),
    )


class _Level:
    """The case itself, on a level of the truth."""

    def __init__(self, problem: Problem, d: Discretisation, level: MeshLevel) -> None:
        own = reduce(
            MeshLevel.refine, level.splittings, MeshLevel.unrefined(problem.case, level.case.order)
        )
        self.problem, self._unknowns = problem_with_case(problem, own.case), d.dof_count
        self.discretisation = get_solver_at_case_order(self.problem).discretisation
        self._gauging = StressTransfer(d, own, self.discretisation)

    def truths(self, solution: Solution) -> Targets:
        answers = _answers(solution)
        gauging = (
            self._gauging.on(answers[0].discretisation)
            if self.problem.case.moves
            else self._gauging
        )
        values = np.column_stack([answer.result.values[: self._unknowns] for answer in answers])
        gauged = zip(*map(gauging, answers), strict=True)
        return _pooled(Targets(values, None, *(np.stack(part, axis=-1) for part in gauged)))


class _Row(NamedTuple):
    """One held-out query, by each method."""

    last: PostProcessor  # the model's, at the last instant
    truth: Targets
    rough: Targets
    ours: Targets
    linear: Targets


def _own(problem: Problem, query: Query, order: int) -> Solution:
    problem = move_problem(problem, query)
    return IncrementalAnalysis(
        problem, get_static_solver(problem, order).operator, query, SolveOptions()
    ).solve()


def _rows(
    model: Model, levels: LevelPair, seed: int, bars: Progress, deadline: float
) -> tuple[list[_Row], list[str]]:
    """As many as the work allows; and notes on those that are missing."""
    problem, case, rows, notes = model.problem, model.problem.case, list[_Row](), list[str]()
    d = get_static_solver(problem, curved_geometry=True).discretisation
    fine, coarse = (_Level(problem, d, level) for level in (levels.fine, levels.coarse))
    wanted = QUERY_COUNT_RANGE[1] if any(p.varies for p in case.parameters.values()) else 1
    task = bars.add_task("Its own analysis", total=wanted, note="")
    try:
        for tried, query in enumerate(
            TrainingQuerySampler(d, seed, TEST_STREAM, None).draw_independent(wanted)
        ):
            if tried >= wanted or time.perf_counter() > deadline:
                break
            try:
                ours = model.analyses.solve_incrementally(query, SolveOptions())
                work = (
                    fine.discretisation.dof_count
                    * (len(ours.times) or NEWTON_STEPS)
                    * NEWTON_COST**case.is_nonlinear
                )
                wanted = (
                    wanted if rows else min(wanted, max(QUERY_COUNT_RANGE[0], int(WORK / work)))
                )
                times = ours.times if case.time else None
                truth = solve_incremental_reference(
                    move_problem(fine.problem, query),
                    query,
                    SolveOptions(),
                    times=times,
                    start_from_solution=True,
                )
                rough = coarse.truths(_own(coarse.problem, query, coarse.problem.case.order))
                found = [
                    _pooled(judge.stack_results(_answers(own), True))
                    for own in (ours, _own(problem, query, 1))
                ]
                rows.append(_Row(ours.postprocessor, fine.truths(truth), rough, *found))
            except ConvergenceError as error:
                notes = [f"A held-out query failed, and is left out: {error}"]
            bars.update(task, total=wanted, advance=1)
    except KeyboardInterrupt:
        notes.append("Judging was interrupted.")
    except Exception as error:  # The model is whole by now, and must not be lost.
        notes.append(f"Judging stopped at {describe_failure(error)}.")
    return rows, notes


def evaluate_incremental_analysis(
    problem: Problem,
    learned: TrainedState,
    levels: LevelPair,
    seed: int,
    progress: Progress,
    deadline: float,
) -> TrainedState:
    """The model with a report of that analysis. Failing one, it keeps that of the steady samples, and says so."""
    problem, report, readout = with_frame_count(problem, FRAMES), learned.report, learned.readout
    assert readout
    case, d = problem.case, get_static_solver(problem, curved_geometry=True).discretisation
    model = Model(
        problem,
        replace(learned, readout=replace(readout, error_scale=np.ones(len(readout.error_scale)))),
    )
    levels = levels.limit_cells(max(CELLS[d.mesh.dimension], GROWTH * len(d.mesh.cells)))
    rows, notes = _rows(model, levels, seed, progress, deadline)
    if not rows or not all(row.truth.values.any() for row in rows):
        notes.append(
            "This report is of steady, linear samples: the case's own analysis was not measured."
        )
        return replace(learned, report=replace(report, warnings=(*report.warnings, *notes)))
    last, *columns = zip(*rows, strict=True)
    truth, *others = map(concatenate_targets, columns)
    apart, found, linear = (judge.compute_errors(some, truth, d) for some in others)
    own = judge.estimate_ground_truth_errors(apart, levels.error_ratio)
    analysis = " ".join(["nonlinear"] * case.is_nonlinear + ["transient"] * bool(case.time))
    report = replace(
        report, truth=levels.description, analysis=analysis, warnings=(*report.warnings, *notes)
    )
    assert truth.stress is not None
    doubt = (
        readout.error_scale
        if report.any_load
        else judge.calibrate_error_estimate(list(last), truth.stress[:, :, -1], found, own)
    )
    report = judge.allow_for_chamfers(
        judge.add_errors_to_report(report, found, linear, own), list(last)
    )
    return replace(learned, report=report, readout=replace(readout, error_scale=doubt))
