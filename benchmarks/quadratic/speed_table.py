"""The table `quadratic-speed`: the time from a large mesh in memory to its solution.

nhcs-fem and NGSolve have the same cells, though NGSolve leaves them straight. The two sides take
turns, each in a new process, and each side's quickest solve counts.

A *side* is one of the programs or solvers that are compared. The parts are those of
`benchmarks.parts`.
"""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import NamedTuple, NotRequired, TypedDict

import nhcs_fem as nhcs
from benchmarks.harness import (
    BenchmarkRun,
    call_in_new_process,
    format_duration,
    format_ratio,
    peak_memory,
    quickest_in_turns,
    time_calls,
)
from benchmarks.large_meshes import prepare_fresh_copies
from benchmarks.parts import PARTS
from benchmarks.quadratic import ngsolve_peer
from benchmarks.quadratic.meshes import get_mesh_file
from benchmarks.quadratic.ngsolve_solvers import (
    BDDC,
    CHOLESKY,
    JACOBI,
    MULTIGRID,
    is_ngsolve_installed,
)


class SpeedCase(NamedTuple):
    """The mesh and the elements of one row of the table."""

    part_name: str
    cell_size: float
    order: int
    runs_ngsolve: bool


class SpeedRun(TypedDict):
    """The results of one side's solve. NGSolve's runs have only the first two."""

    seconds: float
    corner: float  # the y-displacement of the vertex with the largest x + y + z
    stress: NotRequired[float]  # the further seconds for the stress and the error estimate
    peak: NotRequired[float]  # the peak memory in GB
    unknowns: NotRequired[int]
    iterations: NotRequired[int]


CASES = (
    # At order 2, each part has about 62,000, 250,000 and 1,000,000 unknowns.
    SpeedCase("strip", cell_size=0.021, order=2, runs_ngsolve=False),
    SpeedCase("strip", cell_size=0.0104, order=2, runs_ngsolve=True),
    SpeedCase("strip", cell_size=0.0052, order=2, runs_ngsolve=False),
    SpeedCase("lug", cell_size=0.0665, order=2, runs_ngsolve=False),
    SpeedCase("lug", cell_size=0.0395, order=2, runs_ngsolve=True),
    SpeedCase("lug", cell_size=0.0242, order=2, runs_ngsolve=False),
    # At order 1, each has about 250,000.
    SpeedCase("strip", cell_size=0.0052, order=1, runs_ngsolve=True),
    SpeedCase("lug", cell_size=0.0196, order=1, runs_ngsolve=True),
)
QUICK_CASES = (SpeedCase("strip", cell_size=0.05, order=2, runs_ngsolve=True),)
ROUNDS = 2  # in which the two sides take turns, each in a new process
SOLVES_PER_ROUND = 2
# NGSolve's straight cells change the displacement a little. A larger relative difference than this
# means that the two sides have not solved the same problem.
AGREEMENT_TOLERANCE = 0.02
OURS = "ours"  # the key of our run, beside the names of NGSolve's solvers
HEADER = (
    "part",
    "order",
    "unknowns",
    "mesh to solution",
    "then stress and estimate",
    "peak memory",
    "NGSolve",
    "ratio",
)


def report(bench: BenchmarkRun) -> None:
    """Compute each case's result `speed-NAME-SIZE-ORDER`, and write the table if all are there."""
    cases = QUICK_CASES if bench.is_quick else CASES
    results = {}
    for case in cases:
        result_name = f"speed-{case.part_name}-{case.cell_size}-{case.order}"
        results[case] = bench.measure_once(result_name, partial(compare_speed, bench, case))
    if all(results.values()):
        bench.write_table(
            "quadratic-speed", HEADER, [_row(case, runs) for case, runs in results.items()]
        )


