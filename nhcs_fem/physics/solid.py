"""What the laws of solids share: their strain, keys, supports, loads and derived fields.

A *solid* is any elastic body. It is in equilibrium if −div σ = b. Its mesh is 3D, or a flat mesh in
plane stress, in plane strain, or as the section of a body of revolution. A subclass of `SolidLaw`
says how the stress σ follows from the strain.

A symmetric tensor has two forms here. In the *strain basis* of `dec.energy.strain_basis` it is a
trace followed by deviators. As *components* it has VTK's order, XX YY ZZ XY YZ XZ, of which a flat
mesh has the first four. ZZ is then the component normal to the mesh, or the hoop component. The
property `components`, by contrast, names the entries of the displacement.

A *table* is the section of a case file that describes one region or one boundary.
"""

from abc import abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add
from typing import ClassVar, Self

import numpy as np

from nhcs_fem.dec.complex import SimplicialComplex
from nhcs_fem.dec.energy import EnergyForm, elastic_form, strain_basis
from nhcs_fem.mesh.geometry import rigid_body_modes
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.physics.axisymmetry import AXISYMMETRIC, check_axisymmetric_section
from nhcs_fem.physics.floating import (
    describe_component,
    describe_free_motion,
    find_floating_component,
)
from nhcs_fem.physics.keys import JUMP, ROLLER, DirichletKey, EntryCounts, KeySpec, TableValues
from nhcs_fem.physics.law import (
    THERMAL_OUT_OF_PLANE_ENTRY,
    THERMAL_STRAIN_ENTRIES,
    Law,
    MaterialField,
    PeakQuantity,
    Recover,
)
from nhcs_fem.physics.orientation import ORIENTATION_KEYS
from nhcs_fem.utils.arrays import FloatArray, SparseMatrix
from nhcs_fem.utils.compiled import kernel
from nhcs_fem.utils.errors import InputError, join_names

# The values of the case file's key `plane`.
PLANES = ("stress", "strain", AXISYMMETRIC)

# The row and the column of each of a symmetric tensor's six components.
TENSOR_ROWS = [0, 1, 2, 0, 1, 0]
TENSOR_COLUMNS = [0, 1, 2, 1, 2, 2]
ZZ_INDEX = 2  # the index of the component ZZ

_COMPONENT_KEYS = ("ux", "uy", "uz")
_ONE_VALUE_OR_ONE_PER_AXIS = ((), (2,), (3,))
_ONE_VALUE_OR_ONE_PER_AXIS_PAIR = ((), (3,))  # in the order 12, 23, 13

# This maps the flattened 2 x 3 gradient of an axisymmetric body to a flattened 3 x 3 tensor:
#
#     [[a, b, u_r / r],         [[a, b, 0      ],
#      [c, d, unused ]]    to    [c, d, 0      ],
#                                [0, 0, u_r / r]]
_AXISYMMETRIC_TO_SQUARE = np.zeros((6, 9))
_AXISYMMETRIC_TO_SQUARE[[0, 1, 3, 4], [0, 1, 3, 4]] = 1  # a, b, c and d
_AXISYMMETRIC_TO_SQUARE[2, 8] = 1  # the hoop strain
# In an axisymmetric body, y runs along the axis.
_AXIAL = 1


