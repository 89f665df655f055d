"""`train`: from a problem to a model with its report."""

import math
import time
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from rich.progress import Progress
from threadpoolctl import threadpool_limits

from nhcs_fem.analysis.static import static
from nhcs_fem.case.problem import Problem, with_case
from nhcs_fem.case.tables import choice
from nhcs_fem.case.timing import END
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.learning.serving.analyses import with_definite_mass
from nhcs_fem.learning.serving.doubts.guards import Guards
from nhcs_fem.learning.serving.learned import Learned, facts_of
from nhcs_fem.learning.serving.model import Model
from nhcs_fem.learning.serving.readout import ReadOut
from nhcs_fem.learning.serving.report import Report
from nhcs_fem.learning.serving.structure import Structure
from nhcs_fem.learning.training import judge
from nhcs_fem.learning.training.fits.keeper import Keeper
from nhcs_fem.learning.training.fits.readout import fit_readout
from nhcs_fem.learning.training.fits.stars import fit_stars
from nhcs_fem.learning.training.measurements import measured_sets
from nhcs_fem.learning.training.recipes import RECIPES, Recipe, beyond_the_paper, data_recipe
from nhcs_fem.learning.training.rehearsal import rehearsed
from nhcs_fem.learning.training.truth.frozen import family_for
from nhcs_fem.learning.training.truth.scans import few_files
from nhcs_fem.learning.training.truth.sets import Sets, Truth, computed_sets
from nhcs_fem.support.errors import InputError, whole_number
from nhcs_fem.support.executors import check_executor
from nhcs_fem.support.progress import progress_bars

TRUTH_SHARE, FITTING_SHARE = 0.5, 0.9  # of a time limit, by when each must end
STEPPED_SHARE = 0.6  # of those, if a transient or nonlinear analysis must be judged after them
BEFORE_SCANNER = 48  # samples for the stars that the material's CNN then changes
STARS_SHARE = 0.4  # of the time for fitting, if the two phases follow


def train(
    problem: Problem,
    *,
    seed: int = 0,
    minutes: float | None = None,
    recipe: str = "default",
    truth: Truth | None = None,
    data: Any = None,
    device: str = "cpu",
    workers: int = 1,
    scheduler: str | None = None,
    progress: bool = True,
    corrector: bool | None = None,
    any_load: bool = False,
) -> Model:
    """Train a model for the problem's family of queries or, with `any_load`, for its mesh, supports and materials.

    It learns from scikit-fem's quadratic elements on the real part, refined where needed or `truth` times; from a
    closed form if `truth` is a formula; or from `data`: a CSV file, or a list of `(parameters, values)` or
    `(parameters, positions, readings)`. `corrector` insists on the CNN or leaves it out. Ctrl-C or `minutes` keeps the
    best model so far.
    """
    classical, name = static(problem), choice(recipe, RECIPES, "recipe")
    if not isinstance(corrector, bool | np.bool_ | None):
        raise InputError(f"corrector must be True, False or None, not {corrector!r:.60}.")
    if not isinstance(any_load, bool | np.bool_):
        raise InputError(f"any_load must be True or False, not {any_load!r:.60}.")
    if data is not None and (truth is not None or name != "default" or corrector or any_load):
        raise InputError("Training on data takes neither a truth nor another recipe, nor the corrector, nor any load.")
    if any_load and (name != "default" or isinstance(truth, str | list | tuple)):
        raise InputError("Training for any load takes neither another recipe nor a closed form as its truth.")
    if problem.case.stepped and (
        data is not None or name != "default" or corrector or isinstance(truth, str | list | tuple)
    ):
        raise InputError(
            f"{problem.case.at}a transient or nonlinear case is trained by the default recipe, on scikit-fem. "
            "It takes no data, closed form or corrector."
        )
    if data is not None and problem.case.moves:
        raise InputError(f"{problem.case.at}training on data fits the material of one shape. Remove move.")
    if (data is not None or name != "default") and (feature := beyond_the_paper(classical.discretisation)):
        recipe = "training on data" if data is not None else "the paper's recipe"
        raise InputError(f"{problem.case.at}{recipe} cannot be combined with {feature}. Take the default recipe.")
    if corrector and problem.mesh.curved:
        raise InputError(f"{problem.mesh.name} is a curved surface, which has no raster. Leave the corrector out.")
    corrector = None if corrector is None else bool(corrector)
    chosen = RECIPES[name](classical, corrector, bool(any_load)) if data is None else data_recipe()
    return train_by(chosen, problem, seed, minutes, truth, data, device, workers, scheduler, progress)


