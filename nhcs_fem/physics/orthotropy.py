"""Orthotropic linear elasticity, along material axes that may turn from point to point.

Along the material's own axes 1, 2 and 3, the compliance S gives the strain from the stress:

    ε_11 =       σ_11 / E_1 − ν_12 σ_22 / E_1 − ν_13 σ_33 / E_1      ε_12 = σ_12 / (2 G_12)
    ε_22 = −ν_12 σ_11 / E_1 +      σ_22 / E_2 − ν_23 σ_33 / E_2      ε_23 = σ_23 / (2 G_23)
    ε_33 = −ν_13 σ_11 / E_1 − ν_23 σ_22 / E_2 +      σ_33 / E_3      ε_13 = σ_13 / (2 G_13)

The keys `young`, `poisson` and `shear` list the E, the ν and the G. Along those axes a tensor has
Mandel's six components, in the order 11 22 33 12 23 13, with the shears multiplied by √2. Each
rotation is then an orthogonal matrix.

A *table* is the section of a case file that describes one region. `law.py` defines a material's
*coefficients* and their *terms*, and `solid.py` the *strain basis*.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from nhcs_fem.physics.keys import EntryCounts, KeySpec, TableValues
from nhcs_fem.physics.law import MaterialField
from nhcs_fem.physics.orientation import (
    POSITIVE_MODULUS_REQUIREMENT,
    check_orientation,
    independent_entries,
    is_positive_definite,
    material_axes,
    symmetric_matrix_basis,
)
from nhcs_fem.physics.solid import TENSOR_COLUMNS, TENSOR_ROWS, ZZ_INDEX, SolidLaw
from nhcs_fem.utils.arrays import FloatArray
from nhcs_fem.utils.errors import InputError

_MANDEL_FACTORS = np.sqrt([1, 1, 1, 2, 2, 2])
# This keeps an isotropic region's G = E / (2 + 2ν) finite until an impossible ν has been refused.
_LOWEST_POISSON = -0.99999


def is_orthotropic(entry_counts: EntryCounts) -> bool:
    """Tell whether a material gives its Young's modulus or its expansion for each axis."""
    return entry_counts["young"] > 1 or entry_counts.get("expansion", 1) > 1


def check_solid_material(law: SolidLaw, entry_counts: EntryCounts, table_name: str) -> None:
    """Raise an InputError if the keys of a solid's material do not suit each other or the law."""
    check_orientation(entry_counts, law.dofs_per_node, table_name)
    for key in ("young", "expansion"):
        if entry_counts.get(key) == 2 and law.plane != "stress":
            raise InputError(
                f"{table_name} {key} needs three entries, for axes 1, 2 and 3. "
                "Two are enough only in plane stress."
            )
    _check_poisson_and_shear(entry_counts, table_name)
    if "temperature" in entry_counts and "expansion" not in entry_counts:
        raise InputError(f"{table_name} has a temperature, but no expansion. Give it one, or 0.")
    if law.is_hyperelastic and (is_orthotropic(entry_counts) or "temperature" in entry_counts):
        feature = "an orthotropic material" if is_orthotropic(entry_counts) else "thermal strain"
        raise InputError(
            f"{table_name} has {feature}, which cannot be combined with large deflection. "
            'Set law = "linear".'
        )


def _check_poisson_and_shear(entry_counts: EntryCounts, table_name: str) -> None:
    """Raise an InputError unless `poisson` and `shear` have an entry for each pair of axes."""
    young_count = entry_counts["young"]
    if young_count == 1:
        if entry_counts["poisson"] > 1 or "shear" in entry_counts:
            raise InputError(
                f"{table_name} has an orthotropic poisson or shear, and so needs young as a list, "
                "by axis."
            )
        return
    if young_count == 2:
        pair_count = 1
        requirement = "one value each"
    else:
        pair_count = 3
        requirement = "three entries each, for 12, 23 and 13"
    if entry_counts["poisson"] != pair_count or entry_counts.get("shear") != pair_count:
        raise InputError(
            f"{table_name} has {young_count} entries in young, and so needs poisson and shear with "
            f"{requirement}."
        )


