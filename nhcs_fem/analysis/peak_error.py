"""The error of the finite peak and of the highest finite hot spot, and the cells that are to blame for it.

It has two parts. The *local* error comes from the cells at the peak, and is told by how far their strain is from the
recovered one. The *pollution* error comes from all other cells, such as those at a sharp corner that make one load
path too stiff. It is told by the dual-weighted residual method: each cell counts with the product of its own error
and that of a dual solution, whose load measures the strain at the peak.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from nhcs_fem.analysis.static import StaticSolver
from nhcs_fem.case.case import Case
from nhcs_fem.discrete.discretisation import Discretisation, ProblemData
from nhcs_fem.mesh.simplices import local_faces, lump_to_vertices
from nhcs_fem.results.hot_spots import NEGLIGIBLE_PEAK_FRACTION
from nhcs_fem.results.peaks import curved_sides
from nhcs_fem.results.postprocessor import PostProcessor, SolveResult
from nhcs_fem.results.singularities import kink_exponents, singularity_map
from nhcs_fem.utils.arrays import Array

# The error of the value at a vertex, as a share of the relative error of the strain in the cells around it, by the
# order of the elements. At holes and fillets it is measured to be up to 0.4 at order 2.
LOCAL_SHARE = {1: 1.5, 2: 0.45}
CONDITION_SHARE = 1.5  # Under a boundary condition the value needs the gradient across the facet, which is less exact.
SECOND_RING_SHARE = 0.25  # Likewise for a cell in the next ring.
POLLUTION_SHARE = 0.3  # The sum of the products is a bound, in which nothing cancels.
UNDER_READING = 4.0  # A vertex may hold the true peak if its value is within so many local errors of the highest.
RIVAL_SHARE = 0.95  # The pollution is that of all the finite maxima above this share of the peak.
DUAL_TOLERANCE = 1e-2
EXPLORED_VOLUME = (
    0.05  # A cell that may hide a hot spot is refined until it has this share of its first volume.
)
# A cell at a kink is left alone once it has at most this share of its first volume, and its error is below the
# kink's growth. Refining it further would only chase the kink.
KINK_VOLUME = 0.6
ROUGH_ERROR = (
    0.02  # A smooth face has a far smaller local error than this once its cells are explored.
)
# A round of refinement aims at these shares of the accuracy.
LOCAL_AIM = 0.6
POLLUTION_AIM = 0.4
POLLUTION_BULK = 0.7  # It refines the cells that hold at most this share of the pollution,
POLLUTION_GAIN = 0.6  # and they lose about this share of theirs.


@dataclass(frozen=True, eq=False)
class PeakError:
    """The estimate for one answer. Its errors are relative to the peak that they belong to."""

    values: Array  # (2,) the finite peak and the highest finite hot spot, or zero for one that does not exist
    local_errors: (
        Array  # (cells,) that of each cell that may hold one of the two, and zero elsewhere
    )
    pollution: Array  # (cells,) each one's share of a sum
    unexplored: (
        Array  # the cells beside singular points that are so coarse that they may hide a hot spot
    )
    cells_at_peak: Array  # those around the finite peak, unless they are left alone at a kink
    kink_error: float = (
        0.0  # what a kink in the surface at the peak leaves unknown, whatever the refinement
    )

    @property
    def total(self) -> float:
        """The two parts are independent, and either may have either sign, so their squares are added."""
        return float(np.hypot(self.local_errors.max(), self.pollution.sum()))

    def cells_to_refine(self, accuracy: float) -> Array:
        """Choose the cells whose refinement should bring the total below an accuracy, the most urgent first."""
        local = np.flatnonzero(self.local_errors > LOCAL_AIM * accuracy)
        marked = [local[np.argsort(-self.local_errors[local], kind="stable")], self.unexplored]
        excess = self.pollution.sum() - POLLUTION_AIM * accuracy
        if excess > 0:
            descending = np.argsort(-self.pollution, kind="stable")
            wanted = min(excess / POLLUTION_GAIN, POLLUTION_BULK * self.pollution.sum())
            marked.append(
                descending[: np.searchsorted(np.cumsum(self.pollution[descending]), wanted) + 1]
            )
        cells = np.concatenate(marked)
        return np.asarray(cells[np.sort(np.unique(cells, return_index=True)[1])])


Weighting = Callable[
    [PostProcessor, Array], Array
]  # From an answer and the cells at its peak to each cell's pollution.


def estimate_peak_error(answer: PostProcessor, estimate_pollution: Weighting) -> PeakError:
    """Estimate the error of an answer's finite peak and of its highest finite hot spot."""
    survey = answer.peak_survey
    mesh = answer.discretisation.mesh
    if not answer.is_strained:
        zeros = np.zeros(len(mesh.cells))
        return PeakError(
            np.ones(2),
            zeros,
            zeros,
            unexplored=np.empty(0, np.int64),
            cells_at_peak=np.empty(0, np.int64),
        )

    heights = survey.heights
    vertex_errors = heights * _relative_errors(answer)
    upper_bounds = heights + UNDER_READING * vertex_errors
    finite_peak = survey.finite_peak * survey.has_finite_value.any()
    hot_spot = heights[survey.leads_to_finite_maximum].max(initial=0)
    hot_spot *= hot_spot > NEGLIGIBLE_PEAK_FRACTION * finite_peak

    # A vertex below the peak counts only for as much as it could rise above it.
    errors = np.zeros(len(heights))
    may_be_peak = np.zeros(len(heights), dtype=bool)
    for value, is_rival in (
        (finite_peak, survey.has_finite_value),
        (hot_spot, survey.leads_to_finite_maximum),
    ):
        if value > 0:
            excess = np.minimum(vertex_errors, (upper_bounds - value) / UNDER_READING)
            errors = np.maximum(errors, is_rival * excess / value)
            may_be_peak |= is_rival & (excess > 0) & (heights > RIVAL_SHARE * value)

    # A fillet has nearly the same peak all along it, so the dual solution is the mean of those of all its maxima.
    is_target = (
        survey.is_maximum & survey.leads_to_finite_maximum & (heights > RIVAL_SHARE * finite_peak)
    )
    is_target[survey.finite_corner] = True
    first_ring, both_rings = _rings_around(
        answer.discretisation, survey.finder.vertex_of[is_target]
    )
    pollution = np.zeros(len(mesh.cells))
    if finite_peak > 0:
        pollution = (
            POLLUTION_SHARE * estimate_pollution(answer, np.flatnonzero(first_ring)) * ~both_rings
        )
    local_errors = np.maximum(
        errors[survey.finder.corners].max(axis=1), _second_ring_errors(answer, may_be_peak)
    )
    kink_growth = _kink_growth(answer.discretisation.case)
    is_left_alone = (local_errors < kink_growth) & _is_refined(
        answer.discretisation.case, KINK_VOLUME
    )
    is_left_alone |= _is_on_rough_facets(answer, local_errors, finite_peak)
    at_peak = (survey.finder.corners == survey.finite_corner).any(axis=1)
    return PeakError(
        values=np.array([finite_peak, hot_spot]),
        local_errors=local_errors * ~is_left_alone,
        pollution=pollution * ~is_left_alone,
        unexplored=_unexplored_cells(answer, upper_bounds > finite_peak, is_left_alone),
        cells_at_peak=np.flatnonzero(at_peak & ~is_left_alone & (finite_peak > 0)),
        kink_error=float(
            np.maximum(kink_growth, local_errors)[at_peak & is_left_alone].max(initial=0)
        ),
    )


