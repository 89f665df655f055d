"""How well, and how quickly, does a model on a coarse mesh solve a material given by an image?

Run it on an idle machine with `python -m benchmarks.images`. The images show two phases, and have
many pixels to each cell of the mesh. The model's CNN reads an image, and writes each cell's Hodge
star. The ground truth is quadratic elements on a mesh of the pixels.

The table `images` compares the model with linear elements on the pixels, and with linear elements
on the coarse mesh whose moduli are a mean of each cell's pixels (a rule of mixtures). The table
`images-ablation` lists every method for the first family, and models that lack one of their parts.

A cell's *Hodge star* is the small matrix that carries its geometry and its material. A *query* is
one image, and a *family* is one kind of image with its problem. NHCS, the Neural Hodge Corrective
Solver, is the method of a trained model.
"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypedDict

import numpy as np
import skfem
from numpy.typing import NDArray
from scipy import ndimage

import nhcs_fem as nhcs
from benchmarks.families import shorten_recipe
from benchmarks.harness import (
    BenchmarkRun,
    format_duration,
    format_error,
    format_ratio,
    start_benchmark,
    time_calls,
)
from benchmarks.tolerances import QuerySolver, rival_solver
from nhcs_fem.analysis.static import get_static_solver
from nhcs_fem.case.formulas.images import pixel_at
from nhcs_fem.case.formulas.pixels import Footprint
from nhcs_fem.case.formulas.queries import Query
from nhcs_fem.case.problem import Problem
from nhcs_fem.learning.recipes import default_recipe
from nhcs_fem.learning.train import run_training
from nhcs_fem.mesh.locate import build_interpolation
from nhcs_fem.utils.arrays import FloatArray

TRAINING_IMAGES = 256
UNSEEN_IMAGES = 16
FIRST_UNSEEN_SEED = 10**6  # The training images' seeds count from zero.
CONTRAST = 10  # the ratio of the two phases' moduli
WHITE = 255
TIMING_ROUNDS = 5
# The exponent p of each power mean, (mean of kᵖ)^(1/p). The geometric mean is the limit p → 0.
MEAN_EXPONENTS = {"arithmetic": 1, "cubic": 1 / 3, "geometric": 1e-9, "harmonic": -1}

MODEL = "NHCS"
PIXEL_SOLVE = "order 1 on the pixels"


@dataclass(frozen=True)
class Family:
    """A kind of two-phase image, and the problem that is posed on it in a unit square or cube.

    Attributes
    ----------
    pixels
        The number of pixels along each side of an image.
    blur
        The standard deviation, in pixels, of the Gaussian filter that smooths the noise.
    cells
        The number of cells along each side of the coarse mesh, if that is structured.
    """

    pixels: int = 128
    blur: float = 3
    cells: int = 16
    dimension: int = 2
    is_elastic: bool = False
    is_structured: bool = True

    @property
    def image_shape(self) -> tuple[int, ...]:
        """The number of pixels along each axis."""
        return (self.pixels,) * self.dimension

    def draw_image(self, seed: int) -> NDArray[np.uint8]:
        """Draw an image that is white where blurred noise is positive, and black elsewhere."""
        noise = np.random.default_rng(seed).standard_normal(self.image_shape)
        is_white = ndimage.gaussian_filter(noise, self.blur, mode="wrap") > 0
        return np.where(is_white, WHITE, 0).astype(np.uint8)

    def make_grid(self, cells: int) -> skfem.Mesh:
        """Mesh the unit square or cube with `cells` intervals along each side."""
        mesh_class = skfem.MeshTri if self.dimension == 2 else skfem.MeshTet
        axes = [np.linspace(0, 1, cells + 1)] * self.dimension
        return mesh_class.init_tensor(*axes)

    def pose_problem(
        self,
        mesh: object,
        scan: Mapping[str, object],
        modulus: str = f"1 + {CONTRAST - 1}*scan",
        order: int = 1,
    ) -> Problem:
        """Let heat flow from side to side, or clamp one side of a solid and pull the other.

        Parameters
        ----------
        scan
            The settings that define the parameter `scan`, which is the image.
        modulus
            The formula of the conductivity, or of Young's modulus.
        """
        left = {"where": "x < 1e-9"}
        right = {"where": "x > 1 - 1e-9"}
        if self.is_elastic:
            return nhcs.Elasticity(
                mesh,
                parameters={"scan": scan},
                domain={"young": modulus, "poisson": 0.3},
                boundary={
                    "left": {**left, "displacement": [0, 0]},
                    "right": {**right, "traction": [1, 0]},
                },
                order=order,
            )
        return nhcs.Poisson(
            mesh,
            parameters={"scan": scan},
            domain={"conductivity": modulus},
            boundary={"left": {**left, "value": 0}, "right": {**right, "value": 1}},
            order=order,
        )


FAMILIES = {
    "heat, 16 × 16 grid": Family(),
    "elasticity, 16 × 16 grid": Family(is_elastic=True),
    "heat, unstructured": Family(is_structured=False),
    "heat, 8 × 8 × 8 grid": Family(pixels=32, blur=1.5, cells=8, dimension=3),
}
ABLATION_FAMILY = next(iter(FAMILIES))


class Errors(NamedTuple):
    """One method's errors on the unseen images."""

    median: float  # of the relative MSE at the coarse mesh's vertices
    worst: float
    reaction: float  # the median relative error of the total force or heat flow on the left side


