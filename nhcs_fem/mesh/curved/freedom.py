"""The directions in which the nodes of a refined mesh can move without changing the body.

A node inside the body may go anywhere, and a node on flat faces may slide along them. These stay:
the nodes on curved surfaces, the vertices of the unrefined mesh, and the nodes on the outline of
any group or other set that a case refers to.

A node is named by the two vertices that it lies between, of which a vertex has itself twice. Its
*key* is `EdgeValues.keys_of` that pair.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from nhcs_fem.mesh.curved.element import facet_normals, node_vertex_pairs
from nhcs_fem.mesh.curved.implicit import outer_squares
from nhcs_fem.mesh.simplices import EdgeValues, find_faces, mask_of
from nhcs_fem.utils.arrays import BoolArray, FloatArray, IndexArray

# A direction lies along a node's facets if the squares of its normal components add up to less.
TANGENT_TOLERANCE = 1e-8


@dataclass(frozen=True, eq=False)
class Outlines:
    """The sets of a coarse mesh's simplices that must keep their shapes in a refined mesh.

    Attributes
    ----------
    outlined
        Sets whose nodes stay if they are on the set's border. Points and lines are all border.
    pinned
        Sets all of whose nodes stay.
    split_simplices
        Maps coarse simplices to their children and the children's parents.
    """

    outlined: Sequence[IndexArray]
    pinned: Sequence[IndexArray]
    split_simplices: Callable[[IndexArray], tuple[IndexArray, IndexArray]]

    def find_fixed_keys(self, is_near: BoolArray) -> IndexArray:
        """Return the keys of the nodes that must stay.

        Only the simplices that have a coarse vertex with `is_near` are split. So the answer is
        right only for the nodes whose parents are such vertices.
        """
        keys: list[IndexArray] = [np.empty(0, np.int64)]
        for simplices in self.pinned:
            keys.append(_list_node_keys(self._split_nearby(simplices, is_near)).ravel())
        for simplices in self.outlined:
            border = _find_border(self._split_nearby(simplices, is_near))
            keys.append(_list_node_keys(border).ravel())
        return np.concatenate(keys)

    def _split_nearby(self, simplices: IndexArray, is_near: BoolArray) -> IndexArray:
        children, _ = self.split_simplices(simplices[is_near[simplices].any(axis=1)])
        return children


@dataclass(frozen=True, eq=False)
class NodeFreedom:
    """What decides in which directions the nodes of a refined mesh may move."""

    coordinates: FloatArray  # (vertices, axes) before any node has moved
    parent_vertices: IndexArray  # (vertices, 2) the coarse vertices that each lies between
    skin_facets: IndexArray  # (facets, dimension) of the refined mesh
    curved_edges: IndexArray  # (edges, 2) of that skin, whose nodes all have true positions
    original_vertex_count: int  # the number of vertices of the unrefined mesh
    outlines: Outlines

    def compute_projectors(self, node_pairs: IndexArray) -> FloatArray:
        """Return the projector onto each node's free directions. Shape: (nodes, axes, axes).

        The nodes (nodes, 2) must be in the ascending order of their keys.
        """
        keys = EdgeValues.keys_of(node_pairs)
        is_near = mask_of(node_pairs, len(self.coordinates))
        free_directions = self._find_tangent_directions(keys, is_near)

        is_near[self.parent_vertices[node_pairs]] = True
        is_fixed = np.isin(keys, _list_node_keys(self.curved_edges))
        is_fixed |= np.isin(keys, self.outlines.find_fixed_keys(is_near))
        is_vertex = node_pairs[:, 0] == node_pairs[:, 1]
        is_fixed |= is_vertex & (node_pairs[:, 0] < self.original_vertex_count)
        free_directions[is_fixed] = 0
        return np.asarray(free_directions @ free_directions.transpose(0, 2, 1))

    def _find_tangent_directions(self, keys: IndexArray, is_near: BoolArray) -> FloatArray:
        """Return orthonormal columns along all of each node's skin facets, padded with zeros.

        They span the null space of Σ n nᵀ over those facets' normals n.
        """
        facets = self.skin_facets[is_near[self.skin_facets].any(axis=1)]
        facet_keys = _list_node_keys(facets)
        rows, nodes = np.nonzero(np.isin(facet_keys, keys))
        normals = facet_normals(self.coordinates[facets[rows]])
        axis_count = self.coordinates.shape[1]
        sums = np.zeros((len(keys), axis_count, axis_count))
        np.add.at(sums, np.searchsorted(keys, facet_keys[rows, nodes]), outer_squares(normals))
        eigenvalues, eigenvectors = np.linalg.eigh(sums)
        return np.where((eigenvalues < TANGENT_TOLERANCE)[:, None], eigenvectors, 0)


def _list_node_keys(simplices: IndexArray) -> IndexArray:
    """Return the keys of some simplices' quadratic nodes. Shape: (simplices, nodes)."""
    return EdgeValues.keys_of(node_vertex_pairs(simplices))


def _find_border(simplices: IndexArray) -> IndexArray:
    """Return the sides that are not shared by exactly two of some triangles or tetrahedra.

    Points and lines are returned as they are.
    """
    corner_count = simplices.shape[1]
    if not len(simplices) or corner_count <= 2:
        return simplices
    sides, sides_of_simplex = find_faces(simplices, corner_count - 2)
    return sides[np.bincount(sides_of_simplex.ravel()) != 2]
