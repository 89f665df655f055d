"""The highest finite stress or flux. On a hole or a fillet it lies between the nodes, often some percent higher."""

from functools import cache, cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from nhcs_fem.case.case import Case
from nhcs_fem.case.subdomains import MOVE
from nhcs_fem.mesh.curved import element
from nhcs_fem.mesh.simplices import find_edges, local_faces
from nhcs_fem.results.local_maxima import steepest_neighbours
from nhcs_fem.results.singularities import singularity_map
from nhcs_fem.results.smoothing.boundary import FacetSides
from nhcs_fem.utils.arrays import Array

DIVISIONS = 8  # of a curved facet's edges, where its peak is looked for
SINGULAR_REACH = (
    0.25  # A point with this much barycentric weight on singular corners belongs to them.
)
SINGULAR_DISTANCE = 0.25  # So does a lower maximum that is within this share of a cell of the mesh before refinement.


class CurvedFacets(NamedTuple):
    """Curved facets, on each of which a field is quadratic."""

    cells: Array
    nodes: Array  # (facets, nodes of one) among the field's


class _Samples(NamedTuple):
    """Values at points of edges or facets."""

    values: Array
    corners: Array  # (samples, corners of one)
    barycentric: Array  # (samples, corners of one)


def curved_sides(case: Case) -> FacetSides:
    """With those that a move may bend."""
    sides = FacetSides.for_case(case := case.unmoved or case)
    facets = case.mesh.facets[0][sides.facets]
    bending = [
        p.simplices
        for p in case.moves
        if case.resolution.curved and case.varies_in_space(p, [MOVE])
    ]
    bent = np.flatnonzero(np.isin(facets, np.concatenate([[], *bending], axis=None)).all(axis=1))
    return sides.select(np.union1d(case.curves.find_curved_simplices(facets), bent))


@cache
def lattice_points(dim: int) -> Array:
    """Give the barycentric coordinates of evenly spread points on a facet. Shape: (points, corners)."""
    steps = [
        point for point in product(range(DIVISIONS + 1), repeat=dim + 1) if sum(point) == DIVISIONS
    ]
    return np.array(steps) / DIVISIONS


@cache
def lattice_interpolation(dim: int) -> Array:
    """Give the matrix that interpolates from a quadratic facet's nodes to those points. Shape: (nodes, points)."""
    return element.evaluate_shape_functions(lattice_points(dim)).T


