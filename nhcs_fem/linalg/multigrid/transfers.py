"""Moving vectors between multigrid levels, and between the given matrix and its scaled form.

The *prolongation* P interpolates from a coarse level to the next finer one, and its transpose, the
*restriction*, takes a residual the other way. S is the block diagonal matrix of `scaling`.
"""

import numpy as np

from nhcs_fem.linalg.block_matrix import BlockMatrix, BsrArrays, SparsityPattern
from nhcs_fem.linalg.products import Transposer, multiply
from nhcs_fem.utils.arrays import FloatArray, IndexArray
from nhcs_fem.utils.compiled import StaticSize, kernel, pointer, run_threaded, static_size

# The usual damping of the Jacobi step that smooths a prolongation, times the largest eigenvalue.
JACOBI_DAMPING = 4 / 3


def smooth_prolongation(
    matrix: BlockMatrix, tentative: BlockMatrix, pattern: SparsityPattern, largest_eigenvalue: float
) -> BlockMatrix:
    """Return P = T − ω A T, which is one damped Jacobi step on the tentative prolongation T.

    A is the scaled `matrix`, and `pattern` is that of A T.
    """
    prolongation = multiply(matrix, tentative, pattern)
    run_threaded(
        _subtract_from_tentative,
        pattern.row_count,
        prolongation.data.size,
        prolongation.arrays,
        tentative.arrays,
        JACOBI_DAMPING / largest_eigenvalue,
        *tentative.static_block_shape,
    )
    return prolongation


@kernel
def _subtract_from_tentative(
    start: int,
    stop: int,
    product: BsrArrays,
    tentative: BsrArrays,
    damping: float,
    block_height: StaticSize,
    block_width: StaticSize,
) -> None:
    """Turn some rows of the product A T into those of T − damping A T, in place."""
    row_starts, columns, blocks = product
    tentative_starts, tentative_columns, tentative_blocks = tentative
    area = len(block_height) * len(block_width)
    columns_data = pointer(columns)
    entries = pointer(blocks)
    tentative_entries = pointer(tentative_blocks)
    for row in range(start, stop):
        # A row of T has one block, or none if the node is in no aggregate. Then any block is read,
        # and multiplied by zero, so that the inner loop has no branch.
        tentative_block = tentative_starts[row]
        aggregate = -1
        if tentative_block < tentative_starts[row + 1]:
            aggregate = tentative_columns[tentative_block]
        tentative_block = min(tentative_block, len(tentative_columns) - 1)
        for block in range(row_starts[row], row_starts[row + 1]):
            weight = np.float64(columns_data[block] == aggregate)
            for i in range(area):
                tentative_entry = tentative_entries[tentative_block * area + i] * weight
                entries[block * area + i] = tentative_entry - damping * entries[block * area + i]


def scale_transfers(
    prolongation: BlockMatrix,
    restriction: BlockMatrix,
    transposer: Transposer,
    coarse_scaling_blocks: FloatArray,
) -> tuple[BlockMatrix, BlockMatrix]:
    """Return P Sᵀ and S Pᵀ in float32, where S is the scaling of the coarse level.

    These lead straight to and from the scaled coarse matrix. The `transposer` is the one that made
    the restriction from the prolongation.
    """
    restriction_blocks = np.empty(restriction.data.shape, np.float32)
    prolongation_blocks = np.empty(prolongation.data.shape, np.float32)
    run_threaded(
        _scale_transfer_blocks,
        restriction.pattern.row_count,
        4 * restriction_blocks.size,
        restriction.pattern.row_starts,
        transposer.source_blocks,
        restriction.data,
        coarse_scaling_blocks,
        restriction_blocks,
        prolongation_blocks,
        *prolongation.static_block_shape,
    )
    return (
        BlockMatrix(prolongation.pattern, prolongation_blocks),
        BlockMatrix(restriction.pattern, restriction_blocks),
    )


@kernel
def _scale_transfer_blocks(
    start: int,
    stop: int,
    row_starts: IndexArray,
    source_blocks: IndexArray,
    unscaled_blocks: FloatArray,
    scaling_blocks: FloatArray,
    restriction_blocks: FloatArray,
    prolongation_blocks: FloatArray,
    fine_dofs_per_node: StaticSize,
    coarse_dofs_per_node: StaticSize,
) -> None:
    """Multiply some rows of the restriction by S, and write them to both transfer matrices."""
    fine_size = len(fine_dofs_per_node)
    coarse_size = len(coarse_dofs_per_node)
    scaling = pointer(scaling_blocks)
    unscaled = pointer(unscaled_blocks)
    sources = pointer(source_blocks)
    restriction = pointer(restriction_blocks)
    prolongation = pointer(prolongation_blocks)
    for row in range(start, stop):
        for block in range(row_starts[row], row_starts[row + 1]):
            for i in range(coarse_size):
                for j in range(fine_size):
                    value = 0.0
                    for k in range(i + 1):
                        scale = scaling[(row * coarse_size + i) * coarse_size + k]
                        value += scale * unscaled[(block * coarse_size + k) * fine_size + j]
                    restriction[(block * coarse_size + i) * fine_size + j] = value
                    prolongation[(sources[block] * fine_size + j) * coarse_size + i] = value


def scale_vectors(
    x: FloatArray, order: IndexArray, scaling_blocks: FloatArray, is_residual: bool
) -> FloatArray:
    """Move a batch between the given matrix and its renumbered and scaled form.

    A residual r of the given matrix becomes S r, in the new numbering. Anything else is taken as a
    solution x of the scaled matrix, and becomes Sᵀ x, in the old numbering.
    """
    node_count, dofs_per_node, _ = scaling_blocks.shape
    out = np.empty_like(x)
    run_threaded(
        _scale_vector_rows,
        node_count,
        2 * x.size,
        order,
        scaling_blocks,
        x,
        out,
        is_residual,
        static_size(dofs_per_node),
        static_size(x.shape[1]),
    )
    return out


@kernel
def _scale_vector_rows(
    start: int,
    stop: int,
    order: IndexArray,
    scaling_blocks: FloatArray,
    x: FloatArray,
    out: FloatArray,
    is_residual: bool,
    dofs_per_node: StaticSize,
    lanes: StaticSize,
) -> None:
    """Compute `scale_vectors` for a range of nodes in the new numbering."""
    size = len(dofs_per_node)
    lane_count = len(lanes)
    scaling = pointer(scaling_blocks)
    x_data = pointer(x)
    out_data = pointer(out)
    for row in range(start, stop):
        old_row = np.int64(order[row])
        source_node = old_row if is_residual else row
        target_node = row if is_residual else old_row
        for i in range(size):
            for lane in range(lane_count):
                value = 0.0
                for j in range(size):
                    entry = i * size + j if is_residual else j * size + i
                    source = (source_node * size + j) * lane_count + lane
                    value += scaling[row * size * size + entry] * x_data[source]
                out_data[(target_node * size + i) * lane_count + lane] = value
