"""Making the training, validation and test sets of a model.

`generate_datasets` does so in four steps:

1. It chooses a fine and a coarse level of the mesh (`choose_levels`).
2. It draws the queries of the three sets.
3. It solves them on the fine level, which gives the ground truth.
4. It solves a few test queries on the coarse level too, which measures the ground truth's error.

A *query* is one set of values for the problem's parameters. The *ground truth* is the accurate
solution that a model is trained on. A *family* is the set of problems that the parameters' ranges
allow. A *level* is a refinement of the model's mesh, with an order of elements. A *pilot* is a
query that is solved only to steer the refinement.
"""

import math
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from time import perf_counter
from typing import NamedTuple

import numpy as np
from rich.progress import Progress

from nhcs_fem.analysis.limits import estimate_solve_bytes
from nhcs_fem.case.case import Case
from nhcs_fem.case.formulas.expressions import Expression
from nhcs_fem.case.formulas.queries import Query
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.learning.data.ground_truth import GroundTruthSolver, is_linear_family
from nhcs_fem.learning.data.hot_spots import refine_at_hot_spots
from nhcs_fem.learning.data.images import finest_image_shape
from nhcs_fem.learning.data.mesh_levels import (
    LevelPair,
    adaptive_levels,
    pixel_levels,
    uniform_levels,
)
from nhcs_fem.learning.data.proxy_families import ProxyFamily
from nhcs_fem.learning.data.samples import Samples, Targets, concatenate_targets, make_samples
from nhcs_fem.learning.data.sampling import CHUNK_SIZE, TrainingQuerySampler
from nhcs_fem.learning.data.streams import (
    PILOT_STREAM,
    TEST_STREAM,
    TRAINING_STREAM,
    VALIDATION_STREAM,
)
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

# What the user may give as `truth`: a number of uniform refinements, or a closed form.
GroundTruthSpec = int | str | Sequence[str]

# The number of cells of the fine level, for each kind of family. An entry has a count by dimension,
# which takes some seconds to solve, and a factor on the model's number of cells. The budget is
# whichever of the two gives more cells.
CELL_BUDGETS = {
    "few solves": ({2: 16_000, 3: 28_000}, 4),
    "many loads": ({2: 12_000, 3: 20_000}, 3),
    "many materials": ({2: 8_000, 3: 8_000}, 2),
    "many shapes": ({2: 10_000, 3: 16_000}, 3),
}
MAX_GROUND_TRUTH_CELLS = {2: 200_000, 3: 60_000}
# A structured grid with a smooth solution is refined at least twice if that gives at most this many
# cells. After one refinement, the error of the ground truth would limit the model's accuracy.
MAX_CELLS_FOR_TWO_REFINEMENTS = {2: 60_000, 3: 30_000}
# A large ground truth, with scikit-fem's matrices, takes this many times the memory of one solve.
GROUND_TRUTH_MEMORY_FACTOR = 4

# The rounds of refinement take their pilots from this many.
PILOT_COUNT = 32
# The number of test queries that are solved on the coarse level, if each needs a matrix of its own
# for its shape or image. Otherwise a whole chunk is solved.
COSTLY_COARSE_QUERY_COUNT = 8
# The number of the test set's shapes that lie at corners of the parameters' ranges.
TEST_CORNER_COUNT = 2


