"""The lowest eigenpairs of K x = λ M x, by LOBPCG.

LOBPCG is the locally optimal block preconditioned conjugate gradient method. It improves a *block*
of vectors together, so it finds repeated eigenvalues as surely as single ones. Each iteration takes
the best approximations in the span of the block, its last changes and its preconditioned residuals.

SciPy's version stops on absolute residuals, which mean nothing across units and material contrasts.
This one stops on the estimated error of each vector. In this module, vectors are rows.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.linalg import eigh

from nhcs_fem.linalg.batches import SIMD_BATCH_SIZE
from nhcs_fem.utils.arrays import FloatArray, IndexArray
from nhcs_fem.utils.errors import ConvergenceError

# The relative error of an eigenvector in the energy norm. Its eigenvalue's error is the square.
EIGENVECTOR_TOLERANCE = 1e-4
# A vector whose error is below this gets no further search directions.
SETTLED_ERROR = EIGENVECTOR_TOLERANCE / 3
# The block has at least this many extra vectors, which keep the last wanted eigenvector clear of
# those above it.
MIN_GUARD_VECTORS = 2
# An eigenvalue of a Gram matrix below this fraction of the largest marks a linear dependence.
DEPENDENCE_THRESHOLD = 1e-12

# A linear operator on the rows of an array of shape (vectors, dofs).
RowOperator: TypeAlias = Callable[[FloatArray], FloatArray]


class Eigenpairs(NamedTuple):
    """Eigenvalues and their eigenvectors, with what it took to find them.

    Attributes
    ----------
    values : (count,)
        The eigenvalues, in ascending order.
    vectors : (count, dofs)
        The eigenvectors, which are orthonormal in M.
    iterations
        The number of iterations.
    error
        The largest estimated relative error of a vector, in the energy norm.
    """

    values: FloatArray
    vectors: FloatArray
    iterations: int
    error: float


def choose_subspace_size(count: int) -> int:
    """Return the size of the block for `count` eigenpairs.

    It has some guard vectors, and fills whole or half SIMD batches.
    """
    guard_count = max(MIN_GUARD_VECTORS, count // 8)
    half_batch = SIMD_BATCH_SIZE // 2
    return math.ceil((count + guard_count) / half_batch) * half_batch


def find_lowest_eigenpairs(
    stiffness: RowOperator,
    mass: RowOperator,
    precondition: RowOperator,
    initial_vectors: FloatArray,
    known_vectors: FloatArray,
    count: int,
    max_iterations: int,
    iterations_spent: int = 0,
) -> Eigenpairs:
    """Find the `count` lowest eigenpairs, apart from some that are already known.

    Parameters
    ----------
    stiffness, mass
        Apply K, which must be positive definite, and M.
    precondition
        Applies an approximate inverse of K.
    initial_vectors : (block size, dofs)
        The first block.
    known_vectors : (known, dofs)
        Eigenvectors to leave out, such as rigid motions. They must be orthonormal in M.
    iterations_spent
        The iterations that it took to reach the first block. They count towards `max_iterations`,
        and are reported with the rest.

    Raises
    ------
    ConvergenceError
        After `max_iterations`. Its iterate is the last block.
    """
    block_size, dof_count = initial_vectors.shape
    mass_times_known = mass(known_vectors) if len(known_vectors) else known_vectors
    space = _SearchSpace(stiffness, mass, block_size, dof_count)
    directions = initial_vectors
    errors = np.full(block_size, np.inf)

    for iteration in range(iterations_spent, max_iterations + 1):
        if len(known_vectors):
            directions = directions - (directions @ mass_times_known.T) @ known_vectors
        directions = space.orthogonalise_to_block(directions)
        space.extend(directions)
        active = np.flatnonzero(errors > SETTLED_ERROR)
        space.update_block(keep_changes_of=active if iteration > iterations_spent else None)
        directions, errors[active] = space.precondition_residuals(precondition, active)

        # Before stopping, look again at the vectors that had settled: a lower eigenpair may have
        # slipped in among them.
        settled = np.setdiff1d(np.arange(block_size), active)
        if len(settled) and errors[:count].max() <= EIGENVECTOR_TOLERANCE:
            more_directions, errors[settled] = space.precondition_residuals(precondition, settled)
            directions = np.vstack([directions, more_directions])

        error = float(errors[:count].max())
        if error <= EIGENVECTOR_TOLERANCE:
            vectors = space.block[:count].copy()
            return Eigenpairs(space.ritz_values[:count], vectors, iteration, error)

    raise ConvergenceError(
        f"The modes had not converged after {max_iterations} iterations. Look for very flat cells, "
        "or a part barely held.",
        iterate=space.block.copy(),
        iterations=max_iterations,
        residual=float(errors[:count].max()),
    )


class _SearchSpace:
    """The vectors whose span LOBPCG searches: the block, its last changes, and new directions.

    Each vector x is stored with K x and M x, so that the operators are applied only to the new
    directions.

    Attributes
    ----------
    ritz_values : (block size,)
        The approximate eigenvalue of each vector of the block.
    """

    def __init__(
        self, stiffness: RowOperator, mass: RowOperator, block_size: int, dof_count: int
    ) -> None:
        self._stiffness = stiffness
        self._mass = mass
        self._block_size = block_size
        # The first axis of each array has x, K x and M x. The spare one receives each update.
        self._storage, self._spare_storage = np.empty((2, 3, 3 * block_size, dof_count))
        self._vector_count = 0
        self.ritz_values: FloatArray = np.empty(0)

    @property
    def block(self) -> FloatArray:
        """The approximate eigenvectors, as a view that later updates overwrite."""
        return self._storage[0, : self._block_size]

    def orthogonalise_to_block(self, directions: FloatArray) -> FloatArray:
        """Return some directions less their M-orthogonal projections on the block, if any."""
        if self._vector_count == 0:
            return directions
        block, _, mass_times_block = self._storage[:, : self._block_size]
        return directions - (directions @ mass_times_block.T) @ block

    def extend(self, directions: FloatArray) -> None:
        """Add some directions to the space."""
        new_rows = slice(self._vector_count, self._vector_count + len(directions))
        vectors, stiffness_products, mass_products = self._storage
        vectors[new_rows] = directions
        stiffness_products[new_rows] = self._stiffness(directions)
        mass_products[new_rows] = self._mass(directions)
        self._vector_count += len(directions)

    def update_block(self, keep_changes_of: IndexArray | None) -> None:
        """Replace the block by the lowest Ritz vectors of the space.

        All else is dropped, except the changes of the given vectors of the block. A vector's change
        is the part of it that does not come from the old block.
        """
        stored = self._storage[:, : self._vector_count]
        self.ritz_values, coefficients = _rayleigh_ritz(stored, self._block_size)
        if keep_changes_of is not None:
            changes = coefficients[keep_changes_of]
            changes[:, : self._block_size] = 0
            coefficients = np.vstack([coefficients, changes])
        self._vector_count = len(coefficients)
        np.matmul(coefficients, stored, out=self._spare_storage[:, : self._vector_count])
        self._storage, self._spare_storage = self._spare_storage, self._storage

    def precondition_residuals(
        self, precondition: RowOperator, rows: IndexArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return P r for some vectors of the block, where r = K x − λ M x, and their errors.

        The relative error in the energy norm is estimated as √(r · P r / λ).
        """
        _, stiffness_products, mass_products = self._storage
        values = self.ritz_values[rows]
        residuals = stiffness_products[rows] - values[:, None] * mass_products[rows]
        directions = precondition(residuals)
        error_energies = np.einsum("ij,ij->i", residuals, directions)
        return directions, np.sqrt(np.abs(error_energies / values))


