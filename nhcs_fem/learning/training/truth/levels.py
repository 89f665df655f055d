"""The meshes of the truth: a fine one, and a coarser one whose distance from it tells its error."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from time import perf_counter

import numpy as np
from scipy import sparse

from nhcs_fem.analysis.adaptive import next_bisection
from nhcs_fem.analysis.limits import MAX_ROUNDS
from nhcs_fem.analysis.scikit.space import MAX_CELLS
from nhcs_fem.analysis.static import static_on
from nhcs_fem.case.case import Case
from nhcs_fem.case.formulas.parameters import Query
from nhcs_fem.case.formulas.pixels import Extent
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.discrete.shapes import moved_case
from nhcs_fem.mesh.refine import Refinement, Splitting, check_refinement
from nhcs_fem.results.answer import Answer
from nhcs_fem.results.singular import places_of
from nhcs_fem.support.arrays import Array, Sparse

ACCURACY = {2: 1.5e-3, 3: 5e-3}  # of the stress in the energy norm, by dimension, where the cells allow it
FINER = 5  # it is also so many times as accurate as the given mesh, lest a large, quiet body hide a local error
AT_THE_PEAK = 5  # how much more a cell's error counts where the stress is as high as its finite peak
BULK = 0.45  # of the squared error, refined in a round: small rounds waste fewer cells
LAST_ROUND = 1.25  # with less room to grow than this, another round is not worth its solves
APART = 1.4  # the least ratio of the two levels' errors that makes their distance a fair measure
PILOT_CELLS, MOST_PILOTS = {2: 30_000, 3: 15_000}, 7  # in all the queries that steer a round of refinement
PILOT_TOLERANCE = 1e-5
PIXEL_CELLS, SLACK = {2: 600_000, 3: 250_000}, 0.3  # the most; and the halvings by which they may fall short
KEPT_BY_PIXELS = 0.55  # of the coarse level's error: every pixel's corner is singular, so no estimate tells it


@dataclass(frozen=True, eq=False)
class Level:
    """A refinement of the model's mesh."""

    case: Case
    ancestors: Array  # the model's cell that each cell lies in
    hats: Sparse  # from the model's vertices to its own
    splittings: tuple[Splitting, ...] = ()

    @classmethod
    def first(cls, case: Case, order: int = 2) -> "Level":
        mesh, case = case.mesh, replace(case, resolution=replace(case.resolution, order=order))
        return cls(case, np.arange(len(mesh.cells)), sparse.eye_array(len(mesh.points), format="csr"))

    @property
    def is_unrefined(self) -> bool:
        return not self.splittings

    def split(self, splitting: Splitting) -> "Level":
        hats, splittings = splitting.interpolation @ self.hats, (*self.splittings, splitting)
        return Level(self.case.refined(splitting), self.ancestors[splitting.parents], hats, splittings)

    def survey(self, pilots: Sequence[Query]) -> tuple[float, Array]:
        """The first pilot's estimated error; and each cell's share for them all, which counts for more near a peak."""
        totals, squares, solver = [], [], None
        for pilot in pilots:
            if solver is None or self.case.moves:
                solver = static_on(Discretisation(moved_case(self.case, pilot), self.case.order))
            d = solver.discretisation
            system = d.system(d.queries([pilot]))
            answer = Answer.of(d, system, 0, solver.outcome(system, PILOT_TOLERANCE))
            survey = answer.peak_survey
            is_finite = places_of(d.case).ordinary | survey.is_on_finite_slope[survey.peaks.corners].all(axis=1)
            height = is_finite * np.minimum(answer.cell_peaks / (answer.finite_peak + 1e-300), 1)
            totals.append(answer.estimate.total)
            squares.append((answer.estimate.errors * (1 + AT_THE_PEAK * height**4)) ** 2)
        return totals[0], np.sqrt(np.mean(squares, axis=0))


