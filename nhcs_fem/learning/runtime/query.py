"""What every model type's compiled solver offers, and what it returns.

A *query* is one set of values for the problem's parameters. The *Hodge stars* are the learned inner
products that make up the stiffness and mass matrices.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from nhcs_fem.case.formulas.queries import Query, QueryBatch
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.discrete.operator import Operator
from nhcs_fem.discrete.problem_data import ProblemData
from nhcs_fem.learning.geometry.model_geometry import ModelGeometry
from nhcs_fem.learning.runtime.conditioning import ConditionedWeights, ConditioningInput
from nhcs_fem.learning.weights import Weights
from nhcs_fem.results.solve_result import CONVERGED, SolveResult
from nhcs_fem.utils.arrays import FloatArray, IndexArray


class PreparedBatch(NamedTuple):
    """Checked queries that share one shape, with their materials and loads evaluated."""

    geometry: ModelGeometry
    queries: QueryBatch
    data: ProblemData
    conditioning_inputs: list[ConditioningInput] | None


class QueryOperator(NamedTuple):
    """The learned operator for one query, as modes, time stepping and Newton's method use it."""

    geometry: ModelGeometry
    weights: Weights
    operator: Operator
    conditioned: ConditionedWeights | None = None


@dataclass(frozen=True)
class BatchResult:
    """A model's answers to a batch of queries. The dictionaries are keyed by the query's index.

    Attributes
    ----------
    values : (batch, degrees of freedom)
        The solutions.
    reactions : (batch, fixed degrees of freedom)
        The forces on the constraints.
    steps : (batch,)
        The number of Richardson steps. It is 0 where the solve failed.
    residuals : (batch,)
        The norm of L(u) − f on the free degrees of freedom, relative to its norm at the start.
    correction_sizes : (batch,)
        How far each solution is from satisfying the equations of linear elements, free of units.
    status
        How the iteration ends.
    warnings
        What the solver has to say about a query.
    remainders
        What a refined solution has beyond the last digit of its values.
    conditioned
        A query's own weights, if the Hodge stars depend on the query.
    """

    values: FloatArray
    reactions: FloatArray
    steps: IndexArray
    residuals: FloatArray
    correction_sizes: FloatArray
    status: str
    warnings: dict[int, tuple[str, ...]] = field(default_factory=dict)
    remainders: dict[int, FloatArray] = field(default_factory=dict)
    conditioned: dict[int, ConditionedWeights] = field(default_factory=dict)

    @classmethod
    def unsolved(
        cls, discretisation: Discretisation, query_count: int, status: str = CONVERGED
    ) -> "BatchResult":
        """Make room for the answers. Each query counts as failed until a solver fills it in."""
        return cls(
            values=np.empty((query_count, discretisation.dof_count)),
            reactions=np.empty((query_count, len(discretisation.fixed_dofs))),
            steps=np.zeros(query_count, dtype=int),
            residuals=np.ones(query_count),
            correction_sizes=np.ones(query_count),
            status=status,
        )

    def for_query(self, index: int) -> SolveResult:
        """Return one query's answer in the form that the untrained solvers give."""
        return SolveResult(
            self.values[index],
            self.reactions[index],
            iterations=int(self.steps[index]),
            residual=float(self.residuals[index]),
            status=self.status,
            warnings=self.warnings.get(index, ()),
            remainder=self.remainders.get(index),
        )


class QuerySolver(Protocol):
    """Answers steady, linear queries with one set of weights."""

    geometry: ModelGeometry
    weights: Weights

    @property
    def batch_size(self) -> int:
        """The largest number of queries to give to `prepare` at a time."""

    def prepare(self, queries: Sequence[Query | None]) -> PreparedBatch:
        """Check some queries, and evaluate their materials and loads."""

    def solve(
        self,
        data: ProblemData,
        steps: int | None = None,
        conditioning_inputs: Sequence[ConditioningInput] | None = None,
    ) -> BatchResult:
        """Solve a batch of any size.

        Parameters
        ----------
        data
            The queries' materials and loads.
        steps
            If it is given, exactly this many Richardson steps are taken, to study the convergence.
        conditioning_inputs
            Each query's shape or image, if the Hodge stars depend on those.
        """

    def operator_for(self, query: Query | None) -> QueryOperator:
        """Return the learned operator of one query, without any corrector."""
