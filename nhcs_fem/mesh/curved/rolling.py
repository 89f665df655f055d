"""Fillets of constant radius: the surfaces that a ball sweeps as it rolls along two walls.

CAD stores most of them as splines, but the walls and the radius fix them exactly, however coarse the mesh is.
"""

from dataclasses import dataclass

import numpy as np

from nhcs_fem.mesh.curved.implicit import TINY, ImplicitSurfaces, normalised
from nhcs_fem.utils.arrays import Array

# The ball's centre is found by iteration. The first steps take the walls' normals at the centre itself, which is exact
# for surfaces of revolution. The others take them at the contact points. The distance has the square of their error.
FIRST_STEPS = 3
CONTACT_STEPS = 8
RELAXATION = 0.7  # keeps the iteration stable on a wall that curves as tightly as the ball
PARALLEL = 1e-6  # added to the squared sine between two walls, so that parallel ones give a wrong ball and no overflow


def _dot(first: Array, second: Array) -> Array:
    return np.asarray(np.einsum("...a,...a->...", first, second)[..., None])


def _measure(
    walls: ImplicitSurfaces, which: Array, sides: Array, points: Array
) -> tuple[Array, Array]:
    """Return the distances (..., 1) of points (..., 3) from walls, and the unit normals, both towards `sides`."""
    values, gradients = walls.evaluate(which.ravel(), points.reshape(-1, 3))
    scales = (sides.ravel() / (np.linalg.norm(gradients, axis=1) + TINY))[:, None]
    return (values[:, None] * scales).reshape(*which.shape, 1), (gradients * scales).reshape(
        points.shape
    )


@dataclass(frozen=True, eq=False)
class RollingBalls(ImplicitSurfaces):
    """f = |x − c| − r, where c is the centre nearest to x of a ball of radius r that touches both walls."""

    walls: ImplicitSurfaces
    wall_of: Array  # (2, count)
    sides: Array  # (2, count) the sign of each wall's function on the ball's side
    radii: Array  # (count,)

    def evaluate(self, which: Array, x: Array) -> tuple[Array, Array]:
        wall_of = self.wall_of[:, which]
        sides = self.sides[:, which]
        radii = self.radii[which, None]
        centres = x
        for _ in range(FIRST_STEPS):
            distances, to_centres = _measure(
                self.walls, wall_of, sides, np.array([centres, centres])
            )
            centres = centres + _centre_steps(to_centres, radii - distances, x - centres)
        for _ in range(CONTACT_STEPS):
            distances, normals = _measure(self.walls, wall_of, sides, centres - radii * to_centres)
            centres = centres + _centre_steps(normals, -distances, x - centres)
            to_centres = normalised(to_centres + RELAXATION * (normals - to_centres))
        return np.linalg.norm(x - centres, axis=1) - radii[:, 0], normalised(x - centres)


def _centre_steps(normals: Array, lifts: Array, arms: Array) -> Array:
    """Return the steps that lift each centre off its two walls, and roll it towards the end of its arm."""
    first, second = normals
    cosines = _dot(first, second)
    squared_sines = 1 - cosines**2 + PARALLEL
    across = (lifts[0] - cosines * lifts[1]) * first + (lifts[1] - cosines * lifts[0]) * second
    along = np.cross(first, second)
    return np.asarray((across + RELAXATION * _dot(along, arms) * along) / squared_sines)


def fit_rolling_balls(walls: ImplicitSurfaces, wall_of: Array, contacts: Array) -> RollingBalls:
    """Find the balls that touch their first walls at given points, and their second walls near given points.

    Parameters
    ----------
    wall_of : (2, count)
    contacts : (2, count, 3)
        A point on each wall, and on neither's line of intersection with the other.
    """
    sides = np.array(
        [
            np.sign(walls.evaluate(wall, point)[0])
            for wall, point in zip(wall_of, contacts[::-1], strict=True)
        ]
    )
    first_normals, to_centres = _measure(walls, wall_of, sides, contacts)[1]
    heights = _dot(contacts[0] - contacts[1], to_centres)
    radii = heights / (1 - _dot(first_normals, to_centres) + PARALLEL)
    for _ in range(2 * CONTACT_STEPS):
        second_contacts = contacts[0] + radii * (first_normals - to_centres)
        distances, normals = _measure(walls, wall_of[1], sides[1], second_contacts)
        radii = radii + distances / (1 - _dot(first_normals, normals) + PARALLEL)
        to_centres = normalised(to_centres + RELAXATION * (normals - to_centres))
    return RollingBalls(walls, wall_of, sides, radii[:, 0])
