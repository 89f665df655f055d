"""The symbolic factorisation: where the Cholesky factor L has entries, and what they will cost.

Consecutive columns of L that have the same rows below them form a *supernode*. Its entries are
stored as one dense *panel*, row after row. The panel's *width* is its number of columns, and its
*height* is its number of rows, of which the first are the supernode's own columns.
"""

import heapq
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nhcs_fem.linalg.block_matrix import SparsityPattern
from nhcs_fem.linalg.cholesky.elimination_tree import (
    count_column_entries,
    find_first_descendants,
    find_parents,
    number_in_postorder,
)
from nhcs_fem.linalg.cholesky.ordering import find_elimination_order
from nhcs_fem.utils.arrays import FloatArray, IndexArray
from nhcs_fem.utils.compiled import kernel, thread_count

# A supernode has at most this many columns. That is enough for BLAS to run at its full speed.
MAX_PANEL_WIDTH = 256
# A supernode may store zeros if that makes it wider. Their fraction of its entries is at most
# ZERO_FRACTION + NARROW_PANEL_ALLOWANCE / width, and never more than MAX_ZERO_FRACTION.
ZERO_FRACTION = 0.04
NARROW_PANEL_ALLOWANCE = 2.5
MAX_ZERO_FRACTION = 0.4
# With fewer multiply-adds than this, one thread factorises the whole matrix.
MIN_THREADED_WORK = 2e7
# The busiest thread may have this many times the mean work.
MAX_IMBALANCE = 1.05


class Panels(NamedTuple):
    """The layout of L, with the degrees of freedom numbered in their order of elimination.

    Attributes
    ----------
    first_columns : (supernodes + 1,)
        The first column of each supernode.
    row_starts : (supernodes + 1,)
        Where each panel's part of `rows` begins.
    rows
        The rows of all the panels, in ascending order within each.
    entry_starts : (supernodes + 1,)
        Where each panel begins among the entries of L.
    """

    first_columns: IndexArray
    row_starts: IndexArray
    rows: IndexArray
    entry_starts: IndexArray


class Updates(NamedTuple):
    """For each supernode, the earlier ones that have rows among its columns, and so update it.

    Attributes
    ----------
    starts : (supernodes + 1,)
        Where each supernode's part of the other two arrays begins.
    sources : (updates,)
        The earlier supernode.
    first_rows : (updates,)
        The position in the source's panel of the first such row.
    """

    starts: IndexArray
    sources: IndexArray
    first_rows: IndexArray


class Layout(NamedTuple):
    """The panels of L, and the updates between them."""

    panels: Panels
    updates: Updates


class Schedule(NamedTuple):
    """The subtrees that threads can take side by side, and the supernodes above those subtrees.

    Attributes
    ----------
    thread_starts : (threads + 1,)
        Where each thread's part of `subtrees` begins.
    subtrees : (subtrees, 2)
        The start and the stop of each subtree's range of supernodes.
    top : (supernodes above, 2)
        The other supernodes in ascending order, each as a range of one.
    """

    thread_starts: IndexArray
    subtrees: IndexArray
    top: IndexArray


