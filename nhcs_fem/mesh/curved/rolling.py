"""Fillets of constant radius: the surfaces that a ball sweeps as it rolls along two walls.

CAD files store most such fillets as splines. But the two walls and the radius determine them
exactly, however coarse the mesh is. A *contact point* is where the ball touches a wall.
"""

from dataclasses import dataclass

import numpy as np

from nhcs_fem.mesh.curved.implicit import ImplicitSurfaces, normalise
from nhcs_fem.utils.arrays import TINY, FloatArray, IndexArray

# The ball's centre is found by iteration. This many steps take the walls' normals at the centre
# itself, which is exact for surfaces of revolution.
CENTRE_STEPS = 3
# This many further steps take the normals at the contact points. The error in the distance is the
# square of the error in those normals.
CONTACT_STEPS = 8
RELAXATION = 0.7  # This keeps the iteration stable on a wall that curves as tightly as the ball.
# This is added to divisors that vanish for parallel walls, which then give a wrong ball instead of
# an overflow.
PARALLEL_GUARD = 1e-6


@dataclass(frozen=True, eq=False)
class RollingBalls(ImplicitSurfaces):
    """The surfaces f = |x − c| − r.

    Here c is the centre nearest to x among those of the balls of radius r that touch both walls.
    """

    walls: ImplicitSurfaces
    wall_numbers: IndexArray  # (2, count)
    wall_signs: FloatArray  # (2, count) the sign of each wall's function on the ball's side
    radii: FloatArray  # (count,)

    def evaluate(self, numbers: IndexArray, points: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return f and its gradient, for the fillet `numbers[i]` at `points[i]`."""
        wall_numbers = self.wall_numbers[:, numbers]
        signs = self.wall_signs[:, numbers]
        radii = self.radii[numbers, None]
        centres = points
        for _ in range(CENTRE_STEPS):
            both_centres = np.array([centres, centres])
            distances, to_centres = _measure_from_walls(
                self.walls, wall_numbers, signs, both_centres
            )
            centres = centres + _compute_centre_steps(
                to_centres, radii - distances, points - centres
            )
        for _ in range(CONTACT_STEPS):
            contacts = centres - radii * to_centres
            distances, normals = _measure_from_walls(self.walls, wall_numbers, signs, contacts)
            centres = centres + _compute_centre_steps(normals, -distances, points - centres)
            to_centres = normalise(to_centres + RELAXATION * (normals - to_centres))
        from_centres = points - centres
        return np.linalg.norm(from_centres, axis=1) - radii[:, 0], normalise(from_centres)


def fit_rolling_balls(
    walls: ImplicitSurfaces, wall_numbers: IndexArray, contacts: FloatArray
) -> RollingBalls:
    """Find the radius of each fillet, from its two walls and a point on each.

    The ball touches the first wall at the first point, and the second wall near the second point.

    Parameters
    ----------
    wall_numbers : (2, count)
        The numbers of each fillet's two walls among the `walls`.
    contacts : (2, count, 3)
        A point on each wall. Neither may lie on the other wall.
    """
    first_values, _ = walls.evaluate(wall_numbers[0], contacts[1])
    second_values, _ = walls.evaluate(wall_numbers[1], contacts[0])
    signs = np.sign([first_values, second_values])
    _, (first_normals, second_normals) = _measure_from_walls(walls, wall_numbers, signs, contacts)

    # The first guess is exact if the second wall is a plane.
    heights = _dot(contacts[0] - contacts[1], second_normals)
    radii = heights / (1 - _dot(first_normals, second_normals) + PARALLEL_GUARD)
    for _ in range(2 * CONTACT_STEPS):
        second_contacts = contacts[0] + radii * (first_normals - second_normals)
        distances, normals = _measure_from_walls(walls, wall_numbers[1], signs[1], second_contacts)
        radii = radii + distances / (1 - _dot(first_normals, normals) + PARALLEL_GUARD)
        second_normals = normalise(second_normals + RELAXATION * (normals - second_normals))
    return RollingBalls(walls, wall_numbers, signs, radii[:, 0])


def _measure_from_walls(
    walls: ImplicitSurfaces, numbers: IndexArray, signs: FloatArray, points: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return the distances (..., 1) of points (..., 3) from walls, and the walls' unit normals.

    Both are positive towards the ball's side of each wall, where f has the sign in `signs`.
    """
    values, gradients = walls.evaluate(numbers.ravel(), points.reshape(-1, 3))
    scales = (signs.ravel() / (np.linalg.norm(gradients, axis=1) + TINY))[:, None]
    distances = (values[:, None] * scales).reshape(*numbers.shape, 1)
    return distances, (gradients * scales).reshape(points.shape)


def _compute_centre_steps(
    normals: FloatArray, lifts: FloatArray, to_targets: FloatArray
) -> FloatArray:
    """Return the steps that lift each centre off its two walls, and roll it towards a target.

    Parameters
    ----------
    normals : (2, count, 3)
    lifts : (2, count, 1)
        How far the centre must move along each wall's normal.
    to_targets : (count, 3)
        The vector from the centre to the point that it should be nearest to.
    """
    first, second = normals
    cosines = _dot(first, second)
    squared_sines = 1 - cosines**2 + PARALLEL_GUARD
    across = (lifts[0] - cosines * lifts[1]) * first + (lifts[1] - cosines * lifts[0]) * second
    along = np.cross(first, second)
    return np.asarray((across + RELAXATION * _dot(along, to_targets) * along) / squared_sines)


def _dot(first: FloatArray, second: FloatArray) -> FloatArray:
    """Return the dot products of vectors (..., 3), with the shape (..., 1)."""
    return np.asarray(np.einsum("...a,...a->...", first, second)[..., None])
