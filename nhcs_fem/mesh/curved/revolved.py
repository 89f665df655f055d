"""Surfaces that a circle or a line sweeps round an axis: tori, cones, cylinders and spheres."""

from dataclasses import dataclass

import numpy as np

from nhcs_fem.mesh.curved.implicit import TINY, ImplicitSurfaces, normalised
from nhcs_fem.utils.arrays import Array

GAUSS_NEWTON_STEPS = 16  # at most; a fit that is going to be exact needs about five
SETTLED = 1e-9  # of the points' extent: a fit ends when its step is smaller
DAMPING = 1e-11  # of the normal equations, since a turn about the axis or a shift along it changes nothing
NORMAL_DAMPING = 1e-6  # of the first guess, since a cylinder's normals say nothing along its axis
EXACT = (
    1e-4  # of the points' extent: the root mean square distance below which no other start is tried
)
# The points must stray from any other meridian by this share of their spread. Two circles of points do not: they lie
# on a cone and on any number of tori.
UNIQUE = 1e-3
CENTRED = (
    1e-2  # of a meridian's radius: with its centre nearer than this to the axis, it sweeps a sphere
)


@dataclass(frozen=True, eq=False)
class Revolved(ImplicitSurfaces):
    """f = k (r² + z²) + b r + c z + d, where r + `radii` is the distance from the axis, and z is measured along it."""

    origins: Array  # (count, 3) on the axes
    axes: Array  # (count, 3) unit vectors
    radii: Array  # (count,)
    meridians: Array  # (count, 4) the coefficients k, b, c and d

    @property
    def is_sphere(self) -> Array:
        """Whether each meridian is a circle with its centre on the axis."""
        k, b = self.meridians[:, :2].T
        return np.asarray(np.abs(b - 2 * k * self.radii) < CENTRED)

    def evaluate(self, which: Array, x: Array) -> tuple[Array, Array]:
        axes = self.axes[which]
        radii, heights, outward = _cylindrical(x - self.origins[which], axes)
        radii = radii - self.radii[which]
        k, b, c, d = self.meridians[which].T
        values = k * (radii**2 + heights**2) + b * radii + c * heights + d
        return values, (2 * k * radii + b)[:, None] * outward + (2 * k * heights + c)[
            :, None
        ] * axes


def _cylindrical(arms: Array, axes: Array) -> tuple[Array, Array, Array]:
    """Split vectors (..., 3) into their distances from an axis, their heights along it, and their radial directions."""
    heights = np.einsum("...a,...a->...", arms, axes)
    radial = arms - heights[..., None] * axes
    radii = np.sqrt(np.einsum("...a,...a->...", radial, radial))
    return radii, heights, radial / (radii[..., None] + TINY)


class _Meridians:
    """The best circle or line through each set of points (sets, points, 3), once they are turned into one half-plane.

    This is Taubin's fit: the least mean f² among the functions whose mean |∇f|² is one.
    """

    def __init__(self, points: Array, origins: Array, axes: Array) -> None:
        self._points = points
        self._axes = axes
        radii, heights, self._outward = _cylindrical(points - origins[:, None], axes[:, None])
        self._origins = origins + heights.mean(axis=1)[:, None] * axes
        self._mean_radii = radii.mean(axis=1)
        self._radii = radii - self._mean_radii[:, None]
        self._heights = heights - heights.mean(axis=1, keepdims=True)
        squares = self._radii**2 + self._heights**2
        self._spreads = np.sqrt(squares.mean(axis=1)) + SETTLED
        curvature_terms = (squares - squares.mean(axis=1, keepdims=True)) / (
            2 * self._spreads[:, None]
        )
        terms = np.stack([curvature_terms, self._radii, self._heights], axis=2)
        self._coefficients = np.linalg.eigh(terms.transpose(0, 2, 1) @ terms)[1]
        self._values = (
            terms @ self._coefficients
        )  # of the best meridian, and of the two that are orthogonal to it

    def misfits(self) -> Array:
        """Return the root mean square distance of each set from its surface, or infinity if that is not unique."""
        best, second_best, _ = np.sqrt((self._values**2).mean(axis=1)).T
        return np.where(second_best > UNIQUE * self._spreads, best, np.inf)

    def surfaces(self, centres: Array, scales: Array) -> Revolved:
        """Return the surfaces through the points `centres + scales * points`."""
        curvature, b, c = self._coefficients[:, :, 0].T
        k = curvature / (2 * self._spreads)
        meridians = np.column_stack([k / scales, b, c, -k * self._spreads**2 * scales])
        return Revolved(
            centres + scales[:, None] * self._origins,
            self._axes,
            scales * self._mean_radii,
            meridians,
        )

    def axis_steps(self) -> tuple[Array, Array]:
        """Return the Gauss-Newton step of each axis, as a shift and a rotation vector about the coordinates' origin."""
        curvature, b, c = self._coefficients[:, :, 0].T[..., None]
        twice_k = curvature / self._spreads[:, None]
        gradients = (twice_k * self._radii + b)[..., None] * self._outward
        gradients += (twice_k * self._heights + c)[..., None] * self._axes[:, None]
        residuals = self._values[..., :1]
        offsetting = (
            1 + twice_k[..., None] * residuals
        )  # a change of d, with the scaling that keeps |∇f| at one
        columns = [gradients, np.cross(self._points, gradients), self._values[..., 1:], offsetting]
        jacobians = np.concatenate(columns, axis=2)
        transposed = jacobians.transpose(0, 2, 1)
        matrices = transposed @ jacobians + DAMPING * np.eye(jacobians.shape[2])
        steps = np.linalg.solve(matrices, transposed @ residuals)[..., 0]
        return steps[:, :3], steps[:, 3:6]


