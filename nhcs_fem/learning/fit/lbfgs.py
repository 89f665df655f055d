"""Fitting the full Hodge stars and the mass by L-BFGS, on all the training samples at once.

The *Hodge stars* are the learned inner products that make up the stiffness and mass matrices.
*Full* stars have a matrix in each cell, where diagonal ones have a factor on each edge.
"""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from rich.progress import Progress
from scipy.optimize import OptimizeResult, minimize

from nhcs_fem.learning.data.samples import Samples
from nhcs_fem.learning.fit.checkpoint import BestCheckpoint
from nhcs_fem.learning.fit.misfit import Misfit
from nhcs_fem.learning.geometry.raster import is_structured
from nhcs_fem.learning.weights import Weights
from nhcs_fem.linalg.multigrid.scaling import IndefiniteMatrixError
from nhcs_fem.utils.arrays import FloatArray
from nhcs_fem.utils.errors import ConvergenceError

# The length of the first step. A step of 1 would change the strain by as much as itself.
FIRST_STEP = 1e-2
# L-BFGS stops early once a step lowers the loss by less than this fraction.
LOSS_TOLERANCE = 1e-7
STEPS_PER_EPOCH = 25
# The few variables that all cells share need no more steps than this.
MAX_SHARED_STEPS = 24

# The weight of the error's energy beside that of its values, in each of the three runs. A star
# affects the energy directly. It affects the values through a few soft modes, which make the
# optimisation ill-conditioned. So the second run mostly lowers the energy, and the last run the
# values.
SHARED_ENERGY_WEIGHT = 0.1
LEADING_ENERGY_WEIGHT = 200.0
CLOSING_ENERGY_WEIGHT = 1.0
# The last run takes this fraction of the steps.
CLOSING_FRACTION = 0.3

# On a grid, a CNN builds on each cell's own star only if those cut the error by this factor.
MIN_GAIN_ON_GRID = 100
# A failed step counts as raising the loss by this fraction of it.
FAILURE_PENALTY = 0.01

LossAndGradient = Callable[[FloatArray], tuple[float, FloatArray]]


class _Run(NamedTuple):
    """One run of L-BFGS, which moves the first `variable_count` variables."""

    phase: int
    name: str
    steps: int
    variable_count: int
    energy_weight: float


def fit_stars(
    checkpoint: BestCheckpoint, training: Samples, steps: int, progress: Progress, deadline: float
) -> Weights:
    """Fit the stars, and offer them to the checkpoint after each epoch.

    Return the weights from which a corrector should start.
    """
    misfit = Misfit(checkpoint.geometry, training)
    variables = misfit.variables
    closing_steps = round(CLOSING_FRACTION * steps)
    descent = _Descent(checkpoint, misfit, progress, deadline)

    descent.run(
        _Run(
            phase=1,
            name="shared stars",
            steps=min(MAX_SHARED_STEPS, steps),
            variable_count=variables.shared_count,
            energy_weight=SHARED_ENERGY_WEIGHT,
        )
    )
    shared_weights = checkpoint.weights
    shared_error = checkpoint.error
    descent.run(
        _Run(
            phase=1,
            name="full stars, energy",
            steps=steps - closing_steps,
            variable_count=variables.count,
            energy_weight=LEADING_ENERGY_WEIGHT,
        )
    )
    descent.run(
        _Run(
            phase=2,
            name="full stars, values",
            steps=closing_steps,
            variable_count=variables.count,
            energy_weight=CLOSING_ENERGY_WEIGHT,
        )
    )

    # On a grid, each cell's own star may add little but noise, which a CNN could not undo.
    gained_little = shared_error < MIN_GAIN_ON_GRID * checkpoint.error
    if gained_little and is_structured(checkpoint.geometry.mesh):
        return shared_weights
    return checkpoint.weights


class BackingOff:
    """Wraps a loss so that a line search shortens its step where the learned solve fails.

    There it gives a value above the last good one, with that one's gradient reversed, so the search
    falls back between the two. A failure at the very first point is raised, since there is nothing
    to fall back on.
    """

    def __init__(self, loss: LossAndGradient) -> None:
        self._loss = loss
        self._last_good: tuple[float, FloatArray] | None = None

    def __call__(self, variables: FloatArray) -> tuple[float, FloatArray]:
        """Return the loss and its gradient, or the stand-in for them."""
        try:
            value, gradient = self._loss(variables)
            if not (np.isfinite(value) and np.isfinite(gradient).all()):
                raise ConvergenceError("The loss is not finite.")
        except (IndefiniteMatrixError, ConvergenceError, np.linalg.LinAlgError):
            if self._last_good is None:
                raise
            value, gradient = self._last_good
            return value + FAILURE_PENALTY * (1 + abs(value)), -gradient
        self._last_good = value, gradient
        return value, gradient


class _Descent:
    """Successive runs of L-BFGS, each of which goes on from where the last one ended."""

    def __init__(
        self, checkpoint: BestCheckpoint, misfit: Misfit, progress: Progress, deadline: float
    ) -> None:
        self._checkpoint = checkpoint
        self._misfit = misfit
        self._progress = progress
        self._deadline = deadline
        self._variables = np.zeros(misfit.variables.count)

    def run(self, run: _Run) -> None:
        """Take the run's steps, unless the time is up."""
        checkpoint = self._checkpoint
        if checkpoint.timed_out:
            return
        title = f"Phase {run.phase}: {run.name}"
        task = self._progress.add_task(title, total=run.steps, note="")
        moving = slice(run.variable_count)
        steps_taken = 0

        # SciPy's first step has a length of one, so it is given the variables in units of
        # FIRST_STEP.
        def loss(scaled_variables: FloatArray) -> tuple[float, FloatArray]:
            self._variables[moving] = FIRST_STEP * scaled_variables
            value, gradient = self._misfit(self._variables, run.energy_weight)
            return value, FIRST_STEP * gradient[moving]

        def end_epoch(scaled_variables: FloatArray) -> None:
            self._variables[moving] = FIRST_STEP * scaled_variables
            checkpoint.offer(
                self._misfit.weights(self._variables),
                stage=title,
                phase=run.phase,
                loss=self._misfit.latest_error,
                to_beat=checkpoint.error,
            )

        def end_step(intermediate_result: OptimizeResult) -> None:
            nonlocal steps_taken
            steps_taken += 1
            if steps_taken % STEPS_PER_EPOCH == 0:
                end_epoch(intermediate_result.x)
            self._progress.update(task, completed=steps_taken, note=f"best {checkpoint.error:.1e}")
            if time.perf_counter() > self._deadline:
                checkpoint.timed_out = True
                raise StopIteration

        optimum = minimize(
            BackingOff(loss),
            self._variables[moving] / FIRST_STEP,
            jac=True,
            method="L-BFGS-B",
            callback=end_step,
            options={"maxiter": run.steps, "ftol": LOSS_TOLERANCE, "gtol": 0},
        )
        if steps_taken % STEPS_PER_EPOCH != 0:
            end_epoch(optimum.x)
        self._variables[moving] = FIRST_STEP * optimum.x
        self._progress.update(task, completed=run.steps, note=f"best {checkpoint.error:.1e}")
