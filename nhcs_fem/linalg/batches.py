"""Batches of vectors, and the operations on their columns.

A *batch* is a C-contiguous array of shape (dofs, 1) or (dofs, SIMD_BATCH_SIZE). The numbers of one
row lie side by side in memory and fill a SIMD register, so one pass over a matrix serves every
column. Inside a kernel, a column of a batch is called a *lane*.
"""

from collections.abc import Iterator

import numpy as np

from nhcs_fem.utils.arrays import FloatArray, IndexArray
from nhcs_fem.utils.compiled import StaticSize, kernel, pointer, run_threaded, static_size

SIMD_BATCH_SIZE = 8
# With fewer columns than this, padding them to a full batch costs more than it saves.
MIN_COLUMNS_FOR_SIMD = 3
# The compiler vectorises a loop over this many numbers, but not a loop over one row of a batch.
STRIP_LENGTH = 16 * SIMD_BATCH_SIZE


def plan_batches(column_count: int, use_simd: bool = True) -> Iterator[tuple[range, IndexArray]]:
    """Divide some columns into batches. Without `use_simd`, each column is a batch by itself.

    Yields
    ------
    columns : range
        The columns that the batch covers.
    padded_columns : (batch,)
        The same columns, with the last one repeated until the batch is full.
    """
    start = 0
    while start < column_count:
        if use_simd and column_count - start >= MIN_COLUMNS_FOR_SIMD:
            stop = start + SIMD_BATCH_SIZE
        else:
            stop = start + 1
        padded_columns = np.minimum(np.arange(start, stop), column_count - 1)
        yield range(start, min(stop, column_count)), padded_columns
        start = stop


def split_into_batches(x: FloatArray) -> Iterator[tuple[range, FloatArray]]:
    """Yield the columns of `x` as padded batches, each after the range of columns that it covers.

    An array that is already a writable batch is not copied.
    """
    column_count = x.shape[1]
    if column_count in (1, SIMD_BATCH_SIZE):
        yield range(column_count), np.require(x, requirements=["C", "W"])
        return
    for columns, padded_columns in plan_batches(column_count):
        yield columns, x.take(padded_columns, axis=1)


def join_columns(arrays: list[FloatArray]) -> FloatArray:
    """Put the columns of some arrays side by side. A single array is returned without a copy."""
    if len(arrays) == 1:
        return arrays[0]
    return np.concatenate(arrays, axis=1)


def column_dots(x: FloatArray, y: FloatArray) -> FloatArray:
    """Return the inner product of each column of `x` with the same column of `y`.

    The sums are taken in float64, and without waking the threads of BLAS.
    """
    work = x.size // 2
    first_sum, *other_sums = run_threaded(
        column_dots_over_rows, len(x), work, x, y, static_size(x.shape[1])
    )
    return np.asarray(sum(other_sums, first_sum))


def column_norms(x: FloatArray) -> FloatArray:
    """Return the Euclidean norm of each column of a batch."""
    return np.asarray(np.sqrt(column_dots(x, x)))


@kernel
def column_dots_over_rows(
    start: int, stop: int, x: FloatArray, y: FloatArray, lanes: StaticSize
) -> FloatArray:
    """Return the part of `column_dots` that comes from a range of rows. Kernels can call this."""
    lane_count = len(lanes)
    x_data = pointer(x)
    y_data = pointer(y)
    sums = np.zeros(STRIP_LENGTH)
    sums_data = pointer(sums)
    for strip_start in range(start * lane_count, stop * lane_count, STRIP_LENGTH):
        for i in range(min(STRIP_LENGTH, stop * lane_count - strip_start)):
            sums_data[i] += x_data[strip_start + i] * y_data[strip_start + i]
    # Position i of a strip belongs to lane i % lane_count.
    for i in range(lane_count, STRIP_LENGTH):
        sums_data[i % lane_count] += sums_data[i]
    return sums[:lane_count]


@kernel
def scale_columns(x: FloatArray, factors: FloatArray) -> None:
    """Multiply each column of a batch by its factor, in place.

    This is `x *= factors`, which NumPy is slow to broadcast along so short an axis.
    """
    x_data = pointer(x)
    tiled_factors = np.empty(STRIP_LENGTH)
    for i in range(STRIP_LENGTH):
        tiled_factors[i] = factors[i % len(factors)]
    for strip_start in range(0, x.size, STRIP_LENGTH):
        for i in range(min(STRIP_LENGTH, x.size - strip_start)):
            x_data[strip_start + i] *= tiled_factors[i]
