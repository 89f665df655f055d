"""Linear isotropic elasticity: plane stress, plane strain and solids."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from nhcs_fem.dec.complex import Complex
from nhcs_fem.dec.energy import EnergyForm, elastic_form, strain_basis
from nhcs_fem.mesh.geometry import rigid_motions
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.physics.floating import free_motion
from nhcs_fem.physics.law import Data, Held, Key, Law, Moduli, Recover
from nhcs_fem.support.arrays import Array
from nhcs_fem.support.compiled import Size, kernel, pointer, size, threaded
from nhcs_fem.support.errors import InputError, listing

_AXIS_KEYS = ("ux", "uy", "uz")
TENSOR_ROWS, TENSOR_COLUMNS = [0, 1, 2, 0, 1, 0], [0, 1, 2, 1, 2, 2]  # VTK's order: XX YY ZZ XY YZ XZ


@dataclass(frozen=True, eq=False)
class Hooke(Law):
    """The strain is a trace and deviators. Their terms have the bulk modulus and twice the shear modulus."""

    plane: str = "solid"  # or stress, or strain

    name, unknown, derived, reference = "elasticity", "displacement", ("stress", "strain", "von_mises"), "elasticity"
    region_keys: ClassVar[Mapping[str, Key]] = {
        "young": Key(required=True, low=0, demand="positive", stiff=True),
        "poisson": Key(required=True, low=-1, high=0.5, demand="above -1 and below 0.5"),
        "body_force": Key(vector=True),
        "thickness": Key(default=1, low=0, demand="positive"),
        "density": Key(low=0, demand="positive"),
    }
    boundary_keys: ClassVar[Mapping[str, Key]] = {
        "displacement": Key(vector=True),
        **dict.fromkeys(_AXIS_KEYS, Key()),
        "traction": Key(vector=True),
        "pressure": Key(),
        "force": Key(vector=True),
    }
    material_keys, intensity = ("young", "poisson", "thickness"), ("von_mises", "stress")
    mass_key, time_order = "density", 2

    @classmethod
    def on(cls, mesh: Mesh, at: str, plane: str | None = None) -> Self:
        if mesh.curved:
            raise InputError(
                f"{at}{mesh.name} is a curved surface, and elasticity needs a flat mesh or a solid. "
                "Shells are not supported: mesh the volume."
            )
        if mesh.dimension == 3 and plane:
            raise InputError(f"{at}plane is for flat meshes, and {mesh.name} is a solid. Remove it.")
        return cls(mesh.frame, "solid" if mesh.dimension == 3 else plane or "stress")

    @property
    def settings(self) -> dict[str, str]:
        return {"physics": self.name, "plane": self.plane}

    @cached_property
    def components(self) -> tuple[str, ...]:
        aligned = (self.frame.max(axis=1) == 1).all()
        return tuple(_AXIS_KEYS[axis] for axis in (self.frame.argmax(axis=1) if aligned else (0, 1)))

    @cached_property
    def strain(self) -> Array:
        return strain_basis(self.width)

    @cached_property
    def terms(self) -> Array:
        is_trace = np.arange(len(self.strain)) == 0
        return np.array([np.diag(is_trace), np.diag(~is_trace)], dtype=float)

    def near_kernel(self, coordinates: Array) -> Array:
        return rigid_motions(coordinates - coordinates[0])

    def form(self, complex_: Complex) -> EnergyForm:
        return elastic_form(complex_)

    def coefficients(self, data: Data) -> list[Array]:
        nu = data("poisson")
        twice_shear = data("young") / (1 + nu)
        lame = twice_shear * nu / (1 - nu if self.plane == "stress" else 1 - 2 * nu)
        return [lame + twice_shear / self.width, twice_shear]

    def thickness(self, data: Data) -> Array:
        return data("thickness")

    def constants(self, moduli: Array) -> dict[str, Array]:
        bulk, twice_shear = moduli.T
        ratio = bulk / twice_shear - 1 / self.width  # λ / 2μ
        nu = ratio / (1 + ratio if self.plane == "stress" else 1 + 2 * ratio)
        return {"young": twice_shear * (1 + nu), "poisson": nu}

    def check_boundary(self, keys: Collection[str], codimension: int, outer: bool, where: str) -> None:
        for key in _AXIS_KEYS:
            if key in keys and key not in self.components:
                raise InputError(f"{where} {key} is out of the mesh's plane. Use: {listing(self.components)}.")
            if key in keys and "displacement" in keys:
                raise InputError(f"{where} has both displacement and {key}. Keep one.")
        for key in ("traction", "pressure"):
            if key in keys and codimension != 1:
                raise InputError(
                    f"{where} {key} needs a group of dimension {self.width - 1}, not {self.width - codimension}. "
                    "Use force."
                )
        if "pressure" in keys and not outer:
            raise InputError(f"{where} pressure has no direction inside the mesh. Use traction.")

    def holds(self, keys: Collection[str]) -> dict[int, Held]:
        if "displacement" in keys:
            return {axis: Held("displacement", axis) for axis in range(self.width)}
        return {axis: Held(key) for axis, key in enumerate(self.components) if key in keys}

    def body_load(self, data: Data) -> list[Array]:
        return [data("body_force", axis) * data("thickness") for axis in range(self.width) if "body_force" in data]

    def boundary_load(self, data: Data) -> list[Array]:
        axes, loads = range(self.width), []
        if "traction" in data:
            loads.append([data("traction", axis) * data("thickness") for axis in axes])
        if "pressure" in data and (pushed := self._pressure(data)):
            loads.append(pushed)
        if "force" in data:
            loads.append([data("force", axis) / data.measure for axis in axes])
        return [sum(others, first) for first, *others in zip(*loads, strict=True)]

    def _pressure(self, data: Data) -> list[Array]:
        return [-data("pressure") * data("thickness") * data.normals[:, axis, None] for axis in range(self.width)]

    def floating(self, mesh: Mesh, tied: Array) -> str:
        motion = free_motion(mesh, tied)
        return motion and f"{motion}. Hold it with displacement, or with any of {listing(self.components)}."

    def field(self, name: str, gradient: Array, moduli: Moduli, recover: Recover) -> Array:
        tensor = recover(self._tensor(name, gradient, moduli))
        if name == "von_mises":
            return np.asarray(_von_mises(tensor))
        return tensor if self.width == 3 else tensor @ self._in_space

    def _tensor(self, name: str, gradient: Array, moduli: Moduli) -> Array:
        """The strain, or else the stress, along the mesh's own axes. Shape: (cells, points, 4 or 6)."""
        bulk, twice_shear = moduli.values.T
        lame, thin = bulk - twice_shear / self.width, self.plane == "stress"
        if name == "strain":
            law = np.column_stack([0 * lame, np.ones_like(lame), -lame / twice_shear * thin])
        else:
            law = np.column_stack([lame, twice_shear, lame * (not thin)])
        cells, zones = np.empty((*gradient.shape[:2], 2 * self.width)), moduli.zones.reshape(len(gradient), -1)
        threaded(_isotropic, len(cells), 2 * cells.size, gradient, law, zones, cells, size(self.width))
        return cells

    @cached_property
    def _in_space(self) -> Array:
        """To six components along x, y and z, from the four along a flat mesh's own axes."""
        e = np.array([*self.frame, np.cross(*self.frame)])
        dyads = [np.outer(e[i], e[i]) for i in range(3)] + [np.outer(e[0], e[1]) + np.outer(e[1], e[0])]
        return np.array(dyads)[:, TENSOR_ROWS, TENSOR_COLUMNS]


