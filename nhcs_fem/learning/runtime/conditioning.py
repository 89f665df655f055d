"""What the Hodge stars of a conditioned model read from one query: its shape, or its image.

The *Hodge stars* are the learned inner products that make up the stiffness and mass matrices. A
*query* is one set of values for the problem's parameters. A *shape* is the form that the part takes
when parameters move its boundary.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nhcs_fem.analysis.static import build_static_solver
from nhcs_fem.case.formulas.queries import Query, QueryBatch
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.discrete.moving_boundaries import move_case, shape_key
from nhcs_fem.discrete.problem_data import ProblemData
from nhcs_fem.learning.geometry.model_geometry import ModelGeometry
from nhcs_fem.learning.weights import Weights
from nhcs_fem.utils.arrays import FloatArray

# A scaled parameter runs from −1 to 1 in training. The stars' linear law is not followed past this.
MAX_SCALED_PARAMETER = 2.0


class ConditioningInput(NamedTuple):
    """All that one query's Hodge stars depend on."""

    geometry: ModelGeometry  # on the query's own shape
    queries: QueryBatch  # the checked query, as a batch of one
    shape_parameters: FloatArray  # scaled to run from −1 to 1 over their trained ranges
    raster: FloatArray | None  # (pixels, channels): the material's image, if the model reads one


class ConditionedWeights(NamedTuple):
    """One query's own weights, and what the stress read-out needs of its solution."""

    conditioning_input: ConditioningInput
    weights: Weights  # Its `stars` include the changes for this shape or image.
    # (vertices, components, strains): the correction of each value, for a unit strain around it.
    vertex_shifts: FloatArray | None
    # The solution's gradient in each cell, before that correction, and less any thermal strain.
    gradient: FloatArray | None = None


def prepare_conditioning_inputs(
    geometry: ModelGeometry, queries: Sequence[Query | None]
) -> list[ConditioningInput]:
    """Check each query, and find its shape and its image.

    Consecutive queries that have the same shape share one geometry.
    """
    case = geometry.discretisation.case
    inputs = []
    query_geometry = geometry
    previous_shape = None
    for query in queries:
        checked = geometry.discretisation.check_queries([query])
        if case.moves:
            shape = shape_key(case, query)
            if shape != previous_shape:
                query_geometry = _move_geometry(geometry, query)
            previous_shape = shape
            checked = query_geometry.discretisation.check_queries([query])
        raster = None
        if geometry.conditioning.raster_spec:
            raster = geometry.raster_features.rasterise(checked)
        shape_parameters = _scale_shape_parameters(geometry, checked.rows[0])
        inputs.append(ConditioningInput(query_geometry, checked, shape_parameters, raster))
    return inputs


def _move_geometry(geometry: ModelGeometry, query: Query | None) -> ModelGeometry:
    moved_case = move_case(geometry.discretisation.case, query)
    discretisation = Discretisation(moved_case, order=1, curved_geometry=True)
    return ModelGeometry(
        build_static_solver(discretisation), conditioning=geometry.conditioning, unmoved=geometry
    )


def _scale_shape_parameters(geometry: ModelGeometry, query: Query) -> FloatArray:
    scaled = [
        (2 * query[name] - low - high) / (high - low)
        for name, low, high in geometry.conditioning.shape_ranges
    ]
    return np.clip(np.array(scaled), -MAX_SCALED_PARAMETER, MAX_SCALED_PARAMETER)


def evaluate_problem_data(inputs: Sequence[ConditioningInput]) -> ProblemData:
    """Evaluate each query's materials and loads on its own shape, and join them into a batch."""
    return ProblemData.concatenate(
        [single.geometry.discretisation.evaluate_data(single.queries) for single in inputs]
    )


def log_cell_stiffness(discretisation: Discretisation, material: FloatArray) -> FloatArray:
    """Return the logarithm of each cell's stiffness, relative to the first material's.

    The material has the shape (materials, coefficients, batch). The result is (cells, batch), in
    float32. The stiffness is the conductivity, or the shear modulus.
    """
    coefficients = list(material.swapaxes(0, 1))
    stiffness = discretisation.law.reversed_diagonal_coefficients(coefficients)[0]
    logarithms = np.log(stiffness / stiffness[0], dtype=np.float32)
    return np.asarray(logarithms[discretisation.material_index])
