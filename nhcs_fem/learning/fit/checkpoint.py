"""Keeping the weights that validate best, so that training can stop at any moment."""

import math
import time

import numpy as np

from nhcs_fem.learning.data.samples import Samples
from nhcs_fem.learning.fit.misfit import reaction_weight
from nhcs_fem.learning.geometry.model_geometry import ModelGeometry, Weights
from nhcs_fem.learning.report import EpochRecord
from nhcs_fem.learning.runtime.preconditioner import central_coefficients
from nhcs_fem.learning.runtime.query import QuerySolver


class BestCheckpoint:
    """`best` starts as linear elements."""

    def __init__(self, structure: ModelGeometry, validation: Samples, started: float) -> None:
        self.structure, self._validation, self._started = structure, validation, started
        self._centre = central_coefficients(structure.discretisation)
        self.history: list[EpochRecord] = []
        self.timed_out = False  # whether the time limit cut a stage short
        self.best = structure.untrained()
        self.error = self.validate(self.best)

    def path(self, weights: Weights, capacity: int = 64) -> QuerySolver:
        return QuerySolver(self.structure, weights, self._centre, capacity)

    def validate(self, weights: Weights) -> float:
        """The geometric mean of the errors; infinite if any query fails.

        Held values alone cannot show the stars' scale, so without a body load the reactions count too.
        """
        samples, totals = (
            self._validation,
            self.structure.discretisation.constraints.reaction_matrix,
        )
        answers = self.path(weights).solve(samples.data, None, samples.conditioning_inputs)
        if not answers.steps.all():
            return math.inf
        error = np.exp(np.log(samples.relative_errors(answers.values.T) + 1e-30).mean())
        if (
            self.structure.full
            and samples.reactions is not None
            and not samples.data.body_load.any()
        ):
            misses, sizes = (
                totals @ (answers.reactions.T - samples.reactions),
                np.abs(samples.reactions).sum(axis=0),
            )
            error += reaction_weight(samples) * np.median(
                (misses**2).sum(axis=0) / (sizes**2 + 1e-300)
            )
        return float(error)

    def offer(self, weights: Weights, stage: str, phase: int, loss: float, to_beat: float) -> bool:
        """Log an epoch, and keep its weights if they validate below a bound."""
        error = self.validate(weights)
        self.history.append(
            EpochRecord(stage, phase, time.perf_counter() - self._started, loss, error)
        )
        if error < to_beat:
            self.best, self.error = weights, error
        return error < to_beat
