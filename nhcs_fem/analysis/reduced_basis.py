"""A reduced basis, which makes the finite element solves of many queries quicker as they go.

A *query* is one set of values for the problem's parameters. Its `ProblemData` is a batch of one, so
vectors here often have the shape (dofs, 1). An operator is *affine* if its stiffness matrix is a
sum of fixed matrices, each times a number that the query sets.

Earlier solutions are kept as the orthonormal rows of a matrix V. A new query is first solved in
their span, by the Galerkin projection (V K Vᵀ) y = V b and u = Vᵀ y. If u meets the same stopping
rule as any other solve, it is the result. Otherwise it is the initial guess of a full solve, whose
solution joins the basis.
"""

from typing import NamedTuple

import numpy as np

from nhcs_fem.analysis.static import StaticSolver
from nhcs_fem.discrete.problem_data import ProblemData
from nhcs_fem.linalg.batches import SIMD_BATCH_SIZE, column_norms
from nhcs_fem.linalg.block_matrix import BlockMatrix
from nhcs_fem.linalg.equations import LinearEquations
from nhcs_fem.linalg.solver import LinearSolver
from nhcs_fem.linalg.stopping_rule import DEFAULT_TOLERANCE, StoppingRule
from nhcs_fem.results.solve_result import SolveResult
from nhcs_fem.utils.arrays import FloatArray, IndexArray

# Apart from the last two, these constants are heuristics for speed and memory: every result meets
# the tolerance, whatever their values.
#
# A larger basis answers more queries by itself, but makes each projection dearer.
MAX_VECTORS = 40
# The limit on the numbers in the whole basis, which then takes 400 MB.
MAX_ENTRIES = 50_000_000
# A solution that joins the basis is solved to this fraction of the tolerance, so that combinations
# of such solutions can meet the tolerance itself.
BASIS_TOLERANCE_FACTOR = 0.01
# A projection that leaves a larger relative residual than this has not paid for itself.
USEFUL_RESIDUAL = 1e-2
# After such a projection, the next queries go straight to a full solve. This *pause* lasts 1 query
# at first, then 3, 7 and so on up to this many.
MAX_PAUSE = 256
# A basis that can still grow is not paused until it has this many vectors.
MIN_VECTORS_TO_PAUSE = 4
# One query's inverse estimates the error of another well if the largest ratio between their
# coefficients is below this factor times the smallest.
MAX_REUSE_SPREAD = 4
# A vector adds nothing if less than this fraction of it lies outside the basis.
ROUND_OFF = 1e-14


class _ProjectedSystem(NamedTuple):
    """The equations of one query, ready to be solved in the basis."""

    matrix: FloatArray  # (size, size): V K Vᵀ
    right_hand_side: FloatArray  # (dofs, 1): b, the load less the forces of the Dirichlet values
    equations: LinearEquations  # the full equations, which give the residual


