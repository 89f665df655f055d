"""Smoothed-aggregation multigrid: built in float64, cycled in float32."""

from dataclasses import dataclass, replace

import numpy as np

from nhcs_fem.linalg.affine_constraints import AffineConstraints
from nhcs_fem.linalg.block_matrix import BlockMatrix, SparsityPattern, column_dots
from nhcs_fem.linalg.cholesky.symbolic import SymbolicFactor
from nhcs_fem.linalg.direct import Cholesky
from nhcs_fem.linalg.multigrid.aggregation import Aggregates
from nhcs_fem.linalg.multigrid.scaling import IndefiniteMatrixError, Ordering, Scaled, scale
from nhcs_fem.linalg.products import Transposer, multiply, product_pattern
from nhcs_fem.utils.arrays import Array, SparseMatrix
from nhcs_fem.utils.compiled import StaticSize, kernel, pointer, run_threaded, static_size

COARSEST = 600  # unknowns at which a factorisation is cheaper than another level
LANCZOS_STEPS = 6
CAREFUL_LANCZOS_STEPS = 40  # enough to find an eigenvalue that a few bad cells set apart
SAFETY = 1.12  # Lanczos approaches the largest eigenvalue from below
SMOOTHED_RANGE = 8  # Chebyshev damps the eigenvalues down to this fraction of the largest
DAMPING = 4 / 3


class _Coarsening:
    """All that a level keeps when only the matrix's numbers change."""

    def __init__(self, scaled: Scaled) -> None:
        fine = scaled.matrix.pattern
        self.aggregates = Aggregates(scaled.single)
        self.prolongator = product_pattern(fine, self.aggregates.pattern)
        self.transposer = Transposer(self.prolongator)
        self.half = product_pattern(fine, self.prolongator)
        self.coarse = product_pattern(self.transposer.pattern, self.half)


@dataclass(frozen=True, eq=False)
class CoarseLevel:
    """A first coarse level that is given, not found: its matrix, and the interpolation from its nodes.

    Its nodes are the fine level's first ones.
    """

    matrix: BlockMatrix
    pattern: SparsityPattern
    weights: Array  # a number, or a block, for each entry of the pattern

    @classmethod
    def from_prolongation(cls, matrix: BlockMatrix, prolongation: SparseMatrix) -> "CoarseLevel":
        return cls(matrix, BlockMatrix.from_scipy(prolongation, 1).pattern, prolongation.data)

    def tied(self, restraint: AffineConstraints) -> "CoarseLevel":
        """For the fine level's `reduced` matrix."""
        if not restraint.multi_point:
            return self
        block = self.matrix.data.shape[1]
        prolongation = BlockMatrix(
            self.pattern, self.weights[:, None, None] * np.eye(block)
        ).to_csr()
        prolongation.eliminate_zeros()
        square = restraint.coarse_transformation(prolongation)
        matrix = (
            square.T.tobsr((block, block)) @ self.matrix.as_bsr() @ square.tobsr((block, block))
        )
        tied = BlockMatrix.from_scipy(prolongation @ square, block)
        return CoarseLevel(BlockMatrix.from_scipy(matrix, block), tied.pattern, tied.data)

    def with_lumped_mass(self, fine_row_sums: Array) -> "CoarseLevel":
        """For a fine matrix that gained a mass with these row sums, which is lumped here."""
        shares = np.bincount(
            self.pattern.columns,
            self.weights * fine_row_sums.repeat(np.diff(self.pattern.row_starts)),
        )
        return replace(
            self, matrix=self.matrix.plus(BlockMatrix.from_diagonal_blocks(shares[:, None, None]))
        )


@dataclass(frozen=True, eq=False)
class _Level:
    matrix: BlockMatrix
    prolongator: BlockMatrix
    restrictor: BlockMatrix
    coarse: BlockMatrix  # the next level's matrix, in float64
    steps: tuple[float, float]  # the Richardson steps whose product is the Chebyshev polynomial


