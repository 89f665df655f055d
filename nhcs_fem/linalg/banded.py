"""Cholesky's method on a band, for a small matrix whose numbers change hundreds of times and whose pattern does not."""

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dpbtrf, dpbtrs
from scipy.sparse.csgraph import reverse_cuthill_mckee, shortest_path

from nhcs_fem.linalg.affine_constraints import AffineConstraints
from nhcs_fem.linalg.block_matrix import BlockMatrix, SparsityPattern
from nhcs_fem.linalg.equations import LinearMap
from nhcs_fem.utils.arrays import Array, SparseMatrix

SMOOTHINGS = 30


def _narrow_order(graph: SparseMatrix) -> Array:
    """Cuthill and McKee's fronts spread from a corner. Flat ones, from end to end, are often far shorter."""
    orders = [reverse_cuthill_mckee(graph, symmetric_mode=True)]
    first = shortest_path(graph, unweighted=True, indices=orders[0][0])
    if np.isfinite(first).all():
        height, counts = (
            first - shortest_path(graph, unweighted=True, indices=first.argmax()),
            np.diff(graph.indptr),
        )
        for _ in range(SMOOTHINGS):
            height = graph @ height / counts
        orders.append(np.argsort(height, kind="stable"))
    rows, columns = graph.nonzero()
    return np.asarray(
        min(orders, key=lambda order: np.max((rank := np.argsort(order))[rows] - rank[columns]))
    )


class BandedCholesky:
    """Where the blocks of a symmetric matrix go in LAPACK's band of its free rows and columns."""

    def __init__(self, pattern: SparsityPattern, constraints: AffineConstraints) -> None:
        self._restraint, free, block = (
            constraints,
            constraints.unpinned_dofs,
            len(constraints.free_dofs) // pattern.row_count,
        )
        pattern = constraints.reduce_matrix(
            BlockMatrix(pattern, np.zeros((len(pattern.columns), block, block)))
        ).pattern
        graph = sparse.csr_matrix(
            (np.ones(len(pattern.columns)), pattern.columns, pattern.row_starts), copy=True
        )
        order = (_narrow_order(graph)[:, None] * block + np.arange(block)).ravel()
        self._order, place = order[free[order]], np.full((pattern.row_count, block), -1)
        place.flat[self._order] = np.arange(len(self._order))
        rows, columns = np.broadcast_arrays(
            place.repeat(np.diff(pattern.row_starts), axis=0)[:, :, None],
            place[pattern.columns][:, None, :],
        )
        self._taken = np.flatnonzero((rows >= columns) & (columns >= 0))
        below, columns = (rows - columns).ravel()[self._taken], columns.ravel()[self._taken]
        self.bandwidth = int(below.max()) + 1
        self._put = columns * self.bandwidth + below

    @property
    def multiply_adds(self) -> int:
        """The multiply-adds of a factorisation."""
        return len(self._order) * self.bandwidth**2 // 2

    def factorise(self, matrix: BlockMatrix) -> LinearMap | None:
        """None unless it is positive definite. Its results meet the constraints, with nothing held."""
        band, restraint = np.zeros((len(self._order), self.bandwidth)), self._restraint
        band.ravel()[self._put] = restraint.reduce_matrix(matrix).data.ravel()[self._taken]
        factor, failed = dpbtrf(band.T, lower=True, overwrite_ab=True)

        def solve(b: Array) -> Array:
            x = np.zeros(b.shape)
            x[self._order] = dpbtrs(factor, restraint.reduce_forces(b)[self._order], lower=True)[0]
            return restraint.expand_solution(x)

        return None if failed else solve
