"""What the anisotropic laws share: a material's own axes, and the entries of a symmetric matrix.

In a region's *table*, which is its section of the case file, the key `angle` gives the material's
axes in 2D, and the key `axes` gives them in 3D.

Vectors and matrices are nested lists here. Each entry is an array (points, batch), with a column
for each set of values of the problem's parameters. The arithmetic is written out entry by entry, so
that an entry may also be a dual number: a value that carries its derivative, such as that with
respect to the unknown u.
"""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from nhcs_fem.physics.keys import EntryCounts, KeySpec, TableValues
from nhcs_fem.utils.arrays import BoolArray, FloatArray, IndexArray
from nhcs_fem.utils.errors import InputError

# One entry of a vector or a matrix: a number, an array (points, batch), or a dual number.
Entry: TypeAlias = Any

ORIENTATION_KEYS = {"angle": KeySpec(), "axes": KeySpec(shapes=((2, 3),))}
# The anisotropic laws refuse a modulus with the message "<key> must be <this text>, but is ...".
POSITIVE_MODULUS_REQUIREMENT = "positive, for the material to be positive definite"
# The largest cosine between the given axes 1 and 2. It lets them miss a right angle by about 1°, so
# that they may be typed to only two or three digits.
MAX_AXES_COSINE = 0.02
# A determinant below this fraction of the product of the diagonal counts as zero, within round-off.
SINGULAR_DETERMINANT = 1e-12


def check_orientation(entry_counts: EntryCounts, dimension: int, table_name: str) -> None:
    """Raise an InputError if a table has `angle` on a 3D mesh, or `axes` on a 2D one.

    `entry_counts` has the table's keys, each with its number of entries.
    """
    if "angle" in entry_counts and dimension == 3:
        raise InputError(
            f"{table_name} angle is for flat meshes. "
            "In 3D, give axes = [[1, 0, 0], [0, 1, 0]] instead."
        )
    if "axes" in entry_counts and dimension == 2:
        raise InputError(
            f"{table_name} axes is for solids. "
            "Give a flat mesh an angle, in degrees from x to axis 1."
        )


def material_axes(table: TableValues) -> list[list[Entry]]:
    """Return the material's orthonormal axes 1, 2 and 3, as three components each.

    The components are in the mesh's own axes. On a flat mesh, the third is along the normal.
    """
    if "axes" in table:
        return _orthonormal_axes(table)
    if "angle" in table:
        angle = table("angle") * (np.pi / 180)
    else:
        angle = np.zeros((1, 1))  # broadcasts to (points, batch)
    return [
        [np.cos(angle), np.sin(angle), 0],
        [-np.sin(angle), np.cos(angle), 0],
        [0, 0, 1],
    ]


def _orthonormal_axes(table: TableValues) -> list[list[Entry]]:
    """Complete the two vectors of the key `axes`, by Gram–Schmidt and a cross product."""
    entries = table.entries("axes")
    first = entries[:3]
    second = entries[3:]
    squared_length_product = dot(first, first) * dot(second, second)
    overlap = dot(first, second)
    is_perpendicular = overlap * overlap < MAX_AXES_COSINE**2 * squared_length_product
    table.require(is_perpendicular, "axes", "two vectors at a right angle")

    second = [b - a * overlap / dot(first, first) for a, b in zip(first, second, strict=True)]
    first = _normalise(first)
    second = _normalise(second)
    third = [
        first[1] * second[2] - first[2] * second[1],
        first[2] * second[0] - first[0] * second[2],
        first[0] * second[1] - first[1] * second[0],
    ]
    return [first, second, third]


def _normalise(vector: Sequence[Entry]) -> list[Entry]:
    length = np.sqrt(dot(vector, vector))
    return [entry / length for entry in vector]


def dot(first: Sequence[Entry], second: Sequence[Entry]) -> Entry:
    """Return the inner product of two vectors."""
    return sum(a * b for a, b in zip(first, second, strict=True))


def is_positive_definite(matrix: Sequence[Sequence[Entry]]) -> BoolArray:
    """Apply Sylvester's criterion to a symmetric 2 x 2 or 3 x 3 matrix with a positive diagonal."""
    m11, m12 = matrix[0][:2]
    m22 = matrix[1][1]
    minor = m11 * m22 - m12 * m12
    if len(matrix) == 2:
        return minor > SINGULAR_DETERMINANT * m11 * m22
    m13, m23, m33 = (row[2] for row in matrix)
    determinant = minor * m33 + 2 * m12 * m13 * m23 - m11 * m23 * m23 - m22 * m13 * m13
    return (minor > 0) & (determinant > SINGULAR_DETERMINANT * m11 * m22 * m33)


def independent_entries(size: int) -> IndexArray:
    """List (row, column) for a symmetric matrix's diagonal, and then for the entries above it."""
    return np.hstack([np.diag_indices(size), np.triu_indices(size, 1)]).T


def symmetric_matrix_basis(size: int) -> FloatArray:
    """Return one matrix for each of the `independent_entries`. Shape: (entries, size, size)."""
    rows, columns = independent_entries(size).T
    entries = np.arange(len(rows))
    basis = np.zeros((len(rows), size, size))
    basis[entries, rows, columns] = 1
    basis[entries, columns, rows] = 1
    return basis
