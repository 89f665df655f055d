"""Adaptive refinement until the peak stress or flux has converged to the case's `peak_accuracy`.

`peak_error.py` defines the peaks, and estimates their error on one mesh. That estimate can miss the
error of a few cells, so this file also watches how the peaks change from one mesh to the next.
The mesh is refined for one *query*, which is one set of values for the problem's parameters.
"""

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
    LOCAL_TARGET_FRACTION,
    PeakError,
    distance_weighted_pollution,
    estimate_peak_error,
    make_dual_weighted_estimator,
)
from nhcs_fem.analysis.static import get_solver_at_case_order
from nhcs_fem.case.formulas.queries import Query
from nhcs_fem.case.problem import Problem, problem_with_case
from nhcs_fem.discrete.moving_boundaries import move_problem
from nhcs_fem.mesh.mesh import format_rounded_point
from nhcs_fem.results.solution import Solution
from nhcs_fem.utils.arrays import IndexArray
from nhcs_fem.utils.progress import DelayedProgressBar

# The remaining error is at least this fraction of the peak's last change. The key is the element
# order. It is Richardson's estimate for cells that were halved.
ERROR_PER_CHANGE = {1: 1.0, 2: 1 / 3}
# If refinement lowers the highest peak below a second one, the second may be too high as well. Its
# error is taken to be this fraction of the gap between them, which is a heuristic.
ERROR_PER_OVERTAKING_GAP = 0.5
# A first estimate below this fraction of the accuracy is believed without any refinement. It is a
# heuristic: raising it saves a solve more often, at the risk of an unconfirmed peak.
TRUSTED_FIRST_ESTIMATE = 0.1
# After this many rounds, refinement stops once the peak has converged, even if some coarse cells
# might still hide another hot spot.
EXPLORING_ROUNDS = 2


def refine_to_peak_accuracy(
    solution: Solution,
    query: Query | None,
    solve_on_mesh: Callable[[Problem], Solution],
    progress: bool,
) -> Solution:
    """Estimate, bisect and solve again, until the peak has converged or a limit is reached.

    Parameters
    ----------
    solution
        The query's solution on the mesh to start from.
    solve_on_mesh
        Solves the query on a refinement of the problem.
    progress
        Whether to show a progress bar.

    Returns
    -------
    Solution
        The solution on the last mesh, with its `peak_error`, and a warning if that is too large.
    """
    started = time.perf_counter() - solution.seconds
    case = solution.problem.case
    accuracy = case.peak_accuracy
    assert accuracy is not None
    dof_limit = refinement_dof_limit(solution.postprocessor.discretisation)
    previous: PeakError | None = None
    halved_cells = np.empty(0, np.int64)  # The children of the cells at the previous peak.
    with DelayedProgressBar("Refining at the peak", progress) as bar:
        for round_number in range(MAX_REFINEMENT_ROUNDS + 1):
            estimate = _estimate_error(solution, query)
            target = max(accuracy, estimate.kink_error)
            change = _change_of_peaks(previous, estimate)
            overtaking_error = _overtaking_error(solution, halved_cells, estimate)
            change_error = ERROR_PER_CHANGE[case.order] * change
            error = max(estimate.total, change_error, overtaking_error, estimate.kink_error)
            dof_count = solution.postprocessor.discretisation.dof_count
            bar.update(target / max(error, target), f"{dof_count:,} unknowns, error {error:.2%}")

            is_confirmed = previous is not None or error < TRUSTED_FIRST_ESTIMATE * accuracy
            is_explored = round_number >= EXPLORING_ROUNDS or len(estimate.unexplored_cells) == 0
            is_converged = error <= target and is_confirmed and is_explored
            if is_converged or round_number == MAX_REFINEMENT_ROUNDS:
                break

            # Whatever the estimate says, the cells at the peak are halved until its value settles.
            rankings = [estimate.cells_to_refine(target)]
            if previous is None or max(change, overtaking_error) > LOCAL_TARGET_FRACTION * target:
                rankings.append(estimate.cells_at_peak)
            # If the query moves boundaries, the mesh is refined in its original shape.
            unmoved_case = solution.problem.case.unmoved or solution.problem.case
            marked = merge_rankings(unmoved_case, rankings)
            bisection = bisect_within_limit(unmoved_case.mesh, marked, dof_limit / dof_count)
            if bisection is None:  # The cells are too small, or there is no room for more.
                break
            previous = estimate
            halved_cells = np.flatnonzero(np.isin(bisection.parent_cells, estimate.cells_at_peak))
            refined_problem = problem_with_case(solution.problem, unmoved_case.refined(bisection))
            solution = solve_on_mesh(move_problem(refined_problem, query))

    solution = _with_peak_error(solution, estimate, error, dof_limit)
    return replace(solution, seconds=time.perf_counter() - started)


