"""A smooth surface for faces of no simple kind, such as splines and rolling-ball blends.

Each vertex gets an implicit cubic that passes through it and near the nodes around it. A facet's surface is a weighted
mean of its corners' cubics. Two facets share the cubics of their common edge, so they join without a step.
"""

from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from nhcs_fem.mesh.curved.implicit import TINY, ImplicitSurfaces, normalised
from nhcs_fem.mesh.curved.samples import SkinSamples
from nhcs_fem.mesh.simplices import number_distinct_rows
from nhcs_fem.utils.arrays import Array

RINGS = {
    2: 3,
    3: 2,
}  # of facets around a vertex, by dimension: enough to fix a cubic at a face's border
FADING = 0.01  # the weight of each ring's residuals against those of the ring inside it
MOST_POINTS = 32  # of a fit, the nearest first
TANGENT_WEIGHT = (
    0.1  # of a slope's residual against a height's, in units of the first ring's radius
)
# Where the points leave a choice, these penalties prefer a circle's or a cylinder's bending, then another quadric's.
ROUND_PENALTY = 1e-6
ECCENTRIC_PENALTY = 1e-3
CUBIC_PENALTY = 1e-3
MISFIT_WEIGHT = 1.0  # times a first fit's misfit is added to the last two, so that scattered points do not make waves


@cache
def _exponents(axes: int) -> Array:
    """Return the exponents of the monomials of degree one to three, by ascending degree. Shape: (monomials, axes)."""
    factors = [
        axis for degree in (1, 2, 3) for axis in combinations_with_replacement(range(axes), degree)
    ]
    return np.array([np.bincount(axis, minlength=axes) for axis in factors])


@cache
def _derivatives(axes: int) -> Array:
    """Return the matrices (axes, monomials + 1, monomials) that differentiate, into a constant and the monomials."""
    exponents = _exponents(axes)
    with_constant = np.vstack([np.zeros(axes, np.int64), exponents])
    lowered = exponents - np.eye(axes, dtype=np.int64)[:, None]
    return np.asarray(
        (with_constant[:, None] == lowered[:, None]).all(axis=3) * exponents.T[:, None]
    )


def _monomials(points: Array) -> Array:
    """Evaluate a constant and then the monomials at some points (..., axes). Shape: (..., monomials + 1)."""
    coordinates = np.ascontiguousarray(np.moveaxis(points, -1, 0))
    products: dict[tuple[int, ...], Array] = {(): np.ones(points.shape[:-1])}
    for degree in (1, 2, 3):
        for factors in combinations_with_replacement(range(len(coordinates)), degree):
            products[factors] = products[factors[:-1]] * coordinates[factors[-1]]
    return np.moveaxis(np.array(list(products.values())), 0, -1)


@dataclass(frozen=True, eq=False)
class Cubics(ImplicitSurfaces):
    """f = p(F (x − origin)), for a cubic polynomial p without a constant, and a frame F whose last axis is normal."""

    origins: Array  # (count, axes)
    frames: Array  # (count, axes, axes) orthogonal rows, each of the length 1 / radius
    coefficients: Array  # (count, monomials)

    def evaluate(self, which: Array, x: Array) -> tuple[Array, Array]:
        frames = self.frames[which]
        coefficients = self.coefficients[which]
        monomials = _monomials(np.einsum("nab,nb->na", frames, x - self.origins[which]))
        slopes = np.einsum("anm,nm->na", monomials @ _derivatives(x.shape[1]), coefficients)
        return np.einsum("nm,nm->n", monomials[:, 1:], coefficients), np.einsum(
            "nab,na->nb", frames, slopes
        )


