"""Sources and the reaction term α u in a nonlinear scalar problem.

The *loss*, which is the heat that leaves per unit volume, is α u − source.
"""

from nhcs_fem.case.formulas.evaluation_points import EvaluationPoints
from nhcs_fem.case.subdomains import Subdomain
from nhcs_fem.discrete.key_reader import KeyReader
from nhcs_fem.discrete.terms.pointwise import Loss, PointwiseContribution
from nhcs_fem.discrete.terms.term import Contribution, State, TermContext


class HeatSource:
    """The term of the regions that have a `source` or an `alpha`, which may depend on u."""

    def __init__(self, context: TermContext) -> None:
        self._context = context
        keys = {"alpha", *context.case.law.load_keys}
        self._regions = [
            (region, context.region_quadrature(region))
            for region in context.case.regions
            if region.expressions.keys() & keys
        ]

    def linearise(self, state: State) -> Contribution | None:
        if not self._regions:
            return None
        losses = ((points, self._loss(region, points, state)) for region, points in self._regions)
        return PointwiseContribution(losses, len(state.u), self._context.integrate_body_load)

    def _loss(self, region: Subdomain, points: EvaluationPoints, state: State) -> Loss:
        assert state.unknown_at
        law = self._context.case.law
        reader = KeyReader(law, region, points, state.queries)
        absorbed: Loss = 0.0
        if "alpha" in reader:
            absorbed = reader("alpha") * state.unknown_at(points)
        return absorbed - sum(law.body_load(reader))