@dataclass(frozen=True, eq=False)
class Orthotropic(SolidLaw):
    """Hooke's law for an orthotropic material: C = Tᵀ S⁻¹ T.

    S is the compliance along the material's axes, and T maps the strain basis to Mandel's
    components along those axes. A material is the `independent_entries` of C.

    In plane stress and plane strain, a material has three more coefficients, whose terms are zero.
    They form the *normal row*, whose product with the strain is the out-of-plane response. In plane
    strain that response is σ_33. In plane stress it is ε_33 times C's first entry, so that the row
    scales with the stiffness as the other coefficients do.
    """

    reference_form = ""
    # Poisson's ratios have no bounds of their own: the compliance must be positive definite.
    region_keys: ClassVar[Mapping[str, KeySpec]] = {
        **SolidLaw.region_keys,
        "young": replace(SolidLaw.region_keys["young"], requirement=POSITIVE_MODULUS_REQUIREMENT),
        "shear": replace(SolidLaw.region_keys["shear"], requirement=POSITIVE_MODULUS_REQUIREMENT),
        "poisson": replace(
            SolidLaw.region_keys["poisson"], low=-np.inf, high=np.inf, requirement="finite"
        ),
    }

    @cached_property
    def material_basis(self) -> FloatArray:
        """One term for each independent entry of C, and three zero terms for a 2 x 2 strain."""
        terms = symmetric_matrix_basis(len(self.strain_operator))
        if self.strain_dimension == 2:
            return np.pad(terms, ((0, 3), (0, 0), (0, 0)))
        return terms

    def coefficients(self, table: TableValues) -> list[FloatArray]:
        """Return the entries of C, and for a 2 x 2 strain the row for the normal component."""
        stiffness, normal_row = self._local_stiffness(table)
        rotation = self._basis_to_material_axes(table)
        matrix = rotation.swapaxes(-1, -2) @ stiffness @ rotation
        indices = independent_entries(len(self.strain_operator))
        entries: list[FloatArray] = [matrix[..., i, j] for i, j in indices]
        if self.strain_dimension == 3:
            return entries
        rotated_row = (normal_row[..., :3] @ rotation)[..., 0, :]
        if self.plane == "stress":
            rotated_row = rotated_row * entries[0][..., None]
        return [*entries, *np.moveaxis(rotated_row, -1, 0)]

    def thermal_strain(self, table: TableValues) -> FloatArray:
        """Compute the thermal strain from an expansion along each of the material's axes.

        In plane strain, the expansion along axis 3 is prevented. The stress that prevents it
        strains the body further within the plane.
        """
        expansion = _repeat_last(table.entries("expansion"))
        free_strain = np.stack(np.broadcast_arrays(*expansion, 0, 0, 0), axis=-1)
        normal_expansion = free_strain[..., ZZ_INDEX]
        local_strain = free_strain[..., self._active_components, None]
        if self.plane == "strain":
            stiffness, normal_row = self._local_stiffness(table)
            coupling = normal_row[..., :3]
            poisson_strain = np.linalg.solve(stiffness, coupling.swapaxes(-1, -2))
            local_strain = local_strain + poisson_strain * normal_expansion[..., None, None]
            normal_modulus = (normal_row[..., 3:] - coupling @ poisson_strain)[..., 0, 0]
            out_of_plane = -normal_modulus * normal_expansion
        elif self.plane == "stress":
            out_of_plane = normal_expansion
        else:
            out_of_plane = np.zeros_like(normal_expansion)

        strain = (np.linalg.inv(self._basis_to_material_axes(table)) @ local_strain)[..., 0]
        entries = np.broadcast_arrays(*np.moveaxis(strain, -1, 0), out_of_plane)
        return np.asarray(np.stack(entries, axis=1) * table("temperature")[:, None])

    def _tensor_components(
        self, gradient: FloatArray, material: MaterialField, *, is_strain: bool
    ) -> FloatArray:
        strain = self.strain_from_gradient(gradient)
        to_components = self.basis_to_components(is_strain=is_strain)
        if is_strain:
            components = strain @ to_components
        else:
            components = self.stress_field(gradient, material, _leave_in_cells) @ to_components
        if self._has_out_of_plane_response(is_strain=is_strain):
            normal_rows = material.coefficients[:, -3:]  # (materials, 3), as the class describes
            if is_strain:
                first_entry_of_c = material.coefficients[:, :1]
                normal_rows = normal_rows / first_entry_of_c
            normal_rows = normal_rows[material.material_index].reshape(len(strain), -1, 3)
            components[..., ZZ_INDEX] = (normal_rows * strain).sum(axis=2)
        return components

    @property
    def _active_components(self) -> list[int]:
        """The indices of the Mandel components of the strain that a displacement gives."""
        if self.strain_dimension == 2:
            return [0, 1, 3]  # 11, 22 and 12
        return list(range(self.tensor_component_count))

    def _local_stiffness(self, table: TableValues) -> tuple[FloatArray, FloatArray]:
        """Compute the stiffness along the material's axes.

        Returns
        -------
        stiffness : (..., strains, strains)
            It acts on the active components.
        normal_row : (..., 1, strains) or (..., 1, strains + 1)
            In plane stress it gives ε_33 from those components. Otherwise it gives σ_33, and has
            one more entry, for ε_33.
        """
        compliance = _read_compliance(table)
        active = self._active_components
        if self.plane == "stress":
            stiffness = np.linalg.inv(_submatrix(compliance, active, active))
            return stiffness, _submatrix(compliance, [ZZ_INDEX], active) @ stiffness
        full_stiffness = np.linalg.inv(compliance)
        normal_row = _submatrix(full_stiffness, [ZZ_INDEX], [*active, ZZ_INDEX])
        return _submatrix(full_stiffness, active, active), normal_row

    def _basis_to_material_axes(self, table: TableValues) -> FloatArray:
        """Compute T, from the strain basis to the active components: (..., strains, strains)."""
        entries = [entry for axis in material_axes(table) for entry in axis]
        stacked = np.stack(np.broadcast_arrays(*entries), axis=-1)
        axes = stacked.reshape(*stacked.shape[:-1], 3, 3)[..., : self.strain_dimension]

        # The component ij of a tensor ε is (axis i ⊗ axis j) : ε.
        active = self._active_components
        row_axes = axes[..., np.take(TENSOR_ROWS, active), :]
        column_axes = axes[..., np.take(TENSOR_COLUMNS, active), :]
        dyads = row_axes[..., None] * column_axes[..., None, :]
        unit_strains = self.gradient_from_strain(np.eye(len(self.strain_operator)))
        components = np.tensordot(dyads, self.to_square_tensor(unit_strains), ([-2, -1], [1, 2]))
        return components * _MANDEL_FACTORS[active, None]


