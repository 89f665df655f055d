"""Sparse linear solvers behind one interface, so that they can be timed on the same systems.

A *peer* is one such solver: nhcs-fem's own, or another library's. Each is set up as its own
documentation advises for a symmetric positive definite matrix. CHOLMOD needs scikit-sparse below
0.5, and PARDISO needs pypardiso. Either is left out of `PEERS` where its package is missing.
"""

from abc import ABC, abstractmethod
from importlib.util import find_spec
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

import nhcs_fem as nhcs
from nhcs_fem.mesh.geometry import rigid_body_modes
from nhcs_fem.utils.arrays import FloatArray, IndexArray, SparseMatrix

if TYPE_CHECKING:
    from skfem import AbstractBasis

TOLERANCE = 1e-8  # the relative residual at which an iterative solver stops
# PyAMG stops coarsening at this many nodes, and gives up after this many iterations.
MAX_COARSE_SIZE = 300
MAX_ITERATIONS = 500

# PARDISO's codes: for a real, symmetric positive definite matrix, and for its phases.
PARDISO_POSITIVE_DEFINITE = 2
PARDISO_ANALYSE_AND_FACTORISE = 12
PARDISO_FACTORISE = 22
PARDISO_SOLVE = 33
# The entries of its array `iparm`, counted from 1.
PARDISO_SETTINGS = {
    1: 1,  # Use these settings, and not the defaults.
    2: 3,  # Order the unknowns with the threaded METIS.
    8: 0,  # Do no iterative refinement.
}


class Peer(ABC):
    """A solver for A x = b, in which A is a symmetric positive definite matrix in CSR form.

    Attributes
    ----------
    basis
        The scikit-fem basis on which A was assembled. A direct solver does not need it.
    free : (unknowns,)
        The basis's free degrees of freedom, which are the rows of A. A direct solver does not need
        them either.
    iterations
        The number of iterations in the last solve. It stays zero for a direct solver.
    """

    def __init__(
        self, basis: "AbstractBasis | None" = None, free: IndexArray | None = None
    ) -> None:
        self.basis = basis
        self.free = free
        self.iterations = 0

    @abstractmethod
    def set_up(self, matrix: SparseMatrix) -> None:
        """Factorise a matrix or build its preconditioner, and reuse nothing."""

    def refresh(self, matrix: SparseMatrix) -> None:
        """Set up for a matrix with the same pattern as the last. Symbolic work may be reused."""
        self.set_up(matrix)

    @abstractmethod
    def solve(self, b: FloatArray) -> FloatArray:
        """Solve for one right-hand side (unknowns,), or for several (unknowns, columns)."""


class NhcsSolver(Peer):
    """nhcs-fem's solver, as a user of scikit-fem plugs it in."""

    def set_up(self, matrix: SparseMatrix) -> None:
        self.solver = nhcs.skfem_solver(self.basis, self.free)
        self.refresh(matrix)

    def refresh(self, matrix: SparseMatrix) -> None:
        self._matrix = matrix
        self.solver.preconditioner(matrix)

    def solve(self, b: FloatArray) -> FloatArray:
        x = self.solver(self._matrix, b)
        self.iterations = self.solver.iterations
        return x


class SmoothedAggregation(Peer):
    """PyAMG's smoothed aggregation, as the preconditioner of conjugate gradients.

    For elasticity, it is given the matrix in blocks, and the rigid-body modes.
    """

    def set_up(self, matrix: SparseMatrix) -> None:
        import pyamg

        if self.basis is None or self.free is None:
            raise ValueError("Smoothed aggregation needs the basis and its free unknowns.")
        near_null_space = None
        is_vector_element = hasattr(self.basis.elem, "elem")
        if is_vector_element:
            dofs_per_node = self.basis.elem.dim
            nodes = self.basis.doflocs.T[self.free[::dofs_per_node]]
            matrix = matrix.tobsr((dofs_per_node, dofs_per_node))
            near_null_space = rigid_body_modes(nodes).reshape(nodes.size, -1)
        self._hierarchy = pyamg.smoothed_aggregation_solver(
            matrix,
            near_null_space,
            improve_candidates=None,
            max_coarse=MAX_COARSE_SIZE,
            coarse_solver="splu",
        )

    def solve(self, b: FloatArray) -> FloatArray:
        if b.ndim == 2:
            return np.column_stack([self.solve(column.copy()) for column in b.T])
        residuals: list[float] = []
        x = self._hierarchy.solve(
            b, tol=TOLERANCE, accel="cg", maxiter=MAX_ITERATIONS, residuals=residuals
        )
        self.iterations = len(residuals) - 1
        return x


