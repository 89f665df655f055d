"""Solving many nearby systems, each a weighted sum of matrices, without starting afresh every time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator, cg, splu

Terms = Sequence[tuple[float, Any]]
Apply = Callable[[NDArray[Any]], NDArray[Any]]

TOLERANCE = 1e-9
PATIENCE = {"exact": 50, "two-level": 400}  # CG steps before a kept preconditioner is rebuilt
FACTORISED_COARSE = 12_000


@dataclass(frozen=True)
class LinearSolution:
    """A solution, with the forces `A u − load` that hold it."""

    values: NDArray[Any]
    forces: NDArray[Any]
    iterations: int
    residual: float


@dataclass(frozen=True)
class CoarseSpace:
    """Linear elements under quadratic ones, for meshes that are too large to factorise."""

    prolongation: Any  # (unknowns, coarse unknowns)
    near_null_space: NDArray[Any]  # (coarse unknowns, modes)


class SequenceSolver:
    """CG with a kept preconditioner, started from a projection on up to `memory` earlier solutions."""

    def __init__(
        self,
        dof_count: int,
        fixed_dofs: NDArray[Any],
        max_snapshots: int = 0,
        coarse_space: CoarseSpace | None = None,
    ) -> None:
        self._fixed, self._coarse = fixed_dofs, coarse_space
        self._free = np.ones(dof_count, dtype=bool)
        self._free[fixed_dofs] = False
        self._precondition: Apply | None = None
        self._snapshots, self._count = np.empty((max_snapshots, dof_count)), 0
        self._projected: dict[int, tuple[Any, NDArray[Any]]] = {}

    def solve(
        self,
        terms: Terms,
        load: NDArray[Any],
        dirichlet_values: NDArray[Any],
        rebuild_preconditioner: bool = False,
    ) -> LinearSolution:
        """Solve Σ c A u = load with u = held on the fixed unknowns. `fresh` drops the kept preconditioner."""

        def whole(u: NDArray[Any]) -> NDArray[Any]:
            return np.asarray(sum(c * (matrix @ u) for c, matrix in terms))

        u = np.zeros(len(load))
        u[self._fixed] = dirichlet_values
        b = (load - whole(u) if dirichlet_values.any() else load) * self._free
        size, steps = max(np.linalg.norm(b), np.finfo(float).tiny), []
        x = self._projection(terms, b)
        forces = whole(u + x) - load
        if rebuild_preconditioner:
            self._precondition = None
        operator = LinearOperator((len(u),) * 2, lambda v: whole(v) * self._free, dtype=float)
        for _ in range(3):
            r = -forces * self._free
            if np.linalg.norm(r) <= TOLERANCE * size:
                break
            if self._precondition is None:
                self._precondition = self._build(sum(c * matrix for c, matrix in terms))
            limit = PATIENCE["two-level" if self._coarse else "exact"]
            inverse = LinearOperator(operator.shape, self._precondition, dtype=float)
            step, failed = cg(
                operator,
                r,
                rtol=0,
                atol=TOLERANCE * size / 10,
                maxiter=limit,
                M=inverse,
                callback=lambda _: steps.append(1),
            )
            x += step
            forces = whole(u + x) - load
            if not failed:
                self._remember(step)
                break
            self._precondition = None
        return LinearSolution(
            u + x, forces, len(steps), float(np.linalg.norm(forces[self._free]) / size)
        )

    def _projection(self, terms: Terms, b: NDArray[Any]) -> NDArray[Any]:
        basis = self._snapshots[: self._count]
        if not len(basis):
            return np.zeros_like(b)
        small = sum(c * self._project(matrix) for c, matrix in terms)
        return np.asarray(np.linalg.lstsq(small, basis @ b, rcond=1e-14)[0] @ basis)

    def _project(self, matrix: Any) -> NDArray[Any]:
        basis = self._snapshots[: self._count]
        known = self._projected.get(id(matrix), (matrix, np.empty((0, 0))))[1]
        small = np.pad(known, (0, len(basis) - len(known)))
        for i in range(len(known), len(basis)):
            small[i] = small[:, i] = basis @ (matrix @ basis[i])
        # Holding the matrix keeps its id from being reused; the oldest entries are one-off matrices.
        self._projected.pop(id(matrix), None)
        self._projected = dict([*self._projected.items(), (id(matrix), (matrix, small))][-32:])
        return small

    def _remember(self, x: NDArray[Any]) -> None:
        basis = self._snapshots[: self._count]
        if self._count < len(self._snapshots):
            for _ in range(2):
                x = x - (basis @ x) @ basis
            self._snapshots[self._count] = x / np.linalg.norm(x)
            self._count += 1

    def _build(self, matrix: Any) -> Apply:
        free = np.flatnonzero(self._free)
        matrix = matrix.tocsr()[free][:, free]
        inverse = two_level(matrix, self._coarse, self._free) if self._coarse else factorise(matrix)

        def precondition(r: NDArray[Any]) -> NDArray[Any]:
            z = np.zeros_like(r)
            z[free] = inverse(r[free])
            return z

        return precondition


def factorise(matrix: Any) -> Apply:
    """SuperLU at its best for a symmetric matrix: minimum degree, and diagonal pivots unless they are tiny."""
    solve: Apply = splu(
        matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=1e-3, options={"SymmetricMode": True}
    ).solve
    return solve


def two_level(matrix: Any, coarse: CoarseSpace, free: NDArray[Any]) -> Apply:
    """One cycle for a matrix of the `free` unknowns."""
    import pyamg
    from pyamg.relaxation.relaxation import gauss_seidel

    kept = free[: coarse.prolongation.shape[1]]  # the vertices come first
    prolongation = coarse.prolongation[free][:, kept]
    matrix, small = (_narrow(m.tocsr()) for m in (matrix, prolongation.T @ matrix @ prolongation))
    if small.shape[0] <= FACTORISED_COARSE:
        inverse = factorise(small)
    else:
        smooth = ("jacobi", {"weighting": "local"})  # the default draws random numbers
        inverse = (
            pyamg.smoothed_aggregation_solver(
                small,
                coarse.near_null_space[kept],
                smooth=smooth,
                max_coarse=2000,
                coarse_solver="splu",
            )
            .aspreconditioner()
            .matvec
        )

    def cycle(r: NDArray[Any]) -> NDArray[Any]:
        x = np.zeros_like(r)
        gauss_seidel(matrix, x, r, sweep="forward")
        x += prolongation @ inverse(prolongation.T @ (r - matrix @ x))
        gauss_seidel(matrix, x, r, sweep="backward")
        return x

    return cycle


def _narrow(matrix: Any) -> Any:
    """PyAMG wants 32-bit indices."""
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    return matrix
