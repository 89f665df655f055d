"""Smooth random fields, which give generic loads their distribution in space.

A field is a sum of N plane waves,

    f(x) = √(2 / N) Σ cos(kᵢ · x + φᵢ).

The wave vectors kᵢ are normally distributed with deviation 1 / ℓ, and the phases φᵢ are uniform.
The field then has mean 0, variance 1, and a Gaussian covariance with correlation length ℓ.

*Generic loads* are the random loads on which a model is trained to serve any load.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from nhcs_fem.utils.arrays import FloatArray

# The N of the formula, a heuristic. More waves make the field more nearly Gaussian, and slower.
WAVE_COUNT = 12


class RandomWaves(NamedTuple):
    """One random field, as its wave vectors (3, waves) and phases (waves,)."""

    wave_vectors: FloatArray
    phases: FloatArray

    @classmethod
    def draw(cls, random: np.random.Generator, correlation_length: float) -> "RandomWaves":
        """Draw a field with this correlation length."""
        wave_vectors = random.standard_normal((3, WAVE_COUNT)) / correlation_length
        phases = random.uniform(0, 2 * np.pi, WAVE_COUNT)
        return cls(wave_vectors, phases)

    def evaluate(self, points: FloatArray) -> FloatArray:
        """Return the field's values at `points`, whose shape is (points, 3)."""
        waves = np.cos(points @ self.wave_vectors + self.phases)
        return np.asarray(waves.sum(axis=1) * np.sqrt(2 / WAVE_COUNT))


def evaluate_tapered(
    waves: RandomWaves,
    offset: float,
    support_ends: FloatArray,
    taper_length: float,
    coordinates: FloatArray,
) -> FloatArray:
    """Evaluate a random field that flattens out to a constant at the ends of the supports.

    A Dirichlet value that still had a slope where its support ends would cause an infinite flux
    there.

    Parameters
    ----------
    waves
        The field before it is tapered.
    offset
        The constant that is added to it, which is the value at the ends.
    support_ends : (ends, 3)
        The points at which a support meets the free boundary.
    taper_length
        The distance from those points over which the waves fade.
    coordinates : (3, points)
        Where to evaluate. This is the layout in which a field parameter's function is called.
    """
    points = coordinates.T
    squared_distances = cdist(points, support_ends, "sqeuclidean") + 1e-12 * taper_length**2
    # A sum over all the ends is smooth, whereas the distance to the nearest one has kinks.
    nearness = (taper_length**4 / squared_distances**2).sum(axis=1)
    window = 1 / np.sqrt(1 + nearness)
    return np.asarray(offset + window * waves.evaluate(points))
