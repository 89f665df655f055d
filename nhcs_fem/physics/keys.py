"""The keys of a case file's tables, as a law declares and reads them.

A *table* is one `[domain]`, `[region.NAME]` or `[boundary.NAME]` section of a case file. A law
declares each key that it accepts with a `KeySpec`, and reads the values through `TableValues`.

A *query* is one set of values for the problem's parameters, and a *batch* is several queries.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from nhcs_fem.utils.arrays import BoolArray, FloatArray

# The boundary keys that give multi-point constraints.
ROLLER = "un"  # prescribes the displacement along the normal
PERIODIC = "periodic"  # ties a boundary to another
JUMP = "jump"  # prescribes the difference of u between a periodic boundary and its partner

# The region keys that give a thermal strain.
THERMAL_KEYS = ("expansion", "temperature")

# The keys that a table has, each with its number of entries: 1 for a number, 4 for a 2 x 2 matrix.
EntryCounts: TypeAlias = Mapping[str, int]


@dataclass(frozen=True)
class KeySpec:
    """The values that one key of a table may have.

    Attributes
    ----------
    default
        The value where no table gives the key.
    required
        Whether every region must have the key.
    is_vector
        Whether it has one entry for each axis of the mesh.
    low, high
        Its values must lie strictly between these.
    requirement
        Those bounds in words, for the message that refuses a value.
    is_modulus
        Whether it is a stiffness or a conductivity. This selects how an image's pixels are averaged
        over a cell, because the effective modulus of a mixture is nearer the geometric mean than
        the arithmetic one.
    shapes
        The shapes that it may have, unless it is a vector. A matrix is stored row by row.
    """

    default: float | None = None
    required: bool = False
    is_vector: bool = False
    low: float = -np.inf
    high: float = np.inf
    requirement: str = "finite"
    is_modulus: bool = False
    shapes: tuple[tuple[int, ...], ...] = ((),)


class DirichletKey(NamedTuple):
    """The key of a boundary's table, and the entry of it, that gives one Dirichlet value."""

    key: str
    axis: int = 0


class TableValues(Protocol):
    """The values of one table's keys at some evaluation points, for a batch of queries."""

    def __call__(self, key: str, axis: int = 0) -> FloatArray:
        """Evaluate and check one entry of a key. The result broadcasts to (points, batch)."""

    def __contains__(self, key: str) -> bool:
        """Tell whether the table has a key."""

    def entries(self, key: str) -> list[FloatArray]:
        """Evaluate all the entries of a list, or those of a matrix row by row."""

    def require(self, is_valid: BoolArray, key: str, requirement: str, /) -> None:
        """Raise an InputError that names the key and a point, unless all points are valid."""

    @property
    def normals(self) -> FloatArray:
        """The outward normals, on a boundary that has a pressure. Shape: (points, axes)."""

    @property
    def measure(self) -> float:
        """The total measure, such as the length or the area, of the table's whole boundary."""
