"""Recovery of a quadratic field's gradient on the boundary and on material interfaces.

Peaks lie there, and patches would have to extrapolate to them. Instead, each facet's own cell gives
the gradient. Its part along the facet is accurate as it is. A *free* facet has no boundary
condition, so its traction or flux is zero, and that determines the part along its normal n:

    grad u ← grad u − a ⊗ n,    where a solves (n · C · n) a = σ n.

The matrix n · C · n is the acoustic tensor. A *point* below is one node of one side of a facet, and
a node's value is the mean over its points.
"""

import numpy as np

from nhcs_fem.case.case import Case
from nhcs_fem.case.subdomains import AXIS_LABEL
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.mesh.curved import element
from nhcs_fem.mesh.simplices import find_rows
from nhcs_fem.physics.axisymmetry import is_on_axis
from nhcs_fem.physics.hyperelasticity import Hyperelastic
from nhcs_fem.physics.keys import PERIODIC
from nhcs_fem.physics.law import MaterialField
from nhcs_fem.results.facets import FacetSides
from nhcs_fem.utils.arrays import BoolArray, FloatArray, IndexArray

# At large deflection, this many steps of Newton's method remove the traction from a free facet.
NEWTON_STEP_COUNT = 3
# One step may change the strain by no more than this. Beside a singular point it means little.
MAX_STRAIN_STEP = 0.05


