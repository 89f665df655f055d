"""The static solve: K u = f for a steady, linear case, under its constraints.

A *query* is one set of values for the problem's parameters, and its *data* are the materials, loads
and Dirichlet values that it gives. Their arrays end in a batch axis, which has the length 1 here.

`StaticSolver` works with any operator: the *classical* one of ordinary finite elements, or a
learned one. `get_static_solver` gives a problem's classical solver, which the other analyses also
use to reach its discretisation and its operator.
"""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nhcs_fem.analysis.limits import require_memory_for_solve
from nhcs_fem.case.formulas.queries import Query
from nhcs_fem.case.problem import Problem
from nhcs_fem.discrete.assembly import LinearAssembler
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.discrete.operator import Operator
from nhcs_fem.discrete.problem_data import ProblemData
from nhcs_fem.discrete.quadratic_assembly import QuadraticAssembler
from nhcs_fem.linalg.solver import LinearSolver
from nhcs_fem.linalg.stopping_rule import DEFAULT_TOLERANCE
from nhcs_fem.results.solution import Solution, make_solution
from nhcs_fem.results.solve_result import SolveResult
from nhcs_fem.utils.arrays import FloatArray
from nhcs_fem.utils.errors import ConvergenceError, InputError

# A function by which a trained model adds its learned stress and its warnings to a result.
ResultHook = Callable[[SolveResult, ProblemData], SolveResult]


def no_post_processing(result: SolveResult, _: ProblemData) -> SolveResult:
    """Leave a result as it is. This is the `ResultHook` of a classical solve."""
    return result


def element_method_name(discretisation: Discretisation) -> str:
    """Name the elements, as `Solution.method` does for a classical solve."""
    return "linear" if discretisation.space.order == 1 else "quadratic"


class PreparedSolver(NamedTuple):
    """A linear solver, with the coefficients of the matrix that it was set up for."""

    coefficients: FloatArray
    solver: LinearSolver


class StaticSolver:
    """Solves the steady, linear equations of an operator, one query at a time.

    It keeps the factorisation or the multigrid hierarchy of the last query. A query with the same
    stiffness matrix reuses all of it, and any other reuses the fill-reducing ordering or
    multigrid's aggregates.
    """

    def __init__(self, operator: Operator) -> None:
        self.operator = operator
        self.discretisation = operator.discretisation
        self._last: PreparedSolver | None = None

    def linear_solver(self, data: ProblemData) -> LinearSolver:
        """Return the solver for the stiffness matrix of one query's data."""
        last = self._last  # Read it once, since another thread may replace it.
        if last is not None and np.array_equal(last.coefficients, data.coefficients):
            return last.solver
        solver = self.operator.make_solver(
            data.material[..., 0], data.transfer[:, 0], earlier=last.solver if last else None
        )
        self._last = PreparedSolver(data.coefficients, solver)
        return solver

    def solve(
        self,
        data: ProblemData,
        tolerance: float = DEFAULT_TOLERANCE,
        guess: FloatArray | None = None,
        target_tolerance: float | None = None,
    ) -> SolveResult:
        """Solve the equations of one query.

        Parameters
        ----------
        data
            The materials, loads and Dirichlet values of a batch of one query.
        tolerance
            The relative error that the result must reach.
        guess : (dofs, 1)
            An initial guess, which must satisfy the constraints.
        target_tolerance
            A smaller error at which the iteration aims, though it need not reach it.
        """
        constraints = self.discretisation.constraints
        load = self.operator.load(data)
        if guess is None:
            guess = constraints.initial_guess(data.dirichlet_values)
        try:
            solver = self.linear_solver(data)
            lift = constraints.lift(data.dirichlet_values)
            result = solver.solve(load, lift, guess, tolerance, target_tolerance)
        except ConvergenceError as error:
            if error.iterate is not None:
                error.iterate = self.discretisation.reshape_by_node(error.iterate)
            raise
        return SolveResult(
            values=result.values[:, 0],
            reaction_forces=result.reactions[:, 0],
            iterations=result.iterations,
            residual=float(result.relative_residuals[0]),
            warnings=result.warnings,
            remainder=None if result.remainder is None else result.remainder[:, 0],
        )


def get_static_solver(
    problem: Problem, order: int = 1, curved_geometry: bool = False
) -> StaticSolver:
    """Return the problem's classical solver, which is built once and kept in its set-up.

    Parameters
    ----------
    order
        The order of the elements, whatever the case asks for.
    curved_geometry
        Whether linear elements take their volumes and areas from the curved part, and not from
        their own straight-sided cells.

    Raises
    ------
    InputError
        If `problem` is not a problem, or if its solve would not fit in memory.
    """
    require_problem(problem)

    def build() -> StaticSolver:
        require_memory_for_solve(problem.case, order)
        return build_static_solver(Discretisation(problem.case, order, curved_geometry))

    return problem.setup.get(("static solver", order, curved_geometry), build)


def get_solver_at_case_order(problem: Problem) -> StaticSolver:
    """Return the problem's classical solver, with elements of the order that its case asks for."""
    require_problem(problem)
    return get_static_solver(problem, problem.case.order)


def require_problem(problem: object) -> None:
    """Refuse an argument that is not a problem, such as the path of a case file."""
    if not isinstance(problem, Problem):
        raise InputError(
            f"Expected a problem, as load_case gives one, not a {type(problem).__name__}."
        )


def build_static_solver(discretisation: Discretisation) -> StaticSolver:
    """Build a new classical solver, whose operator has nothing learned in it."""
    if discretisation.space.order == 1:
        assembler = LinearAssembler(
            discretisation.mesh, discretisation.law, discretisation.material_index
        )
        return StaticSolver(Operator(discretisation, assembler))
    return StaticSolver(Operator(discretisation, QuadraticAssembler(discretisation)))


def solve_query_with(
    solve_data: Callable[[ProblemData], SolveResult],
    problem: Problem,
    discretisation: Discretisation,
    query: Query | None,
    method: str = "",
) -> Solution:
    """Check a query, evaluate its data, pass them to `solve_data` and make a `Solution`.

    `method` becomes `Solution.method`. By default it names the order of the elements.
    """
    started = time.perf_counter()
    queries = discretisation.check_queries([query])
    data = discretisation.evaluate_data(queries)
    result = solve_data(data)
    return make_solution(
        problem,
        discretisation,
        parameters=queries.rows[0],
        data=data,
        column=0,
        result=result,
        method=method or element_method_name(discretisation),
        seconds=time.perf_counter() - started,
    )
