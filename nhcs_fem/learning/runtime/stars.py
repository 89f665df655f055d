"""The learned Hodge stars, assembled into stiffness and mass matrices.

Each cell's stiffness matrix is (G B)ᵀ C (G B). Here B gives the cell's strain, C is its material,
and G is a learned matrix. Diagonal stars have no G, and their weights scale the rows of B instead.
"""

from functools import cached_property

import numpy as np

from nhcs_fem.discrete.assembly import stiffness_with_row_sums
from nhcs_fem.discrete.terms.linear import RobinTerm
from nhcs_fem.learning.geometry.model_geometry import ModelGeometry
from nhcs_fem.learning.runtime.mass import assemble_mass, mass_entries
from nhcs_fem.learning.weights import Weights
from nhcs_fem.linalg.block_matrix import BlockMatrix
from nhcs_fem.linalg.equations import StiffnessMatrix
from nhcs_fem.utils.arrays import FloatArray, IndexArray, SparseMatrix
from nhcs_fem.utils.compiled import (
    StaticSize,
    inline_kernel,
    kernel,
    pointer,
    stack_array,
    static_size,
)


class AssembledStars:
    """Learned Hodge stars in the form that an `Operator` takes, like those of linear elements.

    Parameters
    ----------
    geometry, weights
        The model's fixed matrices and its learned numbers.
    cell_rows : (cells, rows, degrees of freedom of a cell)
        The matrix B of each cell.
    material_basis : (terms, rows, rows)
        The matrices Cᵢ, of which the material is the combination C = Σ cᵢ Cᵢ.
    term_index : (rows,)
        The coefficient cᵢ that multiplies each row of an isotropic material.
    """

    is_geometric = False

    def __init__(
        self,
        geometry: ModelGeometry,
        weights: Weights,
        cell_rows: FloatArray,
        material_basis: FloatArray,
        term_index: IndexArray,
    ) -> None:
        self.geometry = geometry
        self.weights = weights
        self.strain_map = weights.stars
        self.term_index = term_index
        self._cell_rows = cell_rows
        self._material_basis = material_basis

    @cached_property
    def strain(self) -> SparseMatrix:
        """The matrix G B on the whole mesh. Shape: (cells * rows, degrees of freedom)."""
        if self.strain_map is None:
            return self.geometry.assemble_rows(self._cell_rows)
        return self.geometry.assemble_rows(self.strain_map @ self._cell_rows)

    @cached_property
    def divergence(self) -> SparseMatrix:
        """The transpose of `strain`, which takes the cells' stresses to nodal forces."""
        return self.strain.T.tocsr()

    def stiffness(self, material: FloatArray, robin: RobinTerm) -> StiffnessMatrix:
        """Assemble the stiffness matrix for one query's material (materials, coefficients)."""
        geometry = self.geometry
        slots = geometry.topology.slots
        cell_material = material[geometry.discretisation.material_index] * self.weights.stiffening
        blocks = self._material_blocks(material, cell_material)

        row_sums = robin.row_sums()
        if len(robin.transfer):
            blocks[slots.diagonal, 0, 0] += row_sums
        absorption = geometry.law.absorption(cell_material)
        if absorption.any():
            blocks[:, 0, 0] += mass_entries(geometry, self.weights, absorption)
            lumped_absorption = geometry.mass_to_vertices @ absorption
            row_sums = row_sums + self.weights.vertex_mass * lumped_absorption
        return self._with_row_sums(BlockMatrix(slots.pattern, blocks), row_sums)

    def _material_blocks(self, material: FloatArray, cell_material: FloatArray) -> FloatArray:
        """Return the blocks of Σ (G B)ᵀ C (G B), given the material by region and by cell."""
        return self._assemble_cells(cell_material)

    def _assemble_cells(self, cell_material: FloatArray) -> FloatArray:
        """Sum the cells' stiffness matrices. Shape: (stored blocks, components, components)."""
        slots = self.geometry.topology.slots
        dofs_per_node = self.geometry.law.dofs_per_node
        row_count = len(self.term_index)
        if self.strain_map is None:
            strain_maps = np.eye(row_count)[None]
        else:
            strain_maps = np.ascontiguousarray(self.strain_map)
        blocks = np.zeros((len(slots.pattern.columns), dofs_per_node, dofs_per_node))
        _add_cell_matrices(
            slots.cells,
            self._cell_rows,
            strain_maps,
            cell_material,
            self._material_basis,
            blocks,
            static_size(self.geometry.mesh.dimension + 1),
            static_size(dofs_per_node),
            static_size(row_count),
        )
        return blocks

    def _with_row_sums(self, matrix: BlockMatrix, row_sums: FloatArray) -> StiffnessMatrix:
        """Attach the exact row sums, so that a constant offset cancels out of the residual."""
        return stiffness_with_row_sums(matrix, row_sums, self.geometry.law)

    def coarse_level(self, material: FloatArray, robin: RobinTerm) -> None:
        """Offer multigrid no space of lower order, since these elements are linear."""
        return None

    def mass(self, density: FloatArray) -> BlockMatrix:
        """Assemble one component's mass matrix, for a density of shape (cells or 1, 1)."""
        cell_density = np.broadcast_to(density[:, 0], len(self.geometry.mesh.cells))
        return assemble_mass(self.geometry, self.weights, cell_density)


