"""How much more accurate than linear elements (P1) is a trained model on the same mesh?

Run it with `python -m benchmarks.accuracy`. It makes three tables:

- `ablation`: what the learned Hodge stars and the CNN each gain, on two families of problems;
- `gains`: what the default recipe gains on other problems;
- `closer`: the first two families by other measures, against a finer ground truth than training's.

The first two quote each model's own report. If the environment variable NHCS_PUBLIC_MESHES names a
folder with the `PUBLIC_MESHES` and their manifest.json, `gains` covers those meshes too.

A *family* is a problem whose parameters have ranges, and a *query* is one set of their values. The
*Hodge stars* are the mass matrices that carry the geometry and the material, which training
adjusts. The *ground truth* is the accurate solution that a model is trained on. A *recipe* is the
settings of a training run.
"""

import json
import os
import time
from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import skfem
from skfem.models.poisson import laplace

import nhcs_fem as nhcs
from benchmarks import families
from benchmarks import large_meshes as large
from benchmarks.harness import (
    ROOT,
    BenchmarkRun,
    format_duration,
    format_error,
    format_gain,
    peak_memory,
    start_benchmark,
)
from nhcs_fem.analysis.static import StaticSolver, get_static_solver
from nhcs_fem.case.case import Resolution
from nhcs_fem.case.formulas.evaluation_points import EvaluationPoints
from nhcs_fem.case.formulas.queries import Query
from nhcs_fem.case.problem import Problem, problem_with_case
from nhcs_fem.learning.recipes import Recipe, default_recipe
from nhcs_fem.learning.train import run_training
from nhcs_fem.mesh import shapes
from nhcs_fem.results.singularities import singularity_map
from nhcs_fem.utils.arrays import FloatArray
from nhcs_fem.utils.executors import run_in_order

PUBLIC_MESHES = (
    "arcanefem_porous_11_holes_v41bin",
    "nutils_curved_surface_unused_node_v41",
    "arcanefem_pipe_two_components_tets_v41bin",
    "thesis_channel_v40",
    "skfem_two_materials_crlf_mixed_orientation_v41",
)
TWO_MATERIALS = "two materials, each over a tenfold range"
FINE_PLATE = "plate, fine mesh"
REPORT_COLUMNS = [
    "values, median",
    "worst",
    "the truth's own",
    "stress or flux, median",
    "worst peak",
    "training",
]


def _recipe_with_cnn(linear_elements: StaticSolver) -> Recipe:
    return default_recipe(linear_elements, corrector=True)


def _recipe_with_only_cnn(linear_elements: StaticSolver) -> Recipe:
    return replace(_recipe_with_cnn(linear_elements), star_steps=0)


RECIPES: dict[str, Callable[[StaticSolver], Recipe]] = {
    "CNN only": _recipe_with_only_cnn,
    "default": default_recipe,
    "whole, with the CNN": _recipe_with_cnn,
}
# These families are trained by every recipe. The others are trained only by the default one.
ABLATION_FAMILIES: dict[str, Callable[[], Problem]] = {
    "plate": families.plate,
    "random source": families.random_field,
}


class Training(NamedTuple):
    """One training run, by the names of its family and of its recipe."""

    family: str
    recipe: str

    @property
    def result_name(self) -> str:
        """The name under which its report and its model are saved."""
        return _file_name(f"{self.family} {self.recipe}")


class Comparison(NamedTuple):
    """One quantity of one query, by the ground truth, by linear elements and by the model."""

    truth: FloatArray | float
    linear: FloatArray | float
    learned: FloatArray | float

    def relative_errors(self) -> list[float]:
        """Return the relative mean squared errors of linear elements and of the model."""
        return [
            float(np.sum((estimate - self.truth) ** 2) / np.sum(self.truth**2))
            for estimate in (self.linear, self.learned)
        ]


def _file_name(text: str) -> str:
    """Join the runs of letters and digits in a text with hyphens."""
    spaced = "".join(character if character.isalnum() else " " for character in text)
    return "-".join(spaced.split())


def _model_path(bench: BenchmarkRun, training: Training) -> Path:
    return bench.folder / f"{training.result_name}.safetensors"


# The problems


def _other_families(bench: BenchmarkRun) -> dict[str, Callable[[], Problem]]:
    """Return a function that poses each family of the table `gains`."""
    if bench.is_quick:
        return {TWO_MATERIALS: partial(_load_example, "two_materials.toml")}
    scratch = bench.folder / f"{os.getpid()}.msh"  # Each worker process has its own.
    return {
        "plate, cut-out moved": lambda: families.plate(
            nhcs.plate_with_hole(scratch, centre=(0.3, 0.68))
        ),
        "plate, cut-out 0.5 x 0.08": lambda: families.plate(
            nhcs.plate_with_hole(scratch, sides=(0.5, 0.08))
        ),
        TWO_MATERIALS: partial(_load_example, "two_materials.toml"),
        "3D bracket": partial(_load_example, "bracket.toml"),
        "graded L, random source": lambda: families.random_field(
            _mesh_graded_l_shape(scratch), length=0.1
        ),
        "plate, conductivity exp(g)": lambda: families.random_field(
            length=0.1, conductivity="exp(g)", source=1
        ),
        FINE_PLATE: lambda: families.plate(large.mesh_file(bench, dimension=2, vertices=20_000)),
        **_families_on_public_meshes(),
    }


