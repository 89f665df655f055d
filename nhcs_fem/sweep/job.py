"""What a worker does with a chunk of queries."""

import tempfile
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from nhcs_fem.analysis.modes import classical_modes
from nhcs_fem.analysis.reduced_basis import ReducedBasis
from nhcs_fem.analysis.solve import solve_classical
from nhcs_fem.analysis.static import get_solver_at_case_order, solve_query_with
from nhcs_fem.analysis.stepping.incremental import SolveOptions
from nhcs_fem.case.formulas.parameters import Query
from nhcs_fem.case.problem import Problem
from nhcs_fem.learning.model import Model
from nhcs_fem.results.modes import Modes
from nhcs_fem.results.solution import Solution
from nhcs_fem.utils.errors import ConvergenceError, InputError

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

    def __init__(
        self, problem: Problem, model: Model | None, fields: bool, modes: int | None
    ) -> None:
        self._problem, self._model, self._fields, self._modes = problem, model, fields, modes

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_basis"}

    @cached_property
    def _basis(self) -> ReducedBasis:
        return ReducedBasis(get_solver_at_case_order(self._problem))

    def __call__(self, queries: list[Query]) -> list[Row]:
        if (
            self._model is not None
            and len(queries) > 1
            and not (self._modes or self._problem.case.is_incremental)
        ):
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
            return Row(
                NOT_CONVERGED,
                {"residual": error.residual, "iterations": error.iterations},
                str(error),
            )

    def _solve(self, query: Query) -> Solution | Modes:
        case, model = self._problem.case, self._model
        if self._modes:
            return (
                model.modes(query, self._modes)
                if model
                else classical_modes(self._problem, query, self._modes)
            )
        if model:
            return (
                model.analyses.solve_incrementally(query, SolveOptions(keep_frames=False))
                if case.is_incremental
                else model.solve(query)
            )
        if case.is_adaptive or case.is_incremental or case.moves:
            # Each query has a mesh or a path of its own, so no basis can serve them.
            return solve_classical(self._problem, query, SolveOptions(keep_frames=False))
        return solve_query_with(
            self._basis.solve,
            self._problem,
            get_solver_at_case_order(self._problem).discretisation,
            query,
        )

    def _row(self, solution: Solution | Modes) -> Row:
        numbers = {
            "residual": solution.residual,
            **solution.summary(),
            "iterations": solution.iterations,
        }
        fields = None
        if self._fields:
            with tempfile.TemporaryDirectory() as scratch:
                solution.save(Path(scratch, "fields.vtu"))
                fields = Path(scratch, "fields.vtu").read_bytes()
        # The warnings that all queries share are given once, and not in every row.
        # Cautions are common, and their commas would trip a reader that knows no quotes, such as np.genfromtxt.
        own = [
            *solution.postprocessor.result.warnings,
            *(text.replace(",", "") for text in solution.postprocessor.warnings),
        ]
        return Row(solution.status, numbers, " ".join(own), fields)
