"""What every law states. A law is a small frozen object, and its methods are functions of arrays."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple, Protocol, Self

import numpy as np

from nhcs_fem.dec.complex import SimplicialComplex
from nhcs_fem.dec.energy import EnergyForm
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.physics.axisymmetry import AXISYMMETRIC, CoordinateSystem, check_axisymmetric_section
from nhcs_fem.utils.arrays import Array, SparseMatrix
from nhcs_fem.utils.errors import InputError


@dataclass(frozen=True)
class KeySpec:
    """What a key may hold. Its values must lie strictly between `low` and `high`."""

    default: float | None = None
    required: bool = False
    is_vector: bool = False
    low: float = -np.inf
    high: float = np.inf
    requirement: str = "finite"
    is_modulus: bool = (
        False  # whether a mixture's is nearer the geometric mean than the arithmetic one
    )
    shapes: tuple[tuple[int, ...], ...] = (
        (),
    )  # that it may have, unless it is a vector; it is kept row by row


ROLLER, JUMP, PERIODIC = "un", "jump", "periodic"
THERMAL_KEYS = ("expansion", "temperature")


class DirichletKey(NamedTuple):
    """Where a held component's value is written."""

    key: str
    axis: int = 0


class TableValues(Protocol):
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


class MaterialField(NamedTuple):
    """The material of one query."""

    coefficients: Array  # (zones, coefficients), without the thickness
    material_index: Array  # (cells,) or (cells, points)
    thermal_strain: Array | None = (
        None  # (cells, points, strains + 1) as `Law.swelling`; gradients are then less this
    )


Recover = Callable[[Array], Array]  # from (cells, points, components) to (nodes, components)


