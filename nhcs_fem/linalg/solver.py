"""The linear solver: it chooses a method by its cost, runs it, and checks what it gives.

There are three methods. Conjugate gradients (CG) around a multigrid cycle suit large solid parts. A
Cholesky factorisation suits thin walls, small systems, and matrices that serve many solves. A
matrix that is indefinite or unsymmetric gets an LU factorisation with pivoting. Iterative
refinement then holds each of them to the same stopping rule.

A *batch* is an array whose columns are several right-hand sides, which are solved together.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from nhcs_fem.linalg.affine_constraints import AffineConstraints
from nhcs_fem.linalg.batches import join_columns, split_into_batches
from nhcs_fem.linalg.cg import conjugate_gradients
from nhcs_fem.linalg.costs import SET_UP_ITERATIONS, SINGLE_SOLVE_WORKLOAD, CostModel, Workload
from nhcs_fem.linalg.direct import Cholesky, PivotedLU
from nhcs_fem.linalg.equations import StiffnessMatrix
from nhcs_fem.linalg.iterative import (
    MAX_ITERATIONS,
    FactorIsCheaperError,
    IterationForecast,
    MultigridInverse,
)
from nhcs_fem.linalg.multigrid.hierarchy import CoarseLevel, Multigrid
from nhcs_fem.linalg.multigrid.scaling import IndefiniteMatrixError
from nhcs_fem.linalg.refinement import (
    ApproximateInverse,
    DirectInverse,
    LinearSolveResult,
    make_convergence_error,
    refine_until_converged,
)
from nhcs_fem.linalg.stopping_rule import DEFAULT_TOLERANCE, StoppingRule, measure_load_norm
from nhcs_fem.utils.arrays import FloatArray
from nhcs_fem.utils.errors import ConvergenceError
from nhcs_fem.utils.memory import GIGABYTE, available_memory, fits_in_memory

# The next three are numbers of degrees of freedom, by the dimension of the mesh.
# A system of at most this size is factorised in milliseconds, so no cost is worked out.
ALWAYS_FACTORISED_DOFS = {2: 3_000, 3: 1_500}
# SuperLU takes about a second for a system of this size.
QUICKLY_PIVOTED_DOFS = {2: 100_000, 3: 12_000}
# SuperLU takes minutes and many GB for a system of this size.
MAX_PIVOTED_DOFS = {2: 3_000_000, 3: 150_000}

# A factor may take this fraction of the available memory if nothing else can give an answer.
LAST_RESORT_MEMORY_FRACTION = 0.9

# One eigenvector has about 1 / √dofs of a random load. The test of definiteness reduces the
# residual to this fraction of that part, and to no more than the loosest tolerance.
DEFINITENESS_TEST_FRACTION = 0.03
LOOSEST_DEFINITENESS_TOLERANCE = 5e-4

_Result = TypeVar("_Result")


class LinearSolver:
    """The inverse of a stiffness matrix under its constraints.

    Set it up once, and solve often, from any thread. It takes multigrid or a Cholesky
    factorisation, whichever should be cheaper for the `workload`. If multigrid then converges
    slowly, or serves more solves than were expected, a factorisation takes over.

    Parameters
    ----------
    matrix, constraints
        The stiffness matrix A, and the constraints on the solution.
    near_null_space : (nodes, dofs per node, vectors)
        The fields that cost almost no energy, such as the rigid motions. If there is a coarse
        level, they are given at its nodes.
    dimension
        The dimension of the mesh, on which the cost of a factorisation depends.
    workload
        How the caller expects to use this solver.
    always_factorise
        Factorise, whatever that costs.
    must_be_definite
        For a large matrix that is not positive definite, raise `IndefiniteMatrixError` in place of
        a slow factorisation with pivoting.
    symmetric
        Whether the matrix is symmetric. If it is not, it is factorised with pivoting.
    is_condensed
        The degrees of freedom that are not free are no part of the problem, and have no values.
    earlier
        A solver of a similar matrix. If it has the same sparsity pattern, its orderings and its
        aggregates are reused.
    make_coarse_level
        Makes a first coarse level, if there is one. It is called only if multigrid is set up.

    Attributes
    ----------
    multigrid
        The multigrid hierarchy, or None if a factorisation is in use.
    reduced_matrix
        Tᵀ A T, from `AffineConstraints.reduce_matrix`.
    cost_model
        The costs of the two methods for the pattern of that matrix.
    expected_iterations
        The iterations that one solve by multigrid is expected to take.
    """

    def __init__(
        self,
        matrix: StiffnessMatrix,
        constraints: AffineConstraints,
        near_null_space: FloatArray,
        dimension: int,
        *,
        workload: Workload = SINGLE_SOLVE_WORKLOAD,
        always_factorise: bool = False,
        must_be_definite: bool = False,
        symmetric: bool = True,
        is_condensed: bool = False,
        earlier: "LinearSolver | None" = None,
        make_coarse_level: Callable[[], CoarseLevel | None] = lambda: None,
    ) -> None:
        self.matrix = matrix
        self.constraints = constraints
        self.reduced_matrix = constraints.reduce_matrix(matrix.blocks)
        self._unpinned_dofs = constraints.unpinned_dofs
        self._dof_count = len(self._unpinned_dofs)
        if is_condensed:
            self._counted_dofs = self._unpinned_dofs
        else:
            self._counted_dofs = np.ones_like(self._unpinned_dofs)
        self._near_null_space = near_null_space
        self._dimension = dimension
        self._workload = workload
        self._is_symmetric = symmetric
        self._make_coarse_level = make_coarse_level
        is_slow_to_pivot = self._dof_count > QUICKLY_PIVOTED_DOFS[dimension]
        self._must_be_definite = must_be_definite and is_slow_to_pivot
        # What multigrid has cost so far, and what the same solves would have taken with a factor.
        self._iterations_spent = 0.0
        self._substitutions_spared = 0.0

        self.cost_model: CostModel
        self.expected_iterations: float
        earlier_multigrid = None
        if earlier and earlier.reduced_matrix.pattern.matches(self.reduced_matrix.pattern):
            self.cost_model = earlier.cost_model
            self.expected_iterations = earlier.expected_iterations
            earlier_multigrid = earlier.multigrid
        else:
            self.cost_model = CostModel(self.reduced_matrix, len(near_null_space), dimension)
            self.expected_iterations = workload.iterations

        self.multigrid: Multigrid | None = None
        if symmetric and not always_factorise and not self._should_start_with_factor():
            self.multigrid = self._build_multigrid(earlier_multigrid, is_careful=False)
        if self.multigrid is None and self._must_be_definite and not self.is_definite():
            raise IndefiniteMatrixError

    def __repr__(self) -> str:
        return f"LinearSolver({self._dof_count} unknowns, {self.multigrid or 'factorised'})"

    def solve(
        self,
        load: FloatArray,
        lift: FloatArray | None = None,
        guess: FloatArray | None = None,
        tolerance: float = DEFAULT_TOLERANCE,
        target_tolerance: float | None = None,
    ) -> LinearSolveResult:
        """Solve A u = f for each column of the load, and check the answers.

        Parameters
        ----------
        load : (dofs, columns)
            The right-hand sides f, of which there may be any number.
        lift : (dofs, columns), optional
            The field that meets the constraints, with their Dirichlet values, and is zero on the
            free degrees of freedom. By default those values are zero.
        guess : (dofs, columns), optional
            An initial guess, which must meet the constraints too.
        tolerance
            The relative accuracy that the stopping rule demands.
        target_tolerance
            A tighter tolerance, which CG aims at but need not reach.

        Raises
        ------
        ConvergenceError
            If no method reaches the tolerance. It carries the last iterate, if there is one.
        """
        rule = StoppingRule(tolerance, self._near_null_space.shape[1], self._counted_dofs)
        if lift is None:
            lift = np.zeros(load.shape)
        if guess is None:
            guess = lift
        results = []
        column_counts = []
        for (columns, batch_load), (_, batch_lift), (_, batch_guess) in zip(
            split_into_batches(load),
            split_into_batches(lift),
            split_into_batches(guess),
            strict=True,
        ):
            result = self._solve_batch(batch_load, batch_lift, batch_guess, rule, target_tolerance)
            results.append(result)
            column_counts.append(len(columns))
        return _join_results(results, column_counts)

    def solve_approximately(
        self, b: FloatArray, reduction: float | None = None, single_precision: bool = False
    ) -> FloatArray:
        """Apply an unchecked inverse to a batch, with zero Dirichlet values.

        With multigrid, this runs CG until the residual has shrunk by the `reduction`, or applies
        one cycle if that is None. With a factor it substitutes, and a Cholesky factor does so in
        float32 if `single_precision` is set.
        """
        b = self.constraints.reduce_forces(b)
        multigrid = self.multigrid
        if multigrid is None:
            x = None
        elif reduction is None:
            x = multigrid.precondition(b)
        else:
            x = self._try_conjugate_gradients(b, reduction)
        if x is None:
            x = self._factor.solve(b, single_precision)
        return self.constraints.expand_solution(x)

    def estimate_error(self, residual: FloatArray) -> FloatArray:
        """Apply to a batch the cheapest inverse that still tells the size of an error."""
        residual = self.constraints.reduce_forces(residual)
        multigrid = self.multigrid
        if multigrid is None:
            return self._solve_with_factor(residual)
        return self.constraints.expand_solution(multigrid.estimate_error(residual))

    def is_definite(self) -> bool:
        """Say whether the matrix is positive definite under its constraints.

        With multigrid, the test is a solve for a random load. CG cannot finish that without meeting
        every direction of negative curvature.
        """
        if self.multigrid is not None:
            load = np.random.default_rng(0).standard_normal((self._dof_count, 1))
            tolerance = DEFINITENESS_TEST_FRACTION / self._dof_count**0.5
            try:
                self.solve(load, tolerance=min(tolerance, LOOSEST_DEFINITENESS_TOLERANCE))
            except (IndefiniteMatrixError, ConvergenceError):
                return False
        # That solve may have given multigrid up for a factorisation.
        return self.multigrid is not None or self._cholesky is not None

    @property
    def can_factorise(self) -> bool:
        """Whether the Cholesky factor fits in memory."""
        return fits_in_memory(self.cost_model.factor_bytes, LAST_RESORT_MEMORY_FRACTION)

    def _solve_batch(
        self,
        load: FloatArray,
        lift: FloatArray,
        guess: FloatArray,
        rule: StoppingRule,
        target_tolerance: float | None,
    ) -> LinearSolveResult:
        """Solve for one batch: by multigrid if that is in use and succeeds, or else by a factor."""
        equations = self.matrix.equations(load, self.constraints)
        round_off = self.matrix.row_sum_round_off
        lift_balance = equations.force_balance(lift)
        if not lift_balance.residual_norm.all():  # For some column, the lift is the exact answer.
            guess = np.where(lift_balance.residual_norm > 0, guess, lift)
        load_norm = measure_load_norm(lift_balance)
        forecast = IterationForecast(self.cost_model, self._workload, batch_size=load.shape[1])

        def refine(inverse: ApproximateInverse) -> LinearSolveResult:
            return refine_until_converged(
                equations,
                inverse,
                rule,
                guess,
                load_norm,
                target_tolerance=target_tolerance,
                round_off_forces=round_off.apply if round_off else None,
            )

        def refine_by_multigrid(multigrid: Multigrid) -> LinearSolveResult:
            return refine(MultigridInverse(multigrid, self.constraints, forecast))

        try:
            result = self._try_multigrid(refine_by_multigrid, forecast)
        except ConvergenceError as stall:
            advice = self._describe_lack_of_memory()
            raise make_convergence_error(
                stall.iterate, forecast.iterations, stall.residual, rule, advice
            ) from None
        if result is not None:
            return replace(result, iterations=forecast.iterations)
        result = refine(DirectInverse(self._solve_with_factor))
        return replace(result, iterations=forecast.iterations + result.iterations)

    def _should_start_with_factor(self) -> bool:
        """Say whether a factorisation is expected to be cheaper than multigrid."""
        free_count = self._dof_count - len(self.constraints.fixed_dofs)
        if free_count <= ALWAYS_FACTORISED_DOFS[self._dimension]:
            return True
        solves = self._workload.solves
        iterations = SET_UP_ITERATIONS + solves * self.expected_iterations
        return self.cost_model.factor_is_cheaper(iterations, solves * self._workload.substitutions)

    def _build_multigrid(self, earlier: Multigrid | None, is_careful: bool) -> Multigrid | None:
        """Set multigrid up, or return None if the matrix is indefinite and is allowed to be."""
        coarse_level = self._make_coarse_level()
        if coarse_level is not None:
            coarse_level = coarse_level.with_constraints(self.constraints)
        try:
            return Multigrid(
                self.reduced_matrix,
                self._unpinned_dofs,
                self._near_null_space,
                earlier=earlier,
                is_careful=is_careful,
                coarse_level=coarse_level,
            )
        except IndefiniteMatrixError:
            if self._must_be_definite:
                raise
            return None

    def _try_multigrid(
        self, iterate: Callable[[Multigrid], _Result], forecast: IterationForecast
    ) -> _Result | None:
        """Run an iteration, and repeat it with a more careful hierarchy if it fails.

        Return None, and give multigrid up for good, if a factorisation is to take over. A
        `ConvergenceError` escapes only if there is no memory for that.
        """
        if self.multigrid and self.cost_model.factor_is_cheaper(
            self._iterations_spent, self._substitutions_spared
        ):
            self.multigrid = None
        multigrid = self.multigrid  # Another thread may change the attribute meanwhile.
        while multigrid is not None:
            try:
                result = iterate(multigrid)
            except FactorIsCheaperError:
                self.expected_iterations = forecast.expected_iterations
                should_retry = False
            except IndefiniteMatrixError:
                # A quick estimate of the largest eigenvalue may be to blame.
                should_retry = not multigrid.is_careful
                if self._must_be_definite and not should_retry:
                    raise
            except ConvergenceError:
                # Aggregates that were made for another material may be to blame.
                should_retry = multigrid.is_reused or not (
                    multigrid.is_careful or self.can_factorise
                )
                if not (should_retry or self.can_factorise):
                    raise
            else:
                self._iterations_spent += forecast.weighted_iterations
                self._substitutions_spared += forecast.substitutions
                return result
            if should_retry:
                multigrid = self._build_multigrid(earlier=None, is_careful=True)
            else:
                multigrid = None
            self.multigrid = multigrid
        return None

    def _try_conjugate_gradients(self, b: FloatArray, reduction: float) -> FloatArray | None:
        """Run CG once, unchecked. Return None if a factorisation is to take over."""
        batch_size = b.shape[1]
        forecast = IterationForecast(self.cost_model, self._workload, batch_size)

        def iterate(multigrid: Multigrid) -> FloatArray:
            x, _ = conjugate_gradients(
                multigrid.fine_matrix,
                precondition=multigrid.cycle,
                b=multigrid.scale_residual(b),
                reduction=np.full(batch_size, reduction),
                max_iterations=MAX_ITERATIONS,
                on_step=forecast.record_step,
            )
            return multigrid.unscale_solution(x)

        return self._try_multigrid(iterate, forecast)

    def _solve_with_factor(self, residual: FloatArray) -> FloatArray:
        return self.constraints.expand_solution(self._factor.solve(residual))

    @cached_property
    def _cholesky(self) -> Cholesky | None:
        """The Cholesky factorisation, or None unless the matrix is symmetric and definite."""
        if not self._is_symmetric:
            return None
        if not (self.reduced_matrix.diagonal[self._unpinned_dofs] > 0).all():
            return None
        if not self.can_factorise:
            raise ConvergenceError(
                f"Multigrid cannot solve these equations. {self._describe_lack_of_memory()}"
            )
        symbolic = self.cost_model.symbolic
        return Cholesky.from_matrix(symbolic, self.reduced_matrix, self._unpinned_dofs)

    @cached_property
    def _factor(self) -> Cholesky | PivotedLU:
        """The Cholesky factorisation if there is one, and otherwise one with pivoting."""
        if self._cholesky:
            return self._cholesky
        if self._must_be_definite:
            raise IndefiniteMatrixError
        max_dofs = MAX_PIVOTED_DOFS[self._dimension]
        if self._dof_count > max_dofs:
            raise ConvergenceError(
                f"The matrix is not symmetric and positive definite, and its {self._dof_count:,} "
                f"unknowns are past the limit of {max_dofs:,} for a factorization with pivoting. "
                "Use a coarser mesh."
            )
        return PivotedLU(self.reduced_matrix.to_csr(), self._unpinned_dofs)

    def _describe_lack_of_memory(self) -> str:
        needed = self.cost_model.factor_bytes / GIGABYTE
        available = available_memory() / GIGABYTE
        return (
            f"A factorization needs {needed:.2g} GB of memory, and {available:.2g} GB is "
            "available. Use a coarser mesh, or free some memory."
        )


def _join_results(results: list[LinearSolveResult], column_counts: list[int]) -> LinearSolveResult:
    """Join the results of some batches, without the columns that only pad them.

    A remainder is kept only for a single right-hand side.
    """
    values = []
    reactions = []
    relative_residuals = []
    warnings: list[str] = []
    for result, column_count in zip(results, column_counts, strict=True):
        values.append(result.values[:, :column_count])
        reactions.append(result.reactions[:, :column_count])
        relative_residuals.append(result.relative_residuals[:column_count])
        warnings += result.warnings
    return LinearSolveResult(
        values=join_columns(values),
        remainder=results[0].remainder if sum(column_counts) == 1 else None,
        reactions=join_columns(reactions),
        relative_residuals=np.concatenate(relative_residuals),
        iterations=max(result.iterations for result in results),
        warnings=tuple(dict.fromkeys(warnings)),
    )
