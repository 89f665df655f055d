"""The reference's solve of a steady, linear case, on the problem's mesh or on a refinement of it.

`reference_solvers` can only fix single degrees of freedom, while a case may have multi-point
constraints C u = g, such as rollers and periodic ties. So it works on other *unknowns* x, where the
*field* is u = S x. The free entries of x are those of u, and its fixed entries are C u. It is given
the matrix Sᵀ A S and the forces Sᵀ f. Without multi-point constraints, S is the identity.
"""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from nhcs_fem.analysis.reference.conditions import ReferenceLoads, with_reference_node_sets
from nhcs_fem.analysis.reference.material_matrices import MaterialMatrices, WeightedMatrices
from nhcs_fem.analysis.reference.space import ReferenceSpace
from nhcs_fem.case.formulas.queries import Query, QueryBatch
from nhcs_fem.case.subdomains import Subdomain
from nhcs_fem.discrete.constraints.constraints import Constraints
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.discrete.key_reader import KeyReader
from nhcs_fem.discrete.loads import Loads
from nhcs_fem.discrete.quadratic import QuadraticSpace
from nhcs_fem.linalg.affine_constraints import AffineConstraints
from nhcs_fem.physics.law import Law
from nhcs_fem.results.solve_result import SolveResult
from nhcs_fem.utils.arrays import FloatArray, IndexArray, SparseMatrix
from nhcs_fem.utils.errors import ConvergenceError, InputError

if TYPE_CHECKING:
    from reference_solvers.linear_solvers import CoarseSpace

# Up to this many degrees of freedom, by the dimension of the mesh, SuperLU is the preconditioner.
# Beyond that it is a two-level method, whose coarse space is the linear elements.
MAX_FACTORISED_DOFS = {2: 800_000, 3: 15_000}
# A query is first projected on this many earlier solutions.
REMEMBERED_SOLUTIONS = 48
# CG aims far lower than this residual. Only round-off in an ill-conditioned problem leaves as much.
MAX_RESIDUAL = 1e-4


class ReferenceRegion:
    """Evaluates a region's material at the points where scikit-fem integrates it.

    Attributes
    ----------
    basis
        scikit-fem's scalar basis on the region's cells.
    points
        The Gauss points of that basis.
    """

    def __init__(self, law: Law, subdomain: Subdomain, space: ReferenceSpace) -> None:
        self._law = law
        self.subdomain = subdomain
        self.basis, coordinates = space.skfem_space.cell_basis(space.fine_cells_of(subdomain))
        self.points = space.evaluation_points(subdomain, coordinates)
        self._matrices: MaterialMatrices[SparseMatrix] = MaterialMatrices(
            law,
            self.basis,
            assemble_mass=lambda alpha: space.skfem_quadrature(subdomain).mass(alpha),
            convert=lambda matrix: matrix,
        )
        # A mass matrix has a quadrature rule of its own.
        self._alpha_points = None
        if "alpha" in subdomain.expressions:
            self._alpha_points = space.quadrature(subdomain)

    def stiffness_terms(self, queries: QueryBatch) -> WeightedMatrices[SparseMatrix]:
        """Give the terms of the region's stiffness matrix, for one query."""
        law = self._law
        read = KeyReader(law, self.subdomain, self.points, queries)
        thickness = law.thickness(read)
        coefficients: list[FloatArray] = [values * thickness for values in law.coefficients(read)]
        if self._alpha_points is not None:
            coefficients[-1] = KeyReader(law, self.subdomain, self._alpha_points, queries)("alpha")
        return self._matrices.weighted_matrices(values[:, 0] for values in coefficients)

    def thermal_load(self, queries: QueryBatch) -> FloatArray | float:
        """Give the forces of the region's thermal strain, or zero if it has none."""
        from reference_solvers.forms import divergence

        if "temperature" not in self.subdomain.expressions:
            return 0.0
        law = self._law
        read = KeyReader(law, self.subdomain, self.points, queries)
        material = np.hstack(np.broadcast_arrays(*law.coefficients(read))) * law.thickness(read)
        strain = law.thermal_strain(read)[:, :-1]
        stress = (law.constitutive_matrix(material) @ strain)[..., 0]
        stress_tensor = np.tensordot(stress, law.strain_operator, 1)
        shape = (len(self.points.points), *stress_tensor.shape[1:])
        return np.asarray(divergence(self.basis, np.broadcast_to(stress_tensor, shape)))


