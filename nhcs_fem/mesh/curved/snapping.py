"""Taking a refined mesh onto the true surface.

The true geometry is refined first, with no regard to the cells. The vertices and then the mid-side nodes go to their
true positions, and the free nodes around them make room. Whatever would still spoil a cell is limited, and is tried
again when the cells there are next refined.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nhcs_fem.mesh.curved.curved_shape import (
    EASING_FACTOR,
    EASINGS,
    CurvedShape,
    TrueGeometry,
    carried,
    eased,
    significant,
)
from nhcs_fem.mesh.curved.freedom import Freedom, Outlines
from nhcs_fem.mesh.curved.implicit import FacetSurfaces
from nhcs_fem.mesh.curved.quadrics import Quadrics
from nhcs_fem.mesh.curved.untangle import bends_for_room, shifts_for_room
from nhcs_fem.mesh.geometry import compute_cell_metric
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.mesh.simplices import EdgeValues, find_edges, local_faces
from nhcs_fem.utils.arrays import Array

LEAST_VOLUME = 0.05  # of what a child would have if its new vertices lay on the chords
# Of an edge's length. If its surfaces meet further than this from its parent's quadratic map, one of them is a bad fit.
LARGEST_CORRECTION = 0.2


@dataclass(frozen=True, eq=False)
class Subdivision:
    """A refined mesh whose new vertices still lie on the chords of the coarse one's edges."""

    mesh: Mesh
    between: (
        Array  # (vertices, 2) the coarse vertices that each lies between. An old one is its own two
    )
    facets: Array  # the children of the coarse skin's
    facet_parents: Array

    @cached_property
    def is_new(self) -> Array:
        """Whether each vertex is."""
        return np.asarray(self.between[:, 0] != self.between[:, 1])

    @cached_property
    def split_edges(self) -> Array:
        """The coarse edges that were halved, in the order of the new vertices, which is ascending."""
        return np.asarray(self.between[self.is_new])

    @cached_property
    def children(self) -> Array:
        """The vertices of the cells that came from splitting. Shape: (cells, corners)."""
        return np.asarray(self.mesh.cells[self.is_new[self.mesh.cells].any(axis=1)])

    @cached_property
    def is_touched(self) -> Array:
        """Whether each vertex belongs to one of those cells."""
        return np.bincount(self.children.ravel(), minlength=len(self.between)) > 0

    def surviving(self, values: EdgeValues) -> EdgeValues:
        """Drop the edges that were halved."""
        survives = ~np.isin(values.keys, EdgeValues.keys_of(self.split_edges))
        return EdgeValues(values.keys[survives], values.values[survives])


def follow_surface(curves: CurvedShape, subdivision: Subdivision, outlines: Outlines) -> Mesh:
    """Return the subdivided mesh with its nodes on the true surface of the coarse `curves`, as far as cells allow."""
    assert curves.true_geometry is not None
    straight = subdivision.mesh
    true_x, true_bends = _refine_true_geometry(curves, subdivision)
    original_vertices = curves.true_geometry.original_vertices
    freedom = Freedom(
        straight.coordinates,
        subdivision.between,
        subdivision.facets,
        true_bends.edges,
        original_vertices,
        outlines,
    )
    has_true_position = np.bincount(true_bends.edges.ravel(), minlength=len(true_x)) > 0

    shifts = curves.midside_offsets[subdivision.between]
    is_tried = has_true_position & subdivision.is_touched
    shifts[is_tried] = (true_x - straight.coordinates)[is_tried]
    shifts = _valid_shifts(straight, shifts, freedom)
    shortfalls = (true_x - straight.coordinates - shifts) * has_true_position[:, None]
    fine = replace(straight, points=straight.points + shifts @ straight.frame)
    vars(fine)["frame"] = straight.frame

    fine_curves = CurvedShape(
        _wanted_bends(curves, subdivision, true_bends, fine.coordinates),
        subdivision.facets,
        _quadrics(curves),
        curves.surface_of_facet[subdivision.facet_parents],
        curves.provenance,
        fine.points,
        TrueGeometry(true_bends, shortfalls, original_vertices),
        curves.surface_fit,
    )
    suspects = np.flatnonzero(subdivision.is_touched[fine.cells].any(axis=1))
    suspects = suspects[fine_curves.find_curved_simplices(fine.cells[suspects])]
    bends = bends_for_room(
        fine.coordinates, fine.cells, suspects, fine_curves.midside_offsets, freedom
    )
    bends = significant(bends.edges, bends.values, fine.coordinates)
    return fine.with_curved_shape(eased(fine, replace(fine_curves, midside_offsets=bends)))


def _quadrics(curves: CurvedShape) -> Quadrics | None:
    """Return the quadrics that a refined mesh inherits. Those of a moved mesh are its surfaces."""
    if curves.quadrics is None and isinstance(curves.surfaces, Quadrics):
        return curves.surfaces
    return curves.quadrics


