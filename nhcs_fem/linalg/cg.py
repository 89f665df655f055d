"""Preconditioned conjugate gradients (CG), in float64 around a float32 preconditioner.

With the iterate x, the residual r, the search direction p and the preconditioner P, each step is

    z = P r,   ρ = z · r,   p ← z + β p,   q = A p,   α = ρ / (p · q),   x ← x + α p,   r ← r − α q.

The factor β is Polak and Ribière's, z · (r − r_old) / ρ_old, which tolerates the round-off of the
preconditioner. Each column of a batch has its own α and β, and stops by itself.
"""

from collections.abc import Callable

import numpy as np

from nhcs_fem.linalg.batches import column_dots, column_norms
from nhcs_fem.linalg.block_matrix import BlockMatrix
from nhcs_fem.linalg.equations import LinearMap
from nhcs_fem.linalg.multigrid.scaling import IndefiniteMatrixError
from nhcs_fem.utils.arrays import BoolArray, FloatArray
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
    precondition: LinearMap,
    b: FloatArray,
    reduction: FloatArray,
    max_iterations: int,
    *,
    is_accurate: Callable[[FloatArray], BoolArray] | None = None,
    on_step: Callable[[int, FloatArray, FloatArray], None],
) -> tuple[FloatArray, int]:
    """Solve A x = b approximately, starting from zero.

    Parameters
    ----------
    matrix
        The symmetric, positive definite matrix A.
    precondition
        Applies P to a batch in float32.
    b : (dofs, batch)
        The right-hand sides. This array is overwritten.
    reduction : (batch,)
        The factor by which each column's residual is to shrink. A column with 1 is left at zero.
    max_iterations
        The run ends after this many steps, without an error.
    is_accurate
        A further test, of the preconditioned residuals, which each column must pass to stop.
    on_step
        Is called after each step, with the arguments of `IterationForecast.record_step`. It may
        raise an exception to end the run.

    Returns
    -------
    x : (dofs, batch)
    iterations : int

    Raises
    ------
    IndefiniteMatrixError
        If the matrix or the preconditioner proves not to be positive definite.
    """
    dof_count, batch_size = b.shape
    lanes = static_size(batch_size)
    b_norms = column_norms(b)
    is_active = (b_norms > 0) & (reduction < 1)
    r = b
    r /= np.where(is_active, b_norms, 1)  # float32 has no range to spare.
    r_single = r.astype(np.float32)
    x = np.zeros_like(b)
    p = np.zeros_like(b)
    q = np.zeros_like(b)
    alpha = np.zeros(batch_size)
    rho: FloatArray = np.ones(batch_size)

    iterations = 0
    while is_active.any() and iterations < max_iterations:
        z = precondition(r_single)
        # The last step changed the residual by −α q.
        beta = np.divide(-alpha * column_dots(z, q), rho, out=np.zeros_like(rho), where=is_active)
        rho = column_dots(z, r)
        run_threaded(_update_direction, dof_count, b.size, z, beta, p, lanes)
        matrix.apply(p, out=q)
        curvature = column_dots(p, q)
        if not (curvature[is_active] > 0).all() or not (rho[is_active] > 0).all():
            raise IndefiniteMatrixError

        alpha = np.divide(rho, curvature, out=np.zeros_like(rho), where=is_active)
        squared_norms = sum(
            run_threaded(_take_step, dof_count, 2 * b.size, alpha, p, q, x, r, r_single, lanes)
        )
        is_finished = squared_norms <= reduction**2
        if is_accurate and (is_finished & is_active).any():
            is_finished &= is_accurate(z * b_norms)
        is_active &= ~is_finished
        iterations += 1
        shortfalls = np.where(is_active, np.sqrt(squared_norms) / reduction, 1)
        on_step(iterations, rho, shortfalls)
    x *= b_norms
    return x, iterations


@kernel
def _update_direction(
    start: int, stop: int, z: FloatArray, beta: FloatArray, p: FloatArray, lanes: StaticSize
) -> None:
    """Set p ← z + β p."""
    lane_count = len(lanes)
    z_data = pointer(z)
    p_data = pointer(p)
    local_beta = stack_array(p, lanes)
    for lane in range(lane_count):
        local_beta[lane] = beta[lane]
    for row in range(start, stop):
        for lane in range(lane_count):
            i = row * lane_count + lane
            p_data[i] = z_data[i] + local_beta[lane] * p_data[i]


@kernel
def _take_step(
    start: int,
    stop: int,
    alpha: FloatArray,
    p: FloatArray,
    q: FloatArray,
    x: FloatArray,
    r: FloatArray,
    r_single: FloatArray,
    lanes: StaticSize,
) -> FloatArray:
    """Set x ← x + α p and r ← r − α q, copy r to float32, and return each lane's sum of r²."""
    lane_count = len(lanes)
    p_data = pointer(p)
    q_data = pointer(q)
    x_data = pointer(x)
    r_data = pointer(r)
    r_single_data = pointer(r_single)
    local_alpha = stack_array(p, lanes)
    sums = stack_array(p, lanes)
    squared_norms = np.empty(lane_count)
    for lane in range(lane_count):
        local_alpha[lane] = alpha[lane]
        sums[lane] = 0
    for row in range(start, stop):
        for lane in range(lane_count):
            i = row * lane_count + lane
            x_data[i] += local_alpha[lane] * p_data[i]
            residual = r_data[i] - local_alpha[lane] * q_data[i]
            r_data[i] = residual
            r_single_data[i] = residual
            sums[lane] += residual * residual
    for lane in range(lane_count):
        squared_norms[lane] = sums[lane]
    return squared_norms
