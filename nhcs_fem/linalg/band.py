"""Cholesky's method on a band, for a small matrix whose numbers change hundreds of times and whose pattern does not."""

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dpbtrf, dpbtrs
from scipy.sparse.csgraph import reverse_cuthill_mckee, shortest_path

from nhcs_fem.linalg.blocks import Blocks, Pattern
from nhcs_fem.linalg.equations import Map
from nhcs_fem.linalg.restraint import Restraint
from nhcs_fem.support.arrays import Array, Sparse

SMOOTHINGS = 30


def _narrow_order(graph: Sparse) -> Array:
    """Cuthill and McKee's fronts spread from a corner. Flat ones, from end to end, are often far shorter."""
    orders = [reverse_cuthill_mckee(graph, symmetric_mode=True)]
    first = shortest_path(graph, unweighted=True, indices=orders[0][0])
    if np.isfinite(first).all():
        height, counts = first - shortest_path(graph, unweighted=True, indices=first.argmax()), np.diff(graph.indptr)
        for _ in range(SMOOTHINGS):
            height = graph @ height / counts
        orders.append(np.argsort(height, kind="stable"))
    rows, columns = graph.nonzero()
    return np.asarray(min(orders, key=lambda order: np.max((rank := np.argsort(order))[rows] - rank[columns])))


class Band:
    """Where the blocks of a symmetric matrix go in LAPACK's band of its free rows and columns."""

    def __init__(self, pattern: Pattern, restraint: Restraint) -> None:
        self._restraint, free, block = restraint, restraint.movable, len(restraint.free) // pattern.rows
        pattern = restraint.reduced(Blocks(pattern, np.zeros((len(pattern.columns), block, block)))).pattern
        graph = sparse.csr_matrix((np.ones(len(pattern.columns)), pattern.columns, pattern.starts), copy=True)
        order = (_narrow_order(graph)[:, None] * block + np.arange(block)).ravel()
        self._order, place = order[free[order]], np.full((pattern.rows, block), -1)
        place.flat[self._order] = np.arange(len(self._order))
        rows, columns = np.broadcast_arrays(
            place.repeat(np.diff(pattern.starts), axis=0)[:, :, None], place[pattern.columns][:, None, :]
        )
        self._taken = np.flatnonzero((rows >= columns) & (columns >= 0))
        below, columns = (rows - columns).ravel()[self._taken], columns.ravel()[self._taken]
        self.width = int(below.max()) + 1
        self._put = columns * self.width + below

    @property
    def work(self) -> int:
        """The multiply-adds of a factorisation."""
        return len(self._order) * self.width**2 // 2

    def inverse(self, matrix: Blocks) -> Map | None:
        """None unless it is positive definite. Its results meet the constraints, with nothing held."""
        band, restraint = np.zeros((len(self._order), self.width)), self._restraint
        band.ravel()[self._put] = restraint.reduced(matrix).data.ravel()[self._taken]
        factor, failed = dpbtrf(band.T, lower=True, overwrite_ab=True)

        def solve(b: Array) -> Array:
            x = np.zeros(b.shape)
            x[self._order] = dpbtrs(factor, restraint.inward(b)[self._order], lower=True)[0]
            return restraint.outward(x)

        return None if failed else solve
