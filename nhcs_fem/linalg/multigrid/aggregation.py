"""Grouping strongly coupled nodes into aggregates, and making the tentative prolongation.

An *aggregate* is a small group of neighbouring nodes, which becomes one node of the next coarser
level. The *tentative prolongation* T has a column for each aggregate and each vector of the near
null space. That column is the vector on the aggregate's nodes, and zero elsewhere. So the coarse
level can represent the near null space exactly.
"""

import numpy as np

from nhcs_fem.linalg.block_matrix import BlockMatrix, SparsityPattern
from nhcs_fem.linalg.products import group_by_key
from nhcs_fem.utils.arrays import FloatArray, IndexArray
from nhcs_fem.utils.compiled import StaticSize, kernel, pointer, run_threaded, static_size

# A strong coupling has at least this fraction of the largest in its row. So aggregates follow
# stretched cells, and ignore obtuse ones.
RELATIVE_STRENGTH = 0.15
# It also has at least this fraction of the unit diagonal, which cuts aggregates at a jump in the
# material.
MIN_STRENGTH = 0.01
# A vector is independent of the earlier ones on an aggregate if more than this fraction is left
# once they are taken out of it.
INDEPENDENCE_THRESHOLD = 1e-10


class Aggregates:
    """The aggregates of a scaled matrix.

    A node with no strong coupling is in no aggregate, since the smoother alone solves for it.

    Attributes
    ----------
    count
        The number of aggregates.
    pattern
        The sparsity pattern of the tentative prolongation, which has at most one block in a row.
    """

    def __init__(self, matrix: BlockMatrix) -> None:
        pattern = matrix.pattern
        strengths = np.empty(len(pattern.columns), np.float32)
        run_threaded(
            _measure_strengths,
            pattern.row_count,
            matrix.data.size,
            *matrix.arrays,
            strengths,
            static_size(matrix.data.shape[1]),
            RELATIVE_STRENGTH,
            MIN_STRENGTH,
        )
        aggregate_of, self.count = _aggregate(pattern.row_starts, pattern.columns, strengths)
        self._member_starts, self._members = group_by_key(aggregate_of, self.count)
        is_aggregated = aggregate_of >= 0
        row_starts = np.zeros_like(pattern.row_starts)
        np.cumsum(is_aggregated, out=row_starts[1:])
        self.pattern = SparsityPattern(row_starts, aggregate_of[is_aggregated], self.count)

    def make_tentative_prolongation(
        self, near_null_space: FloatArray
    ) -> tuple[BlockMatrix, FloatArray]:
        """Restrict the near null space to each aggregate, and make it orthonormal there.

        Parameters
        ----------
        near_null_space : (nodes, dofs per node, vectors)

        Returns
        -------
        prolongation : BlockMatrix
            T, whose blocks have the shape (dofs per node, vectors).
        coarse_null_space : (aggregates, vectors, vectors)
            The coarse fields that T maps to the near null space.
        """
        _, dofs_per_node, vector_count = near_null_space.shape
        blocks = np.empty((len(self._members), dofs_per_node, vector_count))
        coarse_null_space = np.zeros((self.count, vector_count, vector_count))
        run_threaded(
            _orthonormalise,
            self.count,
            2 * vector_count * blocks.size,
            self._member_starts,
            self._members,
            self.pattern.row_starts,
            near_null_space,
            blocks,
            coarse_null_space,
            static_size(dofs_per_node),
            static_size(vector_count),
        )
        return BlockMatrix(self.pattern, blocks), coarse_null_space


@kernel
def _measure_strengths(
    start: int,
    stop: int,
    row_starts: IndexArray,
    columns: IndexArray,
    blocks: FloatArray,
    strengths: FloatArray,
    block_size: StaticSize,
    relative_strength: float,
    min_strength: float,
) -> None:
    """Set each block's strength to its squared Frobenius norm if it is strong, and else to zero.

    A diagonal block is never strong, and neither is a positive entry of a scalar matrix. Strengths
    are cleared by multiplying them by a condition, so that there is no branch to mispredict.
    """
    area = len(block_size) ** 2
    entries = pointer(blocks)
    columns_data = pointer(columns)
    strengths_data = pointer(strengths)
    for row in range(start, stop):
        largest = np.float32(0)
        for block in range(row_starts[row], row_starts[row + 1]):
            squared_norm = np.float32(0)
            for i in range(area):
                squared_norm += entries[block * area + i] ** 2
            is_off_diagonal = columns_data[block] != row
            has_usable_sign = area > 1 or entries[block] < 0
            strengths_data[block] = squared_norm * is_off_diagonal * has_usable_sign
            largest = max(largest, strengths_data[block])
        threshold = max(largest * relative_strength**2, min_strength**2)
        for block in range(row_starts[row], row_starts[row + 1]):
            is_strong = strengths_data[block] >= threshold
            strengths_data[block] *= is_strong