@dataclass(frozen=True, eq=False)
class SymbolicFactor:
    """All that a factorisation needs to know of a symmetric pattern, for every matrix that has it.

    Attributes
    ----------
    node_order : (nodes,)
        The nodes, in their order of elimination.
    node_rank : (nodes,)
        The position of each node in that order.
    first_nodes : (supernodes + 1,)
        The rank of each supernode's first node.
    heights : (supernodes,)
        The height of each panel, counted in nodes.
    parents : (supernodes,)
        The parent of each supernode in the elimination tree, or -1 for a root.
    """

    pattern: SparsityPattern
    dofs_per_node: int
    node_order: IndexArray
    node_rank: IndexArray
    first_nodes: IndexArray
    heights: IndexArray
    parents: IndexArray

    @classmethod
    def from_pattern(cls, pattern: SparsityPattern, dofs_per_node: int) -> "SymbolicFactor":
        """Order the nodes and count the entries of L, in little memory however large L is."""
        order = find_elimination_order(pattern)
        rank = np.argsort(order).astype(np.int32)
        parents = find_parents(pattern.row_starts, pattern.columns, order, rank)

        # Renumbering the tree in postorder changes no fill, and makes each subtree a range.
        new_rank = number_in_postorder(parents)
        postorder = np.argsort(new_rank)
        new_rank_or_root = np.append(new_rank, np.int32(-1))
        parents = new_rank_or_root[parents[postorder]]
        order = order[postorder]
        rank = new_rank[rank]

        counts = count_column_entries(pattern.row_starts, pattern.columns, order, rank, parents)
        first_nodes = _find_supernodes(parents, counts, dofs_per_node)
        last_nodes = first_nodes[1:] - 1
        return cls(
            pattern=pattern,
            dofs_per_node=dofs_per_node,
            node_order=order,
            node_rank=rank,
            first_nodes=first_nodes,
            heights=np.diff(first_nodes) + counts[last_nodes] - 1,
            parents=np.searchsorted(first_nodes, parents[last_nodes], side="right") - 1,
        )

    @cached_property
    def entry_count(self) -> int:
        """How many numbers L stores."""
        return int(np.diff(self.first_nodes) @ self.heights) * self.dofs_per_node**2

    @cached_property
    def multiply_adds(self) -> float:
        """The arithmetic of one numeric factorisation."""
        return float(self._supernode_work.sum())

    @cached_property
    def _supernode_work(self) -> FloatArray:
        """The multiply-adds that factorise each panel and subtract its products from later ones."""
        widths = np.diff(self.first_nodes) * float(self.dofs_per_node)
        rows_below = self.heights * self.dofs_per_node - widths
        return np.asarray(widths**3 / 6 + rows_below * widths * (widths + rows_below) / 2)

    @cached_property
    def dof_order(self) -> IndexArray:
        """The degrees of freedom, in their order of elimination."""
        return self._dofs_of(self.node_order)

    def _dofs_of(self, nodes: IndexArray) -> IndexArray:
        components = np.arange(self.dofs_per_node, dtype=np.int32)
        return np.ravel(nodes[:, None] * self.dofs_per_node + components)

    @cached_property
    def layout(self) -> Layout:
        """The rows of each panel, and the panels that update it."""
        widths = np.diff(self.first_nodes)
        supernode_of = np.arange(len(widths)).repeat(widths)
        row_starts = np.concatenate([[0], np.cumsum(self.heights)])
        entry_starts = np.concatenate([[0], np.cumsum(widths * self.heights)])
        rows, node_updates = _find_panel_rows(
            self.pattern.row_starts,
            self.pattern.columns,
            self.node_order,
            self.node_rank,
            supernode_of,
            self.parents,
            row_starts,
        )

        # So far everything counts nodes, and the result counts degrees of freedom.
        dofs_per_node = self.dofs_per_node
        panels = Panels(
            first_columns=self.first_nodes * dofs_per_node,
            row_starts=row_starts * dofs_per_node,
            rows=self._dofs_of(rows),
            entry_starts=entry_starts * dofs_per_node**2,
        )
        updates = Updates(
            starts=node_updates.starts,
            sources=node_updates.sources.copy(),  # This frees the longer array under the view.
            first_rows=node_updates.first_rows * dofs_per_node,
        )
        return Layout(panels, updates)

    @cached_property
    def schedule(self) -> Schedule:
        """The division of the work among threads.

        The root is taken off the heaviest subtree, again and again, until the subtrees that remain
        can be divided evenly.
        """
        threads = thread_count()
        if threads == 1 or self.multiply_adds < MIN_THREADED_WORK:
            return Schedule(
                thread_starts=np.array([0, 1]),
                subtrees=np.array([[0, len(self.parents)]]),
                top=np.empty((0, 2), np.int64),
            )
        first_descendants = find_first_descendants(self.parents)
        work_before = np.concatenate([[0], np.cumsum(self._supernode_work)])
        subtree_work = work_before[1:] - work_before[first_descendants]

        def heaviest_first(root: int) -> tuple[float, int]:
            return -subtree_work[root], root

        def sort_children(parent: int) -> list[int]:
            children: list[int] = np.flatnonzero(self.parents == parent).tolist()
            return sorted(children, key=heaviest_first)

        roots = sort_children(-1)
        top = []
        while True:
            roots_by_thread, thread_work = _assign_to_threads(roots, subtree_work, threads)
            is_even = max(thread_work) <= MAX_IMBALANCE * np.mean(thread_work)
            if is_even or max(thread_work) < MIN_THREADED_WORK / threads:
                break
            heaviest, *lighter = roots
            top.append(heaviest)
            roots = list(heapq.merge(lighter, sort_children(heaviest), key=heaviest_first))

        subtree_roots = np.concatenate([np.array(group, np.int64) for group in roots_by_thread])
        top_supernodes = np.sort(np.array(top, np.int64))
        return Schedule(
            thread_starts=np.cumsum([0, *map(len, roots_by_thread)]),
            subtrees=np.column_stack([first_descendants[subtree_roots], subtree_roots + 1]),
            top=np.column_stack([top_supernodes, top_supernodes + 1]),
        )


