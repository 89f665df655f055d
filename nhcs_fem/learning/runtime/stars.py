"""The learned stars, assembled into the matrices that an operator is made of."""

from functools import cached_property

import numpy as np

from nhcs_fem.discrete.assembly import stiffness_with_row_sums
from nhcs_fem.discrete.discretisation import RobinTerm
from nhcs_fem.learning.geometry.model_geometry import ModelGeometry, Weights
from nhcs_fem.linalg.block_matrix import BlockMatrix
from nhcs_fem.linalg.equations import StiffnessMatrix
from nhcs_fem.utils.arrays import Array, SparseMatrix
from nhcs_fem.utils.compiled import (
    StaticSize,
    inline_kernel,
    kernel,
    pointer,
    stack_array,
    static_size,
)


class LearnedStars:
    """K = (G B)ᵀ C (G B), cell by cell. Without a full G, the weights are on the edges and vertices."""

    is_geometric = False

    def __init__(self, structure: ModelGeometry, weights: Weights) -> None:
        self._structure, self._weights, self.strain_map = structure, weights, weights.stars
        if weights.stars is None:
            self._rows = structure.form.cell_matrices(
                structure.complex, weights.edge_scale, weights.vertex_scale
            )
        else:
            self._rows = structure.strain_rows

    @cached_property
    def strain(self) -> SparseMatrix:
        """G B. Shape: (cells * rows of one, unknowns)."""
        return self._structure.spread(
            self._rows if self.strain_map is None else self.strain_map @ self._rows
        )

    @cached_property
    def divergence(self) -> SparseMatrix:
        return self.strain.T.tocsr()

    def stiffness(self, material: Array, robin: RobinTerm) -> StiffnessMatrix:
        structure, law, slots, sums = (
            self._structure,
            self._structure.law,
            self._structure.slots,
            robin.row_sums(),
        )
        material = material[structure.discretisation.material_index] * self._weights.stiffening
        data = np.zeros((len(slots.pattern.columns), law.dofs_per_node, law.dofs_per_node))
        sizes = (
            static_size(structure.mesh.dimension + 1),
            static_size(law.dofs_per_node),
            static_size(len(structure.modes)),
        )
        stars = (
            np.eye(len(structure.modes))[None]
            if self.strain_map is None
            else np.ascontiguousarray(self.strain_map)
        )
        _add_cells(slots.cells, self._rows, stars, material, structure.terms, data, *sizes)
        if len(robin.transfer):
            data[slots.diagonal, 0, 0] += sums
        if (absorption := law.absorption(material)).any():
            data[:, 0, 0] += self._weighted(absorption)
            sums = sums + self._weights.vertex_mass * (structure.to_vertices @ absorption)
        blocks = BlockMatrix(slots.pattern, data)
        if structure.fixed_steps:  # the paper's B₀ gives a constant some energy
            return StiffnessMatrix.from_entries(blocks)
        return stiffness_with_row_sums(blocks, sums, law)

    def coarse_level(self, material: Array, robin: RobinTerm) -> None:
        return None

    def mass(self, density: Array) -> BlockMatrix:
        structure = self._structure
        entries = self._weighted(np.broadcast_to(density[:, 0], len(structure.mesh.cells)))
        return BlockMatrix(structure.slots.pattern, entries[:, None, None])

    def _weighted(self, density: Array) -> Array:
        """The entries of a blend of the lumped mass and Whitney's."""
        structure, weights, slots = self._structure, self._weights, self._structure.slots
        entries, shared = (
            np.empty(len(slots.pattern.columns)),
            weights.edge_mass * (structure.to_edges @ density),
        )
        given_away = np.bincount(structure.complex.simplices(1).ravel(), shared.repeat(2))
        entries[slots.edges] = shared
        entries[slots.diagonal] = (
            weights.vertex_mass * (structure.to_vertices @ density) - given_away
        )
        return entries


@kernel
def _add_cells(
    slots: Array,
    rows: Array,
    stars: Array,
    material: Array,
    terms: Array,
    data: Array,
    corners: StaticSize,
    width: StaticSize,
    each: StaticSize,
) -> None:
    n, w, r = len(corners), len(width), len(each)
    slot, row, star, term, out = (
        pointer(slots),
        pointer(rows),
        pointer(stars),
        pointer(terms),
        pointer(data),
    )
    law = stack_array(data, each, each)
    strain = stack_array(data, each, corners, width)
    stress = stack_array(data, each, corners, width)
    for cell in range(len(rows)):
        own = min(cell, len(stars) - 1) * r * r
        for i in range(r * r):
            law[i] = 0
        for t in range(len(terms)):
            for i in range(r * r):
                law[i] += material[cell, t] * term[t * r * r + i]
        _times(strain, star, own, row, cell * r * n * w, corners, width, each)
        _times(stress, law, 0, strain, 0, corners, width, each)
        for a in range(n):
            for b in range(n):
                at = slot[(cell * n + a) * n + b] * w * w
                for i in range(w):
                    for j in range(w):
                        total = 0.0
                        for k in range(r):
                            total += strain[(k * n + a) * w + i] * stress[(k * n + b) * w + j]
                        out[at + i * w + j] += total


@inline_kernel
def _times(
    result: Array,
    square: Array,
    at: int,
    rows: Array,
    first: int,
    corners: StaticSize,
    width: StaticSize,
    each: StaticSize,
) -> None:
    r, m = len(each), len(corners) * len(width)
    for i in range(r):
        for j in range(m):
            total = 0.0
            for k in range(r):
                total += square[at + i * r + k] * rows[first + k * m + j]
            result[i * m + j] = total
