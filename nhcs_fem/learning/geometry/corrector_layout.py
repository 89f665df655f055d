"""What the corrector, the CNN inside the learned operator, reads and writes.

Here Δu is the learned stiffness matrix times u. "The paper" is Puthli, Goswami and Chakraborty,
*Neural Hodge Corrective Solvers*.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nhcs_fem.learning.geometry.model_geometry import ModelGeometry
from nhcs_fem.learning.geometry.raster import Raster
from nhcs_fem.utils.arrays import FloatArray

# The channels of each hidden layer fill one SIMD register of float32.
HIDDEN_CHANNELS = 8
# The paper's CNN has four convolutions.
LAYER_COUNT = 4


@dataclass(frozen=True, eq=False)
class CorrectorLayout:
    """Where the corrector sits in the operator, and how its input is scaled.

    Attributes
    ----------
    geometry
        The model's fixed matrices.
    channels
        The number of channels of the corrector's input, and of its output.
    corrects_stress
        If True, it maps each cell's stress to a change of that stress. If False, it maps the Hodge
        Laplacian Δu at the vertices to a change of Δu, as in the paper.
    reference_length
        If it is given, the input is made dimensionless by length² / modulus, as the paper needs.
        Otherwise the corrector is *scale-free*: its input is divided by its root mean square, and
        only its odd part is used, so the answer is proportional to the load in any units.
    """

    geometry: ModelGeometry
    channels: int
    corrects_stress: bool
    reference_length: float | None = None

    @classmethod
    def scale_free(cls, geometry: ModelGeometry, rows_per_cell: int) -> "CorrectorLayout":
        """Lay out the default corrector, for Hodge stars with `rows_per_cell` stresses in a cell.

        Without a body force, Δu is zero at the solution of an elastic problem, and a CNN could
        learn nothing from it. So the corrector of a solid reads the stress.
        """
        if geometry.law.is_solid:
            return cls(geometry, channels=rows_per_cell, corrects_stress=True)
        return cls(geometry, channels=1, corrects_stress=False)

    @property
    def is_scale_free(self) -> bool:
        """Whether the corrector's output is proportional to its input's size and sign."""
        return self.reference_length is None

    @property
    def layer_channels(self) -> list[int]:
        """The channels of the built-in CNN, from its input to its output."""
        return [self.channels, *[HIDDEN_CHANNELS] * (LAYER_COUNT - 1), self.channels]

    @cached_property
    def raster(self) -> Raster:
        """The maps between the mesh and the corrector's image."""
        assert self.geometry.grid is not None
        return Raster(self.geometry.mesh, self.geometry.grid, on_cells=self.corrects_stress)

    def laplacian_scale(self, material: FloatArray) -> FloatArray:
        """Return the factor on each query's pointwise Δu. Shape: (batch,)."""
        if self.reference_length is None:
            return np.ones(material.shape[-1])
        return self.reference_length**2 / self.geometry.law.largest_modulus(material)