def train_by(recipe: Recipe, problem: Problem, *arguments: Any, **options: Any) -> Model:
    """`train`, for any recipe."""
    return trained_with_sets(recipe, problem, *arguments, **options)[0]


def trained_with_sets(
    recipe: Recipe,
    problem: Problem,
    seed: int = 0,
    minutes: float | None = None,
    truth: Truth | None = None,
    data: Any = None,
    device: str = "cpu",
    workers: int = 1,
    scheduler: str | None = None,
    progress: bool = False,
) -> tuple[Model, Sets]:
    """A model, and the samples that it came from."""
    started, case, seed = time.perf_counter(), problem.case, whole_number(seed, "A seed", 0)
    if minutes is not None and (isinstance(minutes, bool) or not isinstance(minutes, Real) or not minutes > 0):
        raise InputError(f"minutes must be a positive number, not {minutes!r}.")
    if not static(problem).discretisation.free.any():
        raise InputError(f"{case.at}every unknown is held, so there is nothing to learn. Refine the mesh.")
    if data is None and not recipe.any_load:
        case.require_family("family to train on", ", train for any load, or solve this one case with the reference")
    if device != "cpu":
        from nhcs_fem.learning.network.network import check_device

        check_device(device)
    workers, limit = check_executor(workers, scheduler), math.inf if minutes is None else 60 * float(minutes)
    generic = family_for(problem, recipe.any_load, seed)
    share = STEPPED_SHARE if case.stepped else 1
    family = with_case(problem, generic.case) if generic else problem
    structure = Structure(static(family, real=recipe.full), recipe.fixed_steps, None, recipe.tailoring)
    d, notes = structure.discretisation, []
    # The dense work is in small pieces, and BLAS's idle threads would spin against the kernels'.
    with progress_bars(progress) as bars, threadpool_limits(1, "blas"):
        if data is None:
            sets = computed_sets(
                structure, recipe, truth, generic, seed, started + share * TRUTH_SHARE * limit, bars, workers, scheduler
            )
        else:
            sets = _measured(d, data, seed)
        keeper = Keeper(structure, sets.validation, started)
        own, stopped = None, False
        if sets.rough and sets.levels:
            apart = judge.errors_of(sets.rough, sets.test[np.arange(sets.rough.values.shape[1])], d)
            own = judge.truths_own(apart, sets.levels.shrinking)
        try:
            if sets.interrupted:
                raise KeyboardInterrupt
            _fit(keeper, recipe, sets, not case.stepped, seed, device, bars, started + share * FITTING_SHARE * limit)
        except KeyboardInterrupt:
            stopped = True
            notes.append("Training was interrupted; this is the best model so far.")
        notes += few_files(case) if data is None else []
        if keeper.hurried:
            notes.append("The time limit shortened training; this is the best model so far.")
        if recipe.insists and not keeper.best.convolves:
            notes.append("No weights with the CNN had converged by the end, so this model is without it.")
        learned = _judged(problem, family, keeper, recipe, sets, own, notes)
        if case.stepped and sets.levels:
            learned = rehearsed(problem, learned, sets.levels, seed, bars, started + limit * (not stopped))
    useless = "This model does not beat linear elements on held-out samples: solve without it."
    warnings = learned.report.warnings + (useless,) * (not learned.report.beats_linear)
    report = replace(learned.report, seconds=time.perf_counter() - started, warnings=warnings)
    return Model(problem, replace(learned, report=report)), sets


