"""The oriented simplicial complex of a mesh: its topology, with no metric."""

import numpy as np
from scipy import sparse

from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.mesh.simplices import Faces, find_faces, permutation_signs
from nhcs_fem.utils.arrays import IndexArray, SparseMatrix
from nhcs_fem.utils.errors import InputError


class SimplicialComplex:
    """The vertices, edges, triangles and tetrahedra of a mesh, and the coboundaries between them.

    Cells keep the mesh's orientation. Every lower simplex is oriented along its ascending vertices.
    The simplices of each degree k are numbered when they are first asked for.
    """

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh
        cell_numbers = np.arange(len(mesh.cells))[:, None]
        self._numbering_by_degree = {mesh.dimension: Faces(mesh.cells, cell_numbers)}

    def simplices(self, k: int) -> IndexArray:
        """Return the vertices of each k-simplex. Shape: (k-simplices, k + 1)."""
        return self._numbering(k).vertices

    def cell_faces(self, k: int) -> IndexArray:
        """Return the numbers of each cell's k-simplices. Shape: (cells, k-simplices of a cell).

        They are in the order of `local_faces`, applied to the cell's ascending vertices.
        """
        return self._numbering(k).of_simplex

    def d(self, k: int) -> SparseMatrix:
        """Return the coboundary δ_k, which maps k-cochains to (k + 1)-cochains.

        Its transpose is the boundary operator, ∂[v_0, …, v_n] = Σ_i (−1)^i [v_0, … no v_i …, v_n].
        """
        column_count = len(self.simplices(k))
        upper_simplices = self.simplices(k + 1)
        if k + 1 == self.mesh.dimension:
            faces = self.cell_faces(k)
        else:
            faces = find_faces(upper_simplices, k).of_simplex
        omitted_corner = np.arange(k + 1, -1, -1)
        signs = permutation_signs(upper_simplices)[:, None] * (-1.0) ** omitted_corner
        row_starts = np.arange(len(upper_simplices) + 1) * (k + 2)
        return sparse.csr_array(
            (signs.ravel(), faces.ravel(), row_starts),
            shape=(len(upper_simplices), column_count),
            copy=True,
        )

    def _numbering(self, k: int) -> Faces:
        """Return the k-simplices, and the numbers of those of each cell."""
        mesh = self.mesh
        if k not in range(mesh.dimension + 1):
            raise InputError(
                f"{mesh.name} has simplices of degree 0 to {mesh.dimension}, not {k!r}."
            )
        if k not in self._numbering_by_degree:
            if k == mesh.dimension - 1:
                self._numbering_by_degree[k] = mesh.facets
            else:
                self._numbering_by_degree[k] = find_faces(mesh.cells, k)
        return self._numbering_by_degree[k]
