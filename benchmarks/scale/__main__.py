"""Time the untrained solver and its peers. Run it on an idle machine."""

from functools import partial
from typing import Any

from benchmarks import large
from benchmarks.harness import Bench, alone, duration, ratio, start
from benchmarks.peers import DIRECT, MULTIGRID, PEERS
from benchmarks.scale import measure

SIZES = (10_000, 100_000, 250_000, 1_000_000)
OURS, ONE_THREAD, CLASSICAL = "nhcs-fem", "nhcs-fem on one thread", "Ruge–Stüben"
# Unknowns past which a peer would take minutes, in 2D and in 3D.
LIMITS = {
    "SuperLU": (250_000, 10_000),
    "CHOLMOD": (1_000_000, 250_000),
    "PARDISO": (1_000_000, 250_000),
}


def _cell(bench: Bench, kind: str, size: int, compared: bool) -> dict[str, Any]:
    dimension, width = large.KINDS[kind]
    path, store = large.mesh_file(bench, dimension, size // width), bench.folder / "system.pickle"
    repeats = (
        3 if size <= (250_000 if dimension == 2 else 10_000) else 2 if compared else 1
    )  # the same for all
    repeats = 1 if bench.quick else repeats
    # Where it is compared with nothing, a second run leaves out the first touch of new memory.
    result = {
        "whole": alone(measure.whole, kind, path, store, repeats if compared else max(repeats, 2))
    }
    for name in PEERS:
        if (size <= LIMITS.get(name, (size, size))[dimension - 2] or bench.quick) and (
            width == 1 or name != CLASSICAL
        ):
            result[name] = alone(measure.plug_in, kind, name, store, repeats, compared)
    if compared:
        result[ONE_THREAD] = alone(measure.on_one_thread, kind, OURS, store, repeats, False)
    store.unlink()
    if compared:
        result |= {
            "assembly": alone(measure.assembly, kind, path, repeats),
            "adjoint": alone(measure.adjoint, kind, path),
        }
    return result


def _total(run: dict[str, float]) -> float:
    return run["set-up"] + run["solve"]


def _comparisons(cell: dict[str, Any]) -> dict[str, str]:
    ours, whole, assembly = cell[OURS], cell["whole"], cell["assembly"]
    peers = {name: cell[name] for name in PEERS if name in cell and name != OURS}
    direct = {name: run for name, run in peers.items() if name in DIRECT}
    multigrid = {name: run for name, run in peers.items() if name in MULTIGRID}

    def against(ours: float, runs: dict[str, Any], cost: Any, extra: float = 0) -> str:
        name = min(runs, key=lambda name: cost(runs[name]))
        theirs = cost(runs[name]) + extra
        return f"**{ratio(theirs / ours)}**<br>{duration(ours)} against {duration(theirs)} ({name})"

    return {
        "unknowns": f"{whole['unknowns']:,}",
        "mesh to solution; scikit-fem's default assembly and the fastest peer": against(
            whole["seconds"], peers, _total, assembly["default"]
        ),
        "the same, with one-point quadrature": against(
            whole["seconds"], peers, _total, assembly["one point"]
        ),
        "plug-in with set-up, one thread each; PyAMG": against(
            _total(cell[ONE_THREAD]), multigrid, _total
        ),
        "the same, with our second thread": against(_total(ours), multigrid, _total),
        "plug-in with set-up; the fastest direct solver": against(_total(ours), direct, _total),
        "solve alone, one thread each; PyAMG": against(
            cell[ONE_THREAD]["solve"], multigrid, lambda run: run["solve"]
        ),
        "new material, matrix given; the fastest peer": against(
            ours["again"], peers, lambda run: run["again"]
        ),
        "new material, with assembly (one-point) on both sides": against(
            whole["again"], peers, lambda run: run["again"], assembly["one point again"]
        ),
        "one more right-hand side; a kept factor": against(
            ours["solve"], direct, lambda run: run["solve"]
        ),
        f"each of {measure.COLUMNS} at once; a kept factor": against(
            ours["many"], direct, lambda run: run["many"]
        ),
    }


def _tables(bench: Bench, cells: dict[str, dict[int, Any]], compared: int) -> None:
    columns = {kind: _comparisons(sizes[compared]) for kind, sizes in cells.items()}
    bench.table(
        "scale-ratios",
        ["", *columns],
        [[row, *(c[row] for c in columns.values())] for row in next(iter(columns.values()))],
    )

    def entry(run: dict[str, Any] | None) -> str:
        steps = f", {run['iterations']} steps" if run and run["iterations"] else ""
        return (
            f"{duration(run['set-up'])} + {duration(run['solve'])}<br>{run['memory']:.2f} GB{steps}"
            if run
            else "not run"
        )

    rows = [
        [kind, f"{cell['whole']['unknowns']:,}", *(entry(cell.get(name)) for name in PEERS)]
        for kind in cells
        for cell in cells[kind].values()
    ]
    bench.table("scale-times", ["problem", "unknowns", *PEERS], rows)
    machine, rows = bench.cell("bandwidth", measure.bandwidth), []
    for kind, sizes in cells.items():
        largest, adjoint = sizes[max(sizes)], sizes[compared]["adjoint"]
        small, big = sizes.get(max(sizes) // 10, largest)["whole"], largest["whole"]
        growth = [
            ratio(big[key] / max(small[key], 1e-9)) for key in ("unknowns", "seconds", "memory")
        ]
        shares = " / ".join(f"{rate / machine:.0%}" for rate in largest[OURS]["bandwidth"])
        rows.append(
            [
                kind,
                *growth,
                duration(big["seconds"]),
                f"{big['peak']:.1f} GB",
                shares,
                f"{adjoint['backward'] / adjoint['forward']:.2f}",
            ]
        )
    header = [
        "problem",
        "unknowns grow",
        "time grows",
        "memory grows",
        "time at 10⁶",
        "peak at 10⁶",
    ]
    bench.table(
        "scale-growth",
        [*header, f"share of {machine:.0f} GB/s, float32 / float64", "backward over forward"],
        rows,
    )


def main() -> None:
    bench = start("scale", __doc__)
    sizes, compared = ((6_000,), 6_000) if bench.quick else (SIZES, 250_000)
    kinds = ("poisson-2d", "elasticity-3d") if bench.quick else large.KINDS
    cells = {
        kind: {
            size: bench.cell(f"{kind}-{size}", partial(_cell, bench, kind, size, size == compared))
            for size in sizes
        }
        for kind in kinds
    }
    if all(cell for kind in cells.values() for cell in kind.values()):
        _tables(bench, cells, compared)
    path = large.mesh_file(bench, 2, max(sizes) // 2)
    if runs := bench.cell(
        "reading", lambda: [alone(measure.reading, path, ours) for ours in (True, False)]
    ):
        rows = [
            [name, f"{run['cells']:,}", duration(run["seconds"]), f"{run['peak']:.2f} GB"]
            for name, run in zip(
                ("`read_mesh` and both coboundaries", "`meshio.gmsh.read`"), runs, strict=True
            )
        ]
        bench.table("scale-reading", ["", "triangles", "time", "peak memory"], rows)


if __name__ == "__main__":
    main()
