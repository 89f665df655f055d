"""Measuring a model on held-out samples, beside linear elements, with the truth's own error added."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from nhcs_fem.analysis.static import get_static_solver
from nhcs_fem.case.problem import Problem
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.discrete.moving_boundaries import move_problem
from nhcs_fem.learning.data.samples import Samples, Targets, relative_mse
from nhcs_fem.learning.report import Report
from nhcs_fem.learning.runtime.query import QuerySolver
from nhcs_fem.learning.runtime.readout import StressPoints, StressReadout
from nhcs_fem.results.peak_warnings import chamfer_allowance, chamfer_warning
from nhcs_fem.results.postprocessor import PostProcessor, SolveResult
from nhcs_fem.utils.arrays import Array

# The share of the coarse level's error that the fine one keeps is taken within these bounds, whatever was estimated.
# Stress is local: where the two levels differ, the cells were at least halved, however slowly the whole converges.
KEPT_IN_VALUES, KEPT_IN_STRESS = (0.05, 0.75), (0.35, 0.5)
ALLOWS_FOR_FILLET = "The worst peak error in this report allows for such a fillet."


@dataclass(frozen=True)
class SampleErrors:
    """One entry a sample. Stress and peaks are empty where the truth has none."""

    values: Array
    stress: Array
    peaks: Array  # (2, samples) as in `Samples`


def compute_errors(
    predicted: Targets, ground_truth: Samples | Targets, discretisation: Discretisation
) -> SampleErrors:
    """Stress and peaks are judged away from singular points."""
    values = (
        ground_truth.relative_errors(predicted.values)
        if isinstance(ground_truth, Samples)
        else relative_mse(predicted.values, ground_truth.values)
    )
    if ground_truth.stress is None or ground_truth.peaks is None or predicted.stress is None:
        return SampleErrors(values, np.empty(0), np.empty(0))
    nodes, norms = (
        StressPoints(discretisation).peaks.regular_nodes,
        np.linalg.norm(discretisation.law.strain_operator, axis=(1, 2)),
    )
    peaks = np.abs(predicted.peaks - ground_truth.peaks) / (ground_truth.peaks + 1e-300)
    stress = relative_mse(
        *(
            np.einsum("ns...,s->ns...", own[nodes], norms)
            for own in (predicted.stress, ground_truth.stress)
        )
    )
    return SampleErrors(
        values, stress if len(stress) else np.zeros(1), peaks * (ground_truth.peaks[0] > 0)
    )


def estimate_ground_truth_errors(
    level_differences: SampleErrors, error_ratio: float
) -> SampleErrors:
    """If the fine level keeps a share ρ of the coarse one's error, that is ρ / (1 − ρ) of their distance."""
    # Quadratic elements' values converge as h³ where their energy does as h², and no slower at a singular point.
    kept = np.array(
        [np.clip(error_ratio**1.5, *KEPT_IN_VALUES), np.clip(error_ratio, *KEPT_IN_STRESS)]
    )
    of_values, of_stress = kept / (1 - kept)
    return SampleErrors(
        level_differences.values * of_values**2,
        level_differences.stress * of_stress**2,
        level_differences.peaks * of_stress,
    )


def allow_for_chamfers(report: Report, results: list[PostProcessor]) -> Report:
    """Raise the peak's error, and warn, if the file shows a chamfer where the part may have a fillet.

    The ground truth has the same chamfer, so no comparison with it can show that error.
    """
    allowances = [
        chamfer_allowance(answer.peak_survey) if answer.is_strained else 0.0 for answer in results
    ]
    if report.peak_worst is None or not max(allowances) > report.peak_worst:
        return report
    answer = results[int(np.argmax(allowances))]
    warning = (
        f"{chamfer_warning(answer.discretisation, answer.peak_survey)} {ALLOWS_FOR_FILLET} "
        f"Against the file's own shape it is {report.peak_worst:.1%}."
    )
    others = [text for text in report.warnings if ALLOWS_FOR_FILLET not in text]
    return replace(report, peak_worst=max(allowances), warnings=(*others, warning))


