"""What a worker does with a chunk of queries."""

import tempfile
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from nhcs_fem.analysis.reduced import ReducedBasis
from nhcs_fem.analysis.static import solution_by, static
from nhcs_fem.case.formulas.parameters import Query
from nhcs_fem.case.problem import Problem
from nhcs_fem.learning.serving.model import Model
from nhcs_fem.results.solution import Solution
from nhcs_fem.support.errors import ConvergenceError, InputError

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
        return ReducedBasis(static(self._problem))

    def __call__(self, queries: list[Query]) -> list[Row]:
        if self._model is not None and len(queries) > 1:
            try:
                return [self._row(solution) for solution in self._model.solve_many(queries)]
            except (InputError, ConvergenceError):
                pass  # one of them fails: find it by solving each alone
        return [self._alone(query) for query in queries]

    def _alone(self, query: Query) -> Row:
        try:
            return self._row(
                self._model.solve(query) if self._model else solution_by(self._basis.outcome, self._problem, query)
            )
        except InputError as error:
            return Row(BAD_INPUT, message=str(error))
        except ConvergenceError as error:
            return Row(NOT_CONVERGED, {"residual": error.residual, "iterations": error.iterations}, str(error))

    def _row(self, solution: Solution) -> Row:
        numbers = {"residual": solution.residual, **solution.summary(), "iterations": solution.iterations}
        fields = None
        if self._fields:
            with tempfile.TemporaryDirectory() as scratch:
                solution.save(Path(scratch, "fields.vtu"))
                fields = Path(scratch, "fields.vtu").read_bytes()
        shared = static(self._problem).discretisation.warnings  # which the command gives once, not in every row
        own = [warning for warning in solution.warnings if warning not in shared]
        return Row(solution.status, numbers, " ".join(own), fields)
