"""Nodal forces and tangent matrices from values at the cells' Gauss points.

The elements may be linear or quadratic. A *flux* is the heat flux or the stress. At each Gauss
point it has the shape of grad u, (components of u, axes). A *tangent* is the derivative of the flux
with respect to grad u, and has that shape twice over.
"""

from functools import cached_property

import numpy as np

from nhcs_fem.discrete.quadratic import QuadraticSpace
from nhcs_fem.discrete.row_assembly import (
    Incidence,
    IncidenceArrays,
    MatrixArrays,
    apply_material_tensor,
    get_incidence,
    matrix_arrays,
    open_row,
)
from nhcs_fem.discrete.spaces import FunctionSpace, LinearSpace
from nhcs_fem.linalg.block_matrix import BlockMatrix
from nhcs_fem.linalg.multigrid.hierarchy import CoarseLevel
from nhcs_fem.utils.arrays import FloatArray, IndexArray
from nhcs_fem.utils.compiled import (
    StaticSize,
    kernel,
    pointer,
    run_threaded,
    stack_array,
    static_size,
)


class GaussQuadrature:
    """Integrates over a space's cells with their Gauss points.

    Attributes
    ----------
    weights : (cells, Gauss points)
        The volume that each point stands for.
    """

    def __init__(self, space: FunctionSpace, dofs_per_node: int) -> None:
        self._space = space
        self._dofs_per_node = dofs_per_node
        cells = np.arange(len(space.cells))
        volumes, self._shape_gradients = space.metric(cells, space.gauss_points[None])
        _, point_count, node_count, axis_count = self._shape_gradients.shape
        self.weights = volumes / point_count
        self._sizes = (
            static_size(point_count),
            static_size(node_count),
            static_size(axis_count),
            static_size(dofs_per_node),
        )

    def nodal_forces(self, flux: FloatArray) -> FloatArray:
        """Integrate flux · grad v for the test function v of each degree of freedom."""
        space = self._space
        first_sum, *other_sums = run_threaded(
            _sum_nodal_forces,
            len(space.cells),
            self._shape_gradients.size * self._dofs_per_node,
            space.cells,
            self._shape_gradients,
            self.weights,
            np.ascontiguousarray(flux).reshape(-1),
            space.node_count * self._dofs_per_node,
            *self._sizes,
        )
        return sum(other_sums, first_sum)

    def assemble(self, tangent: FloatArray) -> BlockMatrix:
        """Assemble ∫ grad v · tangent · grad u."""
        matrix = self._incidence.empty_matrix(self._dofs_per_node)
        run_threaded(
            _assemble_rows,
            self._space.node_count,
            20 * matrix.data.size,
            self._incidence.arrays,
            matrix_arrays(matrix),
            self._shape_gradients,
            self.weights,
            np.ascontiguousarray(tangent).reshape(-1),
            *self._sizes,
        )
        return matrix

    def coarse_level(self, tangent: FloatArray) -> CoarseLevel | None:
        """Assemble multigrid's first coarse level, or return None if the space is linear.

        That level consists of linear elements, each with its cell's mean tangent.
        """
        if not isinstance(self._space, QuadraticSpace):
            return None
        mean_tangent = tangent.reshape(*self.weights.shape, -1).mean(axis=1)
        matrix = self._linear_quadrature.assemble(mean_tangent)
        return CoarseLevel.from_prolongation(matrix, self._space.prolongation)

    @cached_property
    def _incidence(self) -> Incidence:
        return get_incidence(self._space.mesh, self._space.cells, self._space.node_count)

    @cached_property
    def _linear_quadrature(self) -> "GaussQuadrature":
        space = LinearSpace(self._space.mesh, self._space.coordinate_system)
        return GaussQuadrature(space, self._dofs_per_node)


@kernel
def _sum_nodal_forces(
    start: int,
    stop: int,
    cells: IndexArray,
    shape_gradients: FloatArray,
    weights: FloatArray,
    fluxes: FloatArray,
    dof_count: int,
    points: StaticSize,
    nodes: StaticSize,
    axes: StaticSize,
    components: StaticSize,
) -> FloatArray:
    """Sum the nodal forces of a range of cells into a new vector."""
    point_count = len(points)
    node_count = len(nodes)
    axis_count = len(axes)
    component_count = len(components)
    forces = np.zeros(dof_count)
    gradients = pointer(shape_gradients)
    weight_of = pointer(weights)
    flux = pointer(fluxes)
    output = pointer(forces)
    for cell in range(start, stop):
        for a in range(node_count):
            for i in range(component_count):
                total = 0.0
                for point in range(cell * point_count, cell * point_count + point_count):
                    gradient_start = (point * node_count + a) * axis_count
                    flux_start = (point * component_count + i) * axis_count
                    for axis in range(axis_count):
                        gradient = gradients[gradient_start + axis]
                        total += weight_of[point] * gradient * flux[flux_start + axis]
                output[cells[cell, a] * component_count + i] += total
    return forces


@kernel
def _assemble_rows(
    start: int,
    stop: int,
    incidence: IncidenceArrays,
    matrix: MatrixArrays,
    shape_gradients: FloatArray,
    weights: FloatArray,
    tangents: FloatArray,
    points: StaticSize,
    nodes: StaticSize,
    axes: StaticSize,
    components: StaticSize,
) -> IndexArray:
    """Assemble a range of rows. In each cell, the row belongs to the local node a.

    It returns its work array only so that numba does not free it while a pointer into it is in use.
    """
    point_count = len(points)
    node_count = len(nodes)
    axis_count = len(axes)
    block_size = len(components) ** 2
    tangent_size = (len(components) * axis_count) ** 2
    starts_array, entries_array, cell_nodes_array = incidence
    incidence_starts = pointer(starts_array)
    incidence_entries = pointer(entries_array)
    node_of = pointer(cell_nodes_array)
    row_starts_array, columns_array, blocks_array = matrix
    row_starts = pointer(row_starts_array)
    columns = pointer(columns_array)
    blocks = pointer(blocks_array)
    gradients = pointer(shape_gradients)
    weight_of = pointer(weights)
    work_array = np.empty(len(row_starts_array), np.int32)
    block_of_column = pointer(work_array)
    flux = stack_array(shape_gradients, components, components, axes)
    node_blocks = stack_array(shape_gradients, nodes, components, components)
    for row in range(start, stop):
        open_row(row, row_starts, columns, block_of_column, blocks, components)
        for k in range(incidence_starts[row], incidence_starts[row + 1]):
            cell, a = divmod(np.int64(incidence_entries[k]), node_count)
            for i in range(node_count * block_size):
                node_blocks[i] = 0
            for point in range(cell * point_count, cell * point_count + point_count):
                tangent = pointer(tangents[point * tangent_size :])
                test_start = (point * node_count + a) * axis_count
                apply_material_tensor(flux, gradients, test_start, tangent, components, axes)
                for b in range(node_count):
                    gradient_start = (point * node_count + b) * axis_count
                    for i in range(block_size):
                        total = 0.0
                        for axis in range(axis_count):
                            total += flux[i * axis_count + axis] * gradients[gradient_start + axis]
                        node_blocks[b * block_size + i] += weight_of[point] * total
            for b in range(node_count):
                target = np.int64(block_of_column[node_of[cell * node_count + b]]) * block_size
                for i in range(block_size):
                    blocks[target + i] += node_blocks[b * block_size + i]
    return work_array
