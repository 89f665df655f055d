"""The untrained solve: linear finite elements."""

import time

import numpy as np

from nhcs_fem.arrays import Array
from nhcs_fem.errors import ConvergenceError, InputError
from nhcs_fem.physics.discretisation import Discretisation, System
from nhcs_fem.physics.parameters import Query
from nhcs_fem.physics.problem import Problem
from nhcs_fem.physics.solution import Outcome, Solution, make_solution
from nhcs_fem.solvers.assembly import Assembler
from nhcs_fem.solvers.linear import LinearSolver
from nhcs_fem.solvers.operator import Operator
from nhcs_fem.solvers.stopping import TOLERANCE, check_tolerance


class Classical:
    """Solves one problem's queries, keeping the pattern, and the factors or hierarchy of the last one."""

    def __init__(self, problem: Problem) -> None:
        self.discretisation = d = Discretisation(problem)
        self.operator = Operator(d, Assembler(d.mesh, d.width, d.zones))
        self._last: tuple[Array, LinearSolver] | None = None

    def solver(self, system: System) -> LinearSolver:
        """For a system of one query."""
        key, last = system.coefficients, self._last
        if last is None or not np.array_equal(last[0], key):
            solver = self.operator.solver(system.material[..., 0], system.transfer[:, 0], earlier=last and last[1])
            self._last = last = key, solver
        return last[1]

    def outcome(
        self, system: System, tolerance: float = TOLERANCE, guess: Array | None = None, aim: float | None = None
    ) -> Outcome:
        """Solve a system of one query."""
        d = self.discretisation
        try:
            guess = d.level_start(system) if guess is None else guess
            result = self.solver(system).solve(system.load, d.lift(system), guess, tolerance, aim)
        except ConvergenceError as error:
            if error.iterate is not None:
                error.iterate = d.shaped(error.iterate)
            raise
        return Outcome(
            result.values[:, 0],
            result.forces[:, 0],
            result.iterations,
            float(result.residuals[0]),
            warnings=result.warnings,
            remainder=None if result.remainder is None else result.remainder[:, 0],
        )


def classical(problem: Problem) -> Classical:
    """The problem's own solver, which lives as long as it does."""
    if not isinstance(problem, Problem):
        raise InputError(f"Expected a problem, as load_case gives one, not a {type(problem).__name__}.")
    if problem._solver is None:
        problem._solver = Classical(problem)
    solver: Classical = problem._solver
    return solver


def solve(problem: Problem, parameters: Query | None = None, *, tolerance: float = TOLERANCE) -> Solution:
    """Solve without training, to a relative error of `tolerance`. Omitted parameters take their defaults."""
    started, solver = time.perf_counter(), classical(problem)
    queries = solver.discretisation.queries([parameters])
    system = solver.discretisation.system(queries)
    outcome = solver.outcome(system, check_tolerance(tolerance))
    return make_solution(
        solver.discretisation, queries.rows[0], system, 0, outcome, "linear", time.perf_counter() - started
    )