def _kink_growth(case: Case) -> Array:
    """Give, for each cell at a shallow re-entrant edge, the share by which a peak there grows with each halving.

    Such kinks are left where a faceted file fits no smooth surface. The fit is uncertain throughout the file's cells
    at a kink, so all that come from those count.
    """
    if case.origin:
        return np.asarray(_kink_growth(case.origin.case)[case.origin.ancestor_cells])
    return np.asarray(2 ** kink_exponents(case)[case.mesh.cells].max(axis=1) - 1)


def _is_on_rough_facets(answer: PostProcessor, local_errors: Array, finite_peak: float) -> Array:
    """Tell which cells of a first-order file stay well below the peak, with an error that refinement does not lessen.

    They lie on slivers, to which no smooth surface fits. More refinement would find a peak of the fit's own making.
    """
    case = answer.discretisation.case
    if case.origin is None or case.origin.case.mesh.is_second_order or case.order == 1:
        return np.zeros(len(local_errors), dtype=bool)
    survey = answer.peak_survey
    is_below_peak = survey.heights[survey.finder.corners].max(axis=1) < RIVAL_SHARE * finite_peak
    is_rough = is_below_peak & (local_errors > ROUGH_ERROR) & _is_refined(case, EXPLORED_VOLUME)
    is_rough &= np.isin(
        np.arange(len(is_rough)), case.curves.find_curved_simplices(case.mesh.cells)
    )
    return np.asarray(
        np.isin(case.origin.ancestor_cells, case.origin.ancestor_cells[is_rough]) & is_below_peak
    )


def _is_refined(case: Case, volume_share: float) -> Array:
    """Say whether each cell has at most some share of the volume of the first mesh's cell that it came from."""
    first, ancestors = case.origin or (case, slice(None))
    return np.asarray(case.mesh.volumes <= volume_share * first.mesh.volumes[ancestors])


def _relative_errors(answer: PostProcessor) -> Array:
    """Estimate the relative error of the value at each corner."""
    corners = answer.peak_survey.finder.corners
    count = len(answer.peak_survey.heights)
    squares = lump_to_vertices(corners, answer.estimate.cell_errors**2, count)
    energies = lump_to_vertices(corners, answer.estimate.energy_fractions, count)
    shares = np.full(len(answer.recovery.nodes), LOCAL_SHARE[answer.discretisation.space.order])
    if rim := answer.recovery.boundary:
        shares[np.setdiff1d(rim.nodes, rim.free_nodes)] = CONDITION_SHARE
    return np.asarray(shares[:count] * np.sqrt(squares / (squares + energies + 1e-300)))


