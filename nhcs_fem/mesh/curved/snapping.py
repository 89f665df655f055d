"""Putting the nodes of a refined mesh on the true surface.

1. The true geometry is refined, with no regard to the cells.
2. The vertices go to their true positions, and the free vertices around them make room.
3. The mid-side nodes go to their true positions, and the free mid-side nodes make room.

The *true* geometry lies on the surfaces that were fitted to the file's nodes. To *make room*, nodes
that are free to move do so, until the cells' Jacobians are well above zero. A shift or a mid-side
offset that would still spoil a cell is shortened, or *limited*. It is tried again when the cells
there are next refined.

The *skin* is the set of facets that may be curved: on the boundary, between regions, or in a group.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nhcs_fem.mesh.curved.curved_shape import CurvedShape, TrueGeometry
from nhcs_fem.mesh.curved.freedom import NodeFreedom, Outlines
from nhcs_fem.mesh.curved.implicit import FacetSurfaces
from nhcs_fem.mesh.curved.offsets import (
    MAX_LIMITING_STEPS,
    SHRINK_FACTOR,
    SHRINK_STEPS,
    find_simplices_with_offsets,
    keep_significant_offsets,
    limit_offsets,
    prolong_offsets,
)
from nhcs_fem.mesh.curved.quadrics import Quadrics
from nhcs_fem.mesh.curved.untangle import untangle_midside_nodes, untangle_vertices
from nhcs_fem.mesh.geometry import compute_cell_metric
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.mesh.simplices import EdgeValues, Faces, edge_lengths, edge_pairs, find_edges, mask_of
from nhcs_fem.utils.arrays import BoolArray, FloatArray, IndexArray

# A cell keeps at least this fraction of the volume that it has with its new vertices on the chords.
MIN_VOLUME_FRACTION = 0.05
# A projection may move a mid-side node by at most this fraction of its edge's length, from where
# the coarse cell's quadratic map puts it. A longer move means that a surface is a bad fit.
MAX_CORRECTION = 0.2


@dataclass(frozen=True, eq=False)
class Subdivision:
    """A refined mesh whose new vertices still lie on the chords of the coarse mesh's edges."""

    mesh: Mesh
    parent_vertices: IndexArray  # (vertices, 2) the coarse vertices that each lies between
    skin_facets: IndexArray  # (facets, dimension) the children of the coarse skin's facets
    parent_facets: IndexArray  # (facets,) the row of the coarse skin that each came from

    @cached_property
    def is_new_vertex(self) -> BoolArray:
        """Whether each vertex is the middle of a coarse edge."""
        return np.asarray(self.parent_vertices[:, 0] != self.parent_vertices[:, 1])

    @cached_property
    def halved_edge_keys(self) -> IndexArray:
        """The keys of the coarse edges that were halved."""
        return EdgeValues.keys_of(self.parent_vertices[self.is_new_vertex])

    @cached_property
    def new_cells(self) -> IndexArray:
        """The vertices of the cells that came from splitting. Shape: (cells, corners)."""
        return np.asarray(self.mesh.cells[self.is_new_vertex[self.mesh.cells].any(axis=1)])

    @cached_property
    def is_on_new_cell(self) -> BoolArray:
        """Whether each vertex belongs to one of the `new_cells`."""
        return mask_of(self.new_cells, len(self.parent_vertices))

    @cached_property
    def is_new_facet(self) -> BoolArray:
        """Whether each of the `skin_facets` came from splitting."""
        return np.asarray(self.is_new_vertex[self.skin_facets].any(axis=1))

    def drop_halved_edges(self, coarse_values: EdgeValues) -> EdgeValues:
        """Return the values on those coarse edges that are edges of the refined mesh too."""
        survives = ~np.isin(coarse_values.keys, self.halved_edge_keys)
        return EdgeValues(coarse_values.keys[survives], coarse_values.values[survives])


def snap_to_true_surface(
    coarse_shape: CurvedShape, subdivision: Subdivision, outlines: Outlines
) -> Mesh:
    """Return a subdivided mesh with its nodes on the true surface, as far as its cells allow.

    Parameters
    ----------
    coarse_shape
        The shape of the mesh that was subdivided. It must have a true geometry.
    outlines
        The sets whose shapes must not change when nodes make room.
    """
    assert coarse_shape.true_geometry is not None
    original_vertex_count = coarse_shape.true_geometry.original_vertex_count
    straight = subdivision.mesh
    true_coordinates, true_offsets = _refine_true_geometry(coarse_shape, subdivision)
    freedom = NodeFreedom(
        coordinates=straight.coordinates,
        parent_vertices=subdivision.parent_vertices,
        skin_facets=subdivision.skin_facets,
        curved_edges=true_offsets.edges,
        original_vertex_count=original_vertex_count,
        outlines=outlines,
    )

    # A vertex follows the coarse cells' quadratic maps, unless it has a true position to try.
    has_true_position = mask_of(true_offsets.edges, len(true_coordinates))
    true_shifts = true_coordinates - straight.coordinates
    shifts = coarse_shape.midside_offsets[subdivision.parent_vertices]
    is_tried = has_true_position & subdivision.is_on_new_cell
    shifts[is_tried] = true_shifts[is_tried]
    shifts = _make_shifts_valid(straight, shifts, freedom)
    shortfalls = np.where(has_true_position[:, None], true_shifts - shifts, 0)
    geometry = straight.geometry.with_points(straight.points + shifts @ straight.frame)
    fine = replace(straight, geometry=geometry)

    offsets = _choose_offsets(coarse_shape, subdivision, true_offsets, fine.coordinates)
    fine_shape = CurvedShape(
        midside_offsets=_make_offsets_valid(fine, offsets, subdivision, freedom),
        skin_facets=subdivision.skin_facets,
        surface_of_facet=coarse_shape.surface_of_facet[subdivision.parent_facets],
        provenance=coarse_shape.provenance,
        points=fine.points,
        true_geometry=TrueGeometry(true_offsets, shortfalls, original_vertex_count),
        quadrics=_get_inherited_quadrics(coarse_shape),
        surface_fit=coarse_shape.surface_fit,
    )
    return fine.with_curved_shape(fine_shape)


