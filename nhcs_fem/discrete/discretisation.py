"""A case on a finite element space: all the set-up that its queries share.

A *case* is the checked description of a problem: its mesh, materials, supports and loads. A *query*
is one set of values for the problem's parameters. A body *floats* if its supports leave it a rigid
motion, and it is a *free body* if it floats in every query.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from nhcs_fem.case.case import Case
from nhcs_fem.case.formulas.evaluation_points import EvaluationPoints
from nhcs_fem.case.formulas.pixels import Footprint
from nhcs_fem.case.formulas.queries import Query, QueryBatch
from nhcs_fem.discrete.constraints.constraints import Constraints
from nhcs_fem.discrete.constraints.null_space import NullSpace
from nhcs_fem.discrete.constraints.support_check import SupportCheck
from nhcs_fem.discrete.curved_linear import CurvedLinearSpace
from nhcs_fem.discrete.gauss_quadrature import GaussQuadrature
from nhcs_fem.discrete.loads import Loads
from nhcs_fem.discrete.materials import Materials, compute_spectral_bounds
from nhcs_fem.discrete.problem_data import ProblemData
from nhcs_fem.discrete.quadratic import QuadraticSpace
from nhcs_fem.discrete.spaces import FunctionSpace, LinearSpace
from nhcs_fem.discrete.terms.build import build_linear_terms
from nhcs_fem.discrete.terms.linear import stack_coefficients, stack_traces
from nhcs_fem.discrete.thermal_strain import ThermalStrain
from nhcs_fem.linalg.affine_constraints import AffineConstraints
from nhcs_fem.mesh.build import HIGHER_ORDER_WARNING
from nhcs_fem.mesh.simplices import lump_to_vertices
from nhcs_fem.physics.axisymmetry import check_axisymmetric_section
from nhcs_fem.utils.arrays import Array, FloatArray, IndexArray, SparseMatrix
from nhcs_fem.utils.setup import SetUp


class Discretisation:
    """A case with its function space, materials, loads, linear terms and constraints.

    It depends on no query. `check_queries` and `evaluate_data` turn queries into numbers.

    Parameters
    ----------
    order
        1 for linear elements, or 2 for quadratic ones.
    curved_geometry
        Whether linear elements stand for the curved body, as a surrogate's do, rather than for the
        faceted mesh. Quadratic elements always do.

    Attributes
    ----------
    fixed_dofs : (fixed dofs,)
        The indices of the degrees of freedom that the constraints determine.
    free_dofs : (dofs,)
        A Boolean mask, which is true for all the other degrees of freedom.
    material_count, material_index, material_varies
        The numbering of the distinct materials, as `Materials` describes it.
    linear_terms
        What adds to the material's stiffness matrix, such as convection.
    robin_trace : (Robin points, dofs)
        The matrix that interpolates u at the *Robin points*, which are the quadrature points of all
        the linear terms.
    robin_vertex_dofs : (Robin points,)
        The degree of freedom of a vertex beside each point. In a scalar problem it is the vertex.
    """

    def __init__(self, case: Case, order: int = 1, curved_geometry: bool = False) -> None:
        self.case = case
        self.law = case.law
        self.mesh = case.mesh
        self.dofs_per_node = case.law.dofs_per_node
        self.curved_geometry = curved_geometry or order == 2
        self.setup = SetUp()
        if case.law.coordinate_system.is_axisymmetric and case.unmoved is not None:
            check_axisymmetric_section(case.mesh, f"{case.message_prefix}once it is moved, ")
        self.space = _make_space(case, order, curved_geometry)
        self.thermal_strain = ThermalStrain(
            case, self.space, include_corners=curved_geometry and order == 1
        )
        self.loads = Loads(case, self.space)

        self.constraints = Constraints(case, self.space)
        self.affine_constraints = self.constraints.affine_constraints
        self.fixed_dofs = self.constraints.fixed_dofs
        self.free_dofs = self.constraints.free_dofs
        self.dof_count = len(self.free_dofs)

        self.linear_terms = build_linear_terms(case, self.space, self.loads)
        self.robin_trace, self.robin_vertex_dofs = stack_traces(self.linear_terms, self.dof_count)

        self._materials = Materials(case, self.space)
        self.material_count = self._materials.count
        self.material_index = self._materials.index
        self.material_varies = self._materials.varies

    def __reduce__(self) -> tuple[type, tuple[Case, int, bool]]:
        """Pickle only the arguments. Another process builds the rest again."""
        return Discretisation, (self.case, self.space.order, self.curved_geometry)

    # Evaluating queries

    def check_queries(self, queries: Sequence[Query | None]) -> QueryBatch:
        """Check a batch of queries, and complete them with the parameters' defaults."""
        # A query gives its fields on the mesh as it was before any refinement.
        unrefined_case, ancestor_cells = self.case.origin or (self.case, None)
        return QueryBatch(
            self.case.parameters,
            unrefined_case.mesh,
            queries,
            ancestor_cells,
            linear_elements=self.space.order == 1,
        )

    def evaluate_data(self, queries: QueryBatch, require_support: bool = True) -> ProblemData:
        """Evaluate and check everything that a batch of queries sets.

        Parameters
        ----------
        require_support
            Whether to refuse a body that floats, unless it is a free body whose loads balance.

        Raises
        ------
        InputError
            If a value is out of its key's bounds, or a required support is missing.
        """
        material, thickness = self.evaluate_material(queries)
        transfer = stack_coefficients(self.linear_terms, queries)
        body_load = self.loads.body_load(queries)
        boundary_load = self.loads.boundary_load(queries)
        if require_support and self.support_check.may_float:
            cell_absorbs = (self.law.absorption(material) != 0)[self.material_index]
            self.support_check.check_restrained(cell_absorbs, transfer)
            self.support_check.check_balanced(body_load, boundary_load, queries)
        return ProblemData(
            material=material,
            thickness=thickness,
            transfer=transfer,
            body_load=body_load,
            boundary_load=boundary_load,
            dirichlet_values=self.constraints.dirichlet_values(queries),
            thermal_strain=self.thermal_strain(queries),
        )

    def evaluate_material(self, queries: QueryBatch) -> tuple[FloatArray, FloatArray]:
        """Evaluate only the `material` and the `thickness` of a `ProblemData`."""
        return self._materials.evaluate(queries)

    def evaluate_density(self, queries: QueryBatch) -> FloatArray:
        """Evaluate one query's density or heat capacity, multiplied by the thickness.

        The result has the shape (cells, material points).
        """
        return self._materials.evaluate_density(queries)

    # Materials

    @property
    def has_uniform_regions(self) -> bool:
        """Whether each region has one material throughout."""
        return self.material_count == len(self.case.regions)

    @cached_property
    def gauss_material_index(self) -> IndexArray:
        """The material at each Gauss point. Shape: (cells, Gauss points), or (cells, 1)."""
        return self._materials.index_at_gauss_points()

    def material_at_gauss_points(self, material: FloatArray) -> FloatArray:
        """Expand an array (materials, ...) to (cells * Gauss points, ...)."""
        shape = (len(self.mesh.cells), len(self.space.gauss_points))
        return material[np.broadcast_to(self.gauss_material_index, shape).ravel()]

    def spectral_bounds(
        self, coefficients: FloatArray, reference: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Bound some stiffness matrices by a reference one. See `compute_spectral_bounds`."""
        return compute_spectral_bounds(self.law, self.material_count, coefficients, reference)

    # Supports

    @cached_property
    def support_check(self) -> SupportCheck:
        """The check of whether the body floats."""
        return SupportCheck(
            self.case, self.space, self.constraints, self.linear_terms, self.robin_vertex_dofs
        )

    @property
    def null_space(self) -> NullSpace | None:
        """The rigid motions of a steady, linear case that floats whatever the query."""
        return self.support_check.null_space

    @cached_property
    def pinned_constraints(self) -> AffineConstraints:
        """The constraints for a steady solve, in which a free body is pinned against moving."""
        if self.null_space is None:
            return self.affine_constraints
        return self.affine_constraints.with_pins(self.null_space.pinned_dofs)

    @cached_property
    def near_null_space(self) -> FloatArray:
        """The fields that have little or no strain, which algebraic multigrid needs.

        The shape is (vertices, components, fields).
        """
        return self.law.near_null_space(self.mesh.coordinates)

    # Warnings

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """The warnings that apply to every query and every analysis."""
        case = self.case
        warnings = list(case.warnings)
        is_refined = case.origin is not None
        if self.curved_geometry or is_refined:
            # The mesh file's mid-side nodes are then used after all.
            warnings = [text for text in warnings if not text.endswith(HIGHER_ORDER_WARNING)]
        can_move = self.free_dofs
        if self.affine_constraints.multi_point is not None:
            # A degree of freedom that a roller or a periodic tie determines still moves.
            can_move = np.ones(self.dof_count, dtype=bool)
            can_move[self.fixed_dofs[self.constraints.is_dirichlet]] = False
        for label in self.loads.find_fixed_boundaries(can_move):
            warnings.append(
                f"{case.message_prefix}[boundary.{label}] is fixed all over, so its load goes "
                "straight into the reaction."
            )
        return tuple(warnings)

    @property
    def steady_warnings(self) -> tuple[str, ...]:
        """The `warnings`, and those about the supports. A modal analysis omits the latter."""
        return self.warnings + self.support_check.warnings

    # Points and fields

    @cached_property
    def gauss_quadrature(self) -> GaussQuadrature:
        """The integrator of stresses and tangents that are given at the Gauss points."""
        return GaussQuadrature(self.space, self.dofs_per_node)

    @cached_property
    def probe_matrices(self) -> dict[str, SparseMatrix]:
        """For each probe's label, the row that interpolates nodal values there."""
        return {
            label: self.space.probe_matrix(probe.interpolation, probe.point[None])
            for label, probe in self.case.probes.items()
        }

    @cached_property
    def vertex_points(self) -> EvaluationPoints:
        """All the vertices, as evaluation points."""
        mesh = self.mesh
        return EvaluationPoints(mesh, mesh.points, vertices=np.arange(len(mesh.points)))

    @cached_property
    def centre_points(self) -> EvaluationPoints:
        """The cells' centroids, as evaluation points that each stand for their whole cell."""
        mesh = self.mesh
        return EvaluationPoints(
            mesh,
            mesh.points[mesh.cells].mean(axis=1),
            np.arange(len(mesh.cells)),
            footprint=Footprint(mesh.points, mesh.cells),
        )

    @cached_property
    def node_points(self) -> EvaluationPoints:
        """All the nodes of the space, as evaluation points."""
        if self.space.order == 1:
            return self.vertex_points
        return EvaluationPoints(self.mesh, self.space.points, self.space.cell_of_node)

    @cached_property
    def vertex_volumes(self) -> FloatArray:
        """Each vertex's part of the volume, by which linear elements multiply a body load."""
        return lump_to_vertices(self.mesh.cells, self.space.volumes, len(self.mesh.points))

    def reshape_by_node(self, values: Array) -> Array:
        """Reshape one query's degrees of freedom to (nodes,), or for a solid (nodes, axes)."""
        if not self.law.is_solid:
            return values
        return values.reshape(-1, self.dofs_per_node)


def _make_space(case: Case, order: int, curved_geometry: bool) -> FunctionSpace:
    coordinate_system = case.law.coordinate_system
    if order == 2:
        return QuadraticSpace(case.mesh, case.curves, coordinate_system)
    if curved_geometry:
        return CurvedLinearSpace(case.mesh, case.curves, coordinate_system)
    return LinearSpace(case.mesh, coordinate_system)
