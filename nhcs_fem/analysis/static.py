"""The static solve."""

import time
from collections.abc import Callable
from weakref import WeakKeyDictionary

import numpy as np

from nhcs_fem.analysis.limits import require_memory_for_solve
from nhcs_fem.case.formulas.parameters import Query
from nhcs_fem.case.heat import CoupledTemperature, HeatSolution
from nhcs_fem.case.problem import Problem
from nhcs_fem.discrete.assembly import LinearAssembler
from nhcs_fem.discrete.discretisation import Discretisation, ProblemData
from nhcs_fem.discrete.operator import Operator
from nhcs_fem.discrete.quadratic_assembly import QuadraticAssembler
from nhcs_fem.linalg.solver import LinearSolver
from nhcs_fem.linalg.stopping import DEFAULT_TOLERANCE
from nhcs_fem.results.postprocessor import SolveResult
from nhcs_fem.results.solution import Solution, make_solution
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.errors import ConvergenceError, InputError

ResultHook = Callable[
    [SolveResult, ProblemData], SolveResult
]  # adds what a model knows about an answer


def no_post_processing(outcome: SolveResult, _: ProblemData) -> SolveResult:
    return outcome


def element_method_name(d: Discretisation) -> str:
    return ("linear", "quadratic")[d.space.order - 1]


class StaticSolver:
    """Solves with any operator, keeping the factors or the hierarchy of the last query."""

    def __init__(self, operator: Operator) -> None:
        self.operator, self.discretisation = operator, operator.discretisation
        self._last: tuple[Array, LinearSolver] | None = None

    def linear_solver(self, data: ProblemData) -> LinearSolver:
        """For a system of one query."""
        known, solver = self._last or (None, None)
        if solver is None or known is None or not np.array_equal(known, data.coefficients):
            solver = self.operator.make_solver(
                data.material[..., 0], data.transfer[:, 0], earlier=solver
            )
            self._last = data.coefficients, solver
        return solver

    def solve(
        self,
        data: ProblemData,
        tolerance: float = DEFAULT_TOLERANCE,
        guess: Array | None = None,
        target_tolerance: float | None = None,
    ) -> SolveResult:
        """Solve a system of one query."""
        constraints, load = self.discretisation.constraints, self.operator.load(data)
        guess = constraints.initial_guess(data.dirichlet_values) if guess is None else guess
        try:
            result = self.linear_solver(data).solve(
                load, constraints.lift(data.dirichlet_values), guess, tolerance, target_tolerance
            )
        except ConvergenceError as error:
            if error.iterate is not None:
                error.iterate = self.discretisation.reshape_by_node(error.iterate)
            raise
        return SolveResult(
            result.values[:, 0],
            result.reactions[:, 0],
            result.iterations,
            float(result.relative_residuals[0]),
            warnings=result.warnings,
            remainder=None if result.remainder is None else result.remainder[:, 0],
        )


_kept: WeakKeyDictionary[Problem, dict[tuple[int, bool], StaticSolver]] = WeakKeyDictionary()


def get_static_solver(
    problem: Problem, order: int = 1, curved_geometry: bool = False
) -> StaticSolver:
    """The problem's classical solver of some order, which is kept beside it for as long as it lives."""
    if not isinstance(problem, Problem):
        raise InputError(
            f"Expected a problem, as load_case gives one, not a {type(problem).__name__}."
        )
    solvers = _kept.setdefault(problem, {})
    if (order, curved_geometry) not in solvers:
        require_memory_for_solve(problem.case, order)
        solvers[order, curved_geometry] = build_static_solver(
            Discretisation(problem.case, order, curved_geometry)
        )
    return solvers[order, curved_geometry]


def build_static_solver(discretisation: Discretisation) -> StaticSolver:
    """A new solver with the geometric stars."""
    return StaticSolver(
        Operator(
            discretisation,
            LinearAssembler(discretisation.mesh, discretisation.law, discretisation.material_index)
            if discretisation.space.order == 1
            else QuadraticAssembler(discretisation),
        )
    )


def get_solver_at_case_order(problem: Problem) -> StaticSolver:
    """That of the order that the problem asks for."""
    return get_static_solver(problem, problem.case.order if isinstance(problem, Problem) else 1)


def solve_query_with(
    solve_data: Callable[[ProblemData], SolveResult],
    problem: Problem,
    discretisation: Discretisation,
    query: Query | None,
    method: str = "",
) -> Solution:
    """Check a query, solve its system, and wrap the answer. The method is by default named for the order."""
    started, queries = time.perf_counter(), discretisation.check_queries([query])
    system, method = (
        discretisation.evaluate_data(queries),
        method or element_method_name(discretisation),
    )
    return make_solution(
        problem,
        discretisation,
        queries.rows[0],
        system,
        0,
        solve_data(system),
        method,
        time.perf_counter() - started,
    )


def _temperature(problem: Problem, query: Query) -> HeatSolution:
    from nhcs_fem.analysis import heating  # which builds on this module

    return heating.Temperature(problem, query)


CoupledTemperature.solver = _temperature