def _get_inherited_quadrics(coarse_shape: CurvedShape) -> Quadrics | None:
    """Return the quadrics that a refined mesh inherits. Those of a moved mesh are its surfaces."""
    if coarse_shape.quadrics is None and isinstance(coarse_shape.surfaces, Quadrics):
        return coarse_shape.surfaces
    return coarse_shape.quadrics


def _refine_true_geometry(
    coarse_shape: CurvedShape, subdivision: Subdivision
) -> tuple[FloatArray, EdgeValues]:
    """Return the true positions of the refined skin's vertices, and its true mid-side offsets."""
    true_geometry = coarse_shape.true_geometry
    assert true_geometry is not None
    coarse_coordinates = subdivision.mesh.coordinates[~subdivision.is_new_vertex]
    coarse_coordinates = coarse_coordinates + true_geometry.shortfalls
    # In a flat face the true geometry is the limited one, whose nodes may have slid to make room.
    guesses = true_geometry.midside_offsets.with_fallback(coarse_shape.midside_offsets)

    halved_offsets = _project_halved_edges(coarse_shape, subdivision, guesses, coarse_coordinates)
    coarse_offsets = halved_offsets.with_fallback(guesses)
    parents = subdivision.parent_vertices
    coordinates = coarse_coordinates[parents].mean(axis=1) + coarse_offsets[parents]

    new_offsets = _project_new_edges(
        coarse_shape, subdivision, halved_offsets, coarse_offsets, coordinates
    )
    old_offsets = subdivision.drop_halved_edges(true_geometry.midside_offsets)
    return coordinates, new_offsets.with_fallback(old_offsets)


def _project_halved_edges(
    coarse_shape: CurvedShape,
    subdivision: Subdivision,
    guesses: EdgeValues,
    coarse_coordinates: FloatArray,
) -> EdgeValues:
    """Return the true offsets of the coarse skin's curved edges that were halved.

    Their nodes become the new vertices.
    """
    assert coarse_shape.true_geometry is not None
    assert coarse_shape.surfaces is not None
    split_facets = np.unique(subdivision.parent_facets[subdivision.is_new_facet])
    edges = find_edges(coarse_shape.skin_facets[split_facets])
    return _project_edges(
        coarse_shape.surfaces,
        coarse_shape.surface_of_facet[split_facets],
        edges,
        is_wanted=np.isin(EdgeValues.keys_of(edges.vertices), subdivision.halved_edge_keys),
        is_known_curved=coarse_shape.true_geometry.midside_offsets.find(edges.vertices) >= 0,
        guesses=guesses[edges.vertices],
        coordinates=coarse_coordinates,
    )


def _project_new_edges(
    coarse_shape: CurvedShape,
    subdivision: Subdivision,
    halved_offsets: EdgeValues,
    coarse_offsets: EdgeValues,
    coordinates: FloatArray,
) -> EdgeValues:
    """Return the true offsets of the refined skin's curved edges that have a new vertex."""
    assert coarse_shape.surfaces is not None
    is_new_facet = subdivision.is_new_facet
    edges = find_edges(subdivision.skin_facets[is_new_facet])
    # A new vertex has a higher number than any old one, so it is the second end of half an edge.
    parent_edges = subdivision.parent_vertices[edges.vertices[:, 1]]
    is_half_of_parent = (parent_edges == edges.vertices[:, :1]).any(axis=1)
    return _project_edges(
        coarse_shape.surfaces,
        coarse_shape.surface_of_facet[subdivision.parent_facets[is_new_facet]],
        edges,
        is_wanted=np.asarray(subdivision.is_new_vertex[edges.vertices].any(axis=1)),
        is_known_curved=is_half_of_parent & (halved_offsets.find(parent_edges) >= 0),
        guesses=prolong_offsets(coarse_offsets, edges.vertices, subdivision.parent_vertices),
        coordinates=coordinates,
    )


