"""Measure curved quadratic elements. Run it on an idle machine. NGSolve is left out where it is not installed."""

from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import nhcs_fem as nhcs
from benchmarks.harness import Bench, alone, duration, quickest_in_turns, ratio, start, timed
from benchmarks.large import as_read
from benchmarks.parts import PARTS
from benchmarks.quadratic import measure, ngsolve_peer
from benchmarks.quadratic.ngsolve_solvers import BDDC, CHOLESKY, JACOBI, MULTIGRID

PEER = find_spec("ngsolve") is not None
# Cell sizes that give about so many thousand quadratic unknowns, and the same at order 1.
SIZES = {
    "strip": {62: 0.021, 250: 0.0104, 1000: 0.0052},
    "lug": {62: 0.0665, 250: 0.0395, 1000: 0.0242},
}
LINEAR = {"strip": 0.0052, "lug": 0.0196}
ACCURACIES = {2: (0.01, 0.005, 0.002), 3: (0.04, 0.03, 0.02, 0.01)}
TRUTH = {
    2: (0.25, 2),
    3: (0.25, 0),
}  # the cell size at the feature, as a share of the part's; and refinements
ROUNDS = 2  # in which the two sides take turns, each in a new process


def _mesh(bench: Bench, name: str, size: float) -> Path:
    path = bench.folder.parent / f"{name}-{size}.msh"
    return path if path.exists() else PARTS[name].mesh(path, size)


def _speed_solvers(bench: Bench, dimension: int, order: int) -> list[str]:
    """List NGSolve's solvers for a large mesh.

    At order 1, its multigrid and its BDDC are factorisations too. In 3D a factorisation takes several times as long as
    iterating, and is never run.
    """
    if order == 1:
        return [CHOLESKY] if dimension == 2 else [JACOBI]
    if dimension == 2:
        return [MULTIGRID, CHOLESKY, BDDC]
    return [MULTIGRID] if bench.skip_slow_peers else [MULTIGRID, BDDC]


def _speed(bench: Bench, name: str, size: float, order: int, compared: bool) -> dict[str, Any]:
    part = PARTS[name]
    path = _mesh(bench, name, size)
    warm_up_path = _mesh(bench, name, part.size)
    repeats = 1 if bench.quick else 2
    solvers = _speed_solvers(bench, part.dimension, order) if compared and PEER else []
    sides = {"ours": partial(alone, measure.whole, name, path, warm_up_path, order, repeats)}
    for solver in solvers:
        sides[solver] = partial(alone, ngsolve_peer.whole, name, path, order, solver, repeats)
    result = quickest_in_turns(sides, rounds=1 if bench.quick else ROUNDS)
    for solver in solvers:
        if abs(result[solver]["corner"] / result["ours"]["corner"] - 1) > 0.02:
            raise ArithmeticError(f"NGSolve's {solver} solved another problem: {result}")
    return result


def _peaks(bench: Bench, name: str) -> dict[str, Any]:
    part, path, repeats = PARTS[name], _mesh(bench, name, PARTS[name].size), 1 if bench.quick else 2
    mesh, (share, times) = nhcs.read_mesh(path), (0.5, 0) if bench.quick else TRUTH[part.dimension]
    fresh = as_read(mesh)

    def truth(share: float) -> float:
        graded = part.graded_mesh(bench.folder / "truth.msh", share)
        return part.peak(nhcs.solve_reference(part.problem(graded, order=2, refine=times)))

    def run(**options: Any) -> dict[str, Any]:
        def peak() -> tuple[float, Any]:
            return part.peak(solution := nhcs.solve(part.problem(fresh(), **options))), solution

        seconds, (value, solution) = timed(peak, repeats + (not options))
        return {
            "seconds": seconds,
            "peak": value,
            "unknowns": solution.postprocessor.values.size,
            "estimate": solution.estimated_error,
        }

    result = {
        "vertices": len(mesh.points),
        "truth": truth(share),
        "coarser truth": truth(1.5 * share),
        "orders": [run(), run(order=2)],
        "adapted": [
            run(order=2, accuracy=a) | {"setting": a}
            for a in ACCURACIES[part.dimension][: 1 if bench.quick else None]
        ],
    }
    if PEER and not bench.quick:
        geometry = part.geometry(bench.folder / "part.brep")
        solvers = [MULTIGRID, CHOLESKY] if bench.skip_slow_peers else [MULTIGRID, CHOLESKY, BDDC]
        result["peer"] = alone(ngsolve_peer.peaks, name, geometry, solvers, repeats)
    return result


