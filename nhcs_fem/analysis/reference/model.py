"""The equations of one query, in the form that `reference_solvers.analyses` takes.

That form is a `SemiDiscreteModel`: M(u) u′ + residual(u, t) = 0, or M u″ + residual(u, t) = 0 for a
solid. "Model" here never means a trained one. Derivatives of the formulas by u are central
differences, so that they are independent of those in nhcs_fem's own solver.

The *reference solver* is scikit-fem's independent solve, and a *query* is one set of values for the
problem's parameters. A `QueryBatch` here holds one query, and `[:, 0]` drops the batch axis from
what is evaluated for it. A `KeyReader`, called `read`, evaluates the case file's keys at points.
"""

from collections.abc import Callable
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from nhcs_fem.analysis.reference.linear_solver import ReferenceRegion, ReferenceSolver
from nhcs_fem.case.formulas.evaluation_points import EvaluationPoints
from nhcs_fem.case.formulas.expressions import TIME, UNKNOWN
from nhcs_fem.case.formulas.queries import QueryBatch
from nhcs_fem.case.subdomains import Subdomain
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.discrete.forms.query_context import evaluate_initial_field
from nhcs_fem.discrete.key_reader import KeyReader
from nhcs_fem.physics.hyperelasticity import Hyperelastic
from nhcs_fem.utils.arrays import FloatArray, SparseMatrix
from reference_solvers import nonlinear

# A central difference reaches this fraction of the largest |u| to either side.
DIFFERENCE_STEP = 1e-6
# The number of Gauss points at which a capacity is integrated over one step's change in u.
ENTHALPY_POINTS = 24


class LinearModel:
    """The equations of a linear case, on the reference solver's nodes.

    A nonlinear case is linearised about its initial state, without stress, as its modes need. The
    nonlinear models inherit the loads and the mass.
    """

    is_linear = True

    def __init__(
        self, discretisation: Discretisation, reference: ReferenceSolver, queries: QueryBatch
    ) -> None:
        case = discretisation.case
        self._case = case
        self._law = discretisation.law
        self._reference = reference
        self._space = reference.space
        self._queries = queries
        nodes = EvaluationPoints(discretisation.mesh, self._space.points, self._space.cell_of_node)
        self.initial_values = evaluate_initial_field(case, nodes, queries, "initial")
        self.initial_velocity = evaluate_initial_field(case, nodes, queries, "velocity")
        self.has_enthalpy = not self.is_linear and case.depends_on(UNKNOWN, [self._law.mass_key])
        self._gauss_points = cache(self._space.quadrature)

    def dirichlet_values(self, time: float) -> FloatArray:
        return self._reference.constraints.dirichlet_values(self._queries.at_time(time))[:, 0]

    def load(self, time: float) -> FloatArray:
        """Give the load vector at some time."""
        if self._case.depends_on(TIME):
            return self._reference.assemble_load(self._queries.at_time(time))
        return self._constant_load

    def residual(self, u: FloatArray, time: float, load_factor: float = 1) -> FloatArray:
        """Give the internal less the external forces. Only a nonlinear solid has a load factor."""
        return np.asarray(self._stiffness @ u - self.load(time))

    def tangent(self, u: FloatArray, time: float, load_factor: float = 1) -> SparseMatrix:
        """Give the derivative of the residual by u."""
        return self._stiffness

    def mass(self, u: FloatArray) -> SparseMatrix:
        """Give the mass or capacity matrix in some state."""
        return self._assemble_mass(u) if self.has_enthalpy else self._constant_mass

    def enthalpy_change(self, before: FloatArray, after: FloatArray) -> FloatArray:
        """Integrate the capacity along the straight line between two states, for each node."""
        if not self.has_enthalpy:
            return np.asarray(self._constant_mass @ (after - before))
        abscissae, weights = np.polynomial.legendre.leggauss(ENTHALPY_POINTS)
        fractions = (abscissae + 1) / 2
        total = np.zeros(len(after))
        for region in self._case.regions:
            points = self._gauss_points(region)
            start = self._interpolate(before, points)
            change = self._interpolate(after - before, points)
            capacities = [self._capacity(region, start + s * change) for s in fractions]
            mean_capacity = np.tensordot(weights / 2, capacities, 1)
            total += points.integration_matrix @ (mean_capacity * change)[:, 0]
        return total

    @cached_property
    def _constant_load(self) -> FloatArray:
        return self._reference.assemble_load(self._queries.at_time(time=0))

    @cached_property
    def _stiffness(self) -> SparseMatrix:
        terms = self._reference.stiffness_terms(self._queries_at(self.initial_values, time=0)).terms
        stiffness: SparseMatrix = sum(factor * matrix for factor, matrix in terms)
        return stiffness.tocsr()

    @cached_property
    def _constant_mass(self) -> SparseMatrix:
        return self._assemble_mass(self.initial_values)

    def _assemble_mass(self, u: FloatArray) -> SparseMatrix:
        law = self._law
        scalar_mass: SparseMatrix = 0
        for region in self._case.regions:
            read = KeyReader(law, region, self._gauss_points(region), self._queries_at(u, time=0))
            density = read(law.mass_key) * law.thickness(read)
            scalar_mass += self._space.skfem_quadrature(region).mass(density[:, 0])
        return sparse.kron(scalar_mass, sparse.eye_array(law.dofs_per_node), format="csr")

    def _capacity(self, region: Subdomain, u_at_points: FloatArray) -> FloatArray:
        """Evaluate the capacity for given values of u at a region's Gauss points."""
        queries = self._queries.at_time(0, lambda _: u_at_points)
        read = KeyReader(self._law, region, self._gauss_points(region), queries)
        return np.broadcast_to(read(self._law.mass_key), u_at_points.shape)

    def _queries_at(self, u: FloatArray, time: float) -> QueryBatch:
        """Give the query, with values for the t and the u in its formulas."""
        return self._queries.at_time(time, cache(partial(self._interpolate, u)))

    def _interpolate(self, u: FloatArray, points: EvaluationPoints) -> FloatArray:
        """Evaluate a scalar field at some Gauss points. Shape: (points, 1)."""
        for region in self._reference.regions:
            if points is region.points:
                return np.asarray(region.basis.interpolate(u)).reshape(-1, 1)
        return np.asarray(points.shape_matrix @ u)[:, None]


