"""How do the untrained solver's time and memory grow, and how do they compare with other solvers'?

    python -m benchmarks.scale [--quick] [--docs]

The problems have from ten thousand to a million unknowns. The other solvers, or peers, are those of
benchmarks/peers.py that are installed. The script compares times, so run it on an idle machine.
"""

from functools import partial
from pathlib import Path

from benchmarks import large_meshes as large
from benchmarks.harness import BenchmarkRun, call_in_new_process, start_benchmark
from benchmarks.peers import PEERS
from benchmarks.scale import measure, tables
from benchmarks.scale.measure import OUR_SOLVER, OUR_SOLVER_ON_ONE_THREAD, SizeResult

# The numbers of unknowns. At one of them, the solvers are compared in every way.
SIZES = (10_000, 100_000, 250_000, 1_000_000)
COMPARED_SIZE = 250_000
QUICK_SIZE = 6_000

# With more unknowns than these, by dimension, a peer would take minutes.
PEER_SIZE_LIMITS = {
    "SuperLU": {2: 250_000, 3: 10_000},
    "CHOLMOD": {2: 1_000_000, 3: 250_000},
    "PARDISO": {2: 1_000_000, 3: 250_000},
}
SCALAR_ONLY_PEER = "Ruge–Stüben"
# Up to this many unknowns, by dimension, each time is the least of three.
THREE_REPEATS_LIMIT = {2: 250_000, 3: 10_000}


def main() -> None:
    """Take each measurement that is not saved yet, and write the tables that are complete."""
    bench = start_benchmark("scale", __doc__)
    kinds = list(large.PROBLEM_KINDS)
    sizes = list(SIZES)
    compared_size = COMPARED_SIZE
    if bench.is_quick:
        kinds = ["poisson-2d", "elasticity-3d"]
        sizes = [QUICK_SIZE]
        compared_size = QUICK_SIZE

    results: tables.Results = {}
    for kind in kinds:
        results[kind] = {}
        for size in sizes:
            compute = partial(_measure_size, bench, kind, size, is_compared=size == compared_size)
            results[kind][size] = bench.measure_once(f"{kind}-{size}", compute)

    if all(all(by_size.values()) for by_size in results.values()):
        tables.write_ratios(bench, results, compared_size)
        tables.write_times(bench, results)
        bandwidth = bench.measure_once("bandwidth", measure.measure_machine_bandwidth)
        tables.write_growth(bench, results, compared_size, bandwidth)

    mesh_path = large.mesh_file(bench, 2, max(sizes) // 2)
    reading_results = bench.measure_once("reading", partial(_measure_reading, mesh_path))
    if reading_results:
        tables.write_reading(bench, reading_results)


def _measure_size(bench: BenchmarkRun, kind: str, size: int, is_compared: bool) -> SizeResult:
    """Measure every solver on one problem of one size, each in a process of its own."""
    dimension, dofs_per_node = large.PROBLEM_KINDS[kind]
    mesh_path = large.mesh_file(bench, dimension, size // dofs_per_node)
    systems_path = bench.folder / "system.pickle"
    repeats = _choose_repeats(bench, dimension, size, is_compared)

    # Even at a size with no comparison, it runs twice: the first run pays for touching new memory.
    whole_repeats = repeats if is_compared else max(repeats, 2)
    result = {
        "whole": call_in_new_process(
            measure.measure_whole_solve, kind, mesh_path, systems_path, whole_repeats
        )
    }
    for name in PEERS:
        if _can_run(bench, name, kind, size):
            result[name] = call_in_new_process(
                measure.measure_linear_solver, kind, name, systems_path, repeats, is_compared
            )
    if is_compared:
        result[OUR_SOLVER_ON_ONE_THREAD] = call_in_new_process(
            measure.measure_on_one_thread, kind, OUR_SOLVER, systems_path, repeats
        )
    systems_path.unlink()

    if is_compared:
        result["assembly"] = call_in_new_process(
            measure.measure_skfem_assembly, kind, mesh_path, repeats
        )
        result["adjoint"] = call_in_new_process(measure.measure_adjoint, kind, mesh_path)
    return result


def _choose_repeats(bench: BenchmarkRun, dimension: int, size: int, is_compared: bool) -> int:
    """Return how often each timing is repeated. The number is the same for all solvers."""
    if bench.is_quick:
        return 1
    if size <= THREE_REPEATS_LIMIT[dimension]:
        return 3
    return 2 if is_compared else 1


def _can_run(bench: BenchmarkRun, peer: str, kind: str, size: int) -> bool:
    """Say whether a peer suits the problem, and would solve it in a reasonable time."""
    dimension, dofs_per_node = large.PROBLEM_KINDS[kind]
    is_solid = dofs_per_node > 1
    if peer == SCALAR_ONLY_PEER and is_solid:
        return False
    if bench.is_quick or peer not in PEER_SIZE_LIMITS:
        return True
    return size <= PEER_SIZE_LIMITS[peer][dimension]


def _measure_reading(mesh_path: Path) -> list[measure.ReadingResult]:
    readers = (measure.read_with_nhcs, measure.read_with_meshio)
    return [call_in_new_process(measure.measure_reading, reader, mesh_path) for reader in readers]


if __name__ == "__main__":
    main()
