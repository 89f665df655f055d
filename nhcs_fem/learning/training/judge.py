"""Measuring a model on held-out samples, beside linear elements, with the truth's own error added."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from nhcs_fem.analysis.static import Static
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.learning.serving.query import QueryPath
from nhcs_fem.learning.serving.readout import Gauges, ReadOut
from nhcs_fem.learning.training.samples import Samples, Truths, relative_mse
from nhcs_fem.learning.training.truth.sets import Rough
from nhcs_fem.results.answer import Answer, Outcome
from nhcs_fem.support.arrays import Array

# The share of the coarse level's error that the fine one keeps is taken within these bounds, whatever was estimated.
# Stress is local: where the two levels differ, the cells were at least halved, however slowly the whole converges.
KEPT_IN_VALUES, KEPT_IN_STRESS = (0.05, 0.75), (0.35, 0.5)


@dataclass(frozen=True)
class Errors:
    """One entry a sample. Stress and peaks are empty where the truth has none."""

    values: Array
    stress: Array
    peaks: Array  # (2, samples) as in `Samples`


def errors_of(found: Truths, truth: Samples, d: Discretisation) -> Errors:
    """Stress and peaks are judged away from singular points."""
    if truth.stress is None or truth.peaks is None or found.stress is None:
        return Errors(truth.errors(found.values), np.empty(0), np.empty(0))
    nodes, norms = Gauges(d).peaks.nodes, np.linalg.norm(d.law.strain, axis=(1, 2))[:, None]
    peaks = np.abs(found.peaks - truth.peaks) / (truth.peaks + 1e-300)
    stress = relative_mse(found.stress[nodes] * norms, truth.stress[nodes] * norms)
    return Errors(truth.errors(found.values), stress if len(stress) else np.zeros(1), peaks * (truth.peaks[0] > 0))


def truths_own(rough: Rough, test: Samples, d: Discretisation) -> Errors:
    """If the fine level keeps a share ρ of the coarse one's error, that is ρ / (1 − ρ) of their distance."""
    apart = errors_of(rough.truths, test[np.arange(rough.truths.values.shape[1])], d)
    # Quadratic elements' values converge as h³ where their energy does as h², and no slower at a singular point.
    kept = np.array([np.clip(rough.shrinking**1.5, *KEPT_IN_VALUES), np.clip(rough.shrinking, *KEPT_IN_STRESS)])
    of_values, of_stress = kept / (1 - kept)
    return Errors(apart.values * of_values**2, apart.stress * of_stress**2, apart.peaks * of_stress)


def stress_figures(ours: Errors, linear: Errors, own: Errors) -> dict[str, Any]:
    """The report's, by name."""
    return {
        "stress_median": float(np.median(ours.stress) + np.median(own.stress)),
        "peak_worst": float((ours.peaks.max(axis=1) + own.peaks.max(axis=1)).max()),
        "linear_stress_median": float(np.median(linear.stress)),
        "linear_peak_worst": float(linear.peaks.max()),
    }


def linear_answers(classical: Static, samples: Samples) -> list[Answer]:
    d = classical.discretisation
    system = d.system(d.queries(samples.queries))
    return [Answer(d, system.material_of(i), classical.outcome(system[[i]])) for i in range(len(samples))]


def learned_answers(path: QueryPath, readout: ReadOut | None, samples: Samples) -> tuple[list[Answer | None], Array]:
    """None where the iteration failed; and the corrections of the others."""
    d, system = path.structure.discretisation, samples.system
    found = path.solve(system)

    def answer(i: int) -> Answer:
        read = partial(readout.read, system, i, False) if readout else None
        return Answer(d, system.material_of(i), Outcome(found.values[i], found.forces[i], 0, 0.0, read=read))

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


def cell_doubt(answers: list[Answer], test: Samples, found: Errors, own: Errors) -> Array:
    """For each cell, the share of the plain estimate that was real error on the held-out samples.

    It is then raised until a typical answer's estimate covers its stress and its peak, the truth's error included.
    """
    assert test.stress is not None
    d, corners = answers[0].discretisation, answers[0].recovery.cells
    real, plain = [], np.array([answer.estimate.errors**2 for answer in answers])
    for i, answer in enumerate(answers):
        weights = d.mesh.volumes[:, None] / answer.material[d.zones][:, d.law.modes]
        true = test.stress[: len(answer.recovery.nodes), :, i]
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
