"""Constraints C u = g, solved for some `fixed` unknowns: u = T v + lift, where v is the other, `free` ones.

Fields and forces stay in their own terms everywhere. Only a preconditioner sees Tᵀ A T.
"""

import copy
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from nhcs_fem.linalg.block_matrix import BlockMatrix, SparsityPattern
from nhcs_fem.linalg.products import multiply, product_pattern
from nhcs_fem.utils.arrays import Array, SparseMatrix

NEGLIGIBLE = 1e-13  # an entry of C's inverse that is only rounding
LONGEST_CHAIN = 12  # of unknowns that each follow from the next


class MultiPointConstraints(NamedTuple):
    """Constraints that have more than one unknown in them."""

    matrix: SparseMatrix  # C: (fixed, unknowns)
    fixed_inverse: SparseMatrix  # of its columns at the fixed unknowns
    master_dofs: Array  # the free unknowns that it has
    coupling: SparseMatrix  # (fixed, masters): T's rows

    @classmethod
    def from_matrix(
        cls, matrix: SparseMatrix, fixed_dofs: Array, dofs_per_node: int
    ) -> "MultiPointConstraints":
        """Row i is solved for `fixed[i]`. Between nodes, of `block` unknowns each, no chain may close on itself."""
        own = sparse.coo_array(matrix[:, fixed_dofs])
        nodes, node = np.unique(fixed_dofs // dofs_per_node, return_inverse=True)
        local, axis, within = (
            np.tile(np.eye(dofs_per_node), (len(nodes), 1, 1)),
            fixed_dofs % dofs_per_node,
            node[own.row] == node[own.col],
        )
        local[node, axis] = 0
        local[node[own.row[within]], axis[own.row[within]], axis[own.col[within]]] = own.data[
            within
        ]
        places = node * dofs_per_node + axis
        inverse = term = BlockMatrix.from_diagonal_blocks(np.linalg.inv(local)).to_csr()[places][
            :, places
        ]
        step = -inverse @ sparse.csr_array((own.data * ~within, (own.row, own.col)), own.shape)
        for _ in range(LONGEST_CHAIN):
            if not (term := _pruned(step @ term)).nnz:
                masters = np.setdiff1d(matrix.indices, fixed_dofs)
                return cls(
                    matrix, _pruned(inverse), masters, _pruned(-inverse @ matrix[:, masters])
                )
            inverse = inverse + term
        raise ArithmeticError("The ties close on themselves.")


def _pruned(matrix: SparseMatrix) -> SparseMatrix:
    matrix.data[np.abs(matrix.data) < NEGLIGIBLE] = 0
    matrix.eliminate_zeros()
    return matrix


class AffineConstraints:
    """Without `ties`, C picks the fixed unknowns, and T is a mask. Fields have a row for each unknown.

    A preconditioner moves only what is `movable`, which leaves out any pins that keep a free body from drifting.
    """

    def __init__(self, free_dofs: Array, multi_point: MultiPointConstraints | None = None) -> None:
        self.free_dofs, self.unpinned_dofs, self.fixed_dofs, self.multi_point = (
            free_dofs,
            free_dofs,
            np.flatnonzero(~free_dofs),
            multi_point,
        )
        self._products: (
            tuple[SparsityPattern, BlockMatrix, BlockMatrix, SparsityPattern, SparsityPattern]
            | None
        ) = None

    def with_pins(self, pins: Array) -> "AffineConstraints":
        other = copy.copy(self)
        other.unpinned_dofs = self.free_dofs.copy()
        other.unpinned_dofs[pins] = False
        return other

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_nearest"}

    def constrained_values(self, u: Array) -> Array:
        """C u."""
        return np.asarray(self.multi_point.matrix @ u) if self.multi_point else u[self.fixed_dofs]

    def impose(self, u: Array, dirichlet_values: Array | None = None) -> Array:
        """In place: make C u equal to the `held` values, or to zero."""
        if ties := self.multi_point:
            u[self.fixed_dofs] = ties.coupling @ u[ties.master_dofs] + (
                0 if dirichlet_values is None else ties.fixed_inverse @ dirichlet_values
            )
        else:
            u[self.fixed_dofs] = 0 if dirichlet_values is None else dirichlet_values
        return u

    def reactions(self, fixed_residual: Array) -> Array:
        """What each constraint bears, from the unbalanced forces on the fixed unknowns."""
        return (
            np.asarray(self._transposes[0] @ fixed_residual) if self.multi_point else fixed_residual
        )

    def least_squares_reactions(self, residual: Array) -> Array:
        """The same, for forces on all the unknowns that are not quite in balance: those that come nearest to them."""
        return (
            np.asarray(self._nearest(self.multi_point.matrix @ residual))
            if self.multi_point
            else residual[self.fixed_dofs]
        )

    @cached_property
    def _nearest(self) -> Callable[[Array], Array]:
        return splu((self.matrix @ self.matrix.T).tocsc()).solve

    def remove_reactions(self, forces: Array) -> Array:
        """In place: Tᵀ r, which is what the constraints do not bear, with zero on the fixed unknowns."""
        if self.multi_point:
            forces[self.multi_point.master_dofs] += self._transposes[1] @ forces[self.fixed_dofs]
        forces[self.fixed_dofs] = 0
        return forces

    def reduce_forces(self, forces: Array) -> Array:
        """For an inverse of `reduced`, which ignores the fixed unknowns."""
        return self.remove_reactions(forces.copy()) if self.multi_point else forces

    def expand_solution(self, x: Array) -> Array:
        """From that inverse, which leaves them at zero."""
        return self.impose(x) if self.multi_point else x

    @cached_property
    def _transposes(self) -> tuple[SparseMatrix, SparseMatrix]:
        assert self.multi_point
        return self.multi_point.fixed_inverse.T.tocsr(), self.multi_point.coupling.T.tocsr()

    @cached_property
    def fixed_selector(self) -> SparseMatrix:
        """Shape: (fixed, unknowns)."""
        count = len(self.fixed_dofs)
        return sparse.csr_array(
            (np.ones(count), self.fixed_dofs, np.arange(count + 1)), (count, len(self.free_dofs))
        )

    @property
    def matrix(self) -> SparseMatrix:
        """C."""
        return self.multi_point.matrix if self.multi_point else self.fixed_selector

    @cached_property
    def transformation(self) -> SparseMatrix:
        """T, with a column of the identity for each fixed unknown."""
        unit = sparse.eye_array(len(self.free_dofs), format="csr")
        return (
            (
                unit
                + self.fixed_selector.T
                @ self.multi_point.coupling
                @ unit[self.multi_point.master_dofs]
            ).tocsr()
            if self.multi_point
            else unit
        )

    def condense_matrix(self, matrix: SparseMatrix) -> SparseMatrix:
        """Tᵀ A T, on the free unknowns alone."""
        basis = self.transformation[:, self.free_dofs]
        return (basis.T @ matrix @ basis).tocsr()

    def reduce_matrix(self, matrix: BlockMatrix) -> BlockMatrix:
        """The same, among rows and columns for the fixed unknowns that mean nothing."""
        if not self.multi_point:
            return matrix
        if self._products is None or not self._products[0].matches(matrix.pattern):
            right, left = (
                BlockMatrix.from_scipy(own, matrix.data.shape[1])
                for own in (self.transformation, self.transformation.T)
            )
            half = product_pattern(matrix.pattern, right.pattern)
            self._products = matrix.pattern, left, right, half, product_pattern(left.pattern, half)
        _, left, right, half, whole = self._products
        return multiply(left, multiply(matrix, right, half), whole)

    def coarse_transformation(self, prolongation: SparseMatrix) -> SparseMatrix:
        """`square` for a coarser space, whose unknowns are the first of these."""
        count = prolongation.shape[1]
        return (self.transformation[:count] @ prolongation).tocsr()
