"""The model type whose Hodge stars depend on the query's shape, or on an image of its material.

The *Hodge stars* are the learned inner products that make up the stiffness and mass matrices. A
*query* is one set of values for the problem's parameters. *Conditioned* means "given as a function
of the query", and has nothing to do with condition numbers.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nhcs_fem.analysis.static import get_static_solver
from nhcs_fem.case.case import Case
from nhcs_fem.case.formulas.queries import Query
from nhcs_fem.case.problem import Problem, problem_with_case
from nhcs_fem.learning.geometry.conditioning import Conditioning, ShapeRange
from nhcs_fem.learning.geometry.model_geometry import ModelGeometry
from nhcs_fem.learning.geometry.raster import Grid
from nhcs_fem.learning.models.full import FullModel
from nhcs_fem.learning.runtime.conditioned_solver import ConditionedSolver
from nhcs_fem.learning.runtime.conditioning import ConditioningInput, prepare_conditioning_inputs
from nhcs_fem.learning.runtime.query import QuerySolver
from nhcs_fem.learning.weights import Weights
from nhcs_fem.utils.errors import InputError

# Each parameter of the shape needs solves of its own in training, and a matrix in every cell.
MAX_SHAPE_PARAMETERS = 48


@dataclass(frozen=True)
class ConditionedModel(FullModel):
    """A `FullModel` in which each cell's matrix G is a function of the query.

    For a family of shapes, G = G₀ + Σ pᵢ Gᵢ in the scaled shape parameters pᵢ. For a material that
    is an image or a random field, a CNN reads that material and adds to G.
    """

    conditioning: Conditioning

    @classmethod
    def for_shapes(cls, case: Case) -> "ConditionedModel":
        """Make the model type for a case whose boundary moves."""
        shape_ranges = tuple(
            ShapeRange(name, parameter.low, parameter.high)
            for name, parameter in case.parameters.items()
            if parameter.varies and not parameter.is_field and name in case.shape_parameters
        )
        if len(shape_ranges) > MAX_SHAPE_PARAMETERS:
            raise InputError(
                f"{case.message_prefix}{len(shape_ranges)} parameters change the shape; "
                f"a model takes at most {MAX_SHAPE_PARAMETERS}."
            )
        return cls(Conditioning(shape_ranges))

    def build_geometry(self, problem: Problem, grid: Grid | None = None) -> ModelGeometry:
        """Build the fixed matrices of the unmoved mesh."""
        linear_elements = get_static_solver(problem, curved_geometry=True)
        return ModelGeometry(linear_elements, grid=grid, conditioning=self.conditioning)

    def untrained_weights(self, geometry: ModelGeometry) -> Weights:
        """Return weights in which every G is the identity, for every shape."""
        weights = super().untrained_weights(geometry)
        if not geometry.shape_parameter_count:
            return weights
        assert weights.stars is not None
        slopes = np.zeros((geometry.shape_parameter_count, *weights.stars.shape))
        return replace(weights, star_slopes=slopes)

    def conditioning_inputs(
        self, geometry: ModelGeometry, queries: Sequence[Query | None]
    ) -> list[ConditioningInput]:
        """Return each query's shape and image."""
        return prepare_conditioning_inputs(geometry, queries)

    def query_solver(self, geometry: ModelGeometry, weights: Weights) -> QuerySolver:
        """Build the solver that assembles and solves each query's own matrix."""
        return ConditionedSolver(geometry, weights)


def unmoved_problem(problem: Problem) -> Problem:
    """Return the problem on its original mesh. A solution's own problem may have been moved."""
    if problem.case.unmoved:
        return problem_with_case(problem, problem.case.unmoved)
    return problem


def problem_on_shape(problem: Problem, geometry: ModelGeometry) -> Problem:
    """Return the problem on the mesh of one query's shape."""
    if problem.case.moves:
        return problem_with_case(problem, geometry.discretisation.case)
    return problem
