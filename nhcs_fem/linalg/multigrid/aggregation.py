"""Grouping strongly coupled nodes, and the piecewise near-kernel fields that live on the groups."""

import numpy as np

from nhcs_fem.linalg.block_matrix import BlockMatrix, SparsityPattern
from nhcs_fem.linalg.products import group_by_key
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.compiled import StaticSize, kernel, pointer, run_threaded, static_size

RELATIVE_STRENGTH = (
    0.15  # of the row's largest coupling: follows stretched cells, ignores obtuse ones
)
LEAST_STRENGTH = 0.01  # of the unit diagonal: cuts aggregates at a jump in the material
INDEPENDENT = 1e-10  # what must be left of a mode, once the earlier ones are taken out of it


@kernel
def _strength(
    start: int,
    stop: int,
    starts: Array,
    columns: Array,
    data: Array,
    result: Array,
    block: StaticSize,
    relative: float,
    least: float,
) -> None:
    n, entry, column, out = len(block) ** 2, pointer(data), pointer(columns), pointer(result)
    for row in range(start, stop):
        largest = np.float32(0)
        for k in range(starts[row], starts[row + 1]):
            total = np.float32(0)
            for i in range(n):
                total += entry[k * n + i] ** 2
            out[k] = total * (column[k] != row) * (n > 1 or entry[k] < 0)
            largest = max(largest, out[k])
        floor = max(largest * relative**2, least**2)
        for k in range(starts[row], starts[row + 1]):
            out[k] *= out[k] >= floor


@kernel
def _aggregate(starts: Array, columns: Array, strengths: Array) -> tuple[Array, int]:
    """A node whose strong neighbours are all free founds an aggregate; the rest join their strongest."""
    rows = len(starts) - 1
    founders, count = np.full(rows, -1, np.int32), 0
    founded, first, column, strength = (
        pointer(founders),
        pointer(starts),
        pointer(columns),
        pointer(strengths),
    )
    for row in range(rows):
        if founded[row] < 0:
            neighbours, taken = 0, 0
            for k in range(first[row], first[row + 1]):
                neighbours += strength[k] > 0
                taken += (strength[k] > 0) & (founded[column[k]] >= 0)
            if neighbours > 0 and taken == 0:
                founded[row] = count
                for k in range(first[row], first[row + 1]):
                    if strength[k] > 0:
                        founded[column[k]] = count
                count += 1
    result = founders.copy()
    for row in range(rows):
        if founders[row] < 0:
            best = np.float32(0)
            for k in range(first[row], first[row + 1]):
                if strength[k] > best and founded[column[k]] >= 0:
                    best, result[row] = strength[k], founded[column[k]]
    return result, count


@kernel
def _orthonormalise(
    start: int,
    stop: int,
    starts: Array,
    members: Array,
    slots: Array,
    modes: Array,
    data: Array,
    coarse: Array,
    block: StaticSize,
    count: StaticSize,
) -> None:
    """Gram–Schmidt within each aggregate: modes = data @ coarse."""
    b, m, q, given = len(block), len(count), pointer(data), pointer(modes)
    for aggregate in range(start, stop):
        nodes = members[starts[aggregate] : starts[aggregate + 1]]
        for node in nodes:
            for i in range(b * m):
                q[slots[node] * b * m + i] = given[node * b * m + i]
        for j in range(m):
            removed = 0.0
            for i in range(j + 1):
                dot = 0.0
                for node in nodes:
                    at = slots[node] * b * m
                    for k in range(b):
                        dot += q[at + k * m + i] * q[at + k * m + j]
                if i < j:
                    removed += dot**2
                    factor = dot
                else:
                    dot = np.sqrt(dot) if dot > INDEPENDENT**2 * removed else 0.0
                    factor = 1 / dot if dot > 0 else 0.0
                coarse[aggregate, i, j] = dot
                for node in nodes:
                    at = slots[node] * b * m
                    for k in range(b):
                        if i < j:
                            q[at + k * m + j] -= factor * q[at + k * m + i]
                        else:
                            q[at + k * m + j] *= factor


class Aggregates:
    """The aggregates of a scaled matrix. A node with no strong coupling is in none: smoothing solves for it."""

    def __init__(self, matrix: BlockMatrix) -> None:
        starts, columns = matrix.pattern.row_starts, matrix.pattern.columns
        strengths = np.empty(len(columns), np.float32)
        block = static_size(matrix.data.shape[1])
        run_threaded(
            _strength,
            len(starts) - 1,
            matrix.data.size,
            starts,
            columns,
            matrix.data,
            strengths,
            block,
            RELATIVE_STRENGTH,
            LEAST_STRENGTH,
        )
        of_node, self.count = _aggregate(starts, columns, strengths)
        self._starts, self._members = group_by_key(of_node, self.count)
        slots = np.zeros_like(starts)
        np.cumsum(of_node >= 0, out=slots[1:])
        self.pattern = SparsityPattern(slots, of_node[of_node >= 0], self.count)

    def tentative(self, modes: Array) -> tuple[BlockMatrix, Array]:
        """The prolongator that is the modes on each aggregate, and the modes' coarse coordinates."""
        _, b, m = modes.shape
        data, coarse = np.empty((len(self._members), b, m)), np.zeros((self.count, m, m))
        arguments = (
            self._starts,
            self._members,
            self.pattern.row_starts,
            modes,
            data,
            coarse,
            static_size(b),
            static_size(m),
        )
        run_threaded(_orthonormalise, self.count, 2 * m * data.size, *arguments)
        return BlockMatrix(self.pattern, data), coarse
