"""The numeric factorization, S A S = L Lᵀ, where the diagonal S gives the matrix a unit diagonal.

The method is left-looking. Each panel in turn gathers its entries of the matrix, subtracts the products of the earlier
panels that reach it, and is then factorized. So nothing but L is stored. Panels are stored by rows, which Fortran
reads as their transposes.
"""

from typing import NamedTuple

import numpy as np

from nhcs_fem.linalg.block_matrix import BlockMatrix
from nhcs_fem.linalg.cholesky.lapack import (
    LEFT,
    PLAIN,
    TRANSPOSED,
    UPPER,
    Routines,
    call_fortran,
    offset,
    routines,
    serial_blas,
)
from nhcs_fem.linalg.cholesky.symbolic import WIDEST, Panels, Schedule, SymbolicFactor, Updates
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.compiled import kernel, pointer, run_threaded

STRIP = 384  # So many rows of an update are computed at once, so that they are still in the cache when they are added.


class _Matrix(NamedTuple):
    """The block matrix, with the order of its nodes and the scale of each degree of freedom in that order."""

    starts: Array
    columns: Array
    blocks: Array
    order: Array
    rank: Array
    scales: Array


class _Job(NamedTuple):
    """What the kernels work on."""

    matrix: _Matrix
    panels: Panels
    updates: Updates
    entries: Array
    routines: Routines


def factorise(symbolic: SymbolicFactor, matrix: BlockMatrix, scales: Array) -> Array | None:
    """Compute the entries of L, or return None if the matrix is not positive definite.

    Parameters
    ----------
    scales
        The diagonal of S, in the order of elimination. Where it is zero, the row becomes that of the identity.
    """
    panels, updates = symbolic.layout
    pattern = matrix.pattern
    ordered = _Matrix(
        pattern.row_starts,
        pattern.columns,
        matrix.data,
        symbolic.node_order,
        symbolic.node_rank,
        scales,
    )
    job = _Job(ordered, panels, updates, np.zeros(symbolic.entries), routines())
    schedule = symbolic.schedule
    threads = len(schedule.thread_starts) - 1
    with serial_blas():
        if not all(
            run_threaded(_factorise_subtrees, threads, int(symbolic.multiply_adds), job, schedule)
        ):
            return None
        for supernode in schedule.top[
            :, 0
        ].tolist():  # Here the threads share the rows of each panel.
            width = int(panels.first_columns[supernode + 1] - panels.first_columns[supernode])
            height = int(panels.row_starts[supernode + 1] - panels.row_starts[supernode])
            run_threaded(_update_some_rows, height, height * width * WIDEST, job, supernode)
            if not _factorise_diagonal(job, supernode):
                return None
            run_threaded(
                _solve_below_diagonal,
                height - width,
                (height - width) * width * width // 16,
                job,
                supernode,
            )
    return job.entries


@kernel
def _factorise_subtrees(first_thread: int, last_thread: int, job: _Job, schedule: Schedule) -> bool:
    panels = job.panels
    place_of = np.empty(len(job.matrix.scales), np.int32)
    products = np.empty(STRIP * WIDEST)
    for subtree in range(schedule.thread_starts[first_thread], schedule.thread_starts[last_thread]):
        for supernode in range(schedule.subtrees[subtree, 0], schedule.subtrees[subtree, 1]):
            width = panels.first_columns[supernode + 1] - panels.first_columns[supernode]
            height = panels.row_starts[supernode + 1] - panels.row_starts[supernode]
            _update_rows(np.int64(0), height, job, supernode, place_of, products)
            if not _factorise_diagonal(job, supernode):
                return False
            _solve_below_diagonal(np.int64(0), height - width, job, supernode)
    return True


@kernel
def _update_some_rows(start: int, stop: int, job: _Job, supernode: int) -> None:
    _update_rows(
        start,
        stop,
        job,
        supernode,
        np.empty(len(job.matrix.scales), np.int32),
        np.empty(STRIP * WIDEST),
    )


