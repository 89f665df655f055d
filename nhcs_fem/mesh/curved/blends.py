"""A smooth free-form surface, for the faces that fit no primitive such as a quadric or a torus.

Such a face is typically a spline in the CAD model. Each vertex gets an implicit cubic that passes
through it and near the nodes around it. A facet's surface, its *blend*, is a weighted mean of its
corners' cubics. Two facets share the cubics of their common edge, so they join without a step.

A cubic is fitted in a local frame at its vertex. The last coordinate there is the height w over the
tangent plane, and the others are the tangential coordinates t.
"""

from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from nhcs_fem.mesh.curved.implicit import ImplicitSurfaces, normalise, outer_squares
from nhcs_fem.mesh.curved.samples import SkinSamples
from nhcs_fem.mesh.simplices import number_distinct_rows
from nhcs_fem.utils.arrays import TINY, FloatArray, IndexArray, SparseMatrix

# A fit uses this many rings of facets around its vertex, by the mesh's dimension. That is enough to
# determine a cubic at the border of a face.
RING_COUNTS = {2: 3, 3: 2}
RING_FADING = 0.01  # the weight of a ring's residuals, relative to the ring inside it
MAX_FIT_POINTS = 32  # A fit uses at most this many points, the nearest first. This bounds its cost.
# This is the weight of a slope's residual relative to a height's, in units of the first ring's
# radius.
SLOPE_WEIGHT = 0.1
# Where the points leave a choice, penalties on the coefficients decide. This weak one acts on all
# of them, so the curvature of a circle or a cylinder, which has no other penalty, is preferred.
ROUND_PENALTY = 1e-6
ECCENTRIC_PENALTY = 1e-3  # on the quadratic terms that a sphere or a circular cylinder lacks
CUBIC_PENALTY = 1e-3  # on the terms of degree three
# A first fit's misfit, times this, is added to the eccentric and cubic penalties of the final fit.
# That keeps scattered points from making the surface wavy.
MISFIT_PENALTY = 1.0

_DEGREES = (1, 2, 3)


