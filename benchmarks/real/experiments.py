"""The two experiments on a curved part: a model of its family, and a model for any load.

A *family* is a problem whose parameters have ranges, and a *query* is one set of their values. A
model *for any load* is trained on generic loads, and then solves for particular ones. A *rival* is
a method that the model is compared with. A part's *feature* is its hole, fillet or insert. NHCS,
the Neural Hodge Corrective Solver, is the method of a trained model.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypedDict

import numpy as np

import nhcs_fem as nhcs
from benchmarks.families import shorten_recipe
from benchmarks.harness import BenchmarkRun, time_calls
from benchmarks.parts import INCLUSION, PARTS, Part
from benchmarks.real.loads import pose_unseen_loads
from benchmarks.real.metrics import (
    HELD_OUT_SEED,
    TIMING_REPEATS,
    Quantities,
    QuerySolver,
    SavedReport,
    extract_quantities,
    find_feature_peak,
    measure_worst_errors,
    summarise_report,
    time_query,
)
from benchmarks.real.quadratic import on_adapted_mesh, refine_to_match, with_quadratic_elements
from benchmarks.real.rivals import PolynomialInterpolant, grow_reduced_basis
from benchmarks.tolerances import query_tolerance, rival_solver
from nhcs_fem.analysis.static import get_static_solver
from nhcs_fem.case.formulas.queries import Query
from nhcs_fem.case.problem import Problem
from nhcs_fem.learning.model import transfer_model
from nhcs_fem.learning.recipes import Recipe, default_recipe
from nhcs_fem.learning.train import run_training

FAMILIES = PARTS | {"wall with an insert": INCLUSION}
# The x of each hole's centre, and its radius.
HOLES = {"strip": (1.5, 0.2), "lug": (1.7, 0.25)}
# The estimated error to which the reference solutions are refined, by the part's dimension.
REFERENCE_ACCURACY = {2: 2e-4, 3: 6e-3}
QUICK_REFERENCE_ACCURACY = 0.05


class RivalSummary(NamedTuple):
    """Quadratic elements on the coarsest mesh whose peak is as accurate as the model's."""

    dof_count: int
    peak_error: float
    basis_seconds: float  # This is the time that it takes to grow their reduced basis.


class FamilyResult(TypedDict):
    """What is saved of the experiment on one part's family.

    Attributes
    ----------
    rows
        The worst error of each quantity, by method.
    report, vertices
        The model's training report, and the size of its mesh.
    rival
        The quadratic elements against which the model is timed. JSON keeps this as a list.
    interpolation
        The worst errors of the polynomial interpolant.
    seconds
        The time of a query, by method.
    """

    rows: dict[str, dict[str, float]]
    report: SavedReport
    vertices: int
    rival: RivalSummary
    interpolation: dict[str, float]
    seconds: dict[str, float]


class AnyLoadResult(TypedDict):
    """The errors of linear elements and then of the model, by load, and the training report."""

    rows: dict[str, list[dict[str, float]]]
    report: SavedReport


@dataclass(frozen=True)
class HeldOutSet:
    """Some queries that training did not see, with the quantities of their reference solutions."""

    part: Part
    problem: Problem
    queries: Sequence[Query]
    references: list[Quantities]

    def measure_errors(self, solve: QuerySolver) -> dict[str, float]:
        """Return a solver's worst errors, and the median of its own error estimates."""
        solutions = [solve(query) for query in self.queries]
        results = []
        for solution in solutions:
            quantities = extract_quantities(self.part, self.problem, solution)
            quantities["feature"] = find_feature_peak(self.part, solution)
            results.append(quantities)
        estimate = float(np.median([solution.estimated_error for solution in solutions]))
        return measure_worst_errors(results, self.references) | {"estimate": estimate}

    def measure_interpolant_errors(self, interpolant: PolynomialInterpolant) -> dict[str, float]:
        """Return the interpolant's worst errors in the values, and in the peak at the vertices."""
        points = self.problem.mesh.points
        is_at_feature = self.part.is_near_feature(points)
        results: list[Quantities] = []
        for query in self.queries:
            solution = interpolant.solve(query)
            vertex_peak = solution.intensity[: len(points)][is_at_feature].max()
            results.append({"values": solution.values, "vertex peak": vertex_peak})
        return measure_worst_errors(results, self.references)