def _assign_to_threads(
    roots: list[int], subtree_work: FloatArray, threads: int
) -> tuple[list[list[int]], list[float]]:
    """Give each subtree in turn to the idlest thread. Return each thread's roots and work."""
    roots_by_thread: list[list[int]] = [[] for _ in range(threads)]
    thread_work = [0.0] * threads
    for root in roots:
        idlest = thread_work.index(min(thread_work))
        roots_by_thread[idlest].append(root)
        thread_work[idlest] += subtree_work[root]
    return roots_by_thread, thread_work


@kernel
def _find_supernodes(
    parents: IndexArray, column_counts: IndexArray, dofs_per_node: int
) -> IndexArray:
    """Return the first column of each supernode, and then the number of columns.

    Each column starts as a supernode by itself. It then takes in the child just before it, for as
    long as the panel stays narrow enough and stores few enough zeros.
    """
    first_columns = np.empty(len(parents) + 1, np.int64)
    nonzero_counts = np.empty(len(parents), np.int64)
    last = -1  # The supernode that ends at the current column.
    for column in range(len(parents)):
        last += 1
        first_columns[last] = column
        nonzero_counts[last] = column_counts[column]
        while last > 0 and 0 <= parents[first_columns[last] - 1] <= column:
            width = column + 1 - first_columns[last - 1]
            stored_count = width * (width + 1) // 2 + width * (column_counts[column] - 1)
            zero_fraction = 1 - (nonzero_counts[last - 1] + nonzero_counts[last]) / stored_count
            width_in_dofs = width * dofs_per_node
            allowed_fraction = min(
                ZERO_FRACTION + NARROW_PANEL_ALLOWANCE / width_in_dofs, MAX_ZERO_FRACTION
            )
            if width_in_dofs > MAX_PANEL_WIDTH or zero_fraction > allowed_fraction:
                break
            last -= 1
            nonzero_counts[last] += nonzero_counts[last + 1]
    first_columns[last + 1] = len(parents)
    return first_columns[: last + 2]


@kernel
def _find_panel_rows(
    row_starts: IndexArray,
    columns: IndexArray,
    order: IndexArray,
    rank: IndexArray,
    supernode_of: IndexArray,
    parents: IndexArray,
    panel_row_starts: IndexArray,
) -> tuple[IndexArray, Updates]:
    """Return the rows of all the panels, and the updates between them, both counted in nodes.

    Each row is appended to the panels that have it. Those lie on the paths up the tree from the
    row's entries in the matrix.
    """
    rows = np.empty(panel_row_starts[-1], np.int32)
    row_ends = panel_row_starts[:-1].copy()  # Where each panel's rows end so far.
    update_counts = np.zeros(len(parents) + 1, np.int64)
    sources = np.empty(len(rows), np.int32)
    first_rows = np.empty(len(rows), np.int32)
    update_count = 0
    for row in range(len(order)):
        target = supernode_of[row]
        rows[row_ends[target]] = row
        row_ends[target] += 1
        for block in range(row_starts[order[row]], row_starts[order[row] + 1]):
            source = supernode_of[rank[columns[block]]]
            while source < target and rows[row_ends[source] - 1] != row:
                is_first_row_in_target = supernode_of[rows[row_ends[source] - 1]] != target
                if is_first_row_in_target:
                    sources[update_count] = source
                    first_rows[update_count] = row_ends[source] - panel_row_starts[source]
                    update_counts[target + 1] += 1
                    update_count += 1
                rows[row_ends[source]] = row
                row_ends[source] += 1
                source = parents[source]
    for supernode in range(len(parents)):
        update_counts[supernode + 1] += update_counts[supernode]
    return rows, Updates(update_counts, sources[:update_count], first_rows[:update_count])
