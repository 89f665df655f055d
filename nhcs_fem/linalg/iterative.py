"""Conjugate gradients (CG) around a multigrid cycle, as the approximate inverse of one solve.

While CG runs, a forecast watches its rate of convergence. It ends the run once a factorisation
would be cheaper than the iterations that remain.
"""

import numpy as np

from nhcs_fem.linalg.affine_constraints import AffineConstraints
from nhcs_fem.linalg.batches import column_norms
from nhcs_fem.linalg.cg import conjugate_gradients
from nhcs_fem.linalg.costs import (
    BATCH_ITERATION_FACTOR,
    BATCH_SUBSTITUTION_FACTOR,
    CostModel,
    Workload,
)
from nhcs_fem.linalg.multigrid.hierarchy import Multigrid
from nhcs_fem.utils.arrays import BoolArray, FloatArray
from nhcs_fem.utils.errors import ConvergenceError

MAX_ITERATIONS = 500
# CG sees the residual of the scaled matrix, so it aims this far below what the true one needs.
REDUCTION_MARGIN = 0.7
# The first steps say little, since the residual of a part in bending rises before it falls.
FIRST_FORECAST_STEP = 10
# The rate of convergence is measured over this many steps.
RATE_WINDOW = 6
# A residual that does not fall is taken to fall at this rate, which keeps the forecast finite.
SLOWEST_RATE = 1e-6
# At most this many times the iterations so far are taken to remain.
MAX_FORECAST_RATIO = 5


class FactorIsCheaperError(ArithmeticError):
    """CG converges so slowly that a factorisation should take over."""


class IterationForecast:
    """A count of the iterations of one solve, with a forecast of how many it will take.

    Attributes
    ----------
    iterations
        The steps of CG so far, over all its runs.
    expected_iterations
        The latest forecast of their total, or zero before the first forecast.
    substitutions
        What the solve would cost with a factor, in substitutions of a single vector.
    """

    def __init__(self, cost_model: CostModel, workload: Workload, batch_size: int) -> None:
        self._cost_model = cost_model
        self._workload = workload
        self._iteration_weight = 1.0
        self.substitutions = workload.substitutions
        if batch_size > 1:
            self._iteration_weight = BATCH_ITERATION_FACTOR
            self.substitutions *= BATCH_SUBSTITUTION_FACTOR
        self._recent_energies: list[FloatArray] = []
        self.iterations = 0
        self.expected_iterations = 0.0

    @property
    def weighted_iterations(self) -> float:
        """The cost so far, in iterations on a single vector."""
        return self.iterations * self._iteration_weight

    def record_step(self, step: int, energies: FloatArray, shortfalls: FloatArray) -> None:
        """Note one step of CG, and raise `FactorIsCheaperError` if that has become true.

        Parameters
        ----------
        step
            The number of the step, which counts from 1 in each run of CG.
        energies : (batch,)
            The inner product of each residual with its preconditioned residual.
        shortfalls : (batch,)
            The factor by which each residual must still fall. It is 1 for a finished column.
        """
        self.iterations += 1
        self._recent_energies = [*self._recent_energies[-RATE_WINDOW:], energies]
        if step < FIRST_FORECAST_STEP or not (shortfalls > 1).any():
            return
        remaining = self._forecast_remaining_iterations(shortfalls)
        self.expected_iterations = self.iterations + remaining
        solves = self._workload.solves
        future_iterations = remaining + (solves - 1) * self.expected_iterations
        if self._cost_model.factor_is_cheaper(
            future_iterations * self._iteration_weight, solves * self.substitutions
        ):
            raise FactorIsCheaperError

    def _forecast_remaining_iterations(self, shortfalls: FloatArray) -> float:
        """Extrapolate the recent convergence of the slowest column."""
        is_unfinished = shortfalls > 1
        oldest_energies = self._recent_energies[0][is_unfinished]
        latest_energies = self._recent_energies[-1][is_unfinished]
        # An energy is the square of a norm, hence the 2.
        rates = np.log(oldest_energies / latest_energies) / (2 * RATE_WINDOW)
        remaining = np.log(shortfalls[is_unfinished]) / np.maximum(rates, SLOWEST_RATE)
        return min(float(remaining.max()), MAX_FORECAST_RATIO * self.iterations)


class MultigridInverse:
    """The `ApproximateInverse` of one solve. Its corrections share a limit of `MAX_ITERATIONS`."""

    def __init__(
        self, multigrid: Multigrid, constraints: AffineConstraints, forecast: IterationForecast
    ) -> None:
        self._multigrid = multigrid
        self._constraints = constraints
        self._forecast = forecast
        self._iterations_left = MAX_ITERATIONS

    def estimate_error(self, residual: FloatArray) -> FloatArray:
        """Estimate the error that leaves this residual, by one cheap cycle."""
        return self._constraints.expand_solution(self._multigrid.estimate_error(residual))

    def correct(
        self, residual: FloatArray, reduction: FloatArray, max_error: FloatArray | None
    ) -> tuple[FloatArray, int]:
        """Compute a correction by CG, as `ApproximateInverse.correct` describes.

        Raises
        ------
        ConvergenceError
            If the iterations are used up. Its iterate is the correction so far.
        """
        multigrid = self._multigrid

        def is_accurate(preconditioned_residual: FloatArray) -> BoolArray:
            assert max_error is not None
            error = column_norms(multigrid.unscale_solution(preconditioned_residual))
            return np.asarray(error <= max_error)

        step, iterations = conjugate_gradients(
            multigrid.fine_matrix,
            precondition=multigrid.cycle,
            b=multigrid.scale_residual(residual),
            reduction=np.where(reduction < 1, REDUCTION_MARGIN * reduction, 1),
            max_iterations=self._iterations_left,
            is_accurate=None if max_error is None else is_accurate,
            on_step=self._forecast.record_step,
        )
        self._iterations_left -= iterations
        step = self._constraints.expand_solution(multigrid.unscale_solution(step))
        if self._iterations_left == 0:
            raise ConvergenceError("Multigrid stalled.", iterate=step, iterations=iterations)
        return step, iterations
