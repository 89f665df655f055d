"""The curved shape of a mesh: which edges are curved, how much, and on which surfaces they lie.

A *mid-side offset* is the vector from the middle of a straight edge to its quadratic node. The
offsets of a mesh that was read come from its file's second-order nodes. If the file has none, they
come from quadrics that are fitted to its vertices. A refined or moved mesh is given its shape by
the code that makes it.

The *true* geometry has its nodes on the fitted surfaces. The equations are solved on the *limited*
geometry, whose offsets are shortened wherever a cell would come near to turning inside out. The
*skin* is the set of facets that may be curved: on the boundary, between regions, or in a group.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nhcs_fem.mesh.curved.implicit import FacetSurfaces
from nhcs_fem.mesh.curved.offsets import (
    compute_node_positions,
    find_simplices_with_offsets,
    keep_significant_offsets,
    limit_offsets,
)
from nhcs_fem.mesh.curved.patches import Patches, find_patches
from nhcs_fem.mesh.curved.quadrics import Quadrics, fit_to_nodes, fit_to_patches
from nhcs_fem.mesh.curved.surfaces import SurfaceFit
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.mesh.simplices import EdgeValues, edge_lengths, edge_pairs, find_rows, mask_of
from nhcs_fem.utils.arrays import BoolArray, FloatArray, IndexArray

# A file's edge is straight if its offset is below this fraction of its length. That is loose,
# because the file may have few digits.
FILE_STRAIGHT_TOLERANCE = 1e-4
# A quadric passes through a facet's mid-side nodes if it misses none by more than this fraction of
# the facet's largest offset.
ON_QUADRIC_TOLERANCE = 1e-4
# An edge counts as limited if its node misses its true position by this fraction of its length.
LIMITED_TOLERANCE = 1e-6


class LimitedEdges(NamedTuple):
    """The edges whose nodes are kept short of the true surface, so that their cells stay valid."""

    edges: IndexArray  # (edges, 2) ascending vertices
    relative_gaps: FloatArray  # (edges,) from the node to its true position, over the edge's length


@dataclass(frozen=True, eq=False)
class TrueGeometry:
    """Where the nodes of a mesh's skin would be if no cell had to be kept valid.

    Attributes
    ----------
    midside_offsets
        The offsets of the skin's curved edges, measured from the chords between the true vertices.
    shortfalls : (vertices, axes)
        The vector from each vertex to its true position. It is zero unless a refinement had to
        leave the vertex short.
    original_vertex_count
        The number of vertices of the unrefined mesh. They come first, and no refinement moves them.
    """

    midside_offsets: EdgeValues
    shortfalls: FloatArray
    original_vertex_count: int


@dataclass(frozen=True, eq=False)
class CurvedShape:
    """The curved shape of a mesh, in the mesh's coordinates.

    Attributes
    ----------
    midside_offsets
        The limited geometry, on which the cells are valid and the equations are solved.
    skin_facets : (facets, dimension)
        The vertices of the facets on the boundary and on the interfaces.
    surface_of_facet : (facets,)
        The number of each one's surface, both in `surfaces` and in `quadrics`.
    provenance
        How the shape was decided, in words for the user.
    points : (vertices, 3)
        The mesh's own points.
    true_geometry
        The geometry to which refinement returns. It is None if the straight cells are the body.
    quadrics
        A first approximation of the true surfaces. A straight-sided or moved mesh has none.
    surface_fit
        This gives the true surfaces. It is shared by all the refinements of a mesh.
    moved_coordinates : (vertices, axes), optional
        The coordinates of a moved mesh, whose surfaces are the quadrics through its nodes.
    """

    midside_offsets: EdgeValues
    skin_facets: IndexArray
    surface_of_facet: IndexArray
    provenance: str
    points: FloatArray
    true_geometry: TrueGeometry | None = None
    quadrics: Quadrics | None = None
    surface_fit: SurfaceFit | None = None
    moved_coordinates: FloatArray | None = None

    @cached_property
    def surfaces(self) -> FacetSurfaces | None:
        """The true surfaces, which are fitted when they are first needed."""
        if self.moved_coordinates is not None:
            return fit_to_nodes(self.skin_facets, self.moved_coordinates, self.midside_offsets)
        if self.surface_fit is not None:
            return self.surface_fit.surfaces
        return self.quadrics

    @cached_property
    def limited_edges(self) -> LimitedEdges:
        """The edges whose nodes are not on the true surface, and how far from it they are."""
        if self.true_geometry is None:
            return LimitedEdges(np.empty((0, 2), np.int64), np.empty(0))
        true_offsets = self.true_geometry.midside_offsets
        edges = true_offsets.edges
        chord_shortfalls = self.true_geometry.shortfalls[edges].mean(axis=1)
        gaps = chord_shortfalls + true_offsets.values - self.midside_offsets[edges]
        relative_gaps = np.linalg.norm(gaps, axis=1) / edge_lengths(self.points, edges)
        is_limited = relative_gaps > LIMITED_TOLERANCE
        return LimitedEdges(edges[is_limited], relative_gaps[is_limited])

    def node_positions(self, coordinates: FloatArray, simplices: IndexArray) -> FloatArray:
        """Return the positions of some simplices' nodes. Shape: (simplices, nodes, axes)."""
        return compute_node_positions(self.midside_offsets, coordinates, simplices)

    def true_midpoints(self, coordinates: FloatArray, ridges: IndexArray) -> FloatArray:
        """Return the point on the true surface at the middle of each edge (n, 2) or vertex (n, 1).

        The normals of two faces must be compared at these points. At the middle of a chord, which
        is off the surface, a torus has another normal.
        """
        midpoints = coordinates[ridges].mean(axis=1)
        if self.true_geometry is not None:
            shortfalls = self.true_geometry.shortfalls[ridges].mean(axis=1)
            midpoints += shortfalls + self.true_geometry.midside_offsets[ridges[:, [0, -1]]]
        return np.asarray(midpoints)

    def find_curved_simplices(self, simplices: IndexArray) -> IndexArray:
        """Return the rows of the simplices that have a curved edge."""
        return find_simplices_with_offsets(self.midside_offsets, simplices)