@kernel
def _isotropic(start: int, stop: int, gradient: Array, law: Array, zones: Array, result: Array, axes: Size) -> None:
    """a tr(ε) I + b ε, with c tr(ε) across a flat mesh, in VTK's order; (a, b, c) is the zone's law."""
    g, out, d = pointer(gradient), pointer(result), len(axes)
    for cell in range(start, stop):
        for point in range(gradient.shape[1]):
            zone, site = zones[cell, min(point, zones.shape[1] - 1)], cell * gradient.shape[1] + point
            a, b, c = law[zone, 0], law[zone, 1], law[zone, 2]
            at, to, trace = site * d * d, site * 2 * d, 0.0
            for i in range(d):
                trace += g[at + i * d + i]
            out[to + 2] = c * trace
            for i in range(d):
                out[to + i] = a * trace + b * g[at + i * d + i]
            for i in range(2 * d - 3):
                j = (i + 1) % 3
                out[to + 3 + i] = b * (g[at + i * d + j] + g[at + j * d + i]) / 2


@kernel
def _von_mises(stress: Array) -> Array:
    result = np.empty(len(stress))
    for node in range(len(stress)):
        xx, yy, zz = stress[node, 0], stress[node, 1], stress[node, 2]
        total = ((xx - yy) ** 2 + (yy - zz) ** 2 + (zz - xx) ** 2) / 2
        for shear in range(3, stress.shape[1]):
            total += 3 * stress[node, shear] ** 2
        result[node] = np.sqrt(total)
    return result
