"""The linear solver as a drop-in for `skfem.solve`, on matrices that users assemble themselves.

`skfem.condense` removes the fixed degrees of freedom from a system, and returns the indices `I` of
those that are left. Vectors and matrices on `I` are called *condensed* here. Multigrid for a vector
field needs all the components of each node together in a block, so such a system is *expanded*
back to all the degrees of freedom before it is solved.
"""

import warnings
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from nhcs_fem.linalg.affine_constraints import AffineConstraints
from nhcs_fem.linalg.batches import column_dots, column_norms, join_columns, split_into_batches
from nhcs_fem.linalg.block_matrix import BlockMatrix, SparsityPattern
from nhcs_fem.linalg.equations import StiffnessMatrix
from nhcs_fem.linalg.products import product_pattern
from nhcs_fem.linalg.solver import LinearSolver
from nhcs_fem.linalg.stopping_rule import DEFAULT_TOLERANCE, check_tolerance
from nhcs_fem.mesh.geometry import rigid_body_modes
from nhcs_fem.utils.arrays import TINY, Array, FloatArray, IndexArray, SparseMatrix
from nhcs_fem.utils.compiled import StaticSize, kernel, pointer, run_threaded, static_size
from nhcs_fem.utils.errors import ConvergenceError, InputError

if TYPE_CHECKING:
    from skfem import AbstractBasis

# A matrix counts as symmetric up to this asymmetry, which is far above assembly's round-off.
MAX_ASYMMETRY = 1e-11


def skfem_solver(
    basis: "AbstractBasis", I: Any = None, *, tolerance: float = DEFAULT_TOLERANCE
) -> "SkfemSolver":
    """Make a linear solver to pass to `skfem.solve`.

    It uses multigrid or a Cholesky factorisation, whichever should be cheaper. It is made for
    symmetric, positive definite problems on scalar and vector Lagrange elements, and takes any
    other basis too. A matrix that is indefinite or not symmetric goes to SuperLU.

    Parameters
    ----------
    basis
        The scikit-fem basis on which the matrices are assembled.
    I
        The degrees of freedom that `skfem.condense` kept, as it returns them. By default, all.
    tolerance
        The relative error to which the equations are solved.

    Returns
    -------
    SkfemSolver
        A callable that solves `A @ x = b`. Keep it between calls, since it reuses its set-up.

    Raises
    ------
    InputError
        If `basis` is not a basis, if `I` is not a set of its degrees of freedom, or if the
        tolerance is not between 0 and 1.

    Examples
    --------
    >>> import nhcs_fem as nhcs
    >>> import skfem
    >>> from skfem.models.poisson import laplace, unit_load
    >>> basis = skfem.Basis(skfem.MeshTri().refined(3), skfem.ElementTriP2())
    >>> stiffness, load = laplace.assemble(basis), unit_load.assemble(basis)
    >>> A, b, x, I = skfem.condense(stiffness, load, D=basis.get_dofs())
    >>> u = skfem.solve(A, b, x, I, solver=nhcs.skfem_solver(basis, I))
    >>> print(f"{u.max():.4f}")
    0.0737
    """
    return SkfemSolver(basis, I, tolerance)


class _PreparedMatrix(NamedTuple):
    """A copy of a user's condensed matrix, and the solver that is set up for it."""

    matrix: SparseMatrix
    solver: LinearSolver


