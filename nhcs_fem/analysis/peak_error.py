"""The error of the peak stress or flux, and the cells that cause it.

A *hot spot* is a local maximum of the von Mises stress or of the flux. It is *singular* if it grows
without bound under refinement, as at a sharp re-entrant edge, and *finite* if it converges. Two
peaks are watched:

- the *highest finite hot spot*, such as the maximum on a fillet;
- the *finite peak*, which is the higher of that and the highest value two cells or more from every
  singular point. It need not be a local maximum.

They are usually the same. They differ where a sharp edge dominates the part: the stress two cells
from that edge, though still rising towards it, may then exceed the maximum on a fillet elsewhere.

Values are taken at *corners*: the vertices, each counted once for every material that meets there.
A corner's *height* is the highest stress or flux at it, or on the edges and curved facets beside
it. `results/peaks.py` finds the heights, and `survey.finder.corners` lists each cell's corners.

The error has two parts:

- The *local* error comes from the cells at the peak. It is estimated from the distance between
  their strain and the recovered strain, in the manner of Zienkiewicz and Zhu.
- The *pollution* error comes from all the other cells, such as those at a sharp edge that make
  one load path too stiff. It is estimated by the dual-weighted residual method: each cell counts
  with the product of its own error and that of a dual solution, whose load measures the strain at
  the peak.

The *first ring* around some vertices is the cells that touch them, and the *second ring* is the
further cells that touch the first.

Smooth surfaces are fitted to the flat facets of a mesh file, and refinement follows them. Where no
smooth surface fits, one of two *artefacts* remains: a *kink*, which is a shallow re-entrant edge,
or *rough facets*, which are slivers on which the fit is poor. Refining either would raise a peak
that the real part does not have, so their cells' errors are set to zero and are not refined for.

A coarse, curved cell beside a singular point is *unexplored*: it may hide a finite hot spot.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from nhcs_fem.analysis.static import StaticSolver
from nhcs_fem.case.case import Case
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.discrete.problem_data import ProblemData
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.mesh.simplices import local_faces, lump_to_vertices
from nhcs_fem.results.facets import curved_sides
from nhcs_fem.results.hot_spots import NEGLIGIBLE_PEAK_FRACTION
from nhcs_fem.results.peak_survey import PeakSurvey
from nhcs_fem.results.postprocessor import PostProcessor
from nhcs_fem.results.singularities import kink_exponents, singularity_map
from nhcs_fem.results.solve_result import SolveResult
from nhcs_fem.utils.arrays import TINY, BoolArray, FloatArray, IndexArray

# The next four factors were calibrated on holes and fillets, and none is a bound. Raising one makes
# the estimate more cautious, and the mesh finer.
#
# This factor turns the relative error of the strain in a vertex's first ring into that of the value
# at the vertex. The key is the element order. At order 2, the measured ratio is up to 0.4.
FIRST_RING_FACTOR = {1: 1.5, 2: 0.45}
# This replaces `FIRST_RING_FACTOR` on a loaded or supported facet. There the value needs the
# gradient across the facet, which is less exact.
BOUNDARY_CONDITION_FACTOR = 1.5
# Any one cell within two rings gives the peak an error of at least this times that of its strain.
SECOND_RING_FACTOR = 0.25
# The sum of the dual-weighted errors assumes that nothing cancels, so it is scaled down by this.
POLLUTION_FACTOR = 0.3

# The remaining constants are heuristics.
#
# A vertex may hold the true peak if its value is within this many local errors of the highest.
# Raising it refines more of the lower hot spots.
UNDERESTIMATE_FACTOR = 4.0
# Maxima above this fraction of the peak compete with it, and the dual load covers all of them.
NEAR_PEAK_FRACTION = 0.95
# The dual solution only weighs errors, so it is solved to this loose tolerance.
DUAL_TOLERANCE = 1e-2
# A cell counts as explored once it has this fraction of its unrefined ancestor's volume.
EXPLORED_VOLUME_FRACTION = 0.05
# A cell at a kink can be given up as an artefact only once it has at most this fraction of its
# unrefined ancestor's volume, so only after it has been bisected.
KINK_VOLUME_FRACTION = 0.6
# An explored cell with a larger local error than this is on rough facets. On a smooth face, the
# error is far smaller by then.
ROUGH_FACET_ERROR = 0.02
# A round of refinement aims to bring each part of the error to these fractions of the accuracy.
# The parts add as squares, so the total is then about 0.7 of the accuracy.
LOCAL_TARGET_FRACTION = 0.6
POLLUTION_TARGET_FRACTION = 0.4
# A round marks at most the cells that cause this fraction of the pollution (Dörfler marking).
# Raising it gives fewer rounds, each of which refines more.
POLLUTION_BULK_FRACTION = 0.7
# A refined cell is expected to lose this fraction of its pollution. Raising it marks fewer cells.
POLLUTION_REDUCTION = 0.6

# A function that gives each cell's pollution, of shape (cells,). It takes a solution, and the cells
# in the first ring of its finite peak and of the maxima that compete with that peak.
PollutionEstimator = Callable[[PostProcessor, IndexArray], FloatArray]


@dataclass(frozen=True, eq=False)
class PeakError:
    """The error estimate of one solution's peaks. Each error is relative to its own peak.

    Attributes
    ----------
    peak_values : (2,)
        The finite peak and the highest finite hot spot, or zero for one that does not exist. An
        unstrained body has ones as placeholders, so that it is not taken for wholly singular.
    local_errors : (cells,)
        The local error of each cell that may hold one of the two peaks, and zero elsewhere.
    pollution : (cells,)
        Each cell's contribution to the pollution error, which is their sum.
    unexplored_cells
        The cells beside singular points that are so coarse that they may hide a hot spot.
    cells_at_peak
        The cells around the finite peak's own corner, except those on an artefact.
    kink_error
        The uncertainty that an artefact at the finite peak leaves, whatever the refinement. That
        artefact is usually a kink.
    """

    peak_values: FloatArray
    local_errors: FloatArray
    pollution: FloatArray
    unexplored_cells: IndexArray
    cells_at_peak: IndexArray
    kink_error: float = 0.0

    @property
    def total(self) -> float:
        """The error that refinement can remove, which leaves out `kink_error`.

        The local error and the pollution are independent and of either sign, so their squares add.
        """
        return float(np.hypot(self.local_errors.max(), self.pollution.sum()))

    def cells_to_refine(self, accuracy: float) -> IndexArray:
        """Choose the cells whose refinement should reach an accuracy, the most urgent first."""
        local_cells = np.flatnonzero(self.local_errors > LOCAL_TARGET_FRACTION * accuracy)
        local_cells = local_cells[np.argsort(-self.local_errors[local_cells], kind="stable")]
        cells = np.concatenate(
            [local_cells, self.unexplored_cells, self._most_polluting_cells(accuracy)]
        )
        _, first_occurrences = np.unique(cells, return_index=True)
        return np.asarray(cells[np.sort(first_occurrences)])

    def _most_polluting_cells(self, accuracy: float) -> IndexArray:
        total_pollution = self.pollution.sum()
        pollution_to_remove = total_pollution - POLLUTION_TARGET_FRACTION * accuracy
        if not pollution_to_remove > 0:
            return np.empty(0, np.int64)
        pollution_to_mark = min(
            pollution_to_remove / POLLUTION_REDUCTION, POLLUTION_BULK_FRACTION * total_pollution
        )
        worst_first = np.argsort(-self.pollution, kind="stable")
        count = np.searchsorted(np.cumsum(self.pollution[worst_first]), pollution_to_mark) + 1
        return worst_first[:count]


def estimate_peak_error(
    postprocessor: PostProcessor, estimate_pollution: PollutionEstimator
) -> PeakError:
    """Estimate the error of a solution's finite peak and of its highest finite hot spot.

    Parameters
    ----------
    postprocessor
        The solution, with its recovered fields and its error estimate in the energy norm.
    estimate_pollution
        The result of `make_dual_weighted_estimator`, or `distance_weighted_pollution` itself.
    """
    survey = postprocessor.peak_survey
    case = postprocessor.discretisation.case
    if not postprocessor.is_strained:
        zeros = np.zeros(len(case.mesh.cells))
        no_cells = np.empty(0, np.int64)
        return PeakError(
            peak_values=np.ones(2),
            local_errors=zeros,
            pollution=zeros,
            unexplored_cells=no_cells,
            cells_at_peak=no_cells,
        )

    finite_peak, hot_spot = _peak_values(survey)
    corner_errors = survey.heights * _relative_corner_errors(postprocessor)
    upper_bounds = survey.heights + UNDERESTIMATE_FACTOR * corner_errors
    pollution = _pollution_errors(postprocessor, finite_peak, estimate_pollution)
    local_errors = _local_errors(postprocessor, corner_errors, upper_bounds, finite_peak, hot_spot)

    # A cell at a kink is given up once its error is below what the kink adds with each refinement.
    kink_growth = _kink_growth(case)
    is_artefact = (local_errors < kink_growth) & _is_refined_to(case, KINK_VOLUME_FRACTION)
    is_artefact |= _is_on_rough_facets(postprocessor, local_errors, finite_peak)
    is_at_peak = (survey.finder.corners == survey.finite_corner).any(axis=1)
    kink_errors = np.maximum(kink_growth, local_errors)[is_at_peak & is_artefact]
    may_exceed_peak = upper_bounds > finite_peak
    return PeakError(
        peak_values=np.array([finite_peak, hot_spot]),
        local_errors=np.where(is_artefact, 0, local_errors),
        pollution=np.where(is_artefact, 0, pollution),
        unexplored_cells=_unexplored_cells(postprocessor, may_exceed_peak, is_artefact),
        cells_at_peak=np.flatnonzero(is_at_peak & ~is_artefact & (finite_peak > 0)),
        kink_error=float(kink_errors.max(initial=0)),
    )


def _peak_values(survey: PeakSurvey) -> tuple[float, float]:
    """Return the finite peak and the highest finite hot spot, each zero if there is none."""
    # A corner "leads to" the maximum that is reached from it by steepest ascent. It "has a finite
    # value" if that maximum is not singular, or if it is well away from every singular point.
    finite_peak = survey.finite_peak if survey.has_finite_value.any() else 0.0
    hot_spot = survey.heights[survey.leads_to_finite_maximum].max(initial=0)
    if hot_spot > NEGLIGIBLE_PEAK_FRACTION * finite_peak:
        return finite_peak, hot_spot
    return finite_peak, 0.0


def _relative_corner_errors(postprocessor: PostProcessor) -> FloatArray:
    """Estimate the relative error of the value at each corner, from its first ring.

    The cells' errors and energies are both relative to the energy of the whole body, which cancels.
    Shape: (corners,).
    """
    survey = postprocessor.peak_survey
    estimate = postprocessor.estimate
    corner_count = len(survey.heights)
    squared_errors = lump_to_vertices(survey.finder.corners, estimate.cell_errors**2, corner_count)
    energies = lump_to_vertices(survey.finder.corners, estimate.energy_fractions, corner_count)
    strain_errors = np.sqrt(squared_errors / (squared_errors + energies + TINY))

    recovery = postprocessor.recovery
    order = postprocessor.discretisation.space.order
    factors = np.full(len(recovery.nodes), FIRST_RING_FACTOR[order])
    boundary = recovery.boundary
    if boundary:
        # The free nodes are those on facets that have neither a load nor a support.
        factors[np.setdiff1d(boundary.nodes, boundary.free_nodes)] = BOUNDARY_CONDITION_FACTOR
    # The recovery numbers the corners before any mid-side nodes.
    return np.asarray(factors[:corner_count] * strain_errors)


def _local_errors(
    postprocessor: PostProcessor,
    corner_errors: FloatArray,
    upper_bounds: FloatArray,
    finite_peak: float,
    hot_spot: float,
) -> FloatArray:
    """Estimate each cell's local error, relative to the peak that it may hold. Shape: (cells,).

    `corner_errors` are absolute, and `upper_bounds` are the most that each corner's value may be.
    """
    survey = postprocessor.peak_survey
    peak_errors = np.zeros(len(survey.heights))
    may_be_peak = np.zeros(len(survey.heights), dtype=bool)
    peaks_and_candidates = [
        (finite_peak, survey.has_finite_value),
        (hot_spot, survey.leads_to_finite_maximum),
    ]
    for peak, is_candidate in peaks_and_candidates:
        if peak > 0:
            # A corner at the peak counts with its whole error. Below the peak it counts for less,
            # down to nothing where even its upper bound only just reaches the peak.
            counted_errors = np.minimum(corner_errors, (upper_bounds - peak) / UNDERESTIMATE_FACTOR)
            peak_errors = np.maximum(peak_errors, np.where(is_candidate, counted_errors / peak, 0))
            is_near_peak = survey.heights > NEAR_PEAK_FRACTION * peak
            may_be_peak |= is_candidate & (counted_errors > 0) & is_near_peak
    first_ring_errors = peak_errors[survey.finder.corners].max(axis=1)
    return np.maximum(first_ring_errors, _second_ring_errors(postprocessor, may_be_peak))


def _second_ring_errors(postprocessor: PostProcessor, may_be_peak: BoolArray) -> FloatArray:
    """Estimate what each cell within two rings of the possible peaks adds to their error.

    If small cells at the surface have a coarse cell just beneath them, that cell raises the value
    at the surface, although the small cells' own errors do not show it.
    """
    discretisation = postprocessor.discretisation
    mesh = discretisation.mesh
    vertices = postprocessor.peak_survey.finder.vertex_of[may_be_peak]
    in_first_ring, in_both_rings = _rings_around(mesh, vertices)
    is_singular = singularity_map(discretisation.case).is_singular[mesh.cells].any(axis=1)
    strain_errors = _strain_errors_relative_to(postprocessor, np.flatnonzero(in_first_ring))
    return np.where(in_both_rings & ~is_singular, SECOND_RING_FACTOR * strain_errors, 0)


def _pollution_errors(
    postprocessor: PostProcessor, finite_peak: float, estimate_pollution: PollutionEstimator
) -> FloatArray:
    """Estimate the pollution from each cell beyond the peak's second ring. Shape: (cells,)."""
    mesh = postprocessor.discretisation.mesh
    if not finite_peak > 0:
        return np.zeros(len(mesh.cells))
    # A fillet has nearly the same peak all along it, so one dual solution serves all the maxima
    # that are nearly as high as the peak.
    survey = postprocessor.peak_survey
    is_near_peak = survey.heights > NEAR_PEAK_FRACTION * finite_peak
    is_target = survey.is_maximum & survey.leads_to_finite_maximum & is_near_peak
    is_target[survey.finite_corner] = True
    in_first_ring, in_both_rings = _rings_around(mesh, survey.finder.vertex_of[is_target])
    pollution = POLLUTION_FACTOR * estimate_pollution(postprocessor, np.flatnonzero(in_first_ring))
    return np.where(in_both_rings, 0, pollution)