@dataclass(frozen=True, eq=False)
class Levels:
    fine: Level
    coarse: Level
    shrinking: float  # the fine one's estimated error over the coarse one's
    description: str
    passed: tuple[tuple[Level, float], ...] = ()  # of graded ones: all on the way, each with its estimated error
    peak_error: float | None = None  # the estimated error of the fine one's peaks, if that was looked at

    @classmethod
    def graded(cls, passed: Sequence[tuple[Level, float]]) -> "Levels":
        """The first of them is linear elements."""
        fine, error = passed[-1]
        coarse, its_error = [passed[0], *(pair for pair in passed if pair[1] > APART * error)][-1]
        how = "not refined" if fine.is_unrefined else "refined where the stress needs it"
        description = f"quadratic elements on {len(fine.case.mesh.cells):,} cells, {how}"
        return cls(fine, coarse, error / (its_error + 1e-300), description, tuple(passed))

    def within(self, cells: float) -> "Levels":
        """Graded ones, cut short."""
        return self.graded([pair for pair in self.passed if len(pair[0].ancestors) <= cells]) if self.passed else self


def uniform_levels(case: Case, times: object, pilots: Sequence[Query]) -> Levels:
    """Every edge halved so many times. With none, the coarse level is linear elements."""
    coarse, fine = Level.first(case, order=1), Level.first(case)
    times = check_refinement(case.mesh, times, "truth", MAX_CELLS[case.mesh.dimension])
    for _ in range(times):
        coarse, fine = fine, fine.split(Refinement(fine.case.mesh))
    errors = [level.survey(pilots[:1])[0] for level in (fine, coarse)]
    words = {0: "the same mesh", 1: "the mesh refined once", 2: "the mesh refined twice"}
    mesh = words.get(times, f"the mesh refined {times} times")
    return Levels(fine, coarse, errors[0] / (errors[1] + 1e-300), f"quadratic elements on {mesh}")


def pixel_levels(case: Case, pixels: tuple[int, ...], fewest: int) -> Levels:
    """Halved until a cell is about one of an image's pixels.

    If no cell then has two, the material is exact, and linear elements on the same mesh tell the error that is left.
    """
    mesh, dim = case.mesh, case.mesh.dimension
    each = np.median(mesh.volumes) * math.factorial(dim) / np.prod(mesh.box[1] / pixels) ** (dim / len(pixels))
    wanted = max(math.ceil(math.log(each, 2**dim) - SLACK), 0)
    times = min(max(wanted, fewest), max(int(math.log(PIXEL_CELLS[dim] / len(mesh.cells), 2**dim)), 0))
    coarse, fine = Level.first(case, order=1), Level.first(case)
    for _ in range(times):
        coarse, fine = fine, fine.split(Refinement(fine.case.mesh))
    cells = fine.case.mesh.cells
    if Extent(fine.case.mesh.points, cells).shares(mesh.frame, mesh.box, pixels).nnz == len(cells):
        coarse = replace(fine, case=Level.first(fine.case, order=1).case)
    scale = "no larger than the pixels" if times >= wanted else f"each {2 ** (wanted - times)} pixels across"
    return Levels(fine, coarse, KEPT_BY_PIXELS, f"quadratic elements on {len(cells):,} cells, {scale}")


def graded_levels(case: Case, cells: int, pilots: Sequence[Query], deadline: float) -> Levels:
    """Refined where the pilots' stress needs it, up to about so many cells, or until the `deadline`."""
    level, dim, aim = Level.first(case), case.mesh.dimension, ACCURACY[case.mesh.dimension]
    passed = [(linear := Level.first(case, order=1), linear.survey(pilots[:1])[0])]
    for turn in range(MAX_ROUNDS):
        # The first pilot sails in every round, so that the levels can be compared. The others take turns.
        count = int(np.clip(PILOT_CELLS[dim] // len(level.ancestors), 1, MOST_PILOTS))
        room = cells / len(level.ancestors)
        others = [pilots[(turn * count + i + 1) % len(pilots)] for i in range(count if room > LAST_ROUND else 0)]
        error, errors = level.survey([pilots[0], *others])
        passed.append((level, error))
        aim = aim if turn else float(np.clip(np.linalg.norm(errors) / FINER, aim / 30, aim))
        going = np.linalg.norm(errors) > aim and room > LAST_ROUND and perf_counter() < deadline
        if not (bisection := going and next_bisection(level.case, errors, aim, room, BULK)):
            break
        level = level.split(bisection)
    return Levels.graded(passed)
