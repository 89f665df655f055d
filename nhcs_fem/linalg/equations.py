"""Linear equations whose residual is taken from differences of the unknowns.

    (A u)ᵢ = Σⱼ Aᵢⱼ (uⱼ − uᵢ) + Sᵢ uᵢ,   with Sᵢ = Σⱼ Aᵢⱼ.

Stiffness has no part in S, so a constant offset cancels exactly, however stiff the material is.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nhcs_fem.linalg.affine_constraints import AffineConstraints
from nhcs_fem.linalg.block_matrix import BlockMatrix, column_norms
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.compiled import (
    StaticSize,
    exact_kernel,
    pointer,
    run_threaded,
    stack_array,
    static_size,
)

EPSILON = float(np.finfo(float).eps)
ASSEMBLY_NOISE = (
    4 * EPSILON
)  # of the diagonal: a row's sum below this is what assembly's rounding left of zero

BORNE = 1e-11  # of the reactions: a residual below this is what rounding leaves of a load that a roller bears whole
LinearMap = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class StiffnessMatrix:
    """A matrix with its row sums S, which its entries give only to within their rounding."""

    blocks: BlockMatrix
    row_sums: BlockMatrix | None = None  # S, block diagonal; None if it is zero
    row_sum_round_off: BlockMatrix | None = (
        None  # how much of S may be rounding; None if it is known exactly
    )

    @classmethod
    def from_entries(cls, blocks: BlockMatrix) -> "StiffnessMatrix":
        """For a matrix that was assembled elsewhere."""
        pattern, block = blocks.pattern, blocks.data.shape[1]
        sums, doubts = np.empty((2, pattern.row_count, block, block))
        arguments = (
            pattern.row_starts,
            pattern.columns,
            blocks.data,
            sums,
            doubts,
            static_size(block),
        )
        run_threaded(_row_sums, pattern.row_count, 2 * blocks.data.size, *arguments)
        grounding = BlockMatrix.from_diagonal_blocks(sums)
        return cls(blocks, grounding, BlockMatrix(grounding.pattern, doubts))

    def plus_mass(self, mass: BlockMatrix, weight: float) -> "StiffnessMatrix":
        """With a mass of one component, whose row sums ground it."""
        sums = (weight * mass.row_sums)[:, None, None] * np.eye(self.blocks.data.shape[1])
        grounding = BlockMatrix.from_diagonal_blocks(
            sums + self.row_sums.data if self.row_sums else sums
        )
        return StiffnessMatrix(self.blocks.plus(mass, weight), grounding)

    def equations(self, load: Array, constraints: AffineConstraints) -> "LinearEquations":
        """A u = load."""
        return LinearEquations(
            [(1.0, self.blocks)], self.row_sums.apply if self.row_sums else None, load, constraints
        )


@dataclass(frozen=True)
class ForceBalance:
    """How far a field is from equilibrium. Each has a column, or an entry, for each lane."""

    unbalanced_forces: Array  # load − A u, less what the constraints bear
    reactions: Array  # (fixed, lanes) what they bear
    residual_norm: Array  # the residual's norm
    internal_force_norm: Array  # the norm of the forces that the nodes pass to one another


@dataclass(frozen=True)
class LinearEquations:
    """Σ c A u = load on the unknowns that are free, for arrays in lanes. Each c may differ from lane to lane."""

    terms: Sequence[tuple[Array | float, BlockMatrix]]
    apply_row_sums: LinearMap | None  # u ↦ S u for the whole sum
    load: Array
    constraints: AffineConstraints

    def residual(self, u: Array) -> Array:
        """A u − load, on every unknown."""
        return (
            self._flows(u, self.apply_row_sums(u) - self.load)
            if self.apply_row_sums
            else self._flows(u, self.load, -1)
        )

    def force_balance(self, u: Array, remainder: Array | None = None) -> ForceBalance:
        """For the field u + remainder, which float64 could not hold as one array."""
        load, flows = self.load, np.zeros(u.shape)
        for part in (u, remainder):
            if part is not None and part.any():
                self._flows(part, flows, out=flows)
                load = load - self.apply_row_sums(part) if self.apply_row_sums else load
        flow = column_norms(flows)
        residual = np.subtract(load, flows, out=flows)
        forces = self.constraints.reactions(-residual[self.constraints.fixed_dofs])
        self.constraints.remove_reactions(residual)
        if self.constraints.multi_point:
            residual *= column_norms(residual) > BORNE * column_norms(forces)
        return ForceBalance(residual, forces, column_norms(residual), flow)

    def with_extra_load(self, extra_load: Array) -> "LinearEquations":
        """The same, with a further load."""
        return replace(self, load=self.load + extra_load)

    def _flows(
        self, u: Array, start: Array, weight: float = 1.0, out: Array | None = None
    ) -> Array:
        (factor, first), *others = self.terms
        total = first.apply(u, factor, start, weight, out=out, use_differences=True)
        for factor, blocks in others:
            blocks.apply(u, factor, total, out=total, use_differences=True)
        return total


@exact_kernel
def _row_sums(
    start: int,
    stop: int,
    starts: Array,
    columns: Array,
    data: Array,
    sums: Array,
    doubts: Array,
    block: StaticSize,
) -> None:
    """Knuth's two-sum keeps what each addition rounds off, since the entries all but cancel."""
    b, entry, column, out, doubt = (
        len(block),
        pointer(data),
        pointer(columns),
        pointer(sums),
        pointer(doubts),
    )
    totals, lost = stack_array(data, block, block), stack_array(data, block, block)
    for row in range(start, stop):
        own = -1
        for i in range(b * b):
            totals[i], lost[i] = 0, 0
        for k in range(starts[row], starts[row + 1]):
            own = k if column[k] == row else own
            for i in range(b * b):
                total, value = totals[i], entry[k * b * b + i]
                totals[i] = joined = total + value
                share = joined - total
                lost[i] += (total - (joined - share)) + (value - share)
        for i in range(b * b):
            total, diagonal = (
                totals[i] + lost[i],
                abs(entry[own * b * b + i // b * (b + 1)]) if own >= 0 else 0.0,
            )
            noise = abs(total) <= ASSEMBLY_NOISE * diagonal
            out[row * b * b + i] = 0 if noise else total
            doubt[row * b * b + i] = total if noise else np.sign(total) * EPSILON * diagonal
