"""Sparse matrices of small dense blocks, applied to one vector or to a SIMD register's worth."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from nhcs_fem.utils.arrays import Array, SparseMatrix
from nhcs_fem.utils.compiled import (
    StaticSize,
    add_scaled,
    add_scaled_difference,
    kernel,
    pointer,
    run_threaded,
    stack_array,
    static_size,
)

SIMD_BATCH_SIZE = (
    8  # vectors that share one pass over a matrix. Kernels take (n, 1) or (n, LANES) arrays.
)
FEWEST_FOR_LANES = 3  # with fewer vectors, padding them to LANES costs more than it saves
STRIP = (
    16 * SIMD_BATCH_SIZE
)  # a loop over this many numbers is vectorised, and one over the lanes alone is not


@dataclass(frozen=True, eq=False)
class SparsityPattern:
    """Where the blocks are, by rows. A row's columns may be in any order."""

    row_starts: Array  # (rows + 1,) int64
    columns: Array  # (blocks,) int32
    column_count: int  # in blocks

    @property
    def row_count(self) -> int:
        return len(self.row_starts) - 1

    def matches(self, other: "SparsityPattern") -> bool:
        return self is other or (
            np.array_equal(self.row_starts, other.row_starts)
            and np.array_equal(self.columns, other.columns)
        )


