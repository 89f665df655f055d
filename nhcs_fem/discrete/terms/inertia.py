"""The inertia of a solid in a time step: R = mass_factor M (u − predictor)."""

from nhcs_fem.discrete.terms.term import Contribution, State, TermContext
from nhcs_fem.linalg.block_matrix import BlockMatrix
from nhcs_fem.utils.arrays import FloatArray


class Inertia:
    """The term of a solid's mass. A steady step has none, and needs no density."""

    def __init__(self, context: TermContext) -> None:
        self._context = context

    def linearise(self, state: State) -> Contribution | None:
        step = state.step
        if not step.mass_factor:
            return None
        return _InertialForce(self._context.mass, step.mass_factor, state.u - step.predictor)


class _InertialForce(Contribution):
    has_tangent = True

    def __init__(self, mass: BlockMatrix, mass_factor: float, deviation: FloatArray) -> None:
        self._mass = mass
        self._mass_factor = mass_factor
        super().__init__(self.apply_tangent(deviation))

    def apply_tangent(self, change: FloatArray) -> FloatArray:
        return self._mass_factor * self._mass.apply_to_components(change)

    def add_to_matrix(self, matrix: BlockMatrix) -> None:
        matrix.add_in_place(self._mass, self._mass_factor)

    def lumped_tangent(self) -> FloatArray:
        return self._mass_factor * self._mass.row_sums
