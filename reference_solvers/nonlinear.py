"""Nonlinear forces and their tangents: conduction, hyperelasticity and follower pressure.

The module `forms` says how fields are numbered, and what their *derivatives* are.
"""

import numpy as np
import skfem
from scipy import sparse
from skfem.helpers import dot, grad

from reference_solvers.arrays import Array, FloatArray, SparseMatrix
from reference_solvers.forms import diffusion, divergence, general, gradient, interleave_components
from reference_solvers.quadratic import SimplexQuadrature

# The h of the complex-step derivative f′(x) = Im f(x + i h) / h. Nothing cancels, so it is tiny.
COMPLEX_STEP = 1e-30
# This many Newton steps find the stretch of the thickness in plane stress.
THICKNESS_ITERATIONS = 8


def conduction_force(basis: skfem.CellBasis, u: FloatArray, conductivity: FloatArray) -> FloatArray:
    """Assemble ∫ ∇v · k ∇u, where k has the shape (points,) or (points, axes, axes)."""
    return divergence(basis, _apply_conductivity(basis, u, conductivity))


def conduction_tangent(
    basis: skfem.CellBasis,
    u: FloatArray,
    conductivity: FloatArray,
    conductivity_derivative: FloatArray,
) -> SparseMatrix:
    """Assemble the Jacobian of `conduction_force`, given the `slope` k′ = dk/du at each point.

    For a change w in u, it is ∫ ∇v · k ∇w + ∫ ∇v · k′ ∇u w.
    """
    flux_slope = _apply_conductivity(basis, u, conductivity_derivative)[:, 0].T.reshape(
        -1, *basis.dx.shape
    )
    slope_form = skfem.BilinearForm(lambda w, v, _: w * dot(flux_slope, grad(v)))
    if conductivity.ndim == 3:
        stiffness = general(basis, conductivity[:, None, :, None])
    else:
        (stiffness,) = diffusion(basis, conductivity)
    return stiffness + sparse.csr_array(slope_form.assemble(basis))


def _apply_conductivity(
    basis: skfem.CellBasis, u: FloatArray, conductivity: FloatArray
) -> FloatArray:
    """Return k ∇u, with the shape (points, 1, axes)."""
    gradients = gradient(basis, u, component_count=1, derivative_count=basis.mesh.dim())
    if conductivity.ndim == 3:
        return np.asarray(gradients @ conductivity)
    return np.asarray(gradients * conductivity[:, None, None])


