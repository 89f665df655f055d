"""Fitting the full stars and the mass by L-BFGS."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from rich.progress import Progress
from scipy.optimize import minimize

from nhcs_fem.learning.data.samples import Samples
from nhcs_fem.learning.fit.checkpoint import BestCheckpoint
from nhcs_fem.learning.fit.misfit import Misfit
from nhcs_fem.learning.geometry.model_geometry import Weights
from nhcs_fem.learning.geometry.raster import is_structured
from nhcs_fem.linalg.multigrid.scaling import IndefiniteMatrixError
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.errors import ConvergenceError

FIRST_STEP = 1e-2  # its length, where 1 would change the strain by as much as itself
EPOCH = 25  # steps between validations
SHARED_STEPS = 24
# The energy norm's weight beside the MSE. Each star sees the energy plainly, and the MSE through a few soft modes
# that make the descent stiff. So the energy leads, and the MSE has the last word.
SHARED, LEADING, CLOSING = 0.1, 200.0, 1.0
CLOSING_SHARE = 0.3  # of the steps
GAIN_TO_BUILD_ON = 100
FAILURE_PENALTY = 0.01  # A failed step counts as raising the loss by this share of it.


def fit_stars(
    keeper: BestCheckpoint, training: Samples, steps: int, bars: Progress, deadline: float
) -> Weights:
    """Offer the keeper the weights after each epoch. Return those from which a CNN should start."""
    misfit, closing = Misfit(keeper.structure, training), round(CLOSING_SHARE * steps)
    descent = _Descent(keeper, misfit, bars, deadline)
    descent.run(1, "shared stars", min(SHARED_STEPS, steps), misfit.shared, SHARED)
    shared, error = keeper.best, keeper.error
    descent.run(1, "full stars, energy", steps - closing, misfit.size, LEADING)
    descent.run(2, "full stars, values", closing, misfit.size, CLOSING)
    # On a grid, each cell's own star may add little but noise, which the CNN could not undo.
    noisy = is_structured(keeper.structure.mesh) and error < GAIN_TO_BUILD_ON * keeper.error
    return shared if noisy else keeper.best


class BackingOff:
    """A loss that makes a line search shorten its step where the stars cannot be solved with.

    There it gives a value above the last good one, and that one's slope reversed, so the search falls back between the
    two. A failure at the very first point is raised, since there is nothing to fall back on.
    """

    def __init__(self, loss: Callable[[Array], tuple[float, Array]]) -> None:
        self._loss = loss
        self._last_good: tuple[float, Array] | None = None

    def __call__(self, variables: Array) -> tuple[float, Array]:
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
    def __init__(
        self, keeper: BestCheckpoint, misfit: Misfit, bars: Progress, deadline: float
    ) -> None:
        self._keeper, self._misfit, self._bars, self._deadline = keeper, misfit, bars, deadline
        self._x = np.zeros(misfit.size)

    def run(self, phase: int, name: str, steps: int, count: int, of_energy: float) -> None:
        """Move the first `count` variables, from where the last run left them."""
        keeper, misfit, x, title = self._keeper, self._misfit, self._x, f"Phase {phase}: {name}"
        if keeper.timed_out:
            return
        task, taken = self._bars.add_task(title, total=steps, note=""), 0

        def evaluate(variables: Array) -> tuple[float, Array]:
            value, gradient = misfit(variables, of_energy)
            return value, FIRST_STEP * gradient[:count]

        backing_off = BackingOff(evaluate)

        def loss(moved: Array) -> tuple[float, Array]:
            x[:count] = FIRST_STEP * moved
            return backing_off(x)

        def offer(moved: Array) -> None:
            x[:count] = FIRST_STEP * moved
            keeper.offer(misfit.weights(x), title, phase, misfit.error, keeper.error)

        def watch(intermediate_result: Any) -> None:
            nonlocal taken
            taken += 1
            if taken % EPOCH == 0:
                offer(intermediate_result.x)
            self._bars.update(task, completed=taken, note=f"best {keeper.error:.1e}")
            keeper.timed_out |= time.perf_counter() > self._deadline
            if keeper.timed_out:
                raise StopIteration

        options = {"maxiter": steps, "ftol": 1e-7, "gtol": 0}
        found = minimize(
            loss,
            x[:count] / FIRST_STEP,
            jac=True,
            method="L-BFGS-B",
            callback=watch,
            options=options,
        )
        if taken % EPOCH:
            offer(found.x)
        x[:count] = FIRST_STEP * found.x
        self._bars.update(task, completed=steps, note=f"best {keeper.error:.1e}")
