"""The learned read-out: the real part's stress at each gauge, from the stresses of the cells around it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from nhcs_fem.discrete.discretisation import Discretisation, ProblemData
from nhcs_fem.learning.geometry.model_geometry import Weights
from nhcs_fem.learning.runtime.conditioning import MAX_SCALED_PARAMETER, ConditionedWeights
from nhcs_fem.linalg.block_matrix import BlockMatrix, SparsityPattern
from nhcs_fem.mesh.refine import CHILD_SIMPLICES
from nhcs_fem.mesh.simplices import local_faces, number_distinct_rows
from nhcs_fem.physics.law import MaterialField
from nhcs_fem.results.peaks import CurvedFacets, PeakFinder, curved_sides
from nhcs_fem.results.postprocessor import LearnedRecovery
from nhcs_fem.results.smoothing.recovery import recovery_of
from nhcs_fem.utils.arrays import Array, SparseMatrix


def _with_middles(facets: Array, first: int) -> Array:
    """Each facet's corners, and then new numbers from the `first` for the middles of its edges."""
    pairs = np.sort(facets[:, local_faces(facets.shape[1], 1)], axis=2)
    return np.hstack([facets, first + np.unique(pairs @ [first, 1], return_inverse=True)[1]])


def _pieces(d: Discretisation) -> int:
    """Of a curved edge in the plane, where gauges are cheap. One parabola misses a fillet's peak, and two a grain's."""
    if d.mesh.dimension == 3:
        return 1
    return 2 if d.law.is_diagonal else 4


