"""Linear constraints on the degrees of freedom: Dirichlet values, rollers and periodic conditions.

The constraints are C u = d, where d holds the Dirichlet values. Each row of C is solved for one
*fixed* degree of freedom, and all the others are *free*. Every field that meets them is then

    u = T v + g,

where v has the free degrees of freedom, and the *lift* g is the field that meets the constraints
and is zero on the free degrees of freedom. With Dirichlet conditions alone, C picks out the fixed
degrees of freedom and T is a mask. A *multi-point constraint* has several degrees of freedom in its
row, and the free ones among them are its *masters*.

Fields and forces always have a row for every degree of freedom, fixed or free. Only preconditioners
and factorisations see the reduced matrix Tᵀ A T.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from nhcs_fem.linalg.block_matrix import BlockMatrix, SparsityPattern
from nhcs_fem.linalg.products import multiply, product_pattern
from nhcs_fem.utils.arrays import BoolArray, FloatArray, IndexArray, SparseMatrix

# An entry of the inverse of C's fixed columns that is smaller than this is only round-off.
NEGLIGIBLE_ENTRY = 1e-13
# A chain of nodes, each of which is constrained to the next, may have at most this many nodes.
MAX_CHAIN_LENGTH = 12


class MultiPointConstraints(NamedTuple):
    """A set of constraints of which some involve several degrees of freedom, in solved form.

    The solved form is u[fixed] = coupling @ u[master_dofs] + fixed_inverse @ d.

    Attributes
    ----------
    matrix : sparse (fixed, dofs)
        The matrix C.
    fixed_inverse : sparse (fixed, fixed)
        The inverse of C's columns at the fixed degrees of freedom.
    master_dofs : (masters,)
        The free degrees of freedom that occur in C.
    coupling : sparse (fixed, masters)
        The rows of T at the fixed degrees of freedom.
    """

    matrix: SparseMatrix
    fixed_inverse: SparseMatrix
    master_dofs: IndexArray
    coupling: SparseMatrix

    @classmethod
    def from_matrix(
        cls, matrix: SparseMatrix, fixed_dofs: IndexArray, dofs_per_node: int
    ) -> "MultiPointConstraints":
        """Solve row i of the constraint matrix C for the degree of freedom `fixed_dofs[i]`.

        Raises
        ------
        ArithmeticError
            If a chain of constraints from node to node closes on itself, or is too long.
        """
        fixed_columns = sparse.coo_array(matrix[:, fixed_dofs])
        fixed_inverse = _invert_fixed_columns(fixed_columns, fixed_dofs, dofs_per_node)
        master_dofs = np.setdiff1d(matrix.indices, fixed_dofs)
        coupling = _drop_negligible_entries(-fixed_inverse @ matrix[:, master_dofs])
        return cls(matrix, fixed_inverse, master_dofs, coupling)


def _invert_fixed_columns(
    fixed_columns: SparseMatrix, fixed_dofs: IndexArray, dofs_per_node: int
) -> SparseMatrix:
    """Invert the square matrix of C's fixed columns, given in COO form, and keep it sparse.

    Write it as D + N, where D has the entries within a node and N those between nodes. D is
    inverted node by node. The inverse is then the series Σₖ (−D⁻¹ N)ᵏ D⁻¹, which ends after as many
    terms as the longest chain of constraints has nodes.
    """
    rows = fixed_columns.row
    columns = fixed_columns.col
    nodes, node_of = np.unique(fixed_dofs // dofs_per_node, return_inverse=True)
    component_of = fixed_dofs % dofs_per_node
    is_within_node = node_of[rows] == node_of[columns]

    # A free component keeps its row of the identity, so that each node's block is invertible.
    node_blocks = np.tile(np.eye(dofs_per_node), (len(nodes), 1, 1))
    node_blocks[node_of, component_of] = 0
    inner_rows = rows[is_within_node]
    inner_columns = columns[is_within_node]
    node_blocks[node_of[inner_rows], component_of[inner_rows], component_of[inner_columns]] = (
        fixed_columns.data[is_within_node]
    )
    inverse_blocks = BlockMatrix.from_diagonal_blocks(np.linalg.inv(node_blocks)).to_csr()
    fixed_positions = node_of * dofs_per_node + component_of
    inverse = inverse_blocks[fixed_positions][:, fixed_positions]

    entries_between_nodes = np.where(is_within_node, 0.0, fixed_columns.data)
    between_nodes = sparse.csr_array((entries_between_nodes, (rows, columns)), fixed_columns.shape)
    series_ratio = -inverse @ between_nodes
    term = inverse
    for _ in range(MAX_CHAIN_LENGTH):
        term = _drop_negligible_entries(series_ratio @ term)
        if term.nnz == 0:
            return _drop_negligible_entries(inverse)
        inverse = inverse + term
    raise ArithmeticError("A chain of multi-point constraints closes on itself.")


def _drop_negligible_entries(matrix: SparseMatrix) -> SparseMatrix:
    """Remove the entries that are only round-off, in place, and return the matrix."""
    matrix.data[np.abs(matrix.data) < NEGLIGIBLE_ENTRY] = 0
    matrix.eliminate_zeros()
    return matrix


class AffineConstraints:
    """The map u = T v + g, and its transpose, applied to fields, forces and matrices.

    Fields and forces have the shape (dofs,) or (dofs, batch).

    Parameters
    ----------
    free_dofs : (dofs,) bool
        Whether each degree of freedom is free.
    multi_point
        The solved constraints, or None if each one only prescribes a single degree of freedom.
    pins
        Free degrees of freedom that a preconditioner or a factorisation keeps at zero, so that a
        body with free rigid motions has a regular matrix. They are no constraints of the problem.

    Attributes
    ----------
    fixed_dofs : (fixed,) int
        The indices of the fixed degrees of freedom, in ascending order.
    unpinned_dofs : (dofs,) bool
        Whether each degree of freedom is free and is not pinned.
    """

    def __init__(
        self,
        free_dofs: BoolArray,
        multi_point: MultiPointConstraints | None = None,
        pins: IndexArray | None = None,
    ) -> None:
        self.free_dofs = free_dofs
        self.fixed_dofs = np.flatnonzero(~free_dofs)
        self.multi_point = multi_point
        self.unpinned_dofs = free_dofs
        if pins is not None:
            self.unpinned_dofs = free_dofs.copy()
            self.unpinned_dofs[pins] = False
        self._reduction: _Reduction | None = None  # For the pattern that was last reduced.

    def with_pins(self, pins: IndexArray) -> "AffineConstraints":
        """Return the same constraints, with some degrees of freedom as their pins."""
        return AffineConstraints(self.free_dofs, self.multi_point, pins)

    def constrained_values(self, u: FloatArray) -> FloatArray:
        """Return C u, which equals the Dirichlet values if u meets the constraints."""
        if self.multi_point:
            return np.asarray(self.multi_point.matrix @ u)
        return u[self.fixed_dofs]

    def impose(self, u: FloatArray, dirichlet_values: FloatArray | None = None) -> FloatArray:
        """Set the fixed degrees of freedom in place, so that C u = d, and return u.

        Without `dirichlet_values`, d is zero.
        """
        multi_point = self.multi_point
        fixed_values: FloatArray | float
        if dirichlet_values is None:
            fixed_values = 0.0
        elif multi_point:
            fixed_values = multi_point.fixed_inverse @ dirichlet_values
        else:
            fixed_values = dirichlet_values
        if multi_point:
            fixed_values = multi_point.coupling @ u[multi_point.master_dofs] + fixed_values
        u[self.fixed_dofs] = fixed_values
        return u

    def reactions(self, fixed_residual: FloatArray) -> FloatArray:
        """Return the reaction λ of each constraint, from the residual at the fixed rows.

        The reactions are the Lagrange multipliers in A u − f = Cᵀ λ.
        """
        if self.multi_point:
            return np.asarray(self._transposes.fixed_inverse @ fixed_residual)
        return fixed_residual

    def least_squares_reactions(self, residual: FloatArray) -> FloatArray:
        """Return the reactions λ for which Cᵀ λ comes nearest to a whole residual.

        This suits a field that is not quite in equilibrium.
        """
        if self.multi_point:
            return self._least_squares.solve(residual)
        return residual[self.fixed_dofs]

    def remove_reactions(self, forces: FloatArray) -> FloatArray:
        """Replace some forces f by Tᵀ f in place, and return them.

        That leaves the forces less the reactions, with zero at the fixed degrees of freedom.
        """
        if self.multi_point:
            passed_to_masters = self._transposes.coupling @ forces[self.fixed_dofs]
            forces[self.multi_point.master_dofs] += passed_to_masters
        forces[self.fixed_dofs] = 0
        return forces

    def reduce_forces(self, forces: FloatArray) -> FloatArray:
        """Make a right-hand side for the matrix of `reduce_matrix`, without changing `forces`.

        An inverse of that matrix ignores the fixed rows, so without multi-point constraints the
        argument itself is returned.
        """
        if self.multi_point:
            return self.remove_reactions(forces.copy())
        return forces

    def expand_solution(self, x: FloatArray) -> FloatArray:
        """Turn a solution for the matrix of `reduce_matrix` into a field with C u = 0, in place.

        The solution must be zero at the fixed degrees of freedom.
        """
        if self.multi_point:
            return self.impose(x)
        return x

    @cached_property
    def fixed_selector(self) -> SparseMatrix:
        """The rows of the identity at the fixed degrees of freedom, of shape (fixed, dofs)."""
        fixed_count = len(self.fixed_dofs)
        return sparse.csr_array(
            (np.ones(fixed_count), self.fixed_dofs, np.arange(fixed_count + 1)),
            shape=(fixed_count, len(self.free_dofs)),
        )

    @property
    def matrix(self) -> SparseMatrix:
        """The constraint matrix C, of shape (fixed, dofs)."""
        if self.multi_point:
            return self.multi_point.matrix
        return self.fixed_selector

    @cached_property
    def transformation(self) -> SparseMatrix:
        """The matrix T, made square by a column of the identity at each fixed degree of freedom."""
        identity = sparse.eye_array(len(self.free_dofs), format="csr")
        if not self.multi_point:
            return identity
        master_selector = identity[self.multi_point.master_dofs]
        coupling = self.fixed_selector.T @ self.multi_point.coupling @ master_selector
        return (identity + coupling).tocsr()

    def condense_matrix(self, matrix: SparseMatrix) -> SparseMatrix:
        """Return Tᵀ A T for a SciPy matrix A, on the free degrees of freedom alone."""
        free_columns = self.transformation[:, self.free_dofs]
        return (free_columns.T @ matrix @ free_columns).tocsr()

    def reduce_matrix(self, matrix: BlockMatrix) -> BlockMatrix:
        """Return Tᵀ A T for a block matrix A, at the full size, so that its blocks stay whole.

        The rows and columns of the fixed degrees of freedom mean nothing.
        """
        if not self.multi_point:
            return matrix
        reduction = self._reduction
        if reduction is None or not reduction.pattern.matches(matrix.pattern):
            reduction = _Reduction.plan(matrix, self.transformation)
            self._reduction = reduction
        return reduction.apply(matrix)

    def coarse_transformation(self, prolongation: SparseMatrix) -> SparseMatrix:
        """Return the counterpart of `transformation` on a coarser space.

        The coarse degrees of freedom must be the first of the fine ones. The `prolongation` has the
        shape (fine dofs, coarse dofs).
        """
        coarse_dof_count = prolongation.shape[1]
        return (self.transformation[:coarse_dof_count] @ prolongation).tocsr()

    @cached_property
    def _transposes(self) -> "_Transposes":
        assert self.multi_point
        return _Transposes(
            fixed_inverse=self.multi_point.fixed_inverse.T.tocsr(),
            coupling=self.multi_point.coupling.T.tocsr(),
        )

    @cached_property
    def _least_squares(self) -> "_LeastSquares":
        return _LeastSquares(self.matrix)


class _Transposes(NamedTuple):
    """The transposes of two matrices of `MultiPointConstraints`, in CSR form."""

    fixed_inverse: SparseMatrix
    coupling: SparseMatrix


class _LeastSquares:
    """The least-squares solver of Cᵀ λ = r, by the normal equations C Cᵀ λ = C r."""

    def __init__(self, matrix: SparseMatrix) -> None:
        self._matrix = matrix

    def __reduce__(self) -> tuple[type, tuple[SparseMatrix]]:
        """Leave the factors behind when this is pickled, since SuperLU's cannot be."""
        return _LeastSquares, (self._matrix,)

    @cached_property
    def _factors(self) -> SuperLU:
        return splu((self._matrix @ self._matrix.T).tocsc())

    def solve(self, residual: FloatArray) -> FloatArray:
        """Return λ for the residual r."""
        return np.asarray(self._factors.solve(self._matrix @ residual))


