"""The default solver: the Richardson iteration with a preconditioner, run until it converges.

Each step is u ← u − ε P (L(u) − f), with the learned operator L, the preconditioner P and a step
size ε. A *query* is one set of values for the problem's parameters.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np

from nhcs_fem.discrete.problem_data import ProblemData
from nhcs_fem.learning.geometry.corrector_layout import CorrectorLayout
from nhcs_fem.learning.runtime.conditioning import ConditioningInput
from nhcs_fem.learning.runtime.preconditioner import (
    MULTIGRID_REDUCTION,
    Preconditioner,
    central_coefficients,
)
from nhcs_fem.learning.runtime.query import BatchResult
from nhcs_fem.learning.runtime.richardson import (
    Iteration,
    RichardsonSolver,
    SimdAnswers,
    SimdBatch,
)
from nhcs_fem.learning.runtime.stars import AssembledStars
from nhcs_fem.linalg.batches import column_dots_over_rows, scale_columns
from nhcs_fem.linalg.equations import LinearMap
from nhcs_fem.linalg.refinement import DirectInverse, LinearSolveResult, refine_until_converged
from nhcs_fem.linalg.solver import LinearSolver
from nhcs_fem.linalg.stopping_rule import (
    CONSTANT_FIELD_THRESHOLD,
    StoppingRule,
    variation_and_magnitude,
)
from nhcs_fem.utils.arrays import TINY, BoolArray, FloatArray, IndexArray
from nhcs_fem.utils.compiled import StaticSize, kernel, static_size
from nhcs_fem.utils.errors import ConvergenceError

# The iteration stops at a step of this size, relative to the solution's variation about its mean.
# The error that is left is about a tenth of that last step.
STEP_TOLERANCE = 1e-4
MAX_STEPS = 60
# A step that is this many times longer than the one before shows that the iteration diverges.
DIVERGENCE_RATE = 10
# The residual of a converged solution is below this fraction of its internal forces, unless a
# region is very stiff or the field's offset very large. Such a solution is refined further, as an
# untrained one would be.
MAX_FORCE_IMBALANCE = 2e-3
# The tolerance of that iterative refinement.
REFINEMENT_TOLERANCE = 1e-7


class PreconditionedSolver(RichardsonSolver):
    """Iterates from the Dirichlet values, with P the inverse of a nearby stiffness matrix."""

    def __init__(self, stars: AssembledStars, corrector_layout: CorrectorLayout) -> None:
        super().__init__(stars, corrector_layout)
        self._refinement_rule = StoppingRule(
            REFINEMENT_TOLERANCE, self._discretisation.dofs_per_node, self._all_dofs
        )

    @cached_property
    def preconditioner(self) -> Preconditioner:
        """The cache of factorisations that the queries share."""
        return Preconditioner(self._operator, central_coefficients(self._discretisation))

    def solve(
        self,
        data: ProblemData,
        steps: int | None = None,
        conditioning_inputs: Sequence[ConditioningInput] | None = None,
    ) -> BatchResult:
        """Iterate until each query's step is small, or for exactly `steps` steps if given."""
        result = BatchResult.unsolved(self._discretisation, len(data))
        plan = self.preconditioner.plan(data)
        for key, columns in plan.columns_by_key.items():
            for batch in self._simd_batches(data, np.array(columns)):
                # If P cannot be built or the refinement fails, these queries stay unsolved.
                with suppress(ConvergenceError), np.errstate(all="ignore"):
                    solver = self.preconditioner.solver(key)
                    self._solve_batch(batch, solver, plan.step_sizes[batch.columns], steps, result)
        return result

    def _solve_batch(
        self,
        batch: SimdBatch,
        solver: LinearSolver,
        step_sizes: FloatArray,
        steps: int | None,
        result: BatchResult,
    ) -> None:
        """Solve the queries of one SIMD batch, which share P, and put their answers in `result`."""
        initial_guess = self._discretisation.constraints.lift(batch.data.dirichlet_values)
        iteration = self._start(batch.data, initial_guess)
        # A query that has stopped gets a step size of zero, while the others go on.
        active_step_sizes = step_sizes.copy()

        def precondition(residual: FloatArray) -> FloatArray:
            step = solver.solve_approximately(residual, MULTIGRID_REDUCTION, single_precision=True)
            scale_columns(step, active_step_sizes)
            return step

        if steps:
            for _ in range(steps):
                iteration.step(precondition)
            steps_taken = np.full(len(step_sizes), steps)
        else:
            steps_taken = self._iterate_until_converged(iteration, precondition, active_step_sizes)

        equations = iteration.frozen_equations()
        balance = equations.force_balance(iteration.u)
        variation, magnitude = self._variation_and_magnitude(iteration.u)
        answers = SimdAnswers(
            values=iteration.u,
            reactions=balance.reactions,
            steps=steps_taken,
            residuals=balance.residual_norm / (iteration.initial_residual_norms + TINY),
            variation=variation,
            magnitude=magnitude,
        )

        is_unbalanced = balance.residual_norm > MAX_FORCE_IMBALANCE * balance.internal_force_norm
        is_unbalanced &= variation > CONSTANT_FIELD_THRESHOLD * magnitude
        if not steps and (is_unbalanced & (steps_taken > 0)).any():
            inverse = DirectInverse(
                lambda residual: (
                    solver.solve_approximately(residual, MULTIGRID_REDUCTION) * step_sizes
                )
            )
            refined = refine_until_converged(
                equations,
                inverse,
                self._refinement_rule,
                iteration.u,
                iteration.initial_residual_norms,
                max_corrections=MAX_STEPS,
            )
            answers = _take_refined(answers, refined, where=is_unbalanced)
            _record_refinement(result, batch, refined, where=is_unbalanced)
        self._record(result, batch, answers)

    def _iterate_until_converged(
        self, iteration: Iteration, precondition: LinearMap, active_step_sizes: FloatArray
    ) -> IndexArray:
        """Return the number of steps that each query took. It is 0 if that did not converge."""
        batch_size = len(active_step_sizes)
        previous_step_norms = np.full(batch_size, np.inf)
        steps_taken = np.zeros(batch_size, dtype=int)
        components = static_size(self._discretisation.dofs_per_node)
        for step_count in range(1, MAX_STEPS + 1):
            step = iteration.step(precondition)
            all_have_stopped = _stop_finished_queries(
                iteration.u,
                step,
                step_count,
                previous_step_norms,
                steps_taken,
                active_step_sizes,
                self._all_dofs,
                components,
                static_size(batch_size),
            )
            if all_have_stopped:
                break
        return steps_taken