class Multigrid:
    """A hierarchy for the scaled and renumbered matrix `fine`. Given an earlier one, it keeps the patterns."""

    def __init__(
        self,
        matrix: BlockMatrix,
        free: Array,
        modes: Array,
        earlier: "Multigrid | None" = None,
        careful: bool = False,
        coarser: CoarseLevel | None = None,
    ) -> None:
        self.careful, self.borrowed = careful, earlier is not None
        given = [matrix, *([coarser.matrix] if coarser else [])]
        self.orderings: list[Ordering] = (
            earlier.orderings if earlier else [Ordering.local(m.pattern) for m in given]
        )
        self.coarsenings: list[_Coarsening] = list(earlier.coarsenings) if earlier else []
        self.levels: list[_Level] = []
        block, self._given = modes.shape[1], len(given) - 1
        free = free.reshape(-1, block)
        # With the identity for its modes, a level gives back the roots of its diagonal.
        scaled = scale(
            matrix,
            self.orderings[0],
            free,
            np.tile(np.eye(block), (len(free), 1, 1)) if coarser else modes,
        )
        self.fine_matrix, self._inverse_roots = scaled.matrix, scaled.inverse_roots
        if coarser:
            scaled = self._interpolate(
                scaled, coarser, scale(coarser.matrix, self.orderings[1], free[: len(modes)], modes)
            )
        while scaled.modes[..., 0].size > COARSEST:
            depth = len(self.levels) - self._given
            if len(self.coarsenings) == depth:
                self.coarsenings.append(_Coarsening(scaled))
            if self.coarsenings[depth].aggregates.count == 0:
                break
            scaled = self._descend(scaled, self.coarsenings[depth])
        last = scaled.matrix
        symbolic = (
            earlier.coarsest.symbolic
            if earlier
            else SymbolicFactor.of(last.pattern, last.data.shape[1])
        )
        coarsest = Cholesky.of(symbolic, last, last.diagonal != 0)
        if coarsest is None:
            raise IndefiniteMatrixError
        self.coarsest: Cholesky = coarsest

    def _largest(self, scaled: Scaled) -> float:
        return _largest_eigenvalue(
            scaled.single, CAREFUL_LANCZOS_STEPS if self.careful else LANCZOS_STEPS
        )

    def _interpolate(self, scaled: Scaled, coarser: CoarseLevel, coarse: Scaled) -> Scaled:
        (fine_order, coarse_order), old = (
            (ordering.order for ordering in self.orderings),
            coarser.pattern,
        )
        counts = np.diff(old.row_starts)[fine_order]
        starts = np.concatenate([[0], np.cumsum(counts)])
        entries = np.repeat(old.row_starts[fine_order] - starts[:-1], counts) + np.arange(
            starts[-1]
        )
        rank = np.empty_like(coarse_order)
        rank[coarse_order] = np.arange(len(rank))
        pattern = SparsityPattern(starts, rank[old.columns[entries]], old.column_count)
        roots, weights = scaled.modes.repeat(counts, axis=0), coarser.weights[entries]
        prolongator = BlockMatrix(
            pattern, weights[:, None, None] * roots if weights.ndim == 1 else roots @ weights
        )
        transposer = Transposer(pattern)
        self._add_level(
            scaled, self._largest(scaled), prolongator, transposer, transposer(prolongator), coarse
        )
        return coarse

    def _descend(self, scaled: Scaled, plan: _Coarsening) -> Scaled:
        largest = self._largest(scaled)
        tentative, modes = plan.aggregates.tentative(scaled.modes)
        prolongator = multiply(scaled.matrix, tentative, plan.prolongator)
        rows, block = plan.prolongator.row_count, [static_size(n) for n in tentative.data.shape[1:]]
        run_threaded(
            _smooth,
            rows,
            prolongator.data.size,
            _arrays(prolongator),
            _arrays(tentative),
            DAMPING / largest,
            *block,
        )
        restrictor = plan.transposer(prolongator)
        galerkin = multiply(
            restrictor, multiply(scaled.matrix, prolongator, plan.half), plan.coarse
        )
        coarse = scale(
            galerkin, Ordering.unchanged(plan.coarse), np.ones(modes.shape[:2], bool), modes
        )
        self._add_level(scaled, largest, prolongator, plan.transposer, restrictor, coarse)
        return coarse

    def _add_level(
        self,
        scaled: Scaled,
        largest: float,
        prolongator: BlockMatrix,
        transposer: Transposer,
        restrictor: BlockMatrix,
        coarse: Scaled,
    ) -> None:
        """The transfers absorb the coarse scaling."""
        block = [static_size(n) for n in prolongator.data.shape[1:]]
        down = np.empty(restrictor.data.shape, np.float32)
        up = np.empty(prolongator.data.shape, np.float32)
        arguments = (
            restrictor.pattern.row_starts,
            transposer.source,
            restrictor.data,
            coarse.inverse_roots,
        )
        run_threaded(
            _rescale, restrictor.pattern.row_count, 4 * down.size, *arguments, down, up, *block
        )
        centre, radius = SAFETY * largest * (1 + np.array([1, -1]) / SMOOTHED_RANGE) / 2
        steps = 1 / (centre + radius * np.sqrt(0.5)), 1 / (centre - radius * np.sqrt(0.5))
        self.levels.append(
            _Level(
                scaled.single,
                BlockMatrix(prolongator.pattern, up),
                BlockMatrix(restrictor.pattern, down),
                coarse.matrix,
                steps,
            )
        )

    def cycle(self, b: Array, depth: int = 0) -> Array:
        """An approximate inverse of `fine`, symmetric and definite, for a float32 array in lanes."""
        if depth == len(self.levels):
            return self.coarsest.solve(b)
        level = self.levels[depth]
        matrix, (first, second) = level.matrix, level.steps
        x = matrix.apply(b, -first * second, b, first + second)
        work = matrix.apply(x, -1, b)
        residual = level.restrictor.apply(work)
        correction = self.cycle(residual, depth + 1)
        if self._given < depth < len(self.levels) - 1:
            # Deep levels are cheap, and a second visit stops their errors adding up. Its residual needs
            # float64, or the rounding of a large smooth correction would be amplified a second time.
            left = level.coarse.apply(
                correction.astype(np.float64), -1, residual.astype(np.float64)
            )
            correction += self.cycle(left.astype(np.float32), depth + 1)
        level.prolongator.apply(correction, 1, x, out=x)
        matrix.apply(x, -second, x, 1, b, second, out=work)
        return matrix.apply(work, -first, work, 1, b, first, out=x)

    def sketch(self, b: Array) -> Array:
        """The cycle with Jacobi's step in place of the finest smoothing: good for an error's size, at half the cost."""
        if not self.levels:
            return self.cycle(b)
        level = self.levels[0]
        return level.prolongator.apply(self.cycle(level.restrictor.apply(b), 1), 1, b)

    def inward(self, residual: Array) -> Array:
        """A residual of the given matrix as one of `fine`."""
        return self._transfer(residual, True)

    def outward(self, x: Array) -> Array:
        """A solution of `fine` as one of the given matrix."""
        return self._transfer(x, False)

    def _transfer(self, x: Array, inward: bool) -> Array:
        out, (rows, b, _) = np.empty_like(x), self._inverse_roots.shape
        run_threaded(
            _transfer,
            rows,
            2 * x.size,
            self.orderings[0].order,
            self._inverse_roots,
            x,
            out,
            inward,
            static_size(b),
            static_size(x.shape[1]),
        )
        return out

    def __repr__(self) -> str:
        nodes = [
            self.fine_matrix.pattern.row_count,
            *(level.coarse.pattern.row_count for level in self.levels),
        ]
        return f"Multigrid(nodes by level {nodes})"


