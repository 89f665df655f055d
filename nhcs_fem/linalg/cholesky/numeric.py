"""The numeric factorisation S A S = L Lᵀ, where the diagonal S gives the matrix a unit diagonal.

The method is left-looking. Each panel in turn gathers its entries of the matrix, subtracts the
products of the earlier panels that reach it, and is then factorised. So nothing but L is stored.
Panels are stored by rows, which Fortran reads as their transposes.
"""

from typing import NamedTuple

import numpy as np

from nhcs_fem.linalg.block_matrix import BlockMatrix
from nhcs_fem.linalg.cholesky.lapack import (
    LEFT,
    NOT_TRANSPOSED,
    TRANSPOSED,
    UPPER,
    Routines,
    call_fortran,
    find_routines,
    offset_pointer,
    serial_blas,
)
from nhcs_fem.linalg.cholesky.symbolic import (
    MAX_PANEL_WIDTH,
    Panels,
    Schedule,
    SymbolicFactor,
    Updates,
)
from nhcs_fem.utils.arrays import FloatArray, IndexArray
from nhcs_fem.utils.compiled import kernel, pointer, run_threaded

# This many rows of an update are computed at once, so that they are still in the processor's cache
# when they are subtracted.
STRIP_HEIGHT = 384


class _OrderedMatrix(NamedTuple):
    """The arrays of a block matrix, with its order of elimination and the diagonal of S."""

    row_starts: IndexArray
    columns: IndexArray
    blocks: FloatArray
    node_order: IndexArray
    node_rank: IndexArray
    scales: FloatArray


class _Factorisation(NamedTuple):
    """All that the kernels work on. They fill in the `entries` of L."""

    matrix: _OrderedMatrix
    panels: Panels
    updates: Updates
    entries: FloatArray
    routines: Routines


def factorise(
    symbolic: SymbolicFactor, matrix: BlockMatrix, scales: FloatArray
) -> FloatArray | None:
    """Compute the entries of L, or return None if the matrix is not positive definite.

    Parameters
    ----------
    scales : (dofs,)
        The diagonal of S, in the order of elimination. Where it is zero, the row becomes that of
        the identity.
    """
    panels, updates = symbolic.layout
    factorisation = _Factorisation(
        matrix=_OrderedMatrix(*matrix.arrays, symbolic.node_order, symbolic.node_rank, scales),
        panels=panels,
        updates=updates,
        entries=np.zeros(symbolic.entry_count),
        routines=find_routines(),
    )
    schedule = symbolic.schedule
    threads = len(schedule.thread_starts) - 1
    work = int(symbolic.multiply_adds)
    with serial_blas():
        if not all(run_threaded(_factorise_subtrees, threads, work, factorisation, schedule)):
            return None
        for supernode in schedule.top[:, 0].tolist():
            if not _factorise_panel_in_threads(factorisation, supernode):
                return None
    return factorisation.entries


def _factorise_panel_in_threads(factorisation: _Factorisation, supernode: int) -> bool:
    """Factorise one panel, whose rows the threads share. Say whether it was positive definite."""
    panels = factorisation.panels
    width = int(panels.first_columns[supernode + 1] - panels.first_columns[supernode])
    height = int(panels.row_starts[supernode + 1] - panels.row_starts[supernode])
    update_work = height * width * MAX_PANEL_WIDTH
    run_threaded(_allocate_and_update_rows, height, update_work, factorisation, supernode)
    if not _factorise_diagonal(factorisation, supernode):
        return False
    rows_below = height - width
    solve_work = rows_below * width * width // 16
    run_threaded(_solve_below_diagonal, rows_below, solve_work, factorisation, supernode)
    return True


@kernel
def _factorise_subtrees(
    first_thread: int, last_thread: int, factorisation: _Factorisation, schedule: Schedule
) -> bool:
    """Factorise the subtrees of a range of threads. Say whether all were positive definite."""
    panels = factorisation.panels
    position_of_row = np.empty(len(factorisation.matrix.scales), np.int32)
    products = np.empty(STRIP_HEIGHT * MAX_PANEL_WIDTH)
    first_row = np.int64(0)  # With a literal zero, numba would compile the callees a second time.
    for subtree in range(schedule.thread_starts[first_thread], schedule.thread_starts[last_thread]):
        for supernode in range(schedule.subtrees[subtree, 0], schedule.subtrees[subtree, 1]):
            width = panels.first_columns[supernode + 1] - panels.first_columns[supernode]
            height = panels.row_starts[supernode + 1] - panels.row_starts[supernode]
            _update_rows(first_row, height, factorisation, supernode, position_of_row, products)
            if not _factorise_diagonal(factorisation, supernode):
                return False
            _solve_below_diagonal(first_row, height - width, factorisation, supernode)
    return True


@kernel
def _allocate_and_update_rows(
    start: int, stop: int, factorisation: _Factorisation, supernode: int
) -> None:
    """Call `_update_rows` with work arrays that belong to this thread."""
    position_of_row = np.empty(len(factorisation.matrix.scales), np.int32)
    products = np.empty(STRIP_HEIGHT * MAX_PANEL_WIDTH)
    _update_rows(start, stop, factorisation, supernode, position_of_row, products)