def fit_revolved(points: Array, normals: Array) -> tuple[Revolved, Array]:
    """Fit a surface of revolution to each set of points, and return whether each fit is exact and unique.

    Parameters
    ----------
    points : (sets, points, 3)
    normals : (sets, points, 3)
        Rough unit normals, to either side. They only give the first guesses of the axis.
    """
    centres = points.mean(axis=1)
    scales = np.linalg.norm(points - centres[:, None], axis=2).max(axis=1)
    points = (points - centres[:, None]) / scales[:, None, None]
    guessed_origins, guessed_axes = _guess_axes(points, normals)
    origins = guessed_origins[0]
    axes = guessed_axes[0]
    is_exact = np.zeros(len(points), dtype=bool)
    for first_origins, first_axes in zip(guessed_origins, guessed_axes, strict=True):
        sets = np.flatnonzero(~is_exact)
        origins[sets], axes[sets] = _improve_axes(
            points[sets], first_origins[sets], first_axes[sets]
        )
        is_exact[sets] = _Meridians(points[sets], origins[sets], axes[sets]).misfits() < EXACT
    return _Meridians(points, origins, axes).surfaces(centres, scales), is_exact


def _guess_axes(points: Array, normals: Array) -> tuple[Array, Array]:
    """Return three guesses of each axis, the likeliest first, as points and directions of shape (3, sets, 3).

    Every normal of a surface of revolution meets its axis. For an axis with the direction a and the moment m, that is
    a · (x × n) + m · n = 0, which is linear. The guesses are the stationary points of its sum of squares.
    """
    moments = np.cross(points, normals)
    normal_products = normals.transpose(0, 2, 1) @ normals + NORMAL_DAMPING * np.eye(3)
    moment_of_direction = -np.linalg.solve(normal_products, normals.transpose(0, 2, 1) @ moments)
    residuals = moments + normals @ moment_of_direction
    directions = np.linalg.eigh(residuals.transpose(0, 2, 1) @ residuals)[1]
    axis_moments = (moment_of_direction @ directions).transpose(2, 0, 1)
    directions = directions.transpose(2, 0, 1)
    return np.cross(directions, axis_moments), directions


def _improve_axes(points: Array, origins: Array, axes: Array) -> tuple[Array, Array]:
    """Move each axis by Gauss-Newton steps, with the best meridian at each."""
    active = np.arange(len(points))
    for _ in range(GAUSS_NEWTON_STEPS):
        if not len(active):
            break
        shifts, turns = _Meridians(points[active], origins[active], axes[active]).axis_steps()
        origins[active] += shifts + np.cross(turns, origins[active])
        turned = normalised(axes[active] + np.cross(turns, axes[active]))
        changes = np.linalg.norm(turned - axes[active], axis=1) + np.linalg.norm(
            np.cross(shifts, turned), axis=1
        )
        axes[active] = turned
        active = active[changes > SETTLED]
    return origins, axes