def get_curved_shape(mesh: Mesh) -> CurvedShape:
    """Return the curved shape of a mesh. One that was read is fitted once, when first needed."""
    if isinstance(mesh.true_shape, CurvedShape):
        return mesh.true_shape
    return mesh.setup.get("curved shape", lambda: _fit_curved_shape(mesh))


def straight_sided_shape(mesh: Mesh, provenance: str = "the polygon is the body") -> CurvedShape:
    """Return the shape that has no curved edges, so that the straight cells are the body."""
    no_offsets = EdgeValues.from_edges(np.empty((0, 2), np.int64), np.empty((0, len(mesh.frame))))
    return CurvedShape(
        midside_offsets=no_offsets,
        skin_facets=np.empty((0, mesh.dimension), np.int64),
        surface_of_facet=np.empty(0, np.int64),
        provenance=provenance,
        points=mesh.points,
    )


def find_facet_surfaces(curved_shape: CurvedShape, facets: IndexArray) -> IndexArray:
    """Return the number of each facet's surface, or -1 if the facet is not on the skin.

    The vertices of each of the `facets` must ascend.
    """
    skin_facets = np.sort(curved_shape.skin_facets, axis=1)
    order = np.lexsort(skin_facets.T[::-1])
    rows = find_rows(skin_facets[order], facets)
    return np.where(rows >= 0, curved_shape.surface_of_facet[order[rows]], -1)


def _fit_curved_shape(mesh: Mesh) -> CurvedShape:
    """Find the shape of a mesh as it was read, from whatever its file gives."""
    if mesh.is_surface_in_space:
        return straight_sided_shape(mesh, "a surface in space keeps its flat triangles")
    patches = find_patches(mesh)
    file_offsets = mesh.file_geometry.midside_offsets
    if file_offsets is None:
        return _fit_to_vertices(mesh, patches)
    return _fit_to_file_nodes(mesh, patches, file_offsets)


