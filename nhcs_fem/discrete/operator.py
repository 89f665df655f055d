"""An operator gives residual, tangent and mass. Its stars may be geometric or learned."""

from functools import cached_property, partial
from typing import Protocol

import numpy as np

from nhcs_fem.discrete.assembly import LinearAssembler
from nhcs_fem.discrete.discretisation import Discretisation, ProblemData, RobinTerm
from nhcs_fem.discrete.forms.points import points_of
from nhcs_fem.linalg.block_matrix import BlockMatrix, column_norms
from nhcs_fem.linalg.costs import SINGLE_SOLVE_WORKLOAD, Workload
from nhcs_fem.linalg.equations import LinearEquations, StiffnessMatrix
from nhcs_fem.linalg.multigrid.hierarchy import CoarseLevel
from nhcs_fem.linalg.solver import LinearSolver
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.setup import SetUp

MAX_ZONES, MAX_TERMS = (
    4,
    18,
)  # with more, one assembly a query is cheaper than a product with each zone's matrix


class HodgeStars(Protocol):
    """The inner products that an operator is made of."""

    is_geometric: bool  # whether a `System`'s body load is already this mass times its density
    strain_map: Array | None  # (cells, strains, strains) a learned map on each cell's strain

    def stiffness(self, material: Array, robin: RobinTerm) -> StiffnessMatrix:
        """For a material (zones, coefficients)."""

    def coarse_level(self, material: Array, robin: RobinTerm) -> CoarseLevel | None:
        """The same for a space of lower order, if there is one."""

    def mass(self, density: Array) -> BlockMatrix:
        """Of one component, for a density that broadcasts to (cells, material places)."""


