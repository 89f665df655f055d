"""The solver as a drop-in for `skfem.solve`, on matrices that users assembled themselves."""

import warnings
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from nhcs_fem.linalg.affine_constraints import AffineConstraints
from nhcs_fem.linalg.block_matrix import (
    BlockMatrix,
    SparsityPattern,
    column_dots,
    column_norms,
    join_columns,
    split_into_batches,
)
from nhcs_fem.linalg.equations import StiffnessMatrix
from nhcs_fem.linalg.products import product_pattern
from nhcs_fem.linalg.solver import LinearSolver
from nhcs_fem.linalg.stopping import DEFAULT_TOLERANCE, check_tolerance
from nhcs_fem.mesh.geometry import rigid_body_modes
from nhcs_fem.utils.arrays import Array, SparseMatrix
from nhcs_fem.utils.compiled import StaticSize, kernel, pointer, run_threaded, static_size
from nhcs_fem.utils.errors import ConvergenceError, InputError

ASYMMETRY = 1e-11  # far above what assembly's rounding leaves


class SkfemSolver:
    """Call it with a condensed matrix and one or more right-hand sides. It keeps its set-up between calls."""

    def __init__(self, basis: Any, free: Any, tolerance: float) -> None:
        from skfem import ElementH1, ElementVector

        first = getattr(basis, "bases", [basis])[
            0
        ]  # a CompositeBasis stacks the unknowns of several
        if not hasattr(first, "elem"):
            raise InputError(f"Expected a scikit-fem basis, not a {type(basis).__name__}.")
        self._tolerance, self._dimension = check_tolerance(tolerance), max(first.mesh.dim(), 2)
        vector = (
            first is basis
            and isinstance(basis.elem, ElementVector)
            and isinstance(basis.elem.elem, ElementH1)
        )
        self._block = block = (
            basis.elem.dim if vector else 1
        )  # scikit-fem numbers components node by node
        self._rows = _free_unknowns(free, basis.N)
        self._free = np.zeros(basis.N, dtype=bool)
        self._free[self._rows] = True
        if self._free.sum() < len(self._rows):
            raise InputError("I names an unknown twice.")
        if block == 1:  # no blocks to keep whole, so the condensed numbering will do
            self._rows, self._free = (
                np.arange(len(self._rows)),
                np.ones(len(self._rows), dtype=bool),
            )
        if block == first.mesh.dim() > 1:
            nodes = basis.doflocs[:, ::block].T
            self._modes = rigid_body_modes(np.nan_to_num(nodes - nodes[0]))
        else:
            self._modes = np.tile(np.eye(block), (len(self._free) // block, 1, 1))
        self.last: tuple[SparseMatrix, LinearSolver] | None = None
        self.iterations, self.residual = 0, 0.0  # of the latest call

    def __call__(self, matrix: SparseMatrix, b: Array, x0: Array | None = None) -> Array:
        """Solve `matrix @ x = b`, from the start `x0` if one is given."""
        b = self._checked(b, "The right-hand side")
        if b.size == 0:
            return np.zeros(b.shape)
        guess = None if x0 is None else self._spread(self._checked(x0, "x0"))
        if x0 is not None and np.shape(x0) != b.shape:
            raise InputError(f"x0 has shape {np.shape(x0)}, and the right-hand side {b.shape}.")
        solver, load = self._solver(matrix), self._spread(b)
        try:
            result = solver.solve(load, guess=guess, tolerance=self._tolerance)
        except ConvergenceError as error:
            error.iterate = None if error.iterate is None else error.iterate[self._rows]
            raise
        for message in result.warnings:
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        residuals = result.relative_residuals
        if result.remainder is not None or residuals.max() > self._tolerance:
            # Near rounding it matters that the solver reads a row's sum as zero if it is mere noise.
            pairs = zip(split_into_batches(result.values), split_into_batches(load), strict=True)
            left = [
                column_norms(solver.matrix.blocks.apply(x, -1, f)) / (column_norms(f) + 1e-300)
                for (_, x), (_, f) in pairs
            ]
            residuals = np.concatenate(left)
        self.iterations, self.residual = result.iterations, float(residuals.max())
        return self._gather(result.values).reshape(b.shape)

    def preconditioner(self, matrix: SparseMatrix) -> LinearOperator:
        """One multigrid cycle, or the exact inverse of a small matrix, for SciPy's iterative solvers."""
        solver = self._solver(matrix)

        def apply(r: Array) -> Array:
            parts = [
                solver.solve_approximately(lanes)[:, : len(chosen)]
                for chosen, lanes in split_into_batches(self._spread(r))
            ]
            return self._gather(join_columns(parts))

        return LinearOperator(matrix.shape, apply, apply, apply, float)

    def _checked(self, values: Any, what: str) -> Array:
        if sparse.issparse(values):
            raise InputError(
                f"{what} is a sparse matrix, which to scikit-fem means an eigenproblem. Use its own solver."
            )
        values = np.asarray(values)
        if values.ndim not in (1, 2) or len(values) != len(self._rows):
            raise InputError(
                f"{what} has shape {values.shape}, but the solver was made for {len(self._rows)} unknowns. "
                "Give skfem_solver the I that skfem.condense returned."
            )
        if values.dtype.kind == "c" or not np.isfinite(values).all():
            raise InputError(f"{what} must be real and finite.")
        return np.asarray(values, dtype=np.float64)

    def _spread(self, values: Array) -> Array:
        values = np.asarray(values, dtype=np.float64).reshape(len(self._rows), -1)
        if self._block == 1:
            return values
        whole = np.zeros((len(self._free), values.shape[1]))
        whole[self._rows] = values
        return whole

    def _gather(self, values: Array) -> Array:
        return values if self._block == 1 else values.take(self._rows, axis=0)

    def _solver(self, matrix: SparseMatrix) -> LinearSolver:
        if np.shape(matrix) != (len(self._rows),) * 2:
            raise InputError(
                f"The matrix has shape {np.shape(matrix)}, but I has {len(self._rows)} unknowns."
            )
        matrix, last = sparse.csr_array(matrix), self.last
        alike = last is not None and all(
            np.array_equal(getattr(matrix, n), getattr(last[0], n)) for n in ("indptr", "indices")
        )
        if last is not None and alike and np.array_equal(matrix.data, last[0].data):
            return last[1]
        if matrix.dtype.kind == "c" or not np.isfinite(matrix.data.sum()):
            raise InputError(
                "The matrix must be real and finite. For a complex one, use scikit-fem's own solver."
            )
        kept = matrix.astype(np.float64)  # a copy, since the caller may change theirs
        if not matrix.has_canonical_format:
            kept.sum_duplicates()
        earlier = last[1] if last is not None and alike else None
        blocks = BlockMatrix.from_scipy(kept, 1)
        symmetric = _symmetric(kept, blocks)
        if not symmetric:
            message = "The matrix is not symmetric, so SuperLU solves it. skfem.condense keeps symmetry; enforce does not."
            warnings.warn(message, RuntimeWarning, stacklevel=3)
        if self._block > 1:
            blocks = self._in_blocks(blocks, earlier.matrix.blocks.pattern if earlier else None)
        options: dict[str, Any] = {"symmetric": symmetric, "is_condensed": True, "earlier": earlier}
        solver = LinearSolver(
            StiffnessMatrix.from_entries(blocks),
            AffineConstraints(self._free),
            self._modes,
            self._dimension,
            **options,
        )
        self.last = kept, solver
        return solver

    def _in_blocks(self, scalar: BlockMatrix, pattern: SparsityPattern | None) -> BlockMatrix:
        block, nodes, entries = self._block, len(self._modes), scalar.pattern
        row_of = np.full(len(self._free), -1, dtype=np.int32)
        row_of[self._rows] = np.arange(len(self._rows))
        node, component = (part.astype(np.int32) for part in np.divmod(self._rows, block))
        if pattern is None:
            starts = np.concatenate([[0], np.cumsum(self._free)[block - 1 :: block]])
            of_node = SparsityPattern(starts, row_of[self._free], entries.row_count)
            pattern = product_pattern(
                of_node, SparsityPattern(entries.row_starts, node.take(entries.columns), nodes)
            )
        data = np.empty((len(pattern.columns), block, block))
        arguments = (
            (entries.row_starts, entries.columns, scalar.data),
            (pattern.row_starts, pattern.columns, data),
        )
        run_threaded(
            _fill, nodes, data.size, *arguments, row_of, node, component, static_size(block)
        )
        return BlockMatrix(pattern, data)

    def __repr__(self) -> str:
        return f"SkfemSolver({self.last[1] if self.last else 'not yet called'})"


def skfem_solver(basis: Any, I: Any = None, *, tolerance: float = DEFAULT_TOLERANCE) -> SkfemSolver:
    """A solver for `skfem.solve`. `I` holds the unknowns that `skfem.condense` kept; all, if it is left out."""
    return SkfemSolver(basis, I, tolerance)


def _free_unknowns(given: Any, count: int) -> Array:
    if given is None:
        return np.arange(count)
    if isinstance(given, tuple) and any(map(callable, given)):
        raise InputError(
            "Multipoint constraints are not supported: I must be the array that skfem.condense returns."
        )
    rows = np.asarray(given.flatten() if hasattr(given, "flatten") else given)
    rows = np.flatnonzero(rows) if rows.dtype == bool and len(rows) == count else rows
    if rows.size and (rows.dtype.kind not in "iu" or rows.min() < 0 or rows.max() >= count):
        raise InputError(f"I must list unknowns of the basis, from 0 to {count - 1}.")
    return rows.astype(np.int64)


def _symmetric(matrix: SparseMatrix, blocks: BlockMatrix) -> bool:
    """Compare xᵀA y with yᵀA x for random vectors, scaled so that every row counts alike."""
    weights = np.abs(matrix.diagonal())
    x, y = (np.random.default_rng(0).random((2, len(weights), 1)) - 0.5) / np.sqrt(
        np.where(weights > 0, weights, 1)
    )[:, None]
    return bool(
        abs(column_dots(x, blocks.apply(y)) - column_dots(y, blocks.apply(x)))[0]
        <= ASYMMETRY * np.sqrt(len(weights))
    )


@kernel
def _fill(
    start: int,
    stop: int,
    scalar: tuple[Array, ...],
    blocks: tuple[Array, ...],
    row_of: Array,
    nodes: Array,
    components: Array,
    block: StaticSize,
) -> Array:
    first, column, entry = pointer(scalar[0]), pointer(scalar[1]), pointer(scalar[2])
    b, node, component, out = len(block), pointer(nodes), pointer(components), pointer(blocks[2])
    slots = np.empty(len(blocks[0]), np.int64)
    slot = pointer(slots)
    for own in range(start, stop):
        for k in range(blocks[0][own], blocks[0][own + 1]):
            slot[blocks[1][k]] = k * b * b
            for i in range(b * b):
                out[k * b * b + i] = 0
        for i in range(b):
            row = row_of[own * b + i]
            if row >= 0:
                for k in range(first[row], first[row + 1]):
                    out[slot[node[column[k]]] + i * b + component[column[k]]] = entry[k]
    return slots
