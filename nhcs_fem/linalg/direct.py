"""A kept sparse factorisation."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from nhcs_fem.support.arrays import Array, Sparse
from nhcs_fem.support.compiled import Size, add_scaled, kernel, pointer, scratch, size
from nhcs_fem.support.errors import ConvergenceError

_CHAINS = size(4)  # independent sums, to hide the latency of a multiply-add


class Factor:
    """SuperLU's factors of the free rows and columns. A definite matrix's are applied by our own kernel."""

    def __init__(self, matrix: Sparse, free: Array, symmetric: bool = True) -> None:
        self._free = np.flatnonzero(free)
        matrix = (matrix if free.all() else matrix[self._free][:, self._free]).tocsc()
        # Without pivoting, a zero on the diagonal wrecks the ordering long before the failure shows.
        self.definite = symmetric and bool((matrix.diagonal() > 0).all()) and self._cholesky(matrix)
        if not self.definite:
            try:
                self._pivoted = splu(matrix)
            except RuntimeError as error:
                raise ConvergenceError(
                    "The matrix is singular. Look for a part that nothing holds, or an alpha at a resonance."
                ) from error

    def _cholesky(self, matrix: Sparse) -> bool:
        try:
            lu = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        except RuntimeError:
            return False
        upper = lu.U
        pivots = upper.diagonal()
        if (pivots <= 0).any() or (lu.perm_r != lu.perm_c).any():
            return False
        scales = 1 / np.sqrt(pivots)
        upper.data *= scales[upper.indices] * np.repeat(scales, np.diff(upper.indptr))
        upper.setdiag(0)
        upper.eliminate_zeros()
        # The columns of U are the rows of L, so one array serves both substitutions.
        self._factor = self._free[np.argsort(lu.perm_c)], upper.indptr, upper.indices, scales, upper.data
        return True

    @property
    def sign(self) -> int:
        """Of the determinant."""
        if self.definite:
            return 1
        lu, rows = self._pivoted, np.arange(len(self._free))
        graphs = (sparse.csr_array((np.ones(len(rows)), (rows, order))) for order in (lu.perm_r, lu.perm_c))
        swaps = sum(len(rows) - connected_components(graph, directed=False)[0] for graph in graphs)
        return int((-1) ** ((swaps + np.count_nonzero(lu.U.diagonal() < 0)) % 2))

    @cached_property
    def _single(self) -> Array:
        return np.asarray(self._factor[-1], dtype=np.float32)

    def solve(self, b: Array, roughly: bool = False) -> Array:
        """For an array in lanes. Fixed unknowns are ignored in `b` and zero in the result.

        `roughly` substitutes in float32, which is twice as quick and still a near-perfect preconditioner.
        """
        x = np.zeros(b.shape, b.dtype)
        if self.definite:
            *structure, data = self._factor
            _substitute(*structure, self._single if roughly else data, b, x, size(b.shape[1]), _CHAINS)
        else:
            x[self._free] = self._pivoted.solve(b[self._free].astype(np.float64))
        return x


@kernel
def _substitute(
    order: Array,
    starts: Array,
    columns: Array,
    scales: Array,
    data: Array,
    b: Array,
    result: Array,
    lanes: Size,
    chains: Size,
) -> Array:
    """Solve with (I + L)(I + L)ᵀ, which is the matrix in `order` and scaled on both sides."""
    n, work = len(lanes), np.empty((len(order), len(lanes)), data.dtype)
    first, column, entry, y = pointer(starts), pointer(columns), pointer(data), pointer(work)
    given, out, total = pointer(b), pointer(result), scratch(work, chains, lanes)
    unit, inverse = scratch(scales, lanes), scratch(scales, lanes)
    for lane in range(n):
        unit[lane] = 1e-300
    for row in range(len(order)):  # each lane is brought to size one, so that float32's range is enough
        for lane in range(n):
            unit[lane] += abs(given[order[row] * n + lane]) * scales[row]
    for lane in range(n):
        inverse[lane] = 1 / unit[lane]
    for row in range(len(order)):
        for lane in range(n):
            y[row * n + lane] = given[order[row] * n + lane] * scales[row] * inverse[lane]
    for row in range(len(order)):
        for i in range(len(chains) * n):
            total[i] = 0
        k, stop = int(first[row]), int(first[row + 1])
        while k + len(chains) <= stop:
            for chain in range(len(chains)):
                add_scaled(total, chain * n, entry[k + chain], y, column[k + chain] * n, lanes)
            k += len(chains)
        for rest in range(k, stop):
            add_scaled(total, 0, entry[rest], y, column[rest] * n, lanes)
        for chain in range(1, len(chains)):
            add_scaled(total, 0, 1.0, total, chain * n, lanes)
        add_scaled(y, row * n, -1.0, total, 0, lanes)
    for row in range(len(order) - 1, -1, -1):
        for lane in range(n):
            total[lane] = 0
        add_scaled(total, 0, -1.0, y, row * n, lanes)
        for k in range(first[row], first[row + 1]):
            add_scaled(y, column[k] * n, entry[k], total, 0, lanes)
    for row in range(len(order)):
        for lane in range(n):
            out[order[row] * n + lane] = y[row * n + lane] * scales[row] * unit[lane]
    return work
