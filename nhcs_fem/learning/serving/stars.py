"""The learned stars, assembled into the matrices that an operator is made of."""

import numpy as np
from scipy import sparse

from nhcs_fem.discrete.discretisation import Exchange
from nhcs_fem.learning.serving.structure import Structure, Weights
from nhcs_fem.linalg.blocks import Blocks
from nhcs_fem.linalg.equations import Stiffness
from nhcs_fem.support.arrays import Array, Sparse


class LearnedStars:
    """K = (G E)ᵀ diag(material) (G E), with the weights in G, in E and on the material."""

    lumps = False

    def __init__(self, structure: Structure, weights: Weights) -> None:
        self._structure, self._weights, form = structure, weights, structure.form
        difference = form.difference(structure.coboundary @ sparse.diags_array(weights.vertex_scale))
        self.strain = (form.root @ sparse.diags_array(weights.edge_scale) @ difference).tocsr()
        self.divergence = self.strain.T.tocsr()

    def stiffness(self, material: Array, exchange: Exchange) -> Stiffness:
        structure, law, diagonal = self._structure, self._structure.law, exchange.sums()
        material = material[structure.discretisation.zones] * self._weights.stiffening
        matrix = self.divergence @ sparse.diags_array(material[:, structure.form.modes].ravel()) @ self.strain
        sums, absorption = diagonal, law.absorption(material)
        if absorption.any():
            matrix = matrix + self._weighted(absorption)
            sums = sums + self._weights.vertex_mass * (structure.to_vertices @ absorption)
        matrix = matrix + sparse.diags_array(diagonal) if diagonal.any() else matrix
        blocks = Blocks.from_scipy(matrix.sorted_indices(), law.width)
        if structure.fixed_steps:  # the paper's B₀ gives a constant some energy
            return Stiffness.from_entries(blocks)
        return Stiffness(blocks, Blocks.diagonal_of(sums[:, None, None]) if sums.any() else None)

    def coarser(self, material: Array, exchange: Exchange) -> None:
        return None

    def mass(self) -> Blocks:
        scalar, width = self._weighted(np.ones(len(self._structure.mesh.cells))), self._structure.law.width
        return Blocks.from_scipy(sparse.kron(scalar, sparse.eye_array(width)), width)

    def _weighted(self, density: Array) -> Sparse:
        """A blend of the lumped mass and Whitney's."""
        structure, weights, delta = self._structure, self._weights, self._structure.coboundary
        lumped = sparse.diags_array(weights.vertex_mass * (structure.to_vertices @ density))
        return lumped - delta.T @ sparse.diags_array(weights.edge_mass * (structure.to_edges @ density)) @ delta
