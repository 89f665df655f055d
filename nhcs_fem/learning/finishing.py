"""From the best weights to a whole model: fitting its stress read-out, and measuring its errors.

The *read-out* is the learned map from the cells' stresses to the stress that a model reports. A
*sample* is one set of parameter values (a *query*) with its known solution. The *ground truth* is
the accurate solution that a model is trained on.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nhcs_fem.case.problem import Problem
from nhcs_fem.case.time_span import END_TIME_ENTRY
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.learning import metrics
from nhcs_fem.learning.data.datasets import Datasets
from nhcs_fem.learning.fit.checkpoint import BestCheckpoint
from nhcs_fem.learning.fit.readout import fit_readout, make_mean_readout
from nhcs_fem.learning.out_of_distribution.distribution import TrainingDistribution
from nhcs_fem.learning.recipes import Recipe
from nhcs_fem.learning.report import Report
from nhcs_fem.learning.runtime.mass import with_definite_mass
from nhcs_fem.learning.runtime.query import QuerySolver
from nhcs_fem.learning.runtime.readout import ReadoutWeights, StressReadout
from nhcs_fem.learning.trained_state import TrainedState, model_fingerprint
from nhcs_fem.utils.arrays import FloatArray
from nhcs_fem.utils.errors import InputError

# After a failure or Ctrl-C, the model is measured on only this many samples.
FEW_SAMPLES = 4


def describe_failure(error: BaseException) -> str:
    """Name an exception, in words that fit within a sentence."""
    if isinstance(error, KeyboardInterrupt):
        return "an interruption"
    if isinstance(error, MemoryError):
        return "a lack of memory"
    cause = str(error).partition("\n")[0].rstrip(".")
    if cause:
        return f"an error ({type(error).__name__}: {cause:.200})"
    return f"an error ({type(error).__name__})"


def finish_model(
    problem: Problem,
    family: Problem,
    checkpoint: BestCheckpoint,
    recipe: Recipe,
    datasets: Datasets,
    notes: list[str],
) -> TrainedState:
    """Make a model of the checkpoint's best weights.

    If that fails or is interrupted, the weights are kept with a plain read-out, and the report says
    so.

    Parameters
    ----------
    problem
        The problem that the model is for.
    family
        The problem whose queries the samples are. It has generic loads if the model is for any
        load.
    checkpoint, recipe, datasets
        The outcome of the fit, and what it was given.
    notes
        Warnings for the report.
    """
    try:
        return _finish(problem, family, checkpoint, recipe, datasets, notes, learns_readout=True)
    except InputError:
        raise
    except (Exception, KeyboardInterrupt) as error:
        note = (
            f"Finishing the model stopped at {describe_failure(error)}. Its stress is only that of "
            "its linear cells, and few samples measured it. Train it again for accurate stress."
        )
    few_samples = datasets.test[np.arange(min(len(datasets.test), FEW_SAMPLES))]
    datasets = replace(datasets, test=few_samples)
    notes = [*notes, note]
    return _finish(problem, family, checkpoint, recipe, datasets, notes, learns_readout=False)


def _finish(
    problem: Problem,
    family: Problem,
    checkpoint: BestCheckpoint,
    recipe: Recipe,
    datasets: Datasets,
    notes: list[str],
    learns_readout: bool,
) -> TrainedState:
    model_type = recipe.model_type
    geometry = checkpoint.geometry
    weights = checkpoint.weights
    if problem.case.is_incremental or recipe.any_load:
        weights = with_definite_mass(geometry, weights)
    solver = model_type.query_solver(geometry, weights)

    readout = None
    if model_type.has_curved_geometry and learns_readout:
        readout = fit_readout(solver, datasets.training, datasets.validation)
    elif model_type.has_curved_geometry:
        readout = make_mean_readout(solver)

    # The figures are zero until the test set has been solved.
    report = Report(
        recipe=recipe.name,
        truth=datasets.description,
        samples=0,
        median=0,
        worst=0,
        linear_median=0,
        linear_worst=0,
        corrector=weights.has_cnn,
        seconds=0,
        warnings=tuple(notes),
        history=tuple(checkpoint.history),
        any_load=recipe.any_load,
    )
    evaluation = _evaluate(family, solver, readout, datasets, report)
    return TrainedState(
        model_type=model_type,
        fingerprint=model_fingerprint(problem.case, model_type, recipe.any_load),
        grid=geometry.grid,
        weights=weights,
        readout=evaluation.readout,
        training_distribution=_describe_training(
            problem, solver, datasets, evaluation.correction_sizes, recipe.any_load
        ),
        report=evaluation.report,
    )


class _Evaluation(NamedTuple):
    """What the test set shows."""

    report: Report  # with its figures
    readout: ReadoutWeights | None  # with its error estimate calibrated
    correction_sizes: FloatArray


def _evaluate(
    family: Problem,
    solver: QuerySolver,
    readout: ReadoutWeights | None,
    datasets: Datasets,
    report: Report,
) -> _Evaluation:
    """Measure the errors of the model, and those of linear elements, on the test set."""
    discretisation = solver.geometry.discretisation
    test = datasets.test
    stress_readout = StressReadout(discretisation, solver.weights, readout) if readout else None
    linear_results = metrics.solve_with_linear_elements(family, test)
    model_results, correction_sizes = metrics.solve_with_model(solver, stress_readout, test)

    failure_count = model_results.count(None)
    if failure_count:
        note = (
            f"The learned iteration failed on {failure_count} held-out samples, which count with "
            "the classical answer."
        )
        report = replace(report, warnings=(*report.warnings, note))
    results = [
        learned or linear for learned, linear in zip(model_results, linear_results, strict=True)
    ]

    truth_errors = _estimate_ground_truth_errors(datasets, discretisation)
    with_stress = truth_errors is not None
    model_errors, linear_errors = (
        metrics.compute_errors(metrics.stack_results(each, with_stress), test, discretisation)
        for each in (results, linear_results)
    )
    report = metrics.add_errors_to_report(report, model_errors, linear_errors, truth_errors)
    report = metrics.allow_for_chamfers(report, results)
    if truth_errors and readout and test.stress is not None:
        scale = metrics.calibrate_error_estimate(results, test.stress, model_errors, truth_errors)
        readout = replace(readout, error_scale=scale)
    return _Evaluation(report, readout, correction_sizes)


def _estimate_ground_truth_errors(
    datasets: Datasets, discretisation: Discretisation
) -> metrics.SampleErrors | None:
    """Estimate the ground truth's own errors from its distance to any coarser level."""
    coarse_targets = datasets.coarse_targets
    levels = datasets.levels
    if not coarse_targets or not levels:
        return None
    compared = np.arange(min(coarse_targets.values.shape[1], len(datasets.test)))
    distances = metrics.compute_errors(
        coarse_targets.select(compared), datasets.test[compared], discretisation
    )
    errors = metrics.estimate_ground_truth_errors(distances, levels.error_ratio)
    if levels.coarse.case.order == 1 and levels.peak_error is not None:
        # Linear elements are so far off at a peak that their distance says nothing of a refined
        # level's error. The estimate from the refinement at the hot spots is used instead.
        return replace(errors, peaks=np.full(errors.peaks.shape, levels.peak_error))
    return errors


def _describe_training(
    problem: Problem,
    solver: QuerySolver,
    datasets: Datasets,
    test_correction_sizes: FloatArray,
    any_load: bool,
) -> TrainingDistribution:
    """Record what the training queries were like, so that an unlike query can be warned of."""
    case = problem.case
    _, validation_correction_sizes = metrics.solve_with_model(solver, None, datasets.validation)
    correction_sizes = np.append(test_correction_sizes, validation_correction_sizes)
    checked_names = case.body_parameters if any_load else case.parameters.keys()
    ranges = {
        name: (parameter.low, parameter.high)
        for name, parameter in case.parameters.items()
        if not parameter.is_field
    }
    ranges |= datasets.parameter_ranges
    queries = solver.geometry.discretisation.check_queries(datasets.training.queries)
    distribution = TrainingDistribution.from_training(
        solver.geometry, queries, ranges, correction_sizes, checked_names
    )
    if case.time and not any_load:
        ranges_with_time = distribution.ranges | {END_TIME_ENTRY: (0, case.time.end)}
        return replace(distribution, ranges=ranges_with_time)
    return distribution
