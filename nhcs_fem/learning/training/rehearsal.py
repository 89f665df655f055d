"""Judging a model on its case's own transient or nonlinear analysis, against scikit-fem's on a finer mesh."""

import time
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
from rich.progress import Progress

from nhcs_fem.analysis.scikit.analyses import stepped_reference
from nhcs_fem.analysis.static import static
from nhcs_fem.analysis.stepping.run import Run, Stepped
from nhcs_fem.case.formulas.parameters import Query, Sampler
from nhcs_fem.case.problem import Problem, with_case
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.learning.serving.learned import Learned
from nhcs_fem.learning.serving.model import Model
from nhcs_fem.learning.training import judge
from nhcs_fem.learning.training.samples import Truths, joined
from nhcs_fem.learning.training.truth.frozen import with_frames
from nhcs_fem.learning.training.truth.gauging import Gauging
from nhcs_fem.learning.training.truth.levels import Level, Levels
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
        self.operator = static(self.problem, own.case.order).operator
        self._gauging = Gauging(d, own, self.operator.discretisation)

    def truths(self, solution: Solution) -> Truths:
        answers = _answers(solution)
        values = np.column_stack([answer.outcome.values[: self._unknowns] for answer in answers])
        gauged = zip(*(self._gauging(answer.material, answer.outcome) for answer in answers), strict=True)
        return _pooled(Truths(values, None, *(np.stack(part, axis=-1) for part in gauged)))


def rehearsed(
    problem: Problem, learned: Learned, levels: Levels, seed: int, bars: Progress, deadline: float
) -> Learned:
    """The model with a report of that analysis. Failing one, it keeps that of the steady samples, and says so."""
    problem, report, readout = with_frames(problem, FRAMES), learned.report, learned.readout
    assert readout
    case, d = problem.case, static(problem, real=True).discretisation
    model = Model(problem, replace(learned, readout=replace(readout, doubt=np.ones(len(readout.doubt)))))
    levels = levels.within(max(CELLS[d.mesh.dimension], GROWTH * len(d.mesh.cells)))
    fine, coarse = (_Level(problem, d, level) for level in (levels.fine, levels.coarse))
    queries = Sampler(case.parameters, seed, 6).draw(
        QUERIES[1] if any(p.varies for p in case.parameters.values()) else 1
    )
    task, rows, notes, tried = bars.add_task("Its own analysis", total=len(queries), note=""), list[Any](), [], 0

    def solved(query: Query, ours: Solution) -> tuple[Any, ...]:
        truth = stepped_reference(fine.problem, query, Run(), times=ours.times if case.time else None, polish=True)
        linear = Stepped(problem, static(problem).operator, query, Run()).solution()
        rough = Stepped(coarse.problem, coarse.operator, query, Run()).solution()
        found = [_pooled(judge.as_truths(_answers(solution), True)) for solution in (ours, linear)]
        return ours.answer, fine.truths(truth), coarse.truths(rough), *found

    try:
        while tried < len(queries) and time.perf_counter() < deadline:
            query, tried = queries[tried], tried + 1
            try:
                ours = model.analyses.stepped(query, Run())
                work = (
                    fine.operator.discretisation.unknowns
                    * (len(ours.times) or NEWTON_STEPS)
                    * NEWTON_COST**case.nonlinear
                )
                queries = queries[: max(QUERIES[0], int(WORK / work), tried)] if not rows else queries
                bars.update(task, total=len(queries))
                rows.append(solved(query, ours))
            except ConvergenceError as error:
                notes = [f"A held-out query failed, and is left out: {error}"]
            bars.advance(task)
    except KeyboardInterrupt:
        notes.append("Judging was interrupted.")
    if not rows or not all(row[1].values.any() for row in rows):
        notes.append("This report is of steady, linear samples: the case's own analysis was not measured.")
        return replace(learned, report=replace(report, warnings=(*report.warnings, *notes)))
    last, (truth, rough, ours_all, linear_all) = (
        [row[0] for row in rows],
        map(joined, list(zip(*rows, strict=True))[1:]),
    )
    found, linear, apart = (judge.errors_of(some, truth, d) for some in (ours_all, linear_all, rough))
    own = judge.truths_own(apart, levels.shrinking)
    analysis = " ".join(["nonlinear"] * case.nonlinear + ["transient"] * bool(case.time))
    report = replace(report, truth=levels.description, analysis=analysis, warnings=(*report.warnings, *notes))
    assert truth.stress is not None
    doubt = readout.doubt if report.any_load else judge.cell_doubt(last, truth.stress[:, :, -1], found, own)
    return replace(
        learned, report=judge.with_figures(report, found, linear, own), readout=replace(readout, doubt=doubt)
    )
