"""A mesh's curved edges: from its file's own nodes or from a fit, and limited so that its cells stay valid."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from nhcs_fem.mesh.curved.element import (
    compute_curved_metric,
    facet_normals,
    jacobian_check_points,
    node_corner_pairs,
)
from nhcs_fem.mesh.curved.implicit import FacetSurfaces
from nhcs_fem.mesh.curved.patches import find_patches
from nhcs_fem.mesh.curved.quadrics import Quadrics, fit_to_nodes, fit_to_patches
from nhcs_fem.mesh.curved.surfaces import SurfaceFit
from nhcs_fem.mesh.mesh import FileGeometry, Mesh
from nhcs_fem.mesh.simplices import EdgeValues, find_rows, local_faces
from nhcs_fem.utils.arrays import Array

STRAIGHT = 1e-9  # of an edge's length: a middle that is nearer than this to its chord's lies on it
STRAIGHT_IN_FILES = 1e-4  # the same for a file's own nodes, which may have few digits
ON_SURFACE = 1e-4  # of a bend
LEAST_JACOBIAN = 0.1  # of the straight cell's, anywhere in a curved one
NOTICEABLE = (
    1e-6  # of an edge's length: a node that is nearer than this to its true position is not limited
)
EASINGS = 12  # steps, after which an offset that still spoils a cell is dropped
EASING_FACTOR = 0.75  # of an offset, at each of those steps


class LimitedEdges(NamedTuple):
    """The edges of a mesh that are kept short of the true surface, so that their cells stay valid."""

    edges: Array  # (edges, 2) ascending vertices
    relative_gaps: Array  # (edges,) the distance from each one's node to the true surface, over the edge's length


@dataclass(frozen=True, eq=False)
class TrueGeometry:
    """Where the nodes of a mesh's skin would be if no cell had to be kept valid."""

    midside_offsets: EdgeValues  # the mid-side offsets of the skin's curved edges, from the chords between the true vertices
    shortfalls: Array  # (vertices, axes) from each vertex to its true position: zero unless refinement left it short
    original_vertices: (
        int  # how many the unrefined mesh had. These come first, and refinement never moves them
    )


@dataclass(frozen=True, eq=False)
class CurvedShape:
    """The curved shape of a mesh, in the mesh's coordinates.

    `bends` is the limited geometry, on which the cells are valid and the equations are solved. `true` and `surfaces`
    are the true geometry, to which refinement returns.
    """

    midside_offsets: EdgeValues  # from the middle of each curved edge's chord to its node
    skin_facets: Array  # of the skin, which is the boundary and the interfaces
    quadrics: Quadrics | None  # None if the polygon is the body
    surface_of_facet: (
        Array  # (facets,) the number of each one's quadric, and of its surface in `surfaces`
    )
    provenance: str  # how this was decided
    points: Array  # the mesh's own, in space
    true_geometry: TrueGeometry | None = None  # None if the polygon is the body
    surface_fit: SurfaceFit | None = None  # shared by all the refinements of a mesh
    moved: Array | None = (
        None  # the vertices of a moved mesh, whose quadrics are fitted to its nodes when needed
    )

    @cached_property
    def surfaces(self) -> FacetSurfaces | None:
        """The true surfaces, which are fitted when they are first needed."""
        if self.moved is not None:
            return _through_nodes(self.skin_facets, self.moved, self.midside_offsets)
        if self.surface_fit is not None:
            return self.surface_fit.surfaces
        return self.quadrics

    @cached_property
    def limited_edges(self) -> LimitedEdges:
        """The edges of this mesh whose nodes are not on the true surface, and how far from it they are."""
        if self.true_geometry is None:
            return LimitedEdges(np.empty((0, 2), np.int64), np.empty(0))
        edges = self.true_geometry.midside_offsets.edges
        gaps = (
            self.true_geometry.shortfalls[edges].mean(axis=1)
            + self.true_geometry.midside_offsets.values
            - self.midside_offsets[edges]
        )
        lengths = np.linalg.norm(self.points[edges[:, 1]] - self.points[edges[:, 0]], axis=1)
        relative_gaps = np.linalg.norm(gaps, axis=1) / lengths
        is_limited = relative_gaps > NOTICEABLE
        return LimitedEdges(edges[is_limited], relative_gaps[is_limited])

    def node_positions(self, x: Array, simplices: Array) -> Array:
        """The positions of some simplices' quadratic nodes. Shape: (simplices, nodes, axes)."""
        pairs = simplices[:, node_corner_pairs(simplices.shape[1] - 1)]
        return np.asarray((x[pairs[..., 0]] + x[pairs[..., 1]]) / 2 + self.midside_offsets[pairs])

    def true_midpoints(self, x: Array, ridges: Array) -> Array:
        """Return the middles of some of the skin's edges (ridges, 2), or its vertices (ridges, 1), on the true surface.

        Two faces are tangent only there: at the middle of a chord, a torus has another normal.
        """
        middles = x[ridges].mean(axis=1)
        if self.true_geometry is not None:
            middles += (
                self.true_geometry.shortfalls[ridges].mean(axis=1)
                + self.true_geometry.midside_offsets[ridges[:, [0, -1]]]
            )
        return np.asarray(middles)

    def find_curved_simplices(self, simplices: Array) -> Array:
        """The rows of those that have a curved edge."""
        near = self.midside_offsets.find_nearby_simplices(simplices)
        pairs = simplices[near][:, local_faces(simplices.shape[1], 1)]
        return np.asarray(near[(self.midside_offsets.find(pairs) >= 0).any(axis=1)])