def _kink_growth(case: Case) -> FloatArray:
    """Give the fraction by which a peak at a kink grows each time that the cells are halved.

    The stress at a distance r from a kink goes as r^(−p), so the fraction is 2^p − 1. The fitted
    surface is uncertain throughout the mesh file's cells at a kink, so all the descendants of
    those cells count. Shape: (cells,), with zero away from kinks.
    """
    if case.origin:  # The mesh was adaptively refined, and this is the case that it came from.
        return np.asarray(_kink_growth(case.origin.case)[case.origin.ancestor_cells])
    exponents = kink_exponents(case)[case.mesh.cells].max(axis=1)
    return np.asarray(2**exponents - 1)


def _is_on_rough_facets(
    postprocessor: PostProcessor, local_errors: FloatArray, finite_peak: float
) -> BoolArray:
    """Say whether each cell is on rough facets, and lower than the peak. Shape: (cells,).

    Rough facets show as a curved cell whose error is still large although it has been explored.
    That cell condemns all the cells with the same unrefined ancestor. The test is made only for
    quadratic elements on a fitted surface: a second-order mesh file brings its own surface.
    """
    case = postprocessor.discretisation.case
    cell_count = len(local_errors)
    if case.origin is None or case.origin.case.mesh.is_second_order or case.order == 1:
        return np.zeros(cell_count, dtype=bool)
    survey = postprocessor.peak_survey
    cell_heights = survey.heights[survey.finder.corners].max(axis=1)
    is_below_peak = cell_heights < NEAR_PEAK_FRACTION * finite_peak
    is_explored = _is_refined_to(case, EXPLORED_VOLUME_FRACTION)
    is_curved = np.isin(np.arange(cell_count), case.curves.find_curved_simplices(case.mesh.cells))
    is_rough = is_below_peak & (local_errors > ROUGH_FACET_ERROR) & is_explored & is_curved
    ancestors = case.origin.ancestor_cells
    return np.asarray(np.isin(ancestors, ancestors[is_rough]) & is_below_peak)