def _refine_true_geometry(
    curves: CurvedShape, subdivision: Subdivision
) -> tuple[Array, EdgeValues]:
    """Return the true positions of the refined skin's vertices, and the true mid-side offsets of its curved edges."""
    surfaces = curves.surfaces
    true = curves.true_geometry
    assert surfaces is not None
    assert true is not None
    coarse_x = subdivision.mesh.coordinates[~subdivision.is_new] + true.shortfalls
    # In a flat face the true geometry is the limited one, whose nodes may have slid to make room.
    guesses = _merged(true.midside_offsets, curves.midside_offsets)

    is_child = subdivision.is_new[subdivision.facets].any(axis=1)
    parents = np.unique(subdivision.facet_parents[is_child])
    edges, edges_of_facet = find_edges(curves.skin_facets[parents])
    is_split = np.isin(EdgeValues.keys_of(edges), EdgeValues.keys_of(subdivision.split_edges))
    is_true = is_split & (true.midside_offsets.find(edges) >= 0)
    surface_of = curves.surface_of_facet[parents]
    split = _on_surfaces(
        surfaces, surface_of, edges, edges_of_facet, is_split, is_true, guesses[edges], coarse_x
    )
    true_x = (
        coarse_x[subdivision.between].mean(axis=1) + _merged(split, guesses)[subdivision.between]
    )

    edges, edges_of_facet = find_edges(subdivision.facets[is_child])
    is_new = np.asarray(subdivision.is_new[edges].any(axis=1))
    parent_edges = subdivision.between[edges[:, 1]]
    is_half = (parent_edges == edges[:, :1]).any(axis=1)
    is_true = is_new & is_half & (split.find(parent_edges) >= 0)
    surface_of = curves.surface_of_facet[subdivision.facet_parents[is_child]]
    offsets = carried(_merged(split, guesses), edges, subdivision.between)
    new = _on_surfaces(
        surfaces, surface_of, edges, edges_of_facet, is_new, is_true, offsets, true_x
    )
    return true_x, _merged(new, subdivision.surviving(true.midside_offsets))


def _on_surfaces(
    surfaces: FacetSurfaces,
    surface_of: Array,
    edges: Array,
    edges_of_facet: Array,
    is_wanted: Array,
    is_curved: Array,
    guesses: Array,
    x: Array,
) -> EdgeValues:
    """Return the true offsets of the wanted edges that lie on a curved surface, or are known to be curved."""
    is_on_curved_surface = (
        np.bincount(edges_of_facet[surfaces.is_curved[surface_of]].ravel(), minlength=len(edges))
        > 0
    )
    is_chosen = is_wanted & (is_curved | is_on_curved_surface)
    facets, sides = np.nonzero(is_chosen[edges_of_facet])
    owners = (np.cumsum(is_chosen) - 1)[edges_of_facet[facets, sides]]
    chosen = edges[is_chosen]
    guesses = guesses[is_chosen]
    offsets = surfaces.bends_onto(surface_of[facets], owners, x[chosen.T], guesses)
    lengths = np.linalg.norm(x[chosen[:, 1]] - x[chosen[:, 0]], axis=1)
    is_plausible = np.linalg.norm(offsets - guesses, axis=1) < LARGEST_CORRECTION * lengths
    return EdgeValues.from_edges(chosen, np.where(is_plausible[:, None], offsets, guesses))


def _merged(preferred: EdgeValues, others: EdgeValues) -> EdgeValues:
    return EdgeValues.from_edges(
        np.vstack([preferred.edges, others.edges]), np.vstack([preferred.values, others.values])
    )


def _valid_shifts(straight: Mesh, shifts: Array, freedom: Freedom) -> Array:
    """Return the vertices' `shifts`, with room made for them, and shortened where a cell would still be too flat."""
    x = straight.coordinates
    if not shifts.any():
        return shifts
    shifts = shifts + shifts_for_room(x + shifts, straight.cells, x, freedom)
    cells = straight.cells[np.asarray(shifts.any(axis=1))[straight.cells].any(axis=1)]
    least_volumes = LEAST_VOLUME * compute_cell_metric(x, cells)[0]
    for easing in range(4 * EASINGS):
        is_flat = compute_cell_metric(x + shifts, cells)[0] < least_volumes
        if not is_flat.any():
            break
        if easing < EASINGS:
            shifts[cells[is_flat]] *= EASING_FACTOR
        else:
            shifts[cells[is_flat]] = 0
    return shifts


def _wanted_bends(
    curves: CurvedShape, subdivision: Subdivision, true_bends: EdgeValues, x: Array
) -> EdgeValues:
    """Return the true offsets near the refined cells, and elsewhere those of the coarse cells' quadratic maps."""
    is_tried = subdivision.is_touched[true_bends.edges].any(axis=1)
    is_bent = np.bincount(curves.midside_offsets.edges.ravel(), minlength=len(x)) > 0
    is_beside_bent = np.asarray(is_bent[subdivision.between].any(axis=1))
    children = subdivision.children[is_beside_bent[subdivision.children].any(axis=1)]
    pairs = children[:, local_faces(children.shape[1], 1)].reshape(-1, 2)
    new_edges = find_edges(pairs[subdivision.is_new[pairs].any(axis=1)])[0]
    old = subdivision.surviving(curves.midside_offsets)
    edges = [true_bends.edges[is_tried], new_edges, old.edges]
    offsets = [
        true_bends.values[is_tried],
        carried(curves.midside_offsets, new_edges, subdivision.between),
        old.values,
    ]
    wanted = EdgeValues.from_edges(np.vstack(edges), np.vstack(offsets))
    return significant(wanted.edges, wanted.values, x)
