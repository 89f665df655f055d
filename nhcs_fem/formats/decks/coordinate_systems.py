"""The coordinate systems in which decks give their nodes."""

from dataclasses import dataclass

import numpy as np

from nhcs_fem.utils.arrays import Array

PARALLEL = 1e-9  # the sine below which two directions fix no plane


def cartesian(kind: str, given: Array) -> Array:
    """From rectangular (R), cylindrical (C) or spherical (S) coordinates, with angles in degrees. Shape: (n, 3).

    Spherical ones are the radius, the angle from z, and the angle about z.
    """
    if kind == "R":
        return given
    radius, (first, second) = given[:, 0], np.radians(given[:, 1:].T)
    with np.errstate(all="ignore"):
        if kind == "C":
            return np.column_stack([radius * np.cos(first), radius * np.sin(first), given[:, 2]])
        across = radius * np.sin(first)
        return np.column_stack(
            [across * np.cos(second), across * np.sin(second), radius * np.cos(first)]
        )


def axes_along(first: Array, toward_second: Array) -> Array | None:
    """Right-handed unit axes, a row each; None if the two directions are parallel."""
    with np.errstate(all="ignore"):
        first = first / np.linalg.norm(first)
        third = np.cross(first, toward_second / np.linalg.norm(toward_second))
        if not np.linalg.norm(third) > PARALLEL:
            return None
    third /= np.linalg.norm(third)
    return np.array([first, np.cross(third, first), third])


@dataclass(frozen=True)
class System:
    """A placed coordinate system."""

    origin: Array
    axes: Array  # (3, 3), a row each
    kind: str = "R"

    def place(self, given: Array) -> Array:
        """From this system's coordinates (n, 3) to those that it is placed in."""
        with np.errstate(all="ignore"):
            return (
                given
                if self is GLOBAL
                else np.asarray(self.origin + cartesian(self.kind, given) @ self.axes)
            )


GLOBAL = System(np.zeros(3), np.eye(3))
