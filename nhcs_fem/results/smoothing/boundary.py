"""The gradient of a quadratic field on the boundary and on interfaces, where peaks are and patches must extrapolate.

Each facet's own cell gives it. The part along the facet is accurate as it is. On a free facet, the part across it
follows from there being no traction or flux.
"""

from typing import NamedTuple

import numpy as np

from nhcs_fem.case.case import Case
from nhcs_fem.case.subdomains import AXIS_LABEL
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.mesh.curved import element
from nhcs_fem.mesh.simplices import find_rows
from nhcs_fem.physics.axisymmetry import is_on_axis
from nhcs_fem.physics.hyperelasticity import Hyperelastic
from nhcs_fem.physics.law import PERIODIC, MaterialField
from nhcs_fem.utils.arrays import Array

FURTHEST = (
    0.05  # that one iteration may change a large strain, which beside a singular point means little
)


class FacetSides(NamedTuple):
    """The facets of the boundary, and each side of those between two materials."""

    cells: Array
    facets: Array
    opposite_corners: Array  # the cell's corner that is not on the facet
    local_nodes: Array  # (sides, nodes of a facet) among the cell's quadratic nodes

    @classmethod
    def for_case(cls, case: Case) -> "FacetSides":
        mesh, dim, material, of_cell = (
            case.mesh,
            case.mesh.dimension,
            case.material_index,
            case.mesh.facets[1],
        )
        chosen = mesh.cells_per_facet == 1
        chosen[of_cell[material[mesh.cell_of_facet[of_cell]] != material[:, None]]] = True
        cells, side = np.nonzero(chosen[of_cell])
        opposite = np.argsort(mesh.cells[cells], axis=1)[np.arange(len(cells)), dim - side]
        facing = np.array(
            [
                np.flatnonzero((element.node_corner_pairs(dim) != corner).all(axis=1))
                for corner in range(dim + 1)
            ]
        )
        return cls(cells, of_cell[cells, side], opposite, facing[opposite])

    def select(self, rows: Array) -> "FacetSides":
        return FacetSides(*(array[rows] for array in self))


