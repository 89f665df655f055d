"""What the kernels that assemble a matrix row by row have in common.

Each thread owns a range of block rows, that is, of nodes. For each node it visits the cells around
the node, and adds their entries straight into the node's row. So threads never write to the same
place, and no list of triplets has to be sorted.

A material tensor C acts on the gradient of u. It is stored flat, with the indices (component,
axis, component, axis).
"""

import numpy as np

from nhcs_fem.linalg.block_matrix import BlockMatrix, SparsityPattern
from nhcs_fem.linalg.products import group_by_key, product_pattern
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.utils.arrays import Array, FloatArray, IndexArray
from nhcs_fem.utils.compiled import StaticSize, inline_kernel, pointer

# `Incidence.arrays`, and a matrix's row starts, columns and blocks, as kernels take them.
IncidenceArrays = tuple[IndexArray, IndexArray, IndexArray]
MatrixArrays = tuple[IndexArray, IndexArray, FloatArray]


class Incidence:
    """The cells around each node, and the sparsity pattern of a matrix that the cells assemble.

    Attributes
    ----------
    arrays
        Three arrays: `starts`, `entries` and `cell_nodes`. The last is the flattened table of the
        cells' nodes. Node n occurs in it at the positions `entries[starts[n]:starts[n + 1]]`.
    """

    def __init__(self, cells: IndexArray, node_count: int) -> None:
        cell_count, nodes_per_cell = cells.shape
        cell_nodes = cells.astype(np.int32).ravel()
        starts, entries = group_by_key(cell_nodes, node_count)
        self.arrays: IncidenceArrays = (starts, entries, cell_nodes)
        cells_of_node = SparsityPattern(starts, entries // nodes_per_cell, cell_count)
        cell_starts = np.arange(cell_count + 1) * nodes_per_cell
        nodes_of_cell = SparsityPattern(cell_starts, cell_nodes, node_count)
        self.pattern = product_pattern(cells_of_node, nodes_of_cell)

    def empty_matrix(self, block_size: int) -> BlockMatrix:
        """Allocate a matrix with this pattern. Its entries are not initialised."""
        data = np.empty((len(self.pattern.columns), block_size, block_size))
        return BlockMatrix(self.pattern, data)


def get_incidence(mesh: Mesh, cells: IndexArray, node_count: int) -> Incidence:
    """Return the incidence of a space on a mesh. All moved copies of a mesh share it."""
    owner = mesh.unmoved or mesh
    return owner.setup.get(("incidence", node_count), lambda: Incidence(cells, node_count))


def matrix_arrays(matrix: BlockMatrix) -> MatrixArrays:
    """Take a matrix apart for a kernel."""
    return matrix.pattern.row_starts, matrix.pattern.columns, matrix.data


@inline_kernel
def open_row(
    row: int,
    row_starts: Array,
    columns: Array,
    block_of_column: Array,
    blocks: Array,
    components: StaticSize,
) -> None:
    """In a kernel: set a row's blocks to zero, and record which block belongs to each column."""
    block_size = len(components) ** 2
    for block in range(row_starts[row], row_starts[row + 1]):
        block_of_column[columns[block]] = block
        for i in range(block_size):
            blocks[block * block_size + i] = 0


@inline_kernel
def combine_material_tensor(
    tensor: Array,
    materials: FloatArray,
    material_index: int,
    basis_tensors: FloatArray,
    coefficients: StaticSize,
    components: StaticSize,
    axes: StaticSize,
) -> None:
    """In a kernel: fill in one material's tensor C = Σ cᵢ Cᵢ."""
    tensor_size = (len(components) * len(axes)) ** 2
    coefficient_count = len(coefficients)
    modulus = pointer(materials)
    basis = pointer(basis_tensors)
    for i in range(tensor_size):
        total = 0.0
        for t in range(coefficient_count):
            total += modulus[material_index * coefficient_count + t] * basis[t * tensor_size + i]
        tensor[i] = total


@inline_kernel
def apply_material_tensor(
    flux: Array,
    gradients: Array,
    offset: int,
    tensor: Array,
    components: StaticSize,
    axes: StaticSize,
) -> None:
    """In a kernel: contract C with the shape function's gradient that starts at `offset`.

    The result, `flux`, has the indices (component of the test function, component, axis).
    """
    axis_count = len(axes)
    gradient_size = len(components) * axis_count
    for i in range(len(components)):
        for j in range(gradient_size):
            total = 0.0
            for axis in range(axis_count):
                entry = tensor[(i * axis_count + axis) * gradient_size + j]
                total += gradients[offset + axis] * entry
            flux[i * gradient_size + j] = total
