"""Measuring a model on held-out samples, beside linear elements, with the truth's own error added."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from nhcs_fem.analysis.static import static
from nhcs_fem.case.problem import Problem
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.discrete.shapes import shaped
from nhcs_fem.learning.serving.query import QueryPath
from nhcs_fem.learning.serving.readout import Gauges, ReadOut
from nhcs_fem.learning.serving.report import Report
from nhcs_fem.learning.training.samples import Samples, Truths, relative_mse
from nhcs_fem.results.answer import Answer, Outcome
from nhcs_fem.results.peak_warnings import chamfer_allowance, chamfer_warning
from nhcs_fem.support.arrays import Array

# The share of the coarse level's error that the fine one keeps is taken within these bounds, whatever was estimated.
# Stress is local: where the two levels differ, the cells were at least halved, however slowly the whole converges.
KEPT_IN_VALUES, KEPT_IN_STRESS = (0.05, 0.75), (0.35, 0.5)
ALLOWS_FOR_FILLET = "The worst peak error in this report allows for such a fillet."


@dataclass(frozen=True)
class Errors:
    """One entry a sample. Stress and peaks are empty where the truth has none."""

    values: Array
    stress: Array
    peaks: Array  # (2, samples) as in `Samples`


def errors_of(found: Truths, truth: Samples | Truths, d: Discretisation) -> Errors:
    """Stress and peaks are judged away from singular points."""
    values = truth.errors(found.values) if isinstance(truth, Samples) else relative_mse(found.values, truth.values)
    if truth.stress is None or truth.peaks is None or found.stress is None:
        return Errors(values, np.empty(0), np.empty(0))
    nodes, norms = Gauges(d).peaks.nodes, np.linalg.norm(d.law.strain, axis=(1, 2))
    peaks = np.abs(found.peaks - truth.peaks) / (truth.peaks + 1e-300)
    stress = relative_mse(*(np.einsum("ns...,s->ns...", own[nodes], norms) for own in (found.stress, truth.stress)))
    return Errors(values, stress if len(stress) else np.zeros(1), peaks * (truth.peaks[0] > 0))


def truths_own(apart: Errors, shrinking: float) -> Errors:
    """If the fine level keeps a share ρ of the coarse one's error, that is ρ / (1 − ρ) of their distance."""
    # Quadratic elements' values converge as h³ where their energy does as h², and no slower at a singular point.
    kept = np.array([np.clip(shrinking**1.5, *KEPT_IN_VALUES), np.clip(shrinking, *KEPT_IN_STRESS)])
    of_values, of_stress = kept / (1 - kept)
    return Errors(apart.values * of_values**2, apart.stress * of_stress**2, apart.peaks * of_stress)


def without_vouching_for_chamfers(report: Report, answers: list[Answer]) -> Report:
    """Raise the peak's error, and warn, if the file shows a chamfer where the part may have a fillet.

    The ground truth has the same chamfer, so no comparison with it can show that error.
    """
    allowances = [chamfer_allowance(answer.peak_survey) if answer.is_strained else 0.0 for answer in answers]
    if report.peak_worst is None or not max(allowances) > report.peak_worst:
        return report
    answer = answers[int(np.argmax(allowances))]
    warning = (
        f"{chamfer_warning(answer.discretisation, answer.peak_survey)} {ALLOWS_FOR_FILLET} "
        f"Against the file's own shape it is {report.peak_worst:.1%}."
    )
    others = [text for text in report.warnings if ALLOWS_FOR_FILLET not in text]
    return replace(report, peak_worst=max(allowances), warnings=(*others, warning))


def with_figures(report: Report, ours: Errors, linear: Errors, own: Errors | None) -> Report:
    """Without the truth's `own` errors, it has no stress either."""
    doubt = np.zeros(1) if own is None else own.values
    report = replace(
        report, samples=len(ours.values), median=float(np.median(ours.values) + np.median(doubt)),
        worst=float(ours.values.max() + doubt.max()), linear_median=float(np.median(linear.values)),
        linear_worst=float(linear.values.max()),
    )  # fmt: skip
    return report if own is None else replace(
        report, truth_error=float(np.median(doubt)),
        stress_median=float(np.median(ours.stress) + np.median(own.stress)),
        peak_worst=float((ours.peaks.max(axis=1) + own.peaks.max(axis=1)).max()),
        linear_stress_median=float(np.median(linear.stress)), linear_peak_worst=float(linear.peaks.max()),
    )  # fmt: skip


def linear_answers(problem: Problem, samples: Samples) -> list[Answer]:
    answers = []
    for query in samples.queries:
        classical = static(shaped(problem, query))
        d = classical.discretisation
        system = d.system(d.queries([query]))
        answers.append(Answer.of(d, system, 0, classical.outcome(system)))
    return answers


def learned_answers(path: QueryPath, readout: ReadOut | None, samples: Samples) -> tuple[list[Answer | None], Array]:
    """None where the iteration failed; and the corrections of the others."""
    d, system = path.structure.discretisation, samples.system
    found = path.solve(system, None, samples.fittings)

    def answer(i: int) -> Answer:
        read = partial(readout.read, system, i, False, found.tailored.get(i)) if readout else None
        own = samples.fittings[i].structure.discretisation if samples.fittings else d
        return Answer.of(own, system, i, Outcome(found.values[i], found.forces[i], 0, 0.0, read=read))

    return [answer(i) if found.steps[i] else None for i in range(len(samples))], found.corrections[found.steps > 0]


def as_truths(answers: list[Answer], stress: bool) -> Truths:
    def each(function: Callable[[Answer], Array]) -> Array:
        return np.stack([function(answer) for answer in answers], axis=-1)

    values = each(lambda answer: answer.outcome.values)
    if not stress:
        return Truths(values)
    return Truths(
        values,
        None,
        each(lambda answer: answer.derived(answer.discretisation.law.stress)[: len(answer.recovery.nodes)]),
        each(lambda answer: np.array([answer.intensity[answer.recovery.peaks.nodes].max(), answer.finite_peak])),
    )


def cell_doubt(answers: list[Answer], stress: Array, found: Errors, own: Errors) -> Array:
    """For each cell, the share of the plain estimate that was real error on the held-out samples.

    It is then raised until a typical answer's estimate covers its stress and its peak, the truth's error included.
    """
    d, corners = answers[0].discretisation, answers[0].recovery.cells
    real, plain = [], np.array([answer.estimate.errors**2 for answer in answers])
    for i, answer in enumerate(answers):
        weights = d.space.volumes[:, None] / answer.material[d.zones][:, d.law.modes]
        true = stress[: len(answer.recovery.nodes), :, i]
        misses = answer.derived(d.law.stress)[: len(true)] - true
        error, whole = ((array[corners] ** 2).mean(axis=1) * weights for array in (misses, true))
        real.append(error.sum(axis=1) / (whole.sum() + 1e-300))
    typical = plain.mean(axis=0)
    shares = (np.mean(real, axis=0) + np.median(own.stress) * typical / (typical.sum() + 1e-300)) / (
        typical + 0.01 * typical.mean() + 1e-300
    )
    peaks = (found.peaks + np.median(own.peaks, axis=1, keepdims=True)).max(axis=0)
    wanted = np.maximum(np.sum(real, axis=1) + np.median(own.stress), peaks**2)
    return np.asarray(np.sqrt(shares * np.median(wanted / (plain @ shares + 1e-300))))
