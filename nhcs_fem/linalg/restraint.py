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

from nhcs_fem.linalg.blocks import Blocks, Pattern
from nhcs_fem.linalg.products import multiply, product_pattern
from nhcs_fem.support.arrays import Array, Sparse

NEGLIGIBLE = 1e-13  # an entry of C's inverse that is only rounding
LONGEST_CHAIN = 12  # of unknowns that each follow from the next


class Ties(NamedTuple):
    """Constraints that have more than one unknown in them."""

    rows: Sparse  # C: (fixed, unknowns)
    inverse: Sparse  # of its columns at the fixed unknowns
    masters: Array  # the free unknowns that it has
    coupling: Sparse  # (fixed, masters): T's rows

    @classmethod
    def solved(cls, rows: Sparse, fixed: Array, block: int) -> "Ties":
        """Row i is solved for `fixed[i]`. Between nodes, of `block` unknowns each, no chain may close on itself."""
        own = sparse.coo_array(rows[:, fixed])
        nodes, node = np.unique(fixed // block, return_inverse=True)
        local, axis, within = np.tile(np.eye(block), (len(nodes), 1, 1)), fixed % block, node[own.row] == node[own.col]
        local[node, axis] = 0
        local[node[own.row[within]], axis[own.row[within]], axis[own.col[within]]] = own.data[within]
        places = node * block + axis
        inverse = term = Blocks.diagonal_of(np.linalg.inv(local)).to_scipy()[places][:, places]
        step = -inverse @ sparse.csr_array((own.data * ~within, (own.row, own.col)), own.shape)
        for _ in range(LONGEST_CHAIN):
            if not (term := _pruned(step @ term)).nnz:
                masters = np.setdiff1d(rows.indices, fixed)
                return cls(rows, _pruned(inverse), masters, _pruned(-inverse @ rows[:, masters]))
            inverse = inverse + term
        raise ArithmeticError("The ties close on themselves.")


def _pruned(matrix: Sparse) -> Sparse:
    matrix.data[np.abs(matrix.data) < NEGLIGIBLE] = 0
    matrix.eliminate_zeros()
    return matrix


class Restraint:
    """Without `ties`, C picks the fixed unknowns, and T is a mask. Fields have a row for each unknown.

    A preconditioner moves only what is `movable`, which leaves out any pins that keep a free body from drifting.
    """

    def __init__(self, free: Array, ties: Ties | None = None) -> None:
        self.free, self.movable, self.fixed, self.ties = free, free, np.flatnonzero(~free), ties
        self._products: tuple[Pattern, Blocks, Blocks, Pattern, Pattern] | None = None

    def pinned(self, pins: Array) -> "Restraint":
        other = copy.copy(self)
        other.movable = self.free.copy()
        other.movable[pins] = False
        return other

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_nearest"}

    def read(self, u: Array) -> Array:
        """C u."""
        return np.asarray(self.ties.rows @ u) if self.ties else u[self.fixed]

    def impose(self, u: Array, held: Array | None = None) -> Array:
        """In place: make C u equal to the `held` values, or to zero."""
        if ties := self.ties:
            u[self.fixed] = ties.coupling @ u[ties.masters] + (0 if held is None else ties.inverse @ held)
        else:
            u[self.fixed] = 0 if held is None else held
        return u

    def forces(self, at_fixed: Array) -> Array:
        """What each constraint bears, from the unbalanced forces on the fixed unknowns."""
        return np.asarray(self._transposes[0] @ at_fixed) if self.ties else at_fixed

    def borne(self, r: Array) -> Array:
        """The same, for forces on all the unknowns that are not quite in balance: those that come nearest to them."""
        return np.asarray(self._nearest(self.ties.rows @ r)) if self.ties else r[self.fixed]

    @cached_property
    def _nearest(self) -> Callable[[Array], Array]:
        return splu((self.rows @ self.rows.T).tocsc()).solve

    def release(self, r: Array) -> Array:
        """In place: Tᵀ r, which is what the constraints do not bear, with zero on the fixed unknowns."""
        if self.ties:
            r[self.ties.masters] += self._transposes[1] @ r[self.fixed]
        r[self.fixed] = 0
        return r

    def inward(self, r: Array) -> Array:
        """For an inverse of `reduced`, which ignores the fixed unknowns."""
        return self.release(r.copy()) if self.ties else r

    def outward(self, x: Array) -> Array:
        """From that inverse, which leaves them at zero."""
        return self.impose(x) if self.ties else x

    @cached_property
    def _transposes(self) -> tuple[Sparse, Sparse]:
        assert self.ties
        return self.ties.inverse.T.tocsr(), self.ties.coupling.T.tocsr()

    @cached_property
    def picks(self) -> Sparse:
        """Shape: (fixed, unknowns)."""
        count = len(self.fixed)
        return sparse.csr_array((np.ones(count), self.fixed, np.arange(count + 1)), (count, len(self.free)))

    @property
    def rows(self) -> Sparse:
        """C."""
        return self.ties.rows if self.ties else self.picks

    @cached_property
    def square(self) -> Sparse:
        """T, with a column of the identity for each fixed unknown."""
        unit = sparse.eye_array(len(self.free), format="csr")
        return (unit + self.picks.T @ self.ties.coupling @ unit[self.ties.masters]).tocsr() if self.ties else unit

    def condensed(self, matrix: Sparse) -> Sparse:
        """Tᵀ A T, on the free unknowns alone."""
        basis = self.square[:, self.free]
        return (basis.T @ matrix @ basis).tocsr()

    def reduced(self, matrix: Blocks) -> Blocks:
        """The same, among rows and columns for the fixed unknowns that mean nothing."""
        if not self.ties:
            return matrix
        if self._products is None or not self._products[0].matches(matrix.pattern):
            right, left = (Blocks.from_scipy(own, matrix.data.shape[1]) for own in (self.square, self.square.T))
            half = product_pattern(matrix.pattern, right.pattern)
            self._products = matrix.pattern, left, right, half, product_pattern(left.pattern, half)
        _, left, right, half, whole = self._products
        return multiply(left, multiply(matrix, right, half), whole)

    def coarsened(self, prolongation: Sparse) -> Sparse:
        """`square` for a coarser space, whose unknowns are the first of these."""
        count = prolongation.shape[1]
        return (self.square[:count] @ prolongation).tocsr()
