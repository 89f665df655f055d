"""The table `cad-training`: the cost of training on three brackets, and the models' peak stresses.

Each model is trained with the default options, for a force on the pin that varies in all three
directions. Its finite peak under each of SimJEB's forces is compared with that of an untrained
solve with `peak_accuracy`.

SimJEB is a public data set of designs for a jet engine bracket. The finite peak is the highest von
Mises stress away from singular points such as sharp corners. `peak_accuracy` refines the mesh until
that peak's estimated error is small. A *query* is one set of values for a problem's parameters.
"""

import time
from functools import partial
from pathlib import Path
from typing import TypedDict

import nhcs_fem as nhcs
from benchmarks.cad.brackets import VERTICAL_FORCE
from benchmarks.cad.measure import write_case_with_keys
from benchmarks.cad.meshing import Part
from benchmarks.cad.parts import PARTS, is_available, write_case
from benchmarks.cad.peaks_table import PEAK_ACCURACY
from benchmarks.harness import (
    BenchmarkRun,
    call_in_new_process,
    format_duration,
    peak_memory,
    time_calls,
)

TRAINED_PARTS = ("bracket631", "bracket576", "bracket114")
# These are SimJEB's three forces. None is among the samples that a model is fitted to.
FORCES = {
    "vertical": {"fx": 0, "fy": 0, "fz": VERTICAL_FORCE},
    "horizontal": {"fx": -37809.9, "fy": 0, "fz": 0},
    "diagonal": {"fx": -28276.2, "fy": 0, "fz": 31403.9},
}
QUERY_REPEATS = 3
HEADER = (
    "bracket",
    "training",
    "peak memory",
    "model file",
    "a query",
    *(f"{name} force" for name in FORCES),
    "reported worst peak",
)


class TrainedModel(TypedDict):
    """The cost of training a model, and what it then answers."""

    seconds: float  # to make the ground truth, fit the model and save it
    gigabytes: float  # the peak memory
    megabytes: float  # the size of the model file
    peaks: dict[str, float]  # the finite peak under each of `FORCES`
    query: float  # the seconds for one query, with its stress and its peak
    reported: float | None  # the worst relative error of a peak, by the model's own report
    report: str


class ReferenceSolve(TypedDict):
    """The finite peak of an untrained solve with `peak_accuracy`."""

    peak: float
    peak_error: float | None
    seconds: float


def report(bench: BenchmarkRun) -> None:
    """Compute the results `train-NAME` and `refined-NAME-FORCE`, and the table if all are there."""
    if bench.is_quick:
        print("Skipping the training: the brackets' meshes cannot be coarsened for a quick run.")
        return
    rows = []
    is_complete = True
    for name in TRAINED_PARTS:
        part = PARTS[name]
        if not is_available(part):
            continue
        model = bench.measure_once(f"train-{name}", partial(_train_part, bench, part))
        references = {}
        for force_name in FORCES:
            compute = partial(_solve_reference, bench, part, force_name)
            references[force_name] = bench.measure_once(f"refined-{name}-{force_name}", compute)
        if model and all(references.values()):
            rows.append(_row(name, model, references))
        else:
            is_complete = False
    if rows and is_complete:
        bench.write_table("cad-training", HEADER, rows)


def _train_part(bench: BenchmarkRun, part: Part) -> TrainedModel:
    """Mesh a part, and train on it in a new process, whose peak memory is that of the training."""
    return call_in_new_process(train, write_case(part, bench.folder))


def train(case_path: Path) -> TrainedModel:
    """Train a model and save it, as `nhcs train` does. Then find its peak under each force."""
    model_path = case_path.with_suffix(".safetensors")
    started = time.perf_counter()
    model = nhcs.train(nhcs.load_case(case_path), progress=False)
    model.save(model_path)
    training_seconds = time.perf_counter() - started
    peak_gigabytes = peak_memory()

    peaks = {name: model.solve(query).finite_peak for name, query in FORCES.items()}
    query_seconds, _ = time_calls(lambda: model.solve().finite_peak, repeats=QUERY_REPEATS)
    return TrainedModel(
        seconds=training_seconds,
        gigabytes=peak_gigabytes,
        megabytes=model_path.stat().st_size / 1e6,
        peaks=peaks,
        query=query_seconds,
        reported=model.report.peak_worst,
        report=str(model.report),
    )


def _solve_reference(bench: BenchmarkRun, part: Part, force_name: str) -> ReferenceSolve:
    case_path = write_case_with_keys(write_case(part, bench.folder), peak_accuracy=PEAK_ACCURACY)
    solution = nhcs.solve(nhcs.load_case(case_path), FORCES[force_name])
    return ReferenceSolve(
        peak=solution.finite_peak, peak_error=solution.peak_error, seconds=solution.seconds
    )


def _row(part_name: str, model: TrainedModel, references: dict[str, ReferenceSolve]) -> list[str]:
    comparisons = [
        _compare_peak(model["peaks"][force_name], reference)
        for force_name, reference in references.items()
    ]
    return [
        part_name.removeprefix("bracket"),
        format_duration(model["seconds"]),
        f"{model['gigabytes']:.1f} GB",
        f"{model['megabytes']:.0f} MB",
        format_duration(model["query"]),
        *comparisons,
        f"{model['reported']:.1%}",
    ]


def _compare_peak(model_peak: float, reference: ReferenceSolve) -> str:
    """Give the relative error of a model's peak, then the reference peak with its uncertainty."""
    relative_error = model_peak / reference["peak"] - 1
    return f"**{relative_error:+.1%}** of {reference['peak']:.0f} ± {reference['peak_error']:.1%}"
