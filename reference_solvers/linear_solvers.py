"""The linear solvers of the reference solver, which are built from SciPy's and PyAMG's.

A matrix is factorised by SuperLU, unless the caller gives a `CoarseSpace`, as it does for a large
mesh. The matrix is then preconditioned by a two-level cycle, whose coarse level is the linear
elements on the same mesh. The limits below are heuristics.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg, gmres, splu

from reference_solvers.arrays import BoolArray, FloatArray, IndexArray, LinearMap, SparseMatrix

# The pairs (c, A) of a matrix Σ c A.
WeightedMatrices: TypeAlias = Sequence[tuple[float, SparseMatrix]]

# The relative residual at which `SequenceSolver` stops.
TOLERANCE = 1e-9
# CG aims this many times lower than that.
CG_TOLERANCE_MARGIN = 10
# After this many steps of CG around a factorisation, the current matrix is factorised afresh.
MAX_STEPS_WITH_FACTORISATION = 50
# After this many steps of CG around a two-level cycle, the cycle is rebuilt for the current matrix.
MAX_STEPS_WITH_TWO_LEVELS = 400
# A solve runs CG at most this many times.
MAX_CG_RUNS = 3
# The projection Vᵀ A V on the basis of snapshots is cached for at most this many matrices A.
MAX_PROJECTED_MATRICES = 32
# A coarse level of up to this many degrees of freedom is factorised, and a larger one goes to
# PyAMG.
MAX_FACTORISED_COARSE_DOFS = 12_000
# If GMRES stops short of its tolerance, a relative residual below this is put down to round-off.
MAX_STALLED_RESIDUAL = 1e-5
# The relative residual at which GMRES stops.
GMRES_TOLERANCE = 1e-8
# GMRES restarts after this many steps.
GMRES_RESTART_STEPS = 100
# GMRES gives up after this many such cycles.
MAX_GMRES_CYCLES = 10
# Singular values of a projected matrix below this fraction of the largest count as zero.
SINGULAR_VALUE_CUTOFF = 1e-14
# SuperLU pivots on the diagonal unless that is below this fraction of its column's largest entry.
DIAGONAL_PIVOT_THRESHOLD = 1e-3
# PyAMG stops coarsening at a level of this size, and factorises it.
MAX_COARSEST_SIZE = 2000


@dataclass(frozen=True)
class LinearSolution:
    """A solution of A u = f.

    Attributes
    ----------
    values : (dofs,)
        The solution u.
    forces : (dofs,)
        A u − f, which at a fixed degree of freedom is its reaction.
    iterations
        The steps of CG.
    residual
        The relative residual on the free degrees of freedom.
    """

    values: FloatArray
    forces: FloatArray
    iterations: int
    residual: float


@dataclass(frozen=True)
class CoarseSpace:
    """The coarse level of a two-level cycle: linear elements on the mesh of the quadratic ones.

    Attributes
    ----------
    prolongation : sparse (dofs, coarse dofs)
        Interpolates a linear field at the quadratic nodes. The fine degrees of freedom begin with
        the coarse ones, in the same order.
    near_null_space : (coarse dofs, vectors)
        The fields that cost almost no energy, such as the rigid motions.
    """

    prolongation: SparseMatrix
    near_null_space: FloatArray


class SequenceSolver:
    """A solver for many similar symmetric systems, each of which is a weighted sum of matrices.

    It runs conjugate gradients (CG), and keeps its preconditioner from one system to the next. Each
    solve starts from the Galerkin projection on up to `max_snapshots` *snapshots*, which are the
    corrections with which CG finished earlier solves. Without a `coarse_space`, the preconditioner
    is a factorisation.
    """

    def __init__(
        self,
        dof_count: int,
        fixed_dofs: IndexArray,
        max_snapshots: int = 0,
        coarse_space: CoarseSpace | None = None,
    ) -> None:
        self._fixed_dofs = fixed_dofs
        self._is_free = np.ones(dof_count, dtype=bool)
        self._is_free[fixed_dofs] = False
        self._coarse_space = coarse_space
        self._precondition: LinearMap | None = None
        self._snapshots = _SnapshotBasis(max_snapshots, dof_count)

    def solve(
        self,
        terms: WeightedMatrices,
        load: FloatArray,
        dirichlet_values: FloatArray,
        rebuild_preconditioner: bool = False,
    ) -> LinearSolution:
        """Solve Σ c A u = load, with the Dirichlet values at the fixed degrees of freedom.

        A solve that falls short raises nothing, so the caller must look at its residual.
        """
        lift = np.zeros(len(load))
        lift[self._fixed_dofs] = dirichlet_values
        b = load
        if dirichlet_values.any():
            b = load - _apply_terms(terms, lift)
        b = self._zero_fixed(b)
        b_norm = max(float(np.linalg.norm(b)), float(np.finfo(float).tiny))
        x = self._snapshots.solve_projected(terms, b)
        forces = _apply_terms(terms, lift + x) - load
        if rebuild_preconditioner:
            self._precondition = None

        iterations = 0
        for _ in range(MAX_CG_RUNS):
            residual = self._zero_fixed(-forces)
            if np.linalg.norm(residual) <= TOLERANCE * b_norm:
                break
            correction, step_count, has_converged = self._run_cg(
                terms, residual, TOLERANCE * b_norm / CG_TOLERANCE_MARGIN
            )
            iterations += step_count
            x += correction
            forces = _apply_terms(terms, lift + x) - load
            if has_converged:
                self._snapshots.add(correction)
                break
            self._precondition = None
        relative_residual = float(np.linalg.norm(forces[self._is_free]) / b_norm)
        return LinearSolution(lift + x, forces, iterations, relative_residual)

    def _zero_fixed(self, forces: FloatArray) -> FloatArray:
        return np.where(self._is_free, forces, 0.0)

    def _run_cg(
        self, terms: WeightedMatrices, residual: FloatArray, max_residual_norm: float
    ) -> tuple[FloatArray, int, bool]:
        """Return a correction, the steps that it took, and whether it reached the given norm."""
        if self._precondition is None:
            matrix = sum(factor * term for factor, term in terms)
            self._precondition = self._build_preconditioner(matrix)
        step_count = 0

        def count_step(_iterate: FloatArray) -> None:
            nonlocal step_count
            step_count += 1

        max_steps = MAX_STEPS_WITH_FACTORISATION
        if self._coarse_space:
            max_steps = MAX_STEPS_WITH_TWO_LEVELS
        shape = (len(residual), len(residual))
        correction, status = cg(
            LinearOperator(shape, lambda v: self._zero_fixed(_apply_terms(terms, v)), dtype=float),
            residual,
            rtol=0,
            atol=max_residual_norm,
            maxiter=max_steps,
            M=LinearOperator(shape, self._precondition, dtype=float),
            callback=count_step,
        )
        return correction, step_count, status == 0

    def _build_preconditioner(self, matrix: SparseMatrix) -> LinearMap:
        """Make an approximate inverse. It takes vectors of all dofs, and gives 0 at fixed ones."""
        free_indices = np.flatnonzero(self._is_free)
        free_matrix = restrict_to_free(matrix, self._is_free)
        if self._coarse_space:
            inverse = make_two_level_cycle(free_matrix, self._coarse_space, self._is_free)
        else:
            inverse = factorise(free_matrix)

        def precondition(residual: FloatArray) -> FloatArray:
            correction = np.zeros_like(residual)
            correction[free_indices] = inverse(residual[free_indices])
            return correction

        return precondition


def _apply_terms(terms: WeightedMatrices, u: FloatArray) -> FloatArray:
    return np.asarray(sum(factor * (matrix @ u) for factor, matrix in terms))


class _SnapshotBasis:
    """An orthonormal basis V of the snapshots, with Vᵀ A V for the latest matrices A."""

    def __init__(self, capacity: int, dof_count: int) -> None:
        self._storage = np.empty((capacity, dof_count))
        self._size = 0
        # Each matrix and its projection, by the matrix's id, with the least recently used first.
        # Holding the matrix keeps its id from being given to another.
        self._projections: dict[int, tuple[SparseMatrix, FloatArray]] = {}

    @property
    def _vectors(self) -> FloatArray:
        return self._storage[: self._size]

    def add(self, x: FloatArray) -> None:
        """Extend the basis by a vector, unless the basis is full."""
        if self._size == len(self._storage):
            return
        for _ in range(2):  # The second pass of Gram–Schmidt removes the round-off of the first.
            x = x - (self._vectors @ x) @ self._vectors
        self._storage[self._size] = x / np.linalg.norm(x)
        self._size += 1

    def solve_projected(self, terms: WeightedMatrices, b: FloatArray) -> FloatArray:
        """Return the Galerkin approximation to the solution of Σ c A x = b in the basis."""
        if self._size == 0:
            return np.zeros_like(b)
        projected_matrix = sum(factor * self._project(matrix) for factor, matrix in terms)
        projected_b = self._vectors @ b
        coefficients, *_ = np.linalg.lstsq(
            projected_matrix, projected_b, rcond=SINGULAR_VALUE_CUTOFF
        )
        return np.asarray(coefficients @ self._vectors)

    def _project(self, matrix: SparseMatrix) -> FloatArray:
        """Return Vᵀ A V. Only the rows and columns of new basis vectors are computed."""
        vectors = self._vectors
        _, old_projection = self._projections.pop(id(matrix), (matrix, np.empty((0, 0))))
        projection = np.pad(old_projection, (0, len(vectors) - len(old_projection)))
        for index in range(len(old_projection), len(vectors)):
            products = vectors @ (matrix @ vectors[index])
            projection[index] = products
            projection[:, index] = products
        self._projections[id(matrix)] = (matrix, projection)
        if len(self._projections) > MAX_PROJECTED_MATRICES:
            least_recently_used = next(iter(self._projections))
            del self._projections[least_recently_used]
        return projection


def restrict_to_free(matrix: SparseMatrix, free_dofs: BoolArray) -> SparseMatrix:
    """Return the rows and columns of the free degrees of freedom, in CSR form."""
    return matrix.tocsr()[free_dofs][:, free_dofs]


def factorise(matrix: SparseMatrix) -> LinearMap:
    """Factorise a matrix by SuperLU, and return the function that solves with it.

    The settings are the best for a symmetric matrix: an ordering by minimum degree, and diagonal
    pivots unless they are tiny. They are valid for an unsymmetric matrix too.
    """
    factors = splu(
        matrix.tocsc(),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=DIAGONAL_PIVOT_THRESHOLD,
        options={"SymmetricMode": True},
    )
    solve: LinearMap = factors.solve
    return solve


def make_inverse(
    matrix: SparseMatrix, free_dofs: BoolArray, coarse_space: CoarseSpace | None
) -> LinearMap:
    """Return the inverse of the free rows and columns of a matrix, which need not be symmetric.

    Without a coarse space it is a factorisation. With one it is GMRES around the two-level cycle,
    and raises `ArithmeticError` if that stalls. The message is a clause, in which "its" means the
    reference solver's.
    """
    free_matrix = restrict_to_free(matrix, free_dofs)
    if coarse_space is None:
        return factorise(free_matrix)
    cycle = make_two_level_cycle(free_matrix, coarse_space, free_dofs)
    preconditioner = LinearOperator(free_matrix.shape, cycle, dtype=float)

    def solve(b: FloatArray) -> FloatArray:
        x, status = gmres(
            free_matrix,
            b,
            rtol=GMRES_TOLERANCE,
            restart=GMRES_RESTART_STEPS,
            maxiter=MAX_GMRES_CYCLES,
            M=preconditioner,
        )
        if status != 0:
            residual_norm = np.linalg.norm(free_matrix @ x - b)
            if residual_norm > MAX_STALLED_RESIDUAL * np.linalg.norm(b):
                raise ArithmeticError("its linear solver stalled")
        return np.asarray(x)

    return solve


def make_two_level_cycle(
    free_matrix: SparseMatrix, coarse_space: CoarseSpace, free_dofs: BoolArray
) -> LinearMap:
    """Make a preconditioner for a matrix on the free degrees of freedom.

    It is a coarse correction between a forward and a backward Gauss–Seidel sweep, and so it is
    symmetric if the matrix is.
    """
    from pyamg.relaxation.relaxation import gauss_seidel

    coarse_free_dofs = free_dofs[: coarse_space.prolongation.shape[1]]
    prolongation = coarse_space.prolongation[free_dofs][:, coarse_free_dofs]
    coarse_matrix = _with_int32_indices(prolongation.T @ free_matrix @ prolongation)
    fine_matrix = _with_int32_indices(free_matrix)
    if coarse_matrix.shape[0] <= MAX_FACTORISED_COARSE_DOFS:
        coarse_inverse = factorise(coarse_matrix)
    else:
        near_null_space = coarse_space.near_null_space[coarse_free_dofs]
        coarse_inverse = _make_algebraic_multigrid(coarse_matrix, near_null_space)

    def cycle(b: FloatArray) -> FloatArray:
        x = np.zeros_like(b)
        gauss_seidel(fine_matrix, x, b, sweep="forward")
        x += prolongation @ coarse_inverse(prolongation.T @ (b - fine_matrix @ x))
        gauss_seidel(fine_matrix, x, b, sweep="backward")
        return x

    return cycle


def _make_algebraic_multigrid(matrix: SparseMatrix, near_null_space: FloatArray) -> LinearMap:
    """Return one cycle of PyAMG's smoothed aggregation."""
    import pyamg

    hierarchy = pyamg.smoothed_aggregation_solver(
        matrix,
        near_null_space,
        smooth=("jacobi", {"weighting": "local"}),  # The default weighting draws random numbers.
        max_coarse=MAX_COARSEST_SIZE,
        coarse_solver="splu",
    )
    cycle: LinearMap = hierarchy.aspreconditioner().matvec
    return cycle


def _with_int32_indices(matrix: SparseMatrix) -> SparseMatrix:
    """Return a matrix in the CSR form that PyAMG needs. One in CSR form is changed in place."""
    matrix = matrix.tocsr()
    matrix.indices = matrix.indices.astype(np.int32)
    matrix.indptr = matrix.indptr.astype(np.int32)
    return matrix
