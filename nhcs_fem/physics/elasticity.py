"""Linear isotropic elasticity: plane stress, plane strain and solids."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from nhcs_fem.arrays import Array
from nhcs_fem.compiled import Size, kernel, pointer, size, threaded
from nhcs_fem.dec.complex import Complex
from nhcs_fem.dec.energy import EnergyForm, elastic_form
from nhcs_fem.errors import InputError, listing
from nhcs_fem.physics.parts import Part
from nhcs_fem.physics.problem import Problem, Read, Table
from nhcs_fem.physics.support import free_motion
from nhcs_fem.physics.tables import Key, Values, choice

_AXIS_KEYS = ("ux", "uy", "uz")
_TENSOR_ROWS, _TENSOR_COLUMNS = [0, 1, 2, 0, 1, 0], [0, 1, 2, 1, 2, 2]  # VTK's order: XX YY ZZ XY YZ XZ


class Elasticity(Problem):
    """−div σ(u) = b. On a flat mesh, `plane` is "stress" (the default) or "strain"."""

    physics = "elasticity"
    _region_keys: ClassVar[Mapping[str, Key]] = {
        "young": Key(required=True, low=0, demand="positive"),
        "poisson": Key(required=True, low=-1, high=0.5, demand="above -1 and below 0.5"),
        "body_force": Key(vector=True),
        "thickness": Key(default=1, low=0, demand="positive"),
    }
    _boundary_keys: ClassVar[Mapping[str, Key]] = {
        "displacement": Key(vector=True),
        **dict.fromkeys(_AXIS_KEYS, Key()),
        "traction": Key(vector=True),
        "pressure": Key(),
        "force": Key(vector=True),
    }
    _material_keys: ClassVar[tuple[str, ...]] = ("young", "poisson", "thickness")
    _field_name = "displacement"

    def __init__(
        self,
        mesh: Any,
        *,
        plane: str | None = None,
        parameters: Table | None = None,
        domain: Table | None = None,
        region: Mapping[Any, Table] | None = None,
        boundary: Mapping[Any, Table] | None = None,
        probes: Table | None = None,
        refine: int = 0,
        name: str = "",
    ) -> None:
        super().__init__(
            mesh, parameters=parameters, domain=domain, region=region, boundary=boundary, probes=probes,
            refine=refine, name=name,
        )  # fmt: skip
        self._plane = choice("stress" if plane is None else plane, ["stress", "strain"], f"{self._at}plane")
        if self.mesh.dimension == 3:
            self._plane = "solid"
            thickness = any(part.values["thickness"][0].text != "1.0" for part in self._regions)
            if thickness or plane is not None:
                key = "thickness" if thickness else "plane"
                raise InputError(f"{self._at}{key} is for flat meshes, and {self.mesh.name} is a solid. Remove it.")

    def _check_mesh(self) -> None:
        if self.mesh.curved:
            raise InputError(
                f"{self._at}{self.mesh.name} is a curved surface, and elasticity needs a flat mesh or a solid. "
                "Shells are not supported: mesh the volume."
            )

    def _settings(self) -> dict[str, str]:
        return {"physics": self.physics, "plane": self._plane}

    @cached_property
    def _components(self) -> tuple[str, ...]:
        frame = self.mesh.frame
        aligned = (frame.max(axis=1) == 1).all()
        return tuple(_AXIS_KEYS[axis] for axis in (frame.argmax(axis=1) if aligned else (0, 1)))

    def _check_boundary(self, values: Values, dim: int, outer: bool, where: str) -> None:
        for key in _AXIS_KEYS:
            if key in values and key not in self._components:
                raise InputError(f"{where} {key} is out of the mesh's plane. Use: {listing(self._components)}.")
            if key in values and "displacement" in values:
                raise InputError(f"{where} has both displacement and {key}. Keep one.")
        for key in ("traction", "pressure"):
            if key in values and dim != self.mesh.dimension - 1:
                raise InputError(
                    f"{where} {key} needs a group of dimension {self.mesh.dimension - 1}, not {dim}. Use force."
                )
        if "pressure" in values and not outer:
            raise InputError(f"{where} pressure has no direction inside the mesh. Use traction.")

    def _holds(self, values: Values) -> dict[int, tuple[str, int]]:
        if "displacement" in values:
            return {axis: ("displacement", axis) for axis in range(self.mesh.dimension)}
        return {axis: (key, 0) for axis, key in enumerate(self._components) if key in values}

    def _material(self, read: Read) -> tuple[Array, Array, Array]:
        nu, thickness = read("poisson"), read("thickness")
        twice_shear = read("young") * thickness / (1 + nu)
        lame = twice_shear * nu / (1 - nu if self._plane == "stress" else 1 - 2 * nu)
        return lame + twice_shear / self.mesh.dimension, twice_shear, thickness

    def _constants(self, moduli: Array) -> dict[str, Array]:
        ratio = moduli[:, 0] / moduli[:, 1] - 1 / self.mesh.dimension  # λ / 2μ
        nu = ratio / (1 + ratio if self._plane == "stress" else 1 + 2 * ratio)
        return {"young": moduli[:, 1] * (1 + nu), "poisson": nu}

    def _body_load(self, read: Read, part: Part) -> list[Array]:
        return [read("body_force", axis) * read("thickness") for axis in range(len(part.values.get("body_force", ())))]

    def _boundary_load(self, read: Read, part: Part, normals: Array | None) -> list[Array]:
        axes, loads = range(self.mesh.dimension), []
        if "traction" in part.values:
            loads.append([read("traction", axis) * read("thickness") for axis in axes])
        if normals is not None:
            loads.append([-read("pressure") * read("thickness") * normals[:, axis, None] for axis in axes])
        if "force" in part.values:
            loads.append([read("force", axis) / part.total for axis in axes])
        return [sum(terms[1:], terms[0]) for terms in zip(*loads, strict=True)]

    def _floating(self, tied: Array) -> str:
        motion = free_motion(self.mesh, tied)
        return motion and f"{motion}. Hold it with displacement, or with any of {listing(self._components)}."

    def _form(self, complex_: Complex) -> EnergyForm:
        return elastic_form(complex_)

    def _derived_names(self) -> tuple[str, ...]:
        return ("stress", "strain", "von_mises")

    def _derived(self, name: str, gradient: Array, moduli: Array, zones: Array) -> Array:
        axes, twice_shear = self.mesh.dimension, moduli[:, 1]
        lame, thin = moduli[:, 0] - twice_shear / axes, self._plane == "stress"
        if name == "strain":
            law = np.column_stack([0 * lame, np.ones_like(lame), -lame / twice_shear * thin])
        else:
            law = np.column_stack([lame, twice_shear, lame * (not thin)])
        cells = np.empty((*gradient.shape[:2], 2 * axes))
        threaded(_isotropic, len(cells), 2 * cells.size, gradient, law, zones, cells, size(axes))
        tensor = self._recovery.average(cells)
        return _von_mises(tensor) if name == "von_mises" else _in_space(tensor, self.mesh.frame)


@kernel
def _isotropic(start: int, stop: int, gradient: Array, law: Array, zones: Array, result: Array, axes: Size) -> None:
    """a tr(ε) I + b ε, with c tr(ε) across a flat mesh, in VTK's order; (a, b, c) is the zone's law."""
    g, out, d = pointer(gradient), pointer(result), len(axes)
    for cell in range(start, stop):
        a, b, c = law[zones[cell], 0], law[zones[cell], 1], law[zones[cell], 2]
        for site in range(cell * gradient.shape[1], (cell + 1) * gradient.shape[1]):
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


def _in_space(tensor: Array, frame: Array) -> Array:
    """Six components along x, y and z from the four along a flat mesh's own axes."""
    if len(frame) == 3:
        return tensor
    e = np.array([*frame, np.cross(*frame)])
    dyads = [np.outer(e[i], e[i]) for i in range(3)] + [np.outer(e[0], e[1]) + np.outer(e[1], e[0])]
    return tensor @ np.array(dyads)[:, _TENSOR_ROWS, _TENSOR_COLUMNS]
