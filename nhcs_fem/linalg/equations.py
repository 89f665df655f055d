"""The linear equations A u = f, with a residual that is taken from differences of the unknowns.

For nodes i and j, the product with the stiffness matrix is computed as

    (A u)ᵢ = Σⱼ Aᵢⱼ (uⱼ − uᵢ) + Sᵢ uᵢ,   with the *row sums* Sᵢ = Σⱼ Aᵢⱼ.

The first term is called the *internal forces* here: it is what the nodes pass to one another.
Elastic stiffness and conduction add nothing to S, which comes from terms such as mass and
convection. So a constant offset in u cancels exactly, however stiff the material is.

A *batch* is an array whose columns are several vectors, such as the loads of several solves.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from nhcs_fem.linalg.affine_constraints import AffineConstraints
from nhcs_fem.linalg.batches import column_norms
from nhcs_fem.linalg.block_matrix import BlockMatrix
from nhcs_fem.utils.arrays import FloatArray, IndexArray
from nhcs_fem.utils.compiled import (
    StaticSize,
    exact_kernel,
    pointer,
    run_threaded,
    stack_array,
    static_size,
)

EPSILON = float(np.finfo(float).eps)
# A row sum below this fraction of the diagonal is taken to be zero, spoilt by the round-off of
# assembly.
ASSEMBLY_ROUND_OFF = 4 * EPSILON
# A residual below this fraction of the reactions is taken to be zero. If a whole load goes straight
# into a multi-point constraint, such as a slanted roller, the residual is nothing but round-off.
REACTION_ROUND_OFF = 1e-11

LinearMap: TypeAlias = Callable[[FloatArray], FloatArray]


@dataclass(frozen=True, eq=False)
class StiffnessMatrix:
    """A matrix together with its row sums S.

    S is stored separately, since adding up the matrix's entries would give it with round-off.

    Attributes
    ----------
    blocks
        The entries of the matrix.
    row_sums
        S as a block diagonal matrix, or None if it is zero.
    row_sum_round_off
        A signed estimate of the round-off in S, in the same form, or None if there is no estimate.
        Only `from_entries` makes one. The solver uses it to judge the accuracy of its answer.
    """

    blocks: BlockMatrix
    row_sums: BlockMatrix | None = None
    row_sum_round_off: BlockMatrix | None = None

    @classmethod
    def from_entries(cls, blocks: BlockMatrix) -> "StiffnessMatrix":
        """Work out the row sums from the entries, for a matrix that was assembled elsewhere."""
        row_count = blocks.pattern.row_count
        block_size = blocks.data.shape[1]
        sums, round_off = np.empty((2, row_count, block_size, block_size))
        work = 2 * blocks.data.size
        run_threaded(
            _sum_rows, row_count, work, *blocks.arrays, sums, round_off, static_size(block_size)
        )
        row_sums = BlockMatrix.from_diagonal_blocks(sums)
        return cls(blocks, row_sums, BlockMatrix(row_sums.pattern, round_off))

    def plus_mass(self, mass: BlockMatrix, weight: float) -> "StiffnessMatrix":
        """Return A + weight M. The mass matrix M has 1 × 1 blocks, and acts on each component.

        The result has no `row_sum_round_off`.
        """
        identity = np.eye(self.blocks.data.shape[1])
        sums = (weight * mass.row_sums)[:, None, None] * identity
        if self.row_sums is not None:
            sums = sums + self.row_sums.data
        row_sums = BlockMatrix.from_diagonal_blocks(sums)
        return StiffnessMatrix(self.blocks.plus(mass, weight), row_sums)

    def equations(self, load: FloatArray, constraints: AffineConstraints) -> "LinearEquations":
        """Return the equations A u = load, for a load of shape (dofs, batch)."""
        apply_row_sums = self.row_sums.apply if self.row_sums else None
        return LinearEquations([(1.0, self.blocks)], apply_row_sums, load, constraints)


@dataclass(frozen=True)
class ForceBalance:
    """The forces that show how far each column of a batch is from equilibrium.

    Attributes
    ----------
    unbalanced_forces : (dofs, batch)
        f − A u, less the reactions. It is zero at the fixed degrees of freedom.
    reactions : (fixed, batch)
        The reaction force of each constraint.
    residual_norm : (batch,)
        The norm of the unbalanced forces.
    internal_force_norm : (batch,)
        The norm of the forces that the nodes pass to one another.
    """

    unbalanced_forces: FloatArray
    reactions: FloatArray
    residual_norm: FloatArray
    internal_force_norm: FloatArray


@dataclass(frozen=True)
class LinearEquations:
    """The equations A u = f on the free degrees of freedom, with A = Σₖ cₖ Aₖ, for a batch.

    Attributes
    ----------
    terms
        The pairs (cₖ, Aₖ). Each factor is a number, or has one for each column of the batch.
    apply_row_sums
        Maps u to S u, for the row sums S of the whole of A. It is None if they are zero.
    load : (dofs, batch)
        The right-hand side f.
    constraints
        The constraints on u.
    """

    terms: Sequence[tuple[FloatArray | float, BlockMatrix]]
    apply_row_sums: LinearMap | None
    load: FloatArray
    constraints: AffineConstraints

    def residual(self, u: FloatArray) -> FloatArray:
        """Return A u − f at every degree of freedom, fixed or free."""
        if self.apply_row_sums:
            return self._add_internal_forces(u, self.apply_row_sums(u) - self.load)
        return self._add_internal_forces(u, self.load, addend_factor=-1)

    def force_balance(self, u: FloatArray, remainder: FloatArray | None = None) -> ForceBalance:
        """Measure how far the field u + remainder is from equilibrium.

        The `remainder` is the low-order part of the field, which was lost in rounding u to float64.
        With multi-point constraints, unbalanced forces that are negligible beside the reactions are
        set to zero.
        """
        net_load = self.load
        internal_forces = np.zeros(u.shape)
        for field in (u, remainder):
            if field is None or not field.any():
                continue
            self._add_internal_forces(field, internal_forces, out=internal_forces)
            if self.apply_row_sums:
                net_load = net_load - self.apply_row_sums(field)
        internal_force_norm = column_norms(internal_forces)

        constraints = self.constraints
        unbalanced_forces = np.subtract(net_load, internal_forces, out=internal_forces)
        reactions = constraints.reactions(-unbalanced_forces[constraints.fixed_dofs])
        constraints.remove_reactions(unbalanced_forces)
        if constraints.multi_point:
            round_off = REACTION_ROUND_OFF * column_norms(reactions)
            is_significant = column_norms(unbalanced_forces) > round_off
            unbalanced_forces *= np.where(is_significant, 1.0, 0.0)
        return ForceBalance(
            unbalanced_forces=unbalanced_forces,
            reactions=reactions,
            residual_norm=column_norms(unbalanced_forces),
            internal_force_norm=internal_force_norm,
        )

    def with_extra_load(self, extra_load: FloatArray) -> "LinearEquations":
        """Return the same equations, with a further load on their right-hand side."""
        return replace(self, load=self.load + extra_load)

    def _add_internal_forces(
        self,
        u: FloatArray,
        addend: FloatArray,
        addend_factor: float = 1.0,
        out: FloatArray | None = None,
    ) -> FloatArray:
        """Return the internal forces of u, plus `addend_factor` times the `addend`."""
        (factor, matrix), *later_terms = self.terms
        total = matrix.apply(u, factor, addend, addend_factor, out=out, use_differences=True)
        for factor, matrix in later_terms:
            matrix.apply(u, factor, addend=total, out=total, use_differences=True)
        return total


@exact_kernel
def _sum_rows(
    start: int,
    stop: int,
    row_starts: IndexArray,
    columns: IndexArray,
    blocks: FloatArray,
    row_sums: FloatArray,
    round_off: FloatArray,
    block_size: StaticSize,
) -> None:
    """Write the sum of each row's blocks to `row_sums`, and its uncertainty to `round_off`.

    The entries nearly cancel, so Knuth's two-sum keeps what each addition rounds off. A sum that is
    within the round-off of assembly is written as zero, and its computed value is its uncertainty.
    Any other sum is uncertain by the machine epsilon times the diagonal entry.

    utils/compiled.py explains `StaticSize`, `pointer` and `stack_array`.
    """
    size = len(block_size)
    area = size * size
    entries = pointer(blocks)
    columns_data = pointer(columns)
    sums_data = pointer(row_sums)
    round_off_data = pointer(round_off)
    totals = stack_array(blocks, block_size, block_size)
    lost_digits = stack_array(blocks, block_size, block_size)
    for row in range(start, stop):
        diagonal_block = -1
        for i in range(area):
            totals[i] = 0
            lost_digits[i] = 0
        for block in range(row_starts[row], row_starts[row + 1]):
            if columns_data[block] == row:
                diagonal_block = block
            for i in range(area):
                old_total = totals[i]
                entry = entries[block * area + i]
                new_total = old_total + entry
                totals[i] = new_total
                added = new_total - old_total
                lost_digits[i] += (old_total - (new_total - added)) + (entry - added)

        for i in range(area):
            total = totals[i] + lost_digits[i]
            diagonal = 0.0
            if diagonal_block >= 0:
                component = i // size
                diagonal = abs(entries[diagonal_block * area + component * size + component])
            if abs(total) <= ASSEMBLY_ROUND_OFF * diagonal:
                sums_data[row * area + i] = 0
                round_off_data[row * area + i] = total
            else:
                sums_data[row * area + i] = total
                round_off_data[row * area + i] = np.sign(total) * EPSILON * diagonal