def _is_refined_to(case: Case, volume_fraction: float) -> BoolArray:
    """Say whether each cell has at most some fraction of the volume of its unrefined ancestor."""
    if case.origin:
        unrefined_volumes = case.origin.case.mesh.volumes[case.origin.ancestor_cells]
    else:
        unrefined_volumes = case.mesh.volumes
    return np.asarray(case.mesh.volumes <= volume_fraction * unrefined_volumes)


def _strain_errors_relative_to(postprocessor: PostProcessor, cells: IndexArray) -> FloatArray:
    """Give the error of every cell's strain, as a fraction of the mean strain in some `cells`."""
    volumes = postprocessor.discretisation.mesh.volumes
    estimate = postprocessor.estimate
    energy_density = estimate.energy_fractions[cells].sum() / (volumes[cells].sum() + TINY)
    return np.asarray(estimate.cell_errors / np.sqrt(volumes * energy_density + TINY))


def _rings_around(mesh: Mesh, vertices: IndexArray) -> tuple[BoolArray, BoolArray]:
    """Say whether each cell is in the first ring around some vertices, and whether within two."""
    is_reached = np.zeros(len(mesh.points), dtype=bool)
    is_reached[vertices] = True
    in_first_ring = np.asarray(is_reached[mesh.cells].any(axis=1))
    is_reached[mesh.cells[in_first_ring]] = True
    in_both_rings = np.asarray(is_reached[mesh.cells].any(axis=1))
    return in_first_ring, in_both_rings


