"""Combinatorics and measure of arrays of simplices.

A k-simplex is a point, a segment, a triangle or a tetrahedron, for k from 0 to 3. It is stored as a
row of k + 1 vertex numbers, which are its *corners*. Its j-faces are the j-simplices among those
corners.

Faces are numbered in the lexicographic order of their ascending vertices. A saved surrogate model
stores tensors in that numbering, so it must not change.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from math import factorial
from typing import ClassVar, NamedTuple

import numpy as np

from nhcs_fem.utils.arrays import Array, BoolArray, FloatArray, IndexArray


class Faces(NamedTuple):
    """The distinct faces of one dimension k that some simplices have."""

    # (faces, k + 1) The vertices ascend in each row, and the rows are in lexicographic order.
    vertices: IndexArray
    of_simplex: IndexArray  # (simplices, faces of a simplex) the numbers of each simplex's faces


def number_distinct_rows(rows: IndexArray) -> tuple[IndexArray, IndexArray]:
    """Number the distinct rows of an array of non-negative integers, in lexicographic order.

    Returns
    -------
    representatives : (distinct rows,)
        The position in `rows` of one copy of each distinct row, which need not be the first copy.
    numbers : (rows,)
        The number that each row is given.
    """
    keys = _lexicographic_keys(rows)
    order = np.argsort(keys)
    keys = keys[order]
    is_new = np.ones(len(rows), dtype=bool)
    is_new[1:] = keys[1:] != keys[:-1]
    numbers = np.empty(len(rows), dtype=np.int64)
    numbers[order] = np.cumsum(is_new) - 1
    return order[is_new], numbers


def find_rows(table: IndexArray, wanted: IndexArray) -> IndexArray:
    """Return the position of each `wanted` row in a lexicographically sorted `table`, or -1."""
    if table.shape[1] > 1:
        # Few rows are wanted, so most of the table can be ruled out by its first column.
        candidates = np.flatnonzero(np.isin(table[:, 0], wanted[:, 0], kind="table"))
    else:
        candidates = np.arange(len(table))
    if len(candidates) == 0:
        return np.full(len(wanted), -1)
    keys = _lexicographic_keys(np.concatenate([table[candidates], wanted]))
    candidate_keys = keys[: len(candidates)]
    wanted_keys = keys[len(candidates) :]
    positions = np.minimum(np.searchsorted(candidate_keys, wanted_keys), len(candidates) - 1)
    return np.where(candidate_keys[positions] == wanted_keys, candidates[positions], -1)


def _lexicographic_keys(rows: IndexArray) -> IndexArray:
    """Encode each row of non-negative integers as one integer, keeping the rows' order."""
    base = int(rows.max(initial=0)) + 1
    keys = rows[:, 0].astype(np.int64)
    for column in rows.T[1:]:
        would_overflow = (int(keys.max(initial=0)) + 1) * base >= 2**63
        if would_overflow:
            _, keys = np.unique(keys, return_inverse=True)
        keys *= base
        keys += column
    return keys


def concatenate_ranges(starts: IndexArray, counts: IndexArray) -> IndexArray:
    """Concatenate `range(start, start + count)` for each start and count, without a loop."""
    ends = np.cumsum(counts)
    total = ends[-1] if len(ends) else 0
    return np.asarray(np.repeat(starts - (ends - counts), counts) + np.arange(total))


def mask_of(indices: IndexArray, count: int) -> BoolArray:
    """Return a Boolean array of length `count` that is true at the `indices`, of any shape."""
    mask = np.zeros(count, dtype=bool)
    mask[indices] = True
    return mask


def local_faces(corner_count: int, k: int) -> IndexArray:
    """List the k-faces of one simplex by its corners, in lexicographic order.

    The result has the shape (faces, k + 1). A triangle's edges are (0, 1), (0, 2) and (1, 2).
    """
    faces = list(combinations(range(corner_count), k + 1))
    return np.array(faces, dtype=np.int64).reshape(-1, k + 1)


def edge_pairs(simplices: IndexArray) -> IndexArray:
    """Return the two vertices of each simplex's edges, in the order of `local_faces`.

    The result has the shape (simplices, edges of a simplex, 2).
    """
    return simplices[:, local_faces(simplices.shape[1], 1)]


def find_faces(simplices: IndexArray, k: int) -> Faces:
    """Find the distinct k-faces of some simplices.

    A simplex lists its faces as the `local_faces` of its vertices *taken in ascending order*.
    """
    if k == 0:  # Vertices need no sorting to be told apart.
        is_used = np.bincount(simplices.ravel()) > 0
        vertex_numbers = np.cumsum(is_used) - 1
        return Faces(np.flatnonzero(is_used)[:, None], vertex_numbers[np.sort(simplices, axis=1)])
    face_corners = local_faces(simplices.shape[1], k)
    repeated_faces = np.sort(simplices, axis=1)[:, face_corners].reshape(-1, k + 1)
    representatives, numbers = number_distinct_rows(repeated_faces)
    return Faces(
        repeated_faces[representatives], numbers.reshape(len(simplices), len(face_corners))
    )


def find_edges(simplices: IndexArray) -> Faces:
    """Find the distinct edges of some simplices, numbered as `find_faces` numbers them.

    A simplex lists its edges as the `local_faces` of its corners *as they stand*, which is the
    order of a quadratic element's mid-side nodes.
    """
    keys = EdgeValues.keys_of(edge_pairs(simplices))
    representatives, numbers = number_distinct_rows(keys.reshape(-1, 1))
    edges = np.column_stack(np.divmod(keys.ravel()[representatives], EdgeValues.BASE))
    return Faces(edges, numbers.reshape(keys.shape))