@dataclass(frozen=True, eq=False)
class Cubics(ImplicitSurfaces):
    """The surfaces f = p(F (x − origin)), for a frame F and a cubic p without a constant term."""

    origins: FloatArray  # (count, axes)
    frames: FloatArray  # (count, axes, axes) orthogonal rows, of length 1 / the first ring's radius
    coefficients: FloatArray  # (count, monomials)

    def evaluate(self, numbers: IndexArray, points: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return f and its gradient, for the cubic `numbers[i]` at `points[i]`."""
        frames = self.frames[numbers]
        coefficients = self.coefficients[numbers]
        local_points = np.einsum("nab,nb->na", frames, points - self.origins[numbers])
        monomials = _evaluate_monomials(local_points)
        derivatives = monomials @ _build_derivative_matrices(points.shape[1])
        local_gradients = np.einsum("anm,nm->na", derivatives, coefficients)
        values = np.einsum("nm,nm->n", monomials[:, 1:], coefficients)
        return values, np.einsum("nab,na->nb", frames, local_gradients)


@dataclass(frozen=True, eq=False)
class Blends(ImplicitSurfaces):
    """The surfaces f = Σ wᵢ dᵢ over a facet's corners, where dᵢ is the distance from i's cubic.

    The weights wᵢ are the squares of the barycentric coordinates, scaled to add up to one. So both
    a corner's weight and its slope vanish on the opposite edge. The gradient of f leaves out the
    weights' slopes, since the dᵢ nearly agree.
    """

    cubics: Cubics
    cubic_of_corner: IndexArray  # (facets, corners)
    signs: FloatArray  # (facets, corners) ±1, which turn the cubics' gradients to one side
    barycentric_gradients: FloatArray  # (facets, corners, axes)

    def evaluate(self, numbers: IndexArray, points: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return f and its gradient, for the blend `numbers[i]` at `points[i]`."""
        cubic_numbers = self.cubic_of_corner[numbers]
        corner_count = cubic_numbers.shape[1]
        values, gradients = self.cubics.evaluate(
            cubic_numbers.ravel(), points.repeat(corner_count, axis=0)
        )
        offsets = points[:, None] - self.cubics.origins[cubic_numbers]
        barycentric = 1 + np.einsum("nca,nca->nc", self.barycentric_gradients[numbers], offsets)
        weights = barycentric**2
        weights *= self.signs[numbers] / weights.sum(axis=1, keepdims=True)
        # Dividing by the length of a cubic's gradient turns its value into a distance.
        weights /= np.linalg.norm(gradients, axis=1).reshape(weights.shape) + TINY
        mean_values = np.einsum("nc,nc->n", weights, values.reshape(weights.shape))
        mean_gradients = np.einsum("nc,nca->na", weights, gradients.reshape(offsets.shape))
        return mean_values, mean_gradients


class BlendFit:
    """The least-squares problems for the cubics of some facets' corners.

    A node counts as a separate *point* in each smooth face that it lies in, so that no fit reaches
    across an edge. The points that get a cubic are the *centres*.

    Parameters
    ----------
    samples
        All the facets that may be curved, with their nodes.
    facets
        The facets that get blends, which are numbered from zero in this order.
    source_facets
        The facets whose nodes the cubics are fitted to. They include the `facets`.
    """

    def __init__(self, samples: SkinSamples, facets: IndexArray, source_facets: IndexArray) -> None:
        self._samples = samples
        self._facets = facets
        self._axis_count = samples.corner_count
        node_numbers = samples.node_numbers[source_facets]
        faces = samples.face_of_facet[source_facets].repeat(node_numbers.shape[1])
        representatives, point_numbers = number_distinct_rows(
            np.column_stack([node_numbers.ravel(), faces])
        )
        source_points = point_numbers.reshape(node_numbers.shape)
        self._point_of_node = np.full(samples.node_numbers.shape, -1)
        self._point_of_node[source_facets] = source_points
        self._points = samples.nodes[source_facets].reshape(-1, self._axis_count)[representatives]
        corner_points = self._point_of_node[facets, : samples.corner_count]
        self._centres, cubic_numbers = np.unique(corner_points, return_inverse=True)
        self._cubic_of_corner = cubic_numbers.reshape(corner_points.shape)

        self._neighbours, weights = self._gather_neighbourhoods(source_points)
        self._is_in_first_ring = weights == 1
        offsets = self._points[self._neighbours] - self._points[self._centres, None]
        radii = np.where(self._is_in_first_ring, np.linalg.norm(offsets, axis=2), 0).max(axis=1)
        self._rotations = self._build_tangent_frames()
        self._frames = self._rotations / radii[:, None, None]
        self._local_points = offsets @ self._frames.transpose(0, 2, 1)
        equations = _evaluate_monomials(self._local_points)[..., 1:] * weights[..., None]
        # These are the normal equations of f = 0 at the neighbours, which every solve shares.
        self._position_matrices = equations.transpose(0, 2, 1) @ equations

    def solve(self, facets: IndexArray, nodes: IndexArray, normals: FloatArray) -> Blends:
        """Fit the blends, aiming at the unit `normals[i]` at the node `nodes[i]` of `facets[i]`."""
        point_normals = np.zeros(self._points.shape)
        point_normals[self._point_of_node[facets, nodes]] = normals
        matrices = self._position_matrices + self._build_slope_matrices(point_normals)
        coefficients = _minimise(matrices, self._axis_count, np.zeros(len(matrices)))
        misfits = np.sqrt(np.abs(np.einsum("nm,nmk,nk->n", coefficients, matrices, coefficients)))
        coefficients = _minimise(matrices, self._axis_count, MISFIT_PENALTY * misfits)
        cubics = Cubics(self._points[self._centres], self._frames, coefficients)

        corner_count = self._samples.corner_count
        corner_normals = self._samples.normals[self._facets, :corner_count]
        frame_normals = self._rotations[self._cubic_of_corner, -1]  # A frame's last row.
        signs = np.sign((frame_normals * corner_normals).sum(axis=2))
        corners = self._samples.nodes[self._facets, :corner_count]
        edges = corners[:, 1:] - corners[:, :1]
        gradients = np.linalg.solve(edges @ edges.transpose(0, 2, 1), edges)
        gradients = np.concatenate([-gradients.sum(axis=1, keepdims=True), gradients], axis=1)
        return Blends(cubics, self._cubic_of_corner, signs, gradients)

    def _gather_neighbourhoods(self, source_points: IndexArray) -> tuple[IndexArray, FloatArray]:
        """Return the points around each centre and their weights, both of shape (centres, points).

        A weight of zero marks padding. `source_points` has the points of each source facet.
        """
        samples = self._samples
        corner_incidence = self._build_incidence(source_points[:, : samples.corner_count])
        sample_incidence = self._build_incidence(source_points[:, : samples.sample_count])
        adjacency = (corner_incidence.T @ sample_incidence).tocsr()

        # The nearer a point is to a centre, the more often the growing neighbourhood includes it.
        ring_count = RING_COUNTS[self._axis_count]
        reached = adjacency[self._centres].sign()
        times_reached = reached
        for _ in range(ring_count - 1):
            reached = (reached @ adjacency).sign()
            times_reached = times_reached + reached
        rows = np.repeat(np.arange(len(self._centres)), np.diff(times_reached.indptr))
        rings = ring_count - times_reached.data
        offsets = self._points[times_reached.indices] - self._points[self._centres[rows]]
        distances = np.linalg.norm(offsets, axis=1)
        # One key sorts by centre, then by ring, and then by distance.
        nearest_first = np.argsort(rows * ring_count + rings + distances / (2 * distances.max()))
        slots = np.arange(len(rows)) - times_reached.indptr[rows]
        is_used = slots < MAX_FIT_POINTS
        entries = nearest_first[is_used]
        rows = rows[is_used]
        slots = slots[is_used]

        neighbours = self._centres[:, None].repeat(slots.max() + 1, axis=1)
        neighbours[rows, slots] = times_reached.indices[entries]
        weights = np.zeros(neighbours.shape)
        weights[rows, slots] = RING_FADING ** rings[entries]
        return neighbours, weights

    def _build_incidence(self, points_of_facet: IndexArray) -> SparseMatrix:
        """Return the matrix (facets, points) that has a one for each point of each facet."""
        facet_count, points_per_facet = points_of_facet.shape
        row_starts = points_per_facet * np.arange(facet_count + 1)
        return sparse.csr_array(
            (np.ones(points_of_facet.size), points_of_facet.ravel(), row_starts),
            shape=(facet_count, len(self._points)),
        )

    def _build_tangent_frames(self) -> FloatArray:
        """Return orthonormal rows at each centre. The last is the mean normal of its facets."""
        normals = self._samples.normals[self._facets, : self._samples.corner_count]
        sums = np.zeros((len(self._centres), self._axis_count, self._axis_count))
        np.add.at(sums, self._cubic_of_corner, outer_squares(normals))
        _, eigenvectors = np.linalg.eigh(sums)
        return np.asarray(eigenvectors.transpose(0, 2, 1))

    def _build_slope_matrices(self, point_normals: FloatArray) -> FloatArray:
        """Return the normal equations of n × ∇f = 0, at first-ring points with a given normal n."""
        has_normal = (
            np.asarray(point_normals.any(axis=1))[self._neighbours] & self._is_in_first_ring
        )
        centres, slots = np.nonzero(has_normal)
        normals = point_normals[self._neighbours[centres, slots]]
        normals = normalise(np.einsum("nab,nb->na", self._rotations[centres], normals))
        monomials = _evaluate_monomials(self._local_points[centres, slots])
        gradients = (monomials @ _build_derivative_matrices(self._axis_count)).transpose(1, 0, 2)
        tangential_gradients = gradients - normals[:, :, None] * (normals[:, None] @ gradients)
        matrices = np.zeros(self._position_matrices.shape)
        for slot in np.unique(slots):  # No centre has a slot twice, so `+=` loses nothing.
            equations = SLOPE_WEIGHT * tangential_gradients[slots == slot]
            matrices[centres[slots == slot]] += equations.transpose(0, 2, 1) @ equations
        return matrices


def _minimise(matrices: FloatArray, axis_count: int, misfit_penalties: FloatArray) -> FloatArray:
    """Return the coefficients c that minimise cᵀ M c plus penalties, for each matrix M.

    To rule out c = 0, the coefficient of the height w is fixed at 1.
    """
    fit_count, monomial_count, _ = matrices.shape
    eccentric_rows, cubic_rows = _build_penalty_rows(axis_count)
    eccentric_weights = ((ECCENTRIC_PENALTY + misfit_penalties) ** 2)[:, None, None]
    cubic_weights = ((CUBIC_PENALTY + misfit_penalties) ** 2)[:, None, None]
    penalised = matrices + ROUND_PENALTY**2 * np.eye(monomial_count)
    penalised += eccentric_weights * (eccentric_rows.T @ eccentric_rows)
    penalised += cubic_weights * (cubic_rows.T @ cubic_rows)
    height_monomial = axis_count - 1
    constraints = np.zeros((fit_count, monomial_count, 1))
    constraints[:, height_monomial] = 1
    coefficients = np.linalg.solve(penalised, constraints)[..., 0]
    return np.asarray(coefficients / coefficients[:, height_monomial, None])


@cache
def _build_penalty_rows(axis_count: int) -> tuple[FloatArray, FloatArray]:
    """Return the rows whose squares penalise a quadric that is not round, and the cubic terms.

    A round quadric, such as a sphere or a circular cylinder, is w = tᵀ A t + trace(A) w², or
    nearly.
    """
    exponents = _list_exponents(axis_count)
    degrees = exponents.sum(axis=1)
    height_exponents = exponents[:, -1]
    identity = np.eye(len(exponents))
    is_square = (degrees == 2) & (exponents.max(axis=1) == 2)
    # This row gives the coefficient of w², less trace(A).
    trace_row = np.where(is_square, np.where(height_exponents > 0, 1.0, -1.0), 0.0)
    mixed_rows = identity[(degrees == 2) & (height_exponents == 1)]
    return np.vstack([trace_row, mixed_rows]), identity[degrees == 3]


@cache
def _list_monomial_factors(axis_count: int) -> list[tuple[int, ...]]:
    """List the monomials of degree one to three, in that order, as the axes of their factors."""
    factors: list[tuple[int, ...]] = []
    for degree in _DEGREES:
        factors += combinations_with_replacement(range(axis_count), degree)
    return factors


def _list_exponents(axis_count: int) -> IndexArray:
    """Return the exponents of those monomials. Shape: (monomials, axes)."""
    monomials = _list_monomial_factors(axis_count)
    return np.array([np.bincount(factors, minlength=axis_count) for factors in monomials])


@cache
def _build_derivative_matrices(axis_count: int) -> IndexArray:
    """Return the matrices that give the monomials' derivatives from `_evaluate_monomials`.

    The result has the shape (axes, 1 + monomials, monomials).
    """
    exponents = _list_exponents(axis_count)
    with_constant = np.vstack([np.zeros(axis_count, np.int64), exponents])
    lowered = exponents - np.eye(axis_count, dtype=np.int64)[:, None]
    is_derivative = (with_constant[:, None] == lowered[:, None]).all(axis=3)
    return np.where(is_derivative, exponents.T[:, None], 0)


def _evaluate_monomials(points: FloatArray) -> FloatArray:
    """Evaluate 1 and then the monomials at points (..., axes). Shape: (..., 1 + monomials)."""
    coordinates = np.ascontiguousarray(np.moveaxis(points, -1, 0))
    products: dict[tuple[int, ...], FloatArray] = {(): np.ones(points.shape[:-1])}
    for factors in _list_monomial_factors(len(coordinates)):
        products[factors] = products[factors[:-1]] * coordinates[factors[-1]]
    return np.moveaxis(np.array(list(products.values())), 0, -1)
