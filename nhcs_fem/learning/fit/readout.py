"""Fitting the read-out: at each gauge, a ridge regression from the cells around it, shrunk towards their mean."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.discrete.quadratic import QuadraticSpace
from nhcs_fem.learning.data.samples import Samples
from nhcs_fem.learning.data.sampling import select_farthest_points
from nhcs_fem.learning.runtime.conditioning import ConditioningInput
from nhcs_fem.learning.runtime.query import QuerySolver
from nhcs_fem.learning.runtime.readout import (
    MaterialDescriptors,
    ReadoutWeights,
    StressPoints,
    features,
    sorted_corner_points,
    traits_of,
)
from nhcs_fem.utils.arrays import Array, SparseMatrix

FEWEST_CELLS = 12  # in a patch, or it takes a second ring: in 2D always, and in 3D on the boundary
MOST_TRAITS = 2
MOST_BUMPS, WIDTH, MOST_WEIGHTS = (
    16,
    1.2,
    25_000_000,
)  # for an anisotropic material; the last is of all their maps
TRAIT_SIZE = (
    0.3  # of the products with a trait, beside the stress itself: the ridge shrinks them more
)
RIDGES = 10.0 ** np.arange(-9, 2)  # of a patch's mean square; the validation set picks one

# The squared sizes of the products with the shape's local traits, and with all its parameters; and the relative
# change of the cells around a gauge below which the former fade.
LOCAL, REMOTE, FAINT = 1.0, 0.003, 0.1
SILENT = 1e-16  # a mean square, in samples of norm 1, that says nothing: as of cells that are held all over
TRIED_GAUGES = 200  # on which it does so
BLOCK = 4_000_000  # numbers in the patches that are fitted together


def _patches(gauges: StressPoints) -> SparseMatrix:
    """The cells of each gauge's own material around it, or around the two vertices that it lies between."""
    ring = (gauges.cell_average[: gauges.vertex_point_count] != 0).astype(float)
    first = gauges.vertex_interpolation @ ring
    few = np.diff(first.indptr) < FEWEST_CELLS
    return (
        (first + sparse.diags_array(few.astype(float)) @ first @ ring.T @ ring)
        .tocsr()
        .sorted_indices()
    )


def _traits(descriptors: Array, wanted: bool) -> Array:
    """An affine map to the main ways in which the samples' materials differ, each from −1 to 1."""
    centre, extent = (
        (descriptors.max(axis=0) + descriptors.min(axis=0)) / 2,
        np.ptp(descriptors, axis=0),
    )
    scales = wanted / np.where(extent > 1e-9 * (1e-3 + np.abs(centre)), extent, np.inf)
    sizes, directions = np.linalg.svd(
        (descriptors - descriptors.mean(axis=0)) * scales, full_matrices=False
    )[1:]
    traits = scales[:, None] * directions[sizes > 0.05 * sizes[0]][:MOST_TRAITS].T
    traits[0] -= centre @ traits
    return np.asarray(traits / np.abs(descriptors @ traits).max(axis=0))


def _bumps(places: Array, most: int) -> Array:
    """At some of the samples' traits, far apart, each as wide as the way to its neighbours."""
    centres = (
        places[select_farthest_points(places, min(most, len(np.unique(places.round(9), axis=0))))]
        if places.size and most > 2
        else places[:0]
    )
    if len(centres) < 3:
        return np.empty((0, places.shape[1] + 1))
    return np.column_stack(
        [centres, WIDTH * np.sort(cdist(centres, centres), axis=1)[:, 1:3].mean(axis=1)]
    )


