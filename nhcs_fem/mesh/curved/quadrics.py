"""Fitting an implicit quadric to each facet of a mesh's boundary and interfaces.

Quadrics are exact on circles, ellipses, cylinders, cones and spheres. Each is fitted in its facet's
own frame, in which a point is d = (t, w), with tangential coordinates t and the height w over the
facet. The fit is by linear least squares, for the vector g and the symmetric matrix Q in

    w = g · t + dᵀ Q d.

Q is a sum of *round* terms, which suffice for a circle, a sphere or a circular cylinder, and of
*eccentric* terms, which the other quadrics need.

A *patch* is a smooth part of the surface, such as one face of the CAD model. The *misfit* of a fit
is the norm of its weighted residuals.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from nhcs_fem.mesh.curved.element import facet_normals
from nhcs_fem.mesh.curved.implicit import FacetSurfaces, outer_squares
from nhcs_fem.mesh.curved.patches import Patches
from nhcs_fem.mesh.simplices import (
    EdgeValues,
    edge_pairs,
    mask_of,
    number_distinct_rows,
    side_lengths,
)
from nhcs_fem.utils.arrays import BoolArray, FloatArray, IndexArray

# A fit uses this many rings of vertices around its facet, by the mesh's dimension. That is enough
# to determine a quadric at the end of a patch.
RING_COUNTS = {2: 3, 3: 2}
RING_FADING = 1e-2  # the weight of a ring's squared residuals, relative to the ring inside it
MAX_FIT_POINTS = 40  # A fit uses at most this many points, inner rings first. This bounds its cost.
# Where the points leave a choice, these penalties on the coefficients prefer no more curvature than
# the points need, and round terms to eccentric ones.
SLOPE_PENALTY = 1e-12  # on g
ROUND_PENALTY = 1e-9  # on the round terms of Q
ECCENTRIC_PENALTY = 1e-7  # on the eccentric terms of Q
# The misfit, times this, is added to the eccentric penalty. So an inexact fit stays nearly round.
MISFIT_PENALTY = 30
# A fit is exact if its misfit is below this fraction of the points' heights. A file's rounding can
# cause that much.
EXACT_TOLERANCE = 3e-3
# A patch is rough, and keeps its flat facets, if its quadrics still meet at angles that add up to
# this fraction of the angles between its facets.
MAX_KINK_FRACTION = 0.35
# A facet is flat if its mid-side nodes are nearer to its plane than this fraction of its size.
FLAT_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class Quadrics(FacetSurfaces):
    """The surfaces f(x) = n · d + dᵀ Q d, with d = x − origin. Q is zero for a plane."""

    origins: FloatArray  # (count, axes)
    normals: FloatArray  # (count, axes) the gradients n at the origins, of about unit length
    quadratic_forms: FloatArray  # (count, axes, axes) the symmetric matrices Q

    @classmethod
    def from_planes(cls, origins: FloatArray, normals: FloatArray) -> "Quadrics":
        """Make the planes with given points and normals, which a fit then overwrites."""
        count, axis_count = origins.shape
        return cls(origins, normals.copy(), np.zeros((count, axis_count, axis_count)))

    @property
    def is_curved(self) -> BoolArray:
        """Whether each quadric is anything but a plane."""
        return np.asarray(self.quadratic_forms.any(axis=(1, 2)))

    def evaluate(self, numbers: IndexArray, points: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return f and its gradient, for the quadric `numbers[i]` at `points[i]`."""
        offsets = points - self.origins[numbers]
        normals = self.normals[numbers]
        curvature_terms = np.einsum("nab,nb->na", self.quadratic_forms[numbers], offsets)
        values = np.einsum("na,na->n", normals + curvature_terms, offsets)
        return values, normals + 2 * curvature_terms

    def copy_rows(
        self,
        target_rows: IndexArray | BoolArray,
        source: "Quadrics",
        source_rows: IndexArray | BoolArray,
    ) -> None:
        """Overwrite some of these quadrics with some of another set, or of this one."""
        self.origins[target_rows] = source.origins[source_rows]
        self.normals[target_rows] = source.normals[source_rows]
        self.quadratic_forms[target_rows] = source.quadratic_forms[source_rows]

    def flatten_rows(self, rows: IndexArray | BoolArray, normals: FloatArray) -> None:
        """Overwrite some of these quadrics with planes that have the given `normals`."""
        self.normals[rows] = normals
        self.quadratic_forms[rows] = 0

    def compute_offsets(
        self, facets: IndexArray, quadric_of_facet: IndexArray, coordinates: FloatArray
    ) -> tuple[IndexArray, FloatArray]:
        """Put the mid-side nodes of the curved `facets` on the quadrics of all their facets.

        Returns
        -------
        edges : (edges, 2)
            The edges that belong to at least one curved facet.
        offsets : (edges, axes)
        """
        pairs = np.sort(edge_pairs(facets), axis=2)
        # Each edge of each facet gives one condition.
        quadric_of_condition = quadric_of_facet.repeat(pairs.shape[1])
        pairs = pairs.reshape(-1, 2)
        representatives, edge_of_condition = number_distinct_rows(pairs)
        is_on_curved_facet = self.is_curved[quadric_of_condition]
        is_curved_edge = mask_of(edge_of_condition[is_on_curved_facet], len(representatives))
        edges = pairs[representatives[is_curved_edge]]
        is_needed = is_curved_edge[edge_of_condition]
        edge_indices = (np.cumsum(is_curved_edge) - 1)[edge_of_condition[is_needed]]
        guesses = np.zeros((len(edges), coordinates.shape[1]))
        offsets = self.project_midside_nodes(
            quadric_of_condition[is_needed], edge_indices, coordinates[edges.T], guesses
        )
        return edges, offsets