@dataclass(frozen=True, eq=False)
class BlockMatrix:
    """A block sparse matrix."""

    pattern: SparsityPattern
    data: Array  # (blocks, r, c)

    @classmethod
    def from_scipy(cls, matrix: SparseMatrix, block_size: int) -> "BlockMatrix":
        matrix = (
            matrix.tocsr() if block_size == 1 else matrix.tocsr().tobsr((block_size, block_size))
        )
        columns = matrix.indices.astype(np.int32, copy=False)
        pattern = SparsityPattern(
            matrix.indptr.astype(np.int64), columns, matrix.shape[1] // block_size
        )
        return cls(
            pattern,
            np.ascontiguousarray(matrix.data, dtype=np.float64).reshape(-1, block_size, block_size),
        )

    @classmethod
    def from_diagonal_blocks(cls, data: Array) -> "BlockMatrix":
        """With the given blocks (rows, r, c) on the diagonal."""
        rows = len(data)
        return cls(
            SparsityPattern(np.arange(rows + 1), np.arange(rows, dtype=np.int32), rows), data
        )

    def to_csr(self) -> SparseMatrix:
        return self.as_bsr().tocsr()

    def as_bsr(self) -> SparseMatrix:
        """In blocks still, and on the same numbers."""
        (_, r, c), pattern = self.data.shape, self.pattern
        shape = (pattern.row_count * r, pattern.column_count * c)
        return sparse.bsr_array((self.data, pattern.columns, pattern.row_starts), shape)

    def extract_rows(self, rows: Array) -> SparseMatrix:
        """A few scalar rows, without converting the rest."""
        (_, r, c), pattern = self.data.shape, self.pattern
        first, counts = pattern.row_starts[rows // r], np.diff(pattern.row_starts)[rows // r]
        starts = np.concatenate([[0], np.cumsum(counts)])
        blocks = np.repeat(first - starts[:-1], counts) + np.arange(starts[-1])
        entries = (
            self.data[blocks, np.repeat(rows % r, counts)][:, None],
            pattern.columns[blocks],
            starts,
        )
        return sparse.bsr_array(
            entries, (len(rows), pattern.column_count * c), blocksize=(1, c)
        ).tocsr()

    @cached_property
    def diagonal(self) -> Array:
        return np.asarray(self.as_bsr().diagonal())

    @cached_property
    def row_sums(self) -> Array:
        """Of a matrix of single numbers."""
        return self.apply(np.ones((self.pattern.column_count, 1)))[:, 0]

    def add_in_place(self, other: "BlockMatrix", factor: float = 1.0) -> None:
        """In place. The other's pattern lies within this one, and a block of one number is that times the identity."""
        ours, theirs = ((m.pattern.row_starts, m.pattern.columns, m.data) for m in (self, other))
        run_threaded(_add, self.pattern.row_count, 4 * other.data.size, ours, theirs, float(factor))

    def plus(self, other: "BlockMatrix", factor: float = 1.0) -> "BlockMatrix":
        """The same, as a new matrix."""
        total = BlockMatrix(self.pattern, self.data.copy())
        total.add_in_place(other, factor)
        return total

    def apply_to_components(self, x: Array) -> Array:
        """A matrix of single numbers, applied to each component of fields that are numbered node by node."""
        return self.apply(np.ascontiguousarray(x).reshape(self.pattern.column_count, -1)).reshape(
            x.shape
        )

    @cached_property
    def _sizes(self) -> tuple[StaticSize, StaticSize]:
        return static_size(self.data.shape[1]), static_size(self.data.shape[2])

    def apply(
        self,
        x: Array,
        factor: Array | float = 1.0,
        addend: Array | None = None,
        addend_factor: float = 1.0,
        second_addend: Array | None = None,
        second_addend_factor: float = 0.0,
        out: Array | None = None,
        use_differences: bool = False,
    ) -> Array:
        """c A x + a u + b w in one pass, for contiguous arrays in lanes. `c` may differ from lane to lane.

        With `differences`, each row of blocks acts on x less its own node's value.
        """
        pattern, lanes = self.pattern, x.shape[1]
        if out is None:
            out = np.empty((pattern.row_count * self.data.shape[1], lanes), x.dtype)
        factors = np.empty(lanes + 2, x.dtype)
        factors[:lanes], factors[lanes], factors[lanes + 1] = (
            factor,
            0 if addend is None else addend_factor,
            second_addend_factor,
        )
        vectors = (
            x,
            out if addend is None else addend,
            out if second_addend is None else second_addend,
            out,
        )
        arguments = (
            pattern.row_starts,
            pattern.columns,
            self.data,
            factors,
            *vectors,
            *self._sizes,
            static_size(lanes),
        )
        run_threaded(
            _apply,
            pattern.row_count,
            self.data.size * (1 + lanes // 4),
            *arguments,
            static_size(use_differences),
        )
        return out


def plan_batches(column_count: int, use_simd: bool = True) -> Iterator[tuple[range, Array]]:
    """Cover `count` columns with groups: the columns of each, and the column that each lane carries."""
    start = 0
    while start < column_count:
        lanes = SIMD_BATCH_SIZE if use_simd and column_count - start >= FEWEST_FOR_LANES else 1
        yield (
            range(start, min(start + lanes, column_count)),
            np.minimum(np.arange(start, start + lanes), column_count - 1),
        )
        start += lanes


def split_into_batches(x: Array) -> Iterator[tuple[range, Array]]:
    """The columns of `x` as contiguous arrays that kernels take."""
    if x.shape[1] in (1, SIMD_BATCH_SIZE):
        yield range(x.shape[1]), np.require(x, requirements=["C", "W"])
    else:
        yield from (
            (chosen, x.take(carried, axis=1)) for chosen, carried in plan_batches(x.shape[1])
        )


def join_columns(arrays: list[Array]) -> Array:
    """Join columns, without a copy where there is nothing to join."""
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays, axis=1)


@kernel
def _apply(
    start: int,
    stop: int,
    starts: Array,
    columns: Array,
    data: Array,
    factors: Array,
    x: Array,
    u: Array,
    w: Array,
    result: Array,
    height: StaticSize,
    width: StaticSize,
    lanes: StaticSize,
    differences: StaticSize,
) -> None:
    r, c, n = len(height), len(width), len(lanes)
    first, column, entry, out = pointer(starts), pointer(columns), pointer(data), pointer(result)
    xs, us, ws, factor = pointer(x), pointer(u), pointer(w), pointer(factors)
    a, b, total = factor[n], factor[n + 1], stack_array(x, height, lanes)
    for row in range(start, stop):
        for i in range(r * n):
            total[i] = 0
        for k in range(first[row], first[row + 1]):
            at = column[k] * c * n
            for j in range(c):
                for i in range(r):
                    value = entry[(k * r + i) * c + j]
                    if len(differences):
                        add_scaled_difference(
                            total, i * n, value, xs, at + j * n, (row * c + j) * n, lanes
                        )
                    else:
                        add_scaled(total, i * n, value, xs, at + j * n, lanes)
        for i in range(r):
            at = (row * r + i) * n
            for lane in range(n):
                total[i * n + lane] *= factor[lane]
            if a != 0:
                add_scaled(total, i * n, a, us, at, lanes)
            if b != 0:
                add_scaled(total, i * n, b, ws, at, lanes)
            for lane in range(n):
                out[at + lane] = total[i * n + lane]


@kernel
def _add(
    start: int, stop: int, ours: tuple[Array, ...], theirs: tuple[Array, ...], factor: float
) -> None:
    (starts, columns, data), (own_starts, own_columns, values) = ours, theirs
    slot, single = np.empty(len(starts), np.int64), values.shape[1] == 1
    for row in range(start, stop):
        for k in range(starts[row], starts[row + 1]):
            slot[columns[k]] = k
        for k in range(own_starts[row], own_starts[row + 1]):
            for i in range(data.shape[1]):
                for j in range(values.shape[1]):
                    data[slot[own_columns[k]], i, i if single else j] += (
                        factor * values[k, 0 if single else i, j]
                    )


@kernel
def column_dots_over_rows(start: int, stop: int, x: Array, y: Array, lanes: StaticSize) -> Array:
    """`dots` over some rows, for other kernels."""
    n, xs, ys, totals = len(lanes), pointer(x), pointer(y), np.zeros(STRIP)
    total = pointer(totals)
    for at in range(start * n, stop * n, STRIP):
        for i in range(min(STRIP, stop * n - at)):
            total[i] += xs[at + i] * ys[at + i]
    for i in range(n, STRIP):
        total[i % n] += total[i]
    return totals[:n]


@kernel
def scale_columns(x: Array, factors: Array) -> None:
    """x *= factors, which NumPy is slow to broadcast along so short an axis."""
    values, tiled = pointer(x), np.empty(STRIP)
    for i in range(STRIP):
        tiled[i] = factors[i % len(factors)]
    for at in range(0, x.size, STRIP):
        for i in range(min(STRIP, x.size - at)):
            values[at + i] *= tiled[i]


def column_dots(x: Array, y: Array) -> Array:
    """The inner product in each lane, summed in float64 and without waking BLAS's threads."""
    total, *others = run_threaded(
        column_dots_over_rows, len(x), x.size // 2, x, y, static_size(x.shape[1])
    )
    return np.asarray(sum(others, total))


def column_norms(x: Array) -> Array:
    """The length of each lane."""
    return np.asarray(np.sqrt(column_dots(x, x)))