@dataclass(frozen=True, eq=False)
class _Reduction:
    """All that the product Tᵀ A T needs, apart from the numbers of A."""

    pattern: SparsityPattern  # Of A.
    transformation: BlockMatrix
    transposed_transformation: BlockMatrix
    right_product_pattern: SparsityPattern  # Of A T.
    reduced_pattern: SparsityPattern  # Of Tᵀ A T.

    @classmethod
    def plan(cls, matrix: BlockMatrix, transformation: SparseMatrix) -> "_Reduction":
        """Convert T to the blocks of the matrix, and find the patterns of both products."""
        block_size = matrix.data.shape[1]
        right = BlockMatrix.from_scipy(transformation, block_size)
        left = BlockMatrix.from_scipy(transformation.T, block_size)
        right_product_pattern = product_pattern(matrix.pattern, right.pattern)
        return cls(
            pattern=matrix.pattern,
            transformation=right,
            transposed_transformation=left,
            right_product_pattern=right_product_pattern,
            reduced_pattern=product_pattern(left.pattern, right_product_pattern),
        )

    def apply(self, matrix: BlockMatrix) -> BlockMatrix:
        """Return Tᵀ A T for a matrix with the planned pattern."""
        right_product = multiply(matrix, self.transformation, self.right_product_pattern)
        return multiply(self.transposed_transformation, right_product, self.reduced_pattern)
