"""The stiffness and mass matrices of ordinary linear elements.

The block of the nodes a and b is

    K_ab = Σ over their cells of  volume × grad λ_a · C · grad λ_b,

where the λ are barycentric coordinates. This equals the Hodge form of K in `dec/energy.py` before
any learning, cell by cell. The mass matrix, the absorption (the reaction term α u) and the Robin
term (convection) are lumped at the vertices.
"""

from functools import cached_property

import numpy as np

from nhcs_fem.discrete.row_assembly import (
    Incidence,
    IncidenceArrays,
    MatrixArrays,
    apply_material_tensor,
    combine_material_tensor,
    get_incidence,
    matrix_arrays,
    open_row,
)
from nhcs_fem.discrete.spaces import LinearSpace
from nhcs_fem.discrete.terms.linear import RobinTerm
from nhcs_fem.linalg.block_matrix import BlockMatrix
from nhcs_fem.linalg.equations import StiffnessMatrix
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.mesh.simplices import lump_to_vertices
from nhcs_fem.physics.law import Law
from nhcs_fem.utils.arrays import FloatArray, IndexArray
from nhcs_fem.utils.compiled import (
    PREFETCH_DISTANCE,
    StaticSize,
    kernel,
    pointer,
    prefetch,
    run_threaded,
    stack_array,
    static_size,
)


def stiffness_with_row_sums(blocks: BlockMatrix, row_sums: FloatArray, law: Law) -> StiffnessMatrix:
    """Pair an assembled matrix with its exact row sums (nodes,).

    The sums are zero unless a scalar problem has absorption or convection. The exception is an
    axisymmetric solid, which resists a radial translation, so its sums are taken from the entries.
    """
    if law.coordinate_system.has_hoop_strain:
        return StiffnessMatrix.from_entries(blocks)
    if not row_sums.any():
        return StiffnessMatrix(blocks)
    return StiffnessMatrix(blocks, BlockMatrix.from_diagonal_blocks(row_sums[:, None, None]))


class LinearAssembler:
    """Assembles linear elements, as the protocol `HodgeStars` in `operator.py` describes.

    It finds the sparsity pattern once.

    Parameters
    ----------
    material_index : (cells,)
        Each cell's row in the arrays `material` (materials, coefficients) that the methods take.
    """

    is_geometric = True
    strain_map: FloatArray | None = None

    def __init__(self, mesh: Mesh, law: Law, material_index: IndexArray) -> None:
        self._mesh = mesh
        self._law = law
        self._material_index = material_index
        self._space = LinearSpace(mesh, law.coordinate_system)

    @cached_property
    def _incidence(self) -> Incidence:
        return get_incidence(self._mesh, self._mesh.cells, len(self._mesh.points))

    def stiffness(self, material: FloatArray, robin: RobinTerm) -> StiffnessMatrix:
        return self.assemble(material, robin.row_sums())

    def coarse_level(self, material: FloatArray, robin: RobinTerm) -> None:
        return None

    def mass(self, density: FloatArray) -> BlockMatrix:
        """Assemble the lumped mass matrix ★₀, for a density that broadcasts to (cells, 1)."""
        return BlockMatrix.from_diagonal_blocks(self._lump(density[:, 0])[:, None, None])

    def assemble(self, material: FloatArray, diagonal: FloatArray) -> StiffnessMatrix:
        """Assemble the stiffness matrix, to which a scalar problem adds a diagonal (vertices,)."""
        law = self._law
        space = self._space
        _, corner_count, axis_count = space.shape_gradients.shape
        matrix = self._incidence.empty_matrix(law.dofs_per_node)
        diagonal = diagonal + self._lumped_absorption(material)
        run_threaded(
            _assemble_rows,
            space.node_count,
            8 * matrix.data.size,
            self._incidence.arrays,
            matrix_arrays(matrix),
            space.straight_volumes,
            space.shape_gradients,
            self._material_index,
            np.ascontiguousarray(law.stiffness_coefficients(material)),
            law.material_tensors,
            diagonal,
            static_size(corner_count),
            static_size(axis_count),
            static_size(law.dofs_per_node),
            static_size(len(law.material_basis)),
        )
        return stiffness_with_row_sums(matrix, diagonal, law)

    def apply_stiffness(self, material: FloatArray, u: FloatArray) -> FloatArray:
        """Compute K u without assembling K. The Robin term is left out. Shape: (dofs,)."""
        law = self._law
        space = self._space
        gradient = self._flat_gradient(u)
        moduli = law.stiffness_coefficients(material)[self._material_index]
        moduli = moduli * space.straight_volumes[:, None]
        flux = sum(
            modulus[:, None] * (gradient @ tensor.reshape(gradient.shape[1], -1))
            for modulus, tensor in zip(moduli.T, law.material_tensors, strict=True)
        )
        flux = np.reshape(flux, (len(gradient), law.dofs_per_node, -1))
        forces = _nodal_forces(space.cells, space.shape_gradients, flux, space.node_count)
        return forces.ravel() + self._lumped_absorption(material) * u

    def material_sensitivity(self, u: FloatArray, v: FloatArray) -> FloatArray:
        """Differentiate vᵀ K u by each cell's coefficients. Shape: (cells, coefficients)."""
        cells = self._mesh.cells
        gradient_u = self._flat_gradient(u)
        gradient_v = self._flat_gradient(v)
        densities = []
        for tensor in self._law.material_tensors:
            square_tensor = tensor.reshape(gradient_u.shape[1], -1)
            densities.append(np.einsum("ni,ni->n", gradient_u @ square_tensor, gradient_v))
        if self._law.has_absorption:
            product = u * v
            densities.append(sum(product[corners] for corners in cells.T) / cells.shape[1])
        return np.column_stack([density * self._space.straight_volumes for density in densities])

    def _flat_gradient(self, u: FloatArray) -> FloatArray:
        return self._space.gradient(u).reshape(len(self._mesh.cells), -1)

    def _lump(self, cell_density: FloatArray) -> FloatArray:
        space = self._space
        return lump_to_vertices(
            space.cells, cell_density * space.straight_volumes, space.node_count
        )

    def _lumped_absorption(self, material: FloatArray) -> FloatArray | float:
        absorption = self._law.absorption(material)
        if not absorption.any():
            return 0.0
        return self._lump(absorption[self._material_index])


