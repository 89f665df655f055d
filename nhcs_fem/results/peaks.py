"""Finding the peaks of the von Mises stress or of the flux, and telling finite from singular ones.

On a hole or a fillet the peak lies between the nodes, and is often some percent higher than at any
of them. Curved facets are therefore searched between their nodes too. The terms used here are:

intensity
    The von Mises stress or the flux's magnitude, at the nodes of a recovered field.
corner
    Such a node at a vertex of the mesh. A vertex has one for each material around it.
height
    The highest intensity at a corner, or on the edges and curved facets beside it.
searched
    Within the case's `peak_in`, which is by default the whole body.
singular, regular
    On a point or an edge of infinite true intensity; in a cell that is well away from all of those.
    See singularities.py.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from nhcs_fem.case.case import Case
from nhcs_fem.mesh.curved import element
from nhcs_fem.mesh.simplices import find_edges, local_faces
from nhcs_fem.results.facets import (
    CurvedFacets,
    FacetSides,
    curved_sides,
    lattice_interpolation,
    lattice_points,
)
from nhcs_fem.results.local_maxima import steepest_neighbours
from nhcs_fem.results.singularities import singularity_map
from nhcs_fem.utils.arrays import TINY, BoolArray, FloatArray, IndexArray

# A point with this much barycentric weight on singular corners belongs to them.
SINGULAR_WEIGHT = 0.25
# A lower maximum also belongs to a singular corner if its distance from that corner is within this
# fraction of the size of a cell before refinement.
SINGULAR_DISTANCE = 0.25
# A point midway between corners belongs to the highest, whose weight is raised by this much.
TIE_BREAK_WEIGHT = 1e-6


class _Samples(NamedTuple):
    """The intensity at one point of each of some edges or facets.

    Attributes
    ----------
    values : (samples,)
    corners, barycentric : (samples, corners of an edge or a facet)
        The corners of each one's simplex, and the point's coordinates in it.
    """

    values: FloatArray
    corners: IndexArray
    barycentric: FloatArray


class _MidSideNodes(NamedTuple):
    """Some mid-side nodes (nodes,), and the two corners that each lies between (nodes, 2)."""

    nodes: IndexArray
    corners: IndexArray


class PeakFinder:
    """Finds the peaks of any intensity that is given at one set of nodes.

    Parameters
    ----------
    cells : (cells, nodes per cell)
        The field's nodes in each cell, with the corners first.
    curved_facets
        The facets on which the field is also searched between its nodes.
    pieces_per_facet
        Each curved facet of a flat mesh may be given as this many consecutive pieces.

    Attributes
    ----------
    corners : (cells, corners per cell)
        The corners of each cell.
    regular_nodes
        The nodes of the regular cells, or all nodes if no cell is regular.
    """

    def __init__(
        self,
        case: Case,
        cells: IndexArray,
        curved_facets: CurvedFacets | None = None,
        pieces_per_facet: int = 1,
    ) -> None:
        self.case = case
        self._cells = cells
        self._pieces_per_facet = pieces_per_facet
        self._to_lattice = lattice_interpolation(case.mesh.dimension - 1)
        if curved_facets is None:
            no_nodes = np.empty((0, len(self._to_lattice)), np.int64)
            curved_facets = CurvedFacets(cells=np.empty(0, np.int64), nodes=no_nodes)
        self.curved_facets = curved_facets
        self.corners = cells[:, : case.mesh.dimension + 1]
        self._singularities = singularity_map(case)
        is_regular_cell = self._singularities.is_regular_cell
        regular_cells = cells[is_regular_cell] if is_regular_cell.any() else cells
        self.regular_nodes = np.flatnonzero(np.bincount(regular_cells.ravel()))

    # The corners. These arrays have an entry for each node up to the last corner.

    @cached_property
    def vertex_of(self) -> IndexArray:
        """The mesh's vertex at each corner. The nodes that are not corners have −1."""
        vertices = np.full(self.corners.max() + 1, -1)
        vertices[self.corners] = self.case.mesh.cells
        return vertices

    @cached_property
    def is_singular(self) -> BoolArray:
        """Whether each node is a corner on a singular point or edge."""
        return self._singularities.is_singular[self.vertex_of] & (self.vertex_of >= 0)

    @cached_property
    def is_searched(self) -> BoolArray:
        """Whether each node is a searched corner."""
        if not self.case.peak_subdomains:
            return self.vertex_of >= 0
        is_searched = np.zeros(len(self.vertex_of), dtype=bool)
        for subdomain in self.case.peak_subdomains:
            if subdomain.dim == self.case.mesh.dimension:
                is_searched[self.corners[subdomain.cells]] = True
            else:
                is_searched |= np.isin(self.vertex_of, subdomain.simplices)
        return is_searched

    @cached_property
    def is_regular(self) -> BoolArray:
        """Whether each node is a searched corner of a regular cell."""
        regular_corners = self.corners[self._singularities.is_regular_cell]
        cell_counts = np.bincount(regular_corners.ravel(), minlength=len(self.vertex_of))
        return (cell_counts > 0) & self.is_searched

    @cached_property
    def links(self) -> IndexArray:
        """The pairs of searched corners that are neighbours. Shape: (links, 2).

        Two corners on the surface are neighbours only along it, so that the two faces of a thin
        wall have peaks of their own.
        """
        sides = FacetSides.for_case(self.case)
        local_corners = sides.local_nodes[:, : self.case.mesh.dimension]
        facets = self.corners[sides.cells[:, None], local_corners]
        is_on_surface = np.bincount(facets.ravel(), minlength=len(self.vertex_of)) > 0
        edges = find_edges(self.corners).vertices
        inner_edges = edges[~is_on_surface[edges].all(axis=1)]
        links = np.vstack([inner_edges, find_edges(facets).vertices])
        return np.ascontiguousarray(links[self.is_searched[links].all(axis=1)], np.int64)

    # Peaks

    def finite_peak(self, intensity: FloatArray) -> float:
        """Return the highest value that is in a regular cell, or at a maximum that is not singular.

        If there is neither, all the searched peaks are singular, and this is the highest of them.
        """
        peak = self.regular_peak(intensity)
        if self._singularities.is_regular_cell.all():
            return peak
        heights = self.heights(intensity)
        is_maximum = self.uphill(heights) == np.arange(len(heights))
        peak = max(peak, heights[is_maximum & ~self.is_singular].max(initial=0))
        return float(peak or heights.max())

    def regular_peak(self, intensity: FloatArray) -> float:
        """Return the highest searched value in the regular cells, or zero if there is none."""
        at_nodes = intensity[self._searched_regular_nodes].max(initial=0)
        on_facets = self._on_lattice(intensity, self._searched_regular_facets).max(initial=0)
        return float(max(at_nodes, on_facets))

    def cell_peaks(self, intensity: FloatArray) -> FloatArray:
        """Return the highest value in each cell, whether it is searched or not."""
        peaks = intensity[self._cells].max(axis=1)
        facet_peaks = self._on_lattice(intensity, slice(None)).max(axis=1)
        np.maximum.at(peaks, self.curved_facets.cells, facet_peaks)
        return peaks

    def heights(self, intensity: FloatArray) -> FloatArray:
        """Return the height of each searched corner, and zero for the other nodes."""
        heights = intensity[: len(self.vertex_of)] * self.is_searched
        for samples in self._sample_between_corners(intensity):
            np.maximum.at(heights, self._assign_to_corners(samples, intensity), samples.values)
        if len(self._links_to_singular):
            self._move_maxima_to_singular_corners(heights)
        return heights

    def positions(self, intensity: FloatArray, corners: IndexArray) -> FloatArray:
        """Locate the points that some corners' heights come from. Shape: (corners, 3).

        For a singular corner, that is always the corner itself.
        """
        points = self.case.mesh.points[self.vertex_of[corners]]
        highest = intensity[corners]
        finite_corners = corners[~self.is_singular[corners]]
        for samples in self._sample_between_corners(intensity):
            corner_of_sample = self._assign_to_corners(samples, intensity)
            for sample in np.flatnonzero(np.isin(corner_of_sample, finite_corners)):
                value = samples.values[sample]
                is_higher = (corners == corner_of_sample[sample]) & (value > highest)
                highest[is_higher] = value
                vertices = self.vertex_of[samples.corners[sample]]
                points[is_higher] = self._curved_point(vertices, samples.barycentric[sample])
        return points

    def uphill(self, heights: FloatArray) -> IndexArray:
        """Find each corner's highest neighbour, or the corner itself if it is a local maximum.

        On a refined mesh, a maximum that is very close to a higher singular corner leads up to
        that. Otherwise refinement would find ever more maxima where a face or a wall narrows to
        nothing beside a singular edge.
        """
        uphill = steepest_neighbours(self.links, heights)
        singular_corners = np.flatnonzero(self.is_singular & self.is_searched)
        if self.case.origin is None or not len(singular_corners):
            return uphill
        is_maximum = uphill == np.arange(len(uphill))
        is_near_singular = self.is_searched & ~self.is_singular & ~self.is_regular
        maxima = np.flatnonzero(is_maximum & is_near_singular)

        mesh = self.case.mesh
        vertices = self.vertex_of[maxima]
        initial_mesh = self.case.origin.case.mesh
        ancestors = self.case.origin.ancestor_cells[mesh.cell_of_vertex[vertices]]
        cell_sizes = np.ptp(initial_mesh.points[initial_mesh.cells[ancestors]], axis=1).max(axis=1)
        tree = KDTree(mesh.points[self.vertex_of[singular_corners]])
        nearby = tree.query_ball_point(mesh.points[vertices], SINGULAR_DISTANCE * cell_sizes)
        for maximum, rows in zip(maxima, nearby, strict=True):
            candidates = np.append(maximum, singular_corners[rows])
            uphill[maximum] = candidates[heights[candidates].argmax()]
        return uphill

    # Between the corners

    @property
    def _has_mid_side_nodes(self) -> bool:
        return self._cells.shape[1] > self.corners.shape[1]

    @cached_property
    def _searched_mid_sides(self) -> _MidSideNodes:
        """The mid-side nodes that lie between two searched corners."""
        if not self._has_mid_side_nodes:
            return _MidSideNodes(np.empty(0, np.int64), np.empty((0, 2), np.int64))
        corner_count = self.corners.shape[1]
        ends = np.full((self._cells.max() + 1, 2), -1)
        ends[self._cells[:, corner_count:]] = self.corners[:, local_faces(corner_count, 1)]
        nodes = np.flatnonzero((ends[:, 0] >= 0) & self.is_searched[ends].all(axis=1))
        return _MidSideNodes(nodes, ends[nodes])

    @cached_property
    def _facet_corners(self) -> IndexArray:
        """The corners of the mesh's facet that each curved facet is, or is a piece of."""
        nodes = self.curved_facets.nodes
        piece_count = self._pieces_per_facet
        if piece_count == 1:
            return nodes[:, : self.case.mesh.dimension]
        starts = nodes[::piece_count, 0]
        ends = nodes[piece_count - 1 :: piece_count, 1]
        return np.column_stack([starts, ends]).repeat(piece_count, axis=0)

    @cached_property
    def _searched_facets(self) -> IndexArray:
        """The curved facets whose corners are all searched."""
        return np.flatnonzero(self.is_searched[self._facet_corners].all(axis=1))

    @cached_property
    def _searched_regular_facets(self) -> IndexArray:
        facets = self._searched_facets
        return facets[self._singularities.is_regular_cell[self.curved_facets.cells[facets]]]

    @cached_property
    def _searched_regular_nodes(self) -> IndexArray:
        nodes = np.concatenate([np.flatnonzero(self.is_searched), self._searched_mid_sides.nodes])
        is_in_regular_cell = np.zeros(self._cells.max() + 1, dtype=bool)
        is_in_regular_cell[self._cells[self._singularities.is_regular_cell]] = True
        return nodes[is_in_regular_cell[nodes]]

    def _on_lattice(self, intensity: FloatArray, facets: IndexArray | slice) -> FloatArray:
        """Interpolate the intensity to the lattices of some curved facets: (facets, points)."""
        return intensity[self.curved_facets.nodes[facets]] @ self._to_lattice

    def _sample_between_corners(self, intensity: FloatArray) -> list[_Samples]:
        """Sample the searched mid-side nodes, and the highest point of each searched facet."""
        nodes, ends = self._searched_mid_sides
        mid_side_samples = _Samples(intensity[nodes], ends, np.full(ends.shape, 0.5))

        facets = self._searched_facets
        values = self._on_lattice(intensity, facets)
        barycentric = lattice_points(self.case.mesh.dimension - 1)[values.argmax(axis=1)]
        if self._pieces_per_facet > 1:
            piece_index = facets % self._pieces_per_facet
            along_facet = (piece_index + barycentric[:, 1]) / self._pieces_per_facet
            barycentric = np.column_stack([1 - along_facet, along_facet])
        facet_samples = _Samples(values.max(axis=1), self._facet_corners[facets], barycentric)
        return [mid_side_samples, facet_samples]

    def _assign_to_corners(self, samples: _Samples, intensity: FloatArray) -> IndexArray:
        """Assign each sample to its nearest corner, or to a singular one that is not much further.

        The value at a singular corner is a mean over facets, some of which may bear no stress. So
        it is often below that at a mid-side node beside it, which is not a hot spot itself.
        """
        at_corners = intensity[samples.corners]
        highest_corner = at_corners.max(axis=1, keepdims=True)
        scores = samples.barycentric + TIE_BREAK_WEIGHT * at_corners / (highest_corner + TINY)
        is_singular = self.is_singular[samples.corners]
        singular_weights = samples.barycentric.sum(axis=1, where=is_singular, keepdims=True)
        scores[is_singular & (singular_weights >= SINGULAR_WEIGHT)] += 1
        return samples.corners[np.arange(len(scores)), scores.argmax(axis=1)]

    @cached_property
    def _links_to_singular(self) -> IndexArray:
        """The links from a corner to a singular one that would explain a maximum at the first.

        Only linear cells need them. A corner on a curved facet may have a peak of its own, which
        only a load or a support on a point outweighs. Shape: (links, 2).
        """
        if self._has_mid_side_nodes:
            return np.empty((0, 2), np.int64)
        links = np.vstack([self.links, self.links[:, ::-1]])
        links = links[~self.is_singular[links[:, 0]] & self.is_singular[links[:, 1]]]
        starts, ends = self.vertex_of[links.T]
        curved_facets = self.case.mesh.facets.vertices[curved_sides(self.case).facets]
        starts_on_curve = np.isin(starts, curved_facets)
        ends_at_point_load = np.isin(ends, self.case.singular_vertices)
        return links[~starts_on_curve | ends_at_point_load]

    def _move_maxima_to_singular_corners(self, heights: FloatArray) -> None:
        """Give a singular corner the height of a maximum next to it, which is lowered a little.

        This does for linear cells what `_assign_to_corners` does for a mid-side node. Their mean at
        a singular corner is often below that at a neighbour.
        """
        is_maximum = steepest_neighbours(self.links, heights) == np.arange(len(heights))
        links = self._links_to_singular
        maxima, singular_corners = links[is_maximum[links[:, 0]]].T
        np.maximum.at(heights, singular_corners, heights[maxima])
        heights[maxima] = np.nextafter(heights[maxima], 0)

    def _curved_point(self, vertices: IndexArray, barycentric: FloatArray) -> FloatArray:
        """Map barycentric coordinates into an edge or a facet of the curved mesh."""
        mesh = self.case.mesh
        vertex_pairs = vertices[element.node_corner_pairs(len(vertices) - 1)]
        offsets = self.case.curves.midside_offsets[vertex_pairs] @ mesh.frame
        nodes = mesh.points[vertex_pairs].mean(axis=1) + offsets
        return element.evaluate_shape_functions(barycentric[None])[0] @ nodes
