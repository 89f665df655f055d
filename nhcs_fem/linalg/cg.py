"""Conjugate gradients in float64 around a float32 preconditioner."""

from collections.abc import Callable

import numpy as np

from nhcs_fem.linalg.block_matrix import BlockMatrix, column_dots, column_norms
from nhcs_fem.linalg.multigrid.scaling import IndefiniteMatrixError
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.compiled import (
    StaticSize,
    kernel,
    pointer,
    run_threaded,
    stack_array,
    static_size,
)


def conjugate_gradients(
    matrix: BlockMatrix,
    precondition: Callable[[Array], Array],
    b: Array,
    reduction: Array,
    limit: int,
    *,
    enough: Callable[[Array], Array] | None = None,
    watch: Callable[[int, Array, Array], None],
) -> tuple[Array, int]:
    """Shrink each lane's residual by its `reduction`, in at most `limit` steps. `b` is used up.

    If `enough` is given, a lane also goes on until that accepts its preconditioned residual.
    After each step, `watch` is told of it as `Forecast.watch` describes, and may raise to end the run.
    The direction update is Polak–Ribière's, which forgives the preconditioner's rounding.
    """
    rows, lanes = len(b), static_size(b.shape[1])
    length = column_norms(b)
    active, r = (length > 0) & (reduction < 1), b
    r /= np.where(active, length, 1)  # float32 has no range to spare
    x, p, q, single = np.zeros_like(b), np.zeros_like(b), np.zeros_like(b), r.astype(np.float32)
    alpha, rho, steps = np.zeros(len(lanes)), np.ones(len(lanes)), 0
    while active.any() and steps < limit:
        z = precondition(single)
        beta = np.divide(-alpha * column_dots(z, q), rho, out=np.zeros_like(rho), where=active)
        rho = column_dots(z, r)
        run_threaded(_turn, rows, b.size, z, beta, p, lanes)
        curvature = column_dots(p, matrix.apply(p, out=q))
        if not (curvature[active] > 0).all() or not (rho[active] > 0).all():
            raise IndefiniteMatrixError
        alpha = np.divide(rho, curvature, out=np.zeros_like(rho), where=active)
        squares = sum(run_threaded(_advance, rows, 2 * b.size, alpha, p, q, x, r, single, lanes))
        reduced = squares <= reduction**2
        if enough and (reduced & active).any():
            reduced &= enough(z * length)
        active &= ~reduced
        steps += 1
        watch(steps, rho, np.where(active, np.sqrt(squares) / reduction, 1))
    x *= length
    return x, steps


@kernel
def _turn(start: int, stop: int, z: Array, beta: Array, p: Array, lanes: StaticSize) -> None:
    n, zs, ps, factor = len(lanes), pointer(z), pointer(p), stack_array(p, lanes)
    for lane in range(n):
        factor[lane] = beta[lane]
    for row in range(start, stop):
        for lane in range(n):
            ps[row * n + lane] = zs[row * n + lane] + factor[lane] * ps[row * n + lane]


@kernel
def _advance(
    start: int,
    stop: int,
    alpha: Array,
    p: Array,
    q: Array,
    x: Array,
    r: Array,
    single: Array,
    lanes: StaticSize,
) -> Array:
    n, ps, qs, xs, rs, short = (
        len(lanes),
        pointer(p),
        pointer(q),
        pointer(x),
        pointer(r),
        pointer(single),
    )
    step, total, squares = stack_array(p, lanes), stack_array(p, lanes), np.empty(len(lanes))
    for lane in range(n):
        step[lane], total[lane] = alpha[lane], 0
    for row in range(start, stop):
        for lane in range(n):
            at = row * n + lane
            xs[at] += step[lane] * ps[at]
            rs[at] = short[at] = value = rs[at] - step[lane] * qs[at]
            total[lane] += value * value
    for lane in range(n):
        squares[lane] = total[lane]
    return squares