class BoundaryRecovery:
    """Evaluates the gradient at the nodes of the boundary and of the interfaces.

    Parameters
    ----------
    cells : (cells, nodes per cell)
        The recovery's nodes in each cell.
    is_wanted : (nodes,)
        The nodes at which values are needed. The others get no points.

    Attributes
    ----------
    side_nodes : (sides, nodes per facet)
        The nodes of every side, whether they are wanted or not.
    nodes
        The wanted ones among them, in ascending order.
    free_nodes
        Those of `nodes` that are on a free facet.
    """

    def __init__(
        self, discretisation: Discretisation, cells: IndexArray, is_wanted: BoolArray
    ) -> None:
        mesh = discretisation.mesh
        space = discretisation.space
        self._law = discretisation.law

        sides = FacetSides.for_case(discretisation.case)
        self.side_nodes = cells[sides.cells[:, None], sides.local_nodes]
        is_point = is_wanted[self.side_nodes]
        side_of_point, _ = np.nonzero(is_point)
        local_node_of_point = sides.local_nodes[is_point]
        self._cell_of_point = sides.cells[side_of_point]
        self._cell_nodes = space.cells[self._cell_of_point]
        self.nodes, self._node_of_point = np.unique(
            cells[self._cell_of_point, local_node_of_point], return_inverse=True
        )
        self._point_counts = np.bincount(self._node_of_point, minlength=len(self.nodes))[:, None]

        reference_nodes = element.reference_nodes(mesh.dimension)
        gauss_to_nodes = reference_nodes @ np.linalg.inv(space.gauss_points)
        self._gauss_to_points = gauss_to_nodes[local_node_of_point]
        coordinates = space.points[space.cells[sides.cells]] @ mesh.frame.T
        _, barycentric_gradients = element.compute_curved_metric(coordinates, reference_nodes)
        barycentric_gradients = barycentric_gradients[side_of_point, local_node_of_point]
        self._shape_gradients = _shape_gradients(
            discretisation,
            local_node_of_point,
            barycentric_gradients,
            radii=coordinates[side_of_point, local_node_of_point, 0],
        )

        is_free_facet = _find_free_facets(discretisation.case)
        self._free_points = np.flatnonzero(is_free_facet[sides.facets[side_of_point]])
        self.free_nodes = self.nodes[np.unique(self._node_of_point[self._free_points])]
        # The gradient of the opposite corner's barycentric coordinate is normal to the facet. Its
        # length and its sign do not matter.
        opposite_corners = sides.opposite_corners[side_of_point[self._free_points]]
        self._normals = barycentric_gradients[self._free_points, opposite_corners]
        if self._law.coordinate_system.has_hoop_strain:
            self._normals = np.pad(self._normals, ((0, 0), (0, 1)))
        # This maps grad u to the traction of each of the material's terms.
        tensors = self._law.material_tensors
        traction_terms = np.tensordot(self._normals, tensors, (1, 2))
        self._traction_terms = traction_terms.reshape(
            len(self._normals), len(tensors), tensors[0, :, 0].size
        )

    def extrapolate_material(self, material: MaterialField) -> MaterialField:
        """Evaluate the material at the points, from its values at the cells' Gauss points.

        A varying material is extrapolated linearly. A positive coefficient stays between half its
        lowest value in the cell and twice its highest.
        """
        gauss_values = material.coefficients[material.material_index[self._cell_of_point]]
        if gauss_values.shape[1] == 1:
            coefficients = gauss_values[:, 0]
        else:
            lowest = gauss_values.min(axis=1)
            highest = gauss_values.max(axis=1)
            coefficients = np.clip(
                np.einsum("ns,nsk->nk", self._gauss_to_points, gauss_values),
                lowest - np.abs(lowest) / 2,
                highest + np.abs(highest),
            )
        thermal_strain = material.thermal_strain
        if thermal_strain is not None:
            thermal_strain = self._gauss_to_points[:, None] @ thermal_strain[self._cell_of_point]
        return MaterialField(coefficients, np.arange(len(coefficients)), thermal_strain)

    def gradient(
        self,
        summands: list[FloatArray],
        material: MaterialField,
        hyperelastic_law: Hyperelastic | None,
    ) -> FloatArray:
        """Evaluate grad u less any thermal strain, with no traction on the free facets.

        Parameters
        ----------
        summands : list of (dofs,)
            u is their sum. They are added only after differences are taken, to keep their digits.
        material
            As `extrapolate_material` gives it.
        hyperelastic_law
            The law, if u is a large deflection. The result is then Green's strain.

        Returns
        -------
        (points, 1, components, axes)
        """
        gradient = self._cell_gradient(summands)
        if hyperelastic_law:
            strain = hyperelastic_law.to_square_tensor(hyperelastic_law.green_strain(gradient))
            self._remove_hyperelastic_traction(strain, material, hyperelastic_law)
            return hyperelastic_law.from_square_tensor(strain)[:, None]
        gradient = self._law.elastic_gradient(gradient[:, None], material.thermal_strain)[:, 0]
        self._remove_traction(gradient, material)
        return gradient[:, None]

    def average(self, values: FloatArray) -> FloatArray:
        """Average values from (points, 1, components) to (`nodes`, components)."""
        sums = [
            np.bincount(self._node_of_point, weights=component, minlength=len(self.nodes))
            for component in values[:, 0].T
        ]
        return np.column_stack(sums) / self._point_counts

    def _cell_gradient(self, summands: list[FloatArray]) -> FloatArray:
        """Evaluate grad u at each point from its own cell. Shape: (points, components, axes)."""
        dofs_per_node = self._law.dofs_per_node
        cell_values = [summand.reshape(-1, dofs_per_node)[self._cell_nodes] for summand in summands]
        differences = sum(values - values[:, :1] for values in cell_values)
        gradient = np.swapaxes(differences, 1, 2) @ self._shape_gradients
        if self._law.coordinate_system.has_hoop_strain:
            # Unlike a derivative, u_r / r depends on the first node's value that was subtracted.
            first_radial_values = sum(values[:, 0, 0] for values in cell_values)
            gradient[:, 0, 2] += first_radial_values * self._shape_gradients[..., 2].sum(axis=1)
        return gradient

    def _remove_traction(self, gradient: FloatArray, material: MaterialField) -> None:
        """Correct the normal derivative at the free points in place, so that σ n = 0."""
        free_count = len(self._free_points)
        _, component_count, axis_count = gradient.shape
        entry_count = component_count * axis_count
        coefficients = self._law.stiffness_coefficients(material.coefficients)[self._free_points]
        traction_map = np.einsum("nt,ntk->nk", coefficients, self._traction_terms)
        traction = np.einsum(
            "nik,nk->ni",
            traction_map.reshape(free_count, component_count, entry_count),
            gradient[self._free_points].reshape(free_count, entry_count),
        )
        acoustic_tensor = np.einsum(
            "nijb,nb->nij",
            traction_map.reshape(free_count, component_count, component_count, axis_count),
            self._normals,
        )
        amplitudes = np.linalg.solve(acoustic_tensor, traction[..., None])
        gradient[self._free_points] -= amplitudes * self._normals[:, None]

    def _remove_hyperelastic_traction(
        self, strain: FloatArray, material: MaterialField, law: Hyperelastic
    ) -> None:
        """Correct Green's strain at the free points in place, by Newton's method for S n = 0."""
        if not len(self._free_points):
            return
        normals = self._normals
        n = law.strain_dimension
        coefficients = material.coefficients[self._free_points]
        free_strain = strain[self._free_points]
        for _ in range(NEWTON_STEP_COUNT):
            response = law.response(free_strain, coefficients, with_tangent=True)
            tangent = response.tangent.reshape(-1, n, n, n, n)
            acoustic_tensor = np.einsum("niajb,na,nb->nij", tangent, normals, normals)
            amplitudes = np.linalg.solve(acoustic_tensor, response.stress @ normals[..., None])
            step = amplitudes * normals[:, None]
            step_size = np.abs(step).max(axis=(1, 2), keepdims=True)
            step *= MAX_STRAIN_STEP / np.maximum(step_size, MAX_STRAIN_STEP)
            free_strain = free_strain - (step + step.swapaxes(1, 2)) / 2
        strain[self._free_points] = free_strain