def _arrays(matrix: BlockMatrix) -> tuple[Array, Array, Array]:
    pattern: SparsityPattern = matrix.pattern
    return pattern.row_starts, pattern.columns, matrix.data


def _largest_eigenvalue(matrix: BlockMatrix, steps: int) -> float:
    """Lanczos, with the vectors' lengths carried as numbers so that each step is one pass and two sums."""
    v = np.random.default_rng(0).random(
        (matrix.pattern.row_count * matrix.data.shape[1], 1), np.float32
    ) - np.float32(0.5)
    previous, length, previous_length = np.zeros_like(v), float(np.sqrt(column_dots(v, v)[0])), 1.0
    tridiagonal = np.zeros((steps + 1, steps + 1))
    for step in range(steps):
        matrix.apply(v, 1 / length, previous, -length / previous_length, out=previous)
        tridiagonal[step, step] = alpha = column_dots(previous, v)[0] / length
        previous -= np.float32(alpha / length) * v
        previous, v, previous_length, length = (
            v,
            previous,
            length,
            float(np.sqrt(column_dots(previous, previous)[0])),
        )
        if length < 1e-4:
            break
        tridiagonal[step + 1, step] = length
    return float(np.linalg.eigvalsh(tridiagonal[:-1, :-1])[-1])


@kernel
def _smooth(
    start: int,
    stop: int,
    product: tuple[Array, ...],
    tentative: tuple[Array, ...],
    weight: float,
    height: StaticSize,
    width: StaticSize,
) -> None:
    """Turn A T into T − weight A T."""
    n, column, out, entry = (
        len(height) * len(width),
        pointer(product[1]),
        pointer(product[2]),
        pointer(tentative[2]),
    )
    for row in range(start, stop):
        slot = tentative[0][row]
        own = tentative[1][slot] if slot < tentative[0][row + 1] else -1
        slot = min(slot, len(tentative[1]) - 1)
        for k in range(product[0][row], product[0][row + 1]):
            for i in range(n):
                out[k * n + i] = entry[slot * n + i] * (column[k] == own) - weight * out[k * n + i]


@kernel
def _rescale(
    start: int,
    stop: int,
    starts: Array,
    sources: Array,
    data: Array,
    inverse_roots: Array,
    restrictor: Array,
    prolongator: Array,
    fine: StaticSize,
    coarse: StaticSize,
) -> None:
    b, m, s, entry = len(fine), len(coarse), pointer(inverse_roots), pointer(data)
    source, down, up = pointer(sources), pointer(restrictor), pointer(prolongator)
    for row in range(start, stop):
        for k in range(starts[row], starts[row + 1]):
            for i in range(m):
                for j in range(b):
                    value = 0.0
                    for n in range(i + 1):
                        value += s[(row * m + i) * m + n] * entry[(k * m + n) * b + j]
                    down[(k * m + i) * b + j] = up[(source[k] * b + j) * m + i] = value


@kernel
def _transfer(
    start: int,
    stop: int,
    order: Array,
    inverse_roots: Array,
    x: Array,
    result: Array,
    inward: bool,
    block: StaticSize,
    lanes: StaticSize,
) -> None:
    b, n, s, given, out = (
        len(block),
        len(lanes),
        pointer(inverse_roots),
        pointer(x),
        pointer(result),
    )
    for row in range(start, stop):
        source, target = (np.int64(order[row]), row) if inward else (row, np.int64(order[row]))
        for i in range(b):
            for lane in range(n):
                value = 0.0
                for j in range(b):
                    value += (
                        s[row * b * b + (i * b + j if inward else j * b + i)]
                        * given[(source * b + j) * n + lane]
                    )
                out[(target * b + i) * n + lane] = value