def fit_to_patches(patches: Patches) -> tuple[Quadrics, BoolArray]:
    """Fit a quadric through each facet's corners, and near the vertices around it in its patch.

    Returns
    -------
    quadrics
        One for each facet. A facet of a flat or rough patch gets its own plane.
    is_exact : (facets,)
        Whether the quadric is curved, and the vertices around the facet do lie on it.
    """
    corners = patches.coordinates[patches.facets]
    quadrics = Quadrics.from_planes(corners[:, 0].copy(), patches.normals)
    is_exact = np.zeros(len(corners), dtype=bool)
    curved_facets = np.flatnonzero(~patches.is_flat)
    if not len(curved_facets):
        return quadrics, is_exact
    points, weights = _gather_neighbourhoods(patches, curved_facets)
    is_exact[curved_facets] = _fit_rows(
        quadrics, curved_facets, corners[curved_facets], points, weights
    )

    pairs = patches.ridges.facet_pairs
    is_inner_ridge = patches.is_smooth_ridge & ~patches.is_flat[pairs[:, 0]]
    _spread_exact_fits(quadrics, is_exact, pairs[is_inner_ridge], corners)
    two_sheeted = _find_two_sheeted_fits(quadrics, patches, curved_facets)
    quadrics.flatten_rows(two_sheeted, patches.normals[two_sheeted])
    is_rough = _find_rough_patches(quadrics, patches, is_inner_ridge)[patches.patch_of_facet]
    quadrics.flatten_rows(is_rough, patches.normals[is_rough])
    return quadrics, is_exact & quadrics.is_curved


def fit_to_nodes(facets: IndexArray, coordinates: FloatArray, offsets: EdgeValues) -> Quadrics:
    """Fit a quadric through each facet's own corners and mid-side nodes."""
    corners = coordinates[facets]
    normals = facet_normals(corners)
    quadrics = Quadrics.from_planes(corners[:, 0].copy(), normals)
    pairs = edge_pairs(facets)
    facet_offsets = offsets[pairs]
    heights = np.abs(np.einsum("nea,na->ne", facet_offsets, normals)).max(axis=1)
    sizes = np.linalg.norm(corners[:, 1] - corners[:, 0], axis=1)
    curved_facets = np.flatnonzero(heights > FLAT_TOLERANCE * sizes)
    if len(curved_facets):
        midside_nodes = coordinates[pairs].mean(axis=2) + facet_offsets
        nodes = np.concatenate([corners, midside_nodes], axis=1)[curved_facets]
        weights = np.ones(nodes.shape[:2])
        _fit_rows(quadrics, curved_facets, corners[curved_facets], nodes, weights)
    return quadrics


