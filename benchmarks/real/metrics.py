"""What is compared between a method's solutions and the reference, and how a query is timed.

A part's *feature* is its hole, fillet or insert, where the stress has a finite peak. For heat
conduction, read "flux" for "stress".

A *query* is one set of values for a problem's parameters. `finite_peak` is the highest von Mises
stress away from singular points such as sharp corners.
"""

from collections.abc import Callable, Sequence
from dataclasses import asdict
from typing import Any, TypeAlias

import numpy as np

import nhcs_fem as nhcs
from benchmarks.harness import time_calls
from benchmarks.parts import Part
from nhcs_fem.case.formulas.queries import Query
from nhcs_fem.case.problem import Problem
from nhcs_fem.learning.report import Report
from nhcs_fem.results.singularities import singularity_map
from nhcs_fem.utils.arrays import FloatArray

QuerySolver: TypeAlias = Callable[[Query], nhcs.Solution]
# The fields and the peaks of one solution, by name.
Quantities: TypeAlias = dict[str, FloatArray | float]
# The fields of a training `Report`, as they are saved in JSON.
SavedReport: TypeAlias = dict[str, Any]

HELD_OUT_SEED = 2026
TIMING_REPEATS = 3


def time_query(solve: QuerySolver, queries: Sequence[Query]) -> float:
    """Return the mean time of a query, including its stress field and its peak stress."""

    def solve_all() -> None:
        for query in queries:
            solution = solve(query)
            # A solution computes these two only when it is asked for them. A law's first derived
            # field is its stress or its flux.
            solution.field(solution.problem.case.law.derived_field_names[0])
            _ = solution.finite_peak

    seconds, _ = time_calls(solve_all, TIMING_REPEATS)
    return seconds / len(queries)


def extract_quantities(part: Part, problem: Problem, solution: nhcs.Solution) -> Quantities:
    """Extract the quantities that are compared, at the vertices of the problem's mesh.

    The solution may be on a refinement of that mesh, which numbers the original vertices first.

    Returns
    -------
    dict
        "values" is the solution, and "stress" is the stress wherever it is not singular.
        "vertex peak" is the highest von Mises stress at the feature's vertices, and "peak" is the
        solution's `finite_peak`.
    """
    vertex_count = len(problem.mesh.points)
    is_finite = ~singularity_map(problem.case).is_singular
    is_at_feature = part.is_near_feature(problem.mesh.points)
    stress_or_flux = problem.case.law.derived_field_names[0]
    stress = solution.field(stress_or_flux)
    return {
        "values": solution.values[:vertex_count],
        "stress": stress[:vertex_count][is_finite],
        "vertex peak": solution.postprocessor.intensity[:vertex_count][is_at_feature].max(),
        "peak": solution.finite_peak,
    }


def find_feature_peak(part: Part, solution: nhcs.Solution) -> float:
    """Return the peak stress in the cells at the part's feature, between the vertices too."""
    mesh = solution.problem.mesh
    first_vertices = mesh.cells[:, 0]  # A cell's first vertex stands for its position.
    is_at_feature = part.is_near_feature(mesh.points[first_vertices])
    return solution.postprocessor.cell_peaks[is_at_feature].max()


def measure_worst_errors(
    results: Sequence[Quantities], references: Sequence[Quantities]
) -> dict[str, float]:
    """Return the worst error over some queries, for each quantity that the results have."""
    pairs = list(zip(results, references, strict=True))
    return {
        name: max(relative_error(result[name], reference[name]) for result, reference in pairs)
        for name in results[0]
    }


def relative_error(result: FloatArray | float, reference: FloatArray | float) -> float:
    """Return the relative mean squared error of a field, or the relative error of a number."""
    if np.ndim(reference) == 0:
        return abs(float(result / reference) - 1)
    return float(np.sum((result - reference) ** 2) / np.sum(reference**2))


def summarise_report(report: Report) -> SavedReport:
    """Return a training report without its history of epochs, for saving."""
    return asdict(report) | {"history": ()}
