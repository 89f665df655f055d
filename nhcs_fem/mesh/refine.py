"""Uniform refinement that keeps the vertices' numbers and the groups."""

from dataclasses import replace

import numpy as np

from nhcs_fem.mesh.mesh import MAX_CELLS, Group, Mesh
from nhcs_fem.mesh.simplices import faces, find_rows, local_faces
from nhcs_fem.support.arrays import Array
from nhcs_fem.support.errors import InputError, whole_number

# Children, numbered by the parent's corners followed by its edges' midpoints in lexicographic order.
# Each has its parent's orientation.
_CHILDREN = {
    1: [[0, 2], [2, 1]],
    2: [[0, 3, 4], [3, 1, 5], [4, 5, 2], [3, 5, 4]],
    3: [[0, 4, 5, 6], [4, 1, 7, 8], [5, 7, 2, 9], [6, 8, 9, 3],
        [4, 9, 5, 6], [4, 9, 6, 8], [4, 9, 8, 7], [4, 9, 7, 5]],
}  # fmt: skip
# Even permutations of a tetrahedron's corners that make each inner diagonal the one that is cut.
_TURNS = np.array([[0, 1, 2, 3], [0, 2, 3, 1], [0, 3, 1, 2]])


class Refinement:
    """One halving of every edge. The children of simplex i are rows i * 2**dim onward."""

    def __init__(self, coarse: Mesh) -> None:
        self._coarse = coarse
        self._edges = faces(coarse.cells, 1)[0]
        points = np.concatenate([coarse.points, coarse.points[self._edges].mean(axis=1)])
        cells = self.children(coarse.cells)
        groups = tuple(self._group(group, cells) for group in coarse.groups)
        self.mesh = replace(coarse, points=points, cells=cells, groups=groups)

    def children(self, simplices: Array) -> Array:
        """Refine simplices of any dimension whose edges are edges of the mesh."""
        dim = simplices.shape[1] - 1
        if dim == 0 or len(simplices) == 0:
            return simplices
        if dim == 3:  # cutting along the shortest diagonal keeps the children well shaped
            x = self._coarse.points[simplices]
            lengths = [((x[:, a] + x[:, b] - x[:, c] - x[:, d]) ** 2).sum(axis=1) for a, b, c, d in _TURNS]
            shortest = np.argmin(np.array(lengths) * [[1], [1.001], [1.002]], axis=0)  # ties are not rounding's
            simplices = np.take_along_axis(simplices, _TURNS[shortest], axis=1)
        sides = np.sort(simplices[:, local_faces(dim + 1, 1)], axis=2)
        edges = find_rows(self._edges, sides.reshape(-1, 2)).reshape(len(simplices), -1)
        if (edges < 0).any():
            raise InputError(
                f"{self._coarse.name} cannot be refined: a group has elements that do not follow the cells' "
                "edges. Embed its curves or surfaces in the mesh."
            )
        nodes = np.concatenate([simplices, len(self._coarse.points) + edges], axis=1)
        return np.ascontiguousarray(nodes[:, _CHILDREN[dim]].reshape(-1, dim + 1))

    def _group(self, group: Group, fine_cells: Array) -> Group:
        if group.cells is None:
            return replace(group, simplices=self.children(group.simplices))
        brood = 2**group.dim
        cells = (group.cells[:, None] * brood + np.arange(brood)).ravel()
        return replace(group, simplices=fine_cells[cells], cells=cells)


def check_refinement(mesh: Mesh, times: object, key: str, limit: int = MAX_CELLS) -> int:
    """Return `times` if it is a number of refinements that leaves at most `limit` cells."""
    times = whole_number(times, key, 0)
    if times > 32 or len(mesh.cells) * 2 ** (mesh.dimension * times) > limit:
        raise InputError(
            f"{key} = {times} takes the {len(mesh.cells):,} cells of {mesh.name} past the limit of "
            f"{limit:,}. Each refinement multiplies them by {2**mesh.dimension}."
        )
    return times


def refined(mesh: Mesh, times: int) -> Mesh:
    """Halve every edge `times` times. New vertices lie on the straight edges."""
    for _ in range(check_refinement(mesh, times, "refine")):
        mesh = Refinement(mesh).mesh
    return mesh
