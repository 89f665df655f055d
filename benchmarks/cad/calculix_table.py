"""The table `cad-calculix`: a static solve and six modes of each part, beside CalculiX's.

Both sides have the same mesh of ten-node tetrahedra, and the same number of threads. They take
turns, and each side's quickest run counts. In a pair of numbers ours comes first, and a ratio above
1 means that we are quicker.

A *side* is one of the programs or solvers that are compared.
"""

from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import TypedDict

import numpy as np

from benchmarks.cad.calculix import deck, results, run
from benchmarks.cad.measure import MODE_COUNT, Measurement, measure, solve_modes, solve_static
from benchmarks.cad.meshing import Part
from benchmarks.cad.parts import SHEET, STEP_PARTS, is_available, write_case
from benchmarks.harness import (
    BenchmarkRun,
    call_in_new_process,
    format_duration,
    format_ratio,
    quickest_in_turns,
)
from nhcs_fem.utils.compiled import thread_count

ROUNDS = 2  # the quicker of two runs is seldom one that the host disturbed
QUICK_SIZE_FACTOR = 12  # leaves the sheet with few enough unknowns for a factorisation
OURS = "nhcs-fem"
PEER = "CalculiX"
HEADER = (
    "part",
    "unknowns",
    "largest displacement, mm",
    "CalculiX's differs by",
    "six frequencies differ by",
    "static solve",
    "six modes",
    "peak memory, static",
    "peak memory, modes",
)

# Each side's quickest run, under OURS and PEER. The latter is absent if CalculiX is not installed.
Runs = dict[str, Measurement]


class Comparison(TypedDict):
    """Both analyses of one part."""

    static: Runs
    modes: Runs


def report(bench: BenchmarkRun) -> None:
    """Compute each available part's result `calculix-NAME`, and the table if all are there."""
    if not run.is_installed():
        print(
            f"Skipping CalculiX: {run.PROGRAM} is not on the path. On Debian, install calculix-ccx."
        )
    wanted_parts = [SHEET] if bench.is_quick else [*STEP_PARTS, SHEET]
    comparisons = {}
    for part in filter(is_available, wanted_parts):
        comparisons[part.name] = bench.measure_once(
            f"calculix-{part.name}", partial(compare, bench, part)
        )
    if all(comparisons.values()):
        rows = [_row(name, comparison) for name, comparison in comparisons.items()]
        bench.write_table("cad-calculix", HEADER, rows)


def compare(bench: BenchmarkRun, part: Part) -> Comparison:
    """Mesh a part, and run both analyses on both sides, which take turns."""
    size_factor = QUICK_SIZE_FACTOR if bench.is_quick else 1
    case_path = write_case(part, bench.folder, size_factor)
    static_sides = {OURS: partial(measure, bench, solve_static, case_path)}
    modal_sides = {OURS: partial(measure, bench, solve_modes, case_path)}
    if run.is_installed():
        mesh_path = case_path.with_suffix(".msh")
        static_deck = bench.folder / f"{part.name}-static.inp"
        modal_deck = bench.folder / f"{part.name}-modes.inp"
        deck.write_static(static_deck, part, mesh_path)
        deck.write_modes(modal_deck, part, mesh_path, MODE_COUNT)
        static_sides[PEER] = partial(_calculix_static, static_deck)
        modal_sides[PEER] = partial(_calculix_modes, modal_deck)
    rounds = 1 if bench.is_quick else ROUNDS
    return Comparison(
        static=quickest_in_turns(static_sides, rounds), modes=quickest_in_turns(modal_sides, rounds)
    )


def _calculix_static(deck_path: Path) -> Measurement:
    cost = call_in_new_process(run.run_deck, deck_path, thread_count())
    displacements = results.read_displacements(deck_path)
    return asdict(cost) | {"displacement": np.linalg.norm(displacements, axis=1).max()}


def _calculix_modes(deck_path: Path) -> Measurement:
    cost = call_in_new_process(run.run_deck, deck_path, thread_count())
    return asdict(cost) | {"frequencies": results.read_frequencies(deck_path)}


def _row(name: str, comparison: Comparison) -> list[str]:
    static = comparison["static"]
    modes = comparison["modes"]
    return [
        name.replace("_", " "),
        f"{static[OURS]['unknowns']:,}",
        f"{static[OURS]['displacement']:.4g}",
        _worst_difference(static, "displacement"),
        _worst_difference(modes, "frequencies"),
        _describe_times(static),
        _describe_times(modes),
        _describe_memory(static),
        _describe_memory(modes),
    ]


def _worst_difference(runs: Runs, quantity: str) -> str:
    """Give the largest relative difference of CalculiX's value or values from ours."""
    if PEER not in runs:
        return "not run"
    differences = np.divide(runs[PEER][quantity], runs[OURS][quantity]) - 1
    return f"{np.abs(differences).max():.3%}"


def _describe_times(runs: Runs) -> str:
    """Give the time of each side, under the ratio of CalculiX's to ours."""
    times = " against ".join(
        format_duration(measurement["seconds"]) for measurement in runs.values()
    )
    if PEER not in runs:
        return times
    speed_up = runs[PEER]["seconds"] / runs[OURS]["seconds"]
    return f"**{format_ratio(speed_up)}**<br>{times}"


def _describe_memory(runs: Runs) -> str:
    return " against ".join(f"{measurement['gigabytes']:.2f} GB" for measurement in runs.values())