class FamilyResult(TypedDict):
    """What is saved for one family."""

    rows: dict[str, Errors]  # by method; read from the file, each is a plain list
    report: dict[str, Any]  # the fields of the model's `Report`
    seconds: list[float]  # the time of a query by the model, and by order 1 on the pixels


class PixelTruth:
    """The ground truth of some queries: quadratic elements on a mesh of the pixels.

    Attributes
    ----------
    linear_problem
        The problem with linear elements on that same mesh.
    """

    def __init__(self, family: Family, coarse_mesh: nhcs.Mesh, queries: Sequence[Query]) -> None:
        pixel_mesh = family.make_grid(family.pixels)
        quadratic_problem = family.pose_problem(pixel_mesh, {"field": "image"}, order=2)
        self.linear_problem = family.pose_problem(pixel_mesh, {"field": "image"}, order=1)

        # These two matrices take nodal values on the pixels to the coarse mesh's vertices.
        self._vertices = coarse_mesh.points
        self._from_linear = build_interpolation(
            self.linear_problem.mesh, self._vertices, description="A vertex"
        )
        quadratic_space = get_static_solver(quadratic_problem, order=2).discretisation.space
        self._from_quadratic = quadratic_space.probe_matrix(self._from_linear, self._vertices)

        self._queries = queries
        self._values = []
        self._reactions = []
        for query in queries:
            solution = nhcs.solve(quadratic_problem, query)
            self._values.append(self._values_at_vertices(solution))
            self._reactions.append(solution.reactions["left"])

    def measure_errors(self, solve: QuerySolver) -> Errors:
        """Solve the queries by one method, and compare its solutions with the ground truth."""
        value_errors = []
        reaction_errors = []
        for query, values, reaction in zip(
            self._queries, self._values, self._reactions, strict=True
        ):
            solution = solve(query)
            difference = self._values_at_vertices(solution) - values
            value_errors.append(np.sum(difference**2) / np.sum(values**2))
            reaction_difference = solution.reactions["left"] - reaction
            reaction_errors.append(np.linalg.norm(reaction_difference) / np.linalg.norm(reaction))
        return Errors(
            median=float(np.median(value_errors)),
            worst=float(np.max(value_errors)),
            reaction=float(np.median(reaction_errors)),
        )

    def _values_at_vertices(self, solution: nhcs.Solution) -> FloatArray:
        is_on_coarse_mesh = len(solution.values) == len(self._vertices)
        if is_on_coarse_mesh:
            return solution.values
        if solution.method == "quadratic":
            return self._from_quadratic @ solution.postprocessor.values
        return self._from_linear @ solution.postprocessor.values


def _rules_of_mixtures(family: Family, mesh: nhcs.Mesh) -> dict[str, QuerySolver]:
    """Return solvers with linear elements, which take each cell's modulus from its pixels."""
    # A query may set a field parameter to an array with one value for each cell.
    problem = family.pose_problem(mesh, {"field": "gaussian", "length": 1}, modulus="scan")
    pixel_fractions = Footprint(mesh.points, mesh.cells).pixel_fractions(
        mesh.frame, mesh.bounding_box, family.image_shape
    )
    centroid_pixels = pixel_at(mesh.coordinates[mesh.cells].mean(axis=1), family.image_shape)

    def pixel_moduli(query: Query) -> FloatArray:
        return 1 + (CONTRAST - 1) / WHITE * query["scan"].ravel()

    def solve_with_centroids(query: Query) -> nhcs.Solution:
        return nhcs.solve(problem, {"scan": pixel_moduli(query)[centroid_pixels]})

    def solve_with_mean(exponent: float, query: Query) -> nhcs.Solution:
        cell_moduli = (pixel_fractions @ pixel_moduli(query) ** exponent) ** (1 / exponent)
        return nhcs.solve(problem, {"scan": cell_moduli})

    solvers: dict[str, QuerySolver] = {"the centroid's pixel": solve_with_centroids}
    for name, exponent in MEAN_EXPONENTS.items():
        solvers[f"{name} mean"] = partial(solve_with_mean, exponent)
    return solvers


def _pose_training_problem(bench: BenchmarkRun, family: Family) -> Problem:
    """Save the training images, and pose the problem that draws from them on the coarse mesh."""
    folder = bench.folder / f"scans-{family.dimension}"
    folder.mkdir(exist_ok=True)
    for seed in range(8 if bench.is_quick else TRAINING_IMAGES):
        np.save(folder / f"{seed:03d}.npy", family.draw_image(seed))
    if family.is_structured:
        mesh = nhcs.read_mesh(family.make_grid(family.cells))
    else:
        mesh = nhcs.read_mesh(nhcs.unit_square(bench.folder / "square.msh", size=1 / 15))
    return family.pose_problem(mesh, {"field": "image", "files": str(folder / "*.npy")})