class RugeStuben(SmoothedAggregation):
    """The same solve with PyAMG's classical multigrid, which suits only scalar problems."""

    def set_up(self, matrix: SparseMatrix) -> None:
        import pyamg

        self._hierarchy = pyamg.ruge_stuben_solver(
            sparse.csr_matrix(matrix), max_coarse=MAX_COARSE_SIZE, coarse_solver="splu"
        )


class SuperLu(Peer):
    """SciPy's SuperLU, in symmetric mode and with a minimum degree ordering.

    That is several times quicker than SciPy's defaults.
    """

    def set_up(self, matrix: SparseMatrix) -> None:
        self._factors = splu(
            _symmetric_to_csc(matrix),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        )

    def solve(self, b: FloatArray) -> FloatArray:
        return self._factors.solve(b)


class Cholmod(Peer):
    """SuiteSparse's Cholesky factorisation. A refresh keeps its symbolic analysis."""

    def set_up(self, matrix: SparseMatrix) -> None:
        from sksparse.cholmod import analyze

        self._factor = analyze(_symmetric_to_csc(matrix))
        self.refresh(matrix)

    def refresh(self, matrix: SparseMatrix) -> None:
        self._factor.cholesky_inplace(_symmetric_to_csc(matrix))

    def solve(self, b: FloatArray) -> FloatArray:
        return self._factor(b)


class Pardiso(Peer):
    """MKL's PARDISO, on the upper triangle of the matrix.

    It is told that the matrix is positive definite, and is called phase by phase. pypardiso does
    neither by itself.
    """

    def __init__(
        self, basis: "AbstractBasis | None" = None, free: IndexArray | None = None
    ) -> None:
        from pypardiso import PyPardisoSolver

        super().__init__(basis, free)
        # This searches the disk for MKL, so it must not be in the timed set-up.
        self._solver = PyPardisoSolver(mtype=PARDISO_POSITIVE_DEFINITE)
        self._has_factors = False

    def set_up(self, matrix: SparseMatrix) -> None:
        if self._has_factors:
            self._solver.free_memory(everything=True)
        for index, value in PARDISO_SETTINGS.items():
            self._solver.set_iparm(index, value)
        size = matrix.shape[0]
        # An entry is in the upper triangle if its column is at least its row.
        self._is_upper = matrix.indices >= np.repeat(np.arange(size), np.diff(matrix.indptr))
        row_starts = np.concatenate([[0], np.cumsum(self._is_upper)])[matrix.indptr]
        row_starts = row_starts.astype(np.int32)
        self._upper_triangle = sparse.csr_matrix(
            (matrix.data[self._is_upper], matrix.indices[self._is_upper], row_starts), matrix.shape
        )
        self._run_phase(PARDISO_ANALYSE_AND_FACTORISE, np.zeros(size))
        self._has_factors = True

    def refresh(self, matrix: SparseMatrix) -> None:
        self._upper_triangle.data = matrix.data[self._is_upper]
        self._run_phase(PARDISO_FACTORISE, np.zeros(matrix.shape[0]))

    def solve(self, b: FloatArray) -> FloatArray:
        return self._run_phase(PARDISO_SOLVE, np.asfortranarray(b))

    def _run_phase(self, phase: int, b: FloatArray) -> FloatArray:
        self._solver.set_phase(phase)
        # pypardiso has no public call for one phase.
        return self._solver._call_pardiso(self._upper_triangle, b)  # noqa: SLF001


def _symmetric_to_csc(matrix: SparseMatrix) -> sparse.csc_matrix:
    """Convert a symmetric CSR matrix without a copy: its transpose is the same matrix in CSC."""
    return sparse.csc_matrix(matrix.T)


def _find_installed_peers() -> dict[str, type[Peer]]:
    peers: dict[str, type[Peer]] = {
        "nhcs-fem": NhcsSolver,
        "PyAMG": SmoothedAggregation,
        "Ruge–Stüben": RugeStuben,
        "SuperLU": SuperLu,
    }
    if find_spec("sksparse"):
        peers["CHOLMOD"] = Cholmod
    if find_spec("pypardiso"):
        peers["PARDISO"] = Pardiso
    return peers


PEERS = _find_installed_peers()
# Both run on one thread, because PyAMG has no threading.
MULTIGRID_PEERS = ["PyAMG", "Ruge–Stüben"]
DIRECT_PEERS = [name for name in PEERS if name not in ("nhcs-fem", *MULTIGRID_PEERS)]