def _gather_neighbourhoods(patches: Patches, facets: IndexArray) -> tuple[FloatArray, FloatArray]:
    """Collect the vertices around each of some facets in its own patch, the nearest rings first.

    Returns
    -------
    points : (facets, points, axes)
    weights : (facets, points)
        These multiply the residuals. They are 1 for the facet's own corners, and 0 for padding.
    """
    corners = patches.facets[facets]
    corner_count = corners.shape[1]
    ring_count = RING_COUNTS[corner_count]
    # A vertex counts as a separate point in each of its patches, so that no ring leaves a patch.
    patch_of_corner = patches.patch_of_facet[facets].repeat(corner_count)
    representatives, point_of_corner = number_distinct_rows(
        np.column_stack([corners.ravel(), patch_of_corner])
    )
    vertex_of_point = corners.ravel()[representatives]
    row_starts = np.arange(len(facets) + 1) * corner_count
    incidence = sparse.csr_array((np.ones(len(point_of_corner)), point_of_corner, row_starts))
    adjacency = (incidence.T @ incidence).tocsr()

    # The nearer a point is to a facet, the more often the growing neighbourhood includes it.
    reached = incidence
    times_reached = incidence.copy()
    for _ in range(ring_count):
        reached = reached @ adjacency
        reached.data[:] = 1
        times_reached = times_reached + reached
    rows = np.repeat(np.arange(len(facets)), np.diff(times_reached.indptr))
    nearest_first = np.lexsort((-times_reached.data, rows))
    slots = np.arange(len(rows)) - times_reached.indptr[rows]
    is_used = slots < MAX_FIT_POINTS
    entries = nearest_first[is_used]
    rows = rows[is_used]
    slots = slots[is_used]

    points = patches.coordinates[corners[:, :1]].repeat(slots.max() + 1, axis=1)
    points[rows, slots] = patches.coordinates[vertex_of_point[times_reached.indices[entries]]]
    rings = ring_count + 1 - times_reached.data[entries]
    weights = np.zeros(points.shape[:2])
    weights[rows, slots] = RING_FADING ** (rings / 2)
    return points, weights


def _spread_exact_fits(
    quadrics: Quadrics, is_exact: BoolArray, facet_pairs: IndexArray, corners: FloatArray
) -> None:
    """Give each inexact facet a neighbour's exact quadric, if that holds its corners too.

    Where two surfaces join smoothly, a fit sees points of both, and the neighbour's is better. Both
    `quadrics` and `is_exact` are changed in place.
    """
    all_givers, all_takers = np.vstack([facet_pairs, facet_pairs[:, ::-1]]).T
    while True:
        is_offered = is_exact[all_givers] & ~is_exact[all_takers]
        if not is_offered.any():
            return
        givers = all_givers[is_offered]
        takers = all_takers[is_offered]
        corner_values = [
            quadrics.evaluate(givers, corner)[0] for corner in corners[takers].transpose(1, 0, 2)
        ]
        centre_values, _ = quadrics.evaluate(givers, corners[takers].mean(axis=1))
        holds = np.abs(corner_values).max(axis=0) < EXACT_TOLERANCE * np.abs(centre_values)
        if not holds.any():
            return
        takers, first_offers = np.unique(takers[holds], return_index=True)
        is_exact[takers] = True
        quadrics.copy_rows(takers, quadrics, givers[holds][first_offers])


def _find_two_sheeted_fits(quadrics: Quadrics, patches: Patches, facets: IndexArray) -> IndexArray:
    """Return those of some facets whose corners lie on both branches of a hyperbola."""
    sides = []
    for corner in patches.facets[facets].T:
        _, gradients = quadrics.evaluate(facets, patches.coordinates[corner])
        sides.append(np.sign(np.einsum("na,na->n", gradients, patches.normals[facets])))
    return facets[np.ptp(sides, axis=0) > 0]


def _find_rough_patches(
    quadrics: Quadrics, patches: Patches, is_inner_ridge: BoolArray
) -> BoolArray:
    """Return whether each patch is rough: whether its quadrics leave large kinks between them."""
    ridges = patches.ridges
    pairs = ridges.facet_pairs[is_inner_ridge]
    midpoints = patches.coordinates[ridges.vertices[is_inner_ridge]].mean(axis=1)
    first_normals = quadrics.unit_normals(pairs[:, 0], midpoints)
    second_normals = quadrics.unit_normals(pairs[:, 1], midpoints)
    cosines = np.abs(np.einsum("na,na->n", first_normals, second_normals))
    kinks = np.arccos(np.minimum(cosines, 1))
    patch_of_ridge = patches.patch_of_facet[pairs[:, 0]]
    patch_count = patches.patch_of_facet.max() + 1
    kink_sums = np.bincount(patch_of_ridge, kinks, minlength=patch_count)
    angle_sums = np.bincount(patch_of_ridge, ridges.angles[is_inner_ridge], minlength=patch_count)
    return np.asarray(~(kink_sums <= MAX_KINK_FRACTION * angle_sums))  # A NaN counts as rough.