def _unexplored_cells(
    postprocessor: PostProcessor, may_exceed_peak: BoolArray, is_artefact: BoolArray
) -> IndexArray:
    """Find the coarse, curved cells in which the value rises towards a singular point.

    In such a cell, a hole or a fillet may have a peak of its own that the mesh does not yet show.
    """
    survey = postprocessor.peak_survey
    case = postprocessor.discretisation.case
    may_be_hidden = may_exceed_peak & ~survey.has_finite_value & ~survey.finder.is_singular
    cells = np.unique(curved_sides(case).cells)
    cells = cells[may_be_hidden[survey.finder.corners[cells]].any(axis=1)]
    is_finished = _is_refined_to(case, EXPLORED_VOLUME_FRACTION) | is_artefact
    return np.asarray(cells[~is_finished[cells]])


def distance_weighted_pollution(
    postprocessor: PostProcessor, cells_at_peak: IndexArray
) -> FloatArray:
    """Estimate each cell's pollution without a dual solution. This is a `PollutionEstimator`.

    A transient or nonlinear case has no single matrix for a dual problem. Two heuristic terms
    stand in for one. Near the peak, a cell of size h at a distance r passes on the relative error
    of its strain with the factor (h / r)^(dimension + 1). Far away, the dual solution is taken to
    have the same relative errors as the solution, so their product is a cell's squared error.
    """
    mesh = postprocessor.discretisation.mesh
    vertex_points = mesh.points[mesh.cells]
    centres = vertex_points.mean(axis=1)
    sizes = np.ptp(vertex_points, axis=1).max(axis=1)
    distances, _ = KDTree(centres[cells_at_peak]).query(centres)
    decay = (sizes / np.maximum(distances, sizes)) ** (mesh.dimension + 1)
    near_field = decay * _strain_errors_relative_to(postprocessor, cells_at_peak)
    far_field = postprocessor.estimate.cell_errors**2
    return np.asarray(near_field + far_field)


