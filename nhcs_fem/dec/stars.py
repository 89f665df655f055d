"""Hodge stars: the inner products of cochains.

A k-cochain has one value for each k-simplex: each vertex, edge, triangle or tetrahedron. The
Whitney form w_σ is the lowest-order finite element basis function of the k-simplex σ. In 3D, k = 0,
1, 2 and 3 give linear Lagrange, Nédélec (edge), Raviart–Thomas (face) and constant elements. The
Hodge star of degree k is their mass matrix,

    (★_k)_στ = ∫ w_σ · w_τ,

which is assembled from one small block for each cell. The exception is ★₀, which is lumped.

A *k-face* of a cell is any of its k-simplices. Below, λ_a is the barycentric coordinate of a
cell's corner a, and the corners are taken in ascending order of their vertex numbers.
"""

from itertools import product
from math import factorial

import numpy as np
from scipy import sparse

from nhcs_fem.dec.complex import SimplicialComplex
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.mesh.simplices import local_faces, lump_to_vertices
from nhcs_fem.utils.arrays import FloatArray, SparseMatrix


def ascending_gradients(mesh: Mesh) -> FloatArray:
    """Return ∇λ_a, with each cell's corners in ascending order. Shape: (cells, corners, axes)."""
    corner_order = np.argsort(mesh.cells, axis=1)
    return np.take_along_axis(mesh.barycentric_gradients, corner_order[:, :, None], axis=1)


def whitney_blocks(mesh: Mesh, k: int) -> FloatArray:
    """Integrate w_σ · w_τ over each cell, for its k-faces σ and τ. Shape: (cells, faces, faces).

    Number a face's own corners from 0 to k. Its Whitney form is

        w = k! Σ_a (−1)^a λ_a W_a,

    where W_a is the wedge product of the gradients of all the face's λ except λ_a. So W_a is 1 for
    a vertex, one gradient for an edge, and a cross product for a triangle. The inner product of two
    wedge products is the determinant of the inner products of their factors.

    Over a cell of volume V with n corners, ∫ λ_a λ_b is V / (n (n + 1)) for two different corners,
    and twice that for one corner with itself.
    """
    corner_count = mesh.dimension + 1
    gradients = ascending_gradients(mesh)
    gram = gradients @ gradients.transpose(0, 2, 1)  # (cells, corners, corners)
    faces = local_faces(corner_count, k)
    blocks = np.zeros((len(mesh.cells), len(faces), len(faces)))
    for a, b in product(range(k + 1), repeat=2):
        rows = np.delete(faces, a, axis=1)
        columns = np.delete(faces, b, axis=1)
        # The k x k submatrix of `gram` for each pair of faces: (cells, faces, faces, k, k).
        minors = gram[:, rows[:, None, :, None], columns[None, :, None, :]]
        # A 1 x 1 matrix is its own determinant. For k = 0, NumPy gives an empty determinant as 1.
        wedge_products = minors[..., 0, 0] if k == 1 else np.linalg.det(minors)
        same_corner_factor = np.where(faces[:, a, None] == faces[None, :, b], 2, 1)
        blocks += (-1) ** (a + b) * same_corner_factor * wedge_products
    scale = factorial(k) ** 2 * mesh.volumes / (corner_count * (corner_count + 1))
    return blocks * scale[:, None, None]


def stack_cell_blocks(complex_: SimplicialComplex, k: int, blocks: FloatArray) -> SparseMatrix:
    """Stack one dense block for each cell into a matrix that acts on k-cochains.

    Parameters
    ----------
    blocks : (cells, rows, faces)
        Each acts on the values at its own cell's k-faces.

    Returns
    -------
    (cells * rows, k-simplices)
        A CSR matrix, whose `data` are the entries of `blocks` in their given order.
    """
    cell_count, rows_per_cell, faces_per_cell = blocks.shape
    row_count = cell_count * rows_per_cell
    columns = np.repeat(complex_.cell_faces(k), rows_per_cell, axis=0).ravel()
    row_starts = np.arange(row_count + 1) * faces_per_cell
    shape = (row_count, len(complex_.simplices(k)))
    return sparse.csr_array((blocks.ravel(), columns, row_starts), shape=shape)


def star_root(complex_: SimplicialComplex, k: int) -> SparseMatrix:
    """Return a tall matrix G with Gᵀ G = ★_k, for k ≥ 1.

    G stacks the square roots of the cells' blocks, so it has one row for each k-face of each cell.
    """
    # Unlike a Cholesky factor, the symmetric root exists even where a sliver's block is singular to
    # within round-off. An eigenvalue may then be slightly negative, so its magnitude is used.
    eigenvalues, eigenvectors = np.linalg.eigh(whitney_blocks(complex_.mesh, k))
    scaled_vectors = eigenvectors * np.sqrt(np.abs(eigenvalues))[:, None]
    return stack_cell_blocks(complex_, k, scaled_vectors @ eigenvectors.transpose(0, 2, 1))


def star(complex_: SimplicialComplex, k: int, weight: FloatArray) -> SparseMatrix:
    """Assemble the Hodge star ★_k, with one `weight` for each cell, such as a conductivity.

    It is the lumped mass matrix for k = 0, and Whitney's mass matrix otherwise. With positive
    weights it is positive definite on any mesh.
    """
    mesh = complex_.mesh
    cell_faces = complex_.cell_faces(k)
    simplex_count = len(complex_.simplices(k))
    if k == 0:
        lumped_mass = lump_to_vertices(mesh.cells, weight * mesh.volumes, simplex_count)
        return sparse.diags_array(lumped_mass, format="csr")
    blocks = whitney_blocks(mesh, k) * weight[:, None, None]
    rows, columns = np.broadcast_arrays(cell_faces[:, :, None], cell_faces[:, None, :])
    return sparse.csr_array(
        (blocks.ravel(), (rows.ravel(), columns.ravel())), shape=(simplex_count, simplex_count)
    )
