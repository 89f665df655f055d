"""`train`: from a problem to a model with its report."""

import math
import time
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from rich.progress import Progress
from threadpoolctl import threadpool_limits

from nhcs_fem.analysis.static import get_static_solver
from nhcs_fem.case.problem import Problem, problem_with_case
from nhcs_fem.case.tables import check_choice
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.learning.data.datasets import Datasets, GroundTruthSpec, generate_datasets
from nhcs_fem.learning.data.images import few_files_warnings
from nhcs_fem.learning.data.measurements import split_measurements
from nhcs_fem.learning.data.proxy_families import choose_proxy_family
from nhcs_fem.learning.finishing import describe_failure, finished_model
from nhcs_fem.learning.fit.checkpoint import BestCheckpoint
from nhcs_fem.learning.fit.stars import fit_stars
from nhcs_fem.learning.geometry.model_geometry import ModelGeometry
from nhcs_fem.learning.incremental_metrics import evaluate_incremental_analysis
from nhcs_fem.learning.model import Model
from nhcs_fem.learning.recipes import RECIPES, Recipe, beyond_the_paper, data_recipe
from nhcs_fem.utils.errors import InputError, check_whole_number
from nhcs_fem.utils.executors import check_executor
from nhcs_fem.utils.progress import make_progress_display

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
    truth: GroundTruthSpec | None = None,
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
    classical, name = get_static_solver(problem), check_choice(recipe, RECIPES, "recipe")
    if not isinstance(corrector, bool | np.bool_ | None):
        raise InputError(f"corrector must be True, False or None, not {corrector!r:.60}.")
    if not isinstance(any_load, bool | np.bool_):
        raise InputError(f"any_load must be True or False, not {any_load!r:.60}.")
    if data is not None and (truth is not None or name != "default" or corrector or any_load):
        raise InputError(
            "Training on data takes neither a truth nor another recipe, nor the corrector, nor any load."
        )
    if any_load and (name != "default" or isinstance(truth, str | list | tuple)):
        raise InputError(
            "Training for any load takes neither another recipe nor a closed form as its truth."
        )
    if problem.case.is_incremental and (
        data is not None or name != "default" or corrector or isinstance(truth, str | list | tuple)
    ):
        raise InputError(
            f"{problem.case.message_prefix}a transient or nonlinear case is trained by the default recipe, on scikit-fem. "
            "It takes no data, closed form or corrector."
        )
    if data is not None and problem.case.moves:
        raise InputError(
            f"{problem.case.message_prefix}training on data fits the material of one shape. Remove move."
        )
    if (data is not None or name != "default") and (
        feature := beyond_the_paper(classical.discretisation)
    ):
        recipe = "training on data" if data is not None else "the paper's recipe"
        raise InputError(
            f"{problem.case.message_prefix}{recipe} cannot be combined with {feature}. Take the default recipe."
        )
    if corrector and problem.mesh.is_surface_in_space:
        raise InputError(
            f"{problem.mesh.name} is a curved surface, which has no raster. Leave the corrector out."
        )
    corrector = None if corrector is None else bool(corrector)
    chosen = RECIPES[name](classical, corrector, bool(any_load)) if data is None else data_recipe()
    return train_by(
        chosen, problem, seed, minutes, truth, data, device, workers, scheduler, progress
    )


def train_by(recipe: Recipe, problem: Problem, *arguments: Any, **options: Any) -> Model:
    """`train`, for any recipe."""
    return trained_with_sets(recipe, problem, *arguments, **options)[0]


