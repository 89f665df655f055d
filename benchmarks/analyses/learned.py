"""One model of the lug for any load, in three analyses that it was not trained on."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.signal import find_peaks

import nhcs_fem as nhcs
from benchmarks.analyses.tasks import BENDING, LUG, solid
from benchmarks.harness import timed
from benchmarks.real.judging import adapted
from nhcs_fem.case.problem import problem_with_case
from nhcs_fem.learning.analyses import NEWTON_TOLERANCE, TIME_STEP_TOLERANCE
from nhcs_fem.learning.model import transfer_model

SPAN = {
    "end": 13.5,
    "step": 0.03,
    "frames": 1,
}  # three swings of the lowest mode, with 150 steps to each


def swings(solution: Any) -> list[float]:
    """The sizes of the tip's first three peaks, and then their times, between the steps."""
    tip, step = solution.history["probe_tip_z"], solution.times[1]
    at = find_peaks(tip, prominence=tip.max() / 2)[0][:3]
    slopes, bends = (tip[at + 1] - tip[at - 1]) / 2, tip[at + 1] - 2 * tip[at] + tip[at - 1]
    return [*(tip[at] - slopes**2 / (2 * bends)), *(solution.times[at] - step * slopes / bends)]


# For each: the problem on a mesh, and its numbers from a solver of modes and one of cases.
ANALYSES: dict[str, tuple[Callable[..., Any], Callable[[Any, Any], Any]]] = {
    "modes": (solid, lambda modes, _: modes().frequencies),
    "sudden load": (partial(solid, traction=0.01, time=SPAN), lambda _, solve: swings(solve())),
    "large deflection": (
        partial(solid, traction=BENDING, law="neo-hookean"),
        lambda _, solve: solve().probes["tip"][2:],
    ),
}


def compare(
    name: str, mesh: Any, coarser: Any, model: Any, accuracy: float, repeats: int
) -> dict[str, Any]:
    """Each method's numbers and seconds. The truth's mesh is refined to an accuracy for the lug in bending."""
    build, numbers = ANALYSES[name]

    def run(problem: Any, times: int) -> dict[str, Any]:
        loose = TIME_STEP_TOLERANCE if problem.case.time else NEWTON_TOLERANCE  # the model's own
        seconds, found = timed(
            lambda: numbers(
                partial(nhcs.modes, problem), partial(nhcs.solve, problem, tolerance=loose)
            ),
            times,
        )
        return {"seconds": seconds, "numbers": list(found)}

    problem, fine = build(mesh), adapted(solid(mesh, 1), accuracy).mesh
    own = transfer_model(model, problem)
    seconds, found = timed(lambda: numbers(own.modes, own.solve), repeats + 1)
    linear = problem_with_case(
        problem, replace(problem.case, resolution=replace(problem.case.resolution, order=1))
    )
    return {
        "truth": run(build(fine), 1) | {"cells": len(fine.cells)},
        "order 1": run(linear, repeats),
        "order 2": run(problem, repeats),
        "coarser": run(build(coarser), repeats),
        "NHCS": {"seconds": seconds, "numbers": list(found)},
    }


def misses(name: str, run: dict[str, Any], truth: dict[str, Any]) -> str:
    """The worst relative error; for the swings, of their sizes and of their times."""
    if len(run["numbers"]) != len(truth["numbers"]):
        return "too few swings"
    errors = np.abs(np.divide(run["numbers"], truth["numbers"]) - 1)
    return " / ".join(
        f"{part.max():.2%}" for part in np.split(errors, 2 if name == "sudden load" else 1)
    )


def any_load_family(mesh: Any) -> Any:
    return LUG.loaded(mesh, {}, None)
