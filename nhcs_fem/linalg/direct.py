"""A kept sparse factorization: Cholesky's if the matrix allows it, and otherwise SuperLU's with pivoting."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from nhcs_fem.linalg.block_matrix import BlockMatrix
from nhcs_fem.linalg.cholesky.numeric import factorise
from nhcs_fem.linalg.cholesky.substitution import substitute
from nhcs_fem.linalg.cholesky.symbolic import SymbolicFactor
from nhcs_fem.utils.arrays import Array, SparseMatrix
from nhcs_fem.utils.errors import ConvergenceError


class Cholesky:
    """The Cholesky factor of a symmetric, positive definite matrix, on its free degrees of freedom."""

    def __init__(self, symbolic: SymbolicFactor, entries: Array, scales: Array) -> None:
        self.symbolic = symbolic
        self._entries = entries
        self._scales = scales

    @classmethod
    def of(cls, symbolic: SymbolicFactor, matrix: BlockMatrix, free: Array) -> "Cholesky | None":
        """Factorize a matrix that has the analysed pattern. Return None if it is not positive definite."""
        diagonal = matrix.diagonal[free]
        if not (diagonal > 0).all():
            return None
        scales = np.zeros(len(free))
        scales[free] = 1 / np.sqrt(diagonal)
        scales = scales[symbolic.dof_order]
        entries = factorise(symbolic, matrix, scales)
        return None if entries is None else cls(symbolic, entries, scales)

    @cached_property
    def _single_entries(self) -> Array:
        return self._entries.astype(np.float32)

    def solve(self, b: Array, single_precision: bool = False) -> Array:
        """Solve for an array in lanes. Fixed degrees of freedom are ignored in `b`, and zero in the result.

        `roughly` substitutes in float32, which is quicker and still a near-perfect preconditioner.
        """
        entries = self._single_entries if single_precision else self._entries
        return substitute(self.symbolic, entries, self._scales, np.ascontiguousarray(b))


class PivotedLU:
    """SuperLU's factors of any regular matrix, on its free degrees of freedom."""

    def __init__(self, matrix: SparseMatrix, free_dofs: Array) -> None:
        self._free = np.flatnonzero(free_dofs)
        if not free_dofs.all():
            matrix = matrix[self._free][:, self._free]
        try:
            self._factors = splu(matrix.tocsc())
        except RuntimeError as error:
            raise ConvergenceError(
                "The matrix is singular. Look for a part that nothing holds, or an alpha at a resonance."
            ) from error

    @property
    def determinant_sign(self) -> int:
        """The sign of the determinant."""
        rows = np.arange(len(self._free))
        sign_changes = np.count_nonzero(self._factors.U.diagonal() < 0)
        for permutation in (self._factors.perm_r, self._factors.perm_c):
            graph = sparse.csr_array((np.ones(len(rows)), (rows, permutation)))
            cycles = connected_components(graph, directed=False)[0]
            sign_changes += len(rows) - cycles
        return int((-1) ** (sign_changes % 2))

    def solve(self, b: Array, single_precision: bool = False) -> Array:
        """Solve as `Cholesky.solve` does, but always in float64."""
        x = np.zeros(b.shape, b.dtype)
        x[self._free] = self._factors.solve(b[self._free].astype(np.float64))
        return x
