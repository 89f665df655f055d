"""The solver of a model whose Hodge stars depend on the query's shape or image.

No two queries share a matrix, so none can share a preconditioner. Each query's learned stiffness
matrix is assembled and solved by itself.

The *Hodge stars* are the learned inner products that make up the stiffness and mass matrices. A
*query* is one set of values for the problem's parameters.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from nhcs_fem.analysis.static import StaticSolver
from nhcs_fem.case.formulas.queries import Query
from nhcs_fem.discrete.forms.residual_form import LinearResidualForm
from nhcs_fem.discrete.operator import Operator
from nhcs_fem.discrete.problem_data import ProblemData
from nhcs_fem.learning.geometry.model_geometry import ModelGeometry
from nhcs_fem.learning.runtime.conditioning import (
    ConditionedWeights,
    ConditioningInput,
    evaluate_problem_data,
    log_cell_stiffness,
    prepare_conditioning_inputs,
)
from nhcs_fem.learning.runtime.encoder import CompiledEncoder
from nhcs_fem.learning.runtime.mass import with_definite_mass
from nhcs_fem.learning.runtime.query import BatchResult, PreparedBatch, QueryOperator
from nhcs_fem.learning.runtime.stars import AssembledFullStars
from nhcs_fem.learning.weights import Weights
from nhcs_fem.linalg.banded import BandedCholesky
from nhcs_fem.linalg.block_matrix import BlockMatrix
from nhcs_fem.results.solve_result import SolveResult
from nhcs_fem.utils.arrays import TINY, FloatArray, norm
from nhcs_fem.utils.errors import ConvergenceError

# The tolerance of each query's linear solve, which is far below the model's own error.
TOLERANCE = 1e-7


class ConditionedSolver:
    """Gives each query its own Hodge stars, and solves with them."""

    batch_size = 1

    def __init__(self, geometry: ModelGeometry, weights: Weights) -> None:
        self.geometry = geometry
        self.weights = weights

    def prepare(self, queries: Sequence[Query | None]) -> PreparedBatch:
        """Check one query, put it on its own shape, and evaluate its materials and loads."""
        inputs = prepare_conditioning_inputs(self.geometry, queries)
        (single,) = inputs
        return PreparedBatch(single.geometry, single.queries, evaluate_problem_data(inputs), inputs)

    def operator_for(self, query: Query | None) -> QueryOperator:
        """Return the operator with this query's own stars."""
        (conditioning_input,) = prepare_conditioning_inputs(self.geometry, [query])
        geometry = conditioning_input.geometry
        form = LinearResidualForm(geometry.linear_elements.operator, conditioning_input.queries)
        conditioned = self._condition(conditioning_input, form.initial_data.material)
        if self.geometry.discretisation.case.moves:
            # A mass that is positive on the unmoved mesh need not be so on this one.
            weights = with_definite_mass(geometry, conditioned.weights)
            conditioned = conditioned._replace(weights=weights)
        operator = _make_operator(conditioned)
        return QueryOperator(geometry, conditioned.weights, operator, conditioned)

    def solve(
        self,
        data: ProblemData,
        steps: int | None = None,
        conditioning_inputs: Sequence[ConditioningInput] | None = None,
    ) -> BatchResult:
        """Solve each query of a batch by itself. There are no Richardson `steps` to count."""
        assert conditioning_inputs is not None
        result = BatchResult.unsolved(self.geometry.discretisation, len(data))
        # The size of a correction is checked only where one set of stars serves every query.
        result.correction_sizes[:] = 0
        for index, conditioning_input in enumerate(conditioning_inputs):
            query_data = data[[index]] if len(data) > 1 else data
            try:
                solved, conditioned = self._solve_query(conditioning_input, query_data)
            except ConvergenceError:
                continue  # The query stays marked as failed.
            result.values[index] = solved.values
            result.reactions[index] = solved.reaction_forces
            result.residuals[index] = solved.residual
            result.steps[index] = max(solved.iterations, 1)
            result.warnings[index] = solved.warnings
            result.conditioned[index] = conditioned
        return result

    @cached_property
    def _encoder(self) -> CompiledEncoder:
        return CompiledEncoder(self.geometry, self.weights.encoder_layers)

    @cached_property
    def _strain_to_vertices(self) -> BlockMatrix:
        """The mean strain around each vertex, times a cell's size, so that it is a displacement."""
        features = self.geometry.raster_features
        return BlockMatrix.from_scipy(features.vertex_average * features.cell_size, block_size=1)

    def _condition(
        self, conditioning_input: ConditioningInput, material: FloatArray
    ) -> ConditionedWeights:
        """Work out one query's weights. Its material has the shape (materials, coefficients, 1)."""
        weights = self.weights.for_shape(conditioning_input.shape_parameters)
        if not weights.encoder_layers or conditioning_input.raster is None:
            return ConditionedWeights(conditioning_input, weights, vertex_shifts=None)
        assert weights.stars is not None
        log_stiffness = log_cell_stiffness(self.geometry.discretisation, material)
        star_changes, vertex_shifts = self._encoder(conditioning_input.raster, log_stiffness)
        weights = replace(weights, stars=weights.stars + star_changes)
        return ConditionedWeights(conditioning_input, weights, vertex_shifts)

    def _solve_query(
        self, conditioning_input: ConditioningInput, data: ProblemData
    ) -> tuple[SolveResult, ConditionedWeights]:
        geometry = conditioning_input.geometry
        conditioned = self._condition(conditioning_input, data.material)
        operator = _make_operator(conditioned)
        solved = None
        if geometry.banded_cholesky:
            solved = _try_banded_solve(operator, geometry.banded_cholesky, data)
        if solved is None:
            solved = StaticSolver(operator).solve(data, TOLERANCE)

        gradient = geometry.discretisation.space.gradient(solved.values)
        elastic_gradient = geometry.law.elastic_gradient(gradient, data.thermal_strain_of(0))
        conditioned = conditioned._replace(gradient=elastic_gradient[:, 0])
        if conditioned.vertex_shifts is None:
            return solved, conditioned

        cell_strains = geometry.law.strain_from_gradient(gradient[:, 0])
        vertex_strains = self._strain_to_vertices.apply(cell_strains)
        shifts = np.einsum("vis,vs->vi", conditioned.vertex_shifts, vertex_strains)
        admissible_shifts = geometry.discretisation.affine_constraints.impose(shifts.ravel())
        shifted = replace(solved, values=solved.values + admissible_shifts, remainder=None)
        return shifted, conditioned


