"""Fitting surfaces of revolution: tori, cones, cylinders and spheres.

Each is swept by a circle or a straight line, its *meridian*, as that turns about an axis. For a
given axis, the best meridian is the solution of a small eigenvalue problem. The axis is guessed
from the normals, and then improved by the Gauss–Newton method.
"""

from dataclasses import dataclass

import numpy as np

from nhcs_fem.mesh.curved.implicit import ImplicitSurfaces, normalise
from nhcs_fem.utils.arrays import TINY, BoolArray, FloatArray, IndexArray

# The points are scaled to a unit extent, and the lengths here are in those units.
MAX_GAUSS_NEWTON_STEPS = 16  # A fit that is going to be exact needs about five.
STEP_TOLERANCE = 1e-9  # A fit ends when its step is smaller than this.
# A fit is exact if the root mean square distance of its points is below this. The remaining guesses
# of its axis are then not tried.
EXACT_TOLERANCE = 1e-4
# The normal equations are damped, since a turn about the axis or a shift along it changes nothing.
STEP_DAMPING = 1e-11
# The first guess is damped, since a cylinder's normals say nothing along its axis.
GUESS_DAMPING = 1e-6
# A meridian is unique if the second-best one misses the points by more than this fraction of their
# spread. Points on just two circles fail that: they lie on a cone, and on any number of tori.
UNIQUENESS_MARGIN = 1e-3
# A circle sweeps a sphere if its centre is nearer to the axis than this fraction of its radius.
SPHERE_TOLERANCE = 1e-2


