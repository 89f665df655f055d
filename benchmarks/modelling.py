"""Does a trained model find the peak stress under axisymmetry, orthotropy and thermal strain?

Run it with `python -m benchmarks.modelling`. It trains a model of a spinning shaft, of a laminated
strip and of a heated strip. The table `modelling` compares each with untrained elements of orders 1
and 2 on the same mesh, by the worst error in the peak at the fillet or the hole, and by the time of
a query. The ground truth is an adaptive solve on Gmsh's own graded, second-order mesh.

A *family* is a problem whose parameters have ranges, and a *query* is one set of their values.
"""

import math
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial
from typing import Any, NamedTuple, TypedDict

import nhcs_fem as nhcs
from benchmarks.families import shorten_recipe
from benchmarks.harness import BenchmarkRun, format_duration, start_benchmark
from benchmarks.parts import PARTS, OccKernel, Part, parameter_ranges
from benchmarks.real.metrics import time_query
from benchmarks.real.quadratic import with_quadratic_elements
from benchmarks.tolerances import QuerySolver, rival_solver
from nhcs_fem.analysis.static import get_static_solver
from nhcs_fem.case.problem import Problem
from nhcs_fem.learning.recipes import default_recipe
from nhcs_fem.learning.train import run_training
from nhcs_fem.utils.arrays import BoolArray, FloatArray

QUERY_COUNT = 8
TRUTH_ACCURACY = 5e-4  # The ground truth's mesh is refined until its estimated error is this low.
STRIP = PARTS["strip"]
BAR = PARTS["stepped bar"]


class Family(NamedTuple):
    """A part, and the function that poses a problem with varying parameters on a mesh of it."""

    part: Part
    pose_problem: Callable[[nhcs.Mesh], Problem]


class FamilyResult(TypedDict):
    """What is saved for one family. Each list has order 1, order 2 and then the model."""

    vertices: int
    peaks: list[float]  # the worst relative error of the peak
    seconds: list[float]  # the time of a query, with its stress
    report: dict[str, Any]  # the fields of the model's `Report`


def _draw_shaft_section(occ: OccKernel) -> None:
    """Draw half of the stepped bar, and turn it so that its axis is the y axis."""
    BAR.draw(occ)
    bar = occ.getEntities(2)
    lower_half, _ = occ.intersect(bar, [(2, occ.addRectangle(0, -1, 0, 3, 1))])
    occ.rotate(lower_half, 0, 0, 0, 0, 0, 1, math.pi / 2)


def _is_near_shaft_fillet(points: FloatArray) -> BoolArray:
    return BAR.is_near_feature(points[:, [1, 0]])


def _spinning_shaft(mesh: nhcs.Mesh) -> nhcs.Elasticity:
    """Pose a body of revolution that is pulled along its axis, and spins about it."""
    return nhcs.Elasticity(
        mesh,
        plane="axisymmetric",
        parameters=parameter_ranges(nu=[0.2, 0.35], pull=[0.2, 1], spin=[0, 20]),
        domain={"young": 1000, "poisson": "nu", "body_force": ["spin*x", 0]},
        boundary={
            "foot": {"where": "y < 1e-9", "uy": 0},
            "head": {"where": "y > 3 - 1e-9", "force": [0, "pull"]},
        },
    )


def _laminated_strip(mesh: nhcs.Mesh) -> nhcs.Elasticity:
    """Pose an orthotropic strip whose fibres turn by up to 30°."""
    return STRIP.clamped_problem(
        mesh,
        domain={"young": [140, 10], "poisson": 0.3, "shear": 5, "angle": "fibres"},
        load={"where": "x > 3 - 1e-9", "traction": [1, "bend"]},
        parameters=parameter_ranges(fibres=[0, 30], bend=[-0.05, 0.05]),
    )


