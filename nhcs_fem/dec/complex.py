"""The oriented simplicial complex of a mesh: its topology, with no metric."""

import numpy as np
from scipy import sparse

from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.mesh.simplices import find_faces, permutation_signs
from nhcs_fem.utils.arrays import Array, SparseMatrix
from nhcs_fem.utils.errors import InputError


class SimplicialComplex:
    """Cells keep the mesh's orientation; every lower simplex runs along its ascending vertices."""

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh
        self._faces = {mesh.dimension: (mesh.cells, np.arange(len(mesh.cells))[:, None])}

    def _level(self, k: int) -> tuple[Array, Array]:
        mesh = self.mesh
        if k not in range(mesh.dimension + 1):
            raise InputError(
                f"{mesh.name} has simplices of degree 0 to {mesh.dimension}, not {k!r}."
            )
        if k not in self._faces:
            self._faces[k] = mesh.facets if k == mesh.dimension - 1 else find_faces(mesh.cells, k)
        return self._faces[k]

    def simplices(self, k: int) -> Array:
        """The vertices of each k-simplex. Shape: (k-simplices, k + 1)."""
        return self._level(k)[0]

    def cell_faces(self, k: int) -> Array:
        """Each cell's k-simplices, in the order of `local_faces` on its ascending vertices."""
        return self._level(k)[1]

    def d(self, k: int) -> SparseMatrix:
        """The coboundary δ_k, from k-cochains to (k + 1)-cochains. Its transpose is the boundary."""
        count, upper = len(self.simplices(k)), self.simplices(k + 1)
        sides = self.cell_faces(k) if k + 1 == self.mesh.dimension else find_faces(upper, k)[1]
        omitted_corner = np.arange(k + 1, -1, -1)
        signs = permutation_signs(upper)[:, None] * (-1.0) ** omitted_corner
        starts = np.arange(len(upper) + 1) * (k + 2)
        return sparse.csr_array(
            (signs.ravel(), sides.ravel(), starts), (len(upper), count), copy=True
        )
