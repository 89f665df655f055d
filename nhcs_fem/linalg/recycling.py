"""Solving one matrix for a stream of right-hand sides that change slowly, as time steps do.

The method is Fischer's. Earlier solutions are kept as a basis V that is orthonormal in the energy
norm, Vᵀ A V = I. The best approximation in their span is then x = V Vᵀ b. That is often close
enough, and otherwise the iterative solver has only its residual left to solve for.
"""

from collections import deque

import numpy as np

from nhcs_fem.linalg.batches import column_norms
from nhcs_fem.linalg.solver import LinearSolver
from nhcs_fem.utils.arrays import TINY, FloatArray

# The basis has at most this many vectors.
MAX_BASIS_VECTORS = 48
# It has fewer vectors if together they would hold more than this many numbers.
MAX_BASIS_ENTRIES = 30_000_000
# A full basis shrinks to the span of this many of the latest solutions.
RETAINED_SOLUTIONS = 16
# Once this many errors have been estimated, the residual alone may vouch for a solution. It is then
# multiplied by the largest ratio of error to residual so far, and by a safety factor.
MIN_ERROR_ESTIMATES = 16
SAFETY_FACTOR = 4
# A solution that joins the basis is solved this much further, so that the next few need no solve.
TIGHTENING = 0.03
# The relative tolerance of a solve that joins the basis stays within these two bounds.
TIGHTEST_TOLERANCE = 1e-10
LOOSEST_TOLERANCE = 1e-3


class RecyclingSolver:
    """A linear solver that starts each solve from a projection on its earlier solutions.

    A solver with a factorisation gains nothing from that, and is used as it is.
    """

    def __init__(self, solver: LinearSolver) -> None:
        self.solver = solver
        self._constraints = solver.constraints
        dof_count = len(solver.constraints.free_dofs)
        capacity = 0
        if solver.multigrid:
            affordable = MAX_BASIS_ENTRIES // dof_count
            capacity = int(np.clip(affordable, RETAINED_SOLUTIONS + 2, MAX_BASIS_VECTORS))
        self._capacity = capacity
        self._basis_size = 0
        # Each row is a vector v of the basis, or the forces A v on the free degrees of freedom.
        self._basis, self._basis_forces = np.empty((2, capacity, dof_count))
        self._latest_coefficients: deque[FloatArray] = deque(maxlen=RETAINED_SOLUTIONS)
        self._error_ratios: list[float] = []  # The largest so far, in ascending order.

    def solve(self, b: FloatArray, tolerance: float, scale: float) -> tuple[FloatArray, int]:
        """Solve A x = b with zero Dirichlet values, and return x and the iterations that it took.

        `b` and x have the shape (dofs,). The estimated error is below `tolerance` times the larger
        of `scale` and the norm of x.
        """
        solver = self.solver
        if solver.multigrid is None:
            return solver.solve_approximately(b[:, None])[:, 0], 1

        basis = self._basis[: self._basis_size]
        coefficients: FloatArray = basis @ b
        x = coefficients @ basis
        residual = self._constraints.remove_reactions(b.copy())
        residual -= coefficients @ self._basis_forces[: self._basis_size]
        scale = max(scale, column_norms(x[:, None])[0])
        error = self._estimate_error(residual[:, None], max_error=tolerance * scale)

        iterations = 0
        max_error = tolerance * max(scale, error)
        if error > max_error:
            reduction = np.clip(
                TIGHTENING * max_error / error, TIGHTEST_TOLERANCE, LOOSEST_TOLERANCE
            )
            result = solver.solve(residual[:, None], tolerance=float(reduction))
            correction = result.values[:, 0]
            x = x + correction
            iterations = result.iterations
            coefficients = self._extend_basis(correction, coefficients)

        self._latest_coefficients.append(self._pad(coefficients))
        if self._basis_size == self._capacity:
            self._shrink_basis()
        return x, iterations

    def _estimate_error(self, residual: FloatArray, max_error: float) -> float:
        """Estimate the norm of the error: from the residual alone if that meets `max_error`."""
        residual_norm = column_norms(residual)[0]
        error = np.inf
        if len(self._error_ratios) >= MIN_ERROR_ESTIMATES:
            error = SAFETY_FACTOR * max(self._error_ratios) * residual_norm
        if error > max_error:
            error = column_norms(self.solver.estimate_error(residual))[0]
            ratio = error / (residual_norm + TINY)
            self._error_ratios = sorted([*self._error_ratios, ratio])[-MIN_ERROR_ESTIMATES:]
        return error

    def _extend_basis(self, correction: FloatArray, coefficients: FloatArray) -> FloatArray:
        """Add a correction to the basis, and return the coefficients of the corrected solution.

        Only its part that is orthogonal to the basis is added, and only if that has some energy.
        """
        size = self._basis_size
        overlaps = self._basis_forces[:size] @ correction
        vector = correction - overlaps @ self._basis[:size]
        unloaded = self.solver.matrix.equations(np.zeros((len(vector), 1)), self._constraints)
        forces = unloaded.residual(vector[:, None])[:, 0]
        energy = vector @ forces
        if not energy > 0:
            return coefficients
        energy_norm = energy**0.5
        self._basis[size] = vector / energy_norm
        self._basis_forces[size] = self._constraints.remove_reactions(forces) / energy_norm
        self._basis_size += 1
        return np.append(coefficients + overlaps, energy_norm)

    def _shrink_basis(self) -> None:
        """Replace a full basis by an orthonormal one for the span of the latest solutions."""
        orthonormal_columns, _ = np.linalg.qr(np.array(self._latest_coefficients).T)
        change_of_basis = orthonormal_columns.T
        size = len(change_of_basis)
        self._basis_size = size
        self._basis[:size] = change_of_basis @ self._basis
        self._basis_forces[:size] = change_of_basis @ self._basis_forces
        self._latest_coefficients = deque(
            [self._pad(change_of_basis @ old) for old in self._latest_coefficients],
            maxlen=RETAINED_SOLUTIONS,
        )

    def _pad(self, coefficients: FloatArray) -> FloatArray:
        """Append zeros to some coefficients, up to the capacity of the basis."""
        return np.pad(coefficients, (0, self._capacity - len(coefficients)))