@dataclass(frozen=True, eq=False)
class RevolvedSurfaces(ImplicitSurfaces):
    """The surfaces f = k (r² + z²) + b r + c z + d.

    Here z is measured along the axis from the origin, and r is the distance from the axis less the
    reference radius. The meridian is a straight line if k is zero.
    """

    origins: FloatArray  # (count, 3) on the axes
    axes: FloatArray  # (count, 3) unit vectors
    reference_radii: FloatArray  # (count,)
    coefficients: FloatArray  # (count, 4) k, b, c and d

    @property
    def is_sphere(self) -> BoolArray:
        """Whether each meridian is a circle with its centre on the axis."""
        k, b, _, _ = self.coefficients.T
        return np.asarray(np.abs(b - 2 * k * self.reference_radii) < SPHERE_TOLERANCE)

    def evaluate(self, numbers: IndexArray, points: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return f and its gradient, for the surface `numbers[i]` at `points[i]`."""
        axes = self.axes[numbers]
        radii, z, outward = _to_cylindrical(points - self.origins[numbers], axes)
        r = radii - self.reference_radii[numbers]
        k, b, c, constant = self.coefficients[numbers].T
        values = k * (r**2 + z**2) + b * r + c * z + constant
        gradients = (2 * k * r + b)[:, None] * outward + (2 * k * z + c)[:, None] * axes
        return values, gradients


def fit_revolved(points: FloatArray, normals: FloatArray) -> tuple[RevolvedSurfaces, BoolArray]:
    """Fit a surface of revolution to each set of points.

    Parameters
    ----------
    points : (sets, points, 3)
    normals : (sets, points, 3)
        Rough unit normals, to either side. They only give the first guesses of the axis.

    Returns
    -------
    surfaces
    is_exact : (sets,)
        Whether each fit is exact and unique.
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
        meridians = _MeridianFit(points[sets], origins[sets], axes[sets])
        is_exact[sets] = meridians.compute_misfits() < EXACT_TOLERANCE
    return _MeridianFit(points, origins, axes).build_surfaces(centres, scales), is_exact


def _to_cylindrical(
    vectors: FloatArray, axes: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return the radii, the axial heights and the radial unit vectors of vectors (..., 3)."""
    heights = np.einsum("...a,...a->...", vectors, axes)
    radial = vectors - heights[..., None] * axes
    radii = np.sqrt(np.einsum("...a,...a->...", radial, radial))
    return radii, heights, radial / (radii[..., None] + TINY)


def _guess_axes(points: FloatArray, normals: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Make three guesses at each axis, the likeliest first.

    Return a point on each guessed axis, and its direction. Both have the shape (3, sets, 3).

    Every normal n of a surface of revolution, at a point x, meets the axis. For an axis with the
    direction a and the moment m, that is the linear equation a · (x × n) + m · n = 0. The guesses
    are the stationary points of its sum of squares.
    """
    moments = np.cross(points, normals)
    normal_products = normals.transpose(0, 2, 1) @ normals + GUESS_DAMPING * np.eye(3)
    moment_of_direction = -np.linalg.solve(normal_products, normals.transpose(0, 2, 1) @ moments)
    residuals = moments + normals @ moment_of_direction
    _, directions = np.linalg.eigh(residuals.transpose(0, 2, 1) @ residuals)
    axis_moments = (moment_of_direction @ directions).transpose(2, 0, 1)
    directions = directions.transpose(2, 0, 1)
    return np.cross(directions, axis_moments), directions


def _improve_axes(
    points: FloatArray, origins: FloatArray, axes: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Move the axes in place by Gauss–Newton steps, refitting the meridians, and return them."""
    active = np.arange(len(points))
    for _ in range(MAX_GAUSS_NEWTON_STEPS):
        if not len(active):
            break
        meridians = _MeridianFit(points[active], origins[active], axes[active])
        shifts, rotations = meridians.compute_axis_steps()
        origins[active] += shifts + np.cross(rotations, origins[active])
        new_axes = normalise(axes[active] + np.cross(rotations, axes[active]))
        tilts = np.linalg.norm(new_axes - axes[active], axis=1)
        sideways_shifts = np.linalg.norm(np.cross(shifts, new_axes), axis=1)
        axes[active] = new_axes
        active = active[tilts + sideways_shifts > STEP_TOLERANCE]
    return origins, axes


class _MeridianFit:
    """The best circle or line through each set of points, turned about an axis into one half-plane.

    This is Taubin's fit: the least mean of f² among the functions whose mean of |∇f|² is one. With
    r and z measured from their means, and s² the mean of r² + z², those functions are

        f = a (r² + z² − s²) / (2 s) + b r + c z,    with a² + b² + c² = 1.

    Parameters
    ----------
    points : (sets, points, 3)
    origins, axes : (sets, 3)
    """

    def __init__(self, points: FloatArray, origins: FloatArray, axes: FloatArray) -> None:
        self._points = points
        self._axes = axes
        radii, heights, self._outward = _to_cylindrical(points - origins[:, None], axes[:, None])
        self._origins = origins + heights.mean(axis=1)[:, None] * axes
        self._mean_radii = radii.mean(axis=1)
        self._r = radii - self._mean_radii[:, None]
        self._z = heights - heights.mean(axis=1, keepdims=True)
        squares = self._r**2 + self._z**2
        self._spreads = np.sqrt(squares.mean(axis=1)) + STEP_TOLERANCE  # s, kept from being zero
        centred_squares = squares - squares.mean(axis=1, keepdims=True)
        curvature_terms = centred_squares / (2 * self._spreads[:, None])
        terms = np.stack([curvature_terms, self._r, self._z], axis=2)
        # The first column is the best (a, b, c), and the other two are orthogonal to it.
        _, self._eigenvectors = np.linalg.eigh(terms.transpose(0, 2, 1) @ terms)
        self._values = terms @ self._eigenvectors  # (sets, points, 3) f for each of those columns

    def compute_misfits(self) -> FloatArray:
        """Return each set's root mean square distance, or infinity if its fit is not unique."""
        best, second_best, _ = np.sqrt((self._values**2).mean(axis=1)).T
        return np.where(second_best > UNIQUENESS_MARGIN * self._spreads, best, np.inf)

    def build_surfaces(self, centres: FloatArray, scales: FloatArray) -> RevolvedSurfaces:
        """Return the surfaces through the unscaled points, `centres + scales * points`."""
        a, b, c = self._eigenvectors[:, :, 0].T
        k = a / (2 * self._spreads)
        return RevolvedSurfaces(
            origins=centres + scales[:, None] * self._origins,
            axes=self._axes,
            reference_radii=scales * self._mean_radii,
            coefficients=np.column_stack([k / scales, b, c, -k * self._spreads**2 * scales]),
        )

    def compute_axis_steps(self) -> tuple[FloatArray, FloatArray]:
        """Return each axis's Gauss–Newton step: a shift, and a rotation vector about the origin."""
        a, b, c = self._eigenvectors[:, :, 0].T[..., None]
        twice_k = a / self._spreads[:, None]
        gradients = (twice_k * self._r + b)[..., None] * self._outward
        gradients += (twice_k * self._z + c)[..., None] * self._axes[:, None]
        residuals = self._values[..., :1]
        # The meridian may change too: towards the other eigenvectors, and in its constant term,
        # with the scaling that keeps |∇f| at one.
        by_shift = gradients
        by_rotation = np.cross(self._points, gradients)
        by_meridian = self._values[..., 1:]
        by_constant = 1 + twice_k[..., None] * residuals
        jacobians = np.concatenate([by_shift, by_rotation, by_meridian, by_constant], axis=2)
        transposed = jacobians.transpose(0, 2, 1)
        matrices = transposed @ jacobians + STEP_DAMPING * np.eye(jacobians.shape[2])
        steps = np.linalg.solve(matrices, transposed @ residuals)[..., 0]
        return steps[:, :3], steps[:, 3:6]
