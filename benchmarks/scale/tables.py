"""The tables of the scaling benchmark. A ratio above 1 means that nhcs-fem is the faster.

A *peer* is another library's linear solver. The *plug-in* is nhcs-fem's solver, called on a matrix
that is already assembled. `measure.py` explains the keys of the results.
"""

from collections.abc import Callable
from operator import itemgetter
from typing import TypeAlias

from benchmarks.harness import BenchmarkRun, format_duration, format_ratio
from benchmarks.peers import DIRECT_PEERS, MULTIGRID_PEERS, PEERS
from benchmarks.scale.measure import (
    OUR_SOLVER,
    OUR_SOLVER_ON_ONE_THREAD,
    RIGHT_HAND_SIDE_COUNT,
    ReadingResult,
    SizeResult,
    SolverResult,
)

# The keys are the kind of problem, and then its number of unknowns.
Results: TypeAlias = dict[str, dict[int, SizeResult]]


def write_ratios(bench: BenchmarkRun, results: Results, compared_size: int) -> None:
    """Compare nhcs-fem with the fastest peer. A row is a task, and a column is a problem."""
    columns = [_compare_with_peers(by_size[compared_size]) for by_size in results.values()]
    rows = []
    for task in columns[0]:
        rows.append([task, *(column[task] for column in columns)])
    bench.write_table("scale-ratios", ["", *results], rows)


def _compare_with_peers(result: SizeResult) -> dict[str, str]:
    """Return one problem's entry for each task."""
    ours = result[OUR_SOLVER]
    one_thread = result[OUR_SOLVER_ON_ONE_THREAD]
    whole = result["whole"]
    assembly = result["assembly"]
    peers = {name: result[name] for name in PEERS if name in result and name != OUR_SOLVER}
    direct = {name: peer for name, peer in peers.items() if name in DIRECT_PEERS}
    multigrid = {name: peer for name, peer in peers.items() if name in MULTIGRID_PEERS}

    return {
        "unknowns": f"{whole['unknowns']:,}",
        "mesh to solution; scikit-fem's default assembly and the fastest peer": _compare(
            whole["seconds"], peers, _total_seconds, assembly_seconds=assembly["default"]
        ),
        "the same, with one-point quadrature": _compare(
            whole["seconds"], peers, _total_seconds, assembly_seconds=assembly["one point"]
        ),
        "plug-in with set-up, one thread each; PyAMG": _compare(
            _total_seconds(one_thread), multigrid, _total_seconds
        ),
        "the same, with our second thread": _compare(
            _total_seconds(ours), multigrid, _total_seconds
        ),
        "plug-in with set-up; the fastest direct solver": _compare(
            _total_seconds(ours), direct, _total_seconds
        ),
        "solve alone, one thread each; PyAMG": _compare(
            one_thread["solve"], multigrid, itemgetter("solve")
        ),
        "new material, matrix given; the fastest peer": _compare(
            ours["again"], peers, itemgetter("again")
        ),
        "new material, with assembly (one-point) on both sides": _compare(
            whole["again"], peers, itemgetter("again"), assembly_seconds=assembly["one point again"]
        ),
        "one more right-hand side; a kept factor": _compare(
            ours["solve"], direct, itemgetter("solve")
        ),
        f"each of {RIGHT_HAND_SIDE_COUNT} at once; a kept factor": _compare(
            ours["many"], direct, itemgetter("many")
        ),
    }


def _total_seconds(solver: SolverResult) -> float:
    return solver["set-up"] + solver["solve"]


def _compare(
    our_seconds: float,
    peers: dict[str, SolverResult],
    get_seconds: Callable[[SolverResult], float],
    assembly_seconds: float = 0,
) -> str:
    """Compare a time with the fastest peer's, to which scikit-fem's assembly may be added."""
    fastest = min(peers, key=lambda name: get_seconds(peers[name]))
    peer_seconds = get_seconds(peers[fastest]) + assembly_seconds
    return (
        f"**{format_ratio(peer_seconds / our_seconds)}**<br>"
        f"{format_duration(our_seconds)} against {format_duration(peer_seconds)} ({fastest})"
    )


def write_times(bench: BenchmarkRun, results: Results) -> None:
    """Give each solver's set-up time, solve time and memory, for every problem and size."""
    rows = []
    for kind, by_size in results.items():
        for result in by_size.values():
            entries = [_format_solver(result.get(name)) for name in PEERS]
            rows.append([kind, f"{result['whole']['unknowns']:,}", *entries])
    bench.write_table("scale-times", ["problem", "unknowns", *PEERS], rows)


def _format_solver(solver: SolverResult | None) -> str:
    if not solver:
        return "not run"
    times = f"{format_duration(solver['set-up'])} + {format_duration(solver['solve'])}"
    entry = f"{times}<br>{solver['memory']:.2f} GB"
    if solver["iterations"]:
        entry += f", {solver['iterations']} steps"
    return entry


def write_growth(
    bench: BenchmarkRun, results: Results, compared_size: int, machine_bandwidth: float
) -> None:
    """Show how nhcs-fem's costs grow over the last tenfold increase in size.

    The last two columns give the fraction of the machine's memory bandwidth that a matrix-vector
    product reaches, and the cost of a gradient relative to that of a solve.
    """
    rows = []
    for kind, by_size in results.items():
        largest_size = max(by_size)
        largest = by_size[largest_size]
        whole = largest["whole"]
        smaller_whole = by_size.get(largest_size // 10, largest)["whole"]  # --quick has one size.
        row = [kind]
        for quantity in ("unknowns", "seconds", "memory"):
            row.append(format_ratio(whole[quantity] / max(smaller_whole[quantity], 1e-9)))
        row.append(format_duration(whole["seconds"]))
        row.append(f"{whole['peak']:.1f} GB")

        bandwidths = largest[OUR_SOLVER]["bandwidth"]
        row.append(" / ".join(f"{bandwidth / machine_bandwidth:.0%}" for bandwidth in bandwidths))
        adjoint = by_size[compared_size]["adjoint"]
        row.append(f"{adjoint['backward'] / adjoint['forward']:.2f}")
        rows.append(row)

    header = [
        "problem",
        "unknowns grow",
        "time grows",
        "memory grows",
        "time at 10⁶",
        "peak at 10⁶",
        f"share of {machine_bandwidth:.0f} GB/s, float32 / float64",
        "backward over forward",
    ]
    bench.write_table("scale-growth", header, rows)


def write_reading(bench: BenchmarkRun, results: list[ReadingResult]) -> None:
    """Give the cost of reading a mesh file with nhcs-fem, and then with meshio."""
    titles = ("`read_mesh` and both coboundaries", "`meshio.gmsh.read`")
    rows = [
        [
            title,
            f"{result['cells']:,}",
            format_duration(result["seconds"]),
            f"{result['peak']:.2f} GB",
        ]
        for title, result in zip(titles, results, strict=True)
    ]
    bench.write_table("scale-reading", ["", "triangles", "time", "peak memory"], rows)
