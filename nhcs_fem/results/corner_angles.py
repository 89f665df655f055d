"""The angles at which the facets of the boundary, or of a material interface, meet.

A *ridge* is where two facets meet: a vertex of a flat mesh, or an edge of a solid. Angles are
measured between the normals of the true, curved surface, so a smooth hole has no corners.
"""

from typing import NamedTuple

import numpy as np

from nhcs_fem.case.case import Case
from nhcs_fem.case.subdomains import Subdomain, curved_normals, outward_normals
from nhcs_fem.mesh.curved.patches import Ridges
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.results.facets import interface_facets
from nhcs_fem.utils.arrays import FloatArray, IndexArray

# The two faces of a crack have normals that differ by more than this, in radians.
CRACK_TURN = 3
# The two faces of a crack are also nearer to each other than this fraction of the mesh's extent.
CRACK_OPENING = 1e-9


class Outline(NamedTuple):
    """The outer boundary of a body.

    Attributes
    ----------
    boundary
        All its facets, with their cells.
    ridges
        The ridges between those facets.
    angles : (ridges,)
        The angle that the body fills at each. It is π where the boundary is smooth, and more at a
        re-entrant corner.
    """

    boundary: Subdomain
    ridges: Ridges
    angles: FloatArray


def measure_outline(case: Case) -> Outline | None:
    """Measure the boundary's angles. A surface in space has none that count, and gives None."""
    mesh = case.mesh
    facets = np.flatnonzero(mesh.cells_per_facet == 1)
    if mesh.is_surface_in_space or not len(facets):
        return None
    boundary = _facet_subdomain(mesh, facets)
    ridges = Ridges.from_facets(boundary.simplices, mesh.coordinates)
    return Outline(boundary, ridges, _interior_angles(case, boundary, ridges))


def find_interface_corners(case: Case, min_turn: float) -> IndexArray:
    """List the vertices at which an interface between materials turns by more than an angle."""
    if not case.material_index.any():
        return np.empty(0, np.int64)
    facets = np.unique(interface_facets(case))
    if not len(facets):
        return facets
    interface = _facet_subdomain(case.mesh, facets)
    ridges = Ridges.from_facets(interface.simplices, case.mesh.coordinates)
    cosines = _normal_cosines(case, interface, ridges, outward_normals(case.mesh, interface))
    # The normal of an interface may point to either side.
    return np.unique(ridges.vertices[np.abs(cosines) < np.cos(min_turn)])


def _facet_subdomain(mesh: Mesh, facets: IndexArray) -> Subdomain:
    """Wrap some facets as a subdomain without a label and without keys."""
    return Subdomain("", mesh.facets.vertices[facets], mesh.cell_of_facet[facets], {})


def _normal_cosines(
    case: Case, surface: Subdomain, ridges: Ridges, flat_normals: FloatArray
) -> FloatArray:
    """Compute the cosine between the curved normals of the two facets at each ridge's middle."""
    midpoints = case.curves.true_midpoints(case.mesh.coordinates, ridges.vertices)
    first, second = (
        curved_normals(case.curves, surface.simplices[facets], flat_normals[facets], midpoints)
        for facets in ridges.facet_pairs.T
    )
    return (first * second).sum(axis=1)


def _interior_angles(case: Case, boundary: Subdomain, ridges: Ridges) -> FloatArray:
    """Compute the angle that the body fills at each ridge of its boundary."""
    coordinates = case.mesh.coordinates
    flat_normals = outward_normals(case.mesh, boundary)
    turns = np.arccos(np.clip(_normal_cosines(case, boundary, ridges, flat_normals), -1, 1))

    # A ridge is concave if its second facet rises above the plane of its first.
    first_facets, second_facets = ridges.facet_pairs.T
    ridge_centres = coordinates[ridges.vertices].mean(axis=1)
    second_centres = coordinates[boundary.simplices[second_facets]].mean(axis=1)
    rises = ((second_centres - ridge_centres) * flat_normals[first_facets]).sum(axis=1)
    is_crack_tip = (
        (turns > CRACK_TURN)
        & (boundary.cells[first_facets] != boundary.cells[second_facets])
        & (np.abs(rises) < CRACK_OPENING * np.ptp(coordinates))
    )
    is_concave = (rises > 0) | is_crack_tip
    return np.pi + np.where(is_concave, turns, -turns)
