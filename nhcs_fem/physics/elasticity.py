"""Linear isotropic elasticity: plane stress, plane strain, bodies of revolution and solids."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from nhcs_fem.dec.complex import SimplicialComplex
from nhcs_fem.dec.energy import EnergyForm, elastic_form, strain_basis
from nhcs_fem.mesh.geometry import rigid_body_modes
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.physics.axisymmetry import AXISYMMETRIC, check_axisymmetric_section
from nhcs_fem.physics.floating import component_name, free_motion, ungrounded
from nhcs_fem.physics.law import (
    JUMP,
    ROLLER,
    DirichletKey,
    KeySpec,
    Law,
    MaterialField,
    Recover,
    TableValues,
)
from nhcs_fem.physics.orientation import ORIENTATION
from nhcs_fem.utils.arrays import Array, SparseMatrix
from nhcs_fem.utils.compiled import StaticSize, kernel, pointer, run_threaded, static_size
from nhcs_fem.utils.errors import InputError, join_names

PLANES = ("stress", "strain", AXISYMMETRIC)
_BY_AXIS = (), (2,), (3,)
_AXIS_KEYS = ("ux", "uy", "uz")
_SPATIAL = (
    np.eye(9)[[0, 1, 8, 3, 4, 5]] * (np.arange(6) < 5)[:, None]
)  # (a section's gradient, a solid's)
TENSOR_ROWS, TENSOR_COLUMNS = (
    [0, 1, 2, 0, 1, 0],
    [0, 1, 2, 1, 2, 2],
)  # VTK's order: XX YY ZZ XY YZ XZ


@dataclass(frozen=True, eq=False)
class LinearElastic(Law):
    """The strain is a trace and deviators. Their terms have the bulk modulus and twice the shear modulus."""

    plane: str = "solid"  # or one of PLANES

    name, unknown_name, derived_field_names, reference_form = (
        "elasticity",
        "displacement",
        ("stress", "strain", "von_mises"),
        "elasticity",
    )
    region_keys: ClassVar[Mapping[str, KeySpec]] = {
        "young": KeySpec(
            required=True, low=0, requirement="positive", is_modulus=True, shapes=_BY_AXIS
        ),
        "poisson": KeySpec(
            required=True, low=-1, high=0.5, requirement="above -1 and below 0.5", shapes=((), (3,))
        ),
        "shear": KeySpec(low=0, requirement="positive", is_modulus=True, shapes=((), (3,))),
        **ORIENTATION,
        "expansion": KeySpec(shapes=_BY_AXIS),
        "temperature": KeySpec(),
        "body_force": KeySpec(is_vector=True),
        "thickness": KeySpec(default=1, low=0, requirement="positive"),
        "density": KeySpec(low=0, requirement="positive"),
    }
    boundary_keys: ClassVar[Mapping[str, KeySpec]] = {
        "displacement": KeySpec(is_vector=True),
        **dict.fromkeys((*_AXIS_KEYS, ROLLER), KeySpec()),
        JUMP: KeySpec(is_vector=True),
        "traction": KeySpec(is_vector=True),
        "pressure": KeySpec(),
        "force": KeySpec(is_vector=True),
    }
    material_keys, peak_quantity = (
        ("young", "poisson", "thickness", "shear", *ORIENTATION),
        ("von_mises", "stress"),
    )
    mass_key, time_order = "density", 2

    @classmethod
    def for_mesh(cls, mesh: Mesh, error_context: str, plane: str | None) -> Self:
        if mesh.is_surface_in_space:
            raise InputError(
                f"{error_context}{mesh.name} is a curved surface, and elasticity needs a flat mesh or a solid. "
                "Shells are not supported: mesh the volume."
            )
        if mesh.dimension == 3 and plane:
            raise InputError(
                f"{error_context}plane is for flat meshes, and {mesh.name} is a solid. Remove it."
            )
        if plane == AXISYMMETRIC:
            check_axisymmetric_section(mesh, error_context)
        return cls(mesh.frame, "solid" if mesh.dimension == 3 else plane or "stress")

    def for_materials(self, mesh: Mesh, materials: Sequence[tuple[str, Mapping[str, int]]]) -> Law:
        from nhcs_fem.physics.orthotropy import (  # which builds on this class
            Orthotropic,
            check_lists,
        )

        listed = [check_lists(self, keys, where) for where, keys in materials]
        return Orthotropic(self.frame, self.plane) if any(listed) else self

    def inherited_keys(self, under: Collection[str], own: Mapping[str, int]) -> Collection[str]:
        """One `young` makes a region isotropic."""
        return [key for key in under if key != "shear" or own.get("young") != 1]

    @property
    def strain_dimension(self) -> int:
        """The axes along which a displacement strains it."""
        return self.dofs_per_node + self.coordinate_system.has_hoop_strain

    def to_square_tensor(self, gradient: Array) -> Array:
        """Grad u as a square matrix, which in a ring has the hoop's stretch as its last entry."""
        return (
            np.asarray((gradient.reshape(-1, 6) @ _SPATIAL).reshape(*gradient.shape[:-2], 3, 3))
            if self.coordinate_system.has_hoop_strain
            else gradient
        )

    def from_square_tensor(self, tensor: Array) -> Array:
        """The way back."""
        return (
            np.asarray((tensor.reshape(-1, 9) @ _SPATIAL.T).reshape(*tensor.shape[:-2], 2, 3))
            if self.coordinate_system.has_hoop_strain
            else tensor
        )

    @cached_property
    def components(self) -> tuple[str, ...]:
        aligned = (self.frame.max(axis=1) == 1).all()
        return tuple(
            _AXIS_KEYS[axis] for axis in (self.frame.argmax(axis=1) if aligned else (0, 1))
        )

    @cached_property
    def strain_operator(self) -> Array:
        return (
            self.from_square_tensor(strain_basis(3)[:4])
            if self.coordinate_system.has_hoop_strain
            else strain_basis(self.dofs_per_node)
        )

    @cached_property
    def material_basis(self) -> Array:
        is_trace = np.arange(len(self.strain_operator)) == 0
        return np.array([np.diag(is_trace), np.diag(~is_trace)], dtype=float)

    def near_null_space(self, coordinates: Array) -> Array:
        return rigid_body_modes(coordinates - coordinates[0])

    def rigid_body_modes(self, coordinates: Array) -> Array:
        """A ring can only slide along its axis."""
        return self.near_null_space(coordinates)[
            :, :, slice(1, 2) if self.coordinate_system.is_axisymmetric else slice(None)
        ]

    def energy_form(self, complex_: SimplicialComplex) -> EnergyForm:
        return elastic_form(complex_)

    def coefficients(self, data: TableValues) -> list[Array]:
        nu = data("poisson")
        twice_shear = data("young") / (1 + nu)
        lame = twice_shear * nu / (1 - nu if self.plane == "stress" else 1 - 2 * nu)
        return [lame + twice_shear / self.strain_dimension, twice_shear]

    def thermal_strain(self, data: TableValues) -> Array:
        """In plane strain, what it cannot do across the mesh it partly does within it."""
        free, held = data("expansion") * data("temperature"), self.plane == "strain"
        trace = self.strain_dimension * free * (1 + data("poisson") if held else 1)
        across = -data("young") * free if held else free * (self.plane == "stress")
        return np.stack(
            np.broadcast_arrays(trace, *[0] * (len(self.strain_operator) - 1), across), axis=1
        )

    def thickness(self, data: TableValues) -> Array:
        return data("thickness")

    def material_constants(self, moduli: Array) -> dict[str, Array]:
        """Of an anisotropic material, those of the nearest isotropic one."""
        bulk, twice_shear = moduli[:, 0], self.diagonal_coefficients(moduli)[:, 1:].mean(axis=1)
        ratio = bulk / twice_shear - 1 / self.strain_dimension  # λ / 2μ
        nu = ratio / (1 + ratio if self.plane == "stress" else 1 + 2 * ratio)
        return {"young": twice_shear * (1 + nu), "poisson": nu}

    def check_boundary(
        self, keys: Collection[str], codimension: int, outer: bool, where: str
    ) -> None:
        for key in (*_AXIS_KEYS, ROLLER):
            if key in keys and key not in (*self.components, ROLLER):
                raise InputError(
                    f"{where} {key} is out of the mesh's plane. Use: {join_names(self.components)}."
                )
            if key in keys and "displacement" in keys:
                raise InputError(f"{where} has both displacement and {key}. Keep one.")
        if ROLLER in keys and not (codimension == 1 and outer):
            raise InputError(
                f"{where} un needs facets of the outer boundary, which have a normal. Use {join_names(self.components)}."
            )
        for key in ("traction", "pressure"):
            if key in keys and codimension != 1:
                raise InputError(
                    f"{where} {key} needs a group of dimension {self.dofs_per_node - 1}, not {self.dofs_per_node - codimension}. "
                    "Use force."
                )
        if "pressure" in keys and not outer:
            raise InputError(f"{where} pressure has no direction inside the mesh. Use traction.")

    def dirichlet_components(self, keys: Collection[str]) -> dict[int, DirichletKey]:
        if "displacement" in keys:
            return {axis: DirichletKey("displacement", axis) for axis in range(self.dofs_per_node)}
        return {axis: DirichletKey(key) for axis, key in enumerate(self.components) if key in keys}

    def body_load(self, data: TableValues) -> list[Array]:
        return [
            data("body_force", axis) * data("thickness")
            for axis in range(self.dofs_per_node)
            if "body_force" in data
        ]

    def boundary_load(self, data: TableValues) -> list[Array]:
        axes, loads = range(self.dofs_per_node), []
        if "traction" in data:
            loads.append([data("traction", axis) * data("thickness") for axis in axes])
        if "pressure" in data and (pushed := self._pressure(data)):
            loads.append(pushed)
        if "force" in data:
            loads.append([data("force", axis) / data.measure for axis in axes])
        return [sum(others, first) for first, *others in zip(*loads, strict=True)]

    def _pressure(self, data: TableValues) -> list[Array]:
        return [
            -data("pressure") * data("thickness") * data.normals[:, axis, None]
            for axis in range(self.dofs_per_node)
        ]

    def describe_floating_part(self, mesh: Mesh, tied: SparseMatrix) -> str:
        if self.coordinate_system.is_axisymmetric:
            if (component := ungrounded(mesh, tied[:, 1::2])) is None:
                return ""
            name = component_name(mesh, component)
            return f"{name} is floating: it is free to slide along its axis. Hold it with {self.components[1]}."
        motion = free_motion(mesh, tied)
        return (
            motion
            and f"{motion}. Hold it with displacement, or with any of {join_names(self.components)}."
        )

    def derived_field(
        self, name: str, gradient: Array, moduli: MaterialField, recover: Recover
    ) -> Array:
        tensor = self._tensor(name, gradient, moduli)
        if moduli.thermal_strain is not None:
            if name == "strain":
                tensor += moduli.thermal_strain[..., :-1] @ self.basis_to_components(True)
            if self.plane == ("stress" if name == "strain" else "strain"):
                tensor[..., 2] += moduli.thermal_strain[..., -1]
        tensor = recover(tensor)
        if name == "von_mises":
            return np.asarray(_von_mises(tensor))
        return tensor if self.dofs_per_node == 3 else tensor @ self._in_space

    def basis_to_components(self, strains: bool) -> Array:
        """From the law's basis to the components along the mesh's own axes, for a stress or else for `strains`."""
        basis, count = self.to_square_tensor(self.strain_operator), 2 * self.dofs_per_node
        basis = np.pad(basis, [(0, 0), *[(0, 3 - self.strain_dimension)] * 2])
        squares = (basis**2).sum(axis=(1, 2))[:, None] if strains else 1
        return np.asarray(basis[:, TENSOR_ROWS[:count], TENSOR_COLUMNS[:count]] / squares)

    def _tensor(self, name: str, gradient: Array, moduli: MaterialField) -> Array:
        """The strain, or else the stress, along the mesh's own axes. Shape: (cells, points, 4 or 6)."""
        bulk, twice_shear = moduli.coefficients.T
        lame, thin = bulk - twice_shear / self.strain_dimension, self.plane == "stress"
        if name == "strain":
            law = np.column_stack([0 * lame, np.ones_like(lame), -lame / twice_shear * thin])
        else:
            law = np.column_stack([lame, twice_shear, lame * (not thin)])
        cells, zones = (
            np.empty((*gradient.shape[:2], 2 * self.strain_dimension)),
            moduli.material_index.reshape(len(gradient), -1),
        )
        run_threaded(
            _isotropic,
            len(cells),
            2 * cells.size,
            self.to_square_tensor(gradient),
            law,
            zones,
            cells,
            static_size(self.strain_dimension),
        )
        return cells[..., : 2 * self.dofs_per_node]

    @cached_property
    def _in_space(self) -> Array:
        """To six components along x, y and z, from the four along a flat mesh's own axes."""
        e = np.array([*self.frame, np.cross(*self.frame)])
        dyads = [np.outer(e[i], e[i]) for i in range(3)] + [
            np.outer(e[0], e[1]) + np.outer(e[1], e[0])
        ]
        return np.array(dyads)[:, TENSOR_ROWS, TENSOR_COLUMNS]


@kernel
def _isotropic(
    start: int,
    stop: int,
    gradient: Array,
    law: Array,
    zones: Array,
    result: Array,
    axes: StaticSize,
) -> None:
    """a tr(ε) I + b ε, with c tr(ε) across a flat mesh, in VTK's order; (a, b, c) is the zone's law."""
    g, out, d = pointer(gradient), pointer(result), len(axes)
    for cell in range(start, stop):
        for point in range(gradient.shape[1]):
            zone, site = (
                zones[cell, min(point, zones.shape[1] - 1)],
                cell * gradient.shape[1] + point,
            )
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
