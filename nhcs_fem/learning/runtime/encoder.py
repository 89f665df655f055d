"""The material encoder without torch. `geometry/encoder_layout.py` describes its layers.

It runs once for each query, before the solve, so the operator stays linear and definite.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse

from nhcs_fem.learning.geometry.encoder_layout import (
    HEAD_CHANNELS,
    HeadLayout,
    head_layouts,
    window_size,
)
from nhcs_fem.learning.geometry.model_geometry import ModelGeometry
from nhcs_fem.learning.runtime.convolution import Convolution, flat_indices
from nhcs_fem.linalg.block_matrix import BlockMatrix
from nhcs_fem.utils.arrays import FloatArray, IndexArray, SparseMatrix
from nhcs_fem.utils.compiled import (
    StaticSize,
    add_scaled,
    kernel,
    pointer,
    stack_array,
    static_size,
)


class _FeatureMap(NamedTuple):
    """A convolution and the image that it writes, which has a border of zeros for the next one."""

    convolution: Convolution
    padded_pixel_count: int
    inner_pixels: IndexArray


class _HeadInput(NamedTuple):
    """One source of a head's input, with the rows of the hidden layer's weights that act on it."""

    interpolation: BlockMatrix
    weights: FloatArray

    def add_to(self, hidden: FloatArray, source: FloatArray) -> None:
        """Add interpolation @ source @ weights to the hidden layer, in place."""
        _add_interpolated_product(
            self.interpolation.pattern.row_starts,
            self.interpolation.pattern.columns,
            self.interpolation.data,
            source,
            self.weights,
            hidden,
            static_size(len(self.weights)),
            static_size(HEAD_CHANNELS),
        )


class _Head:
    """One hidden layer and a linear output, at each cell or at each vertex."""

    def __init__(
        self,
        layout: HeadLayout,
        weights: Mapping[str, FloatArray],
        feature_maps: Mapping[int, _FeatureMap],
    ) -> None:
        remaining_rows = weights[f"{layout.name}_head"]
        self._feature_inputs = {}
        for level, interpolation in layout.interpolations.items():
            feature_map = feature_maps[level]
            padded_columns = feature_map.inner_pixels[interpolation.indices]
            padded = sparse.csr_array((interpolation.data, padded_columns, interpolation.indptr))
            rows, remaining_rows = np.split(remaining_rows, [feature_map.convolution.channels])
            self._feature_inputs[level] = _HeadInput(_in_float32(padded), rows)
        identity = sparse.eye_array(len(layout.descriptors))
        self._contrast_input = _HeadInput(_in_float32(identity), remaining_rows)
        self._contrast_operator = _in_float32(layout.contrast_operator)

        # The mesh is the same for every query, so its descriptors are folded into the bias.
        bias = layout.descriptors @ weights[f"{layout.name}_outline"]
        self._bias = (bias + weights[f"{layout.name}_bias"]).astype(np.float32)
        self._output_weights = weights[f"out_{layout.name}"]
        self._output_bias = weights[f"out_{layout.name}_bias"]

    def __call__(self, features: Mapping[int, FloatArray], log_stiffness: FloatArray) -> FloatArray:
        hidden = self._bias.copy()
        for level, head_input in self._feature_inputs.items():
            head_input.add_to(hidden, features[level])
        contrasts = self._contrast_operator.apply(log_stiffness).reshape(len(hidden), -1)
        self._contrast_input.add_to(hidden, contrasts)
        np.maximum(hidden, 0, out=hidden)
        return hidden @ self._output_weights + self._output_bias


def _in_float32(matrix: SparseMatrix) -> BlockMatrix:
    blocks = BlockMatrix.from_scipy(matrix, block_size=1)
    return BlockMatrix(blocks.pattern, blocks.data.astype(np.float32))


class CompiledEncoder:
    """The material encoder on compiled kernels. It agrees with torch to float32's round-off."""

    def __init__(self, geometry: ModelGeometry, weights: Mapping[str, FloatArray]) -> None:
        self._geometry = geometry
        spec = geometry.raster_features.spec
        dimension = geometry.mesh.dimension

        # Each convolution halves the image, except the last, which replaces the deepest level.
        self._layers: list[tuple[int, _FeatureMap]] = []
        input_shape = spec.shape_at_level(0)
        for index in range(spec.depth + 1):
            level = min(index + 1, spec.depth)
            stride = 1 if index == spec.depth else 2
            output_shape = spec.shape_at_level(level)
            padded_shape = tuple(count + 2 for count in output_shape)
            border_offset = np.ravel_multi_index((1,) * dimension, padded_shape)
            inner_pixels = flat_indices(padded_shape, output_shape) + border_offset
            convolution = Convolution(
                window_starts=flat_indices(input_shape, output_shape, stride),
                taps=flat_indices(input_shape, (window_size(index),) * dimension),
                output_pixels=inner_pixels,
                weights=weights[f"conv_{index}"],
                bias=weights[f"conv_{index}_bias"],
            )
            feature_map = _FeatureMap(convolution, math.prod(padded_shape), inner_pixels)
            self._layers.append((level, feature_map))
            input_shape = padded_shape

        cell_layout, vertex_layout = head_layouts(geometry)
        self._cell_head = _Head(cell_layout, weights, dict(self._layers))
        self._vertex_head = _Head(vertex_layout, weights, dict(self._layers))

    def __call__(
        self, raster: FloatArray, log_stiffness: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Read one query's material.

        Parameters
        ----------
        raster : (pixels, channels)
            The image of the material.
        log_stiffness : (cells, 1)
            The logarithm of each cell's stiffness.

        Returns
        -------
        star_changes : (cells, strains, strains)
            What is added to each cell's matrix G.
        vertex_shifts : (vertices, components, strains)
            The correction of each vertex's value, for a unit strain around it.
        """
        features = {}
        image = raster
        for level, layer in self._layers:
            output = np.zeros((layer.padded_pixel_count, layer.convolution.channels), np.float32)
            image = layer.convolution(image, output)
            features[level] = image

        strain_count = self._geometry.strain_count
        star_changes = self._cell_head(features, log_stiffness)
        vertex_shifts = self._vertex_head(features, log_stiffness)
        return (
            star_changes.reshape(-1, strain_count, strain_count),
            vertex_shifts.reshape(-1, self._geometry.law.dofs_per_node, strain_count),
        )


@kernel
def _add_interpolated_product(
    row_starts: IndexArray,
    columns: IndexArray,
    entries: FloatArray,
    source: FloatArray,
    weights: FloatArray,
    hidden: FloatArray,
    source_channels: StaticSize,
    hidden_channels: StaticSize,
) -> None:
    """Add A @ source @ weights to `hidden`. The first three arguments are A, in CSR form."""
    source_count = len(source_channels)
    hidden_count = len(hidden_channels)
    flat_starts = pointer(row_starts)
    flat_columns = pointer(columns)
    flat_entries = pointer(entries)
    flat_source = pointer(source)
    flat_weights = pointer(weights)
    flat_hidden = pointer(hidden)
    interpolated = stack_array(weights, source_channels)
    # Even and odd channels are summed apart, so that neither sum waits for the other.
    sums = stack_array(weights, hidden_channels, (0, 0))

    for row in range(len(hidden)):
        for channel in range(source_count):
            interpolated[channel] = 0
        for entry in range(flat_starts[row], flat_starts[row + 1]):
            source_start = flat_columns[entry] * source_count
            factor = flat_entries[entry]
            add_scaled(interpolated, 0, factor, flat_source, source_start, source_channels)

        for i in range(2 * hidden_count):
            sums[i] = 0
        for channel in range(source_count):
            sums_start = channel % 2 * hidden_count
            weights_start = channel * hidden_count
            factor = interpolated[channel]
            add_scaled(sums, sums_start, factor, flat_weights, weights_start, hidden_channels)
        for i in range(hidden_count):
            flat_hidden[row * hidden_count + i] += sums[i] + sums[hidden_count + i]
