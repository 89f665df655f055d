"""The description of what a model's Hodge stars read from each query.

The *Hodge stars* are the learned inner products that make up the stiffness and mass matrices. A
*query* is one set of values for the problem's parameters.
"""

from dataclasses import dataclass
from typing import NamedTuple

from nhcs_fem.learning.geometry.raster_features import RasterSpec


class ShapeRange(NamedTuple):
    """A parameter that changes the part's shape, and the range that the model was trained on."""

    name: str
    low: float
    high: float


@dataclass(frozen=True)
class Conditioning:
    """What the Hodge stars depend on. By default they are the same for every query.

    Attributes
    ----------
    shape_ranges
        The parameters that move the boundary. The stars are linear in each of them.
    raster_spec
        The raster on which a CNN reads a material that is an image or a random field.
    """

    shape_ranges: tuple[ShapeRange, ...] = ()
    raster_spec: RasterSpec | None = None
