"""`solve`, which refines the mesh where that helps if the case asks for an accuracy."""

import time
from dataclasses import replace

import numpy as np

from nhcs_fem.analysis.static import own_static, solution_by
from nhcs_fem.case.case import Case
from nhcs_fem.case.formulas.parameters import Query
from nhcs_fem.case.problem import Problem, with_case
from nhcs_fem.linalg.stopping import TOLERANCE, check_tolerance
from nhcs_fem.mesh.bisect import Bisection
from nhcs_fem.results.solution import Solution
from nhcs_fem.support.arrays import Array
from nhcs_fem.support.progress import progress_bars

MAX_UNKNOWNS = {2: 2_000_000, 3: 1_000_000}  # by dimension: a few GB, and a minute or two in all
MAX_ROUNDS = 60
SMALLEST = 1e-7  # of the mesh's extent: a smaller cell would be lost in its coordinates' rounding
BULK = 0.6  # the share of the squared error that a round refines at most
AIM = 0.9  # of the accuracy, so that the last round is the last
SHOWN_AFTER = 1.0  # seconds


def solve(problem: Problem, parameters: Query | None = None, *, tolerance: float = TOLERANCE) -> Solution:
    """Solve without training, to a relative error of `tolerance`. Omitted parameters take their defaults.

    With an `accuracy`, the solution's own `problem` has the refined mesh.
    """
    return adapted(problem, parameters, check_tolerance(tolerance), progress=True)


def adapted(problem: Problem, query: Query | None, tolerance: float = TOLERANCE, progress: bool = False) -> Solution:
    """Solve, estimate and bisect until the case's accuracy is met, or a limit is."""
    started, case = time.perf_counter(), own_static(problem).discretisation.case
    solution = _solve(problem, query, tolerance)
    if case.accuracy is None:
        return replace(solution, seconds=time.perf_counter() - started)
    bars, limit = progress_bars(progress), MAX_UNKNOWNS[case.mesh.dimension]
    task, first = bars.add_task("Refining", total=100, note=""), solution.estimated_error
    try:
        for _ in range(MAX_ROUNDS):
            if solution.estimated_error <= case.accuracy:
                return replace(solution, seconds=time.perf_counter() - started)
            current, unknowns = solution.problem.case, solution.answer.outcome.values.size
            done = np.log(first / solution.estimated_error) / np.log(first / case.accuracy)
            bars.update(
                task, completed=100 * max(done, 0), note=f"{unknowns:,} unknowns, error {solution.estimated_error:.2%}"
            )
            if progress and time.perf_counter() - started > SHOWN_AFTER:
                bars.start()
            bisection = next_bisection(current, solution.answer.estimate.errors, case.accuracy, limit / unknowns)
            if bisection is None:
                break
            solution = _solve(with_case(problem, current.refined(bisection)), query, tolerance)
    finally:
        if bars.live.is_started:
            bars.update(task, completed=100, note=f"error {solution.estimated_error:.2%}")
            bars.stop()
    short = (
        f"The estimated error is {solution.estimated_error:.2g}, not {case.accuracy:g}: refinement stopped at its "
        f"limit of {limit:,} unknowns, or the smallest cell. Ask for less{', or set order = 2' * (case.order == 1)}."
    )
    return replace(solution, seconds=time.perf_counter() - started, _answer=solution.answer.warned(short))


def _solve(problem: Problem, query: Query | None, tolerance: float) -> Solution:
    solver = own_static(problem)
    return solution_by(lambda system: solver.outcome(system, tolerance), problem, solver.discretisation, query)


def next_bisection(case: Case, errors: Array, accuracy: float, growth: float, bulk: float = BULK) -> Bisection | None:
    """Of the cells that hold the `bulk` of the error, or as few as should reach the accuracy.

    The mesh grows by at most the factor `growth`. If that leaves no room, there is none.
    """
    mesh, total = case.mesh, float(np.sum(errors**2))
    squares = errors**2 * (mesh.volumes ** (1 / mesh.dimension) > SMALLEST * np.ptp(mesh.points, axis=0).max())
    order = np.argsort(-squares)[: np.count_nonzero(squares)]
    wanted = (1 - (AIM * accuracy) ** 2 / total) / (1 - 3.0**-case.order)
    marked = order[: np.searchsorted(np.cumsum(squares[order]), min(wanted, bulk) * total) + 1]
    room = (growth - 1) * len(mesh.cells)
    # Halving a cell's edges makes 2^dimension of it, and its neighbours about half as many again, or at times far more.
    count = min(len(marked), int(room / (1.5 * 2**mesh.dimension)))
    while count > 0 and count >= min(len(marked), 0.01 * len(mesh.cells)):
        bisection = Bisection(mesh, marked[:count])
        if (added := len(bisection.cells) - len(mesh.cells)) <= room:
            return bisection
        count = int(0.9 * count * room / added)
    return None
