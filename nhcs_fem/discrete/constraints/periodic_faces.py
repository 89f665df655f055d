"""The pairs of faces that a case declares periodic, and how the facets of a pair overlap.

A *case* is the checked description of a problem, and a *table* is one `[boundary.NAME]` section of
its file. A periodic table selects its own face, and names the opposite one.
"""

import numpy as np

from nhcs_fem.case.case import Case
from nhcs_fem.case.subdomains import Subdomain, merge_subdomains, outward_normals
from nhcs_fem.mesh.mesh import format_point
from nhcs_fem.mesh.mortar import FacetOverlap
from nhcs_fem.mesh.simplices import measure_simplices
from nhcs_fem.physics.keys import JUMP, PERIODIC
from nhcs_fem.utils.arrays import Array, FloatArray, IndexArray
from nhcs_fem.utils.errors import InputError

# The tolerances below decide whether two faces are translates of each other. They are heuristics.
# Two meshes of one curved face are different polygons, so curved faces have looser ones.

# The largest gap between two faces once they are brought together, in cell sizes.
MAX_FLAT_GAP = 2e-3
MAX_CURVED_GAP = 0.3
# The largest fraction of a face that the other face may leave uncovered.
MAX_FLAT_UNCOVERED = 2e-4
MAX_CURVED_UNCOVERED = 0.05
# Every single facet must be covered by at least this fraction.
MIN_FACET_COVERED = 0.1
# The faces' mean normals may differ by this angle, by dimension. It is larger in 3D, where the
# faces' edges may be meshed differently.
MAX_ANGLE = {2: np.radians(0.1), 3: np.radians(1)}
# An axisymmetric body's faces may be shifted radially by this fraction of their axial shift.
MAX_RADIAL_SHIFT = 0.01


def find_periodic_pairs(case: Case) -> list[tuple[Subdomain, Subdomain]]:
    """List each periodic table's own face, with the face that it repeats."""

    def merge_face(label: str, key: str) -> Subdomain:
        table = [boundary for boundary in case.boundaries if boundary.label == label]
        return merge_subdomains([boundary for boundary in table if key in boundary.expressions])

    labels = [boundary.label for boundary in case.boundaries if JUMP in boundary.expressions]
    return [
        (merge_face(label, JUMP), merge_face(label, PERIODIC)) for label in dict.fromkeys(labels)
    ]


def share_errors_across_periodic_faces(case: Case, errors: FloatArray) -> Array:
    """Raise each cell's error to that of any cell across a periodic face, so both are refined."""
    raised_errors = errors.copy()
    for face, opposite in find_periodic_pairs(case):
        overlap, _ = overlap_faces(
            case, case.mesh.points, face, opposite, face.simplices, opposite.simplices
        )
        cells = np.array([face.cells[overlap.first_facets], opposite.cells[overlap.second_facets]])
        np.maximum.at(raised_errors, cells, errors[cells[::-1]])
    return raised_errors


def overlap_faces(
    case: Case,
    points: FloatArray,
    face: Subdomain,
    opposite: Subdomain,
    facets: IndexArray,
    opposite_facets: IndexArray,
) -> tuple[FacetOverlap, FloatArray]:
    """Bring the centroids of two faces together, and cut their facets into common pieces.

    Parameters
    ----------
    points : (nodes, 3)
    facets, opposite_facets : (facets, corners)
        The corner nodes of the two faces' facets.

    Returns
    -------
    overlap
        Its `piece_sizes` are lengths or areas, and not fractions of a facet.
    shift : (axes,)
        The translation from the opposite face to the first.

    Raises
    ------
    InputError
        If the faces are not translates of each other.
    """
    _check_parallel(case, face, opposite)
    coordinates = points @ case.mesh.frame.T
    corners = coordinates[facets]
    opposite_corners = coordinates[opposite_facets]
    sizes = measure_simplices(points, facets)
    opposite_sizes = measure_simplices(points, opposite_facets)
    shift = _centroid(corners, sizes) - _centroid(opposite_corners, opposite_sizes)

    is_curved = any(
        len(case.curves.find_curved_simplices(side.simplices)) for side in (face, opposite)
    )
    max_gap = MAX_CURVED_GAP if is_curved else MAX_FLAT_GAP
    max_uncovered = MAX_CURVED_UNCOVERED if is_curved else MAX_FLAT_UNCOVERED
    overlap = FacetOverlap.from_corners(corners, opposite_corners + shift, max_gap)
    facet_of_piece = overlap.first_facets[overlap.pair_of_piece]
    covered_fractions = np.bincount(facet_of_piece, overlap.piece_sizes, len(facets))
    face_sizes = np.array([sizes.sum(), opposite_sizes.sum()])
    uncovered = np.abs(covered_fractions @ sizes / face_sizes - 1).max()
    if uncovered > max_uncovered or covered_fractions.min() < MIN_FACET_COVERED:
        worst_position = points[facets[covered_fractions.argmin()]].mean(axis=0)
        cause = (
            f"moved by {format_point(shift)}, {uncovered:.2%} of them does not meet, "
            f"as near {format_point(worst_position)}"
        )
        raise _not_translates_error(case, face, cause)
    is_axisymmetric = case.law.coordinate_system.is_axisymmetric
    radial_shift, axial_shift = shift[:2]  # These names apply only if the body is axisymmetric.
    if is_axisymmetric and abs(radial_shift) > MAX_RADIAL_SHIFT * abs(axial_shift):
        raise InputError(
            f"{case.message_prefix}[boundary.{face.label}] periodic: an axisymmetric body repeats "
            "only along its axis."
        )
    return overlap._replace(piece_sizes=overlap.piece_sizes * sizes[facet_of_piece]), shift


def _centroid(corners: FloatArray, sizes: FloatArray) -> FloatArray:
    return sizes @ corners.mean(axis=1) / sizes.sum()


def _check_parallel(case: Case, face: Subdomain, opposite: Subdomain) -> None:
    """Refuse two faces that are not parallel, such as the two cuts of a cyclic sector.

    The test of their overlap alone could pass such faces if they are curved.
    """
    mesh = case.mesh

    def area_vector(side: Subdomain) -> FloatArray:
        return measure_simplices(mesh.points, side.simplices) @ outward_normals(mesh, side)

    normal = area_vector(face)
    opposite_normal = area_vector(opposite)
    lengths = np.linalg.norm(normal) * np.linalg.norm(opposite_normal)
    cosine = -normal @ opposite_normal / (lengths + np.finfo(float).tiny)
    angle = np.arccos(np.clip(cosine, -1, 1))
    if angle > MAX_ANGLE[mesh.dimension]:
        cause = f"one is turned by {np.degrees(angle):.2g}° against the other"
        raise _not_translates_error(case, face, cause)


def _not_translates_error(case: Case, face: Subdomain, cause: str) -> InputError:
    return InputError(
        f"{case.message_prefix}[boundary.{face.label}] and its periodic face are no translates of "
        f"each other: {cause}. Only a shift is periodic here, not a turn."
    )