@dataclass(frozen=True)
class Datasets:
    """The samples of one training, and what is known of their accuracy.

    Attributes
    ----------
    training
        The samples that the weights are fitted to.
    validation
        The samples that pick the best weights.
    test
        The samples that the report is measured on.
    description
        The ground truth in words, for the report.
    parameter_ranges
        The range that the samples cover, for each parameter that is a number.
    levels
        The meshes of the ground truth. Measured data have none.
    coarse_targets
        The coarse level's answers to the first few test queries.
    draw_fresh_samples
        Makes a new training set at each call. Only the paper's recipe has it.
    was_interrupted
        Whether Ctrl-C cut the sets short.
    """

    training: Samples
    validation: Samples
    test: Samples
    description: str
    parameter_ranges: dict[str, Interval]
    levels: LevelPair | None = None
    coarse_targets: Targets | None = None
    draw_fresh_samples: Callable[[], Samples] | None = None
    was_interrupted: bool = False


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
    """Draw the queries of the three sets, and solve them.

    Parameters
    ----------
    geometry
        The model's fixed matrices, on the case that is trained on.
    recipe
        Gives the sizes of the sets.
    ground_truth
        A number of uniform refinements or a closed form. If it is None, a mesh is chosen.
    proxy_family
        Draws the loads, if the case stands in for the user's.
    seed
        Fixes the queries.
    deadline
        The time of `perf_counter` after which the sets are cut short. Refining the mesh may take a
        third of the time that is left.
    progress
        The display to which a progress bar is added.
    workers, scheduler
        The number of local processes, or the address of a Dask scheduler.

    Raises
    ------
    InputError
        If a parameter's range leads to an invalid problem, if the ground truth would not fit in
        memory, or if the solution is zero throughout a set.
    """
    discretisation = geometry.discretisation
    case = discretisation.case
    formulas = closed_form_expressions(discretisation, ground_truth)
    is_linear = is_linear_family(discretisation)
    samplers = [
        TrainingQuerySampler(discretisation, seed, stream, proxy_family)
        for stream in (TRAINING_STREAM, VALIDATION_STREAM, TEST_STREAM)
    ]

    task = progress.add_task("Ground truth", total=sum(recipe.sample_counts), note="refining")
    levels = choose_levels(
        geometry,
        ground_truth,
        pilot_sampler=TrainingQuerySampler(discretisation, seed, PILOT_STREAM, proxy_family),
        needs_many_solves=recipe.draws_fresh_samples or not is_linear,
        has_own_loads=proxy_family is None,
        deadline=(2 * perf_counter() + deadline) / 3,
    )
    progress.update(task, note=f"{levels.fine.cell_count:,} cells")

    query_sets = _draw_query_sets(samplers, recipe, is_linear)
    conditioning_sets = [
        recipe.model_type.conditioning_inputs(geometry, queries) or [] for queries in query_sets
    ]
    solver = GroundTruthSolver(discretisation, levels.fine, formulas)
    target_sets, was_interrupted = _solve_query_sets(
        query_sets,
        solve_chunks=partial(run_in_order, solver, workers=workers, scheduler=scheduler),
        deadline=deadline,
        report_progress=partial(progress.advance, task),
    )

    sample_sets = []
    for queries, targets, inputs in zip(query_sets, target_sets, conditioning_sets, strict=True):
        solved_count = targets.values.shape[1]
        solved_inputs = inputs[:solved_count] or None
        samples = make_samples(discretisation, queries[:solved_count], targets, solved_inputs)
        sample_sets.append(samples)
    if not all(np.abs(samples.values).sum() for samples in sample_sets):
        raise InputError(
            f"{case.message_prefix}the answer is zero throughout, so there is nothing to learn. "
            "Add a load."
        )
    training, validation, test = sample_sets

    def draw_fresh_samples() -> Samples:
        queries = samplers[0].draw_independent(recipe.sample_counts.training)
        return make_samples(discretisation, queries, solver(queries, with_stress=False))

    coarse_count = CHUNK_SIZE
    if recipe.shape_counts or case.image_parameters:
        coarse_count = COSTLY_COARSE_QUERY_COUNT
    coarse_solver = GroundTruthSolver(discretisation, levels.coarse, formulas, native_assembly=True)
    return Datasets(
        training=training,
        validation=validation,
        test=test,
        description="a closed form" if formulas else levels.description,
        parameter_ranges={
            name: (parameter.low, parameter.high)
            for name, parameter in case.parameters.items()
            if not parameter.is_field
        },
        levels=levels,
        coarse_targets=coarse_solver(test.queries[:coarse_count]),
        draw_fresh_samples=draw_fresh_samples if recipe.draws_fresh_samples else None,
        was_interrupted=was_interrupted,
    )


