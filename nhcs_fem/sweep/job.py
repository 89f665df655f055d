"""What a worker does with a chunk of queries."""

import tempfile
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from nhcs_fem.analysis.adaptive import untrained
from nhcs_fem.analysis.modes import untrained_modes
from nhcs_fem.analysis.reduced import ReducedBasis
from nhcs_fem.analysis.static import own_static, solution_by
from nhcs_fem.analysis.stepping.run import Run
from nhcs_fem.case.formulas.parameters import Query
from nhcs_fem.case.problem import Problem
from nhcs_fem.learning.serving.model import Model
from nhcs_fem.results.modes import Modes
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

    def __init__(self, problem: Problem, model: Model | None, fields: bool, modes: int | None) -> None:
        self._problem, self._model, self._fields, self._modes = problem, model, fields, modes

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_basis"}

    @cached_property
    def _basis(self) -> ReducedBasis:
        return ReducedBasis(own_static(self._problem))

    def __call__(self, queries: list[Query]) -> list[Row]:
        if self._model is not None and len(queries) > 1 and not (self._modes or self._problem.case.stepped):
            try:
                return [self._row(solution) for solution in self._model.solve_many(queries)]
            except (InputError, ConvergenceError):
                pass  # one of them fails: find it by solving each alone
        return [self._alone(query) for query in queries]

    def _alone(self, query: Query) -> Row:
        try:
            return self._row(self._solve(query))
        except InputError as error:
            return Row(BAD_INPUT, message=str(error))
        except ConvergenceError as error:
            return Row(NOT_CONVERGED, {"residual": error.residual, "iterations": error.iterations}, str(error))

    def _solve(self, query: Query) -> Solution | Modes:
        case, model = self._problem.case, self._model
        if self._modes:
            return model.modes(query, self._modes) if model else untrained_modes(self._problem, query, self._modes)
        if model:
            return model.analyses.stepped(query, Run(frames=False)) if case.stepped else model.solve(query)
        if case.is_adaptive or case.stepped or case.moves:
            # Each query has a mesh or a path of its own, so no basis can serve them.
            return untrained(self._problem, query, Run(frames=False))
        return solution_by(self._basis.outcome, self._problem, own_static(self._problem).discretisation, query)

    def _row(self, solution: Solution | Modes) -> Row:
        numbers = {"residual": solution.residual, **solution.summary(), "iterations": solution.iterations}
        fields = None
        if self._fields:
            with tempfile.TemporaryDirectory() as scratch:
                solution.save(Path(scratch, "fields.vtu"))
                fields = Path(scratch, "fields.vtu").read_bytes()
        # The warnings that all queries share are given once, and not in every row.
        # Cautions are common, and their commas would trip a reader that knows no quotes, such as np.genfromtxt.
        own = [*solution.answer.outcome.warnings, *(text.replace(",", "") for text in solution.answer.cautions)]
        return Row(solution.status, numbers, " ".join(own), fields)
