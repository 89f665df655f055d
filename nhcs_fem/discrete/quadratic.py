"""The space of curved quadratic elements. Its nodes are the vertices, and then the middles of the edges."""

from functools import cached_property

import numpy as np
from scipy import sparse

from nhcs_fem.case.formulas.sites import Sites
from nhcs_fem.case.parts import Part, extent_of, outward_normals
from nhcs_fem.discrete.spaces import with_hoops
from nhcs_fem.mesh.curved import element
from nhcs_fem.mesh.curved.curves import Curves
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.mesh.simplices import EdgeValues, local_faces, measures
from nhcs_fem.physics.revolution import FLAT, Revolution
from nhcs_fem.support.arrays import Array, Sparse
from nhcs_fem.support.compiled import Size, exact_kernel, pointer, scratch, size, threaded
from nhcs_fem.support.errors import InputError

PROBE_STEPS = 4  # of Newton's method, from a point's place in the straight cell


class Quadratic:
    """A cell has a varying material read at the points of its rule, and then at its `samples`."""

    order = 2

    def __init__(self, mesh: Mesh, curves: Curves, revolution: Revolution = FLAT) -> None:
        self.mesh, self.curves, self.revolution, count = mesh, curves, revolution, len(mesh.points)
        self.edges, of_cell = mesh.edges
        self.cells, self.nodes = np.hstack([mesh.cells, count + of_cell]), count + len(self.edges)
        self._numbers = EdgeValues(EdgeValues.keys_of(self.edges), self.edges)
        self.curved = curves.curved(mesh.cells)
        self.samples = element.gauss_points(mesh.dimension)
        self.material_places = np.vstack([element.rule(mesh.dimension)[0], self.samples])

    @cached_property
    def points(self) -> Array:
        """Shape: (nodes, 3)."""
        mesh, bends = self.mesh, self.curves.bends
        middles = (mesh.points[self.edges[:, 0]] + mesh.points[self.edges[:, 1]]) / 2
        rows = self._numbers.find(bends.edges)
        middles[rows[rows >= 0]] += bends.values[rows >= 0] @ mesh.frame
        return np.vstack([mesh.points, middles])

    @cached_property
    def coordinates(self) -> Array:
        return self.points if len(self.mesh.frame) == 3 else self.points @ self.mesh.frame.T

    @cached_property
    def curved_volumes(self) -> Array:
        """What each point of the rule weighs in each curved cell."""
        places, weights = element.rule(self.mesh.dimension)
        return element.curved_metric(self.coordinates[self.cells[self.curved]], places)[0] * weights

    def rule_volumes(self) -> Array:
        """The same in every cell, or in its ring."""
        places, weights = element.rule(self.mesh.dimension)
        sizes = self.mesh.volumes[:, None] * weights
        sizes[self.curved] = self.curved_volumes
        if not self.revolution.ring:
            return sizes
        return self.revolution.weighted(sizes, self.points[self.cells, 0] @ element.shapes(places).T)

    @cached_property
    def volumes(self) -> Array:
        if self.revolution.ring:
            return np.asarray(self.rule_volumes().sum(axis=1))
        volumes = self.mesh.volumes.copy()
        volumes[self.curved] = self.curved_volumes.sum(axis=1)
        return volumes

    @cached_property
    def hats(self) -> Sparse:
        """From values at the vertices to values at the nodes."""
        count = len(self.mesh.points)
        starts = np.concatenate([np.arange(count), count + 2 * np.arange(len(self.edges) + 1)])
        columns = np.concatenate([np.arange(count), self.edges.ravel()])
        return sparse.csr_array((np.repeat([1, 0.5], [count, self.edges.size]), columns, starts))

    def shapes(self, places: Array) -> Array:
        return element.shapes(places)

    def nodes_of(self, simplices: Array) -> Array:
        """For simplices of any dimension. Shape: (simplices, nodes of one)."""
        if simplices is self.mesh.cells:
            return self.cells
        rows = self._numbers.find(simplices[:, local_faces(simplices.shape[1], 1)])
        if (rows < 0).any():
            raise InputError(
                f"{self.mesh.name}: a group has elements that do not follow the cells' edges, which order 2 needs. "
                "Embed its curves or surfaces in the mesh."
            )
        return np.hstack([simplices, len(self.mesh.points) + rows])

    def facet_nodes(self, part: Part) -> Array:
        return self.nodes_of(part.simplices)

    def material_sites(self, part: Part, places: Array) -> Sites:
        points = element.shapes(places) @ self.points[self.cells[part.cells]]
        return Sites(
            self.mesh,
            points.reshape(-1, 3),
            part.cells.repeat(len(places)),
            places=places,
            extent=extent_of(self.mesh, part),
        )

    def metric(self, cells: Array, places: Array) -> tuple[Array, Array]:
        (_, count, corners), mesh, bent = places.shape, self.mesh, np.isin(cells, self.curved)
        slopes = element.slopes(places.reshape(-1, corners)).reshape(len(places), count, -1, corners)
        volumes, gradients = (array[cells, None].repeat(count, axis=1) for array in (mesh.volumes, mesh.gradients))
        nodes = self.coordinates[self.cells[cells[bent]]]
        tangent = (slopes[bent] if len(places) > 1 else slopes).swapaxes(2, 3) @ (nodes - nodes[:, :1])[:, None]
        volumes[bent], gradients[bent] = element.metric_of(tangent)
        if not self.revolution.ring:
            return volumes, slopes @ gradients
        shapes = element.shapes(places.reshape(-1, corners)).reshape(len(places), count, -1)
        radii = (shapes * self.points[self.cells[cells], 0][:, None]).sum(axis=2)
        return self.revolution.weighted(volumes, radii), self.revolution.hooped(slopes @ gradients, shapes, radii)

    def quadrature(self, part: Part, uniform: bool = False, hats: bool = False) -> Sites:
        """With `hats`, a varying load is integrated against the vertices' linear functions."""
        mesh, nodes, (places, weights) = self.mesh, self.nodes_of(part.simplices), element.rule(part.dim)
        shapes, count = element.shapes(places), len(nodes)
        straight = mesh.volumes[part.cells] if part.dim == mesh.dimension else measures(mesh.points, part.simplices)
        sizes, bent = straight[:, None] * weights, self.curves.curved(part.simplices)
        tangents = element.tangent_simplices(self.points[nodes[bent]], places)
        corners = tangents.reshape(-1, 3)
        sizes[bent] = (
            measures(corners, np.arange(len(corners)).reshape(-1, part.dim + 1)).reshape(-1, len(weights)) * weights
        )
        if self.revolution.ring and part.dim:
            sizes = self.revolution.weighted(sizes, self.points[nodes, 0] @ shapes.T)
        if uniform:  # one point stands for all
            spread = np.bincount(nodes.ravel(), (sizes @ shapes).ravel(), self.nodes)[:, None]
            return Sites(mesh, mesh.points[part.simplices[0, :1]], part.cells[:1], spread=sparse.csc_array(spread))
        normals = None
        if "pressure" in part.values:
            normals = outward_normals(mesh, part)[:, None].repeat(len(weights), axis=1)
            own = element.facet_normals(tangents @ mesh.frame.T)
            normals[bent] = own * np.sign((own * normals[bent]).sum(axis=2, keepdims=True))
            normals = normals.reshape(count * len(weights), -1)
        points = (shapes @ self.points[nodes]).reshape(-1, 3)
        nodes, shapes, rows = (part.simplices, places, len(mesh.points)) if hats else (nodes, shapes, self.nodes)
        entries = (sizes[:, :, None] * shapes).ravel(), nodes.repeat(len(weights), axis=0).ravel()
        spread = sparse.csc_array((*entries, np.arange(sizes.size + 1) * nodes.shape[1]), (rows, sizes.size))
        return Sites(
            mesh, points, part.cells.repeat(len(weights)), spread=spread, normals=normals, extent=extent_of(mesh, part)
        )

    def held(self, part: Part) -> tuple[Array, Sites]:
        nodes = np.unique(self.nodes_of(part.simplices))
        return nodes, Sites(self.mesh, self.points[nodes], self.cell_of[nodes])

    @cached_property
    def cell_of(self) -> Array:
        cell = np.empty(self.nodes, np.int64)
        cell[self.cells] = np.arange(len(self.cells))[:, None]
        return cell

    def trace(self, sites: Sites) -> tuple[Array, Sparse, Array]:
        return sites.spread.indices[sites.spread.indptr[:-1]], sites.trace, sites.weights

    def probe(self, linear: Sparse, points: Array) -> Sparse:
        linear, count = sparse.coo_array(linear), len(points)
        corners, places = linear.col.astype(np.int64).reshape(count, -1), linear.data.reshape(count, -1).copy()
        nodes, bent = self.nodes_of(corners), self.curves.curved(corners)
        x, targets = self.coordinates[nodes[bent]], points[bent] @ self.mesh.frame.T
        for _ in range(PROBE_STEPS * bool(len(bent))):
            tangent = element.slopes(places[bent]).swapaxes(1, 2) @ (x - x[:, :1])
            missed = targets - np.einsum("na,nai->ni", element.shapes(places[bent]), x)
            step = (element.metric_of(tangent[:, None])[1][:, 0] @ missed[..., None])[..., 0]
            places[bent] += step / np.maximum(1, 4 * np.abs(step).max(axis=1, keepdims=True))
        entries = element.shapes(places).ravel(), (np.arange(count).repeat(nodes.shape[1]), nodes.ravel())
        return sparse.coo_array(entries, (count, self.nodes))

    @cached_property
    def _sample_gradients(self) -> tuple[Array, Array]:
        """Each cell's row among the curved ones, or −1; and their barycentric gradients at the samples."""
        row = np.full(len(self.cells), -1)
        row[self.curved] = np.arange(len(self.curved))
        return row, element.curved_metric(self.coordinates[self.cells[self.curved]], self.samples)[1]

    def gradient(self, values: Array) -> Array:
        values, (cells, corners, axes) = np.ascontiguousarray(values).reshape(self.nodes, -1), self.mesh.gradients.shape
        result = np.empty((cells, corners, values.shape[1], axes))
        arguments = (
            self.cells,
            self.mesh.gradients,
            *self._sample_gradients,
            element.slopes(self.samples),
            values,
            result,
        )
        sizes = size(self.cells.shape[1]), size(corners), size(values.shape[1]), size(axes)
        threaded(_gradient, cells, 10 * result.size, *arguments, *sizes)
        return with_hoops(self, values, result)