def _second_ring_errors(answer: PostProcessor, corners: Array) -> Array:
    """Estimate what each cell in the second ring around some corners adds to their error.

    A coarse cell just below a fine surface raises the value there, and the cells at the surface do not show it.
    """
    d = answer.discretisation
    first_ring, both_rings = _rings_around(d, answer.peak_survey.finder.vertex_of[corners])
    is_counted = both_rings & ~singularity_map(d.case).is_singular[d.mesh.cells].any(axis=1)
    return np.asarray(
        is_counted * SECOND_RING_SHARE * _errors_against(answer, np.flatnonzero(first_ring))
    )


def _errors_against(answer: PostProcessor, cells: Array) -> Array:
    """Give the error of each cell's strain as a share of the strain in some other `cells`."""
    volumes = answer.discretisation.mesh.volumes
    energy_density = answer.estimate.energy_fractions[cells].sum() / (volumes[cells].sum() + 1e-300)
    return np.asarray(answer.estimate.cell_errors / np.sqrt(volumes * energy_density + 1e-300))


def _rings_around(d: Discretisation, vertices: Array) -> tuple[Array, Array]:
    """Say whether each cell touches one of some vertices, and whether it touches a cell that does."""
    is_reached = np.zeros(len(d.mesh.points), dtype=bool)
    is_reached[vertices] = True
    first_ring = np.asarray(is_reached[d.mesh.cells].any(axis=1))
    is_reached[d.mesh.cells[first_ring]] = True
    return first_ring, np.asarray(is_reached[d.mesh.cells].any(axis=1))


def _unexplored_cells(answer: PostProcessor, may_be_higher: Array, is_left_alone: Array) -> Array:
    """Find the coarse cells on the slopes of singular maxima in which a hole or a fillet may have a peak of its own."""
    survey = answer.peak_survey
    case = answer.discretisation.case
    is_hidden = may_be_higher & ~survey.has_finite_value & ~survey.finder.is_singular
    cells = np.unique(curved_sides(case).cells)
    cells = cells[is_hidden[survey.finder.corners[cells]].any(axis=1)]
    return np.asarray(cells[~(_is_refined(case, EXPLORED_VOLUME) | is_left_alone)[cells]])


def distance_weighted_pollution(answer: PostProcessor, cells_at_peak: Array) -> Array:
    """Weigh without a dual solution, for which a transient or nonlinear case has no single matrix.

    A cell of size h at a distance r from the peak passes on its error as a dipole would, by (h / r)^(dimension + 1).
    Far away, the dual solution is taken to be as hard to resolve as the answer itself.
    """
    mesh = answer.discretisation.mesh
    corners = mesh.points[mesh.cells]
    centres = corners.mean(axis=1)
    sizes = np.ptp(corners, axis=1).max(axis=1)
    distances, _ = KDTree(centres[cells_at_peak]).query(centres)
    reach = (sizes / np.maximum(distances, sizes)) ** (mesh.dimension + 1)
    return np.asarray(
        reach * _errors_against(answer, cells_at_peak) + answer.estimate.cell_errors**2
    )


def dual_weighted_pollution(solver: StaticSolver, data: ProblemData) -> Weighting:
    """Weigh by the solution of the dual problem, for a steady, linear `system` of one query."""

    def weighting(answer: PostProcessor, cells_at_peak: Array) -> Array:
        d = answer.discretisation
        load = _strain_load(d, answer.result.values, cells_at_peak)
        result = solver.linear_solver(data).solve(load[:, None], tolerance=DUAL_TOLERANCE)
        outcome = SolveResult(
            result.values[:, 0],
            result.reactions[:, 0],
            result.iterations,
            float(result.relative_residuals[0]),
        )
        primal = answer.estimate
        dual = PostProcessor(d, answer.material, outcome).estimate
        products = (
            primal.cell_errors * dual.cell_errors * np.sqrt(primal.total_energy * dual.total_energy)
        )
        return np.asarray(products * data.thickness[d.material_index, 0])

    return weighting


def _strain_load(d: Discretisation, values: Array, cells: Array) -> Array:
    """Build the load whose work measures the strain along some cells' edges, as a share of that of `values`.

    It is a pair of opposite forces or sources at the ends of each edge, so it is in equilibrium by itself.
    """
    edges = d.mesh.cells[cells][:, local_faces(d.mesh.dimension + 1, 1)].reshape(-1, 2)
    chords = d.mesh.coordinates[edges[:, 1]] - d.mesh.coordinates[edges[:, 0]]
    lengths = np.linalg.norm(chords, axis=1, keepdims=True)
    gauges = chords / lengths**2 if d.dofs_per_node > 1 else 1 / lengths
    nodal = values.reshape(-1, d.dofs_per_node)
    strains = ((nodal[edges[:, 1]] - nodal[edges[:, 0]]) * gauges).sum(axis=1, keepdims=True)
    forces = strains * gauges / (np.sum(strains**2) + 1e-300)
    load = np.zeros(nodal.shape)
    np.add.at(load, edges[:, 1], forces)
    np.add.at(load, edges[:, 0], -forces)
    return load.ravel()
