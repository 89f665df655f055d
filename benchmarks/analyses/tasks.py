"""Three analyses of the lug, by us. Each gives the numbers by which a peer's answer is checked."""

from pathlib import Path
from typing import Any

import nhcs_fem as nhcs
from benchmarks.harness import memory, timed
from benchmarks.large import as_read
from benchmarks.parts import PARTS

LUG, TIP = PARTS["lug"], "x > 2.6 - 1e-9"
CORNER = [2.6, 0.5, 0.3]
END, STEPS, MODES = 2.0, 200, 10
BENDING = 1.1  # the traction across the tip that deflects the lug by 0.3 of its length


def heat(mesh: Any, steps: int = STEPS) -> Any:
    sides = {
        "clamp": {"where": "x < 1e-9", "value": 0},
        "tip": {"where": TIP, "flux": "sin(5*t)^2"},
    }
    span = {"end": END, "step": END / steps, "frames": 1}
    return nhcs.Poisson(
        mesh, order=2, domain={"capacity": 1}, boundary=sides, time=span, probes={"tip": CORNER}
    )


def solid(mesh: Any, traction: float = 0, **options: Any) -> Any:
    load = {"where": TIP, "traction": [0, 0, traction]} if traction else None
    return LUG.loaded(
        mesh, {"density": 1}, load, **{"order": 2, "probes": {"tip": CORNER}} | options
    )


def ours(task: str, mesh: Any, steps: int = STEPS) -> Any:
    if task == "modes":
        return nhcs.modes(solid(mesh), count=MODES)
    return nhcs.solve(
        heat(mesh, steps) if task == "heat" else solid(mesh, BENDING, law="neo-hookean")
    )


def whole(task: str, path: Path, small: Path, steps: int = STEPS) -> dict[str, Any]:
    """From the mesh in memory to the answer."""
    ours(task, small, 8)  # loads the kernels
    fresh, _ = as_read(nhcs.read_mesh(path)), memory(reset=True)
    seconds, found = timed(lambda: ours(task, fresh(), steps))
    numbers = (
        found.frequencies.tolist() if task == "modes" else [float(found.probes["tip"].ravel()[-1])]
    )
    facts = {
        "unknowns": found.postprocessor.values.size,
        "iterations": found.iterations,
        "peak": memory(),
    }
    return facts | {"seconds": seconds, "numbers": numbers}