def _measured(d: Discretisation, data: Any, seed: int) -> Sets:
    training, held_out = measured_sets(d, data, seed)
    if not all(np.nansum(np.abs(samples.values)) for samples in (training, held_out)):
        raise InputError(f"{d.case.at}the answer is zero throughout, so there is nothing to learn. Add a load.")
    numbers = d.queries(training.queries + held_out.queries).numbers
    ranges = {name: (float(values.min()), float(values.max())) for name, values in numbers.items()}
    return Sets(training, held_out, held_out, "the data that stopped the fit", ranges)


def _fit(
    keeper: Keeper, recipe: Recipe, sets: Sets, steady: bool, seed: int, device: str, bars: Progress, deadline: float
) -> None:
    start = keeper.best
    if recipe.star_steps:
        now = time.perf_counter()
        until = now + STARS_SHARE * (deadline - now) if recipe.stages or recipe.scanner_steps else deadline
        some = (
            sets.training[np.arange(min(len(sets.training), BEFORE_SCANNER))] if recipe.scanner_steps else sets.training
        )
        start = fit_stars(keeper, some, recipe.star_steps, bars, until)
    if recipe.scanner_steps:
        from nhcs_fem.learning.training.fits.scanner import fit_scanner

        fit_scanner(keeper, sets.training, recipe.scanner_steps, steady, recipe.insists, seed, device, bars, deadline)
    if recipe.stages:
        from nhcs_fem.learning.training.fits.trainer import run_phases

        run_phases(keeper, start, recipe, sets.training, sets.fresh, seed, device, bars, deadline)


def _judged(
    problem: Problem,
    family: Problem,
    keeper: Keeper,
    recipe: Recipe,
    sets: Sets,
    own: judge.Errors | None,
    notes: list[str],
) -> Learned:
    """Fit the read-out, and measure the whole on the test set."""
    structure, weights, test = keeper.structure, keeper.best, sets.test
    if problem.case.stepped or recipe.any_load:
        weights = with_definite_mass(structure, weights)
    d, path, case = structure.discretisation, keeper.path(weights), problem.case
    readout = fit_readout(path, sets.training, sets.validation) if structure.full else None
    linear = judge.linear_answers(family, test)
    found, corrections = judge.learned_answers(path, ReadOut(d, weights, readout) if readout else None, test)
    if failed := found.count(None):
        notes.append(
            f"The learned iteration failed on {failed} held-out samples, which count with the classical answer."
        )
    answers = [answer or other for answer, other in zip(found, linear, strict=True)]
    ours, theirs = (judge.errors_of(judge.as_truths(some, own is not None), test, d) for some in (answers, linear))
    blank = Report(
        recipe.name, sets.truth, 0, 0, 0, 0, 0, weights.convolves, 0, tuple(notes), tuple(keeper.history),
        any_load=recipe.any_load,
    )  # fmt: skip
    report = judge.with_figures(blank, ours, theirs, own)
    if own and readout and test.stress is not None:
        readout = replace(readout, doubt=judge.cell_doubt(answers, test.stress, ours, own))
    corrections = np.append(corrections, judge.learned_answers(path, None, sets.validation)[1])
    names = case.body_names if recipe.any_load else case.parameters.keys()
    ranges = {name: (p.low, p.high) for name, p in case.parameters.items() if not p.field} | sets.ranges
    guards = Guards.of(structure, d.queries(sets.training.queries), ranges, corrections, names)
    if case.time and not recipe.any_load:
        guards = replace(guards, ranges=guards.ranges | {END: (0, case.time.end)})
    facts = facts_of(case, structure.full, recipe.any_load)
    return Learned(facts, structure.fixed_steps, structure.grid, weights, readout, guards, report, structure.tailoring)