def _rayleigh_ritz(stored: FloatArray, count: int) -> tuple[FloatArray, FloatArray]:
    """Find the `count` lowest approximate eigenpairs in the span of some vectors.

    The span is made orthonormal in K, and the problem is solved for 1 / λ. In that form the lowest
    eigenvalues are the best conditioned.

    Parameters
    ----------
    stored : (3, vectors, dofs)
        The vectors x, then K x, and then M x.

    Returns
    -------
    values : (count,)
    coefficients : (count, vectors)
        Each Ritz vector as a combination of the given ones, with unit norm in M.
    """
    vectors, stiffness_products, mass_products = stored
    stiffness = vectors @ stiffness_products.T
    mass = vectors @ mass_products.T

    scales = 1 / np.sqrt(np.abs(stiffness.diagonal()) + np.finfo(float).tiny)
    energies, directions = eigh((stiffness + stiffness.T) / 2 * scales * scales[:, None])
    is_independent = energies > DEPENDENCE_THRESHOLD * energies[-1]
    is_independent[-count:] = True
    energy_norms = np.sqrt(np.abs(energies[is_independent]))
    basis = scales[:, None] * directions[:, is_independent] / energy_norms

    inverse_values, coordinates = eigh(basis.T @ (mass + mass.T) @ basis / 2)
    inverse_values = np.abs(inverse_values[::-1][:count])
    coordinates = coordinates[:, ::-1][:, :count]
    return 1 / inverse_values, (basis @ coordinates / np.sqrt(inverse_values)).T