class BoundaryRecovery:
    """A site is one node of one facet. `cells` are the recovery's nodes in each cell, of which some are `wanted`."""

    def __init__(self, d: Discretisation, cells: Array, wanted: Array) -> None:
        mesh, dim, sides = d.mesh, d.mesh.dimension, FacetSides.for_case(d.case)
        self._law, facets, outer = d.law, mesh.facets[0], mesh.cells_per_facet == 1
        self.every = cells[sides.cells[:, None], sides.local_nodes]  # wanted or not
        taken = wanted[self.every]
        facet_of, local, owner, opposite = (
            np.nonzero(taken)[0],
            sides.local_nodes[taken],
            sides.cells,
            sides.opposite_corners,
        )
        self._cells, places = owner[facet_of], element.reference_nodes(dim)
        self.nodes, self._node_of = np.unique(cells[self._cells, local], return_inverse=True)
        self._counts = np.bincount(self._node_of, minlength=len(self.nodes))[:, None]
        self._own = d.space.cells[self._cells]
        x = d.space.points[d.space.cells[owner]] @ mesh.frame.T
        gradients = element.compute_curved_metric(x, places)[1][
            facet_of, local
        ]  # (sites, corners, axes)
        slopes, own = (
            element.evaluate_shape_derivatives(places)[local] @ gradients,
            np.eye(len(places))[local],
        )
        radii = x[facet_of, local, 0]
        if d.law.coordinate_system.has_hoop_strain:
            radii = np.where(radii > mesh.points[is_on_axis(mesh), 0].max(initial=0), radii, 0)
        self._slopes = d.law.coordinate_system.append_hoop_term(
            slopes, own, radii
        )  # (sites, the cell's nodes, axes)
        self._from_samples = (places @ np.linalg.inv(d.space.gauss_points))[local]
        free = outer.copy()
        for part in d.case.boundaries:
            if not part.expressions.keys() & {
                *d.law.boundary_keys,
                PERIODIC,
            }:  # It only gives its facets a name.
                continue
            if part.dim == dim - 1:
                rows = find_rows(facets, np.sort(part.simplices, axis=1))
                free[rows[rows >= 0]] = False
            else:
                vertices = part.simplices.ravel()
                if (
                    part.dim == 0
                    and part.label != AXIS_LABEL
                    and d.law.dirichlet_components(part.expressions)
                ):
                    # The facets that a fixed node set stands for are a part of their own.
                    vertices = np.intersect1d(vertices, d.case.singular_vertices)
                free[outer] &= ~np.isin(facets[outer], vertices).any(axis=1)
        self._free = np.flatnonzero(free[sides.facets[facet_of]])
        self.free_nodes = self.nodes[
            np.unique(self._node_of[self._free])
        ]  # those that are on a free facet
        normals = gradients[self._free, opposite[facet_of[self._free]]]
        self._normals = np.pad(normals, ((0, 0), (0, d.law.coordinate_system.has_hoop_strain + 0)))
        across = np.tensordot(
            self._normals, d.law.material_tensors, (1, 2)
        )  # each term's traction, from the gradient
        self._across = across.reshape(*across.shape[:2], d.law.material_tensors[0, :, 0].size)

    def moduli(self, moduli: MaterialField) -> MaterialField:
        """At the sites. A varying material is extrapolated from the samples, within reason."""
        values = moduli.coefficients[moduli.material_index[self._cells]]
        if values.shape[1] > 1:
            linear = np.einsum("ns,nsk->nk", self._from_samples, values)
            least, most = values.min(axis=1), values.max(axis=1)
            values = np.clip(linear, least - np.abs(least) / 2, most + np.abs(most))[:, None]
        swelling = (
            None
            if moduli.thermal_strain is None
            else self._from_samples[:, None] @ moduli.thermal_strain[self._cells]
        )
        return MaterialField(values[:, 0], np.arange(len(values)), swelling)

    def gradient(
        self, fields: list[Array], moduli: MaterialField, large: Hyperelastic | None
    ) -> Array:
        """Of the sum of some fields (unknowns,), with the sites' moduli. Shape: (sites, 1, components, axes).

        For a `large` deflection it is Green's strain.
        """
        law, normals = self._law, self._normals
        own = [field.reshape(-1, law.dofs_per_node)[self._own] for field in fields]
        gradient = np.swapaxes(sum(values - values[:, :1] for values in own), 1, 2) @ self._slopes
        if law.coordinate_system.has_hoop_strain:  # which an offset does change
            gradient[:, 0, 2] += sum(values[:, 0, 0] for values in own) * self._slopes[..., 2].sum(
                axis=1
            )
        if large:
            strain = large.to_square_tensor(large.green_strain(gradient))
            return large.from_square_tensor(
                self._unloaded(strain, moduli.coefficients[self._free], large)
            )[:, None]
        gradient = law.elastic_gradient(gradient[:, None], moduli.thermal_strain)[:, 0]
        across = np.einsum(
            "nt,ntk->nk", law.stiffness_coefficients(moduli.coefficients)[self._free], self._across
        )
        across = across.reshape(len(normals), law.dofs_per_node, gradient[0].size)
        traction = np.einsum(
            "nik,nk->ni", across, gradient[self._free].reshape(len(normals), across.shape[2])
        )
        across = across.reshape(len(normals), law.dofs_per_node, *gradient.shape[1:])
        jump = np.linalg.solve(np.einsum("nijb,nb->nij", across, normals), traction[..., None])
        gradient[self._free] -= jump * normals[:, None]
        return np.asarray(gradient[:, None])

    def _unloaded(self, strain: Array, moduli: Array, law: Hyperelastic) -> Array:
        """Newton's method for S n = 0 on the free facets."""
        normals, own = self._normals, strain[self._free]
        for _ in range(3 * bool(len(own))):
            found = law.response(own, moduli, tangent=True)
            across = np.einsum(
                "niajb,na,nb->nij",
                found.tangent.reshape(-1, *[law.strain_dimension] * 4),
                normals,
                normals,
            )
            jump = np.linalg.solve(across, found.stress @ normals[..., None]) * normals[:, None]
            jump *= FURTHEST / np.maximum(np.abs(jump).max(axis=(1, 2), keepdims=True), FURTHEST)
            own = own - (jump + jump.swapaxes(1, 2)) / 2
        strain[self._free] = own
        return strain

    def average(self, values: Array) -> Array:
        """From (sites, 1, components) to (`nodes`, components)."""
        sums = [np.bincount(self._node_of, column, len(self.nodes)) for column in values[:, 0].T]
        return np.column_stack(sums) / self._counts
