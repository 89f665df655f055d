"""`solve`, which refines the mesh where that helps if the case asks for an accuracy or a peak accuracy."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar, cast

import numpy as np

from nhcs_fem.analysis.limits import (
    MAX_REFINEMENT_ROUNDS,
    bisect_within_limit,
    refinable,
    refinement_dof_limit,
)
from nhcs_fem.analysis.peak_refinement import refined_for_peak
from nhcs_fem.analysis.static import get_solver_at_case_order, solve_query_with
from nhcs_fem.analysis.stepping.incremental import (
    IncrementalAnalysis,
    SolveOptions,
    check_series_path,
)
from nhcs_fem.case.case import Case
from nhcs_fem.case.formulas.parameters import Query
from nhcs_fem.case.problem import Problem, problem_with_case
from nhcs_fem.discrete.constraints.periodic import share_errors_across_periodic_faces
from nhcs_fem.discrete.moving_boundaries import move_problem
from nhcs_fem.linalg.stopping import DEFAULT_TOLERANCE, check_tolerance
from nhcs_fem.mesh.bisect import Bisection
from nhcs_fem.results.modes import Modes, modes_with_warning
from nhcs_fem.results.solution import Solution
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.files import PathLike
from nhcs_fem.utils.progress import DelayedProgressBar

BULK = 0.6  # the share of the squared error that a round refines at most
AIM = 0.9  # of the accuracy, so that the last round is the last


Result = TypeVar("Result", Solution, Modes)


def solve(
    problem: Problem,
    parameters: Query | None = None,
    *,
    tolerance: float = DEFAULT_TOLERANCE,
    series: PathLike | None = None,
) -> Solution:
    """Solve without training, to a relative error of `tolerance`. Omitted parameters take their defaults.

    With an `accuracy` or a `peak_accuracy`, the solution's own `problem` has the refined mesh. A transient case writes
    its frames to the .pvd file `series` as they come.
    """
    get_solver_at_case_order(problem)
    return solve_classical(
        problem,
        parameters,
        SolveOptions(check_tolerance(tolerance), True, check_series_path(problem, series)),
    )


def solve_classical(problem: Problem, query: Query | None, options: SolveOptions) -> Solution:
    def once(problem: Problem) -> Solution:
        solver = get_solver_at_case_order(problem)
        if problem.case.is_incremental:
            return IncrementalAnalysis(problem, solver.operator, query, options).solve()
        return solve_query_with(
            lambda system: solver.solve(system, options.tolerance),
            problem,
            solver.discretisation,
            query,
        )

    solution = refine_to_accuracy(problem, query, once, options.progress)
    if problem.case.peak_accuracy is None:
        return solution
    return refined_for_peak(solution, query, once, options.progress)


def refine_to_accuracy(
    problem: Problem, query: Query | None, once: Callable[[Problem], Result], progress: bool
) -> Result:
    """Solve, estimate and bisect until the case's accuracy is met, or a limit is."""
    started, case = time.perf_counter(), get_solver_at_case_order(problem).discretisation.case
    result = once(move_problem(problem, query))
    if case.accuracy is None:
        return replace(result, seconds=time.perf_counter() - started)
    first = result.postprocessor.estimate.relative_error
    limit = refinement_dof_limit(result.postprocessor.discretisation)
    with DelayedProgressBar("Refining", progress) as bar:
        for _ in range(MAX_REFINEMENT_ROUNDS):
            d, error = (
                result.postprocessor.discretisation,
                result.postprocessor.estimate.relative_error,
            )
            done = (
                np.log(first / error) / np.log(first / case.accuracy)
                if error > case.accuracy
                else 1
            )
            bar.update(max(done, 0), f"{d.dof_count:,} unknowns, error {error:.2%}")
            if error <= case.accuracy:
                return replace(result, seconds=time.perf_counter() - started)
            rest = d.case.unmoved or d.case
            bisection = choose_bisection(
                rest, result.postprocessor.estimate.cell_errors, case.accuracy, limit / d.dof_count
            )
            if bisection is None:
                break
            result = once(move_problem(problem_with_case(problem, rest.refined(bisection)), query))
    advice = "Ask for less, or set order = 2." if case.order == 1 else "Ask for less."
    if isinstance(result, Solution):
        advice += " If it is the peak that matters, set peak_accuracy in place of accuracy."
    short = (
        f"The estimated error is {result.postprocessor.estimate.relative_error:.2g}, not {case.accuracy:g}: refinement stopped at its "
        f"limit of {limit:,} unknowns, or the smallest cell. {advice}"
    )
    return cast(Result, _warned(replace(result, seconds=time.perf_counter() - started), short))


def _warned(result: Solution | Modes, warning: str) -> Solution | Modes:
    return (
        modes_with_warning(result, warning)
        if isinstance(result, Modes)
        else replace(result, _answer=result.postprocessor.with_warnings(warning))
    )


def choose_bisection(
    case: Case, errors: Array, accuracy: float, max_growth: float, bulk: float = BULK
) -> Bisection | None:
    """Of the cells that hold the `bulk` of the error, or as few as should reach the accuracy.

    The mesh grows by at most the factor `growth`. If that leaves no room, there is none.
    """
    errors = share_errors_across_periodic_faces(case, errors)
    mesh, total = case.mesh, float(np.sum(errors**2))
    squares = errors**2 * refinable(mesh)
    order = np.argsort(-squares)[: np.count_nonzero(squares)]
    wanted = (1 - (AIM * accuracy) ** 2 / total) / (1 - 3.0**-case.order)
    marked = order[: np.searchsorted(np.cumsum(squares[order]), min(wanted, bulk) * total) + 1]
    return bisect_within_limit(mesh, marked, max_growth)
