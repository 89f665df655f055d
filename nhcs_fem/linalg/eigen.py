"""The lowest eigenpairs of K x = λ M x, by LOBPCG. A block finds repeated eigenvalues as surely as single ones.

SciPy's stops on absolute residuals, which mean nothing across units and contrasts; this stops on each vector's error.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from nhcs_fem.linalg.block_matrix import SIMD_BATCH_SIZE
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.errors import ConvergenceError

TOLERANCE = 1e-4  # of a vector, in the energy norm; its eigenvalue's error is the square of that
GUARDS = 2  # the fewest further vectors, which keep the last wanted one clear of those above it
DEPENDENT = 1e-12  # of a Gram matrix's largest eigenvalue

RowOperator = Callable[[Array], Array]  # on vectors that are rows


class Eigenpairs(NamedTuple):
    values: Array
    vectors: Array  # (count, unknowns), orthonormal in M
    iterations: int
    error: float


def find_lowest_eigenpairs(
    stiffness: RowOperator,
    mass: RowOperator,
    precondition: RowOperator,
    initial_vectors: Array,
    known_vectors: Array,
    count: int,
    max_iterations: int,
    iterations_spent: int = 0,
) -> Eigenpairs:
    """For a definite K, apart from the `known` eigenvectors, which are orthonormal in M.

    The block has as many vectors as `start`. After `limit` iterations it raises, with the block as the iterate.
    The iterations that were `spent` on reaching the start count towards the limit, and are reported with the rest.
    """
    size, heavy = len(initial_vectors), mass(known_vectors) if len(known_vectors) else known_vectors
    # Each vector is kept beside its images under K and M. The block comes first, then its last changes, then news.
    room, spare = np.empty((2, 3, 3 * size, initial_vectors.shape[1]))
    new, used, errors = initial_vectors, 0, np.full(size, np.inf)
    for iteration in range(iterations_spent, max_iterations + 1):
        new = new - (new @ heavy.T) @ known_vectors if len(known_vectors) else new
        new = new - (new @ room[2, :size].T) @ room[0, :size] if used else new
        room[0, used : used + len(new)], room[1, used : used + len(new)] = new, stiffness(new)
        room[2, used : used + len(new)], used = mass(new), used + len(new)
        values, mixtures = _rayleigh_ritz(room[:, :used], size)
        active = np.flatnonzero(errors > TOLERANCE / 3)
        if iteration > iterations_spent:
            mixtures = np.vstack([mixtures, mixtures[active] * (np.arange(used) >= size)])
        np.matmul(mixtures, room[:, :used], out=spare[:, : len(mixtures)])
        room, spare, used = spare, room, len(mixtures)
        # Before stopping, look again at those that had settled: a lower one may have slipped in among them.
        for rows in (active, np.setdiff1d(np.arange(size), active)):
            if len(rows) and (rows is active or errors[:count].max() <= TOLERANCE):
                residuals = room[1, rows] - values[rows, None] * room[2, rows]
                steps = precondition(residuals)
                errors[rows] = np.sqrt(
                    np.abs(np.einsum("ij,ij->i", residuals, steps) / values[rows])
                )
                new = steps if rows is active else np.vstack([new, steps])
        if errors[:count].max() <= TOLERANCE:
            return Eigenpairs(
                values[:count], room[0, :count].copy(), iteration, float(errors[:count].max())
            )
    raise ConvergenceError(
        f"The modes had not converged after {max_iterations} iterations. Look for very flat cells, or a part barely held.",
        room[0, :size].copy(),
        max_iterations,
        float(errors[:count].max()),
    )


def choose_subspace_size(count: int) -> int:
    """With guards, and in whole or half lanes."""
    return -(-(count + max(GUARDS, count // 8)) // (SIMD_BATCH_SIZE // 2)) * (SIMD_BATCH_SIZE // 2)


def _rayleigh_ritz(images: Array, count: int) -> tuple[Array, Array]:
    """The lowest pairs in a span. It is orthonormalised in K, where the lowest are the best conditioned."""
    vectors, stiff, heavy = images
    energy, gram = vectors @ stiff.T, vectors @ heavy.T
    scales = 1 / np.sqrt(np.abs(energy.diagonal()) + np.finfo(float).tiny)
    squares, directions = eigh((energy + energy.T) / 2 * scales * scales[:, None])
    kept = squares > DEPENDENT * squares[-1]
    kept[-count:] = True
    basis = scales[:, None] * directions[:, kept] / np.sqrt(np.abs(squares[kept]))
    inverses, mixtures = eigh(basis.T @ (gram + gram.T) @ basis / 2)
    inverses, mixtures = np.abs(inverses[::-1][:count]), mixtures[:, ::-1][:, :count]
    return 1 / inverses, (basis @ mixtures / np.sqrt(inverses)).T
