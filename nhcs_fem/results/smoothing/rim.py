"""The gradient of a quadratic field on the boundary and on interfaces, where peaks are and patches must extrapolate.

Each facet's own cell gives it. The part along the facet is accurate as it is. On a free facet, the part across it
follows from there being no traction or flux.
"""

from typing import NamedTuple

import numpy as np

from nhcs_fem.case.case import Case
from nhcs_fem.case.parts import AXIS
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.mesh.curved import element
from nhcs_fem.mesh.simplices import find_rows
from nhcs_fem.physics.large import Large
from nhcs_fem.physics.law import PERIODIC, Moduli
from nhcs_fem.physics.revolution import on_axis
from nhcs_fem.support.arrays import Array

FURTHEST = 0.05  # that one iteration may change a large strain, which beside a singular point means little


class Sides(NamedTuple):
    """The facets of the boundary, and each side of those between two materials."""

    cells: Array
    facets: Array
    opposite: Array  # the cell's corner that is not on the facet
    local: Array  # (sides, nodes of a facet) among the cell's quadratic nodes

    @classmethod
    def of(cls, case: Case) -> "Sides":
        mesh, dim, material, of_cell = case.mesh, case.mesh.dimension, case.material_of, case.mesh.facets[1]
        chosen = mesh.facet_valence == 1
        chosen[of_cell[material[mesh.facet_owner[of_cell]] != material[:, None]]] = True
        cells, side = np.nonzero(chosen[of_cell])
        opposite = np.argsort(mesh.cells[cells], axis=1)[np.arange(len(cells)), dim - side]
        facing = np.array([np.flatnonzero((element.ends(dim) != corner).all(axis=1)) for corner in range(dim + 1)])
        return cls(cells, of_cell[cells, side], opposite, facing[opposite])

    def only(self, rows: Array) -> "Sides":
        return Sides(*(array[rows] for array in self))