def _train(bench: BenchmarkRun, problem: Problem, corrector: bool) -> nhcs.Model:
    recipe = default_recipe(get_static_solver(problem), corrector)
    if bench.is_quick:
        recipe = shorten_recipe(recipe)
    return run_training(recipe, problem).model


def _without_shifts(problem: Problem, model: nhcs.Model) -> nhcs.Model:
    """Return a model whose CNN writes the same Hodge stars, but no shifts at the vertices."""
    weights = model.state.weights
    layers = {
        name: np.zeros_like(array) if name.startswith("out_vertices") else array
        for name, array in weights.encoder_layers.items()
    }
    state = replace(model.state, weights=replace(weights, encoder_layers=layers))
    return nhcs.Model(problem, state)


def _time_in_turns(solvers: Sequence[QuerySolver], queries: Sequence[Query]) -> list[float]:
    """Return each solver's least time for a query. They take turns, so all meet the same noise."""

    def time_queries(solve: QuerySolver) -> float:
        seconds, _ = time_calls(lambda: [solve(query) for query in queries])
        return seconds

    rounds = [[time_queries(solve) for solve in solvers] for _ in range(TIMING_ROUNDS)]
    return list(np.min(rounds, axis=0) / len(queries))


def measure(bench: BenchmarkRun, name: str) -> FamilyResult:
    """Train a model of one family, and compare every method on images that it has not seen."""
    family = FAMILIES[name]
    if bench.is_quick:
        family = replace(family, pixels=16, blur=1, cells=4)
    problem = _pose_training_problem(bench, family)
    queries = [
        {"scan": family.draw_image(FIRST_UNSEEN_SEED + number)}
        for number in range(2 if bench.is_quick else UNSEEN_IMAGES)
    ]
    model = _train(bench, problem, corrector=True)
    truth = PixelTruth(family, problem.mesh, queries)

    solvers = _rules_of_mixtures(family, problem.mesh)
    solvers[MODEL] = model.solve
    solvers[PIXEL_SOLVE] = rival_solver(truth.linear_problem, model)
    if name == ABLATION_FAMILY:
        solvers["trained without the CNN"] = _train(bench, problem, corrector=False).solve
        solvers["its stars, without its shifts"] = _without_shifts(problem, model).solve
    return FamilyResult(
        rows={method: truth.measure_errors(solve) for method, solve in solvers.items()},
        report=asdict(model.report) | {"history": ()},
        seconds=_time_in_turns([solvers[MODEL], solvers[PIXEL_SOLVE]], queries),
    )


def _errors_by_method(result: FamilyResult) -> dict[str, Errors]:
    return {method: Errors(*numbers) for method, numbers in result["rows"].items()}


def _format_row(name: str, result: FamilyResult) -> list[str]:
    errors = _errors_by_method(result)
    report = result["report"]
    model_seconds, pixel_seconds = result["seconds"]
    mean_errors = {mean: errors[f"{mean} mean"].median for mean in MEAN_EXPONENTS}
    best_mean = min(mean_errors, key=lambda mean: mean_errors[mean])
    # As in the model's own report, its errors include that of the truth that it was trained on.
    median = errors[MODEL].median + report["truth_error"]
    worst = errors[MODEL].worst + report["truth_error"]
    return [
        name,
        f"{format_error(mean_errors[best_mean])}, {best_mean}",
        f"{format_error(median)}, **{format_ratio(mean_errors[best_mean] / median)}**",
        format_error(worst),
        format_error(report["median"]),
        format_duration(report["seconds"]),
        format_duration(model_seconds),
        f"{format_duration(pixel_seconds)}, **{format_ratio(pixel_seconds / model_seconds)}**"
        f"<br>{format_error(errors[PIXEL_SOLVE].median)}",
    ]


def _write_ablation_table(bench: BenchmarkRun, result: FamilyResult) -> None:
    errors = _errors_by_method(result)
    worst_first = sorted(errors, key=lambda method: -errors[method].median)
    rows = [
        [method, format_error(errors[method].median), f"{errors[method].reaction:.2%}"]
        for method in worst_first
    ]
    bench.write_table("images-ablation", ["method", "values", "total heat flow"], rows)


def main() -> None:
    """Measure the families that are not yet saved, and write the tables once all of them are."""
    bench = start_benchmark("images", __doc__)
    names = [ABLATION_FAMILY] if bench.is_quick else list(FAMILIES)
    results = {
        name: bench.measure_once(f"family-{number}", partial(measure, bench, name))
        for number, name in enumerate(names)
    }
    if not all(results.values()):
        return
    header = [
        "family",
        "the best mean",
        "NHCS",
        "its worst",
        "its report",
        "training",
        "a query",
        "order 1 on the pixels",
    ]
    bench.write_table("images", header, [_format_row(name, results[name]) for name in names])
    _write_ablation_table(bench, results[ABLATION_FAMILY])


if __name__ == "__main__":
    main()