class Operator:
    """With few zones it is `affine`: a sum of kept matrices, one for each coefficient of each zone."""

    def __init__(self, discretisation: Discretisation, stars: HodgeStars) -> None:
        self.discretisation, self.stars = discretisation, stars
        self.is_affine = self.can_be_affine(discretisation)
        self.setup = SetUp()
        self._terms: dict[int, StiffnessMatrix] = {}

    @staticmethod
    def can_be_affine(discretisation: Discretisation) -> bool:
        return discretisation.material_count <= min(
            MAX_ZONES, MAX_TERMS // len(discretisation.law.material_basis)
        )

    def equations(self, data: ProblemData) -> LinearEquations:
        """For a batch of queries in lanes. Unless the operator is affine, a batch is one query."""
        d, load, transfer = self.discretisation, self.load(data), data.transfer
        if not self.is_affine:
            return self.tangent(data.material[..., 0], transfer[:, 0]).equations(
                load, d.affine_constraints
            )
        factors = data.material.reshape(-1, len(data))
        terms = [
            (factors[i], self.affine_matrix(i))
            for i in np.flatnonzero(factors.any(axis=1)).tolist()
        ]
        groundings = [(factor, term.row_sums) for factor, term in terms if term.row_sums]

        def grounded(u: Array) -> Array:
            total = (
                d.robin_trace.T @ (transfer * (d.robin_trace @ u))
                if len(transfer)
                else np.zeros(u.shape)
            )
            for factor, grounding in groundings:
                grounding.apply(u, factor, total, out=total)
            return total

        couplings = [(factor, term.blocks) for factor, term in terms]
        return LinearEquations(
            couplings,
            grounded if groundings or len(d.robin_vertices) else None,
            load,
            d.affine_constraints,
        )

    def tangent(self, material: Array, transfer: Array) -> StiffnessMatrix:
        """For one query's material (zones, coefficients) and transfer (Robin points,)."""
        return self.stars.stiffness(material, RobinTerm(self.discretisation.robin_trace, transfer))

    @cached_property
    def unit_mass(self) -> BlockMatrix:
        """Of one component, for a unit density."""
        return self.stars.mass(np.ones((1, 1)))

    def load(self, data: ProblemData) -> Array:
        """For a batch in lanes, with the body load integrated by this operator's mass."""
        load, drift = (
            self.integrate_body_load(data.body_load) + data.boundary_load,
            self.discretisation.null_space,
        )
        load = (
            load + self.thermal_load(data.material, data.thermal_strain)
            if len(data.thermal_strain)
            else load
        )
        return drift.balance_load(load) if drift else load

    def thermal_load(self, material: Array, swelling: Array) -> Array:
        """The forces of a thermal strain, for those two of a `ProblemData`'s arrays. They are of Gᵀ C G, as K is."""
        d, stretch, points = (
            self.discretisation,
            self.stars.strain_map,
            points_of(self.discretisation),
        )
        (cells, samples), law = points.weights.shape, d.law
        strain, zones = (
            swelling[:, :samples, :-1],
            np.broadcast_to(d.gauss_material_index, (cells, samples)),
        )
        strain = strain if stretch is None else stretch[:, None] @ strain
        stress = law.stress_from_strain(
            material[zones.ravel()], strain.reshape(-1, *strain.shape[2:])
        )
        stress = stress if stretch is None else stretch.swapaxes(1, 2) @ stress
        fluxes = np.tensordot(stress, law.strain_operator, (1, 0))
        return np.column_stack(
            [points.divergence(fluxes[:, column]) for column in range(fluxes.shape[1])]
        )

    def integrate_body_load(self, body_load: Array) -> Array:
        """A body load as a `ProblemData` holds it, integrated by this operator's mass."""
        if self.stars.is_geometric or not body_load.any():
            return body_load
        d = self.discretisation
        return self.unit_mass.apply_to_components(
            body_load / np.repeat(d.vertex_volumes, d.dofs_per_node)[:, None]
        )

    def residual_norm(self, data: ProblemData, u: Array) -> Array:
        """The norm of the residual on the free unknowns. For that alone, no matrix is worth assembling."""
        d = self.discretisation
        if self.is_affine or not isinstance(self.stars, LinearAssembler):
            excess = self.equations(data).residual(u)
        else:
            excess = self.stars.apply_stiffness(data.material[..., 0], u[:, 0])[
                :, None
            ] - self.load(data)
            np.add.at(excess, d.robin_vertices, data.transfer * u[d.robin_vertices])
        return column_norms(d.affine_constraints.remove_reactions(excess))

    def make_solver(
        self,
        material: Array,
        transfer: Array,
        *,
        workload: Workload = SINGLE_SOLVE_WORKLOAD,
        earlier: LinearSolver | None = None,
    ) -> LinearSolver:
        """The inverse of the tangent on the free unknowns."""
        d = self.discretisation
        return LinearSolver(
            self.tangent(material, transfer),
            d.pinned_constraints,
            d.near_null_space,
            d.mesh.dimension,
            workload=workload,
            earlier=earlier,
            make_coarse_level=partial(
                self.stars.coarse_level, material, RobinTerm(d.robin_trace, transfer)
            ),
        )

    def affine_matrix(self, index: int) -> StiffnessMatrix:
        """The matrix that one entry of the flattened material multiplies."""
        if index not in self._terms:
            d = self.discretisation
            unit = np.eye(d.material_count * d.law.coefficient_count)[index].reshape(
                d.material_count, -1
            )
            self._terms[index] = self.tangent(unit, np.zeros(len(d.robin_vertices)))
        return self._terms[index]

    def diagonal(self, data: ProblemData) -> Array:
        """The tangents' diagonals, for a batch as `residual` takes it. Shape: (unknowns, batch)."""
        if not self.is_affine:
            return np.asarray(
                self.tangent(data.material[..., 0], data.transfer[:, 0]).blocks.diagonal[:, None]
            )
        factors = data.material.reshape(-1, len(data))
        diagonal = (
            np.column_stack([self.affine_matrix(i).blocks.diagonal for i in range(len(factors))])
            @ factors
        )
        np.add.at(diagonal, self.discretisation.robin_vertices, data.transfer)
        return np.asarray(diagonal)
