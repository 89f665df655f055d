"""The samples that a training runs on, and how far their truth may be from the real part."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from time import perf_counter

import numpy as np
from rich.progress import Progress

from nhcs_fem.analysis.limits import solve_bytes
from nhcs_fem.case.formulas.expressions import Expression
from nhcs_fem.case.formulas.parameters import Query
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.learning.serving.doubts.guards import Range
from nhcs_fem.learning.serving.raster import is_structured
from nhcs_fem.learning.serving.structure import Structure
from nhcs_fem.learning.serving.tailored.fitting import fittings_of, system_of
from nhcs_fem.learning.training.recipes import Recipe
from nhcs_fem.learning.training.samples import Samples, Truths, solved
from nhcs_fem.learning.training.truth.draws import CHUNK, Draws, solve_sets
from nhcs_fem.learning.training.truth.frozen import Family
from nhcs_fem.learning.training.truth.hot_spots import refined_at_hot_spots
from nhcs_fem.learning.training.truth.levels import Levels, graded_levels, pixel_levels, uniform_levels
from nhcs_fem.learning.training.truth.oracle import Oracle, is_linear_family
from nhcs_fem.learning.training.truth.scans import finest
from nhcs_fem.results.singular import places_of
from nhcs_fem.support.errors import InputError
from nhcs_fem.support.executors import run_in_order
from nhcs_fem.support.memory import require_memory

Truth = int | str | Sequence[str]  # uniform refinements, or a closed form

# The truth's cells by dimension: what takes some seconds, and the factor on a mesh that has nearly as many already.
CELLS = {
    "few solves": ({2: 16_000, 3: 28_000}, 4),
    "many loads": ({2: 12_000, 3: 20_000}, 3),
    "many materials": ({2: 8_000, 3: 8_000}, 2),
    "many shapes": ({2: 10_000, 3: 16_000}, 3),
}
MOST_CELLS = {2: 200_000, 3: 60_000}
# A grid with a smooth answer is refined at least twice if that leaves so few cells. Once would bound the model's error.
SMOOTH_CELLS = {2: 60_000, 3: 30_000}
TRUTH_MEMORY = 4  # A large ground truth, with scikit-fem's matrices, takes so many times the memory of one solve.
PILOTS = 32
ROUGH = 8  # held-out queries that measure the truth's error, where each costs much


@dataclass(frozen=True)
class Sets:
    training: Samples
    validation: Samples
    test: Samples
    truth: str
    ranges: dict[str, Range]
    levels: Levels | None = None
    rough: Truths | None = None  # the coarse level's answers for the first of the test queries
    fresh: Callable[[], Samples] | None = None
    interrupted: bool = False


def closed_form(d: Discretisation, truth: Truth | None) -> list[Expression]:
    """A formula for each component, if that is what the truth is."""
    if not isinstance(truth, str | list | tuple):
        return []
    texts = [truth] if isinstance(truth, str) else truth
    if len(texts) != d.width:
        raise InputError(f"truth needs {d.width} formulas for this problem, one for each component.")
    return [Expression(text, "truth", d.case.parameters) for text in texts]


def _levels(structure: Structure, truth: Truth | None, draws: Draws, many: bool, own: bool, deadline: float) -> Levels:
    d, pilots = structure.discretisation, draws.plain(PILOTS)
    dim = d.mesh.dimension
    # A range that leads to a bad material or shape is refused before any solve.
    system_of(fittings_of(structure, pilots)) if d.case.moves else d.system(d.queries(pilots))
    if closed_form(d, truth):  # only its stress needs a mesh
        return uniform_levels(d.case, int(2**dim * len(d.mesh.cells) <= MOST_CELLS[dim]), pilots)
    needed = TRUTH_MEMORY * solve_bytes(d.case, order=2)
    require_memory(needed, f"{d.case.at}Training on {len(d.mesh.cells):,} cells", "Use a coarser mesh.")
    if truth is not None:
        return uniform_levels(d.case, truth, pilots)
    kinds = {"many shapes": d.case.moves, "many materials": draws.random_material, "many loads": many}
    cells, factor = CELLS[next((kind for kind, holds in kinds.items() if holds), "few solves")]
    budget = min(max(cells[dim], factor * len(d.mesh.cells)), MOST_CELLS[dim])
    times = max(round(math.log(budget / len(d.mesh.cells), 2**dim)), 0)
    if pixels := finest(d.case):
        return pixel_levels(d.case, pixels, times)
    # A smooth answer's vertex values are far better from a finer grid, with no noise to hide the CNN's gain.
    smooth = own and not d.case.moves and d.uniform and is_structured(d.mesh) and not places_of(d.case).singular.any()
    if smooth and len(d.mesh.cells) * 4**dim <= SMOOTH_CELLS[dim]:
        times = max(times, 2)
    if smooth and len(d.mesh.cells) * 2 ** (dim * times) <= MOST_CELLS[dim]:
        return uniform_levels(d.case, times, pilots)
    levels = graded_levels(d.case, budget, pilots, deadline)
    if own:
        return refined_at_hot_spots(levels, [_default_query(d, pilots[0]), *pilots], deadline)
    # Each generic load has a peak of its own, so those are worth refining only where nothing else was.
    return refined_at_hot_spots(levels, pilots, deadline) if levels.fine.is_unrefined else levels


def _default_query(d: Discretisation, pilot: Query) -> Query:
    """Give the query that a user is likeliest to ask: the defaults of the loads' numbers, with a pilot's body."""
    case = d.case
    defaults = {name: p.usual for name, p in case.parameters.items() if not p.field and name not in case.body_names}
    return {**pilot, **defaults}


def computed_sets(
    structure: Structure,
    recipe: Recipe,
    truth: Truth | None,
    generic: Family | None,
    seed: int,
    deadline: float,
    bars: Progress,
    workers: int,
    scheduler: str | None,
) -> Sets:
    """Draw the queries and solve them."""
    d = structure.discretisation
    formulas, linear = closed_form(d, truth), is_linear_family(d)
    pilots, *draws = (Draws(d, seed, stream, generic) for stream in (4, 1, 2, 3))
    task = bars.add_task("Ground truth", total=sum(recipe.samples), note="refining")
    many = bool(recipe.fixed_steps) or not linear
    levels = _levels(structure, truth, pilots, many, generic is None, (2 * perf_counter() + deadline) / 3)
    bars.update(task, note=f"{len(levels.fine.case.mesh.cells):,} cells")
    oracle, (count, *others) = Oracle(d, levels.fine, formulas), recipe.samples
    if recipe.shapes:
        plans = zip(draws, recipe.samples, recipe.shapes, (None, 0, 2), strict=True)
        queries = [own.shaped(size, shapes, corners) for own, size, shapes, corners in plans]
    else:
        queries = [(draws[0].plain if recipe.fixed_steps else draws[0].spanning)(count)]
        queries += [own.held_out(size, shared=not linear) for own, size in zip(draws[1:], others, strict=True)]
    fittings = [fittings_of(structure, own) if structure.tailoring else [] for own in queries]
    run = partial(run_in_order, oracle, workers=workers, scheduler=scheduler)
    truths, interrupted = solve_sets(queries, run, deadline, partial(bars.advance, task))
    training, validation, test = (
        solved(d, asked[: found.values.shape[1]], found, fitted[: found.values.shape[1]] or None)
        for asked, found, fitted in zip(queries, truths, fittings, strict=True)
    )
    if not all(np.abs(samples.values).sum() for samples in (training, validation, test)):
        raise InputError(f"{d.case.at}the answer is zero throughout, so there is nothing to learn. Add a load.")

    def fresh() -> Samples:
        more = draws[0].plain(count)
        return solved(d, more, oracle(more, stress=False))

    rough = Oracle(d, levels.coarse, formulas, own=True)(
        test.queries[: ROUGH if recipe.shapes or d.case.images else CHUNK]
    )
    ranges = {name: (p.low, p.high) for name, p in d.case.parameters.items() if not p.field}
    description = "a closed form" if formulas else levels.description
    return Sets(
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
