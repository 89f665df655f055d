"""Trained models of curved parts: their real error, what a query costs, and unseen loads. Run it when idle."""

from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np

import nhcs_fem as nhcs
from benchmarks.families import briefly
from benchmarks.harness import Bench, duration, error, ratio, start, timed
from benchmarks.parts import INCLUSION, PARTS
from benchmarks.real.judging import (
    ACCURACIES,
    adapted,
    errors,
    query_seconds,
    readings,
    resolved,
    unseen_loads,
)
from benchmarks.real.rivals import interpolation, reduced_basis
from benchmarks.tolerances import query_tolerance, rival_solver
from nhcs_fem.analysis.static import get_static_solver
from nhcs_fem.learning.model import transfer_model
from nhcs_fem.learning.recipes import default_recipe
from nhcs_fem.learning.train import run_training

FAMILIES = PARTS | {"wall with an insert": INCLUSION}
HOLES = {"strip": (1.5, 0.2), "lug": (1.7, 0.25)}
TRUTH = {2: 2e-4, 3: 6e-3}  # its estimated error, by dimension


def _setting(bench: Bench, name: str, any_load: bool = False) -> tuple[Any, Any, Any]:
    part = FAMILIES[name]
    problem = part.family(nhcs.read_mesh(part.mesh(bench.folder / f"{name}.msh")))
    recipe = default_recipe(get_static_solver(problem), None, any_load)
    return part, problem, briefly(recipe) if bench.quick else recipe


def family(bench: Bench, name: str) -> dict[str, Any]:
    part, problem, recipe = _setting(bench, name)
    level, accuracy = (0, 0.05) if bench.quick else (None, TRUTH[part.dimension])
    run_training(briefly(recipe), problem, truth=0).model.solve().summary()  # compile first
    model, queries = (
        run_training(recipe, problem, truth=level).model,
        problem.sample(2 if bench.quick else 12, seed=2026),
    )
    read, fine = partial(readings, part, problem), adapted(problem, accuracy, queries[0])
    truths = [read(nhcs.solve(fine, query)) for query in queries]
    # The real peak comes from Gmsh's own second-order mesh, which owes nothing to our fit of the boundary.
    graded = adapted(
        part.family(part.graded_mesh(bench.folder / "graded.msh", 1 if bench.quick else 0.3)),
        2 * accuracy,
    )
    for query, truth in zip(queries, truths, strict=True):
        solution = nhcs.solve(graded, query)
        at = part.feature(solution.problem.mesh.points[solution.problem.mesh.cells[:, 0]])
        truth["feature"] = solution.postprocessor.cell_peaks[at].max()

    def judged(solve: Callable[[Any], Any]) -> dict[str, float]:
        solutions = [solve(query) for query in queries]
        at = part.feature(solutions[0].problem.mesh.points[solutions[0].problem.mesh.cells[:, 0]])
        found = [read(s) | {"feature": s.postprocessor.cell_peaks[at].max()} for s in solutions]
        return errors(found, truths) | {
            "estimate": float(np.median([s.estimated_error for s in solutions]))
        }

    same = resolved(problem, None)
    rows = {
        "order 1": partial(nhcs.solve, problem),
        "order 2": partial(nhcs.solve, same),
        "NHCS": model.solve,
    }
    found = {label: judged(solve) for label, solve in rows.items()}
    rival = same
    reached = judged(rival_solver(rival, model))["feature"]
    for asked in (
        asked for asked in ACCURACIES if asked > accuracy
    ):  # the coarsest that is as good as the model
        if reached > found["NHCS"]["feature"]:
            rival = adapted(problem, asked)
            reached = judged(rival_solver(rival, model))["feature"]
    interpolated, count = interpolation(problem, recipe, level), len(problem.mesh.points)
    answers = [interpolated(query) for query in queries]
    through = [
        {"values": u, "vertex peak": s[:count][part.feature(problem.mesh.points)].max()}
        for u, s, _ in answers
    ]
    basis = timed(partial(reduced_basis, rival, query_tolerance(model)))
    return {
        "rows": found,
        "report": asdict(model.report) | {"history": ()},
        "vertices": count,
        "rival": [get_static_solver(rival, 2).discretisation.dof_count, reached, basis[0]],
        "interpolation": errors(through, truths),
        "seconds": {
            "NHCS": query_seconds(model.solve, queries),
            "order 2": query_seconds(rival_solver(rival, model), queries),
            "basis": query_seconds(basis[1], queries),
            "interpolation": timed(lambda: [interpolated(query) for query in queries], 3)[0]
            / len(queries),
        },
    }


