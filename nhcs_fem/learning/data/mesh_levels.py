"""The meshes of the truth: a fine one, and a coarser one whose distance from it tells its error."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from time import perf_counter

import numpy as np
from scipy import sparse

from nhcs_fem.analysis.limits import MAX_REFINEMENT_ROUNDS
from nhcs_fem.analysis.reference.space import MAX_REFERENCE_CELLS
from nhcs_fem.analysis.solve import choose_bisection
from nhcs_fem.analysis.static import build_static_solver
from nhcs_fem.case.case import Case
from nhcs_fem.case.formulas.parameters import Query
from nhcs_fem.case.formulas.pixels import Footprint
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.discrete.moving_boundaries import move_case
from nhcs_fem.mesh.refine import EdgeSplitting, UniformRefinement, check_refinement
from nhcs_fem.results.postprocessor import PostProcessor
from nhcs_fem.results.singularities import singularity_map
from nhcs_fem.utils.arrays import Array, SparseMatrix

ACCURACY = {
    2: 1.5e-3,
    3: 5e-3,
}  # of the stress in the energy norm, by dimension, where the cells allow it
FINER = 5  # it is also so many times as accurate as the given mesh, lest a large, quiet body hide a local error
AT_THE_PEAK = (
    5  # how much more a cell's error counts where the stress is as high as its finite peak
)
BULK = 0.45  # of the squared error, refined in a round: small rounds waste fewer cells
LAST_ROUND = 1.25  # with less room to grow than this, another round is not worth its solves
APART = 1.4  # the least ratio of the two levels' errors that makes their distance a fair measure
PILOT_CELLS, MOST_PILOTS = (
    {2: 30_000, 3: 15_000},
    7,
)  # in all the queries that steer a round of refinement
PILOT_TOLERANCE = 1e-5
PIXEL_CELLS, SLACK = (
    {2: 600_000, 3: 250_000},
    0.3,
)  # the most; and the halvings by which they may fall short
KEPT_BY_PIXELS = (
    0.55  # of the coarse level's error: every pixel's corner is singular, so no estimate tells it
)


@dataclass(frozen=True, eq=False)
class MeshLevel:
    """A refinement of the model's mesh."""

    case: Case
    ancestors: Array  # the model's cell that each cell lies in
    prolongation: SparseMatrix  # from the model's vertices to its own
    splittings: tuple[EdgeSplitting, ...] = ()

    @classmethod
    def unrefined(cls, case: Case, order: int = 2) -> "MeshLevel":
        mesh, case = case.mesh, replace(case, resolution=replace(case.resolution, order=order))
        return cls(
            case, np.arange(len(mesh.cells)), sparse.eye_array(len(mesh.points), format="csr")
        )

    @property
    def is_unrefined(self) -> bool:
        return not self.splittings

    def refine(self, splitting: EdgeSplitting) -> "MeshLevel":
        hats, splittings = splitting.prolongation @ self.prolongation, (*self.splittings, splitting)
        return MeshLevel(
            self.case.refined(splitting), self.ancestors[splitting.parent_cells], hats, splittings
        )

    def survey(self, pilots: Sequence[Query]) -> tuple[float, Array]:
        """The first pilot's estimated error; and each cell's share for them all, which counts for more near a peak."""
        totals, squares, solver = [], [], None
        for pilot in pilots:
            if solver is None or self.case.moves:
                solver = build_static_solver(
                    Discretisation(move_case(self.case, pilot), self.case.order)
                )
            d = solver.discretisation
            system = d.evaluate_data(d.check_queries([pilot]))
            answer = PostProcessor.for_column(d, system, 0, solver.solve(system, PILOT_TOLERANCE))
            survey = answer.peak_survey
            is_finite = singularity_map(d.case).is_regular_cell | survey.leads_to_finite_maximum[
                survey.finder.corners
            ].all(axis=1)
            height = is_finite * np.minimum(answer.cell_peaks / (answer.finite_peak + 1e-300), 1)
            totals.append(answer.estimate.relative_error)
            squares.append((answer.estimate.cell_errors * (1 + AT_THE_PEAK * height**4)) ** 2)
        return totals[0], np.sqrt(np.mean(squares, axis=0))


