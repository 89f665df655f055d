"""Adaptive refinement until the estimated error of the whole field meets the case's `accuracy`.

Each round solves, estimates the error of every cell in the energy norm, marks the cells with the
largest errors (Dörfler marking) and bisects them. The mesh is refined for one *query*, which is one
set of values for the problem's parameters.
"""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar, cast

import numpy as np

from nhcs_fem.analysis.limits import (
    MAX_REFINEMENT_ROUNDS,
    bisect_within_limit,
    is_refinable,
    refinement_dof_limit,
)
from nhcs_fem.analysis.static import get_solver_at_case_order
from nhcs_fem.case.case import Case
from nhcs_fem.case.formulas.queries import Query
from nhcs_fem.case.problem import Problem, problem_with_case
from nhcs_fem.discrete.constraints.periodic_faces import share_errors_across_periodic_faces
from nhcs_fem.discrete.moving_boundaries import move_problem
from nhcs_fem.mesh.bisect import Bisection
from nhcs_fem.results.modes import Modes, modes_with_warning
from nhcs_fem.results.solution import Solution
from nhcs_fem.utils.arrays import FloatArray
from nhcs_fem.utils.progress import DelayedProgressBar

# A round marks at most the cells that cause this fraction of the squared error. It is a heuristic:
# raising it gives fewer rounds, each of which refines more.
BULK_FRACTION = 0.6
# A round aims at this fraction of the accuracy, so that it does not fall just short of it.
TARGET_FRACTION = 0.9

SolutionOrModes = TypeVar("SolutionOrModes", Solution, Modes)


def refine_to_accuracy(
    problem: Problem,
    query: Query | None,
    solve_on_mesh: Callable[[Problem], SolutionOrModes],
    progress: bool,
) -> SolutionOrModes:
    """Solve, estimate and bisect until the case's accuracy is met, or a limit is reached.

    A case without an `accuracy` is solved once. If a limit stops the refinement, the last result
    is returned with a warning.

    Parameters
    ----------
    solve_on_mesh
        Solves the query on the problem or on a refinement of it, whose boundaries have been moved
        to the query's shape.
    progress
        Whether to show a progress bar.
    """
    started = time.perf_counter()
    case = get_solver_at_case_order(problem).discretisation.case
    result = solve_on_mesh(move_problem(problem, query))
    if case.accuracy is None:
        return replace(result, seconds=time.perf_counter() - started)

    first_error = result.postprocessor.estimate.relative_error
    dof_limit = refinement_dof_limit(result.postprocessor.discretisation)
    with DelayedProgressBar("Refining", progress) as bar:
        for _ in range(MAX_REFINEMENT_ROUNDS):
            discretisation = result.postprocessor.discretisation
            estimate = result.postprocessor.estimate
            error = estimate.relative_error
            bar.update(
                _fraction_done(first_error, error, case.accuracy),
                f"{discretisation.dof_count:,} unknowns, error {error:.2%}",
            )
            if error <= case.accuracy:
                return replace(result, seconds=time.perf_counter() - started)

            # If the query moves boundaries, the mesh is refined in its original shape, and the
            # refined mesh is moved again.
            unmoved_case = discretisation.case.unmoved or discretisation.case
            max_growth = dof_limit / discretisation.dof_count
            bisection = choose_bisection(
                unmoved_case, estimate.cell_errors, case.accuracy, max_growth
            )
            if bisection is None:
                break
            refined_problem = problem_with_case(problem, unmoved_case.refined(bisection))
            result = solve_on_mesh(move_problem(refined_problem, query))

    result = cast(SolutionOrModes, _with_limit_warning(result, case, dof_limit))
    return replace(result, seconds=time.perf_counter() - started)


def _fraction_done(first_error: float, error: float, accuracy: float) -> float:
    """Measure the progress from the first error to the accuracy, on a logarithmic scale."""
    if error > accuracy:
        return float(max(np.log(first_error / error) / np.log(first_error / accuracy), 0))
    return 1.0


def _with_limit_warning(result: Solution | Modes, case: Case, dof_limit: int) -> Solution | Modes:
    """Add the warning that refinement stopped short of the accuracy."""
    error = result.postprocessor.estimate.relative_error
    advice = "Ask for less, or set order = 2." if case.order == 1 else "Ask for less."
    warning = (
        f"The estimated error is {error:.2g}, not {case.accuracy:g}: refinement stopped at its "
        f"limit of {dof_limit:,} unknowns, or the smallest cell. {advice}"
    )
    if isinstance(result, Solution):
        warning += " If it is the peak that matters, set peak_accuracy in place of accuracy."
        return replace(result, _postprocessor=result.postprocessor.with_warnings(warning))
    return modes_with_warning(result, warning)


def choose_bisection(
    case: Case, errors: FloatArray, accuracy: float, max_growth: float, bulk: float = BULK_FRACTION
) -> Bisection | None:
    """Bisect the cells that hold the bulk of the error, or as few as should reach the accuracy.

    Parameters
    ----------
    errors : (cells,)
        The estimated errors, whose squares add up to the square of the relative error.
    max_growth
        The largest factor by which the number of cells may grow.
    bulk
        The largest fraction of the squared error that the marked cells hold.

    Returns
    -------
    Bisection or None
        None if the limits leave no room to refine.
    """
    errors = share_errors_across_periodic_faces(case, errors)
    total = float(np.sum(errors**2))
    squared_errors = errors**2 * is_refinable(case.mesh)  # Cells that are too small get zero.
    worst_first = np.argsort(-squared_errors)[: np.count_nonzero(squared_errors)]

    # Bisection is expected to divide a marked cell's squared error by 3 ** order.
    fraction_to_remove = 1 - (TARGET_FRACTION * accuracy) ** 2 / total
    fraction_to_mark = min(fraction_to_remove / (1 - 3.0**-case.order), bulk)
    running_total = np.cumsum(squared_errors[worst_first])
    marked_count = np.searchsorted(running_total, fraction_to_mark * total) + 1
    return bisect_within_limit(case.mesh, worst_first[:marked_count], max_growth)
