"""Products and transposes of block matrices.

Each operation has a symbolic step, which finds the sparsity pattern of the result, and a numeric
one. When only the numbers of the matrices change, the symbolic step need not be repeated.
"""

import numpy as np

from nhcs_fem.linalg.block_matrix import BlockMatrix, BsrArrays, SparsityPattern
from nhcs_fem.utils.arrays import FloatArray, IndexArray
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

# A product's pattern starts with room for this many blocks a row, and the room doubles as needed.
INITIAL_BLOCKS_PER_ROW = 16


def product_pattern(a: SparsityPattern, b: SparsityPattern) -> SparsityPattern:
    """Find the sparsity pattern of the product A B from those of A and B."""
    row_lengths = np.zeros(a.row_count + 1, dtype=np.int64)
    work = 8 * len(a.columns)
    columns_by_thread = run_threaded(
        _find_product_columns,
        a.row_count,
        work,
        a.row_starts,
        a.columns,
        b.row_starts,
        b.columns,
        b.column_count,
        row_lengths,
    )
    columns = np.concatenate(columns_by_thread)
    return SparsityPattern(np.cumsum(row_lengths), columns, b.column_count)


@kernel
def _find_product_columns(
    start: int,
    stop: int,
    a_row_starts: IndexArray,
    a_columns: IndexArray,
    b_row_starts: IndexArray,
    b_columns: IndexArray,
    column_count: int,
    row_lengths: IndexArray,
) -> IndexArray:
    """Return the columns of some rows of A B, and put the length of row i in row_lengths[i + 1]."""
    a_starts_data = pointer(a_row_starts)
    a_columns_data = pointer(a_columns)
    b_starts_data = pointer(b_row_starts)
    b_columns_data = pointer(b_columns)
    last_rows = np.full(column_count, -1, np.int32)  # The last row that had each column.
    columns = np.empty(column_count + INITIAL_BLOCKS_PER_ROW * (stop - start) + 1, np.int32)
    block_count = 0
    for row in range(start, stop):
        if block_count + column_count >= len(columns):
            columns = np.concatenate((columns, np.empty_like(columns)))
        row_start = block_count
        last_rows_data = pointer(last_rows)
        columns_data = pointer(columns)
        for a_block in range(a_starts_data[row], a_starts_data[row + 1]):
            far_block = min(a_block + 2 * PREFETCH_DISTANCE, len(a_columns) - 1)
            prefetch(b_starts_data, a_columns_data[far_block])
            near_block = min(a_block + PREFETCH_DISTANCE, len(a_columns) - 1)
            prefetch(b_columns_data, b_starts_data[a_columns_data[near_block]])

            b_row = a_columns_data[a_block]
            for b_block in range(b_starts_data[b_row], b_starts_data[b_row + 1]):
                column = b_columns_data[b_block]
                # Every column is written, and only a new one is counted, so that there is no
                # branch for the processor to mispredict.
                columns_data[block_count] = column
                block_count += int(last_rows_data[column] != row)
                last_rows_data[column] = row
        row_lengths[row + 1] = block_count - row_start
    last_rows[0] = 0  # This keeps the array alive until the last use of its pointer.
    return columns[:block_count]


def multiply(a: BlockMatrix, b: BlockMatrix, pattern: SparsityPattern) -> BlockMatrix:
    """Return the product A B in float64, given its `pattern` from `product_pattern`."""
    block_height = a.data.shape[1]
    block_width = b.data.shape[2]
    product = BlockMatrix(pattern, np.empty((len(pattern.columns), block_height, block_width)))
    work = 8 * a.data.size
    run_threaded(
        _multiply,
        pattern.row_count,
        work,
        a.arrays,
        b.arrays,
        product.arrays,
        pattern.column_count,
        *a.static_block_shape,
        static_size(block_width),
    )
    return product


