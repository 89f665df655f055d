"""The table `lug-analyses`: one model of the lug, in three analyses that it was not trained on.

The model is trained for any load, on static and linear problems. It then finds the natural
frequencies, the vibration under a sudden load, and a large deflection. Its errors and times stand
beside those of order 1 and order 2 on the same mesh, and of order 2 on a coarser mesh. The ground
truth is order 2, on a mesh that is refined adaptively for the lug in bending.

The *lug* is a solid bar with a bore, which is fixed at one end and loaded at the other, its *tip*.
A model *for any load* is trained on generic loads, and then solves for particular ones. NHCS, the
Neural Hodge Corrective Solver, is the method of a trained model.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, NotRequired, TypedDict

import numpy as np
from scipy.signal import find_peaks

import nhcs_fem as nhcs
from benchmarks.analyses.tasks import (
    LUG,
    QUICK_CELL_SIZE,
    bending_problem,
    solid_problem,
    write_lug_mesh,
)
from benchmarks.families import shorten_recipe
from benchmarks.harness import BenchmarkRun, format_duration, format_ratio, time_calls
from benchmarks.real.quadratic import on_adapted_mesh
from nhcs_fem.analysis.static import get_static_solver
from nhcs_fem.case.problem import Problem, problem_with_case
from nhcs_fem.learning.analyses import NEWTON_TOLERANCE, TIME_STEP_TOLERANCE
from nhcs_fem.learning.model import transfer_model
from nhcs_fem.learning.recipes import default_recipe
from nhcs_fem.learning.train import run_training
from nhcs_fem.results.modes import Modes

COARSER_CELL_SIZE = 0.2
# The ground truth's mesh is refined until its estimated error in bending is this small.
TRUTH_ACCURACY = 0.02
QUICK_TRUTH_ACCURACY = 0.5
REPEATS = 2
SUDDEN_TRACTION = 0.01
# This lasts for three periods of the lowest mode, with 150 steps to each.
SUDDEN_LOAD_TIME = {"end": 13.5, "step": 0.03, "frames": 1}
PEAK_COUNT = 3


class Solver(NamedTuple):
    """The two ways to analyse one problem, by finite elements or by a model."""

    modes: Callable[[], Modes]
    solve: Callable[[], nhcs.Solution]


class Analysis(NamedTuple):
    """One row of the table."""

    name: str
    make_problem: Callable[[nhcs.Mesh], Problem]
    compute_numbers: Callable[[Solver], list[float]]  # those which are compared with the truth's
    error_groups: int = 1  # the numbers are split evenly into groups, each with its worst error


class MethodRun(TypedDict):
    """The time of an analysis by one method, and the numbers that it gave."""

    seconds: float
    numbers: list[float]
    cells: NotRequired[int]  # of the ground truth's mesh


AnalysisRuns = TypedDict(
    "AnalysisRuns",
    {
        "truth": MethodRun,
        "order 1": MethodRun,
        "order 2": MethodRun,
        "coarser": MethodRun,  # order 2 on the coarser mesh
        "NHCS": MethodRun,  # the model
        "training": float,  # the model's training time in seconds
    },
)


def _frequencies(solver: Solver) -> list[float]:
    return list(solver.modes().frequencies)


def _tip_deflection(solver: Solver) -> list[float]:
    _, _, deflection = solver.solve().probes["tip"]
    return [deflection]


def _tip_peaks(solver: Solver) -> list[float]:
    """List the heights of the first `PEAK_COUNT` peaks of the tip's deflection, then their times.

    A peak lies between the time steps, at the vertex of the parabola through the highest sample and
    its two neighbours. The list is shorter if the tip has fewer peaks.
    """
    solution = solver.solve()
    deflection = solution.history["probe_tip_z"]
    time_step = solution.times[1]
    peak_steps, _ = find_peaks(deflection, prominence=deflection.max() / 2)
    peak_steps = peak_steps[:PEAK_COUNT]

    before = deflection[peak_steps - 1]
    highest = deflection[peak_steps]
    after = deflection[peak_steps + 1]
    first_difference = (after - before) / 2
    second_difference = after - 2 * highest + before
    heights = highest - first_difference**2 / (2 * second_difference)
    times = solution.times[peak_steps] - time_step * first_difference / second_difference
    return [*heights, *times]


MODAL = Analysis("modes", solid_problem, _frequencies)
SUDDEN_LOAD = Analysis(
    "sudden load",
    partial(solid_problem, traction=SUDDEN_TRACTION, time=SUDDEN_LOAD_TIME),
    _tip_peaks,
    error_groups=2,  # the peaks' heights, and their times
)
LARGE_DEFLECTION = Analysis("large deflection", bending_problem, _tip_deflection)
ANALYSES = (MODAL, SUDDEN_LOAD, LARGE_DEFLECTION)
QUICK_ANALYSES = (MODAL, LARGE_DEFLECTION)


def report(bench: BenchmarkRun) -> None:
    """Compute the result `lug-NAME` of each analysis, and write the table if all are there."""
    analyses = QUICK_ANALYSES if bench.is_quick else ANALYSES
    results: dict[Analysis, AnalysisRuns] = {
        analysis: bench.measure_once(
            f"lug-{analysis.name}", partial(compare_methods, bench, analysis)
        )
        for analysis in analyses
    }
    if not all(results.values()):
        return
    training_seconds = results[analyses[-1]]["training"]  # the analyses share one model
    header = (
        "analysis",
        "order 1",
        "order 2",
        "order 2, remeshed coarser",
        f"**NHCS**, trained in {format_duration(training_seconds)}",
        "quicker than order 2",
        "than the coarser",
    )
    rows = [_row(analysis, runs) for analysis, runs in results.items()]
    bench.write_table("lug-analyses", header, rows)


def compare_methods(bench: BenchmarkRun, analysis: Analysis) -> AnalysisRuns:
    """Run an analysis by the model, by each kind of element, and on the ground truth's mesh."""
    if bench.is_quick:
        mesh = nhcs.read_mesh(write_lug_mesh(bench, QUICK_CELL_SIZE))
        coarser_mesh = mesh
        truth_accuracy = QUICK_TRUTH_ACCURACY
        repeats = 1
    else:
        mesh = nhcs.read_mesh(write_lug_mesh(bench, LUG.size))
        coarser_mesh = nhcs.read_mesh(write_lug_mesh(bench, COARSER_CELL_SIZE))
        truth_accuracy = TRUTH_ACCURACY
        repeats = REPEATS
    trained_model = _get_model(bench, mesh)
    problem = analysis.make_problem(mesh)
    fine_mesh = on_adapted_mesh(solid_problem(mesh, traction=1), truth_accuracy).mesh

    model = transfer_model(trained_model, problem)
    # The model has one run more, because it runs first and so may have to load compiled kernels.
    model_run = _time_analysis(analysis, Solver(model.modes, model.solve), repeats + 1)
    truth_run = _time_elements(analysis, analysis.make_problem(fine_mesh), repeats=1)
    truth_run["cells"] = len(fine_mesh.cells)
    return {
        "truth": truth_run,
        "order 1": _time_elements(analysis, _with_linear_elements(problem), repeats),
        "order 2": _time_elements(analysis, problem, repeats),
        "coarser": _time_elements(analysis, analysis.make_problem(coarser_mesh), repeats),
        "NHCS": model_run,
        "training": trained_model.report.seconds,
    }


