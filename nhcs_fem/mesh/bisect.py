"""Conforming refinement of chosen cells, by bisecting edges from the longest down."""

import numpy as np

from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.mesh.refine import EdgeSplitting
from nhcs_fem.mesh.simplices import EdgeValues, local_faces
from nhcs_fem.utils.arrays import Array


class Bisection(EdgeSplitting):
    """Halves every edge of the `marked` cells.

    No cell or face is cut across another edge before its longest, which keeps the cells well shaped. All cut
    their edges in one order, so neighbours agree.
    """

    def __init__(self, coarse: Mesh, marked_cells: Array) -> None:
        edges, of_cell = coarse.edges
        lengths = np.linalg.norm(np.subtract(*coarse.points[edges.T]), axis=1)
        rank = np.empty(len(edges), np.int64)
        rank[np.argsort(lengths.astype(np.float32), kind="stable")] = np.arange(
            len(edges)
        )  # ties are not rounding's
        rings = (
            of_cell
            if coarse.dimension == 2
            else of_cell[:, [[0, 1, 3], [0, 2, 4], [1, 2, 5], [3, 4, 5]]].reshape(-1, 3)
        )
        longest = np.take_along_axis(rings, rank[rings].argmax(axis=1)[:, None], axis=1)[:, 0]
        cut = np.zeros(len(edges), dtype=bool)
        cut[of_cell[marked_cells]] = True
        while (waiting := cut[rings].any(axis=1) & ~cut[longest]).any():
            cut[longest[waiting]] = True
        self._ranks = EdgeValues.from_edges(edges[cut], rank[cut, None] + 1)
        super().__init__(coarse, self._ranks.edges)

    def split_simplices(self, simplices: Array) -> tuple[Array, Array]:
        simplices, parents = simplices.copy(), np.arange(len(simplices))
        local = local_faces(simplices.shape[1], 1)
        active = self._ranks.find_nearby_simplices(simplices)
        while len(active):
            pairs = simplices[active][:, local]
            ranks = self._ranks[pairs][..., 0]
            which, going = ranks.argmax(axis=1), ranks.any(axis=1)
            active, which = active[going], which[going]
            middles = len(self.coarse.points) + self._ranks.find(pairs[going, which])
            others = simplices[active]
            simplices[active, local[which, 0]] = others[np.arange(len(active)), local[which, 1]] = (
                middles
            )
            added = len(simplices) + np.arange(len(active))
            simplices, parents = (
                np.vstack([simplices, others]),
                np.concatenate([parents, parents[active]]),
            )
            active = np.concatenate([active, added])
        order = np.argsort(parents, kind="stable")
        return simplices[order], parents[order]