def _crests(d: Discretisation, corners: Array, count: int) -> CurvedFacets:
    sides, dim = curved_sides(d.case), d.mesh.dimension
    nodes = _with_middles(corners[sides.cells[:, None], sides.local_nodes[:, :dim]], count)
    cells = sides.cells
    for _ in range(_pieces(d) // 2):
        cells, nodes = (
            cells.repeat(2),
            _with_middles(nodes[:, CHILD_SIMPLICES[1]].reshape(-1, 2), nodes.max(initial=0) + 1),
        )
    return CurvedFacets(cells, nodes)


class StressPoints:
    """Each vertex, once for each material around it; and then points between them on the curved facets."""

    def __init__(self, discretisation: Discretisation, crests: CurvedFacets | None = None) -> None:
        self._d, self.corner_points, self.vertex_point_count = (
            discretisation,
            recovery_of(discretisation).cells,
            len(recovery_of(discretisation).nodes),
        )
        self.curved_facets = crests = crests or _crests(
            discretisation, self.corner_points, self.vertex_point_count
        )
        self.count = max(self.vertex_point_count, int(crests.nodes.max(initial=0)) + 1)
        self.peaks = PeakFinder(
            discretisation.case,
            self.corner_points,
            crests,
            pieces_per_facet=_pieces(discretisation),
        )

    @cached_property
    def vertex_interpolation(self) -> SparseMatrix:
        """Where each gauge lies between those at the vertices. Shape: (gauges, `at_vertices`)."""
        dim, nodes = self._d.mesh.dimension, self.curved_facets.nodes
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
        return sparse.csr_array(entries, (self.count, self.vertex_point_count))

    @cached_property
    def cell_average(self) -> SparseMatrix:
        """Over the cells that have each gauge. Shape: (gauges, cells)."""
        cells, corners = self.corner_points.shape
        around = sparse.csc_array(
            (
                np.ones(self.corner_points.size),
                self.corner_points.ravel(),
                np.arange(cells + 1) * corners,
            )
        )
        own = (self.vertex_interpolation @ around > 0.99).multiply(self._d.mesh.volumes)
        return (sparse.diags_array(1 / own.sum(axis=1)) @ own).tocsr()

    def at(self, values: Array) -> Array:
        """From values at each cell's corners (cells, corners, n). Shape: (gauges, 1, n)."""
        own = np.empty((self.vertex_point_count, values.shape[2]))
        own[self.corner_points] = values
        return np.asarray(self.vertex_interpolation @ own)[:, None]

    @cached_property
    def material(self) -> SparseMatrix:
        """From the zones' materials to the gauges'."""
        return (
            self.cell_average
            @ sparse.eye_array(self._d.material_count, format="csr")[self._d.material_index]
        )


@dataclass(frozen=True, eq=False)
class ReadoutWeights:
    """What was learned, with enough of the gauges' layout to outlive a change in how they are numbered."""

    corner_points: Array  # (cells, corners) the gauge at each, by ascending vertex
    curved_facet_cells: Array
    curved_facet_points: Array
    patch_starts: Array  # (gauges + 1,) in `cells`
    patch_cells: Array  # the patch of each gauge
    matrices: Array  # (cells in patches, strains, strains * (1 + traits)) float32
    feature_map: Array  # (1 + descriptors, traits) an affine map
    error_scale: Array  # (cells,) as in `Reading`
    radial_basis: Array  # (bumps, traits + 1) the centre and the width of each further trait


class MaterialDescriptors:
    """A few numbers for a query's material that do not change with its units: contrasts and Poisson's ratios."""

    def __init__(self, discretisation: Discretisation) -> None:
        first, material = number_distinct_rows(discretisation.case.material_index[:, None])
        lowest = np.full(len(first), len(material))
        np.minimum.at(lowest, material, np.arange(len(material)))
        rank = np.argsort(np.argsort(lowest))[
            material
        ]  # by first cell, whatever the order of the tables
        self._law = discretisation.law
        self._mean = sparse.csr_array(
            (1 / np.bincount(rank)[rank], (rank, discretisation.material_index)),
            (len(first), discretisation.material_count),
        )
        self.count = 2 + len(first) * discretisation.law.coefficient_count

    def __call__(self, system: ProblemData, column: int) -> Array:
        """They start with a constant."""
        means = self._mean @ system.material[..., column]
        unit, means = means[0, 0], means / means[0, 0]
        self._law.diagonal_coefficients(means)[:] = np.log(self._law.diagonal_coefficients(means))
        return np.concatenate([[1, system.transfer[:, column].sum() / unit], means.ravel()])


def traits_of(descriptors: Array, traits: Array, bumps: Array) -> Array:
    """An affine map of them, and then Gaussian bumps in that: a peak that turns with a grain is far from linear."""
    plain = descriptors @ traits
    if not len(bumps):
        return np.asarray(plain)
    return np.append(
        plain, np.exp(-((plain - bumps[:, :-1]) ** 2).sum(axis=1) / (2 * bumps[:, -1] ** 2))
    )


def _cell_stresses(d: Discretisation, weights: Weights, material: Array, gradient: Array) -> Array:
    """Gᵀ C G ε, which is in equilibrium with the loads. Shape: (cells, strains)."""
    assert weights.stars is not None
    moduli = (
        material if d.material_count == 1 else material[d.material_index]
    ) * weights.stiffening
    stress = d.law.stress_from_strain(
        moduli, np.einsum("cij,cj->ci", weights.stars, d.law.strain_from_gradient(gradient))
    )
    return np.asarray(np.einsum("cji,cj->ci", weights.stars, stress))


def _with_traits(stress: Array, traits: Array) -> Array:
    """What a map acts on: each cell's stress, and its products with the traits."""
    return np.kron(
        np.append(1, np.clip(traits, -MAX_SCALED_PARAMETER, MAX_SCALED_PARAMETER)), stress
    )


def features(
    d: Discretisation,
    weights: Weights,
    own: ConditionedWeights | None,
    material: Array,
    gradient: Array,
    traits: Array,
) -> Array:
    """For one query, with its `own` stars and shape if it has any."""
    if own:
        weights, traits = (
            own.weights,
            np.concatenate([traits, own.conditioning_input.shape_parameters]),
        )
        gradient = gradient if own.gradient is None else own.gradient
    return _with_traits(_cell_stresses(d, weights, material, gradient), traits)


def sorted_corner_points(discretisation: Discretisation) -> Array:
    """The gauge at each cell's corners, by ascending vertex."""
    return np.take_along_axis(
        recovery_of(discretisation).cells, np.argsort(discretisation.mesh.cells, axis=1), axis=1
    )


class StressReadout:
    """Applies the weights."""

    def __init__(
        self, discretisation: Discretisation, weights: Weights, readout_weights: ReadoutWeights
    ) -> None:
        self._d, self._weights, self._learned, self._descriptors = (
            discretisation,
            weights,
            readout_weights,
            MaterialDescriptors(discretisation),
        )
        self._stored = np.arange(
            len(readout_weights.patch_starts) - 1
        )  # each gauge's number in the weights
        self._stored[sorted_corner_points(discretisation)] = readout_weights.corner_points
        self.stress_points = StressPoints(
            discretisation,
            CurvedFacets(
                readout_weights.curved_facet_cells,
                np.argsort(self._stored)[readout_weights.curved_facet_points],
            ),
        )
        self._maps = BlockMatrix(
            SparsityPattern(
                readout_weights.patch_starts,
                readout_weights.patch_cells,
                len(discretisation.mesh.cells),
            ),
            readout_weights.matrices,
        )

    def evaluate(
        self,
        data: ProblemData,
        column: int,
        is_in_distribution: bool,
        conditioned: ConditionedWeights | None,
        gradient: Array,
    ) -> LearnedRecovery:
        """For one query. Unless it is `familiar` from training, nothing is known about the error."""
        d, learned, material = self._d, self._learned, data.material_of(column)
        traits = traits_of(
            self._descriptors(data, column), learned.feature_map, learned.radial_basis
        )
        given = features(d, self._weights, conditioned, material, gradient, traits)
        stress = (
            self._maps.apply(given.reshape(-1, 1))
            .reshape(-1, len(d.law.strain_operator))
            .take(self._stored, axis=0)
        )
        material = self.stress_points.material @ material
        swelling = data.thermal_strain_of(column)
        moduli = MaterialField(
            material,
            np.arange(len(material)),
            None if swelling is None else self.stress_points.at(swelling[:, 1:]),
        )
        return LearnedRecovery(
            d.law.gradient_from_stress(stress, material),
            moduli,
            self.stress_points.peaks,
            learned.error_scale if is_in_distribution else None,
        )
