"""Forward and back substitution with a supernodal Cholesky factor, for a batch of vectors."""

import numpy as np

from nhcs_fem.linalg.cholesky.lapack import offset_pointer
from nhcs_fem.linalg.cholesky.symbolic import Panels, SymbolicFactor
from nhcs_fem.utils.arrays import TINY, FloatArray, IndexArray
from nhcs_fem.utils.compiled import (
    StaticSize,
    add_scaled,
    kernel,
    pointer,
    run_threaded,
    stack_array,
    static_size,
)

# A panel's rows are taken in groups of four, which hides the latency of a multiply-add and saves
# loads of the vector.
ROW_GROUP = static_size(4)
# With fewer entries in L, waking a thread costs more than it saves.
MIN_THREADED_ENTRIES = 1_000_000


def substitute(
    symbolic: SymbolicFactor, entries: FloatArray, scales: FloatArray, b: FloatArray
) -> FloatArray:
    """Solve A x = b, given the factorisation S A S = L Lᵀ.

    Parameters
    ----------
    entries
        The numbers of L. The substitution runs in their precision.
    scales : (dofs,)
        The diagonal of S, in the order of elimination.
    b : (dofs, batch)
        The right-hand sides. The result has the same shape and precision.
    """
    panels = symbolic.layout.panels
    lanes = static_size(b.shape[1])
    x = np.empty(b.shape, entries.dtype)
    magnitudes = _gather(symbolic.dof_order, scales, b, x, lanes)
    if len(entries) < MIN_THREADED_ENTRIES:
        all_supernodes = np.array([[0, len(symbolic.parents)]])
        _substitute_forward(panels, entries, all_supernodes, x, x, lanes, ROW_GROUP)
        _substitute_backward(panels, entries, all_supernodes, x, lanes, ROW_GROUP)
    else:
        _substitute_in_threads(symbolic, entries, x)
    solution = np.empty(b.shape, b.dtype)
    _scatter(symbolic.dof_order, scales, magnitudes, x, solution, lanes)
    return solution


def _substitute_in_threads(symbolic: SymbolicFactor, entries: FloatArray, x: FloatArray) -> None:
    """Solve with L and then Lᵀ in place. Threads take the subtrees, and one takes their top."""
    panels = symbolic.layout.panels
    thread_starts, subtrees, top = symbolic.schedule
    threads = len(thread_starts) - 1
    lanes = static_size(x.shape[1])

    def solve_subtrees_forward(first_thread: int, last_thread: int) -> FloatArray:
        # Every subtree changes the rows above it, so each thread collects its changes apart.
        changes_above = np.zeros(x.shape, x.dtype)
        ranges = subtrees[thread_starts[first_thread] : thread_starts[last_thread]]
        _substitute_forward(panels, entries, ranges, x, changes_above, lanes, ROW_GROUP)
        return changes_above

    def solve_subtrees_backward(first_thread: int, last_thread: int) -> None:
        ranges = subtrees[thread_starts[first_thread] : thread_starts[last_thread]]
        _substitute_backward(panels, entries, ranges, x, lanes, ROW_GROUP)

    for changes_above in run_threaded(solve_subtrees_forward, threads, len(entries)):
        for start, stop in panels.first_columns[top].tolist():
            x[start:stop] += changes_above[start:stop]
    _substitute_forward(panels, entries, top, x, x, lanes, ROW_GROUP)
    _substitute_backward(panels, entries, top, x, lanes, ROW_GROUP)
    run_threaded(solve_subtrees_backward, threads, len(entries))


@kernel
def _gather(
    order: IndexArray, scales: FloatArray, b: FloatArray, x: FloatArray, lanes: StaticSize
) -> FloatArray:
    """Write S b to `x` in the order of elimination, and return the 1-norm of each lane.

    Each lane is divided by that magnitude, so that the range of float32 is enough.
    """
    lane_count = len(lanes)
    b_data = pointer(b)
    x_data = pointer(x)
    magnitudes = np.zeros(lane_count)
    for row in range(len(order)):
        for lane in range(lane_count):
            magnitudes[lane] += abs(b_data[order[row] * lane_count + lane]) * scales[row]
    reciprocals = stack_array(scales, lanes)
    for lane in range(lane_count):
        reciprocals[lane] = 1 / max(magnitudes[lane], TINY)
    for row in range(len(order)):
        for lane in range(lane_count):
            value = b_data[order[row] * lane_count + lane]
            x_data[row * lane_count + lane] = value * scales[row] * reciprocals[lane]
    return magnitudes


@kernel
def _scatter(
    order: IndexArray,
    scales: FloatArray,
    magnitudes: FloatArray,
    x: FloatArray,
    solution: FloatArray,
    lanes: StaticSize,
) -> None:
    """Write S x to `solution` in the original order, times the magnitudes from `_gather`."""
    lane_count = len(lanes)
    x_data = pointer(x)
    solution_data = pointer(solution)
    for row in range(len(order)):
        for lane in range(lane_count):
            value = x_data[row * lane_count + lane]
            solution_data[order[row] * lane_count + lane] = value * scales[row] * magnitudes[lane]


