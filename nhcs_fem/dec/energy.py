"""The energy of a vertex field in Hodge form: K = Eᵀ Gᵀ diag(material) G E.

E takes the field to a 1-cochain: differences along the edges for a scalar, elongations for a
displacement. G is the root of the 1-cochains' star, with a few rows for each cell, and each row
belongs to one term of the material.
"""

from dataclasses import dataclass

import numpy as np

from nhcs_fem.dec.complex import SimplicialComplex
from nhcs_fem.dec.stars import ascending_gradients, stack_cell_blocks, star_root
from nhcs_fem.mesh.simplices import local_faces
from nhcs_fem.utils.arrays import Array, SparseMatrix


@dataclass(frozen=True, eq=False)
class EnergyForm:
    """The factors of the stiffness. Unknowns are numbered vertex by vertex."""

    tangents: Array  # (edges, components): E u = tangents · δ₀u
    star_root: SparseMatrix  # G: (rows, edges), as `cell_rows` lays it out
    term_index: Array  # (rows a cell,) the material's term that weighs each

    def cell_matrices(
        self, complex_: SimplicialComplex, edge_scale: Array, vertex_scale: Array
    ) -> Array:
        """G diag(edge_scale) E diag(vertex_scale). Shape: (cells, rows, unknowns of the ascending corners)."""
        edges, corners = complex_.cell_faces(1), np.sort(complex_.mesh.cells, axis=1)
        tail, head = np.eye(corners.shape[1])[local_faces(corners.shape[1], 1).T]
        along = (self.tangents * edge_scale[:, None])[edges]
        difference = ((head - tail) * vertex_scale[corners][:, None])[..., None] * along[:, :, None]
        return self.star_root.data.reshape(len(edges), -1, edges.shape[1]) @ difference.reshape(
            *edges.shape, -1
        )


def diffusion_form(complex_: SimplicialComplex) -> EnergyForm:
    """δ₀ᵀ ★₁ δ₀."""
    edges, rows = len(complex_.simplices(1)), complex_.cell_faces(1).shape[1]
    return EnergyForm(np.ones((edges, 1)), star_root(complex_, 1), np.zeros(rows, dtype=np.int64))


def elastic_form(complex_: SimplicialComplex) -> EnergyForm:
    """Elongations t · δ₀u, whose 3 or 6 values fix a cell's strain: ε = −Σ e_ij sym(∇λ_i ⊗ ∇λ_j)."""
    mesh = complex_.mesh
    axes, tangents = mesh.dimension, complex_.d(0) @ mesh.coordinates
    gradients, ends = ascending_gradients(mesh), local_faces(axes + 1, 1).T
    pairs = gradients[:, ends[0], :, None] * gradients[:, ends[1], None, :]
    blocks = (
        -np.einsum("rab,neab->nre", strain_basis(axes), pairs)
        * np.sqrt(mesh.volumes)[:, None, None]
    )
    return EnergyForm(
        tangents, stack_cell_blocks(complex_, 1, blocks), np.minimum(np.arange(blocks.shape[1]), 1)
    )


def strain_basis(axes: int) -> Array:
    """The identity, which measures the trace, then an orthonormal basis of the deviators."""
    unit = np.eye(axes)
    stretches = [np.diag(([1, -1, 0], [1, 1, -2])[i][:axes]) for i in range(axes - 1)]
    shears = [
        np.outer(unit[a], unit[b]) + np.outer(unit[b], unit[a]) for a, b in local_faces(axes, 1)
    ]
    return np.array([unit, *(tensor / np.linalg.norm(tensor) for tensor in stretches + shears)])
