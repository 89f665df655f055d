"""The layers of the material encoder: the CNN that reads an image of the material.

Up to three strided convolutions, and then a plain one, bring the raster to about the size of the
cells. Two *heads*, each with one hidden layer, read those features on the mesh. The head for the
cells writes a change of each cell's matrix G. The head for the vertices writes a *shift*: a
correction of each vertex's value, in proportion to the strain around it.

G is the learned matrix that acts on a cell's strain, so the cell's stiffness is Bᵀ Gᵀ C G B.
"""

from typing import NamedTuple

from nhcs_fem.learning.geometry.model_geometry import ModelGeometry
from nhcs_fem.utils.arrays import Array, FloatArray, SparseMatrix

# The output channels of the strided convolutions. A shallow encoder has only the last ones.
STRIDED_CHANNELS = (8, 16, 32)
HEAD_CHANNELS = 32


class HeadLayout(NamedTuple):
    """The fixed inputs of one head, at each cell or at each vertex."""

    name: str
    # By level of halving: the interpolation of that level's features at the cells or vertices.
    interpolations: dict[int, SparseMatrix]
    # Maps each cell's log stiffness to the contrasts that the mesh sees, and the raster cannot.
    contrast_operator: SparseMatrix
    # Numbers that describe the local shape of the mesh: (cells or vertices, descriptors).
    descriptors: FloatArray
    # The power of each coordinate in each descriptor, which gives its sign in a mirror image.
    descriptor_powers: Array
    output_count: int


def head_layouts(geometry: ModelGeometry) -> tuple[HeadLayout, HeadLayout]:
    """Return the layouts of the head for the cells, and of that for the vertices."""
    features = geometry.raster_features
    cell_contrasts, vertex_contrasts = features.contrast_operators
    cell_descriptors, vertex_descriptors = features.shape_descriptors
    cells = HeadLayout(
        "cells",
        features.cell_interpolation,
        cell_contrasts,
        *cell_descriptors,
        output_count=geometry.strain_count**2,
    )
    vertices = HeadLayout(
        "vertices",
        features.vertex_interpolation,
        vertex_contrasts,
        *vertex_descriptors,
        output_count=geometry.strain_count * geometry.law.dofs_per_node,
    )
    return cells, vertices


def window_size(layer_index: int) -> int:
    """Return the number of pixels along each side of a convolution's window."""
    return 4 if layer_index == 0 else 3


def encoder_weight_shapes(geometry: ModelGeometry) -> dict[str, tuple[int, ...]]:
    """Return the shape of each of the encoder's arrays, under its name in a model file.

    A convolution's weights are (taps, input channels, output channels).
    """
    depth = geometry.raster_features.spec.depth
    channels = [geometry.law.diagonal_term_count, *STRIDED_CHANNELS[-depth:], STRIDED_CHANNELS[-1]]
    shapes: dict[str, tuple[int, ...]] = {}
    for index in range(depth + 1):
        tap_count = window_size(index) ** geometry.mesh.dimension
        shapes[f"conv_{index}"] = (tap_count, channels[index], channels[index + 1])
        shapes[f"conv_{index}_bias"] = (channels[index + 1],)

    for head in head_layouts(geometry):
        feature_count = sum(channels[level] for level in head.interpolations)
        contrast_count = head.contrast_operator.shape[0] // len(head.descriptors)
        shapes[f"{head.name}_head"] = (feature_count + contrast_count, HEAD_CHANNELS)
        shapes[f"{head.name}_outline"] = (head.descriptors.shape[1], HEAD_CHANNELS)
        shapes[f"{head.name}_bias"] = (HEAD_CHANNELS,)
        shapes[f"out_{head.name}"] = (HEAD_CHANNELS, head.output_count)
        shapes[f"out_{head.name}_bias"] = (head.output_count,)
    return shapes
