"""Judging a model on its case's own transient or nonlinear analysis, against scikit-fem's on a finer mesh."""

import time
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np
from rich.progress import Progress

from nhcs_fem.analysis.scikit.analyses import stepped_reference
from nhcs_fem.analysis.static import own_static, static
from nhcs_fem.analysis.stepping.run import Run, Stepped
from nhcs_fem.case.formulas.parameters import Query
from nhcs_fem.case.problem import Problem, with_case
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.discrete.shapes import shaped
from nhcs_fem.learning.serving.learned import Learned
from nhcs_fem.learning.serving.model import Model
from nhcs_fem.learning.training import judge
from nhcs_fem.learning.training.finishing import describe_failure
from nhcs_fem.learning.training.samples import Truths, joined
from nhcs_fem.learning.training.truth.draws import Draws
from nhcs_fem.learning.training.truth.frozen import with_frames
from nhcs_fem.learning.training.truth.gauging import Gauging
from nhcs_fem.learning.training.truth.levels import Level, Levels
from nhcs_fem.learning.training.truth.scans import TEST
from nhcs_fem.results.answer import Answer
from nhcs_fem.results.solution import Solution
from nhcs_fem.support.errors import ConvergenceError

FRAMES = 8
# The truth's cells: so many, or this factor on the mesh's. Each of its queries is hundreds of solves.
CELLS, GROWTH = {2: 5_000, 3: 4_000}, 2.2
QUERIES, WORK = (2, 8), 3e7  # the fewest and most; and unknowns times solves in them all
NEWTON_STEPS, NEWTON_COST = 30, 10  # that a steady solve counts for; and what a nonlinear step does, in solves


def _answers(solution: Solution) -> list[Answer]:
    course = solution.answer.outcome.course
    return [frame.answer for _, frame in course.frames()][1:] if course else [solution.answer]


def _pooled(frames: Truths) -> Truths:
    """One query's frames as one sample, with the highest of their peaks."""
    assert frames.stress is not None and frames.peaks is not None
    return Truths(frames.values.reshape(-1, 1), None, frames.stress[..., None], frames.peaks.max(axis=1, keepdims=True))


class _Level:
    """The case itself, on a level of the truth."""

    def __init__(self, problem: Problem, d: Discretisation, level: Level) -> None:
        own = reduce(Level.split, level.splittings, Level.first(problem.case, level.case.order))
        self.problem, self._unknowns = with_case(problem, own.case), d.unknowns
        self.discretisation = own_static(self.problem).discretisation
        self._gauging = Gauging(d, own, self.discretisation)

    def truths(self, solution: Solution) -> Truths:
        answers = _answers(solution)
        gauging = self._gauging.on(answers[0].discretisation) if self.problem.case.moves else self._gauging
        values = np.column_stack([answer.outcome.values[: self._unknowns] for answer in answers])
        gauged = zip(*map(gauging, answers), strict=True)
        return _pooled(Truths(values, None, *(np.stack(part, axis=-1) for part in gauged)))


class _Row(NamedTuple):
    """One held-out query, by each method."""

    last: Answer  # the model's, at the last instant
    truth: Truths
    rough: Truths
    ours: Truths
    linear: Truths


def _own(problem: Problem, query: Query, order: int) -> Solution:
    problem = shaped(problem, query)
    return Stepped(problem, static(problem, order).operator, query, Run()).solution()


def _rows(model: Model, levels: Levels, seed: int, bars: Progress, deadline: float) -> tuple[list[_Row], list[str]]:
    """As many as the work allows; and notes on those that are missing."""
    problem, case, rows, notes = model.problem, model.problem.case, list[_Row](), list[str]()
    d = static(problem, real=True).discretisation
    fine, coarse = (_Level(problem, d, level) for level in (levels.fine, levels.coarse))
    wanted = QUERIES[1] if any(p.varies for p in case.parameters.values()) else 1
    task = bars.add_task("Its own analysis", total=wanted, note="")
    try:
        for tried, query in enumerate(Draws(d, seed, TEST, None).plain(wanted)):
            if tried >= wanted or time.perf_counter() > deadline:
                break
            try:
                ours = model.analyses.stepped(query, Run())
                work = fine.discretisation.unknowns * (len(ours.times) or NEWTON_STEPS) * NEWTON_COST**case.nonlinear
                wanted = wanted if rows else min(wanted, max(QUERIES[0], int(WORK / work)))
                times = ours.times if case.time else None
                truth = stepped_reference(shaped(fine.problem, query), query, Run(), times=times, polish=True)
                rough = coarse.truths(_own(coarse.problem, query, coarse.problem.case.order))
                found = [_pooled(judge.as_truths(_answers(own), True)) for own in (ours, _own(problem, query, 1))]
                rows.append(_Row(ours.answer, fine.truths(truth), rough, *found))
            except ConvergenceError as error:
                notes = [f"A held-out query failed, and is left out: {error}"]
            bars.update(task, total=wanted, advance=1)
    except KeyboardInterrupt:
        notes.append("Judging was interrupted.")
    except Exception as error:  # The model is whole by now, and must not be lost.
        notes.append(f"Judging stopped at {describe_failure(error)}.")
    return rows, notes


def rehearsed(
    problem: Problem, learned: Learned, levels: Levels, seed: int, bars: Progress, deadline: float
) -> Learned:
    """The model with a report of that analysis. Failing one, it keeps that of the steady samples, and says so."""
    problem, report, readout = with_frames(problem, FRAMES), learned.report, learned.readout
    assert readout
    case, d = problem.case, static(problem, real=True).discretisation
    model = Model(problem, replace(learned, readout=replace(readout, doubt=np.ones(len(readout.doubt)))))
    levels = levels.within(max(CELLS[d.mesh.dimension], GROWTH * len(d.mesh.cells)))
    rows, notes = _rows(model, levels, seed, bars, deadline)
    if not rows or not all(row.truth.values.any() for row in rows):
        notes.append("This report is of steady, linear samples: the case's own analysis was not measured.")
        return replace(learned, report=replace(report, warnings=(*report.warnings, *notes)))
    last, *columns = zip(*rows, strict=True)
    truth, *others = map(joined, columns)
    apart, found, linear = (judge.errors_of(some, truth, d) for some in others)
    own = judge.truths_own(apart, levels.shrinking)
    analysis = " ".join(["nonlinear"] * case.nonlinear + ["transient"] * bool(case.time))
    report = replace(report, truth=levels.description, analysis=analysis, warnings=(*report.warnings, *notes))
    assert truth.stress is not None
    doubt = readout.doubt if report.any_load else judge.cell_doubt(list(last), truth.stress[:, :, -1], found, own)
    report = judge.without_vouching_for_chamfers(judge.with_figures(report, found, linear, own), list(last))
    return replace(learned, report=report, readout=replace(readout, doubt=doubt))
