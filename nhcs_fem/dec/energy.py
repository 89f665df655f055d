"""The stiffness matrix of linear elements, written with a coboundary and a Hodge star.

    K = Eᵀ Gᵀ diag(c) G E

E takes a field at the vertices to a 1-cochain: the differences along the edges for a scalar, and
the edges' elongations for a displacement. G is a square root of the Hodge star of those 1-cochains,
with a few rows for each cell. Each row is weighted by one coefficient c of its cell's material.

This is called the Hodge form of K. The learned model starts from these factors.
"""

from dataclasses import dataclass

import numpy as np

from nhcs_fem.dec.complex import SimplicialComplex
from nhcs_fem.dec.stars import ascending_gradients, stack_cell_blocks, star_root
from nhcs_fem.mesh.simplices import local_faces
from nhcs_fem.utils.arrays import FloatArray, IndexArray, SparseMatrix

# The diagonals of the deviatoric tensors that have no shear. A flat mesh has only the first.
_DEVIATORIC_DIAGONALS = ([1, -1, 0], [1, 1, -2])


@dataclass(frozen=True, eq=False)
class EnergyForm:
    """The factors of a stiffness matrix in Hodge form, K = Eᵀ Gᵀ diag(c) G E.

    Degrees of freedom are numbered vertex by vertex.

    Attributes
    ----------
    tangents : (edges, components)
        The vector t of each edge, which defines E u = t · δ₀u.
    star_root : (cells * rows per cell, edges)
        G, as `stack_cell_blocks` lays it out.
    term_index : (rows per cell,)
        Which of the material's coefficients weights each row of a cell.
    """

    tangents: FloatArray
    star_root: SparseMatrix
    term_index: IndexArray

    def cell_matrices(
        self, complex_: SimplicialComplex, edge_scale: FloatArray, vertex_scale: FloatArray
    ) -> FloatArray:
        """Return each cell's block of G diag(edge_scale) E diag(vertex_scale).

        With scales of one, this is the element's strain-displacement matrix times the square root
        of its volume.

        Returns
        -------
        (cells, rows per cell, corners * components)
            The corners are in ascending order.
        """
        cell_edges = complex_.cell_faces(1)
        cell_count, edges_per_cell = cell_edges.shape
        corners = np.sort(complex_.mesh.cells, axis=1)
        corner_count = corners.shape[1]

        tails, heads = np.eye(corner_count)[local_faces(corner_count, 1).T]
        coboundary = (heads - tails) * vertex_scale[corners][:, None]  # (cells, edges, corners)
        tangents = (self.tangents * edge_scale[:, None])[cell_edges]  # (cells, edges, components)
        edge_operator = coboundary[..., None] * tangents[:, :, None]

        root_blocks = self.star_root.data.reshape(cell_count, -1, edges_per_cell)
        return root_blocks @ edge_operator.reshape(cell_count, edges_per_cell, -1)


def diffusion_form(complex_: SimplicialComplex) -> EnergyForm:
    """Return the Hodge form of the Laplacian's stiffness matrix, K = δ₀ᵀ ★₁ δ₀."""
    edge_count = len(complex_.simplices(1))
    rows_per_cell = complex_.cell_faces(1).shape[1]
    return EnergyForm(
        tangents=np.ones((edge_count, 1)),
        star_root=star_root(complex_, 1),
        term_index=np.zeros(rows_per_cell, dtype=np.int64),
    )


def elastic_form(complex_: SimplicialComplex) -> EnergyForm:
    """Return the Hodge form of the stiffness matrix of isotropic elasticity.

    The edge from corner i to corner j has the elongation e_ij = (x_j − x_i) · (u_j − u_i). A cell's
    three or six elongations determine its strain, through the barycentric coordinates λ:

        ε = −Σ e_ij sym(∇λ_i ⊗ ∇λ_j)

    G gives that strain in the basis of `strain_basis`. A cell's first row is the trace, which the
    bulk modulus weights. The others are deviators, which twice the shear modulus weights.
    """
    mesh = complex_.mesh
    gradients = ascending_gradients(mesh)
    tails, heads = local_faces(mesh.dimension + 1, 1).T
    dyads = gradients[:, tails, :, None] * gradients[:, heads, None, :]
    blocks = -np.einsum("rab,neab->nre", strain_basis(mesh.dimension), dyads)
    blocks = blocks * np.sqrt(mesh.volumes)[:, None, None]
    return EnergyForm(
        tangents=complex_.d(0) @ mesh.coordinates,
        star_root=stack_cell_blocks(complex_, 1, blocks),
        term_index=np.minimum(np.arange(blocks.shape[1]), 1),
    )


def strain_basis(dimension: int) -> FloatArray:
    """Return an orthogonal basis of the symmetric tensors. Shape: (strains, dimension, dimension).

    The first is the identity, which measures the trace. The others are deviators of unit norm:
    first those that are diagonal, and then the shears.
    """
    identity = np.eye(dimension)
    deviators = [
        np.diag(diagonal[:dimension]) for diagonal in _DEVIATORIC_DIAGONALS[: dimension - 1]
    ]
    for a, b in local_faces(dimension, 1):
        deviators.append(np.outer(identity[a], identity[b]) + np.outer(identity[b], identity[a]))
    return np.array([identity, *(tensor / np.linalg.norm(tensor) for tensor in deviators)])
