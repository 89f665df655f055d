"""The axes of an anisotropic material. All is worked out entry by entry, so that dual numbers pass through."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from nhcs_fem.physics.law import KeySpec, TableValues
from nhcs_fem.utils.errors import InputError

ORIENTATION = {"angle": KeySpec(), "axes": KeySpec(shapes=((2, 3),))}
SQUARE = 0.02  # the most that the cosine between axes 1 and 2 may be, which forgives a few digits
DEFINITE = "positive, for the material to be positive definite"


def check_orientation(keys: Mapping[str, int], dimension: int, where: str) -> None:
    if "angle" in keys and dimension == 3:
        raise InputError(
            f"{where} angle is for flat meshes. Give a solid axes = [[1, 0, 0], [0, 1, 0]]."
        )
    if "axes" in keys and dimension == 2:
        raise InputError(
            f"{where} axes is for solids. Give a flat mesh an angle, in degrees from x to axis 1."
        )


def dot(a: Any, b: Any) -> Any:
    return sum(p * q for p, q in zip(a, b, strict=True))


def material_axes(data: TableValues) -> list[list[Any]]:
    """Axes 1, 2 and 3, each along the mesh's own three."""
    if "axes" not in data:
        angle = data("angle") * (np.pi / 180) if "angle" in data else np.zeros((1, 1))
        return [[np.cos(angle), np.sin(angle), 0], [-np.sin(angle), np.cos(angle), 0], [0, 0, 1]]
    entries = data.entries("axes")
    first, second = entries[:3], entries[3:]
    lengths, overlap = dot(first, first) * dot(second, second), dot(first, second)
    data.require(overlap * overlap < SQUARE**2 * lengths, "axes", "two vectors at a right angle")
    second = [b - a * overlap / dot(first, first) for a, b in zip(first, second, strict=True)]
    first, second = ([entry / np.sqrt(dot(own, own)) for entry in own] for own in (first, second))
    return [
        first,
        second,
        [first[i - 2] * second[i - 1] - first[i - 1] * second[i - 2] for i in range(3)],
    ]


def is_definite(matrix: list[list[Any]]) -> Any:
    """Sylvester's test, for a symmetric one of two or three rows whose diagonal is positive."""
    (a, b, *c), (_, d, *e), *last = matrix
    minor = a * d - b * b
    if not last:
        return minor > 1e-12 * a * d
    determinant = minor * last[0][2] + 2 * b * c[0] * e[0] - a * e[0] * e[0] - d * c[0] * c[0]
    return (minor > 0) & (determinant > 1e-12 * a * d * last[0][2])