@kernel
def _substitute_forward(
    panels: Panels,
    entries: FloatArray,
    ranges: IndexArray,
    x: FloatArray,
    changes_above: FloatArray,
    lanes: StaticSize,
    row_group: StaticSize,
) -> None:
    """Solve with L over some ranges of supernodes, in place.

    What a range subtracts from the rows beyond it goes into `changes_above`, which may be `x`.
    """
    lane_count = len(lanes)
    group_size = len(row_group)
    sums = stack_array(entries, row_group, lanes)  # The products of a group's rows with x.
    for range_index in range(len(ranges)):
        range_end = panels.first_columns[ranges[range_index, 1]]
        for supernode in range(ranges[range_index, 0], ranges[range_index, 1]):
            width = panels.first_columns[supernode + 1] - panels.first_columns[supernode]
            height = panels.row_starts[supernode + 1] - panels.row_starts[supernode]
            rows = offset_pointer(pointer(panels.rows), panels.row_starts[supernode])
            panel = offset_pointer(pointer(entries), panels.entry_starts[supernode])
            # The part of x that belongs to the supernode's columns.
            local_x = offset_pointer(pointer(x), panels.first_columns[supernode] * lane_count)

            for group_start in range(0, height, group_size):
                # The columns that were solved before this group serve all its rows at once. A group
                # that runs past the panel repeats the last row.
                solved_count = min(group_start, width)
                for i in range(group_size * lane_count):
                    sums[i] = 0
                for column in range(solved_count):
                    for i in range(group_size):
                        entry = panel[min(group_start + i, height - 1) * width + column]
                        if lane_count == 1:
                            sums[i] += entry * local_x[column]
                        else:
                            add_scaled(
                                sums, i * lane_count, entry, local_x, column * lane_count, lanes
                            )

                # The remaining columns are taken row by row.
                for i in range(group_size):
                    position = group_start + i
                    sum_offset = i * lane_count
                    if position < width:  # The row is in the triangle, and is solved for.
                        x_offset = position * lane_count
                        add_scaled(local_x, x_offset, -1.0, sums, sum_offset, lanes)
                        for column in range(solved_count, position):
                            entry = panel[position * width + column]
                            add_scaled(
                                local_x, x_offset, -entry, local_x, column * lane_count, lanes
                            )
                        for lane in range(lane_count):
                            local_x[x_offset + lane] /= panel[position * width + position]
                    elif position < height:  # The row is below it, and changes a later unknown.
                        for column in range(solved_count, width):
                            entry = panel[position * width + column]
                            add_scaled(sums, sum_offset, entry, local_x, column * lane_count, lanes)
                        row = rows[position]
                        target = pointer(x) if row < range_end else pointer(changes_above)
                        add_scaled(target, row * lane_count, -1.0, sums, sum_offset, lanes)


@kernel
def _substitute_backward(
    panels: Panels,
    entries: FloatArray,
    ranges: IndexArray,
    x: FloatArray,
    lanes: StaticSize,
    row_group: StaticSize,
) -> None:
    """Solve with Lᵀ over some ranges of supernodes, in place, from the last one down."""
    lane_count = len(lanes)
    group_size = len(row_group)
    x_data = pointer(x)
    negated = stack_array(entries, row_group, lanes)  # Minus the solution in each row of a group.
    total = stack_array(entries, lanes)
    for range_index in range(len(ranges) - 1, -1, -1):
        for supernode in range(ranges[range_index, 1] - 1, ranges[range_index, 0] - 1, -1):
            width = panels.first_columns[supernode + 1] - panels.first_columns[supernode]
            height = panels.row_starts[supernode + 1] - panels.row_starts[supernode]
            rows = offset_pointer(pointer(panels.rows), panels.row_starts[supernode])
            panel = offset_pointer(pointer(entries), panels.entry_starts[supernode])
            # The part of x that belongs to the supernode's columns.
            local_x = offset_pointer(x_data, panels.first_columns[supernode] * lane_count)

            last_group_start = (height - 1) // group_size * group_size
            for group_start in range(last_group_start, -1, -group_size):
                # This many columns are solved only after every row of this group.
                unsolved_count = min(group_start, width)
                for i in range(group_size * lane_count):
                    negated[i] = 0

                # Finish the group's own unknowns, row by row from its last.
                for i in range(group_size - 1, -1, -1):
                    position = group_start + i
                    offset = i * lane_count
                    if position < width:
                        for lane in range(lane_count):
                            pivot = panel[position * width + position]
                            local_x[position * lane_count + lane] /= pivot
                    if position < height:
                        add_scaled(
                            negated, offset, -1.0, x_data, rows[position] * lane_count, lanes
                        )
                        for column in range(unsolved_count, min(position, width)):
                            entry = panel[position * width + column]
                            add_scaled(local_x, column * lane_count, entry, negated, offset, lanes)

                # Subtract all its rows from the unsolved columns at once. A row past the panel
                # repeats the last one, and is multiplied by zero.
                for column in range(unsolved_count):
                    for lane in range(lane_count):
                        total[lane] = local_x[column * lane_count + lane]
                    for i in range(group_size):
                        entry = panel[min(group_start + i, height - 1) * width + column]
                        if lane_count == 1:
                            total[0] += entry * negated[i]
                        else:
                            add_scaled(total, 0, entry, negated, i * lane_count, lanes)
                    for lane in range(lane_count):
                        local_x[column * lane_count + lane] = total[lane]
