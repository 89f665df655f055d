"""Forward and back substitution with a supernodal factor, for one right-hand side or a SIMD batch of them."""

import numpy as np

from nhcs_fem.linalg.cholesky.lapack import offset
from nhcs_fem.linalg.cholesky.symbolic import Panels, SymbolicFactor
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.compiled import (
    StaticSize,
    add_scaled,
    kernel,
    pointer,
    run_threaded,
    stack_array,
    static_size,
)

# A panel's rows are taken four at a time, which hides the latency of a multiply-add and saves loads of the vector.
GROUP = static_size(4)
THREADED_FROM = 1_000_000  # With fewer entries in L, waking a thread costs more than it saves.


def substitute(symbolic: SymbolicFactor, entries: Array, scales: Array, b: Array) -> Array:
    """Solve S⁻¹ L Lᵀ S⁻¹ x = b, in the precision of the `entries` of L. `b` is (dofs, 1) or (dofs, LANES)."""
    panels = symbolic.layout[0]
    lanes = static_size(b.shape[1])
    x = np.empty(b.shape, entries.dtype)
    magnitudes = _gather(symbolic.dof_order, scales, b, x, lanes)
    if len(entries) < THREADED_FROM:
        everything = np.array([[0, len(symbolic.parents)]])
        _forward(panels, entries, everything, x, x, lanes, GROUP)
        _backward(panels, entries, everything, x, lanes, GROUP)
    else:
        _substitute_in_threads(symbolic, entries, x)
    solution = np.empty(b.shape, b.dtype)
    _scatter(symbolic.dof_order, scales, magnitudes, x, solution, lanes)
    return solution


def _substitute_in_threads(symbolic: SymbolicFactor, entries: Array, x: Array) -> None:
    panels = symbolic.layout[0]
    thread_starts, subtrees, top = symbolic.schedule
    lanes = static_size(x.shape[1])

    def forward(first_thread: int, last_thread: int) -> Array:
        # Every subtree changes the rows above it, so each thread collects its changes apart.
        changes_above = np.zeros(x.shape, x.dtype)
        chosen = subtrees[thread_starts[first_thread] : thread_starts[last_thread]]
        _forward(panels, entries, chosen, x, changes_above, lanes, GROUP)
        return changes_above

    def backward(first_thread: int, last_thread: int) -> None:
        chosen = subtrees[thread_starts[first_thread] : thread_starts[last_thread]]
        _backward(panels, entries, chosen, x, lanes, GROUP)

    for changes_above in run_threaded(forward, len(thread_starts) - 1, len(entries)):
        for first, last in panels.first_columns[top].tolist():
            x[first:last] += changes_above[first:last]
    _forward(panels, entries, top, x, x, lanes, GROUP)
    _backward(panels, entries, top, x, lanes, GROUP)
    run_threaded(backward, len(thread_starts) - 1, len(entries))


@kernel
def _gather(order: Array, scales: Array, b: Array, x: Array, lanes: StaticSize) -> Array:
    """Reorder and scale `b` into `x`. Each lane is divided by its magnitude, so that float32's range is enough."""
    n = len(lanes)
    given = pointer(b)
    magnitudes = np.zeros(n)
    for row in range(len(order)):
        for lane in range(n):
            magnitudes[lane] += abs(given[order[row] * n + lane]) * scales[row]
    inverses = stack_array(scales, lanes)
    for lane in range(n):
        inverses[lane] = 1 / max(magnitudes[lane], 1e-300)
    for row in range(len(order)):
        for lane in range(n):
            pointer(x)[row * n + lane] = given[order[row] * n + lane] * scales[row] * inverses[lane]
    return magnitudes


@kernel
def _scatter(
    order: Array, scales: Array, magnitudes: Array, x: Array, solution: Array, lanes: StaticSize
) -> None:
    """Undo `_gather`."""
    n = len(lanes)
    for row in range(len(order)):
        for lane in range(n):
            pointer(solution)[order[row] * n + lane] = (
                pointer(x)[row * n + lane] * scales[row] * magnitudes[lane]
            )


