"""A trained model: answering queries, with the truth about each answer."""

import time
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from nhcs_fem.analysis.static import get_static_solver
from nhcs_fem.analysis.stepping.incremental import SolveOptions, check_series_path
from nhcs_fem.case.formulas.parameters import Query
from nhcs_fem.case.problem import Problem, problem_with_case
from nhcs_fem.discrete.discretisation import ProblemData
from nhcs_fem.discrete.forms.residual_form import LinearResidualForm
from nhcs_fem.learning import model_file
from nhcs_fem.learning.analyses import LearnedAnalyses, problem_of
from nhcs_fem.learning.geometry.model_geometry import ModelGeometry
from nhcs_fem.learning.runtime.conditioning import prepare_conditioning_inputs
from nhcs_fem.learning.runtime.preconditioner import central_coefficients
from nhcs_fem.learning.runtime.query import QuerySolver
from nhcs_fem.learning.trained_state import TrainedState
from nhcs_fem.linalg.block_matrix import SIMD_BATCH_SIZE
from nhcs_fem.results.modes import Modes
from nhcs_fem.results.postprocessor import CONVERGED, SolveResult
from nhcs_fem.results.solution import Solution, make_solution
from nhcs_fem.results.vtk_output import make_grid, region_tags, write_grid
from nhcs_fem.utils.errors import InputError
from nhcs_fem.utils.executors import batched
from nhcs_fem.utils.files import PathLike

BATCH_UNKNOWNS = (
    300_000  # in all the queries that are evaluated together: bounds memory and stays in cache
)
FIXED_STEPS = "fixed steps"