class NonlinearScalarModel(LinearModel):
    """The equations of a scalar problem whose formulas depend on u.

    Besides conduction, heat leaves by *sinks*. In a region the sink is α u − source. On a boundary
    it is h u − inflow, where h is the film coefficient, whose key is `transfer`.
    """

    is_linear = False

    def residual(self, u: FloatArray, time: float, load_factor: float = 1) -> FloatArray:
        """Give the heat that leaves each node."""
        conducted = sum(
            nonlinear.conduction_force(region.basis, u, self._conductivity(region, u, time))
            for region in self._reference.regions
        )
        lost = sum(
            self._gauss_points(subdomain).integration_matrix @ self._sink(subdomain, u, time)
            for subdomain in self._subdomains_with_sinks
        )
        return np.asarray(conducted + lost)

    def tangent(self, u: FloatArray, time: float, load_factor: float = 1) -> SparseMatrix:
        """Give the derivative of the residual by u."""
        delta = DIFFERENCE_STEP * (np.abs(u).max() or 1)

        def derivative(function: Callable[[FloatArray, float], FloatArray]) -> FloatArray:
            # A formula at a point depends only on u there, so all the points are shifted at once.
            return (function(u + delta, time) - function(u - delta, time)) / (2 * delta)

        tangent: SparseMatrix = 0
        for subdomain in self._subdomains_with_sinks:
            sink = partial(self._sink, subdomain)
            tangent += self._space.skfem_quadrature(subdomain).mass(derivative(sink))
        for region in self._reference.regions:
            conductivity = partial(self._conductivity, region)
            tangent += nonlinear.conduction_tangent(
                region.basis, u, conductivity(u, time), derivative(conductivity)
            )
        return tangent

    def _conductivity(self, region: ReferenceRegion, u: FloatArray, time: float) -> FloatArray:
        """Evaluate the conductivity at each Gauss point: a number, or a matrix if anisotropic."""
        law = self._law
        read = KeyReader(law, region.subdomain, region.points, self._queries_at(u, time))
        # This extra column is never read. It broadcasts the coefficients to a row for each point.
        padding = region.points.points[:, :1]
        material = np.hstack(np.broadcast_arrays(*law.coefficients(read), padding))
        return material[:, 0] if law.is_diagonal else law.constitutive_matrix(material)

    def _sink(self, subdomain: Subdomain, u: FloatArray, time: float) -> FloatArray:
        """Evaluate the density of the sink at a subdomain's Gauss points. Shape: (points,)."""
        points = self._gauss_points(subdomain)
        read = KeyReader(self._law, subdomain, points, self._queries_at(u, time))
        if subdomain in self._case.regions:
            key = "alpha"
            inflows = self._law.body_load(read)
        else:
            key = "transfer"
            inflows = self._law.boundary_load(read)
        coefficient = read(key) if key in read else 0
        return np.asarray(coefficient * self._interpolate(u, points) - sum(inflows))[:, 0]

    @property
    def _subdomains_with_sinks(self) -> list[Subdomain]:
        regions = [
            region
            for region in self._case.regions
            if region.expressions.keys() & {"alpha", "source"}
        ]
        boundaries = [boundary for boundary, _ in self._reference.loads.loaded_boundaries]
        return regions + boundaries


class _PressedBoundary(NamedTuple):
    """A boundary under a follower pressure."""

    subdomain: Subdomain
    points: EvaluationPoints
    follower: nonlinear.FollowerPressure