def make_dual_weighted_estimator(solver: StaticSolver, data: ProblemData) -> PollutionEstimator:
    """Make the estimator that solves the dual problem of a steady, linear case.

    `data` has the materials of one set of parameter values: it is a batch of one.
    """

    def estimate_pollution(postprocessor: PostProcessor, cells_at_peak: IndexArray) -> FloatArray:
        """Multiply each cell's error in the solution by its error in the dual solution."""
        discretisation = postprocessor.discretisation
        load = _dual_load(discretisation, postprocessor.result.values, cells_at_peak)
        dual_solution = solver.linear_solver(data).solve(load[:, None], tolerance=DUAL_TOLERANCE)
        dual_result = SolveResult(
            values=dual_solution.values[:, 0],
            reaction_forces=dual_solution.reactions[:, 0],
            iterations=dual_solution.iterations,
            residual=float(dual_solution.relative_residuals[0]),
        )
        primal = postprocessor.estimate
        dual = PostProcessor(discretisation, postprocessor.material, dual_result).estimate
        # Each estimate is relative to its own energy norm, which this scale puts back. The
        # post-processor's material is for a unit thickness, so the thickness is put back too.
        energy_scale = np.sqrt(primal.total_energy * dual.total_energy)
        thickness = data.thickness[discretisation.material_index, 0]
        return np.asarray(primal.cell_errors * dual.cell_errors * energy_scale * thickness)

    return estimate_pollution