def _shape_gradients(
    discretisation: Discretisation,
    local_nodes: IndexArray,
    barycentric_gradients: FloatArray,
    radii: FloatArray,
) -> FloatArray:
    """Evaluate the gradients of the shape functions at some points, with any hoop term.

    Parameters
    ----------
    local_nodes : (points,)
        Which node of its cell each point is.
    barycentric_gradients : (points, corners, axes)
    radii : (points,)
        The first coordinate of each point.

    Returns
    -------
    (points, nodes per cell, axes)
    """
    mesh = discretisation.mesh
    coordinate_system = discretisation.law.coordinate_system
    reference_nodes = element.reference_nodes(mesh.dimension)
    derivatives = element.evaluate_shape_derivatives(reference_nodes)[local_nodes]
    gradients = derivatives @ barycentric_gradients
    if not coordinate_system.has_hoop_strain:
        return gradients
    # A file's rounding may have left the nodes of the axis beside it.
    axis_radius = mesh.points[is_on_axis(mesh), 0].max(initial=0)
    radii = np.where(radii > axis_radius, radii, 0)
    shape_values = np.eye(len(reference_nodes))[local_nodes]
    return coordinate_system.append_hoop_term(gradients, shape_values, radii)


def _find_free_facets(case: Case) -> BoolArray:
    """Tell which facets of the mesh are on the outer boundary and have no boundary condition.

    A facet that touches a condition on a point or a line is not free either.
    """
    mesh = case.mesh
    facets = mesh.facets.vertices
    is_outer = mesh.cells_per_facet == 1
    is_free = is_outer.copy()
    condition_keys = {*case.law.boundary_keys, PERIODIC}
    for subdomain in case.boundaries:
        if condition_keys.isdisjoint(subdomain.expressions):
            continue  # The table only gives its facets a name.
        if subdomain.dim == mesh.dimension - 1:
            rows = find_rows(facets, np.sort(subdomain.simplices, axis=1))
            is_free[rows[rows >= 0]] = False
            continue
        vertices = subdomain.simplices.ravel()
        is_node_set = subdomain.dim == 0 and subdomain.label != AXIS_LABEL
        if is_node_set and case.law.dirichlet_components(subdomain.expressions):
            # The facets that a fixed node set stands for are a subdomain of their own.
            vertices = np.intersect1d(vertices, case.singular_vertices)
        is_free[is_outer] &= ~np.isin(facets[is_outer], vertices).any(axis=1)
    return is_free
