"""Time, modes and large deflection: against NGSolve, and with a trained model. Run it when idle."""

from dataclasses import asdict
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np

import nhcs_fem as nhcs
from benchmarks.analyses import learned, ngsolve_peer, tasks
from benchmarks.analyses.tasks import LUG
from benchmarks.families import PLATE, briefly
from benchmarks.harness import Bench, alone, duration, error, gain, quickest_in_turns, ratio, start
from benchmarks.quadratic.ngsolve_solvers import BDDC, CHOLESKY, JACOBI, MULTIGRID
from nhcs_fem.analysis.static import get_static_solver
from nhcs_fem.learning.recipes import default_recipe
from nhcs_fem.learning.train import run_training

SIZES = {
    "heat": 0.0365,
    "modes": 0.056,
    "neo-Hookean": 0.056,
}  # of cells, for about 100,000 unknowns
TITLES = {"heat": "200 steps of heat", "modes": "ten modes", "neo-Hookean": "a neo-Hookean solve"}
# NGSolve's solvers that may be its quickest for a task, and those that take several times as long at these sizes.
QUICK_SOLVERS = {
    "heat": [CHOLESKY, MULTIGRID, JACOBI],
    "modes": [CHOLESKY, MULTIGRID],
    "neo-Hookean": [MULTIGRID],
}
SLOW_SOLVERS = {"heat": [BDDC], "modes": [BDDC], "neo-Hookean": [CHOLESKY, BDDC]}
ROUNDS = 2  # the quicker of two runs is seldom one that the host disturbed
COARSER = 0.2
TRAINED = {
    "a plate heated by a sine": ({"value": "a*sin(3*t)"}, {"end": 1, "step": 0.02}, "k"),
    "the same, by a shock": ({"value": "a"}, {"end": 0.5}, "k"),
    "steady, with radiation and k(u)": ({"flux": "20*a - u^4"}, None, "k + u/2"),
}


def _peer_solvers(bench: Bench, task: str) -> list[str]:
    if find_spec("ngsolve") is None:
        return []
    if bench.skip_slow_peers:
        return QUICK_SOLVERS[task]
    return QUICK_SOLVERS[task] + SLOW_SOLVERS[task]


def _large(bench: Bench, task: str) -> dict[str, Any]:
    path, small = (
        LUG.mesh(bench.folder / f"{size}.msh", size)
        for size in (0.3 if bench.quick else SIZES[task], 0.12)
    )
    if bench.quick:
        return {"ours": tasks.whole(task, path, path)}
    sides = {"ours": partial(alone, tasks.whole, task, path, small)}
    for solver in _peer_solvers(bench, task):
        sides[solver] = partial(alone, ngsolve_peer.whole, task, path, solver)
    runs = quickest_in_turns(sides, ROUNDS)
    if task == "heat":
        runs["ours"]["longer"] = alone(tasks.whole, task, path, small, 1000)["peak"]
    return runs


def _large_row(task: str, runs: dict[str, Any]) -> list[str]:
    ours, peers = runs["ours"], {solver: run for solver, run in runs.items() if solver != "ours"}
    longer = f"; {ours['longer']:.2f} GB for 1,000" if "longer" in ours else ""
    row = [
        TITLES[task],
        f"{ours['unknowns']:,}",
        duration(ours["seconds"]),
        f"{ours['peak']:.2f} GB{longer}",
    ]
    if not peers:
        return [*row, "not run", "", ""]
    best = min(peers.values(), key=lambda run: run["seconds"])
    theirs = "<br>".join(f"{duration(run['seconds'])} ({solver})" for solver, run in peers.items())
    apart = np.abs(np.divide(best["numbers"], ours["numbers"]) - 1).max()
    return [*row, theirs, f"**{ratio(best['seconds'] / ours['seconds'])}**", f"{apart:.2%}"]


def _trained(bench: Bench, problem: Any, any_load: bool) -> Any:
    recipe = default_recipe(get_static_solver(problem), None, any_load)
    return (
        run_training(briefly(recipe), problem, truth=0).model
        if bench.quick
        else run_training(recipe, problem).model
    )


def _lug(bench: Bench, name: str) -> dict[str, Any]:
    mesh, coarser = (
        nhcs.read_mesh(LUG.mesh(bench.folder / f"{s}.msh", s))
        for s in (0.3 if bench.quick else LUG.size, COARSER)
    )
    family, path = learned.any_load_family(mesh), bench.folder / "lug.safetensors"
    if not path.exists():
        _trained(bench, family, True).save(path)
    model = nhcs.load_model(path, family)
    found = learned.compare(
        name,
        mesh,
        mesh if bench.quick else coarser,
        model,
        0.5 if bench.quick else 0.02,
        1 if bench.quick else 2,
    )
    return found | {"training": model.report.seconds}


def _heat(bench: Bench, name: str) -> dict[str, Any]:
    hole, span, conductivity = TRAINED[name]
    problem = nhcs.Poisson(
        PLATE,
        parameters={"k": {"range": [1, 3]}, "a": {"range": [1, 2]}},
        domain={"conductivity": conductivity, "capacity": 10},
        boundary={"hole": hole, "top": {"transfer": 2}},
        time=span,
    )
    return asdict(_trained(bench, problem, False).report) | {"history": ()}


def main() -> None:
    bench = start("analyses", __doc__, slow_peers=True)
    runs = {task: bench.cell(f"large-{task}", partial(_large, bench, task)) for task in SIZES}
    if all(runs.values()):
        header = [
            "analysis",
            "unknowns",
            "nhcs-fem",
            "peak memory",
            "NGSolve",
            "ratio",
            "answers differ by",
        ]
        bench.table("analyses", header, [_large_row(task, run) for task, run in runs.items()])
    names = list(learned.ANALYSES)[:: 2 if bench.quick else 1]
    runs = {name: bench.cell(f"lug-{name}", partial(_lug, bench, name)) for name in names}
    if all(runs.values()):
        methods, rows = ("order 1", "order 2", "coarser", "NHCS"), []
        for name, run in runs.items():
            entries = [
                f"{learned.misses(name, run[m], run['truth'])}<br>{duration(run[m]['seconds'])}"
                for m in methods
            ]
            rows.append(
                [
                    name,
                    *entries,
                    *(ratio(run[m]["seconds"] / run["NHCS"]["seconds"]) for m in methods[1:3]),
                ]
            )
        header = [
            "analysis",
            "order 1",
            "order 2",
            "order 2, remeshed coarser",
            f"**NHCS**, trained in {duration(run['training'])}",
        ]
        bench.table("lug-analyses", [*header, "quicker than order 2", "than the coarser"], rows)
    runs = {
        name: bench.cell(f"heat-{i}", partial(_heat, bench, name))
        for i, name in enumerate(TRAINED)
        if not bench.quick
    }
    if runs and all(runs.values()):
        rows = [
            [
                name,
                gain(run),
                f"{error(run['linear_stress_median'])} → {error(run['stress_median'])}",
                f"{run['linear_peak_worst']:.1%} → {run['peak_worst']:.1%}",
                duration(run["seconds"]),
            ]
            for name, run in runs.items()
        ]
        bench.table(
            "trained-heat",
            ["case", "values, median", "flux, median", "worst peak", "training"],
            rows,
        )


if __name__ == "__main__":
    main()
