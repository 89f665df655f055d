"""The stiffness and mass matrices of quadratic elements, assembled row by row.

The shape function N_a of a node depends only on the barycentric coordinates of the node's two
ends: the corners that it lies between, which for a corner node are both that corner. So

    grad N_a = Σₛ D_as grad λ_end(a, s),      s = 0, 1,

where D_as is the derivative of N_a by that coordinate, halved for a corner node. In a straight
cell of one material, the gradients of the λ and the tensor C are constant. The block of two nodes
is then a fixed combination of the linear element's blocks,

    K_ab = Σₛₜ W_abst K¹_end(a, s), end(b, t),      W_abst = the mean of D_as D_bt over the cell,

and needs no quadrature. Other cells are integrated by the quadrature rule.
"""

from functools import cached_property

import numpy as np

from nhcs_fem.discrete.assembly import LinearAssembler, stiffness_with_row_sums
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.discrete.quadratic import QuadraticSpace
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
from nhcs_fem.discrete.terms.linear import RobinTerm
from nhcs_fem.linalg.block_matrix import BlockMatrix
from nhcs_fem.linalg.equations import StiffnessMatrix
from nhcs_fem.linalg.multigrid.hierarchy import CoarseLevel
from nhcs_fem.mesh.curved import element
from nhcs_fem.utils.arrays import BoolArray, FloatArray, IndexArray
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

# The straight cells' volumes and barycentric gradients, `material_index` and `material_varies`.
_CellArrays = tuple[FloatArray, FloatArray, IndexArray, BoolArray]
# `curved_index`, and the curved cells' weights and barycentric gradients at the rule's points.
_CurvedArrays = tuple[IndexArray, FloatArray, FloatArray]
# The ends (nodes, 2), W (nodes, nodes, 2, 2), D (points, nodes, 2) and the rule's weights.
_ElementTables = tuple[IndexArray, FloatArray, FloatArray, FloatArray]


class QuadraticAssembler:
    """Assembles quadratic elements, as the protocol `HodgeStars` in `operator.py` describes.

    It finds the sparsity pattern and the curved cells' Jacobians once.
    """

    is_geometric = True
    strain_map: FloatArray | None = None

    def __init__(self, discretisation: Discretisation) -> None:
        assert isinstance(discretisation.space, QuadraticSpace)
        self._discretisation = discretisation
        self._space = discretisation.space
        dimension = discretisation.mesh.dimension
        self._rule_points, self._rule_weights = element.quadrature_rule(dimension)
        self._shape_functions = element.evaluate_shape_functions(self._rule_points)
        self._tables = _make_element_tables(dimension)

    def stiffness(self, material: FloatArray, robin: RobinTerm) -> StiffnessMatrix:
        """Assemble the stiffness matrix, with consistent reaction (α u) and convection terms."""
        law = self._discretisation.law
        matrix = self._assemble_gradient_part(material)
        row_sums = robin.row_sums()
        absorption = law.absorption(material)
        if absorption.any():
            absorption = absorption[self._quadrature_material_index]
            row_sums = row_sums + self._add_mass(matrix, absorption)
        self._add_robin(matrix.data, robin)
        return stiffness_with_row_sums(matrix, row_sums, law)

    def coarse_level(self, material: FloatArray, robin: RobinTerm) -> CoarseLevel:
        """Assemble multigrid's coarse level: linear elements, each with its mean material."""
        if self._discretisation.material_varies.any():
            at_points = material[self._quadrature_material_index]
            material = np.einsum("cqk,q->ck", at_points, self._rule_weights)
        prolongation = self._space.prolongation
        stiffness = self._linear_assembler.assemble(material, robin.row_sums() @ prolongation)
        return CoarseLevel.from_prolongation(stiffness.blocks, prolongation)

    def mass(self, density: FloatArray) -> BlockMatrix:
        """Assemble the consistent mass matrix of one component."""
        pattern = self._incidence.pattern
        mass = BlockMatrix(pattern, np.zeros((len(pattern.columns), 1, 1)))
        self._add_mass(mass, density[:, : len(self._rule_weights)])
        return mass

    @cached_property
    def _incidence(self) -> Incidence:
        return get_incidence(self._space.mesh, self._space.cells, self._space.node_count)

    @cached_property
    def _curved_arrays(self) -> _CurvedArrays:
        volumes, gradients = self._space.curved_metric(self._rule_points)
        return self._space.curved_index, volumes * self._rule_weights, gradients

    @cached_property
    def _linear_assembler(self) -> LinearAssembler:
        discretisation = self._discretisation
        material_index = discretisation.material_index
        if discretisation.material_varies.any():
            material_index = np.arange(len(material_index))  # Each cell has its own mean.
        return LinearAssembler(discretisation.mesh, discretisation.law, material_index)

    @property
    def _quadrature_material_index(self) -> IndexArray:
        """The material at each point of the rule. Shape: (cells, points)."""
        discretisation = self._discretisation
        point_offsets = np.arange(len(self._rule_weights))
        offsets = np.where(discretisation.material_varies[:, None], point_offsets, 0)
        return discretisation.material_index[:, None] + offsets

    def _assemble_gradient_part(self, material: FloatArray) -> BlockMatrix:
        """Assemble ∫ grad v · C · grad u."""
        discretisation = self._discretisation
        law = discretisation.law
        if law.coordinate_system.is_axisymmetric:
            # The radius varies within every cell, so the tables do not apply.
            tangent = discretisation.material_at_gauss_points(law.tangent_stiffness(material))
            return discretisation.gauss_quadrature.assemble(tangent)
        mesh = discretisation.mesh
        _, corner_count, axis_count = mesh.barycentric_gradients.shape
        cell_arrays: _CellArrays = (
            mesh.volumes,
            mesh.barycentric_gradients,
            discretisation.material_index,
            discretisation.material_varies,
        )
        matrix = self._incidence.empty_matrix(law.dofs_per_node)
        run_threaded(
            _assemble_rows,
            self._space.node_count,
            8 * matrix.data.size,
            self._incidence.arrays,
            matrix_arrays(matrix),
            cell_arrays,
            self._curved_arrays,
            self._tables,
            np.ascontiguousarray(law.stiffness_coefficients(material)),
            law.material_tensors,
            static_size(self._space.cells.shape[1]),
            static_size(corner_count),
            static_size(axis_count),
            static_size(law.dofs_per_node),
            static_size(len(law.material_basis)),
        )
        return matrix

    def _add_robin(self, data: FloatArray, robin: RobinTerm) -> None:
        """Add the Robin term of a scalar problem to the blocks of a matrix with this sparsity."""
        if robin.transfer.any():
            robin.add_to_blocks(BlockMatrix(self._incidence.pattern, data))

    def _add_mass(self, matrix: BlockMatrix, density: FloatArray) -> FloatArray:
        """Add ∫ ρ u v to a scalar matrix, and return the row sums of what was added.

        The density ρ broadcasts to (cells, points of the rule).
        """
        space = self._space
        masses = space.quadrature_weights() * density
        run_threaded(
            _add_mass_rows,
            space.node_count,
            8 * matrix.data.size,
            self._incidence.arrays,
            matrix_arrays(matrix),
            masses,
            self._shape_functions,
        )
        node_masses = (masses @ self._shape_functions).ravel()
        return np.asarray(np.bincount(space.cells.ravel(), node_masses, space.node_count), float)