_found: WeakKeyDictionary[Mesh, CurvedShape] = WeakKeyDictionary()


def straight_sided_shape(mesh: Mesh, basis: str = "the polygon is the body") -> CurvedShape:
    """No curves at all."""
    none = np.empty((0, mesh.dimension), np.int64)
    bends = EdgeValues.from_edges(none[:, :2], np.empty((0, len(mesh.frame))))
    return CurvedShape(
        bends,
        none,
        quadrics=None,
        surface_of_facet=none[:, 0],
        provenance=basis,
        points=mesh.points,
    )


def get_curved_shape(mesh: Mesh) -> CurvedShape:
    """Worked out once for each mesh."""
    if isinstance(mesh.true_shape, CurvedShape):
        return mesh.true_shape
    if mesh not in _found:
        hints = mesh.true_shape if isinstance(mesh.true_shape, FileGeometry) else FileGeometry()
        if mesh.is_surface_in_space:
            _found[mesh] = straight_sided_shape(mesh, "a surface in space keeps its flat triangles")
        else:
            _found[mesh] = eased(
                mesh, _from_nodes(mesh, hints) if hints.midside_offsets else _fitted(mesh, hints)
            )
    return _found[mesh]


def _from_nodes(mesh: Mesh, hints: FileGeometry) -> CurvedShape:
    """One facet's nodes do not fix a cylinder's quadric. So its patch's is taken, wherever that passes through them."""
    assert hints.midside_offsets
    patches = find_patches(mesh, hints.entities)
    facets = patches.facets
    x = mesh.coordinates
    file_bends = replace(hints.midside_offsets, values=hints.midside_offsets.values @ mesh.frame.T)
    bends = significant(file_bends.edges, file_bends.values, x, STRAIGHT_IN_FILES)
    pairs = facets[:, local_faces(facets.shape[1], 1)]
    offsets = bends[pairs]
    middles = (x[pairs].mean(axis=2) + offsets).reshape(-1, x.shape[1])
    patch_quadrics, _ = fit_to_patches(patches)
    levels, _ = patch_quadrics.evaluate(np.arange(len(facets)).repeat(pairs.shape[1]), middles)
    passes = np.abs(levels).reshape(len(facets), -1).max(axis=1) < ON_SURFACE * np.abs(offsets).max(
        axis=(1, 2)
    )
    quadrics = _through_nodes(facets, x, bends)
    quadrics.copy_rows(passes, patch_quadrics, passes)
    fit = SurfaceFit(patches, file_bends[pairs], quadrics, passes, is_second_order=True)
    return _unrefined(mesh, bends, fit, "from the file's second-order nodes")


def _unrefined(mesh: Mesh, bends: EdgeValues, fit: SurfaceFit, basis: str) -> CurvedShape:
    """Make the curves of a mesh as it was read, before any edge is limited."""
    facets = fit.patches.facets
    rows = bends.find(facets[:, local_faces(facets.shape[1], 1)])
    on_skin = np.bincount(rows[rows >= 0], minlength=len(bends.keys)) > 0
    skin_bends = EdgeValues(bends.keys[on_skin], bends.values[on_skin])
    true = TrueGeometry(
        skin_bends, np.zeros(mesh.coordinates.shape), original_vertices=len(mesh.points)
    )
    return CurvedShape(
        bends, facets, fit.quadrics, np.arange(len(facets)), basis, mesh.points, true, fit
    )


