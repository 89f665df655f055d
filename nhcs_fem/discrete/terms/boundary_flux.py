"""Flux and convection on the boundary of a nonlinear scalar problem.

The *loss*, which is the outflow per unit area, is h (u − ambient) − flux. The key `transfer` gives
the film coefficient h.
"""

from nhcs_fem.case.formulas.evaluation_points import EvaluationPoints
from nhcs_fem.case.subdomains import Subdomain
from nhcs_fem.discrete.key_reader import KeyReader
from nhcs_fem.discrete.terms.pointwise import Loss, PointwiseContribution
from nhcs_fem.discrete.terms.term import Contribution, State, TermContext


class BoundaryFlux:
    """The term of the boundaries that have a `flux` or a `transfer`, which may depend on u."""

    def __init__(self, context: TermContext) -> None:
        self._law = context.case.law
        self._boundaries = context.loads.loaded_boundaries

    def linearise(self, state: State) -> Contribution | None:
        """Evaluate the flow out through each boundary."""
        if not self._boundaries:
            return None
        losses = (
            (points, self._loss(boundary, points, state)) for boundary, points in self._boundaries
        )
        return PointwiseContribution(losses, len(state.u))

    def _loss(self, boundary: Subdomain, points: EvaluationPoints, state: State) -> Loss:
        assert state.unknown_at
        reader = KeyReader(self._law, boundary, points, state.queries)
        convected: Loss = 0.0
        if "transfer" in reader:
            convected = reader("transfer") * state.unknown_at(points)
        return convected - sum(self._law.boundary_load(reader))
