"""Scaling a matrix so that its diagonal blocks are the identity.

Let each diagonal block of A have the Cholesky factorisation L Lᵀ, and let S be block diagonal with
the blocks L⁻¹. The scaled matrix is S A Sᵀ. For it, Jacobi's method is plain Richardson iteration,
and coefficients of any size fit in float32. A fixed degree of freedom has zeros in S, and becomes a
row of the identity.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nhcs_fem.linalg.block_matrix import BlockMatrix
from nhcs_fem.linalg.multigrid.renumbering import Renumbering
from nhcs_fem.utils.arrays import BoolArray, FloatArray, IndexArray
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

# A pivot below this fraction of its diagonal entry is round-off. Its degree of freedom is dropped.
NEGLIGIBLE_PIVOT = 1e-12
# A pivot that is negative by more than this fraction of its diagonal entry cannot be round-off.
NEGATIVE_PIVOT = 1e-6
FLOATS_PER_CACHE_LINE = 8


class IndefiniteMatrixError(ArithmeticError):
    """The matrix has shown that it is not positive definite."""


@dataclass(frozen=True, eq=False)
class ScaledMatrix:
    """A renumbered and scaled matrix, with what belongs to it in the same numbering.

    Attributes
    ----------
    matrix, float32_matrix
        S A Sᵀ, in float64 and in float32.
    scaling_blocks : (nodes, dofs per node, dofs per node)
        The blocks L⁻¹ of S, which are lower triangular.
    near_null_space : (nodes, dofs per node, vectors)
        The near null space of the scaled matrix, which is Lᵀ times that of A.
    """

    matrix: BlockMatrix
    float32_matrix: BlockMatrix
    scaling_blocks: FloatArray
    near_null_space: FloatArray

    @property
    def dof_count(self) -> int:
        """The number of degrees of freedom, fixed or free."""
        return self.matrix.pattern.row_count * self.matrix.data.shape[1]


class _RenumberedRows(NamedTuple):
    """The rows of a matrix in the old and in the new numbering, as one argument for a kernel."""

    order: IndexArray
    old_row_starts: IndexArray
    old_blocks: FloatArray
    row_starts: IndexArray
    columns: IndexArray
    blocks: FloatArray


def scale_matrix(
    matrix: BlockMatrix, renumbering: Renumbering, free_dofs: BoolArray, near_null_space: FloatArray
) -> ScaledMatrix:
    """Renumber a matrix, and scale it to a unit block diagonal.

    Parameters
    ----------
    free_dofs : (nodes, dofs per node) bool
        Whether each degree of freedom is free, in the old numbering.
    near_null_space : (nodes, dofs per node, vectors)
        The near null space of the matrix, in the old numbering.

    Raises
    ------
    IndefiniteMatrixError
        If a diagonal block has a negative pivot.
    """
    pattern = renumbering.pattern
    _, dofs_per_node, vector_count = near_null_space.shape
    scaling_blocks = np.empty((pattern.row_count, dofs_per_node, dofs_per_node))
    scaled_null_space = np.empty_like(near_null_space)
    blocks = np.empty_like(matrix.data)
    float32_blocks = np.empty(matrix.data.shape, np.float32)
    rows = _RenumberedRows(
        order=renumbering.order,
        old_row_starts=matrix.pattern.row_starts,
        old_blocks=matrix.data,
        row_starts=pattern.row_starts,
        columns=pattern.columns,
        blocks=blocks,
    )
    negative_pivots = run_threaded(
        _renumber_and_factorise_diagonal,
        pattern.row_count,
        2 * len(pattern.columns),
        rows,
        free_dofs,
        near_null_space,
        scaling_blocks,
        scaled_null_space,
        static_size(dofs_per_node),
        static_size(vector_count),
    )
    if any(negative_pivots):
        raise IndefiniteMatrixError
    run_threaded(
        _scale_blocks,
        pattern.row_count,
        2 * dofs_per_node * blocks.size,
        rows,
        scaling_blocks,
        float32_blocks,
        static_size(dofs_per_node),
    )
    return ScaledMatrix(
        matrix=BlockMatrix(pattern, blocks),
        float32_matrix=BlockMatrix(pattern, float32_blocks),
        scaling_blocks=scaling_blocks,
        near_null_space=scaled_null_space,
    )


@kernel
def _renumber_and_factorise_diagonal(
    start: int,
    stop: int,
    rows: _RenumberedRows,
    free_dofs: BoolArray,
    near_null_space: FloatArray,
    scaling_blocks: FloatArray,
    scaled_null_space: FloatArray,
    dofs_per_node: StaticSize,
    vectors: StaticSize,
) -> bool:
    """Fill a range of `rows.blocks`, `scaling_blocks` and `scaled_null_space`, in one pass.

    The blocks are only moved, and not yet scaled. Return whether any pivot was negative.
    """
    order, old_row_starts, old_blocks, row_starts, columns, blocks = rows
    size = len(dofs_per_node)
    area = size * size
    vector_count = len(vectors)
    old_entries = pointer(old_blocks)
    entries = pointer(blocks)
    columns_data = pointer(columns)
    scaling = pointer(scaling_blocks)
    null_space_data = pointer(near_null_space)
    scaled_null_space_data = pointer(scaled_null_space)
    lower = stack_array(old_blocks, dofs_per_node, dofs_per_node)  # The current node's L.
    has_negative_pivot = False

    for row in range(start, stop):
        old_row = np.int64(order[row])
        near_row = order[min(row + PREFETCH_DISTANCE, stop - 1)]
        far_row = order[min(row + 2 * PREFETCH_DISTANCE, stop - 1)]
        prefetch(pointer(old_row_starts), far_row)
        prefetch(old_entries, old_row_starts[near_row] * area)
        prefetch(old_entries, old_row_starts[near_row] * area + FLOATS_PER_CACHE_LINE)
        prefetch(null_space_data, near_row * size * vector_count)

        # Move the row to its new place, and find its diagonal block.
        shift = old_row_starts[old_row] - row_starts[row]
        diagonal_block = -1
        for block in range(row_starts[row], row_starts[row + 1]):
            if columns_data[block] == row:
                diagonal_block = block
            for i in range(area):
                entries[block * area + i] = old_entries[(block + shift) * area + i]

        # Compute column j of L, and row j of its inverse. Both stay zero for a fixed or dropped j.
        scaling_start = row * area
        for i in range(area):
            lower[i] = 0
            scaling[scaling_start + i] = 0
        for j in range(size):
            if diagonal_block < 0 or not free_dofs[old_row, j]:
                continue
            diagonal_entry = entries[(diagonal_block * size + j) * size + j]
            pivot = diagonal_entry
            for k in range(j):
                pivot -= lower[j * size + k] ** 2
            has_negative_pivot |= pivot < -NEGATIVE_PIVOT * abs(diagonal_entry)
            if pivot <= NEGLIGIBLE_PIVOT * abs(diagonal_entry):
                continue
            lower[j * size + j] = np.sqrt(pivot)
            reciprocal = 1 / lower[j * size + j]
            scaling[scaling_start + j * size + j] = reciprocal
            for i in range(j + 1, size):
                value = entries[(diagonal_block * size + i) * size + j]
                for k in range(j):
                    value -= lower[i * size + k] * lower[j * size + k]
                lower[i * size + j] = value * reciprocal * np.float64(free_dofs[old_row, i])
            for i in range(j):
                for k in range(i, j):
                    scaling[scaling_start + j * size + i] -= (
                        reciprocal * lower[j * size + k] * scaling[scaling_start + k * size + i]
                    )

        # Multiply the near null space by Lᵀ.
        for i in range(size):
            for j in range(vector_count):
                value = 0.0
                for k in range(size):
                    old_dof = old_row * size + k
                    value += lower[k * size + i] * null_space_data[old_dof * vector_count + j]
                scaled_null_space_data[(row * size + i) * vector_count + j] = value
    return has_negative_pivot


@kernel
def _scale_blocks(
    start: int,
    stop: int,
    rows: _RenumberedRows,
    scaling_blocks: FloatArray,
    float32_blocks: FloatArray,
    dofs_per_node: StaticSize,
) -> None:
    """Replace each block Aᵢⱼ of some rows by Sᵢ Aᵢⱼ Sⱼᵀ, and copy it to `float32_blocks`."""
    size = len(dofs_per_node)
    row_starts = rows.row_starts
    columns = pointer(rows.columns)
    scaling = pointer(scaling_blocks)
    entries = pointer(rows.blocks)
    float32_entries = pointer(float32_blocks)
    left_product = stack_array(rows.blocks, dofs_per_node, dofs_per_node)  # Sᵢ Aᵢⱼ.
    for row in range(start, stop):
        for block in range(row_starts[row], row_starts[row + 1]):
            column = np.int64(columns[block])
            block_start = block * size * size
            for i in range(size):
                for j in range(size):
                    value = 0.0
                    for k in range(i + 1):
                        scale = scaling[(row * size + i) * size + k]
                        value += scale * entries[block_start + k * size + j]
                    left_product[i * size + j] = value
            for i in range(size):
                for j in range(size):
                    value = 0.0
                    for k in range(j + 1):
                        scale = scaling[(column * size + j) * size + k]
                        value += left_product[i * size + k] * scale
                    if column == row and i == j:  # This also covers the fixed rows.
                        value = 1.0
                    entries[block_start + i * size + j] = value
                    float32_entries[block_start + i * size + j] = value
