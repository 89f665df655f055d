"""What the ordinary quadrature misses of a narrow source or flux, in a nonlinear scalar problem.

A *narrow* load is one that varies abruptly within a cell. See `narrow_loads.py`.
"""

from functools import lru_cache

from nhcs_fem.discrete.terms.term import Contribution, State, TermContext
from nhcs_fem.utils.arrays import FloatArray

# All of Newton's iterations ask for the same time, and a step may go back to the one before.
CACHED_TIMES = 2


class NarrowLoadCorrection:
    """The term of `Loads.narrow_load_correction`. Such loads never depend on u."""

    def __init__(self, context: TermContext) -> None:
        self._has_narrow_loads = context.loads.has_narrow_loads

        @lru_cache(CACHED_TIMES)
        def residual_at(time: float) -> FloatArray:
            return -context.loads.narrow_load_correction(context.queries.at_time(time))

        self._residual_at = residual_at

    def linearise(self, state: State) -> Contribution | None:
        if not self._has_narrow_loads:
            return None
        return Contribution(self._residual_at(state.step.time))
