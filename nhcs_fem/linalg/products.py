"""Products and transposes of block matrices. Patterns are found once; numbers can then be refreshed."""

import numpy as np

from nhcs_fem.linalg.block_matrix import BlockMatrix, SparsityPattern
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.compiled import (
    PREFETCH_DISTANCE,
    StaticSize,
    add_scaled,
    kernel,
    pointer,
    prefetch,
    run_threaded,
    stack_array,
    static_size,
)


@kernel
def _reach(
    start: int,
    stop: int,
    a_starts: Array,
    a_columns: Array,
    b_starts: Array,
    b_columns: Array,
    width: int,
    counts: Array,
) -> Array:
    a_first = pointer(a_starts)
    a_column = pointer(a_columns)
    b_first = pointer(b_starts)
    b_column = pointer(b_columns)
    seen, found, count = (
        np.full(width, -1, np.int32),
        np.empty(width + 16 * (stop - start) + 1, np.int32),
        0,
    )
    for row in range(start, stop):
        if count + width >= len(found):
            found = np.concatenate((found, np.empty_like(found)))
        before, last, out = count, pointer(seen), pointer(found)
        for k in range(a_first[row], a_first[row + 1]):
            prefetch(b_first, a_column[min(k + 2 * PREFETCH_DISTANCE, len(a_columns) - 1)])
            prefetch(b_column, b_first[a_column[min(k + PREFETCH_DISTANCE, len(a_columns) - 1)]])
            for m in range(b_first[a_column[k]], b_first[a_column[k] + 1]):
                column = b_column[m]
                out[count] = column  # written always and kept if new: no branch to mispredict
                count += last[column] != row
                last[column] = row
        counts[row + 1] = count - before
    seen[0] = 0  # keeps the array alive until its pointer's last use
    return found[:count]


def product_pattern(a: SparsityPattern, b: SparsityPattern) -> SparsityPattern:
    """The pattern of a product."""
    counts = np.zeros(a.row_count + 1, dtype=np.int64)
    arguments = a.row_starts, a.columns, b.row_starts, b.columns, b.column_count, counts
    columns = np.concatenate(run_threaded(_reach, a.row_count, 8 * len(a.columns), *arguments))
    return SparsityPattern(np.cumsum(counts), columns, b.column_count)


@kernel
def _multiply(
    start: int,
    stop: int,
    a: tuple[Array, ...],
    b: tuple[Array, ...],
    c: tuple[Array, ...],
    width: int,
    height: StaticSize,
    inner: StaticSize,
    lanes: StaticSize,
) -> Array:
    r, s, n = len(height), len(inner), len(lanes)
    a_first, a_column, left = pointer(a[0]), pointer(a[1]), pointer(a[2])
    b_first, b_column, right = pointer(b[0]), pointer(b[1]), pointer(b[2])
    c_first, c_column, out = pointer(c[0]), pointer(c[1]), pointer(c[2])
    slots = np.empty(width, np.int64)
    slot, total = pointer(slots), stack_array(c[2], height, lanes)
    for row in range(start, stop):
        for k in range(c_first[row], c_first[row + 1]):
            slot[c_column[k]] = k * r * n
            for i in range(r * n):
                out[k * r * n + i] = 0
        for k in range(a_first[row], a_first[row + 1]):
            for m in range(b_first[a_column[k]], b_first[a_column[k] + 1]):
                for i in range(r * n):
                    total[i] = 0
                for j in range(s):
                    for i in range(r):
                        add_scaled(
                            total, i * n, left[(k * r + i) * s + j], right, (m * s + j) * n, lanes
                        )
                at = slot[b_column[m]]
                for i in range(r):
                    add_scaled(out, at + i * n, 1.0, total, i * n, lanes)
    return slots


def multiply(a: BlockMatrix, b: BlockMatrix, pattern: SparsityPattern) -> BlockMatrix:
    """a @ b, given the product's pattern."""
    (_, r, s), n = a.data.shape, b.data.shape[2]
    product = BlockMatrix(pattern, np.empty((len(pattern.columns), r, n)))
    arrays = [(m.pattern.row_starts, m.pattern.columns, m.data) for m in (a, b, product)]
    run_threaded(
        _multiply,
        pattern.row_count,
        8 * a.data.size,
        *arrays,
        pattern.column_count,
        static_size(r),
        static_size(s),
        static_size(n),
    )
    return product


@kernel
def group_by_key(keys: Array, key_count: int) -> tuple[Array, Array]:
    """Counting sort: where each key's run starts, and the positions in that order. Negative keys are left out."""
    starts = np.zeros(key_count + 2, np.int64)
    for key in keys:
        starts[key + 2] += key >= 0
    for key in range(key_count):
        starts[key + 2] += starts[key + 1]
    positions = np.empty(starts[-1], np.int32)
    for position in range(len(keys)):
        if keys[position] >= 0:
            positions[starts[keys[position] + 1]] = position
            starts[keys[position] + 1] += 1
    return starts[:-1], positions


class Transposer:
    """Transposes matrices of one pattern."""

    def __init__(self, pattern: SparsityPattern) -> None:
        starts, self.source = group_by_key(pattern.columns, pattern.column_count)
        rows = np.repeat(np.arange(pattern.row_count, dtype=np.int32), np.diff(pattern.row_starts))
        self.pattern = SparsityPattern(starts, rows.take(self.source), pattern.row_count)

    def __call__(self, matrix: BlockMatrix) -> BlockMatrix:
        blocks, r, c = matrix.data.shape
        data = np.empty((blocks, c, r))
        run_threaded(
            _transpose,
            blocks,
            data.size,
            self.source,
            matrix.data,
            data,
            static_size(r),
            static_size(c),
        )
        return BlockMatrix(self.pattern, data)


@kernel
def _transpose(
    start: int,
    stop: int,
    sources: Array,
    data: Array,
    result: Array,
    height: StaticSize,
    width: StaticSize,
) -> None:
    r, c, source, entry, out = (
        len(height),
        len(width),
        pointer(sources),
        pointer(data),
        pointer(result),
    )
    for k in range(start, stop):
        for i in range(r):
            for j in range(c):
                out[(k * c + j) * r + i] = entry[(source[k] * r + i) * c + j]