def recover_pointwise(values: Array) -> Array:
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
    unknown_name: ClassVar[str]  # the name of u in a VTK file
    derived_field_names: ClassVar[tuple[str, ...]]  # the other fields
    peak_quantity: ClassVar[
        tuple[str, str]
    ]  # the field whose size has a peak, and what messages call it
    reference_form: ClassVar[
        str
    ]  # its weak form in `reference_solvers.forms`; without one, its `tensors` are assembled
    region_keys: ClassVar[Mapping[str, KeySpec]]
    boundary_keys: ClassVar[Mapping[str, KeySpec]]
    material_keys: ClassVar[tuple[str, ...]]  # those on which the cᵢ depend
    mass_key: ClassVar[str]  # what multiplies u's derivative in time
    time_order: ClassVar[int]  # of that derivative
    has_absorption: ClassVar[bool] = False
    is_hyperelastic: ClassVar[bool] = False  # whether its strain is not linear after all

    @classmethod
    def for_mesh(cls, mesh: Mesh, error_context: str, plane: str | None) -> Self:
        """The law for a mesh, which is refused if it has no meaning there. Messages start with `at`."""
        if plane not in (None, AXISYMMETRIC):
            raise InputError(
                f'{error_context}plane = "{plane}" is for elasticity only. Remove it, or make it "{AXISYMMETRIC}".'
            )
        if plane:
            check_axisymmetric_section(mesh, error_context)
        return cls(mesh.frame, plane or "")

    def for_materials(
        self, mesh: Mesh, materials: Sequence[tuple[str, Mapping[str, int]]]
    ) -> "Law":
        """The law that can hold some materials. Each has its table, and the number of entries of each key."""
        return self

    def inherited_keys(self, under: Collection[str], own: Mapping[str, int]) -> Collection[str]:
        """Which keys a region's table takes from those `under` it."""
        return under

    @property
    def settings(self) -> dict[str, str]:
        """What tells this law from others, beside the tables."""
        return {"physics": self.name} | ({"plane": self.plane} if self.plane else {})

    @cached_property
    def coordinate_system(self) -> CoordinateSystem:
        return CoordinateSystem(ring := self.plane == AXISYMMETRIC, ring and self.dofs_per_node > 1)

    @property
    @abstractmethod
    def components(self) -> tuple[str, ...]:
        """The names of the unknowns at a node."""

    @property
    @abstractmethod
    def strain_operator(self) -> Array:
        """From grad u to ε. Shape: (strains, components, axes)."""

    @property
    @abstractmethod
    def material_basis(self) -> Array:
        """The symmetric Cᵢ. Shape: (terms, strains, strains)."""

    @abstractmethod
    def near_null_space(self, coordinates: Array) -> Array:
        """The fields that have next to no strain. Shape: (points, components, fields)."""

    def rigid_body_modes(self, coordinates: Array) -> Array:
        """Those of them that are free of strain to the last digit."""
        return self.near_null_space(coordinates)

    @abstractmethod
    def energy_form(self, complex_: SimplicialComplex) -> EnergyForm:
        """The stiffness in Hodge form."""

    @abstractmethod
    def coefficients(self, data: TableValues) -> list[Array]:
        """The material, for a unit `thickness`."""

    def thermal_strain(self, data: TableValues) -> Array:
        """The thermal strain, and then what it adds across a flat mesh. Shape: (points, strains + 1, batch)."""
        raise NotImplementedError

    def thickness(self, data: TableValues) -> Array:
        """What a flat mesh's area is multiplied by."""
        return np.ones((1, 1))

    @abstractmethod
    def material_constants(self, moduli: Array) -> dict[str, Array]:
        """The case file's keys that give some materials (n, coefficients) at unit thickness."""

    @abstractmethod
    def check_boundary(
        self, keys: Collection[str], codimension: int, outer: bool, where: str
    ) -> None:
        """Refuse keys that clash, or that need another kind of group."""

    @abstractmethod
    def dirichlet_components(self, keys: Collection[str]) -> dict[int, DirichletKey]:
        """The components that a boundary with these keys holds."""

    def constraint_keys(self, keys: Collection[str]) -> set[str]:
        """Those of a boundary's keys that constrain it in any way."""
        return {held.key for held in self.dirichlet_components(keys).values()} | {
            ROLLER,
            JUMP,
            PERIODIC,
        } & {*keys}

    @abstractmethod
    def body_load(self, data: TableValues) -> list[Array]:
        """Each component's load for a unit of a region's measure; empty if there is none."""

    @abstractmethod
    def boundary_load(self, data: TableValues) -> list[Array]:
        """Each component's load for a unit of a boundary's measure; empty if there is none."""

    @abstractmethod
    def describe_floating_part(self, mesh: Mesh, tied: SparseMatrix) -> str:
        """Describe a part that floats when some mixtures of the unknowns are tied down; nothing if none does."""

    @abstractmethod
    def derived_field(
        self, name: str, gradient: Array, moduli: MaterialField, recover: Recover
    ) -> Array:
        """A derived field, from grad u in the cells: (cells, points, components, axes)."""

    @property
    def dofs_per_node(self) -> int:
        return len(self.components)

    @property
    def coefficient_count(self) -> int:
        return len(self.material_basis) + self.has_absorption

    @property
    def matrix_keys(self) -> tuple[str, ...]:
        """The region's keys on which the matrix depends."""
        return (*self.material_keys, "alpha")

    @property
    def load_keys(self) -> list[str]:
        """The region's other keys, but for the mass and the thermal strain."""
        return [
            key
            for key in self.region_keys
            if key not in (*self.matrix_keys, self.mass_key, *THERMAL_KEYS)
        ]

    @cached_property
    def material_tensors(self) -> Array:
        """The Cᵢ on grad u itself. Shape: (terms, components, axes, components, axes)."""
        return np.ascontiguousarray(
            np.einsum(
                "sia,tsr,rjb->tiajb",
                self.strain_operator,
                self.material_basis,
                self.strain_operator,
            )
        )

    def strain_from_gradient(self, gradient: Array) -> Array:
        """From (..., components, axes) to (..., strains)."""
        flat = (
            gradient.reshape(-1, self.strain_operator[0].size)
            @ self.strain_operator.reshape(len(self.strain_operator), -1).T
        )
        return flat.reshape(*gradient.shape[:-2], len(self.strain_operator))

    @cached_property
    def diagonal_term_index(self) -> Array:
        """The term that gives each of C's diagonal entries. Such terms come first."""
        return np.asarray(np.diagonal(self.material_basis, axis1=1, axis2=2).argmax(axis=0))

    @cached_property
    def is_diagonal(self) -> bool:
        """Whether there are no others."""
        return self.diagonal_term_count == len(self.material_basis)

    def constitutive_matrix(self, material: Array) -> Array:
        """C, for a material (..., coefficients)."""
        return np.tensordot(material[..., : len(self.material_basis)], self.material_basis, 1)

    def gradient_tangent(self, material: Array) -> Array:
        """The same on grad u, as a square matrix."""
        flat = self.material_tensors.reshape(
            len(self.material_basis), self.strain_operator[0].size, -1
        )
        return np.tensordot(material[..., : len(self.material_basis)], flat, 1)

    def stress_field(self, gradient: Array, moduli: MaterialField, recover: Recover) -> Array:
        """C ε in the strain's own basis, as `field` gives the others."""
        material = moduli.coefficients[moduli.material_index].reshape(
            len(gradient), -1, moduli.coefficients.shape[1]
        )
        return recover(
            self.stress_from_strain(
                material.swapaxes(1, 2), self.strain_from_gradient(gradient).swapaxes(1, 2)
            ).swapaxes(1, 2)
        )

    def stress_from_strain(self, material: Array, strain: Array) -> Array:
        """C ε, for a material (points or 1, coefficients, ...) and a strain (points, strains, ...)."""
        stress: Array = (
            material[:, self.diagonal_term_index if self.diagonal_term_index.any() else slice(1)]
            * strain
        )
        for term, i, j in (
            () if self.is_diagonal else np.argwhere(self.material_basis[self.diagonal_term_count :])
        ):
            stress[:, i] += (
                self.material_basis[self.diagonal_term_count + term, i, j]
                * material[:, self.diagonal_term_count + term]
                * strain[:, j]
            )
        return stress

    def mean_modulus(self, material: Array) -> Array:
        """The mean of C's diagonal, for a material (points, coefficients, ...)."""
        return np.asarray(
            np.einsum(
                "t,nt...->n...",
                np.einsum("tii->t", self.material_basis) / len(self.strain_operator),
                self.stiffness_coefficients(material),
            )
        )

    def gradient_from_stress(self, stress: Array, material: Array) -> Array:
        """The least grad u that gives each `stress` (points, strains) in its material (points, coefficients)."""
        if self.is_diagonal:
            return self.gradient_from_strain(stress / material[:, self.diagonal_term_index])
        return self.gradient_from_strain(
            np.linalg.solve(self.constitutive_matrix(material), stress[..., None])[..., 0]
        )

    def gradient_from_strain(self, strain: Array) -> Array:
        """The least that has each `strain` (..., strains)."""
        flat = self.strain_operator.reshape(len(self.strain_operator), -1)
        flat = flat / (flat**2).sum(axis=1, keepdims=True)
        return (strain.reshape(-1, len(flat)) @ flat).reshape(
            *strain.shape[:-1], *self.strain_operator.shape[1:]
        )

    def elastic_gradient(self, gradient: Array, swelling: Array | None) -> Array:
        """Grad u at each cell's points, less the `swelling` at the first of its own."""
        return (
            gradient
            if swelling is None
            else gradient - self.gradient_from_strain(swelling[:, : gradient.shape[1], :-1])
        )

    def intensity_field(self, gradient: Array, moduli: MaterialField, recover: Recover) -> Array:
        """The von Mises stress, or the flux's length."""
        values = self.derived_field(self.peak_quantity[0], gradient, moduli, recover)
        return values if values.ndim == 1 else np.sqrt(np.einsum("ij,ij->i", values, values))

    @cached_property
    def diagonal_term_count(self) -> int:
        """How many terms are on C's diagonal."""
        return int(self.diagonal_term_index.max()) + 1

    def reversed_diagonal_coefficients(self, coefficients: Sequence[Array]) -> list[Array]:
        """Their coefficients, the chief one first."""
        return list(coefficients[: self.diagonal_term_count])[::-1]

    def diagonal_coefficients(self, material: Array) -> Array:
        """The same in their own order, for a material (zones, coefficients, ...). They are positive."""
        return material[:, : self.diagonal_term_count]

    def stiffness_coefficients(self, material: Array) -> Array:
        """The cᵢ of a material (zones, coefficients, ...)."""
        return material[:, : len(self.material_basis)]

    def absorption(self, material: Array) -> Array:
        """Its α, which is zero unless the law absorbs."""
        return material[:, -1] if self.has_absorption else np.zeros_like(material[:, 0])

    def largest_modulus(self, material: Array) -> Array:
        """Its largest conductivity or longitudinal modulus, for each query of (zones, coefficients, batch)."""
        return np.asarray(
            (self.material_tensors[:, 0, 0, 0, 0] @ self.stiffness_coefficients(material)).max(
                axis=0
            )
        )


def symmetric_terms(size: int) -> Array:
    """One for each entry on the diagonal of a symmetric matrix, and then for each above it."""
    rows, columns = upper_entries(size)
    terms = np.zeros((len(rows), size, size))
    terms[range(len(rows)), rows, columns] = terms[range(len(rows)), columns, rows] = 1
    return terms


def upper_entries(size: int) -> Array:
    """Their rows and columns."""
    return np.hstack([np.diag_indices(size), np.triu_indices(size, 1)])