def _load_example(file_name: str) -> Problem:
    return nhcs.load_case(ROOT / "examples" / file_name)


def _mesh_graded_l_shape(path: Path) -> Path:
    """Mesh an L whose cells shrink thirtyfold towards its inner corner."""
    corners = [(0, 0), (1, 0), (1, 0.5), (0.5, 0.5), (0.5, 1), (0, 1)]
    cell_sizes = [0.06, 0.06, 0.06, 0.002, 0.06, 0.06]
    return shapes.generate_with_gmsh(
        path, lambda geometry: geometry.add_polygon(corners, cell_sizes)
    )


def _families_on_public_meshes() -> dict[str, Callable[[], Problem]]:
    """Return a family for each of the `PUBLIC_MESHES`, named for the file's origin."""
    folder = os.environ.get("NHCS_PUBLIC_MESHES")
    if not folder:
        return {}
    manifest = json.loads(Path(folder, "manifest.json").read_text())
    origins = {Path(entry["file"]).stem: entry for entry in manifest}
    public_families: dict[str, Callable[[], Problem]] = {}
    for name in PUBLIC_MESHES:
        origin = origins[name]
        label = f"{Path(origin['path']).name} of {origin['repo']}"
        public_families[label] = partial(_random_source_on, Path(folder, f"{name}.msh"))
    return public_families


def _random_source_on(mesh_path: Path) -> Problem:
    """Pose a random source whose correlation length is an eighth of the mesh's extent."""
    mesh = nhcs.read_mesh(mesh_path)
    extent = float(np.ptp(mesh.points, axis=0).max())
    return families.random_field(mesh, length=extent / 8)


# Training


def _train_unless_saved(bench: BenchmarkRun, training: Training) -> None:
    bench.measure_once(training.result_name, partial(_train, bench, training))


def _train(bench: BenchmarkRun, training: Training) -> dict[str, Any]:
    """Train and save a model.

    Return the fields of its report, with the processor's time as "seconds", the "peak" memory in
    GB, and the number of "vertices".
    """
    pose_problem = (ABLATION_FAMILIES | _other_families(bench))[training.family]
    problem = pose_problem()
    recipe = RECIPES[training.recipe](get_static_solver(problem))
    if bench.is_quick:
        recipe = families.shorten_recipe(recipe)
    peak_memory(reset=True)
    start_time = time.process_time()
    model = run_training(recipe, problem, truth=0 if bench.is_quick else None).model
    report = asdict(model.report)
    report["seconds"] = time.process_time() - start_time
    report["peak"] = peak_memory()
    report["vertices"] = len(problem.mesh.points)
    model.save(_model_path(bench, training))
    return report


# Other measures of the error


def _measure_closely(bench: BenchmarkRun, family: str) -> dict[str, FloatArray]:
    """Compare a family's default model with a finer ground truth than training's, on new queries.

    Return the median errors of linear elements and of the model, for each quantity.
    """
    problem = ABLATION_FAMILIES[family]()
    model = nhcs.load_model(_model_path(bench, Training(family, "default")), problem)
    resolution = Resolution(order=2, accuracy=0.1 if bench.is_quick else 3e-4)
    fine_problem = problem_with_case(problem, replace(problem.case, resolution=resolution))

    errors: dict[str, list[list[float]]] = {}
    for query in problem.sample(1 if bench.is_quick else 4, seed=2026):
        comparisons = _compare_query(problem, fine_problem, model, query)
        if family == "random source":
            comparisons["values, where P1 integrates its load"] = comparisons["values"]._replace(
                linear=_solve_with_integrated_source(problem, query)
            )
        for quantity, comparison in comparisons.items():
            errors.setdefault(quantity, []).append(comparison.relative_errors())
    return {quantity: np.median(pairs, axis=0) for quantity, pairs in errors.items()}