def _make_operator(conditioned: ConditionedWeights) -> Operator:
    geometry = conditioned.conditioning_input.geometry
    return Operator(geometry.discretisation, AssembledFullStars(geometry, conditioned.weights))


def _try_banded_solve(
    operator: Operator, banded: BandedCholesky, data: ProblemData
) -> SolveResult | None:
    """Solve by one factorisation and one substitution.

    Return None if the matrix is not definite, or if round-off leaves the forces out of balance, as
    it does under a huge contrast of stiffness.
    """
    discretisation = operator.discretisation
    constraints = discretisation.affine_constraints
    stiffness = operator.tangent(data.material[..., 0], data.transfer[:, 0])
    inverse = banded.factorise(stiffness.blocks)
    if inverse is None:
        return None

    equations = stiffness.equations(operator.load(data), constraints)
    u = discretisation.constraints.initial_guess(data.dirichlet_values)
    initial_residual = equations.residual(u)
    u -= inverse(initial_residual)
    residual = equations.residual(u)[:, 0]
    reactions = constraints.reactions(residual[discretisation.fixed_dofs])

    initial_norm = norm(constraints.remove_reactions(initial_residual)[:, 0])
    residual_norm = norm(constraints.remove_reactions(residual))
    typical_force = max(norm(reactions), float(np.abs(equations.load).max()))
    if not residual_norm <= TOLERANCE * min(initial_norm, typical_force):
        return None
    return SolveResult(
        u[:, 0], reactions, iterations=1, residual=residual_norm / (initial_norm + TINY)
    )
