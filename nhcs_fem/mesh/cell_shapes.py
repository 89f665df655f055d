"""The shapes that a file's elements may have, and how they are split into simplices.

Quadrilaterals, hexahedra, prisms and pyramids are split without new vertices. Each quadrilateral
face of a solid is cut along the diagonal through its lowest-numbered vertex. The solid is then
filled with the tetrahedra that join its own lowest-numbered vertex to those triangles. So two
neighbours cut their shared face in the same way, whatever their shapes.
"""

from typing import NamedTuple

import numpy as np

from nhcs_fem.utils.arrays import BoolArray, FloatArray, IndexArray

# A quadrilateral's first diagonal counts as the shorter unless it is longer by this factor. That
# keeps round-off from choosing the diagonals of a regular grid.
DIAGONAL_MARGIN = 1.001


class CellShape(NamedTuple):
    """A shape of element. Gmsh and VTK number the corners of these alike, up to a reflection."""

    dim: int
    corner_count: int
    faces: tuple[tuple[int, ...], ...] = ()  # the corners of each face, if it is a solid to split


_PYRAMID_FACES = ((0, 3, 2, 1), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4))
_WEDGE_FACES = ((0, 2, 1), (3, 4, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5))
_HEXAHEDRON_FACES = (
    (0, 3, 2, 1),
    (4, 5, 6, 7),
    (0, 1, 5, 4),
    (1, 2, 6, 5),
    (2, 3, 7, 6),
    (3, 0, 4, 7),
)
CELL_SHAPES = {
    "vertex": CellShape(dim=0, corner_count=1),
    "line": CellShape(dim=1, corner_count=2),
    "triangle": CellShape(dim=2, corner_count=3),
    "quad": CellShape(dim=2, corner_count=4),
    "tetra": CellShape(dim=3, corner_count=4),
    "pyramid": CellShape(dim=3, corner_count=5, faces=_PYRAMID_FACES),
    "wedge": CellShape(dim=3, corner_count=6, faces=_WEDGE_FACES),
    "hexahedron": CellShape(dim=3, corner_count=8, faces=_HEXAHEDRON_FACES),
}


def extract_sides(cells: IndexArray, side: tuple[int, ...]) -> tuple[str, IndexArray]:
    """Return the shape and the corner nodes of one side of each of some elements.

    `side` lists the columns of `cells` that are the side's corners. A line or a triangle that has
    collapsed is left out. A collapsed quadrilateral is kept, since it may still hold a triangle.
    """
    corners = cells[:, side]
    if len(side) == 2:
        return "line", corners[corners[:, 0] != corners[:, 1]]
    if len(side) == 3:
        return "triangle", corners[(corners != np.roll(corners, 1, axis=1)).all(axis=1)]
    return "quad", corners


def split_into_simplices(
    shape: CellShape, corners: IndexArray, points: FloatArray, mesh_dimension: int
) -> tuple[IndexArray, IndexArray]:
    """Split elements of one shape into simplices.

    Parameters
    ----------
    shape
        The shape of all the elements.
    corners : (elements, corners)
    points : (nodes, 3)
    mesh_dimension
        In a 3D mesh, a quadrilateral is a face, and must be cut as the solid behind it is. In a
        mesh of surfaces, it is cut along its better diagonal.

    Returns
    -------
    simplices : (simplices, shape.dim + 1)
    parents : (simplices,)
        The row of `corners` that each simplex came from, in ascending order.
    """
    if shape.corner_count == shape.dim + 1:
        return corners, np.arange(len(corners))
    if shape.dim == 3:
        simplices = _split_solids(shape, corners)
    elif mesh_dimension == 3:
        simplices = _split_faces(corners)
    else:
        simplices = _split_quads(corners, _is_first_diagonal_better(points, corners))
    # A repeated vertex marks a face that touches the apex, or an element with collapsed corners.
    is_proper = (np.diff(np.sort(simplices, axis=2), axis=2) > 0).all(axis=2)
    parents, _ = np.nonzero(is_proper)
    return simplices[is_proper], parents


def _split_solids(shape: CellShape, corners: IndexArray) -> IndexArray:
    """Join each solid's lowest vertex to the triangles of its faces. Shape: (solids, count, 4)."""
    triangles = np.concatenate([_split_faces(corners[:, face]) for face in shape.faces], axis=1)
    apexes = np.broadcast_to(corners.min(axis=1)[:, None, None], (*triangles.shape[:2], 1))
    return np.concatenate([apexes, triangles], axis=2)


def _split_faces(faces: IndexArray) -> IndexArray:
    """Split faces of solids into triangles. Shape: (faces, 1 or 2, 3)."""
    if faces.shape[1] == 3:
        return faces[:, None]
    is_lowest_on_first_diagonal = faces.argmin(axis=1) % 2 == 0
    return _split_quads(faces, is_lowest_on_first_diagonal)


def _split_quads(quads: IndexArray, use_first_diagonal: BoolArray) -> IndexArray:
    """Cut each quadrilateral from corner 0 to 2, or else from 1 to 3. Shape: (quads, 2, 3)."""
    rotated = np.where(use_first_diagonal[:, None], quads, np.roll(quads, -1, axis=1))
    return rotated[:, [[0, 1, 2], [0, 2, 3]]]


def _is_first_diagonal_better(points: FloatArray, quads: IndexArray) -> BoolArray:
    """Prefer the diagonal that lies inside each quadrilateral pqrs, or the shorter if both do."""
    p, q, r, s = (points[corner] for corner in quads.T)
    is_first_inside = np.einsum("ij,ij->i", np.cross(q - p, r - p), np.cross(r - p, s - p)) > 0
    is_second_inside = np.einsum("ij,ij->i", np.cross(r - q, s - q), np.cross(s - q, p - q)) > 0
    first_lengths = np.linalg.norm(r - p, axis=1)
    second_lengths = np.linalg.norm(s - q, axis=1)
    is_first_shorter = first_lengths <= DIAGONAL_MARGIN * second_lengths
    return np.asarray(is_first_inside & (is_first_shorter | ~is_second_inside))
