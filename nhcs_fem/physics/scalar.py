"""−div(k grad u) + αu = f."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from nhcs_fem.arrays import Array
from nhcs_fem.dec.complex import Complex
from nhcs_fem.dec.energy import EnergyForm, diffusion_form
from nhcs_fem.errors import InputError
from nhcs_fem.physics.parts import Part
from nhcs_fem.physics.problem import Problem, Read
from nhcs_fem.physics.support import component_name
from nhcs_fem.physics.tables import Key, Values

_ZERO, _ONE = np.zeros((1, 1)), np.ones((1, 1))


class Poisson(Problem):
    """−div(k grad u) = f, on a flat mesh, a curved surface or a solid."""

    physics = "poisson"
    _region_keys: ClassVar[Mapping[str, Key]] = {
        "conductivity": Key(default=1, low=0, demand="positive"),
        "source": Key(),
    }
    _boundary_keys: ClassVar[Mapping[str, Key]] = {
        "value": Key(),
        "flux": Key(),
        "transfer": Key(low=-np.finfo(float).tiny, demand="zero or positive"),
        "ambient": Key(),
    }
    _material_keys: ClassVar[tuple[str, ...]] = ("conductivity",)
    _field_name = "u"

    @property
    def _components(self) -> tuple[str, ...]:
        return ("u",)

    def _check_boundary(self, values: Values, dim: int, outer: bool, where: str) -> None:
        others = sorted(values.keys() - {"value"})
        if others and "value" in values:
            raise InputError(f"{where} has both value and {others[0]}. A held boundary takes no other key.")
        if others and dim != self.mesh.dimension - 1:
            raise InputError(f"{where} {others[0]} needs a group of dimension {self.mesh.dimension - 1}, not {dim}.")
        if "ambient" in values and "transfer" not in values:
            raise InputError(f"{where} has ambient but no transfer. Give both, or hold it with value.")

    def _holds(self, values: Values) -> dict[int, tuple[str, int]]:
        return {0: ("value", 0)} if "value" in values else {}

    def _material(self, read: Read) -> tuple[Array, Array, Array]:
        return read("conductivity"), read("alpha") if "alpha" in self._region_keys else _ZERO, _ONE

    def _constants(self, moduli: Array) -> dict[str, Array]:
        return {key: moduli[:, i] for i, key in enumerate(("conductivity", "alpha")) if key in self._region_keys}

    def _body_load(self, read: Read, part: Part) -> list[Array]:
        return [read("source")] if "source" in part.values else []

    def _boundary_load(self, read: Read, part: Part, normals: Array | None) -> list[Array]:
        inflows = [read("flux")] if "flux" in part.values else []
        if "ambient" in part.values:
            inflows.append(read("transfer") * read("ambient"))
        return [sum(inflows, _ZERO)] if inflows else []

    def _floating(self, tied: Array) -> str:
        component = self.mesh.component
        ties = np.bincount(component[tied], minlength=component.max() + 1)
        if ties.all():
            return ""
        return (
            f"{component_name(self.mesh, int(ties.argmin()))} is floating: nothing fixes the level of u there. "
            "Give one of its boundaries a value, or a transfer with an ambient."
        )

    def _form(self, complex_: Complex) -> EnergyForm:
        return diffusion_form(complex_)

    def _derived_names(self) -> tuple[str, ...]:
        return ("flux",)

    def _derived(self, name: str, gradient: Array, moduli: Array, zones: Array) -> Array:
        return self._recovery.average(-moduli[zones, 0, None, None] * gradient[:, :, 0]) @ self.mesh.frame


class Helmholtz(Poisson):
    """−div(k grad u) + αu = f. α may be negative."""

    physics = "helmholtz"
    _region_keys: ClassVar[Mapping[str, Key]] = {**Poisson._region_keys, "alpha": Key(required=True)}
