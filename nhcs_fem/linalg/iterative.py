"""One solve by CG around a multigrid cycle, which gives up once a factorization would be cheaper."""

import numpy as np

from nhcs_fem.linalg.affine_constraints import AffineConstraints
from nhcs_fem.linalg.block_matrix import column_norms
from nhcs_fem.linalg.cg import conjugate_gradients
from nhcs_fem.linalg.costs import BATCH_ITERATION, BATCH_SUBSTITUTION, CostModel, Workload
from nhcs_fem.linalg.equations import LinearMap
from nhcs_fem.linalg.multigrid.hierarchy import Multigrid
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.errors import ConvergenceError

MAX_ITERATIONS = 500
MARGIN = 0.7  # CG watches the scaled residual, so it aims a little below what the true one needs.
FIRST_FORECAST = (
    10  # The first iterations say little, since the residual of a bent part rises before it falls.
)
RATE_WINDOW = 6  # The rate of convergence is taken over so many iterations.
LONGEST_FORECAST = 5  # At most this many times the iterations so far are taken to remain.


class FactorIsCheaperError(ArithmeticError):
    """CG converges so slowly that a factorization should take over."""


def in_float32(function: LinearMap, multigrid: Multigrid, residual: Array) -> Array:
    """Apply one of a hierarchy's float32 functions to a residual of any size."""
    inner = multigrid.inward(residual)
    length = column_norms(inner) + np.finfo(float).tiny
    single = np.divide(inner, length, out=np.empty(inner.shape, np.float32))
    return multigrid.outward(np.multiply(function(single), length, out=inner))


class Forecast:
    """Counts the iterations of one solve, and foresees how many more it will take."""

    def __init__(self, costs: CostModel, workload: Workload, batched: bool) -> None:
        self._costs = costs
        self._workload = workload
        self._iteration_weight = BATCH_ITERATION if batched else 1.0
        self.substitutions = workload.substitutions * (BATCH_SUBSTITUTION if batched else 1.0)
        self._energies: list[Array] = []
        self.iterations = 0
        self.expected_iterations = 0.0

    @property
    def weighted_iterations(self) -> float:
        """The cost so far, in iterations on a single vector."""
        return self.iterations * self._iteration_weight

    def watch(self, step: int, energies: Array, shortfalls: Array) -> None:
        """Note one step of CG, and raise `FactorIsCheaperError` if that has become true.

        Parameters
        ----------
        step
            Counts from 1 in each run of CG.
        energies
            The product of each lane's residual and its preconditioned residual.
        shortfalls
            The factor by which each lane's residual must still fall. It is 1 for a lane that has finished.
        """
        self.iterations += 1
        self._energies = [*self._energies[-RATE_WINDOW:], energies]
        going = shortfalls > 1
        if step < FIRST_FORECAST or not going.any():
            return
        decay = np.log(self._energies[0][going] / energies[going]) / (2 * RATE_WINDOW)
        forecasts = np.log(shortfalls[going]) / np.maximum(decay, 1e-6)
        remaining = min(float(forecasts.max()), LONGEST_FORECAST * self.iterations)
        self.expected_iterations = self.iterations + remaining
        solves = self._workload.solves
        to_come = (remaining + (solves - 1) * self.expected_iterations) * self._iteration_weight
        if self._costs.factor_is_cheaper(to_come, solves * self.substitutions):
            raise FactorIsCheaperError


class Iterative:
    """The corrections of one solve, which share a limit of `MAX_ITERATIONS`."""

    def __init__(
        self, multigrid: Multigrid, restraint: AffineConstraints, forecast: Forecast
    ) -> None:
        self._multigrid = multigrid
        self._restraint = restraint
        self._forecast = forecast
        self._iterations_left = MAX_ITERATIONS

    def estimate(self, residual: Array) -> Array:
        return self._restraint.expand_solution(
            in_float32(self._multigrid.sketch, self._multigrid, residual)
        )

    def correct(self, residual: Array, reduction: Array, error: Array | None) -> tuple[Array, int]:
        multigrid = self._multigrid

        def is_close_enough(preconditioned: Array) -> Array:
            return np.asarray(column_norms(multigrid.outward(preconditioned)) <= error)

        step, steps = conjugate_gradients(
            multigrid.fine_matrix,
            multigrid.cycle,
            multigrid.inward(residual),
            np.where(reduction < 1, MARGIN * reduction, 1),
            self._iterations_left,
            enough=None if error is None else is_close_enough,
            watch=self._forecast.watch,
        )
        self._iterations_left -= steps
        step = self._restraint.expand_solution(multigrid.outward(step))
        if self._iterations_left == 0:
            raise ConvergenceError("Multigrid stalled.", step, steps)
        return step, steps
