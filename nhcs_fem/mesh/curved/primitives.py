"""Recognizing the facets that lie exactly on a plane, a quadric or a torus."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from nhcs_fem.mesh.curved.implicit import ImplicitSurfaces
from nhcs_fem.mesh.curved.quadrics import Quadrics
from nhcs_fem.mesh.curved.revolved import Revolved, fit_revolved
from nhcs_fem.mesh.curved.samples import UNNAMED_KINK, SkinSamples
from nhcs_fem.mesh.mesh import components
from nhcs_fem.mesh.simplices import distinct
from nhcs_fem.support.arrays import Array, Sparse

UNKNOWN = -1
FIT_POINTS = 32  # that are spread over a set of facets. The fit is then checked on all of them
FEWEST_POINTS = 9  # a torus has seven parameters, and two more points confirm it
SEED_ROUNDS = 3
MOST_SEEDS = 100  # in a round. One that is exact grows over its whole face


@dataclass(frozen=True, eq=False)
class Primitives(ImplicitSurfaces):
    """The quadrics of a mesh's facets, and then some surfaces of revolution, in one numbering."""

    quadrics: Quadrics
    revolved: Revolved

    @property
    def count(self) -> int:
        return len(self.quadrics.origins) + len(self.revolved.origins)

    def at(self, which: Array, x: Array) -> tuple[Array, Array]:
        quadric_count = len(self.quadrics.origins)
        is_revolved = which >= quadric_count
        if not is_revolved.any():
            return self.quadrics.at(which, x)
        values = np.empty(len(x))
        gradients = np.empty(x.shape)
        values[~is_revolved], gradients[~is_revolved] = self.quadrics.at(which[~is_revolved], x[~is_revolved])
        values[is_revolved], gradients[is_revolved] = self.revolved.at(which[is_revolved] - quadric_count, x[is_revolved])
        return values, gradients


def find_primitives(samples: SkinSamples, quadrics: Quadrics, is_exact: Array) -> tuple[Primitives, Array]:
    """Return the surfaces that hold facets exactly, and each facet's number among them, or `UNKNOWN`.

    `is_exact` says which of the facets' own `quadrics` are known to be right. Each whole face is tried as a surface of
    revolution. Where the file does not name its faces, a fillet and its neighbours are one smooth region, so small
    seeds are tried too, and grown as far as they hold.
    """
    search = _Search(samples, quadrics, is_exact)
    if samples.corner_count == 2:
        search.grow()
        return search.primitives, search.primitive_of
    search.try_sets(_members(samples.region, samples.is_curved))
    search.grow()
    for seed_round in range(SEED_ROUNDS):
        if search.is_unnamed_and_unknown.any():
            search.try_sets(sparse.vstack([search.remainders(), search.seeds(seed_round)], format="csr"))
            search.grow()
    return search.primitives, search.primitive_of


def _members(labels: Array, is_chosen: Array) -> Sparse:
    """Return a matrix (sets, facets) with a row for each label that some chosen facet has."""
    facets = np.flatnonzero(is_chosen)
    used, rows = np.unique(labels[facets], return_inverse=True)
    return sparse.csr_array((np.ones(len(facets)), (rows, facets)), shape=(len(used), len(labels)))


class _Search:
    """The surfaces that have been recognized so far."""

    def __init__(self, samples: SkinSamples, quadrics: Quadrics, is_exact: Array) -> None:
        self._samples = samples
        self._pairs = samples.patches.ridges.pairs
        self.primitives = Primitives(quadrics, Revolved.none())
        self.primitive_of = np.where(is_exact | ~samples.is_curved, np.arange(len(is_exact)), UNKNOWN)

    @property
    def is_unnamed_and_unknown(self) -> Array:
        return np.asarray((self.primitive_of == UNKNOWN) & ~self._samples.patches.named)

    def _open_pairs(self) -> Array:
        """Return the neighbours in one region that both still want a surface."""
        first, second = self._samples.region[self._pairs.T]
        return np.asarray(self._pairs[(first == second) & self.is_unnamed_and_unknown[self._pairs].all(axis=1)])

    def remainders(self) -> Sparse:
        """Return the connected sets of facets that still want a surface. Shape: (sets, facets)."""
        return _members(components(self._open_pairs(), len(self.primitive_of)), self.is_unnamed_and_unknown)

    def seeds(self, seed_round: int) -> Sparse:
        """Return some small sets of such facets, each with just enough points for a fit. Shape: (sets, facets)."""
        pairs = self._open_pairs()
        chosen = np.random.default_rng(seed_round).permutation(pairs)[:MOST_SEEDS]
        count = len(self.primitive_of)
        seeds = sparse.csr_array(
            (np.ones(chosen.size), chosen.ravel(), 2 * np.arange(len(chosen) + 1)), shape=(len(chosen), count)
        )
        if self._samples.is_second_order:
            return seeds
        neighbours = sparse.csr_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(count, count))
        neighbours = neighbours + neighbours.T + sparse.eye_array(count)
        return seeds @ neighbours @ neighbours

    def try_sets(self, sets: Sparse) -> None:
        """Fit a surface of revolution to each set of facets, and keep those that hold all of their set."""
        samples = self._samples
        set_of, facets = sets.nonzero()
        numbers = samples.node_numbers[facets, : samples.sample_count]
        instances, _ = distinct(np.column_stack([set_of.repeat(samples.sample_count), numbers.ravel()]))
        members, nodes = np.divmod(instances, samples.sample_count)
        counts = np.bincount(set_of[members], minlength=sets.shape[0])
        fitted = np.flatnonzero(counts >= FEWEST_POINTS)
        if not len(fitted):
            return
        starts = np.cumsum(counts) - counts
        picks = starts[fitted, None] + np.arange(FIT_POINTS) * counts[fitted, None] // FIT_POINTS
        picked = (facets[members[picks]], nodes[picks])
        revolved, is_exact = fit_revolved(samples.nodes[picked], samples.normals[picked])

        is_candidate = np.isin(set_of, fitted[is_exact])
        facets = facets[is_candidate]
        fit_of = np.searchsorted(fitted, set_of[is_candidate])
        holds = samples.lie_on(revolved, fit_of, facets)
        is_kept = ~np.isin(fit_of, fit_of[~holds])
        self.primitive_of[facets[is_kept]] = self.primitives.count + fit_of[is_kept]
        self.primitives = replace(self.primitives, revolved=self.primitives.revolved.followed_by(revolved))

    def grow(self) -> None:
        """Give a curved facet's surface to each neighbour that has none and lies on it, until none is left."""
        pairs = self._pairs[self._samples.is_curved[self._pairs].all(axis=1) & (self._samples.kinks < UNNAMED_KINK)]
        givers, takers = np.vstack([pairs, pairs[:, ::-1]]).T
        while True:
            is_open = self.primitive_of[takers] == UNKNOWN
            is_tried = is_open & (self.primitive_of[givers] != UNKNOWN)
            if not is_tried.any():
                return
            offered = self.primitive_of[givers[is_tried]]
            holds = self._samples.lie_on(self.primitives, offered, takers[is_tried])
            self.primitive_of[takers[is_tried][holds]] = offered[holds]
            givers = givers[is_open & ~is_tried]
            takers = takers[is_open & ~is_tried]
