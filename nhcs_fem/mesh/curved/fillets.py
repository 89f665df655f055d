"""Finding the narrow strips of a first-order mesh that may be fillets, each meshed as a single chamfer."""

import numpy as np

from nhcs_fem.mesh.curved.curved_shape import find_facet_surfaces, get_curved_shape
from nhcs_fem.mesh.curved.element import facet_normals
from nhcs_fem.mesh.curved.implicit import normalised
from nhcs_fem.mesh.curved.patches import Ridges
from nhcs_fem.mesh.mesh import Mesh, label_components
from nhcs_fem.mesh.simplices import concatenate_ranges
from nhcs_fem.utils.arrays import Array

# A chord across a fillet meets each wall at half the fillet's angle: 45° between walls at a right angle.
LEAST_TURN = np.radians(12)  # a shallower edge has too weak a peak to matter
MOST_TURN = np.radians(75)  # a sharper one is a corner, such as that at the bottom of a slot
ASYMMETRY = np.radians(
    25
)  # between the turns at a strip's two edges, to which a coarse round wall adds its own
FACING = np.cos(np.radians(60))  # a strip's edges lie on opposite sides of it, to within this angle


def find_unresolved_fillets(mesh: Mesh) -> Array:
    """Return the vertices on the concave edges of strips that may be fillets which the mesh's file cannot show.

    A first-order file shows a fillet that is one cell wide as a chamfer, whose two edges are re-entrant corners. Such a
    strip has all its vertices on those two edges, and the boundary turns inwards at both by about the same angle, from
    12° to 75°. A real chamfer that is one cell wide looks the same, and is returned too. A wider chamfer, a sharp inner
    corner, and a fillet that is fitted as a curve are not. Nothing is returned for a second-order file.

    Parameters
    ----------
    mesh
        As it was read. A refined mesh keeps the vertices' numbers, so the answer holds for it too.

    Returns
    -------
    vertices : (count,)
        In ascending order.
    """
    if mesh.is_second_order or mesh.is_surface_in_space:
        return np.empty(0, np.int64)
    outer = np.flatnonzero(mesh.cells_per_facet == 1)
    facets = mesh.facets[0][outer]
    ridges = Ridges.from_facets(facets, mesh.coordinates)
    creases = np.flatnonzero(_are_creases(mesh, outer, ridges))

    # Each crease borders two facets. The far vertex of one in a strip lies on the strip's other crease.
    crease_of = creases.repeat(2)
    facet_of = ridges.facet_pairs[creases].ravel()
    far_vertices = facets[facet_of].sum(axis=1) - ridges.vertices[crease_of].sum(axis=1)
    inward = _inward_directions(mesh.coordinates, ridges.vertices[crease_of], far_vertices)
    near, far = _matches(far_vertices, ridges.vertices[crease_of])
    face_of = label_components(np.delete(ridges.facet_pairs, creases, axis=0), len(facets))
    is_strip = face_of[facet_of[near]] == face_of[facet_of[far]]
    is_strip &= (inward[near] * inward[far]).sum(axis=1) < -FACING
    is_strip &= np.abs(ridges.angles[crease_of[near]] - ridges.angles[crease_of[far]]) < ASYMMETRY
    strip_edges = np.unique(crease_of[np.concatenate([near[is_strip], far[is_strip]])])
    return np.unique(ridges.vertices[strip_edges[_stay_sharp(mesh, facets, ridges, strip_edges)]])


def _are_creases(mesh: Mesh, outer: Array, ridges: Ridges) -> Array:
    """Return whether each ridge of the `outer` facets is a shallow inner edge."""
    x = mesh.coordinates
    facets = mesh.facets[0][outer]
    normals = facet_normals(x[facets])
    outward = x[facets[:, 0]] - x[mesh.cells[mesh.cell_of_facet[outer]]].mean(axis=1)
    normals *= np.sign((normals * outward).sum(axis=1, keepdims=True))
    first, second = ridges.facet_pairs.T
    rises = ((x[facets[second]].mean(axis=1) - x[ridges.vertices[:, 0]]) * normals[first]).sum(
        axis=1
    )
    return np.asarray((rises > 0) & (ridges.angles > LEAST_TURN) & (ridges.angles < MOST_TURN))


def _stay_sharp(mesh: Mesh, facets: Array, ridges: Ridges, chosen: Array) -> Array:
    """Return whether each of the `chosen` ridges is still an edge between the surfaces that are fitted to the mesh."""
    curves = get_curved_shape(mesh)
    if not len(chosen) or curves.surfaces is None:
        return np.ones(len(chosen), dtype=bool)
    middles = curves.true_midpoints(mesh.coordinates, ridges.vertices[chosen])
    surface_of = find_facet_surfaces(curves, facets)[ridges.facet_pairs[chosen]]
    first, second = (curves.surfaces.unit_normals(side, middles) for side in surface_of.T)
    return np.asarray(np.abs((first * second).sum(axis=1)) < np.cos(LEAST_TURN))


def _inward_directions(x: Array, ridge_vertices: Array, far_vertices: Array) -> Array:
    """Return the unit vectors that lead from ridges into their facets, square to the ridges."""
    arms = x[far_vertices] - x[ridge_vertices[:, 0]]
    along = normalised(x[ridge_vertices[:, -1]] - x[ridge_vertices[:, 0]])
    return normalised(arms - along * (arms * along).sum(axis=1, keepdims=True))


def _matches(vertices: Array, ridge_vertices: Array) -> tuple[Array, Array]:
    """Return all the pairs (i, j) for which `vertices[i]` is one of `ridge_vertices[j]`."""
    order = np.argsort(ridge_vertices.ravel())
    ascending = ridge_vertices.ravel()[order]
    starts = np.searchsorted(ascending, vertices)
    counts = np.searchsorted(ascending, vertices, side="right") - starts
    return np.arange(len(vertices)).repeat(counts), order[
        concatenate_ranges(starts, counts)
    ] // ridge_vertices.shape[1]