@kernel
def _multiply(
    start: int,
    stop: int,
    a: BsrArrays,
    b: BsrArrays,
    product: BsrArrays,
    column_count: int,
    block_height: StaticSize,
    inner_size: StaticSize,
    block_width: StaticSize,
) -> IndexArray:
    """Compute some rows of `multiply`. The result is a work array, returned to keep it alive."""
    height = len(block_height)
    inner = len(inner_size)
    width = len(block_width)
    # Each matrix is a tuple of its row starts, its columns and its blocks.
    a_starts = pointer(a[0])
    a_columns = pointer(a[1])
    a_entries = pointer(a[2])
    b_starts = pointer(b[0])
    b_columns = pointer(b[1])
    b_entries = pointer(b[2])
    product_starts = pointer(product[0])
    product_columns = pointer(product[1])
    product_entries = pointer(product[2])
    # For each column, where its block in the current row begins among the product's entries.
    offsets = np.empty(column_count, np.int64)
    offsets_data = pointer(offsets)
    block_product = stack_array(product[2], block_height, block_width)

    for row in range(start, stop):
        for block in range(product_starts[row], product_starts[row + 1]):
            offsets_data[product_columns[block]] = block * height * width
            for i in range(height * width):
                product_entries[block * height * width + i] = 0
        for a_block in range(a_starts[row], a_starts[row + 1]):
            b_row = a_columns[a_block]
            for b_block in range(b_starts[b_row], b_starts[b_row + 1]):
                for i in range(height * width):
                    block_product[i] = 0
                for j in range(inner):
                    b_offset = (b_block * inner + j) * width
                    for i in range(height):
                        entry = a_entries[(a_block * height + i) * inner + j]
                        add_scaled(
                            block_product, i * width, entry, b_entries, b_offset, block_width
                        )
                block_offset = offsets_data[b_columns[b_block]]
                for i in range(height):
                    offset = block_offset + i * width
                    add_scaled(product_entries, offset, 1.0, block_product, i * width, block_width)
    return offsets


@kernel
def group_by_key(keys: IndexArray, key_count: int) -> tuple[IndexArray, IndexArray]:
    """Group the positions of an array by the key at each, with a stable counting sort.

    Negative keys are left out.

    Returns
    -------
    starts : (key_count + 1,) int64
    positions : int32
        Key k occurs at `positions[starts[k]:starts[k + 1]]`.
    """
    # The counts are shifted by two places, so that starts[k + 1] first holds the beginning of
    # group k. Filling that group advances it to the beginning of group k + 1.
    starts = np.zeros(key_count + 2, np.int64)
    for key in keys:
        starts[key + 2] += int(key >= 0)
    for key in range(key_count):
        starts[key + 2] += starts[key + 1]
    positions = np.empty(starts[-1], np.int32)
    for position in range(len(keys)):
        if keys[position] >= 0:
            positions[starts[keys[position] + 1]] = position
            starts[keys[position] + 1] += 1
    return starts[:-1], positions


class Transposer:
    """A plan that transposes any matrix with a given sparsity pattern.

    Attributes
    ----------
    pattern
        The pattern of the transpose.
    source_blocks : (blocks,)
        For each block of the transpose, the block of the matrix that it comes from.
    """

    def __init__(self, pattern: SparsityPattern) -> None:
        row_starts, self.source_blocks = group_by_key(pattern.columns, pattern.column_count)
        block_rows = np.repeat(np.arange(pattern.row_count, dtype=np.int32), pattern.row_lengths)
        columns = block_rows.take(self.source_blocks)
        self.pattern = SparsityPattern(row_starts, columns, column_count=pattern.row_count)

    def transpose(self, matrix: BlockMatrix) -> BlockMatrix:
        """Return the transpose of a matrix that has the planned pattern."""
        block_count, block_height, block_width = matrix.data.shape
        transposed = np.empty((block_count, block_width, block_height))
        run_threaded(
            _transpose_blocks,
            block_count,
            transposed.size,
            self.source_blocks,
            matrix.data,
            transposed,
            *matrix.static_block_shape,
        )
        return BlockMatrix(self.pattern, transposed)


@kernel
def _transpose_blocks(
    start: int,
    stop: int,
    source_blocks: IndexArray,
    blocks: FloatArray,
    transposed: FloatArray,
    block_height: StaticSize,
    block_width: StaticSize,
) -> None:
    """Set transposed[k] to the transpose of blocks[source_blocks[k]], for a range of k."""
    height = len(block_height)
    width = len(block_width)
    sources = pointer(source_blocks)
    entries = pointer(blocks)
    transposed_entries = pointer(transposed)
    for block in range(start, stop):
        for i in range(height):
            for j in range(width):
                entry = entries[(sources[block] * height + i) * width + j]
                transposed_entries[(block * width + j) * height + i] = entry
