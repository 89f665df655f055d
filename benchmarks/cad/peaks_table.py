"""The table `cad-peaks`: the peak stress by `peak_accuracy`, from coarse meshes of several sizes.

The finite peak is the highest von Mises stress away from singularities such as sharp inner edges.
Five parts have a known one. Each of their meshes is solved as it is, and then with `peak_accuracy`,
which refines the mesh until the peak's estimated error, `peak_error`, is that small.
"""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TypedDict

import nhcs_fem as nhcs
from benchmarks.cad.measure import Measurement, measure, write_case_with_keys
from benchmarks.cad.meshing import CadPart
from benchmarks.cad.notched_parts import RIB, SHAFT, TOOTH
from benchmarks.cad.parts import STEP_PARTS, is_available, write_case
from benchmarks.harness import BenchmarkRun, format_duration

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
    """A part with a known finite peak, and the meshes from which refinement starts."""

    part: CadPart
    stress: float  # in MPa
    size_factors: tuple[float, ...]  # each multiplies the part's cell size, and gives one row


class PeakResult(TypedDict):
    """The finite peak that a solve found."""

    peak: float | None
    peak_error: float | None
    unknowns: int


class Refinement(TypedDict):
    """The two solves from one mesh."""

    before: PeakResult  # on the mesh as it is
    after: Measurement  # the same results with `peak_accuracy`, and their cost


STEP_PARTS_BY_NAME = {part.name: part for part in STEP_PARTS}
# docs/benchmarks.md says where each stress comes from, and how certain it is.
RIB_PEAK = KnownPeak(RIB, stress=152.7, size_factors=(1, 1.4, 2))
KNOWN_PEAKS = (
    RIB_PEAK,
    KnownPeak(SHAFT, stress=200.0, size_factors=(0.75, 1, 1.5, 2.25)),
    KnownPeak(TOOTH, stress=109.4, size_factors=(0.7, 1, 2)),
    KnownPeak(STEP_PARTS_BY_NAME["ribbed_bracket"], stress=81.4, size_factors=(1, 1.6, 4)),
    KnownPeak(STEP_PARTS_BY_NAME["fork"], stress=4.21, size_factors=(1, 1.5, 2.5)),
)
QUICK_PEAKS = (replace(RIB_PEAK, size_factors=(2,)),)


def report(bench: BenchmarkRun) -> None:
    """Compute each available mesh's result `peak-NAME-FACTOR`, and the table if all are there."""
    references = QUICK_PEAKS if bench.is_quick else KNOWN_PEAKS
    rows = []
    is_complete = True
    for reference in references:
        part = reference.part
        if not is_available(part):
            continue
        for size_factor in reference.size_factors:
            compute = partial(refine, bench, part, size_factor)
            refinement = bench.measure_once(f"peak-{part.name}-{size_factor:g}", compute)
            if refinement:
                rows.append(_row(reference, size_factor, refinement))
            else:
                is_complete = False
    if is_complete:
        bench.write_table("cad-peaks", HEADER, rows)


def refine(bench: BenchmarkRun, part: CadPart, size_factor: float) -> Refinement:
    """Mesh a part, and solve it without and with `peak_accuracy`."""
    case_path = write_case(part, bench.folder, size_factor)
    accuracy = QUICK_ACCURACY if bench.is_quick else PEAK_ACCURACY
    refining_path = write_case_with_keys(case_path, peak_accuracy=accuracy)
    return Refinement(
        before=solve_for_peak(case_path), after=measure(bench, solve_for_peak, refining_path)
    )


def solve_for_peak(case_path: Path) -> PeakResult:
    """Read a case and its mesh, solve it, and find its finite peak."""
    solution = nhcs.solve(nhcs.load_case(case_path))
    return PeakResult(
        peak=solution.finite_peak,
        peak_error=solution.peak_error,
        unknowns=solution.postprocessor.values.size,
    )


def _row(reference: KnownPeak, size_factor: float, refinement: Refinement) -> list[str]:
    """Make the row of one mesh. Only a part's first row has its name and its reference stress."""
    before = refinement["before"]
    after = refinement["after"]
    assert before["peak"] is not None
    is_first = size_factor == reference.size_factors[0]
    return [
        reference.part.name if is_first else "",
        f"{reference.stress:g}" if is_first else "",
        f"{reference.part.sizes.largest * size_factor:g}",
        f"{before['unknowns']:,} → {after['unknowns']:,}",
        f"{before['peak'] / reference.stress - 1:+.1%}",
        f"**{after['peak'] / reference.stress - 1:+.1%}**",
        f"{after['peak_error']:.1%}",
        format_duration(after["seconds"]),
    ]
