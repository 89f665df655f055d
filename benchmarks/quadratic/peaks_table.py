"""The table `peaks`: the error of the peak von Mises stress at a hole or a fillet, and its cost.

Each part has a uniform linear mesh. nhcs-fem solves it at order 1, at order 2, and at order 2 with
adaptive refinement to several values of `accuracy`. NGSolve has the exact geometry, and raises its
order. A time runs from the mesh in memory to the peak.

The reference peak comes from scikit-fem, on a second-order mesh by Gmsh that is finer at the hole
or fillet. Its uncertainty, which the table calls "the truth's doubt", is how far it moves when the
cells there are `COARSER_REFERENCE_FACTOR` times as large.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, NotRequired, TypedDict

import nhcs_fem as nhcs
from benchmarks.harness import BenchmarkRun, call_in_new_process, format_duration, time_calls
from benchmarks.large_meshes import prepare_fresh_copies
from benchmarks.parts import PARTS, Part
from benchmarks.quadratic import ngsolve_peer
from benchmarks.quadratic.meshes import get_mesh_file
from benchmarks.quadratic.ngsolve_solvers import BDDC, CHOLESKY, MULTIGRID, is_ngsolve_installed


class ReferenceResolution(NamedTuple):
    """How fine the mesh of a reference solve is."""

    feature_size_factor: float  # the cell size at the hole or fillet, over that elsewhere
    refinements: int  # the uniform refinements that follow


class PeakRun(TypedDict):
    """The peak stress by one method, and its time."""

    seconds: float
    peak: float
    setting: NotRequired[float]  # our `accuracy`, or NGSolve's order
    unknowns: NotRequired[int]  # only in our runs
    estimate: NotRequired[float]  # our `estimated_error`
    solver: NotRequired[str]  # NGSolve's quickest linear solver


PartPeaks = TypedDict(
    "PartPeaks",
    {
        "vertices": int,
        "truth": float,  # the reference peak
        "coarser truth": float,  # the reference peak with larger cells at the hole or fillet
        "orders": list[PeakRun],  # at orders 1 and 2
        "adapted": list[PeakRun],  # one for each accuracy, from the loosest to the tightest
        "peer": NotRequired[list[PeakRun]],  # NGSolve's, one for each order
    },
)

ACCURACIES_BY_DIMENSION = {2: (0.01, 0.005, 0.002), 3: (0.04, 0.03, 0.02, 0.01)}
REFERENCE_BY_DIMENSION = {
    2: ReferenceResolution(feature_size_factor=0.25, refinements=2),
    3: ReferenceResolution(feature_size_factor=0.25, refinements=0),
}
QUICK_REFERENCE = ReferenceResolution(feature_size_factor=0.5, refinements=0)
COARSER_REFERENCE_FACTOR = 1.5
TARGET_ERROR = 0.01  # the last two columns show each side's first run that is this accurate
HEADER = (
    "part",
    "the truth's doubt",
    "order 1",
    "order 2",
    "`accuracy` 0.002 in 2D, 0.01 in 3D",
    "our first within 1%",
    "NGSolve's first",
)


def report(bench: BenchmarkRun) -> None:
    """Compute the result `peaks-NAME` of each part, and write the table if all are there."""
    part_names = list(PARTS)
    if bench.is_quick:
        part_names = part_names[:1]
    results = {
        name: bench.measure_once(f"peaks-{name}", partial(measure_peaks, bench, name))
        for name in part_names
    }
    if all(results.values()):
        bench.write_table("peaks", HEADER, [_row(name, peaks) for name, peaks in results.items()])


def measure_peaks(bench: BenchmarkRun, part_name: str) -> PartPeaks:
    """Find a part's reference peak, and then time each method's."""
    part = PARTS[part_name]
    repeats = 2
    resolution = REFERENCE_BY_DIMENSION[part.dimension]
    accuracies: Sequence[float] = ACCURACIES_BY_DIMENSION[part.dimension]
    if bench.is_quick:
        repeats = 1
        resolution = QUICK_REFERENCE
        accuracies = accuracies[:1]
    coarser_resolution = resolution._replace(
        feature_size_factor=COARSER_REFERENCE_FACTOR * resolution.feature_size_factor
    )

    mesh = nhcs.read_mesh(get_mesh_file(bench, part_name, part.size))
    time_peak = partial(_time_peak, part, prepare_fresh_copies(mesh))
    peaks: PartPeaks = {
        "vertices": len(mesh.points),
        "truth": _reference_peak(bench, part, resolution),
        "coarser truth": _reference_peak(bench, part, coarser_resolution),
        # Order 1 has one run more, because the very first may have to load the compiled kernels.
        "orders": [time_peak(repeats + 1), time_peak(repeats, order=2)],
        "adapted": [],
    }
    for accuracy in accuracies:
        run = time_peak(repeats, order=2, accuracy=accuracy)
        run["setting"] = accuracy
        peaks["adapted"].append(run)

    if is_ngsolve_installed() and not bench.is_quick:
        geometry_path = part.write_brep(bench.folder / "part.brep")
        solvers = [MULTIGRID, CHOLESKY]
        if not bench.skip_slow_peers:
            solvers.append(BDDC)
        peaks["peer"] = call_in_new_process(
            ngsolve_peer.time_peaks, part_name, geometry_path, solvers, repeats
        )
    return peaks


def _reference_peak(bench: BenchmarkRun, part: Part, resolution: ReferenceResolution) -> float:
    """Find the peak with scikit-fem, on a graded second-order mesh."""
    mesh_path = part.graded_mesh(bench.folder / "truth.msh", resolution.feature_size_factor)
    problem = part.problem(mesh_path, order=2, refine=resolution.refinements)
    return part.peak_stress(nhcs.solve_reference(problem))


def _time_peak(
    part: Part, fresh_mesh: Callable[[], nhcs.Mesh], repeats: int, **case_keys: float
) -> PeakRun:
    """Time our solve and its peak. Each repeat has a fresh mesh, so that it reuses no set-up."""

    def solve_for_peak() -> tuple[float, nhcs.Solution]:
        solution = nhcs.solve(part.problem(fresh_mesh(), **case_keys))
        return part.peak_stress(solution), solution

    seconds, (peak, solution) = time_calls(solve_for_peak, repeats)
    return PeakRun(
        seconds=seconds,
        peak=peak,
        unknowns=solution.postprocessor.values.size,
        estimate=solution.estimated_error,
    )


def _row(part_name: str, peaks: PartPeaks) -> list[str]:
    reference = peaks["truth"]
    reference_uncertainty = abs(peaks["coarser truth"] / reference - 1)
    linear_run, quadratic_run = peaks["orders"]
    tightest_run = peaks["adapted"][-1]
    return [
        f"{part_name}, {peaks['vertices']:,} vertices",
        f"{reference_uncertainty:.2%}",
        _describe_run(linear_run, reference),
        _describe_run(quadratic_run, reference),
        _describe_run(tightest_run, reference),
        _describe_first_accurate_run(peaks["adapted"], reference, setting_name="accuracy"),
        _describe_first_accurate_run(peaks.get("peer", []), reference, setting_name="order"),
    ]


def _describe_run(run: PeakRun, reference: float) -> str:
    """Give a run's relative error and its time, and its own estimate of the error if it has one."""
    text = f"**{run['peak'] / reference - 1:+.1%}**, {format_duration(run['seconds'])}"
    if "estimate" in run:
        text += f"<br>estimate {run['estimate']:.2%}"
    return text


def _describe_first_accurate_run(
    runs: Sequence[PeakRun], reference: float, setting_name: str
) -> str:
    """Describe the first run that is within `TARGET_ERROR`, or the last run if none is."""
    if not runs:
        return "not run"
    accurate_runs = [run for run in runs if abs(run["peak"] / reference - 1) < TARGET_ERROR]
    run = accurate_runs[0] if accurate_runs else runs[-1]
    text = f"{_describe_run(run, reference)}<br>{setting_name} {run['setting']}"
    if "solver" in run:
        text += f", {run['solver']}"
    return text
