"""The material encoder: a CNN that reads an image of the material, and writes each cell's star.

`learning/geometry/encoder_layout.py` describes its layers. It runs once for each query, before the
solve, so the operator stays linear and definite.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from nhcs_fem.learning.geometry.encoder_layout import (
    HeadLayout,
    encoder_weight_shapes,
    head_layouts,
    window_size,
)
from nhcs_fem.learning.geometry.model_geometry import ModelGeometry
from nhcs_fem.nn.linear_maps import SparseMap, to_numpy
from nhcs_fem.utils.arrays import Array, FloatArray

Layers = Mapping[str, Tensor]


class MaterialEncoder(torch.nn.Module):
    """Reads a batch of rasters, and writes changes of the Hodge stars and shifts of the vertices.

    Its output layers start at zero, so a new encoder changes nothing.

    Parameters
    ----------
    geometry
        The model's fixed matrices, with the layout of its raster.
    contrast
        The typical step in the rasters from one pixel to the next. The input is divided by it.
    gain
        The typical size of what the encoder must write. The output is multiplied by it.
    writes_shifts
        Whether it corrects the vertices' values too. That serves steady, linear solves alone.
    """

    def __init__(
        self,
        geometry: ModelGeometry,
        contrast: float = 1.0,
        gain: float = 1.0,
        writes_shifts: bool = True,
    ) -> None:
        super().__init__()
        self._law = geometry.law
        self._dimension = geometry.mesh.dimension
        self._spec = geometry.raster_features.spec
        self._contrast = contrast
        self._output_gains = {"out_cells": gain, "out_vertices": gain if writes_shifts else 0.0}
        self._cell_head, self._vertex_head = map(_Head, head_layouts(geometry))
        self.layers = torch.nn.ParameterDict()
        for name, shape in encoder_weight_shapes(geometry).items():
            noise = torch.randn(shape, dtype=torch.float32)
            self.layers[name] = torch.nn.Parameter(_initial_deviation(name, shape) * noise)

    @classmethod
    def from_arrays(
        cls, geometry: ModelGeometry, arrays: Mapping[str, FloatArray]
    ) -> "MaterialEncoder":
        """Rebuild the encoder whose layers `to_arrays` gave."""
        encoder = cls(geometry)
        encoder.layers.load_state_dict(
            {name: torch.tensor(array) for name, array in arrays.items()}
        )
        return encoder

    def to_arrays(self) -> dict[str, FloatArray]:
        """Return a copy of the layers, with the contrast and the gain folded into them."""
        return {name: to_numpy(layer).copy() for name, layer in self._scaled_layers().items()}

    def forward(
        self, rasters: Tensor, log_stiffness: Tensor, mirrored_axes: Sequence[int] = ()
    ) -> tuple[Tensor, Tensor]:
        """Read a batch of materials.

        Parameters
        ----------
        rasters : (batch, pixels, channels)
            The images of the materials.
        log_stiffness : (cells, batch)
            The logarithm of each cell's stiffness.
        mirrored_axes
            The network sees the whole problem mirrored along these axes. Its output is mirrored
            back.

        Returns
        -------
        star_changes : (cells, strains, strains, batch)
            What is added to each cell's matrix G.
        vertex_shifts : (vertices, components, strains, batch)
            The correction of each vertex's value, for a unit strain around it.
        """
        layers = self._scaled_layers()
        features = self._convolve(layers, rasters, mirrored_axes)
        axis_signs = np.where(np.isin(range(self._dimension), mirrored_axes), -1, 1)
        star_changes = self._cell_head(layers, features, log_stiffness, axis_signs)
        vertex_shifts = self._vertex_head(layers, features, log_stiffness, axis_signs)

        # A mirror reverses one component of a displacement, and the shear strains that involve it.
        component_signs = axis_signs if self._law.is_solid else np.ones(1)
        involves = self._law.strain_operator[..., : self._dimension] ** 2
        strain_signs = np.sign(np.einsum("sia,i,a->s", involves, component_signs, axis_signs))
        return (
            _unflatten_with_signs(star_changes, np.outer(strain_signs, strain_signs)),
            _unflatten_with_signs(vertex_shifts, np.outer(component_signs, strain_signs)),
        )

    def _scaled_layers(self) -> dict[str, Tensor]:
        """Return the layers as they are applied.

        The first one's weights on the log stiffness sum to zero. It therefore sees only
        differences, and nothing depends on the units or on what lies far away.
        """
        layers: dict[str, Tensor] = dict(self.layers.items())
        on_stiffness = layers["conv_0"][:, :1]
        on_differences = (on_stiffness - on_stiffness.mean(dim=0)) / self._contrast
        layers["conv_0"] = torch.cat([on_differences, layers["conv_0"][:, 1:]], dim=1)
        for name, gain in self._output_gains.items():
            layers[name] = gain * layers[name]
            layers[f"{name}_bias"] = gain * layers[f"{name}_bias"]
        return layers

    def _convolve(
        self, layers: Layers, rasters: Tensor, mirrored_axes: Sequence[int]
    ) -> dict[int, Tensor]:
        """Return the features at each level of halving. Shapes: (pixels, batch, channels)."""
        depth = self._spec.depth
        convolve = torch.conv2d if self._dimension == 2 else torch.conv3d
        flipped_dims = [1 + axis for axis in mirrored_axes]
        image = rasters.unflatten(1, self._spec.shape_at_level(0)).flip(flipped_dims).movedim(-1, 1)

        images = {}
        for index in range(depth + 1):
            window = [window_size(index)] * self._dimension
            kernels = layers[f"conv_{index}"].permute(2, 1, 0).unflatten(2, window)
            # The raster has its own margin, and the last convolution does not halve the image.
            padding = 0 if index == 0 else 1
            stride = 1 if index == depth else 2
            image = convolve(image, kernels, layers[f"conv_{index}_bias"], stride, padding).relu_()
            images[min(index + 1, depth)] = image
        return {
            level: image.movedim(1, -1).flip(flipped_dims).flatten(1, -2).transpose(0, 1)
            for level, image in images.items()
        }


class _Head:
    """One hidden layer and a linear output, at each cell or at each vertex."""

    def __init__(self, layout: HeadLayout) -> None:
        self._layout = layout
        self._contrast_operator = SparseMap(layout.contrast_operator)
        self._interpolations = {
            level: SparseMap(matrix) for level, matrix in layout.interpolations.items()
        }

    def __call__(
        self,
        layers: Layers,
        features: Mapping[int, Tensor],
        log_stiffness: Tensor,
        axis_signs: Array,
    ) -> Tensor:
        """Return the outputs. Shape: (cells or vertices, batch, outputs)."""
        name = self._layout.name
        descriptor_signs = np.prod(axis_signs**self._layout.descriptor_powers, axis=1)
        descriptors = log_stiffness.new_tensor(self._layout.descriptors * descriptor_signs)
        bias = descriptors @ layers[f"{name}_outline"] + layers[f"{name}_bias"]

        # The last contrasts are the components of a vector. A cell has one scalar before them.
        contrasts = self._contrast_operator(log_stiffness).unflatten(0, (len(descriptors), -1))
        contrasts = contrasts.transpose(1, 2)
        contrast_signs = np.append(1, axis_signs)[-contrasts.shape[2] :]
        inputs = [
            interpolate(features[level]) for level, interpolate in self._interpolations.items()
        ]
        inputs.append(contrasts * contrasts.new_tensor(contrast_signs))

        hidden = (torch.cat(inputs, dim=2) @ layers[f"{name}_head"] + bias[:, None]).relu_()
        return hidden @ layers[f"out_{name}"] + layers[f"out_{name}_bias"]


def _initial_deviation(name: str, shape: tuple[int, ...]) -> float:
    """Return the standard deviation of a layer's initial weights, by He's rule for ReLU layers."""
    if name.endswith("bias") or name.startswith("out_"):
        return 0.0
    input_count = math.prod(shape[:-1])
    if name.endswith(("head", "outline")):
        # These two feed the same hidden layer, so each gives it half of its variance.
        input_count *= 2
    return math.sqrt(2 / input_count)


def _unflatten_with_signs(outputs: Tensor, signs: Array) -> Tensor:
    """Reshape (points, batch, rows * columns) to (points, rows, columns, batch), and mirror it."""
    matrices = outputs.unflatten(2, signs.shape) * outputs.new_tensor(signs)
    return matrices.movedim(1, -1)
