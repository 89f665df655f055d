"""The interface of a constitutive law, and the algebra that all linear laws share.

A law has the energy density

    W = ½ εᵀ C ε + ½ α u²,    ε = B : grad u,    C = Σ cᵢ Cᵢ.

The *strain* ε is a vector that is linear in grad u, and the *stress* is C ε. The same words serve
for conduction, where they are the temperature gradient and the negative of the flux. B acts on
grad u, unlike an element's strain-displacement matrix, which acts on nodal values. The coefficient
α of the reaction term is called the *absorption*. It is not the thermal expansion.

The law fixes the strain operator B and the symmetric matrices Cᵢ, which are called the *terms* of
C. (They are unrelated to the terms of a residual in `discrete/terms`.) A *material* is a row of
coefficients: the cᵢ, followed by α if the law has absorption. Each method that takes an array of
materials says which axis holds the coefficients.

A law also reads its part of a *case*, the checked description of a problem. A *table* is one
section of a case file, and a *query* is one set of values for the problem's parameters.

In the shapes below, `batch` counts queries, `components` counts the degrees of freedom at a node,
and `axes` counts the columns of grad u. Those are the mesh's axes, and in axisymmetric elasticity
one more for the hoop strain: see axisymmetry.py.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple, Self, TypeAlias

import numpy as np

from nhcs_fem.dec.complex import SimplicialComplex
from nhcs_fem.dec.energy import EnergyForm
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.physics.axisymmetry import AXISYMMETRIC, CoordinateSystem, check_axisymmetric_section
from nhcs_fem.physics.keys import (
    JUMP,
    PERIODIC,
    ROLLER,
    THERMAL_KEYS,
    DirichletKey,
    EntryCounts,
    KeySpec,
    TableValues,
)
from nhcs_fem.utils.arrays import FloatArray, IndexArray, SparseMatrix
from nhcs_fem.utils.errors import InputError

# The entries of `Law.thermal_strain` at a point: the strains, and then one out-of-plane value.
THERMAL_STRAIN_ENTRIES = slice(None, -1)
THERMAL_OUT_OF_PLANE_ENTRY = -1


class MaterialField(NamedTuple):
    """The material of one query, throughout the mesh.

    Attributes
    ----------
    coefficients : (materials, coefficients)
        One row for each distinct material. Assembly multiplies a flat mesh's coefficients by its
        thickness, but these are not multiplied.
    material_index : (cells,) or (cells, points)
        The row that each cell, or each of its Gauss points, has.
    thermal_strain : (cells, points, strains + 1), optional
        The strains, and one out-of-plane value, as `Law.thermal_strain` describes. A method that
        takes this record expects a gradient from which the thermal strain has been subtracted.
    """

    coefficients: FloatArray
    material_index: IndexArray
    thermal_strain: FloatArray | None = None


class PeakQuantity(NamedTuple):
    """The field whose largest magnitudes are reported, such as von Mises, and its label."""

    field_name: str
    label: str


# A function that smooths a field to the nodes, as in stress recovery. It maps
# (cells, points, components) to (nodes, components).
Recover: TypeAlias = Callable[[FloatArray], FloatArray]


def recover_pointwise(values: FloatArray) -> FloatArray:
    """Drop the middle axis of (nodes, 1, components): the `Recover` for values at the nodes."""
    return values[:, 0]


@dataclass(frozen=True, eq=False)
class Law(ABC):
    """A constitutive law with the energy density ½ εᵀ C ε + ½ α u², where C = Σ cᵢ Cᵢ.

    A subclass sets the class attributes and implements the abstract methods. It inherits the
    algebra that follows from its `strain_operator` and its `material_basis`. For a hyperelastic
    law, this energy and that algebra hold only at small strain.

    Attributes
    ----------
    frame : (2 or 3, 3)
        Each row is one of the mesh's own axes, as a unit vector in x, y and z.
    plane
        The case file's key of this name, such as "stress" or "axisymmetric". It is empty for a
        scalar problem that is not axisymmetric. `SolidLaw` lists the values for elasticity.
    name
        The case file's `physics`.
    unknown_name
        The name of u in a VTK file.
    derived_field_names
        The other fields of that file, which `derived_field` computes.
    peak_quantity
        Which of them has its peaks reported.
    reference_form
        The name of the weak form that the reference solver, scikit-fem's independent solve, takes
        from `reference_solvers.forms`. If it is empty, that solver assembles the
        `material_tensors`.
    region_keys, boundary_keys
        The keys that the table of a region, or of a boundary, may have.
    material_keys
        The region keys on which the cᵢ depend.
    mass_key
        The region key that multiplies the time derivative of u.
    time_order
        The order of that derivative.
    has_absorption
        Whether a material's last coefficient is α.
    is_hyperelastic
        Whether the strain is nonlinear in grad u. C is then the stiffness of the undeformed body.
    """

    frame: FloatArray
    plane: str = ""

    name: ClassVar[str]
    unknown_name: ClassVar[str]
    derived_field_names: ClassVar[tuple[str, ...]]
    peak_quantity: ClassVar[PeakQuantity]
    reference_form: ClassVar[str]
    region_keys: ClassVar[Mapping[str, KeySpec]]
    boundary_keys: ClassVar[Mapping[str, KeySpec]]
    material_keys: ClassVar[tuple[str, ...]]
    mass_key: ClassVar[str]
    time_order: ClassVar[int]
    has_absorption: ClassVar[bool] = False
    is_hyperelastic: ClassVar[bool] = False

    # Choosing the law for a case

    @classmethod
    def for_mesh(cls, mesh: Mesh, error_context: str, plane: str | None) -> Self:
        """Build the law for a mesh, or raise an InputError if it has no meaning there.

        `plane` is the case file's key, and messages start with `error_context`.
        """
        if plane not in (None, AXISYMMETRIC):
            raise InputError(
                f'{error_context}plane = "{plane}" is for elasticity only. '
                f'Remove it, or make it "{AXISYMMETRIC}".'
            )
        if plane:
            check_axisymmetric_section(mesh, error_context)
        return cls(mesh.frame, plane or "")

    def for_materials(self, mesh: Mesh, materials: Sequence[tuple[str, EntryCounts]]) -> "Law":
        """Check a case's materials, and return the law that can represent all of them.

        That is this law, or its anisotropic variant. `materials` has a pair for each region: the
        name of its table, for messages, and the number of entries of each key that it has.
        """
        return self

    def inherited_keys(
        self, earlier_keys: Collection[str], entry_counts: EntryCounts
    ) -> Collection[str]:
        """Choose which keys a region inherits from earlier tables that cover the same cells.

        `entry_counts` has the region's own keys, each with its number of entries.
        """
        return earlier_keys

    @property
    def settings(self) -> dict[str, str]:
        """The top-level keys of a case file that select this law."""
        settings = {"physics": self.name}
        if self.plane:
            settings["plane"] = self.plane
        return settings

    @cached_property
    def coordinate_system(self) -> CoordinateSystem:
        """Cartesian or axisymmetric coordinates, as `plane` says."""
        is_axisymmetric = self.plane == AXISYMMETRIC
        has_hoop_strain = is_axisymmetric and self.is_solid
        return CoordinateSystem(is_axisymmetric, has_hoop_strain)

    # What each law defines

    @property
    @abstractmethod
    def components(self) -> tuple[str, ...]:
        """The names of the degrees of freedom at a node."""

    @property
    @abstractmethod
    def strain_operator(self) -> FloatArray:
        """B, which maps grad u to ε, with orthogonal rows. Shape: (strains, components, axes)."""

    @property
    @abstractmethod
    def material_basis(self) -> FloatArray:
        """The terms Cᵢ, with those on C's diagonal first. Shape: (terms, strains, strains)."""

    @abstractmethod
    def near_null_space(self, coordinates: FloatArray) -> FloatArray:
        """Return the fields with little or no strain, which algebraic multigrid needs.

        The result has the shape (points, components, fields).
        """

    def rigid_body_modes(self, coordinates: FloatArray) -> FloatArray:
        """Return those fields of the `near_null_space` whose strain is exactly zero."""
        return self.near_null_space(coordinates)

    @abstractmethod
    def energy_form(self, complex_: SimplicialComplex) -> EnergyForm:
        """Return the stiffness matrix in the factors from which the learned model starts."""

    @abstractmethod
    def coefficients(self, table: TableValues) -> list[FloatArray]:
        """Compute the material for a unit thickness. Each entry broadcasts to (points, batch)."""

    def thermal_strain(self, table: TableValues) -> FloatArray:
        """Compute the thermal strain. Shape: (points, strains + 1, batch).

        The extra, last entry is the out-of-plane response of a flat mesh. In plane stress it is the
        thermal strain through the thickness. In plane strain it is the stress that prevents that
        strain. Otherwise it is zero. Only a law that has the `THERMAL_KEYS` needs this method.
        """
        raise NotImplementedError

    def thickness(self, table: TableValues) -> FloatArray:
        """Return the factor that turns a flat mesh's area into a volume."""
        return np.ones((1, 1))

    @abstractmethod
    def material_constants(self, material: FloatArray) -> dict[str, FloatArray]:
        """Convert materials back to the constants of a case file, such as `young`, by key.

        `material` has the shape (materials, coefficients), and each constant (materials,).
        """

    @abstractmethod
    def check_boundary(
        self, keys: Collection[str], codimension: int, is_outer: bool, table_name: str
    ) -> None:
        """Raise an InputError if a boundary's keys clash, or do not suit its group.

        The *group* is the set of points, edges or facets of the mesh that the table selects.

        Parameters
        ----------
        keys
            The keys of the boundary's table.
        codimension
            The mesh's dimension less the group's, which is 1 for facets.
        is_outer
            Whether the group lies on the mesh's outer boundary.
        table_name
            The name of the table, with which messages start.
        """

    @abstractmethod
    def dirichlet_components(self, keys: Collection[str]) -> dict[int, DirichletKey]:
        """Map each component that a boundary's keys fix to the key that gives its value."""

    @abstractmethod
    def body_load(self, table: TableValues) -> list[FloatArray]:
        """Compute each component's load per unit of a region's measure, or an empty list."""

    @abstractmethod
    def boundary_load(self, table: TableValues) -> list[FloatArray]:
        """Compute each component's load per unit of a boundary's measure, or an empty list."""

    @abstractmethod
    def describe_floating_part(self, mesh: Mesh, constraint_rows: SparseMatrix) -> str:
        """Describe a part that the constraints leave free to move, or return "" if there is none.

        `constraint_rows` has a row for each constraint, and a column for each degree of freedom at
        the vertices. A motion u is allowed if `constraint_rows @ u` is zero.
        """

    @abstractmethod
    def derived_field(
        self, name: str, gradient: FloatArray, material: MaterialField, recover: Recover
    ) -> FloatArray:
        """Compute one of the `derived_field_names` at the nodes.

        Parameters
        ----------
        gradient : (cells, points, components, axes)
            Grad u, less any thermal strain.
        material
            The material at the same points.
        recover
            Smooths values from those points to the nodes.

        Returns
        -------
        (nodes,) or (nodes, entries)
            A vector or a tensor has its entries along x, y and z.
        """

    # Keys and counts

    def constraint_keys(self, keys: Collection[str]) -> set[str]:
        """Select those of a boundary's keys that give a Dirichlet or a multi-point constraint."""
        dirichlet_keys = {source.key for source in self.dirichlet_components(keys).values()}
        multi_point_keys = {ROLLER, JUMP, PERIODIC}.intersection(keys)
        return dirichlet_keys | multi_point_keys

    @property
    def matrix_keys(self) -> tuple[str, ...]:
        """The region keys on which the stiffness matrix depends. Not every law has an "alpha"."""
        return (*self.material_keys, "alpha")

    @property
    def load_keys(self) -> list[str]:
        """The region keys that give a body load."""
        other_keys = (*self.matrix_keys, self.mass_key, *THERMAL_KEYS)
        return [key for key in self.region_keys if key not in other_keys]

    @property
    def dofs_per_node(self) -> int:
        """The number of components of u."""
        return len(self.components)

    @property
    def is_solid(self) -> bool:
        """Whether u is the displacement of an elastic body, in 2D or 3D, rather than a scalar."""
        return self.dofs_per_node > 1

    @property
    def coefficient_count(self) -> int:
        """The number of coefficients of one material."""
        if self.has_absorption:
            return len(self.material_basis) + 1
        return len(self.material_basis)

    @cached_property
    def diagonal_term_index(self) -> IndexArray:
        """The term that gives each diagonal entry of C. Shape: (strains,)."""
        diagonals = np.diagonal(self.material_basis, axis1=1, axis2=2)  # (terms, strains)
        return diagonals.argmax(axis=0)  # Each column has exactly one non-zero entry.

    @cached_property
    def diagonal_term_count(self) -> int:
        """The number of terms that are on the diagonal of C."""
        return int(self.diagonal_term_index.max()) + 1

    @cached_property
    def is_diagonal(self) -> bool:
        """Whether C has no entries off its diagonal, as for an isotropic material."""
        return self.diagonal_term_count == len(self.material_basis)

    # Parts of a material, whose shape is (materials, coefficients, ...)

    def stiffness_coefficients(self, material: FloatArray) -> FloatArray:
        """Select the cᵢ."""
        return material[:, : len(self.material_basis)]

    def diagonal_coefficients(self, material: FloatArray) -> FloatArray:
        """Select the cᵢ of the diagonal terms, which are positive."""
        return material[:, : self.diagonal_term_count]

    def reversed_diagonal_coefficients(
        self, coefficients: Sequence[FloatArray]
    ) -> list[FloatArray]:
        """Select the cᵢ of the diagonal terms from a list of coefficients, in reverse order.

        A learned model takes the first of them as a cell's stiffness. In this order, that is the
        conductivity of an isotropic conductor, or twice the shear modulus of an isotropic solid.
        """
        return list(coefficients[: self.diagonal_term_count])[::-1]

    def absorption(self, material: FloatArray) -> FloatArray:
        """Select α, which is zero for a law without absorption."""
        if self.has_absorption:
            return material[:, -1]
        return np.zeros_like(material[:, 0])

    def mean_modulus(self, material: FloatArray) -> FloatArray:
        """Compute the mean of the diagonal of C. Shape: (materials, ...)."""
        term_means = np.einsum("tii->t", self.material_basis) / len(self.strain_operator)
        return np.einsum("t,nt...->n...", term_means, self.stiffness_coefficients(material))

    def largest_modulus(self, material: FloatArray) -> FloatArray:
        """Find each query's largest conductivity or longitudinal modulus along the mesh's x-axis.

        `material` has the shape (materials, coefficients, batch), and the result (batch,).
        """
        longitudinal_terms = self.material_tensors[:, 0, 0, 0, 0]  # each term's entry xxxx
        return (longitudinal_terms @ self.stiffness_coefficients(material)).max(axis=0)

    # Gradient, strain and stress

    @cached_property
    def material_tensors(self) -> FloatArray:
        """Bᵀ Cᵢ B, which acts on grad u. Shape: (terms, components, axes, components, axes)."""
        operator = self.strain_operator
        tensors = np.einsum("sia,tsr,rjb->tiajb", operator, self.material_basis, operator)
        return np.ascontiguousarray(tensors)

    def constitutive_matrix(self, material: FloatArray) -> FloatArray:
        """Compute C: from (..., coefficients) to (..., strains, strains)."""
        return np.tensordot(material[..., : len(self.material_basis)], self.material_basis, axes=1)

    def tangent_stiffness(self, material: FloatArray) -> FloatArray:
        """Compute the tangent stiffness Bᵀ C B, which maps grad u to the flux or stress tensor.

        `material` has the shape (..., coefficients). The result is a square matrix for each
        material, which acts on the flattened grad u.
        """
        term_count = len(self.material_basis)
        matrices = self.material_tensors.reshape(term_count, self.strain_operator[0].size, -1)
        return np.tensordot(material[..., :term_count], matrices, axes=1)

    def strain_from_gradient(self, gradient: FloatArray) -> FloatArray:
        """Compute ε = B : grad u, from (..., components, axes) to (..., strains)."""
        strain_count = len(self.strain_operator)
        operator = self.strain_operator.reshape(strain_count, -1)
        strain = gradient.reshape(-1, operator.shape[1]) @ operator.T
        return strain.reshape(*gradient.shape[:-2], strain_count)

    def gradient_from_strain(self, strain: FloatArray) -> FloatArray:
        """Compute the grad u of least norm that has each `strain` (..., strains)."""
        operator = self.strain_operator.reshape(len(self.strain_operator), -1)
        pseudo_inverse = operator / (operator**2).sum(axis=1, keepdims=True)
        gradient = strain.reshape(-1, len(operator)) @ pseudo_inverse
        return gradient.reshape(*strain.shape[:-1], *self.strain_operator.shape[1:])

    def stress_from_strain(self, material: FloatArray, strain: FloatArray) -> FloatArray:
        """Compute C ε without forming C.

        Parameters
        ----------
        material : (points or 1, coefficients, ...)
        strain : (points, strains, ...)
        """
        if self.diagonal_term_count > 1:
            stress = material[:, self.diagonal_term_index] * strain
        else:
            stress = material[:, :1] * strain
        if not self.is_diagonal:
            for offset, i, j in np.argwhere(self.material_basis[self.diagonal_term_count :]):
                term = self.diagonal_term_count + offset
                stress[:, i] += self.material_basis[term, i, j] * material[:, term] * strain[:, j]
        return stress

    def gradient_from_stress(self, stress: FloatArray, material: FloatArray) -> FloatArray:
        """Compute the grad u of least norm that gives each stress in its own material.

        Parameters
        ----------
        stress : (points, strains)
        material : (points, coefficients)
        """
        if self.is_diagonal:
            return self.gradient_from_strain(stress / material[:, self.diagonal_term_index])
        strain = np.linalg.solve(self.constitutive_matrix(material), stress[..., None])[..., 0]
        return self.gradient_from_strain(strain)

    def elastic_gradient(
        self, gradient: FloatArray, thermal_strain: FloatArray | None
    ) -> FloatArray:
        """Subtract any thermal strain from grad u (cells, points, components, axes).

        The thermal strain is given at each cell's Gauss points, which may be followed by the cell's
        corners. The gradient's points must be the first of those.
        """
        if thermal_strain is None:
            return gradient
        point_count = gradient.shape[1]
        strain = thermal_strain[:, :point_count, THERMAL_STRAIN_ENTRIES]
        return gradient - self.gradient_from_strain(strain)

    # Nodal fields, with the arguments of `derived_field`

    def stress_field(
        self, gradient: FloatArray, material: MaterialField, recover: Recover
    ) -> FloatArray:
        """Compute C ε at the nodes, in the basis of the strain. Shape: (nodes, strains)."""
        coefficients = material.coefficients[material.material_index]
        coefficients = coefficients.reshape(len(gradient), -1, material.coefficients.shape[1])
        stress = self.stress_from_strain(
            coefficients.swapaxes(1, 2), self.strain_from_gradient(gradient).swapaxes(1, 2)
        )
        return recover(stress.swapaxes(1, 2))

    def intensity_field(
        self, gradient: FloatArray, material: MaterialField, recover: Recover
    ) -> FloatArray:
        """Compute the `peak_quantity` at the nodes: the von Mises stress or the flux's magnitude.

        This package calls that the *intensity*. It is not Tresca's stress intensity.
        """
        values = self.derived_field(self.peak_quantity.field_name, gradient, material, recover)
        if values.ndim == 1:
            return values
        return np.sqrt(np.einsum("ij,ij->i", values, values))
