"""The samples that a training runs on, and how far their truth may be from the real part."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from time import perf_counter

import numpy as np
from rich.progress import Progress

from nhcs_fem.analysis.limits import estimate_solve_bytes
from nhcs_fem.case.formulas.expressions import Expression
from nhcs_fem.case.formulas.parameters import Query
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.learning.data.ground_truth import GroundTruthSolver, is_linear_family
from nhcs_fem.learning.data.hot_spots import refine_at_hot_spots
from nhcs_fem.learning.data.images import finest_image_shape
from nhcs_fem.learning.data.mesh_levels import (
    LevelPair,
    graded_levels,
    pixel_levels,
    uniform_levels,
)
from nhcs_fem.learning.data.proxy_families import ProxyFamily
from nhcs_fem.learning.data.samples import Samples, Targets, make_samples
from nhcs_fem.learning.data.sampling import CHUNK_SIZE, TrainingQuerySampler, solve_sets
from nhcs_fem.learning.geometry.model_geometry import ModelGeometry
from nhcs_fem.learning.geometry.raster import is_structured
from nhcs_fem.learning.out_of_distribution.distribution import Interval
from nhcs_fem.learning.recipes import Recipe
from nhcs_fem.learning.runtime.conditioning import (
    evaluate_problem_data,
    prepare_conditioning_inputs,
)
from nhcs_fem.results.singularities import singularity_map
from nhcs_fem.utils.errors import InputError
from nhcs_fem.utils.executors import run_in_order
from nhcs_fem.utils.memory import require_memory

GroundTruthSpec = int | str | Sequence[str]  # uniform refinements, or a closed form

# The truth's cells by dimension: what takes some seconds, and the factor on a mesh that has nearly as many already.
CELL_BUDGETS = {
    "few solves": ({2: 16_000, 3: 28_000}, 4),
    "many loads": ({2: 12_000, 3: 20_000}, 3),
    "many materials": ({2: 8_000, 3: 8_000}, 2),
    "many shapes": ({2: 10_000, 3: 16_000}, 3),
}
MAX_GROUND_TRUTH_CELLS = {2: 200_000, 3: 60_000}
# A grid with a smooth answer is refined at least twice if that leaves so few cells. Once would bound the model's error.
SMOOTH_CELLS = {2: 60_000, 3: 30_000}
TRUTH_MEMORY = 4  # A large ground truth, with scikit-fem's matrices, takes so many times the memory of one solve.
PILOTS = 32
ROUGH = 8  # held-out queries that measure the truth's error, where each costs much


@dataclass(frozen=True)
class Datasets:
    training: Samples
    validation: Samples
    test: Samples
    description: str
    parameter_ranges: dict[str, Interval]
    levels: LevelPair | None = None
    coarse_targets: Targets | None = (
        None  # the coarse level's answers for the first of the test queries
    )
    draw_fresh_samples: Callable[[], Samples] | None = None
    was_interrupted: bool = False


def closed_form_expressions(
    discretisation: Discretisation, ground_truth: GroundTruthSpec | None
) -> list[Expression]:
    """A formula for each component, if that is what the truth is."""
    if not isinstance(ground_truth, str | list | tuple):
        return []
    texts = [ground_truth] if isinstance(ground_truth, str) else ground_truth
    if len(texts) != discretisation.dofs_per_node:
        raise InputError(
            f"truth needs {discretisation.dofs_per_node} formulas for this problem, one for each component."
        )
    return [Expression(text, "truth", discretisation.case.parameters) for text in texts]


def choose_levels(
    geometry: ModelGeometry,
    ground_truth: GroundTruthSpec | None,
    pilot_sampler: TrainingQuerySampler,
    needs_many_solves: bool,
    has_own_loads: bool,
    deadline: float,
) -> LevelPair:
    d, pilots = geometry.discretisation, pilot_sampler.draw_independent(PILOTS)
    dim = d.mesh.dimension
    # A range that leads to a bad material or shape is refused before any solve.
    evaluate_problem_data(
        prepare_conditioning_inputs(geometry, pilots)
    ) if d.case.moves else d.evaluate_data(d.check_queries(pilots))
    if closed_form_expressions(d, ground_truth):  # only its stress needs a mesh
        return uniform_levels(
            d.case, int(2**dim * len(d.mesh.cells) <= MAX_GROUND_TRUTH_CELLS[dim]), pilots
        )
    needed = TRUTH_MEMORY * estimate_solve_bytes(d.case, order=2)
    require_memory(
        needed,
        f"{d.case.message_prefix}Training on {len(d.mesh.cells):,} cells",
        "Use a coarser mesh.",
    )
    if ground_truth is not None:
        return uniform_levels(d.case, ground_truth, pilots)
    kinds = {
        "many shapes": d.case.moves,
        "many materials": pilot_sampler.has_random_material,
        "many loads": needs_many_solves,
    }
    cells, factor = CELL_BUDGETS[
        next((kind for kind, holds in kinds.items() if holds), "few solves")
    ]
    budget = min(max(cells[dim], factor * len(d.mesh.cells)), MAX_GROUND_TRUTH_CELLS[dim])
    times = max(round(math.log(budget / len(d.mesh.cells), 2**dim)), 0)
    if pixels := finest_image_shape(d.case):
        return pixel_levels(d.case, pixels, times)
    # A smooth answer's vertex values are far better from a finer grid, with no noise to hide the CNN's gain.
    smooth = (
        has_own_loads
        and not d.case.moves
        and d.has_uniform_regions
        and is_structured(d.mesh)
        and not singularity_map(d.case).is_singular.any()
    )
    if smooth and len(d.mesh.cells) * 4**dim <= SMOOTH_CELLS[dim]:
        times = max(times, 2)
    if smooth and len(d.mesh.cells) * 2 ** (dim * times) <= MAX_GROUND_TRUTH_CELLS[dim]:
        return uniform_levels(d.case, times, pilots)
    levels = graded_levels(d.case, budget, pilots, deadline)
    if has_own_loads:
        return refine_at_hot_spots(levels, [_default_query(d, pilots[0]), *pilots], deadline)
    # Each generic load has a peak of its own, so those are worth refining only where nothing else was.
    return refine_at_hot_spots(levels, pilots, deadline) if levels.fine.is_unrefined else levels


def _default_query(d: Discretisation, pilot: Query) -> Query:
    """Give the query that a user is likeliest to ask: the defaults of the loads' numbers, with a pilot's body."""
    case = d.case
    defaults = {
        name: p.default_value
        for name, p in case.parameters.items()
        if not p.is_field and name not in case.body_parameters
    }
    return {**pilot, **defaults}


def generate_datasets(
    geometry: ModelGeometry,
    recipe: Recipe,
    ground_truth: GroundTruthSpec | None,
    proxy_family: ProxyFamily | None,
    seed: int,
    deadline: float,
    progress: Progress,
    workers: int,
    scheduler: str | None,
) -> Datasets:
    """Draw the queries and solve them."""
    d = geometry.discretisation
    formulas, linear = closed_form_expressions(d, ground_truth), is_linear_family(d)
    pilots, *draws = (
        TrainingQuerySampler(d, seed, stream, proxy_family) for stream in (4, 1, 2, 3)
    )
    task = progress.add_task("Ground truth", total=sum(recipe.sample_counts), note="refining")
    many = bool(recipe.fixed_steps) or not linear
    levels = choose_levels(
        geometry,
        ground_truth,
        pilots,
        many,
        proxy_family is None,
        (2 * perf_counter() + deadline) / 3,
    )
    progress.update(task, note=f"{len(levels.fine.case.mesh.cells):,} cells")
    oracle, (count, *others) = GroundTruthSolver(d, levels.fine, formulas), recipe.sample_counts
    if recipe.shape_counts:
        plans = zip(draws, recipe.sample_counts, recipe.shape_counts, (None, 0, 2), strict=True)
        queries = [
            own.draw_sharing_shapes(size, shapes, corners) for own, size, shapes, corners in plans
        ]
    else:
        queries = [
            (draws[0].draw_independent if recipe.fixed_steps else draws[0].draw_for_training)(count)
        ]
        queries += [
            own.draw_held_out(size, shared=not linear)
            for own, size in zip(draws[1:], others, strict=True)
        ]
    fittings = [
        prepare_conditioning_inputs(geometry, own) if geometry.conditioning else []
        for own in queries
    ]
    run = partial(run_in_order, oracle, workers=workers, scheduler=scheduler)
    truths, interrupted = solve_sets(queries, run, deadline, partial(progress.advance, task))
    training, validation, test = (
        make_samples(
            d, asked[: found.values.shape[1]], found, fitted[: found.values.shape[1]] or None
        )
        for asked, found, fitted in zip(queries, truths, fittings, strict=True)
    )
    if not all(np.abs(samples.values).sum() for samples in (training, validation, test)):
        raise InputError(
            f"{d.case.message_prefix}the answer is zero throughout, so there is nothing to learn. Add a load."
        )

    def fresh() -> Samples:
        more = draws[0].draw_independent(count)
        return make_samples(d, more, oracle(more, with_stress=False))

    rough = GroundTruthSolver(d, levels.coarse, formulas, native_assembly=True)(
        test.queries[: ROUGH if recipe.shape_counts or d.case.image_parameters else CHUNK_SIZE]
    )
    ranges = {name: (p.low, p.high) for name, p in d.case.parameters.items() if not p.is_field}
    description = "a closed form" if formulas else levels.description
    return Datasets(
        training,
        validation,
        test,
        description,
        ranges,
        levels,
        rough,
        fresh if recipe.fixed_steps else None,
        interrupted,
    )
