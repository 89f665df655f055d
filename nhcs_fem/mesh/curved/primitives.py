"""Recognizing the facets that lie exactly on a plane, a quadric, a torus or a fillet of constant radius."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from nhcs_fem.mesh.curved.implicit import ImplicitSurfaces
from nhcs_fem.mesh.curved.quadrics import Quadrics
from nhcs_fem.mesh.curved.revolved import fit_revolved
from nhcs_fem.mesh.curved.rolling import fit_rolling_balls
from nhcs_fem.mesh.curved.samples import PRIMITIVE_LEEWAY, UNNAMED_KINK, SkinSamples
from nhcs_fem.mesh.mesh import label_components
from nhcs_fem.mesh.simplices import number_distinct_rows
from nhcs_fem.utils.arrays import Array, SparseMatrix

UNKNOWN = -1
# A surface holds a facet if it misses no node by more than this share of the facet's size. That allows for a file's
# rounding, and leaves kinks of a few hundredths of a degree at most.
ON_SURFACE = 1e-4
ON_FILLET = 1e-3  # the same for a rolling ball, which the spline of a CAD file only approximates
FIT_POINTS = 32  # that are spread over a set of facets. The fit is then checked on all of them
FEWEST_POINTS = 9  # a torus has seven parameters, and two more points confirm it
AGREEING = (
    0.9  # the share of a set's facets that its surface must run along. A few may be badly shaped
)
SEED_ROUNDS = 3
MOST_SEEDS = 100  # in a round. One that is exact grows over its whole face
FEWEST_FACETS = (
    4  # that a seed must grow to. A torus passes through two facets of almost any smooth surface
)
RAIL_NEIGHBOURS = (
    48  # the points on a fillet's border among which the nearest on its other wall is looked for
)


@dataclass(frozen=True, eq=False)
class Primitives(ImplicitSurfaces):
    """Several sets of surfaces in one numbering. The first is the quadrics of a mesh's facets."""

    sets: tuple[ImplicitSurfaces, ...]
    starts: tuple[int, ...]  # the number of each set's first surface, and then the count of all

    def followed_by(self, surfaces: ImplicitSurfaces, count: int) -> "Primitives":
        """Return these surfaces and then `count` others."""
        return Primitives((*self.sets, surfaces), (*self.starts, self.starts[-1] + count))

    def evaluate(self, which: Array, x: Array) -> tuple[Array, Array]:
        values = np.empty(len(x))
        gradients = np.empty(x.shape)
        set_of = np.searchsorted(self.starts, which, side="right") - 1
        for number in np.flatnonzero(np.bincount(set_of)):
            rows = np.flatnonzero(set_of == number)
            values[rows], gradients[rows] = self.sets[number].evaluate(
                which[rows] - self.starts[number], x[rows]
            )
        return values, gradients


def find_primitives(
    samples: SkinSamples, quadrics: Quadrics, is_exact: Array
) -> tuple[Primitives, Array]:
    """Return the surfaces that hold facets exactly, and each facet's number among them, or `UNKNOWN`.

    `is_exact` says which of the facets' own `quadrics` are known to be right. Each whole face is tried as a surface of
    revolution. Where the file does not name its faces, a fillet and its neighbours are one smooth region, so small
    seeds are tried too, and grown as far as they hold. What is left is tried as a fillet between its neighbours.
    """
    search = _Search(samples, quadrics, is_exact)
    if samples.corner_count == 2:
        search.grow(ON_SURFACE)
        return search.primitives, search.primitive_of
    search.try_sets(_members(samples.region, samples.is_curved))
    search.grow(ON_SURFACE)
    for seed_round in range(SEED_ROUNDS):
        if search.is_unnamed_and_unknown.any():
            search.try_seeds(seed_round)
    search.try_rolling_balls()
    return search.primitives, search.primitive_of


def _members(labels: Array, is_chosen: Array) -> SparseMatrix:
    """Return a matrix (sets, facets) with a row for each label that some chosen facet has."""
    facets = np.flatnonzero(is_chosen)
    used, rows = np.unique(labels[facets], return_inverse=True)
    return sparse.csr_array((np.ones(len(facets)), (rows, facets)), shape=(len(used), len(labels)))