def any_load(bench: Bench, name: str) -> dict[str, Any]:
    part, problem, recipe = _setting(bench, name, True)
    model, rows = run_training(recipe, problem, truth=0 if bench.quick else None).model, {}
    for label, case in list(unseen_loads(part, problem.mesh, HOLES.get(name)).items())[
        : 1 if bench.quick else None
    ]:
        truth = nhcs.solve(resolved(case, 0.05 if bench.quick else 1.5 * TRUTH[part.dimension]))
        rows[label] = [
            errors([readings(part, case, s)], [readings(part, case, truth)])
            for s in (nhcs.solve(case), transfer_model(model, case).solve())
        ]
    return {"rows": rows, "report": asdict(model.report) | {"history": ()}}


def _accuracy_rows(name: str, run: dict[str, Any]) -> list[list[str]]:
    report, through = run["report"], run["interpolation"]
    rows = [
        [
            label,
            error(e["values"]),
            error(e["stress"]),
            f"{e['vertex peak']:.2%}",
            f"{e['feature']:.2%}",
            f"{e['estimate']:.2%}",
        ]
        for label, e in run["rows"].items()
    ]
    rows[-1][0] = f"**NHCS**, trained in {duration(report['seconds'])}"
    rows.append(
        [
            "its own report",
            error(report["worst"]),
            error(report["stress_median"]),
            "",
            f"{report['peak_worst']:.2%}",
            "",
        ]
    )
    rows.append(
        ["interpolation", error(through["values"]), "", f"{through['vertex peak']:.2%}", "", ""]
    )
    return [
        [f"{name}, {run['vertices']:,} vertices" * (i == 0), *row] for i, row in enumerate(rows)
    ]


def _speed_row(name: str, run: dict[str, Any]) -> list[str]:
    seconds, (unknowns, reached, growing), cost = (
        run["seconds"],
        run["rival"],
        run["report"]["seconds"],
    )
    ours, others = seconds["NHCS"], ("order 2", "basis", "interpolation")
    times = [f"{duration(seconds[key])} ({ratio(seconds[key] / ours)})" for key in others]
    repaid = [
        (cost - spent) / (seconds[key] - ours)
        for key, spent in (("order 2", 0), ("basis", growing))
    ]
    return [
        name, duration(ours), f"{times[0]}<br>{unknowns:,} unknowns, peak {reached:.2%}", *times[1:],
        " / ".join(f"{count:,.0f}" if count > 0 else "never" for count in repaid),
    ]  # fmt: skip


def main() -> None:
    bench = start("real", __doc__)
    names = ["strip"] if bench.quick else list(FAMILIES)
    runs = {name: bench.cell(f"family-{name}", partial(family, bench, name)) for name in names}
    if all(runs.values()):
        header = [
            "part",
            "method",
            "values",
            "stress or flux",
            "peak at the vertices",
            "real peak",
            "`estimated_error`",
        ]
        bench.table(
            "real", header, [row for name, run in runs.items() for row in _accuracy_rows(name, run)]
        )
        header = [
            "part",
            "NHCS",
            "order 2",
            "its reduced basis",
            "interpolation",
            "queries that repay training",
        ]
        bench.table("real-speed", header, [_speed_row(name, run) for name, run in runs.items()])
    runs = {
        name: bench.cell(f"any-{name}", partial(any_load, bench, name))
        for name in names
        if name in PARTS
    }
    if all(runs.values()):
        rows = []
        for name, run in runs.items():
            pairs = [
                [max(pair[i][key] for pair in run["rows"].values()) for i in (0, 1)]
                for key in ("values", "vertex peak", "peak")
            ]
            worst = max(run["rows"], key=lambda label, run=run: run["rows"][label][1]["peak"])
            cells = [
                " → ".join(map(error, pairs[0])),
                *(f"{a:.1%} → {b:.1%}" for a, b in pairs[1:]),
            ]
            reported = f"{error(run['report']['worst'])}, {run['report']['peak_worst']:.1%}"
            rows.append([name, *cells, worst, reported, duration(run["report"]["seconds"])])
        header = [
            "part",
            "values",
            "peak at the feature's vertices",
            "`finite_peak`",
            "worst for",
            "reported worst",
            "training",
        ]
        bench.table("any-load", header, rows)


if __name__ == "__main__":
    main()
