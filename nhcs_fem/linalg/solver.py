"""Solving one matrix for many right-hand sides: choosing a method by its cost, and checking what it gives."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from nhcs_fem.linalg.affine_constraints import AffineConstraints
from nhcs_fem.linalg.block_matrix import join_columns, split_into_batches
from nhcs_fem.linalg.cg import conjugate_gradients
from nhcs_fem.linalg.costs import SET_UP_ITERATIONS, SINGLE_SOLVE_WORKLOAD, CostModel, Workload
from nhcs_fem.linalg.direct import Cholesky, PivotedLU
from nhcs_fem.linalg.equations import StiffnessMatrix
from nhcs_fem.linalg.iterative import (
    MAX_ITERATIONS,
    FactorIsCheaperError,
    Forecast,
    Iterative,
    in_float32,
)
from nhcs_fem.linalg.multigrid.hierarchy import CoarseLevel, Multigrid
from nhcs_fem.linalg.multigrid.scaling import IndefiniteMatrixError
from nhcs_fem.linalg.stopping import (
    DEFAULT_TOLERANCE,
    DirectInverse,
    LinearSolveResult,
    StoppingRule,
    not_converged,
    refine_until_converged,
    residual_scale,
)
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.errors import ConvergenceError
from nhcs_fem.utils.memory import GIGABYTE, available_memory, fits_in_memory

# These are numbers of unknowns, by the dimension of the mesh.
ALWAYS_FACTORISED_DOFS = {
    2: 3_000,
    3: 1_500,
}  # So few are factorized in milliseconds, so no cost is worked out.
PIVOTED_QUICKLY = {2: 100_000, 3: 12_000}  # SuperLU takes about a second for so many.
MAX_PIVOTED_DOFS = {2: 3_000_000, 3: 150_000}  # It takes minutes and many GB for so many.
LAST_RESORT_SHARE = (
    0.9  # A factor may take this share of the available memory if nothing else can give an answer.
)

Value = TypeVar("Value")


class LinearSolver:
    """The inverse of a stiffness matrix under its constraints. Set it up once, and solve often, from any thread.

    It takes multigrid or a Cholesky factorization, whichever should be cheaper for the `workload`. If multigrid then
    converges slowly, or serves more solves than were expected, a factorization takes over.

    Parameters
    ----------
    modes : (nodes, dofs per node, count)
        The near kernel, such as the rigid motions. It is given on the `coarser` level if there is one.
    direct
        Factorize, whatever that costs.
    definite
        Raise `IndefiniteMatrixError` for a large matrix that is not positive definite, in place of a slow factorization.
    condensed
        The degrees of freedom that are not free are no part of the problem.
    earlier
        A solver of a similar matrix. If it has the same pattern, its ordering and its aggregates are reused.
    """

    def __init__(
        self,
        matrix: StiffnessMatrix,
        constraints: AffineConstraints,
        near_null_space: Array,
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
        self._free = constraints.unpinned_dofs
        self._counted = self._free if is_condensed else np.ones_like(self._free)
        self._modes = near_null_space
        self._dimension = dimension
        self._workload = workload
        self._symmetric = symmetric
        self._coarser = make_coarse_level
        self._must_be_definite = must_be_definite and len(self._free) > PIVOTED_QUICKLY[dimension]
        # What multigrid has cost so far, and what the same solves would have taken with a factor.
        self._iterations_spent = 0.0
        self._substitutions_spared = 0.0

        if earlier and not earlier.reduced_matrix.pattern.matches(self.reduced_matrix.pattern):
            earlier = None
        self.cost_model: CostModel = (
            earlier.cost_model
            if earlier
            else CostModel(self.reduced_matrix, len(near_null_space), dimension)
        )
        self.expected_iterations: float = (
            earlier.expected_iterations if earlier else workload.iterations
        )
        self.multigrid: Multigrid | None = None
        if symmetric and not always_factorise and not self._starts_with_factor():
            self.multigrid = self._hierarchy(earlier.multigrid if earlier else None, careful=False)
        if self.multigrid is None and self._must_be_definite and not self.is_definite():
            raise IndefiniteMatrixError

    def _starts_with_factor(self) -> bool:
        if (
            len(self._free) - len(self.constraints.fixed_dofs)
            <= ALWAYS_FACTORISED_DOFS[self._dimension]
        ):
            return True
        solves = self._workload.solves
        iterations = SET_UP_ITERATIONS + solves * self.expected_iterations
        return self.cost_model.factor_is_cheaper(iterations, solves * self._workload.substitutions)

    def _hierarchy(self, earlier: Multigrid | None, careful: bool) -> Multigrid | None:
        coarser = self._coarser()
        coarser = coarser and coarser.tied(self.constraints)
        try:
            return Multigrid(
                self.reduced_matrix, self._free, self._modes, earlier, careful, coarser
            )
        except IndefiniteMatrixError:
            if self._must_be_definite:
                raise
            return None

    @property
    def can_factorise(self) -> bool:
        """Whether the Cholesky factor fits in memory."""
        return fits_in_memory(self.cost_model.factor_bytes, LAST_RESORT_SHARE)

    @property
    def _lack_of_memory(self) -> str:
        return (
            f"A factorization needs {self.cost_model.factor_bytes / GIGABYTE:.2g} GB of memory, and "
            f"{available_memory() / GIGABYTE:.2g} GB is available. Use a coarser mesh, or free some memory."
        )

    @cached_property
    def _cholesky(self) -> Cholesky | None:
        if not self._symmetric or not (self.reduced_matrix.diagonal[self._free] > 0).all():
            return None
        if not self.can_factorise:
            raise ConvergenceError(
                f"Multigrid cannot solve these equations. {self._lack_of_memory}"
            )
        return Cholesky.of(self.cost_model.symbolic, self.reduced_matrix, self._free)

    @cached_property
    def _factor(self) -> Cholesky | PivotedLU:
        if self._cholesky:
            return self._cholesky
        if self._must_be_definite:
            raise IndefiniteMatrixError
        if len(self._free) > (limit := MAX_PIVOTED_DOFS[self._dimension]):
            raise ConvergenceError(
                f"The matrix is not symmetric and positive definite, and its {len(self._free):,} unknowns are past "
                f"the limit of {limit:,} for a factorization with pivoting. Use a coarser mesh."
            )
        return PivotedLU(self.reduced_matrix.to_csr(), self._free)

    def solve(
        self,
        load: Array,
        lift: Array | None = None,
        guess: Array | None = None,
        tolerance: float = DEFAULT_TOLERANCE,
        target_tolerance: float | None = None,
    ) -> LinearSolveResult:
        """Solve for each column of `load`, or raise with the last iterate. CG may `aim` beyond the tolerance.

        `lift` meets the constraints, and is zero on the free unknowns. A `guess` must meet them too.
        """
        rule = StoppingRule(tolerance, self._modes.shape[1], self._counted)
        lift = np.zeros(load.shape) if lift is None else lift
        groups = zip(
            split_into_batches(load),
            split_into_batches(lift),
            split_into_batches(lift if guess is None else guess),
            strict=True,
        )
        parts = [
            (len(chosen), self._solve(b, held, u, rule, target_tolerance))
            for (chosen, b), (_, held), (_, u) in groups
        ]
        return LinearSolveResult(
            join_columns([part.values[:, :count] for count, part in parts]),
            parts[0][1].remainder if load.shape[1] == 1 else None,
            join_columns([part.reactions[:, :count] for count, part in parts]),
            np.concatenate([part.relative_residuals[:count] for count, part in parts]),
            max(part.iterations for _, part in parts),
            tuple(dict.fromkeys(warning for _, part in parts for warning in part.warnings)),
        )

    def _solve(
        self, load: Array, lift: Array, guess: Array, rule: StoppingRule, aim: float | None
    ) -> LinearSolveResult:
        equations = self.matrix.equations(load, self.constraints)
        rounding = self.matrix.row_sum_round_off.apply if self.matrix.row_sum_round_off else None
        unmoved = equations.force_balance(lift)
        guess = (
            guess
            if unmoved.residual_norm.all()
            else np.where(unmoved.residual_norm > 0, guess, lift)
        )
        start = residual_scale(unmoved)
        forecast = Forecast(self.cost_model, self._workload, batched=load.shape[1] > 1)

        def iterate(multigrid: Multigrid) -> LinearSolveResult:
            inverse = Iterative(multigrid, self.constraints, forecast)
            return refine_until_converged(
                equations,
                inverse,
                rule,
                guess,
                start,
                target_tolerance=aim,
                round_off_forces=rounding,
            )

        try:
            result = self._by_multigrid(iterate, forecast)
        except ConvergenceError as stall:
            raise not_converged(
                stall.iterate, forecast.iterations, stall.residual, rule, self._lack_of_memory
            ) from None
        if result is not None:
            return replace(result, iterations=forecast.iterations)
        result = refine_until_converged(
            equations,
            DirectInverse(self._factored),
            rule,
            guess,
            start,
            target_tolerance=aim,
            round_off_forces=rounding,
        )
        return replace(result, iterations=forecast.iterations + result.iterations)

    def _by_multigrid(
        self, iterate: Callable[[Multigrid], Value], forecast: Forecast
    ) -> Value | None:
        """Run an iteration, with a more careful hierarchy if it fails. Return None if a factor is to take over."""
        if self.multigrid and self.cost_model.factor_is_cheaper(
            self._iterations_spent, self._substitutions_spared
        ):
            self.multigrid = None
        while multigrid := self.multigrid:
            try:
                value = iterate(multigrid)
            except FactorIsCheaperError:
                self.expected_iterations = forecast.expected_iterations
                retry = False
            except IndefiniteMatrixError:  # A quick estimate of the spectrum may be to blame.
                retry = not multigrid.careful
                if self._must_be_definite and not retry:
                    raise
            except (
                ConvergenceError
            ):  # Here it may be aggregates that were made for another material.
                retry = multigrid.borrowed or not (multigrid.careful or self.can_factorise)
                if not (retry or self.can_factorise):
                    raise
            else:
                self._iterations_spent += forecast.weighted_iterations
                self._substitutions_spared += forecast.substitutions
                return value
            self.multigrid = self._hierarchy(None, careful=True) if retry else None
        return None

    def solve_approximately(
        self, b: Array, reduction: float | None = None, single_precision: bool = False
    ) -> Array:
        """Apply an unchecked inverse to an array in lanes: the factor, or CG to a `reduction`, or else one cycle."""
        b = self.constraints.reduce_forces(b)
        x = None
        if multigrid := self.multigrid:
            x = (
                in_float32(multigrid.cycle, multigrid, b)
                if reduction is None
                else self._reduce(b, reduction)
            )
        if x is None:
            x = self._factor.solve(b, single_precision)
        return self.constraints.expand_solution(x)

    def _reduce(self, b: Array, reduction: float) -> Array | None:
        forecast = Forecast(self.cost_model, self._workload, batched=b.shape[1] > 1)
        reductions = np.full(b.shape[1], reduction)

        def iterate(multigrid: Multigrid) -> Array:
            x, _ = conjugate_gradients(
                multigrid.fine_matrix,
                multigrid.cycle,
                multigrid.inward(b),
                reductions,
                MAX_ITERATIONS,
                watch=forecast.watch,
            )
            return multigrid.outward(x)

        return self._by_multigrid(iterate, forecast)

    def estimate_error(self, residual: Array) -> Array:
        """Apply the cheapest inverse that still tells an error's size."""
        residual = self.constraints.reduce_forces(residual)
        if multigrid := self.multigrid:
            return self.constraints.expand_solution(
                in_float32(multigrid.sketch, multigrid, residual)
            )
        return self._factored(residual)

    def _factored(self, residual: Array) -> Array:
        return self.constraints.expand_solution(self._factor.solve(residual))

    def is_definite(self) -> bool:
        """CG cannot solve for a random load without meeting every direction of negative curvature."""
        if self.multigrid is not None:
            load = np.random.default_rng(0).standard_normal((len(self._free), 1))
            try:
                self.solve(load, tolerance=min(0.03 / len(load) ** 0.5, 5e-4))
            except (IndefiniteMatrixError, ConvergenceError):
                return False
        return self.multigrid is not None or self._cholesky is not None

    def __repr__(self) -> str:
        return f"LinearSolver({len(self._free)} unknowns, {self.multigrid or 'factorised'})"
