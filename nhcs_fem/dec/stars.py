"""Hodge stars: inner products of Whitney forms, one small block a cell."""

from itertools import product
from math import factorial

import numpy as np
from scipy import sparse

from nhcs_fem.dec.complex import SimplicialComplex
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.mesh.simplices import local_faces, lump_to_vertices
from nhcs_fem.utils.arrays import Array, SparseMatrix


def ascending_gradients(mesh: Mesh) -> Array:
    """Barycentric gradients with each cell's corners in ascending order. Shape: (cells, corners, axes)."""
    return np.take_along_axis(
        mesh.barycentric_gradients, np.argsort(mesh.cells, axis=1)[:, :, None], axis=1
    )


def whitney_blocks(mesh: Mesh, k: int) -> Array:
    """∫ w_σ · w_τ over each cell, for its k-faces σ and τ. Shape: (cells, faces, faces).

    The form of a face is k! Σ_a (−1)^a λ_a dλ_0 ∧ … (no dλ_a) … ∧ dλ_k, and the inner product of two
    wedges is the determinant of the inner products of their factors.
    """
    corners = mesh.dimension + 1
    gradients = ascending_gradients(mesh)
    gram = gradients @ gradients.transpose(0, 2, 1)
    local = local_faces(corners, k)
    blocks = np.zeros((len(mesh.cells), len(local), len(local)))
    for a, b in product(range(k + 1), repeat=2):
        rows, columns = np.delete(local, a, axis=1), np.delete(local, b, axis=1)
        minors = gram[:, rows[:, None, :, None], columns[None, :, None, :]]
        wedges = minors[..., 0, 0] if k == 1 else np.linalg.det(minors)
        blocks += (-1) ** (a + b) * (1 + (local[:, a, None] == local[None, :, b])) * wedges
    return blocks * (factorial(k) ** 2 * mesh.volumes / (corners * (corners + 1)))[:, None, None]


def stack_cell_blocks(complex_: SimplicialComplex, k: int, blocks: Array) -> SparseMatrix:
    """Stack blocks (cells, rows, faces), each acting on its cell's part of a k-cochain."""
    cells, rows, width = blocks.shape
    columns = np.repeat(complex_.cell_faces(k), rows, axis=0).ravel()
    shape = (cells * rows, len(complex_.simplices(k)))
    return sparse.csr_array((blocks.ravel(), columns, np.arange(cells * rows + 1) * width), shape)


def star_root(complex_: SimplicialComplex, k: int) -> SparseMatrix:
    """G with Gᵀ G = ★_k for k ≥ 1, with as many rows for each cell as it has k-faces."""
    values, vectors = np.linalg.eigh(whitney_blocks(complex_.mesh, k))
    # The symmetric root exists even where a sliver's block is singular to rounding.
    return stack_cell_blocks(
        complex_, k, (vectors * np.sqrt(np.abs(values))[:, None]) @ vectors.transpose(0, 2, 1)
    )


def star(complex_: SimplicialComplex, k: int, weight: Array) -> SparseMatrix:
    """★_k with one weight a cell: lumped for k = 0, Whitney's otherwise. Positive definite on any mesh."""
    mesh, ids = complex_.mesh, complex_.cell_faces(k)
    count = len(complex_.simplices(k))
    if k == 0:
        return sparse.diags_array(
            lump_to_vertices(mesh.cells, weight * mesh.volumes, count), format="csr"
        )
    blocks = whitney_blocks(mesh, k) * weight[:, None, None]
    rows, columns = np.broadcast_arrays(ids[:, :, None], ids[:, None, :])
    return sparse.csr_array((blocks.ravel(), (rows.ravel(), columns.ravel())), (count, count))
