"""Finding the narrow strips of a first-order mesh that may be fillets.

A first-order file shows a fillet that is one cell wide as a chamfer. The chamfer's two edges are
*creases*: re-entrant corners with a shallow angle. The stress is singular there, though that of the
real part is not.

A *ridge* is where two boundary facets meet: a vertex in the plane, or an edge in space.
"""

import numpy as np

from nhcs_fem.mesh.curved.curved_shape import find_facet_surfaces, get_curved_shape
from nhcs_fem.mesh.curved.element import facet_normals
from nhcs_fem.mesh.curved.implicit import normalise
from nhcs_fem.mesh.curved.patches import Ridges
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.mesh.simplices import concatenate_ranges
from nhcs_fem.mesh.topology import label_components
from nhcs_fem.utils.arrays import BoolArray, FloatArray, IndexArray

# A chord across a fillet meets each wall at half the fillet's angle, which is 45° between walls at
# a right angle.
MIN_CREASE_ANGLE = np.radians(12)  # A shallower edge has too weak a stress peak to matter.
MAX_CREASE_ANGLE = np.radians(75)  # A sharper edge is a corner, as at the bottom of a slot.
# The angles at a strip's two creases may differ by this much, since the facets of a coarsely meshed
# round wall add an angle of their own.
MAX_ASYMMETRY = np.radians(25)
# A strip's two creases lie on opposite sides of it, to within the angle that has this cosine.
OPPOSITE_COSINE = np.cos(np.radians(60))


def find_unresolved_fillets(mesh: Mesh) -> IndexArray:
    """Return the vertices on the creases of strips that may be fillets which the file cannot show.

    Such a strip has all its vertices on its two creases, and the boundary turns inwards at both by
    about the same angle, from 12° to 75°. A real chamfer that is one cell wide looks the same, and
    is returned too. A wider chamfer, a sharp inner corner, and a fillet that is fitted as a curve
    are not. Nothing is returned for a second-order file.

    Parameters
    ----------
    mesh
        The mesh as it was read. A refined mesh keeps the vertices' numbers, so the answer holds for
        it too.

    Returns
    -------
    vertices : (count,)
        In ascending order.
    """
    if mesh.is_second_order or mesh.is_surface_in_space:
        return np.empty(0, np.int64)
    facet_numbers = np.flatnonzero(mesh.cells_per_facet == 1)
    facets = mesh.facets.vertices[facet_numbers]
    ridges = Ridges.from_facets(facets, mesh.coordinates)
    creases = np.flatnonzero(_are_creases(mesh, facet_numbers, ridges))
    strip_creases = _find_strip_creases(mesh.coordinates, facets, ridges, creases)
    is_sharp = _stay_sharp(mesh, facets, ridges, strip_creases)
    return np.unique(ridges.vertices[strip_creases[is_sharp]])


def _are_creases(mesh: Mesh, facet_numbers: IndexArray, ridges: Ridges) -> BoolArray:
    """Return whether each ridge of the boundary facets is re-entrant, with a shallow angle."""
    coordinates = mesh.coordinates
    facets = mesh.facets.vertices[facet_numbers]
    cell_centres = coordinates[mesh.cells[mesh.cell_of_facet[facet_numbers]]].mean(axis=1)
    outward = coordinates[facets[:, 0]] - cell_centres
    normals = facet_normals(coordinates[facets])
    normals *= np.sign((normals * outward).sum(axis=1, keepdims=True))
    # At a re-entrant ridge, the second facet rises above the plane of the first.
    first, second = ridges.facet_pairs.T
    into_second = coordinates[facets[second]].mean(axis=1) - coordinates[ridges.vertices[:, 0]]
    is_reentrant = (into_second * normals[first]).sum(axis=1) > 0
    is_shallow = (ridges.angles > MIN_CREASE_ANGLE) & (ridges.angles < MAX_CREASE_ANGLE)
    return np.asarray(is_reentrant & is_shallow)


def _find_strip_creases(
    coordinates: FloatArray, facets: IndexArray, ridges: Ridges, creases: IndexArray
) -> IndexArray:
    """Return those of the `creases` that face a similar one, across a strip one facet wide."""
    # Each crease has two sides, with a facet on each. In a strip, that facet's far vertex lies on
    # the strip's other crease.
    crease_of_side = creases.repeat(2)
    facet_of_side = ridges.facet_pairs[creases].ravel()
    crease_vertices = ridges.vertices[crease_of_side]
    far_vertices = facets[facet_of_side].sum(axis=1) - crease_vertices.sum(axis=1)
    near, far = _match_vertices(far_vertices, crease_vertices)

    face_of_facet = label_components(np.delete(ridges.facet_pairs, creases, axis=0), len(facets))
    is_same_face = face_of_facet[facet_of_side[near]] == face_of_facet[facet_of_side[far]]
    inward = _compute_inward_directions(coordinates, crease_vertices, far_vertices)
    is_opposite = (inward[near] * inward[far]).sum(axis=1) < -OPPOSITE_COSINE
    angles = ridges.angles[crease_of_side]
    is_symmetric = np.abs(angles[near] - angles[far]) < MAX_ASYMMETRY
    is_strip = is_same_face & is_opposite & is_symmetric
    return np.unique(crease_of_side[np.concatenate([near[is_strip], far[is_strip]])])


def _stay_sharp(mesh: Mesh, facets: IndexArray, ridges: Ridges, creases: IndexArray) -> BoolArray:
    """Return whether each of some creases is an edge between the fitted true surfaces too."""
    curved_shape = get_curved_shape(mesh)
    if not len(creases) or curved_shape.surfaces is None:
        return np.ones(len(creases), dtype=bool)
    midpoints = curved_shape.true_midpoints(mesh.coordinates, ridges.vertices[creases])
    surface_pairs = find_facet_surfaces(curved_shape, facets)[ridges.facet_pairs[creases]]
    cosines = curved_shape.surfaces.cosines_between(surface_pairs, midpoints)
    return np.asarray(cosines < np.cos(MIN_CREASE_ANGLE))


def _compute_inward_directions(
    coordinates: FloatArray, ridge_vertices: IndexArray, far_vertices: IndexArray
) -> FloatArray:
    """Return the unit vectors that lead from ridges into their facets, normal to the ridges."""
    origins = coordinates[ridge_vertices[:, 0]]
    inward = coordinates[far_vertices] - origins
    along = normalise(coordinates[ridge_vertices[:, -1]] - origins)  # This is zero in the plane.
    return normalise(inward - along * (inward * along).sum(axis=1, keepdims=True))


def _match_vertices(
    vertices: IndexArray, ridge_vertices: IndexArray
) -> tuple[IndexArray, IndexArray]:
    """Return all the pairs (i, j) for which `vertices[i]` is one of `ridge_vertices[j]`."""
    order = np.argsort(ridge_vertices.ravel())
    ascending = ridge_vertices.ravel()[order]
    starts = np.searchsorted(ascending, vertices)
    counts = np.searchsorted(ascending, vertices, side="right") - starts
    matching_ridges = order[concatenate_ranges(starts, counts)] // ridge_vertices.shape[1]
    return np.arange(len(vertices)).repeat(counts), matching_ridges
