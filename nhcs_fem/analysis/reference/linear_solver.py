"""The reference solver for a steady, linear case, on the problem's mesh or on a refinement of it.

The *reference solver* is scikit-fem's independent solve, which checks "our" solver, that of
nhcs_fem. `Reference` in a name refers to it, and never to a reference element or configuration. A
*query* is one set of values for the problem's parameters. A `QueryBatch` here holds one query, and
`[:, 0]` drops the batch axis from what is evaluated for it.

The constraints are C u = g, with a row for each Dirichlet value and for each multi-point
constraint, such as a roller or a periodic tie. The separate package `reference_solvers` can only
fix single degrees of freedom. So this module gives it other *unknowns* x, where the *field* is
u = S x. The free entries of x are those of u, and the fixed entries of x are C u. The matrix A
becomes Sᵀ A S, and the forces f become Sᵀ f. Without multi-point constraints, S is the identity.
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

# Up to this many degrees of freedom, SuperLU is the preconditioner. The key is the mesh's
# dimension, since a factorisation fills in far more in 3D. A larger system gets a two-level method,
# whose coarse space is the linear elements. The values are heuristics for speed.
MAX_FACTORISED_DOFS = {2: 800_000, 3: 15_000}
# CG starts from the Galerkin solution in the span of up to this many earlier solutions. It is a
# heuristic: raising it gives a better start, and takes more memory.
REMEMBERED_SOLUTIONS = 48
# A solve that ends above this relative residual has failed. CG aims far lower, and stops so high
# only if the problem is ill-conditioned.
MAX_RESIDUAL = 1e-4


class ReferenceRegion:
    """Assembles a region's stiffness matrices and thermal load with scikit-fem.

    A `KeyReader`, called `read` here, evaluates the region's keys in the case file, such as
    `young`, at the points where scikit-fem integrates them.

    Attributes
    ----------
    basis
        scikit-fem's scalar basis on the region's cells.
    points
        The Gauss points of that basis, as `EvaluationPoints`.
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
            convert=lambda matrix: matrix,  # The matrices are kept in SciPy's form.
        )
        # A scalar problem's term α u gives a mass matrix, which has a quadrature rule of its own.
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
            # Alpha is the last coefficient. Only a scalar problem has it, and so no thickness.
            coefficients[-1] = KeyReader(law, self.subdomain, self._alpha_points, queries)("alpha")
        return self._matrices.weighted_matrices(values[:, 0] for values in coefficients)

    def thermal_load(self, queries: QueryBatch) -> FloatArray | float:
        """Give the forces of the region's thermal strain, of shape (dofs,), or else zero."""
        from reference_solvers.forms import divergence

        if "temperature" not in self.subdomain.expressions:
            return 0.0
        law = self._law
        read = KeyReader(law, self.subdomain, self.points, queries)
        # The first axis of these arrays is the points, or has the length 1 for a uniform value.
        # The material's second axis is its coefficients.
        material = np.hstack(np.broadcast_arrays(*law.coefficients(read))) * law.thickness(read)
        # The last entry, which is normal to a flat mesh, does no work. Shape: (points, strains, 1).
        strain = law.thermal_strain(read)[:, :-1]
        stress = (law.constitutive_matrix(material) @ strain)[..., 0]  # (points, strains)
        stress_tensor = np.tensordot(stress, law.strain_operator, axes=1)  # a matrix at each point
        shape = (len(self.points.points), *stress_tensor.shape[1:])
        return np.asarray(divergence(self.basis, np.broadcast_to(stress_tensor, shape)))