class HyperelasticModel(LinearModel):
    """The equations of a solid at large deflection."""

    is_linear = False

    def __init__(
        self, discretisation: Discretisation, reference: ReferenceSolver, queries: QueryBatch
    ) -> None:
        super().__init__(discretisation, reference, queries)
        law = discretisation.law
        assert isinstance(law, Hyperelastic)
        self._solids = []
        for region in reference.regions:
            read = KeyReader(law, region.subdomain, region.points, queries)
            solid = nonlinear.HyperelasticRegion(
                region.basis, law.kind, law.plane, read("young"), read("poisson"), read("thickness")
            )
            self._solids.append(solid)

        self._pressed_boundaries = []
        for boundary, points in reference.loads.loaded_boundaries:
            if "pressure" not in boundary.expressions:
                continue
            quadrature = self._space.skfem_quadrature(boundary)
            assert points.normals is not None
            outward_signs = np.sign((quadrature.normals * points.normals).sum(axis=1))
            follower = nonlinear.FollowerPressure(
                quadrature,
                self._space.skfem_space.node_positions,
                outward_signs,
                law.coordinate_system.is_axisymmetric,
            )
            self._pressed_boundaries.append(_PressedBoundary(boundary, points, follower))

    def residual(self, u: FloatArray, time: float, load_factor: float = 1) -> FloatArray:
        """Give the internal forces, less `load_factor` times the external ones.

        The pressures follow the surface, so `load` leaves them out.
        """
        follower_forces = sum(
            boundary.follower.force(u, load_factor * self._pressure(boundary, time))
            for boundary in self._pressed_boundaries
        )
        internal_forces = sum(solid.force(u) for solid in self._solids)
        return np.asarray(internal_forces + follower_forces - load_factor * self.load(time))

    def tangent(self, u: FloatArray, time: float, load_factor: float = 1) -> SparseMatrix:
        """Give the derivative of the residual by u."""
        load_stiffness = sum(
            boundary.follower.tangent(u, load_factor * self._pressure(boundary, time))
            for boundary in self._pressed_boundaries
        )
        return sum(solid.tangent(u) for solid in self._solids) + load_stiffness

    def _pressure(self, boundary: _PressedBoundary, time: float) -> FloatArray:
        """Evaluate the pressure times the thickness at a boundary's Gauss points."""
        queries = self._queries.at_time(time)
        read = KeyReader(self._law, boundary.subdomain, boundary.points, queries)
        return np.asarray((read("pressure") * read("thickness"))[:, 0])


def build_model(
    discretisation: Discretisation, reference: ReferenceSolver, queries: QueryBatch
) -> LinearModel:
    """Build the kind of model that a case needs."""
    if discretisation.law.is_hyperelastic:
        return HyperelasticModel(discretisation, reference, queries)
    if discretisation.case.is_nonlinear:
        return NonlinearScalarModel(discretisation, reference, queries)
    return LinearModel(discretisation, reference, queries)


class ConstrainedModel:
    """A model on the unknowns x of `reference_solvers`, in place of the field u = S x.

    This is the `SemiDiscreteModel` that its analyses are given. `linear_solver.py` defines S.
    """

    def __init__(self, model: LinearModel, reference: ReferenceSolver) -> None:
        self._model = model
        self._reference = reference
        self.free_dofs = reference.constraints.free_dofs
        self.coarse_space = reference.coarse_space
        self.is_linear = model.is_linear
        self.has_enthalpy = model.has_enthalpy
        # The model's latest mass matrix, and its transform.
        self._last_mass: SparseMatrix | None = None
        self._last_transformed_mass: SparseMatrix | None = None

    def dirichlet_values(self, time: float) -> FloatArray:
        return self._model.dirichlet_values(time)

    def residual(self, u: FloatArray, time: float, load_factor: float = 1) -> FloatArray:
        field = self._reference.unknowns_to_field(u)
        return self._reference.transform_forces(self._model.residual(field, time, load_factor))

    def tangent(self, u: FloatArray, time: float, load_factor: float = 1) -> SparseMatrix:
        field = self._reference.unknowns_to_field(u)
        return self._reference.transform_matrix(self._model.tangent(field, time, load_factor))

    def enthalpy_change(self, before: FloatArray, after: FloatArray) -> FloatArray:
        to_field = self._reference.unknowns_to_field
        change = self._model.enthalpy_change(to_field(before), to_field(after))
        return self._reference.transform_forces(change)

    def mass(self, u: FloatArray) -> SparseMatrix:
        """Give the transformed mass matrix. A constant one is transformed only once."""
        mass = self._model.mass(self._reference.unknowns_to_field(u))
        if mass is not self._last_mass:
            self._last_transformed_mass = self._reference.transform_matrix(mass)
            self._last_mass = mass
        return self._last_transformed_mass