class HyperelasticRegion:
    """The internal forces of a hyperelastic region, and their tangent.

    The tangent is the complex-step derivative of the stress, so it has no formula to get wrong.

    Parameters
    ----------
    kind
        "stvk" for the St Venant–Kirchhoff law, or "neo-hookean".
    plane
        "stress" or "axisymmetric". Anything else means plane strain, or three dimensions.
    young, poisson, thickness
        One value, or one for each quadrature point. The first two are the constants of the solid
        in three dimensions, even in plane stress.
    """

    def __init__(
        self,
        basis: skfem.CellBasis,
        kind: str,
        plane: str,
        young: FloatArray,
        poisson: FloatArray,
        thickness: FloatArray,
    ) -> None:
        self._basis = basis
        self._kind = kind
        self._is_plane_stress = plane == "stress"
        self._dimension = basis.mesh.dim()
        self._derivative_count = self._dimension
        if plane == "axisymmetric":
            self._derivative_count += 1
        # Lamé's constants, times the thickness.
        self._mu = (thickness * young / (2 + 2 * poisson)).reshape(-1, 1, 1)
        self._lambda = 2 * self._mu * (poisson / (1 - 2 * poisson)).reshape(-1, 1, 1)

    def force(self, u: FloatArray) -> FloatArray:
        """Assemble the internal forces ∫ P : ∇v, where P is the first Piola–Kirchhoff stress."""
        return divergence(self._basis, self._conjugate_stress(self._derivatives(u)))

    def tangent(self, u: FloatArray) -> SparseMatrix:
        """Assemble the Jacobian of `force`."""
        derivatives = self._derivatives(u)
        shape_at_point = derivatives.shape[1:]
        perturbations = 1j * COMPLEX_STEP * np.eye(derivatives[0].size).reshape(-1, *shape_at_point)
        columns = [
            self._conjugate_stress(derivatives + perturbation).imag / COMPLEX_STEP
            for perturbation in perturbations
        ]
        moduli = np.stack(columns, axis=-1).reshape(*derivatives.shape, *shape_at_point)
        return general(self._basis, moduli)

    def _derivatives(self, u: FloatArray) -> FloatArray:
        return gradient(self._basis, u, self._dimension, self._derivative_count)

    def _conjugate_stress(self, derivatives: Array) -> Array:
        """Return the stress that works on each of the displacement's derivatives, in their shape.

        In an axisymmetric solid, the hoop stretch 1 + uᵣ / r has the last row and column of the
        deformation gradient to itself. Otherwise the slices beyond the `dimension` are empty.
        """
        dimension = self._dimension
        identity = np.eye(self._derivative_count, dtype=derivatives.dtype)
        deformation = np.tile(identity, (len(derivatives), 1, 1))
        deformation[:, :dimension, :dimension] += derivatives[..., :dimension]
        deformation[:, dimension:, dimension:] += derivatives[:, :1, dimension:]
        if self._kind == "stvk":
            stress = self._st_venant_kirchhoff_stress(deformation)
        else:
            stress = self._neo_hookean_stress(deformation)
        conjugate_stress = np.zeros_like(derivatives)
        conjugate_stress[..., :dimension] = stress[:, :dimension, :dimension]
        conjugate_stress[:, 0, dimension:] = stress[:, -1, dimension:]
        return conjugate_stress

    def _st_venant_kirchhoff_stress(self, deformation: Array) -> Array:
        """Return P = F (λ tr(E) I + 2 μ E), where E is the Green strain of the gradient F."""
        identity = np.eye(self._derivative_count)
        strain = (deformation.swapaxes(1, 2) @ deformation - identity) / 2
        trace = np.einsum("nii->n", strain)[:, None, None]
        if self._is_plane_stress:  # Include the strain of the thickness.
            trace = trace * (2 * self._mu / (self._lambda + 2 * self._mu))
        return np.asarray(deformation @ (self._lambda * trace * identity + 2 * self._mu * strain))

    def _neo_hookean_stress(self, deformation: Array) -> Array:
        """Return P = μ (F − F⁻ᵀ) + λ ln(J) F⁻ᵀ, where J is the ratio of volumes."""
        volume_ratio = np.linalg.det(deformation)[:, None, None]
        inverse_transpose = np.linalg.inv(deformation).swapaxes(1, 2)
        if self._is_plane_stress:
            volume_ratio = volume_ratio * self._solve_thickness_stretch(volume_ratio)
        shear_part = self._mu * (deformation - inverse_transpose)
        return np.asarray(shear_part + self._lambda * np.log(volume_ratio) * inverse_transpose)

    def _solve_thickness_stretch(self, area_ratio: Array) -> Array:
        """Find the stretch s that leaves no stress across a sheet: μ (s² − 1) + λ ln(J) = 0."""
        stretch = area_ratio ** (-self._lambda / (self._lambda + 2 * self._mu))
        for _ in range(THICKNESS_ITERATIONS):
            residual = self._mu * (stretch**2 - 1) + self._lambda * np.log(area_ratio * stretch)
            slope = 2 * self._mu * stretch + self._lambda / stretch
            stretch = stretch - residual / slope
        return stretch


