"""The learned Hodge stars, for given values of the weights.

A *Hodge star* is the inner product on the cochains of one degree. It holds all the metric and all
the material, while the incidence matrix δ₀ holds the topology. The star on the vertices, ★₀, is the
mass matrix. The star on the edges, ★₁, gives the stiffness matrix δ₀ᵀ ★₁ δ₀.

Here the stiffness is applied in three steps, which a finite element engineer knows as Bᵀ C B:

    strain(u)  →  stress = C strain  →  divergence(stress)

Each cell's strain and stress carry the root of its volume, so `divergence` is the transpose of
`strain`. In a scalar problem the strain is the gradient, and the stress is the flux.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from nhcs_fem.learning.runtime.stars import (
    AssembledDiagonalStars,
    AssembledFullStars,
    AssembledStars,
)
from nhcs_fem.learning.weights import Weights
from nhcs_fem.nn.coboundaries import LearnedComplex
from nhcs_fem.nn.linear_maps import TensorMap, scale_rows, to_numpy
from nhcs_fem.nn.mesh_maps import MeshMaps
from nhcs_fem.utils.arrays import IndexArray


@dataclass(frozen=True, eq=False, kw_only=True)
class HodgeStars(ABC):
    """What all kinds of learned stars have: a mass matrix, and a factor on the material.

    Attributes
    ----------
    maps
        The mesh's fixed matrices.
    vertex_mass : (vertices,)
        A factor on each vertex's lumped mass.
    edge_mass : (edges,) or None
        How consistent the mass is along each edge. If it is None, the mass is lumped.
    stiffening : (cells, coefficients) or None
        A factor on each coefficient of each cell's material.
    """

    maps: MeshMaps
    vertex_mass: Tensor
    edge_mass: Tensor | None = None
    stiffening: Tensor | None = None

    @property
    @abstractmethod
    def term_index(self) -> IndexArray:
        """The coefficient of an isotropic material that multiplies each component of the strain."""

    @abstractmethod
    def strain(self, u: Tensor) -> Tensor:
        """Map a field (degrees of freedom, batch) to its learned strain (cells, strains, batch)."""

    @abstractmethod
    def divergence(self, stress: Tensor) -> Tensor:
        """Map the cells' stresses to nodal forces. This is the transpose of `strain`."""

    def thermal_strain(self, geometric_strain: Tensor) -> Tensor:
        """Map a thermal strain as `strain` maps a real one, so free expansion has no stress."""
        raise NotImplementedError("Only full Hodge stars take a thermal strain.")

    def add_vertex_shifts(self, u: Tensor) -> Tensor:
        """Return a solution as it is. Only stars that read an image of the material shift it."""
        return u

    @abstractmethod
    def assemble(self) -> AssembledStars:
        """Hand the present values to the compiled kernels, to assemble a stiffness matrix."""

    def constitutive_map(self, material: Tensor) -> TensorMap:
        """Return the map ε ↦ C ε, for a material of shape (cells or 1, coefficients, batch)."""
        law = self.maps.geometry.law
        if law.is_diagonal:
            has_one_modulus = not self.term_index.any()
            moduli = material[:, :1] if has_one_modulus else material[:, self.term_index]
            return moduli.mul

        # An anisotropic material is a combination C = Σ cᵢ Cᵢ of fixed matrices.
        basis = self.maps.tensor(law.material_basis)
        columns = torch.einsum("tij,ctb->jcib", basis, material[:, : len(basis)]).unbind()

        def multiply(strain: Tensor) -> Tensor:
            components = strain.split(1, dim=1)
            stress = columns[0] * components[0]
            for column, component in zip(columns[1:], components[1:], strict=True):
                stress = torch.addcmul(stress, column, component)
            return stress

        return multiply

    @property
    def lumped_masses(self) -> Tensor:
        """The learned lumped mass of each vertex, for a unit density."""
        return self.vertex_mass * self.maps.vertex_volumes

    def mass(self, u: Tensor, density: Tensor | None = None) -> Tensor:
        """Apply the learned mass matrix ★₀ to a field of shape (vertices, components, batch).

        The density has the shape (cells or 1, batch), and is one by default. With m and e for
        `vertex_mass` and `edge_mass`, the matrix is

            diag(m · lumped mass) − δ₀ᵀ diag(e · off-diagonal consistent mass) δ₀.
        """
        cell_count = len(self.maps.geometry.mesh.cells)
        if density is None:
            density = u.new_ones((1, 1))
        density = density.expand(cell_count, -1)

        lumped = scale_rows(self.vertex_mass, self.maps.mass_to_vertices(density))
        result = lumped[:, None] * u
        if self.edge_mass is None:
            return result
        delta = self.maps.coboundary
        off_diagonal = scale_rows(self.edge_mass, self.maps.mass_to_edges(density))
        return result - delta.transposed(off_diagonal[:, None] * delta(u))

    def to_weights(self) -> Weights:
        """Return the present values as NumPy arrays."""
        weights = replace(
            self.maps.geometry.neutral_weights(), vertex_mass=to_numpy(self.vertex_mass)
        )
        if self.edge_mass is not None:
            weights = replace(weights, edge_mass=to_numpy(self.edge_mass))
        if self.stiffening is not None:
            weights = replace(weights, stiffening=to_numpy(self.stiffening))
        return weights


