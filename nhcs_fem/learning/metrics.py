"""Measuring a model on held-out samples, beside linear elements on the same mesh.

Three errors are measured for each sample:

- the relative mean squared error (MSE) of the values at the vertices, ‖u − u*‖² / ‖u*‖²;
- the relative MSE of the stress, or of the flux, away from singular points;
- the relative error of the finite peak of that stress, which is not squared.

The ground truth u* has an error of its own. That is estimated from a coarser level, and is added to
the model's figures, so that they hold for the real part.

A *sample* is one set of parameter values (a *query*) with its known solution. The *ground truth* is
the accurate solution that a model is trained on. A peak is *finite* if it does not belong to a
singular point, such as a re-entrant corner.
"""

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
from nhcs_fem.learning.runtime.readout import StressReadout
from nhcs_fem.learning.runtime.stress_points import StressPoints
from nhcs_fem.results.peak_warnings import chamfer_allowance, chamfer_warning
from nhcs_fem.results.postprocessor import PostProcessor
from nhcs_fem.results.solve_result import SolveResult
from nhcs_fem.utils.arrays import TINY, FloatArray

# The fine level's error over the coarse level's is taken to lie within these bounds, whatever was
# estimated. Stress is local: where the two levels differ, the cells were at least halved, however
# slowly the whole converges.
VALUE_ERROR_RATIO_BOUNDS = (0.05, 0.75)
STRESS_ERROR_RATIO_BOUNDS = (0.35, 0.5)

# A cell's estimated squared error counts as at least this fraction of the mean over the cells, when
# the true error is divided by it.
ESTIMATE_FLOOR = 0.01

FILLET_NOTE = "The worst peak error in this report allows for such a fillet."


@dataclass(frozen=True)
class SampleErrors:
    """The errors of each sample. `stress` and `peaks` are empty if the ground truth has no stress.

    Attributes
    ----------
    values : (samples,)
        The relative MSE of the values. Samples whose ground truth is zero are left out.
    stress : (samples,)
        The relative MSE of the stress.
    peaks : (2, samples)
        The relative errors of the two peaks of `Targets`.
    """

    values: FloatArray
    stress: FloatArray
    peaks: FloatArray


def solve_with_linear_elements(problem: Problem, samples: Samples) -> list[PostProcessor]:
    """Solve the samples' queries by plain linear elements, which the model must beat."""
    results = []
    for query in samples.queries:
        solver = get_static_solver(move_problem(problem, query))
        discretisation = solver.discretisation
        data = discretisation.evaluate_data(discretisation.check_queries([query]))
        results.append(PostProcessor.for_column(discretisation, data, 0, solver.solve(data)))
    return results


def solve_with_model(
    solver: QuerySolver, readout: StressReadout | None, samples: Samples
) -> tuple[list[PostProcessor | None], FloatArray]:
    """Solve the samples' queries with a model.

    Returns
    -------
    results
        One for each sample. It is None where the iteration failed.
    correction_sizes
        The size of the learned correction, for the samples that did not fail.
    """
    data = samples.data
    solved = solver.solve(data, conditioning_inputs=samples.conditioning_inputs)
    results: list[PostProcessor | None] = []
    for column in range(len(samples)):
        if solved.steps[column] == 0:
            results.append(None)
            continue
        read_stress = None
        if readout:
            # The error estimate is wanted as it is before any calibration.
            is_in_distribution = False
            conditioned = solved.conditioned.get(column)
            read_stress = partial(readout.evaluate, data, column, is_in_distribution, conditioned)
        geometry = solver.geometry
        if samples.conditioning_inputs:
            geometry = samples.conditioning_inputs[column].geometry
        result = SolveResult(
            values=solved.values[column],
            reaction_forces=solved.reactions[column],
            iterations=0,
            residual=0.0,
            read_stress=read_stress,
        )
        results.append(PostProcessor.for_column(geometry.discretisation, data, column, result))
    return results, solved.correction_sizes[solved.steps > 0]