def _take_refined(
    answers: SimdAnswers, refined: LinearSolveResult, where: BoolArray
) -> SimdAnswers:
    """Replace only some queries' answers, since an answer must not depend on its batch."""
    return answers._replace(
        values=np.where(where, refined.values, answers.values),
        reactions=np.where(where, refined.reactions, answers.reactions),
        residuals=np.where(where, refined.relative_residuals, answers.residuals),
    )


def _record_refinement(
    result: BatchResult, batch: SimdBatch, refined: LinearSolveResult, where: BoolArray
) -> None:
    """Keep the warnings and the extra digits of the queries that were refined."""
    for position in np.flatnonzero(where[: batch.query_count]).tolist():
        query_index = int(batch.columns[position])
        refined_query = refined.column(position)
        result.warnings[query_index] = refined_query.warnings
        if refined_query.remainder is not None:
            result.remainders[query_index] = refined_query.remainder[:, 0]


@kernel
def _stop_finished_queries(
    u: FloatArray,
    step: FloatArray,
    step_count: int,
    previous_step_norms: FloatArray,
    steps_taken: IndexArray,
    step_sizes: FloatArray,
    counted_dofs: BoolArray,
    components: StaticSize,
    batch: StaticSize,
) -> bool:
    """Zero the step size of each query that has converged or diverges. Say if all have stopped."""
    step_norms = np.sqrt(column_dots_over_rows(0, len(u), step, step, batch))
    magnitudes = np.sqrt(column_dots_over_rows(0, len(u), u, u, batch))
    # The variation is never above the magnitude, so it is computed only when a query may be done.
    variations = magnitudes
    if ((step_norms <= STEP_TOLERANCE * magnitudes) & (step_sizes != 0)).any():
        variations = variation_and_magnitude(u, counted_dofs, components, batch)[0]

    for query in range(len(batch)):
        if step_sizes[query] == 0:
            continue
        # The steps to come add up to rate / (1 − rate) times this one, so a slow rate asks for
        # more.
        rate = step_norms[query] / previous_step_norms[query]
        safety_factor = min(1.0, (1 - rate) / max(rate, 1e-3))
        tolerance = STEP_TOLERANCE * safety_factor * variations[query]
        if step_norms[query] <= max(tolerance, CONSTANT_FIELD_THRESHOLD * magnitudes[query]):
            steps_taken[query] = step_count
            step_sizes[query] = 0
        elif not rate < DIVERGENCE_RATE:  # This is also true of NaN.
            step_sizes[query] = 0
        previous_step_norms[query] = step_norms[query]
    return not step_sizes.any()
