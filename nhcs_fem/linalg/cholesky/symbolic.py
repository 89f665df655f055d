"""The symbolic factorization: where the Cholesky factor L has entries, and what it will cost to compute them.

Consecutive columns of L that have the same rows below them form a *supernode*. Its entries are stored as one dense
*panel*, row after row, whose first rows are the supernode's own columns.
"""

import heapq
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nhcs_fem.linalg.block_matrix import SparsityPattern
from nhcs_fem.linalg.cholesky.ordering import elimination_order
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.compiled import kernel, thread_count

WIDEST = 256  # A supernode has at most so many columns. That is enough for BLAS to run at its full speed.
# A supernode may store zeros if that makes it wider: this share of its entries, and more while it is narrow.
ZEROS, ZEROS_TIMES_WIDTH = 0.04, 2.5
THREADED_FROM = 2e7  # With fewer multiply-adds than this, one thread factorizes the whole matrix.
UNEVEN = 1.05  # The busiest thread may have this many times the mean work.


class Panels(NamedTuple):
    """The layout of L, with the degrees of freedom numbered in their order of elimination."""

    first_columns: Array  # (supernodes + 1,)
    row_starts: Array  # (supernodes + 1,) where each panel's part of `rows` begins
    rows: Array  # ascending within each panel
    entry_starts: Array  # (supernodes + 1,) where each panel begins among the entries of L


class Updates(NamedTuple):
    """For each supernode, the earlier supernodes that have rows among its columns, and so must update it."""

    starts: Array  # (supernodes + 1,)
    sources: Array
    first_rows: Array  # The first such row's place in the source's panel.


class Schedule(NamedTuple):
    """Subtrees of the elimination tree, which threads can take side by side, and the supernodes above them."""

    thread_starts: Array  # (threads + 1,) where each thread's part of `subtrees` begins
    subtrees: Array  # (subtrees, 2) ranges of supernodes
    top: Array  # (supernodes above, 2) likewise, each a range of one


