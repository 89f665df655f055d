"""The table `cad-training` has models of three brackets, whose peaks are compared with solves by `peak_accuracy`."""

import time
from functools import partial
from pathlib import Path
from typing import Any

import nhcs_fem as nhcs
from benchmarks.cad.brackets import VERTICAL_FORCE
from benchmarks.cad.measure import with_keys
from benchmarks.cad.meshing import Part
from benchmarks.cad.parts import PARTS, is_available, write_case
from benchmarks.cad.peaks_table import PEAK_ACCURACY
from benchmarks.harness import Bench, alone, duration, memory, timed

TRAINED_PARTS = ("bracket631", "bracket576", "bracket114")
# These are SimJEB's three forces. None is among the samples that a model is fitted to.
FORCES = {
    "vertical": {"fx": 0, "fy": 0, "fz": VERTICAL_FORCE},
    "horizontal": {"fx": -37809.9, "fy": 0, "fz": 0},
    "diagonal": {"fx": -28276.2, "fy": 0, "fz": 31403.9},
}
HEADER = (
    "bracket",
    "training",
    "peak memory",
    "model file",
    "a query",
    *(f"{name} force" for name in FORCES),
    "reported worst peak",
)


def report(bench: Bench) -> None:
    """Compute the cells `train-NAME` and `refined-NAME-FORCE`, and write the table if all are there."""
    if bench.quick:
        print("Skipping the training: the brackets' meshes cannot be coarsened for a quick run.")
        return
    runs = []
    for part in filter(is_available, (PARTS[name] for name in TRAINED_PARTS)):
        model = bench.cell(f"train-{part.name}", partial(_train_part, bench, part))
        solves = {
            force: bench.cell(
                f"refined-{part.name}-{force}", partial(_solve_part, bench, part, force)
            )
            for force in FORCES
        }
        runs.append((part.name, model, solves))
    if runs and all(model and all(solves.values()) for _, model, solves in runs):
        bench.table("cad-training", HEADER, [_row(*run) for run in runs])


def _train_part(bench: Bench, part: Part) -> dict[str, Any]:
    return alone(train, write_case(part, bench.folder))


def train(case_path: Path) -> dict[str, Any]:
    """Train a model and save it, as `nhcs train` does. Then ask it for the peak under each force."""
    model_path = case_path.with_suffix(".safetensors")
    started = time.perf_counter()
    model = nhcs.train(nhcs.load_case(case_path), progress=False)
    model.save(model_path)
    return {
        "seconds": time.perf_counter() - started,
        "gigabytes": memory(),
        "megabytes": model_path.stat().st_size / 1e6,
        "peaks": {force: model.solve(query).finite_peak for force, query in FORCES.items()},
        "query": timed(lambda: model.solve().finite_peak, repeats=3)[0],
        "reported": model.report.peak_worst,
        "report": str(model.report),
    }


def _solve_part(bench: Bench, part: Part, force: str) -> dict[str, Any]:
    case_path = with_keys(write_case(part, bench.folder), peak_accuracy=PEAK_ACCURACY)
    solution = nhcs.solve(nhcs.load_case(case_path), FORCES[force])
    return {
        "peak": solution.finite_peak,
        "peak_error": solution.peak_error,
        "seconds": solution.seconds,
    }


def _row(name: str, model: dict[str, Any], solves: dict[str, Any]) -> list[str]:
    comparisons = [
        f"**{model['peaks'][force] / solve['peak'] - 1:+.1%}** of {solve['peak']:.0f} ± {solve['peak_error']:.1%}"
        for force, solve in solves.items()
    ]
    return [
        name.removeprefix("bracket"),
        duration(model["seconds"]),
        f"{model['gigabytes']:.1f} GB",
        f"{model['megabytes']:.0f} MB",
        duration(model["query"]),
        *comparisons,
        f"{model['reported']:.1%}",
    ]