@dataclass(frozen=True, eq=False)
class EdgeValues:
    """A sparse map from edges to vectors, such as the offsets of mid-side nodes.

    `edge_values[pairs]` looks up pairs of vertices of shape (..., 2), in either order. An edge that
    is not stored gives zero, and so does a vertex that is paired with itself.
    """

    keys: IndexArray  # (edges,) ascending, as `keys_of` gives them
    values: Array  # (edges, components)

    BASE: ClassVar[int] = 2**31  # exceeds every vertex number

    @classmethod
    def keys_of(cls, pairs: IndexArray) -> IndexArray:
        """Encode pairs of vertices (..., 2) as integers that do not depend on a pair's order."""
        first = pairs[..., 0].astype(np.int64)
        second = pairs[..., 1]
        return np.asarray(np.minimum(first, second) * cls.BASE + np.maximum(first, second))

    @classmethod
    def from_edges(cls, edges: IndexArray, values: Array) -> "EdgeValues":
        """Store a vector for each of some edges. If an edge is repeated, its first value counts."""
        keys, first_rows = np.unique(cls.keys_of(edges), return_index=True)
        return cls(keys, values[first_rows])

    @cached_property
    def edges(self) -> IndexArray:
        """The stored edges, with ascending vertices. Shape: (edges, 2)."""
        return np.column_stack(np.divmod(self.keys, self.BASE))

    def with_fallback(self, fallback: "EdgeValues") -> "EdgeValues":
        """Return these values, together with those of `fallback` on the edges that have none."""
        edges = np.vstack([self.edges, fallback.edges])
        return EdgeValues.from_edges(edges, np.vstack([self.values, fallback.values]))

    def find(self, pairs: IndexArray) -> IndexArray:
        """Return the row of each pair of vertices (..., 2), or -1 if that edge is not stored."""
        wanted_keys = self.keys_of(pairs)
        if not len(self.keys):
            return np.full(wanted_keys.shape, -1)
        rows = np.minimum(np.searchsorted(self.keys, wanted_keys), len(self.keys) - 1)
        return np.where(self.keys[rows] == wanted_keys, rows, -1)

    def find_nearby_simplices(self, simplices: IndexArray) -> IndexArray:
        """Return the rows of the simplices that have at least two corners on stored edges.

        This is a quick filter: only such a simplex can have a stored edge.
        """
        vertex_count = max(simplices.max(initial=0), self.edges.max(initial=0)) + 1
        on_stored_edge = np.zeros(vertex_count, np.uint8)
        on_stored_edge[self.edges] = 1
        corner_counts = sum(on_stored_edge[corner] for corner in simplices.T)
        return np.flatnonzero(corner_counts >= 2)

    def __getitem__(self, pairs: IndexArray) -> Array:
        # An edge that is not stored has the row -1, which is the appended row of zeros.
        zeros = np.zeros_like(self.values, shape=self.values.shape[1])
        return np.asarray(np.vstack([self.values, zeros])[self.find(pairs)])


def permutation_signs(simplices: IndexArray) -> IndexArray:
    """Return the sign, +1 or -1, of the permutation that sorts each simplex's vertices."""
    is_odd = np.zeros(len(simplices), dtype=bool)
    for i, j in combinations(range(simplices.shape[1]), 2):
        is_odd ^= simplices[:, i] > simplices[:, j]
    return np.where(is_odd, -1, 1)


def measure_simplices(points: FloatArray, simplices: IndexArray) -> FloatArray:
    """Return the length, area or volume of each simplex, or 1 for a point.

    `points` has the shape (vertices, 3).
    """
    dim = simplices.shape[1] - 1
    if dim == 0:
        return np.ones(len(simplices))
    edges = [points[simplices[:, i + 1]] - points[simplices[:, 0]] for i in range(dim)]
    if dim == 1:
        return np.sqrt(np.einsum("ij,ij->i", edges[0], edges[0]))
    normals = np.cross(edges[0], edges[1])
    if dim == 2:
        return np.sqrt(np.einsum("ij,ij->i", normals, normals)) / factorial(dim)
    return np.abs(np.einsum("ij,ij->i", normals, edges[2])) / factorial(dim)


def edge_lengths(points: FloatArray, edges: IndexArray) -> FloatArray:
    """Return the length of each edge (edges, 2), for points with any number of coordinates."""
    return np.asarray(np.linalg.norm(points[edges[:, 1]] - points[edges[:, 0]], axis=1))


def side_lengths(corners: FloatArray) -> FloatArray:
    """Return the lengths of the sides of segments or triangles, from their corners' positions.

    `corners` has the shape (simplices, corners, axes), and the result (simplices, corners).
    """
    return np.asarray(np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2))


def lump_to_vertices(simplices: IndexArray, amounts: FloatArray, vertex_count: int) -> FloatArray:
    """Divide each simplex's amount equally among its corners, and sum at each vertex."""
    corner_count = simplices.shape[1]
    corner_amounts = np.repeat(amounts / corner_count, corner_count)
    sums: Array = np.bincount(simplices.ravel(), corner_amounts, minlength=vertex_count)
    return sums
