"""What a worker does with a chunk of queries."""

import tempfile
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from nhcs_fem.errors import ConvergenceError, InputError
from nhcs_fem.learning.model import Model
from nhcs_fem.physics.parameters import Query
from nhcs_fem.physics.problem import Problem
from nhcs_fem.physics.solution import Solution, make_solution
from nhcs_fem.solvers.classical import classical
from nhcs_fem.solvers.reduced import ReducedBasis

BAD_INPUT, NOT_CONVERGED = "bad input", "not converged"


@dataclass(frozen=True)
class Row:
    """One query's results. Its fields travel as a file's bytes, so workers need no shared folder."""

    status: str
    numbers: dict[str, float] = field(default_factory=dict)
    message: str = ""
    fields: bytes | None = None


class Job:
    """Solves with the model or, without one, on a reduced basis that grows from chunk to chunk."""

    def __init__(self, problem: Problem, model: Model | None, fields: bool) -> None:
        self._problem, self._model, self._fields = problem, model, fields

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_basis"}

    @cached_property
    def _basis(self) -> ReducedBasis:
        return ReducedBasis(classical(self._problem))

    def __call__(self, queries: list[Query]) -> list[Row]:
        if self._model is not None and len(queries) > 1:
            try:
                return [self._row(solution) for solution in self._model.solve_many(queries)]
            except (InputError, ConvergenceError):
                pass  # one of them fails: find it by solving each alone
        return [self._alone(query) for query in queries]

    def _alone(self, query: Query) -> Row:
        try:
            return self._row(self._untrained(query) if self._model is None else self._model.solve(query))
        except InputError as error:
            return Row(BAD_INPUT, message=str(error))
        except ConvergenceError as error:
            return Row(NOT_CONVERGED, {"residual": error.residual, "iterations": error.iterations}, str(error))

    def _untrained(self, query: Query) -> Solution:
        d = classical(self._problem).discretisation
        queries = d.queries([query])
        system = d.system(queries)
        return make_solution(d, queries.rows[0], system, 0, self._basis.outcome(system), "linear", 0.0)

    def _row(self, solution: Solution) -> Row:
        # The model's own problem may lack this one's probes.
        solution = replace(solution, problem=self._problem, _discretisation=classical(self._problem).discretisation)
        numbers = {"residual": solution.residual, **solution.summary(), "iterations": solution.iterations}
        fields = None
        if self._fields:
            with tempfile.TemporaryDirectory() as scratch:
                solution.save(Path(scratch, "fields.vtu"))
                fields = Path(scratch, "fields.vtu").read_bytes()
        return Row(solution.status, numbers, " ".join(solution._outcome.warnings), fields)
