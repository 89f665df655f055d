"""Intersecting two meshes of one surface, such as the two faces of a periodic boundary.

The facets are line segments in the plane, or triangles in space. Each facet of the second mesh is
projected onto the nearby facets of the first, and clipped to them. That leaves the integration
segments of a mortar method, which are called *pieces* here. A piece is a simplex that lies within
one facet of each mesh, so a product of the two meshes' shape functions can be integrated exactly
over it. (Cells that overlap by mistake are a matter for `checks.py`.)
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from nhcs_fem.mesh.curved.element import facet_normals
from nhcs_fem.utils.arrays import FloatArray, IndexArray

# A point lies on a side of a facet if a barycentric coordinate is within this of zero. That is
# loose enough for matching nodes whose coordinates were saved with few digits.
SNAP_TOLERANCE = 1e-4
# A piece whose length or area is below this fraction of its first facet's is only round-off.
MIN_PIECE_SIZE = 1e-12


class FacetOverlap(NamedTuple):
    """The pairs of facets that overlap, one from each mesh, and the pieces that they share.

    Attributes
    ----------
    first_facets, second_facets : (pairs,)
        The number of each pair's facet in the first mesh, and in the second.
    first_corners, second_corners : (pairs, corners, axes)
        The positions of those facets' corners.
    pair_of_piece : (pieces,)
        The number of the pair that each piece lies in.
    pieces_in_first, pieces_in_second : (pieces, corners of the piece, corners of the facet)
        The barycentric coordinates of each piece's corners in its first facet, and in its second.
    piece_sizes : (pieces,)
        The length or area of each piece. `from_corners` gives it as a fraction of the first
        facet's, and the periodic constraints then scale it to the mesh's units.
    """

    first_facets: IndexArray
    second_facets: IndexArray
    first_corners: FloatArray
    second_corners: FloatArray
    pair_of_piece: IndexArray
    pieces_in_first: FloatArray
    pieces_in_second: FloatArray
    piece_sizes: FloatArray

    @classmethod
    def from_corners(
        cls, first_corners: FloatArray, second_corners: FloatArray, gap: float
    ) -> "FacetOverlap":
        """Intersect two meshes of one surface.

        Parameters
        ----------
        first_corners, second_corners : (facets, corners, axes)
            The positions of the corners of each mesh's facets.
        gap
            How far apart two facets may be and still overlap, as a fraction of the larger facet's
            diameter.
        """
        corner_count = first_corners.shape[1]
        first, second, pair_diameters = _find_nearby_pairs(first_corners, second_corners)
        barycentric, heights = project_onto_facets(second_corners[second], first_corners[first])

        # Each piece starts as a whole facet of the second mesh. Each of its corners carries a row
        # of values: its barycentric coordinates in the first facet, those in the second, and its
        # height over the first. All are linear over the piece, so clipping interpolates them alike.
        first_columns = slice(0, corner_count)
        second_columns = slice(corner_count, 2 * corner_count)
        height_column = 2 * corner_count
        in_first = snap_to_sides(barycentric)
        in_second = np.broadcast_to(np.eye(corner_count), barycentric.shape)
        relative_heights = (heights / pair_diameters[:, None])[..., None]
        pieces = np.concatenate([in_first, in_second, relative_heights], axis=2)
        pair_of_piece: IndexArray = np.arange(len(first))
        for corner in range(corner_count):
            pieces, pair_of_piece = _clip_pieces(pieces, pair_of_piece, column=corner)

        piece_sizes = np.abs(np.linalg.det(pieces[..., first_columns]))
        is_within_gap = np.abs(pieces[..., height_column]).max(axis=1) <= gap
        is_overlap = (piece_sizes > MIN_PIECE_SIZE) & is_within_gap
        pairs, pair_of_piece = np.unique(pair_of_piece[is_overlap], return_inverse=True)
        pieces = pieces[is_overlap]
        return cls(
            first_facets=first[pairs],
            second_facets=second[pairs],
            first_corners=first_corners[first[pairs]],
            second_corners=second_corners[second[pairs]],
            pair_of_piece=pair_of_piece,
            pieces_in_first=pieces[..., first_columns],
            pieces_in_second=pieces[..., second_columns],
            piece_sizes=piece_sizes[is_overlap],
        )


def project_onto_facets(points: FloatArray, corners: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Project some points onto the line or plane of each facet.

    Parameters
    ----------
    points : (facets, points, axes)
    corners : (facets, corners, axes)

    Returns
    -------
    barycentric : (facets, points, corners)
        The barycentric coordinates of the projections.
    heights : (facets, points)
        The signed distances of the points from the facet.
    """
    edges = corners[:, 1:] - corners[:, :1]
    offsets = points - corners[:, :1]
    gram_matrices = edges @ edges.swapaxes(1, 2)
    along_edges = np.linalg.solve(gram_matrices, edges @ offsets.swapaxes(1, 2)).swapaxes(1, 2)
    barycentric = np.concatenate([1 - along_edges.sum(axis=2, keepdims=True), along_edges], axis=2)
    heights = (offsets @ facet_normals(corners)[..., None])[..., 0]
    return barycentric, heights