class SkfemSolver:
    """Solves condensed scikit-fem systems. `skfem_solver` makes one.

    It keeps its set-up between calls: an equal matrix reuses all of it, and a matrix with the same
    sparsity pattern reuses the fill-reducing ordering or multigrid's aggregates. Several threads
    may call it.

    Attributes
    ----------
    iterations
        The number of iterations of the latest call.
    residual
        ‖b − A x‖ / ‖b‖ of the latest call, for its worst column.

    Examples
    --------
    >>> import nhcs_fem as nhcs
    >>> import numpy as np
    >>> import skfem
    >>> from scipy.sparse.linalg import cg
    >>> from skfem.models.poisson import laplace, unit_load
    >>> basis = skfem.Basis(skfem.MeshTri().refined(3), skfem.ElementTriP1())
    >>> stiffness, load = laplace.assemble(basis), unit_load.assemble(basis)
    >>> A, b, _, I = skfem.condense(stiffness, load, D=basis.get_dofs())
    >>> solver = nhcs.skfem_solver(basis, I)
    >>> x = solver(A, b)
    >>> solver.residual < 1e-8
    True
    >>> y, _ = cg(A, b, M=solver.preconditioner(A))
    >>> np.allclose(x, y)
    True
    """

    def __init__(self, basis: "AbstractBasis", free_dofs: Any, tolerance: float) -> None:
        # A CompositeBasis stacks the degrees of freedom of several bases.
        first_basis = getattr(basis, "bases", [basis])[0]
        if not hasattr(first_basis, "elem"):
            raise InputError(f"Expected a scikit-fem basis, not a {type(basis).__name__}.")
        mesh_dimension = first_basis.mesh.dim()
        self._tolerance = check_tolerance(tolerance)
        self._dimension = max(mesh_dimension, 2)
        self._block_size = _components_per_node(basis) if first_basis is basis else 1

        # For each condensed row, its degree of freedom in the system that is solved.
        self._dof_of_row = _check_free_dofs(free_dofs, basis.N)
        self._is_free = np.zeros(basis.N, dtype=bool)
        self._is_free[self._dof_of_row] = True
        row_count = len(self._dof_of_row)
        if self._is_free.sum() < row_count:
            raise InputError("I names an unknown twice.")
        if self._block_size == 1:  # There are no blocks to keep whole, so nothing is expanded.
            self._dof_of_row = np.arange(row_count)
            self._is_free = np.ones(row_count, dtype=bool)

        # Multigrid needs the fields that cost little energy: a solid's rigid motions, or otherwise
        # a constant in each component.
        if self._block_size > 1 and self._block_size == mesh_dimension:
            node_points = basis.doflocs[:, :: self._block_size].T
            self._near_null_space = rigid_body_modes(np.nan_to_num(node_points - node_points[0]))
        else:
            node_count = len(self._is_free) // self._block_size
            self._near_null_space = np.tile(np.eye(self._block_size), (node_count, 1, 1))

        self.last: _PreparedMatrix | None = None
        self.iterations = 0
        self.residual = 0.0

    def __call__(
        self, matrix: SparseMatrix, b: FloatArray, x0: FloatArray | None = None
    ) -> FloatArray:
        """Solve `matrix @ x = b`.

        Parameters
        ----------
        matrix : (n, n)
            The condensed sparse matrix, where n is the length of `I`.
        b : (n,) or (n, columns)
            One or more condensed right-hand sides.
        x0
            An initial guess, with the shape of `b`.

        Returns
        -------
        ndarray
            x, with the shape of `b`.

        Raises
        ------
        InputError
            If an argument has the wrong shape, or is not real and finite.
        ConvergenceError
            If the tolerance cannot be reached, as for a singular matrix.

        Warns
        -----
        RuntimeWarning
            If the matrix is not symmetric, or if round-off may have spoiled the solution.
        """
        b = self._check_vectors(b, "The right-hand side")
        if b.size == 0:
            return np.zeros(b.shape)
        guess = None
        if x0 is not None:
            guess = self._expand(self._check_vectors(x0, "x0"))
            if np.shape(x0) != b.shape:
                raise InputError(f"x0 has shape {np.shape(x0)}, and the right-hand side {b.shape}.")

        solver = self._get_solver(matrix)
        load = self._expand(b)
        try:
            result = solver.solve(load, guess=guess, tolerance=self._tolerance)
        except ConvergenceError as error:
            if error.iterate is not None:
                error.iterate = error.iterate[self._dof_of_row]
            raise
        for message in result.warnings:
            warnings.warn(message, RuntimeWarning, stacklevel=2)

        residuals = result.relative_residuals
        if result.remainder is not None or residuals.max() > self._tolerance:
            # The solver sets a row sum of the matrix to zero if it is only round-off. That matters
            # to a residual near round-off, which is therefore recomputed with the user's matrix.
            residuals = _relative_residuals(solver.matrix.blocks, result.values, load)
        self.iterations = result.iterations
        self.residual = float(residuals.max())
        return self._condense(result.values).reshape(b.shape)

    def preconditioner(self, matrix: SparseMatrix) -> LinearOperator:
        """Make a preconditioner for SciPy's iterative solvers.

        Parameters
        ----------
        matrix : (n, n)
            The condensed sparse matrix, where n is the length of `I`.

        Returns
        -------
        scipy.sparse.linalg.LinearOperator
            It applies one multigrid cycle, or the exact inverse if the matrix was factorised.

        Raises
        ------
        InputError
            If the matrix has the wrong shape, or is not real and finite.
        """
        solver = self._get_solver(matrix)

        def apply(residual: FloatArray) -> FloatArray:
            """Precondition one or more condensed vectors."""
            corrections = [
                solver.solve_approximately(batch)[:, : len(columns)]
                for columns, batch in split_into_batches(self._expand(residual))
            ]
            return self._condense(join_columns(corrections))

        return LinearOperator(matrix.shape, matvec=apply, rmatvec=apply, matmat=apply, dtype=float)

    def __repr__(self) -> str:
        return f"SkfemSolver({self.last.solver if self.last else 'not yet called'})"

    def _check_vectors(self, vectors: ArrayLike, name: str) -> FloatArray:
        """Return a user's condensed vectors in float64, or refuse them."""
        if sparse.issparse(vectors):
            raise InputError(
                f"{name} is a sparse matrix, which to scikit-fem means an eigenproblem. "
                "Use its own solver."
            )
        values = np.asarray(vectors)
        row_count = len(self._dof_of_row)
        if values.ndim not in (1, 2) or len(values) != row_count:
            raise InputError(
                f"{name} has shape {values.shape}, but the solver was made for {row_count} "
                "unknowns. Give skfem_solver the I that skfem.condense returned."
            )
        if values.dtype.kind == "c" or not np.isfinite(values).all():
            raise InputError(f"{name} must be real and finite.")
        return np.asarray(values, dtype=np.float64)

    def _expand(self, condensed: FloatArray) -> FloatArray:
        """Give condensed vectors zeros at the fixed degrees of freedom. Shape: (dofs, columns)."""
        condensed = np.asarray(condensed, dtype=np.float64).reshape(len(self._dof_of_row), -1)
        if self._block_size == 1:
            return condensed
        expanded = np.zeros((len(self._is_free), condensed.shape[1]))
        expanded[self._dof_of_row] = condensed
        return expanded

    def _condense(self, expanded: FloatArray) -> FloatArray:
        if self._block_size == 1:
            return expanded
        return expanded.take(self._dof_of_row, axis=0)

    def _get_solver(self, matrix: SparseMatrix) -> LinearSolver:
        """Return the solver for a condensed matrix, reusing what it can of the last one."""
        row_count = len(self._dof_of_row)
        if np.shape(matrix) != (row_count, row_count):
            raise InputError(
                f"The matrix has shape {np.shape(matrix)}, but I has {row_count} unknowns."
            )
        matrix = sparse.csr_array(matrix)
        last = self.last  # Read it once, since another thread may replace it.
        earlier = None
        if last is not None and _have_same_pattern(matrix, last.matrix):
            if np.array_equal(matrix.data, last.matrix.data):
                return last.solver
            earlier = last.solver

        if matrix.dtype.kind == "c" or not np.isfinite(matrix.data.sum()):
            raise InputError(
                "The matrix must be real and finite. For a complex one, use scikit-fem's own "
                "solver."
            )
        matrix_copy = matrix.astype(np.float64)  # The caller may change the original.
        if not matrix.has_canonical_format:
            matrix_copy.sum_duplicates()
        blocks = BlockMatrix.from_scipy(matrix_copy, 1)
        is_symmetric = _is_symmetric(blocks, matrix_copy.diagonal())
        if not is_symmetric:
            message = (
                "The matrix is not symmetric, so SuperLU solves it. skfem.condense keeps "
                "symmetry; enforce does not."
            )
            warnings.warn(message, RuntimeWarning, stacklevel=3)
        if self._block_size > 1:
            pattern = earlier.matrix.blocks.pattern if earlier else self._node_pattern(blocks)
            blocks = self._expand_matrix(blocks, pattern)

        solver = LinearSolver(
            StiffnessMatrix.from_entries(blocks),
            AffineConstraints(self._is_free),
            self._near_null_space,
            self._dimension,
            symmetric=is_symmetric,
            is_condensed=True,
            earlier=earlier,
        )
        self.last = _PreparedMatrix(matrix_copy, solver)
        return solver

    def _node_pattern(self, condensed: BlockMatrix) -> SparsityPattern:
        """Find which pairs of nodes a condensed matrix couples."""
        block_size = self._block_size
        node_count = len(self._near_null_space)
        entries = condensed.pattern
        node_of_row = (self._dof_of_row // block_size).astype(np.int32)
        rows_up_to_node = np.cumsum(self._is_free)[block_size - 1 :: block_size]
        nodes_to_rows = SparsityPattern(
            np.concatenate([[0], rows_up_to_node]),
            self._row_of_dof()[self._is_free],
            entries.row_count,
        )
        rows_to_nodes = SparsityPattern(
            entries.row_starts, node_of_row.take(entries.columns), node_count
        )
        return product_pattern(nodes_to_rows, rows_to_nodes)

    def _row_of_dof(self) -> IndexArray:
        """Give the condensed row of each degree of freedom, or −1 for a fixed one."""
        rows = np.full(len(self._is_free), -1, dtype=np.int32)
        rows[self._dof_of_row] = np.arange(len(self._dof_of_row))
        return rows

    def _expand_matrix(self, condensed: BlockMatrix, pattern: SparsityPattern) -> BlockMatrix:
        """Copy a condensed matrix into blocks, one for each pair of nodes in a pattern."""
        block_size = self._block_size
        node_count = len(self._near_null_space)
        node_of_row, component_of_row = np.divmod(self._dof_of_row, block_size)
        blocks = np.empty((len(pattern.columns), block_size, block_size))
        run_threaded(
            _fill_blocks,
            node_count,
            blocks.size,
            (condensed.pattern.row_starts, condensed.pattern.columns, condensed.data),
            (pattern.row_starts, pattern.columns, blocks),
            self._row_of_dof(),
            node_of_row.astype(np.int32),
            component_of_row.astype(np.int32),
            static_size(block_size),
        )
        return BlockMatrix(pattern, blocks)


def _components_per_node(basis: "AbstractBasis") -> int:
    """Count a vector H¹ element's components, which scikit-fem numbers node by node.

    Any other element counts as having one component.
    """
    from skfem import ElementH1, ElementVector

    if isinstance(basis.elem, ElementVector) and isinstance(basis.elem.elem, ElementH1):
        return int(basis.elem.dim)
    return 1


def _check_free_dofs(free_dofs: Any, dof_count: int) -> IndexArray:
    """Turn a user's `I` into indices. It may be None, indices, a mask or a scikit-fem DofsView."""
    if free_dofs is None:
        return np.arange(dof_count)
    if isinstance(free_dofs, tuple) and any(map(callable, free_dofs)):
        raise InputError(
            "Multipoint constraints are not supported: I must be the array that skfem.condense "
            "returns."
        )
    if hasattr(free_dofs, "flatten"):
        free_dofs = free_dofs.flatten()
    indices = np.asarray(free_dofs)
    if indices.dtype == bool and len(indices) == dof_count:
        indices = np.flatnonzero(indices)
    if indices.size > 0:
        is_valid = indices.dtype.kind in "iu" and indices.min() >= 0 and indices.max() < dof_count
        if not is_valid:
            raise InputError(f"I must list unknowns of the basis, from 0 to {dof_count - 1}.")
    return indices.astype(np.int64)


def _have_same_pattern(first: SparseMatrix, second: SparseMatrix) -> bool:
    have_same_rows = np.array_equal(first.indptr, second.indptr)
    return have_same_rows and np.array_equal(first.indices, second.indices)


def _is_symmetric(matrix: BlockMatrix, diagonal: FloatArray) -> bool:
    """Compare xᵀ A y with yᵀ A x for random vectors, scaled so that every row counts alike."""
    row_count = len(diagonal)
    magnitudes = np.abs(diagonal)
    scales = np.sqrt(np.where(magnitudes > 0, magnitudes, 1))
    x, y = (np.random.default_rng(0).random((2, row_count, 1)) - 0.5) / scales[:, None]
    asymmetry = abs(column_dots(x, matrix.apply(y)) - column_dots(y, matrix.apply(x)))[0]
    return bool(asymmetry <= MAX_ASYMMETRY * np.sqrt(row_count))


def _relative_residuals(matrix: BlockMatrix, solutions: FloatArray, loads: FloatArray) -> Array:
    """Compute ‖b − A x‖ / ‖b‖ for each column, from the matrix's entries alone."""
    residuals = []
    batches = zip(split_into_batches(solutions), split_into_batches(loads), strict=True)
    for (_, x), (_, b) in batches:
        residual = matrix.apply(x, factor=-1, addend=b)
        residuals.append(column_norms(residual) / (column_norms(b) + TINY))
    return np.concatenate(residuals)


@kernel
def _fill_blocks(
    start: int,
    stop: int,
    condensed: tuple[Array, ...],
    expanded: tuple[Array, ...],
    row_of_dof: IndexArray,
    node_of_row: IndexArray,
    component_of_row: IndexArray,
    block_size: StaticSize,
) -> IndexArray:
    """Fill the block rows of the nodes from `start` to `stop` with a condensed matrix's entries.

    Each matrix is a tuple of its row starts, its columns and its values. The scratch array is
    returned only so that it stays alive while its pointer is in use.
    """
    row_starts = pointer(condensed[0])
    columns = pointer(condensed[1])
    entries = pointer(condensed[2])
    block_starts = expanded[0]
    block_columns = expanded[1]
    blocks = pointer(expanded[2])
    node_of = pointer(node_of_row)
    component_of = pointer(component_of_row)
    n = len(block_size)
    # For each neighbour of the current node, this holds where their block begins in `blocks`.
    scratch = np.empty(len(block_starts), np.int64)
    offset_of_node = pointer(scratch)
    for node in range(start, stop):
        for k in range(block_starts[node], block_starts[node + 1]):
            offset_of_node[block_columns[k]] = k * n * n
            for i in range(n * n):
                blocks[k * n * n + i] = 0
        for i in range(n):
            row = row_of_dof[node * n + i]
            if row >= 0:
                for k in range(row_starts[row], row_starts[row + 1]):
                    column = columns[k]
                    offset = offset_of_node[node_of[column]]
                    blocks[offset + i * n + component_of[column]] = entries[k]
    return scratch