def _local_traits(
    gauges: StressPoints, d: Discretisation, fittings: Sequence[ConditioningInput]
) -> Array:
    """For each gauge, the mixtures of the shape's parameters that strain and bend the cells around it.

    Its stress depends on those above all, and they are far fewer than the parameters. Shape: (gauges, traits, traits).
    """
    rest, traits = (
        QuadraticSpace(d.mesh, d.case.curves),
        np.array([[1, *fitting.shape_parameters] for fitting in fittings]),
    )
    nodes = np.array(
        [
            QuadraticSpace(own.mesh, own.case.curves).coordinates
            for own in (f.geometry.discretisation for f in fittings)
        ]
    )
    slopes = np.einsum("tn,nva->vat", np.linalg.pinv(traits, 1e-6)[1:], nodes - rest.coordinates)
    cells, each = rest.cells.shape
    having = sparse.csr_array(
        (np.ones(rest.cells.size), rest.cells.ravel(), np.arange(cells + 1) * each)
    )
    around = (gauges.cell_average @ having != 0).astype(float)
    around = sparse.diags_array(1 / around.sum(axis=1)) @ around

    def mean(values: Array) -> Array:
        return np.asarray(around @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])

    x = rest.coordinates - d.mesh.bounding_box[0]
    centre, shift = mean(x), mean(slopes)
    sizes = mean(x[:, :, None] * x[:, None]) - centre[:, :, None] * centre[:, None]
    cross = (
        mean(x[:, None, :, None] * slopes[:, :, None])
        - centre[:, None, :, None] * shift[:, :, None]
    )
    strained = mean(slopes.swapaxes(1, 2) @ slopes) - shift.swapaxes(1, 2) @ shift
    bent = strained - (cross.swapaxes(2, 3) @ np.linalg.solve(sizes[:, None], cross)).sum(axis=1)
    faint = FAINT**2 * np.einsum("gii->g", sizes)
    metric = sum(
        part / (np.abs(np.einsum("gii->g", part)) + faint)[:, None, None]
        for part in (strained, bent)
    )
    squares, vectors = np.linalg.eigh(metric)
    return np.asarray(
        vectors * np.sqrt(LOCAL * np.abs(squares) + REMOTE / squares.shape[1])[:, None]
    ).swapaxes(1, 2)