@kernel
def _forward(
    panels: Panels,
    entries: Array,
    ranges: Array,
    x: Array,
    above: Array,
    lanes: StaticSize,
    group: StaticSize,
) -> None:
    """Solve with L over some ranges of supernodes, in place. Rows beyond a range are changed in `above`."""
    n = len(lanes)
    sums = stack_array(entries, group, lanes)
    for index in range(len(ranges)):
        range_end = panels.first_columns[ranges[index, 1]]
        for supernode in range(ranges[index, 0], ranges[index, 1]):
            width = panels.first_columns[supernode + 1] - panels.first_columns[supernode]
            height = panels.row_starts[supernode + 1] - panels.row_starts[supernode]
            rows = offset(pointer(panels.rows), panels.row_starts[supernode])
            panel = offset(pointer(entries), panels.entry_starts[supernode])
            solved = offset(pointer(x), panels.first_columns[supernode] * n)
            for first in range(0, height, len(group)):
                span = min(first, width)  # These columns are solved before any row of the group.
                for i in range(len(group) * n):
                    sums[i] = 0
                for column in range(span):
                    for i in range(len(group)):
                        entry = panel[min(first + i, height - 1) * width + column]
                        if n == 1:
                            sums[i] += entry * solved[column]
                        else:
                            add_scaled(sums, i * n, entry, solved, column * n, lanes)
                for i in range(len(group)):
                    place = first + i
                    if place < width:
                        add_scaled(solved, place * n, -1.0, sums, i * n, lanes)
                        for column in range(span, place):
                            add_scaled(
                                solved,
                                place * n,
                                -panel[place * width + column],
                                solved,
                                column * n,
                                lanes,
                            )
                        for lane in range(n):
                            solved[place * n + lane] /= panel[place * width + place]
                    elif place < height:
                        for column in range(span, width):
                            add_scaled(
                                sums,
                                i * n,
                                panel[place * width + column],
                                solved,
                                column * n,
                                lanes,
                            )
                        target = pointer(x) if rows[place] < range_end else pointer(above)
                        add_scaled(target, rows[place] * n, -1.0, sums, i * n, lanes)


@kernel
def _backward(
    panels: Panels, entries: Array, ranges: Array, x: Array, lanes: StaticSize, group: StaticSize
) -> None:
    """Solve with Lᵀ over some ranges of supernodes, in place, from the last one down."""
    n = len(lanes)
    negated = stack_array(entries, group, lanes)  # Minus the solution in each row of a group.
    total = stack_array(entries, lanes)
    for index in range(len(ranges) - 1, -1, -1):
        for supernode in range(ranges[index, 1] - 1, ranges[index, 0] - 1, -1):
            width = panels.first_columns[supernode + 1] - panels.first_columns[supernode]
            height = panels.row_starts[supernode + 1] - panels.row_starts[supernode]
            rows = offset(pointer(panels.rows), panels.row_starts[supernode])
            panel = offset(pointer(entries), panels.entry_starts[supernode])
            unsolved = offset(pointer(x), panels.first_columns[supernode] * n)
            for first in range((height - 1) // len(group) * len(group), -1, -len(group)):
                span = min(first, width)  # These columns are solved after every row of the group.
                for i in range(len(group) * n):
                    negated[i] = 0
                for i in range(len(group) - 1, -1, -1):
                    place = first + i
                    if place < width:
                        for lane in range(n):
                            unsolved[place * n + lane] /= panel[place * width + place]
                    if place < height:
                        add_scaled(negated, i * n, -1.0, pointer(x), rows[place] * n, lanes)
                        for column in range(span, min(place, width)):
                            add_scaled(
                                unsolved,
                                column * n,
                                panel[place * width + column],
                                negated,
                                i * n,
                                lanes,
                            )
                for column in range(span):
                    for lane in range(n):
                        total[lane] = unsolved[column * n + lane]
                    for i in range(len(group)):
                        entry = panel[min(first + i, height - 1) * width + column]
                        if n == 1:
                            total[0] += entry * negated[i]
                        else:
                            add_scaled(total, 0, entry, negated, i * n, lanes)
                    for lane in range(n):
                        unsolved[column * n + lane] = total[lane]
