"""Splitting quads, hexahedra, prisms and pyramids into simplices, without new vertices.

Every face is cut through its lowest-numbered vertex, and every solid is coned from its own, so
neighbours agree on the faces that they share whatever their shapes.
"""

from typing import NamedTuple

import numpy as np

from nhcs_fem.utils.arrays import Array


class CellShape(NamedTuple):
    """A kind of cell. Gmsh and VTK number the corners of these alike, up to a reflection."""

    dim: int
    corner_count: int
    faces: tuple[tuple[int, ...], ...] = ()


CELL_SHAPES = {
    "vertex": CellShape(0, 1),
    "line": CellShape(1, 2),
    "triangle": CellShape(2, 3),
    "quad": CellShape(2, 4),
    "tetra": CellShape(3, 4),
    "pyramid": CellShape(3, 5, ((0, 3, 2, 1), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4))),
    "wedge": CellShape(3, 6, ((0, 2, 1), (3, 4, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5))),
    "hexahedron": CellShape(
        3, 8, ((0, 3, 2, 1), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7))
    ),
}


def extract_sides(cells: Array, side: tuple[int, ...]) -> tuple[str, Array]:
    """The shape and the corners of one side of each cell, given by its corners' places, unless it has collapsed."""
    corners = cells[:, side]
    if len(side) == 2:
        return "line", corners[corners[:, 0] != corners[:, 1]]
    if len(side) == 3:
        return "triangle", corners[(corners != np.roll(corners, 1, axis=1)).all(axis=1)]
    return "quad", corners


def _halves(quads: Array, first_diagonal: Array) -> Array:
    """Two triangles a quad, cut from corner 0 where `first_diagonal`, else from corner 1."""
    turned = np.where(first_diagonal[:, None], quads, np.roll(quads, -1, axis=1))
    return turned[:, [[0, 1, 2], [0, 2, 3]]]


def _triangles(polygons: Array) -> Array:
    """Faces of solids as triangles. Shape: (faces, 1 or 2, 3)."""
    if polygons.shape[1] == 3:
        return polygons[:, None]
    return _halves(polygons, polygons.argmin(axis=1) % 2 == 0)


def _better_diagonal(points: Array, quads: Array) -> Array:
    """Whether to cut from corner 0: the diagonal that lies inside, or the shorter if both do."""
    a, b, c, d = (points[corner] for corner in quads.T)
    first_inside = np.einsum("ij,ij->i", np.cross(b - a, c - a), np.cross(c - a, d - a)) > 0
    second_inside = np.einsum("ij,ij->i", np.cross(c - b, d - b), np.cross(d - b, a - b)) > 0
    # The margin keeps rounding from choosing the diagonals of a regular grid.
    shorter = np.linalg.norm(c - a, axis=1) <= 1.001 * np.linalg.norm(d - b, axis=1)
    return first_inside & (shorter | ~second_inside)


def split(
    shape: CellShape, corners: Array, points: Array, mesh_dimension: int
) -> tuple[Array, Array]:
    """The simplices that fill cells of one shape, and for each the row of `corners` that it came from."""
    if shape.corner_count == shape.dim + 1:
        return corners, np.arange(len(corners))
    if shape.dim == 3:
        faces = np.concatenate([_triangles(corners[:, face]) for face in shape.faces], axis=1)
        apex = np.broadcast_to(corners.min(axis=1)[:, None, None], (*faces.shape[:2], 1))
        pieces = np.concatenate([apex, faces], axis=2)
    elif mesh_dimension == 3:
        pieces = _triangles(corners)
    else:
        pieces = _halves(corners, _better_diagonal(points, corners))
    # A repeated vertex marks a face that touches the apex, or a cell stored with collapsed corners.
    proper = (np.diff(np.sort(pieces, axis=2), axis=2) > 0).all(axis=2)
    return pieces[proper], np.nonzero(proper)[0]
