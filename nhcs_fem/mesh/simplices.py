"""Combinatorics and measure of arrays of simplices, one a row."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from math import factorial
from typing import ClassVar

import numpy as np

from nhcs_fem.utils.arrays import Array


def row_keys(rows: Array) -> Array:
    """One integer a row of non-negative integers, ordered as the rows are lexicographically."""
    base = int(rows.max(initial=0)) + 1
    keys = rows[:, 0].astype(np.int64)
    for column in rows.T[1:]:
        if (int(keys.max(initial=0)) + 1) * base >= 2**63:
            keys = np.unique(keys, return_inverse=True)[1]
        keys *= base
        keys += column
    return keys


def number_distinct_rows(rows: Array) -> tuple[Array, Array]:
    """Number the distinct rows in lexicographic order. Return one instance of each, and each row's number."""
    keys = row_keys(rows)
    order = np.argsort(keys)
    keys = keys[order]
    fresh = np.ones(len(rows), dtype=bool)
    fresh[1:] = keys[1:] != keys[:-1]
    number = np.empty(len(rows), dtype=np.int64)
    number[order] = np.cumsum(fresh) - 1
    return order[fresh], number


def concatenate_ranges(starts: Array, counts: Array) -> Array:
    """The ranges of `counts` numbers from `starts`, one after another."""
    ends = np.cumsum(counts)
    return np.asarray(
        np.repeat(starts - (ends - counts), counts) + np.arange(ends[-1] if len(ends) else 0)
    )


def local_faces(corner_count: int, k: int) -> Array:
    """The k-faces of a simplex with so many corners, in lexicographic order. Shape: (faces, k + 1)."""
    return np.array(list(combinations(range(corner_count), k + 1)), dtype=np.int64).reshape(
        -1, k + 1
    )


def find_faces(simplices: Array, k: int) -> tuple[Array, Array]:
    """The distinct k-faces, with ascending vertices, and those of each simplex.

    A simplex's faces are `local_faces` of its vertices taken in ascending order.
    Shapes: (faces, k + 1) and (simplices, faces a simplex).
    """
    if k == 0:  # vertices need no sorting to be told apart
        used = np.bincount(simplices.ravel()) > 0
        return np.flatnonzero(used)[:, None], (np.cumsum(used) - 1)[np.sort(simplices, axis=1)]
    local = local_faces(simplices.shape[1], k)
    every = np.sort(simplices, axis=1)[:, local].reshape(-1, k + 1)
    instance, number = number_distinct_rows(every)
    return every[instance], number.reshape(len(simplices), len(local))


def find_edges(simplices: Array) -> tuple[Array, Array]:
    """The distinct edges, as `faces` orders them, and each simplex's, by `local_faces` of its corners as they stand."""
    keys = EdgeValues.keys_of(simplices[:, local_faces(simplices.shape[1], 1)])
    instance, number = number_distinct_rows(keys.reshape(-1, 1))
    return np.column_stack(np.divmod(keys.ravel()[instance], EdgeValues.BASE)), number.reshape(
        keys.shape
    )


@dataclass(frozen=True, eq=False)
class EdgeValues:
    """A vector on each of some edges. Index it with pairs of vertices (..., 2), in either order: others give zero."""

    keys: Array  # ascending
    values: Array  # (edges, components)

    BASE: ClassVar[int] = 2**31

    @classmethod
    def keys_of(cls, pairs: Array) -> Array:
        first, second = pairs[..., 0].astype(np.int64), pairs[..., 1]
        return np.asarray(np.minimum(first, second) * cls.BASE + np.maximum(first, second))

    @classmethod
    def from_edges(cls, edges: Array, values: Array) -> "EdgeValues":
        """Where an edge is given twice, the first counts."""
        keys, first = np.unique(cls.keys_of(edges), return_index=True)
        return cls(keys, values[first])

    @cached_property
    def edges(self) -> Array:
        return np.column_stack(np.divmod(self.keys, self.BASE))

    def find(self, pairs: Array) -> Array:
        """Their rows; −1 for those that are not here."""
        wanted = self.keys_of(pairs)
        if not len(self.keys):
            return np.full(wanted.shape, -1)
        rows = np.minimum(np.searchsorted(self.keys, wanted), len(self.keys) - 1)
        return np.where(self.keys[rows] == wanted, rows, -1)

    def find_nearby_simplices(self, simplices: Array) -> Array:
        """The rows of the simplices that may have one of these edges."""
        touched = np.zeros(max(simplices.max(initial=0), self.edges.max(initial=0)) + 1, np.uint8)
        touched[self.edges] = 1
        return np.flatnonzero(sum(touched[corner] for corner in simplices.T) >= 2)

    def __getitem__(self, pairs: Array) -> Array:
        return np.asarray(
            np.vstack([self.values, np.zeros_like(self.values, shape=self.values.shape[1])])[
                self.find(pairs)
            ]
        )


def find_rows(table: Array, wanted: Array) -> Array:
    """Where each row of `wanted` stands in the lexicographically sorted `table`; -1 if nowhere."""
    if table.shape[1] > 1:
        # Few rows are wanted, so most of the table can be ruled out by its first column.
        near = np.flatnonzero(np.isin(table[:, 0], wanted[:, 0], kind="table"))
    else:
        near = np.arange(len(table))
    if len(near) == 0:
        return np.full(len(wanted), -1)
    keys = row_keys(np.concatenate([table[near], wanted]))
    known, sought = keys[: len(near)], keys[len(near) :]
    place = np.minimum(np.searchsorted(known, sought), len(near) - 1)
    return np.where(known[place] == sought, near[place], -1)


def permutation_signs(simplices: Array) -> Array:
    """+1 where a row is an even permutation of its sorted self, else -1."""
    odd = np.zeros(len(simplices), dtype=bool)
    for i, j in combinations(range(simplices.shape[1]), 2):
        odd ^= simplices[:, i] > simplices[:, j]
    return np.where(odd, -1, 1)


def measure_simplices(points: Array, simplices: Array) -> Array:
    """Length, area or volume of each simplex; 1 for a point. `points` has three columns."""
    k = simplices.shape[1] - 1
    if k == 0:
        return np.ones(len(simplices))
    spans = [points[simplices[:, i + 1]] - points[simplices[:, 0]] for i in range(k)]
    normal = spans[0] if k == 1 else np.cross(spans[0], spans[1])
    if k == 3:
        return np.abs(np.einsum("ij,ij->i", normal, spans[2])) / 6
    return np.sqrt(np.einsum("ij,ij->i", normal, normal)) / factorial(k)


def lump_to_vertices(simplices: Array, amounts: Array, vertex_count: int) -> Array:
    """Share each simplex's amount equally among its corners. Shape: (vertices,)."""
    corners = simplices.shape[1]
    return np.bincount(simplices.ravel(), np.repeat(amounts / corners, corners), vertex_count)