def _read_compliance(table: TableValues) -> FloatArray:
    """Read and check the compliance along the material's axes. Shape: (..., 6, 6).

    The table may be that of an isotropic region. A sheet that gives only E_1 and E_2 takes E_2 for
    E_3, and ν_12 for the other ratios too.
    """
    young = table.entries("young")
    poisson = table.entries("poisson")
    if "shear" in table:
        shear = table.entries("shear")
    else:
        shear = [young[0] / (2 + 2 * np.maximum(poisson[0], _LOWEST_POISSON))]

    e1, e2, e3 = _repeat_last(young)
    nu12, nu23, nu13 = _repeat_last(poisson)
    normal_block = [
        [1 / e1, -nu12 / e1, -nu13 / e1],
        [-nu12 / e1, 1 / e2, -nu23 / e2],
        [-nu13 / e1, -nu23 / e2, 1 / e3],
    ]
    checked_size = 2 if len(young) == 2 else 3
    scaled_block = [
        [e1 * entry for entry in row[:checked_size]] for row in normal_block[:checked_size]
    ]
    table.require(
        is_positive_definite(scaled_block),
        "poisson",
        "small enough beside young for a positive definite material",
    )

    entries: list[FloatArray] = [entry for row in normal_block for entry in row]
    entries += [0.5 / modulus for modulus in _repeat_last(shear)]
    stacked = np.stack(np.broadcast_arrays(*entries), axis=-1)
    compliance = np.zeros((*stacked.shape[:-1], 6, 6))
    # `stacked` has the nine entries of the normal block, and then the three shear compliances.
    compliance[..., :3, :3] = stacked[..., :9].reshape(*stacked.shape[:-1], 3, 3)
    compliance[..., range(3, 6), range(3, 6)] = stacked[..., 9:]
    return compliance


def _repeat_last(entries: list[FloatArray]) -> list[FloatArray]:
    """Extend one, two or three entries to three, by repeating the last."""
    return entries + entries[-1:] * (3 - len(entries))


def _submatrix(matrices: FloatArray, rows: list[int], columns: list[int]) -> FloatArray:
    return matrices[..., rows, :][..., columns]


def _leave_in_cells(values: FloatArray) -> FloatArray:
    """Return the values unchanged, in place of a function that smooths them to the nodes."""
    return values
