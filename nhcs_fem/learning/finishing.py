"""From the best weights to a whole model: fitting its read-out, and measuring it on held-out samples."""

from dataclasses import replace

import numpy as np

from nhcs_fem.case.problem import Problem
from nhcs_fem.case.time_span import END_TIME_ENTRY
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.learning import metrics as judge
from nhcs_fem.learning.analyses import with_definite_mass
from nhcs_fem.learning.data.datasets import Datasets
from nhcs_fem.learning.fit.checkpoint import BestCheckpoint
from nhcs_fem.learning.fit.readout import fit_readout, make_mean_readout
from nhcs_fem.learning.out_of_distribution.distribution import TrainingDistribution
from nhcs_fem.learning.recipes import Recipe
from nhcs_fem.learning.report import Report
from nhcs_fem.learning.runtime.readout import StressReadout
from nhcs_fem.learning.trained_state import TrainedState, facts_of
from nhcs_fem.utils.errors import InputError

FEW_SAMPLES = 4  # After a failure or Ctrl-C, the model is measured on only so many.


def describe_failure(error: BaseException) -> str:
    """Name an exception within a sentence."""
    if isinstance(error, KeyboardInterrupt):
        return "an interruption"
    if isinstance(error, MemoryError):
        return "a lack of memory"
    cause = str(error).partition("\n")[0].rstrip(".")
    return f"an error ({type(error).__name__}{': ' if cause else ''}{cause:.200})"


def finished_model(
    problem: Problem,
    family: Problem,
    keeper: BestCheckpoint,
    recipe: Recipe,
    sets: Datasets,
    notes: list[str],
) -> TrainedState:
    """Finish the keeper's best weights. If that fails or is interrupted, keep them with a plain read-out, and say so.

    Parameters
    ----------
    family
        The problem whose queries the samples are. It has generic loads if the model is for any load.
    notes
        Warnings for the report.
    """
    try:
        return _measured_model(problem, family, keeper, recipe, sets, notes, learns_readout=True)
    except InputError:
        raise
    except (Exception, KeyboardInterrupt) as error:
        note = (
            f"Finishing the model stopped at {describe_failure(error)}. Its stress is only that of its linear cells, "
            "and few samples measured it. Train it again for accurate stress."
        )
    fewer = replace(sets, test=sets.test[np.arange(min(len(sets.test), FEW_SAMPLES))])
    return _measured_model(
        problem, family, keeper, recipe, fewer, [*notes, note], learns_readout=False
    )


def _ground_truth_errors(sets: Datasets, d: Discretisation) -> judge.SampleErrors | None:
    """Estimate the ground truth's own errors from its distance to a coarser level, if there is one."""
    if not sets.coarse_targets or not sets.levels:
        return None
    compared = np.arange(min(sets.coarse_targets.values.shape[1], len(sets.test)))
    distances = judge.compute_errors(sets.coarse_targets.select(compared), sets.test[compared], d)
    errors = judge.estimate_ground_truth_errors(distances, sets.levels.error_ratio)
    if sets.levels.coarse.case.order == 1 and sets.levels.peak_error is not None:
        # Linear elements are so far off at a peak that their distance says nothing of a refined level's error.
        return replace(errors, peaks=np.full(errors.peaks.shape, sets.levels.peak_error))
    return errors


def _measured_model(
    problem: Problem,
    family: Problem,
    keeper: BestCheckpoint,
    recipe: Recipe,
    sets: Datasets,
    notes: list[str],
    learns_readout: bool,
) -> TrainedState:
    structure = keeper.structure
    d = structure.discretisation
    case = problem.case
    test = sets.test
    weights = keeper.best
    if case.is_incremental or recipe.any_load:
        weights = with_definite_mass(structure, weights)
    path = keeper.path(weights)
    readout = None
    if structure.full:
        readout = (
            fit_readout(path, sets.training, sets.validation)
            if learns_readout
            else make_mean_readout(path)
        )

    linear_answers = judge.solve_with_linear_elements(family, test)
    learned_answers, corrections = judge.solve_with_model(
        path, StressReadout(d, weights, readout) if readout else None, test
    )
    if failed := learned_answers.count(None):
        failures = f"The learned iteration failed on {failed} held-out samples, which count with the classical answer."
        notes = [*notes, failures]
    answers = [
        answer or other for answer, other in zip(learned_answers, linear_answers, strict=True)
    ]

    truth_errors = _ground_truth_errors(sets, d)
    has_stress = truth_errors is not None
    errors = judge.compute_errors(judge.stack_results(answers, has_stress), test, d)
    linear_errors = judge.compute_errors(judge.stack_results(linear_answers, has_stress), test, d)
    report = Report(
        recipe=recipe.name,
        truth=sets.description,
        samples=0,
        median=0,
        worst=0,
        linear_median=0,
        linear_worst=0,
        corrector=weights.convolves,
        seconds=0,
        warnings=tuple(notes),
        history=tuple(keeper.history),
        any_load=recipe.any_load,
    )
    report = judge.add_errors_to_report(report, errors, linear_errors, truth_errors)
    report = judge.allow_for_chamfers(report, answers)
    if truth_errors and readout and test.stress is not None:
        readout = replace(
            readout,
            error_scale=judge.calibrate_error_estimate(answers, test.stress, errors, truth_errors),
        )

    corrections = np.append(corrections, judge.solve_with_model(path, None, sets.validation)[1])
    names = case.body_parameters if recipe.any_load else case.parameters.keys()
    ranges = {
        name: (p.low, p.high) for name, p in case.parameters.items() if not p.is_field
    } | sets.parameter_ranges
    guards = TrainingDistribution.from_training(
        structure, d.check_queries(sets.training.queries), ranges, corrections, names
    )
    if case.time and not recipe.any_load:
        guards = replace(guards, ranges=guards.ranges | {END_TIME_ENTRY: (0, case.time.end)})
    facts = facts_of(case, structure.full, recipe.any_load)
    return TrainedState(
        facts,
        structure.fixed_steps,
        structure.grid,
        weights,
        readout,
        guards,
        report,
        structure.conditioning,
    )