@kernel
def _aggregate(
    row_starts: IndexArray, columns: IndexArray, strengths: FloatArray
) -> tuple[IndexArray, int]:
    """Return the aggregate of each node, or -1 if it has none, and the number of aggregates."""
    node_count = len(row_starts) - 1
    core_aggregate_of = np.full(node_count, -1, np.int32)
    aggregate_count = 0
    core_data = pointer(core_aggregate_of)
    starts_data = pointer(row_starts)
    columns_data = pointer(columns)
    strengths_data = pointer(strengths)

    # A node whose strong neighbours are all unclaimed forms the core of an aggregate with them.
    for node in range(node_count):
        if core_data[node] < 0:
            strong_count = 0
            claimed_count = 0
            for block in range(starts_data[node], starts_data[node + 1]):
                is_strong = strengths_data[block] > 0
                is_claimed = core_data[columns_data[block]] >= 0
                strong_count += int(is_strong)
                claimed_count += int(is_strong & is_claimed)
            if strong_count > 0 and claimed_count == 0:
                core_data[node] = aggregate_count
                for block in range(starts_data[node], starts_data[node + 1]):
                    if strengths_data[block] > 0:
                        core_data[columns_data[block]] = aggregate_count
                aggregate_count += 1

    # Every other node joins the core to which it is most strongly coupled.
    aggregate_of = core_aggregate_of.copy()
    for node in range(node_count):
        if core_aggregate_of[node] < 0:
            strongest = np.float32(0)
            for block in range(starts_data[node], starts_data[node + 1]):
                if strengths_data[block] > strongest and core_data[columns_data[block]] >= 0:
                    strongest = strengths_data[block]
                    aggregate_of[node] = core_data[columns_data[block]]
    return aggregate_of, aggregate_count


@kernel
def _orthonormalise(
    start: int,
    stop: int,
    member_starts: IndexArray,
    members: IndexArray,
    block_of_node: IndexArray,
    near_null_space: FloatArray,
    q_blocks: FloatArray,
    r_blocks: FloatArray,
    dofs_per_node: StaticSize,
    vectors: StaticSize,
) -> None:
    """Factorise the near null space as Q R on each of some aggregates, by Gram–Schmidt.

    Q has a block for each member node, and R has one for each aggregate. A vector that depends on
    the earlier ones gets a column of zeros in Q.
    """
    height = len(dofs_per_node)
    width = len(vectors)
    area = height * width
    q = pointer(q_blocks)
    null_space_data = pointer(near_null_space)
    for aggregate in range(start, stop):
        nodes = members[member_starts[aggregate] : member_starts[aggregate + 1]]
        for node in nodes:
            for i in range(area):
                q[block_of_node[node] * area + i] = null_space_data[node * area + i]
        for j in range(width):
            # Each column i < j is taken out of column j. The last pass, with i = j, normalises it.
            removed_squares = 0.0
            for i in range(j + 1):
                dot = 0.0
                for node in nodes:
                    offset = block_of_node[node] * area
                    for k in range(height):
                        dot += q[offset + k * width + i] * q[offset + k * width + j]
                if i < j:
                    removed_squares += dot**2
                    r_entry = dot
                    factor = dot
                elif dot > INDEPENDENCE_THRESHOLD**2 * removed_squares:
                    r_entry = np.sqrt(dot)
                    factor = 1 / r_entry
                else:
                    r_entry = 0.0
                    factor = 0.0
                r_blocks[aggregate, i, j] = r_entry
                for node in nodes:
                    offset = block_of_node[node] * area
                    for k in range(height):
                        if i < j:
                            q[offset + k * width + j] -= factor * q[offset + k * width + i]
                        else:
                            q[offset + k * width + j] *= factor