def _fit_to_vertices(mesh: Mesh, patches: Patches) -> CurvedShape:
    """Find the shape of a first-order mesh, by putting its mid-side nodes on fitted quadrics."""
    quadrics, is_exact = fit_to_patches(patches)
    surface_of_facet = np.arange(len(patches.facets))
    edges, edge_offsets = quadrics.compute_offsets(
        patches.facets, surface_of_facet, mesh.coordinates
    )
    offsets = keep_significant_offsets(edges, edge_offsets, mesh.coordinates)
    facet_offsets = offsets[edge_pairs(patches.facets)]
    fit = SurfaceFit(patches, facet_offsets, quadrics, is_exact, is_second_order=False)
    if patches.has_entity.all():
        evidence = "the file's geometric entities"
    elif patches.has_entity.any():
        evidence = "the file's geometric entities and the angles between facets"
    else:
        evidence = "the angles between facets"
    provenance = f"fitted to the vertices of smooth patches, told by {evidence}"
    return _build_unrefined_shape(mesh, offsets, fit, provenance)


def _fit_to_file_nodes(mesh: Mesh, patches: Patches, offsets_in_space: EdgeValues) -> CurvedShape:
    """Find the shape of a second-order mesh, whose mid-side nodes are the file's own.

    The nodes of one facet do not determine a cylinder's quadric. So a facet takes the quadric that
    is fitted to the vertices of its patch, wherever that passes through its nodes.
    """
    facets = patches.facets
    file_offsets = EdgeValues(offsets_in_space.keys, offsets_in_space.values @ mesh.frame.T)
    offsets = keep_significant_offsets(
        file_offsets.edges, file_offsets.values, mesh.coordinates, FILE_STRAIGHT_TOLERANCE
    )
    patch_quadrics, _ = fit_to_patches(patches)
    is_exact = _pass_through_nodes(patch_quadrics, patches, offsets)
    quadrics = fit_to_nodes(facets, mesh.coordinates, offsets)
    quadrics.copy_rows(is_exact, patch_quadrics, is_exact)
    facet_offsets = file_offsets[edge_pairs(facets)]
    fit = SurfaceFit(patches, facet_offsets, quadrics, is_exact, is_second_order=True)
    return _build_unrefined_shape(mesh, offsets, fit, "from the file's second-order nodes")


def _pass_through_nodes(quadrics: Quadrics, patches: Patches, offsets: EdgeValues) -> BoolArray:
    """Return whether each facet's quadric passes through that facet's mid-side nodes."""
    pairs = edge_pairs(patches.facets)
    facet_count, edges_per_facet, _ = pairs.shape
    facet_offsets = offsets[pairs]
    nodes = patches.coordinates[pairs].mean(axis=2) + facet_offsets
    facet_of_node = np.arange(facet_count).repeat(edges_per_facet)
    values, _ = quadrics.evaluate(facet_of_node, nodes.reshape(-1, nodes.shape[2]))
    misfits = np.abs(values).reshape(facet_count, -1).max(axis=1)
    return np.asarray(misfits < ON_QUADRIC_TOLERANCE * np.abs(facet_offsets).max(axis=(1, 2)))


def _build_unrefined_shape(
    mesh: Mesh, offsets: EdgeValues, fit: SurfaceFit, provenance: str
) -> CurvedShape:
    """Build the shape of a mesh as it was read, from `offsets` that are not yet limited."""
    facets = fit.patches.facets
    rows = offsets.find(edge_pairs(facets))
    is_on_skin = mask_of(rows[rows >= 0], len(offsets.keys))
    true_geometry = TrueGeometry(
        midside_offsets=EdgeValues(offsets.keys[is_on_skin], offsets.values[is_on_skin]),
        shortfalls=np.zeros(mesh.coordinates.shape),
        original_vertex_count=len(mesh.points),
    )
    return CurvedShape(
        midside_offsets=limit_offsets(mesh, offsets),
        skin_facets=facets,
        surface_of_facet=np.arange(len(facets)),
        provenance=provenance,
        points=mesh.points,
        true_geometry=true_geometry,
        quadrics=fit.quadrics,
        surface_fit=fit,
    )
