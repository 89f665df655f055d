"""The corrective iteration u ← u − ε P (L(u) − f), for a SIMD batch of queries at a time.

The default recipe and the paper's differ in where they start, in P, and in when they stop. This
file has what they share.

L is the learned operator, P a preconditioner and ε a step size. A *query* is one set of values for
the problem's parameters. A *SIMD batch* is as many queries as the processor's vector instructions
handle at once. The *corrector* is the CNN inside the learned operator.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nhcs_fem.case.formulas.queries import Query
from nhcs_fem.discrete.operator import Operator
from nhcs_fem.discrete.problem_data import ProblemData
from nhcs_fem.learning.geometry.corrector_layout import CorrectorLayout
from nhcs_fem.learning.runtime.conditioning import ConditioningInput
from nhcs_fem.learning.runtime.corrector import CompiledCorrector, Correction
from nhcs_fem.learning.runtime.query import BatchResult, PreparedBatch, QueryOperator
from nhcs_fem.learning.runtime.stars import AssembledStars
from nhcs_fem.linalg.batches import SIMD_BATCH_SIZE, column_norms, plan_batches
from nhcs_fem.linalg.equations import LinearEquations, LinearMap
from nhcs_fem.linalg.stopping_rule import variation_and_magnitude
from nhcs_fem.utils.arrays import TINY, FloatArray, IndexArray
from nhcs_fem.utils.compiled import static_size

# The queries that are evaluated together have at most this many degrees of freedom in all. That
# bounds the memory, and keeps their data in the processor's cache.
MAX_BATCH_DOFS = 300_000
# A correction's size is measured against the solution's variation about its mean, but against no
# less than this fraction of the solution itself.
MIN_RELATIVE_VARIATION = 3e-7


class Iteration:
    """The state of the Richardson iteration for one SIMD batch.

    Parameters
    ----------
    equations
        The linear part of L(u) = f.
    correction
        The corrector's part of L(u), if the model has one.
    initial_guess : (degrees of freedom, batch)
        The first iterate, which satisfies the Dirichlet conditions.
    """

    def __init__(
        self, equations: LinearEquations, correction: Correction | None, initial_guess: FloatArray
    ) -> None:
        self.u = initial_guess
        self.initial_residual_norms: FloatArray = np.empty(0)
        self._equations = equations
        self._correction = correction

    def step(self, precondition: LinearMap) -> FloatArray:
        """Take the step u ← u − ε P (L(u) − f), and return it. `precondition` applies ε P."""
        residual = self._equations.residual(self.u)
        if self._correction:
            residual = residual + self._correction(self.u)
        if not self.initial_residual_norms.size:
            residual = self._equations.constraints.remove_reactions(residual)
            self.initial_residual_norms = column_norms(residual)
        step = precondition(residual)
        self.u = self.u - step
        return step

    def frozen_equations(self) -> LinearEquations:
        """Return linear equations in which the corrector's present forces are a fixed load."""
        if self._correction:
            return self._equations.with_extra_load(-self._correction(self.u))
        return self._equations


class SimdBatch(NamedTuple):
    """Queries that are iterated together. The batch may be padded with repeated queries."""

    data: ProblemData
    columns: IndexArray  # the index in the whole batch of each query, with the padding
    query_count: int  # without the padding


class SimdAnswers(NamedTuple):
    """Where the iteration ended for one SIMD batch. The batch is the last axis of each array."""

    values: FloatArray
    reactions: FloatArray
    steps: IndexArray
    residuals: FloatArray
    variation: FloatArray
    magnitude: FloatArray


class RichardsonSolver(ABC):
    """The common part of the solvers whose Hodge stars are the same for every query."""

    def __init__(self, stars: AssembledStars, corrector_layout: CorrectorLayout) -> None:
        self.geometry = stars.geometry
        self.weights = stars.weights
        self._discretisation = stars.geometry.discretisation
        self._stars = stars
        self._corrector_layout = corrector_layout
        self._operator = Operator(self._discretisation, stars)
        self._all_dofs = np.ones(self._discretisation.dof_count, dtype=bool)

    @property
    def batch_size(self) -> int:
        """The largest number of queries to prepare at a time: a whole number of SIMD batches."""
        simd_batch_dofs = self._discretisation.dof_count * SIMD_BATCH_SIZE
        return max(MAX_BATCH_DOFS // simd_batch_dofs, 1) * SIMD_BATCH_SIZE

    def prepare(self, queries: Sequence[Query | None]) -> PreparedBatch:
        """Check some queries, and evaluate their materials and loads."""
        checked = self._discretisation.check_queries(queries)
        data = self._discretisation.evaluate_data(checked)
        return PreparedBatch(self.geometry, checked, data, conditioning_inputs=None)

    def operator_for(self, query: Query | None) -> QueryOperator:
        """Return the learned operator, which is the same for every query."""
        return QueryOperator(self.geometry, self.weights, self._operator)

    @abstractmethod
    def solve(
        self,
        data: ProblemData,
        steps: int | None = None,
        conditioning_inputs: Sequence[ConditioningInput] | None = None,
    ) -> BatchResult:
        """Solve a batch of any size, as `QuerySolver.solve` describes."""

    @cached_property
    def _corrector(self) -> CompiledCorrector:
        return CompiledCorrector(self._corrector_layout, self._stars)

    def _simd_batches(self, data: ProblemData, columns: IndexArray) -> Iterator[SimdBatch]:
        """Split some of the queries into SIMD batches. Queries with many materials go alone."""
        for members, padded_members in plan_batches(len(columns), self._operator.is_affine):
            padded_columns = columns[padded_members]
            yield SimdBatch(data[padded_columns], padded_columns, query_count=len(members))

    def _start(self, data: ProblemData, initial_guess: FloatArray) -> Iteration:
        correction = None
        if self.weights.corrector_layers:
            correction = self._corrector.for_batch(data)
        return Iteration(self._operator.equations(data), correction, initial_guess)

    def _variation_and_magnitude(self, u: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the norm of each column's variation about its mean, and of the column itself."""
        components = static_size(self._discretisation.dofs_per_node)
        variation, magnitude = variation_and_magnitude(
            u, self._all_dofs, components, static_size(u.shape[1])
        )
        return variation, magnitude

    def _record(self, result: BatchResult, batch: SimdBatch, answers: SimdAnswers) -> None:
        """Copy a SIMD batch's answers into the result, without the padding."""
        variation = np.maximum(answers.variation, MIN_RELATIVE_VARIATION * answers.magnitude)
        typical_force = variation * self._discretisation.law.largest_modulus(batch.data.material)
        untrained_operator = self.geometry.linear_elements.operator
        untrained_residual = untrained_operator.residual_norm(batch.data, answers.values)
        correction_sizes = untrained_residual / (typical_force + TINY)
        steps = np.where(np.isfinite(answers.residuals), answers.steps, 0)

        count = batch.query_count
        rows = batch.columns[:count]
        result.values[rows] = answers.values.T[:count]
        result.reactions[rows] = answers.reactions.T[:count]
        result.steps[rows] = steps[:count]
        result.residuals[rows] = answers.residuals[:count]
        result.correction_sizes[rows] = correction_sizes[:count]