@kernel
def _update_rows(
    start: int, stop: int, job: _Job, supernode: int, place_of: Array, products: Array
) -> None:
    """Fill some rows of a panel with the matrix, less the products of earlier panels. The last two are scratch."""
    panels = job.panels
    rows = pointer(panels.rows)
    first_column = panels.first_columns[supernode]
    width = panels.first_columns[supernode + 1] - first_column
    panel = offset(pointer(job.entries), panels.entry_starts[supernode])
    for place in range(start, stop):
        place_of[rows[panels.row_starts[supernode] + place]] = place
    lowest_row = rows[panels.row_starts[supernode] + start]
    highest_row = rows[panels.row_starts[supernode] + stop - 1]
    _copy_matrix(job.matrix, panel, first_column, width, place_of, lowest_row, highest_row)

    product = pointer(products)
    for update in range(job.updates.starts[supernode], job.updates.starts[supernode + 1]):
        source = job.updates.sources[update]
        depth = panels.first_columns[source + 1] - panels.first_columns[source]
        height = panels.row_starts[source + 1] - panels.row_starts[source]
        source_rows = offset(rows, panels.row_starts[source])
        source_panel = offset(pointer(job.entries), panels.entry_starts[source])

        # The source's rows from `first` on, `count` of them, are columns of this panel.
        first = job.updates.first_rows[update]
        count = 0
        while first + count < height and source_rows[first + count] < first_column + width:
            count += 1
        columns = offset(source_rows, first)
        adjoining = columns[count - 1] - columns[0] == count - 1
        begin = first
        while begin < height and source_rows[begin] < lowest_row:
            begin += 1
        end = height
        while end > begin and source_rows[end - 1] > highest_row:
            end -= 1

        for strip in range(begin, end, STRIP):
            length = min(STRIP, end - strip)
            right = offset(source_panel, first * depth)
            left = offset(source_panel, strip * depth)
            call_fortran(
                job.routines.gemm, TRANSPOSED, PLAIN, count, length, depth,
                1.0, right, depth, left, depth, 0.0, product, count,
            )  # fmt: skip
            for i in range(length):
                target = place_of[source_rows[strip + i]] * width - first_column
                if adjoining:  # This loop is vectorized, and the other cannot be.
                    target += columns[0]
                    for j in range(count):
                        panel[target + j] -= product[i * count + j]
                else:
                    for j in range(count):
                        panel[target + columns[j]] -= product[i * count + j]


@kernel
def _copy_matrix(
    matrix: _Matrix,
    panel: Array,
    first_column: int,
    width: int,
    place_of: Array,
    lowest_row: int,
    highest_row: int,
) -> None:
    """Copy the scaled matrix into a range of a panel's rows."""
    size = matrix.blocks.shape[1]
    blocks = pointer(matrix.blocks)
    scales = pointer(matrix.scales)
    for node in range(first_column // size, (first_column + width) // size):
        for k in range(matrix.starts[matrix.order[node]], matrix.starts[matrix.order[node] + 1]):
            first_row = matrix.rank[matrix.columns[k]] * size
            for row in range(max(first_row, lowest_row), min(first_row + size, highest_row + 1)):
                for i in range(size):
                    column = node * size + i
                    if scales[row] != 0 and scales[column] != 0:
                        entry = blocks[(k * size + i) * size + row - first_row]
                        panel[place_of[row] * width + column - first_column] = (
                            entry * scales[row] * scales[column]
                        )
    for column in range(max(first_column, lowest_row), min(first_column + width, highest_row + 1)):
        panel[(column - first_column) * (width + 1)] = 1


@kernel
def _factorise_diagonal(job: _Job, supernode: int) -> bool:
    """Factorize the square at the top of a panel, and say whether it was positive definite."""
    width = job.panels.first_columns[supernode + 1] - job.panels.first_columns[supernode]
    panel = offset(pointer(job.entries), job.panels.entry_starts[supernode])
    failure = np.zeros(1, np.int32)
    call_fortran(job.routines.potrf, UPPER, width, panel, width, pointer(failure))
    return bool(failure[0] == 0 and panel[width * width - 1] > 0)


@kernel
def _solve_below_diagonal(start: int, stop: int, job: _Job, supernode: int) -> None:
    """Divide some of the rows below that square by its factor."""
    width = job.panels.first_columns[supernode + 1] - job.panels.first_columns[supernode]
    panel = offset(pointer(job.entries), job.panels.entry_starts[supernode])
    below = offset(panel, (width + start) * width)
    call_fortran(
        job.routines.trsm,
        LEFT,
        UPPER,
        TRANSPOSED,
        PLAIN,
        width,
        stop - start,
        1.0,
        panel,
        width,
        below,
        width,
    )