def _make_element_tables(dimension: int) -> _ElementTables:
    """Tabulate the ends, W and D of the module's docstring."""
    rule_points, rule_weights = element.quadrature_rule(dimension)
    ends = element.node_corner_pairs(dimension)
    is_corner = ends[:, :1] == ends[:, 1:]
    derivatives = element.evaluate_shape_derivatives(rule_points)
    by_end = np.take_along_axis(derivatives, ends[None], axis=2) * np.where(is_corner, 0.5, 1)
    mean_products = np.einsum("q,qas,qbt->abst", rule_weights, by_end, by_end)
    return ends, np.ascontiguousarray(mean_products), np.ascontiguousarray(by_end), rule_weights


@kernel
def _add_mass_rows(
    start: int,
    stop: int,
    incidence: IncidenceArrays,
    matrix: MatrixArrays,
    masses: FloatArray,
    shape_functions: FloatArray,
) -> None:
    """Add the mass to a range of rows, from the mass that each point of each cell stands for."""
    incidence_starts, incidence_entries, node_of = incidence
    row_starts, columns, blocks = matrix
    node_count = shape_functions.shape[1]
    block_of_column = np.empty(len(row_starts), np.int64)
    for row in range(start, stop):
        for block in range(row_starts[row], row_starts[row + 1]):
            block_of_column[columns[block]] = block
        for k in range(incidence_starts[row], incidence_starts[row + 1]):
            cell, a = divmod(incidence_entries[k], node_count)
            for b in range(node_count):
                total = 0.0
                for point in range(len(shape_functions)):
                    mass = masses[cell, point]
                    total += mass * shape_functions[point, a] * shape_functions[point, b]
                blocks[block_of_column[node_of[cell * node_count + b]], 0, 0] += total


