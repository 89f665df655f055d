"""−div(k grad u) + αu = f."""

from collections.abc import Collection, Mapping
from functools import cached_property
from typing import ClassVar

import numpy as np

from nhcs_fem.dec.complex import Complex
from nhcs_fem.dec.energy import EnergyForm, diffusion_form
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.physics.floating import component_name
from nhcs_fem.physics.law import Data, Held, Key, Law, Moduli, Recover
from nhcs_fem.support.arrays import Array
from nhcs_fem.support.errors import InputError

_ZERO = np.zeros((1, 1))


class Conduction(Law):
    """The strain is the gradient, and the one term is the identity, with k as its coefficient."""

    name, unknown, derived, reference = "poisson", "u", ("flux",), "diffusion"
    region_keys: ClassVar[Mapping[str, Key]] = {
        "conductivity": Key(default=1, low=0, demand="positive", stiff=True),
        "source": Key(),
        "capacity": Key(low=0, demand="positive"),
    }
    boundary_keys: ClassVar[Mapping[str, Key]] = {
        "value": Key(),
        "flux": Key(),
        "transfer": Key(low=-np.finfo(float).tiny, demand="zero or positive"),
        "ambient": Key(),
    }
    material_keys = ("conductivity",)
    absorbs, intensity = True, ("flux", "flux")
    mass_key, time_order = "capacity", 1

    @property
    def components(self) -> tuple[str, ...]:
        return ("u",)

    @cached_property
    def strain(self) -> Array:
        return np.eye(len(self.frame))[:, None]

    @cached_property
    def terms(self) -> Array:
        return np.eye(len(self.frame))[None]

    def near_kernel(self, coordinates: Array) -> Array:
        return np.ones((len(coordinates), 1, 1))

    def form(self, complex_: Complex) -> EnergyForm:
        return diffusion_form(complex_)

    def coefficients(self, data: Data) -> list[Array]:
        return [data("conductivity"), data("alpha") if "alpha" in data else _ZERO]

    def constants(self, moduli: Array) -> dict[str, Array]:
        given = zip(("conductivity", "alpha"), moduli.T, strict=True)
        return {key: values for key, values in given if key in self.region_keys}

    def check_boundary(self, keys: Collection[str], codimension: int, outer: bool, where: str) -> None:
        others = sorted(set(keys) - {"value"})
        if others and "value" in keys:
            raise InputError(f"{where} has both value and {others[0]}. A held boundary takes no other key.")
        if others and codimension != 1:
            raise InputError(f"{where} {others[0]} needs a group of facets: curves in 2D, or surfaces in 3D.")
        if "ambient" in keys and "transfer" not in keys:
            raise InputError(f"{where} has ambient but no transfer. Give both, or hold it with value.")

    def holds(self, keys: Collection[str]) -> dict[int, Held]:
        return {0: Held("value")} if "value" in keys else {}

    def body_load(self, data: Data) -> list[Array]:
        return [data("source")] if "source" in data else []

    def boundary_load(self, data: Data) -> list[Array]:
        inflows = [data("flux")] if "flux" in data else []
        if "ambient" in data:
            inflows.append(data("transfer") * data("ambient"))
        return [sum(inflows, _ZERO)] if inflows else []

    def floating(self, mesh: Mesh, tied: Array) -> str:
        ties = np.bincount(mesh.component[tied], minlength=mesh.component.max() + 1)
        if ties.all():
            return ""
        return (
            f"{component_name(mesh, int(ties.argmin()))} is floating: nothing fixes the level of u there. "
            "Give one of its boundaries a value, or a transfer with an ambient."
        )

    def field(self, name: str, gradient: Array, moduli: Moduli, recover: Recover) -> Array:
        conductivity = self.stiffness(moduli.values)[moduli.zones].reshape(len(gradient), -1, 1)
        return recover(-conductivity * gradient[:, :, 0]) @ self.frame


class Absorption(Conduction):
    """With α, which may be negative."""

    name = "helmholtz"
    region_keys: ClassVar[Mapping[str, Key]] = {**Conduction.region_keys, "alpha": Key(required=True)}
