"""An operator gives residual, tangent and mass. Its stars may be geometric or learned."""

from functools import cached_property, partial
from typing import Protocol

import numpy as np

from nhcs_fem.discrete.assembly import Assembler
from nhcs_fem.discrete.bodies.points import points_of
from nhcs_fem.discrete.discretisation import Discretisation, Exchange, System
from nhcs_fem.linalg.blocks import Blocks, norms
from nhcs_fem.linalg.costs import ONE_SOLVE, Workload
from nhcs_fem.linalg.equations import Equations, Stiffness
from nhcs_fem.linalg.multigrid.hierarchy import Coarser
from nhcs_fem.linalg.solver import LinearSolver
from nhcs_fem.support.arrays import Array

MAX_ZONES, MAX_TERMS = 4, 18  # with more, one assembly a query is cheaper than a product with each zone's matrix


class Stars(Protocol):
    """The inner products that an operator is made of."""

    lumps: bool  # whether a `System`'s body load is already this mass times its density
    stretch: Array | None  # (cells, strains, strains) a learned map on each cell's strain

    def stiffness(self, material: Array, exchange: Exchange) -> Stiffness:
        """For a material (zones, coefficients)."""

    def coarser(self, material: Array, exchange: Exchange) -> Coarser | None:
        """The same for a space of lower order, if there is one."""

    def mass(self, density: Array) -> Blocks:
        """Of one component, for a density that broadcasts to (cells, material places)."""


class Operator:
    """With few zones it is `affine`: a sum of kept matrices, one for each coefficient of each zone."""

    def __init__(self, discretisation: Discretisation, stars: Stars) -> None:
        self.discretisation, self.stars = discretisation, stars
        self.affine = self.is_affine(discretisation)
        self._terms: dict[int, Stiffness] = {}

    @staticmethod
    def is_affine(discretisation: Discretisation) -> bool:
        return discretisation.zone_count <= min(MAX_ZONES, MAX_TERMS // len(discretisation.law.terms))

    def residual(self, system: System) -> Equations:
        """For a batch of queries in lanes. Unless the operator is affine, a batch is one query."""
        d, load, transfer = self.discretisation, self.load(system), system.transfer
        if not self.affine:
            return self.tangent(system.material[..., 0], transfer[:, 0]).equations(load, d.restraint)
        factors = system.material.reshape(-1, len(system))
        terms = [(factors[i], self.term(i)) for i in np.flatnonzero(factors.any(axis=1)).tolist()]
        groundings = [(factor, term.grounding) for factor, term in terms if term.grounding]

        def grounded(u: Array) -> Array:
            total = d.trace.T @ (transfer * (d.trace @ u)) if len(transfer) else np.zeros(u.shape)
            for factor, grounding in groundings:
                grounding.apply(u, factor, total, out=total)
            return total

        couplings = [(factor, term.blocks) for factor, term in terms]
        return Equations(couplings, grounded if groundings or len(d.robin) else None, load, d.restraint)

    def tangent(self, material: Array, transfer: Array) -> Stiffness:
        """For one query's material (zones, coefficients) and transfer (Robin points,)."""
        return self.stars.stiffness(material, Exchange(self.discretisation.trace, transfer))

    @cached_property
    def mass(self) -> Blocks:
        """Of one component, for a unit density."""
        return self.stars.mass(np.ones((1, 1)))

    def load(self, system: System) -> Array:
        """For a batch in lanes, with the body load integrated by this operator's mass."""
        load, drift = self.weighed(system.body_load) + system.boundary_load, self.discretisation.drift
        load = load + self.swollen(system.material, system.swelling) if len(system.swelling) else load
        return drift.balanced(load) if drift else load

    def swollen(self, material: Array, swelling: Array) -> Array:
        """The forces of a thermal strain, for those two of a `System`'s arrays. They are of Gᵀ C G, as K is."""
        d, stretch, points = self.discretisation, self.stars.stretch, points_of(self.discretisation)
        (cells, samples), law = points.weights.shape, d.law
        strain, zones = swelling[:, :samples, :-1], np.broadcast_to(d.sample_zones, (cells, samples))
        strain = strain if stretch is None else stretch[:, None] @ strain
        stress = law.respond(material[zones.ravel()], strain.reshape(-1, *strain.shape[2:]))
        stress = stress if stretch is None else stretch.swapaxes(1, 2) @ stress
        fluxes = np.tensordot(stress, law.strain, (1, 0))
        return np.column_stack([points.divergence(fluxes[:, column]) for column in range(fluxes.shape[1])])

    def weighed(self, body_load: Array) -> Array:
        """A body load as a `System` holds it, integrated by this operator's mass."""
        if self.stars.lumps or not body_load.any():
            return body_load
        d = self.discretisation
        return self.mass.on_components(body_load / np.repeat(d.vertex_volumes, d.width)[:, None])

    def imbalance(self, system: System, u: Array) -> Array:
        """The norm of the residual on the free unknowns. For that alone, no matrix is worth assembling."""
        d = self.discretisation
        if self.affine or not isinstance(self.stars, Assembler):
            excess = self.residual(system).excess(u)
        else:
            excess = self.stars.product(system.material[..., 0], u[:, 0])[:, None] - self.load(system)
            np.add.at(excess, d.robin, system.transfer * u[d.robin])
        return norms(d.restraint.release(excess))

    def solver(
        self, material: Array, transfer: Array, *, workload: Workload = ONE_SOLVE, earlier: LinearSolver | None = None
    ) -> LinearSolver:
        """The inverse of the tangent on the free unknowns."""
        d = self.discretisation
        return LinearSolver(
            self.tangent(material, transfer),
            d.pinned,
            d.near_kernel,
            d.mesh.dimension,
            workload=workload,
            earlier=earlier,
            coarser=partial(self.stars.coarser, material, Exchange(d.trace, transfer)),
        )

    def term(self, index: int) -> Stiffness:
        """The matrix that one entry of the flattened material multiplies."""
        if index not in self._terms:
            d = self.discretisation
            unit = np.eye(d.zone_count * d.law.coefficient_count)[index].reshape(d.zone_count, -1)
            self._terms[index] = self.tangent(unit, np.zeros(len(d.robin)))
        return self._terms[index]

    def diagonal(self, system: System) -> Array:
        """The tangents' diagonals, for a batch as `residual` takes it. Shape: (unknowns, batch)."""
        if not self.affine:
            return np.asarray(self.tangent(system.material[..., 0], system.transfer[:, 0]).blocks.diagonal[:, None])
        factors = system.material.reshape(-1, len(system))
        diagonal = np.column_stack([self.term(i).blocks.diagonal for i in range(len(factors))]) @ factors
        np.add.at(diagonal, self.discretisation.robin, system.transfer)
        return np.asarray(diagonal)
