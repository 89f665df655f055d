"""The residual form of a solid at large deflection."""

from nhcs_fem.discrete.forms.nonlinear import NonlinearResidualForm
from nhcs_fem.discrete.terms.follower_pressure import FollowerPressure, PressedSurface
from nhcs_fem.discrete.terms.term import ImplicitStep, State
from nhcs_fem.utils.arrays import FloatArray


class HyperelasticForm(NonlinearResidualForm):
    """The sum of a solid's terms. Their formulas may depend on the time, but not on u."""

    @property
    def follower_pressures(self) -> list[PressedSurface]:
        """The boundaries with a pressure. It is a follower load, and so is not part of `load`."""
        return next(term for term in self.terms if isinstance(term, FollowerPressure)).surfaces

    def _make_state(
        self, u: FloatArray, step: ImplicitStep, last_iterate: FloatArray | None
    ) -> State:
        return State(u, step, self.queries.at_time(step.time), last_iterate)