class FollowerPressure:
    """The forces of a pressure that stays normal to some facets as they deform, and their tangent.

    The forces have the sign of internal ones: ∫ p n · v over the deformed facets, with n outward.

    Parameters
    ----------
    quadrature
        A rule on the undeformed facets.
    positions : (nodes, axes)
        The undeformed position of every node of the mesh.
    outward : (points,)
        1 where the rule's normal points out of the body, and -1 where it points in.
    is_axisymmetric
        Whether the facets are the section of a surface of revolution, which grows with its radius.
    """

    def __init__(
        self,
        quadrature: SimplexQuadrature,
        positions: FloatArray,
        outward_signs: FloatArray,
        is_axisymmetric: bool,
    ) -> None:
        self._shape_derivatives = quadrature.shape_derivatives
        self._positions = positions
        self._dimension = positions.shape[1]

        radii = quadrature.points[:, 0]
        inverse_radii = np.zeros(len(radii))
        if is_axisymmetric:
            np.divide(1, radii, out=inverse_radii, where=radii > 0)
        # This maps the nodes' radial displacements to the hoop strain at each point.
        self._hoop_strain = sparse.diags_array(inverse_radii) @ quadrature.shape_values

        # This integrates a multiple of the area vector against each shape function.
        tangents = [derivative @ positions for derivative in self._shape_derivatives]
        jacobians = np.linalg.norm(_area_vectors(tangents), axis=1)
        weights = outward_signs * quadrature.weights / jacobians
        self._integration = quadrature.shape_values.T @ sparse.diags_array(weights)

    def force(self, u: FloatArray, pressure: FloatArray) -> FloatArray:
        """Assemble the forces, for the displacement u and the pressure at each point."""
        areas = _area_vectors(self._deformed_tangents(u))
        tractions = self._scale_by_hoop_stretch(u, pressure)[:, None] * areas
        return np.asarray(self._integration @ tractions).ravel()

    def tangent(self, u: FloatArray, pressure: FloatArray) -> SparseMatrix:
        """Assemble the Jacobian of `force`."""
        tangents = self._deformed_tangents(u)
        areas = _area_vectors(tangents)
        scaled_pressure = self._scale_by_hoop_stretch(u, pressure)

        def assemble_block(i: int, j: int) -> SparseMatrix:
            """Differentiate component i of the force by component j of the displacement."""
            # Only the radial displacement stretches the hoop.
            hoop_factors = pressure * areas[:, i] if j == 0 else np.zeros(len(areas))
            jacobian = sparse.diags_array(hoop_factors) @ self._hoop_strain
            # The area vector is linear in each tangent, so it changes by that of a unit vector.
            unit_vectors = np.broadcast_to(np.eye(self._dimension)[j], tangents[0].shape)
            for axis, shape_derivative in enumerate(self._shape_derivatives):
                varied_tangents = list(tangents)
                varied_tangents[axis] = unit_vectors
                factors = scaled_pressure * _area_vectors(varied_tangents)[:, i]
                jacobian = jacobian + sparse.diags_array(factors) @ shape_derivative
            return self._integration @ jacobian

        axes = range(self._dimension)
        return interleave_components([[assemble_block(i, j) for j in axes] for i in axes])

    def _deformed_tangents(self, u: FloatArray) -> list[FloatArray]:
        """Return the derivative of the deformed position along each reference axis of a facet."""
        positions = self._positions + u.reshape(-1, self._dimension)
        return [derivative @ positions for derivative in self._shape_derivatives]

    def _scale_by_hoop_stretch(self, u: FloatArray, pressure: FloatArray) -> FloatArray:
        radial_displacements = u[:: self._dimension]
        return np.asarray(pressure * (1 + self._hoop_strain @ radial_displacements))


def _area_vectors(tangents: list[FloatArray]) -> FloatArray:
    """Return the normal times the Jacobian, from a curve's one tangent or a surface's two."""
    if len(tangents) == 1:
        return tangents[0][:, ::-1] * [1, -1]
    return np.cross(tangents[0], tangents[1])