def _project_edges(
    surfaces: FacetSurfaces,
    surface_of_facet: IndexArray,
    edges: Faces,
    *,
    is_wanted: BoolArray,
    is_known_curved: BoolArray,
    guesses: FloatArray,
    coordinates: FloatArray,
) -> EdgeValues:
    """Return the true offsets of the wanted edges that are on a curved surface, or known curved.

    Parameters
    ----------
    surface_of_facet : (facets,)
    edges
        The edges of those facets.
    is_wanted, is_known_curved : (edges,)
    guesses : (edges, axes)
        Offsets to start from. An edge keeps its guess if the projection moves it implausibly far.
    coordinates : (vertices, axes)
        The true positions of the edges' ends.
    """
    is_curved_facet = surfaces.is_curved[surface_of_facet]
    is_on_curved_surface = mask_of(edges.of_simplex[is_curved_facet], len(edges.vertices))
    is_chosen = is_wanted & (is_known_curved | is_on_curved_surface)
    facets, sides = np.nonzero(is_chosen[edges.of_simplex])
    edge_indices = (np.cumsum(is_chosen) - 1)[edges.of_simplex[facets, sides]]
    chosen_edges = edges.vertices[is_chosen]
    guesses = guesses[is_chosen]
    offsets = surfaces.project_midside_nodes(
        surface_of_facet[facets], edge_indices, coordinates[chosen_edges.T], guesses
    )
    corrections = np.linalg.norm(offsets - guesses, axis=1)
    is_plausible = corrections < MAX_CORRECTION * edge_lengths(coordinates, chosen_edges)
    return EdgeValues.from_edges(chosen_edges, np.where(is_plausible[:, None], offsets, guesses))


def _make_shifts_valid(straight: Mesh, shifts: FloatArray, freedom: NodeFreedom) -> FloatArray:
    """Make room for the vertices' `shifts`, and shorten them where a cell is still too flat."""
    if not shifts.any():
        return shifts
    coordinates = straight.coordinates
    shifts = shifts + untangle_vertices(coordinates + shifts, straight.cells, coordinates, freedom)
    is_shifted = np.asarray(shifts.any(axis=1))
    cells = straight.cells[is_shifted[straight.cells].any(axis=1)]
    straight_volumes, _ = compute_cell_metric(coordinates, cells)
    min_volumes = MIN_VOLUME_FRACTION * straight_volumes
    for step in range(MAX_LIMITING_STEPS):
        volumes, _ = compute_cell_metric(coordinates + shifts, cells)
        is_too_flat = volumes < min_volumes
        if not is_too_flat.any():
            break
        if step < SHRINK_STEPS:
            shifts[cells[is_too_flat]] *= SHRINK_FACTOR
        else:
            shifts[cells[is_too_flat]] = 0
    return shifts


def _choose_offsets(
    coarse_shape: CurvedShape,
    subdivision: Subdivision,
    true_offsets: EdgeValues,
    coordinates: FloatArray,
) -> EdgeValues:
    """Take the true offsets near the new cells, and elsewhere those of the coarse cells."""
    coarse_offsets = coarse_shape.midside_offsets
    is_tried = subdivision.is_on_new_cell[true_offsets.edges].any(axis=1)
    new_edges = _find_new_edges_near(coarse_offsets.edges, subdivision)
    prolonged_offsets = prolong_offsets(coarse_offsets, new_edges, subdivision.parent_vertices)
    old_offsets = subdivision.drop_halved_edges(coarse_offsets)
    # Where an edge is listed twice, the first counts.
    offsets = EdgeValues.from_edges(
        np.vstack([true_offsets.edges[is_tried], new_edges, old_offsets.edges]),
        np.vstack([true_offsets.values[is_tried], prolonged_offsets, old_offsets.values]),
    )
    return keep_significant_offsets(offsets.edges, offsets.values, coordinates)


def _find_new_edges_near(coarse_edges: IndexArray, subdivision: Subdivision) -> IndexArray:
    """Find the new edges that may inherit an offset from some curved `coarse_edges`.

    They are those of the new cells in which some vertex has a parent vertex on such an edge.
    """
    is_on_coarse_edge = mask_of(coarse_edges, len(subdivision.parent_vertices))
    is_near = np.asarray(is_on_coarse_edge[subdivision.parent_vertices].any(axis=1))
    cells = subdivision.new_cells[is_near[subdivision.new_cells].any(axis=1)]
    pairs = edge_pairs(cells).reshape(-1, 2)
    return find_edges(pairs[subdivision.is_new_vertex[pairs].any(axis=1)]).vertices


def _make_offsets_valid(
    fine: Mesh, offsets: EdgeValues, subdivision: Subdivision, freedom: NodeFreedom
) -> EdgeValues:
    """Make room for the mid-side `offsets`, and limit those that would still spoil a cell."""
    suspects = np.flatnonzero(subdivision.is_on_new_cell[fine.cells].any(axis=1))
    suspects = suspects[find_simplices_with_offsets(offsets, fine.cells[suspects])]
    offsets = untangle_midside_nodes(fine.coordinates, fine.cells, suspects, offsets, freedom)
    offsets = keep_significant_offsets(offsets.edges, offsets.values, fine.coordinates)
    return limit_offsets(fine, offsets)