def _get_model(bench: BenchmarkRun, mesh: nhcs.Mesh) -> nhcs.Model:
    """Load the lug's model for any load. The first analysis to need it trains and saves it."""
    unloaded_problem = LUG.clamped_problem(mesh, {}, None)
    model_path = bench.folder / "lug.safetensors"
    if not model_path.exists():
        _train_for_any_load(bench, unloaded_problem).save(model_path)
    return nhcs.load_model(model_path, unloaded_problem)


def _train_for_any_load(bench: BenchmarkRun, problem: Problem) -> nhcs.Model:
    recipe = default_recipe(get_static_solver(problem), any_load=True)
    if bench.is_quick:
        return run_training(shorten_recipe(recipe), problem, truth=0).model
    return run_training(recipe, problem).model


def _with_linear_elements(problem: Problem) -> Problem:
    resolution = replace(problem.case.resolution, order=1)
    return problem_with_case(problem, replace(problem.case, resolution=resolution))


def _time_elements(analysis: Analysis, problem: Problem, repeats: int) -> MethodRun:
    """Time an analysis by untrained finite elements, which solve to the model's own tolerance."""
    tolerance = TIME_STEP_TOLERANCE if problem.case.time else NEWTON_TOLERANCE
    solver = Solver(
        modes=partial(nhcs.modes, problem),
        solve=partial(nhcs.solve, problem, tolerance=tolerance),
    )
    return _time_analysis(analysis, solver, repeats)


def _time_analysis(analysis: Analysis, solver: Solver, repeats: int) -> MethodRun:
    seconds, numbers = time_calls(partial(analysis.compute_numbers, solver), repeats)
    return MethodRun(seconds=seconds, numbers=numbers)


def _row(analysis: Analysis, runs: AnalysisRuns) -> list[str]:
    row = [analysis.name]
    for run in (runs["order 1"], runs["order 2"], runs["coarser"], runs["NHCS"]):
        errors = _describe_errors(analysis, run, runs["truth"])
        row.append(f"{errors}<br>{format_duration(run['seconds'])}")
    for run in (runs["order 2"], runs["coarser"]):
        row.append(format_ratio(run["seconds"] / runs["NHCS"]["seconds"]))
    return row


def _describe_errors(analysis: Analysis, run: MethodRun, truth: MethodRun) -> str:
    """Give the worst relative error in each group of a run's numbers."""
    if len(run["numbers"]) != len(truth["numbers"]):
        return "too few swings"
    errors = np.abs(np.divide(run["numbers"], truth["numbers"]) - 1)
    groups = np.split(errors, analysis.error_groups)
    return " / ".join(f"{group.max():.2%}" for group in groups)
