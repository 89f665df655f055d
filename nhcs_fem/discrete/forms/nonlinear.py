"""The residual form of a nonlinear problem, which sums a list of terms for Newton's method."""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from nhcs_fem.case.formulas.queries import QueryBatch
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.discrete.forms.residual_form import ResidualForm
from nhcs_fem.discrete.operator import Operator
from nhcs_fem.discrete.terms.build import build_nonlinear_terms
from nhcs_fem.discrete.terms.term import Contribution, ImplicitStep, InternalForce, State
from nhcs_fem.linalg.block_matrix import BlockMatrix
from nhcs_fem.linalg.multigrid.hierarchy import CoarseLevel
from nhcs_fem.utils.arrays import FloatArray, SparseMatrix

# If the skew-symmetric part of a follower load's tangent is below this fraction of that tangent, it
# is taken to be only the error of the quadrature.
NEGLIGIBLE_SKEW = 1e-3


class Linearisation:
    """The residual and the tangent of one step's equations at one state.

    Parameters
    ----------
    internal_force, contributions
        The material's own contribution, and those of all the other terms.

    Attributes
    ----------
    residual : (dofs,)
        R(u), on the fixed degrees of freedom too.
    internal_force_norm
        The scale against which the residual is judged.
    is_symmetric
        Whether `symmetric_matrix` is the exact tangent.
    moduli_at_rest
        The material's coefficients, if the solid is undeformed and the tangent depends on nothing
        else. Otherwise None. A solver may be reused for as long as they are equal.
    """

    def __init__(
        self,
        discretisation: Discretisation,
        u: FloatArray,
        step: ImplicitStep,
        internal_force: InternalForce,
        contributions: Sequence[Contribution],
    ) -> None:
        self._discretisation = discretisation
        self._u = u
        self._step = step
        self._internal_force = internal_force
        self._contributions = contributions
        self._with_tangents = [item for item in contributions if item.has_tangent]

        self.residual = internal_force.residual - step.extra_load
        self.energy = internal_force.energy
        for contribution in contributions:
            self.residual += contribution.residual
            self.energy += contribution.energy
        self.internal_force_norm = float(np.linalg.norm(internal_force.residual))
        self.is_symmetric = all(
            item.is_symmetric for item in (internal_force, *self._with_tangents)
        )
        self.moduli_at_rest = None if self._with_tangents else internal_force.moduli_at_rest

    def apply_tangent(self, change: FloatArray) -> FloatArray:
        """Multiply a change of u by the tangent, with its unsymmetric parts."""
        total = self._internal_force.apply_tangent(change)
        for contribution in self._with_tangents:
            total += contribution.apply_tangent(change)
        return total

    def symmetric_matrix(self) -> BlockMatrix:
        """Assemble a symmetric matrix that is near the tangent, to factorise or precondition."""
        matrix = self._internal_force.assemble()
        for contribution in self._with_tangents:
            contribution.add_to_matrix(matrix)
        return matrix

    def skew_matrix(self) -> SparseMatrix | None:
        """Give the skew part of the follower loads' tangent, or None if it is negligible."""
        candidates = (contribution.unsymmetric_tangent() for contribution in self._with_tangents)
        tangents = [tangent for tangent in candidates if tangent is not None]
        if not tangents:
            return None
        tangent = sum(tangents[1:], tangents[0])
        skew = (tangent - tangent.T) / 2
        on_free_dofs = self._discretisation.affine_constraints.condense_matrix(skew)
        if abs(on_free_dofs).max() > NEGLIGIBLE_SKEW * abs(tangent).max():
            return skew
        return None

    def coarse_level(self) -> CoarseLevel | None:
        """Assemble the `symmetric_matrix` on linear elements, as multigrid's first coarse level.

        Return None if the elements are linear already.
        """
        level = self._internal_force.coarse_level()
        if level is None:
            return None
        row_sums = np.zeros(self._discretisation.space.node_count)
        for contribution in self._with_tangents:
            row_sums += contribution.lumped_tangent()
        return level.with_lumped_mass(row_sums)

    def near_null_space(self) -> FloatArray:
        """Give multigrid's near null space. A solid's rotations are those of its deformed shape."""
        discretisation = self._discretisation
        if not discretisation.law.is_hyperelastic:
            return discretisation.near_null_space
        coordinates = discretisation.mesh.coordinates
        displacements = discretisation.reshape_by_node(self._u)[: len(coordinates)]
        return discretisation.law.near_null_space(coordinates + displacements)

    def newton_residual(self) -> FloatArray:
        """Give the residual for computing a Newton step. See `InternalForce.newton_correction`."""
        correction = self._internal_force.newton_correction()
        return self.residual if correction is None else self.residual + correction

    def prestressed(self, change: FloatArray) -> "Linearisation":
        """Keep the deformed configuration, but add the stress of a change of u to the tangent.

        If the result's matrix is not positive definite, that change would buckle the body.
        """
        internal_force = self._internal_force.prestressed(change)
        return Linearisation(
            self._discretisation, self._u, self._step, internal_force, self._contributions
        )


class NonlinearResidualForm(ResidualForm):
    """A residual form that is the sum of its `terms`, which `terms/build.py` lists."""

    def __init__(self, operator: Operator, queries: QueryBatch) -> None:
        super().__init__(operator, queries)
        self.terms = build_nonlinear_terms(self._context, self.discretisation.linear_terms)

    def linearise(
        self, u: FloatArray, step: ImplicitStep, last_iterate: FloatArray | None = None
    ) -> Linearisation:
        """Evaluate a step's equations at u.

        Parameters
        ----------
        last_iterate
            Newton's previous iterate. With it, a term may modify its tangent to speed up
            convergence, as `State` describes.

        Raises
        ------
        StepError
            If the state has no meaning, as when a cell is inverted.
        """
        return self._sum_terms(self._make_state(u, step, last_iterate))

    def static_residual_and_energy(self, u: FloatArray, time: float) -> tuple[FloatArray, float]:
        linearisation = self._sum_terms(self._make_state(u, ImplicitStep(time), None))
        return linearisation.residual, linearisation.energy

    def _sum_terms(self, state: State) -> Linearisation:
        internal_force, *results = [term.linearise(state) for term in self.terms]
        assert isinstance(internal_force, InternalForce)
        contributions = [result for result in results if result is not None]
        return Linearisation(
            self.discretisation, state.u, state.step, internal_force, contributions
        )

    @abstractmethod
    def _make_state(
        self, u: FloatArray, step: ImplicitStep, last_iterate: FloatArray | None
    ) -> State:
        """Prepare what the terms need to evaluate their formulas."""
