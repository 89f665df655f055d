"""What every law states. A law is a small frozen object, and its methods are functions of arrays."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple, Protocol, Self

import numpy as np

from nhcs_fem.dec.complex import Complex
from nhcs_fem.dec.energy import EnergyForm
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.physics.revolution import AXISYMMETRIC, Revolution, check_section
from nhcs_fem.support.arrays import Array, Sparse
from nhcs_fem.support.errors import InputError


@dataclass(frozen=True)
class Key:
    """What a key may hold. Its values must lie strictly between `low` and `high`."""

    default: float | None = None
    required: bool = False
    vector: bool = False
    low: float = -np.inf
    high: float = np.inf
    demand: str = "finite"
    stiff: bool = False  # whether a mixture's is nearer the geometric mean than the arithmetic one
    shapes: tuple[tuple[int, ...], ...] = ((),)  # that it may have, unless it is a vector; it is kept row by row


ROLLER, JUMP, PERIODIC = "un", "jump", "periodic"
THERMAL_KEYS = ("expansion", "temperature")


class Held(NamedTuple):
    """Where a held component's value is written."""

    key: str
    axis: int = 0


class Data(Protocol):
    """A region's or boundary's values at some points, for a batch of queries."""

    def __call__(self, key: str, axis: int = 0) -> Array:
        """Checked values, which broadcast to (points, batch)."""

    def __contains__(self, key: str) -> bool:
        """Whether the key is given."""

    def entries(self, key: str) -> list[Array]:
        """All of a list's, or a matrix's by rows."""

    def require(self, holds: Array, key: str, demand: str) -> None:
        """Refuse a key, with the place, unless something `holds` at each point."""

    @property
    def normals(self) -> Array:
        """Outward, where a pressure is given. Shape: (points, axes)."""

    @property
    def measure(self) -> float:
        """Of all that the table names."""


class Moduli(NamedTuple):
    """The material of one query."""

    values: Array  # (zones, coefficients), without the thickness
    zones: Array  # (cells,) or (cells, points)
    swelling: Array | None = None  # (cells, points, strains + 1) as `Law.swelling`; gradients are then less this


Recover = Callable[[Array], Array]  # from (cells, points, components) to (nodes, components)


def pointwise(values: Array) -> Array:
    """The `Recover` for values that are at the nodes already, as one point each."""
    return values[:, 0]


