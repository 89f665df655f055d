"""The static solve."""

import time
from collections.abc import Callable
from weakref import WeakKeyDictionary

import numpy as np

from nhcs_fem.case.formulas.parameters import Query
from nhcs_fem.case.problem import Problem
from nhcs_fem.discrete.assembly import Assembler
from nhcs_fem.discrete.discretisation import Discretisation, System
from nhcs_fem.discrete.operator import Operator
from nhcs_fem.linalg.solver import LinearSolver
from nhcs_fem.linalg.stopping import TOLERANCE, check_tolerance
from nhcs_fem.results.solution import Outcome, Solution, make_solution
from nhcs_fem.support.arrays import Array
from nhcs_fem.support.errors import ConvergenceError, InputError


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


_kept: WeakKeyDictionary[Problem, Static] = WeakKeyDictionary()


def static(problem: Problem) -> Static:
    """The problem's classical solver, which is kept beside it for as long as it lives."""
    if not isinstance(problem, Problem):
        raise InputError(f"Expected a problem, as load_case gives one, not a {type(problem).__name__}.")
    if (solver := _kept.get(problem)) is None:
        d = Discretisation(problem.case)
        _kept[problem] = solver = Static(Operator(d, Assembler(d.mesh, d.law, d.zones)))
    return solver


def solution_by(
    outcome: Callable[[System], Outcome], problem: Problem, query: Query | None, method: str = "linear"
) -> Solution:
    """Check a query, solve its system, and wrap the answer."""
    started, d = time.perf_counter(), static(problem).discretisation
    queries = d.queries([query])
    system = d.system(queries)
    return make_solution(problem, d, queries.rows[0], system, 0, outcome(system), method, time.perf_counter() - started)


def solve(problem: Problem, parameters: Query | None = None, *, tolerance: float = TOLERANCE) -> Solution:
    """Solve without training, to a relative error of `tolerance`. Omitted parameters take their defaults."""
    return solution_by(lambda system: static(problem).outcome(system, check_tolerance(tolerance)), problem, parameters)