@dataclass(frozen=True, eq=False)
class Blends(ImplicitSurfaces):
    """f = Σ wᵢ dᵢ over a facet's corners, where dᵢ is the distance from corner i's cubic.

    The weights are the squares of the barycentric coordinates, scaled to add up to one. So a corner's weight and its
    slope both vanish on the opposite edge. The gradient leaves out the weights' slopes, since the dᵢ nearly agree.
    """

    cubics: Cubics
    cubic_of: Array  # (facets, corners)
    sides: Array  # (facets, corners) ±1, which turn the cubics' gradients to one side of the facet
    barycentric_gradients: Array  # (facets, corners, axes)

    def evaluate(self, which: Array, x: Array) -> tuple[Array, Array]:
        cubic_of = self.cubic_of[which]
        values, gradients = self.cubics.evaluate(cubic_of.ravel(), x.repeat(x.shape[1], axis=0))
        arms = x[:, None] - self.cubics.origins[cubic_of]
        weights = (1 + np.einsum("nca,nca->nc", self.barycentric_gradients[which], arms)) ** 2
        weights *= self.sides[which] / weights.sum(axis=1, keepdims=True)
        weights /= np.linalg.norm(gradients, axis=1).reshape(weights.shape) + TINY
        mean_values = np.einsum("nc,nc->n", weights, values.reshape(weights.shape))
        return mean_values, np.einsum("nc,nca->na", weights, gradients.reshape(arms.shape))


class BlendFit:
    """The least-squares problems for the cubics of some `facets`, which are numbered from zero in that order.

    A vertex has a cubic for each region that it lies in, fitted to the nodes of that region's `sources`.
    """

    def __init__(self, samples: SkinSamples, facets: Array, sources: Array) -> None:
        self._samples = samples
        self._facets = facets
        axes = samples.corner_count
        numbers = samples.node_numbers[sources]
        regions = samples.region[sources].repeat(numbers.shape[1])
        instances, point_of = number_distinct_rows(np.column_stack([numbers.ravel(), regions]))
        source_points = point_of.reshape(numbers.shape)
        self._point_of = np.full(samples.node_numbers.shape, -1)
        self._point_of[sources] = source_points
        self._points = samples.nodes[sources].reshape(-1, axes)[instances]
        self._centres, cubic_of = np.unique(self._point_of[facets, :axes], return_inverse=True)
        self._cubic_of = cubic_of.reshape(len(facets), axes)

        self._neighbours, self._weights = self._neighbourhoods(source_points)
        arms = self._points[self._neighbours] - self._points[self._centres, None]
        in_first_ring = self._weights == 1
        radii = (np.linalg.norm(arms, axis=2) * in_first_ring).max(axis=1)
        self._rotations = self._tangent_frames()
        self._frames = self._rotations / radii[:, None, None]
        self._local_points = arms @ self._frames.transpose(0, 2, 1)
        rows = _monomials(self._local_points)[..., 1:] * self._weights[..., None]
        self._height_products = rows.transpose(0, 2, 1) @ rows

    def _neighbourhoods(self, source_points: Array) -> tuple[Array, Array]:
        """Return the points around each centre, and their weights, padded with zeros. Shapes: (centres, points)."""
        samples = self._samples

        def incidence(columns: int) -> sparse.csr_array:
            starts = columns * np.arange(len(source_points) + 1)
            entries = (np.ones(starts[-1]), source_points[:, :columns].ravel(), starts)
            return sparse.csr_array(entries, shape=(len(source_points), len(self._points)))

        links = (incidence(samples.corner_count).T @ incidence(samples.sample_count)).tocsr()
        ring_count = RINGS[samples.corner_count]
        reached = links[self._centres].sign()
        times_reached = reached
        for _ in range(ring_count - 1):
            reached = (reached @ links).sign()
            times_reached = times_reached + reached
        centre_of = np.repeat(np.arange(len(self._centres)), np.diff(times_reached.indptr))
        rings = ring_count - times_reached.data
        distances = np.linalg.norm(
            self._points[times_reached.indices] - self._points[self._centres[centre_of]], axis=1
        )
        order = np.argsort(centre_of * ring_count + rings + distances / (2 * distances.max()))
        slots = np.arange(len(order)) - times_reached.indptr[centre_of]
        is_kept = slots < MOST_POINTS
        neighbours = self._centres[:, None].repeat(slots[is_kept].max() + 1, axis=1)
        weights = np.zeros(neighbours.shape)
        neighbours[centre_of[is_kept], slots[is_kept]] = times_reached.indices[order[is_kept]]
        weights[centre_of[is_kept], slots[is_kept]] = FADING ** rings[order[is_kept]]
        return neighbours, weights

    def _tangent_frames(self) -> Array:
        """Return orthonormal rows at each centre, the last of which is the mean normal of its quadratic facets."""
        axes = self._samples.corner_count
        normals = self._samples.normals[self._facets, :axes]
        sums = np.zeros((len(self._centres), axes, axes))
        np.add.at(sums, self._cubic_of, normals[..., :, None] * normals[..., None, :])
        return np.asarray(np.linalg.eigh(sums)[1].transpose(0, 2, 1))

    def solve(self, facets: Array, nodes: Array, normals: Array) -> Blends:
        """Fit the blends, so that they have the unit `normals[i]` at the node `nodes[i]` of the facet `facets[i]`."""
        samples = self._samples
        axes = samples.corner_count
        point_normals = np.zeros(self._points.shape)
        point_normals[self._point_of[facets, nodes]] = normals
        products = self._height_products + self._slope_products(point_normals)
        coefficients = _minimise(products, axes, np.zeros(len(products)))
        misfits = np.sqrt(np.abs(np.einsum("nm,nmk,nk->n", coefficients, products, coefficients)))
        coefficients = _minimise(products, axes, MISFIT_WEIGHT * misfits)
        cubics = Cubics(self._points[self._centres], self._frames, coefficients)

        sides = np.sign(
            (self._rotations[self._cubic_of, -1] * samples.normals[self._facets, :axes]).sum(axis=2)
        )
        spans = samples.nodes[self._facets, 1:axes] - samples.nodes[self._facets, :1]
        gradients = np.linalg.solve(spans @ spans.transpose(0, 2, 1), spans)
        gradients = np.concatenate([-gradients.sum(axis=1, keepdims=True), gradients], axis=1)
        return Blends(cubics, self._cubic_of, sides, gradients)

    def _slope_products(self, point_normals: Array) -> Array:
        """Return the normal equations of n × ∇f = 0, at the points of each first ring that have a normal n."""
        axes = self._samples.corner_count
        has_normal = np.asarray(point_normals.any(axis=1))[self._neighbours] & (self._weights == 1)
        centres, slots = np.nonzero(has_normal)
        normals = np.einsum(
            "nab,nb->na", self._rotations[centres], point_normals[self._neighbours[centres, slots]]
        )
        normals = normalised(normals)
        slopes = (_monomials(self._local_points[centres, slots]) @ _derivatives(axes)).transpose(
            1, 0, 2
        )
        tangential_slopes = slopes - normals[:, :, None] * (normals[:, None] @ slopes)
        products = np.zeros(self._height_products.shape)
        for slot in np.unique(slots):
            rows = TANGENT_WEIGHT * tangential_slopes[slots == slot]
            products[centres[slots == slot]] += rows.transpose(0, 2, 1) @ rows
        return products


