"""Which pixels of an image each point stands for, and in what shares."""

from dataclasses import dataclass
from functools import cache
from itertools import permutations

import numpy as np
from scipy import sparse

from nhcs_fem.case.formulas.images import pixel_at
from nhcs_fem.mesh.simplices import measure_simplices
from nhcs_fem.utils.arrays import Array, SparseMatrix

PER_PIXEL = {1: 4, 2: 2, 3: 2}  # samples along each pixel, by the simplices' dimension
# Of all the simplices together, and what each has at least. A finer image is sampled quasi-randomly.
MOST_SAMPLES, FEWEST_EACH = 8_000_000, 8
BLOCK = 1_000_000


@cache
def uniform_sample_points(dim: int, parts: int, is_box: bool = False) -> Array:
    """The centres of a simplex's or a box's equal pieces, with so many along each edge. As shares of its edges."""
    corners = np.indices((parts,) * dim).reshape(dim, -1).T
    if is_box:
        return np.asarray((corners + 0.5) / parts)
    centres = (
        corners[:, None] + np.array(list(permutations(range(1, dim + 1)))) / (dim + 1)
    ).reshape(-1, dim) / parts
    return np.diff(centres[(np.diff(centres, axis=1) > 0).all(axis=1)], axis=1, prepend=0)


def _scattered(dim: int, count: int, boxed: bool) -> Array:
    """Unlike even ones, these cannot fall in step with a pattern."""
    from scipy.stats import qmc

    places = qmc.Halton(dim, rng=0).random(count)
    return np.asarray(places if boxed else np.diff(np.sort(places, axis=1), axis=1, prepend=0))


@dataclass(frozen=True, eq=False)
class Footprint:
    """The simplices that some sites stand for. If `boxed`, each row is a box's corner and the ends of its sides."""

    points: Array  # (n, 3)
    simplices: Array
    is_box: bool = False

    def pixel_fractions(self, frame: Array, box: Array, shape: tuple[int, ...]) -> SparseMatrix:
        """Each simplex's, in the pixels of an image on a box. Shape: (simplices, pixels)."""
        corners, dim = (
            ((self.points @ frame.T - box[0]) / box[1])[self.simplices],
            self.simplices.shape[1] - 1,
        )
        across = (np.ptp(corners, axis=1) * shape).max(axis=1)
        pieces = np.maximum(np.ceil(across - 1e-6), 1).astype(np.int64)
        most, found, rows = max(MOST_SAMPLES // len(corners), FEWEST_EACH), [], []
        pieces = np.minimum(pieces * PER_PIXEL[dim], int(most ** (1 / dim) + 1e-9) + 1)
        for parts in np.unique(pieces).tolist():
            own = np.flatnonzero(pieces == parts)
            places = (
                uniform_sample_points(dim, parts, self.is_box)
                if parts**dim <= most
                else _scattered(dim, most, self.is_box)
            )
            for block in np.array_split(own, min(len(own), 1 + len(own) * len(places) // BLOCK)):
                first = corners[block, :1]
                pixels = pixel_at(first + places @ (corners[block, 1:] - first), shape)
                entries = (
                    np.full(pixels.size, 1 / len(places)),
                    pixels.ravel(),
                    np.arange(len(block) + 1) * len(places),
                )
                found.append(sparse.csr_array(entries, (len(block), int(np.prod(shape)))))
                found[-1].sum_duplicates()
                rows.append(block)
        return sparse.vstack(found, format="csr")[np.argsort(np.concatenate(rows))]

    def average_at_vertices(self, vertices: Array) -> SparseMatrix:
        """The mean over the simplices that have each of some vertices."""
        (count, corners), sizes = (
            self.simplices.shape,
            measure_simplices(self.points, self.simplices),
        )
        entries = sizes.repeat(corners), self.simplices.ravel(), np.arange(count + 1) * corners
        touching = sparse.csc_array(entries, (len(self.points), count)).tocsr()[vertices]
        return sparse.diags_array(1 / touching.sum(axis=1)) @ touching
