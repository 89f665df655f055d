"""Orthotropic linear elasticity, along axes that may turn from point to point.

Along a material's own axes a tensor has Mandel's six components, in the order 11 22 33 12 23 13.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from nhcs_fem.physics.elasticity import TENSOR_COLUMNS, TENSOR_ROWS, LinearElastic
from nhcs_fem.physics.law import KeySpec, MaterialField, TableValues, symmetric_terms, upper_entries
from nhcs_fem.physics.orientation import DEFINITE, check_orientation, is_definite, material_axes
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.errors import InputError

_MANDEL = np.sqrt([1, 1, 1, 2, 2, 2])
_ACROSS = 2


def check_lists(law: LinearElastic, keys: Mapping[str, int], where: str) -> bool:
    """Whether a material has directions. Each key is given as its number of entries."""
    check_orientation(keys, law.dofs_per_node, where)
    thin, young = law.plane == "stress", keys["young"]
    for key in ("young", "expansion"):
        if keys.get(key) == 2 and not thin:
            raise InputError(
                f"{where} {key} needs three entries, for axes 1, 2 and 3. Two do in plane stress alone."
            )
    if young == 1 and (keys["poisson"] > 1 or "shear" in keys):
        raise InputError(
            f"{where} has an orthotropic poisson or shear, and so needs young as a list, by axis."
        )
    if young > 1 and not keys["poisson"] == keys.get("shear") == (1, 3)[young - 2]:
        wanted = ("one value each", "three entries each, for 12, 23 and 13")[young - 2]
        raise InputError(
            f"{where} has {young} entries in young, and so needs poisson and shear with {wanted}."
        )
    if "temperature" in keys and "expansion" not in keys:
        raise InputError(f"{where} has a temperature, but no expansion. Give it one, or 0.")
    listed = max(young, keys.get("expansion", 1)) > 1
    if law.is_hyperelastic and (listed or "temperature" in keys):
        feature = "an orthotropic material" if listed else "thermal strain"
        raise InputError(
            f'{where} has {feature}, which cannot be combined with large deflection. Set law = "linear".'
        )
    return listed


@dataclass(frozen=True, eq=False)
class Orthotropic(LinearElastic):
    """Its coefficients are C's entries. On a plate or a slice, three more have no stiffness: they give from the strain
    the stress across it, or the strain across it times C's first entry.
    """

    reference_form = ""
    region_keys: ClassVar[Mapping[str, KeySpec]] = {
        **LinearElastic.region_keys,
        **{
            key: replace(LinearElastic.region_keys[key], requirement=DEFINITE)
            for key in ("young", "shear")
        },
        "poisson": replace(
            LinearElastic.region_keys["poisson"], low=-np.inf, high=np.inf, requirement="finite"
        ),
    }

    @cached_property
    def material_basis(self) -> Array:
        return np.pad(
            symmetric_terms(len(self.strain_operator)),
            ((0, 3 * (self.strain_dimension == 2)), (0, 0), (0, 0)),
        )

    @property
    def _strained(self) -> list[int]:
        """The components that a displacement gives."""
        return [0, 1, 3] if self.strain_dimension == 2 else list(range(2 * self.dofs_per_node))

    def _compliance(self, data: TableValues) -> Array:
        """Along its own axes. A sheet with two moduli has ν₁₂ for the other ratios too. Shape: (..., 6, 6)."""
        young, poisson = data.entries("young"), data.entries("poisson")
        shear = (
            data.entries("shear")
            if "shear" in data
            else [young[0] / (2 + 2 * np.maximum(poisson[0], -0.99999))]
        )
        sheet, (e1, e2, e3), (n12, n23, n13) = (
            len(young) == 2,
            (young + young[-1:] * 2)[:3],
            (poisson * 3)[:3],
        )
        normal = [
            [1 / e1, -n12 / e1, -n13 / e1],
            [-n12 / e1, 1 / e2, -n23 / e2],
            [-n13 / e1, -n23 / e2, 1 / e3],
        ]
        tested = [[e1 * entry for entry in row[: 3 - sheet]] for row in normal[: 3 - sheet]]
        data.require(
            is_definite(tested),
            "poisson",
            "small enough beside young for a positive definite material",
        )
        entries = [*normal[0], *normal[1], *normal[2], *(0.5 / own for own in (shear * 3)[:3])]
        stacked = np.stack(np.broadcast_arrays(*entries), axis=-1)
        compliance = np.zeros((*stacked.shape[:-1], 6, 6))
        compliance[..., :3, :3] = stacked[..., :9].reshape(*stacked.shape[:-1], 3, 3)
        compliance[..., range(3, 6), range(3, 6)] = stacked[..., 9:]
        return compliance

    def _stiffness(self, data: TableValues) -> tuple[Array, Array]:
        """On the strained components; and the row that gives the stress or the strain across, with one entry more."""
        compliance, own = self._compliance(data), self._strained
        if self.plane == "stress":
            stiffness = np.linalg.inv(compliance[..., own, :][..., own])
            return stiffness, compliance[..., [_ACROSS], :][..., own] @ stiffness
        whole = np.linalg.inv(compliance)
        return whole[..., own, :][..., own], whole[..., [_ACROSS], :][..., [*own, _ACROSS]]

    def _turning(self, data: TableValues) -> Array:
        """From the law's strain to the strained components. Shape: (..., strains, strains)."""
        entries = np.stack(
            np.broadcast_arrays(*(entry for axis in material_axes(data) for entry in axis)), axis=-1
        )
        axes, own = (
            entries.reshape(*entries.shape[:-1], 3, 3)[..., : self.strain_dimension],
            self._strained,
        )
        basis = self.to_square_tensor(self.gradient_from_strain(np.eye(len(self.strain_operator))))
        left, right = (axes[..., np.take(index, own), :] for index in (TENSOR_ROWS, TENSOR_COLUMNS))
        return np.asarray(
            np.tensordot(left[..., None] * right[..., None, :], basis, ([-2, -1], [1, 2]))
            * _MANDEL[own, None]
        )

    def coefficients(self, data: TableValues) -> list[Array]:
        (stiffness, across), turning = self._stiffness(data), self._turning(data)
        matrix = turning.swapaxes(-1, -2) @ stiffness @ turning
        entries = [matrix[..., i, j] for i, j in upper_entries(len(self.strain_operator)).T]
        if self.strain_dimension == 3:
            return entries
        row = (across[..., :3] @ turning)[..., 0, :] * (
            entries[0][..., None] if self.plane == "stress" else 1
        )
        return [*entries, *np.moveaxis(row, -1, 0)]

    def thermal_strain(self, data: TableValues) -> Array:
        rates = data.entries("expansion")
        free = np.stack(np.broadcast_arrays(*(rates + rates[-1:] * 2)[:3], 0, 0, 0), axis=-1)
        strain, across = (
            free[..., self._strained, None],
            free[..., _ACROSS] * (self.plane == "stress"),
        )
        if self.plane == "strain":
            stiffness, row = self._stiffness(data)
            more = np.linalg.solve(stiffness, row[..., :3].swapaxes(-1, -2))
            strain = strain + more * free[..., _ACROSS, None, None]
            across = (row[..., :3] @ more - row[..., 3:])[..., 0, 0] * free[..., _ACROSS]
        own = np.moveaxis((np.linalg.inv(self._turning(data)) @ strain)[..., 0], -1, 0)
        return np.asarray(
            np.stack(np.broadcast_arrays(*own, across), axis=1) * data("temperature")[:, None]
        )

    def _tensor(self, name: str, gradient: Array, moduli: MaterialField) -> Array:
        strain, strained = self.strain_from_gradient(gradient), name == "strain"
        tensor: Array = (
            strain if strained else self.stress_field(gradient, moduli, lambda own: own)
        ) @ self.basis_to_components(strained)
        if self.plane == ("stress" if strained else "strain"):
            rows = moduli.coefficients[:, -3:] / (moduli.coefficients[:, :1] if strained else 1)
            tensor[..., _ACROSS] = (
                rows[moduli.material_index].reshape(len(strain), -1, 3) * strain
            ).sum(axis=2)
        return tensor
