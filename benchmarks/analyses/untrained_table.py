"""The table `analyses`: our time for three analyses of the lug at order 2, beside NGSolve's.

Nothing is trained. Our solver and each of NGSolve's take turns, each in a new process, and the
quickest run of each counts. The ratio and the difference are those to NGSolve's quickest solver.

The *lug* is a solid bar with a bore, which is fixed at one end and loaded at the other, its *tip*.
A *task* is one of the three analyses. A *side* is one of the programs or solvers that are compared.
"""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from benchmarks.analyses import ngsolve_peer, tasks
from benchmarks.analyses.tasks import QUICK_CELL_SIZE, TaskRun, write_lug_mesh
from benchmarks.harness import (
    BenchmarkRun,
    call_in_new_process,
    format_duration,
    format_ratio,
    quickest_in_turns,
)
from benchmarks.quadratic.ngsolve_solvers import (
    BDDC,
    CHOLESKY,
    JACOBI,
    MULTIGRID,
    is_ngsolve_installed,
)


class Comparison(NamedTuple):
    """One row of the table: a task, its mesh, and the solvers with which NGSolve runs it."""

    task: str
    title: str
    cell_size: float  # gives about 100,000 unknowns
    quick_solvers: tuple[str, ...]  # any of these may be NGSolve's quickest
    slow_solvers: tuple[str, ...]  # these take several times as long at this size


COMPARISONS = (
    Comparison(
        task=tasks.HEAT,
        title="200 steps of heat",
        cell_size=0.0365,
        quick_solvers=(CHOLESKY, MULTIGRID, JACOBI),
        slow_solvers=(BDDC,),
    ),
    Comparison(
        task=tasks.MODES,
        title="ten modes",
        cell_size=0.056,
        quick_solvers=(CHOLESKY, MULTIGRID),
        slow_solvers=(BDDC,),
    ),
    Comparison(
        task=tasks.NEO_HOOKEAN,
        title="a neo-Hookean solve",
        cell_size=0.056,
        quick_solvers=(MULTIGRID,),
        slow_solvers=(CHOLESKY, BDDC),
    ),
)
WARM_UP_CELL_SIZE = 0.12
ROUNDS = 2  # the quicker of two runs is seldom one that the host disturbed
LONG_HEAT_STEPS = 1000  # shows whether memory grows with the number of steps
OURS = "ours"  # the key of our run, beside the names of NGSolve's solvers
HEADER = (
    "analysis",
    "unknowns",
    "nhcs-fem",
    "peak memory",
    "NGSolve",
    "ratio",
    "answers differ by",
)


def report(bench: BenchmarkRun) -> None:
    """Compute the result `large-TASK` of each task, and write the table if all are there."""
    results = {}
    for comparison in COMPARISONS:
        compute = partial(compare, bench, comparison)
        results[comparison.title] = bench.measure_once(f"large-{comparison.task}", compute)
    if all(results.values()):
        bench.write_table(
            "analyses", HEADER, [_row(title, runs) for title, runs in results.items()]
        )


def compare(bench: BenchmarkRun, comparison: Comparison) -> dict[str, TaskRun]:
    """Time a task on both sides. A quick run has only our side, and no process of its own."""
    task = comparison.task
    mesh_path = write_lug_mesh(bench, QUICK_CELL_SIZE if bench.is_quick else comparison.cell_size)
    if bench.is_quick:
        return {OURS: tasks.time_task(task, mesh_path, warm_up_path=mesh_path)}

    warm_up_path = write_lug_mesh(bench, WARM_UP_CELL_SIZE)
    sides = {OURS: partial(call_in_new_process, tasks.time_task, task, mesh_path, warm_up_path)}
    for solver in _choose_ngsolve_solvers(bench, comparison):
        sides[solver] = partial(
            call_in_new_process, ngsolve_peer.time_task, task, mesh_path, solver
        )
    runs = quickest_in_turns(sides, ROUNDS)
    if task == tasks.HEAT:
        long_run = call_in_new_process(
            tasks.time_task, task, mesh_path, warm_up_path, LONG_HEAT_STEPS
        )
        runs[OURS]["longer"] = long_run["peak"]
    return runs


def _choose_ngsolve_solvers(bench: BenchmarkRun, comparison: Comparison) -> tuple[str, ...]:
    if not is_ngsolve_installed():
        return ()
    if bench.skip_slow_peers:
        return comparison.quick_solvers
    return comparison.quick_solvers + comparison.slow_solvers


def _row(title: str, runs: Mapping[str, TaskRun]) -> list[str]:
    ours = runs[OURS]
    memory_text = f"{ours['peak']:.2f} GB"
    if "longer" in ours:
        memory_text += f"; {ours['longer']:.2f} GB for {LONG_HEAT_STEPS:,}"
    return [
        title,
        f"{ours['unknowns']:,}",
        format_duration(ours["seconds"]),
        memory_text,
        *_ngsolve_columns(runs),
    ]


def _ngsolve_columns(runs: Mapping[str, TaskRun]) -> list[str]:
    """Give each solver's time, then compare the quickest one's time and answer with ours."""
    ours = runs[OURS]
    peer_runs = {solver: run for solver, run in runs.items() if solver != OURS}
    if not peer_runs:
        return ["not run", "", ""]
    times = [f"{format_duration(run['seconds'])} ({solver})" for solver, run in peer_runs.items()]
    quickest = min(peer_runs.values(), key=lambda run: run["seconds"])
    speed_up = quickest["seconds"] / ours["seconds"]
    differences = np.abs(np.divide(quickest["numbers"], ours["numbers"]) - 1)
    return ["<br>".join(times), f"**{format_ratio(speed_up)}**", f"{differences.max():.2%}"]
