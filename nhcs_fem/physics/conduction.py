"""The laws of a scalar field: heat conduction, and the Helmholtz equation.

    −div(k grad u) + α u = f,    flux q = −k grad u

The conductivity k is a number or a symmetric matrix. A boundary has a Dirichlet `value`, or else
the inflow −q · n = flux + transfer (ambient − u), where `transfer` is the film coefficient. The
reaction term α u is called *absorption*.

A *table* is the section of a case file that describes one region or one boundary. `law.py` defines
the words *strain*, *term* and *material*.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from nhcs_fem.dec.complex import SimplicialComplex
from nhcs_fem.dec.energy import EnergyForm, diffusion_form
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.physics.floating import describe_component, find_floating_component
from nhcs_fem.physics.keys import JUMP, DirichletKey, EntryCounts, KeySpec, TableValues
from nhcs_fem.physics.law import Law, MaterialField, PeakQuantity, Recover
from nhcs_fem.physics.orientation import (
    ORIENTATION_KEYS,
    POSITIVE_MODULUS_REQUIREMENT,
    Entry,
    check_orientation,
    dot,
    independent_entries,
    is_positive_definite,
    material_axes,
    symmetric_matrix_basis,
)
from nhcs_fem.utils.arrays import FloatArray, SparseMatrix
from nhcs_fem.utils.errors import InputError

# k_ij and k_ji may differ by this fraction of k_ii + k_jj.
SYMMETRY_TOLERANCE = 1e-9
_ZERO = np.zeros((1, 1))  # broadcasts to (points, batch)


class Conduction(Law):
    """Fourier's law for an isotropic material: q = −k grad u.

    The strain is grad u itself, and the only term is the identity. A material is (k, α), with α = 0
    unless the law is `HelmholtzLaw`.
    """

    name = "poisson"
    unknown_name = "u"
    derived_field_names = ("flux",)
    peak_quantity = PeakQuantity(field_name="flux", label="flux")
    reference_form = "diffusion"
    region_keys: ClassVar[Mapping[str, KeySpec]] = {
        "conductivity": KeySpec(
            default=1,
            low=0,
            requirement="positive",
            is_modulus=True,
            shapes=((), (2,), (3,), (2, 2), (3, 3)),
        ),
        **ORIENTATION_KEYS,
        "source": KeySpec(),
        "capacity": KeySpec(low=0, requirement="positive"),
    }
    boundary_keys: ClassVar[Mapping[str, KeySpec]] = {
        "value": KeySpec(),
        "flux": KeySpec(),
        "transfer": KeySpec(low=-np.finfo(float).tiny, requirement="zero or positive"),
        "ambient": KeySpec(),
        JUMP: KeySpec(),
    }
    material_keys: ClassVar[tuple[str, ...]] = ("conductivity", *ORIENTATION_KEYS)
    mass_key = "capacity"
    time_order = 1
    has_absorption = True

    def for_materials(self, mesh: Mesh, materials: Sequence[tuple[str, EntryCounts]]) -> Law:
        """Return the anisotropic variant if any conductivity is a list or a matrix."""
        is_anisotropic = False
        for table_name, entry_counts in materials:
            check_orientation(entry_counts, mesh.dimension, table_name)
            entry_count = entry_counts.get("conductivity", 1)
            if entry_count > 1:
                _check_anisotropic_conductivity(mesh, entry_count, table_name)
                is_anisotropic = True
        if not is_anisotropic:
            return self
        if isinstance(self, HelmholtzLaw):
            return AnisotropicHelmholtzLaw(self.frame, self.plane)
        return AnisotropicConduction(self.frame, self.plane)

    @property
    def components(self) -> tuple[str, ...]:
        return ("u",)

    @cached_property
    def strain_operator(self) -> FloatArray:
        return np.eye(len(self.frame))[:, None]

    @cached_property
    def material_basis(self) -> FloatArray:
        return np.eye(len(self.frame))[None]

    def near_null_space(self, coordinates: FloatArray) -> FloatArray:
        """Return the constant field."""
        return np.ones((len(coordinates), 1, 1))

    def energy_form(self, complex_: SimplicialComplex) -> EnergyForm:
        return diffusion_form(complex_)

    def coefficients(self, table: TableValues) -> list[FloatArray]:
        """Return k and α."""
        return [table("conductivity"), _read_alpha(table)]

    def material_constants(self, material: FloatArray) -> dict[str, FloatArray]:
        """Return k and any α. An anisotropic material gives the mean of its matrix's diagonal."""
        constants = {
            "conductivity": self.mean_modulus(material),
            "alpha": self.absorption(material),
        }
        return {key: values for key, values in constants.items() if key in self.region_keys}

    def check_boundary(
        self, keys: Collection[str], codimension: int, is_outer: bool, table_name: str
    ) -> None:
        """Require that `value` stands alone, and that every other key is on facets."""
        other_keys = sorted(set(keys) - {"value"})
        if other_keys and "value" in keys:
            raise InputError(
                f"{table_name} has both value and {other_keys[0]}. "
                "A boundary with a fixed value takes no other key."
            )
        if other_keys and codimension != 1:
            raise InputError(
                f"{table_name} {other_keys[0]} needs a group of facets: "
                "curves in 2D, or surfaces in 3D."
            )
        if "ambient" in keys and "transfer" not in keys:
            raise InputError(
                f"{table_name} has ambient but no transfer. Give both, or fix it with value."
            )

    def dirichlet_components(self, keys: Collection[str]) -> dict[int, DirichletKey]:
        return {0: DirichletKey("value")} if "value" in keys else {}

    def body_load(self, table: TableValues) -> list[FloatArray]:
        return [table("source")] if "source" in table else []

    def boundary_load(self, table: TableValues) -> list[FloatArray]:
        """Return flux + transfer * ambient. The term transfer * u is in the matrix."""
        inflows = []
        if "flux" in table:
            inflows.append(table("flux"))
        if "ambient" in table:
            inflows.append(table("transfer") * table("ambient"))
        if not inflows:
            return []
        return [sum(inflows, _ZERO)]

    def describe_floating_part(self, mesh: Mesh, constraint_rows: SparseMatrix) -> str:
        """Describe a connected part of the mesh on which u is determined only up to a constant."""
        component = find_floating_component(mesh, constraint_rows)
        if component is None:
            return ""
        return (
            f"{describe_component(mesh, component)} is floating: nothing fixes the level of u "
            "there. Give one of its boundaries a value, or a transfer with an ambient."
        )

    def derived_field(
        self, name: str, gradient: FloatArray, material: MaterialField, recover: Recover
    ) -> FloatArray:
        """Compute the flux, which is the only derived field. Shape: (nodes, 3)."""
        conductivity = self.stiffness_coefficients(material.coefficients)[material.material_index]
        conductivity = conductivity.reshape(len(gradient), -1, 1)
        return recover(-conductivity * gradient[:, :, 0]) @ self.frame


