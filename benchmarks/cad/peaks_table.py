"""The table `cad-peaks` has the peak stress by `peak_accuracy`, from coarse meshes of several sizes."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import nhcs_fem as nhcs
from benchmarks.cad.measure import measure, with_keys
from benchmarks.cad.meshing import Part
from benchmarks.cad.notched_parts import RIB, SHAFT, TOOTH
from benchmarks.cad.parts import PARTS, is_available, write_case
from benchmarks.harness import Bench, duration

PEAK_ACCURACY = 0.01
QUICK_ACCURACY = 0.1
HEADER = (
    "part",
    "reference, MPa",
    "cell size",
    "unknowns",
    "error before refinement",
    "after",
    "`peak_error`",
    "time",
)


@dataclass(frozen=True)
class KnownPeak:
    """A part's finite peak von Mises stress, and the factors on its cell size from which refinement starts."""

    part: Part
    value: float
    size_factors: tuple[float, ...]


KNOWN_PEAKS = (
    KnownPeak(RIB, 152.7, (1, 1.4, 2)),
    KnownPeak(SHAFT, 200.0, (0.75, 1, 1.5, 2.25)),
    KnownPeak(TOOTH, 109.4, (0.7, 1, 2)),
    KnownPeak(PARTS["ribbed_bracket"], 81.4, (1, 1.6, 4)),
    KnownPeak(PARTS["fork"], 4.21, (1, 1.5, 2.5)),
)


def report(bench: Bench) -> None:
    """Compute the cell `peak-NAME-FACTOR` of each mesh of each available part, and write the table if all are there."""
    known_peaks = [KnownPeak(RIB, KNOWN_PEAKS[0].value, (2,))] if bench.quick else KNOWN_PEAKS
    runs = []
    for known in known_peaks:
        for factor in known.size_factors if is_available(known.part) else ():
            cell = bench.cell(
                f"peak-{known.part.name}-{factor:g}", partial(refine, bench, known.part, factor)
            )
            runs.append((known, factor, cell))
    if all(cell for *_, cell in runs):
        bench.table("cad-peaks", HEADER, [_row(*run) for run in runs])


def refine(bench: Bench, part: Part, size_factor: float) -> dict[str, Any]:
    """Mesh a part, and solve it without and with `peak_accuracy`."""
    case_path = write_case(part, bench.folder, size_factor)
    accuracy = QUICK_ACCURACY if bench.quick else PEAK_ACCURACY
    refining_path = with_keys(case_path, peak_accuracy=accuracy)
    return {
        "before": solve_for_peak(case_path),
        "after": measure(bench, solve_for_peak, refining_path),
    }


def solve_for_peak(case_path: Path) -> dict[str, Any]:
    """Read a case and its mesh, solve it, and find its finite peak."""
    solution = nhcs.solve(nhcs.load_case(case_path))
    return {
        "peak": solution.finite_peak,
        "peak_error": solution.peak_error,
        "unknowns": solution.postprocessor.values.size,
    }


def _row(known: KnownPeak, size_factor: float, cell: dict[str, Any]) -> list[str]:
    before = cell["before"]
    after = cell["after"]
    is_first = size_factor == known.size_factors[0]
    return [
        known.part.name if is_first else "",
        f"{known.value:g}" if is_first else "",
        f"{known.part.sizes.largest * size_factor:g}",
        f"{before['unknowns']:,} → {after['unknowns']:,}",
        f"{before['peak'] / known.value - 1:+.1%}",
        f"**{after['peak'] / known.value - 1:+.1%}**",
        f"{after['peak_error']:.1%}",
        duration(after["seconds"]),
    ]