@dataclass(frozen=True, eq=False)
class Law(ABC):
    """An energy ½ εᵀ C ε + ½ α u², where the strain ε is linear in grad u, and C = Σ cᵢ Cᵢ with fixed Cᵢ.

    A material is its coefficients: the cᵢ, and then α if the law `absorbs`.
    """

    frame: Array  # the mesh's axes in space
    plane: str = ""

    name: ClassVar[str]
    unknown: ClassVar[str]  # the name of u in a VTK file
    derived: ClassVar[tuple[str, ...]]  # the other fields
    intensity: ClassVar[tuple[str, str]]  # the field whose size has a peak, and what messages call it
    reference: ClassVar[str]  # its weak form in `reference_solvers.forms`; without one, its `tensors` are assembled
    region_keys: ClassVar[Mapping[str, Key]]
    boundary_keys: ClassVar[Mapping[str, Key]]
    material_keys: ClassVar[tuple[str, ...]]  # those on which the cᵢ depend
    mass_key: ClassVar[str]  # what multiplies u's derivative in time
    time_order: ClassVar[int]  # of that derivative
    absorbs: ClassVar[bool] = False
    large: ClassVar[bool] = False  # whether its strain is not linear after all

    @classmethod
    def on(cls, mesh: Mesh, at: str, plane: str | None) -> Self:
        """The law for a mesh, which is refused if it has no meaning there. Messages start with `at`."""
        if plane not in (None, AXISYMMETRIC):
            raise InputError(f'{at}plane = "{plane}" is for elasticity only. Remove it, or make it "{AXISYMMETRIC}".')
        if plane:
            check_section(mesh, at)
        return cls(mesh.frame, plane or "")

    def suited(self, mesh: Mesh, materials: Sequence[tuple[str, Mapping[str, int]]]) -> "Law":
        """The law that can hold some materials. Each has its table, and the number of entries of each key."""
        return self

    def inherited(self, under: Collection[str], own: Mapping[str, int]) -> Collection[str]:
        """Which keys a region's table takes from those `under` it."""
        return under

    @property
    def settings(self) -> dict[str, str]:
        """What tells this law from others, beside the tables."""
        return {"physics": self.name} | ({"plane": self.plane} if self.plane else {})

    @cached_property
    def revolution(self) -> Revolution:
        return Revolution(ring := self.plane == AXISYMMETRIC, ring and self.width > 1)

    @property
    @abstractmethod
    def components(self) -> tuple[str, ...]:
        """The names of the unknowns at a node."""

    @property
    @abstractmethod
    def strain(self) -> Array:
        """From grad u to ε. Shape: (strains, components, axes)."""

    @property
    @abstractmethod
    def terms(self) -> Array:
        """The symmetric Cᵢ. Shape: (terms, strains, strains)."""

    @abstractmethod
    def near_kernel(self, coordinates: Array) -> Array:
        """The fields that have next to no strain. Shape: (points, components, fields)."""

    def rigid(self, coordinates: Array) -> Array:
        """Those of them that are free of strain to the last digit."""
        return self.near_kernel(coordinates)

    @abstractmethod
    def form(self, complex_: Complex) -> EnergyForm:
        """The stiffness in Hodge form."""

    @abstractmethod
    def coefficients(self, data: Data) -> list[Array]:
        """The material, for a unit `thickness`."""

    def swelling(self, data: Data) -> Array:
        """The thermal strain, and then what it adds across a flat mesh. Shape: (points, strains + 1, batch)."""
        raise NotImplementedError

    def thickness(self, data: Data) -> Array:
        """What a flat mesh's area is multiplied by."""
        return np.ones((1, 1))

    @abstractmethod
    def constants(self, moduli: Array) -> dict[str, Array]:
        """The case file's keys that give some materials (n, coefficients) at unit thickness."""

    @abstractmethod
    def check_boundary(self, keys: Collection[str], codimension: int, outer: bool, where: str) -> None:
        """Refuse keys that clash, or that need another kind of group."""

    @abstractmethod
    def holds(self, keys: Collection[str]) -> dict[int, Held]:
        """The components that a boundary with these keys holds."""

    def supports(self, keys: Collection[str]) -> set[str]:
        """Those of a boundary's keys that constrain it in any way."""
        return {held.key for held in self.holds(keys).values()} | {ROLLER, JUMP, PERIODIC} & {*keys}

    @abstractmethod
    def body_load(self, data: Data) -> list[Array]:
        """Each component's load for a unit of a region's measure; empty if there is none."""

    @abstractmethod
    def boundary_load(self, data: Data) -> list[Array]:
        """Each component's load for a unit of a boundary's measure; empty if there is none."""

    @abstractmethod
    def floating(self, mesh: Mesh, tied: Sparse) -> str:
        """Describe a part that floats when some mixtures of the unknowns are tied down; nothing if none does."""

    @abstractmethod
    def field(self, name: str, gradient: Array, moduli: Moduli, recover: Recover) -> Array:
        """A derived field, from grad u in the cells: (cells, points, components, axes)."""

    @property
    def width(self) -> int:
        return len(self.components)

    @property
    def coefficient_count(self) -> int:
        return len(self.terms) + self.absorbs

    @property
    def matrix_keys(self) -> tuple[str, ...]:
        """The region's keys on which the matrix depends."""
        return (*self.material_keys, "alpha")

    @property
    def load_keys(self) -> list[str]:
        """The region's other keys, but for the mass and the thermal strain."""
        return [key for key in self.region_keys if key not in (*self.matrix_keys, self.mass_key, *THERMAL_KEYS)]

    @cached_property
    def tensors(self) -> Array:
        """The Cᵢ on grad u itself. Shape: (terms, components, axes, components, axes)."""
        return np.ascontiguousarray(np.einsum("sia,tsr,rjb->tiajb", self.strain, self.terms, self.strain))

    def strain_of(self, gradient: Array) -> Array:
        """From (..., components, axes) to (..., strains)."""
        flat = gradient.reshape(-1, self.strain[0].size) @ self.strain.reshape(len(self.strain), -1).T
        return flat.reshape(*gradient.shape[:-2], len(self.strain))

    @cached_property
    def modes(self) -> Array:
        """The term that gives each of C's diagonal entries. Such terms come first."""
        return np.asarray(np.diagonal(self.terms, axis1=1, axis2=2).argmax(axis=0))

    @cached_property
    def diagonal(self) -> bool:
        """Whether there are no others."""
        return self.levels == len(self.terms)

    def matrix(self, material: Array) -> Array:
        """C, for a material (..., coefficients)."""
        return np.tensordot(material[..., : len(self.terms)], self.terms, 1)

    def tangent(self, material: Array) -> Array:
        """The same on grad u, as a square matrix."""
        flat = self.tensors.reshape(len(self.terms), self.strain[0].size, -1)
        return np.tensordot(material[..., : len(self.terms)], flat, 1)

    def stress(self, gradient: Array, moduli: Moduli, recover: Recover) -> Array:
        """C ε in the strain's own basis, as `field` gives the others."""
        material = moduli.values[moduli.zones].reshape(len(gradient), -1, moduli.values.shape[1])
        return recover(self.respond(material.swapaxes(1, 2), self.strain_of(gradient).swapaxes(1, 2)).swapaxes(1, 2))

    def respond(self, material: Array, strain: Array) -> Array:
        """C ε, for a material (points or 1, coefficients, ...) and a strain (points, strains, ...)."""
        stress: Array = material[:, self.modes if self.modes.any() else slice(1)] * strain
        for term, i, j in () if self.diagonal else np.argwhere(self.terms[self.levels :]):
            stress[:, i] += self.terms[self.levels + term, i, j] * material[:, self.levels + term] * strain[:, j]
        return stress

    def typical(self, material: Array) -> Array:
        """The mean of C's diagonal, for a material (points, coefficients, ...)."""
        return np.asarray(
            np.einsum("t,nt...->n...", np.einsum("tii->t", self.terms) / len(self.strain), self.stiffness(material))
        )

    def gradient_of(self, stress: Array, material: Array) -> Array:
        """The least grad u that gives each `stress` (points, strains) in its material (points, coefficients)."""
        if self.diagonal:
            return self.gradient_with(stress / material[:, self.modes])
        return self.gradient_with(np.linalg.solve(self.matrix(material), stress[..., None])[..., 0])

    def gradient_with(self, strain: Array) -> Array:
        """The least that has each `strain` (..., strains)."""
        flat = self.strain.reshape(len(self.strain), -1)
        flat = flat / (flat**2).sum(axis=1, keepdims=True)
        return (strain.reshape(-1, len(flat)) @ flat).reshape(*strain.shape[:-1], *self.strain.shape[1:])

    def elastic(self, gradient: Array, swelling: Array | None) -> Array:
        """Grad u at each cell's points, less the `swelling` at the first of its own."""
        return gradient if swelling is None else gradient - self.gradient_with(swelling[:, : gradient.shape[1], :-1])

    def size(self, gradient: Array, moduli: Moduli, recover: Recover) -> Array:
        """The von Mises stress, or the flux's length."""
        values = self.field(self.intensity[0], gradient, moduli, recover)
        return values if values.ndim == 1 else np.sqrt(np.einsum("ij,ij->i", values, values))

    @cached_property
    def levels(self) -> int:
        """How many terms are on C's diagonal."""
        return int(self.modes.max()) + 1

    def level_moduli(self, coefficients: Sequence[Array]) -> list[Array]:
        """Their coefficients, the chief one first."""
        return list(coefficients[: self.levels])[::-1]

    def principal(self, material: Array) -> Array:
        """The same in their own order, for a material (zones, coefficients, ...). They are positive."""
        return material[:, : self.levels]

    def stiffness(self, material: Array) -> Array:
        """The cᵢ of a material (zones, coefficients, ...)."""
        return material[:, : len(self.terms)]

    def absorption(self, material: Array) -> Array:
        """Its α, which is zero unless the law absorbs."""
        return material[:, -1] if self.absorbs else np.zeros_like(material[:, 0])

    def modulus(self, material: Array) -> Array:
        """Its largest conductivity or longitudinal modulus, for each query of (zones, coefficients, batch)."""
        return np.asarray((self.tensors[:, 0, 0, 0, 0] @ self.stiffness(material)).max(axis=0))


def symmetric_terms(size: int) -> Array:
    """One for each entry on the diagonal of a symmetric matrix, and then for each above it."""
    rows, columns = upper_entries(size)
    terms = np.zeros((len(rows), size, size))
    terms[range(len(rows)), rows, columns] = terms[range(len(rows)), columns, rows] = 1
    return terms


def upper_entries(size: int) -> Array:
    """Their rows and columns."""
    return np.hstack([np.diag_indices(size), np.triu_indices(size, 1)])
