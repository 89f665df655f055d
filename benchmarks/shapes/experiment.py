"""Training one model on a family of shapes, and measuring it and its rivals on new shapes.

A *family* is a problem whose parameters have ranges, and a *query* is one set of their values. Here
each query is one shape. A *rival* is a method that the model is compared with. NHCS, the Neural
Hodge Corrective Solver, is the method of a trained model.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypedDict

import numpy as np

import nhcs_fem as nhcs
from benchmarks.families import shorten_recipe
from benchmarks.harness import BenchmarkRun
from benchmarks.parts import Part
from benchmarks.real.metrics import (
    HELD_OUT_SEED,
    QuerySolver,
    SavedReport,
    find_feature_peak,
    relative_error,
    summarise_report,
    time_query,
)
from benchmarks.real.quadratic import refine_to_match, with_quadratic_elements
from benchmarks.shapes.families import FAMILIES, ShapeFamily
from benchmarks.shapes.gaussian import fit_gaussian_process
from benchmarks.tolerances import rival_solver
from nhcs_fem.analysis.static import get_static_solver
from nhcs_fem.case.formulas.queries import Query
from nhcs_fem.case.problem import Problem
from nhcs_fem.learning.data.samples import Samples
from nhcs_fem.learning.recipes import SampleCounts, default_recipe
from nhcs_fem.learning.train import TrainingRun, run_training
from nhcs_fem.physics.law import MaterialField, recover_pointwise
from nhcs_fem.results.singularities import singularity_map
from nhcs_fem.utils.arrays import FloatArray

# By the part's dimension: the estimated error to which the reference solutions are refined, and
# the number of new shapes.
REFERENCE_ACCURACY = {2: 5e-4, 3: 8e-3}
QUERY_COUNT = {2: 12, 3: 6}
QUICK_REFERENCE_ACCURACY = 0.05


class ShapeQuantities(NamedTuple):
    """What is compared of one solution.

    Attributes
    ----------
    values
        The displacement at the vertices of the model's mesh.
    stress
        The stress at those of the vertices that are not near a singularity.
    peak
        The highest von Mises stress at the hole.
    """

    values: FloatArray
    stress: FloatArray
    peak: float


class ShapeErrors(NamedTuple):
    """The median relative MSE of the values and of the stress, and the worst error of the peak."""

    values: float
    stress: float
    peak: float


class FamilyResult(TypedDict):
    """What is saved of the experiment on one family. JSON keeps each tuple as a list.

    Attributes
    ----------
    rows
        The errors, by method.
    report, solves
        The model's training report, and the size of its training set.
    rival
        The degrees of freedom and the peak's error of quadratic elements, on the coarsest mesh
        whose peak is as accurate as the model's.
    seconds
        The time of a query with the model, and with that rival.
    """

    rows: dict[str, ShapeErrors]
    report: SavedReport
    solves: int
    rival: tuple[int, float]
    seconds: list[float]


@dataclass(frozen=True)
class HeldOutShapes:
    """Some shapes that training did not see, with the quantities of their reference solutions."""

    part: Part
    problem: Problem
    queries: Sequence[Query]
    references: list[ShapeQuantities]

    def measure_errors(self, solve: QuerySolver) -> ShapeErrors:
        """Solve for each shape, and compare the solutions with the references."""
        return self.compare(
            [_extract_quantities(self.part, self.problem, solve(query)) for query in self.queries]
        )

    def compare(self, results: list[ShapeQuantities]) -> ShapeErrors:
        """Return the errors of one result for each shape."""
        # Each component of the stress is weighted by the norm of its strain operator.
        weights = np.linalg.norm(self.problem.case.law.strain_operator, axis=(1, 2))
        value_errors = []
        stress_errors = []
        peak_errors = []
        for result, reference in zip(results, self.references, strict=True):
            value_errors.append(relative_error(result.values, reference.values))
            stress_errors.append(
                relative_error(result.stress * weights, reference.stress * weights)
            )
            peak_errors.append(relative_error(result.peak, reference.peak))
        return ShapeErrors(
            values=float(np.median(value_errors)),
            stress=float(np.median(stress_errors)),
            peak=float(np.max(peak_errors)),
        )


def measure_family(bench: BenchmarkRun, name: str) -> FamilyResult:
    """Train a model of a family of shapes, and compare its errors and speed with its rivals'."""
    family = FAMILIES[name]
    part = family.part
    problem = family.make_problem(nhcs.read_mesh(part.mesh(bench.folder / "rest.msh")))
    accuracy = QUICK_REFERENCE_ACCURACY if bench.is_quick else REFERENCE_ACCURACY[part.dimension]
    model, datasets = _train(bench, problem)
    held_out = _solve_held_out_shapes(bench, family, problem, accuracy)

    def measure_rival(rival: Problem) -> ShapeErrors:
        return held_out.measure_errors(rival_solver(rival, model))

    quadratic = with_quadratic_elements(problem, accuracy=None)
    predictions = _predict_by_gaussian_process(model, datasets.training, held_out)
    errors_by_method = {
        "order 1": held_out.measure_errors(partial(nhcs.solve, problem)),
        "order 2": measure_rival(quadratic),
        "Gaussian process": held_out.compare(predictions),
        "NHCS": held_out.measure_errors(model.solve),
    }
    rival, rival_error = refine_to_match(
        problem,
        lambda candidate: measure_rival(candidate).peak,
        initial_rival=quadratic,
        initial_error=errors_by_method["order 2"].peak,
        target_error=errors_by_method["NHCS"].peak,
        reference_accuracy=accuracy,
    )
    return FamilyResult(
        rows=errors_by_method,
        report=summarise_report(model.report),
        solves=len(datasets.training),
        rival=(get_static_solver(rival, order=2).discretisation.dof_count, rival_error),
        seconds=[
            time_query(model.solve, held_out.queries),
            time_query(rival_solver(rival, model), held_out.queries),
        ],
    )


