"""Telling bodies that only touch from bodies that overlap.

Two bodies that touch on a curved face, and are meshed separately, have different facets there. The
facets cut into one another, but by no more than their *sagitta*: the gap between a flat facet and
the curved face that it stands for.

A *body* here is a set of cells that are joined through facets, which `Mesh.piece_of_cell` numbers.
This serves the checks of a new mesh, which warn of touching bodies and refuse overlapping ones.
"""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.mesh.mortar import project_onto_facets
from nhcs_fem.mesh.simplices import side_lengths
from nhcs_fem.utils.arrays import BoolArray, FloatArray, IndexArray

# Two facets are on different faces, with a sharp edge between them, if their normals differ by more
# than this angle. The facets of Gmsh's coarsest circles differ by 60 degrees.
SHARP_ANGLE = np.radians(65)
# Two facets face one another if their outward normals are over 120 degrees apart.
FACING_COSINE = -0.5
# The sagitta is only estimated, from the angles between uneven facets, so it is multiplied by
# this margin. The value is a heuristic: with a larger one, deeper overlaps pass as touching.
SAGITTA_MARGIN = 1.5
# At most this many of the nearest facets are searched, which is two rings of triangles around a
# point.
CANDIDATE_COUNT = 24


def find_touching_facets(
    mesh: Mesh, facet_numbers: IndexArray, host_cells: IndexArray
) -> BoolArray:
    """Return whether each boundary facet lies against another body's surface, and not deep in it.

    Parameters
    ----------
    facet_numbers : (boundary facets,)
        The numbers of all the mesh's boundary facets.
    host_cells : (boundary facets,)
        For each facet, a cell of the body that it cuts into. It is -1 for a facet that cuts into
        no body, and the result for that facet is false.
    """
    facets = mesh.facets.vertices[facet_numbers]
    boundary_cells = mesh.cell_of_facet[facet_numbers]
    corners = mesh.coordinates[facets]
    centres = corners.mean(axis=1)
    normals = _compute_outward_normals(mesh, facets, boundary_cells)
    sagittas = _estimate_sagittas(facets, corners, normals)

    is_touching = np.zeros(len(facets), dtype=bool)
    intruding_facets = np.flatnonzero(host_cells >= 0)
    host_bodies = mesh.piece_of_cell[host_cells[intruding_facets]]
    for body in np.unique(host_bodies):
        facets_in_body = intruding_facets[host_bodies == body]
        surface = np.flatnonzero(mesh.piece_of_cell[boundary_cells] == body)
        # Pair each facet that cuts into the body with the nearest facets of the body's surface.
        count = min(CANDIDATE_COUNT, len(surface))
        _, nearest = KDTree(centres[surface]).query(centres[facets_in_body], k=count)
        intruders = facets_in_body.repeat(count)  # (pairs,)
        candidates = surface[nearest.ravel()]  # (pairs,)
        is_facing = (normals[intruders] * normals[candidates]).sum(axis=1) < FACING_COSINE
        allowed_gaps = SAGITTA_MARGIN * np.maximum(sagittas[intruders], sagittas[candidates])
        is_close = _bound_distances(centres[intruders], corners[candidates]) <= allowed_gaps
        is_touching[intruders[is_facing & is_close]] = True
    return is_touching


def _compute_outward_normals(mesh: Mesh, facets: IndexArray, cells: IndexArray) -> FloatArray:
    """Return the unit normal of each facet that points out of its cell."""
    is_on_facet = (mesh.cells[cells][:, :, None] == facets[:, None, :]).any(axis=2)
    opposite_corners = is_on_facet.argmin(axis=1)
    inward = mesh.barycentric_gradients[cells, opposite_corners]
    return np.asarray(-inward / np.linalg.norm(inward, axis=1, keepdims=True))


def _estimate_sagittas(facets: IndexArray, corners: FloatArray, normals: FloatArray) -> FloatArray:
    """Estimate each facet's sagitta as L θ / 8, which is that of a circular arc.

    L is the length of the facet's longest side. θ is the largest angle between its normal and a
    neighbour's, leaving out the neighbours across a sharp edge.
    """
    facet_count, corner_count = facets.shape
    rows = np.arange(facet_count).repeat(corner_count)
    incidence = sparse.csr_array((np.ones(facets.size), (rows, facets.ravel())))
    shared_corner_counts = (incidence @ incidence.T).tocoo()
    are_neighbours = shared_corner_counts.data == corner_count - 1
    first = shared_corner_counts.row[are_neighbours]
    second = shared_corner_counts.col[are_neighbours]
    angles = np.arccos(np.clip((normals[first] * normals[second]).sum(axis=1), -1, 1))
    is_smooth = angles < SHARP_ANGLE
    largest_angles = np.zeros(facet_count)
    np.maximum.at(largest_angles, first[is_smooth], angles[is_smooth])
    return np.asarray(side_lengths(corners).max(axis=1) * largest_angles / 8)


def _bound_distances(points: FloatArray, corners: FloatArray) -> FloatArray:
    """Return an upper bound on the distance from each point to its facet.

    It is the distance itself for a point whose projection falls inside the facet.
    """
    barycentric, _ = project_onto_facets(points[:, None], corners)
    barycentric = np.maximum(barycentric, 0)
    points_on_facets = (barycentric @ corners)[:, 0] / barycentric.sum(axis=2)
    return np.asarray(np.linalg.norm(points - points_on_facets, axis=1))