@kernel
def _update_rows(
    start: int,
    stop: int,
    factorisation: _Factorisation,
    supernode: int,
    position_of_row: IndexArray,
    products: FloatArray,
) -> None:
    """Fill a range of a panel's rows with the matrix, less the products of earlier panels.

    The last two arguments are work arrays.
    """
    panels = factorisation.panels
    updates = factorisation.updates
    rows = pointer(panels.rows)
    first_column = panels.first_columns[supernode]
    width = panels.first_columns[supernode + 1] - first_column
    panel = offset_pointer(pointer(factorisation.entries), panels.entry_starts[supernode])
    for position in range(start, stop):
        position_of_row[rows[panels.row_starts[supernode] + position]] = position
    lowest_row = rows[panels.row_starts[supernode] + start]
    highest_row = rows[panels.row_starts[supernode] + stop - 1]
    _copy_matrix(
        factorisation.matrix, panel, first_column, width, position_of_row, lowest_row, highest_row
    )

    product = pointer(products)
    for update in range(updates.starts[supernode], updates.starts[supernode + 1]):
        source = updates.sources[update]
        source_width = panels.first_columns[source + 1] - panels.first_columns[source]
        source_height = panels.row_starts[source + 1] - panels.row_starts[source]
        source_rows = offset_pointer(rows, panels.row_starts[source])
        source_panel = offset_pointer(pointer(factorisation.entries), panels.entry_starts[source])

        # The source's rows from `first` on, `column_count` of them, are columns of this panel.
        first = updates.first_rows[update]
        column_count = 0
        while (
            first + column_count < source_height
            and source_rows[first + column_count] < first_column + width
        ):
            column_count += 1
        columns = offset_pointer(source_rows, first)
        are_consecutive = columns[column_count - 1] - columns[0] == column_count - 1

        # Its rows from `begin` up to `end` are among those that are being filled.
        begin = first
        while begin < source_height and source_rows[begin] < lowest_row:
            begin += 1
        end = source_height
        while end > begin and source_rows[end - 1] > highest_row:
            end -= 1

        for strip_start in range(begin, end, STRIP_HEIGHT):
            strip_height = min(STRIP_HEIGHT, end - strip_start)
            column_entries = offset_pointer(source_panel, first * source_width)
            strip_entries = offset_pointer(source_panel, strip_start * source_width)
            # product[i, j] is row i of the strip times row `first + j` of the source.
            call_fortran(
                factorisation.routines.gemm,
                TRANSPOSED,
                NOT_TRANSPOSED,
                column_count,
                strip_height,
                source_width,
                1.0,
                column_entries,
                source_width,
                strip_entries,
                source_width,
                0.0,
                product,
                column_count,
            )
            for i in range(strip_height):
                target = position_of_row[source_rows[strip_start + i]] * width - first_column
                if are_consecutive:  # This loop is vectorised, and the other cannot be.
                    target += columns[0]
                    for j in range(column_count):
                        panel[target + j] -= product[i * column_count + j]
                else:
                    for j in range(column_count):
                        panel[target + columns[j]] -= product[i * column_count + j]


@kernel
def _copy_matrix(
    matrix: _OrderedMatrix,
    panel: FloatArray,
    first_column: int,
    width: int,
    position_of_row: IndexArray,
    lowest_row: int,
    highest_row: int,
) -> None:
    """Copy S A S into a panel's rows from `lowest_row` to `highest_row`, both included.

    The matrix is symmetric, so each column of the panel is read from a row of the matrix.
    """
    size = matrix.blocks.shape[1]
    entries = pointer(matrix.blocks)
    scales = pointer(matrix.scales)
    for rank in range(first_column // size, (first_column + width) // size):
        node = matrix.node_order[rank]
        for block in range(matrix.row_starts[node], matrix.row_starts[node + 1]):
            first_row = matrix.node_rank[matrix.columns[block]] * size
            for row in range(max(first_row, lowest_row), min(first_row + size, highest_row + 1)):
                for component in range(size):
                    column = rank * size + component
                    if scales[row] != 0 and scales[column] != 0:
                        entry = entries[(block * size + component) * size + row - first_row]
                        target = position_of_row[row] * width + column - first_column
                        panel[target] = entry * scales[row] * scales[column]
    for column in range(max(first_column, lowest_row), min(first_column + width, highest_row + 1)):
        panel[(column - first_column) * (width + 1)] = 1


@kernel
def _factorise_diagonal(factorisation: _Factorisation, supernode: int) -> bool:
    """Factorise the square at the top of a panel, and say whether it was positive definite."""
    panels = factorisation.panels
    width = panels.first_columns[supernode + 1] - panels.first_columns[supernode]
    panel = offset_pointer(pointer(factorisation.entries), panels.entry_starts[supernode])
    status = np.zeros(1, np.int32)
    call_fortran(factorisation.routines.potrf, UPPER, width, panel, width, pointer(status))
    last_pivot = panel[width * width - 1]
    return bool(status[0] == 0 and last_pivot > 0)


@kernel
def _solve_below_diagonal(
    start: int, stop: int, factorisation: _Factorisation, supernode: int
) -> None:
    """Replace a range B of the rows below a panel's factorised square L₁₁ by B L₁₁⁻ᵀ."""
    panels = factorisation.panels
    width = panels.first_columns[supernode + 1] - panels.first_columns[supernode]
    panel = offset_pointer(pointer(factorisation.entries), panels.entry_starts[supernode])
    rows_below = offset_pointer(panel, (width + start) * width)
    call_fortran(
        factorisation.routines.trsm,
        LEFT,
        UPPER,
        TRANSPOSED,
        NOT_TRANSPOSED,  # The same letter N here says that the diagonal is not a unit one.
        width,
        stop - start,
        1.0,
        panel,
        width,
        rows_below,
        width,
    )
