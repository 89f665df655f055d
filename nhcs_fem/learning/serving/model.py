"""A trained model: answering queries, with the truth about each answer."""

import time
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from nhcs_fem.analysis.static import static
from nhcs_fem.analysis.stepping.run import Run, series_path
from nhcs_fem.case.formulas.parameters import Query
from nhcs_fem.case.problem import Problem, with_case
from nhcs_fem.discrete.bodies.body import LinearBody
from nhcs_fem.discrete.discretisation import System
from nhcs_fem.learning.serving import model_file
from nhcs_fem.learning.serving.analyses import Analyses, problem_of
from nhcs_fem.learning.serving.learned import Learned
from nhcs_fem.learning.serving.preconditioner import central_coefficients
from nhcs_fem.learning.serving.query import QueryPath
from nhcs_fem.learning.serving.structure import Structure
from nhcs_fem.learning.serving.tailored.fitting import fittings_of
from nhcs_fem.linalg.blocks import LANES
from nhcs_fem.results.answer import CONVERGED, Outcome
from nhcs_fem.results.grid import make_grid, region_tags, write_grid
from nhcs_fem.results.modes import Modes
from nhcs_fem.results.solution import Solution, make_solution
from nhcs_fem.support.errors import InputError
from nhcs_fem.support.executors import batched
from nhcs_fem.support.files import PathLike

BATCH_UNKNOWNS = 300_000  # in all the queries that are evaluated together: bounds memory and stays in cache
FIXED_STEPS = "fixed steps"