class AssembledFullStars(AssembledStars):
    """Hodge stars with a full matrix G on each cell's strain."""

    def __init__(self, geometry: ModelGeometry, weights: Weights) -> None:
        super().__init__(
            geometry,
            weights,
            cell_rows=geometry.strain_rows,
            material_basis=geometry.law.material_basis,
            term_index=geometry.law.diagonal_term_index,
        )


class SuperposedFullStars(AssembledFullStars):
    """Full stars that give the stiffness matrices of many queries, which have few materials.

    The matrix is linear in each coefficient of each material. So one matrix is assembled for each
    coefficient, and a query's matrix is a combination of those.
    """

    @cached_property
    def _unit_blocks(self) -> FloatArray:
        """The blocks for a unit value of each coefficient. Shape: (materials * terms, ...)."""
        discretisation = self.geometry.discretisation
        term_count = len(self._material_basis)
        unit_blocks = []
        for material_index, term in np.ndindex(discretisation.material_count, term_count):
            has_material = discretisation.material_index == material_index
            cell_material = np.zeros_like(self.weights.stiffening)
            cell_material[has_material, term] = self.weights.stiffening[has_material, term]
            unit_blocks.append(self._assemble_cells(cell_material))
        return np.stack(unit_blocks)

    def _material_blocks(self, material: FloatArray, cell_material: FloatArray) -> FloatArray:
        coefficients = self.geometry.law.stiffness_coefficients(material).ravel()
        return np.tensordot(coefficients, self._unit_blocks, axes=1)


class AssembledDiagonalStars(AssembledStars):
    """Hodge stars with one weight on each vertex and one on each edge."""

    def __init__(self, geometry: ModelGeometry, weights: Weights) -> None:
        form = geometry.energy_form
        # Each Cᵢ is diagonal, with a one in every row that belongs to term i.
        is_row_of_term = np.eye(len(geometry.law.material_basis))[:, form.term_index]
        material_basis = is_row_of_term[:, :, None] * np.eye(len(form.term_index))
        super().__init__(
            geometry,
            weights,
            cell_rows=form.cell_matrices(
                geometry.topology.complex, weights.edge_scale, weights.vertex_scale
            ),
            material_basis=np.ascontiguousarray(material_basis),
            term_index=form.term_index,
        )


class AssembledPaperStars(AssembledDiagonalStars):
    """The paper's diagonal stars. Their B₀ is learned, so even a constant field has an energy."""

    def _with_row_sums(self, matrix: BlockMatrix, row_sums: FloatArray) -> StiffnessMatrix:
        return StiffnessMatrix.from_entries(matrix)


@kernel
def _add_cell_matrices(
    cell_slots: IndexArray,
    cell_rows: FloatArray,
    strain_maps: FloatArray,
    cell_material: FloatArray,
    material_basis: FloatArray,
    blocks: FloatArray,
    corners: StaticSize,
    components: StaticSize,
    rows: StaticSize,
) -> None:
    """Add (G B)ᵀ C (G B) of every cell to `blocks`. A single G may serve all the cells."""
    corner_count = len(corners)
    component_count = len(components)
    row_count = len(rows)
    square_size = row_count * row_count
    slots = pointer(cell_slots)
    all_rows = pointer(cell_rows)
    all_maps = pointer(strain_maps)
    basis = pointer(material_basis)
    entries = pointer(blocks)
    constitutive = stack_array(blocks, rows, rows)  # C
    strain = stack_array(blocks, rows, corners, components)  # G B
    stress = stack_array(blocks, rows, corners, components)  # C G B

    for cell in range(len(cell_rows)):
        for i in range(square_size):
            constitutive[i] = 0
        for term in range(len(material_basis)):
            for i in range(square_size):
                constitutive[i] += cell_material[cell, term] * basis[term * square_size + i]

        map_start = min(cell, len(strain_maps) - 1) * square_size
        rows_start = cell * row_count * corner_count * component_count
        _multiply(strain, all_maps, map_start, all_rows, rows_start, corners, components, rows)
        _multiply(stress, constitutive, 0, strain, 0, corners, components, rows)

        # The block that couples the cell's corners a and b has the entries (i, j).
        for a in range(corner_count):
            for b in range(corner_count):
                slot = slots[(cell * corner_count + a) * corner_count + b]
                block_start = slot * component_count * component_count
                for i in range(component_count):
                    for j in range(component_count):
                        total = 0.0
                        for row in range(row_count):
                            left = strain[(row * corner_count + a) * component_count + i]
                            right = stress[(row * corner_count + b) * component_count + j]
                            total += left * right
                        entries[block_start + i * component_count + j] += total


@inline_kernel
def _multiply(
    product: FloatArray,
    left: FloatArray,
    left_start: int,
    right: FloatArray,
    right_start: int,
    corners: StaticSize,
    components: StaticSize,
    rows: StaticSize,
) -> None:
    """Multiply a square matrix by a matrix like B. Each is stored flat, from its start."""
    row_count = len(rows)
    column_count = len(corners) * len(components)
    for i in range(row_count):
        for j in range(column_count):
            total = 0.0
            for k in range(row_count):
                total += (
                    left[left_start + i * row_count + k] * right[right_start + k * column_count + j]
                )
            product[i * column_count + j] = total
