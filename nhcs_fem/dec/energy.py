"""The stiffness matrix of linear elements, written with a coboundary and a Hodge star.

    K = Eᵀ Gᵀ diag(c) G E

This is the usual sum of V Bᵀ D B over the cells, with the strain-displacement matrix B split into
two steps. E takes a field at the vertices to one value for each edge, which is called a 1-cochain.
G takes those values to a few rows for each cell, and each row is weighted by one coefficient c of
its cell's material. So Gᵀ diag(c) G is an inner product of 1-cochains, or *Hodge star*.

For a scalar field, E is the coboundary d₀, which takes the difference along each edge, and Gᵀ G is
the ★₁ of `stars.py`. For a displacement, E gives each edge's length times its change of length, and
G gives each cell's strain times √V. That Gᵀ G is a different matrix from ★₁.

This factorisation is called the *Hodge form* of K, and `EnergyForm` holds it. The learned model
starts from these factors.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from nhcs_fem.dec.complex import SimplicialComplex
from nhcs_fem.dec.stars import ascending_gradients, stack_cell_blocks, star_root
from nhcs_fem.mesh.simplices import local_faces
from nhcs_fem.utils.arrays import FloatArray, IndexArray, SparseMatrix

# The diagonals of the deviatoric tensors that have no shear. In 2D, only (1, −1) is used.
_DEVIATORIC_DIAGONALS = ([1, -1, 0], [1, 1, -2])


@dataclass(frozen=True, eq=False)
class EnergyForm:
    """The factors of a stiffness matrix in Hodge form, K = Eᵀ Gᵀ diag(c) G E.

    Degrees of freedom are numbered vertex by vertex.

    Attributes
    ----------
    tangents : (edges, components)
        The vector t of each edge, which defines E u = t · d₀u. For a displacement it runs from the
        edge's tail to its head, and is not normalised. For a scalar it is the number 1.
    star_root : (cells * rows per cell, edges)
        G, as `stack_cell_blocks` lays it out.
    term_index : (rows per cell,)
        For each row of a cell, the index of the material's coefficient c that weights it.
    """

    tangents: FloatArray
    star_root: SparseMatrix
    term_index: IndexArray

    def cell_matrices(
        self, complex_: SimplicialComplex, edge_scale: FloatArray, vertex_scale: FloatArray
    ) -> FloatArray:
        """Return each cell's block of G diag(edge_scale) E diag(vertex_scale).

        With scales of one, the block is a square root of the element's stiffness matrix for unit
        coefficients. In elasticity, that is the strain-displacement matrix times √V.

        Parameters
        ----------
        edge_scale : (edges,)
        vertex_scale : (vertices,)
            The factors that a learned model puts on each edge and on each vertex.

        Returns
        -------
        (cells, rows per cell, corners * components)
            The corners are in ascending order.
        """
        cell_edges = complex_.cell_faces(1)
        cell_count, edges_per_cell = cell_edges.shape
        corners = np.sort(complex_.mesh.cells, axis=1)
        corner_count = corners.shape[1]

        tails, heads = local_faces(corner_count, 1).T
        identity = np.eye(corner_count)
        local_coboundary = identity[heads] - identity[tails]  # (edges, corners)
        coboundary = local_coboundary * vertex_scale[corners][:, None]  # (cells, edges, corners)
        tangents = (self.tangents * edge_scale[:, None])[cell_edges]  # (cells, edges, components)
        edge_operator = coboundary[..., None] * tangents[:, :, None]

        root_blocks = self.star_root.data.reshape(cell_count, -1, edges_per_cell)
        return root_blocks @ edge_operator.reshape(cell_count, edges_per_cell, -1)


def diffusion_form(complex_: SimplicialComplex) -> EnergyForm:
    """Return the Hodge form of the Laplacian's stiffness matrix, K = d₀ᵀ ★₁ d₀."""
    edge_count = len(complex_.simplices(1))
    rows_per_cell = complex_.cell_faces(1).shape[1]
    return EnergyForm(
        tangents=np.ones((edge_count, 1)),
        star_root=star_root(complex_, 1),
        term_index=np.zeros(rows_per_cell, dtype=np.int64),
    )


def elastic_form(complex_: SimplicialComplex) -> EnergyForm:
    """Return the Hodge form of the stiffness matrix of isotropic elasticity.

    The edge from corner i to corner j has the value e_ij = (x_j − x_i) · (u_j − u_i), which is its
    length times its change of length. A cell's three or six such values determine its strain,
    through the barycentric coordinates λ:

        ε = −Σ e_ij sym(∇λ_i ⊗ ∇λ_j)

    G gives that strain in the basis of `strain_basis`. A cell's first row is the trace, which the
    bulk modulus weights. The others are deviators, which twice the shear modulus weights.
    """
    mesh = complex_.mesh
    gradients = ascending_gradients(mesh)
    tails, heads = local_faces(mesh.dimension + 1, 1).T
    dyads = gradients[:, tails, :, None] * gradients[:, heads, None, :]
    blocks = -np.einsum("rab,neab->nre", strain_basis(mesh.dimension), dyads)
    blocks = blocks * np.sqrt(mesh.volumes)[:, None, None]  # (cells, strains, edges)
    term_index = np.ones(blocks.shape[1], dtype=np.int64)  # twice the shear modulus
    term_index[0] = 0  # the bulk modulus
    return EnergyForm(
        tangents=complex_.d(0) @ mesh.coordinates,
        star_root=stack_cell_blocks(complex_, 1, blocks),
        term_index=term_index,
    )


def strain_basis(dimension: int) -> FloatArray:
    """Return an orthogonal basis of the symmetric tensors. Shape: (strains, dimension, dimension).

    The first is the identity, which measures the trace. The others are deviators of unit norm:
    first those that are diagonal, and then the shears, in the order xy, xz, yz.
    """
    identity = np.eye(dimension)
    deviators = [
        np.diag(diagonal[:dimension]) for diagonal in _DEVIATORIC_DIAGONALS[: dimension - 1]
    ]
    for a, b in combinations(range(dimension), 2):
        deviators.append(np.outer(identity[a], identity[b]) + np.outer(identity[b], identity[a]))
    return np.array([identity, *(tensor / np.linalg.norm(tensor) for tensor in deviators)])