@dataclass(frozen=True, eq=False)
class SymbolicFactor:
    """All that a factorization needs to know of a symmetric pattern. It serves every matrix with that pattern."""

    pattern: SparsityPattern
    dofs_per_node: int
    node_order: Array  # The nodes, in their order of elimination.
    node_rank: Array  # Each node's place in that order.
    first_nodes: Array  # (supernodes + 1,) the rank of each supernode's first node
    heights: Array  # (supernodes,) the nodes among each panel's rows
    parents: Array  # (supernodes,) in the elimination tree; -1 for a root

    @classmethod
    def of(cls, pattern: SparsityPattern, dofs_per_node: int) -> "SymbolicFactor":
        """Order the nodes and count the entries of L. This takes little memory, however large L would be."""
        order = elimination_order(pattern)
        rank = np.argsort(order).astype(np.int32)
        parents = _elimination_tree(pattern.row_starts, pattern.columns, order, rank)

        # Renumbering the tree in postorder changes no fill, and makes each subtree a range of columns.
        new_rank = _postorder(parents)
        postorder = np.argsort(new_rank)
        parents = np.append(new_rank, np.int32(-1))[parents[postorder]]
        order = order[postorder]
        rank = new_rank[rank]

        counts = _column_counts(pattern.row_starts, pattern.columns, order, parents, rank)
        first_nodes = _find_supernodes(parents, counts, dofs_per_node)
        last_nodes = first_nodes[1:] - 1
        heights = np.diff(first_nodes) + counts[last_nodes] - 1
        supernode_parents = np.searchsorted(first_nodes, parents[last_nodes], side="right") - 1
        return cls(pattern, dofs_per_node, order, rank, first_nodes, heights, supernode_parents)

    @cached_property
    def entries(self) -> int:
        """The numbers that L stores."""
        return int(np.diff(self.first_nodes) @ self.heights) * self.dofs_per_node**2

    @cached_property
    def multiply_adds(self) -> float:
        """The arithmetic of one numeric factorization."""
        return float(self._supernode_work.sum())

    @cached_property
    def _supernode_work(self) -> Array:
        widths = np.diff(self.first_nodes) * float(self.dofs_per_node)
        below = self.heights * self.dofs_per_node - widths
        return np.asarray(widths**3 / 6 + below * widths * (widths + below) / 2)

    @cached_property
    def dof_order(self) -> Array:
        """The degrees of freedom, in their order of elimination."""
        return self._dofs_of(self.node_order)

    def _dofs_of(self, nodes: Array) -> Array:
        components = np.arange(self.dofs_per_node, dtype=np.int32)
        return np.ravel(nodes[:, None] * self.dofs_per_node + components)

    @cached_property
    def layout(self) -> tuple[Panels, Updates]:
        """The rows of each panel, and the panels that update it."""
        size = self.dofs_per_node
        widths = np.diff(self.first_nodes)
        supernode_of = np.arange(len(widths)).repeat(widths)
        row_starts = np.concatenate([[0], np.cumsum(self.heights)])
        entry_starts = np.concatenate([[0], np.cumsum(widths * self.heights)])
        graph = self.pattern.row_starts, self.pattern.columns, self.node_order, self.node_rank
        rows, update_counts, sources, first_rows = _panel_rows(
            *graph, supernode_of, self.parents, row_starts
        )
        panels = Panels(
            self.first_nodes * size, row_starts * size, self._dofs_of(rows), entry_starts * size**2
        )
        return panels, Updates(np.cumsum(update_counts), sources.copy(), first_rows * size)

    @cached_property
    def schedule(self) -> Schedule:
        """Take roots off the heaviest subtrees until the rest can be shared evenly among the threads."""
        threads = thread_count()
        if threads == 1 or self.multiply_adds < THREADED_FROM:
            return Schedule(
                np.array([0, 1]), np.array([[0, len(self.parents)]]), np.empty((0, 2), np.int64)
            )
        first_descendants = _first_descendants(self.parents)
        work_before = np.concatenate([[0], np.cumsum(self._supernode_work)])
        subtree_work = work_before[1:] - work_before[first_descendants]

        def children_of(parent: int) -> list[tuple[float, int]]:
            return [
                (-subtree_work[child], child)
                for child in np.flatnonzero(self.parents == parent).tolist()
            ]

        roots = sorted(children_of(-1))
        top: list[int] = []
        while True:
            shares, loads = _share_out(roots, threads)
            if max(loads) <= UNEVEN * np.mean(loads) or max(loads) < THREADED_FROM / threads:
                break
            top.append(roots[0][1])
            roots = list(heapq.merge(roots[1:], sorted(children_of(top[-1]))))
        chosen = np.array([root for share in shares for root in share], np.int64)
        above = np.sort(np.array(top, np.int64))
        return Schedule(
            thread_starts=np.cumsum([0, *map(len, shares)]),
            subtrees=np.column_stack([first_descendants[chosen], chosen + 1]),
            top=np.column_stack([above, above + 1]),
        )


def _share_out(roots: list[tuple[float, int]], threads: int) -> tuple[list[list[int]], list[float]]:
    """Give each subtree, heaviest first, to the thread that has least to do. `roots` holds minus their work."""
    shares: list[list[int]] = [[] for _ in range(threads)]
    loads = [0.0] * threads
    for minus_work, root in roots:
        idlest = loads.index(min(loads))
        shares[idlest].append(root)
        loads[idlest] -= minus_work
    return shares, loads


@kernel
def _elimination_tree(starts: Array, columns: Array, order: Array, rank: Array) -> Array:
    """Give each column's parent, which is the first row below the diagonal in that column of L, by Liu's method."""
    parents = np.empty(len(order), np.int32)
    shortcut = np.empty(len(order), np.int32)  # The highest ancestor that is known so far.
    for row in range(len(order)):
        parents[row] = -1
        shortcut[row] = -1
        for k in range(starts[order[row]], starts[order[row] + 1]):
            column = rank[columns[k]]
            while 0 <= column < row:
                ancestor = shortcut[column]
                shortcut[column] = row
                if ancestor < 0:
                    parents[column] = row
                column = ancestor
    return parents


@kernel
def _postorder(parents: Array) -> Array:
    """Give each node of a forest a new number, such that its descendants come just before it."""
    count = len(parents)
    sizes = np.ones(count, np.int32)
    for node in range(count):
        if parents[node] >= 0:
            sizes[parents[node]] += sizes[node]
    numbers = np.empty(count, np.int32)
    next_number = np.empty(
        count + 1, np.int32
    )  # For the next child of each node. The last entry is for roots.
    next_number[count] = count - 1
    for node in range(count - 1, -1, -1):
        numbers[node] = next_number[parents[node]]
        next_number[parents[node]] -= sizes[node]
        next_number[node] = numbers[node] - 1
    return numbers


