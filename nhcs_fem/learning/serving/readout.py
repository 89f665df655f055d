"""The learned read-out: the real part's stress at each gauge, from the stresses of the cells around it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from nhcs_fem.discrete.discretisation import Discretisation, System
from nhcs_fem.learning.serving.structure import Weights
from nhcs_fem.learning.serving.tailored.fitting import FURTHEST_TRAIT, Tailored
from nhcs_fem.linalg.blocks import Blocks, Pattern
from nhcs_fem.mesh.refine import CHILDREN
from nhcs_fem.mesh.simplices import distinct, local_faces
from nhcs_fem.physics.law import Moduli
from nhcs_fem.results.answer import Reading
from nhcs_fem.results.peaks import Crests, Peaks, curved_sides
from nhcs_fem.results.smoothing.recovery import recovery_of
from nhcs_fem.support.arrays import Array, Sparse


def _with_middles(facets: Array, first: int) -> Array:
    """Each facet's corners, and then new numbers from the `first` for the middles of its edges."""
    pairs = np.sort(facets[:, local_faces(facets.shape[1], 1)], axis=2)
    return np.hstack([facets, first + np.unique(pairs @ [first, 1], return_inverse=True)[1]])


def _pieces(d: Discretisation) -> int:
    """Of a curved edge in the plane, where gauges are cheap. One parabola misses a fillet's peak, and two a grain's."""
    if d.mesh.dimension == 3:
        return 1
    return 2 if d.law.diagonal else 4


