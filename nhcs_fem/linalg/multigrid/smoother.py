"""The Chebyshev smoother of a multigrid level.

A smoother damps the error along the eigenvectors with large eigenvalues, and leaves the rest to the
coarser levels. This one takes two Richardson steps, x ← x + ω (b − A x), which multiply the error
by (1 − ω₁ A)(1 − ω₂ A). That product is the Chebyshev polynomial of second degree for the upper
part of the spectrum.
"""

import numpy as np

from nhcs_fem.linalg.batches import column_dots
from nhcs_fem.linalg.block_matrix import BlockMatrix
from nhcs_fem.utils.arrays import FloatArray

# Lanczos's method approaches the largest eigenvalue from below, so its estimate is raised by this.
EIGENVALUE_SAFETY_FACTOR = 1.12
# The smoother damps the eigenvalues from the largest down to the largest divided by this.
SMOOTHED_RANGE = 8
# A Lanczos vector shorter than this is float32 round-off: an invariant subspace has been found.
LANCZOS_BREAKDOWN = 1e-4


def choose_chebyshev_steps(largest_eigenvalue: float) -> tuple[float, float]:
    """Return ω₁ and ω₂, which are the reciprocals of the polynomial's roots."""
    upper_bound = EIGENVALUE_SAFETY_FACTOR * largest_eigenvalue
    centre = upper_bound * (1 + 1 / SMOOTHED_RANGE) / 2
    radius = upper_bound * (1 - 1 / SMOOTHED_RANGE) / 2
    root_offset = radius * np.sqrt(0.5)
    return 1 / (centre + root_offset), 1 / (centre - root_offset)


def estimate_largest_eigenvalue(matrix: BlockMatrix, step_count: int) -> float:
    """Estimate the largest eigenvalue of a scaled float32 matrix, by Lanczos's method.

    The Lanczos vectors are not normalised. Their norms are carried as numbers, so that each step is
    one pass over the matrix and two sums.
    """
    dof_count = matrix.pattern.row_count * matrix.data.shape[1]
    vector = np.random.default_rng(0).random((dof_count, 1), np.float32) - np.float32(0.5)
    norm = _norm(vector)
    previous_vector = np.zeros_like(vector)
    previous_norm = 1.0
    tridiagonal = np.zeros((step_count + 1, step_count + 1))  # Only its lower half is filled.
    for step in range(step_count):
        next_vector = matrix.apply(
            vector,
            factor=1 / norm,
            addend=previous_vector,
            addend_factor=-norm / previous_norm,
            out=previous_vector,
        )
        alpha = column_dots(next_vector, vector)[0] / norm
        tridiagonal[step, step] = alpha
        next_vector -= np.float32(alpha / norm) * vector

        previous_vector = vector
        previous_norm = norm
        vector = next_vector
        norm = _norm(vector)
        if norm < LANCZOS_BREAKDOWN:
            break
        tridiagonal[step + 1, step] = norm
    return float(np.linalg.eigvalsh(tridiagonal[:-1, :-1])[-1])


def _norm(vector: FloatArray) -> float:
    return float(np.sqrt(column_dots(vector, vector)[0]))
