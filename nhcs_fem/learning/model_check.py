"""Checking that a model file's tensors fit a mesh.

The compiled kernels do not check shapes or indices, so every one is checked here before it is used.

The *read-out* is the learned map from the cells' stresses to the stress that a model reports. The
*corrector* is the CNN inside the learned operator.
"""

import math

import numpy as np
from numpy.typing import DTypeLike

from nhcs_fem.learning.geometry.encoder_layout import encoder_weight_shapes
from nhcs_fem.learning.geometry.model_geometry import ModelGeometry
from nhcs_fem.learning.geometry.raster import MAX_PIXELS, Grid
from nhcs_fem.learning.model_file import stored_tensors
from nhcs_fem.learning.runtime.readout import (
    MaterialDescriptors,
    ReadoutWeights,
    sorted_corner_points,
)
from nhcs_fem.learning.trained_state import TrainedState
from nhcs_fem.learning.weights import ENCODER_PREFIX
from nhcs_fem.utils.arrays import Array

Shape = tuple[int, ...]


def fits_geometry(state: TrainedState, geometry: ModelGeometry) -> bool:
    """Say whether every tensor has the right shape and type, and holds only valid numbers."""
    dimension = geometry.mesh.dimension
    raster_spec = geometry.conditioning.raster_spec
    if raster_spec and not raster_spec.is_valid_for(dimension):
        return False
    if state.grid and not _is_valid_grid(state.grid, dimension):
        return False
    if not all(np.isfinite(array).all() for array in stored_tensors(state).values()):
        return False
    if state.readout and not _readout_fits(state.readout, geometry):
        return False
    layouts = {name: (array.shape, array.dtype) for name, array in state.weights.arrays().items()}
    return layouts == _expected_layouts(state, geometry)


def _is_valid_grid(grid: Grid, dimension: int) -> bool:
    return (
        len(grid.shape) == dimension and min(grid.shape) > 1 and math.prod(grid.shape) <= MAX_PIXELS
    )


def _expected_layouts(
    state: TrainedState, geometry: ModelGeometry
) -> dict[str, tuple[Shape, np.dtype]]:
    """Return the shape and the type that each array of the weights must have."""
    network_shapes: dict[str, Shape] = {}
    if state.weights.corrector_layers and geometry.grid:
        channels = state.model_type.corrector_layout(geometry).layer_channels
        window = (3,) * geometry.mesh.dimension
        for depth in range(len(channels) - 1):
            network_shapes[f"kernels_{depth}"] = (channels[depth + 1], channels[depth], *window)
            network_shapes[f"bias_{depth}"] = (channels[depth + 1],)
    if state.weights.encoder_layers and geometry.conditioning.raster_spec:
        for name, shape in encoder_weight_shapes(geometry).items():
            network_shapes[ENCODER_PREFIX + name] = shape

    untrained_arrays = state.model_type.untrained_weights(geometry).arrays()
    layouts = {name: (array.shape, array.dtype) for name, array in untrained_arrays.items()}
    return layouts | {name: (shape, np.dtype(np.float32)) for name, shape in network_shapes.items()}


def _readout_fits(readout: ReadoutWeights, geometry: ModelGeometry) -> bool:
    cell_count = len(geometry.mesh.cells)
    strain_count = geometry.strain_count
    corner_points = sorted_corner_points(geometry.discretisation)
    descriptor_count = MaterialDescriptors(geometry.discretisation).count

    # These sizes are the file's own. Every array must agree with them.
    point_count = readout.patch_starts.size - 1
    entry_count = readout.patch_cells.size
    facet_count = readout.curved_facet_cells.size
    feature_count = readout.feature_map.size // descriptor_count
    basis_count = len(readout.radial_basis)

    last_point = max(corner_points.max(), readout.curved_facet_points.max(initial=0))
    nodes_per_facet = 3 * geometry.mesh.dimension - 3
    product_count = 1 + feature_count + basis_count + geometry.shape_parameter_count
    matrices_shape = (entry_count, strain_count, strain_count * product_count)
    return (
        _are_indices(readout.corner_points, corner_points.shape, np.int64, corner_points.max() + 1)
        and _are_indices(readout.curved_facet_cells, (facet_count,), np.int64, cell_count)
        and _are_indices(
            readout.curved_facet_points, (facet_count, nodes_per_facet), np.int64, point_count
        )
        and _are_indices(readout.patch_starts, (last_point + 2,), np.int64, entry_count + 1)
        and _are_indices(readout.patch_cells, (entry_count,), np.int32, cell_count)
        and _has_layout(readout.matrices, matrices_shape, np.float32)
        and _has_layout(readout.feature_map, (descriptor_count, feature_count), np.float64)
        and _has_layout(readout.radial_basis, (basis_count, feature_count + 1), np.float64)
        and _has_layout(readout.error_scale, (cell_count,), np.float64)
    )


def _has_layout(array: Array, shape: Shape, dtype: DTypeLike) -> bool:
    return array.shape == shape and array.dtype == dtype


def _are_indices(array: Array, shape: Shape, dtype: DTypeLike, limit: int) -> bool:
    """Say whether an array has a layout, and holds only indices from zero to below a limit."""
    return _has_layout(array, shape, dtype) and bool(((array >= 0) & (array < limit)).all())
