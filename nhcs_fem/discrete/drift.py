"""The rigid motions of a body that only pins hold. Loads are balanced against them, and answers cleared of them."""

import numpy as np

from nhcs_fem.case.case import Case
from nhcs_fem.discrete.spaces import Space
from nhcs_fem.physics.floating import rigid_modes
from nhcs_fem.support.arrays import Array

MOST_MOTIONS = 120


def loose_motions(case: Case, space: Space, tied: Array, most: int = MOST_MOTIONS) -> Array:
    """Shape: (motions, unknowns)."""
    motions = case.law.near_kernel(space.points @ case.mesh.frame.T)
    return rigid_modes(case.mesh, space.cells, motions, tied, most)


class Drift:
    """`weights` (unknowns,) say what a mean is. Fields and loads have a column each."""

    def __init__(self, motions: Array, weights: Array) -> None:
        self._motions = motions
        self._duals = np.linalg.solve((motions * weights) @ motions.T, motions * weights)

    def centred(self, u: Array) -> Array:
        return np.asarray(u - self._motions.T @ (self._duals @ u))

    def balanced(self, load: Array) -> Array:
        return np.asarray(load - self._duals.T @ (self._motions @ load))