def add_errors_to_report(
    report: Report,
    model_errors: SampleErrors,
    linear_errors: SampleErrors,
    ground_truth_errors: SampleErrors | None,
) -> Report:
    """Without the truth's `own` errors, it has no stress either."""
    doubt = np.zeros(1) if ground_truth_errors is None else ground_truth_errors.values
    report = replace(
        report, samples=len(model_errors.values), median=float(np.median(model_errors.values) + np.median(doubt)),
        worst=float(model_errors.values.max() + doubt.max()), linear_median=float(np.median(linear_errors.values)),
        linear_worst=float(linear_errors.values.max()),
    )  # fmt: skip
    return report if ground_truth_errors is None else replace(
        report, truth_error=float(np.median(doubt)),
        stress_median=float(np.median(model_errors.stress) + np.median(ground_truth_errors.stress)),
        peak_worst=float((model_errors.peaks.max(axis=1) + ground_truth_errors.peaks.max(axis=1)).max()),
        linear_stress_median=float(np.median(linear_errors.stress)), linear_peak_worst=float(linear_errors.peaks.max()),
    )  # fmt: skip


def solve_with_linear_elements(problem: Problem, samples: Samples) -> list[PostProcessor]:
    answers = []
    for query in samples.queries:
        classical = get_static_solver(move_problem(problem, query))
        d = classical.discretisation
        system = d.evaluate_data(d.check_queries([query]))
        answers.append(PostProcessor.for_column(d, system, 0, classical.solve(system)))
    return answers


def solve_with_model(
    path: QuerySolver, readout: StressReadout | None, samples: Samples
) -> tuple[list[PostProcessor | None], Array]:
    """None where the iteration failed; and the corrections of the others."""
    d, system = path.geometry.discretisation, samples.data
    found = path.solve(system, None, samples.conditioning_inputs)

    def answer(i: int) -> PostProcessor:
        read = (
            partial(readout.evaluate, system, i, False, found.conditioned.get(i))
            if readout
            else None
        )
        own = (
            samples.conditioning_inputs[i].geometry.discretisation
            if samples.conditioning_inputs
            else d
        )
        return PostProcessor.for_column(
            own,
            system,
            i,
            SolveResult(found.values[i], found.reactions[i], 0, 0.0, read_stress=read),
        )

    return [
        answer(i) if found.steps[i] else None for i in range(len(samples))
    ], found.correction_sizes[found.steps > 0]


def stack_results(results: list[PostProcessor], with_stress: bool) -> Targets:
    def each(function: Callable[[PostProcessor], Array]) -> Array:
        return np.stack([function(answer) for answer in results], axis=-1)

    values = each(lambda answer: answer.result.values)
    if not with_stress:
        return Targets(values)
    return Targets(
        values,
        None,
        each(
            lambda answer: answer.recover_field(answer.discretisation.law.stress_field)[
                : len(answer.recovery.nodes)
            ]
        ),
        each(
            lambda answer: np.array(
                [
                    answer.intensity[answer.recovery.peak_finder.regular_nodes].max(),
                    answer.finite_peak,
                ]
            )
        ),
    )


def calibrate_error_estimate(
    results: list[PostProcessor],
    true_stress: Array,
    model_errors: SampleErrors,
    ground_truth_errors: SampleErrors,
) -> Array:
    """For each cell, the share of the plain estimate that was real error on the held-out samples.

    It is then raised until a typical answer's estimate covers its stress and its peak, the truth's error included.
    """
    d, corners = results[0].discretisation, results[0].recovery.cells
    real, plain = [], np.array([answer.estimate.cell_errors**2 for answer in results])
    for i, answer in enumerate(results):
        weights = (
            d.space.volumes[:, None]
            / answer.material[d.material_index][:, d.law.diagonal_term_index]
        )
        true = true_stress[: len(answer.recovery.nodes), :, i]
        misses = answer.recover_field(d.law.stress_field)[: len(true)] - true
        error, whole = ((array[corners] ** 2).mean(axis=1) * weights for array in (misses, true))
        real.append(error.sum(axis=1) / (whole.sum() + 1e-300))
    typical = plain.mean(axis=0)
    shares = (
        np.mean(real, axis=0)
        + np.median(ground_truth_errors.stress) * typical / (typical.sum() + 1e-300)
    ) / (typical + 0.01 * typical.mean() + 1e-300)
    peaks = (model_errors.peaks + np.median(ground_truth_errors.peaks, axis=1, keepdims=True)).max(
        axis=0
    )
    wanted = np.maximum(np.sum(real, axis=1) + np.median(ground_truth_errors.stress), peaks**2)
    return np.asarray(np.sqrt(shares * np.median(wanted / (plain @ shares + 1e-300))))
