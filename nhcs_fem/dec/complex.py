"""The oriented simplicial complex of a mesh: its topology, with no metric.

A *k-simplex* is a vertex, an edge, a triangle or a tetrahedron, for k = 0, 1, 2 or 3. The number k
is called its *degree*, and is not a polynomial order. A *k-face* of a cell is any k-simplex of that
cell, so a cell's 1-faces are its edges.

A *k-cochain* has one value for each k-simplex. The *coboundary* d_k is the signed incidence matrix
from k-cochains to (k + 1)-cochains. In 3D, d_0, d_1 and d_2 are the discrete grad, curl and div.
"""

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
        """Return the numbers of each cell's k-faces. Shape: (cells, k-faces of a cell).

        The faces are in lexicographic order of their vertex numbers. A triangle with the vertices
        a < b < c has the edges ab, ac and bc.
        """
        return self._numbering(k).of_simplex

    def d(self, k: int) -> SparseMatrix:
        """Return the coboundary d_k, which maps k-cochains to (k + 1)-cochains.

        The row of a (k + 1)-simplex with ascending vertices has the entry (−1)^i for the face that
        omits its vertex i. The signs are reversed for a cell of the opposite orientation. The
        transpose of d_k is the boundary operator.
        """
        column_count = len(self.simplices(k))
        upper_simplices = self.simplices(k + 1)
        if k + 1 == self.mesh.dimension:
            faces = self.cell_faces(k)
        else:
            faces = find_faces(upper_simplices, k).of_simplex
        # In lexicographic order, the first face omits the last corner, and the last face the first.
        omitted_corner = np.arange(k + 1, -1, -1)
        signs = permutation_signs(upper_simplices)[:, None] * (-1.0) ** omitted_corner
        row_starts = np.arange(len(upper_simplices) + 1) * (k + 2)
        return sparse.csr_array(
            (signs.ravel(), faces.ravel(), row_starts),
            shape=(len(upper_simplices), column_count),
            copy=True,  # `faces` may be cached, and SciPy may sort a matrix's indices in place.
        )

    def _numbering(self, k: int) -> Faces:
        """Return each k-simplex's `vertices`, and each cell's k-faces as `of_simplex`."""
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
