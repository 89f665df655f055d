"""−div(k grad u) + αu = f."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from nhcs_fem.dec.complex import SimplicialComplex
from nhcs_fem.dec.energy import EnergyForm, diffusion_form
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.physics.floating import component_name, ungrounded
from nhcs_fem.physics.law import (
    JUMP,
    DirichletKey,
    KeySpec,
    Law,
    MaterialField,
    Recover,
    TableValues,
    symmetric_terms,
    upper_entries,
)
from nhcs_fem.physics.orientation import (
    DEFINITE,
    ORIENTATION,
    check_orientation,
    dot,
    is_definite,
    material_axes,
)
from nhcs_fem.utils.arrays import Array, SparseMatrix
from nhcs_fem.utils.errors import InputError

_ZERO = np.zeros((1, 1))


class Conduction(Law):
    """The strain is the gradient, and the one term is the identity, with k as its coefficient."""

    name, unknown_name, derived_field_names, reference_form = "poisson", "u", ("flux",), "diffusion"
    region_keys: ClassVar[Mapping[str, KeySpec]] = {
        "conductivity": KeySpec(
            default=1,
            low=0,
            requirement="positive",
            is_modulus=True,
            shapes=((), (2,), (3,), (2, 2), (3, 3)),
        ),
        **ORIENTATION,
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
    material_keys: ClassVar[tuple[str, ...]] = ("conductivity", *ORIENTATION)
    has_absorption, peak_quantity = True, ("flux", "flux")
    mass_key, time_order = "capacity", 1

    def for_materials(self, mesh: Mesh, materials: Sequence[tuple[str, Mapping[str, int]]]) -> Law:
        size, directed = mesh.dimension, False
        for where, keys in materials:
            check_orientation(keys, size, where)
            if listed := (count := keys.get("conductivity", 1)) > 1:
                if mesh.is_surface_in_space:
                    raise InputError(
                        f"{where} conductivity must be one value on {mesh.name}, a curved surface."
                    )
                if count not in (size, size**2):
                    raise InputError(
                        f"{where} conductivity must be one value, {size}, or {size} rows of {size} here."
                    )
            directed |= listed
        kind = AnisotropicHelmholtzLaw if isinstance(self, HelmholtzLaw) else AnisotropicConduction
        return kind(self.frame, self.plane) if directed else self

    @property
    def components(self) -> tuple[str, ...]:
        return ("u",)

    @cached_property
    def strain_operator(self) -> Array:
        return np.eye(len(self.frame))[:, None]

    @cached_property
    def material_basis(self) -> Array:
        return np.eye(len(self.frame))[None]

    def near_null_space(self, coordinates: Array) -> Array:
        return np.ones((len(coordinates), 1, 1))

    def energy_form(self, complex_: SimplicialComplex) -> EnergyForm:
        return diffusion_form(complex_)

    def coefficients(self, data: TableValues) -> list[Array]:
        return [data("conductivity"), data("alpha") if "alpha" in data else _ZERO]

    def material_constants(self, moduli: Array) -> dict[str, Array]:
        given = {"conductivity": self.mean_modulus(moduli), "alpha": self.absorption(moduli)}
        return {key: values for key, values in given.items() if key in self.region_keys}

    def check_boundary(
        self, keys: Collection[str], codimension: int, outer: bool, where: str
    ) -> None:
        others = sorted(set(keys) - {"value"})
        if others and "value" in keys:
            raise InputError(
                f"{where} has both value and {others[0]}. A held boundary takes no other key."
            )
        if others and codimension != 1:
            raise InputError(
                f"{where} {others[0]} needs a group of facets: curves in 2D, or surfaces in 3D."
            )
        if "ambient" in keys and "transfer" not in keys:
            raise InputError(
                f"{where} has ambient but no transfer. Give both, or hold it with value."
            )

    def dirichlet_components(self, keys: Collection[str]) -> dict[int, DirichletKey]:
        return {0: DirichletKey("value")} if "value" in keys else {}

    def body_load(self, data: TableValues) -> list[Array]:
        return [data("source")] if "source" in data else []

    def boundary_load(self, data: TableValues) -> list[Array]:
        inflows = [data("flux")] if "flux" in data else []
        if "ambient" in data:
            inflows.append(data("transfer") * data("ambient"))
        return [sum(inflows, _ZERO)] if inflows else []

    def describe_floating_part(self, mesh: Mesh, tied: SparseMatrix) -> str:
        if (component := ungrounded(mesh, tied)) is None:
            return ""
        return (
            f"{component_name(mesh, component)} is floating: nothing fixes the level of u there. "
            "Give one of its boundaries a value, or a transfer with an ambient."
        )

    def derived_field(
        self, name: str, gradient: Array, moduli: MaterialField, recover: Recover
    ) -> Array:
        conductivity = self.stiffness_coefficients(moduli.coefficients)[
            moduli.material_index
        ].reshape(len(gradient), -1, 1)
        return recover(-conductivity * gradient[:, :, 0]) @ self.frame


class HelmholtzLaw(Conduction):
    """With α, which may be negative."""

    name = "helmholtz"
    region_keys: ClassVar[Mapping[str, KeySpec]] = {
        **Conduction.region_keys,
        "alpha": KeySpec(required=True),
    }


class AnisotropicConduction(Conduction):
    """An anisotropic conductivity. Its coefficients are the entries of the matrix, along the mesh's axes."""

    reference_form = ""
    region_keys: ClassVar[Mapping[str, KeySpec]] = {
        **Conduction.region_keys,
        "conductivity": replace(Conduction.region_keys["conductivity"], requirement=DEFINITE),
    }

    @cached_property
    def material_basis(self) -> Array:
        return symmetric_terms(len(self.frame))

    def coefficients(self, data: TableValues) -> list[Array]:
        size = len(self.frame)
        own, axes = _matrix(data, size), list(zip(*material_axes(data)[:size], strict=True))
        turned = [
            dot(axes[i], [dot(row, axes[j]) for row in own]) for i, j in upper_entries(size).T
        ]
        return [*turned, data("alpha") if "alpha" in data else _ZERO]

    def derived_field(
        self, name: str, gradient: Array, moduli: MaterialField, recover: Recover
    ) -> Array:
        return -self.stress_field(gradient, moduli, recover) @ self.frame


class AnisotropicHelmholtzLaw(AnisotropicConduction):
    name = HelmholtzLaw.name
    region_keys: ClassVar[Mapping[str, KeySpec]] = {
        **HelmholtzLaw.region_keys,
        **AnisotropicConduction.region_keys,
    }


def _matrix(data: TableValues, size: int) -> list[list[Any]]:
    """Along the material's own axes."""
    entries = data.entries("conductivity")
    if len(entries) < size**2:
        return [
            [entries[i % len(entries)] if i == j else 0 for j in range(size)] for i in range(size)
        ]
    rows = [entries[i * size : (i + 1) * size] for i in range(size)]
    for i, j in upper_entries(size).T[size:]:
        data.require(
            np.abs(rows[i][j] - rows[j][i]) <= 1e-9 * (rows[i][i] + rows[j][j]),
            "conductivity",
            "symmetric",
        )
    data.require(is_definite(rows), "conductivity", "positive definite")
    return rows
