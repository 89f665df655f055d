"""The residual form of a scalar problem whose materials, sources or fluxes depend on u."""

import ast
from functools import cache, cached_property

import numpy as np

from nhcs_fem.case.formulas.dual import Dual
from nhcs_fem.case.formulas.evaluation_points import EvaluationPoints
from nhcs_fem.case.formulas.expressions import UNKNOWN, Expression
from nhcs_fem.case.formulas.queries import QueryBatch
from nhcs_fem.case.formulas.smoothed import SmoothedDual
from nhcs_fem.case.formulas.subexpressions import abrupt_subexpressions
from nhcs_fem.discrete.forms.nonlinear import Linearisation, NonlinearResidualForm
from nhcs_fem.discrete.operator import Operator
from nhcs_fem.discrete.spaces import interpolate
from nhcs_fem.discrete.terms.heat_capacity import HeatCapacity
from nhcs_fem.discrete.terms.term import ImplicitStep, State
from nhcs_fem.utils.arrays import FloatArray
from nhcs_fem.utils.errors import InputError, StepError

# Without these keys, the exact u stays within the range of its initial and Dirichlet values.
_KEYS_THAT_ADD_HEAT = {"source", "flux", "alpha", "transfer"}


class OvershootError(StepError):
    """A formula is out of its bounds at a value of u that only the elements' overshoot reaches."""

    def __init__(self, cause: str, advice: str) -> None:
        super().__init__(cause)
        self.advice = advice


class ConductionForm(NonlinearResidualForm):
    """The sum of a scalar problem's terms.

    Their formulas are given u as a dual number, a value with its derivative, which makes the
    tangent exact. The loads are always applied in full, whatever a step's load factor.

    Attributes
    ----------
    jump_smoothing
        Where a formula is discontinuous in u, the jump is replaced by a ramp of this half-width.
        The analysis sets it.
    """

    def __init__(self, operator: Operator, queries: QueryBatch) -> None:
        super().__init__(operator, queries)
        self.jump_smoothing = 0.0
        self._capacity = next(term for term in self.terms if isinstance(term, HeatCapacity))

    @property
    def has_enthalpy(self) -> bool:
        """Whether a capacity depends on u. See `HeatCapacity`."""
        return self._capacity.has_enthalpy

    def heat_taken_up(self, before: FloatArray, after: FloatArray) -> FloatArray:
        """Compute the heat that each node takes up between two states."""
        return self._capacity.heat_taken_up(before, after)

    @cached_property
    def has_jumps_in_u(self) -> bool:
        """Whether a formula other than the capacity compares u with something."""
        case = self.discretisation.case
        if not case.depends_on(UNKNOWN):
            return False
        for subdomain in (*case.regions, *case.boundaries):
            for key, formulas in subdomain.expressions.items():
                if key != case.law.mass_key and any(map(_compares_unknown, formulas)):
                    return True
        return False

    def linearise(
        self, u: FloatArray, step: ImplicitStep, last_iterate: FloatArray | None = None
    ) -> Linearisation:
        """Evaluate a step's equations at u. A formula that is out of its bounds fails the step."""
        try:
            return super().linearise(u, step, last_iterate)
        except InputError as error:
            sentence = str(error).removeprefix(self.discretisation.case.message_prefix)
            cause = f"on the way, {sentence[:-1]}"  # without its full stop
            advice = self.overshoot_advice(u, step.time)
            if advice:
                raise OvershootError(cause, advice) from error
            raise StepError(cause) from error

    def overshoot_advice(self, u: FloatArray, time: float) -> str:
        """Explain a formula that is out of its bounds only because quadratic elements overshoot.

        That is so if the formulas accept u once it is clipped to the range that it should have.
        Otherwise the advice is empty.
        """
        discretisation = self.discretisation
        if discretisation.space.order == 1:
            return ""
        low, high = self._expected_range(u, time)

        def clipped_u(points: EvaluationPoints) -> FloatArray:
            return interpolate(discretisation.space, u, points).clip(low, high)

        try:
            queries = self.queries.at_time(time, clipped_u)
            discretisation.evaluate_data(queries, require_support=False)
        except InputError:
            return ""
        return (
            "The cause is that quadratic elements undershoot or overshoot the range of u, "
            f"{low:g} to {high:g}, at a front that is thinner than a cell. Mesh more finely there, "
            f"set order = 1, or bound u in that formula, as in min(max(u, {low:g}), {high:g})."
        )

    def _expected_range(self, u: FloatArray, time: float) -> tuple[float, float]:
        """Give the range in which u should stay.

        By the maximum principle, that is the range of the initial and Dirichlet values. If the case
        may add or remove heat in another way, the range of the nodal values is used.
        """
        case = self.discretisation.case
        subdomains = (*case.regions, *case.boundaries)
        values = np.concatenate(
            [self.initial_values, self.dirichlet_values(0), self.dirichlet_values(time)]
        )
        if any(subdomain.expressions.keys() & _KEYS_THAT_ADD_HEAT for subdomain in subdomains):
            values = u
        return float(values.min()), float(values.max())

    def _make_state(
        self, u: FloatArray, step: ImplicitStep, last_iterate: FloatArray | None
    ) -> State:
        space = self.discretisation.space
        jump_smoothing = self.jump_smoothing

        @cache
        def unknown_at(points: EvaluationPoints) -> Dual:
            values = interpolate(space, u, points)
            if jump_smoothing:
                return SmoothedDual(values, 1.0, half_width=jump_smoothing)
            return Dual(values, 1.0)

        queries = self.queries.at_time(step.time, unknown_at)
        return State(u, step, queries, last_iterate, unknown_at)


def _compares_unknown(formula: Expression) -> bool:
    features = abrupt_subexpressions(formula, [UNKNOWN])
    return any(isinstance(feature.node, ast.Compare) for feature in features)