def snap_to_sides(barycentric: FloatArray) -> FloatArray:
    """Move barycentric points (..., corners) onto any side that they nearly touch."""
    barycentric = np.where(np.abs(barycentric) < SNAP_TOLERANCE, 0, barycentric)
    return np.asarray(barycentric / barycentric.sum(axis=-1, keepdims=True))


def _find_nearby_pairs(
    first_corners: FloatArray, second_corners: FloatArray
) -> tuple[IndexArray, IndexArray, FloatArray]:
    """Return the two facets of each pair that may touch, and the diameter of the larger one."""
    first_centres, first_diameters = _compute_bounding_balls(first_corners)
    second_centres, second_diameters = _compute_bounding_balls(second_corners)
    second_count = len(second_corners)
    # Two facets can touch only if their centres are no further apart than the sum of their radii,
    # which is at most the larger diameter. So each facet searches as far as its own diameter.
    first, second = _find_points_in_balls(first_centres, first_diameters, second_centres)
    keys_from_first = first * second_count + second
    second, first = _find_points_in_balls(second_centres, second_diameters, first_centres)
    keys_from_second = first * second_count + second
    first, second = np.divmod(np.union1d(keys_from_first, keys_from_second), second_count)
    return first, second, np.maximum(first_diameters[first], second_diameters[second])


def _compute_bounding_balls(corners: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return each facet's centroid, and the diameter of the ball around it that holds the facet."""
    centres = corners.mean(axis=1)
    return centres, 2 * np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)


def _find_points_in_balls(
    centres: FloatArray, radii: FloatArray, points: FloatArray
) -> tuple[IndexArray, IndexArray]:
    """Return all the pairs (i, j) for which the ball i holds the point j."""
    points_of_ball = KDTree(points).query_ball_point(centres, radii)
    counts = np.fromiter(map(len, points_of_ball), int)
    return np.arange(len(centres)).repeat(counts), np.concatenate(points_of_ball).astype(int)


def _clip_pieces(
    pieces: FloatArray, pair_of_piece: IndexArray, column: int
) -> tuple[FloatArray, IndexArray]:
    """Cut off the part of each piece that lies beyond one side of its first facet.

    `pieces` has the shape (pieces, corners, values). `column` selects the barycentric coordinate
    that is zero on that side, and positive inside. A triangle that loses one corner becomes a
    quadrilateral, which is split in two. Return the new pieces, and the pair of each.
    """
    reaches_inside = pieces[..., column].max(axis=1) > 0
    pieces = pieces[reaches_inside]
    pair_of_piece = pair_of_piece[reaches_inside]
    inside_to_outside = np.argsort(-pieces[..., column])[..., None]
    innermost, *other_corners = np.take_along_axis(pieces, inside_to_outside, axis=1).swapaxes(0, 1)
    clipped_corners = [_clip_edges(innermost, corner, column) for corner in other_corners]
    clipped = np.stack([innermost, *clipped_corners], axis=1)
    if len(other_corners) == 1:
        return clipped, pair_of_piece

    middle, outermost = other_corners
    _, clipped_outermost = clipped_corners
    is_quad = (middle[:, column] > 0) & (outermost[:, column] < 0)
    crossings = _clip_edges(middle[is_quad], outermost[is_quad], column)
    second_halves = np.stack([middle[is_quad], crossings, clipped_outermost[is_quad]], axis=1)
    pair_of_piece = np.concatenate([pair_of_piece, pair_of_piece[is_quad]])
    return np.vstack([clipped, second_halves]), pair_of_piece


def _clip_edges(inner: FloatArray, outer: FloatArray, column: int) -> FloatArray:
    """Move each edge's `outer` end towards its `inner` one, until `column` is not negative."""
    overshoots = np.minimum(outer[:, column], 0)
    fractions = overshoots / (overshoots - inner[:, column])
    return np.asarray(outer + fractions[:, None] * (inner - outer))
