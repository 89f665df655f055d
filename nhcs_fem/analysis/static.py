"""The static solve."""

import time
from collections.abc import Callable
from weakref import WeakKeyDictionary

import numpy as np

from nhcs_fem.analysis.limits import require_memory_for_solve
from nhcs_fem.case.formulas.parameters import Query
from nhcs_fem.case.heat import Heat, Temperature
from nhcs_fem.case.problem import Problem
from nhcs_fem.discrete.assembly import Assembler
from nhcs_fem.discrete.discretisation import Discretisation, System
from nhcs_fem.discrete.operator import Operator
from nhcs_fem.discrete.quadratic_assembly import QuadraticAssembler
from nhcs_fem.linalg.solver import LinearSolver
from nhcs_fem.linalg.stopping import TOLERANCE
from nhcs_fem.results.answer import Outcome
from nhcs_fem.results.solution import Solution, make_solution
from nhcs_fem.support.arrays import Array
from nhcs_fem.support.errors import ConvergenceError, InputError

Dress = Callable[[Outcome, System], Outcome]  # adds what a model knows about an answer


def undressed(outcome: Outcome, _: System) -> Outcome:
    return outcome


def method_of(d: Discretisation) -> str:
    return ("linear", "quadratic")[d.space.order - 1]


class Static:
    """Solves with any operator, keeping the factors or the hierarchy of the last query."""

    def __init__(self, operator: Operator) -> None:
        self.operator, self.discretisation = operator, operator.discretisation
        self._last: tuple[Array, LinearSolver] | None = None

    def solver(self, system: System) -> LinearSolver:
        """For a system of one query."""
        known, solver = self._last or (None, None)
        if solver is None or known is None or not np.array_equal(known, system.coefficients):
            solver = self.operator.solver(system.material[..., 0], system.transfer[:, 0], earlier=solver)
            self._last = system.coefficients, solver
        return solver

    def outcome(
        self, system: System, tolerance: float = TOLERANCE, guess: Array | None = None, aim: float | None = None
    ) -> Outcome:
        """Solve a system of one query."""
        constraints, load = self.discretisation.constraints, self.operator.load(system)
        guess = constraints.level_start(system.held) if guess is None else guess
        try:
            result = self.solver(system).solve(load, constraints.lift(system.held), guess, tolerance, aim)
        except ConvergenceError as error:
            if error.iterate is not None:
                error.iterate = self.discretisation.shaped(error.iterate)
            raise
        return Outcome(
            result.values[:, 0],
            result.forces[:, 0],
            result.iterations,
            float(result.residuals[0]),
            warnings=result.warnings,
            remainder=None if result.remainder is None else result.remainder[:, 0],
        )


_kept: WeakKeyDictionary[Problem, dict[tuple[int, bool], Static]] = WeakKeyDictionary()


def static(problem: Problem, order: int = 1, real: bool = False) -> Static:
    """The problem's classical solver of some order, which is kept beside it for as long as it lives."""
    if not isinstance(problem, Problem):
        raise InputError(f"Expected a problem, as load_case gives one, not a {type(problem).__name__}.")
    solvers = _kept.setdefault(problem, {})
    if (order, real) not in solvers:
        require_memory_for_solve(problem.case, order)
        solvers[order, real] = static_on(Discretisation(problem.case, order, real))
    return solvers[order, real]


def static_on(d: Discretisation) -> Static:
    """A new solver with the geometric stars."""
    return Static(Operator(d, Assembler(d.mesh, d.law, d.zones) if d.space.order == 1 else QuadraticAssembler(d)))


def own_static(problem: Problem) -> Static:
    """That of the order that the problem asks for."""
    return static(problem, problem.case.order if isinstance(problem, Problem) else 1)


def solution_by(
    outcome: Callable[[System], Outcome], problem: Problem, d: Discretisation, query: Query | None, method: str = ""
) -> Solution:
    """Check a query, solve its system, and wrap the answer. The method is by default named for the order."""
    started, queries = time.perf_counter(), d.queries([query])
    system, method = d.system(queries), method or method_of(d)
    return make_solution(problem, d, queries.rows[0], system, 0, outcome(system), method, time.perf_counter() - started)


def _temperature(problem: Problem, query: Query) -> Temperature:
    from nhcs_fem.analysis import heating  # which builds on this module

    return heating.Temperature(problem, query)


Heat.solver = _temperature
