"""The directions in which the nodes of a refined mesh can move without changing the body or any part of it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from nhcs_fem.mesh.curved.element import facet_normals, node_corner_pairs
from nhcs_fem.mesh.simplices import EdgeValues, find_faces
from nhcs_fem.utils.arrays import Array

COPLANAR = 1e-8  # the sum of squared sines between a node's facets, below which they are one plane


def node_keys(simplices: Array) -> Array:
    """Name the quadratic nodes of some simplices by the two vertices that each lies between. Shape: (rows, nodes)."""
    return EdgeValues.keys_of(simplices[:, node_corner_pairs(simplices.shape[1] - 1)])


@dataclass(frozen=True, eq=False)
class Outlines:
    """The sets of a coarse mesh's simplices that must keep their shapes in a refined one."""

    parts: Sequence[Array]  # the nodes on their borders stay. Points and lines are all border
    pinned: Sequence[Array]  # all their nodes stay
    children: Callable[[Array], tuple[Array, Array]]  # splits coarse simplices

    def fixed_keys(self, is_near: Array) -> Array:
        """Return the `node_keys` that must stay. They are right for the children of the coarse vertices `is_near`."""
        fixed = [np.empty(0, np.int64)]
        for simplices in self.pinned:
            fixed.append(node_keys(self._children_near(simplices, is_near)).ravel())
        for simplices in self.parts:
            border = self._children_near(simplices, is_near)
            if len(border) and border.shape[1] > 2:
                sides, sides_of = find_faces(border, border.shape[1] - 2)
                border = sides[np.bincount(sides_of.ravel()) != 2]
            fixed.append(node_keys(border).ravel())
        return np.concatenate(fixed)

    def _children_near(self, simplices: Array, is_near: Array) -> Array:
        return self.children(simplices[is_near[simplices].any(axis=1)])[0]


@dataclass(frozen=True, eq=False)
class Freedom:
    """A node inside the body may go anywhere, and one on flat faces may slide along them. All others stay."""

    x: Array  # the refined mesh's coordinates, before any node has moved
    between: Array  # (vertices, 2) the coarse vertices that each lies between
    facets: Array  # of the refined skin
    curved_edges: Array  # (edges, 2) of that skin, whose nodes and ends have true positions
    original_vertices: int  # the first so many stay
    outlines: Outlines

    def projectors(self, node_ends: Array) -> Array:
        """Return the projector onto each node's free directions. Shape: (nodes, axes, axes).

        A node is given by the two vertices that it lies between, and the nodes are in ascending order.
        """
        keys = EdgeValues.keys_of(node_ends)
        is_near = np.zeros(len(self.x), dtype=bool)
        is_near[node_ends] = True
        facets = self.facets[is_near[self.facets].any(axis=1)]
        facet_keys = node_keys(facets)
        rows, nodes = np.nonzero(np.isin(facet_keys, keys))
        normals = facet_normals(self.x[facets[rows]])
        axes = self.x.shape[1]
        sums = np.zeros((len(keys), axes, axes))
        np.add.at(
            sums,
            np.searchsorted(keys, facet_keys[rows, nodes]),
            normals[:, :, None] * normals[:, None],
        )
        strengths, directions = np.linalg.eigh(sums)
        free_directions = directions * (strengths < COPLANAR)[:, None]

        is_near[self.between[node_ends]] = True
        is_fixed = np.isin(keys, node_keys(self.curved_edges)) | np.isin(
            keys, self.outlines.fixed_keys(is_near)
        )
        is_fixed |= (node_ends[:, 0] == node_ends[:, 1]) & (
            node_ends[:, 0] < self.original_vertices
        )
        free_directions[is_fixed] = 0
        return np.asarray(free_directions @ free_directions.transpose(0, 2, 1))