def _train(bench: BenchmarkRun, problem: Problem) -> TrainingRun:
    """Train briefly to compile the kernels, and then in full unless the run is a quick one."""
    recipe = default_recipe(get_static_solver(problem))
    few = SampleCounts(training=4, validation=2, test=2)
    brief_recipe = replace(shorten_recipe(recipe), sample_counts=few, shape_counts=few)
    brief_run = run_training(brief_recipe, problem, truth=0)
    if bench.is_quick:
        return brief_run
    return run_training(recipe, problem)


def _solve_held_out_shapes(
    bench: BenchmarkRun, family: ShapeFamily, problem: Problem, accuracy: float
) -> HeldOutShapes:
    """Draw new shapes, and solve them with quadratic elements on adapted meshes."""
    part = family.part
    queries = problem.sample(
        2 if bench.is_quick else QUERY_COUNT[part.dimension], seed=HELD_OUT_SEED
    )
    references = [
        _extract_quantities(
            part, problem, nhcs.solve(with_quadratic_elements(problem, accuracy), query)
        )
        for query in queries
    ]
    if family.is_elliptic:
        # The reference for the peak is on a new mesh of each shape, so it does not depend on how
        # this package moves a mesh.
        for index, query in enumerate(queries):
            redrawn = family.draw_part(query)
            mesh = redrawn.graded_mesh(bench.folder / "anew.msh", size_factor=0.5)
            solution = nhcs.solve(redrawn.problem(mesh, order=2, accuracy=2 * accuracy))
            peak = find_feature_peak(redrawn, solution)
            references[index] = references[index]._replace(peak=peak)
    return HeldOutShapes(part, problem, queries, references)


def _extract_quantities(part: Part, problem: Problem, solution: nhcs.Solution) -> ShapeQuantities:
    """Read a solution on the problem's mesh, or on a refinement, which has those vertices first."""
    vertex_count = len(problem.mesh.points)
    case = solution.problem.case
    is_regular = ~singularity_map(problem.case).is_near_singular
    stress = solution.postprocessor.recover_field(case.law.stress_field)
    # The cells at the hole are chosen by where they were before the mesh was moved.
    unmoved_points = (case.unmoved or case).mesh.points
    # A cell's first vertex stands for its position.
    is_at_hole = part.is_near_feature(unmoved_points[case.mesh.cells[:, 0]])
    return ShapeQuantities(
        values=solution.values[:vertex_count],
        stress=stress[:vertex_count][is_regular],
        peak=solution.postprocessor.cell_peaks[is_at_hole].max(),
    )


def _predict_by_gaussian_process(
    model: nhcs.Model, samples: Samples, held_out: HeldOutShapes
) -> list[ShapeQuantities]:
    """Fit Gaussian processes to the model's own training set, and predict each new shape."""
    inputs = np.array([sample.shape_parameters for sample in samples.conditioning_inputs])
    predict_values = fit_gaussian_process(inputs, samples.values)
    predict_stress = fit_gaussian_process(inputs, samples.stress)

    discretisation = model.geometry.discretisation
    law = discretisation.law
    shape_ranges = model.geometry.conditioning.shape_ranges
    stress_points = model.analyses.readout.stress_points
    # The von Mises stress follows from the stress alone, so any material serves to compute it.
    unit_material = np.ones((stress_points.count, 2))
    material_field = MaterialField(unit_material, np.arange(stress_points.count))

    mesh = held_out.problem.mesh
    # A cell's first vertex stands for its position.
    is_at_hole = held_out.part.is_near_feature(mesh.points[mesh.cells[:, 0]])
    is_regular = ~singularity_map(discretisation.case).is_near_singular
    predictions = []
    for query in held_out.queries:
        scaled_shape = np.array(
            [(2 * query[name] - low - high) / (high - low) for name, low, high in shape_ranges]
        )
        stress = predict_stress(scaled_shape)
        gradient = law.gradient_from_stress(stress, unit_material)
        von_mises = law.intensity_field(gradient[:, None], material_field, recover_pointwise)
        prediction = ShapeQuantities(
            values=discretisation.reshape_by_node(predict_values(scaled_shape)),
            stress=stress[: len(discretisation.mesh.points)][is_regular],
            peak=stress_points.peak_finder.cell_peaks(von_mises)[is_at_hole].max(),
        )
        predictions.append(prediction)
    return predictions