@exact_kernel
def _gradient(
    start: int,
    stop: int,
    cells: Array,
    straight: Array,
    row_of: Array,
    curved: Array,
    slopes: Array,
    values: Array,
    result: Array,
    nodes: Size,
    corners: Size,
    width: Size,
    axes: Size,
) -> None:
    m, n, w, d = len(nodes), len(corners), len(width), len(axes)
    node, slope, u, out = pointer(cells), pointer(slopes), pointer(values), pointer(result)
    rises, along = scratch(values, nodes), scratch(values, corners)
    for cell in range(start, stop):
        g = pointer(straight) if row_of[cell] < 0 else pointer(curved)
        for i in range(w):
            for a in range(m):  # differences, so that an offset cancels exactly
                rises[a] = u[node[cell * m + a] * w + i] - u[node[cell * m] * w + i]
            for point in range(n):
                at = cell * n * d if row_of[cell] < 0 else (row_of[cell] * n + point) * n * d
                for p in range(n):
                    along[p] = 0
                for a in range(m):
                    for p in range(n):
                        along[p] += slope[(point * m + a) * n + p] * rises[a]
                for axis in range(d):
                    total = 0.0
                    for p in range(n):
                        total += along[p] * g[at + p * d + axis]
                    out[((cell * n + point) * w + i) * d + axis] = total
