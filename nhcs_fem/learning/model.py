"""A trained model: answering queries, with the truth about each answer."""

import time
from collections.abc import Iterable
from dataclasses import replace
from itertools import islice

from nhcs_fem.errors import InputError
from nhcs_fem.files import PathLike
from nhcs_fem.learning import model_file
from nhcs_fem.learning.guards import Guards
from nhcs_fem.learning.preconditioner import central_coefficients
from nhcs_fem.learning.query import QueryPath
from nhcs_fem.learning.raster import Grid
from nhcs_fem.learning.report import Report
from nhcs_fem.learning.structure import FixedSteps, Structure, Weights
from nhcs_fem.mesh.grid import make_grid, region_tags, write_grid
from nhcs_fem.physics.discretisation import System
from nhcs_fem.physics.parameters import Query
from nhcs_fem.physics.problem import Problem
from nhcs_fem.physics.solution import CONVERGED, Outcome, Solution, make_solution
from nhcs_fem.solvers.blocks import LANES

BATCH_UNKNOWNS = 300_000  # in all the queries that are evaluated together: bounds memory and stays in cache
FIXED_STEPS = "fixed steps"


class Model:
    """What `train` and `load_model` give. `report` holds its held-out error beside that of linear elements."""

    def __init__(self, structure: Structure, weights: Weights, guards: Guards, report: Report) -> None:
        self.problem, self.report = structure.problem, report
        self._structure, self._guards = structure, guards
        self._path = QueryPath(structure, weights, central_coefficients(structure.discretisation))

    def solve(self, parameters: Query | None = None) -> Solution:
        """Answer one query. Omitted parameters take their defaults."""
        return self._solve_batch([parameters])[0]

    def solve_many(self, queries: Iterable[Query | None]) -> list[Solution]:
        """Answer many queries, several to each pass over the matrices. The answers are those of `solve`."""
        if isinstance(queries, dict | str):
            raise InputError("solve_many takes a list of queries, each a dict of parameters.")
        remaining = iter(queries)
        size = max(BATCH_UNKNOWNS // self._structure.discretisation.unknowns // LANES, 1) * LANES
        return [s for batch in iter(lambda: list(islice(remaining, size)), []) for s in self._solve_batch(batch)]

    def save(self, path: PathLike) -> None:
        """Write a .safetensors file, which `load_model` opens for the same problem."""
        model_file.write(path, self._structure, self._path.weights, self._guards, self.report)

    def save_material(self, path: PathLike, parameters: Query | None = None) -> None:
        """Write the learned effective material of each cell, and its ratio to the nominal one, as .vtu or .vtk."""
        d, weights, mesh = self._structure.discretisation, self._path.weights, self.problem.mesh
        system = d.system(d.queries([parameters]))
        factors = (
            weights.stiffening * (weights.edge_scale[self._structure.complex.cell_faces(1)] ** 2).mean(axis=1)[:, None]
        )
        nominal = (system.material[..., 0] / system.thickness)[d.zones]
        learned, given = (self.problem._constants(moduli) for moduli in (nominal * factors, nominal))
        stiffness = next(iter(learned))
        fields = learned | {"stiffening": learned[stiffness] / given[stiffness], "region": region_tags(mesh)}
        write_grid(make_grid(mesh.points, mesh.cells, {}, fields), path)

    def _solve_batch(self, batch: list[Query | None]) -> list[Solution]:
        started, structure, d = time.perf_counter(), self._structure, self._structure.discretisation
        queries = d.queries(batch)
        system = d.system(queries)
        answers, outcomes = self._path.solve(system), []
        # Only a fit to data changes the material itself; elsewhere the stars correct the mesh's error.
        stiffening = self._path.weights.stiffening if self.report.recipe == "data" else None
        for i, warnings in enumerate(self._guards.check(structure, queries, answers.corrections * (answers.steps > 0))):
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
            make_solution(d, queries.rows[i], system, i, outcome, method, seconds)
            for i, (method, outcome) in enumerate(outcomes)
        ]

    def _fallback(self, system: System, warnings: list[str]) -> Outcome:
        outcome = self._structure.classical.outcome(system)
        failed = "The learned iteration did not converge, so this is the classical answer of linear elements."
        return replace(outcome, warnings=(*warnings, failed, *outcome.warnings))

    def __reduce__(self) -> tuple[object, ...]:
        structure = self._structure
        return _rebuilt, (
            self.problem,
            structure.fixed_steps,
            structure.grid,
            self._path.weights,
            self._guards,
            self.report,
        )

    def __repr__(self) -> str:
        report = self.report
        return (
            f"Model({self.problem.physics} on {self.problem.mesh.name}, {report.recipe} recipe: held-out "
            f"relative MSE {report.median:.1e}, against {report.linear_median:.1e} for linear elements)"
        )


def _rebuilt(
    problem: Problem,
    fixed_steps: FixedSteps | None,
    grid: Grid | None,
    weights: Weights,
    guards: Guards,
    report: Report,
) -> Model:
    return Model(Structure(problem, fixed_steps, grid), weights, guards, report)


def load_model(path: PathLike, problem: Problem) -> Model:
    """Open a model file. It must have been trained on the same mesh and tables."""
    return Model(*model_file.read(path, problem))
