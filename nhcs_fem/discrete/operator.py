"""The linear equations K u = f of a discretisation.

    K = K_material + Bᵀ diag(transfer) B

The first part comes from the *Hodge stars*, which here means the object that assembles the
material's stiffness and mass matrices. *Geometric* stars give the ordinary finite element matrices,
and a surrogate has learned ones. The second part is the *Robin term*: convection and any other term
of its form (see `terms/linear.py`). B interpolates u at that term's quadrature points, the *Robin
points*, and `transfer` is the film coefficient times the quadrature weight.

A *query* is one set of values for the problem's parameters, and a *batch* is several queries. A
*free body* is one whose supports leave it a rigid motion.
"""

from functools import cached_property, partial
from typing import Protocol

import numpy as np

from nhcs_fem.discrete.assembly import LinearAssembler
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.discrete.problem_data import ProblemData
from nhcs_fem.discrete.terms.linear import RobinTerm
from nhcs_fem.linalg.batches import column_norms
from nhcs_fem.linalg.block_matrix import BlockMatrix
from nhcs_fem.linalg.costs import SINGLE_SOLVE_WORKLOAD, Workload
from nhcs_fem.linalg.equations import LinearEquations, StiffnessMatrix
from nhcs_fem.linalg.multigrid.hierarchy import CoarseLevel
from nhcs_fem.linalg.solver import LinearSolver
from nhcs_fem.physics.law import THERMAL_STRAIN_ENTRIES
from nhcs_fem.utils.arrays import FloatArray
from nhcs_fem.utils.setup import SetUp

# `Operator` stores K as a sum of fixed matrices, its affine form, only up to these numbers of
# materials and of matrices. Beyond them, one assembly for each query is cheaper than a product with
# each matrix.
MAX_AFFINE_MATERIALS = 4
MAX_AFFINE_MATRICES = 18


class HodgeStars(Protocol):
    """The inner products that an operator is made of, either geometric or learned.

    Attributes
    ----------
    is_geometric
        Whether they are the ordinary finite element matrices, with nothing learned. A
        `ProblemData`'s body load is then already integrated as their mass matrix would integrate
        it.
    strain_map : (cells, strains, strains) or None
        A learned linear map that is applied to each cell's strain.
    """

    is_geometric: bool
    strain_map: FloatArray | None

    def stiffness(self, material: FloatArray, robin: RobinTerm) -> StiffnessMatrix:
        """Assemble the stiffness matrix of a material (materials, coefficients).

        It includes the `robin` term, which for a solid is always empty.
        """

    def coarse_level(self, material: FloatArray, robin: RobinTerm) -> CoarseLevel | None:
        """Assemble the `stiffness` on linear elements, as multigrid's first coarse level.

        Return None if the elements are linear already.
        """

    def mass(self, density: FloatArray) -> BlockMatrix:
        """Assemble one component's mass, for a density that broadcasts to (cells, points)."""