def stack_results(results: list[PostProcessor], with_stress: bool) -> Targets:
    """Gather solutions on the model's mesh into arrays, with the stress at the vertices only."""
    values = np.stack([solution.result.values for solution in results], axis=-1)
    if not with_stress:
        return Targets(values)
    stresses = []
    peaks = []
    for solution in results:
        recovery = solution.recovery
        stress = solution.recover_field(solution.discretisation.law.stress_field)
        stresses.append(stress[: len(recovery.nodes)])
        peak_at_vertices = solution.intensity[recovery.peak_finder.regular_nodes].max()
        peaks.append(np.array([peak_at_vertices, solution.finite_peak]))
    return Targets(values, stress=np.stack(stresses, axis=-1), peaks=np.stack(peaks, axis=-1))


def compute_errors(
    predicted: Targets, ground_truth: Samples | Targets, discretisation: Discretisation
) -> SampleErrors:
    """Compare predictions with the ground truth. Stress is compared away from singular points."""
    if isinstance(ground_truth, Samples):
        value_errors = ground_truth.relative_errors(predicted.values)
    else:
        value_errors = relative_mse(predicted.values, ground_truth.values)
    if ground_truth.stress is None or ground_truth.peaks is None or predicted.stress is None:
        return SampleErrors(value_errors, stress=np.empty(0), peaks=np.empty(0))

    # Each component is weighted by the norm of its row of the strain operator.
    regular_points = StressPoints(discretisation).peak_finder.regular_nodes
    weights = np.linalg.norm(discretisation.law.strain_operator, axis=(1, 2))
    stress_errors = relative_mse(
        np.einsum("ps...,s->ps...", predicted.stress[regular_points], weights),
        np.einsum("ps...,s->ps...", ground_truth.stress[regular_points], weights),
    )
    if len(stress_errors) == 0:
        # No sample has any stress.
        stress_errors = np.zeros(1)

    assert predicted.peaks is not None
    peak_errors = np.abs(predicted.peaks - ground_truth.peaks) / (ground_truth.peaks + TINY)
    true_peaks_at_vertices, _ = ground_truth.peaks
    has_peak = true_peaks_at_vertices > 0
    return SampleErrors(value_errors, stress_errors, np.where(has_peak, peak_errors, 0.0))


def estimate_ground_truth_errors(
    level_differences: SampleErrors, error_ratio: float
) -> SampleErrors:
    """Estimate the errors of the fine level from its differences to the coarse one.

    If the fine level's error is ρ times the coarse level's, it is ρ / (1 − ρ) times their
    difference. `error_ratio` is ρ in the energy norm.
    """
    # The values of quadratic elements converge as h³ where their energy norm converges as h². At a
    # singular point the values' lead over the energy norm is at least as large.
    value_ratio = np.clip(error_ratio**1.5, *VALUE_ERROR_RATIO_BOUNDS)
    stress_ratio = np.clip(error_ratio, *STRESS_ERROR_RATIO_BOUNDS)
    value_factor = value_ratio / (1 - value_ratio)
    stress_factor = stress_ratio / (1 - stress_ratio)
    return SampleErrors(
        values=level_differences.values * value_factor**2,
        stress=level_differences.stress * stress_factor**2,
        peaks=level_differences.peaks * stress_factor,
    )


def add_errors_to_report(
    report: Report,
    model_errors: SampleErrors,
    linear_errors: SampleErrors,
    ground_truth_errors: SampleErrors | None,
) -> Report:
    """Return the report with its error figures filled in.

    The ground truth's errors are added to the model's, and not to those of linear elements. If they
    are None, as for measured data, the figures for the stress are not set either.
    """
    added_errors = np.zeros(1) if ground_truth_errors is None else ground_truth_errors.values
    report = replace(
        report,
        samples=len(model_errors.values),
        median=float(np.median(model_errors.values) + np.median(added_errors)),
        worst=float(model_errors.values.max() + added_errors.max()),
        linear_median=float(np.median(linear_errors.values)),
        linear_worst=float(linear_errors.values.max()),
    )
    if ground_truth_errors is None:
        return report
    worst_of_each_peak = model_errors.peaks.max(axis=1) + ground_truth_errors.peaks.max(axis=1)
    return replace(
        report,
        truth_error=float(np.median(added_errors)),
        stress_median=float(np.median(model_errors.stress) + np.median(ground_truth_errors.stress)),
        peak_worst=float(worst_of_each_peak.max()),
        linear_stress_median=float(np.median(linear_errors.stress)),
        linear_peak_worst=float(linear_errors.peaks.max()),
    )


