"""The internal force of a solid at large deflection, in the total Lagrangian form.

    Rᵢ = ∫ grad Nᵢ · P,      P = F S(E),      F = I + grad u,      E = ½ (Fᵀ F − I)

S is the second Piola–Kirchhoff stress, and E is Green's strain. A surrogate may have a learned
*strain map*, which is a matrix for each cell. It acts on E, so rotations stay free of stress. Time
steps use the midpoint rule: u is the displacement at the step's middle, and S is the stress of the
mean of E at the step's two ends. That is Simo and Tarnow's stress, which conserves energy.

Gradients, strains and stresses have the shape (points, axes, axes), where the first axis runs over
the Gauss points of all cells. An axisymmetric solid has three axes here.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from nhcs_fem.discrete.terms.term import InternalForce, State, TermContext
from nhcs_fem.linalg.block_matrix import BlockMatrix
from nhcs_fem.linalg.multigrid.hierarchy import CoarseLevel
from nhcs_fem.mesh.mesh import format_point
from nhcs_fem.physics.hyperelasticity import (
    Hyperelastic,
    MaterialResponse,
    green_strain_and_jacobian,
    push_forward,
)
from nhcs_fem.utils.arrays import FloatArray
from nhcs_fem.utils.compiled import StaticSize, kernel, pointer, run_threaded, static_size
from nhcs_fem.utils.errors import StepError

# A Newton step is mostly a rotation if its strain is less than this fraction of its gradient. The
# value is a heuristic. Raising it makes more steps use the modified tangent of
# `_predicted_response`.
ROTATION_STRAIN_RATIO = 0.4


class InvertedCellError(StepError):
    """A cell is inside out."""


class _Deformation(NamedTuple):
    """The kinematics and the stress at one state."""

    gradient: FloatArray  # grad u
    start_gradient: FloatArray | None  # grad u at the start of a time step
    strain: FloatArray  # E
    stress: FloatArray  # S


class _Stiffness(NamedTuple):
    """What the tangent is made of."""

    material_tangent: FloatArray  # (points, axes², axes²) ∂S/∂E
    stress: FloatArray  # the S of the geometric stiffness


class HyperelasticStress:
    """The internal term of a hyperelastic solid.

    Attributes
    ----------
    moduli : (points, coefficients)
        The bulk modulus and twice the shear modulus at each Gauss point, times the thickness.
    """

    def __init__(self, context: TermContext) -> None:
        law = context.case.law
        assert isinstance(law, Hyperelastic)
        self._law = law
        self._space = context.space
        self.quadrature = context.gauss_quadrature
        self.moduli = context.gauss_point_material()
        self._strain_map = None
        if context.strain_map is not None:
            # It is given in the law's basis of strains, and is needed on a tensor's entries.
            basis = law.to_square_tensor(law.strain_operator).reshape(len(law.strain_operator), -1)
            self._strain_map = np.linalg.pinv(basis) @ context.strain_map @ basis

    def linearise(self, state: State) -> InternalForce:
        """Compute the stress and its nodal forces, and refuse a state with an inverted cell."""
        gradient = self.gradient(state.u)
        start_values = state.step.start_values
        start_gradient = None if start_values is None else self.gradient(start_values)
        strain, jacobians = green_strain_and_jacobian(gradient, start_gradient)
        response = self.response(strain)
        self._check_orientation(np.minimum(jacobians, response.thickness_stretch_squared))
        is_at_rest = start_values is None and not state.u.any()
        return _StressForce(
            self,
            _Deformation(gradient, start_gradient, strain, response.stress),
            residual=self.nodal_forces(_first_piola_stress(gradient, response.stress)),
            energy=float(response.energy @ self.quadrature.weights.ravel()),
            last_iterate=state.last_iterate,
            moduli_at_rest=self.moduli if is_at_rest else None,
        )

    def _check_orientation(self, stretches: FloatArray) -> None:
        """Refuse a state unless a measure of stretch is positive at every Gauss point."""
        if stretches.min() > 0:
            return
        mesh = self._space.mesh
        worst_point = np.nan_to_num(stretches, nan=-np.inf).argmin()
        cell = worst_point // len(self._space.gauss_points)
        centre = mesh.points[mesh.cells[cell]].mean(axis=0)
        raise InvertedCellError(f"the cell at {format_point(centre)} turns inside out")

    def gradient(self, u: FloatArray) -> FloatArray:
        """Compute grad u at the Gauss points."""
        gradient = self._law.to_square_tensor(self._space.gradient(u))
        return gradient.reshape(-1, *gradient.shape[2:])

    def nodal_forces(self, first_piola_stress: FloatArray) -> FloatArray:
        return self.quadrature.nodal_forces(self._law.from_square_tensor(first_piola_stress))

    def response(self, strain: FloatArray, with_tangent: bool = False) -> MaterialResponse:
        """Evaluate the law. With a learned strain map G, the stress is Gᵀ S(G E)."""
        strain_map = self._strain_map
        if strain_map is None:
            return self._law.response(strain, self.moduli, with_tangent)
        response = self._law.response(_contract(strain_map, strain), self.moduli, with_tangent)
        tangent = response.tangent
        if with_tangent:
            tangent = strain_map.swapaxes(1, 2) @ tangent @ strain_map
        stress = _contract(strain_map, response.stress, transpose=True)
        return response._replace(tangent=tangent, stress=stress)

    def restrict_tangent(self, tangent: FloatArray) -> FloatArray:
        """Restrict a tangent between square tensors to the entries of the space's gradient."""
        if not self._law.coordinate_system.has_hoop_strain:
            return tangent
        # An axisymmetric gradient has 2 × 3 entries, and its square tensor has 3 × 3.
        selection = self._law.to_square_tensor(np.eye(6).reshape(6, 2, 3)).reshape(6, 9)
        return selection @ tangent @ selection.T


