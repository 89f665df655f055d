"""Time nhcs-fem from a case file on disk to its answer, and measure its peak memory.

An analysis is a function from a case file to the results that a table shows. `measure` runs it in a
new process, which first solves two small parts so that the compiled kernels are already loaded.

A *case file* describes one problem in TOML: its mesh, materials, supports and loads.
"""

import gc
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypedDict

import numpy as np

import nhcs_fem as nhcs
from benchmarks.cad.meshing import STEEL, CellSizes, Plate
from benchmarks.cad.parts import write_case
from benchmarks.harness import BenchmarkRun, call_in_new_process, peak_memory

MODE_COUNT = 6
# Each has some 20,000 unknowns. The thick one is meant for multigrid, and the thin one for the
# factorisation.
WARM_UP_PARTS = (
    Plate(
        name="thick",
        length=50,
        width=40,
        thickness=40,
        hole_radius=8,
        sizes=CellSizes(largest=4.5),
        material=STEEL,
        force=(0, 0, -1),
    ),
    Plate(
        name="thin",
        length=120,
        width=80,
        thickness=0.8,
        lip_height=40,
        msh_version=2.2,  # the brackets' format, whose reader has a kernel of its own
        sizes=CellSizes(largest=5.3),
        material=STEEL,
        force=(0, 0, -1),
    ),
)

Analysis = Callable[[Path], Mapping[str, object]]
Measurement = dict[str, Any]  # an analysis's results, with its `seconds` and `gigabytes`


class StaticResult(TypedDict):
    """The size and the answer of a static solve."""

    vertices: int
    unknowns: int
    iterations: int
    displacement: float  # the largest magnitude at any node, in mm


class ModalResult(TypedDict):
    """The answer of a modal analysis."""

    frequencies: list[float]  # in Hz


def write_case_with_keys(case_path: Path, **keys: float) -> Path:
    """Write a copy of a case file that has further keys at its top, and return its path.

    The copy is beside the original, and has the keys' names added to its own.
    """
    copy_path = case_path.with_stem("-".join([case_path.stem, *keys]))
    lines = [f"{key} = {value}\n" for key, value in keys.items()]
    copy_path.write_text("".join(lines) + case_path.read_text(encoding="utf-8"), encoding="utf-8")
    return copy_path


def solve_static(case_path: Path) -> StaticResult:
    """Read a case and its mesh, solve it, and recover the stress at every node."""
    solution = nhcs.solve(nhcs.load_case(case_path))
    solution.field("stress")
    displacements = solution.postprocessor.values  # at the mid-side nodes too
    return {
        "vertices": len(solution.values),
        "unknowns": displacements.size,
        "iterations": solution.iterations,
        "displacement": float(np.linalg.norm(displacements, axis=1).max()),
    }


def solve_modes(case_path: Path) -> ModalResult:
    """Read a case and its mesh, and find its lowest frequencies and their shapes."""
    modes = nhcs.modes(nhcs.load_case(case_path), count=MODE_COUNT)
    return {"frequencies": modes.frequencies.tolist()}


def measure(bench: BenchmarkRun, analysis: Analysis, case_path: Path) -> Measurement:
    """Run an analysis once, and add `seconds` and its peak memory in `gigabytes` to its results.

    A quick run only checks the code, so it has neither a process of its own nor a warm-up.
    """
    if bench.is_quick:
        return _measure_in_this_process(analysis, case_path, warm_up_paths=[])
    warm_up_paths = [_get_warm_up_case(part, bench.folder) for part in WARM_UP_PARTS]
    return call_in_new_process(_measure_in_this_process, analysis, case_path, warm_up_paths)


def _get_warm_up_case(part: Plate, folder: Path) -> Path:
    case_path = folder / f"{part.name}.toml"
    if case_path.exists():
        return case_path
    return write_case(part, folder)


def _measure_in_this_process(
    analysis: Analysis, case_path: Path, warm_up_paths: list[Path]
) -> Measurement:
    for path in warm_up_paths:
        solve_static(path)
        solve_modes(path)
    gc.collect()
    peak_memory(reset=True)
    started = time.perf_counter()
    results = analysis(case_path)
    seconds = time.perf_counter() - started
    return {**results, "seconds": seconds, "gigabytes": peak_memory()}