def closed_form_expressions(
    discretisation: Discretisation, ground_truth: GroundTruthSpec | None
) -> list[Expression]:
    """Parse a closed form into one formula for each component. Any other ground truth gives []."""
    if not isinstance(ground_truth, str | list | tuple):
        return []
    texts = [ground_truth] if isinstance(ground_truth, str) else ground_truth
    if len(texts) != discretisation.dofs_per_node:
        raise InputError(
            f"truth needs {discretisation.dofs_per_node} formulas for this problem, "
            "one for each component."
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
    """Choose the meshes of the ground truth.

    Parameters
    ----------
    geometry, ground_truth
        As for `generate_datasets`.
    pilot_sampler
        Draws the queries that steer the refinement.
    needs_many_solves
        Whether the fine level will be solved for many loads, which calls for fewer cells.
    has_own_loads
        Whether the loads are the user's, and not those of a proxy family.
    deadline
        The time of `perf_counter` after which adaptive refinement stops.
    """
    discretisation = geometry.discretisation
    case = discretisation.case
    dimension = discretisation.mesh.dimension
    cell_count = len(discretisation.mesh.cells)
    max_cells = MAX_GROUND_TRUTH_CELLS[dimension]
    children_per_cell = 2**dimension
    pilots = pilot_sampler.draw_independent(PILOT_COUNT)
    _check_pilots(geometry, pilots)

    if closed_form_expressions(discretisation, ground_truth):
        # The values are exact. A mesh is needed only to differentiate them for the stress.
        refinement_count = 1 if children_per_cell * cell_count <= max_cells else 0
        return uniform_levels(case, refinement_count, pilots)

    needed_bytes = GROUND_TRUTH_MEMORY_FACTOR * estimate_solve_bytes(case, order=2)
    task = f"{case.message_prefix}Training on {cell_count:,} cells"
    require_memory(needed_bytes, task, "Use a coarser mesh.")
    if ground_truth is not None:
        return uniform_levels(case, ground_truth, pilots)

    base_cells, factor = CELL_BUDGETS[_kind_of_family(case, pilot_sampler, needs_many_solves)]
    cell_budget = min(max(base_cells[dimension], factor * cell_count), max_cells)
    refinement_count = max(round(math.log(cell_budget / cell_count, children_per_cell)), 0)
    image_shape = finest_image_shape(case)
    if image_shape:
        return pixel_levels(case, image_shape, min_refinements=refinement_count)

    if has_own_loads and _is_smooth_on_a_grid(discretisation):
        # A finer grid gives far better vertex values than an adaptive mesh does, and has no noise
        # to hide what the CNN can gain.
        if cell_count * children_per_cell**2 <= MAX_CELLS_FOR_TWO_REFINEMENTS[dimension]:
            refinement_count = max(refinement_count, 2)
        if cell_count * children_per_cell**refinement_count <= max_cells:
            return uniform_levels(case, refinement_count, pilots)

    levels = adaptive_levels(case, cell_budget, pilots, deadline)
    if has_own_loads:
        return refine_at_hot_spots(levels, [_default_query(case, pilots[0]), *pilots], deadline)
    # Each generic load has a peak of its own, so those are worth refining only if nothing else was.
    if levels.fine.is_unrefined:
        return refine_at_hot_spots(levels, pilots, deadline)
    return levels


def _check_pilots(geometry: ModelGeometry, pilots: list[Query]) -> None:
    """Refuse a range that leads to an invalid material or shape, before any solve."""
    discretisation = geometry.discretisation
    if discretisation.case.moves:
        evaluate_problem_data(prepare_conditioning_inputs(geometry, pilots))
    else:
        discretisation.evaluate_data(discretisation.check_queries(pilots))


def _kind_of_family(case: Case, sampler: TrainingQuerySampler, needs_many_solves: bool) -> str:
    """Return the family's key in `CELL_BUDGETS`."""
    if case.moves:
        return "many shapes"
    if sampler.has_random_material:
        return "many materials"
    if needs_many_solves:
        return "many loads"
    return "few solves"


def _is_smooth_on_a_grid(discretisation: Discretisation) -> bool:
    """Return whether the mesh is a fixed grid, with uniform regions and no singular point."""
    return (
        not discretisation.case.moves
        and discretisation.has_uniform_regions
        and is_structured(discretisation.mesh)
        and not singularity_map(discretisation.case).is_singular.any()
    )


def _default_query(case: Case, pilot: Query) -> Query:
    """Return the pilot with the default loads, which are those that a user is likeliest to ask."""
    defaults = {
        name: parameter.default_value
        for name, parameter in case.parameters.items()
        if not parameter.is_field and name not in case.body_parameters
    }
    return {**pilot, **defaults}


def _draw_query_sets(
    samplers: Sequence[TrainingQuerySampler], recipe: Recipe, is_linear: bool
) -> list[list[Query]]:
    """Draw the queries of the training, validation and test sets, in that order."""
    training, validation, test = samplers
    training_count, validation_count, test_count = recipe.sample_counts
    if recipe.shape_counts:
        training_shapes, validation_shapes, test_shapes = recipe.shape_counts
        return [
            training.draw_sharing_shapes(training_count, training_shapes, corner_count=None),
            validation.draw_sharing_shapes(validation_count, validation_shapes, corner_count=0),
            test.draw_sharing_shapes(test_count, test_shapes, corner_count=TEST_CORNER_COUNT),
        ]

    if recipe.draws_fresh_samples:
        training_queries = training.draw_independent(training_count)
    else:
        training_queries = training.draw_for_training(training_count)
    # With a reduced basis a new material costs little, so each held-out query can have its own.
    return [
        training_queries,
        validation.draw_held_out(validation_count, shared=not is_linear),
        test.draw_held_out(test_count, shared=not is_linear),
    ]


class _Chunk(NamedTuple):
    """Some consecutive queries of one set. Chunks sort by how far into their sets they start."""

    fraction_before: float
    set_index: int
    start: int


def _solve_query_sets(
    query_sets: Sequence[list[Query]],
    solve_chunks: Callable[[list[list[Query]]], Generator[Targets, None, None]],
    deadline: float,
    report_progress: Callable[[int], None],
) -> tuple[list[Targets], bool]:
    """Return the targets of each set, and whether Ctrl-C was pressed.

    The sets advance together, so that Ctrl-C or the deadline leaves the first part of each. Until
    every set has one chunk, the deadline is ignored and Ctrl-C is passed on.
    """
    chunks = []
    for set_index, queries in enumerate(query_sets):
        for start in range(0, len(queries), CHUNK_SIZE):
            chunks.append(_Chunk(start / len(queries), set_index, start))
    chunks.sort()
    chunk_queries = [
        query_sets[chunk.set_index][chunk.start : chunk.start + CHUNK_SIZE] for chunk in chunks
    ]

    solved: list[list[Targets]] = [[] for _ in query_sets]
    was_interrupted = False
    try:
        with closing(solve_chunks(chunk_queries)) as results:
            for chunk, targets in zip(chunks, results, strict=True):
                solved[chunk.set_index].append(targets)
                report_progress(targets.values.shape[1])
                if all(solved) and perf_counter() > deadline:
                    break
    except KeyboardInterrupt:
        if not all(solved):
            raise
        was_interrupted = True
    return [concatenate_targets(set_chunks) for set_chunks in solved], was_interrupted
