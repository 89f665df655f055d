"""Renumbering the nodes of a matrix, so that neighbours are close together in memory."""

from dataclasses import dataclass

import numpy as np

from nhcs_fem.linalg.block_matrix import SparsityPattern
from nhcs_fem.utils.arrays import IndexArray
from nhcs_fem.utils.compiled import PREFETCH_DISTANCE, kernel, pointer, prefetch, run_threaded


@dataclass(frozen=True, eq=False)
class Renumbering:
    """A new numbering of the nodes of a square matrix.

    Attributes
    ----------
    order : (nodes,) int32
        New row i is old row `order[i]`. Within a row, the blocks keep their old sequence.
    pattern
        The sparsity pattern in the new numbering.
    """

    order: IndexArray
    pattern: SparsityPattern

    @classmethod
    def identity(cls, pattern: SparsityPattern) -> "Renumbering":
        """Keep the numbering as it is."""
        return cls(np.arange(pattern.row_count, dtype=np.int32), pattern)

    @classmethod
    def breadth_first(cls, pattern: SparsityPattern) -> "Renumbering":
        """Number the nodes breadth first. That also makes the aggregates tile the mesh well."""
        order, rank = _search_breadth_first(pattern.row_starts, pattern.columns)
        row_starts = np.zeros_like(pattern.row_starts)
        np.cumsum(pattern.row_lengths.take(order), out=row_starts[1:])
        columns = np.empty_like(pattern.columns)
        run_threaded(
            _renumber_columns,
            len(order),
            len(columns),
            order,
            rank,
            pattern.row_starts,
            pattern.columns,
            row_starts,
            columns,
        )
        return cls(order, SparsityPattern(row_starts, columns, pattern.column_count))


@kernel
def _search_breadth_first(
    row_starts: IndexArray, columns: IndexArray
) -> tuple[IndexArray, IndexArray]:
    """Return the nodes in breadth-first order, and the position of each node in that order."""
    node_count = len(row_starts) - 1
    queue = np.empty(node_count + 1, np.int32)
    is_queued = np.zeros(node_count, np.uint8)
    rank = np.empty(node_count, np.int32)
    queue_data = pointer(queue)
    is_queued_data = pointer(is_queued)
    starts_data = pointer(row_starts)
    columns_data = pointer(columns)
    tail = 0
    root = 0
    for head in range(node_count):
        if head == tail:  # The queue is empty, so start on another connected component.
            while is_queued[root]:
                root += 1
            queue_data[tail] = root
            is_queued_data[root] = 1
            tail += 1
        node = queue_data[head]
        rank[node] = head
        far_node = queue_data[min(head + 2 * PREFETCH_DISTANCE, tail - 1)]
        prefetch(starts_data, far_node)
        near_node = queue_data[min(head + PREFETCH_DISTANCE, tail - 1)]
        prefetch(columns_data, starts_data[near_node])
        for block in range(starts_data[node], starts_data[node + 1]):
            # Every neighbour is written, and only a new one is counted, which needs no branch.
            neighbour = columns_data[block]
            queue_data[tail] = neighbour
            tail += 1 - is_queued_data[neighbour]
            is_queued_data[neighbour] = 1
    return queue[:node_count], rank


@kernel
def _renumber_columns(
    start: int,
    stop: int,
    order: IndexArray,
    rank: IndexArray,
    old_row_starts: IndexArray,
    old_columns: IndexArray,
    new_row_starts: IndexArray,
    new_columns: IndexArray,
) -> None:
    """Fill `new_columns` for a range of the new rows."""
    old_columns_data = pointer(old_columns)
    new_columns_data = pointer(new_columns)
    rank_data = pointer(rank)
    for row in range(start, stop):
        later_row = min(row + PREFETCH_DISTANCE, stop - 1)
        prefetch(old_columns_data, old_row_starts[order[later_row]])
        shift = old_row_starts[order[row]] - new_row_starts[row]
        for block in range(new_row_starts[row], new_row_starts[row + 1]):
            new_columns_data[block] = rank_data[old_columns_data[block + shift]]