def build_reaction_restriction(
    discretisation: Discretisation,
    fine_constraints: AffineConstraints,
    prolongation_rows: Callable[[IndexArray], SparseMatrix],
) -> SparseMatrix:
    """Build the matrix that turns a finer space's reactions into those of a discretisation.

    The fine reactions become nodal forces, which the transpose of the prolongation restricts.

    Parameters
    ----------
    discretisation
        The coarser space, on which the reactions are reported.
    fine_constraints
        The constraints on the finer space.
    prolongation_rows
        Gives the values of the discretisation's shape functions at some of the finer space's nodes,
        with the shape (those nodes, the discretisation's nodes).

    Returns
    -------
    SparseMatrix : (fixed dofs, fine fixed dofs)
    """
    dofs_per_node = discretisation.dofs_per_node
    # Only the degrees of freedom that occur in C, which is in CSR form, can bear a reaction.
    fine_dofs = np.unique(fine_constraints.matrix.indices)
    # The weights have a row for each of `fine_dofs`, and a column for each coarse node.
    weights = sparse.coo_array(prolongation_rows(fine_dofs // dofs_per_node))
    components = fine_dofs[weights.row] % dofs_per_node
    coarse_dofs = weights.col * dofs_per_node + components
    restriction = sparse.csr_array(
        (weights.data, (coarse_dofs, weights.row)), shape=(discretisation.dof_count, len(fine_dofs))
    )
    fixed_forces = restriction[discretisation.fixed_dofs] @ fine_constraints.matrix[:, fine_dofs].T
    multi_point = discretisation.affine_constraints.multi_point
    if multi_point:
        # The forces are Cᵀ times the reactions, and this is the inverse of C's fixed columns.
        return multi_point.fixed_inverse.T @ fixed_forces
    return fixed_forces


class ReferenceSolver:
    """Solves a case's queries with scikit-fem, and reports at the nodes of a discretisation.

    Parameters
    ----------
    discretisation
        Our discretisation of the case, at whose nodes the results are reported.
    refine
        The number of times that the mesh is refined uniformly for the solve.

    Attributes
    ----------
    space, regions, loads, constraints
        scikit-fem's elements, and the case's regions, loads and constraints on them. `loads` is
        our own code, which gives the loaded boundaries and the film coefficients. The load vector
        is integrated independently, by `ReferenceLoads`.
    reported_dofs
        For each of our degrees of freedom, the index of scikit-fem's at the same node.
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
        except ValueError as error:  # `reference_solvers` found a facet or an edge in no cell.
            raise InputError(
                f"{case.mesh.name}: a group has facets or edges that are not those of the cells. "
                f"{error} Mesh the group together with the body."
            ) from error
        self.regions = [ReferenceRegion(case.law, region, self.space) for region in case.regions]
        self._dof_count = self.space.node_count * discretisation.dofs_per_node
        self._affine_constraints = self.constraints.affine_constraints

        reported_nodes = self._find_reported_nodes()
        components = np.arange(discretisation.dofs_per_node)
        self.reported_dofs = (reported_nodes[:, None] * len(components) + components).ravel()
        self._reaction_restriction = self._build_reaction_restriction(reported_nodes)
        self.coarse_space = self._build_coarse_space()

        # A free body is pinned for the solve, and its rigid motion is removed afterwards. Its
        # rigid motions are found anew, as fields on scikit-fem's nodes.
        self._null_space = None
        pinned_constraints = self._affine_constraints
        if discretisation.null_space:
            self._null_space = discretisation.support_check.null_space_on(
                self.space, self._affine_constraints.free_dofs
            )
        if self._null_space:
            pinned_constraints = pinned_constraints.with_pins(self._null_space.pinned_dofs)
        is_solved_for = pinned_constraints.unpinned_dofs  # neither fixed nor pinned
        self._fixed_or_pinned_dofs = np.flatnonzero(~is_solved_for)

        # The solutions for random fields or images are too unlike to be worth remembering.
        has_field_parameter = any(parameter.is_field for parameter in case.parameters.values())
        max_snapshots = 0 if has_field_parameter else REMEMBERED_SOLUTIONS
        self._solver = SequenceSolver(
            self._dof_count, self._fixed_or_pinned_dofs, max_snapshots, self.coarse_space
        )

    def _find_reported_nodes(self) -> IndexArray:
        """Find scikit-fem's node at each node of the discretisation."""
        our_space = self._discretisation.space
        if isinstance(our_space, QuadraticSpace):
            return self.space.unrefined_nodes(our_space.edges)
        return np.arange(our_space.node_count)

    def _build_reaction_restriction(self, reported_nodes: IndexArray) -> SparseMatrix:
        node_count = self.space.node_count
        if len(reported_nodes) != node_count:
            return build_reaction_restriction(
                self._discretisation, self._affine_constraints, self.space.linear_prolongation_rows
            )
        # The two spaces differ only in the numbering of their nodes.
        permutation = sparse.eye_array(node_count, format="csr")[:, reported_nodes]
        return build_reaction_restriction(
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
        load = self.assemble_load(queries)
        prescribed = np.zeros(self._dof_count)
        dirichlet_values = self.constraints.dirichlet_values(queries)[:, 0]
        prescribed[self._affine_constraints.fixed_dofs] = dirichlet_values
        if self._null_space:
            load = self._null_space.balance_load(load)

        solution = self._solver.solve(
            [(factor, self.transform_matrix(matrix)) for factor, matrix in stiffness.terms],
            self.transform_forces(load),
            prescribed[self._fixed_or_pinned_dofs],
            rebuild_preconditioner=stiffness.has_new_matrix,
        )
        values, reactions = self.restrict_result(solution.values, solution.forces)
        if not solution.residual <= MAX_RESIDUAL:
            raise ConvergenceError(
                f"The reference solve stopped at a residual of {solution.residual:.1e}. Look for a "
                "part that is barely supported, or a negative alpha near a resonance.",
                self._discretisation.reshape_by_node(values),
                solution.iterations,
                solution.residual,
            )
        return SolveResult(values, reactions, solution.iterations, solution.residual)

    def stiffness_terms(self, queries: QueryBatch) -> WeightedMatrices[SparseMatrix]:
        """Give the terms of one query's stiffness matrix: its regions' and its Robin terms.

        `has_new_matrix` says whether a region could not reuse its matrices from the last query. The
        Robin terms are assembled every time, and do not count.
        """
        terms = []
        has_new_matrix = False
        for region in self.regions:
            region_matrices = region.stiffness_terms(queries)
            terms += region_matrices.terms
            has_new_matrix |= region_matrices.has_new_matrix
        for boundary, _, transfer in self.loads.transfer_coefficients(queries):
            terms.append((1.0, self.space.skfem_quadrature(boundary).mass(transfer[:, 0])))
        return WeightedMatrices(terms, has_new_matrix)

    def assemble_load(self, queries: QueryBatch) -> FloatArray:
        """Give one query's load vector, with the forces of any thermal strain. Shape: (dofs,)."""
        thermal_load = sum(region.thermal_load(queries) for region in self.regions)
        return np.asarray(self._reference_loads.assemble(queries) + thermal_load)

    @cached_property
    def _change_of_variables(self) -> SparseMatrix:
        """The matrix S, for a case with multi-point constraints."""
        constraints = self._affine_constraints
        assert constraints.multi_point
        selector = constraints.fixed_selector
        # S is `constraints.transformation`, except in the block of the fixed unknowns. That block
        # is the identity there, and in S it is the inverse of C's fixed columns.
        identity = sparse.eye_array(len(constraints.fixed_dofs))
        correction = selector.T @ (constraints.multi_point.fixed_inverse - identity) @ selector
        return (constraints.transformation + correction).tocsr()

    def unknowns_to_field(self, unknowns: FloatArray) -> FloatArray:
        """Compute u = S x."""
        if not self._affine_constraints.multi_point:
            return unknowns
        return np.asarray(self._change_of_variables @ unknowns)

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
        return np.asarray(self._change_of_variables.T @ forces)

    def transform_matrix(self, matrix: SparseMatrix) -> SparseMatrix:
        """Compute Sᵀ A S."""
        if not self._affine_constraints.multi_point:
            return matrix
        return (self._change_of_variables.T @ matrix @ self._change_of_variables).tocsr()

    def restrict_result(
        self, unknowns: FloatArray, forces: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Turn the unknowns and their forces into the discretisation's values and reactions.

        Both arguments have the shape (scikit-fem's dofs,). The results have the shapes (our dofs,)
        and (our fixed dofs,).
        """
        field = self.unknowns_to_field(unknowns)
        if self._null_space:
            field = self._null_space.remove_rigid_motion(field)
        constraints = self._affine_constraints
        # A residual may be left at the free unknowns. Where those occur in a multi-point
        # constraint, the reactions are adjusted to fit the whole residual by least squares.
        is_free = constraints.free_dofs
        unbalanced = forces * is_free
        reactions = forces[constraints.fixed_dofs] + constraints.least_squares_reactions(unbalanced)
        return field[self.reported_dofs], self._reaction_restriction @ reactions