def measure_family(bench: BenchmarkRun, name: str) -> FamilyResult:
    """Train a model of a part's family, and compare its errors and its speed with its rivals'."""
    part = FAMILIES[name]
    problem, recipe = _set_up_training(bench, name, any_load=False)
    truth = 0 if bench.is_quick else None
    accuracy = QUICK_REFERENCE_ACCURACY if bench.is_quick else REFERENCE_ACCURACY[part.dimension]

    # A brief run first compiles the kernels, so that the training time leaves that out.
    run_training(shorten_recipe(recipe), problem, truth=0).model.solve().summary()
    model = run_training(recipe, problem, truth=truth).model
    held_out = _solve_held_out_queries(bench, part, problem, accuracy)
    queries = held_out.queries

    quadratic = with_quadratic_elements(problem, accuracy=None)
    errors_by_method = {
        "order 1": held_out.measure_errors(partial(nhcs.solve, problem)),
        "order 2": held_out.measure_errors(partial(nhcs.solve, quadratic)),
        "NHCS": held_out.measure_errors(model.solve),
    }

    def measure_peak_error(rival: Problem) -> float:
        return held_out.measure_errors(rival_solver(rival, model))["feature"]

    rival, rival_error = refine_to_match(
        problem,
        measure_peak_error,
        initial_rival=quadratic,
        initial_error=measure_peak_error(quadratic),
        target_error=errors_by_method["NHCS"]["feature"],
        reference_accuracy=accuracy,
    )
    interpolant = PolynomialInterpolant(problem, recipe, truth)
    interpolant_errors = held_out.measure_interpolant_errors(interpolant)
    basis_seconds, basis_solver = time_calls(
        partial(grow_reduced_basis, rival, query_tolerance(model))
    )
    rival_dof_count = get_static_solver(rival, order=2).discretisation.dof_count
    return FamilyResult(
        rows=errors_by_method,
        report=summarise_report(model.report),
        vertices=len(problem.mesh.points),
        rival=RivalSummary(rival_dof_count, rival_error, basis_seconds),
        interpolation=interpolant_errors,
        seconds={
            "NHCS": time_query(model.solve, queries),
            "order 2": time_query(rival_solver(rival, model), queries),
            "basis": time_query(basis_solver, queries),
            "interpolation": _time_interpolant(interpolant, queries),
        },
    )


def measure_any_load(bench: BenchmarkRun, name: str) -> AnyLoadResult:
    """Train a model of a part on generic loads, and measure its errors under particular ones."""
    part = FAMILIES[name]
    problem, recipe = _set_up_training(bench, name, any_load=True)
    model = run_training(recipe, problem, truth=0 if bench.is_quick else None).model

    load_cases = list(pose_unseen_loads(part, problem.mesh, HOLES.get(name)).items())
    accuracy = 1.5 * REFERENCE_ACCURACY[part.dimension]
    if bench.is_quick:
        load_cases = load_cases[:1]
        accuracy = QUICK_REFERENCE_ACCURACY

    errors_by_load = {}
    for load_name, loaded in load_cases:
        reference = extract_quantities(
            part, loaded, nhcs.solve(with_quadratic_elements(loaded, accuracy))
        )
        solutions = (nhcs.solve(loaded), transfer_model(model, loaded).solve())
        errors_by_load[load_name] = [
            measure_worst_errors([extract_quantities(part, loaded, solution)], [reference])
            for solution in solutions
        ]
    return AnyLoadResult(rows=errors_by_load, report=summarise_report(model.report))


def _set_up_training(bench: BenchmarkRun, name: str, any_load: bool) -> tuple[Problem, Recipe]:
    """Mesh a part, and return its family of problems with the recipe for it."""
    part = FAMILIES[name]
    problem = part.family(nhcs.read_mesh(part.mesh(bench.folder / f"{name}.msh")))
    recipe = default_recipe(get_static_solver(problem), any_load=any_load)
    if bench.is_quick:
        recipe = shorten_recipe(recipe)
    return problem, recipe


def _solve_held_out_queries(
    bench: BenchmarkRun, part: Part, problem: Problem, accuracy: float
) -> HeldOutSet:
    """Draw new queries, and solve them with quadratic elements on adapted meshes."""
    queries = problem.sample(2 if bench.is_quick else 12, seed=HELD_OUT_SEED)
    refined = on_adapted_mesh(problem, accuracy, queries[0])
    references = [
        extract_quantities(part, problem, nhcs.solve(refined, query)) for query in queries
    ]

    # The reference for the peak is on Gmsh's own second-order mesh, so it does not depend on how
    # this package fits a curved boundary.
    size_factor = 1 if bench.is_quick else 0.3
    graded_mesh = part.graded_mesh(bench.folder / "graded.msh", size_factor)
    graded = on_adapted_mesh(part.family(graded_mesh), 2 * accuracy)
    for query, reference in zip(queries, references, strict=True):
        reference["feature"] = find_feature_peak(part, nhcs.solve(graded, query))
    return HeldOutSet(part, problem, queries, references)


def _time_interpolant(interpolant: PolynomialInterpolant, queries: Sequence[Query]) -> float:
    seconds, _ = time_calls(lambda: [interpolant.solve(query) for query in queries], TIMING_REPEATS)
    return seconds / len(queries)
