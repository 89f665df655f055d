"""A trained model: answering queries, with the truth about each answer."""

import time
from collections.abc import Iterable
from dataclasses import replace

from nhcs_fem.analysis.static import static
from nhcs_fem.case.formulas.parameters import Query
from nhcs_fem.case.problem import Problem
from nhcs_fem.discrete.discretisation import System
from nhcs_fem.learning.serving import model_file
from nhcs_fem.learning.serving.guards import Guards
from nhcs_fem.learning.serving.model_file import Learned
from nhcs_fem.learning.serving.preconditioner import central_coefficients
from nhcs_fem.learning.serving.query import QueryPath
from nhcs_fem.learning.serving.raster import Grid
from nhcs_fem.learning.serving.report import Report
from nhcs_fem.learning.serving.structure import FixedSteps, Structure, Weights
from nhcs_fem.linalg.blocks import LANES
from nhcs_fem.results.answer import CONVERGED, Outcome
from nhcs_fem.results.grid import make_grid, region_tags, write_grid
from nhcs_fem.results.solution import Solution, make_solution
from nhcs_fem.support.errors import InputError
from nhcs_fem.support.executors import batched
from nhcs_fem.support.files import PathLike

BATCH_UNKNOWNS = 300_000  # in all the queries that are evaluated together: bounds memory and stays in cache
FIXED_STEPS = "fixed steps"


class Model:
    """What `train` and `load_model` give. `report` holds its held-out error beside that of linear elements."""

    def __init__(self, problem: Problem, learned: Learned) -> None:
        self.problem, self.report, self.learned = problem, learned.report, learned
        self._structure = structure = learned.structure
        self.path = QueryPath(structure, learned.weights, central_coefficients(structure.discretisation))

    def solve(self, parameters: Query | None = None) -> Solution:
        """Answer one query. Omitted parameters take their defaults."""
        return self._solve_batch([parameters])[0]

    def solve_many(self, queries: Iterable[Query | None]) -> list[Solution]:
        """Answer many queries, several to each pass over the matrices. The answers are those of `solve`."""
        if isinstance(queries, dict | str):
            raise InputError("solve_many takes a list of queries, each a dict of parameters.")
        size = max(BATCH_UNKNOWNS // self._structure.discretisation.unknowns // LANES, 1) * LANES
        return [solution for batch in batched(queries, size) for solution in self._solve_batch(batch)]

    def save(self, path: PathLike) -> None:
        """Write a .safetensors file, which `load_model` opens for the same problem."""
        model_file.write(path, self.learned)

    def save_material(self, path: PathLike, parameters: Query | None = None) -> None:
        """Write the learned effective material of each cell, and its ratio to the nominal one, as .vtu or .vtk."""
        d, weights, mesh = self._structure.discretisation, self.path.weights, self.problem.mesh
        system = d.system(d.queries([parameters]))
        factors = (
            weights.stiffening * (weights.edge_scale[self._structure.complex.cell_faces(1)] ** 2).mean(axis=1)[:, None]
        )
        nominal = (system.material[..., 0] / system.thickness)[d.zones]
        learned, given = (d.law.constants(moduli) for moduli in (nominal * factors, nominal))
        stiffness = next(iter(learned))
        fields = learned | {"stiffening": learned[stiffness] / given[stiffness], "region": region_tags(mesh)}
        write_grid(make_grid(mesh.points, mesh.cells, {}, fields), path)

    def _solve_batch(self, batch: list[Query | None]) -> list[Solution]:
        started, structure, d = time.perf_counter(), self._structure, self._structure.discretisation
        queries = d.queries(batch)
        system = d.system(queries)
        answers, outcomes = self.path.solve(system), []
        # Only a fit to data changes the material itself; elsewhere the stars correct the mesh's error.
        stiffening = self.path.weights.stiffening if self.report.recipe == "data" else None
        for i, warnings in enumerate(
            self.learned.guards.check(structure, queries, answers.corrections * (answers.steps > 0))
        ):
            steps, residual, status = int(answers.steps[i]), float(answers.residuals[i]), CONVERGED
            if not self.report.beats_linear:
                warnings.append("This model did not beat linear elements on held-out samples.")
            if steps == 0:
                outcomes.append(("linear", self._fallback(system[[i]], warnings)))
                continue
            if structure.fixed_steps:
                status = FIXED_STEPS
                warnings.append(
                    f"The paper's recipe stops after {steps} steps, converged or not: the residual is {residual:.1e}."
                )
            outcome = Outcome(
                answers.values[i], answers.forces[i], steps, residual, status, tuple(warnings), stiffening
            )
            if refined := answers.refined.get(i):
                remainder = None if refined.remainder is None else refined.remainder[:, 0]
                outcome = replace(outcome, warnings=outcome.warnings + refined.warnings, remainder=remainder)
            outcomes.append(("nhcs", outcome))
        seconds = (time.perf_counter() - started) / len(batch)
        return [
            make_solution(self.problem, d, queries.rows[i], system, i, outcome, method, seconds)
            for i, (method, outcome) in enumerate(outcomes)
        ]

    def _fallback(self, system: System, warnings: list[str]) -> Outcome:
        outcome = self._structure.classical.outcome(system)
        failed = "The learned iteration did not converge, so this is the classical answer of linear elements."
        return replace(outcome, warnings=(*warnings, failed, *outcome.warnings))

    def __reduce__(self) -> tuple[object, ...]:
        return _rebuilt, (self.problem, *_parts(self.learned))

    def __repr__(self) -> str:
        report = self.report
        return (
            f"Model({self.problem.physics} on {self.problem.mesh.name}, {report.recipe} recipe: held-out "
            f"relative MSE {report.median:.1e}, against {report.linear_median:.1e} for linear elements)"
        )


def _parts(learned: Learned) -> tuple[FixedSteps | None, Grid | None, Weights, Guards, Report]:
    return learned.structure.fixed_steps, learned.structure.grid, learned.weights, learned.guards, learned.report


def transferred(model: Model, problem: Problem) -> Model:
    """The model for a problem that differs from its own only in ranges, defaults and probes."""
    return model if model.problem is problem else _rebuilt(problem, *_parts(model.learned))


def _rebuilt(
    problem: Problem,
    fixed_steps: FixedSteps | None,
    grid: Grid | None,
    weights: Weights,
    guards: Guards,
    report: Report,
) -> Model:
    return Model(problem, Learned(Structure(static(problem), fixed_steps, grid), weights, guards, report))


def load_model(path: PathLike, problem: Problem) -> Model:
    """Open a model file. It must have been trained on the same mesh and tables."""
    return Model(problem, model_file.read(path, static(problem)))
