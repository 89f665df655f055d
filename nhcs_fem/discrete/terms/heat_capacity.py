"""The heat that a nonlinear scalar problem stores in a time step.

The rate of storage per unit volume, which `pointwise.py` calls a *loss*, is

    mass_factor (H(u) − H(predictor)),

where the enthalpy H is the integral of the capacity over u. Unlike capacity × (u − predictor), this
conserves energy when the capacity has a peak, as it does where a material melts.
"""

import numpy as np

from nhcs_fem.case.formulas.dual import Dual
from nhcs_fem.case.formulas.evaluation_points import EvaluationPoints
from nhcs_fem.case.formulas.expressions import UNKNOWN
from nhcs_fem.case.subdomains import Subdomain
from nhcs_fem.discrete.key_reader import KeyReader
from nhcs_fem.discrete.spaces import interpolate
from nhcs_fem.discrete.terms.enthalpy import Enthalpy
from nhcs_fem.discrete.terms.pointwise import PointwiseContribution, broadcast_to_points
from nhcs_fem.discrete.terms.term import Contribution, State, TermContext
from nhcs_fem.utils.arrays import FloatArray


class HeatCapacity:
    """The term of every region's heat capacity. A steady case has none.

    Attributes
    ----------
    has_enthalpy
        Whether a capacity depends on u. A step's predictor must then be a state that was really
        reached, and not an extrapolation.
    """

    def __init__(self, context: TermContext) -> None:
        self._context = context
        case = context.case
        self._regions = []
        if case.time:
            self._regions = [(region, context.region_quadrature(region)) for region in case.regions]
        self.has_enthalpy = bool(case.time) and case.depends_on(UNKNOWN, [case.law.mass_key])
        self._enthalpies: dict[Subdomain, Enthalpy] = {}
        if self.has_enthalpy:
            for region, points in self._regions:
                capacity = region.expressions[case.law.mass_key][0]
                self._enthalpies[region] = Enthalpy(
                    capacity, context.queries.scalars, points.points
                )

    def linearise(self, state: State) -> Contribution | None:
        """Evaluate the rate at which heat is stored."""
        mass_factor = state.step.mass_factor
        if not mass_factor:
            return None
        predictor = np.broadcast_to(state.step.predictor, state.u.shape)
        losses = (
            (points, mass_factor * self._heat_density(region, points, predictor, state.u))
            for region, points in self._regions
        )
        return PointwiseContribution(losses, len(state.u), self._context.integrate_body_load)

    def heat_taken_up(self, before: FloatArray, after: FloatArray) -> FloatArray:
        """Integrate H(after) − H(before) against each node's shape function."""
        heat = np.zeros(len(after))
        for region, points in self._regions:
            density = self._heat_density(region, points, before, after).value
            heat += points.integration_matrix @ broadcast_to_points(density, points)
        return self._context.integrate_body_load(heat)

    def _heat_density(
        self, region: Subdomain, points: EvaluationPoints, before: FloatArray, after: FloatArray
    ) -> Dual:
        """Evaluate H(after) − H(before) at some points. Its derivative is the capacity."""
        context = self._context
        law = context.case.law

        def capacity_at(values: FloatArray) -> FloatArray:
            queries = context.queries.at_time(0, lambda _: values)
            return KeyReader(law, region, points, queries)(law.mass_key)

        final_values = interpolate(context.space, after, points)
        if not self.has_enthalpy:
            capacity = capacity_at(final_values)
            return Dual(capacity * interpolate(context.space, after - before, points), capacity)
        first_values = interpolate(context.space, before, points)
        heat = self._enthalpies[region].change(capacity_at, first_values, final_values)
        return Dual(heat, capacity_at(final_values))