def _compare_query(
    problem: Problem, fine_problem: Problem, model: nhcs.Model, query: Query
) -> dict[str, Comparison]:
    """Solve one query in each way, and compare at the vertices of the model's mesh."""
    truth = nhcs.solve_reference(fine_problem, query)
    linear = nhcs.solve(problem, query)
    learned = model.solve(query)

    # More steps show whether the model's iteration stays at its answer, or drifts away from it.
    discretisation = model.geometry.discretisation
    data = discretisation.evaluate_data(discretisation.check_queries([query]))
    long_run = model.solver.solve(data, 10 * learned.iterations)
    long_run_values = discretisation.reshape_by_node(long_run.values[0])

    def compare(read: Callable[[nhcs.Solution], FloatArray | float]) -> Comparison:
        return Comparison(read(truth), read(linear), read(learned))

    vertex_count = len(problem.mesh.points)  # A refined mesh lists these vertices first.
    is_regular = ~singularity_map(problem.case).is_near_singular
    stress_or_flux = problem.case.law.derived_field_names[0]
    first_support = next(iter(truth.reactions))
    values = compare(lambda solution: solution.values[:vertex_count])
    return {
        "values": values,
        "values, after ten times the steps": values._replace(learned=long_run_values),
        f"{stress_or_flux}, away from the corners": compare(
            lambda solution: solution.field(stress_or_flux)[:vertex_count][is_regular]
        ),
        "total reaction": compare(lambda solution: solution.reactions[first_support]),
    }


def _solve_with_integrated_source(problem: Problem, query: Query) -> FloatArray:
    """Solve −Δu = g with scikit-fem's linear elements, and integrate g by a rule of degree 4."""
    mesh = problem.mesh
    skfem_mesh = skfem.MeshTri(mesh.coordinates.T.copy(), mesh.cells.T.copy())
    basis = skfem.Basis(skfem_mesh, skfem.ElementTriP1(), intorder=4)
    gauss_points = np.asarray(basis.global_coordinates())  # (2, cells, points of a cell)
    points_in_space = np.pad(gauss_points.reshape(2, -1).T, ((0, 0), (0, 1)))
    field = get_static_solver(problem).discretisation.check_queries([query]).fields["g"][0]
    source = field(EvaluationPoints(mesh, points_in_space)).reshape(gauss_points[0].shape)

    stiffness = laplace.assemble(basis)
    load = skfem.LinearForm(lambda v, _: source * v).assemble(basis)
    return skfem.solve(*skfem.condense(stiffness, load, D=basis.get_dofs()))


# The tables


def _format_report(report: Mapping[str, Any]) -> list[str]:
    """Return the entries for the `REPORT_COLUMNS`."""
    return [
        format_gain(report),
        format_error(report["worst"]),
        format_error(report["truth_error"]),
        f"{format_error(report['linear_stress_median'])} → {format_error(report['stress_median'])}",
        f"{report['linear_peak_worst']:.1%} → {report['peak_worst']:.2%}",
        format_duration(report["seconds"]),
    ]


def _write_ablation_table(bench: BenchmarkRun) -> None:
    rows = []
    for family in ABLATION_FAMILIES:
        for recipe in RECIPES:
            report = bench.saved_result(Training(family, recipe).result_name)
            rows.append([family, recipe, *_format_report(report)])
    bench.write_table("ablation", ["family", "trained", *REPORT_COLUMNS], rows)


def _write_gains_table(bench: BenchmarkRun, trainings: list[Training]) -> None:
    rows = []
    for training in trainings:
        report = bench.saved_result(training.result_name)
        label = training.family
        if training.family == FINE_PLATE:
            label += f", at most {report['peak']:.1f} GB"
        rows.append([label, f"{report['vertices']:,}", *_format_report(report)])
    bench.write_table("gains", ["family", "vertices", *REPORT_COLUMNS], rows)


def _write_closer_table(bench: BenchmarkRun) -> None:
    errors = {
        family: bench.measure_once(
            _file_name(f"closer {family}"), partial(_measure_closely, bench, family)
        )
        for family in ABLATION_FAMILIES
    }
    if not all(errors.values()):
        return
    rows = []
    for family in ABLATION_FAMILIES:
        for quantity, (linear_error, model_error) in errors[family].items():
            rows.append([family, quantity, format_error(linear_error), format_error(model_error)])
    bench.write_table("closer", ["family", "relative MSE of", "P1", "NHCS"], rows)


def main() -> None:
    """Train the models that are not yet saved, and write the tables once all of them are."""
    bench = start_benchmark("accuracy", __doc__)
    ablations = [
        Training(family, recipe) for recipe in reversed(RECIPES) for family in ABLATION_FAMILIES
    ]
    other_trainings = [Training(family, "default") for family in _other_families(bench)]
    trainings = ablations + other_trainings
    for _ in run_in_order(partial(_train_unless_saved, bench), trainings, bench.workers):
        pass
    if all(bench.saved_result(training.result_name) for training in trainings):
        _write_ablation_table(bench)
        _write_gains_table(bench, other_trainings)
        _write_closer_table(bench)


if __name__ == "__main__":
    main()
