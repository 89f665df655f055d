"""A trained model: answering queries, and saying how far each answer can be trusted.

A *query* is one set of values for the problem's parameters. The *ground truth* is the accurate
solution that a model is trained on. The *corrector* is the CNN inside the learned operator.
"""

import time
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from nhcs_fem.analysis.static import require_problem
from nhcs_fem.analysis.stepping.incremental import SolveOptions, check_series_path
from nhcs_fem.case.formulas.queries import Query
from nhcs_fem.case.problem import Problem
from nhcs_fem.learning.analyses import METHOD, LearnedAnalyses
from nhcs_fem.learning.effective_material import write_effective_material
from nhcs_fem.learning.geometry.model_geometry import ModelGeometry
from nhcs_fem.learning.model_check import fits_geometry
from nhcs_fem.learning.model_file import read_model_file, write_model_file
from nhcs_fem.learning.models.conditioned import problem_on_shape, unmoved_problem
from nhcs_fem.learning.runtime.query import PreparedBatch
from nhcs_fem.learning.trained_state import TrainedState
from nhcs_fem.results.modes import Modes
from nhcs_fem.results.solution import Solution, make_solution
from nhcs_fem.results.solve_result import SolveResult
from nhcs_fem.utils.errors import InputError
from nhcs_fem.utils.executors import batched
from nhcs_fem.utils.files import PathLike

if TYPE_CHECKING:
    from nhcs_fem.nn.model import NHCS

FALLBACK_WARNING = (
    "The learned iteration did not converge, so this is the classical answer of linear elements."
)


class Model:
    """A trained surrogate of one problem, as `train` and `load_model` give it.

    It solves on the problem's own mesh, with about the accuracy of its much finer ground truth.
    Loading and solving do not import torch.

    Attributes
    ----------
    problem
        The problem that it solves.
    report
        Its errors on held-out samples beside those of linear elements, and what training cost.

    Examples
    --------
    >>> import skfem
    >>> import nhcs_fem as nhcs
    >>> problem = nhcs.Poisson(
    ...     skfem.MeshTri().refined(3),
    ...     parameters={"a": {"range": [1, 2]}},
    ...     domain={"source": "a * 2 * pi^2 * sin(pi * x) * sin(pi * y)"},
    ...     boundary={"all": {"value": 0}},
    ... )
    >>> exact = "a * sin(pi * x) * sin(pi * y)"
    >>> model = nhcs.train(problem, truth=exact, corrector=False, progress=False)
    >>> solutions = model.solve_many([{"a": 1}, {"a": 2}])
    >>> [round(float(solution.values.max()), 3) for solution in solutions]
    [1.0, 2.0]
    >>> model.to_torch()([{"a": 2}]).shape
    torch.Size([1, 81])
    """

    def __init__(
        self, problem: Problem, state: TrainedState, geometry: ModelGeometry | None = None
    ) -> None:
        self.problem = unmoved_problem(problem)
        self.report = state.report
        self.state = state
        self.geometry = geometry or state.model_type.build_geometry(self.problem, state.grid)
        self.solver = state.model_type.query_solver(self.geometry, state.weights)
        self.analyses = LearnedAnalyses(self.problem, state, self.geometry)

    def solve(self, parameters: Query | None = None, *, series: PathLike | None = None) -> Solution:
        """Answer one query.

        Parameters
        ----------
        parameters
            The values of the problem's parameters. Those that are left out take their defaults.
        series
            A .pvd file, to which a transient case writes its frames as they come.

        Returns
        -------
        Solution
            Its warnings say if the query is unlike those of training. If the learned iteration
            fails, it is the answer of linear elements, and a warning says that.
        """
        options = SolveOptions(progress=True, series=check_series_path(self.problem, series))
        if self.problem.case.is_incremental:
            return self.analyses.solve_incrementally(parameters, options)
        return self._solve_batch([parameters])[0]

    def solve_many(self, queries: Iterable[Query | None]) -> list[Solution]:
        """Answer many queries, with the answers that `solve` gives.

        For a steady, linear case this is quicker, since several queries share each pass over the
        matrices.

        Parameters
        ----------
        queries
            One dictionary of parameter values for each query.

        Returns
        -------
        list of Solution
            The solutions, in the order of the queries.
        """
        if isinstance(queries, dict | str):
            raise InputError("solve_many takes a list of queries, each a dict of parameters.")
        if self.problem.case.is_incremental:
            return [self.analyses.solve_incrementally(query, SolveOptions()) for query in queries]
        solutions = []
        for batch in batched(queries, self.solver.batch_size):
            solutions += self._solve_batch(batch)
        return solutions

    def modes(self, parameters: Query | None = None, count: int = 6) -> Modes:
        """Find the lowest natural frequencies. A model that was trained for any load does it best.

        Parameters
        ----------
        parameters
            The values of the problem's parameters.
        count
            The number of modes.

        Returns
        -------
        Modes
            The frequencies and the mode shapes.

        Raises
        ------
        InputError
            If the model has a corrector, or was trained by the paper's recipe.
        """
        return self.analyses.modes(parameters, count)

    def save(self, path: PathLike) -> None:
        """Write the model to a .safetensors file, which `load_model` opens for the same problem."""
        write_model_file(path, self.state)

    def save_material(self, path: PathLike, parameters: Query | None = None) -> None:
        """Write each cell's learned effective material, and its ratio to the nominal one.

        Parameters
        ----------
        path
            A .vtu or .vtk file.
        parameters
            The query whose material is the nominal one.
        """
        write_effective_material(self.solver.operator_for(parameters), parameters, path)

    def to_torch(self) -> "NHCS":
        """Return the model as a torch module, which gives the same values at the vertices.

        The module has its own copy of the weights, so training it leaves this model as it is.

        Returns
        -------
        nhcs_fem.nn.NHCS
            The module.

        Raises
        ------
        InputError
            If the problem is transient or nonlinear.
        """
        # These import torch, which is slow.
        from nhcs_fem.nn.building import build_module
        from nhcs_fem.nn.model import Blueprint

        weights = self.state.weights
        blueprint = Blueprint(self.state.model_type, self.geometry, weights)
        return build_module(blueprint, with_corrector=bool(weights.corrector_layers))

    def _solve_batch(self, queries: Sequence[Query | None]) -> list[Solution]:
        """Answer steady, linear queries that can be prepared together."""
        start_time = time.perf_counter()
        batch = self.solver.prepare(queries)
        solved = self.solver.solve(batch.data, conditioning_inputs=batch.conditioning_inputs)
        has_converged = solved.steps > 0
        warnings_by_query = self.state.training_distribution.check(
            batch.geometry, batch.queries, np.where(has_converged, solved.correction_sizes, 0)
        )

        results = []
        for column, warnings in enumerate(warnings_by_query):
            if has_converged[column]:
                warnings = warnings + self.analyses.check_loads(batch.data, column)
                conditioned = solved.conditioned.get(column)
                result = solved.for_query(column)
                result = self.analyses.complete(result, batch.data, column, warnings, conditioned)
                results.append((result, METHOD))
            else:
                results.append((self._solve_untrained(batch, column, warnings), "linear"))

        seconds_per_query = (time.perf_counter() - start_time) / len(queries)
        problem = problem_on_shape(self.problem, batch.geometry)
        return [
            make_solution(
                problem,
                batch.geometry.discretisation,
                batch.queries.rows[column],
                batch.data,
                column,
                result,
                method,
                seconds_per_query,
            )
            for column, (result, method) in enumerate(results)
        ]

    def _solve_untrained(
        self, batch: PreparedBatch, column: int, warnings: list[str]
    ) -> SolveResult:
        """Answer one query with linear elements, after the learned iteration has failed on it."""
        result = batch.geometry.linear_elements.solve(batch.data[[column]])
        standing_warnings = self.state.standing_warnings
        return replace(
            result, warnings=(*warnings, *standing_warnings, FALLBACK_WARNING, *result.warnings)
        )

    def __reduce__(self) -> tuple[type["Model"], tuple[Problem, TrainedState]]:
        # A worker process rebuilds the matrices, which is cheaper than sending them.
        return Model, (self.problem, self.state)

    def __repr__(self) -> str:
        report = self.report
        return (
            f"Model({self.problem.physics} on {self.problem.mesh.name}, {report.recipe} recipe: "
            f"held-out relative MSE {report.median:.1e}, against {report.linear_median:.1e} for "
            "linear elements)"
        )