@kernel
def _nodal_forces(
    cells: IndexArray, gradients: FloatArray, flux: FloatArray, vertex_count: int
) -> FloatArray:
    """Sum flux · grad λ at each vertex, for a flux (cells, components, axes) times the volume."""
    forces = np.zeros((vertex_count, flux.shape[1]))
    for cell in range(len(cells)):
        for corner in range(cells.shape[1]):
            vertex = cells[cell, corner]
            for i in range(flux.shape[1]):
                for axis in range(flux.shape[2]):
                    forces[vertex, i] += gradients[cell, corner, axis] * flux[cell, i, axis]
    return forces


@kernel
def _assemble_rows(
    start: int,
    stop: int,
    incidence: IncidenceArrays,
    matrix: MatrixArrays,
    volumes: FloatArray,
    shape_gradients: FloatArray,
    material_index: IndexArray,
    materials: FloatArray,
    basis_tensors: FloatArray,
    diagonal: FloatArray,
    corners: StaticSize,
    axes: StaticSize,
    components: StaticSize,
    coefficients: StaticSize,
) -> IndexArray:
    """Assemble a range of rows.

    It returns its work array only so that numba does not free it while a pointer into it is in use.
    Divisions are unsigned, which spares them the correction for negative numbers.
    """
    corner_count = len(corners)
    axis_count = len(axes)
    block_size = len(components) ** 2
    starts_array, entries_array, cell_nodes_array = incidence
    incidence_starts = pointer(starts_array)
    incidence_entries = pointer(entries_array)
    vertex_of = pointer(cell_nodes_array)
    row_starts_array, columns_array, blocks_array = matrix
    row_starts = pointer(row_starts_array)
    columns = pointer(columns_array)
    blocks = pointer(blocks_array)
    gradients = pointer(shape_gradients)
    volume_of = pointer(volumes)
    material_of = pointer(material_index)
    moduli = pointer(materials)
    work_array = np.empty(len(diagonal), np.int32)
    block_of_column = pointer(work_array)
    has_one_material = len(materials) == 1
    last_entry = len(entries_array) - 1
    tensor = stack_array(volumes, components, components, axes, axes)
    flux = stack_array(volumes, components, components, axes)
    material_in_tensor = -1
    for row in range(start, stop):
        open_row(row, row_starts, columns, block_of_column, blocks, components)
        for k in range(incidence_starts[row], incidence_starts[row + 1]):
            later_entry = incidence_entries[min(k + PREFETCH_DISTANCE, last_entry)]
            later_cell = np.int64(np.uint64(later_entry) // np.uint64(corner_count))
            prefetch(gradients, later_cell * corner_count * axis_count)
            prefetch(gradients, (later_cell + 1) * corner_count * axis_count - 1)
            prefetch(vertex_of, later_cell * corner_count)
            prefetch(volume_of, later_cell)
            if not has_one_material:
                prefetch(material_of, later_cell)
                # This guess is right where each cell has a material of its own.
                prefetch(moduli, len(coefficients) * min(int(later_cell), len(materials) - 1))

            row_corner = np.int64(incidence_entries[k])
            cell = np.int64(np.uint64(row_corner) // np.uint64(corner_count))
            material = 0 if has_one_material else material_of[cell]
            if material != material_in_tensor:
                material_in_tensor = material
                combine_material_tensor(
                    tensor, materials, material, basis_tensors, coefficients, components, axes
                )
            apply_material_tensor(
                flux, gradients, row_corner * axis_count, tensor, components, axes
            )
            for corner in range(cell * corner_count, cell * corner_count + corner_count):
                target = np.int64(block_of_column[vertex_of[corner]]) * block_size
                for i in range(block_size):
                    total = 0.0
                    for axis in range(axis_count):
                        total += flux[i * axis_count + axis] * gradients[corner * axis_count + axis]
                    blocks[target + i] += total * volume_of[cell]
        if len(components) == 1:
            blocks[block_of_column[row]] += diagonal[row]
    return work_array