class Model:
    """What `train` and `load_model` give. `report` holds its held-out error beside that of linear elements."""

    def __init__(self, problem: Problem, learned: Learned, structure: Structure | None = None) -> None:
        if problem.case.rest:  # a solution's own, which its query had moved
            problem, structure = with_case(problem, problem.case.rest), None
        self.problem, self.report, self.learned = problem, learned.report, learned
        self._structure = structure = structure or structure_for(problem, learned)
        d = structure.discretisation
        if not problem.case.stepped:
            self.path = QueryPath(structure, learned.weights, central_coefficients(d))
        self.analyses = Analyses(problem, learned, structure)

    def solve(self, parameters: Query | None = None, *, series: PathLike | None = None) -> Solution:
        """Answer one query. Omitted parameters take their defaults. `series` is as for `nhcs_fem.solve`."""
        run = Run(progress=True, series=series_path(self.problem, series))
        return (
            self.analyses.stepped(parameters, run) if self.problem.case.stepped else self._solve_batch([parameters])[0]
        )

    def modes(self, parameters: Query | None = None, count: int = 6) -> Modes:
        """The lowest natural frequencies. A model that was trained for any load serves them best."""
        return self.analyses.modes(parameters, count)

    def solve_many(self, queries: Iterable[Query | None]) -> list[Solution]:
        """Answer many queries, several to each pass over the matrices. The answers are those of `solve`."""
        if isinstance(queries, dict | str):
            raise InputError("solve_many takes a list of queries, each a dict of parameters.")
        if self.problem.case.stepped:
            return [self.analyses.stepped(query, Run()) for query in queries]
        size = (
            1
            if self._structure.tailoring
            else max(BATCH_UNKNOWNS // self._structure.discretisation.unknowns // LANES, 1) * LANES
        )
        return [solution for batch in batched(queries, size) for solution in self._solve_batch(batch)]

    def save(self, path: PathLike) -> None:
        """Write a .safetensors file, which `load_model` opens for the same problem."""
        model_file.write(path, self.learned)

    def save_material(self, path: PathLike, parameters: Query | None = None) -> None:
        """Write the learned effective material of each cell, and its ratio to the nominal one, as .vtu or .vtk."""
        structure, weights = self._structure, self.learned.weights
        if structure.tailoring:
            tailored = self.analyses.tailored(parameters)
            structure, weights = tailored.fitting.structure, tailored.weights
        d, mesh = structure.discretisation, structure.mesh
        system = LinearBody(structure.classical.operator, d.queries([parameters])).system
        factors = (
            weights.stiffening * (weights.edge_scale[self._structure.complex.cell_faces(1)] ** 2).mean(axis=1)[:, None]
        )
        nominal = system.material_of(0)[d.zones]
        if weights.stars is not None:  # the nearest material of the law's own kind to Gᵀ C G
            own, moduli = np.eye(d.law.levels)[d.law.modes], nominal[:, d.law.modes]
            diagonal = np.einsum("cji,cji->ci", weights.stars, d.law.matrix(nominal * factors) @ weights.stars)
            d.law.principal(factors)[:] = (diagonal / moduli) @ (own / own.sum(axis=0))
        learned, given = (d.law.constants(moduli) for moduli in (nominal * factors, nominal))
        stiffness = next(iter(learned))
        fields = learned | {"stiffening": learned[stiffness] / given[stiffness], "region": region_tags(mesh)}
        write_grid(make_grid(mesh.points, mesh.cells, {}, fields), path)

    def _solve_batch(self, batch: list[Query | None]) -> list[Solution]:
        started, structure, d = time.perf_counter(), self._structure, self._structure.discretisation
        problem, fittings = self.problem, fittings_of(structure, batch) if structure.tailoring else None
        if fittings:  # of one query
            structure, queries = fittings[0].structure, fittings[0].queries
            problem, d = problem_of(problem, structure), structure.discretisation
        else:
            queries = d.queries(batch)
        system = d.system(queries)
        answers, outcomes = self.path.solve(system, None, fittings), []
        for i, warnings in enumerate(
            self.learned.guards.check(structure, queries, answers.corrections * (answers.steps > 0))
        ):
            steps, residual, status = int(answers.steps[i]), float(answers.residuals[i]), CONVERGED
            if steps == 0:
                outcomes.append(("linear", _fallback(structure, system[[i]], [*warnings, *self.learned.caveats])))
                continue
            own = answers.warnings.get(i, ())
            if structure.fixed_steps:
                status = FIXED_STEPS
                own = (
                    f"The paper's recipe stops after {steps} steps, converged or not: the residual is {residual:.1e}.",
                )
            outcome = Outcome(answers.values[i], answers.forces[i], steps, residual, status, own)
            outcome = self.analyses.dressed(outcome, system, i, warnings, answers.tailored.get(i))
            if refined := answers.refined.get(i):
                remainder = None if refined.remainder is None else refined.remainder[:, 0]
                outcome = replace(outcome, warnings=outcome.warnings + refined.warnings, remainder=remainder)
            outcomes.append(("nhcs", outcome))
        seconds = (time.perf_counter() - started) / len(batch)
        return [
            make_solution(problem, d, queries.rows[i], system, i, outcome, method, seconds)
            for i, (method, outcome) in enumerate(outcomes)
        ]

    def __reduce__(self) -> tuple[object, ...]:
        return Model, (self.problem, self.learned)

    def __repr__(self) -> str:
        report = self.report
        return (
            f"Model({self.problem.physics} on {self.problem.mesh.name}, {report.recipe} recipe: held-out "
            f"relative MSE {report.median:.1e}, against {report.linear_median:.1e} for linear elements)"
        )


def _fallback(structure: Structure, system: System, warnings: list[str]) -> Outcome:
    outcome = structure.classical.outcome(system)
    failed = "The learned iteration did not converge, so this is the classical answer of linear elements."
    return replace(outcome, warnings=(*warnings, failed, *outcome.warnings))


def structure_for(problem: Problem, learned: Learned) -> Structure:
    return Structure(
        static(problem, real=learned.weights.stars is not None), learned.fixed_steps, learned.grid, learned.tailoring
    )


def transferred(model: Model, problem: Problem) -> Model:
    """The model for another problem that it serves."""
    if model.problem is problem:
        return model
    if changes := model.learned.mismatch(problem.case):
        raise InputError(f"The model was trained on another problem: {changes}.")
    return Model(problem, model.learned)


def load_model(path: PathLike, problem: Problem) -> Model:
    """Open a model file for the case that it was trained on or, if that was for any load, for one with other loads."""
    case, learned, name = static(problem).discretisation.case, model_file.read(path), Path(path).name
    if changes := learned.mismatch(case):
        raise InputError(f"{name} was trained on another problem: {changes}. Train a model for this one.")
    problem = with_case(problem, case.rest) if case.rest else problem
    structure = structure_for(problem, learned)
    if not model_file.fits(learned, structure):
        raise InputError(f"{name} is damaged: its tensors do not fit the mesh.")
    return Model(problem, learned, structure)