def transfer_model(model: Model, problem: Problem) -> Model:
    """Return the model for another problem that it serves, or refuse one that it does not."""
    if model.problem is problem:
        return model
    mismatch = model.state.describe_mismatch(problem.case)
    if mismatch:
        raise InputError(f"The model was trained on another problem: {mismatch}.")
    return Model(problem, model.state)


def load_model(path: PathLike, problem: Problem) -> Model:
    """Open a model file that `Model.save` wrote.

    Parameters
    ----------
    path
        The .safetensors file. Files of every earlier release open too.
    problem
        The problem that the model was trained on. If that was for any load, its loads may differ.

    Returns
    -------
    Model
        The model, ready to solve.

    Raises
    ------
    InputError
        If the file is damaged, or was trained on another problem. The message says what differs.

    Examples
    --------
    >>> import skfem
    >>> import nhcs_fem as nhcs
    >>> problem = nhcs.Poisson(
    ...     skfem.MeshTri().refined(2),
    ...     parameters={"a": {"range": [1, 2]}},
    ...     domain={"source": "a"},
    ...     boundary={"all": {"value": 0}},
    ... )
    >>> nhcs.train(problem, corrector=False, progress=False).save("heat.safetensors")
    >>> model = nhcs.load_model("heat.safetensors", problem)
    >>> model.solve({"a": 1.5}).method
    'nhcs'
    """
    require_problem(problem)
    state = read_model_file(path)
    name = Path(path).name
    mismatch = state.describe_mismatch(problem.case)
    if mismatch:
        raise InputError(
            f"{name} was trained on another problem: {mismatch}. Train a model for this one."
        )
    problem = unmoved_problem(problem)
    geometry = state.model_type.build_geometry(problem, state.grid)
    if not fits_geometry(state, geometry):
        raise InputError(f"{name} is damaged: its tensors do not fit the mesh.")
    return Model(problem, state, geometry)
