"""Surfaces that are given as the zeros of functions, and Newton's method for moving points onto them."""

from abc import ABC, abstractmethod

import numpy as np
from scipy import sparse

from nhcs_fem.utils.arrays import Array

DAMPING = 1e-3  # keeps a point from sliding far between two surfaces that are nearly tangent
PLANE_WEIGHT = 1e6  # against a curved surface's, so that a flat face stays flat
NEWTON_STEPS = 6
TINY = 1e-300  # keeps a vanishing gradient from being divided by


def normalised(vectors: Array) -> Array:
    """Scale vectors (..., axes) to unit length. A zero vector stays zero."""
    return np.asarray(vectors / (np.linalg.norm(vectors, axis=-1, keepdims=True) + TINY))


class ImplicitSurfaces(ABC):
    """A numbered set of surfaces f(x) = 0, or of such curves in the plane."""

    @abstractmethod
    def evaluate(self, which: Array, x: Array) -> tuple[Array, Array]:
        """Evaluate f and its gradient, for the surface `which[i]` at the point `x[i]`."""

    def distances(self, which: Array, x: Array) -> Array:
        """Return the signed distances f / |∇f|, which are right to first order."""
        values, gradients = self.evaluate(which, x)
        return np.asarray(values / (np.linalg.norm(gradients, axis=1) + TINY))

    def unit_normals(self, which: Array, x: Array) -> Array:
        """Return the unit normals, which may point to either side."""
        return normalised(self.evaluate(which, x)[1])


class FacetSurfaces(ImplicitSurfaces):
    """One surface for each facet of a mesh's skin, which is its boundary and its interfaces."""

    @property
    @abstractmethod
    def is_curved(self) -> Array:
        """Whether each surface is anything but a plane."""

    def restraints(self, which: Array, owner: Array, points: Array) -> Array:
        """Return the matrices that damp each point's Newton steps. The arguments are those of `steps_onto`."""
        axes = points.shape[1]
        return np.broadcast_to(DAMPING * np.eye(axes), (len(points), axes, axes))

    def steps_onto(
        self, which: Array, owner: Array, level: Array, points: Array, along: Array | None = None
    ) -> Array:
        """Return the step that takes each point onto all of its surfaces at once.

        Parameters
        ----------
        which, owner, level : (conditions,)
            The point `owner[i]` must reach f = `level[i]` on the surface `which[i]`.
        points : (points, axes)
        along : (points, axes), optional
            Unit vectors, to which the steps stay perpendicular.
        """
        if along is None:
            along = np.zeros_like(points)
        weights = np.where(self.is_curved[which], 1.0, PLANE_WEIGHT)
        gather = sparse.csr_array(
            (weights, (owner, np.arange(len(owner)))), (len(points), len(owner))
        )
        steps = np.zeros_like(points)
        if not len(points):
            return steps
        restraint = along[:, :, None] * along[:, None] + self.restraints(which, owner, points)
        for _ in range(NEWTON_STEPS):
            values, gradients = self.evaluate(which, (points + steps)[owner])
            lengths = np.linalg.norm(gradients, axis=1, keepdims=True) + TINY
            normals = gradients / lengths
            distances = (values - level)[:, None] / lengths
            projections = (normals[:, :, None] * normals[:, None]).reshape(len(normals), -1)
            matrices = (gather @ projections).reshape(restraint.shape) + restraint
            residuals = gather @ (normals * distances) + along * (along * steps).sum(
                axis=1, keepdims=True
            )
            steps -= np.linalg.solve(matrices, residuals[..., None])[..., 0]
        return steps

    def bends_onto(self, which: Array, owner: Array, end_points: Array, guesses: Array) -> Array:
        """Return the mid-side offsets that put the nodes of some edges on all of their surfaces.

        A surface may miss the vertices a little. They are the truth, so a node misses it by the mean of its two ends.

        Parameters
        ----------
        which, owner : (conditions,)
            The edge `owner[i]` lies on the surface `which[i]`.
        end_points : (2, edges, axes)
        guesses : (edges, axes)
            Offsets to start from. Where two surfaces are tangent, only these say where the edge runs between them.
        """
        starts, stops = end_points
        levels = (
            self.evaluate(which, starts[owner])[0] + self.evaluate(which, stops[owner])[0]
        ) / 2
        nodes = (starts + stops) / 2 + guesses
        return np.asarray(
            guesses + self.steps_onto(which, owner, levels, nodes, normalised(stops - starts))
        )
