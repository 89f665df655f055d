"""A finer truth for a family of queries, and each method's distance from it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

import nhcs_fem as nhcs
from benchmarks.harness import timed
from benchmarks.parts import Part
from nhcs_fem.case.problem import problem_with_case
from nhcs_fem.results.singularities import singularity_map

ACCURACIES = (
    0.04,
    0.028,
    0.02,
    0.014,
    0.01,
    0.007,
    0.005,
    0.0035,
    0.0025,
    0.0018,
    0.0012,
    0.0008,
    0.0005,
)


def query_seconds(solve: Callable[[Any], Any], queries: list[Any]) -> float:
    """A query with its stress and its peak."""

    def run() -> None:
        for query in queries:
            solution = solve(query)
            solution.field(solution.problem.case.law.derived_field_names[0]), solution.finite_peak

    return timed(run, 3)[0] / len(queries)


def resolved(problem: Any, accuracy: float | None) -> Any:
    """The same problem at order 2."""
    case = problem.case.unmoved or problem.case
    return problem_with_case(
        problem, replace(case, resolution=replace(case.resolution, order=2, accuracy=accuracy))
    )


def adapted(problem: Any, accuracy: float, query: Any = None) -> Any:
    """At order 2, on the one mesh that meets an accuracy for a query."""
    return resolved(nhcs.solve(resolved(problem, accuracy), query).problem, None)


def readings(part: Part, problem: Any, solution: nhcs.Solution) -> dict[str, Any]:
    """What is compared, at the vertices of the `problem`'s mesh."""
    count, law = len(problem.mesh.points), problem.case.law
    finite, feature = ~singularity_map(problem.case).is_singular, part.feature(problem.mesh.points)
    return {
        "values": solution.values[:count],
        "stress": solution.field(law.derived_field_names[0])[:count][finite],
        "vertex peak": solution.postprocessor.intensity[:count][feature].max(),
        "peak": solution.finite_peak,
    }


def errors(found: list[dict[str, Any]], truths: list[dict[str, Any]]) -> dict[str, float]:
    """The worst over the queries: relative MSE of the fields, and the peaks' relative errors."""

    def miss(ours: Any, true: Any) -> float:
        return float(
            np.sum((ours - true) ** 2) / np.sum(true**2) if np.ndim(true) else abs(ours / true - 1)
        )

    return {
        key: max(miss(a[key], b[key]) for a, b in zip(found, truths, strict=True))
        for key in found[0]
    }


def unseen_loads(part: Part, mesh: Any, hole: tuple[float, float] | None) -> dict[str, Any]:
    """Kinds of load that no generic one is, at a Poisson's ratio that was not trained on."""
    tip, axes = f"x > {part.length} - 1e-9", part.dimension
    tractions: dict[str, Any] = {
        "pull": [1, 0, 0],
        "moment": ["y", 0, 0],
        "parabolic shear": [0, "0.25 - y^2", 0],
    }
    tractions |= {"twist": [0, "0.15 - z", "y"]} if axes == 3 else {}
    loads: dict[str, Any] = {
        name: ({}, {"where": tip, "traction": t[:axes]}) for name, t in tractions.items()
    }
    loads |= {
        "weight": ({"body_force": [0, -1, 0][:axes]}, None),
        "spin": ({"body_force": ["x", "y", 0][:axes]}, None),
    }
    if hole:
        centre, radius = hole
        bore = f"(x - {centre})^2 + y^2 < {1.01 * radius**2}"
        loads["pressure in the hole"] = {}, {"where": bore, "pressure": 1}
        loads["a pin's bearing"] = (
            {},
            {"where": bore, "pressure": f"(1 + (x - {centre}) / {radius})^2"},
        )
    return {
        name: part.loaded(mesh, {"poisson": 0.27} | domain, load)
        for name, (domain, load) in loads.items()
    }