class HelmholtzLaw(Conduction):
    """The law of −div(k grad u) + α u = f. A negative α gives waves of wave number √(−α / k)."""

    name = "helmholtz"
    region_keys: ClassVar[Mapping[str, KeySpec]] = {
        **Conduction.region_keys,
        "alpha": KeySpec(required=True),
    }


class AnisotropicConduction(Conduction):
    """Fourier's law with a conductivity matrix: q = −Rᵀ K R grad u.

    The case gives K along the material's own axes, which are the rows of R. A material is the
    `independent_entries` of Rᵀ K R, followed by α.
    """

    reference_form = ""
    region_keys: ClassVar[Mapping[str, KeySpec]] = {
        **Conduction.region_keys,
        "conductivity": replace(
            Conduction.region_keys["conductivity"], requirement=POSITIVE_MODULUS_REQUIREMENT
        ),
    }

    @cached_property
    def material_basis(self) -> FloatArray:
        return symmetric_matrix_basis(len(self.frame))

    def coefficients(self, table: TableValues) -> list[FloatArray]:
        """Return the entries of the conductivity along the mesh's axes, and α."""
        dimension = len(self.frame)
        conductivity = _read_conductivity_matrix(table, dimension)
        rotation_columns = list(zip(*material_axes(table)[:dimension], strict=True))
        entries = []
        for i, j in independent_entries(dimension):
            product_column = [dot(row, rotation_columns[j]) for row in conductivity]
            entries.append(dot(rotation_columns[i], product_column))
        return [*entries, _read_alpha(table)]

    def derived_field(
        self, name: str, gradient: FloatArray, material: MaterialField, recover: Recover
    ) -> FloatArray:
        """Compute the flux, which is the only derived field. Shape: (nodes, 3)."""
        return -self.stress_field(gradient, material, recover) @ self.frame


class AnisotropicHelmholtzLaw(AnisotropicConduction):
    """The law of −div(Rᵀ K R grad u) + α u = f."""

    name = HelmholtzLaw.name
    region_keys: ClassVar[Mapping[str, KeySpec]] = {
        **HelmholtzLaw.region_keys,
        **AnisotropicConduction.region_keys,
    }


def _read_alpha(table: TableValues) -> FloatArray:
    return table("alpha") if "alpha" in table else _ZERO


def _check_anisotropic_conductivity(mesh: Mesh, entry_count: int, table_name: str) -> None:
    """Raise an InputError if a conductivity with several entries does not suit the mesh."""
    if mesh.is_surface_in_space:
        raise InputError(
            f"{table_name} conductivity must be one value on {mesh.name}, a curved surface."
        )
    dimension = mesh.dimension
    if entry_count not in (dimension, dimension**2):
        raise InputError(
            f"{table_name} conductivity must be one value, {dimension}, or {dimension} rows of "
            f"{dimension} here."
        )


def _read_conductivity_matrix(table: TableValues, dimension: int) -> list[list[Entry]]:
    """Read K from one value, from its diagonal or from all its entries, and check it."""
    entries = table.entries("conductivity")
    if len(entries) < dimension**2:
        diagonal_matrix: list[list[Entry]] = [[0] * dimension for _ in range(dimension)]
        for i in range(dimension):
            diagonal_matrix[i][i] = entries[i % len(entries)]
        return diagonal_matrix

    matrix = [entries[i * dimension : (i + 1) * dimension] for i in range(dimension)]
    for i, j in independent_entries(dimension)[dimension:]:
        asymmetry = np.abs(matrix[i][j] - matrix[j][i])
        is_symmetric = asymmetry <= SYMMETRY_TOLERANCE * (matrix[i][i] + matrix[j][j])
        table.require(is_symmetric, "conductivity", "symmetric")
    table.require(is_positive_definite(matrix), "conductivity", "positive definite")
    return matrix
