"""`solve`, which refines the mesh where that helps if the case asks for an accuracy or a peak accuracy."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar, cast

import numpy as np

from nhcs_fem.analysis.limits import MAX_ROUNDS, bisection_within, most_unknowns, refinable
from nhcs_fem.analysis.peak_refinement import refined_for_peak
from nhcs_fem.analysis.static import own_static, solution_by
from nhcs_fem.analysis.stepping.run import Run, Stepped, series_path
from nhcs_fem.case.case import Case
from nhcs_fem.case.formulas.parameters import Query
from nhcs_fem.case.problem import Problem, with_case
from nhcs_fem.discrete.shapes import shaped
from nhcs_fem.discrete.supports.periodic import shared_across
from nhcs_fem.linalg.stopping import TOLERANCE, check_tolerance
from nhcs_fem.mesh.bisect import Bisection
from nhcs_fem.results.modes import Modes, warned
from nhcs_fem.results.solution import Solution
from nhcs_fem.support.arrays import Array
from nhcs_fem.support.files import PathLike
from nhcs_fem.support.progress import LateProgress

BULK = 0.6  # the share of the squared error that a round refines at most
AIM = 0.9  # of the accuracy, so that the last round is the last


Result = TypeVar("Result", Solution, Modes)


def solve(
    problem: Problem, parameters: Query | None = None, *, tolerance: float = TOLERANCE, series: PathLike | None = None
) -> Solution:
    """Solve without training, to a relative error of `tolerance`. Omitted parameters take their defaults.

    With an `accuracy` or a `peak_accuracy`, the solution's own `problem` has the refined mesh. A transient case writes
    its frames to the .pvd file `series` as they come.
    """
    own_static(problem)
    return untrained(problem, parameters, Run(check_tolerance(tolerance), True, series_path(problem, series)))


def untrained(problem: Problem, query: Query | None, run: Run) -> Solution:
    def once(problem: Problem) -> Solution:
        solver = own_static(problem)
        if problem.case.stepped:
            return Stepped(problem, solver.operator, query, run).solution()
        return solution_by(lambda system: solver.outcome(system, run.tolerance), problem, solver.discretisation, query)

    solution = adapted(problem, query, once, run.progress)
    if problem.case.peak_accuracy is None:
        return solution
    return refined_for_peak(solution, query, once, run.progress)


def adapted(problem: Problem, query: Query | None, once: Callable[[Problem], Result], progress: bool) -> Result:
    """Solve, estimate and bisect until the case's accuracy is met, or a limit is."""
    started, case = time.perf_counter(), own_static(problem).discretisation.case
    result = once(shaped(problem, query))
    if case.accuracy is None:
        return replace(result, seconds=time.perf_counter() - started)
    first = result.answer.estimate.total
    limit = most_unknowns(result.answer.discretisation)
    with LateProgress("Refining", progress) as bar:
        for _ in range(MAX_ROUNDS):
            d, error = result.answer.discretisation, result.answer.estimate.total
            done = np.log(first / error) / np.log(first / case.accuracy) if error > case.accuracy else 1
            bar.show(max(done, 0), f"{d.unknowns:,} unknowns, error {error:.2%}")
            if error <= case.accuracy:
                return replace(result, seconds=time.perf_counter() - started)
            rest = d.case.rest or d.case
            bisection = next_bisection(rest, result.answer.estimate.errors, case.accuracy, limit / d.unknowns)
            if bisection is None:
                break
            result = once(shaped(with_case(problem, rest.refined(bisection)), query))
    advice = "Ask for less, or set order = 2." if case.order == 1 else "Ask for less."
    if isinstance(result, Solution):
        advice += " If it is the peak that matters, set peak_accuracy in place of accuracy."
    short = (
        f"The estimated error is {result.answer.estimate.total:.2g}, not {case.accuracy:g}: refinement stopped at its "
        f"limit of {limit:,} unknowns, or the smallest cell. {advice}"
    )
    return cast(Result, _warned(replace(result, seconds=time.perf_counter() - started), short))


def _warned(result: Solution | Modes, warning: str) -> Solution | Modes:
    return (
        warned(result, warning) if isinstance(result, Modes) else replace(result, _answer=result.answer.warned(warning))
    )


def next_bisection(case: Case, errors: Array, accuracy: float, growth: float, bulk: float = BULK) -> Bisection | None:
    """Of the cells that hold the `bulk` of the error, or as few as should reach the accuracy.

    The mesh grows by at most the factor `growth`. If that leaves no room, there is none.
    """
    errors = shared_across(case, errors)
    mesh, total = case.mesh, float(np.sum(errors**2))
    squares = errors**2 * refinable(mesh)
    order = np.argsort(-squares)[: np.count_nonzero(squares)]
    wanted = (1 - (AIM * accuracy) ** 2 / total) / (1 - 3.0**-case.order)
    marked = order[: np.searchsorted(np.cumsum(squares[order]), min(wanted, bulk) * total) + 1]
    return bisection_within(mesh, marked, growth)