def reaction_restriction(
    discretisation: Discretisation,
    fine_constraints: AffineConstraints,
    prolongation_rows: Callable[[IndexArray], SparseMatrix],
) -> SparseMatrix:
    """Build the matrix that turns a finer space's reactions into those of a discretisation.

    The fine reactions become nodal forces, which the transpose of the prolongation restricts.

    Parameters
    ----------
    prolongation_rows
        Gives the values of the discretisation's shape functions at some of the finer space's nodes,
        with the shape (those nodes, the discretisation's nodes).

    Returns
    -------
    SparseMatrix : (fixed dofs, fine fixed dofs)
    """
    dofs_per_node = discretisation.dofs_per_node
    fine_dofs = np.unique(fine_constraints.matrix.indices)  # Only these can bear a reaction.
    weights = sparse.coo_array(prolongation_rows(fine_dofs // dofs_per_node))
    components = fine_dofs[weights.row] % dofs_per_node
    coarse_dofs = weights.col * dofs_per_node + components
    restriction = sparse.csr_array(
        (weights.data, (coarse_dofs, weights.row)), shape=(discretisation.dof_count, len(fine_dofs))
    )
    fixed_forces = restriction[discretisation.fixed_dofs] @ fine_constraints.matrix[:, fine_dofs].T
    multi_point = discretisation.affine_constraints.multi_point
    if multi_point:
        return multi_point.fixed_inverse.T @ fixed_forces
    return fixed_forces


class ReferenceSolver:
    """Solves a case's queries with scikit-fem, and reports at the nodes of a discretisation.

    Parameters
    ----------
    refine
        The number of times that the mesh is refined uniformly for the solve.

    Attributes
    ----------
    space, regions, loads, constraints
        The reference's elements, and the case's regions, loads and constraints on them.
    reported_dofs
        For each of the discretisation's degrees of freedom, the reference's at the same place.
    coarse_space
        The coarse space of the preconditioner, or None if the matrix is factorised.
    """

    def __init__(self, discretisation: Discretisation, refine: int) -> None:
        from reference_solvers.linear_solvers import SequenceSolver

        case = discretisation.case
        self._discretisation = discretisation
        try:
            self.space = ReferenceSpace(case, refine)
            self.loads = Loads(case, self.space)
            self.constraints = Constraints(with_reference_node_sets(case), self.space)
            self._reference_loads = ReferenceLoads(case, self.space, self.loads)
        except InputError:
            raise
        except ValueError as error:
            raise InputError(
                f"{case.mesh.name}: a group does not follow the cells. {error}"
            ) from error
        self.regions = [ReferenceRegion(case.law, region, self.space) for region in case.regions]
        self._dof_count = len(self.constraints.free_dofs)
        self._affine_constraints = self.constraints.affine_constraints

        reported_nodes = self._find_reported_nodes()
        components = np.arange(discretisation.dofs_per_node)
        self.reported_dofs = (reported_nodes[:, None] * len(components) + components).ravel()
        self._reaction_restriction = self._build_reaction_restriction(reported_nodes)
        self.coarse_space = self._build_coarse_space()

        # A free body is pinned for the solve, and its rigid motion is removed afterwards.
        self._null_space = None
        pinned_constraints = self._affine_constraints
        if discretisation.null_space:
            self._null_space = discretisation.support_check.null_space_on(
                self.space, self._affine_constraints.free_dofs
            )
        if self._null_space:
            pinned_constraints = pinned_constraints.with_pins(self._null_space.pinned_dofs)
        self._fixed_or_pinned_dofs = np.flatnonzero(~pinned_constraints.unpinned_dofs)

        # The solutions for a random field are too unlike one another to be worth remembering.
        has_random_field = any(parameter.is_field for parameter in case.parameters.values())
        memory = 0 if has_random_field else REMEMBERED_SOLUTIONS
        self._solver = SequenceSolver(
            self._dof_count, self._fixed_or_pinned_dofs, memory, self.coarse_space
        )

    def _find_reported_nodes(self) -> IndexArray:
        """Find the reference's node at each node of the discretisation."""
        our_space = self._discretisation.space
        if isinstance(our_space, QuadraticSpace):
            return self.space.unrefined_nodes(our_space.edges)
        return np.arange(our_space.node_count)

    def _build_reaction_restriction(self, reported_nodes: IndexArray) -> SparseMatrix:
        node_count = self.space.node_count
        if len(reported_nodes) != node_count:
            return reaction_restriction(
                self._discretisation, self._affine_constraints, self.space.linear_prolongation_rows
            )
        # The two spaces are the same, but for the numbering of their nodes.
        permutation = sparse.eye_array(node_count, format="csr")[:, reported_nodes]
        return reaction_restriction(
            self._discretisation, self._affine_constraints, lambda nodes: permutation[nodes]
        )

    def _build_coarse_space(self) -> "CoarseSpace | None":
        from reference_solvers.linear_solvers import CoarseSpace

        discretisation = self._discretisation
        if self._dof_count <= MAX_FACTORISED_DOFS[discretisation.mesh.dimension]:
            return None
        skfem_space = self.space.skfem_space
        modes = discretisation.law.near_null_space(skfem_space.points)
        identity = sparse.eye_array(discretisation.dofs_per_node)
        prolongation = sparse.kron(skfem_space.linear_interpolation(), identity, format="csr")
        constraints = self._affine_constraints
        if constraints.multi_point:
            prolongation = prolongation @ constraints.coarse_transformation(prolongation)
        return CoarseSpace(prolongation, modes.reshape(-1, modes.shape[2]))

    def solve(self, query: Query | None) -> SolveResult:
        """Solve one query, and give the result at the discretisation's nodes."""
        queries = self._discretisation.check_queries([query])
        stiffness = self.stiffness_terms(queries)
        load = self.load(queries)
        prescribed = np.zeros(self._dof_count)
        dirichlet_values = self.constraints.dirichlet_values(queries)[:, 0]
        prescribed[self._affine_constraints.fixed_dofs] = dirichlet_values
        if self._null_space:
            load = self._null_space.balance_load(load)

        solution = self._solver.solve(
            [(factor, self.transform_matrix(matrix)) for factor, matrix in stiffness.terms],
            self.transform_forces(load),
            prescribed[self._fixed_or_pinned_dofs],
            stiffness.has_new_matrix,
        )
        values, reactions = self.restrict_result(solution.values, solution.forces)
        if not solution.residual <= MAX_RESIDUAL:
            raise ConvergenceError(
                f"The reference solve stopped at a residual of {solution.residual:.1e}. Look for a "
                "part that is barely held, or an alpha near a resonance.",
                self._discretisation.reshape_by_node(values),
                solution.iterations,
                solution.residual,
            )
        return SolveResult(values, reactions, solution.iterations, solution.residual)

    def stiffness_terms(self, queries: QueryBatch) -> WeightedMatrices[SparseMatrix]:
        """Give the terms of one query's stiffness matrix: its regions' and its Robin terms."""
        terms = []
        has_new_matrix = False
        for region in self.regions:
            region_matrices = region.stiffness_terms(queries)
            terms += region_matrices.terms
            has_new_matrix |= region_matrices.has_new_matrix
        for boundary, _, transfer in self.loads.transfer_coefficients(queries):
            terms.append((1.0, self.space.skfem_quadrature(boundary).mass(transfer[:, 0])))
        return WeightedMatrices(terms, has_new_matrix)

    def load(self, queries: QueryBatch) -> FloatArray:
        """Give one query's load vector, with the forces of any thermal strain. Shape: (dofs,)."""
        thermal_load = sum(region.thermal_load(queries) for region in self.regions)
        return np.asarray(self._reference_loads.assemble(queries) + thermal_load)

    @cached_property
    def _unknowns_to_field(self) -> SparseMatrix:
        """The matrix S, for a case with multi-point constraints."""
        constraints = self._affine_constraints
        assert constraints.multi_point
        selector = constraints.fixed_selector
        # T has the identity among the fixed unknowns, where S has the inverse of C's fixed columns.
        identity = sparse.eye_array(len(constraints.fixed_dofs))
        correction = selector.T @ (constraints.multi_point.fixed_inverse - identity) @ selector
        return (constraints.transformation + correction).tocsr()

    def unknowns_to_field(self, unknowns: FloatArray) -> FloatArray:
        """Compute u = S x."""
        if not self._affine_constraints.multi_point:
            return unknowns
        return np.asarray(self._unknowns_to_field @ unknowns)

    def field_to_unknowns(self, field: FloatArray) -> FloatArray:
        """Compute x = S⁻¹ u, in a new array."""
        constraints = self._affine_constraints
        unknowns = field.copy()
        unknowns[constraints.fixed_dofs] = constraints.constrained_values(field)
        return unknowns

    def transform_forces(self, forces: FloatArray) -> FloatArray:
        """Compute Sᵀ f."""
        if not self._affine_constraints.multi_point:
            return forces
        return np.asarray(self._unknowns_to_field.T @ forces)

    def transform_matrix(self, matrix: SparseMatrix) -> SparseMatrix:
        """Compute Sᵀ A S."""
        if not self._affine_constraints.multi_point:
            return matrix
        return (self._unknowns_to_field.T @ matrix @ self._unknowns_to_field).tocsr()

    def restrict_result(
        self, unknowns: FloatArray, forces: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Turn the unknowns and their forces into the discretisation's values and reactions."""
        field = self.unknowns_to_field(unknowns)
        if self._null_space:
            field = self._null_space.remove_rigid_motion(field)
        constraints = self._affine_constraints
        # The free unknowns need not be quite in balance, and the constraints bear a part of that.
        unbalanced = forces * constraints.free_dofs
        reactions = forces[constraints.fixed_dofs] + constraints.least_squares_reactions(unbalanced)
        return field[self.reported_dofs], self._reaction_restriction @ reactions