@dataclass(frozen=True, eq=False)
class LevelPair:
    fine: MeshLevel
    coarse: MeshLevel
    error_ratio: float  # the fine one's estimated error over the coarse one's
    description: str
    passed: tuple[
        tuple[MeshLevel, float], ...
    ] = ()  # of graded ones: all on the way, each with its estimated error
    peak_error: float | None = (
        None  # the estimated error of the fine one's peaks, if that was looked at
    )

    @classmethod
    def graded(cls, passed: Sequence[tuple[MeshLevel, float]]) -> "LevelPair":
        """The first of them is linear elements."""
        fine, error = passed[-1]
        coarse, its_error = [passed[0], *(pair for pair in passed if pair[1] > APART * error)][-1]
        how = "not refined" if fine.is_unrefined else "refined where the stress needs it"
        description = f"quadratic elements on {len(fine.case.mesh.cells):,} cells, {how}"
        return cls(fine, coarse, error / (its_error + 1e-300), description, tuple(passed))

    def limit_cells(self, cells: float) -> "LevelPair":
        """Graded ones, cut short."""
        return (
            self.graded([pair for pair in self.passed if len(pair[0].ancestors) <= cells])
            if self.passed
            else self
        )


def uniform_levels(case: Case, times: object, pilots: Sequence[Query]) -> LevelPair:
    """Every edge halved so many times. With none, the coarse level is linear elements."""
    coarse, fine = MeshLevel.unrefined(case, order=1), MeshLevel.unrefined(case)
    times = check_refinement(case.mesh, times, "truth", MAX_REFERENCE_CELLS[case.mesh.dimension])
    for _ in range(times):
        coarse, fine = fine, fine.refine(UniformRefinement(fine.case.mesh))
    errors = [level.survey(pilots[:1])[0] for level in (fine, coarse)]
    words = {0: "the same mesh", 1: "the mesh refined once", 2: "the mesh refined twice"}
    mesh = words.get(times, f"the mesh refined {times} times")
    return LevelPair(
        fine, coarse, errors[0] / (errors[1] + 1e-300), f"quadratic elements on {mesh}"
    )


def pixel_levels(case: Case, pixels: tuple[int, ...], fewest: int) -> LevelPair:
    """Halved until a cell is about one of an image's pixels.

    If no cell then has two, the material is exact, and linear elements on the same mesh tell the error that is left.
    """
    mesh, dim = case.mesh, case.mesh.dimension
    each = (
        np.median(mesh.volumes)
        * math.factorial(dim)
        / np.prod(mesh.bounding_box[1] / pixels) ** (dim / len(pixels))
    )
    wanted = max(math.ceil(math.log(each, 2**dim) - SLACK), 0)
    times = min(
        max(wanted, fewest), max(int(math.log(PIXEL_CELLS[dim] / len(mesh.cells), 2**dim)), 0)
    )
    coarse, fine = MeshLevel.unrefined(case, order=1), MeshLevel.unrefined(case)
    for _ in range(times):
        coarse, fine = fine, fine.refine(UniformRefinement(fine.case.mesh))
    cells = fine.case.mesh.cells
    if Footprint(fine.case.mesh.points, cells).pixel_fractions(
        mesh.frame, mesh.bounding_box, pixels
    ).nnz == len(cells):
        coarse = replace(fine, case=MeshLevel.unrefined(fine.case, order=1).case)
    scale = (
        "no larger than the pixels"
        if times >= wanted
        else f"each {2 ** (wanted - times)} pixels across"
    )
    return LevelPair(
        fine, coarse, KEPT_BY_PIXELS, f"quadratic elements on {len(cells):,} cells, {scale}"
    )


def graded_levels(case: Case, cells: int, pilots: Sequence[Query], deadline: float) -> LevelPair:
    """Refined where the pilots' stress needs it, up to about so many cells, or until the `deadline`."""
    level, dim, aim = MeshLevel.unrefined(case), case.mesh.dimension, ACCURACY[case.mesh.dimension]
    passed = [(linear := MeshLevel.unrefined(case, order=1), linear.survey(pilots[:1])[0])]
    for turn in range(MAX_REFINEMENT_ROUNDS):
        # The first pilot sails in every round, so that the levels can be compared. The others take turns.
        count = int(np.clip(PILOT_CELLS[dim] // len(level.ancestors), 1, MOST_PILOTS))
        room = cells / len(level.ancestors)
        others = [
            pilots[(turn * count + i + 1) % len(pilots)]
            for i in range(count if room > LAST_ROUND else 0)
        ]
        error, errors = level.survey([pilots[0], *others])
        passed.append((level, error))
        aim = aim if turn else float(np.clip(np.linalg.norm(errors) / FINER, aim / 30, aim))
        going = np.linalg.norm(errors) > aim and room > LAST_ROUND and perf_counter() < deadline
        if not (bisection := going and choose_bisection(level.case, errors, aim, room, BULK)):
            break
        level = level.refine(bisection)
    return LevelPair.graded(passed)
