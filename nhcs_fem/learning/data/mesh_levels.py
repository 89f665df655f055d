"""The meshes on which the ground truth is solved.

The *ground truth* is the accurate solution that a model is trained on. A *level* is a refinement of
the model's mesh, with either linear or quadratic elements. The ground truth is solved on a fine
level. A few queries (sets of parameter values) are also solved on a coarser level, and the
difference between the two gives an estimate of the ground truth's own error.

There are three ways to make such a pair: `uniform_levels`, `pixel_levels` and `adaptive_levels`.
A *pilot* is a query that is solved only to steer the refinement or to estimate a level's error.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from time import perf_counter
from typing import NamedTuple

import numpy as np
from scipy import sparse

from nhcs_fem.analysis.adaptive import choose_bisection
from nhcs_fem.analysis.limits import MAX_REFINEMENT_ROUNDS
from nhcs_fem.analysis.reference.space import MAX_REFERENCE_CELLS
from nhcs_fem.analysis.static import build_static_solver
from nhcs_fem.case.case import Case
from nhcs_fem.case.formulas.pixels import Footprint
from nhcs_fem.case.formulas.queries import Query
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.discrete.moving_boundaries import move_case
from nhcs_fem.mesh.refine import EdgeSplitting, UniformRefinement, check_refinement
from nhcs_fem.results.postprocessor import PostProcessor
from nhcs_fem.results.singularities import singularity_map
from nhcs_fem.utils.arrays import TINY, FloatArray, IndexArray, SparseMatrix

# The values below are heuristics. Most trade the ground truth's accuracy against the time to solve
# it.

# By dimension: the relative error in the energy norm that adaptive refinement aims for.
TARGET_ERROR = {2: 1.5e-3, 3: 5e-3}
# Adaptive refinement also aims to divide the error on the model's mesh by this, since a large body
# with little stress could otherwise hide a local error.
MIN_ERROR_REDUCTION = 5
# That second aim never asks for less than TARGET_ERROR divided by this.
MAX_TARGET_TIGHTENING = 30
# A cell's error is weighted by 1 + PEAK_WEIGHT (σ / peak σ)^PEAK_WEIGHT_POWER. Raising the weight
# draws the refinement to the peaks, and raising the power confines it more closely to them.
PEAK_WEIGHT = 5
PEAK_WEIGHT_POWER = 4
# Dörfler marking: one round refines the worst cells that together have this fraction of the squared
# error. Small rounds waste fewer cells.
DORFLER_FRACTION = 0.45
# If the mesh may grow by no more than this factor, another round is not worth its solves.
MIN_GROWTH = 1.25
# The coarse level's error must be this many times the fine one's for their difference to be a fair
# measure of error.
MIN_ERROR_SEPARATION = 1.4

# Each round solves the first pilot and some extra ones. By dimension, this limits the number of
# cells times the number of extra pilots, though one extra is always allowed.
PILOT_CELL_BUDGET = {2: 30_000, 3: 15_000}
MAX_EXTRA_PILOTS = 7
# The tolerance of a pilot's linear solve, which is far below the errors that are being estimated.
PILOT_TOLERANCE = 1e-5

# By dimension: the largest number of cells that is spent on resolving an image.
MAX_CELLS_FOR_PIXELS = {2: 600_000, 3: 250_000}
# A cell counts as no larger than a pixel if it is at most 2^PIXEL_SIZE_SLACK times as wide. That
# saves a whole refinement where the cells are only slightly too large.
PIXEL_SIZE_SLACK = 0.3
# The fine level's error over the coarse one's, for an image. This is assumed: the corner of every
# pixel is singular, so the error estimator cannot measure the ratio.
PIXEL_ERROR_RATIO = 0.55


@dataclass(frozen=True, eq=False)
class MeshLevel:
    """A refinement of the model's mesh.

    Attributes
    ----------
    case
        The case on the refined mesh, with this level's order of elements.
    ancestors : (cells,)
        The cell of the model's mesh in which each cell lies.
    prolongation : (vertices, model's vertices)
        Interpolates linearly from the model's mesh. The model's vertices keep their numbers.
    splittings
        The steps of refinement that led here from the model's mesh.
    """

    case: Case
    ancestors: IndexArray
    prolongation: SparseMatrix
    splittings: tuple[EdgeSplitting, ...] = ()

    @classmethod
    def unrefined(cls, case: Case, order: int = 2) -> "MeshLevel":
        """Return the level that has the case's own mesh, and elements of this order."""
        mesh = case.mesh
        return cls(
            case=_with_order(case, order),
            ancestors=np.arange(len(mesh.cells)),
            prolongation=sparse.eye_array(len(mesh.points), format="csr"),
        )

    @property
    def is_unrefined(self) -> bool:
        """Whether this level has the model's own mesh."""
        return not self.splittings

    @property
    def cell_count(self) -> int:
        """The number of cells in this level's mesh."""
        return len(self.ancestors)

    def refine(self, splitting: EdgeSplitting) -> "MeshLevel":
        """Return the level that one more step of refinement gives."""
        return MeshLevel(
            case=self.case.refined(splitting),
            ancestors=self.ancestors[splitting.parent_cells],
            prolongation=splitting.prolongation @ self.prolongation,
            splittings=(*self.splittings, splitting),
        )


def _with_order(case: Case, order: int) -> Case:
    return replace(case, resolution=replace(case.resolution, order=order))


class LevelWithError(NamedTuple):
    """A level, with the estimated relative error of the first pilot on it."""

    level: MeshLevel
    error: float


@dataclass(frozen=True, eq=False)
class LevelPair:
    """The level of the ground truth, and a coarser one that measures its error.

    Attributes
    ----------
    fine, coarse
        The two levels.
    error_ratio
        The fine level's estimated error divided by the coarse one's, in the energy norm.
    description
        The fine level in words, for the report.
    history
        After adaptive refinement, every level on the way to the fine one. Otherwise it is empty.
    peak_error
        The estimated relative error of the peak stress on the fine level. It is None until
        `hot_spots.refine_at_hot_spots` sets it.
    """

    fine: MeshLevel
    coarse: MeshLevel
    error_ratio: float
    description: str
    history: tuple[LevelWithError, ...] = ()
    peak_error: float | None = None

    @classmethod
    def from_history(cls, history: Sequence[LevelWithError]) -> "LevelPair":
        """Pair the last level with the latest one that is clearly less accurate.

        If there is none, the coarse level is the first, which has linear elements.
        """
        fine = history[-1]
        coarse = history[0]
        for candidate in history:
            if candidate.error > MIN_ERROR_SEPARATION * fine.error:
                coarse = candidate
        refinement = "refined where the stress needs it"
        if fine.level.is_unrefined:
            refinement = "not refined"
        return cls(
            fine=fine.level,
            coarse=coarse.level,
            error_ratio=fine.error / (coarse.error + TINY),
            description=f"quadratic elements on {fine.level.cell_count:,} cells, {refinement}",
            history=tuple(history),
        )

    def limit_cells(self, max_cells: float) -> "LevelPair":
        """Cut an adaptive refinement short at this many cells. Other pairs are not changed.

        The limit must allow the model's own mesh. The result is a pair from the `history`, so it
        has neither the later refinement at the hot spots nor its `peak_error`.
        """
        if not self.history:
            return self
        return self.from_history(
            [entry for entry in self.history if entry.level.cell_count <= max_cells]
        )


def uniform_levels(case: Case, refinements: object, pilots: Sequence[Query]) -> LevelPair:
    """Return the levels that come from halving every edge `refinements` times.

    The number may be the user's unchecked argument `truth`, so it is checked here under that name.
    """
    max_cells = MAX_REFERENCE_CELLS[case.mesh.dimension]
    refinement_count = check_refinement(case.mesh, refinements, "truth", max_cells)
    fine, coarse = _refine_uniformly(case, refinement_count)
    fine_error = _estimate_errors(fine, pilots[:1]).first_pilot_error
    coarse_error = _estimate_errors(coarse, pilots[:1]).first_pilot_error
    phrases = {0: "the same mesh", 1: "the mesh refined once", 2: "the mesh refined twice"}
    phrase = phrases.get(refinement_count, f"the mesh refined {refinement_count} times")
    return LevelPair(
        fine=fine,
        coarse=coarse,
        error_ratio=fine_error / (coarse_error + TINY),
        description=f"quadratic elements on {phrase}",
    )


def _refine_uniformly(case: Case, refinement_count: int) -> tuple[MeshLevel, MeshLevel]:
    """Return the finest level and the one before it.

    With no refinement, they are quadratic and linear elements on the case's own mesh.
    """
    coarse = MeshLevel.unrefined(case, order=1)
    fine = MeshLevel.unrefined(case, order=2)
    for _ in range(refinement_count):
        coarse = fine
        fine = fine.refine(UniformRefinement(fine.case.mesh))
    return fine, coarse


def pixel_levels(case: Case, image_shape: tuple[int, ...], min_refinements: int) -> LevelPair:
    """Return levels that are refined uniformly until the median cell is about a pixel wide.

    The mesh is refined at least `min_refinements` times, unless that would pass
    `MAX_CELLS_FOR_PIXELS`. If every cell then lies within one pixel, the mesh represents the image
    exactly, and a coarser mesh might not. The coarse level is then linear elements on the fine
    mesh, so that the two levels differ only by their discretisation error.
    """
    mesh = case.mesh
    dimension = mesh.dimension
    children_per_cell = 2**dimension
    _, box_sides = mesh.bounding_box
    pixel_sides = box_sides / image_shape
    # The exponent is 1, except on a curved surface, which is 2D but lies in a 3D image.
    pixel_volume = np.prod(pixel_sides) ** (dimension / len(image_shape))
    # A box is cut into dimension! simplices, so this compares the cell's box with the pixel.
    pixels_per_cell = np.median(mesh.volumes) * math.factorial(dimension) / pixel_volume
    halvings_to_pixel = math.log(pixels_per_cell, children_per_cell)
    needed_refinements = max(math.ceil(halvings_to_pixel - PIXEL_SIZE_SLACK), 0)
    max_growth = MAX_CELLS_FOR_PIXELS[dimension] / len(mesh.cells)
    affordable_refinements = max(int(math.log(max_growth, children_per_cell)), 0)
    refinement_count = min(max(needed_refinements, min_refinements), affordable_refinements)

    fine, coarse = _refine_uniformly(case, refinement_count)
    # Count the pairs of a cell and a pixel that overlap. One pair for each cell means that no cell
    # straddles two pixels.
    footprint = Footprint(fine.case.mesh.points, fine.case.mesh.cells)
    overlap_count = footprint.pixel_fractions(mesh.frame, mesh.bounding_box, image_shape).nnz
    if overlap_count == fine.cell_count:
        coarse = replace(fine, case=_with_order(fine.case, 1))

    if refinement_count >= needed_refinements:
        cell_size = "no larger than the pixels"
    else:
        cell_size = f"each {2 ** (needed_refinements - refinement_count)} pixels across"
    description = f"quadratic elements on {fine.cell_count:,} cells, {cell_size}"
    return LevelPair(fine, coarse, PIXEL_ERROR_RATIO, description)


def adaptive_levels(
    case: Case, cell_budget: int, pilots: Sequence[Query], deadline: float
) -> LevelPair:
    """Return levels that are refined where the pilots' stress has the largest error.

    Refinement stops at the target error, at about `cell_budget` cells, or when `perf_counter`
    passes the `deadline`.
    """
    dimension = case.mesh.dimension
    target = TARGET_ERROR[dimension]
    linear = MeshLevel.unrefined(case, order=1)
    history = [LevelWithError(linear, _estimate_errors(linear, pilots[:1]).first_pilot_error)]
    level = MeshLevel.unrefined(case, order=2)
    for round_number in range(MAX_REFINEMENT_ROUNDS):
        max_growth = cell_budget / level.cell_count
        can_grow = max_growth > MIN_GROWTH
        extra_pilot_count = 0
        if can_grow:
            affordable_pilots = PILOT_CELL_BUDGET[dimension] // level.cell_count
            extra_pilot_count = int(np.clip(affordable_pilots, 1, MAX_EXTRA_PILOTS))
        errors = _estimate_errors(level, pilots_of_round(pilots, round_number, extra_pilot_count))
        history.append(LevelWithError(level, errors.first_pilot_error))

        total_error = np.linalg.norm(errors.cell_errors)
        if round_number == 0:
            tightest = target / MAX_TARGET_TIGHTENING
            target = float(np.clip(total_error / MIN_ERROR_REDUCTION, tightest, target))
        if not (total_error > target and can_grow and perf_counter() < deadline):
            break
        bisection = choose_bisection(
            level.case, errors.cell_errors, target, max_growth, DORFLER_FRACTION
        )
        if not bisection:
            break
        level = level.refine(bisection)
    return LevelPair.from_history(history)


def pilots_of_round(pilots: Sequence[Query], round_number: int, extra_count: int) -> list[Query]:
    """Return the first pilot, and `extra_count` more for this round of refinement.

    The first is in every round, so that the levels can be compared. The extra ones are taken from
    the list in rotation, so a pilot may come up again, even the first.
    """
    start = round_number * extra_count + 1
    extra_pilots = [pilots[(start + offset) % len(pilots)] for offset in range(extra_count)]
    return [pilots[0], *extra_pilots]


class _LevelErrors(NamedTuple):
    """The estimated errors of some pilots on one level, relative and in the energy norm."""

    first_pilot_error: float
    cell_errors: FloatArray  # (cells,) the RMS over the pilots, weighted up near their peaks


def _estimate_errors(level: MeshLevel, pilots: Sequence[Query]) -> _LevelErrors:
    """Solve the pilots on a level, and estimate their errors."""
    case = level.case
    total_errors = []
    squared_cell_errors = []
    solver = None
    for pilot in pilots:
        if solver is None or case.moves:
            solver = build_static_solver(Discretisation(move_case(case, pilot), case.order))
        discretisation = solver.discretisation
        data = discretisation.evaluate_data(discretisation.check_queries([pilot]))
        result = solver.solve(data, PILOT_TOLERANCE)
        postprocessor = PostProcessor.for_column(discretisation, data, column=0, result=result)
        weights = 1 + PEAK_WEIGHT * _stress_relative_to_peak(postprocessor) ** PEAK_WEIGHT_POWER
        total_errors.append(postprocessor.estimate.relative_error)
        squared_cell_errors.append((postprocessor.estimate.cell_errors * weights) ** 2)
    return _LevelErrors(total_errors[0], np.sqrt(np.mean(squared_cell_errors, axis=0)))


def _stress_relative_to_peak(postprocessor: PostProcessor) -> FloatArray:
    """Return each cell's highest stress as a fraction of the finite peak, up to 1.

    The *finite peak* is the highest stress that does not belong to a singular point, such as a
    re-entrant corner. The result is 0 in the cells whose stress does belong to one.
    """
    survey = postprocessor.peak_survey
    is_regular = singularity_map(postprocessor.discretisation.case).is_regular_cell
    # A cell near a singular point still counts if, from each of its corners, going uphill in the
    # stress ends at a maximum that is not singular.
    cell_corners = survey.finder.corners
    leads_to_finite_maximum = survey.leads_to_finite_maximum[cell_corners].all(axis=1)
    fractions = np.minimum(postprocessor.cell_peaks / (postprocessor.finite_peak + TINY), 1)
    return np.where(is_regular | leads_to_finite_maximum, fractions, 0.0)
