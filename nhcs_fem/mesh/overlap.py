"""The pieces in which two meshes of one surface overlap."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from nhcs_fem.mesh.curved.element import facet_normals
from nhcs_fem.utils.arrays import Array

SAME_NODE = 1e-4  # of a facet's size: forgives a file with few digits


class FacetOverlap(NamedTuple):
    """Pairs of segments in the plane or of triangles in space, and the simplices that each pair has in common."""

    first_facets: Array  # (pairs,)
    second_facets: Array
    first_corners: Array  # (pairs, corners, axes)
    second_corners: Array
    pair_of_piece: Array  # (pieces,)
    pieces_in_first: Array  # (pieces, corners, corners) barycentric
    pieces_in_second: Array
    piece_sizes: Array  # (pieces,) of the first facet

    @classmethod
    def from_corners(
        cls, first_corners: Array, second_corners: Array, gap: float
    ) -> "FacetOverlap":
        """From their corners (facets, corners, axes). The two may be a `gap` apart, as a share of a facet's size."""
        (first, second, sizes), count = _near(first_corners, second_corners), first_corners.shape[1]
        places, heights = project_onto_facets(second_corners[second], first_corners[first])
        units = np.broadcast_to(np.eye(count), places.shape)
        pieces = np.concatenate(
            [snap_to_sides(places), units, (heights / sizes[:, None])[..., None]], axis=2
        )
        pair = np.arange(len(first))
        for corner in range(count):
            pieces, pair = _clipped(pieces, pair, corner)
        shares = np.abs(np.linalg.det(pieces[..., :count]))
        kept = (shares > 1e-12) & (np.abs(pieces[..., -1]).max(axis=1) <= gap)
        used, pair = np.unique(pair[kept], return_inverse=True)
        first, second, pieces = first[used], second[used], pieces[kept]
        in_first, in_second = pieces[..., :count], pieces[..., count:-1]
        return cls(
            first,
            second,
            first_corners[first],
            second_corners[second],
            pair,
            in_first,
            in_second,
            shares[kept],
        )


def _near(ours: Array, theirs: Array) -> tuple[Array, Array, Array]:
    """The pairs that may touch, and the larger one's size."""
    centres = [corners.mean(axis=1) for corners in (ours, theirs)]
    sizes = [
        2 * np.linalg.norm(own - own.mean(axis=1, keepdims=True), axis=2).max(axis=1)
        for own in (ours, theirs)
    ]
    found = []
    for side in range(2):
        lists = KDTree(centres[1 - side]).query_ball_point(centres[side], sizes[side])
        own = (
            np.arange(len(lists)).repeat(np.fromiter(map(len, lists), int)),
            np.concatenate(lists).astype(int),
        )
        found.append(own[side] * len(theirs) + own[1 - side])
    first, second = np.divmod(np.union1d(*found), len(theirs))
    return first, second, np.maximum(sizes[0][first], sizes[1][second])


def project_onto_facets(points: Array, corners: Array) -> tuple[Array, Array]:
    """For some points (facets, points, axes): the barycentric places of their feet, and their heights."""
    spans, arms = corners[:, 1:] - corners[:, :1], points - corners[:, :1]
    along = np.linalg.solve(spans @ spans.swapaxes(1, 2), spans @ arms.swapaxes(1, 2)).swapaxes(
        1, 2
    )
    places = np.concatenate([1 - along.sum(axis=2, keepdims=True), along], axis=2)
    return places, (arms @ facet_normals(corners)[..., None])[..., 0]


def snap_to_sides(places: Array) -> Array:
    """On any side that they all but touch."""
    places = np.where(np.abs(places) < SAME_NODE, 0, places)
    return np.asarray(places / places.sum(axis=-1, keepdims=True))


def _clipped(pieces: Array, pair: Array, column: int) -> tuple[Array, Array]:
    """To where one of the numbers at their corners is positive. A triangle may become two."""
    kept = pieces[..., column].max(axis=1) > 0
    pieces, pair = pieces[kept], pair[kept]
    deepest, *others = np.take_along_axis(
        pieces, np.argsort(-pieces[..., column])[..., None], 1
    ).swapaxes(0, 1)

    def cut(inner: Array, outer: Array) -> Array:
        beyond = np.minimum(outer[:, column], 0)
        return np.asarray(outer + (beyond / (beyond - inner[:, column]))[:, None] * (inner - outer))

    tips = np.stack([deepest, *(cut(deepest, other) for other in others)], axis=1)
    if len(others) == 1:
        return tips, pair
    two = (others[0][:, column] > 0) & (others[1][:, column] < 0)
    rest = np.stack([others[0][two], cut(others[0][two], others[1][two]), tips[two, 2]], axis=1)
    return np.vstack([tips, rest]), np.concatenate([pair, pair[two]])