@kernel
def _assemble_rows(
    start: int,
    stop: int,
    incidence: IncidenceArrays,
    matrix: MatrixArrays,
    cells: _CellArrays,
    curved: _CurvedArrays,
    tables: _ElementTables,
    materials: FloatArray,
    basis_tensors: FloatArray,
    nodes: StaticSize,
    corners: StaticSize,
    axes: StaticSize,
    components: StaticSize,
    coefficients: StaticSize,
) -> IndexArray:
    """Assemble a range of rows. In each cell, the row belongs to the local node a.

    The row is a sum of passes. A straight cell of one material has a pass for each distinct end of
    a, and any other cell has one for each point of the rule. Each pass contracts C with a test
    gradient, then with each corner's grad λ, and combines those blocks for each node b.

    It returns its work array only so that numba does not free it while a pointer into it is in use.
    """
    node_count = len(nodes)
    corner_count = len(corners)
    axis_count = len(axes)
    block_size = len(components) ** 2
    gradients_per_point = corner_count * axis_count
    starts_array, entries_array, cell_nodes_array = incidence
    incidence_starts = pointer(starts_array)
    incidence_entries = pointer(entries_array)
    node_of = pointer(cell_nodes_array)
    row_starts_array, columns_array, blocks_array = matrix
    row_starts = pointer(row_starts_array)
    columns = pointer(columns_array)
    blocks = pointer(blocks_array)
    volumes_array, straight_gradients_array, material_index_array, material_varies = cells
    volume_of = pointer(volumes_array)
    straight_gradients = pointer(straight_gradients_array)
    material_of = pointer(material_index_array)
    curved_index_array, curved_weights_array, curved_gradients_array = curved
    curved_index = pointer(curved_index_array)
    curved_weights = pointer(curved_weights_array)
    curved_gradients = pointer(curved_gradients_array)
    ends_array, mean_products_array, derivatives_array, rule_weights = tables
    ends = pointer(ends_array)
    mean_products = pointer(mean_products_array)
    derivatives = pointer(derivatives_array)
    point_count = len(rule_weights)
    last_entry = len(entries_array) - 1

    work_array = np.empty(len(row_starts_array), np.int32)
    block_of_column = pointer(work_array)
    tensor = stack_array(materials, components, components, axes, axes)
    material_in_tensor = -1
    test_gradient = stack_array(materials, axes)
    flux = stack_array(materials, components, components, axes)
    corner_blocks = stack_array(materials, corners, components, components)
    node_blocks = stack_array(materials, nodes, components, components)
    for row in range(start, stop):
        open_row(row, row_starts, columns, block_of_column, blocks, components)
        for k in range(incidence_starts[row], incidence_starts[row + 1]):
            later_entry = incidence_entries[min(k + PREFETCH_DISTANCE, last_entry)]
            later_cell = np.int64(np.uint64(later_entry) // np.uint64(node_count))
            prefetch(straight_gradients, later_cell * gradients_per_point)
            prefetch(straight_gradients, (later_cell + 1) * gradients_per_point - 1)
            prefetch(node_of, later_cell * node_count)

            cell = np.int64(np.uint64(incidence_entries[k]) // np.uint64(node_count))
            a = incidence_entries[k] - cell * node_count
            curved_cell = curved_index[cell]
            is_straight = curved_cell < 0
            is_tabulated = is_straight and not material_varies[cell]
            gradients = straight_gradients if is_straight else curved_gradients
            # A corner's two ends are the same, so one pass of twice the weight serves for both.
            end_count = 1 if a < corner_count else 2
            end_weight = 2 if a < corner_count else 1
            pass_count = end_count if is_tabulated else point_count
            material_stride = 1 if material_varies[cell] else 0
            for i in range(node_count * block_size):
                node_blocks[i] = 0
            for q in range(pass_count):
                material = material_of[cell] + q * material_stride
                if material != material_in_tensor:
                    material_in_tensor = material
                    combine_material_tensor(
                        tensor, materials, material, basis_tensors, coefficients, components, axes
                    )
                if is_straight:
                    offset = cell * gradients_per_point
                else:
                    offset = (curved_cell * point_count + q) * gradients_per_point

                for axis in range(axis_count):
                    if is_tabulated:
                        along_end = gradients[offset + ends[2 * a + q] * axis_count + axis]
                        test_gradient[axis] = along_end * volume_of[cell] * end_weight
                    else:
                        if is_straight:
                            weight = volume_of[cell] * rule_weights[q]
                        else:
                            weight = curved_weights[curved_cell * point_count + q]
                        along_first = gradients[offset + ends[2 * a] * axis_count + axis]
                        along_second = gradients[offset + ends[2 * a + 1] * axis_count + axis]
                        test_gradient[axis] = weight * (
                            derivatives[2 * (q * node_count + a)] * along_first
                            + derivatives[2 * (q * node_count + a) + 1] * along_second
                        )
                apply_material_tensor(flux, test_gradient, 0, tensor, components, axes)

                for corner in range(corner_count):
                    gradient_start = offset + corner * axis_count
                    for i in range(block_size):
                        total = 0.0
                        for axis in range(axis_count):
                            total += flux[i * axis_count + axis] * gradients[gradient_start + axis]
                        corner_blocks[corner * block_size + i] = total

                for b in range(node_count):
                    if is_tabulated:
                        factors = mean_products
                        index = ((a * node_count + b) * 2 + q) * 2
                    else:
                        factors = derivatives
                        index = 2 * (q * node_count + b)
                    first_end = ends[2 * b] * block_size
                    second_end = ends[2 * b + 1] * block_size
                    for i in range(block_size):
                        node_blocks[b * block_size + i] += (
                            factors[index] * corner_blocks[first_end + i]
                            + factors[index + 1] * corner_blocks[second_end + i]
                        )
            for b in range(node_count):
                target = np.int64(block_of_column[node_of[cell * node_count + b]]) * block_size
                for i in range(block_size):
                    blocks[target + i] += node_blocks[b * block_size + i]
    return work_array
