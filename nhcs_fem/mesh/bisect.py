"""Local refinement by longest-edge bisection, which leaves no hanging nodes.

All the edges are ranked by length. Every simplex is bisected across its halved edges in that one
order, from the longest down, so two neighbours cut their shared face in the same way. No triangle
is cut across another edge before its longest, which keeps the cells well shaped.
"""

import numpy as np

from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.mesh.refine import EdgeSplitting
from nhcs_fem.mesh.simplices import EdgeValues, edge_lengths, local_faces, mask_of
from nhcs_fem.utils.arrays import BoolArray, FloatArray, IndexArray

# The edges of each face of a tetrahedron, as positions among the tetrahedron's six edges.
_EDGES_OF_FACES = [[0, 1, 3], [0, 2, 4], [1, 2, 5], [3, 4, 5]]


class Bisection(EdgeSplitting):
    """The halving of every edge of some cells, and of the longer edges that must go with them.

    Parameters
    ----------
    coarse
        The mesh to refine.
    marked_cells
        The numbers of the cells whose edges are all halved.
    """

    def __init__(self, coarse: Mesh, marked_cells: IndexArray) -> None:
        edges = coarse.edges.vertices
        ranks = _rank_by_length(coarse.points, edges)
        is_halved = _choose_edges(coarse, marked_cells, ranks)
        # The priorities start from one, since an edge that is not halved looks up as zero.
        self._priorities = EdgeValues.from_edges(edges[is_halved], ranks[is_halved, None] + 1)
        super().__init__(coarse, self._priorities.edges)

    def split_simplices(self, simplices: IndexArray) -> tuple[IndexArray, IndexArray]:
        """Bisect simplices until no halved edge is left, and return them and their parents."""
        simplices = simplices.copy()
        parents = np.arange(len(simplices))
        local_edges = local_faces(simplices.shape[1], 1)
        active = self._priorities.find_nearby_simplices(simplices)
        while len(active):
            pairs = simplices[active][:, local_edges]
            priorities = self._priorities[pairs][..., 0]
            has_halved_edge = priorities.any(axis=1)
            active = active[has_halved_edge]
            longest = priorities.argmax(axis=1)[has_halved_edge]
            edge_numbers = self._priorities.find(pairs[has_halved_edge, longest])
            midpoints = len(self.coarse.points) + edge_numbers

            # Either half has the midpoint in the place of one end of the edge. The first half takes
            # the simplex's row, and the second is appended.
            second_halves = simplices[active]
            simplices[active, local_edges[longest, 0]] = midpoints
            second_halves[np.arange(len(active)), local_edges[longest, 1]] = midpoints
            appended_rows = len(simplices) + np.arange(len(active))
            simplices = np.vstack([simplices, second_halves])
            parents = np.concatenate([parents, parents[active]])
            active = np.concatenate([active, appended_rows])
        order = np.argsort(parents, kind="stable")
        return simplices[order], parents[order]


def _rank_by_length(points: FloatArray, edges: IndexArray) -> IndexArray:
    """Number the edges from the shortest up."""
    # Single precision keeps round-off from breaking ties, which go by the edges' numbers instead.
    lengths = edge_lengths(points, edges).astype(np.float32)
    ranks = np.empty(len(edges), np.int64)
    ranks[np.argsort(lengths, kind="stable")] = np.arange(len(edges))
    return ranks


def _choose_edges(mesh: Mesh, marked_cells: IndexArray, ranks: IndexArray) -> BoolArray:
    """Return whether each edge is halved.

    Every edge of a marked cell is halved. So is the longest edge of any triangle, whether a cell or
    a face of one, that has a halved edge.
    """
    edges_of_cell = mesh.edges.of_simplex
    if mesh.dimension == 2:
        edges_of_triangle = edges_of_cell
    else:
        edges_of_triangle = edges_of_cell[:, _EDGES_OF_FACES].reshape(-1, 3)
    longest_sides = ranks[edges_of_triangle].argmax(axis=1)
    longest_edges = np.take_along_axis(edges_of_triangle, longest_sides[:, None], axis=1)[:, 0]
    is_halved = mask_of(edges_of_cell[marked_cells], len(ranks))
    while True:
        needs_longest = is_halved[edges_of_triangle].any(axis=1) & ~is_halved[longest_edges]
        if not needs_longest.any():
            return is_halved
        is_halved[longest_edges[needs_longest]] = True
