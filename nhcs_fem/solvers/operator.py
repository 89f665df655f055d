"""A problem's matrix as a function of its material."""

from collections.abc import Callable

import numpy as np

from nhcs_fem.arrays import Array
from nhcs_fem.physics.discretisation import Discretisation
from nhcs_fem.solvers.equations import Equations, Stiffness
from nhcs_fem.solvers.linear import LinearSolver

MAX_ZONES = 4  # with more, one assembly a query is cheaper than a product with each zone's matrix

Assemble = Callable[[Array, Array], Stiffness]  # from a material (zones, modes) and a diagonal (vertices,)


class Operator:
    """With few zones it is `affine`: a sum of kept matrices, one for each mode of each zone."""

    def __init__(self, discretisation: Discretisation, assemble: Assemble) -> None:
        self.discretisation, self._assemble = discretisation, assemble
        self.affine = discretisation.zone_count <= MAX_ZONES
        self._terms: dict[int, Stiffness] = {}

    def matrix(self, material: Array, transfer: Array) -> Stiffness:
        """For one query's material (zones, modes) and transfer (Robin vertices,)."""
        diagonal = np.zeros(len(self.discretisation.mesh.points))
        diagonal[self.discretisation.robin] = transfer
        return self._assemble(material, diagonal)

    def solver(
        self, material: Array, transfer: Array, *, repeated: bool = False, earlier: LinearSolver | None = None
    ) -> LinearSolver:
        """The inverse of `matrix` on the free unknowns."""
        d = self.discretisation
        return LinearSolver(
            self.matrix(material, transfer), d.free, d.near_kernel, d.mesh.dimension, repeated=repeated, earlier=earlier
        )

    def term(self, index: int) -> Stiffness:
        """The matrix that one entry of the flattened material multiplies."""
        if index not in self._terms:
            unit = np.eye(2 * self.discretisation.zone_count)[index].reshape(-1, 2)
            self._terms[index] = self.matrix(unit, np.zeros(len(self.discretisation.robin)))
        return self._terms[index]

    def diagonal(self, material: Array, transfer: Array) -> Array:
        """The matrices' diagonals, for a batch as `equations` takes it. Shape: (unknowns, batch)."""
        if not self.affine:
            return np.asarray(self.matrix(material[..., 0], transfer[:, 0]).blocks.diagonal[:, None])
        factors = material.reshape(-1, material.shape[-1])
        diagonal = np.column_stack([self.term(i).blocks.diagonal for i in range(len(factors))]) @ factors
        diagonal[self.discretisation.robin] += transfer
        return np.asarray(diagonal)

    def equations(self, material: Array, transfer: Array, load: Array) -> Equations:
        """For a batch of queries in lanes. Unless the operator is affine, a batch is one query."""
        d = self.discretisation
        if not self.affine:
            return self.matrix(material[..., 0], transfer[:, 0]).equations(load, d.fixed)
        factors = material.reshape(-1, material.shape[-1])
        terms = [(factors[i], self.term(i)) for i in np.flatnonzero(factors.any(axis=1)).tolist()]
        groundings = [(factor, term.grounding) for factor, term in terms if term.grounding]

        def grounded(u: Array) -> Array:
            total = np.zeros(u.shape)
            total[d.robin] = transfer * u[d.robin]
            for factor, grounding in groundings:
                grounding.apply(u, factor, total, out=total)
            return total

        couplings = [(factor, term.blocks) for factor, term in terms]
        return Equations(couplings, grounded if groundings or len(d.robin) else None, load, d.fixed)
