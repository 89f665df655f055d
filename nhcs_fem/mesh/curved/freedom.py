"""The directions in which the nodes of a refined mesh can move without changing the body.

When refinement puts new nodes on a curved boundary, the cells there may turn inside out. So
`untangle.py` moves other nodes to make room, and this module tells it where they may go.

A node inside the body may go anywhere. A node on a flat face may slide within the face, and one on
the edge between two flat faces may slide along that edge. The following nodes are fixed:

- the nodes on curved surfaces;
- the vertices of the original mesh;
- the nodes on the outline of a group, or of any other set that a load or a support may act on.

Three meshes are involved. The *refined* mesh comes from the *coarse* mesh by one refinement. The
*original* mesh is the one that was read, perhaps several refinements earlier. Refinement keeps the
numbers of existing vertices, so a coarse vertex has the same number in the refined mesh.

The *skin* is the set of facets on the boundary, between regions, or in a group.

A node of a quadratic cell is given as a pair of vertices: (a, b) for the mid-side node of the edge
ab, and (a, a) for the vertex a. Its *key* is that pair encoded as one integer.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from nhcs_fem.mesh.curved.element import facet_normals, node_vertex_pairs
from nhcs_fem.mesh.curved.implicit import outer_squares
from nhcs_fem.mesh.simplices import EdgeValues, find_faces, mask_of
from nhcs_fem.utils.arrays import BoolArray, FloatArray, IndexArray

# A unit vector d is tangent to all of a node's facets if Σ (d · n)², over their normals n, is below
# this. So facets within about 1e-4 radians of one another count as one plane.
TANGENT_TOLERANCE = 1e-8


@dataclass(frozen=True, eq=False)
class Outlines:
    """The sets of a coarse mesh's simplices that must keep their shapes in a refined mesh.

    Attributes
    ----------
    outlined
        Sets whose nodes are fixed on the set's outline, and free inside it. A set of points or
        lines has no inside, so all its nodes are fixed.
    pinned
        Sets whose nodes are all fixed, such as two periodic faces, whose nodes must keep matching.
    split_simplices
        Splits coarse simplices. It returns the refined simplices, and the row that each came from.
    """

    outlined: Sequence[IndexArray]
    pinned: Sequence[IndexArray]
    split_simplices: Callable[[IndexArray], tuple[IndexArray, IndexArray]]

    def find_fixed_keys(self, is_of_interest: BoolArray) -> IndexArray:
        """Return the keys of the nodes that these sets fix, near some coarse vertices.

        `is_of_interest` is a mask, indexed by the coarse vertices. To save time, only the simplices
        that have such a vertex are split. So the result is right only for a node all of whose
        surrounding coarse simplices have one.
        """
        keys: list[IndexArray] = [np.empty(0, np.int64)]
        for simplices in self.pinned:
            keys.append(_list_node_keys(self._split_nearby(simplices, is_of_interest)).ravel())
        for simplices in self.outlined:
            outline = _find_outline(self._split_nearby(simplices, is_of_interest))
            keys.append(_list_node_keys(outline).ravel())
        return np.concatenate(keys)

    def _split_nearby(self, simplices: IndexArray, is_of_interest: BoolArray) -> IndexArray:
        children, _ = self.split_simplices(simplices[is_of_interest[simplices].any(axis=1)])
        return children


@dataclass(frozen=True, eq=False)
class NodeFreedom:
    """The constraints on the motion of a refined mesh's nodes.

    Attributes
    ----------
    coordinates : (vertices, axes)
        Those of the refined mesh, before any node has moved.
    parent_vertices : (vertices, 2)
        The two coarse vertices that each vertex lies between. For a coarse vertex a, it is (a, a).
    skin_facets : (facets, dimension)
        The vertices of the refined mesh's skin facets.
    curved_edges : (edges, 2)
        The curved edges of that skin. The fitted surfaces decide where their nodes go.
    original_vertex_count
        The number of vertices of the original mesh, which come first.
    outlines
        The sets that must keep their shapes.
    """

    coordinates: FloatArray
    parent_vertices: IndexArray
    skin_facets: IndexArray
    curved_edges: IndexArray
    original_vertex_count: int
    outlines: Outlines

    def compute_projectors(self, vertex_pairs: IndexArray) -> FloatArray:
        """Return the projector onto each node's free directions. Shape: (nodes, axes, axes).

        `vertex_pairs` (nodes, 2) gives the nodes, in the ascending order of their keys. A fixed
        node's projector is zero.
        """
        keys = EdgeValues.keys_of(vertex_pairs)
        vertex_count = len(self.coordinates)
        free_directions = self._find_tangent_directions(keys, mask_of(vertex_pairs, vertex_count))

        # Each coarse simplex that holds one of the nodes has at least one of these vertices.
        is_parent_vertex = mask_of(self.parent_vertices[vertex_pairs], vertex_count)
        is_fixed = np.isin(keys, _list_node_keys(self.curved_edges))
        is_fixed |= np.isin(keys, self.outlines.find_fixed_keys(is_parent_vertex))
        first_vertices, second_vertices = vertex_pairs.T
        is_vertex = first_vertices == second_vertices
        is_fixed |= is_vertex & (first_vertices < self.original_vertex_count)
        free_directions[is_fixed] = 0
        return np.asarray(free_directions @ free_directions.transpose(0, 2, 1))

    def _find_tangent_directions(self, keys: IndexArray, is_in_pair: BoolArray) -> FloatArray:
        """Return a basis of the directions that are tangent to all the skin facets at each node.

        That is the null space of Σ n nᵀ over those facets' normals n. The basis vectors are the
        columns of a matrix (axes, axes) for each node, whose other columns are zero. `is_in_pair`
        marks the vertices that the nodes lie between, so that other facets can be skipped.
        """
        facets = self.skin_facets[is_in_pair[self.skin_facets].any(axis=1)]
        facet_keys = _list_node_keys(facets)
        rows, local_nodes = np.nonzero(np.isin(facet_keys, keys))
        normals = facet_normals(self.coordinates[facets[rows]])
        axis_count = self.coordinates.shape[1]
        sums = np.zeros((len(keys), axis_count, axis_count))
        node_rows = np.searchsorted(keys, facet_keys[rows, local_nodes])
        np.add.at(sums, node_rows, outer_squares(normals))
        eigenvalues, eigenvectors = np.linalg.eigh(sums)
        return np.where((eigenvalues < TANGENT_TOLERANCE)[:, None], eigenvectors, 0)


def _list_node_keys(simplices: IndexArray) -> IndexArray:
    """Return the keys of some simplices' quadratic nodes. Shape: (simplices, nodes)."""
    return EdgeValues.keys_of(node_vertex_pairs(simplices))


def _find_outline(simplices: IndexArray) -> IndexArray:
    """Return the outline of a set of triangles or tetrahedra.

    It consists of the sides that do not have exactly two of the simplices. A set of points or lines
    is its own outline.
    """
    corner_count = simplices.shape[1]
    if not len(simplices) or corner_count <= 2:
        return simplices
    side_dim = corner_count - 2
    sides, sides_of_simplex = find_faces(simplices, side_dim)
    return sides[np.bincount(sides_of_simplex.ravel()) != 2]
