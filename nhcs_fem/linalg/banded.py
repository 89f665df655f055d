"""A banded Cholesky factorisation, for a small matrix that is factorised hundreds of times.

The sparsity pattern is analysed once. Each factorisation is then one copy of the numbers into
LAPACK's band storage, and one call of `dpbtrf`.
"""

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dpbtrf, dpbtrs
from scipy.sparse.csgraph import reverse_cuthill_mckee, shortest_path

from nhcs_fem.linalg.affine_constraints import AffineConstraints
from nhcs_fem.linalg.block_matrix import BlockMatrix, SparsityPattern
from nhcs_fem.linalg.equations import LinearMap
from nhcs_fem.utils.arrays import FloatArray, IndexArray, SparseMatrix

# This many rounds of averaging over neighbours flatten the fronts of the end-to-end ordering.
SMOOTHING_ROUNDS = 30


class BandedCholesky:
    """A plan for factorising symmetric matrices of one pattern, under one set of constraints.

    Attributes
    ----------
    bandwidth
        The number of diagonals in the lower band, with the main one.
    """

    def __init__(self, pattern: SparsityPattern, constraints: AffineConstraints) -> None:
        self._constraints = constraints
        dofs_per_node = len(constraints.free_dofs) // pattern.row_count
        zero_blocks = np.zeros((len(pattern.columns), dofs_per_node, dofs_per_node))
        pattern = constraints.reduce_matrix(BlockMatrix(pattern, zero_blocks)).pattern

        node_order = _order_for_narrow_band(pattern)
        dof_order = (node_order[:, None] * dofs_per_node + np.arange(dofs_per_node)).ravel()
        # The degree of freedom in each row of the band. Fixed and pinned ones have no row.
        self._band_dofs = dof_order[constraints.unpinned_dofs[dof_order]]
        band_row_of = np.full((pattern.row_count, dofs_per_node), -1)
        band_row_of.flat[self._band_dofs] = np.arange(len(self._band_dofs))

        # The row and the column in the band of each entry of each block.
        rows, columns = np.broadcast_arrays(
            band_row_of.repeat(pattern.row_lengths, axis=0)[:, :, None],
            band_row_of[pattern.columns][:, None, :],
        )
        self._source_entries = np.flatnonzero((rows >= columns) & (columns >= 0))
        subdiagonals = (rows - columns).ravel()[self._source_entries]
        self.bandwidth = int(subdiagonals.max()) + 1
        self._band_entries = columns.ravel()[self._source_entries] * self.bandwidth + subdiagonals

    @property
    def multiply_adds(self) -> int:
        """The arithmetic of one factorisation."""
        return len(self._band_dofs) * self.bandwidth**2 // 2

    def factorise(self, matrix: BlockMatrix) -> LinearMap | None:
        """Factorise a matrix, and return its inverse, or None if it is not positive definite.

        The inverse maps forces to a field that meets the constraints with zero Dirichlet values.
        """
        constraints = self._constraints
        entries = constraints.reduce_matrix(matrix).data.ravel()
        band = np.zeros((len(self._band_dofs), self.bandwidth))
        band.ravel()[self._band_entries] = entries[self._source_entries]
        factor, status = dpbtrf(band.T, lower=True, overwrite_ab=True)
        if status != 0:
            return None

        def solve(forces: FloatArray) -> FloatArray:
            band_forces = constraints.reduce_forces(forces)[self._band_dofs]
            x = np.zeros(forces.shape)
            x[self._band_dofs] = dpbtrs(factor, band_forces, lower=True)[0]
            return constraints.expand_solution(x)

        return solve


def _order_for_narrow_band(pattern: SparsityPattern) -> IndexArray:
    """List the nodes in whichever of two orders gives the narrower band.

    The fronts of the reverse Cuthill–McKee ordering spread from a corner. Flat fronts that sweep
    from one end of the body to the other are often far shorter, so a connected graph tries both.
    """
    graph = sparse.csr_matrix(
        (np.ones(len(pattern.columns)), pattern.columns, pattern.row_starts), copy=True
    )
    cuthill_mckee_order = reverse_cuthill_mckee(graph, symmetric_mode=True)
    orders = [cuthill_mckee_order]
    distances = shortest_path(graph, unweighted=True, indices=cuthill_mckee_order[0])
    is_connected = np.isfinite(distances).all()
    if is_connected:
        orders.append(_order_from_end_to_end(graph, distances))
    rows, columns = graph.nonzero()

    def measure_bandwidth(order: IndexArray) -> int:
        rank = np.argsort(order)
        return int(np.max(rank[rows] - rank[columns]))

    return np.asarray(min(orders, key=measure_bandwidth))


def _order_from_end_to_end(graph: SparseMatrix, distances: FloatArray) -> IndexArray:
    """Sort the nodes by a smooth coordinate along the graph, given their distances from one end."""
    far_end = distances.argmax()
    coordinate = distances - shortest_path(graph, unweighted=True, indices=far_end)
    neighbour_counts = np.diff(graph.indptr)
    for _ in range(SMOOTHING_ROUNDS):
        coordinate = graph @ coordinate / neighbour_counts
    return np.argsort(coordinate, kind="stable")
