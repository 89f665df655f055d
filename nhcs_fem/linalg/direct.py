"""The sparse direct solvers: a Cholesky factorisation, and an LU factorisation with pivoting.

Both factorise the rows and columns of the free degrees of freedom, and both solve for vectors that
have a row for every degree of freedom.
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from nhcs_fem.linalg.block_matrix import BlockMatrix
from nhcs_fem.linalg.cholesky.numeric import factorise
from nhcs_fem.linalg.cholesky.substitution import substitute
from nhcs_fem.linalg.cholesky.symbolic import SymbolicFactor
from nhcs_fem.utils.arrays import BoolArray, FloatArray, IndexArray, SparseMatrix
from nhcs_fem.utils.errors import ConvergenceError


class Cholesky:
    """The factorisation S A S = L Lᵀ of a symmetric, positive definite matrix A.

    Parameters
    ----------
    symbolic
        The ordering and the layout of L.
    entries
        The numbers of L.
    scales : (dofs,)
        The diagonal matrix S, which gives S A S a unit diagonal, in the order of elimination. It is
        zero at the fixed degrees of freedom.
    """

    def __init__(self, symbolic: SymbolicFactor, entries: FloatArray, scales: FloatArray) -> None:
        self.symbolic = symbolic
        self._entries = entries
        self._scales = scales

    @classmethod
    def from_matrix(
        cls, symbolic: SymbolicFactor, matrix: BlockMatrix, free_dofs: BoolArray
    ) -> "Cholesky | None":
        """Factorise a matrix of the analysed pattern. Return None unless positive definite."""
        diagonal = matrix.diagonal[free_dofs]
        if not (diagonal > 0).all():
            return None
        scales = np.zeros(len(free_dofs))
        scales[free_dofs] = 1 / np.sqrt(diagonal)
        scales = scales[symbolic.dof_order]
        entries = factorise(symbolic, matrix, scales)
        if entries is None:
            return None
        return cls(symbolic, entries, scales)

    @cached_property
    def _float32_entries(self) -> FloatArray:
        return self._entries.astype(np.float32)

    def solve(self, b: FloatArray, single_precision: bool = False) -> FloatArray:
        """Solve A x = b for a batch. Fixed degrees of freedom are ignored in b, and are zero in x.

        With `single_precision` the substitution runs in float32, which is quicker and still makes a
        near-perfect preconditioner.
        """
        entries = self._float32_entries if single_precision else self._entries
        return substitute(self.symbolic, entries, self._scales, np.ascontiguousarray(b))


class PivotedLU:
    """SuperLU's factorisation of any nonsingular matrix, which may be indefinite or unsymmetric.

    Raises
    ------
    ConvergenceError
        If the matrix is singular on the free degrees of freedom.
    """

    def __init__(self, matrix: SparseMatrix, free_dofs: BoolArray) -> None:
        self._free_indices = np.flatnonzero(free_dofs)
        if not free_dofs.all():
            matrix = matrix[self._free_indices][:, self._free_indices]
        try:
            self._factors = splu(matrix.tocsc())
        except RuntimeError as error:
            raise ConvergenceError(
                "The matrix is singular. Look for a part that nothing holds, or an alpha at a "
                "resonance."
            ) from error

    @property
    def determinant_sign(self) -> int:
        """The sign of the determinant, which is 1 or -1."""
        sign_changes = int(np.count_nonzero(self._factors.U.diagonal() < 0))
        sign_changes += _count_transpositions(self._factors.perm_r)
        sign_changes += _count_transpositions(self._factors.perm_c)
        return 1 if sign_changes % 2 == 0 else -1

    def solve(self, b: FloatArray, single_precision: bool = False) -> FloatArray:
        """Solve as `Cholesky.solve` does, but always in float64."""
        x = np.zeros(b.shape, b.dtype)
        x[self._free_indices] = self._factors.solve(b[self._free_indices].astype(np.float64))
        return x


def _count_transpositions(permutation: IndexArray) -> int:
    """Count the swaps that make up a permutation: its length less the number of its cycles."""
    length = len(permutation)
    graph = sparse.csr_array((np.ones(length), (np.arange(length), permutation)))
    cycle_count, _ = connected_components(graph, directed=False)
    return int(length - cycle_count)
