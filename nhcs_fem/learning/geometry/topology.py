"""The connectivity that a model needs. It stays the same when the mesh's vertices move."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from nhcs_fem.dec.complex import SimplicialComplex
from nhcs_fem.linalg.block_matrix import SparsityPattern
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.utils.arrays import IndexArray


class MatrixSlots(NamedTuple):
    """The sparsity pattern of a matrix on the vertices, and where each entry lies within it."""

    pattern: SparsityPattern
    cells: IndexArray  # (cells, corners, corners), with each cell's corners in ascending order
    edges: IndexArray  # (2, edges): each edge's entry above the diagonal, and the one below it
    diagonal: IndexArray  # (vertices,)


class Topology:
    """The simplicial complex of a mesh, and the sparsity pattern of linear elements on it.

    Attributes
    ----------
    complex
        The mesh's vertices, edges, faces and cells, with their orientations.
    sorted_cells : (cells, corners)
        The vertices of each cell, in ascending order.
    coboundary : sparse (edges, vertices)
        The matrix δ₀, which takes the difference of a field along each edge.
    """

    def __init__(self, mesh: Mesh) -> None:
        self.complex = SimplicialComplex(mesh)
        self.sorted_cells = np.sort(mesh.cells, axis=1)
        self.coboundary = self.complex.d(0)
        self._vertex_count = len(mesh.points)

    @cached_property
    def slots(self) -> MatrixSlots:
        """Where assembly adds the entries of each cell, edge and vertex."""
        vertex_count = self._vertex_count
        corners = self.sorted_cells.astype(np.int64)

        # The entry in row i and column j has the key i * vertex_count + j.
        cell_keys = corners[:, :, None] * vertex_count + corners[:, None, :]
        keys, cell_slots = np.unique(cell_keys, return_inverse=True)
        row_starts = np.searchsorted(keys, np.arange(vertex_count + 1) * vertex_count)
        columns = (keys % vertex_count).astype(np.int32)

        edge_ends = self.complex.simplices(1).T.astype(np.int64)
        edge_keys = edge_ends * vertex_count + edge_ends[::-1]
        diagonal_keys = np.arange(vertex_count) * (vertex_count + 1)
        return MatrixSlots(
            pattern=SparsityPattern(row_starts, columns, vertex_count),
            cells=cell_slots,
            edges=np.searchsorted(keys, edge_keys),
            diagonal=np.searchsorted(keys, diagonal_keys),
        )