class ReducedBasis:
    """Solves queries by projection on earlier solutions, and iterates only on what is left.

    Where projection does not help, as with random fields, it is tried less and less often. An
    instance serves one thread.

    Attributes
    ----------
    size
        The number of vectors in the basis.
    """

    def __init__(self, static_solver: StaticSolver, tolerance: float = DEFAULT_TOLERANCE) -> None:
        discretisation = static_solver.discretisation
        dof_count = discretisation.dof_count
        self._static_solver = static_solver
        self._discretisation = discretisation
        self._tolerance = tolerance
        self._stopping_rule = StoppingRule(
            tolerance, discretisation.dofs_per_node, np.ones(dof_count, dtype=bool)
        )
        capacity = min(MAX_VECTORS, MAX_ENTRIES // dof_count)
        self._vectors = np.empty((capacity, dof_count))
        self.size = 0
        self._pause_length = 0
        self._queries_to_skip = 0
        # The matrices of an affine operator, by their index in the flattened material.
        self._affine_terms: dict[int, _ProjectedMatrix] = {}
        self._sketch: _ErrorSketch | None = None

    @property
    def _basis(self) -> FloatArray:
        """V, the vectors so far. Shape: (size, dofs)."""
        return self._vectors[: self.size]

    def solve(self, data: ProblemData) -> SolveResult:
        """Solve the equations of one query, to the tolerance."""
        if self._queries_to_skip:
            self._queries_to_skip -= 1
            return self._static_solver.solve(data, self._tolerance)

        projection, is_converged = self._solve_in_basis(data)
        if is_converged:
            self._pause_length = 0
            return projection

        can_grow = self.size < len(self._vectors)
        self._update_pause(projection.residual, can_grow)
        target_tolerance = None
        if can_grow and projection.residual <= USEFUL_RESIDUAL:
            target_tolerance = self._tolerance * BASIS_TOLERANCE_FACTOR
        guess = projection.values.reshape(-1, 1) if projection.residual < 1 else None
        result = self._static_solver.solve(data, self._tolerance, guess, target_tolerance)
        if can_grow:
            # The basis holds fields whose Dirichlet values are zero.
            self._add_vector(self._discretisation.affine_constraints.impose(result.values.copy()))
        return result

    def _update_pause(self, residual: float, can_grow: bool) -> None:
        """Decide how many queries skip the projection, after one that left this residual."""
        # While the basis is still being built, a miss is cheap if the operator is affine, since
        # the projections of its matrices are kept.
        is_miss_cheap = can_grow and self._static_solver.operator.is_affine
        is_too_early = can_grow and self.size < MIN_VECTORS_TO_PAUSE
        if residual > USEFUL_RESIDUAL and not is_miss_cheap and not is_too_early:
            self._pause_length = min(2 * self._pause_length + 1, MAX_PAUSE)
        else:
            self._pause_length = 0
        self._queries_to_skip = self._pause_length

    def _solve_in_basis(self, data: ProblemData) -> tuple[SolveResult, bool]:
        """Return the Galerkin solution in the basis, and whether it meets the stopping rule."""
        constraints = self._discretisation.affine_constraints
        system = self._project(data)
        b = constraints.remove_reactions(system.right_hand_side)
        y, *_ = np.linalg.lstsq(system.matrix, self._project_vector(b[:, 0]), rcond=ROUND_OFF)
        u = (y @ self._basis)[:, None]
        constraints.impose(u, data.dirichlet_values)

        balance = system.equations.force_balance(u)
        load_norm = column_norms(b)
        thresholds = self._stopping_rule.thresholds(u, balance, load_norm)
        is_converged = (
            balance.residual_norm[0] <= thresholds.max_residual_norm[0]
            and self._estimate_error(data, balance.unbalanced_forces) <= thresholds.max_error[0]
            and thresholds.is_resolved[0]
        )
        residual = float(balance.residual_norm[0] / (load_norm[0] + np.finfo(float).tiny))
        result = SolveResult(u[:, 0], balance.reactions[:, 0], iterations=0, residual=residual)
        return result, bool(is_converged)

    def _project_vector(self, b: FloatArray) -> FloatArray:
        """Compute V b. A boundary load has few entries, and then only those are read."""
        loaded_dofs = np.flatnonzero(b != 0)
        is_sparse = 8 * len(loaded_dofs) < len(b)
        if is_sparse:
            return np.asarray(self._basis[:, loaded_dofs] @ b[loaded_dofs])
        return np.asarray(np.einsum("ij,j->i", self._basis, b))

    def _project(self, data: ProblemData) -> _ProjectedSystem:
        """Project a query's stiffness matrix, and move its Dirichlet values to the right side."""
        discretisation = self._discretisation
        operator = self._static_solver.operator
        load = operator.load(data)
        lift = discretisation.constraints.lift(data.dirichlet_values)
        fixed_values = lift[discretisation.fixed_dofs, 0]

        # An affine operator's matrices leave out the Robin term, and an assembled matrix has it.
        has_separate_robin_term = operator.is_affine and len(discretisation.robin_vertex_dofs) > 0
        if operator.is_affine:
            terms = self._weighted_affine_terms(data)
            equations = operator.equations(data)
        else:
            stiffness = self._static_solver.linear_solver(data).matrix
            terms = [(1.0, _ProjectedMatrix(stiffness.blocks, discretisation.fixed_dofs))]
            equations = stiffness.equations(load, discretisation.affine_constraints)

        matrix = np.zeros((self.size, self.size))
        if has_separate_robin_term:
            basis_on_boundary = (discretisation.robin_trace @ self._basis.T).T
            matrix = (basis_on_boundary * data.transfer[:, 0]) @ basis_on_boundary.T
        b = load.copy()
        for factor, term in terms:
            b[term.coupled_dofs, 0] -= factor * (term.coupling @ fixed_values)
            matrix = matrix + factor * term.project(self._basis)
        if has_separate_robin_term and fixed_values.any():
            trace = discretisation.robin_trace
            b -= trace.T @ (data.transfer * (trace @ lift))
        return _ProjectedSystem(matrix, b, equations)

    def _weighted_affine_terms(self, data: ProblemData) -> list[tuple[float, "_ProjectedMatrix"]]:
        """List the affine operator's matrices, each with the factor that a query gives it."""
        factors = data.material.ravel()
        needed_indices = set(np.flatnonzero(factors).tolist())
        for index in needed_indices - self._affine_terms.keys():
            matrix = self._static_solver.operator.affine_matrix(index).blocks
            self._affine_terms[index] = _ProjectedMatrix(matrix, self._discretisation.fixed_dofs)
        return [(factors[index], term) for index, term in self._affine_terms.items()]

    def _estimate_error(self, data: ProblemData, residual: FloatArray) -> float:
        """Estimate ‖K⁻¹ r‖, with an earlier query's `_ErrorSketch` if its matrix was similar."""
        coefficients = data.coefficients
        if self._sketch is not None:
            (lower,), (upper,) = self._discretisation.spectral_bounds(
                coefficients, self._sketch.coefficients
            )
            if upper < MAX_REUSE_SPREAD * lower:
                # If K ≥ c A for the sketch's matrix A, then K⁻¹ ≤ A⁻¹ / c.
                return float(self._sketch.estimate_error(residual) / lower)
        solver = self._static_solver.linear_solver(data)
        self._sketch = _ErrorSketch(solver, coefficients, dof_count=len(residual))
        return self._sketch.estimate_error(residual)

    def _add_vector(self, vector: FloatArray) -> None:
        """Orthogonalise a vector in place, and add it unless the basis already spans it."""
        basis = self._basis
        original_norm = np.linalg.norm(vector)
        for _ in range(2):  # A second pass of Gram-Schmidt removes the round-off of the first.
            vector -= (basis @ vector) @ basis
        remaining_norm = np.linalg.norm(vector)
        if remaining_norm > ROUND_OFF * original_norm:
            self._vectors[self.size] = vector / remaining_norm
            self.size += 1


class _ErrorSketch:
    """Estimates ‖P r‖, the norm of the preconditioned residual, from random projections of it.

    For a random vector g, gᵀ P r = (P g)ᵀ r, and P g is computed once. That costs far less than
    P r, and needs no set-up for a new material. The chance that the estimate is ten times too small
    is about 1 in 10⁷.
    """

    def __init__(self, solver: LinearSolver, coefficients: FloatArray, dof_count: int) -> None:
        self.coefficients = coefficients
        random_vectors = np.random.default_rng(0).standard_normal((dof_count, SIMD_BATCH_SIZE))
        preconditioned = np.ascontiguousarray(solver.solve_approximately(random_vectors).T)
        self._projections = preconditioned / np.sqrt(SIMD_BATCH_SIZE)

    def estimate_error(self, residual: FloatArray) -> float:
        """Estimate ‖P r‖ for a residual of shape (dofs, 1)."""
        return float(np.linalg.norm(np.einsum("ij,j->i", self._projections, residual[:, 0])))


class _ProjectedMatrix:
    """A symmetric matrix A, with its projection on a basis that only ever grows.

    Attributes
    ----------
    coupled_dofs
        The degrees of freedom that A couples to the fixed ones.
    coupling : (coupled dofs, fixed dofs)
        That part of A, which turns the Dirichlet values into forces.
    """

    def __init__(self, matrix: BlockMatrix, fixed_dofs: IndexArray) -> None:
        self._matrix = matrix
        self._projection = np.empty((0, 0))
        fixed_rows = matrix.extract_rows(fixed_dofs)  # By symmetry, these are the columns too.
        self.coupled_dofs = np.unique(fixed_rows.indices)
        self.coupling = fixed_rows[:, self.coupled_dofs].T.tocsr()

    def project(self, basis: FloatArray) -> FloatArray:
        """Return V A Vᵀ. Only the rows and columns of new vectors are computed."""
        old_size = len(self._projection)
        self._projection = np.pad(self._projection, (0, len(basis) - old_size))
        for i in range(old_size, len(basis)):
            row = basis @ self._matrix.apply(basis[i, :, None])[:, 0]
            self._projection[i] = row
            self._projection[:, i] = row
        return self._projection
