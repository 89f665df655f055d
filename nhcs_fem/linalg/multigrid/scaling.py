"""Renumbering a matrix for locality and scaling it to a unit block diagonal.

After this, Jacobi's method is plain Richardson, coefficients of any size fit float32, and a fixed
unknown is a row of the identity.
"""

from dataclasses import dataclass

import numpy as np

from nhcs_fem.linalg.block_matrix import BlockMatrix, SparsityPattern
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.compiled import (
    PREFETCH_DISTANCE,
    StaticSize,
    kernel,
    pointer,
    prefetch,
    run_threaded,
    stack_array,
    static_size,
)

DEPENDENT = 1e-12  # a pivot this far below its diagonal entry is rounding: the unknown is dropped


class IndefiniteMatrixError(ArithmeticError):
    """The matrix has shown that it is not positive definite."""


@kernel
def _breadth_first(starts: Array, columns: Array) -> tuple[Array, Array]:
    rows = len(starts) - 1
    orders, seens, ranks = (
        np.empty(rows + 1, np.int32),
        np.zeros(rows, np.uint8),
        np.empty(rows, np.int32),
    )
    order, seen, first, column, tail, root = (
        pointer(orders),
        pointer(seens),
        pointer(starts),
        pointer(columns),
        0,
        0,
    )
    for head in range(rows):
        if head == tail:
            while seens[root]:
                root += 1
            order[tail], seen[root] = root, 1
            tail += 1
        ranks[order[head]] = head
        prefetch(first, order[min(head + 2 * PREFETCH_DISTANCE, tail - 1)])
        prefetch(column, first[order[min(head + PREFETCH_DISTANCE, tail - 1)]])
        for k in range(first[order[head]], first[order[head] + 1]):
            order[tail] = column[k]
            tail += 1 - seen[column[k]]
            seen[column[k]] = 1
    return orders[:rows], ranks


@kernel
def _renumber(
    start: int,
    stop: int,
    order: Array,
    rank: Array,
    starts: Array,
    columns: Array,
    new_starts: Array,
    result: Array,
) -> None:
    column, out, new = pointer(columns), pointer(result), pointer(rank)
    for row in range(start, stop):
        prefetch(column, starts[order[min(row + PREFETCH_DISTANCE, stop - 1)]])
        shift = starts[order[row]] - new_starts[row]
        for k in range(new_starts[row], new_starts[row + 1]):
            out[k] = new[column[k + shift]]


@dataclass(frozen=True, eq=False)
class Ordering:
    """New row i is old row `order[i]`, with its blocks in their old sequence."""

    order: Array
    pattern: SparsityPattern

    @classmethod
    def unchanged(cls, pattern: SparsityPattern) -> "Ordering":
        return cls(np.arange(pattern.row_count, dtype=np.int32), pattern)

    @classmethod
    def local(cls, pattern: SparsityPattern) -> "Ordering":
        """Breadth first, which keeps neighbours close in memory and makes aggregates tile well."""
        order, rank = _breadth_first(pattern.row_starts, pattern.columns)
        starts = np.zeros_like(pattern.row_starts)
        np.cumsum(np.diff(pattern.row_starts).take(order), out=starts[1:])
        columns = np.empty_like(pattern.columns)
        run_threaded(
            _renumber,
            len(order),
            len(columns),
            order,
            rank,
            pattern.row_starts,
            pattern.columns,
            starts,
            columns,
        )
        return cls(order, SparsityPattern(starts, columns, pattern.column_count))


@dataclass(frozen=True, eq=False)
class Scaled:
    """S A Sᵀ in the new order, where A's diagonal blocks are L Lᵀ and S = L⁻¹."""

    matrix: BlockMatrix
    single: BlockMatrix  # the same in float32
    inverse_roots: Array  # S: (rows, b, b), zero for fixed unknowns
    modes: Array  # Lᵀ times the near kernel: (rows, b, modes)