class Rim:
    """A site is one node of one facet. `cells` are the recovery's nodes in each cell, of which some are `wanted`."""

    def __init__(self, d: Discretisation, cells: Array, wanted: Array) -> None:
        mesh, dim, sides = d.mesh, d.mesh.dimension, Sides.of(d.case)
        self._law, facets, outer = d.law, mesh.facets[0], mesh.facet_valence == 1
        self.every = cells[sides.cells[:, None], sides.local]  # wanted or not
        taken = wanted[self.every]
        facet_of, local, owner, opposite = np.nonzero(taken)[0], sides.local[taken], sides.cells, sides.opposite
        self._cells, places = owner[facet_of], element.node_places(dim)
        self.nodes, self._node_of = np.unique(cells[self._cells, local], return_inverse=True)
        self._counts = np.bincount(self._node_of, minlength=len(self.nodes))[:, None]
        self._own = d.space.cells[self._cells]
        x = d.space.points[d.space.cells[owner]] @ mesh.frame.T
        gradients = element.curved_metric(x, places)[1][facet_of, local]  # (sites, corners, axes)
        slopes, own = element.slopes(places)[local] @ gradients, np.eye(len(places))[local]
        radii = x[facet_of, local, 0]
        if d.law.revolution.hoop:
            radii = np.where(radii > mesh.points[on_axis(mesh), 0].max(initial=0), radii, 0)
        self._slopes = d.law.revolution.hooped(slopes, own, radii)  # (sites, the cell's nodes, axes)
        self._from_samples = (places @ np.linalg.inv(d.space.samples))[local]
        free = outer.copy()
        for part in d.case.boundaries:
            if not part.values.keys() & {*d.law.boundary_keys, PERIODIC}:  # It only gives its facets a name.
                continue
            if part.dim == dim - 1:
                rows = find_rows(facets, np.sort(part.simplices, axis=1))
                free[rows[rows >= 0]] = False
            else:
                vertices = part.simplices.ravel()
                if part.dim == 0 and part.label != AXIS and d.law.holds(part.values):
                    # The facets that a fixed node set stands for are a part of their own.
                    vertices = np.intersect1d(vertices, d.case.point_vertices)
                free[outer] &= ~np.isin(facets[outer], vertices).any(axis=1)
        self._free = np.flatnonzero(free[sides.facets[facet_of]])
        self.free_nodes = self.nodes[np.unique(self._node_of[self._free])]  # those that are on a free facet
        normals = gradients[self._free, opposite[facet_of[self._free]]]
        self._normals = np.pad(normals, ((0, 0), (0, d.law.revolution.hoop + 0)))
        across = np.tensordot(self._normals, d.law.tensors, (1, 2))  # each term's traction, from the gradient
        self._across = across.reshape(*across.shape[:2], d.law.tensors[0, :, 0].size)

    def moduli(self, moduli: Moduli) -> Moduli:
        """At the sites. A varying material is extrapolated from the samples, within reason."""
        values = moduli.values[moduli.zones[self._cells]]
        if values.shape[1] > 1:
            linear = np.einsum("ns,nsk->nk", self._from_samples, values)
            least, most = values.min(axis=1), values.max(axis=1)
            values = np.clip(linear, least - np.abs(least) / 2, most + np.abs(most))[:, None]
        swelling = None if moduli.swelling is None else self._from_samples[:, None] @ moduli.swelling[self._cells]
        return Moduli(values[:, 0], np.arange(len(values)), swelling)

    def gradient(self, fields: list[Array], moduli: Moduli, large: Large | None) -> Array:
        """Of the sum of some fields (unknowns,), with the sites' moduli. Shape: (sites, 1, components, axes).

        For a `large` deflection it is Green's strain.
        """
        law, normals = self._law, self._normals
        own = [field.reshape(-1, law.width)[self._own] for field in fields]
        gradient = np.swapaxes(sum(values - values[:, :1] for values in own), 1, 2) @ self._slopes
        if law.revolution.hoop:  # which an offset does change
            gradient[:, 0, 2] += sum(values[:, 0, 0] for values in own) * self._slopes[..., 2].sum(axis=1)
        if large:
            strain = large.spatial(large.green(gradient))
            return large.sectional(self._unloaded(strain, moduli.values[self._free], large))[:, None]
        gradient = law.elastic(gradient[:, None], moduli.swelling)[:, 0]
        across = np.einsum("nt,ntk->nk", law.stiffness(moduli.values)[self._free], self._across)
        across = across.reshape(len(normals), law.width, gradient[0].size)
        traction = np.einsum("nik,nk->ni", across, gradient[self._free].reshape(len(normals), across.shape[2]))
        across = across.reshape(len(normals), law.width, *gradient.shape[1:])
        jump = np.linalg.solve(np.einsum("nijb,nb->nij", across, normals), traction[..., None])
        gradient[self._free] -= jump * normals[:, None]
        return np.asarray(gradient[:, None])

    def _unloaded(self, strain: Array, moduli: Array, law: Large) -> Array:
        """Newton's method for S n = 0 on the free facets."""
        normals, own = self._normals, strain[self._free]
        for _ in range(3 * bool(len(own))):
            found = law.response(own, moduli, tangent=True)
            across = np.einsum("niajb,na,nb->nij", found.tangent.reshape(-1, *[law.stretches] * 4), normals, normals)
            jump = np.linalg.solve(across, found.stress @ normals[..., None]) * normals[:, None]
            jump *= FURTHEST / np.maximum(np.abs(jump).max(axis=(1, 2), keepdims=True), FURTHEST)
            own = own - (jump + jump.swapaxes(1, 2)) / 2
        strain[self._free] = own
        return strain

    def average(self, values: Array) -> Array:
        """From (sites, 1, components) to (`nodes`, components)."""
        sums = [np.bincount(self._node_of, column, len(self.nodes)) for column in values[:, 0].T]
        return np.column_stack(sums) / self._counts