def trained_with_sets(
    recipe: Recipe,
    problem: Problem,
    seed: int = 0,
    minutes: float | None = None,
    truth: GroundTruthSpec | None = None,
    data: Any = None,
    device: str = "cpu",
    workers: int = 1,
    scheduler: str | None = None,
    progress: bool = False,
) -> tuple[Model, Datasets]:
    """A model, and the samples that it came from."""
    started, case, seed = time.perf_counter(), problem.case, check_whole_number(seed, "A seed", 0)
    if minutes is not None and (
        isinstance(minutes, bool) or not isinstance(minutes, Real) or not minutes > 0
    ):
        raise InputError(f"minutes must be a positive number, not {minutes!r}.")
    if not get_static_solver(problem).discretisation.free_dofs.any():
        raise InputError(
            f"{case.message_prefix}every unknown is held, so there is nothing to learn. Refine the mesh."
        )
    if data is None and not recipe.any_load:
        case.require_varying_parameter(
            "family to train on", ", train for any load, or solve this one case with the reference"
        )
    if device != "cpu":
        from nhcs_fem.learning.network.network import check_device

        check_device(device)
    workers, limit = (
        check_executor(workers, scheduler),
        math.inf if minutes is None else 60 * float(minutes),
    )
    generic = choose_proxy_family(problem, recipe.any_load, seed)
    share = STEPPED_SHARE if case.is_incremental else 1
    family = problem_with_case(problem, generic.case) if generic else problem
    structure = ModelGeometry(
        get_static_solver(family, curved_geometry=recipe.full),
        recipe.fixed_steps,
        None,
        recipe.tailoring,
    )
    d = structure.discretisation
    # The dense work is in small pieces, and BLAS's idle threads would spin against the kernels'.
    with make_progress_display(progress) as bars, threadpool_limits(1, "blas"):
        if data is None:
            sets = generate_datasets(
                structure,
                recipe,
                truth,
                generic,
                seed,
                started + share * TRUTH_SHARE * limit,
                bars,
                workers,
                scheduler,
            )
        else:
            sets = _measured(d, data, seed)
        keeper = BestCheckpoint(structure, sets.validation, started)
        notes = []
        interrupted = sets.was_interrupted
        try:
            if not interrupted:
                deadline = started + share * FITTING_SHARE * limit
                _fit(keeper, recipe, sets, not case.is_incremental, seed, device, bars, deadline)
        except KeyboardInterrupt:
            interrupted = True
        except InputError:
            raise
        except Exception as error:  # Minutes of work are at stake, whatever the cause.
            notes.append(
                f"Training stopped early, at {describe_failure(error)}; this is the best model so far."
            )
        if interrupted:
            notes.append("Training was interrupted; this is the best model so far.")
        notes += few_files_warnings(case) if data is None else []
        if keeper.timed_out:
            notes.append("The time limit shortened training; this is the best model so far.")
        if recipe.force_corrector and not keeper.best.convolves:
            notes.append(
                "No weights with the CNN had converged by the end, so this model is without it."
            )
        learned = finished_model(problem, family, keeper, recipe, sets, notes)
        if case.is_incremental and sets.levels:
            learned = evaluate_incremental_analysis(
                problem, learned, sets.levels, seed, bars, started + limit * (not interrupted)
            )
    useless = "This model does not beat linear elements on held-out samples: solve without it."
    warnings = learned.report.warnings + (useless,) * (not learned.report.beats_linear)
    report = replace(learned.report, seconds=time.perf_counter() - started, warnings=warnings)
    return Model(problem, replace(learned, report=report)), sets


def _measured(d: Discretisation, data: Any, seed: int) -> Datasets:
    training, held_out = split_measurements(d, data, seed)
    if not all(np.nansum(np.abs(samples.values)) for samples in (training, held_out)):
        raise InputError(
            f"{d.case.message_prefix}the answer is zero throughout, so there is nothing to learn. Add a load."
        )
    numbers = d.check_queries(training.queries + held_out.queries).numbers
    ranges = {name: (float(values.min()), float(values.max())) for name, values in numbers.items()}
    return Datasets(training, held_out, held_out, "the data that stopped the fit", ranges)


def _fit(
    keeper: BestCheckpoint,
    recipe: Recipe,
    sets: Datasets,
    steady: bool,
    seed: int,
    device: str,
    bars: Progress,
    deadline: float,
) -> None:
    start = keeper.best
    if recipe.star_steps:
        now = time.perf_counter()
        until = (
            now + STARS_SHARE * (deadline - now)
            if recipe.stages or recipe.scanner_steps
            else deadline
        )
        some = (
            sets.training[np.arange(min(len(sets.training), BEFORE_SCANNER))]
            if recipe.scanner_steps
            else sets.training
        )
        start = fit_stars(keeper, some, recipe.star_steps, bars, until)
    if recipe.scanner_steps:
        from nhcs_fem.learning.fit.encoder import fit_scanner

        fit_scanner(
            keeper,
            sets.training,
            recipe.scanner_steps,
            steady,
            recipe.force_corrector,
            seed,
            device,
            bars,
            deadline,
        )
    if recipe.stages:
        from nhcs_fem.learning.fit.trainer import run_phases

        run_phases(
            keeper,
            start,
            recipe,
            sets.training,
            sets.draw_fresh_samples,
            seed,
            device,
            bars,
            deadline,
        )
