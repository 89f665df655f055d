"""Conduction with a conductivity k that may depend on u.

    Rᵢ = ∫ grad Nᵢ · k(u) grad u,      ∂R/∂u δu = ∫ grad Nᵢ · (k grad δu + k′ δu grad u)

A surrogate may have a learned *strain map* G, a matrix for each cell that acts on the gradient. The
flux is then Gᵀ k G grad u.
"""

from functools import cached_property

import numpy as np

from nhcs_fem.case.formulas.dual import derivative_of, value_of
from nhcs_fem.discrete.key_reader import KeyReader
from nhcs_fem.discrete.terms.pointwise import broadcast_to_points
from nhcs_fem.discrete.terms.term import InternalForce, State, TermContext
from nhcs_fem.linalg.block_matrix import BlockMatrix
from nhcs_fem.linalg.multigrid.hierarchy import CoarseLevel
from nhcs_fem.utils.arrays import FloatArray


class Conduction:
    """The internal term of a nonlinear scalar problem."""

    def __init__(self, context: TermContext) -> None:
        self._context = context
        space = context.space
        self._regions = [
            (region, space.points_in_cells(region, space.gauss_points))
            for region in context.case.regions
        ]

    def linearise(self, state: State) -> InternalForce:
        """Evaluate the conductivity and its derivative k′ at every Gauss point."""
        law = self._context.case.law
        coefficient_count = len(law.material_basis)
        shape = (*self._context.gauss_quadrature.weights.shape, coefficient_count)
        conductivity = np.empty(shape)
        derivative = np.empty(shape)
        for region, points in self._regions:
            coefficients = law.coefficients(KeyReader(law, region, points, state.queries))
            by_cell = (len(region.cells), -1)
            for index, coefficient in enumerate(coefficients[:coefficient_count]):
                values = broadcast_to_points(value_of(coefficient), points)
                slopes = broadcast_to_points(derivative_of(coefficient), points)
                conductivity[region.cells, :, index] = values.reshape(by_cell)
                derivative[region.cells, :, index] = slopes.reshape(by_cell)
        return _ConductedHeat(self._context, state.u, conductivity, derivative)


class _ConductedHeat(InternalForce):
    """The conduction at one state. Its symmetric matrix leaves out the derivative k′.

    The conductivity and its derivative have the shape (cells, Gauss points, coefficients).
    """

    is_symmetric = False

    def __init__(
        self, context: TermContext, u: FloatArray, conductivity: FloatArray, derivative: FloatArray
    ) -> None:
        self._law = context.case.law
        self._space = context.space
        self._quadrature = context.gauss_quadrature
        self._strain_map = None if context.strain_map is None else context.strain_map[:, None]
        self._conductivity = conductivity
        self._derivative = derivative
        self._gradient = self._mapped_gradient(u)
        super().__init__(self._nodal_flows(self._flux(conductivity, self._gradient)))

    def apply_tangent(self, change: FloatArray) -> FloatArray:
        """Apply the exact tangent, with the change of the conductivity."""
        space = self._space
        at_gauss_points = change[space.cells] @ space.shape_functions(space.gauss_points).T
        flux = self._flux(self._conductivity, self._mapped_gradient(change))
        flux += self._flux(self._derivative, self._gradient) * at_gauss_points[..., None]
        return self._nodal_flows(flux)

    def assemble(self) -> BlockMatrix:
        return self._quadrature.assemble(self._conductivity_tensor)

    def coarse_level(self) -> CoarseLevel | None:
        return self._quadrature.coarse_level(self._conductivity_tensor)

    @cached_property
    def _conductivity_tensor(self) -> FloatArray:
        """Gᵀ k G. Shape: (cells, Gauss points, axes, axes)."""
        tensor = self._law.constitutive_matrix(self._conductivity)
        if self._strain_map is None:
            return tensor
        return self._strain_map.swapaxes(-1, -2) @ tensor @ self._strain_map

    def _mapped_gradient(self, u: FloatArray) -> FloatArray:
        """Compute G grad u. Shape: (cells, Gauss points, axes)."""
        gradient = self._space.gradient(u)[:, :, 0]
        if self._strain_map is None:
            return gradient
        return np.einsum("cqij,cqj->cqi", self._strain_map, gradient)

    def _flux(self, coefficients: FloatArray, gradient: FloatArray) -> FloatArray:
        flux = self._law.stress_from_strain(
            coefficients.reshape(-1, coefficients.shape[2]), gradient.reshape(-1, gradient.shape[2])
        )
        return flux.reshape(gradient.shape)

    def _nodal_flows(self, flux: FloatArray) -> FloatArray:
        """Integrate grad Nᵢ · Gᵀ flux."""
        if self._strain_map is not None:
            flux = np.einsum("cqji,cqj->cqi", self._strain_map, flux)
        return self._quadrature.nodal_forces(flux)
