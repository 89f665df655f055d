"""The problems on the lug, which is a solid bar with a bore, and our solves of three of them.

The lug is fixed at x = 0, and its other end is the tip. A task is one of the three analyses that
are compared with NGSolve: transient heat conduction, natural modes, and neo-Hookean bending.
"""

from pathlib import Path
from typing import Any, NotRequired, TypedDict

import nhcs_fem as nhcs
from benchmarks.harness import BenchmarkRun, peak_memory, time_calls
from benchmarks.large_meshes import prepare_fresh_copies
from benchmarks.parts import PARTS
from nhcs_fem.results.modes import Modes

HEAT = "heat"
MODES = "modes"
NEO_HOOKEAN = "neo-Hookean"

LUG = PARTS["lug"]
ON_TIP = "x > 2.6 - 1e-9"
TIP_CORNER = [2.6, 0.5, 0.3]  # where the probe `tip` is
QUICK_CELL_SIZE = 0.3  # replaces a table's own cell size in a quick run

HEAT_DURATION = 2.0
HEAT_STEPS = 200
WARM_UP_STEPS = 8
MODE_COUNT = 10
BENDING_TRACTION = 1.1  # across the tip; it deflects the lug by 0.3 of its length


class TaskRun(TypedDict):
    """The results of one solver's run of a task. NGSolve's runs have only the first two."""

    seconds: float
    numbers: list[float]  # the frequencies, or the tip's last temperature, or its deflection
    unknowns: NotRequired[int]
    iterations: NotRequired[int]
    peak: NotRequired[float]  # the peak memory in GB
    longer: NotRequired[float]  # the peak memory of a heat run with many more steps


def write_lug_mesh(bench: BenchmarkRun, cell_size: float) -> Path:
    """Mesh the lug uniformly, and return the path of the file in the benchmark's folder."""
    return LUG.mesh(bench.folder / f"{cell_size}.msh", cell_size)


def heat_problem(mesh: nhcs.Mesh | Path, steps: int = HEAT_STEPS) -> nhcs.Poisson:
    """Make the transient problem at order 2, in which heat enters through the tip as sin² 5t."""
    return nhcs.Poisson(
        mesh,
        order=2,
        domain={"capacity": 1},
        boundary={
            "clamp": {"where": "x < 1e-9", "value": 0},
            "tip": {"where": ON_TIP, "flux": "sin(5*t)^2"},
        },
        time={"end": HEAT_DURATION, "step": HEAT_DURATION / steps, "frames": 1},
        probes={"tip": TIP_CORNER},
    )


def solid_problem(mesh: nhcs.Mesh | Path, traction: float = 0, **case_keys: Any) -> nhcs.Elasticity:
    """Make the elastic problem at order 2, with a traction along z on the tip unless it is zero.

    The `case_keys` are further arguments of `nhcs.Elasticity`, such as `time` or `law`.
    """
    tip_load = None
    if traction:
        tip_load = {"where": ON_TIP, "traction": [0, 0, traction]}
    material = {"density": 1}
    return LUG.clamped_problem(
        mesh, material, tip_load, order=2, probes={"tip": TIP_CORNER}, **case_keys
    )


def bending_problem(mesh: nhcs.Mesh | Path) -> nhcs.Elasticity:
    """Make the neo-Hookean problem, in which the lug is bent far beyond the linear range."""
    return solid_problem(mesh, BENDING_TRACTION, law="neo-hookean")


def time_task(
    task: str, mesh_path: Path, warm_up_path: Path, heat_steps: int = HEAT_STEPS
) -> TaskRun:
    """Time our run of a task, from the mesh in memory to the answer.

    An untimed run on the mesh at `warm_up_path` first loads the compiled kernels.
    """
    _run_task(task, warm_up_path, WARM_UP_STEPS)
    fresh_mesh = prepare_fresh_copies(nhcs.read_mesh(mesh_path))
    peak_memory(reset=True)
    seconds, result = time_calls(lambda: _run_task(task, fresh_mesh(), heat_steps))
    if isinstance(result, Modes):
        numbers = result.frequencies.tolist()
    else:
        # The probe's last entry is the final temperature, or the displacement along z.
        numbers = [float(result.probes["tip"].ravel()[-1])]
    return TaskRun(
        unknowns=result.postprocessor.values.size,
        iterations=result.iterations,
        peak=peak_memory(),
        seconds=seconds,
        numbers=numbers,
    )


def _run_task(task: str, mesh: nhcs.Mesh | Path, heat_steps: int) -> nhcs.Solution | Modes:
    if task == MODES:
        return nhcs.modes(solid_problem(mesh), count=MODE_COUNT)
    if task == HEAT:
        return nhcs.solve(heat_problem(mesh, heat_steps))
    return nhcs.solve(bending_problem(mesh))