class _StressForce(InternalForce):
    """The internal force at one state.

    Parameters
    ----------
    stiffness
        What the tangent is to be made of, if that is not the state's own stress.
    """

    def __init__(
        self,
        term: HyperelasticStress,
        deformation: _Deformation,
        residual: FloatArray,
        energy: float,
        last_iterate: FloatArray | None = None,
        moduli_at_rest: FloatArray | None = None,
        stiffness: _Stiffness | None = None,
    ) -> None:
        super().__init__(residual, energy)
        self._term = term
        self._deformation = deformation
        self._last_iterate = last_iterate
        self._prescribed_stiffness = stiffness
        self.moduli_at_rest = moduli_at_rest
        self.is_symmetric = deformation.start_gradient is None

    def apply_tangent(self, change: FloatArray) -> FloatArray:
        return self._term.nodal_forces(_contract(self._tangent, self._term.gradient(change)))

    def assemble(self) -> BlockMatrix:
        term = self._term
        return term.quadrature.assemble(term.restrict_tangent(self._symmetric_tangent))

    def coarse_level(self) -> CoarseLevel | None:
        term = self._term
        return term.quadrature.coarse_level(term.restrict_tangent(self._symmetric_tangent))

    def newton_correction(self) -> FloatArray | None:
        """Give the nodal forces that replace the stress by the extrapolated one."""
        if self._spurious_strain is None:
            return None
        _, extrapolated_stress = self._predicted_response
        stress_change = extrapolated_stress - self._deformation.stress
        return self._term.nodal_forces(
            _first_piola_stress(self._deformation.gradient, stress_change)
        )

    def prestressed(self, change: FloatArray) -> InternalForce:
        """Add the stress that a change of u would bring to first order, as in linear buckling."""
        deformation = self._deformation
        next_gradient = deformation.gradient + self._term.gradient(change)
        # This combination is the part of the strain's change that is linear in the change of u.
        strain_change = (
            2 * _green_strain(next_gradient)
            - _green_strain(next_gradient, deformation.gradient)
            - deformation.strain
        )
        response = self._term.response(deformation.strain, with_tangent=True)
        stress = response.stress + _contract(response.tangent, strain_change)
        stiffness = _Stiffness(response.tangent, stress)
        return _StressForce(
            self._term, deformation, self.residual, self.energy, stiffness=stiffness
        )

    @cached_property
    def _spurious_strain(self) -> FloatArray | None:
        """The second-order strain of the last Newton step, if that step was mostly a rotation."""
        if self._last_iterate is None:
            return None
        gradient = self._deformation.gradient
        strain = self._deformation.strain
        last_gradient = self._term.gradient(self._last_iterate)
        second_order = _green_strain(gradient, last_gradient) - strain
        first_order_norm = np.linalg.norm(strain - second_order - _green_strain(last_gradient))
        if first_order_norm < ROTATION_STRAIN_RATIO * np.linalg.norm(gradient - last_gradient):
            return second_order
        return None

    @cached_property
    def _predicted_response(self) -> tuple[_Stiffness, FloatArray]:
        """The stiffness at the strain that the last step predicted, and the extrapolated stress.

        A Newton step moves each point in a straight line, so a step that rotates a part also
        stretches it. Leaving that strain out, as a mixed method does, keeps the tangent definite,
        and saves a slender part most of its iterations.
        """
        strain = self._deformation.strain
        spurious_strain = self._spurious_strain
        if spurious_strain is None:
            response = self._term.response(strain, with_tangent=True)
            extrapolated_stress = self._deformation.stress
        else:
            response = self._term.response(strain - spurious_strain, with_tangent=True)
            extrapolated_stress = response.stress + _contract(response.tangent, spurious_strain)
        return _Stiffness(response.tangent, response.stress), extrapolated_stress

    @cached_property
    def _symmetric_tangent(self) -> FloatArray:
        return self._push_forward(self._deformation.gradient)

    @cached_property
    def _tangent(self) -> FloatArray:
        """The exact ∂P/∂F. In a time step, the mean strain varies with F at the step's end."""
        start_gradient = self._deformation.start_gradient
        if start_gradient is None:
            return self._symmetric_tangent
        return self._push_forward(2 * self._deformation.gradient - start_gradient)

    def _push_forward(self, right_gradient: FloatArray) -> FloatArray:
        """Compute I ⊗ S + F (∂S/∂E) F′, where F′ has the given gradient."""
        stiffness = self._prescribed_stiffness
        if stiffness is None:
            stiffness, _ = self._predicted_response
        # A steady state has only one tangent, which overwrites ∂S/∂E to save memory.
        tangent = stiffness.material_tangent
        if self._deformation.start_gradient is not None:
            tangent = tangent.copy()
        push_forward(tangent, stiffness.stress, self._deformation.gradient, right_gradient)
        return tangent