class Model:
    """What `train` and `load_model` give. `report` holds its held-out error beside that of linear elements."""

    def __init__(
        self, problem: Problem, state: TrainedState, structure: ModelGeometry | None = None
    ) -> None:
        if problem.case.unmoved:  # a solution's own, which its query had moved
            problem, structure = problem_with_case(problem, problem.case.unmoved), None
        self.problem, self.report, self.state = problem, state.report, state
        self._structure = structure = structure or structure_for(problem, state)
        d = structure.discretisation
        if not problem.case.is_incremental:
            self.path = QuerySolver(structure, state.weights, central_coefficients(d))
        self.analyses = LearnedAnalyses(problem, state, structure)

    def solve(self, parameters: Query | None = None, *, series: PathLike | None = None) -> Solution:
        """Answer one query. Omitted parameters take their defaults. `series` is as for `nhcs_fem.solve`."""
        run = SolveOptions(progress=True, series=check_series_path(self.problem, series))
        return (
            self.analyses.solve_incrementally(parameters, run)
            if self.problem.case.is_incremental
            else self._solve_batch([parameters])[0]
        )

    def modes(self, parameters: Query | None = None, count: int = 6) -> Modes:
        """The lowest natural frequencies. A model that was trained for any load serves them best."""
        return self.analyses.modes(parameters, count)

    def solve_many(self, queries: Iterable[Query | None]) -> list[Solution]:
        """Answer many queries, several to each pass over the matrices. The answers are those of `solve`."""
        if isinstance(queries, dict | str):
            raise InputError("solve_many takes a list of queries, each a dict of parameters.")
        if self.problem.case.is_incremental:
            return [self.analyses.solve_incrementally(query, SolveOptions()) for query in queries]
        size = (
            1
            if self._structure.conditioning
            else max(
                BATCH_UNKNOWNS // self._structure.discretisation.dof_count // SIMD_BATCH_SIZE, 1
            )
            * SIMD_BATCH_SIZE
        )
        return [
            solution for batch in batched(queries, size) for solution in self._solve_batch(batch)
        ]

    def save(self, path: PathLike) -> None:
        """Write a .safetensors file, which `load_model` opens for the same problem."""
        model_file.write(path, self.state)

    def save_material(self, path: PathLike, parameters: Query | None = None) -> None:
        """Write the learned effective material of each cell, and its ratio to the nominal one, as .vtu or .vtk."""
        structure, weights = self._structure, self.state.weights
        if structure.conditioning:
            tailored = self.analyses.tailored(parameters)
            structure, weights = tailored.conditioning_input.geometry, tailored.weights
        d, mesh = structure.discretisation, structure.mesh
        system = LinearResidualForm(
            structure.linear_elements.operator, d.check_queries([parameters])
        ).initial_data
        factors = (
            weights.stiffening
            * (weights.edge_scale[self._structure.complex.cell_faces(1)] ** 2).mean(axis=1)[:, None]
        )
        nominal = system.material_of(0)[d.material_index]
        if weights.stars is not None:  # the nearest material of the law's own kind to Gᵀ C G
            own, moduli = (
                np.eye(d.law.diagonal_term_count)[d.law.diagonal_term_index],
                nominal[:, d.law.diagonal_term_index],
            )
            diagonal = np.einsum(
                "cji,cji->ci",
                weights.stars,
                d.law.constitutive_matrix(nominal * factors) @ weights.stars,
            )
            d.law.diagonal_coefficients(factors)[:] = (diagonal / moduli) @ (own / own.sum(axis=0))
        learned, given = (
            d.law.material_constants(moduli) for moduli in (nominal * factors, nominal)
        )
        stiffness = next(iter(learned))
        fields = learned | {
            "stiffening": learned[stiffness] / given[stiffness],
            "region": region_tags(mesh),
        }
        write_grid(make_grid(mesh.points, mesh.cells, {}, fields), path)

    def _solve_batch(self, batch: list[Query | None]) -> list[Solution]:
        started, structure, d = time.perf_counter(), self._structure, self._structure.discretisation
        problem, fittings = (
            self.problem,
            prepare_conditioning_inputs(structure, batch) if structure.conditioning else None,
        )
        if fittings:  # of one query
            structure, queries = fittings[0].geometry, fittings[0].queries
            problem, d = problem_of(problem, structure), structure.discretisation
        else:
            queries = d.check_queries(batch)
        system = d.evaluate_data(queries)
        answers, outcomes = self.path.solve(system, None, fittings), []
        for i, warnings in enumerate(
            self.state.training_distribution.check(
                structure, queries, answers.correction_sizes * (answers.steps > 0)
            )
        ):
            steps, residual, status = int(answers.steps[i]), float(answers.residuals[i]), CONVERGED
            if steps == 0:
                outcomes.append(
                    ("linear", _fallback(structure, system[[i]], [*warnings, *self.state.caveats]))
                )
                continue
            own = answers.warnings.get(i, ())
            if structure.fixed_steps:
                status = FIXED_STEPS
                own = (
                    f"The paper's recipe stops after {steps} steps, converged or not: the residual is {residual:.1e}.",
                )
            outcome = SolveResult(
                answers.values[i], answers.reactions[i], steps, residual, status, own
            )
            outcome = self.analyses.dressed(
                outcome, system, i, warnings, answers.conditioned.get(i)
            )
            if refined := answers.refined.get(i):
                remainder = None if refined.remainder is None else refined.remainder[:, 0]
                outcome = replace(
                    outcome, warnings=outcome.warnings + refined.warnings, remainder=remainder
                )
            outcomes.append(("nhcs", outcome))
        seconds = (time.perf_counter() - started) / len(batch)
        return [
            make_solution(problem, d, queries.rows[i], system, i, outcome, method, seconds)
            for i, (method, outcome) in enumerate(outcomes)
        ]

    def __reduce__(self) -> tuple[object, ...]:
        return Model, (self.problem, self.state)

    def __repr__(self) -> str:
        report = self.report
        return (
            f"Model({self.problem.physics} on {self.problem.mesh.name}, {report.recipe} recipe: held-out "
            f"relative MSE {report.median:.1e}, against {report.linear_median:.1e} for linear elements)"
        )


def _fallback(structure: ModelGeometry, system: ProblemData, warnings: list[str]) -> SolveResult:
    outcome = structure.linear_elements.solve(system)
    failed = "The learned iteration did not converge, so this is the classical answer of linear elements."
    return replace(outcome, warnings=(*warnings, failed, *outcome.warnings))


def structure_for(problem: Problem, learned: TrainedState) -> ModelGeometry:
    return ModelGeometry(
        get_static_solver(problem, curved_geometry=learned.weights.stars is not None),
        learned.fixed_steps,
        learned.grid,
        learned.tailoring,
    )


def transfer_model(model: Model, problem: Problem) -> Model:
    """The model for another problem that it serves."""
    if model.problem is problem:
        return model
    if changes := model.state.describe_mismatch(problem.case):
        raise InputError(f"The model was trained on another problem: {changes}.")
    return Model(problem, model.state)


def load_model(path: PathLike, problem: Problem) -> Model:
    """Open a model file for the case that it was trained on or, if that was for any load, for one with other loads."""
    case, learned, name = (
        get_static_solver(problem).discretisation.case,
        model_file.read(path),
        Path(path).name,
    )
    if changes := learned.describe_mismatch(case):
        raise InputError(
            f"{name} was trained on another problem: {changes}. Train a model for this one."
        )
    problem = problem_with_case(problem, case.unmoved) if case.unmoved else problem
    structure = structure_for(problem, learned)
    if not model_file.fits(learned, structure):
        raise InputError(f"{name} is damaged: its tensors do not fit the mesh.")
    return Model(problem, learned, structure)
