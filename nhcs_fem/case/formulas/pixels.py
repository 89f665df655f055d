"""Laying an image over a mesh: what fraction of each simplex lies in each pixel.

An image fills the mesh's bounding box. The fractions are found by counting sample points, which are
spread evenly over each simplex and closely enough to fall in every pixel that it covers.
"""

from dataclasses import dataclass
from functools import cache
from itertools import permutations

import numpy as np
from scipy import sparse

from nhcs_fem.case.formulas.images import ImageShape, pixel_at
from nhcs_fem.mesh.simplices import measure_simplices
from nhcs_fem.utils.arrays import FloatArray, IndexArray, SparseMatrix

# The number of samples along the side of a pixel, by the dimension of the simplices.
SAMPLES_PER_PIXEL = {1: 4, 2: 2, 3: 2}
# The budget of samples for all the simplices together. A simplex that would need more than its part
# of the budget is sampled quasi-randomly.
MAX_SAMPLES = 8_000_000
# Each simplex may use at least this many samples, however many simplices there are.
MIN_SAMPLE_BUDGET = 8
SAMPLES_PER_BLOCK = 1_000_000  # This many are placed at once, which bounds the memory.


@cache
def uniform_sample_points(dim: int, parts: int, is_box: bool = False) -> FloatArray:
    """Give the centres of the equal pieces of a simplex or a box, with `parts` along each edge.

    The result has the shape (parts ** dim, dim). Its coordinates are fractions of the edges that
    leave the first corner.
    """
    subcube_corners = np.indices((parts,) * dim).reshape(dim, -1).T
    if is_box:
        return np.asarray((subcube_corners + 0.5) / parts)
    # Kuhn's triangulation cuts each subcube into one simplex for each permutation of the axes.
    centroids_in_subcube = np.array(list(permutations(range(1, dim + 1)))) / (dim + 1)
    centroids = (subcube_corners[:, None] + centroids_in_subcube).reshape(-1, dim) / parts
    # Those with ascending coordinates tile one simplex of the whole cube.
    is_ascending = (np.diff(centroids, axis=1) > 0).all(axis=1)
    return np.diff(centroids[is_ascending], axis=1, prepend=0)


def _quasi_random_sample_points(dim: int, count: int, is_box: bool) -> FloatArray:
    """Give Halton points, which unlike uniform ones cannot fall in step with an image's pattern."""
    from scipy.stats import qmc

    points_in_cube = qmc.Halton(dim, rng=0).random(count)
    if is_box:
        return np.asarray(points_in_cube)
    # The gaps between sorted uniform numbers are uniform in the simplex.
    return np.diff(np.sort(points_in_cube, axis=1), axis=1, prepend=0)


@dataclass(frozen=True, eq=False)
class Footprint:
    """The simplices that some evaluation points stand for, and over which an image is averaged.

    Attributes
    ----------
    points : (vertices, 3)
        The positions of the corners.
    simplices : (simplices, dim + 1)
        The corners of each simplex.
    is_box
        Whether each row is a box instead: one corner, and the ends of the sides that leave it.
    """

    points: FloatArray
    simplices: IndexArray
    is_box: bool = False

    @property
    def _dim(self) -> int:
        return int(self.simplices.shape[1]) - 1

    def pixel_fractions(
        self, frame: FloatArray, box: FloatArray, shape: ImageShape
    ) -> SparseMatrix:
        """Estimate the fraction of each simplex that lies in each pixel.

        Parameters
        ----------
        frame : (axes, 3)
            The mesh's axes in space.
        box : (2, axes)
            The lowest corner and the sides of the box that the image fills.
        shape
            The number of pixels along each axis.

        Returns
        -------
        fractions : (simplices, pixels)
            A CSR matrix whose rows sum to 1.
        """
        box_corner, box_sides = box
        corners = ((self.points @ frame.T - box_corner) / box_sides)[self.simplices]
        sample_budget = max(MAX_SAMPLES // len(corners), MIN_SAMPLE_BUDGET)
        divisions = self._count_divisions(corners, shape, sample_budget)

        blocks = []
        block_fractions = []
        for division_count in np.unique(divisions).tolist():
            if division_count**self._dim <= sample_budget:
                samples = uniform_sample_points(self._dim, division_count, self.is_box)
            else:
                samples = _quasi_random_sample_points(self._dim, sample_budget, self.is_box)
            rows = np.flatnonzero(divisions == division_count)
            block_count = min(len(rows), 1 + len(rows) * len(samples) // SAMPLES_PER_BLOCK)
            for block in np.array_split(rows, block_count):
                blocks.append(block)
                block_fractions.append(_count_samples_in_pixels(corners[block], samples, shape))
        original_order = np.argsort(np.concatenate(blocks))
        return sparse.vstack(block_fractions, format="csr")[original_order]

    def _count_divisions(
        self, corners: FloatArray, shape: ImageShape, sample_budget: int
    ) -> IndexArray:
        """Choose the number of samples along the edges of each simplex.

        All the simplices that would exceed the budget get the smallest number that exceeds it.
        """
        pixels_across = (np.ptp(corners, axis=1) * shape).max(axis=1)
        # The small terms keep round-off from taking a whole number to its neighbour.
        whole_pixels_across = np.maximum(np.ceil(pixels_across - 1e-6), 1).astype(np.int64)
        first_over_budget = int(sample_budget ** (1 / self._dim) + 1e-9) + 1
        return np.minimum(whole_pixels_across * SAMPLES_PER_PIXEL[self._dim], first_over_budget)

    def average_at_vertices(self, vertices: IndexArray) -> SparseMatrix:
        """Build the matrix (vertices, simplices) of the means around vertices, weighted by size."""
        simplex_count, corner_count = self.simplices.shape
        measures = measure_simplices(self.points, self.simplices)
        column_starts = np.arange(simplex_count + 1) * corner_count
        measure_by_vertex = sparse.csc_array(
            (measures.repeat(corner_count), self.simplices.ravel(), column_starts),
            shape=(len(self.points), simplex_count),
        ).tocsr()[vertices]
        return sparse.diags_array(1 / measure_by_vertex.sum(axis=1)) @ measure_by_vertex


def _count_samples_in_pixels(
    corners: FloatArray, samples: FloatArray, shape: ImageShape
) -> SparseMatrix:
    """Place the same samples in each simplex, and give the fraction of them in each pixel."""
    origins = corners[:, :1]
    edges = corners[:, 1:] - origins
    pixels = pixel_at(origins + samples @ edges, shape)
    weights = np.full(pixels.size, 1 / len(samples))
    row_starts = np.arange(len(corners) + 1) * len(samples)
    fractions = sparse.csr_array(
        (weights, pixels.ravel(), row_starts), shape=(len(corners), int(np.prod(shape)))
    )
    fractions.sum_duplicates()
    return fractions
