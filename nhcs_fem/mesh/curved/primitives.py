"""Recognising the facets that lie exactly on a primitive surface.

A *primitive* is a plane, a quadric, a torus, or a fillet of constant radius. It *holds* a facet if
it passes through the facet's nodes and runs along it. Once a primitive holds some facets, it is
*grown*: offered to their neighbours, for as long as it holds those too.

An *entity* is a face of the CAD model, if the file records it. A *kink* is the angle at which the
surfaces of two neighbouring facets meet.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from nhcs_fem.mesh.curved.implicit import ImplicitSurfaces
from nhcs_fem.mesh.curved.quadrics import Quadrics
from nhcs_fem.mesh.curved.revolved import fit_revolved
from nhcs_fem.mesh.curved.rolling import fit_rolling_balls
from nhcs_fem.mesh.curved.samples import MAX_KINK_WITHOUT_ENTITY, PRIMITIVE_LEEWAY, SkinSamples
from nhcs_fem.mesh.simplices import number_distinct_rows
from nhcs_fem.mesh.topology import label_components
from nhcs_fem.utils.arrays import BoolArray, FloatArray, IndexArray, SparseMatrix

UNKNOWN = -1  # the primitive of a facet that has none
# A primitive may miss a node by this fraction of the facet's size. That allows for a file's
# rounding, and leaves kinks of a few hundredths of a degree at most.
ON_SURFACE_TOLERANCE = 1e-4
# A rolling ball may miss by more, since the spline of a CAD file only approximates it.
ON_FILLET_TOLERANCE = 1e-3
# A fit uses this many nodes, spread over its set of facets. It is then checked on all the nodes.
FIT_POINT_COUNT = 32
MIN_FIT_POINTS = 9  # A torus has seven parameters, and two more points confirm it.
# A surface must run along this fraction of a set's facets. A few of them may be badly shaped.
MIN_AGREEING_FRACTION = 0.9
# A *seed* is a small random set of facets, from which a primitive is fitted and grown. This many
# rounds of seeds are drawn. More rounds may recognise more small faces, and take longer.
SEED_ROUNDS = 3
MAX_SEEDS_PER_ROUND = 100  # One seed that is exact is enough to grow over its whole face.
# A seed must grow to at least this many facets. A torus passes through two facets of almost any
# smooth surface.
MIN_GROWN_FACETS = 4
# A point on one border of a fillet looks among this many nearest points for one on the other
# border.
BORDER_NEIGHBOUR_COUNT = 48


@dataclass(frozen=True, eq=False)
class Primitives(ImplicitSurfaces):
    """Several sets of surfaces in one numbering. The first set is the facets' own quadrics."""

    sets: tuple[ImplicitSurfaces, ...]
    starts: tuple[int, ...]  # the number of each set's first surface, and then the count of all

    @property
    def count(self) -> int:
        """The number of surfaces in all the sets."""
        return self.starts[-1]

    def followed_by(self, surfaces: ImplicitSurfaces, count: int) -> "Primitives":
        """Return these surfaces, and then a set of `count` others."""
        return Primitives((*self.sets, surfaces), (*self.starts, self.count + count))

    def evaluate(self, numbers: IndexArray, points: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return f and its gradient, for the surface `numbers[i]` at `points[i]`."""
        values = np.empty(len(points))
        gradients = np.empty(points.shape)
        set_of_point = np.searchsorted(self.starts, numbers, side="right") - 1
        for index in np.flatnonzero(np.bincount(set_of_point)):
            rows = np.flatnonzero(set_of_point == index)
            numbers_in_set = numbers[rows] - self.starts[index]
            values[rows], gradients[rows] = self.sets[index].evaluate(numbers_in_set, points[rows])
        return values, gradients


def find_primitives(
    samples: SkinSamples, quadrics: Quadrics, is_exact: BoolArray
) -> tuple[Primitives, IndexArray]:
    """Find the surfaces that hold facets exactly.

    In the plane, the exact quadrics are grown, and that is all. In a solid:

    1. Each whole face is tried as a surface of revolution.
    2. Where the file gives no entities, a fillet and its neighbours are one smooth face. So small
       sets of facets, the *seeds*, are tried too, and grown as far as they hold.
    3. What is left is tried as a fillet between its neighbours.

    Parameters
    ----------
    quadrics
        The facets' own quadrics.
    is_exact : (facets,)
        Whether each of those is known to be right.

    Returns
    -------
    primitives
    primitive_of_facet : (facets,)
        Each facet's number among the primitives, or `UNKNOWN`.
    """
    search = _PrimitiveSearch(samples, quadrics, is_exact)
    if samples.corner_count == 2:
        search.grow(ON_SURFACE_TOLERANCE)
        return search.primitives, search.primitive_of_facet
    search.try_revolved(_collect_sets(samples.face_of_facet, samples.is_curved))
    search.grow(ON_SURFACE_TOLERANCE)
    for seed_round in range(SEED_ROUNDS):
        if search.needs_seed.any():
            search.try_seeds(seed_round)
    search.try_rolling_balls()
    return search.primitives, search.primitive_of_facet


def _collect_sets(labels: IndexArray, is_chosen: BoolArray) -> SparseMatrix:
    """Return a matrix (sets, facets) that gathers the chosen facets by their labels."""
    facets = np.flatnonzero(is_chosen)
    distinct_labels, rows = np.unique(labels[facets], return_inverse=True)
    shape = (len(distinct_labels), len(labels))
    return sparse.csr_array((np.ones(len(facets)), (rows, facets)), shape=shape)


class _PrimitiveSearch:
    """The primitives that have been recognised so far, and the ways of finding more."""

    def __init__(self, samples: SkinSamples, quadrics: Quadrics, is_exact: BoolArray) -> None:
        self._samples = samples
        self._facet_pairs = samples.patches.ridges.facet_pairs
        self._facet_count = len(is_exact)
        self.primitives = Primitives(sets=(quadrics,), starts=(0, self._facet_count))
        keeps_quadric = is_exact | ~samples.is_curved
        self.primitive_of_facet = np.where(keeps_quadric, np.arange(self._facet_count), UNKNOWN)

    @property
    def needs_seed(self) -> BoolArray:
        """Whether each facet has neither a primitive nor an entity."""
        return np.asarray((self.primitive_of_facet == UNKNOWN) & ~self._samples.patches.has_entity)

    def grow(self, tolerance: float) -> None:
        """Pass each curved facet's primitive on to the neighbours that have none and lie on it."""
        samples = self._samples
        are_both_curved = samples.is_curved[self._facet_pairs].all(axis=1)
        pairs = self._facet_pairs[are_both_curved & (samples.kinks < MAX_KINK_WITHOUT_ENTITY)]
        givers, takers = np.vstack([pairs, pairs[:, ::-1]]).T
        while True:
            is_wanted = self.primitive_of_facet[takers] == UNKNOWN
            is_offered = is_wanted & (self.primitive_of_facet[givers] != UNKNOWN)
            if not is_offered.any():
                return
            offers = self.primitive_of_facet[givers[is_offered]]
            holds = samples.lie_on(self.primitives, offers, takers[is_offered], tolerance)
            self.primitive_of_facet[takers[is_offered][holds]] = offers[holds]
            is_pending = is_wanted & ~is_offered
            givers = givers[is_pending]
            takers = takers[is_pending]

    def try_revolved(self, sets: SparseMatrix) -> None:
        """Fit a surface of revolution to each set of facets, and keep those that hold their sets.

        `sets` has the shape (sets, facets).
        """
        samples = self._samples
        set_of_member, members = sets.nonzero()
        fitted_sets, facets, nodes = self._pick_fit_nodes(set_of_member, members, sets.shape[0])
        if not len(fitted_sets):
            return
        revolved, is_exact = fit_revolved(
            samples.nodes[facets, nodes], samples.normals[facets, nodes]
        )
        if not samples.is_second_order:
            # The two circles of a short bore lie on a sphere. The quadrics find the real spheres.
            is_exact &= ~revolved.is_sphere
        if not is_exact.any():
            return

        is_candidate = np.isin(set_of_member, fitted_sets[is_exact])
        members = members[is_candidate]
        fits = np.searchsorted(fitted_sets, set_of_member[is_candidate])
        has_nodes_on = samples.have_nodes_on(revolved, fits, members, ON_SURFACE_TOLERANCE)
        runs_along = samples.run_along(revolved, fits, members, PRIMITIVE_LEEWAY)
        member_counts = np.bincount(fits)
        agreeing_counts = np.bincount(fits[runs_along], minlength=len(member_counts))
        mostly_agrees = agreeing_counts > MIN_AGREEING_FRACTION * member_counts
        is_accepted = mostly_agrees[fits] & ~np.isin(fits, fits[~has_nodes_on])
        self.primitive_of_facet[members[is_accepted]] = self.primitives.count + fits[is_accepted]
        self.primitives = self.primitives.followed_by(revolved, len(fitted_sets))

    def _pick_fit_nodes(
        self, set_of_member: IndexArray, members: IndexArray, set_count: int
    ) -> tuple[IndexArray, IndexArray, IndexArray]:
        """Pick nodes that are spread over each set of facets.

        The facet `members[i]` is in the set `set_of_member[i]`.

        Returns
        -------
        fitted_sets : (fits,)
            The sets that have enough nodes for a fit.
        facets, nodes : (fits, FIT_POINT_COUNT)
            A facet that has each picked node, and the node's position in that facet.
        """
        sample_count = self._samples.sample_count
        node_numbers = self._samples.node_numbers[members, :sample_count]
        representatives, _ = number_distinct_rows(
            np.column_stack([set_of_member.repeat(sample_count), node_numbers.ravel()])
        )
        member_rows, nodes = np.divmod(representatives, sample_count)
        node_counts = np.bincount(set_of_member[member_rows], minlength=set_count)
        fitted_sets = np.flatnonzero(node_counts >= MIN_FIT_POINTS)
        starts = np.cumsum(node_counts) - node_counts
        spread = np.arange(FIT_POINT_COUNT) * node_counts[fitted_sets, None] // FIT_POINT_COUNT
        picks = starts[fitted_sets, None] + spread
        return fitted_sets, members[member_rows[picks]], nodes[picks]

    def try_seeds(self, seed_round: int) -> None:
        """Fit and grow surfaces of revolution among the facets that still need a seed.

        Each connected set of those facets is tried as a whole, and so are some random small sets.
        """
        first_faces, second_faces = self._samples.face_of_facet[self._facet_pairs.T]
        do_both_need_seed = self.needs_seed[self._facet_pairs].all(axis=1)
        pairs = self._facet_pairs[(first_faces == second_faces) & do_both_need_seed]
        remainders = _collect_sets(label_components(pairs, self._facet_count), self.needs_seed)
        seeds = self._draw_seeds(pairs, seed_round)
        first_new_primitive = self.primitives.count
        self.try_revolved(sparse.vstack([remainders, seeds], format="csr"))
        self.grow(ON_SURFACE_TOLERANCE)

        grown_facets = np.flatnonzero(self.primitive_of_facet >= first_new_primitive)
        grown_primitives = self.primitive_of_facet[grown_facets]
        is_too_small = np.bincount(grown_primitives)[grown_primitives] < MIN_GROWN_FACETS
        self.primitive_of_facet[grown_facets[is_too_small]] = UNKNOWN

    def _draw_seeds(self, pairs: IndexArray, seed_round: int) -> SparseMatrix:
        """Return small sets (sets, facets) around random `pairs`, with enough nodes for a fit."""
        chosen = np.random.default_rng(seed_round).permutation(pairs)[:MAX_SEEDS_PER_ROUND]
        count = self._facet_count
        row_starts = 2 * np.arange(len(chosen) + 1)
        seeds = sparse.csr_array(
            (np.ones(chosen.size), chosen.ravel(), row_starts), shape=(len(chosen), count)
        )
        if self._samples.is_second_order:
            return seeds
        # Without mid-side nodes, a pair has too few nodes for a fit, so add two rings of facets.
        adjacency = sparse.csr_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(count, count))
        adjacency = adjacency + adjacency.T + sparse.eye_array(count)
        return seeds @ adjacency @ adjacency

    def try_rolling_balls(self) -> None:
        """Fit and grow a fillet on the facets that have no primitive yet.

        Each fit starts at a ridge where such a facet is tangent to a neighbour with a primitive.
        That primitive is one wall of the fillet, and the ridge is on the fillet's border.
        """
        samples = self._samples
        is_unknown = self.primitive_of_facet[self._facet_pairs] == UNKNOWN
        ridges, sides = np.nonzero(samples.is_tangent[:, None] & is_unknown & ~is_unknown[:, ::-1])
        if len(ridges) < 2:
            return
        facets = self._facet_pairs[ridges, sides]
        walls = self.primitive_of_facet[self._facet_pairs[ridges, 1 - sides]]
        contacts = samples.nodes[facets, samples.ridge_nodes[ridges, sides, 0]]
        contact_pairs = self._pair_opposite_contacts(facets, walls, contacts)
        ball_count = contact_pairs.shape[1]
        if not ball_count:
            return
        seed_facets = facets[contact_pairs[0]]
        # A wrong pair of walls may have no ball, which then holds no facet.
        with np.errstate(all="ignore"):
            balls = fit_rolling_balls(
                self.primitives, walls[contact_pairs], contacts[contact_pairs]
            )
            holds = samples.lie_on(balls, np.arange(ball_count), seed_facets, ON_FILLET_TOLERANCE)
            ball_numbers = self.primitives.count + np.flatnonzero(holds)
            self.primitive_of_facet[seed_facets[holds]] = ball_numbers
            self.primitives = self.primitives.followed_by(balls, ball_count)
            self.grow(ON_FILLET_TOLERANCE)

    def _pair_opposite_contacts(
        self, facets: IndexArray, walls: IndexArray, contacts: FloatArray
    ) -> IndexArray:
        """Pair each contact point with the nearest one of its face that is not on its own wall.

        The point `contacts[i]` lies on the fillet's facet `facets[i]` and on the primitive
        `walls[i]`. The result has the shape (2, pairs), and leaves out points that find no partner.
        """
        samples = self._samples
        _, nearby = KDTree(contacts).query(contacts, k=min(BORDER_NEIGHBOUR_COUNT, len(contacts)))
        heights = self.primitives.distances(walls.repeat(nearby.shape[1]), contacts[nearby.ravel()])
        heights = np.abs(heights).reshape(nearby.shape)
        is_opposite = heights > ON_FILLET_TOLERANCE * samples.sizes[facets, None]
        is_opposite &= samples.face_of_facet[facets[nearby]] == samples.face_of_facet[facets, None]
        paired = np.flatnonzero(is_opposite.any(axis=1))
        return np.array([paired, nearby[paired, is_opposite[paired].argmax(axis=1)]])