def _fit_rows(
    quadrics: Quadrics,
    rows: IndexArray,
    corners: FloatArray,
    points: FloatArray,
    weights: FloatArray,
) -> BoolArray:
    """Overwrite some planes among the `quadrics` with fits, and return whether each is exact.

    Parameters
    ----------
    rows : (fits,)
    corners : (fits, corners, axes)
        Those of the facets. The first is the quadric's origin.
    points : (fits, points, axes)
    weights : (fits, points)
    """
    normals = quadrics.normals[rows]
    axis_count = corners.shape[2]
    frames = _build_facet_frames(corners, normals)
    sizes = side_lengths(corners).max(axis=1)[:, None, None]
    local_points = (points - corners[:, :1]) @ frames.transpose(0, 2, 1) / sizes
    slopes, local_forms, is_exact = _fit_heights(local_points, weights)
    quadrics.normals[rows] = normals - np.einsum("nt,nta->na", slopes, frames[:, : axis_count - 1])
    quadrics.quadratic_forms[rows] = -frames.transpose(0, 2, 1) @ local_forms @ frames / sizes
    return is_exact


def _build_facet_frames(corners: FloatArray, normals: FloatArray) -> FloatArray:
    """Return orthonormal rows for each facet: its tangents, and then its normal."""
    tangents = corners[:, 1] - corners[:, 0]
    tangents /= np.linalg.norm(tangents, axis=1, keepdims=True)
    if corners.shape[2] == 2:
        return np.stack([tangents, normals], axis=1)
    return np.stack([tangents, np.cross(normals, tangents), normals], axis=1)


def _fit_heights(
    local_points: FloatArray, weights: FloatArray
) -> tuple[FloatArray, FloatArray, BoolArray]:
    """Fit w = g · t + dᵀ Q d to points d = (t, w). Return g, Q, and whether each fit is exact."""
    fit_count, point_count, axis_count = local_points.shape
    tangent_count = axis_count - 1
    round_terms, eccentric_terms = _list_quadratic_terms(axis_count)
    basis = np.array(round_terms + eccentric_terms)
    products = outer_squares(local_points).reshape(fit_count, point_count, -1)
    quadratic_values = products @ basis.reshape(len(basis), -1).T
    # The columns are those of g, those of Q, and last the right-hand side w.
    columns = [
        local_points[..., :tangent_count],
        quadratic_values,
        local_points[..., tangent_count:],
    ]
    equations = np.concatenate(columns, axis=2) * weights[..., None]
    column_penalties = [SLOPE_PENALTY] * tangent_count
    column_penalties += [ROUND_PENALTY] * len(round_terms)
    column_penalties += [ECCENTRIC_PENALTY] * len(eccentric_terms)
    penalties = np.tile(np.diag([*column_penalties, 0]), (fit_count, 1, 1))

    misfits = np.abs(_triangularise(equations, penalties)[:, -1, -1])  # the residuals' norms
    # The misfit is compared with the heights of the second ring and beyond. The threshold lies
    # between the weights of the first ring and the second.
    is_outer_point = weights < RING_FADING**0.75
    outer_heights = np.where(is_outer_point, equations[..., -1], 0)
    is_exact = misfits < EXACT_TOLERANCE * np.linalg.norm(outer_heights, axis=1)

    eccentric_columns = np.arange(-1 - len(eccentric_terms), -1)
    penalties[:, eccentric_columns, eccentric_columns] += MISFIT_PENALTY * misfits[:, None]
    augmented_factors = _triangularise(equations, penalties)
    upper_factors = augmented_factors[:, :-1, :-1]
    right_hand_sides = augmented_factors[:, :-1, -1:]
    coefficients = np.linalg.solve(upper_factors, right_hand_sides)[..., 0]
    forms = np.einsum("nk,kab->nab", coefficients[:, tangent_count:], basis)
    return coefficients[:, :tangent_count], forms, is_exact


def _list_quadratic_terms(axis_count: int) -> tuple[list[FloatArray], list[FloatArray]]:
    """Return the matrices of the round terms and of the eccentric terms of Q.

    The round terms are tᵢ² + w² for each tangent, and √2 t₀ t₁ in space. The eccentric terms are
    tᵢ w for each tangent, and w².
    """
    identity = np.eye(axis_count)
    height = axis_count - 1

    def product(a: int, b: int) -> FloatArray:
        return (np.outer(identity[a], identity[b]) + np.outer(identity[b], identity[a])) / 2

    round_terms: list[FloatArray] = [
        product(axis, axis) + product(height, height) for axis in range(height)
    ]
    if axis_count == 3:
        round_terms.append(2**0.5 * product(0, 1))
    eccentric_terms = [product(axis, height) for axis in range(axis_count)]
    return round_terms, eccentric_terms


def _triangularise(equations: FloatArray, penalties: FloatArray) -> FloatArray:
    """Return the factor R of each least-squares problem. Its last entry is the residual's norm.

    The normal equations would square the small weights, and lose them to round-off.
    """
    return np.asarray(np.linalg.qr(np.concatenate([equations, penalties], axis=1), mode="r"))
