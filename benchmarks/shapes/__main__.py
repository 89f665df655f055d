"""One model for many shapes, against parts meshed anew, a Gaussian process and order 2. Run it when idle."""

from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np

import nhcs_fem as nhcs
from benchmarks.families import briefly
from benchmarks.harness import Bench, duration, error, ratio, start
from benchmarks.real.judging import ACCURACIES, adapted, query_seconds, resolved
from benchmarks.shapes.families import FAMILIES
from benchmarks.shapes.gaussian import gaussian_process
from benchmarks.tolerances import rival_solver
from nhcs_fem.analysis.static import get_static_solver
from nhcs_fem.learning.recipes import SampleCounts, default_recipe
from nhcs_fem.learning.train import run_training
from nhcs_fem.physics.law import MaterialField, recover_pointwise
from nhcs_fem.results.singularities import singularity_map

TRUTH = {2: 5e-4, 3: 8e-3}  # its estimated error, by dimension
QUERIES = {2: 12, 3: 6}


def _read(solution: nhcs.Solution, problem: Any, feature: Any) -> tuple[Any, Any, float]:
    """The values and the stress at the first mesh's vertices, and the peak at the feature."""
    count, case = len(problem.mesh.points), solution.problem.case
    stress = solution.postprocessor.recover_field(case.law.stress_field)[:count][
        ~singularity_map(problem.case).is_near_singular
    ]
    at = feature((case.unmoved or case).mesh.points[case.mesh.cells[:, 0]])
    return solution.values[:count], stress, solution.postprocessor.cell_peaks[at].max()


def _errors(found: list[Any], truths: list[Any], law: Any) -> list[float]:
    """The median relative MSE of the values and of the stress, and the worst peak."""
    norms = np.linalg.norm(law.strain_operator, axis=(1, 2))
    rows = [
        [
            np.sum((u - v) ** 2) / np.sum(v**2),
            np.sum(((s - t) * norms) ** 2) / np.sum((t * norms) ** 2),
            abs(p / q - 1),
        ]
        for (u, s, p), (v, t, q) in zip(found, truths, strict=True)
    ]
    return [*np.median(rows, axis=0)[:2], np.max(rows, axis=0)[2]]


def _process(model: nhcs.Model, samples: Any, queries: list[Any]) -> list[Any]:
    """Its answers, from the very solves that the model was fitted to."""
    d, names = model.geometry.discretisation, model.geometry.conditioning.shape_ranges
    places, gauges = (
        np.array([own.shape_parameters for own in samples.conditioning_inputs]),
        model.analyses.readout.stress_points,
    )
    values, stresses = (
        gaussian_process(places, answers) for answers in (samples.values, samples.stress)
    )
    material, found = np.ones((gauges.count, 2)), []  # von Mises stress does not depend on it
    for query in queries:
        place = np.array(
            [(2 * query[name] - low - high) / (high - low) for name, low, high in names]
        )
        gradient = d.law.gradient_from_stress(stress := stresses(place), material)
        size = d.law.intensity_field(
            gradient[:, None], MaterialField(material, np.arange(gauges.count)), recover_pointwise
        )
        found.append(
            (
                d.reshape_by_node(values(place)),
                stress[: len(d.mesh.points)][~singularity_map(d.case).is_near_singular],
                size,
            )
        )
    return [(u, stress, gauges.peak_finder.cell_peaks(size)) for u, stress, size in found]


def family(bench: Bench, name: str) -> dict[str, Any]:
    shapes = FAMILIES[name]
    part, dim = shapes.part, shapes.part.dimension
    problem = shapes.problem(nhcs.read_mesh(part.mesh(bench.folder / "rest.msh")))
    recipe, accuracy = (
        default_recipe(get_static_solver(problem)),
        0.05 if bench.quick else TRUTH[dim],
    )
    short = replace(
        briefly(recipe), sample_counts=SampleCounts(4, 2, 2), shape_counts=SampleCounts(4, 2, 2)
    )
    model, sets = run_training(short, problem, truth=0)  # which compiles
    if not bench.quick:
        model, sets = run_training(recipe, problem)
    queries = problem.sample(2 if bench.quick else QUERIES[dim], seed=2026)
    read = partial(_read, problem=problem, feature=part.feature)
    truths = [read(nhcs.solve(resolved(problem, accuracy), query)) for query in queries]
    for i, query in enumerate(queries if shapes.anew else ()):
        anew = shapes.anew(query)
        solution = nhcs.solve(
            anew.problem(
                anew.graded_mesh(bench.folder / "anew.msh", 0.5), order=2, accuracy=2 * accuracy
            )
        )
        mesh = solution.problem.mesh
        truths[i] = (
            *truths[i][:2],
            solution.postprocessor.cell_peaks[anew.feature(mesh.points[mesh.cells[:, 0]])].max(),
        )

    def judged(solve: Any) -> list[float]:
        return _errors([read(solve(query)) for query in queries], truths, problem.case.law)

    rival, at = resolved(problem, None), part.feature(problem.mesh.points[problem.mesh.cells[:, 0]])
    process = [
        (u, stress, peaks[at].max()) for u, stress, peaks in _process(model, sets.training, queries)
    ]
    rows = {
        "order 1": judged(partial(nhcs.solve, problem)),
        "order 2": judged(rival_solver(rival, model)),
        "Gaussian process": _errors(process, truths, problem.case.law),
        "NHCS": judged(model.solve),
    }
    reached = rows["order 2"]
    for asked in (
        asked for asked in ACCURACIES if asked > accuracy
    ):  # the coarsest that is as good as the model
        if reached[2] > rows["NHCS"][2]:
            rival = adapted(problem, asked)
            reached = judged(rival_solver(rival, model))
    return {
        "rows": rows,
        "report": asdict(model.report) | {"history": ()},
        "solves": len(sets.training),
        "rival": [get_static_solver(rival, 2).discretisation.dof_count, reached[2]],
        "seconds": [
            query_seconds(solve, queries) for solve in (model.solve, rival_solver(rival, model))
        ],
    }


def main() -> None:
    bench = start("shapes", __doc__)
    runs = {
        name: bench.cell(name, partial(family, bench, name))
        for name in list(FAMILIES)[: 1 if bench.quick else None]
    }
    rows, speeds = [], []
    for name, run in runs.items() if all(runs.values()) else ():
        report, (ours, theirs) = run["report"], run["seconds"]
        own = run["rows"] | {
            "its own report": [report["median"], report["stress_median"], report["peak_worst"]]
        }
        for i, (label, (values, stress, peak)) in enumerate(own.items()):
            label = f"**NHCS**, {run['solves']} solves" if label == "NHCS" else label
            rows.append([name * (i == 0), label, error(values), error(stress), f"{peak:.2%}"])
        rival = f"{duration(theirs)}<br>{run['rival'][0]:,} unknowns, peak {run['rival'][1]:.2%}"
        repaid = f"{report['seconds'] / (theirs - ours):,.0f}"
        speeds.append(
            [
                name,
                duration(report["seconds"]),
                duration(ours),
                rival,
                f"**{ratio(theirs / ours)}**",
                repaid,
            ]
        )
    if rows:
        bench.table("shapes", ["family", "method", "values", "stress", "worst peak"], rows)
        bench.table(
            "shapes-speed",
            ["family", "training", "a query", "order 2", "ratio", "queries that repay training"],
            speeds,
        )


if __name__ == "__main__":
    main()