def compare_speed(bench: BenchmarkRun, case: SpeedCase) -> dict[str, SpeedRun]:
    """Time our solve and that by each of NGSolve's solvers, and check that their answers agree."""
    name = case.part_name
    mesh_path = get_mesh_file(bench, name, case.cell_size)
    warm_up_path = get_mesh_file(bench, name, PARTS[name].size)
    repeats = 1 if bench.is_quick else SOLVES_PER_ROUND
    solvers = _choose_ngsolve_solvers(bench, case)

    sides = {
        OURS: partial(
            call_in_new_process, time_solve, name, mesh_path, warm_up_path, case.order, repeats
        )
    }
    for solver in solvers:
        sides[solver] = partial(
            call_in_new_process,
            ngsolve_peer.time_solve,
            name,
            mesh_path,
            case.order,
            solver,
            repeats,
        )
    runs = quickest_in_turns(sides, rounds=1 if bench.is_quick else ROUNDS)

    for solver in solvers:
        if abs(runs[solver]["corner"] / runs[OURS]["corner"] - 1) > AGREEMENT_TOLERANCE:
            raise ArithmeticError(f"NGSolve's {solver} solved another problem: {runs}")
    return runs


def time_solve(
    part_name: str, mesh_path: Path, warm_up_path: Path, order: int, repeats: int
) -> SpeedRun:
    """Time our solve, from the mesh in memory to the solution. Call it in a new process."""
    part = PARTS[part_name]
    mesh = nhcs.read_mesh(mesh_path)

    # A small solve loads the compiled kernels. One refinement gives order 1 as many unknowns as
    # order 2 has without it.
    refinements = 1 if order == 1 else 0
    nhcs.solve(part.problem(warm_up_path, order=order, refine=refinements)).summary()

    fresh_mesh = prepare_fresh_copies(mesh)
    peak_memory(reset=True)
    seconds, solution = time_calls(
        lambda: nhcs.solve(part.problem(fresh_mesh(), order=order)), repeats
    )
    stress_seconds, _ = time_calls(solution.summary)
    peak_gigabytes = peak_memory()
    corner_vertex = mesh.points.sum(axis=1).argmax()
    return SpeedRun(
        seconds=seconds,
        stress=stress_seconds,
        peak=peak_gigabytes,
        unknowns=solution.postprocessor.values.size,
        iterations=solution.iterations,
        corner=solution.values[corner_vertex, 1],
    )


def _choose_ngsolve_solvers(bench: BenchmarkRun, case: SpeedCase) -> list[str]:
    """List the solvers with which NGSolve runs a case.

    At order 1, its multigrid and its BDDC are factorisations too. In 3D a factorisation takes
    several times as long as iterating, and is never run.
    """
    if not (case.runs_ngsolve and is_ngsolve_installed()):
        return []
    is_2d = PARTS[case.part_name].dimension == 2
    if case.order == 1:
        return [CHOLESKY] if is_2d else [JACOBI]
    if is_2d:
        return [MULTIGRID, CHOLESKY, BDDC]
    return [MULTIGRID] if bench.skip_slow_peers else [MULTIGRID, BDDC]


def _row(case: SpeedCase, runs: Mapping[str, SpeedRun]) -> list[str]:
    ours = runs[OURS]
    return [
        case.part_name,
        str(case.order),
        f"{ours['unknowns']:,}",
        f"{format_duration(ours['seconds'])}, {ours['iterations']} steps",
        format_duration(ours["stress"]),
        f"{ours['peak']:.1f} GB",
        *_ngsolve_columns(runs),
    ]


def _ngsolve_columns(runs: Mapping[str, SpeedRun]) -> list[str]:
    """Give the time of NGSolve's quickest solver and its ratio to ours, or two blanks."""
    seconds = {solver: run["seconds"] for solver, run in runs.items() if solver != OURS}
    if not seconds:
        return ["", ""]
    quickest = min(seconds, key=lambda solver: seconds[solver])
    speed_up = seconds[quickest] / runs[OURS]["seconds"]
    return [f"{format_duration(seconds[quickest])} ({quickest})", f"**{format_ratio(speed_up)}**"]
