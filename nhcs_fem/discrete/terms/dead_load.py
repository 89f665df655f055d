"""The loads on a solid that do not change as it deforms: R = −load_factor f(t)."""

from nhcs_fem.discrete.terms.term import Contribution, State, TermContext


class DeadLoad:
    """The term of a solid's body forces, tractions and total forces."""

    def __init__(self, context: TermContext) -> None:
        self._context = context

    def linearise(self, state: State) -> Contribution:
        return Contribution(-state.step.load_factor * self._context.load(state.step.time))
