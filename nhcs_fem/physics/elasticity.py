"""Linear isotropic elasticity: plane stress, plane strain, bodies of revolution and solids."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from nhcs_fem.dec.complex import Complex
from nhcs_fem.dec.energy import EnergyForm, elastic_form, strain_basis
from nhcs_fem.mesh.geometry import rigid_motions
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.physics.floating import component_name, free_motion, ungrounded
from nhcs_fem.physics.law import JUMP, ROLLER, Data, Held, Key, Law, Moduli, Recover
from nhcs_fem.physics.orientation import ORIENTATION
from nhcs_fem.physics.revolution import AXISYMMETRIC, check_section
from nhcs_fem.support.arrays import Array, Sparse
from nhcs_fem.support.compiled import Size, kernel, pointer, size, threaded
from nhcs_fem.support.errors import InputError, listing

PLANES = ("stress", "strain", AXISYMMETRIC)
_BY_AXIS = (), (2,), (3,)
_AXIS_KEYS = ("ux", "uy", "uz")
_SPATIAL = np.eye(9)[[0, 1, 8, 3, 4, 5]] * (np.arange(6) < 5)[:, None]  # (a section's gradient, a solid's)
TENSOR_ROWS, TENSOR_COLUMNS = [0, 1, 2, 0, 1, 0], [0, 1, 2, 1, 2, 2]  # VTK's order: XX YY ZZ XY YZ XZ


@dataclass(frozen=True, eq=False)
class Hooke(Law):
    """The strain is a trace and deviators. Their terms have the bulk modulus and twice the shear modulus."""

    plane: str = "solid"  # or one of PLANES

    name, unknown, derived, reference = "elasticity", "displacement", ("stress", "strain", "von_mises"), "elasticity"
    region_keys: ClassVar[Mapping[str, Key]] = {
        "young": Key(required=True, low=0, demand="positive", stiff=True, shapes=_BY_AXIS),
        "poisson": Key(required=True, low=-1, high=0.5, demand="above -1 and below 0.5", shapes=((), (3,))),
        "shear": Key(low=0, demand="positive", stiff=True, shapes=((), (3,))),
        **ORIENTATION,
        "expansion": Key(shapes=_BY_AXIS),
        "temperature": Key(),
        "body_force": Key(vector=True),
        "thickness": Key(default=1, low=0, demand="positive"),
        "density": Key(low=0, demand="positive"),
    }
    boundary_keys: ClassVar[Mapping[str, Key]] = {
        "displacement": Key(vector=True),
        **dict.fromkeys((*_AXIS_KEYS, ROLLER), Key()),
        JUMP: Key(vector=True),
        "traction": Key(vector=True),
        "pressure": Key(),
        "force": Key(vector=True),
    }
    material_keys, intensity = ("young", "poisson", "thickness", "shear", *ORIENTATION), ("von_mises", "stress")
    mass_key, time_order = "density", 2

    @classmethod
    def on(cls, mesh: Mesh, at: str, plane: str | None) -> Self:
        if mesh.curved:
            raise InputError(
                f"{at}{mesh.name} is a curved surface, and elasticity needs a flat mesh or a solid. "
                "Shells are not supported: mesh the volume."
            )
        if mesh.dimension == 3 and plane:
            raise InputError(f"{at}plane is for flat meshes, and {mesh.name} is a solid. Remove it.")
        if plane == AXISYMMETRIC:
            check_section(mesh, at)
        return cls(mesh.frame, "solid" if mesh.dimension == 3 else plane or "stress")

    def suited(self, mesh: Mesh, materials: Sequence[tuple[str, Mapping[str, int]]]) -> Law:
        from nhcs_fem.physics.orthotropy import Orthotropic, check_lists  # which builds on this class

        listed = [check_lists(self, keys, where) for where, keys in materials]
        return Orthotropic(self.frame, self.plane) if any(listed) else self

    def inherited(self, under: Collection[str], own: Mapping[str, int]) -> Collection[str]:
        """One `young` makes a region isotropic."""
        return [key for key in under if key != "shear" or own.get("young") != 1]

    @property
    def stretches(self) -> int:
        """The axes along which a displacement strains it."""
        return self.width + self.revolution.hoop

    def spatial(self, gradient: Array) -> Array:
        """Grad u as a square matrix, which in a ring has the hoop's stretch as its last entry."""
        return (
            np.asarray((gradient.reshape(-1, 6) @ _SPATIAL).reshape(*gradient.shape[:-2], 3, 3))
            if self.revolution.hoop
            else gradient
        )

    def sectional(self, tensor: Array) -> Array:
        """The way back."""
        return (
            np.asarray((tensor.reshape(-1, 9) @ _SPATIAL.T).reshape(*tensor.shape[:-2], 2, 3))
            if self.revolution.hoop
            else tensor
        )

    @cached_property
    def components(self) -> tuple[str, ...]:
        aligned = (self.frame.max(axis=1) == 1).all()
        return tuple(_AXIS_KEYS[axis] for axis in (self.frame.argmax(axis=1) if aligned else (0, 1)))

    @cached_property
    def strain(self) -> Array:
        return self.sectional(strain_basis(3)[:4]) if self.revolution.hoop else strain_basis(self.width)

    @cached_property
    def terms(self) -> Array:
        is_trace = np.arange(len(self.strain)) == 0
        return np.array([np.diag(is_trace), np.diag(~is_trace)], dtype=float)

    def near_kernel(self, coordinates: Array) -> Array:
        return rigid_motions(coordinates - coordinates[0])

    def rigid(self, coordinates: Array) -> Array:
        """A ring can only slide along its axis."""
        return self.near_kernel(coordinates)[:, :, slice(1, 2) if self.revolution.ring else slice(None)]

    def form(self, complex_: Complex) -> EnergyForm:
        return elastic_form(complex_)

    def coefficients(self, data: Data) -> list[Array]:
        nu = data("poisson")
        twice_shear = data("young") / (1 + nu)
        lame = twice_shear * nu / (1 - nu if self.plane == "stress" else 1 - 2 * nu)
        return [lame + twice_shear / self.stretches, twice_shear]

    def swelling(self, data: Data) -> Array:
        """In plane strain, what it cannot do across the mesh it partly does within it."""
        free, held = data("expansion") * data("temperature"), self.plane == "strain"
        trace = self.stretches * free * (1 + data("poisson") if held else 1)
        across = -data("young") * free if held else free * (self.plane == "stress")
        return np.stack(np.broadcast_arrays(trace, *[0] * (len(self.strain) - 1), across), axis=1)

    def thickness(self, data: Data) -> Array:
        return data("thickness")

    def constants(self, moduli: Array) -> dict[str, Array]:
        """Of an anisotropic material, those of the nearest isotropic one."""
        bulk, twice_shear = moduli[:, 0], self.principal(moduli)[:, 1:].mean(axis=1)
        ratio = bulk / twice_shear - 1 / self.stretches  # λ / 2μ
        nu = ratio / (1 + ratio if self.plane == "stress" else 1 + 2 * ratio)
        return {"young": twice_shear * (1 + nu), "poisson": nu}

    def check_boundary(self, keys: Collection[str], codimension: int, outer: bool, where: str) -> None:
        for key in (*_AXIS_KEYS, ROLLER):
            if key in keys and key not in (*self.components, ROLLER):
                raise InputError(f"{where} {key} is out of the mesh's plane. Use: {listing(self.components)}.")
            if key in keys and "displacement" in keys:
                raise InputError(f"{where} has both displacement and {key}. Keep one.")
        if ROLLER in keys and not (codimension == 1 and outer):
            raise InputError(
                f"{where} un needs facets of the outer boundary, which have a normal. Use {listing(self.components)}."
            )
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

    def floating(self, mesh: Mesh, tied: Sparse) -> str:
        if self.revolution.ring:
            if (component := ungrounded(mesh, tied[:, 1::2])) is None:
                return ""
            name = component_name(mesh, component)
            return f"{name} is floating: it is free to slide along its axis. Hold it with {self.components[1]}."
        motion = free_motion(mesh, tied)
        return motion and f"{motion}. Hold it with displacement, or with any of {listing(self.components)}."

    def field(self, name: str, gradient: Array, moduli: Moduli, recover: Recover) -> Array:
        tensor = self._tensor(name, gradient, moduli)
        if moduli.swelling is not None:
            if name == "strain":
                tensor += moduli.swelling[..., :-1] @ self.as_tensors(True)
            if self.plane == ("stress" if name == "strain" else "strain"):
                tensor[..., 2] += moduli.swelling[..., -1]
        tensor = recover(tensor)
        if name == "von_mises":
            return np.asarray(_von_mises(tensor))
        return tensor if self.width == 3 else tensor @ self._in_space

    def as_tensors(self, strains: bool) -> Array:
        """From the law's basis to the components along the mesh's own axes, for a stress or else for `strains`."""
        basis, count = self.spatial(self.strain), 2 * self.width
        basis = np.pad(basis, [(0, 0), *[(0, 3 - self.stretches)] * 2])
        squares = (basis**2).sum(axis=(1, 2))[:, None] if strains else 1
        return np.asarray(basis[:, TENSOR_ROWS[:count], TENSOR_COLUMNS[:count]] / squares)

    def _tensor(self, name: str, gradient: Array, moduli: Moduli) -> Array:
        """The strain, or else the stress, along the mesh's own axes. Shape: (cells, points, 4 or 6)."""
        bulk, twice_shear = moduli.values.T
        lame, thin = bulk - twice_shear / self.stretches, self.plane == "stress"
        if name == "strain":
            law = np.column_stack([0 * lame, np.ones_like(lame), -lame / twice_shear * thin])
        else:
            law = np.column_stack([lame, twice_shear, lame * (not thin)])
        cells, zones = np.empty((*gradient.shape[:2], 2 * self.stretches)), moduli.zones.reshape(len(gradient), -1)
        threaded(
            _isotropic, len(cells), 2 * cells.size, self.spatial(gradient), law, zones, cells, size(self.stretches)
        )
        return cells[..., : 2 * self.width]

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