def allow_for_chamfers(report: Report, results: list[PostProcessor]) -> Report:
    """Raise the peak error, and warn, if the mesh has a chamfer where the part may have a fillet.

    The ground truth has the same chamfer, so no comparison with it can show that error.
    """
    allowances = [
        chamfer_allowance(solution.peak_survey) if solution.is_strained else 0.0
        for solution in results
    ]
    if report.peak_worst is None or not max(allowances) > report.peak_worst:
        return report
    worst = results[int(np.argmax(allowances))]
    warning = (
        f"{chamfer_warning(worst.discretisation, worst.peak_survey)} {FILLET_NOTE} "
        f"Against the file's own shape it is {report.peak_worst:.1%}."
    )
    other_warnings = [text for text in report.warnings if FILLET_NOTE not in text]
    return replace(report, peak_worst=max(allowances), warnings=(*other_warnings, warning))


def calibrate_error_estimate(
    results: list[PostProcessor],
    true_stress: FloatArray,
    model_errors: SampleErrors,
    ground_truth_errors: SampleErrors,
) -> FloatArray:
    """Return the factor on each cell's error estimate that makes it fit the held-out samples.

    The plain estimate is the distance between the read-out's stress and the cells' own. That is
    mostly the error of the cells, not of the read-out. Each cell's factor is first the ratio of the
    true error to the plain estimate. All are then scaled, so that a typical solution's estimate
    covers the errors of both its stress and its peak, with the ground truth's error included.

    Parameters
    ----------
    results
        The model's solutions of the held-out samples, with uncalibrated estimates.
    true_stress : (stress points, strain components, samples)
        The ground truth for them.
    model_errors, ground_truth_errors
        The measured errors of the model, and the estimated errors of the ground truth.

    Returns
    -------
    error_scale : (cells,)
    """
    # All errors from here on are squared, and have shape (samples, cells) or (cells,).
    estimates = np.array([solution.estimate.cell_errors**2 for solution in results])
    true_errors = _squared_cell_errors(results, true_stress)
    mean_estimate = estimates.mean(axis=0)

    # The ground truth's error is spread over the cells as the estimate is.
    added_stress_error = np.median(ground_truth_errors.stress)
    added_cell_errors = added_stress_error * mean_estimate / (mean_estimate.sum() + TINY)
    floored_estimate = mean_estimate + ESTIMATE_FLOOR * mean_estimate.mean() + TINY
    cell_factors = (true_errors.mean(axis=0) + added_cell_errors) / floored_estimate

    added_peak_errors = np.median(ground_truth_errors.peaks, axis=1, keepdims=True)
    peak_errors = (model_errors.peaks + added_peak_errors).max(axis=0)
    errors_to_cover = np.maximum(true_errors.sum(axis=1) + added_stress_error, peak_errors**2)
    overall_factor = np.median(errors_to_cover / (estimates @ cell_factors + TINY))
    return np.asarray(np.sqrt(cell_factors * overall_factor))


def _squared_cell_errors(results: list[PostProcessor], true_stress: FloatArray) -> FloatArray:
    """Return each cell's part of the squared relative energy error: (samples, cells)."""
    discretisation = results[0].discretisation
    law = discretisation.law
    corner_points = results[0].recovery.cells
    errors = []
    for column, solution in enumerate(results):
        moduli = solution.material[discretisation.material_index][:, law.diagonal_term_index]
        weights = discretisation.space.volumes[:, None] / moduli
        target = true_stress[: len(solution.recovery.nodes), :, column]
        difference = solution.recover_field(law.stress_field)[: len(target)] - target
        error_energy = (difference[corner_points] ** 2).mean(axis=1) * weights
        total_energy = ((target[corner_points] ** 2).mean(axis=1) * weights).sum()
        errors.append(error_energy.sum(axis=1) / (total_energy + TINY))
    return np.array(errors)