@cache
def _penalties(axes: int) -> tuple[Array, Array]:
    """Return the rows whose squares penalize a quadric that is not round, and those that penalize cubic terms.

    A round quadric, such as a sphere or a circular cylinder, is w = tᵀ A t + trace(A) w² or near to it, for the height
    w over the tangential coordinates t.
    """
    exponents = _exponents(axes)
    degrees = exponents.sum(axis=1)
    heights = exponents[:, -1]
    unit = np.eye(len(exponents))
    is_square = (degrees == 2) & (exponents.max(axis=1) == 2)
    unround = np.where(heights > 0, 1.0, -1.0) * is_square
    return np.vstack([unround, unit[(degrees == 2) & (heights == 1)]]), unit[degrees == 3]


def _minimise(products: Array, axes: int, misfit_penalties: Array) -> Array:
    """Return the coefficients c with the least cᵀ `products` c and penalties, among those with 1 for the height."""
    eccentric, cubic = _penalties(axes)
    matrices = products + ROUND_PENALTY**2 * np.eye(products.shape[1])
    matrices += ((ECCENTRIC_PENALTY + misfit_penalties) ** 2)[:, None, None] * (
        eccentric.T @ eccentric
    )
    matrices += ((CUBIC_PENALTY + misfit_penalties) ** 2)[:, None, None] * (cubic.T @ cubic)
    height = np.zeros((len(products), products.shape[1], 1))
    height[:, axes - 1] = 1
    coefficients = np.linalg.solve(matrices, height)[..., 0]
    return np.asarray(coefficients / coefficients[:, axes - 1 : axes])