@dataclass(frozen=True, eq=False, kw_only=True)
class DiagonalStars(HodgeStars):
    """The paper's stars: the stiffness is d₀ᵀ W₁ d₀, with the learned diagonals B and D.

    A displacement's 1-cochain is the elongation of each edge. The three or six elongations of a
    cell fix its strain.

    Attributes
    ----------
    calculus
        The learned coboundaries.
    edge_star_scale : (edges,)
        Their S₁, by which the learned star on the edges is W₁ = S₁ ★₁ S₁.
    """

    calculus: LearnedComplex
    edge_star_scale: Tensor

    @property
    def term_index(self) -> IndexArray:
        return self.maps.geometry.energy_form.term_index

    def strain(self, u: Tensor) -> Tensor:
        """Return R S₁ d₀ u, where Rᵀ R is the geometric star on the edges."""
        geometry = self.maps.geometry
        field = u.view(len(geometry.mesh.points), -1, u.shape[-1])
        cochain = (self.maps.edge_tangents * self.calculus.grad(field)).sum(dim=1)
        cochain = scale_rows(self.edge_star_scale, cochain)
        return self.maps.edge_star_root(cochain).view(len(geometry.mesh.cells), -1, u.shape[-1])

    def divergence(self, stress: Tensor) -> Tensor:
        """Return d₀ᵀ S₁ Rᵀ stress."""
        cochain = self.maps.edge_star_root.transposed(stress.flatten(0, 1))
        cochain = scale_rows(self.edge_star_scale, cochain)
        forces = self.calculus.d_transposed(0, self.maps.edge_tangents * cochain[:, None])
        return forces.flatten(0, 1)

    def to_weights(self) -> Weights:
        """Return the present values as NumPy arrays."""
        return replace(
            super().to_weights(),
            vertex_scale=to_numpy(1 / self.calculus.B[0]()),
            edge_scale=to_numpy(self.calculus.B[1]() * self.edge_star_scale),
        )

    def assemble(self) -> AssembledStars:
        """Hand the present values to the compiled kernels."""
        return AssembledDiagonalStars(self.maps.geometry, self.to_weights())


@dataclass(frozen=True, eq=False, kw_only=True)
class FullStars(HodgeStars):
    """The default stars: the stiffness is Σ Bᵀ Gᵀ C G B, with a learned matrix G in each cell.

    Attributes
    ----------
    matrices : (cells, strains, strains), or (cells, strains, strains, batch)
        The matrices G. They have a batch axis if each query has its own.
    vertex_shifts : (vertices, components, strains, batch) or None
        A correction of the solution at each vertex, for a unit strain around it.
    """

    matrices: Tensor
    vertex_shifts: Tensor | None = None

    @property
    def term_index(self) -> IndexArray:
        return self.maps.geometry.law.diagonal_term_index

    @property
    def differ_by_query(self) -> bool:
        """Whether each query of the batch has matrices of its own."""
        return self.matrices.dim() == 4

    def geometric_strain(self, u: Tensor) -> Tensor:
        """Return B u, the strain of linear elements."""
        return self.maps.strain(u).view(len(self.matrices), -1, u.shape[-1])

    def strain(self, u: Tensor) -> Tensor:
        """Return G B u."""
        return _multiply_in_cells(self.matrices, self.geometric_strain(u))

    def thermal_strain(self, geometric_strain: Tensor) -> Tensor:
        """Return G ε₀."""
        return _multiply_in_cells(self.matrices, geometric_strain)

    def divergence(self, stress: Tensor) -> Tensor:
        """Return Bᵀ Gᵀ stress."""
        geometric_stress = _multiply_in_cells(self.matrices.transpose(1, 2), stress)
        return self.maps.strain.transposed(geometric_stress.flatten(0, 1))

    def add_vertex_shifts(self, u: Tensor) -> Tensor:
        """Add the material encoder's correction of each vertex to a solution, if there is one."""
        if self.vertex_shifts is None:
            return u
        vertex_strains = self.maps.strain_to_vertices(self.geometric_strain(u))
        shifts = (self.vertex_shifts * vertex_strains[:, None]).sum(dim=2)
        return u + self.maps.constraint_map(shifts.flatten(0, 1))

    def for_query(self, column: int) -> "FullStars":
        """Return the stars of one query of the batch, without its shifts."""
        if not self.differ_by_query:
            return self
        return replace(self, matrices=self.matrices[..., column], vertex_shifts=None)

    def to_weights(self) -> Weights:
        """Return the present values of stars that serve one query, or all alike."""
        matrices = self.for_query(0).matrices
        return replace(super().to_weights(), stars=to_numpy(matrices))

    def assemble(self) -> AssembledStars:
        """Hand the present values to the compiled kernels."""
        return AssembledFullStars(self.maps.geometry, self.to_weights())


def _multiply_in_cells(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Multiply each cell's vectors (cells, strains, batch) by its matrix, or by one for each."""
    if matrices.dim() == 3:
        return torch.bmm(matrices, vectors)
    return (matrices * vectors[:, None]).sum(dim=2)