class _Examples:
    """What the maps are given and what they should add to the mean, each sample scaled to one size."""

    def __init__(
        self,
        path: QuerySolver,
        gauges: StressPoints,
        samples: Samples,
        traits: Array,
        bumps: Array,
        local: Array | None,
    ) -> None:
        d, system, describe = (
            path.geometry.discretisation,
            samples.data,
            MaterialDescriptors(path.geometry.discretisation),
        )
        assert samples.stress is not None
        answers = path.solve(system, None, samples.conditioning_inputs)
        given = []
        sizes = np.linalg.norm(samples.stress, axis=(0, 1))
        used = np.flatnonzero((answers.steps > 0) & (sizes > 0))
        for i in used.tolist():
            gradient = d.law.elastic_gradient(
                d.space.gradient(answers.values[i]), system.thermal_strain_of(i)
            )[:, 0]
            known = system.material_of(i), gradient, traits_of(describe(system, i), traits, bumps)
            given.append(features(d, path.weights, answers.conditioned.get(i), *known) / sizes[i])
        strains = len(d.law.strain_operator)
        channels = len(d.law.strain_operator) * (
            1 + traits.shape[1] + len(bumps) + path.geometry.shape_parameter_count
        )
        self.given = (
            np.stack(given, axis=-1) if given else np.empty((len(d.material_index), channels, 0))
        )
        self._mixing = np.tile(
            np.diag([1, *[TRAIT_SIZE] * (channels // strains - 1)]), (gauges.count, 1, 1)
        )
        if local is not None:
            self._mixing[:, -local.shape[1] :, -local.shape[1] :] = local
        mean = gauges.cell_average @ self.given[:, :strains].reshape(len(d.material_index), -1)
        self.wanted = samples.stress[..., used] / sizes[used] - mean.reshape(
            gauges.count, strains, len(used)
        )

    def around(self, rows: Array, cells: Array) -> Array:
        """For some gauges' patches, of one size (gauges, cells). Shape: (gauges, features, samples)."""
        (count, each), (_, channels, samples), mixing = (
            cells.shape,
            self.given.shape,
            self._mixing[rows, None],
        )
        given = self.given[cells].reshape(
            count, each, mixing.shape[2], channels // mixing.shape[2] * samples
        )
        return np.asarray(mixing @ given).reshape(count, each * channels, samples)

    def unmixed(self, rows: Array, maps: Array) -> Array:
        """From maps on what `around` gives to maps (gauges, cells, strains, channels) on the read-out's features."""
        (count, strains, _), mixing = maps.shape, self._mixing[rows, None, None]
        maps = mixing.swapaxes(3, 4) @ maps.reshape(count, strains, -1, mixing.shape[3], strains)
        return np.asarray(maps.reshape(count, strains, -1, self.given.shape[1]).swapaxes(1, 2))


def _blocks(
    patches: SparseMatrix, chosen: Array, examples: _Examples
) -> Iterator[tuple[Array, Array]]:
    """Gauges whose patches have one size, each with the places of its cells in the pattern."""
    counts = np.diff(patches.indptr)[chosen]
    for count in np.unique(counts):
        own = chosen[counts == count]
        for rows in np.array_split(
            own, min(len(own), 1 + len(own) * count * examples.given[0].size // BLOCK)
        ):
            yield rows, patches.indptr[rows, None] + np.arange(count)


def _ridge(given: Array, wanted: Array, ridges: Array) -> Iterator[Array]:
    """The maps (gauges, strains, features) for each ridge, from whichever Gram matrix is smaller."""
    few, across = given.shape[2] < given.shape[1], given.transpose(0, 2, 1)
    gram = across @ given if few else given @ across
    right = wanted if few else wanted @ across
    unit = (np.einsum("gii->g", gram) / given.shape[1] + SILENT)[:, None, None] * np.eye(
        gram.shape[1]
    )
    for ridge in ridges:
        found = np.linalg.solve(gram + ridge * unit, right.transpose(0, 2, 1)).transpose(0, 2, 1)
        yield found @ across if few else found


def fit_readout(path: QuerySolver, training: Samples, validation: Samples) -> ReadoutWeights:
    """For the answers that the path gives. Its `doubt` is left at one."""
    d = path.geometry.discretisation
    gauges, describe, strains = StressPoints(d), MaterialDescriptors(d), len(d.law.strain_operator)
    random = any(
        d.case.parameters[name].is_field for name in d.case.material_parameters
    )  # whose mean says nothing
    described, patches = (
        np.array([describe(training.data, i) for i in range(len(training))]),
        _patches(gauges),
    )
    traits = _traits(described, not random)
    bumps = _bumps(
        described @ traits,
        0 if d.law.is_diagonal else min(MOST_BUMPS, MOST_WEIGHTS // (patches.nnz * strains**2)),
    )
    local = (
        _local_traits(gauges, d, training.conditioning_inputs)
        if path.geometry.shape_parameter_count and training.conditioning_inputs
        else None
    )
    examples, checks = (
        _Examples(path, gauges, samples, traits, bumps, local) for samples in (training, validation)
    )
    tried, misses = (
        np.unique(np.linspace(0, gauges.count - 1, TRIED_GAUGES).astype(int)),
        np.zeros(len(RIDGES)),
    )
    for rows, places in _blocks(patches, tried, examples):
        cells = patches.indices[places]
        for index, maps in enumerate(
            _ridge(examples.around(rows, cells), examples.wanted[rows], RIDGES)
        ):
            misses[index] += np.sum((maps @ checks.around(rows, cells) - checks.wanted[rows]) ** 2)
    ridge, maps = (
        RIDGES[[misses.argmin()]],
        np.empty((patches.nnz, strains, examples.given.shape[1])),
    )
    for rows, places in _blocks(patches, np.arange(gauges.count), examples):
        found = next(
            _ridge(examples.around(rows, patches.indices[places]), examples.wanted[rows], ridge)
        )
        maps[places] = examples.unmixed(rows, found)
    gauge_of = np.arange(gauges.count).repeat(np.diff(patches.indptr))
    maps[:, :, :strains] += gauges.cell_average[gauge_of, patches.indices][:, None, None] * np.eye(
        strains
    )
    return _weights(d, gauges, patches, maps, traits, bumps)


def make_mean_readout(path: QuerySolver) -> ReadoutWeights:
    """Give the read-out that has learned nothing: each gauge takes the mean of the cells around it."""
    d = path.geometry.discretisation
    strains = len(d.law.strain_operator)
    gauges = StressPoints(d)
    mean = gauges.cell_average.sorted_indices()
    maps = mean.data[:, None, None] * np.eye(
        strains, strains * (1 + path.geometry.shape_parameter_count)
    )
    return _weights(
        d,
        gauges,
        mean,
        maps,
        traits=np.empty((MaterialDescriptors(d).count, 0)),
        bumps=np.empty((0, 1)),
    )


def _weights(
    d: Discretisation,
    gauges: StressPoints,
    patches: SparseMatrix,
    maps: Array,
    traits: Array,
    bumps: Array,
) -> ReadoutWeights:
    return ReadoutWeights(
        corner_points=sorted_corner_points(d).astype(np.int64),
        curved_facet_cells=gauges.curved_facets.cells.astype(np.int64),
        curved_facet_points=gauges.curved_facets.nodes.astype(np.int64),
        patch_starts=patches.indptr.astype(np.int64),
        patch_cells=patches.indices.astype(np.int32),
        matrices=maps.astype(np.float32),
        feature_map=traits,
        error_scale=np.ones(len(d.material_index)),
        radial_basis=bumps,
    )
