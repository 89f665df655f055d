"""Sparse matrices whose entries are small dense blocks, in block compressed sparse row (BSR) form.

In a stiffness matrix, block (i, j) couples the degrees of freedom of node i to those of node j. The
positions of the blocks are kept apart from their numbers, in a `SparsityPattern`, so that matrices
can share one pattern and whatever has been worked out from it.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy import sparse

from nhcs_fem.utils.arrays import FloatArray, IndexArray, SparseMatrix
from nhcs_fem.utils.compiled import (
    StaticSize,
    add_scaled,
    add_scaled_difference,
    kernel,
    pointer,
    run_threaded,
    stack_array,
    static_size,
)

# A block matrix in the form that kernels take: its row starts, its columns and its blocks.
BsrArrays: TypeAlias = tuple[IndexArray, IndexArray, FloatArray]


@dataclass(frozen=True, eq=False)
class SparsityPattern:
    """The positions of the blocks of a sparse matrix. Rows and columns are counted in blocks.

    Attributes
    ----------
    row_starts : (rows + 1,) int64
        Row i has the blocks from `row_starts[i]` up to `row_starts[i + 1]`.
    columns : (blocks,) int32
        The column of each block. Within a row, the columns may be in any order.
    column_count
        The number of columns of the matrix.
    """

    row_starts: IndexArray
    columns: IndexArray
    column_count: int

    @property
    def row_count(self) -> int:
        """The number of rows of blocks."""
        return len(self.row_starts) - 1

    @property
    def row_lengths(self) -> IndexArray:
        """The number of blocks in each row."""
        return np.diff(self.row_starts)

    def matches(self, other: "SparsityPattern") -> bool:
        """Say whether another pattern has the same blocks in the same order."""
        if self is other:
            return True
        has_same_rows = np.array_equal(self.row_starts, other.row_starts)
        return has_same_rows and np.array_equal(self.columns, other.columns)

    def select_rows(self, rows: IndexArray) -> tuple[IndexArray, IndexArray]:
        """Locate the blocks of some rows, for a matrix that is made of those rows alone.

        Returns
        -------
        row_starts : (len(rows) + 1,)
            The row starts of the new matrix.
        source_blocks : (new blocks,)
            The index in this pattern of each block of the new matrix.
        """
        lengths = self.row_lengths[rows]
        row_starts = np.concatenate([[0], np.cumsum(lengths)])
        shifts = self.row_starts[rows] - row_starts[:-1]
        return row_starts, np.repeat(shifts, lengths) + np.arange(row_starts[-1])


@dataclass(frozen=True, eq=False)
class BlockMatrix:
    """A sparse matrix of dense blocks.

    Attributes
    ----------
    pattern
        The positions of the blocks.
    data : (blocks, block height, block width)
        The blocks, in float64 or float32.
    """

    pattern: SparsityPattern
    data: FloatArray

    @classmethod
    def from_scipy(cls, matrix: SparseMatrix, block_size: int) -> "BlockMatrix":
        """Convert a SciPy matrix to square blocks in float64. It may share the given arrays."""
        matrix = matrix.tocsr()
        if block_size != 1:
            matrix = matrix.tobsr((block_size, block_size))
        pattern = SparsityPattern(
            row_starts=matrix.indptr.astype(np.int64),
            columns=matrix.indices.astype(np.int32, copy=False),
            column_count=matrix.shape[1] // block_size,
        )
        data = np.ascontiguousarray(matrix.data, dtype=np.float64)
        return cls(pattern, data.reshape(-1, block_size, block_size))

    @classmethod
    def from_diagonal_blocks(cls, data: FloatArray) -> "BlockMatrix":
        """Make a block diagonal matrix from blocks of shape (rows, block height, block width)."""
        row_count = len(data)
        columns = np.arange(row_count, dtype=np.int32)
        return cls(SparsityPattern(np.arange(row_count + 1), columns, row_count), data)

    @property
    def arrays(self) -> BsrArrays:
        """The row starts, the columns and the blocks, as one argument for a kernel."""
        return self.pattern.row_starts, self.pattern.columns, self.data

    def to_csr(self) -> SparseMatrix:
        """Convert to a SciPy CSR array."""
        return self.as_bsr().tocsr()

    def as_bsr(self) -> SparseMatrix:
        """Return a SciPy BSR array that shares this matrix's numbers."""
        pattern = self.pattern
        _, block_height, block_width = self.data.shape
        shape = (pattern.row_count * block_height, pattern.column_count * block_width)
        return sparse.bsr_array((self.data, pattern.columns, pattern.row_starts), shape)

    def extract_rows(self, rows: IndexArray) -> SparseMatrix:
        """Return a few rows of single numbers as a CSR array, without converting the rest."""
        _, block_height, block_width = self.data.shape
        row_starts, source_blocks = self.pattern.select_rows(rows // block_height)
        rows_within_blocks = np.repeat(rows % block_height, np.diff(row_starts))
        block_rows = self.data[source_blocks, rows_within_blocks][:, None]
        return sparse.bsr_array(
            (block_rows, self.pattern.columns[source_blocks], row_starts),
            shape=(len(rows), self.pattern.column_count * block_width),
            blocksize=(1, block_width),
        ).tocsr()

    @cached_property
    def diagonal(self) -> FloatArray:
        """The main diagonal, with one number for each degree of freedom."""
        return np.asarray(self.as_bsr().diagonal())

    @cached_property
    def row_sums(self) -> FloatArray:
        """The sum of each row, for a matrix whose blocks are single numbers."""
        return self.apply(np.ones((self.pattern.column_count, 1)))[:, 0]

    def add_in_place(self, other: "BlockMatrix", factor: float = 1.0) -> None:
        """Add `factor` times another matrix, whose pattern must lie within this one's.

        If the other matrix's blocks are single numbers, each stands for that multiple of the
        identity.
        """
        work = 4 * other.data.size
        run_threaded(_add, self.pattern.row_count, work, self.arrays, other.arrays, float(factor))

    def plus(self, other: "BlockMatrix", factor: float = 1.0) -> "BlockMatrix":
        """Return the sum that `add_in_place` would make, as a new matrix."""
        total = BlockMatrix(self.pattern, self.data.copy())
        total.add_in_place(other, factor)
        return total

    def apply_to_components(self, x: FloatArray) -> FloatArray:
        """Apply a square matrix of single numbers to each component of some fields.

        `x` has the shape (dofs,) or (dofs, batch), and so does the result.
        """
        nodal_values = np.ascontiguousarray(x).reshape(self.pattern.column_count, -1)
        return self.apply(nodal_values).reshape(x.shape)

    @cached_property
    def static_block_shape(self) -> tuple[StaticSize, StaticSize]:
        """The height and the width of a block, as compile-time constants for a kernel."""
        return static_size(self.data.shape[1]), static_size(self.data.shape[2])

    def apply(
        self,
        x: FloatArray,
        factor: FloatArray | float = 1.0,
        addend: FloatArray | None = None,
        addend_factor: float = 1.0,
        second_addend: FloatArray | None = None,
        second_addend_factor: float = 0.0,
        out: FloatArray | None = None,
        use_differences: bool = False,
    ) -> FloatArray:
        """Multiply a batch by this matrix A, and add up to two other batches, in one pass.

        The result is::

            factor * A x + addend_factor * addend + second_addend_factor * second_addend

        Parameters
        ----------
        x : (columns of A, batch)
            Every array must be C-contiguous, and of the same precision as the matrix.
        factor
            A number, or one for each column of `x`.
        addend, second_addend : (rows of A, batch), optional
            Further terms of the sum.
        out : (rows of A, batch), optional
            Receives the result. It may be one of the addends, but not `x`.
        use_differences
            Take Σⱼ Aᵢⱼ (xⱼ − xᵢ) in place of (A x)ᵢ, where i and j are nodes. The module
            `equations` says why.
        """
        batch_size = x.shape[1]
        row_count = self.pattern.row_count
        if out is None:
            out = np.empty((row_count * self.data.shape[1], batch_size), x.dtype)
        # The kernel needs an array for each addend, but does not read one whose factor is zero.
        if addend is None:
            addend = out
            addend_factor = 0.0
        if second_addend is None:
            second_addend = out

        factors = np.empty(batch_size + 2, x.dtype)
        factors[:batch_size] = factor
        factors[batch_size] = addend_factor
        factors[batch_size + 1] = second_addend_factor
        work = self.data.size * (1 + batch_size // 4)
        run_threaded(
            _apply,
            row_count,
            work,
            *self.arrays,
            factors,
            x,
            addend,
            second_addend,
            out,
            *self.static_block_shape,
            static_size(batch_size),
            static_size(int(use_differences)),
        )
        return out


@kernel
def _apply(
    start: int,
    stop: int,
    row_starts: IndexArray,
    columns: IndexArray,
    blocks: FloatArray,
    factors: FloatArray,
    x: FloatArray,
    addend: FloatArray,
    second_addend: FloatArray,
    out: FloatArray,
    block_height: StaticSize,
    block_width: StaticSize,
    lanes: StaticSize,
    use_differences: StaticSize,
) -> None:
    """Compute some rows of `BlockMatrix.apply`.

    `factors` has the factor of A x for each lane, and then those of the two addends.
    `use_differences` has the length 0 or 1, so that the choice is made by the compiler.
    """
    height = len(block_height)
    width = len(block_width)
    lane_count = len(lanes)
    starts_data = pointer(row_starts)
    columns_data = pointer(columns)
    entries = pointer(blocks)
    out_data = pointer(out)
    x_data = pointer(x)
    addend_data = pointer(addend)
    second_addend_data = pointer(second_addend)
    factors_data = pointer(factors)
    addend_factor = factors_data[lane_count]
    second_addend_factor = factors_data[lane_count + 1]
    sums = stack_array(x, block_height, lanes)

    for row in range(start, stop):
        for i in range(height * lane_count):
            sums[i] = 0
        for block in range(starts_data[row], starts_data[row + 1]):
            node_offset = columns_data[block] * width * lane_count
            for j in range(width):
                x_offset = node_offset + j * lane_count
                for i in range(height):
                    entry = entries[(block * height + i) * width + j]
                    if len(use_differences):
                        origin_offset = (row * width + j) * lane_count
                        add_scaled_difference(
                            sums, i * lane_count, entry, x_data, x_offset, origin_offset, lanes
                        )
                    else:
                        add_scaled(sums, i * lane_count, entry, x_data, x_offset, lanes)

        for i in range(height):
            sum_offset = i * lane_count
            out_offset = (row * height + i) * lane_count
            for lane in range(lane_count):
                sums[sum_offset + lane] *= factors_data[lane]
            if addend_factor != 0:
                add_scaled(sums, sum_offset, addend_factor, addend_data, out_offset, lanes)
            if second_addend_factor != 0:
                add_scaled(
                    sums, sum_offset, second_addend_factor, second_addend_data, out_offset, lanes
                )
            for lane in range(lane_count):
                out_data[out_offset + lane] = sums[sum_offset + lane]


@kernel
def _add(start: int, stop: int, target: BsrArrays, source: BsrArrays, factor: float) -> None:
    """Compute some rows of `BlockMatrix.add_in_place`."""
    target_starts, target_columns, target_blocks = target
    source_starts, source_columns, source_blocks = source
    block_in_column = np.empty(len(target_starts), np.int64)  # In the target's current row.
    is_scalar_source = source_blocks.shape[1] == 1
    for row in range(start, stop):
        for block in range(target_starts[row], target_starts[row + 1]):
            block_in_column[target_columns[block]] = block
        for block in range(source_starts[row], source_starts[row + 1]):
            target_block = block_in_column[source_columns[block]]
            for i in range(target_blocks.shape[1]):
                for j in range(source_blocks.shape[1]):
                    if is_scalar_source:
                        target_blocks[target_block, i, i] += factor * source_blocks[block, 0, j]
                    else:
                        target_blocks[target_block, i, j] += factor * source_blocks[block, i, j]