class _Search:
    """The surfaces that have been recognized so far."""

    def __init__(self, samples: SkinSamples, quadrics: Quadrics, is_exact: Array) -> None:
        self._samples = samples
        self._pairs = samples.patches.ridges.facet_pairs
        self.primitives = Primitives((quadrics,), (0, len(is_exact)))
        self.primitive_of = np.where(
            is_exact | ~samples.is_curved, np.arange(len(is_exact)), UNKNOWN
        )

    @property
    def is_unnamed_and_unknown(self) -> Array:
        return np.asarray((self.primitive_of == UNKNOWN) & ~self._samples.patches.named)

    def _open_pairs(self) -> Array:
        """Return the neighbours in one region that both still want a surface."""
        first, second = self._samples.region[self._pairs.T]
        return np.asarray(
            self._pairs[(first == second) & self.is_unnamed_and_unknown[self._pairs].all(axis=1)]
        )

    def _remainders(self) -> SparseMatrix:
        """Return the connected sets of facets that still want a surface. Shape: (sets, facets)."""
        return _members(
            label_components(self._open_pairs(), len(self.primitive_of)),
            self.is_unnamed_and_unknown,
        )

    def _seeds(self, seed_round: int) -> SparseMatrix:
        """Return some small sets of such facets, each with just enough points for a fit. Shape: (sets, facets)."""
        pairs = self._open_pairs()
        chosen = np.random.default_rng(seed_round).permutation(pairs)[:MOST_SEEDS]
        count = len(self.primitive_of)
        seeds = sparse.csr_array(
            (np.ones(chosen.size), chosen.ravel(), 2 * np.arange(len(chosen) + 1)),
            shape=(len(chosen), count),
        )
        if self._samples.is_second_order:
            return seeds
        neighbours = sparse.csr_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(count, count))
        neighbours = neighbours + neighbours.T + sparse.eye_array(count)
        return seeds @ neighbours @ neighbours

    def try_seeds(self, seed_round: int) -> None:
        """Fit and grow surfaces of revolution among the facets that the file does not name and that have none."""
        first_new = self.primitives.starts[-1]
        self.try_sets(sparse.vstack([self._remainders(), self._seeds(seed_round)], format="csr"))
        self.grow(ON_SURFACE)
        grown = np.flatnonzero(self.primitive_of >= first_new)
        facet_counts = np.bincount(self.primitive_of[grown])[self.primitive_of[grown]]
        self.primitive_of[grown[facet_counts < FEWEST_FACETS]] = UNKNOWN

    def try_rolling_balls(self) -> None:
        """Fit a ball at each ridge where a facet without a surface is tangent to one that has, and grow those."""
        samples = self._samples
        is_unknown = self.primitive_of[self._pairs] == UNKNOWN
        ridges, sides = np.nonzero(samples.is_tangent[:, None] & is_unknown & ~is_unknown[:, ::-1])
        if len(ridges) < 2:
            return
        facets = self._pairs[ridges, sides]
        walls = self.primitive_of[self._pairs[ridges, 1 - sides]]
        contacts = samples.nodes[facets, samples.ridge_nodes[ridges, sides, 0]]

        nearby = KDTree(contacts).query(contacts, min(RAIL_NEIGHBOURS, len(contacts)))[1]
        heights = self.primitives.distances(walls.repeat(nearby.shape[1]), contacts[nearby.ravel()])
        is_across = np.abs(heights).reshape(nearby.shape) > ON_FILLET * samples.sizes[facets, None]
        is_across &= samples.region[facets[nearby]] == samples.region[facets, None]
        seeds = np.flatnonzero(is_across.any(axis=1))
        if not len(seeds):
            return
        rails = np.array([seeds, nearby[seeds, is_across[seeds].argmax(axis=1)]])
        with np.errstate(
            all="ignore"
        ):  # a wrong pair of walls may have no ball, and then holds no facet
            balls = fit_rolling_balls(self.primitives, walls[rails], contacts[rails])
            holding = np.flatnonzero(
                samples.lie_on(balls, np.arange(len(seeds)), facets[seeds], ON_FILLET)
            )
            self.primitive_of[facets[seeds[holding]]] = self.primitives.starts[-1] + holding
            self.primitives = self.primitives.followed_by(balls, len(seeds))
            self.grow(ON_FILLET)

    def try_sets(self, sets: SparseMatrix) -> None:
        """Fit a surface of revolution to each set of facets, and keep those that hold all of their set."""
        samples = self._samples
        set_of, facets = sets.nonzero()
        numbers = samples.node_numbers[facets, : samples.sample_count]
        instances, _ = number_distinct_rows(
            np.column_stack([set_of.repeat(samples.sample_count), numbers.ravel()])
        )
        members, nodes = np.divmod(instances, samples.sample_count)
        counts = np.bincount(set_of[members], minlength=sets.shape[0])
        fitted = np.flatnonzero(counts >= FEWEST_POINTS)
        if not len(fitted):
            return
        starts = np.cumsum(counts) - counts
        picks = starts[fitted, None] + np.arange(FIT_POINTS) * counts[fitted, None] // FIT_POINTS
        picked = (facets[members[picks]], nodes[picks])
        revolved, is_exact = fit_revolved(samples.nodes[picked], samples.normals[picked])
        if (
            not samples.is_second_order
        ):  # the two rims of a short bore lie on a sphere, and the quadrics find real ones
            is_exact &= ~revolved.is_sphere

        if not is_exact.any():
            return

        is_candidate = np.isin(set_of, fitted[is_exact])
        facets = facets[is_candidate]
        fit_of = np.searchsorted(fitted, set_of[is_candidate])
        has_nodes_on = samples.have_nodes_on(revolved, fit_of, facets, ON_SURFACE)
        is_near = samples.are_near(revolved, fit_of, facets, PRIMITIVE_LEEWAY)
        is_mostly_near = np.bincount(fit_of, is_near) > AGREEING * np.bincount(fit_of)
        is_kept = is_mostly_near[fit_of] & ~np.isin(fit_of, fit_of[~has_nodes_on])
        self.primitive_of[facets[is_kept]] = self.primitives.starts[-1] + fit_of[is_kept]
        self.primitives = self.primitives.followed_by(revolved, len(fitted))

    def grow(self, tolerance: float) -> None:
        """Give a curved facet's surface to each neighbour that has none and lies on it, until none is left."""
        pairs = self._pairs[
            self._samples.is_curved[self._pairs].all(axis=1) & (self._samples.kinks < UNNAMED_KINK)
        ]
        givers, takers = np.vstack([pairs, pairs[:, ::-1]]).T
        while True:
            is_open = self.primitive_of[takers] == UNKNOWN
            is_tried = is_open & (self.primitive_of[givers] != UNKNOWN)
            if not is_tried.any():
                return
            offered = self.primitive_of[givers[is_tried]]
            holds = self._samples.lie_on(self.primitives, offered, takers[is_tried], tolerance)
            self.primitive_of[takers[is_tried][holds]] = offered[holds]
            givers = givers[is_open & ~is_tried]
            takers = takers[is_open & ~is_tried]
