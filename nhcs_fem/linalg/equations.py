"""Linear equations whose residual is taken from differences of the unknowns.

    (A u)ᵢ = Σⱼ Aᵢⱼ (uⱼ − uᵢ) + Sᵢ uᵢ,   with Sᵢ = Σⱼ Aᵢⱼ.

Stiffness has no part in S, so a constant offset cancels exactly, however stiff the material is.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nhcs_fem.linalg.blocks import Blocks, norms
from nhcs_fem.linalg.restraint import Restraint
from nhcs_fem.support.arrays import Array
from nhcs_fem.support.compiled import Size, exact_kernel, pointer, scratch, size, threaded

EPSILON = float(np.finfo(float).eps)
ASSEMBLY_NOISE = 4 * EPSILON  # of the diagonal: a row's sum below this is what assembly's rounding left of zero

BORNE = 1e-11  # of the reactions: a residual below this is what rounding leaves of a load that a roller bears whole
Map = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Stiffness:
    """A matrix with its row sums S, which its entries give only to within their rounding."""

    blocks: Blocks
    grounding: Blocks | None = None  # S, block diagonal; None if it is zero
    doubt: Blocks | None = None  # how much of S may be rounding; None if it is known exactly

    @classmethod
    def from_entries(cls, blocks: Blocks) -> "Stiffness":
        """For a matrix that was assembled elsewhere."""
        pattern, block = blocks.pattern, blocks.data.shape[1]
        sums, doubts = np.empty((2, pattern.rows, block, block))
        arguments = pattern.starts, pattern.columns, blocks.data, sums, doubts, size(block)
        threaded(_row_sums, pattern.rows, 2 * blocks.data.size, *arguments)
        grounding = Blocks.diagonal_of(sums)
        return cls(blocks, grounding, Blocks(grounding.pattern, doubts))

    def plus(self, mass: Blocks, weight: float) -> "Stiffness":
        """With a mass of one component, whose row sums ground it."""
        sums = (weight * mass.row_sums)[:, None, None] * np.eye(self.blocks.data.shape[1])
        grounding = Blocks.diagonal_of(sums + self.grounding.data if self.grounding else sums)
        return Stiffness(self.blocks.plus(mass, weight), grounding)

    def equations(self, load: Array, restraint: Restraint) -> "Equations":
        """A u = load."""
        return Equations([(1.0, self.blocks)], self.grounding.apply if self.grounding else None, load, restraint)


@dataclass(frozen=True)
class Balance:
    """How far a field is from equilibrium. Each has a column, or an entry, for each lane."""

    residual: Array  # load − A u, less what the constraints bear
    forces: Array  # (fixed, lanes) what they bear
    imbalance: Array  # the residual's norm
    flow: Array  # the norm of the forces that the nodes pass to one another


@dataclass(frozen=True)
class Equations:
    """Σ c A u = load on the unknowns that are free, for arrays in lanes. Each c may differ from lane to lane."""

    terms: Sequence[tuple[Array | float, Blocks]]
    grounded: Map | None  # u ↦ S u for the whole sum
    load: Array
    restraint: Restraint

    def excess(self, u: Array) -> Array:
        """A u − load, on every unknown."""
        return self._flows(u, self.grounded(u) - self.load) if self.grounded else self._flows(u, self.load, -1)

    def balance(self, u: Array, remainder: Array | None = None) -> Balance:
        """For the field u + remainder, which float64 could not hold as one array."""
        load, flows = self.load, np.zeros(u.shape)
        for part in (u, remainder):
            if part is not None and part.any():
                self._flows(part, flows, out=flows)
                load = load - self.grounded(part) if self.grounded else load
        flow = norms(flows)
        residual = np.subtract(load, flows, out=flows)
        forces = self.restraint.forces(-residual[self.restraint.fixed])
        self.restraint.release(residual)
        if self.restraint.ties:
            residual *= norms(residual) > BORNE * norms(forces)
        return Balance(residual, forces, norms(residual), flow)

    def loaded(self, more: Array) -> "Equations":
        """The same, with a further load."""
        return replace(self, load=self.load + more)

    def _flows(self, u: Array, start: Array, weight: float = 1.0, out: Array | None = None) -> Array:
        (factor, first), *others = self.terms
        total = first.apply(u, factor, start, weight, out=out, differences=True)
        for factor, blocks in others:
            blocks.apply(u, factor, total, out=total, differences=True)
        return total


@exact_kernel
def _row_sums(
    start: int, stop: int, starts: Array, columns: Array, data: Array, sums: Array, doubts: Array, block: Size
) -> None:
    """Knuth's two-sum keeps what each addition rounds off, since the entries all but cancel."""
    b, entry, column, out, doubt = len(block), pointer(data), pointer(columns), pointer(sums), pointer(doubts)
    totals, lost = scratch(data, block, block), scratch(data, block, block)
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
            total, diagonal = totals[i] + lost[i], abs(entry[own * b * b + i // b * (b + 1)]) if own >= 0 else 0.0
            noise = abs(total) <= ASSEMBLY_NOISE * diagonal
            out[row * b * b + i] = 0 if noise else total
            doubt[row * b * b + i] = total if noise else np.sign(total) * EPSILON * diagonal