def _estimate_error(solution: Solution, query: Query | None) -> PeakError:
    """Estimate the peak's error, with a dual solution if the case is steady and linear."""
    if solution.problem.case.is_incremental:
        return estimate_peak_error(solution.postprocessor, distance_weighted_pollution)
    solver = get_solver_at_case_order(solution.problem)
    discretisation = solver.discretisation
    data = discretisation.evaluate_data(discretisation.check_queries([query]))
    return estimate_peak_error(solution.postprocessor, make_dual_weighted_estimator(solver, data))


def _change_of_peaks(previous: PeakError | None, current: PeakError) -> float:
    """Return the relative change of the peaks in the last round, beyond what a kink explains."""
    if previous is None:
        return 0.0
    exists = current.peak_values > 0
    changes = np.abs(previous.peak_values[exists] / current.peak_values[exists] - 1)
    return float((changes - current.kink_error).max(initial=0))


def _overtaking_error(solution: Solution, halved_cells: IndexArray, estimate: PeakError) -> float:
    """Estimate the error of a peak that has overtaken the one whose cells were just halved.

    The peak then seems to have hardly changed, but it may be as much too high as the previous one
    was.
    """
    finite_peak, _ = estimate.peak_values
    if len(halved_cells) == 0 or finite_peak == 0 or not solution.postprocessor.is_strained:
        return 0.0
    gap = 1 - solution.postprocessor.cell_peaks[halved_cells].max() / finite_peak
    return float(ERROR_PER_OVERTAKING_GAP * max(gap - estimate.kink_error, 0))


def _with_peak_error(
    solution: Solution, estimate: PeakError, error: float, dof_limit: int
) -> Solution:
    """Record the remaining error, and warn if it is more than was asked for."""
    case = solution.problem.case
    assert case.peak_accuracy is not None
    postprocessor = solution.postprocessor
    if not estimate.peak_values.any():
        if case.peak_subdomains:
            advice = "Name another group in peak_in"
        else:
            advice = "Mesh more finely, or round the sharp edges"
        warning = f"Every hot spot is singular, so peak_accuracy has nothing to converge. {advice}."
        return replace(solution, _postprocessor=postprocessor.with_warnings(warning))

    postprocessor = replace(postprocessor, result=replace(postprocessor.result, peak_error=error))
    if error > case.peak_accuracy and error == estimate.kink_error:
        position = format_rounded_point(postprocessor.peak_survey.finite_position)
        postprocessor = postprocessor.with_warnings(
            f"The peak is at a shallow kink between the file's facets, near {position}, where it "
            f"would grow slowly with every refinement. So it is known only to about {error:.0%}. "
            "If the part is smooth there, mesh its CAD file with gmsh -order 2."
        )
    elif error > case.peak_accuracy:
        if case.order == 1:
            advice = "Set order = 2"
        else:
            advice = "Ask for less, or name one hot spot's face in peak_in"
        postprocessor = postprocessor.with_warnings(
            f"The peak has an estimated error of {error:.2g}, not {case.peak_accuracy:g}: "
            f"refinement stopped at its limit of {dof_limit:,} unknowns, or the smallest cell. "
            f"{advice}."
        )
    return replace(solution, _postprocessor=postprocessor)