@dataclass(frozen=True, eq=False)
class SolidLaw(Law):
    """A law whose unknown is a displacement, with the strain ε = sym(grad u) in the strain basis.

    A subclass defines `reference_form`, `material_basis`, `coefficients`, `thermal_strain` and
    `_tensor_components`.

    Attributes
    ----------
    plane
        One of `PLANES`, or "solid" for a 3D mesh.
    """

    plane: str = "solid"

    name = "elasticity"
    unknown_name = "displacement"
    derived_field_names = ("stress", "strain", "von_mises")
    peak_quantity = PeakQuantity(field_name="von_mises", label="stress")
    region_keys: ClassVar[Mapping[str, KeySpec]] = {
        "young": KeySpec(
            required=True,
            low=0,
            requirement="positive",
            is_modulus=True,
            shapes=_ONE_VALUE_OR_ONE_PER_AXIS,
        ),
        # These bounds are for an isotropic material. `Orthotropic` removes them.
        "poisson": KeySpec(
            required=True,
            low=-1,
            high=0.5,
            requirement="above -1 and below 0.5",
            shapes=_ONE_VALUE_OR_ONE_PER_AXIS_PAIR,
        ),
        "shear": KeySpec(
            low=0, requirement="positive", is_modulus=True, shapes=_ONE_VALUE_OR_ONE_PER_AXIS_PAIR
        ),
        **ORIENTATION_KEYS,
        "expansion": KeySpec(shapes=_ONE_VALUE_OR_ONE_PER_AXIS),
        "temperature": KeySpec(),
        "body_force": KeySpec(is_vector=True),
        "thickness": KeySpec(default=1, low=0, requirement="positive"),
        "density": KeySpec(low=0, requirement="positive"),
    }
    boundary_keys: ClassVar[Mapping[str, KeySpec]] = {
        "displacement": KeySpec(is_vector=True),
        **dict.fromkeys(_COMPONENT_KEYS, KeySpec()),
        ROLLER: KeySpec(),  # "un", the displacement along the normal
        JUMP: KeySpec(is_vector=True),  # the difference of u between two periodic faces
        "traction": KeySpec(is_vector=True),
        "pressure": KeySpec(),
        "force": KeySpec(is_vector=True),
    }
    # The thickness is among these because assembly multiplies the coefficients by it.
    material_keys = ("young", "poisson", "thickness", "shear", *ORIENTATION_KEYS)
    mass_key = "density"
    time_order = 2

    @classmethod
    def for_mesh(cls, mesh: Mesh, error_context: str, plane: str | None) -> Self:
        """Build the law for a 3D or a flat mesh. The default for a flat mesh is plane stress."""
        if mesh.is_surface_in_space:
            raise InputError(
                f"{error_context}{mesh.name} is a curved surface, and elasticity needs a flat mesh "
                "or a solid. Shells are not supported: mesh the volume."
            )
        if mesh.dimension == 3:
            if plane:
                raise InputError(
                    f"{error_context}plane is for flat meshes, and {mesh.name} is a solid. "
                    "Remove it."
                )
            return cls(mesh.frame, "solid")
        if plane == AXISYMMETRIC:
            check_axisymmetric_section(mesh, error_context)
        return cls(mesh.frame, plane or "stress")

    def inherited_keys(
        self, earlier_keys: Collection[str], entry_counts: EntryCounts
    ) -> Collection[str]:
        """Inherit every key, except `shear` where one value of `young` makes a region isotropic."""
        if entry_counts.get("young") == 1:
            return [key for key in earlier_keys if key != "shear"]
        return list(earlier_keys)

    # Kinematics

    @cached_property
    def components(self) -> tuple[str, ...]:
        """The keys of the displacement along the mesh's own axes.

        A mesh in the xz-plane has ux and uz, for example. A flat mesh in a tilted plane has ux and
        uy, which then act along the two rows of its `frame`.
        """
        is_aligned = (self.frame.max(axis=1) == 1).all()
        if not is_aligned:
            return _COMPONENT_KEYS[:2]
        return tuple(_COMPONENT_KEYS[axis] for axis in self.frame.argmax(axis=1))

    @property
    def strain_dimension(self) -> int:
        """The size of the strain tensor that u gives: 2 in plane stress or strain, or else 3."""
        if self.coordinate_system.has_hoop_strain:
            return 3
        return self.dofs_per_node

    @property
    def tensor_component_count(self) -> int:
        """The number of a symmetric tensor's components: 4 on a flat mesh, and 6 in 3D."""
        return 6 if self.dofs_per_node == 3 else 4

    @cached_property
    def strain_operator(self) -> FloatArray:
        """B, whose rows are the tensors of the strain basis. Shape: (strains, components, axes)."""
        if self.coordinate_system.has_hoop_strain:
            # A body of revolution has no shear in the hoop direction z. That leaves the trace, the
            # two diagonal deviators and the shear xy, which come first in the basis.
            return self.from_square_tensor(strain_basis(3)[:4])
        return strain_basis(self.dofs_per_node)

    def to_square_tensor(self, gradient: FloatArray) -> FloatArray:
        """Write grad u as a square matrix, with any hoop strain as its last diagonal entry."""
        if not self.coordinate_system.has_hoop_strain:
            return gradient
        tensor = gradient.reshape(-1, 6) @ _AXISYMMETRIC_TO_SQUARE
        return tensor.reshape(*gradient.shape[:-2], 3, 3)

    def from_square_tensor(self, tensor: FloatArray) -> FloatArray:
        """Write a square matrix in the shape of grad u, which undoes `to_square_tensor`.

        The unused entry of an axisymmetric gradient becomes zero.
        """
        if not self.coordinate_system.has_hoop_strain:
            return tensor
        gradient = tensor.reshape(-1, 9) @ _AXISYMMETRIC_TO_SQUARE.T
        return gradient.reshape(*tensor.shape[:-2], 2, 3)

    def near_null_space(self, coordinates: FloatArray) -> FloatArray:
        """Return the translations, and the rotations about the first point."""
        return rigid_body_modes(coordinates - coordinates[0])

    def rigid_body_modes(self, coordinates: FloatArray) -> FloatArray:
        """Return the translations and rotations, or a body of revolution's axial translation."""
        modes = self.near_null_space(coordinates)
        if self.coordinate_system.is_axisymmetric:
            return modes[:, :, _AXIAL : _AXIAL + 1]
        return modes

    def energy_form(self, complex_: SimplicialComplex) -> EnergyForm:
        return elastic_form(complex_)

    # Material

    def thickness(self, table: TableValues) -> FloatArray:
        return table("thickness")

    def material_constants(self, material: FloatArray) -> dict[str, FloatArray]:
        """Return E and ν.

        An anisotropic material gives those of the isotropic one that has the same stiffness for the
        trace, and the same mean stiffness for the deviators.
        """
        bulk = material[:, 0]  # the 2D bulk modulus in plane stress or plane strain
        twice_shear = self.diagonal_coefficients(material)[:, 1:].mean(axis=1)
        lame_ratio = bulk / twice_shear - 1 / self.strain_dimension  # λ / 2μ
        if self.plane == "stress":
            poisson = lame_ratio / (1 + lame_ratio)
        else:
            poisson = lame_ratio / (1 + 2 * lame_ratio)
        return {"young": twice_shear * (1 + poisson), "poisson": poisson}

    # Supports and loads

    def check_boundary(
        self, keys: Collection[str], codimension: int, is_outer: bool, table_name: str
    ) -> None:
        """Require that supports do not clash, and that a key which needs a normal has one."""
        for key in (*_COMPONENT_KEYS, ROLLER):
            if key not in keys:
                continue
            if key not in (*self.components, ROLLER):
                raise InputError(
                    f"{table_name} {key} is out of the mesh's plane. "
                    f"Use: {join_names(self.components)}."
                )
            if "displacement" in keys:
                raise InputError(f"{table_name} has both displacement and {key}. Keep one.")
        if ROLLER in keys and not (codimension == 1 and is_outer):
            raise InputError(
                f"{table_name} {ROLLER}, the normal displacement, needs facets of the outer "
                f"boundary, which have a normal. Use {join_names(self.components)}."
            )
        for key in ("traction", "pressure"):
            if key in keys and codimension != 1:
                raise InputError(
                    f"{table_name} {key} needs a group of dimension {self.dofs_per_node - 1}, not "
                    f"{self.dofs_per_node - codimension}. Use force."
                )
        if "pressure" in keys and not is_outer:
            raise InputError(
                f"{table_name} pressure has no direction inside the mesh. Use traction."
            )

    def dirichlet_components(self, keys: Collection[str]) -> dict[int, DirichletKey]:
        """Fix every component for `displacement`, and one each for `ux`, `uy` and `uz`."""
        if "displacement" in keys:
            return {axis: DirichletKey("displacement", axis) for axis in range(self.dofs_per_node)}
        return {axis: DirichletKey(key) for axis, key in enumerate(self.components) if key in keys}

    def body_load(self, table: TableValues) -> list[FloatArray]:
        """Return the body force times the thickness."""
        if "body_force" not in table:
            return []
        axes = range(self.dofs_per_node)
        return [table("body_force", axis) * table("thickness") for axis in axes]

    def boundary_load(self, table: TableValues) -> list[FloatArray]:
        """Add up the traction, the pressure, and the total force spread evenly over the group."""
        axes = range(self.dofs_per_node)
        loads: list[list[FloatArray]] = []
        if "traction" in table:
            loads.append([table("traction", axis) * table("thickness") for axis in axes])
        # At large deflection a pressure is a follower load, so it is part of the residual instead.
        if "pressure" in table and not self.is_hyperelastic:
            normal_load = -table("pressure") * table("thickness")
            loads.append([normal_load * table.normals[:, axis, None] for axis in axes])
        if "force" in table:
            loads.append([table("force", axis) / table.measure for axis in axes])
        return [reduce(add, loads_along_axis) for loads_along_axis in zip(*loads, strict=True)]

    def describe_floating_part(self, mesh: Mesh, constraint_rows: SparseMatrix) -> str:
        """Describe a rigid-body motion that the supports allow, and how to prevent it."""
        if self.coordinate_system.is_axisymmetric:
            axial_rows = constraint_rows[:, _AXIAL :: self.dofs_per_node]
            floating_part = find_floating_component(mesh, axial_rows)
            if floating_part is None:
                return ""
            return (
                f"{describe_component(mesh, floating_part)} is floating: it is free to slide along "
                f"its axis. Hold it with {self.components[_AXIAL]}."
            )
        motion = describe_free_motion(mesh, constraint_rows)
        if not motion:
            return ""
        return f"{motion}. Hold it with displacement, or with any of {join_names(self.components)}."

    # Derived fields

    def derived_field(
        self, name: str, gradient: FloatArray, material: MaterialField, recover: Recover
    ) -> FloatArray:
        """Compute the stress or the total strain (nodes, 6), or the von Mises stress (nodes,)."""
        is_strain = name == "strain"
        tensor = self._tensor_components(gradient, material, is_strain=is_strain)
        if material.thermal_strain is not None:
            if is_strain:
                to_components = self.basis_to_components(is_strain=True)
                tensor += material.thermal_strain[..., THERMAL_STRAIN_ENTRIES] @ to_components
            if self._has_out_of_plane_response(is_strain=is_strain):
                tensor[..., ZZ_INDEX] += material.thermal_strain[..., THERMAL_OUT_OF_PLANE_ENTRY]
        tensor = recover(tensor)
        if name == "von_mises":
            return _von_mises(tensor)
        if self.dofs_per_node == 3:
            return tensor
        return tensor @ self._plane_to_global_components

    @abstractmethod
    def _tensor_components(
        self, gradient: FloatArray, material: MaterialField, *, is_strain: bool
    ) -> FloatArray:
        """Compute the elastic strain, or else the stress, along the mesh's own axes.

        `gradient` and `material` are as for `derived_field`. Shape: (cells, points, 4 or 6).
        """

    def _has_out_of_plane_response(self, *, is_strain: bool) -> bool:
        """Tell whether a plane problem has a non-zero ZZ of the strain, or else of the stress.

        In plane *stress* it is the strain that has one, because the thickness changes. In plane
        *strain* it is the stress, which prevents that change.
        """
        if is_strain:
            return self.plane == "stress"
        return self.plane == "strain"

    def basis_to_components(self, *, is_strain: bool) -> FloatArray:
        """Return the map from the strain basis to components. Shape: (strains, 4 or 6).

        With the basis tensors Tᵢ, a stress is Σ σᵢ Tᵢ. A strain has εᵢ = Tᵢ : ε, so that it is
        Σ εᵢ Tᵢ / |Tᵢ|².
        """
        padding = (0, 3 - self.strain_dimension)
        basis = np.pad(self.to_square_tensor(self.strain_operator), [(0, 0), padding, padding])
        count = self.tensor_component_count
        components = basis[:, TENSOR_ROWS[:count], TENSOR_COLUMNS[:count]]
        if is_strain:
            return components / (basis**2).sum(axis=(1, 2))[:, None]
        return components

    @cached_property
    def _plane_to_global_components(self) -> FloatArray:
        """The map from four components along a flat mesh's axes to six along x, y and z."""
        first, second = self.frame
        normal = np.cross(first, second)
        dyads = [
            np.outer(first, first),
            np.outer(second, second),
            np.outer(normal, normal),
            np.outer(first, second) + np.outer(second, first),
        ]
        return np.array(dyads)[:, TENSOR_ROWS, TENSOR_COLUMNS]


@kernel
def _von_mises(stress: FloatArray) -> FloatArray:
    """Compute the von Mises stress from the components (nodes, 4 or 6)."""
    von_mises = np.empty(len(stress))
    for node in range(len(stress)):
        xx = stress[node, 0]
        yy = stress[node, 1]
        zz = stress[node, 2]
        von_mises_squared = ((xx - yy) ** 2 + (yy - zz) ** 2 + (zz - xx) ** 2) / 2
        for shear in range(3, stress.shape[1]):
            von_mises_squared += 3 * stress[node, shear] ** 2
        von_mises[node] = np.sqrt(von_mises_squared)
    return von_mises
