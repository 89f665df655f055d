"""Sparse solvers behind one interface, each set up as its own documentation advises for this job.

CHOLMOD needs scikit-sparse below 0.5, and PARDISO needs pypardiso. Either is left out where it is missing.
"""

from importlib.util import find_spec
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

import nhcs_fem as nhcs
from nhcs_fem.mesh.geometry import rigid_body_modes

TOLERANCE = 1e-8


class Peer:
    """`set_up` starts from nothing; `refresh` may keep symbolic work; `solve` takes one or many columns."""

    def __init__(self, basis: Any = None, free: Any = None) -> None:
        self.basis, self.free = basis, free
        self.iterations = 0

    def set_up(self, matrix: Any) -> None:
        raise NotImplementedError

    def refresh(self, matrix: Any) -> None:
        self.set_up(matrix)

    def solve(self, b: Any) -> Any:
        raise NotImplementedError


class Ours(Peer):
    def set_up(self, matrix: Any) -> None:
        self.solver = nhcs.skfem_solver(self.basis, self.free)
        self.refresh(matrix)

    def refresh(self, matrix: Any) -> None:
        self._matrix = matrix
        self.solver.preconditioner(matrix)

    def solve(self, b: Any) -> Any:
        x = self.solver(self._matrix, b)
        self.iterations = self.solver.iterations
        return x


class PyAmg(Peer):
    """Smoothed aggregation on the block matrix, with rigid-body modes, inside CG."""

    def set_up(self, matrix: Any) -> None:
        import pyamg

        block, modes = getattr(self.basis.elem, "elem", None) and self.basis.elem.dim, None
        if block:
            nodes = self.basis.doflocs.T[self.free[::block]]
            matrix, modes = (
                matrix.tobsr((block, block)),
                rigid_body_modes(nodes).reshape(nodes.size, -1),
            )
        self._levels = pyamg.smoothed_aggregation_solver(
            matrix, modes, improve_candidates=None, max_coarse=300, coarse_solver="splu"
        )

    def solve(self, b: Any) -> Any:
        if b.ndim == 2:
            return np.column_stack([self.solve(column.copy()) for column in b.T])
        residuals: list[float] = []
        x = self._levels.solve(b, tol=TOLERANCE, accel="cg", maxiter=500, residuals=residuals)
        self.iterations = len(residuals) - 1
        return x


class RugeStuben(PyAmg):
    """PyAMG's classical multigrid, which suits scalar problems only."""

    def set_up(self, matrix: Any) -> None:
        import pyamg

        self._levels = pyamg.ruge_stuben_solver(
            sparse.csr_matrix(matrix), max_coarse=300, coarse_solver="splu"
        )


class SuperLu(Peer):
    """In symmetric mode with minimum degree, which is several times quicker than SciPy's default."""

    def set_up(self, matrix: Any) -> None:
        self._factors = splu(
            sparse.csc_matrix(matrix.T),
            "MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        )

    def solve(self, b: Any) -> Any:
        return self._factors.solve(b)


class Cholmod(Peer):
    def set_up(self, matrix: Any) -> None:
        from sksparse.cholmod import analyze

        self._factor = analyze(sparse.csc_matrix(matrix.T))
        self.refresh(matrix)

    def refresh(self, matrix: Any) -> None:
        self._factor.cholesky_inplace(sparse.csc_matrix(matrix.T))

    def solve(self, b: Any) -> Any:
        return self._factor(b)


class Pardiso(Peer):
    """Told that the matrix is positive definite, and called phase by phase, which pypardiso does not do by itself."""

    def __init__(self, *arguments: Any) -> None:
        from pypardiso import PyPardisoSolver

        super().__init__(*arguments)
        self._solver = PyPardisoSolver(
            mtype=2
        )  # which searches the disk for MKL, and must not be timed

    def set_up(self, matrix: Any) -> None:
        if hasattr(self, "_upper"):
            self._solver.free_memory(everything=True)
        for index, value in {
            1: 1,
            2: 3,
            8: 0,
        }.items():  # own settings; threaded METIS; no refinement
            self._solver.set_iparm(index, value)
        self._kept = matrix.indices >= np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        starts = np.concatenate([[0], np.cumsum(self._kept)])[matrix.indptr].astype(np.int32)
        self._upper = sparse.csr_matrix(
            (matrix.data[self._kept], matrix.indices[self._kept], starts), matrix.shape
        )
        self._phase(12, np.zeros(matrix.shape[0]))

    def refresh(self, matrix: Any) -> None:
        self._upper.data = matrix.data[self._kept]
        self._phase(22, np.zeros(matrix.shape[0]))

    def solve(self, b: Any) -> Any:
        return self._phase(33, np.asfortranarray(b))

    def _phase(self, phase: int, b: Any) -> Any:
        self._solver.set_phase(phase)
        return self._solver._call_pardiso(self._upper, b)  # noqa: SLF001 (pypardiso has no public call for one phase)


_NEEDS = {"CHOLMOD": "sksparse", "PARDISO": "pypardiso"}
_ALL = {
    "nhcs-fem": Ours,
    "PyAMG": PyAmg,
    "Ruge–Stüben": RugeStuben,
    "SuperLU": SuperLu,
    "CHOLMOD": Cholmod,
    "PARDISO": Pardiso,
}
PEERS: dict[str, type[Peer]] = {
    name: kind for name, kind in _ALL.items() if find_spec(_NEEDS.get(name, "scipy"))
}
MULTIGRID = ["PyAMG", "Ruge–Stüben"]  # both on one thread, since PyAMG has no other
DIRECT = [name for name in PEERS if name not in ("nhcs-fem", *MULTIGRID)]
