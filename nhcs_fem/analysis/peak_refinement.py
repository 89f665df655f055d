"""Refining a mesh until the peak has converged to the case's `peak_accuracy`."""

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from nhcs_fem.analysis.limits import (
    MAX_REFINEMENT_ROUNDS,
    bisect_within_limit,
    merge_rankings,
    refinement_dof_limit,
)
from nhcs_fem.analysis.peak_error import (
    LOCAL_AIM,
    PeakError,
    distance_weighted_pollution,
    dual_weighted_pollution,
    estimate_peak_error,
)
from nhcs_fem.analysis.static import get_solver_at_case_order
from nhcs_fem.case.formulas.parameters import Query
from nhcs_fem.case.problem import Problem, problem_with_case
from nhcs_fem.discrete.moving_boundaries import move_problem
from nhcs_fem.mesh.mesh import format_rounded_point
from nhcs_fem.results.solution import Solution
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.progress import DelayedProgressBar

# The error that is left is at least this share of the last change of the peak, by the order of the elements. It is
# Richardson's estimate for cells that were halved.
LEFT_OF_CHANGE = {1: 1.0, 2: 1 / 3}
# If refinement has lowered a peak below a rival, so much of the gap is taken to be the rival's error.
LEFT_OF_OVERTAKING = 0.5
NEEDS_NO_CONFIRMING = (
    0.1  # A first estimate below this share of the accuracy is believed without any refinement.
)
EXPLORING_ROUNDS = (
    2  # After so many rounds, a converged peak no longer waits for cells that may hide another.
)


def refined_for_peak(
    solution: Solution, query: Query | None, solve_on: Callable[[Problem], Solution], progress: bool
) -> Solution:
    """Estimate, bisect and solve again, until the peak has converged or a limit is met.

    Parameters
    ----------
    solution
        The query's answer on the mesh to start from.
    solve_on
        Solves the query on a refinement of the problem.
    """
    started = time.perf_counter() - solution.seconds
    case = solution.problem.case
    accuracy = case.peak_accuracy
    assert accuracy is not None
    limit = refinement_dof_limit(solution.postprocessor.discretisation)
    previous = None
    halved_cells = np.empty(0, np.int64)  # These come from the cells at the previous peak.
    with DelayedProgressBar("Refining at the peak", progress) as bar:
        for round_number in range(MAX_REFINEMENT_ROUNDS + 1):
            estimate = _estimate(solution, query)
            target = max(accuracy, estimate.kink_error)
            change = _change(previous, estimate)
            overtaking = _overtaking(solution, halved_cells, estimate)
            error = max(
                estimate.total, LEFT_OF_CHANGE[case.order] * change, overtaking, estimate.kink_error
            )
            unknowns = solution.postprocessor.discretisation.dof_count
            bar.update(target / max(error, target), f"{unknowns:,} unknowns, error {error:.2%}")
            is_confirmed = previous is not None or error < NEEDS_NO_CONFIRMING * accuracy
            is_explored = round_number >= EXPLORING_ROUNDS or not len(estimate.unexplored)
            if (
                error <= target and is_confirmed and is_explored
            ) or round_number == MAX_REFINEMENT_ROUNDS:
                break

            # The estimate can miss the error of a few cells. So those at the peak are halved until it stops changing.
            rankings = [estimate.cells_to_refine(target)]
            if previous is None or max(change, overtaking) > LOCAL_AIM * target:
                rankings.append(estimate.cells_at_peak)
            unmoved = solution.problem.case.unmoved or solution.problem.case
            bisection = bisect_within_limit(
                unmoved.mesh, merge_rankings(unmoved, rankings), max_growth=limit / unknowns
            )
            if bisection is None:  # The cells are too small, or there is no room for more.
                break
            previous = estimate
            halved_cells = np.flatnonzero(np.isin(bisection.parent_cells, estimate.cells_at_peak))
            solution = solve_on(
                move_problem(problem_with_case(solution.problem, unmoved.refined(bisection)), query)
            )
    return replace(
        _with_error(solution, estimate, error, limit), seconds=time.perf_counter() - started
    )


def _estimate(solution: Solution, query: Query | None) -> PeakError:
    if solution.problem.case.is_incremental:
        return estimate_peak_error(solution.postprocessor, distance_weighted_pollution)
    solver = get_solver_at_case_order(solution.problem)
    d = solver.discretisation
    return estimate_peak_error(
        solution.postprocessor,
        dual_weighted_pollution(solver, d.evaluate_data(d.check_queries([query]))),
    )


def _change(previous: PeakError | None, current: PeakError) -> float:
    """Give the relative change of the peaks in the last round, beyond what a kink explains."""
    if previous is None:
        return 0.0
    exists = current.values > 0
    changes = np.abs(previous.values[exists] / current.values[exists] - 1)
    return float((changes - current.kink_error).max(initial=0))


def _overtaking(solution: Solution, halved_cells: Array, estimate: PeakError) -> float:
    """Estimate the error of a peak that has overtaken the previous one, whose cells were just halved.

    The peak then seems to have hardly changed, but it may be as much too high as the previous one was.
    """
    finite_peak = estimate.values[0]
    if not len(halved_cells) or finite_peak == 0 or not solution.postprocessor.is_strained:
        return 0.0
    gap = 1 - solution.postprocessor.cell_peaks[halved_cells].max() / finite_peak
    return float(LEFT_OF_OVERTAKING * max(gap - estimate.kink_error, 0))


def _with_error(solution: Solution, estimate: PeakError, error: float, limit: int) -> Solution:
    """Record the error that is left, and warn if it is more than was asked for."""
    case = solution.problem.case
    assert case.peak_accuracy is not None
    answer = solution.postprocessor
    if not estimate.values.any():
        advice = (
            "Name another group in peak_in"
            if case.peak_subdomains
            else "Mesh more finely, or round the sharp edges"
        )
        warning = f"Every hot spot is singular, so peak_accuracy has nothing to converge. {advice}."
        return replace(solution, _answer=answer.with_warnings(warning))
    answer = replace(answer, result=replace(answer.result, peak_error=error))
    if error == estimate.kink_error and error > case.peak_accuracy:
        answer = answer.with_warnings(
            f"The peak is at a shallow kink between the file's facets, near "
            f"{format_rounded_point(answer.peak_survey.finite_position)}, where it would grow slowly with every refinement. "
            f"So it is known only to about {error:.0%}. If the part is smooth there, mesh its CAD file with "
            "gmsh -order 2."
        )
    elif error > case.peak_accuracy:
        advice = (
            "Set order = 2"
            if case.order == 1
            else "Ask for less, or name one hot spot's face in peak_in"
        )
        answer = answer.with_warnings(
            f"The peak has an estimated error of {error:.2g}, not {case.peak_accuracy:g}: refinement stopped at its "
            f"limit of {limit:,} unknowns, or the smallest cell. {advice}."
        )
    return replace(solution, _answer=answer)