def scale(matrix: BlockMatrix, ordering: Ordering, free: Array, modes: Array) -> Scaled:
    """`free` (rows, b) and `modes` (rows, b, m) are in the old order."""
    old, new, (_, b, m) = matrix.pattern, ordering.pattern, modes.shape
    inverses, scaled_modes = np.empty((new.row_count, b, b)), np.empty_like(modes)
    data, single = np.empty_like(matrix.data), np.empty(matrix.data.shape, np.float32)
    shared = ordering.order, old.row_starts, matrix.data, new.row_starts, new.columns, inverses
    if any(
        run_threaded(
            _roots,
            new.row_count,
            2 * len(new.columns),
            shared,
            data,
            free,
            modes,
            scaled_modes,
            static_size(b),
            static_size(m),
        )
    ):
        raise IndefiniteMatrixError
    run_threaded(_scale, new.row_count, 2 * b * data.size, shared, data, single, static_size(b))
    return Scaled(BlockMatrix(new, data), BlockMatrix(new, single), inverses, scaled_modes)


@kernel
def _roots(
    start: int,
    stop: int,
    shared: tuple[Array, ...],
    moved: Array,
    free: Array,
    modes: Array,
    scaled_modes: Array,
    block: StaticSize,
    count: StaticSize,
) -> bool:
    order, old_starts, data, starts, columns, inverses = shared
    b, m, negative = len(block), len(count), False
    entry, out, column, s = pointer(data), pointer(moved), pointer(columns), pointer(inverses)
    root, given, mode = stack_array(data, block, block), pointer(modes), pointer(scaled_modes)
    for row in range(start, stop):
        old, at, diagonal = np.int64(order[row]), row * b * b, -1
        shift, soon = old_starts[old] - starts[row], order[min(row + PREFETCH_DISTANCE, stop - 1)]
        prefetch(pointer(old_starts), order[min(row + 2 * PREFETCH_DISTANCE, stop - 1)])
        prefetch(entry, old_starts[soon] * b * b)
        prefetch(entry, old_starts[soon] * b * b + 8)
        prefetch(given, soon * b * m)
        for k in range(starts[row], starts[row + 1]):
            diagonal = k if column[k] == row else diagonal
            for i in range(b * b):
                out[k * b * b + i] = entry[(k + shift) * b * b + i]
        for i in range(b * b):
            root[i], s[at + i] = 0, 0
        for j in range(b):
            if diagonal < 0 or not free[old, j]:
                continue
            whole = out[(diagonal * b + j) * b + j]
            pivot = whole
            for k in range(j):
                pivot -= root[j * b + k] ** 2
            negative |= pivot < -1e-6 * abs(whole)
            if pivot <= DEPENDENT * abs(whole):
                continue
            root[j * b + j] = np.sqrt(pivot)
            s[at + j * b + j] = inverse = 1 / root[j * b + j]
            for i in range(j + 1, b):
                value = out[(diagonal * b + i) * b + j]
                for k in range(j):
                    value -= root[i * b + k] * root[j * b + k]
                root[i * b + j] = value * inverse * free[old, i]
            for i in range(j):
                for k in range(i, j):
                    s[at + j * b + i] -= inverse * root[j * b + k] * s[at + k * b + i]
        for i in range(b):
            for j in range(m):
                value = 0.0
                for k in range(b):
                    value += root[k * b + i] * given[(old * b + k) * m + j]
                mode[(row * b + i) * m + j] = value
    return negative


@kernel
def _scale(
    start: int, stop: int, shared: tuple[Array, ...], data: Array, single: Array, block: StaticSize
) -> None:
    b, starts, column, s = len(block), shared[3], pointer(shared[4]), pointer(shared[5])
    out, short, half = pointer(data), pointer(single), stack_array(data, block, block)
    for row in range(start, stop):
        for k in range(starts[row], starts[row + 1]):
            other, at = np.int64(column[k]), k * b * b
            for i in range(b):
                for j in range(b):
                    value = 0.0
                    for n in range(i + 1):
                        value += s[(row * b + i) * b + n] * out[at + n * b + j]
                    half[i * b + j] = value
            for i in range(b):
                for j in range(b):
                    value = 0.0
                    for n in range(j + 1):
                        value += half[i * b + n] * s[(other * b + j) * b + n]
                    value = 1.0 if other == row and i == j else value
                    out[at + i * b + j], short[at + i * b + j] = value, value
