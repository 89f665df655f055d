"""Keeping the weights that validate best, so that training can stop at any moment.

A *sample* is one set of parameter values (a *query*) with its known solution. The *Hodge stars* are
the learned inner products that make up the stiffness and mass matrices.
"""

import math
import time

import numpy as np

from nhcs_fem.learning.data.samples import Samples
from nhcs_fem.learning.geometry.model_geometry import ModelGeometry
from nhcs_fem.learning.models.protocol import ModelType
from nhcs_fem.learning.report import EpochRecord
from nhcs_fem.learning.weights import Weights
from nhcs_fem.utils.arrays import TINY, FloatArray

# This is added to a relative squared error before its logarithm is taken.
ERROR_FLOOR = 1e-30
# The weight of the total reactions' squared error, beside that of the values. Under a body load
# they mostly measure its quadrature, so they count for less.
REACTION_WEIGHT = 2.0
REACTION_WEIGHT_UNDER_BODY_LOAD = 0.2


def reaction_weight(samples: Samples) -> float:
    """Return the weight of the total reactions' squared error for some samples."""
    if samples.data.body_load.any():
        return REACTION_WEIGHT_UNDER_BODY_LOAD
    return REACTION_WEIGHT


class BestCheckpoint:
    """Validates weights with the compiled solver in `runtime`, and keeps the best.

    Parameters
    ----------
    model_type, geometry
        The model that is being trained.
    validation
        The samples that choose between weights. No gradient is taken on them.
    start_time
        When training began, by `time.perf_counter`.

    Attributes
    ----------
    weights, error
        The best weights so far, and their validation error. They start as linear elements.
    history
        One record for each epoch.
    timed_out
        Whether the time limit has cut a stage short.
    """

    def __init__(
        self, model_type: ModelType, geometry: ModelGeometry, validation: Samples, start_time: float
    ) -> None:
        self.model_type = model_type
        self.geometry = geometry
        self._validation = validation
        self._start_time = start_time
        self.history: list[EpochRecord] = []
        self.timed_out = False
        self.weights = model_type.untrained_weights(geometry)
        self.error = self.validate(self.weights)

    def validate(self, weights: Weights) -> float:
        """Return the geometric mean of the relative squared errors. A failure gives infinity."""
        samples = self._validation
        solver = self.model_type.query_solver(self.geometry, weights)
        result = solver.solve(samples.data, conditioning_inputs=samples.conditioning_inputs)
        if not result.steps.all():
            return math.inf
        errors = samples.relative_errors(result.values.T)
        mean_error = float(np.exp(np.log(errors + ERROR_FLOOR).mean()))
        return mean_error + self._reaction_penalty(result.reactions.T)

    def _reaction_penalty(self, reactions: FloatArray) -> float:
        """Measure the total reactions, where they alone can show the scale of the stars.

        If only Dirichlet values drive a problem, a uniformly stiffer model has the same solution.
        """
        samples = self._validation
        if not self.model_type.has_curved_geometry:
            return 0.0
        if samples.reactions is None or samples.data.body_load.any():
            return 0.0
        summing_matrix = self.geometry.discretisation.constraints.reaction_matrix
        total_errors = summing_matrix @ (reactions - samples.reactions)
        sizes = np.abs(samples.reactions).sum(axis=0)
        relative_errors = (total_errors**2).sum(axis=0) / (sizes**2 + TINY)
        return REACTION_WEIGHT * float(np.median(relative_errors))

    def offer(
        self, weights: Weights, *, stage: str, phase: int, loss: float, to_beat: float
    ) -> bool:
        """Record an epoch. If its weights validate below `to_beat`, keep them and return True."""
        error = self.validate(weights)
        seconds = time.perf_counter() - self._start_time
        self.history.append(EpochRecord(stage, phase, seconds, loss, error))
        if not error < to_beat:
            return False
        self.weights = weights
        self.error = error
        return True