def _dual_load(discretisation: Discretisation, values: FloatArray, cells: IndexArray) -> FloatArray:
    """Build the load whose work measures the strain along the edges of some cells.

    Its work on `values` is 1. It is a pair of opposite forces or sources at the ends of each edge,
    so it is in equilibrium by itself. Shape: (dofs,).
    """
    mesh = discretisation.mesh
    local_edges = local_faces(corner_count=mesh.dimension + 1, k=1)
    edges = mesh.cells[cells][:, local_edges].reshape(-1, 2)
    tails, heads = edges.T
    # Unlike its points in space, a mesh's coordinates are along the same axes as the displacement.
    chords = mesh.coordinates[heads] - mesh.coordinates[tails]
    lengths = np.linalg.norm(chords, axis=1, keepdims=True)
    # These weights turn the difference of u along an edge into its strain, or into its slope.
    if discretisation.law.is_solid:
        weights = chords / lengths**2
    else:
        weights = 1 / lengths
    nodal_values = values.reshape(-1, discretisation.dofs_per_node)
    strains = ((nodal_values[heads] - nodal_values[tails]) * weights).sum(axis=1, keepdims=True)
    forces = strains * weights / (np.sum(strains**2) + TINY)
    load = np.zeros(nodal_values.shape)
    np.add.at(load, heads, forces)
    np.add.at(load, tails, -forces)
    return load.ravel()