def _heated_strip(mesh: nhcs.Mesh) -> nhcs.Elasticity:
    """Pose a strip in plane strain, whose temperature comes from a heat problem of its own."""
    heat_problem = nhcs.Poisson(
        mesh,
        parameters=parameter_ranges(cooling=[1, 10], hot=[100, 200]),
        boundary={
            "all": {"transfer": "cooling", "ambient": 20},
            # The hole's radius is 0.2, and 0.041 is a little more than its square.
            "bore": {"where": "(x - 1.5)^2 + y^2 < 0.041", "value": "hot"},
        },
        order=2,
    )
    return STRIP.clamped_problem(
        mesh,
        domain={"expansion": 1e-5, "temperature": {"case": heat_problem, "reference": 20}},
        load={"where": "x > 3 - 1e-9", "traction": ["pull", 0]},
        plane="strain",
        parameters=parameter_ranges(pull=[0, 0.5]),
    )


SHAFT = replace(BAR, draw=_draw_shaft_section, is_near_feature=_is_near_shaft_fillet)
FAMILIES = {
    "axisymmetric shaft": Family(SHAFT, _spinning_shaft),
    "orthotropic strip": Family(STRIP, _laminated_strip),
    "heated strip": Family(STRIP, _heated_strip),
}


def _train(bench: BenchmarkRun, problem: Problem) -> nhcs.Model:
    """Train briefly, which compiles the kernels outside the reported time, and then in full."""
    recipe = default_recipe(get_static_solver(problem))
    brief_model = run_training(shorten_recipe(recipe), problem, truth=0).model
    if bench.is_quick:
        return brief_model
    return run_training(recipe, problem).model


def _peak_at_feature(part: Part, solution: nhcs.Solution) -> float:
    """Return the highest stress in the cells whose centroids are near the hole or the fillet."""
    mesh = solution.problem.mesh
    centroids = mesh.points[mesh.cells].mean(axis=1)
    return float(solution.postprocessor.cell_peaks[part.is_near_feature(centroids)].max())


def measure(bench: BenchmarkRun, family: Family) -> FamilyResult:
    """Train a model of one family, and compare it with orders 1 and 2 on new queries."""
    part = family.part
    coarse_path = part.mesh(bench.folder / "part.msh", 0.2 if bench.is_quick else None)
    problem = family.pose_problem(nhcs.read_mesh(coarse_path))
    graded_path = part.graded_mesh(bench.folder / "real.msh", 1 if bench.is_quick else 0.25)
    graded_problem = family.pose_problem(nhcs.read_mesh(graded_path))
    model = _train(bench, problem)

    queries = problem.sample(1 if bench.is_quick else QUERY_COUNT, seed=2026)
    accuracy = None if bench.is_quick else TRUTH_ACCURACY
    true_peaks = [
        _peak_at_feature(part, nhcs.solve(with_quadratic_elements(graded_problem, accuracy), query))
        for query in queries
    ]

    def worst_peak_error(solve: QuerySolver) -> float:
        return max(
            abs(_peak_at_feature(part, solve(query)) / true_peak - 1)
            for query, true_peak in zip(queries, true_peaks, strict=True)
        )

    solvers: list[QuerySolver] = [
        rival_solver(problem, model),
        rival_solver(with_quadratic_elements(problem, None), model),
        model.solve,
    ]
    return FamilyResult(
        vertices=len(problem.mesh.points),
        peaks=[worst_peak_error(solve) for solve in solvers],
        seconds=[time_query(solve, queries) for solve in solvers],
        report=asdict(model.report) | {"history": ()},
    )


def _format_row(name: str, result: FamilyResult) -> list[str]:
    method_entries = [
        f"{peak_error:.2%}, {format_duration(seconds)}"
        for peak_error, seconds in zip(result["peaks"], result["seconds"], strict=True)
    ]
    return [
        f"{name}, {result['vertices']:,} vertices",
        *method_entries,
        f"{result['report']['peak_worst']:.2%}",
        format_duration(result["report"]["seconds"]),
    ]


def main() -> None:
    """Measure the families that are not yet saved, and write the table once all of them are."""
    bench = start_benchmark("modelling", __doc__)
    results = {
        name: bench.measure_once(name, partial(measure, bench, family))
        for name, family in FAMILIES.items()
    }
    if all(results.values()):
        header = ["part", "order 1", "order 2", "NHCS", "its report", "training"]
        rows = [_format_row(name, result) for name, result in results.items()]
        bench.write_table("modelling", header, rows)


if __name__ == "__main__":
    main()
