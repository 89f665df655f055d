"""Refining the mesh of the ground truth at the peaks of the stress.

This does for several pilot queries at once what the case key `peak_accuracy` does for one query.

The *ground truth* is the accurate solution that a model is trained on. A *level* is a refinement of
the model's mesh, with an order of elements. A *pilot* is a set of parameter values that is solved
only to steer the refinement.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from time import perf_counter

import numpy as np

from nhcs_fem.analysis.limits import bisect_within_limit, merge_rankings
from nhcs_fem.analysis.peak_error import (
    PeakError,
    estimate_peak_error,
    make_dual_weighted_estimator,
)
from nhcs_fem.analysis.reduced_basis import ReducedBasis
from nhcs_fem.analysis.static import build_static_solver
from nhcs_fem.case.formulas.queries import Query
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.discrete.moving_boundaries import move_case
from nhcs_fem.learning.data.ground_truth import is_linear_family
from nhcs_fem.learning.data.mesh_levels import (
    PILOT_TOLERANCE,
    LevelPair,
    MeshLevel,
    pilots_of_round,
)
from nhcs_fem.results.postprocessor import PostProcessor
from nhcs_fem.utils.arrays import FloatArray, IndexArray

# These limits are heuristics: tightening the accuracy or allowing more growth costs training time.
# The relative error of the peak stress that the refinement aims for.
PEAK_ACCURACY = 0.01
MAX_ROUNDS = 3
# The mesh may grow by this factor in all.
MAX_GROWTH = 1.4
# Each round solves the first pilot and this many others. It takes more if a reduced basis makes
# their solves cheap.
EXTRA_PILOTS = 2
EXTRA_PILOTS_WITH_REDUCED_BASIS = 6


def refine_at_hot_spots(levels: LevelPair, pilots: Sequence[Query], deadline: float) -> LevelPair:
    """Refine the fine level wherever that improves the pilots' peak stress, on a mesh of any size.

    The result records the peak error of the last round's pilots. Most of those did not steer the
    refinement, so their error holds for other queries too. No round starts after `perf_counter`
    has passed the `deadline`.
    """
    level = levels.fine
    max_cells = MAX_GROWTH * level.cell_count
    extra_pilot_count = EXTRA_PILOTS
    if is_linear_family(Discretisation(level.case)):
        extra_pilot_count = EXTRA_PILOTS_WITH_REDUCED_BASIS

    for round_number in range(MAX_ROUNDS + 1):
        round_pilots = pilots_of_round(pilots, round_number, extra_pilot_count)
        estimates = list(_estimate_peak_errors(level, round_pilots))
        too_large = [estimate for estimate in estimates if estimate.total > PEAK_ACCURACY]
        if not too_large or round_number == MAX_ROUNDS or perf_counter() > deadline:
            break
        rankings = [estimate.cells_to_refine(PEAK_ACCURACY) for estimate in too_large]
        marked_cells = merge_rankings(level.case, rankings)
        bisection = bisect_within_limit(level.case.mesh, marked_cells, max_cells / level.cell_count)
        if bisection is None:
            break
        level = level.refine(bisection)

    peak_error = max(max(estimate.total, estimate.kink_error) for estimate in estimates)
    if level is levels.fine:
        return replace(levels, peak_error=peak_error)
    if levels.fine.is_unrefined:
        where = "at the hot spots"
    else:
        where = "where the stress needs it and at the hot spots"
    description = f"quadratic elements on {level.cell_count:,} cells, refined {where}"
    return replace(levels, fine=level, description=description, peak_error=peak_error)


def _estimate_peak_errors(level: MeshLevel, pilots: Sequence[Query]) -> Iterator[PeakError]:
    """Solve each pilot on the level, and yield the estimated error of its peak stress.

    The pollution error, which reaches the peak from cells far away, is much the same for all the
    pilots. Only the first one therefore pays for the dual solve that estimates it.
    """
    for index, pilot in enumerate(pilots):
        if index == 0 or level.case.moves:
            solver = build_static_solver(Discretisation(move_case(level.case, pilot), order=2))
            discretisation = solver.discretisation
            solve = partial(solver.solve, tolerance=PILOT_TOLERANCE)
            if is_linear_family(discretisation):
                solve = partial(ReducedBasis(solver, PILOT_TOLERANCE).solve)
        data = discretisation.evaluate_data(discretisation.check_queries([pilot]))
        postprocessor = PostProcessor.for_column(discretisation, data, 0, solve(data))
        if index == 0:
            yield estimate_peak_error(postprocessor, make_dual_weighted_estimator(solver, data))
        else:
            yield estimate_peak_error(postprocessor, _no_pollution)


def _no_pollution(postprocessor: PostProcessor, _: IndexArray) -> FloatArray:
    return np.zeros(len(postprocessor.discretisation.mesh.cells))