def _crests(d: Discretisation, corners: Array, count: int) -> Crests:
    sides, dim = curved_sides(d.case), d.mesh.dimension
    nodes = _with_middles(corners[sides.cells[:, None], sides.local[:, :dim]], count)
    cells = sides.cells
    for _ in range(_pieces(d) // 2):
        cells, nodes = cells.repeat(2), _with_middles(nodes[:, CHILDREN[1]].reshape(-1, 2), nodes.max(initial=0) + 1)
    return Crests(cells, nodes)


class Gauges:
    """Each vertex, once for each material around it; and then points between them on the curved facets."""

    def __init__(self, d: Discretisation, crests: Crests | None = None) -> None:
        self._d, self.corners, self.at_vertices = d, recovery_of(d).cells, len(recovery_of(d).nodes)
        self.crests = crests = crests or _crests(d, self.corners, self.at_vertices)
        self.count = max(self.at_vertices, int(crests.nodes.max(initial=0)) + 1)
        self.peaks = Peaks(d.case, self.corners, crests, pieces=_pieces(d))

    @cached_property
    def hats(self) -> Sparse:
        """Where each gauge lies between those at the vertices. Shape: (gauges, `at_vertices`)."""
        dim, nodes = self._d.mesh.dimension, self.crests.nodes
        between = np.arange(self.count).repeat(2).reshape(-1, 2)
        shares = np.full(self.count, 0.5)
        if dim == 3:
            between[nodes[:, dim:]] = nodes[:, local_faces(dim, 1)]
        else:
            edges = nodes.reshape(-1, pieces := _pieces(self._d), 3)
            inner = edges[:, :, [2, 1]].reshape(len(edges), 2 * pieces)[:, :-1]
            between[inner] = np.column_stack([edges[:, 0, 0], edges[:, -1, 1]])[:, None]
            shares[inner] = np.arange(1, 2 * pieces) / (2 * pieces)
        rows = np.arange(self.count).repeat(2)
        entries = np.column_stack([1 - shares, shares]).ravel(), (rows, between.ravel())
        return sparse.csr_array(entries, (self.count, self.at_vertices))

    @cached_property
    def mean(self) -> Sparse:
        """Over the cells that have each gauge. Shape: (gauges, cells)."""
        cells, corners = self.corners.shape
        around = sparse.csc_array((np.ones(self.corners.size), self.corners.ravel(), np.arange(cells + 1) * corners))
        own = (self.hats @ around > 0.99).multiply(self._d.mesh.volumes)
        return (sparse.diags_array(1 / own.sum(axis=1)) @ own).tocsr()

    def at(self, values: Array) -> Array:
        """From values at each cell's corners (cells, corners, n). Shape: (gauges, 1, n)."""
        own = np.empty((self.at_vertices, values.shape[2]))
        own[self.corners] = values
        return np.asarray(self.hats @ own)[:, None]

    @cached_property
    def material(self) -> Sparse:
        """From the zones' materials to the gauges'."""
        return self.mean @ sparse.eye_array(self._d.zone_count, format="csr")[self._d.zones]


@dataclass(frozen=True, eq=False)
class ReadOutWeights:
    """What was learned, with enough of the gauges' layout to outlive a change in how they are numbered."""

    corners: Array  # (cells, corners) the gauge at each, by ascending vertex
    crest_cells: Array
    crest_gauges: Array
    starts: Array  # (gauges + 1,) in `cells`
    cells: Array  # the patch of each gauge
    maps: Array  # (cells in patches, strains, strains * (1 + traits)) float32
    traits: Array  # (1 + descriptors, traits) an affine map
    doubt: Array  # (cells,) as in `Reading`
    bumps: Array  # (bumps, traits + 1) the centre and the width of each further trait


class Descriptors:
    """A few numbers for a query's material that do not change with its units: contrasts and Poisson's ratios."""

    def __init__(self, d: Discretisation) -> None:
        first, material = distinct(d.case.material_of[:, None])
        lowest = np.full(len(first), len(material))
        np.minimum.at(lowest, material, np.arange(len(material)))
        rank = np.argsort(np.argsort(lowest))[material]  # by first cell, whatever the order of the tables
        self._law = d.law
        self._mean = sparse.csr_array((1 / np.bincount(rank)[rank], (rank, d.zones)), (len(first), d.zone_count))
        self.count = 2 + len(first) * d.law.coefficient_count

    def __call__(self, system: System, column: int) -> Array:
        """They start with a constant."""
        means = self._mean @ system.material[..., column]
        unit, means = means[0, 0], means / means[0, 0]
        self._law.principal(means)[:] = np.log(self._law.principal(means))
        return np.concatenate([[1, system.transfer[:, column].sum() / unit], means.ravel()])


def traits_of(descriptors: Array, traits: Array, bumps: Array) -> Array:
    """An affine map of them, and then Gaussian bumps in that: a peak that turns with a grain is far from linear."""
    plain = descriptors @ traits
    if not len(bumps):
        return np.asarray(plain)
    return np.append(plain, np.exp(-((plain - bumps[:, :-1]) ** 2).sum(axis=1) / (2 * bumps[:, -1] ** 2)))


def _cell_stresses(d: Discretisation, weights: Weights, material: Array, gradient: Array) -> Array:
    """Gᵀ C G ε, which is in equilibrium with the loads. Shape: (cells, strains)."""
    assert weights.stars is not None
    moduli = (material if d.zone_count == 1 else material[d.zones]) * weights.stiffening
    stress = d.law.respond(moduli, np.einsum("cij,cj->ci", weights.stars, d.law.strain_of(gradient)))
    return np.asarray(np.einsum("cji,cj->ci", weights.stars, stress))


def _with_traits(stress: Array, traits: Array) -> Array:
    """What a map acts on: each cell's stress, and its products with the traits."""
    return np.kron(np.append(1, np.clip(traits, -FURTHEST_TRAIT, FURTHEST_TRAIT)), stress)


def features(
    d: Discretisation, weights: Weights, own: Tailored | None, material: Array, gradient: Array, traits: Array
) -> Array:
    """For one query, with its `own` stars and shape if it has any."""
    if own:
        weights, traits = own.weights, np.concatenate([traits, own.fitting.traits])
        gradient = gradient if own.gradient is None else own.gradient
    return _with_traits(_cell_stresses(d, weights, material, gradient), traits)


def ascending_gauges(d: Discretisation) -> Array:
    """The gauge at each cell's corners, by ascending vertex."""
    return np.take_along_axis(recovery_of(d).cells, np.argsort(d.mesh.cells, axis=1), axis=1)


class ReadOut:
    """Applies the weights."""

    def __init__(self, d: Discretisation, weights: Weights, learned: ReadOutWeights) -> None:
        self._d, self._weights, self._learned, self._descriptors = d, weights, learned, Descriptors(d)
        self._stored = np.arange(len(learned.starts) - 1)  # each gauge's number in the weights
        self._stored[ascending_gauges(d)] = learned.corners
        self.gauges = Gauges(d, Crests(learned.crest_cells, np.argsort(self._stored)[learned.crest_gauges]))
        self._maps = Blocks(Pattern(learned.starts, learned.cells, len(d.mesh.cells)), learned.maps)

    def read(self, system: System, column: int, familiar: bool, own: Tailored | None, gradient: Array) -> Reading:
        """For one query. Unless it is `familiar` from training, nothing is known about the error."""
        d, learned, material = self._d, self._learned, system.material_of(column)
        traits = traits_of(self._descriptors(system, column), learned.traits, learned.bumps)
        given = features(d, self._weights, own, material, gradient, traits)
        stress = self._maps.apply(given.reshape(-1, 1)).reshape(-1, len(d.law.strain)).take(self._stored, axis=0)
        material = self.gauges.material @ material
        swelling = system.swelling_of(column)
        moduli = Moduli(
            material, np.arange(len(material)), None if swelling is None else self.gauges.at(swelling[:, 1:])
        )
        return Reading(
            d.law.gradient_of(stress, material), moduli, self.gauges.peaks, learned.doubt if familiar else None
        )