@kernel
def _first_descendants(parents: Array) -> Array:
    first = np.empty(len(parents), np.int64)
    for node in range(len(parents)):
        first[node] = node
    for node in range(len(parents)):
        if parents[node] >= 0:
            first[parents[node]] = min(first[parents[node]], first[node])
    return first


@kernel
def _column_counts(
    starts: Array, columns: Array, order: Array, parents: Array, rank: Array
) -> Array:
    """Count the entries in each column of L, with its diagonal, by the method of Gilbert, Ng and Peyton.

    Row i of L covers the paths in the tree from the columns of row i of the matrix up to i. Mark +1 at each such
    column, -1 where its path meets the previous one's, and -1 above i. A column's count is the sum over its subtree.
    """
    count = len(order)
    marks = np.zeros(count, np.int64)
    previous_column = np.empty(count, np.int32)
    ancestor = np.empty(
        count, np.int32
    )  # A finished column points up the tree, and any other at itself.
    for column in range(count):
        previous_column[column] = -1
        ancestor[column] = column
    for column in range(count):
        for k in range(starts[order[column]], starts[order[column] + 1]):
            row = rank[columns[k]]
            if row <= column:
                continue
            marks[column] += 1
            meeting = previous_column[row]
            previous_column[row] = column
            if meeting >= 0:
                while ancestor[meeting] != meeting:
                    ancestor[meeting] = ancestor[ancestor[meeting]]
                    meeting = ancestor[meeting]
                marks[meeting] -= 1
        if previous_column[column] < 0:  # No path reaches this diagonal entry.
            marks[column] += 1
        if parents[column] >= 0:
            marks[parents[column]] += marks[column] - 1
            ancestor[column] = parents[column]
    return marks


@kernel
def _find_supernodes(parents: Array, counts: Array, dofs_per_node: int) -> Array:
    """Give the first column of each supernode. A supernode takes in its last child unless that stores many zeros."""
    firsts = np.empty(len(parents) + 1, np.int64)
    nonzeros = np.empty(len(parents), np.int64)
    last = -1
    for column in range(len(parents)):
        last += 1
        firsts[last] = column
        nonzeros[last] = counts[column]
        while last > 0 and 0 <= parents[firsts[last] - 1] <= column:
            width = column + 1 - firsts[last - 1]
            stored = width * (width + 1) // 2 + width * (counts[column] - 1)
            zeros = 1 - (nonzeros[last - 1] + nonzeros[last]) / stored
            if width * dofs_per_node > WIDEST or zeros > min(
                ZEROS + ZEROS_TIMES_WIDTH / (width * dofs_per_node), 0.4
            ):
                break
            last -= 1
            nonzeros[last] += nonzeros[last + 1]
    firsts[last + 1] = len(parents)
    return firsts[: last + 2]


@kernel
def _panel_rows(
    starts: Array,
    columns: Array,
    order: Array,
    rank: Array,
    supernode_of: Array,
    parents: Array,
    row_starts: Array,
) -> tuple[Array, Array, Array, Array]:
    """Append each row to the panels that have it, which lie on the paths up the tree from its entries."""
    rows = np.empty(row_starts[-1], np.int32)
    filled = row_starts[:-1].copy()
    update_counts = np.zeros(len(parents) + 1, np.int64)
    sources = np.empty(len(rows), np.int32)
    first_rows = np.empty(len(rows), np.int32)
    updates = 0
    for row in range(len(order)):
        target = supernode_of[row]
        rows[filled[target]] = row
        filled[target] += 1
        for k in range(starts[order[row]], starts[order[row] + 1]):
            source = supernode_of[rank[columns[k]]]
            while source < target and rows[filled[source] - 1] != row:
                if supernode_of[rows[filled[source] - 1]] != target:
                    sources[updates] = source
                    first_rows[updates] = filled[source] - row_starts[source]
                    update_counts[target + 1] += 1
                    updates += 1
                rows[filled[source]] = row
                filled[source] += 1
                source = parents[source]
    return rows, update_counts, sources[:updates], first_rows[:updates]