def _peak_tables(bench: Bench, cells: dict[str, Any]) -> None:
    def entry(run: dict[str, Any], truth: float) -> str:
        estimate = f"<br>estimate {run['estimate']:.2%}" if "estimate" in run else ""
        return f"**{run['peak'] / truth - 1:+.1%}**, {duration(run['seconds'])}{estimate}"

    def first_within(runs: list[dict[str, Any]], truth: float, what: str) -> str:
        run = next(
            (run for run in runs if abs(run["peak"] / truth - 1) < 0.01), runs[-1] if runs else None
        )
        if run is None:
            return "not run"
        solver = f", {run['solver']}" if "solver" in run else ""
        return f"{entry(run, truth)}<br>{what} {run['setting']}{solver}"

    rows = [
        [
            f"{name}, {cell['vertices']:,} vertices",
            f"{abs(cell['coarser truth'] / cell['truth'] - 1):.2%}",
            *(entry(run, cell["truth"]) for run in (*cell["orders"], cell["adapted"][-1])),
            first_within(cell["adapted"], cell["truth"], "accuracy"),
            first_within(cell.get("peer", []), cell["truth"], "order"),
        ]
        for name, cell in cells.items()
    ]
    header = [
        "part",
        "the truth's doubt",
        "order 1",
        "order 2",
        "`accuracy` 0.002 in 2D, 0.01 in 3D",
        "our first within 1%",
        "NGSolve's first",
    ]
    bench.table("peaks", header, rows)


def _speed_row(name: str, order: int, cell: dict[str, Any]) -> list[str]:
    ours, peers = (
        cell["ours"],
        {solver: run["seconds"] for solver, run in cell.items() if solver != "ours"},
    )
    best = min(peers, key=peers.__getitem__, default=None)
    theirs = (
        [f"{duration(peers[best])} ({best})", f"**{ratio(peers[best] / ours['seconds'])}**"]
        if best
        else ["", ""]
    )
    own = f"{duration(ours['seconds'])}, {ours['iterations']} steps"
    return [
        name,
        str(order),
        f"{ours['unknowns']:,}",
        own,
        duration(ours["stress"]),
        f"{ours['peak']:.1f} GB",
        *theirs,
    ]


def main() -> None:
    bench = start("quadratic", __doc__, slow_peers=True)
    peaks = {
        name: bench.cell(f"peaks-{name}", partial(_peaks, bench, name))
        for name in list(PARTS)[: 1 if bench.quick else None]
    }
    if all(peaks.values()):
        _peak_tables(bench, peaks)
    runs = [(name, size, 2, count == 250) for name in SIZES for count, size in SIZES[name].items()]
    runs = (
        [("strip", 0.05, 2, True)]
        if bench.quick
        else runs + [(name, size, 1, True) for name, size in LINEAR.items()]
    )
    cells = [
        bench.cell("speed-{}-{}-{}".format(*run), partial(_speed, bench, *run)) for run in runs
    ]
    if all(cells):
        header = [
            "part",
            "order",
            "unknowns",
            "mesh to solution",
            "then stress and estimate",
            "peak memory",
            "NGSolve",
            "ratio",
        ]
        bench.table(
            "quadratic-speed",
            header,
            [_speed_row(run[0], run[2], cell) for run, cell in zip(runs, cells, strict=True)],
        )


if __name__ == "__main__":
    main()