class Operator:
    """Gives the equations, the stiffness matrix and the load vector for a discretisation's queries.

    With few materials the operator `is_affine`: K = Σ cᵢ Kᵢ, with one stored matrix Kᵢ for each
    coefficient cᵢ of each material. Its equations then need no assembly, and can take a batch of
    queries at once. Batches have the sizes that `BlockMatrix.apply` takes.
    """

    def __init__(self, discretisation: Discretisation, stars: HodgeStars) -> None:
        self.discretisation = discretisation
        self.stars = stars
        self.is_affine = self.can_be_affine(discretisation)
        self.setup = SetUp()
        self._affine_matrices: dict[int, StiffnessMatrix] = {}

    @staticmethod
    def can_be_affine(discretisation: Discretisation) -> bool:
        """Tell whether a discretisation has few enough materials for the affine form."""
        matrices_per_material = len(discretisation.law.material_basis)
        limit = min(MAX_AFFINE_MATERIALS, MAX_AFFINE_MATRICES // matrices_per_material)
        return discretisation.material_count <= limit

    # Matrices

    def tangent(self, material: FloatArray, transfer: FloatArray) -> StiffnessMatrix:
        """Assemble one query's stiffness matrix.

        Parameters
        ----------
        material : (materials, coefficients)
        transfer : (Robin points,)
        """
        robin = RobinTerm(self.discretisation.robin_trace, transfer)
        if not self.discretisation.law.is_solid:
            # The stars add a scalar Robin term in the same pass as the rest.
            return self.stars.stiffness(material, robin)
        return robin.add_to_stiffness(self.stars.stiffness(material, self._empty_robin_term))

    def coarse_level(self, material: FloatArray, transfer: FloatArray) -> CoarseLevel | None:
        """Assemble multigrid's first coarse level for the `tangent`, if the stars have one."""
        robin = RobinTerm(self.discretisation.robin_trace, transfer)
        return _assemble_coarse_level(
            self.stars, material, robin, self.discretisation.dofs_per_node
        )

    @cached_property
    def _empty_robin_term(self) -> RobinTerm:
        return RobinTerm.empty(self.discretisation.space.node_count)

    def affine_matrix(self, index: int) -> StiffnessMatrix:
        """Return the matrix Kᵢ that one entry of the flattened material multiplies."""
        if index not in self._affine_matrices:
            discretisation = self.discretisation
            shape = (discretisation.material_count, discretisation.law.coefficient_count)
            unit_material = np.zeros(shape)
            unit_material.flat[index] = 1
            no_transfer = np.zeros(len(discretisation.robin_vertex_dofs))
            self._affine_matrices[index] = self.tangent(unit_material, no_transfer)
        return self._affine_matrices[index]

    def diagonal(self, data: ProblemData) -> FloatArray:
        """Compute the diagonal of each query's K, for a batch as `equations` takes it.

        The result has the shape (dofs, batch). The affine form lumps the Robin term at the
        vertices, which is exact for convection on linear elements.
        """
        if not self.is_affine:
            return self.tangent(data.material[..., 0], data.transfer[:, 0]).blocks.diagonal[:, None]
        coefficients = data.material.reshape(-1, len(data))
        diagonals = [self.affine_matrix(i).blocks.diagonal for i in range(len(coefficients))]
        diagonal = np.column_stack(diagonals) @ coefficients
        np.add.at(diagonal, self.discretisation.robin_vertex_dofs, data.transfer)
        return diagonal

    @cached_property
    def unit_mass(self) -> BlockMatrix:
        """The mass matrix of one component, for a unit density."""
        return self.stars.mass(np.ones((1, 1)))

    # Loads

    def load(self, data: ProblemData) -> FloatArray:
        """Compute the load vectors f of a batch, with the thermal load. Shape: (dofs, batch).

        A free body's load has its resultant removed, as in inertia relief.
        """
        load = self.integrate_body_load(data.body_load) + data.boundary_load
        if len(data.thermal_strain):
            load = load + self.thermal_load(data.material, data.thermal_strain)
        null_space = self.discretisation.null_space
        return null_space.balance_load(load) if null_space else load

    def integrate_body_load(self, body_load: FloatArray) -> FloatArray:
        """Correct a `ProblemData`'s body load for a learned mass matrix, if there is one.

        The load was integrated as density × vertex volume. It is replaced by M × density, with the
        learned mass matrix M.
        """
        if self.stars.is_geometric or not body_load.any():
            return body_load
        discretisation = self.discretisation
        dof_volumes = np.repeat(discretisation.vertex_volumes, discretisation.dofs_per_node)
        return self.unit_mass.apply_to_components(body_load / dof_volumes[:, None])

    def thermal_load(self, material: FloatArray, thermal_strain: FloatArray) -> FloatArray:
        """Compute the nodal forces of a thermal strain, given as in `ProblemData`.

        With a learned strain map G, the stress is Gᵀ C G times the strain, as it is in K.
        """
        discretisation = self.discretisation
        law = discretisation.law
        strain_map = self.stars.strain_map
        gauss_point_count = len(discretisation.space.gauss_points)
        strain = thermal_strain[:, :gauss_point_count, THERMAL_STRAIN_ENTRIES]
        if strain_map is not None:
            strain = strain_map[:, None] @ strain
        stress = law.stress_from_strain(
            discretisation.material_at_gauss_points(material), strain.reshape(-1, *strain.shape[2:])
        )
        if strain_map is not None:
            stress = strain_map.swapaxes(1, 2) @ stress
        fluxes = np.tensordot(stress, law.strain_operator, (1, 0))  # (points, batch, ...)
        quadrature = discretisation.gauss_quadrature
        return np.column_stack([quadrature.nodal_forces(flux) for flux in fluxes.swapaxes(0, 1)])

    # Equations

    def equations(self, data: ProblemData) -> LinearEquations:
        """Set up K u = f for a batch. Unless the operator is affine, the batch is one query."""
        constraints = self.discretisation.affine_constraints
        load = self.load(data)
        if not self.is_affine:
            stiffness = self.tangent(data.material[..., 0], data.transfer[:, 0])
            return stiffness.equations(load, constraints)

        coefficients = data.material.reshape(-1, len(data))
        blocks = []
        row_sums = []
        for index in np.flatnonzero(coefficients.any(axis=1)).tolist():
            matrix = self.affine_matrix(index)
            blocks.append((coefficients[index], matrix.blocks))
            if matrix.row_sums:
                row_sums.append((coefficients[index], matrix.row_sums))
        robin = RobinTerm(self.discretisation.robin_trace, data.transfer)
        has_robin_term = len(robin.transfer) > 0
        if not row_sums and not has_robin_term:
            return LinearEquations(blocks, None, load, constraints)

        def apply_row_sums(u: FloatArray) -> FloatArray:
            """Apply the Robin term and K's row sums. The blocks act only on differences of u."""
            total = robin.apply(u) if has_robin_term else np.zeros(u.shape)
            for coefficient, sums in row_sums:
                sums.apply(u, coefficient, total, out=total)
            return total

        return LinearEquations(blocks, apply_row_sums, load, constraints)

    def residual_norm(self, data: ProblemData, u: FloatArray) -> FloatArray:
        """Compute the norm of each query's K u − f on the free degrees of freedom.

        Where possible it avoids assembling K, which would cost more than the product with u.
        """
        discretisation = self.discretisation
        if self.is_affine or not isinstance(self.stars, LinearAssembler):
            residual = self.equations(data).residual(u)
        else:
            internal_force = self.stars.apply_stiffness(data.material[..., 0], u[:, 0])
            residual = internal_force[:, None] - self.load(data)
            if len(data.transfer):
                residual += RobinTerm(discretisation.robin_trace, data.transfer).apply(u)
        return column_norms(discretisation.affine_constraints.remove_reactions(residual))

    def make_solver(
        self,
        material: FloatArray,
        transfer: FloatArray,
        *,
        workload: Workload = SINGLE_SOLVE_WORKLOAD,
        earlier: LinearSolver | None = None,
    ) -> LinearSolver:
        """Make the solver for one query's `tangent`. A free body is pinned.

        Parameters
        ----------
        workload
            How often the solver will be used, which decides between a factorisation and multigrid.
        earlier
            The solver of another query, whose set-up may be reused.
        """
        discretisation = self.discretisation
        robin = RobinTerm(discretisation.robin_trace, transfer)
        return LinearSolver(
            self.tangent(material, transfer),
            discretisation.pinned_constraints,
            discretisation.near_null_space,
            discretisation.mesh.dimension,
            workload=workload,
            earlier=earlier,
            # A bound method would make a reference cycle, since `self.setup` may cache the solver.
            make_coarse_level=partial(
                _assemble_coarse_level, self.stars, material, robin, discretisation.dofs_per_node
            ),
        )


def _assemble_coarse_level(
    stars: HodgeStars, material: FloatArray, robin: RobinTerm, dofs_per_node: int
) -> CoarseLevel | None:
    """Assemble the stars' coarse level. A solid's Robin term is lumped onto it like a mass."""
    is_solid = dofs_per_node > 1
    if not is_solid:
        return stars.coarse_level(material, robin)
    node_count = robin.trace.shape[1] // dofs_per_node
    level = stars.coarse_level(material, RobinTerm.empty(node_count))
    if level is None or not robin.transfer.any():
        return level
    return level.with_lumped_mass(robin.lump_to_nodes(dofs_per_node))