class PeakFinder:
    """Finds the peaks of a field's size, such as the von Mises stress, from its values at some nodes.

    Parameters
    ----------
    cells : (cells, nodes of one)
        The field's nodes in each cell, with the corners first. A *corner* below is such a node: a vertex of the mesh,
        once for each material around it.
    crests
        The curved facets, on which the field is also searched between its nodes.
    pieces
        Each curved facet of a flat mesh may be given as so many consecutive pieces.
    """

    def __init__(
        self,
        case: Case,
        cells: Array,
        curved_facets: CurvedFacets | None = None,
        pieces_per_facet: int = 1,
    ) -> None:
        self.case = case
        self._cells = cells
        self._pieces = pieces_per_facet
        self._lattice = lattice_interpolation(case.mesh.dimension - 1)
        self.curved_facets = curved_facets or CurvedFacets(
            np.empty(0, np.int64), np.empty((0, len(self._lattice)), np.int64)
        )
        self.corners = cells[:, : case.mesh.dimension + 1]
        ordinary = singularity_map(case).is_regular_cell
        # These are the nodes that are away from singular points, or all nodes if none is.
        self.regular_nodes = np.flatnonzero(np.bincount(cells[ordinary | ~ordinary.any()].ravel()))

    @cached_property
    def vertex_of(self) -> Array:
        """The mesh's vertex at each corner. The nodes that are no corners have -1."""
        vertices = np.full(self.corners.max() + 1, -1)
        vertices[self.corners] = self.case.mesh.cells
        return vertices

    @cached_property
    def is_singular(self) -> Array:
        """Whether each corner lies on a singular point or edge."""
        return np.asarray(
            singularity_map(self.case).is_singular[self.vertex_of] & (self.vertex_of >= 0)
        )

    @cached_property
    def is_searched(self) -> Array:
        """Whether each node is a corner in the case's `peak_in`, which is by default the whole body."""
        if not self.case.peak_subdomains:
            return np.asarray(self.vertex_of >= 0)
        searched = np.zeros(len(self.vertex_of), dtype=bool)
        for part in self.case.peak_subdomains:
            if part.dim == self.case.mesh.dimension:
                searched[self.corners[part.cells]] = True
            else:
                searched |= np.isin(self.vertex_of, part.simplices)
        return searched

    @cached_property
    def is_regular(self) -> Array:
        """Whether each node is a searched corner of a cell that is away from all singular points."""
        counts = np.bincount(
            self.corners[singularity_map(self.case).is_regular_cell].ravel(),
            minlength=len(self.vertex_of),
        )
        return np.asarray((counts > 0) & self.is_searched)

    @cached_property
    def links(self) -> Array:
        """The pairs of searched corners that are neighbours. Shape: (links, 2).

        Two corners on the surface are neighbours only along it. The two faces of a thin wall have peaks of their own.
        """
        dimension = self.case.mesh.dimension
        sides = FacetSides.for_case(self.case)
        facets = self.corners[sides.cells[:, None], sides.local_nodes[:, :dimension]]
        on_surface = np.bincount(facets.ravel(), minlength=len(self.vertex_of)) > 0
        edges = find_edges(self.corners)[0]
        links = np.vstack([edges[~on_surface[edges].all(axis=1)], find_edges(facets)[0]])
        return np.ascontiguousarray(links[self.is_searched[links].all(axis=1)], np.int64)

    @cached_property
    def _mid_sides(self) -> tuple[Array, Array]:
        """The searched mid-side nodes, and the two corners that each lies between."""
        corners = self.corners.shape[1]
        if self._cells.shape[1] == corners:
            return np.empty(0, np.int64), np.empty((0, 2), np.int64)
        ends = np.full((self._cells.max() + 1, 2), -1)
        ends[self._cells[:, corners:]] = self.corners[:, local_faces(corners, 1)]
        nodes = np.flatnonzero((ends[:, 0] >= 0) & self.is_searched[ends].all(axis=1))
        return nodes, ends[nodes]

    @cached_property
    def _crest_corners(self) -> Array:
        """The corners of the mesh's facet that each crest is, or is a piece of."""
        if self._pieces == 1:
            return self.curved_facets.nodes[:, : self.case.mesh.dimension]
        first_pieces = self.curved_facets.nodes[:: self._pieces]
        last_pieces = self.curved_facets.nodes[self._pieces - 1 :: self._pieces]
        return np.column_stack([first_pieces[:, 0], last_pieces[:, 1]]).repeat(self._pieces, axis=0)

    @cached_property
    def _searched_crests(self) -> Array:
        return np.flatnonzero(self.is_searched[self._crest_corners].all(axis=1))

    @cached_property
    def _ordinary_nodes(self) -> Array:
        """The searched nodes of the cells that are away from singular points."""
        searched = np.concatenate([np.flatnonzero(self.is_searched), self._mid_sides[0]])
        is_ordinary = np.zeros(self._cells.max() + 1, dtype=bool)
        is_ordinary[self._cells[singularity_map(self.case).is_regular_cell]] = True
        return np.asarray(searched[is_ordinary[searched]])

    @cached_property
    def _ordinary_crests(self) -> Array:
        crests = self._searched_crests
        return np.asarray(
            crests[singularity_map(self.case).is_regular_cell[self.curved_facets.cells[crests]]]
        )

    def _on_crests(self, size: Array, crests: Array) -> Array:
        """Interpolate the field to the lattice of each of some crests. Shape: (crests, points)."""
        return np.asarray(size[self.curved_facets.nodes[crests]] @ self._lattice)

    def _between_corners(self, size: Array) -> list[_Samples]:
        """Sample the field at the searched mid-side nodes, and at the highest point of each searched crest."""
        nodes, ends = self._mid_sides
        crests = self._searched_crests
        values = self._on_crests(size, crests)
        barycentric = lattice_points(self.case.mesh.dimension - 1)[values.argmax(axis=1)]
        if self._pieces > 1:
            along = (crests % self._pieces + barycentric[:, 1]) / self._pieces
            barycentric = np.column_stack([1 - along, along])
        return [
            _Samples(size[nodes], ends, np.full(ends.shape, 0.5)),
            _Samples(values.max(axis=1), self._crest_corners[crests], barycentric),
        ]

    def _owners(self, samples: _Samples, size: Array) -> Array:
        """Give the corner that each sample counts for: the nearest, or a singular one that is not much further.

        The value at a singular corner is a mean over facets, some of which may bear no stress. So it is often below
        that at a mid-side node beside it, which is no hot spot of its own.
        """
        at_corners = size[samples.corners]
        is_singular = self.is_singular[samples.corners]
        is_beside_singular = (samples.barycentric * is_singular).sum(axis=1) >= SINGULAR_REACH
        tie_breaks = 1e-6 * at_corners / (at_corners.max(axis=1, keepdims=True) + 1e-300)
        claims = samples.barycentric + tie_breaks + (is_singular & is_beside_singular[:, None])
        return np.asarray(samples.corners[np.arange(len(claims)), claims.argmax(axis=1)])

    def heights(self, size: Array) -> Array:
        """Give the highest value at or beside each searched corner, and zero for other nodes."""
        heights = size[: len(self.vertex_of)] * self.is_searched
        for samples in self._between_corners(size):
            np.maximum.at(heights, self._owners(samples, size), samples.values)
        if len(self._links_to_singular):
            self._move_maxima_to_singular_corners(heights)
        return np.asarray(heights)

    @cached_property
    def _links_to_singular(self) -> Array:
        """On linear cells, the links from a corner to a singular one that explains a maximum there. Shape: (links, 2).

        A corner on a curved facet may have a peak of its own, which only a load or a support on a point outweighs.
        """
        if self._cells.shape[1] > self.corners.shape[1]:
            return np.empty((0, 2), np.int64)
        links = np.vstack([self.links, self.links[:, ::-1]])
        links = links[~self.is_singular[links[:, 0]] & self.is_singular[links[:, 1]]]
        starts, ends = self.vertex_of[links.T]
        is_curved = np.isin(starts, self.case.mesh.facets[0][curved_sides(self.case).facets])
        return np.asarray(links[~is_curved | np.isin(ends, self.case.singular_vertices)])

    def _move_maxima_to_singular_corners(self, heights: Array) -> None:
        """Give a singular corner the height of a maximum that is next to it, as `_owners` does for a mid-side node.

        Linear cells have no node in between, and their mean at a singular corner is often below that at a neighbour.
        """
        is_maximum = steepest_neighbours(self.links, heights) == np.arange(len(heights))
        maxima, singular = self._links_to_singular[is_maximum[self._links_to_singular[:, 0]]].T
        np.maximum.at(heights, singular, heights[maxima])
        heights[maxima] = np.nextafter(heights[maxima], 0)

    def positions(self, size: Array, corners: Array) -> Array:
        """Give the points that some corners' heights come from, or a singular corner itself. Shape: (corners, 3)."""
        points = self.case.mesh.points[self.vertex_of[corners]]
        highest = size[corners]
        for samples in self._between_corners(size):
            owners = self._owners(samples, size)
            for row in np.flatnonzero(np.isin(owners, corners[~self.is_singular[corners]])):
                is_higher = (corners == owners[row]) & (samples.values[row] > highest)
                highest[is_higher] = samples.values[row]
                points[is_higher] = self._point_in(
                    self.vertex_of[samples.corners[row]], samples.barycentric[row]
                )
        return np.asarray(points)

    def _point_in(self, vertices: Array, barycentric: Array) -> Array:
        """Map barycentric coordinates into an edge or a facet of the curved mesh."""
        mesh = self.case.mesh
        weights = element.evaluate_shape_functions(barycentric[None])[0]
        pairs = vertices[element.node_corner_pairs(len(vertices) - 1)]
        return np.asarray(
            weights
            @ (
                mesh.points[pairs].mean(axis=1)
                + self.case.curves.midside_offsets[pairs] @ mesh.frame
            )
        )

    def uphill(self, heights: Array) -> Array:
        """Give each corner's highest neighbour, or the corner itself if it is a local maximum.

        On a refined mesh, a maximum that is very close to a higher singular corner leads up to that. Otherwise
        refinement would find ever more maxima where a face or a wall narrows to nothing beside a singular edge.
        """
        uphill = np.asarray(steepest_neighbours(self.links, heights))
        singular = np.flatnonzero(self.is_singular & self.is_searched)
        if self.case.origin is None or not len(singular):
            return uphill
        is_maximum = uphill == np.arange(len(uphill))
        maxima = np.flatnonzero(
            is_maximum & self.is_searched & ~self.is_singular & ~self.is_regular
        )
        mesh = self.case.mesh
        first, ancestors = self.case.origin
        first_cells = first.mesh.cells[ancestors[mesh.cell_of_vertex[self.vertex_of[maxima]]]]
        cell_sizes = np.ptp(first.mesh.points[first_cells], axis=1).max(axis=1)
        tree = KDTree(mesh.points[self.vertex_of[singular]])
        nearby = tree.query_ball_point(
            mesh.points[self.vertex_of[maxima]], SINGULAR_DISTANCE * cell_sizes
        )
        for maximum, rows in zip(maxima, nearby, strict=True):
            rivals = np.append(maximum, singular[rows])
            uphill[maximum] = rivals[heights[rivals].argmax()]
        return uphill

    def regular_peak(self, size: Array) -> float:
        """Give the highest searched value in the cells that are away from singular points, or zero if none is."""
        at_nodes = size[self._ordinary_nodes].max(initial=0)
        return float(max(at_nodes, self._on_crests(size, self._ordinary_crests).max(initial=0)))

    def finite_peak(self, size: Array) -> float:
        """Give the finite peak: the highest value that is either away from singular points or a finite local maximum.

        Where there is neither, the search has only singular peaks to give, and this is the highest of them.
        """
        peak = self.regular_peak(size)
        if singularity_map(self.case).is_regular_cell.all():
            return peak
        heights = self.heights(size)
        is_maximum = self.uphill(heights) == np.arange(len(heights))
        peak = max(peak, heights[is_maximum & ~self.is_singular].max(initial=0))
        return float(peak or heights.max())

    def cell_peaks(self, size: Array) -> Array:
        """Give the highest value in each cell."""
        highest = size[self._cells].max(axis=1)
        np.maximum.at(
            highest,
            self.curved_facets.cells,
            (size[self.curved_facets.nodes] @ self._lattice).max(axis=1),
        )
        return np.asarray(highest)