def _through_nodes(facets: Array, x: Array, bends: EdgeValues) -> Quadrics:
    return fit_to_nodes(
        facets, x, facet_normals(x[facets]), bends[facets[:, local_faces(facets.shape[1], 1)]]
    )


def find_facet_surfaces(curves: CurvedShape, facets: Array) -> Array:
    """The quadric of each of some facets, whose vertices ascend; −1 for one that is not on the skin."""
    own = np.sort(curves.skin_facets, axis=1)
    order = np.lexsort(own.T[::-1])
    rows = find_rows(own[order], facets)
    return np.where(rows >= 0, curves.surface_of_facet[order[rows]], -1)


def _fitted(mesh: Mesh, hints: FileGeometry) -> CurvedShape:
    patches = find_patches(mesh, hints.entities)
    quadrics, is_exact = fit_to_patches(patches)
    each = np.arange(len(patches.facets))
    bends = significant(*quadrics.bends(patches.facets, each, patches.x), patches.x)
    told = "the file's geometric entities" if patches.named.all() else "the angles between facets"
    told = (
        f"the file's geometric entities and {told}" if 0 < patches.named.sum() < len(each) else told
    )
    offsets = bends[patches.facets[:, local_faces(mesh.dimension, 1)]]
    fit = SurfaceFit(patches, offsets, quadrics, is_exact, is_second_order=False)
    return _unrefined(mesh, bends, fit, f"fitted to the vertices of smooth patches, told by {told}")


def significant(edges: Array, offsets: Array, x: Array, share: float = STRAIGHT) -> EdgeValues:
    sizes, lengths = (
        np.linalg.norm(offsets, axis=1),
        np.linalg.norm(x[edges[:, 1]] - x[edges[:, 0]], axis=1),
    )
    kept = (share * lengths < sizes) & (sizes < lengths)
    return EdgeValues.from_edges(edges[kept], offsets[kept])


def eased(mesh: Mesh, curves: CurvedShape) -> CurvedShape:
    """Bend less wherever a cell would come near to turning inside out."""
    cells, dim = curves.find_curved_simplices(mesh.cells), mesh.dimension
    places, bends = jacobian_check_points(dim), curves.midside_offsets
    pairs = mesh.cells[cells][:, local_faces(dim + 1, 1)]
    # A bend can change the Jacobian by at most this share, which clears most cells at once.
    steepness = np.linalg.norm(mesh.barycentric_gradients[cells], axis=2).max(axis=1)
    risky = 8 * np.linalg.norm(bends[pairs], axis=2).max(axis=1, initial=0) * steepness > 0.4
    cells, rows, shares = cells[risky], bends.find(pairs[risky]), np.ones(len(bends.values))
    trial, active = curves, np.arange(len(cells))
    for turn in range(4 * EASINGS):
        volumes = compute_curved_metric(
            trial.node_positions(mesh.coordinates, mesh.cells[cells[active]]), places
        )[0]
        bad = active[volumes.min(axis=1) < LEAST_JACOBIAN * mesh.volumes[cells[active]]]
        if not len(bad):
            break
        changed = np.setdiff1d(rows[bad], [-1])
        shares[changed] *= EASING_FACTOR if turn < EASINGS else 0
        trial = replace(
            curves, midside_offsets=replace(bends, values=bends.values * shares[:, None])
        )
        active = np.flatnonzero(np.isin(rows, changed).any(axis=1))
    return trial


def carried(old: EdgeValues, edges: Array, between: Array) -> Array:
    """Return the mid-side offsets that some edges of a refined mesh have under their parents' quadratic maps.

    Each vertex of that mesh lies `between` two of the coarse one's, whose offsets are `old`.
    """
    starts = between[edges[:, 0]]
    stops = between[edges[:, 1]]
    across = sum(old[np.column_stack([start, stop])] for start in starts.T for stop in stops.T)
    return np.asarray((across - old[starts] - old[stops]) / 4)
