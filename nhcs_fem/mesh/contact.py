"""Telling bodies that only touch from bodies that overlap.

Two bodies that touch on a curved face, and are meshed separately, have different facets there. The facets cut into
one another, but by no more than their sagitta: the gap between a flat facet and the curved face that it stands for.
"""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.mesh.overlap import project_onto_facets
from nhcs_fem.utils.arrays import Array

SHARP_ANGLE = np.radians(
    65
)  # facets that turn by more meet at an edge; Gmsh's coarsest circles turn by 60 degrees
FACING_COSINE = (
    -0.5
)  # two facets face one another if their outward normals are over 120 degrees apart
SAGITTA_MARGIN = 1.5  # the sagitta is only estimated, from the angles between uneven facets
CANDIDATES = 24  # the nearest facets that are searched: two rings of triangles around a point


def only_touch(mesh: Mesh, boundary: Array, hosts: Array) -> Array:
    """Tell which boundary facets lie against the surface of another body, and not deep within it.

    Parameters
    ----------
    boundary : (facets,)
        The numbers of all the mesh's boundary facets.
    hosts : (facets,)
        For each, a cell of the body that it cuts into, or -1 if it is not to be examined.
    """
    facets = mesh.facets[0][boundary]
    owners = mesh.cell_of_facet[boundary]
    corners = mesh.coordinates[facets]
    centres = corners.mean(axis=1)
    normals = _outward_normals(mesh, facets, owners)
    sagittas = _sagittas(facets, corners, normals)

    touching = np.zeros(len(facets), dtype=bool)
    for body in np.unique(mesh.piece_of_cell[hosts[hosts >= 0]]):
        intruders = np.flatnonzero((hosts >= 0) & (mesh.piece_of_cell[hosts] == body))
        surface = np.flatnonzero(mesh.piece_of_cell[owners] == body)
        count = min(CANDIDATES, len(surface))
        nearest = KDTree(centres[surface]).query(centres[intruders], k=count)[1]
        ours = intruders.repeat(count)
        theirs = surface[nearest.ravel()]
        facing = (normals[ours] * normals[theirs]).sum(axis=1) < FACING_COSINE
        allowed = SAGITTA_MARGIN * np.maximum(sagittas[ours], sagittas[theirs])
        close = _distances(centres[ours], corners[theirs]) <= allowed
        touching[ours[facing & close]] = True
    return touching


def _outward_normals(mesh: Mesh, facets: Array, owners: Array) -> Array:
    on_facet = (mesh.cells[owners][:, :, None] == facets[:, None, :]).any(axis=2)
    inward = mesh.barycentric_gradients[owners, on_facet.argmin(axis=1)]
    return np.asarray(-inward / np.linalg.norm(inward, axis=1, keepdims=True))


def _sagittas(facets: Array, corners: Array, normals: Array) -> Array:
    """Estimate each facet's sagitta as L a / 8, for its longest side L and its largest smooth turn a to a neighbour."""
    count, corner_count = facets.shape
    rows = np.arange(count).repeat(corner_count)
    incidence = sparse.csr_array((np.ones(facets.size), (rows, facets.ravel())))
    shared_corners = (incidence @ incidence.T).tocoo()
    adjacent = shared_corners.data == corner_count - 1
    first = shared_corners.row[adjacent]
    second = shared_corners.col[adjacent]
    angles = np.arccos(np.clip((normals[first] * normals[second]).sum(axis=1), -1, 1))
    smooth = angles < SHARP_ANGLE
    turns = np.zeros(count)
    np.maximum.at(turns, first[smooth], angles[smooth])
    longest_sides = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)
    return np.asarray(longest_sides * turns / 8)


def _distances(points: Array, corners: Array) -> Array:
    """Bound the distance from each point to its facet. The bound is exact for a point that is over the facet."""
    barycentric = np.maximum(project_onto_facets(points[:, None], corners)[0], 0)
    feet = (barycentric @ corners)[:, 0] / barycentric.sum(axis=2)
    return np.asarray(np.linalg.norm(points - feet, axis=1))
