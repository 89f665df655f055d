"""The learned numbers of a model, as NumPy arrays.

G is the learned matrix that acts on a cell's strain, so the cell's stiffness is Bᵀ Gᵀ C G B. The
*corrector* is the CNN inside the learned operator. "The paper" is Puthli, Goswami and Chakraborty,
*Neural Hodge Corrective Solvers*.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from nhcs_fem.utils.arrays import FloatArray

# The names of the material encoder's arrays start with this in a model file.
ENCODER_PREFIX = "scanner_"


class ConvolutionWeights(NamedTuple):
    """One layer of the corrector, in float32 and laid out as torch holds it."""

    kernels: FloatArray  # (output channels, input channels, 3, 3), with one more 3 in 3D
    bias: FloatArray  # (output channels,)


@dataclass(frozen=True, eq=False)
class Weights:
    """All that training changes in the operator. Every model type stores this one record.

    A model type leaves what it does not learn at the values that give linear elements: ones for
    the factors, and zeros for `edge_mass`.

    Attributes
    ----------
    vertex_scale : (vertices,)
        The paper's 1 / B₀.
    edge_scale : (edges,)
        The paper's √(B₁ D₁).
    stiffening : (cells, coefficients)
        A factor on each coefficient of each cell's material.
    vertex_mass : (vertices,)
        A factor on each vertex's lumped mass.
    edge_mass : (edges,)
        How consistent the mass is along each edge: 0 is lumped, and 1 is fully consistent.
    corrector_layers
        The corrector's convolutions. There are none if the model has no corrector.
    stars : (cells, strains, strains) or None
        The matrix G that acts on each cell's strain. It takes the place of the two scales.
    star_slopes : (shape parameters, cells, strains, strains) or None
        The derivative of G with respect to each scaled parameter of the shape.
    encoder_layers
        The arrays of the CNN that reads a material's image, if the model has one.
    """

    vertex_scale: FloatArray
    edge_scale: FloatArray
    stiffening: FloatArray
    vertex_mass: FloatArray
    edge_mass: FloatArray
    corrector_layers: tuple[ConvolutionWeights, ...] = ()
    stars: FloatArray | None = None
    star_slopes: FloatArray | None = None
    encoder_layers: Mapping[str, FloatArray] = field(default_factory=dict)

    @property
    def has_cnn(self) -> bool:
        """Whether the model has a corrector or a material encoder."""
        return bool(self.corrector_layers or self.encoder_layers)

    def for_shape(self, shape_parameters: FloatArray) -> "Weights":
        """Return the weights of one shape, given its scaled parameters."""
        if self.stars is None or self.star_slopes is None:
            return self
        change = np.tensordot(shape_parameters, self.star_slopes, axes=1)
        return replace(self, stars=self.stars + change, star_slopes=None)

    def arrays(self) -> dict[str, FloatArray]:
        """Return each array under its name in a model file.

        A sweep folder stores a checksum of the arrays in this order, so the order must not change.
        """
        arrays = {
            "vertex_scale": self.vertex_scale,
            "edge_scale": self.edge_scale,
            "stiffening": self.stiffening,
            "vertex_mass": self.vertex_mass,
            "edge_mass": self.edge_mass,
        }
        if self.stars is not None:
            arrays["stars"] = self.stars
        if self.star_slopes is not None:
            arrays["slopes"] = self.star_slopes
        for depth, layer in enumerate(self.corrector_layers):
            arrays[f"kernels_{depth}"] = layer.kernels
            arrays[f"bias_{depth}"] = layer.bias
        for name in sorted(self.encoder_layers):
            arrays[ENCODER_PREFIX + name] = self.encoder_layers[name]
        return arrays
