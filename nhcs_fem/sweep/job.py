"""Solving a chunk of a sweep's queries. This is the part that runs in a worker process.

A *query* is one set of values for the problem's parameters, and a *chunk* is a list of them. A
*classical* solve is nhcs_fem's own finite element solve, without a trained model. An *incremental*
case is a transient or nonlinear one.
"""

import tempfile
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from nhcs_fem.analysis.modes import classical_modes
from nhcs_fem.analysis.reduced_basis import ReducedBasis
from nhcs_fem.analysis.solve import solve_classical
from nhcs_fem.analysis.static import get_solver_at_case_order, solve_query_with
from nhcs_fem.analysis.stepping.incremental import SolveOptions
from nhcs_fem.case.formulas.queries import Query
from nhcs_fem.case.problem import Problem
from nhcs_fem.learning.model import Model
from nhcs_fem.results.modes import Modes
from nhcs_fem.results.solution import Solution
from nhcs_fem.utils.errors import ConvergenceError, InputError

# The statuses of a query that failed.
BAD_INPUT = "bad input"
NOT_CONVERGED = "not converged"


@dataclass(frozen=True)
class QueryOutput:
    """What a worker sends back for one query.

    Attributes
    ----------
    status
        `Solution.status`, such as "converged", or else `BAD_INPUT` or `NOT_CONVERGED`.
    numbers
        The results, by the names of their columns. A failed query has few or none.
    message
        The cause of a failure, or the query's warnings.
    field_file
        The content of a .vtu file, if fields are saved. It travels as bytes, so that the workers
        need no shared folder.
    """

    status: str
    numbers: dict[str, float] = field(default_factory=dict)
    message: str = ""
    field_file: bytes | None = None


class SweepJob:
    """A function from a chunk of queries to their outputs. A query that fails raises no error.

    Parameters
    ----------
    problem
        The problem that is swept.
    model
        The trained model that answers the queries. Without one, they are solved on a reduced basis
        where that is possible. Each worker grows its own basis from chunk to chunk.
    save_fields
        Whether each output has a field file.
    mode_count
        If it is given, each query gives this many natural frequencies in place of a solution.
    """

    def __init__(
        self, problem: Problem, model: Model | None, save_fields: bool, mode_count: int | None
    ) -> None:
        self._problem = problem
        self._model = model
        self._save_fields = save_fields
        self._mode_count = mode_count

    def __reduce__(self) -> tuple[object, ...]:
        # The reduced basis is not sent to the workers.
        return SweepJob, (self._problem, self._model, self._save_fields, self._mode_count)

    @cached_property
    def _reduced_basis(self) -> ReducedBasis:
        return ReducedBasis(get_solver_at_case_order(self._problem))

    def __call__(self, queries: list[Query]) -> list[QueryOutput]:
        """Solve the queries, all together if a model can do so."""
        is_linear_static = not (self._mode_count or self._problem.case.is_incremental)
        if self._model is not None and is_linear_static and len(queries) > 1:
            try:
                return [self._make_output(solution) for solution in self._model.solve_many(queries)]
            except (InputError, ConvergenceError):
                pass  # One of the queries fails. Solving each alone finds out which.
        return [self._solve_or_report_failure(query) for query in queries]

    def _solve_or_report_failure(self, query: Query) -> QueryOutput:
        try:
            return self._make_output(self._solve(query))
        except InputError as error:
            return QueryOutput(BAD_INPUT, message=str(error))
        except ConvergenceError as error:
            numbers = {"residual": error.residual, "iterations": error.iterations}
            return QueryOutput(NOT_CONVERGED, numbers, message=str(error))

    def _solve(self, query: Query) -> Solution | Modes:
        problem = self._problem
        case = problem.case
        model = self._model
        if self._mode_count:
            if model:
                return model.modes(query, self._mode_count)
            return classical_modes(problem, query, self._mode_count)
        if model:
            if case.is_incremental:
                return model.analyses.solve_incrementally(query, SolveOptions(keep_frames=False))
            return model.solve(query)
        if case.is_adaptive or case.is_incremental or case.moves:
            # Each query has its own refined mesh, steps or moved boundaries, so no basis can
            # serve them all.
            return solve_classical(problem, query, SolveOptions(keep_frames=False))
        discretisation = get_solver_at_case_order(problem).discretisation
        return solve_query_with(self._reduced_basis.solve, problem, discretisation, query)

    def _make_output(self, solution: Solution | Modes) -> QueryOutput:
        numbers = {
            "residual": solution.residual,
            **solution.summary(),
            "iterations": solution.iterations,
        }
        field_file = _encode_fields(solution) if self._save_fields else None

        # A row has the warnings of its own solve and of its accuracy. Those about the case are the
        # same for every query, so they are left out.
        solver_warnings = solution.postprocessor.result.warnings
        # Warnings about accuracy are common, and their commas would trip a reader that knows no
        # quotes, such as np.genfromtxt. The rarer messages keep their commas, and are quoted.
        accuracy_warnings = [text.replace(",", "") for text in solution.postprocessor.warnings]
        message = " ".join([*solver_warnings, *accuracy_warnings])
        return QueryOutput(solution.status, numbers, message, field_file)


def _encode_fields(solution: Solution | Modes) -> bytes:
    """Return the content of the solution's .vtu file."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "fields.vtu")
        solution.save(path)
        return path.read_bytes()
