"""Surfaces that are the zeros of functions, and Newton's method for moving points onto them.

An object holds a whole numbered set of surfaces f(x) = 0, so that all of them are evaluated at
once. In a flat mesh, the "surfaces" are curves in the plane.
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy import sparse

from nhcs_fem.utils.arrays import TINY, BoolArray, FloatArray, IndexArray

DAMPING = 1e-3  # This keeps a point from sliding far between two surfaces that are nearly tangent.
# A distance from a plane has this weight, and one from a curved surface has the weight 1. So a flat
# face stays flat where it meets a curved one.
PLANE_WEIGHT = 1e6
NEWTON_STEPS = 6  # A projection always takes this many steps, with no test of convergence.


def normalise(vectors: FloatArray) -> FloatArray:
    """Scale vectors (..., axes) to unit length. A zero vector stays zero."""
    return np.asarray(vectors / (np.linalg.norm(vectors, axis=-1, keepdims=True) + TINY))


def outer_squares(vectors: FloatArray) -> FloatArray:
    """Return v vᵀ for vectors v (..., axes). For a unit vector, that is the projector onto it."""
    return vectors[..., :, None] * vectors[..., None, :]


def unsigned_cosines(first: FloatArray, second: FloatArray) -> FloatArray:
    """Return the cosines between pairs of unit normals (..., axes), whatever their signs."""
    return np.asarray(np.abs((first * second).sum(axis=-1)))


class ImplicitSurfaces(ABC):
    """A numbered set of surfaces f(x) = 0.

    The methods take `numbers` of shape (points,) and `points` of shape (points, axes), and pair the
    surface `numbers[i]` with the point `points[i]`.
    """

    @abstractmethod
    def evaluate(self, numbers: IndexArray, points: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return f (points,) and its gradient (points, axes)."""

    def distances(self, numbers: IndexArray, points: FloatArray) -> FloatArray:
        """Return the signed distances f / |∇f|, which are right to first order."""
        values, gradients = self.evaluate(numbers, points)
        return np.asarray(values / (np.linalg.norm(gradients, axis=1) + TINY))

    def unit_normals(self, numbers: IndexArray, points: FloatArray) -> FloatArray:
        """Return the unit normals ∇f / |∇f|, which may point into the body or out of it."""
        _, gradients = self.evaluate(numbers, points)
        return normalise(gradients)

    def cosines_between(self, number_pairs: IndexArray, points: FloatArray) -> FloatArray:
        """Return the cosine of the angle between each pair of surfaces (points, 2) at its point."""
        first_normals = self.unit_normals(number_pairs[:, 0], points)
        second_normals = self.unit_normals(number_pairs[:, 1], points)
        return unsigned_cosines(first_normals, second_normals)


class FacetSurfaces(ImplicitSurfaces):
    """The surfaces of a mesh's boundary and interface facets, onto which nodes can be projected.

    A node where facets meet lies on several surfaces. So a projection takes a list of *conditions*,
    each of which names one point and one surface.
    """

    @property
    @abstractmethod
    def is_curved(self) -> BoolArray:
        """Whether each surface is anything but a plane."""

    def compute_damping(
        self, numbers: IndexArray, point_indices: IndexArray, points: FloatArray
    ) -> FloatArray:
        """Return the matrices (points, axes, axes) that damp the Newton steps of `project`."""
        axis_count = points.shape[1]
        return np.broadcast_to(DAMPING * np.eye(axis_count), (len(points), axis_count, axis_count))

    def project(
        self,
        numbers: IndexArray,
        point_indices: IndexArray,
        levels: FloatArray,
        points: FloatArray,
        fixed_directions: FloatArray | None = None,
    ) -> FloatArray:
        """Return the step that takes each point onto all of its surfaces at once.

        This is the damped Gauss–Newton method, for the weighted sum of squared distances.

        Parameters
        ----------
        numbers, point_indices, levels : (conditions,)
            The point `point_indices[i]` must reach f = `levels[i]` on the surface `numbers[i]`.
        points : (points, axes)
        fixed_directions : (points, axes), optional
            Unit vectors, to which the steps stay perpendicular.
        """
        steps = np.zeros_like(points)
        if not len(points):
            return steps
        if fixed_directions is None:
            fixed_directions = np.zeros_like(points)
        condition_count = len(numbers)
        weights = np.where(self.is_curved[numbers], 1.0, PLANE_WEIGHT)
        weighted_sum = sparse.csr_array(
            (weights, (point_indices, np.arange(condition_count))),
            shape=(len(points), condition_count),
        )
        damping = self.compute_damping(numbers, point_indices, points)
        penalties = outer_squares(fixed_directions) + damping
        for _ in range(NEWTON_STEPS):
            values, gradients = self.evaluate(numbers, (points + steps)[point_indices])
            lengths = np.linalg.norm(gradients, axis=1, keepdims=True) + TINY
            normals = gradients / lengths
            distances = (values - levels)[:, None] / lengths
            projectors = outer_squares(normals).reshape(condition_count, -1)
            matrices = (weighted_sum @ projectors).reshape(penalties.shape) + penalties
            drifts = (fixed_directions * steps).sum(axis=1, keepdims=True)
            residuals = weighted_sum @ (normals * distances) + fixed_directions * drifts
            steps -= np.linalg.solve(matrices, residuals[..., None])[..., 0]
        return steps

    def project_midside_nodes(
        self,
        numbers: IndexArray,
        edge_indices: IndexArray,
        end_points: FloatArray,
        guesses: FloatArray,
    ) -> FloatArray:
        """Return the mid-side offsets that put the nodes of some edges on all of their surfaces.

        A fitted surface may miss the vertices a little. The vertices are exact, so a mid-side node
        aims at the mean of the values of f at its edge's two ends, and not at zero. No node slides
        along its edge.

        Parameters
        ----------
        numbers, edge_indices : (conditions,)
            The edge `edge_indices[i]` lies on the surface `numbers[i]`.
        end_points : (2, edges, axes)
        guesses : (edges, axes)
            Offsets to start from. Where two surfaces are tangent, only these say where the edge
            runs between them.
        """
        starts, stops = end_points
        start_values, _ = self.evaluate(numbers, starts[edge_indices])
        stop_values, _ = self.evaluate(numbers, stops[edge_indices])
        levels = (start_values + stop_values) / 2
        nodes = (starts + stops) / 2 + guesses
        along_edges = normalise(stops - starts)
        steps = self.project(numbers, edge_indices, levels, nodes, fixed_directions=along_edges)
        return np.asarray(guesses + steps)
