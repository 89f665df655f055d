"""A reduced basis: untrained queries that get quicker as they go, each still held to the stopping rule."""

import numpy as np

from nhcs_fem.analysis.static import StaticSolver
from nhcs_fem.discrete.discretisation import ProblemData
from nhcs_fem.linalg.block_matrix import SIMD_BATCH_SIZE, BlockMatrix, column_norms
from nhcs_fem.linalg.solver import LinearSolver
from nhcs_fem.linalg.stopping import DEFAULT_TOLERANCE, StoppingRule
from nhcs_fem.results.postprocessor import SolveResult
from nhcs_fem.utils.arrays import Array

MAX_VECTORS = 40
MAX_ENTRIES = 50_000_000  # in the whole basis: 400 MB
# A solution that joins the basis is solved this much further, so that mixtures of such meet the tolerance.
SHARPER = 0.01
USEFUL = 1e-2  # a projection that leaves more of the residual than this has not paid for itself
MAX_PAUSE = 256
NEAR = 4  # the spread of two materials' ratios within which one's inverse estimates the other's error well


class ReducedBasis:
    """Projects each query on earlier solutions, and iterates only on what is left. For one thread.

    Where projecting does not help, as with random fields, it is tried less and less often.
    """

    def __init__(self, static_solver: StaticSolver, tolerance: float = DEFAULT_TOLERANCE) -> None:
        self._static, self._d, self._tolerance = (
            static_solver,
            static_solver.discretisation,
            tolerance,
        )
        self._vectors = np.empty(
            (min(MAX_VECTORS, MAX_ENTRIES // self._d.dof_count), self._d.dof_count)
        )
        self.size = self._pause = self._wait = 0
        self._terms: dict[int, _Projected] = {}
        self._rule = StoppingRule(
            tolerance, self._d.dofs_per_node, np.ones(self._d.dof_count, dtype=bool)
        )
        self._sketch: _Sketch | None = None

    def solve(self, data: ProblemData) -> SolveResult:
        """Solve a system of one query."""
        static, d = self._static, self._d
        if self._wait:
            self._wait -= 1
            return static.solve(data, self._tolerance)
        guess, found, converged = self._project(data)
        if converged:
            self._pause = 0
            return found
        grows = self.size < len(self._vectors)
        # While the basis is being tried out, each miss is cheap only if the matrix is a sum of kept terms.
        if found.residual > USEFUL and not (grows and static.operator.is_affine):
            self._wait = self._pause = (
                min(2 * self._pause + 1, MAX_PAUSE) if self.size >= 4 or not grows else 0
            )
        else:
            self._pause = 0
        aim = self._tolerance * SHARPER if grows and found.residual <= USEFUL else None
        outcome = static.solve(data, self._tolerance, guess if found.residual < 1 else None, aim)
        if grows:
            self._add(d.affine_constraints.impose(outcome.values.copy()))
        return outcome

    def _project(self, system: ProblemData) -> tuple[Array, SolveResult, bool]:
        d, operator, basis = self._d, self._static.operator, self._vectors[: self.size]
        load, lift = operator.load(system), d.constraints.lift(system.dirichlet_values)
        held = lift[d.fixed_dofs, 0]
        if operator.is_affine:
            factors, on_robin = (
                system.material.ravel(),
                (d.robin_trace @ basis.T).T if len(d.robin_vertices) else basis[:, :0],
            )
            for index in set(np.flatnonzero(factors).tolist()) - self._terms.keys():
                self._terms[index] = _Projected(operator.affine_matrix(index).blocks, d.fixed_dofs)
            terms = [(factors[index], term) for index, term in self._terms.items()]
            small = (on_robin * system.transfer[:, 0]) @ on_robin.T
            equations = operator.equations(system)
        else:
            matrix = self._static.linear_solver(system).matrix
            terms, small = (
                [(1.0, _Projected(matrix.blocks, d.fixed_dofs))],
                np.zeros((self.size, self.size)),
            )
            equations = matrix.equations(load, d.affine_constraints)
        b = load.copy()
        for factor, term in terms:
            b[term.rim, 0] -= factor * (term.coupling @ held)
            small = small + factor * term.on(basis)
        if operator.is_affine and len(d.robin_vertices) and held.any():
            b -= d.robin_trace.T @ (system.transfer * (d.robin_trace @ lift))
        d.affine_constraints.remove_reactions(b)
        loaded = np.flatnonzero(b[:, 0] != 0)
        right = (
            basis[:, loaded] @ b[loaded, 0]
            if 8 * len(loaded) < len(b)
            else np.einsum("ij,j->i", basis, b[:, 0])
        )
        u = (np.linalg.lstsq(small, right, rcond=1e-14)[0] @ basis)[:, None]
        d.affine_constraints.impose(u, system.dirichlet_values)
        balance, start = equations.force_balance(u), column_norms(b)
        goal = self._rule.thresholds(u, balance, start)
        converged = (balance.residual_norm <= goal.max_residual_norm)[0] and self._error(
            system, balance.unbalanced_forces
        ) <= goal.max_error[0]
        residual = float(balance.residual_norm[0] / (start[0] + np.finfo(float).tiny))
        return (
            u,
            SolveResult(u[:, 0], balance.reactions[:, 0], 0, residual),
            bool(converged and goal.is_resolved[0]),
        )

    def _error(self, system: ProblemData, residual: Array) -> float:
        given = system.coefficients
        (low,), (high,) = (
            self._d.spectral_bounds(given, self._sketch.coefficients)
            if self._sketch
            else np.zeros((2, 1))
        )
        if self._sketch is None or not high < NEAR * low:
            self._sketch, low = _Sketch(self._static.linear_solver(system), given, len(residual)), 1
        return float(
            self._sketch.error(residual) / low
        )  # a matrix of at least c times P's has an inverse below P / c

    def _add(self, x: Array) -> None:
        basis, length = self._vectors[: self.size], np.linalg.norm(x)
        for _ in range(2):
            x -= (basis @ x) @ basis
        if np.linalg.norm(x) > 1e-14 * length:
            self._vectors[self.size] = x / np.linalg.norm(x)
            self.size += 1


class _Sketch:
    """The norm of the preconditioned residual, from a few random projections of it: gᵀ P r = (P g)ᵀ r.

    That costs far less than P r, and needs no set-up for a new material. It is ten times too small once in 10⁷.
    """

    def __init__(self, solver: LinearSolver, coefficients: Array, unknowns: int) -> None:
        self.coefficients = coefficients
        probes = np.random.default_rng(0).standard_normal((unknowns, SIMD_BATCH_SIZE))
        self._duals = np.ascontiguousarray(solver.solve_approximately(probes).T) / np.sqrt(
            SIMD_BATCH_SIZE
        )

    def error(self, residual: Array) -> float:
        return float(np.linalg.norm(np.einsum("ij,j->i", self._duals, residual[:, 0])))


class _Projected:
    """A matrix's columns at the fixed unknowns, and its projection on a basis that only grows."""

    def __init__(self, matrix: BlockMatrix, fixed: Array) -> None:
        self._matrix, self._small = matrix, np.empty((0, 0))
        rows = matrix.extract_rows(fixed)  # the matrix is symmetric
        self.rim = np.unique(rows.indices)
        self.coupling = rows[:, self.rim].T.tocsr()

    def on(self, basis: Array) -> Array:
        known = len(self._small)
        self._small = np.pad(self._small, (0, len(basis) - known))
        for i in range(known, len(basis)):
            self._small[i] = self._small[:, i] = basis @ self._matrix.apply(basis[i, :, None])[:, 0]
        return self._small
