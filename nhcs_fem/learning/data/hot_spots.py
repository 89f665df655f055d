"""Refining the ground truth at the hot spots of several queries, as `peak_accuracy` does for one."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from time import perf_counter

import numpy as np

from nhcs_fem.analysis.limits import bisect_within_limit, merge_rankings
from nhcs_fem.analysis.peak_error import PeakError, dual_weighted_pollution, estimate_peak_error
from nhcs_fem.analysis.reduced_basis import ReducedBasis
from nhcs_fem.analysis.static import build_static_solver
from nhcs_fem.case.formulas.parameters import Query
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.discrete.moving_boundaries import move_case
from nhcs_fem.learning.data.ground_truth import is_linear_family
from nhcs_fem.learning.data.mesh_levels import PILOT_TOLERANCE, LevelPair, MeshLevel
from nhcs_fem.results.postprocessor import PostProcessor
from nhcs_fem.utils.arrays import Array

PEAK_ACCURACY = 0.01
MOST_ROUNDS = 3
GROWTH = 1.4  # The mesh may grow by this factor in all.
# Each round looks at the first pilot and at so many new ones: more if a reduced basis makes their solves cheap.
NEW_PILOTS = 2
NEW_LINEAR_PILOTS = 6


def refine_at_hot_spots(levels: LevelPair, pilots: Sequence[Query], deadline: float) -> LevelPair:
    """Refine the fine level wherever that helps the pilots' peaks, whatever its size.

    The error that is recorded for the peak is that of the last round's pilots. Most of those are new, so it holds for
    other queries too.
    """
    level = levels.fine
    most_cells = GROWTH * len(level.ancestors)
    count = NEW_LINEAR_PILOTS if is_linear_family(Discretisation(level.case)) else NEW_PILOTS
    for round_number in range(MOST_ROUNDS + 1):
        others = [pilots[(round_number * count + i + 1) % len(pilots)] for i in range(count)]
        estimates = list(_estimates(level, [pilots[0], *others]))
        unfinished = [estimate for estimate in estimates if estimate.total > PEAK_ACCURACY]
        if not unfinished or round_number == MOST_ROUNDS or perf_counter() > deadline:
            break
        marked = merge_rankings(
            level.case, [estimate.cells_to_refine(PEAK_ACCURACY) for estimate in unfinished]
        )
        bisection = bisect_within_limit(level.case.mesh, marked, most_cells / len(level.ancestors))
        if bisection is None:
            break
        level = level.refine(bisection)
    peak_error = max(max(estimate.total, estimate.kink_error) for estimate in estimates)
    if level is levels.fine:
        return replace(levels, peak_error=peak_error)
    where = (
        "at the hot spots"
        if levels.fine.is_unrefined
        else "where the stress needs it and at the hot spots"
    )
    description = f"quadratic elements on {len(level.ancestors):,} cells, refined {where}"
    return replace(levels, fine=level, description=description, peak_error=peak_error)


def _estimates(level: MeshLevel, pilots: Sequence[Query]) -> Iterator[PeakError]:
    """Estimate each pilot's peak error. The pollution is much the same for all, so only the first has a dual solve."""
    for index, pilot in enumerate(pilots):
        if index == 0 or level.case.moves:
            solver = build_static_solver(Discretisation(move_case(level.case, pilot), order=2))
            d = solver.discretisation
            solve = partial(solver.solve, tolerance=PILOT_TOLERANCE)
            if is_linear_family(d):
                solve = partial(ReducedBasis(solver, PILOT_TOLERANCE).solve)
        system = d.evaluate_data(d.check_queries([pilot]))
        answer = PostProcessor.for_column(d, system, 0, solve(system))
        yield estimate_peak_error(
            answer, dual_weighted_pollution(solver, system) if index == 0 else _no_pollution
        )


def _no_pollution(answer: PostProcessor, _: Array) -> Array:
    return np.zeros(len(answer.discretisation.mesh.cells))