def _green_strain(gradient: FloatArray, start_gradient: FloatArray | None = None) -> FloatArray:
    strain, _ = green_strain_and_jacobian(gradient, start_gradient)
    return strain


def _contract(matrices: FloatArray, tensors: FloatArray, transpose: bool = False) -> FloatArray:
    """Apply each point's matrix (axes², axes²), or its transpose, to the point's tensor."""
    result = np.empty(tensors.shape)
    run_threaded(
        _multiply_pointwise,
        len(matrices),
        matrices.size // 4,
        matrices,
        np.ascontiguousarray(tensors).reshape(-1),
        result.reshape(-1),
        static_size(matrices.shape[1]),
        transpose,
    )
    return result


@kernel
def _multiply_pointwise(
    start: int,
    stop: int,
    matrices: FloatArray,
    vectors: FloatArray,
    products: FloatArray,
    entries: StaticSize,
    transpose: bool,
) -> None:
    size = len(entries)
    matrix = pointer(matrices)
    vector = pointer(vectors)
    output = pointer(products)
    for point in range(start, stop):
        for i in range(size):
            total = 0.0
            for j in range(size):
                entry = j * size + i if transpose else i * size + j
                total += matrix[point * size * size + entry] * vector[point * size + j]
            output[point * size + i] = total


@kernel
def _first_piola_stress(gradient: FloatArray, stress: FloatArray) -> FloatArray:
    """Compute P = F S = S + (grad u) S."""
    result = stress.copy()
    for point in range(len(stress)):
        for i in range(stress.shape[1]):
            for k in range(stress.shape[1]):
                for j in range(stress.shape[1]):
                    result[point, i, j] += gradient[point, i, k] * stress[point, k, j]
    return result
