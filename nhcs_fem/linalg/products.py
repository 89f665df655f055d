"""Products and transposes of block matrices. Patterns are found once; numbers can then be refreshed."""

import numpy as np

from nhcs_fem.linalg.blocks import Blocks, Pattern
from nhcs_fem.support.arrays import Array
from nhcs_fem.support.compiled import AHEAD, Size, add_scaled, kernel, pointer, prefetch, scratch, size, threaded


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
    seen, found, count = np.full(width, -1, np.int32), np.empty(width + 16 * (stop - start) + 1, np.int32), 0
    for row in range(start, stop):
        if count + width >= len(found):
            found = np.concatenate((found, np.empty_like(found)))
        before, last, out = count, pointer(seen), pointer(found)
        for k in range(a_first[row], a_first[row + 1]):
            prefetch(b_first, a_column[min(k + 2 * AHEAD, len(a_columns) - 1)])
            prefetch(b_column, b_first[a_column[min(k + AHEAD, len(a_columns) - 1)]])
            for m in range(b_first[a_column[k]], b_first[a_column[k] + 1]):
                column = b_column[m]
                out[count] = column  # written always and kept if new: no branch to mispredict
                count += last[column] != row
                last[column] = row
        counts[row + 1] = count - before
    seen[0] = 0  # keeps the array alive until its pointer's last use
    return found[:count]


def product_pattern(a: Pattern, b: Pattern) -> Pattern:
    """The pattern of a product."""
    counts = np.zeros(a.rows + 1, dtype=np.int64)
    arguments = a.starts, a.columns, b.starts, b.columns, b.width, counts
    columns = np.concatenate(threaded(_reach, a.rows, 8 * len(a.columns), *arguments))
    return Pattern(np.cumsum(counts), columns, b.width)


@kernel
def _multiply(
    start: int,
    stop: int,
    a: tuple[Array, ...],
    b: tuple[Array, ...],
    c: tuple[Array, ...],
    width: int,
    height: Size,
    inner: Size,
    lanes: Size,
) -> Array:
    r, s, n = len(height), len(inner), len(lanes)
    a_first, a_column, left = pointer(a[0]), pointer(a[1]), pointer(a[2])
    b_first, b_column, right = pointer(b[0]), pointer(b[1]), pointer(b[2])
    c_first, c_column, out = pointer(c[0]), pointer(c[1]), pointer(c[2])
    slots = np.empty(width, np.int64)
    slot, total = pointer(slots), scratch(c[2], height, lanes)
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
                        add_scaled(total, i * n, left[(k * r + i) * s + j], right, (m * s + j) * n, lanes)
                at = slot[b_column[m]]
                for i in range(r):
                    add_scaled(out, at + i * n, 1.0, total, i * n, lanes)
    return slots


def multiply(a: Blocks, b: Blocks, pattern: Pattern) -> Blocks:
    """a @ b, given the product's pattern."""
    (_, r, s), n = a.data.shape, b.data.shape[2]
    product = Blocks(pattern, np.empty((len(pattern.columns), r, n)))
    arrays = [(m.pattern.starts, m.pattern.columns, m.data) for m in (a, b, product)]
    threaded(_multiply, pattern.rows, 8 * a.data.size, *arrays, pattern.width, size(r), size(s), size(n))
    return product


@kernel
def group(keys: Array, count: int) -> tuple[Array, Array]:
    """Counting sort: where each key's run starts, and the positions in that order. Negative keys are left out."""
    starts = np.zeros(count + 2, np.int64)
    for key in keys:
        starts[key + 2] += key >= 0
    for key in range(count):
        starts[key + 2] += starts[key + 1]
    positions = np.empty(starts[-1], np.int32)
    for position in range(len(keys)):
        if keys[position] >= 0:
            positions[starts[keys[position] + 1]] = position
            starts[keys[position] + 1] += 1
    return starts[:-1], positions


class Transposer:
    """Transposes matrices of one pattern."""

    def __init__(self, pattern: Pattern) -> None:
        starts, self.source = group(pattern.columns, pattern.width)
        rows = np.repeat(np.arange(pattern.rows, dtype=np.int32), np.diff(pattern.starts))
        self.pattern = Pattern(starts, rows.take(self.source), pattern.rows)

    def __call__(self, matrix: Blocks) -> Blocks:
        blocks, r, c = matrix.data.shape
        data = np.empty((blocks, c, r))
        threaded(_transpose, blocks, data.size, self.source, matrix.data, data, size(r), size(c))
        return Blocks(self.pattern, data)


@kernel
def _transpose(start: int, stop: int, sources: Array, data: Array, result: Array, height: Size, width: Size) -> None:
    r, c, source, entry, out = len(height), len(width), pointer(sources), pointer(data), pointer(result)
    for k in range(start, stop):
        for i in range(r):
            for j in range(c):
                out[(k * c + j) * r + i] = entry[(source[k] * r + i) * c + j]
