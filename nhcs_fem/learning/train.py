"""Training, from a problem to a model with its report: make the data, fit, and evaluate."""

import gc
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from rich.progress import Progress
from threadpoolctl import threadpool_limits

from nhcs_fem.analysis.static import get_static_solver
from nhcs_fem.case.problem import Problem, problem_with_case
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.learning.data.datasets import Datasets, GroundTruthSpec, generate_datasets
from nhcs_fem.learning.data.images import few_files_warnings
from nhcs_fem.learning.data.measurements import Measurements, split_measurements
from nhcs_fem.learning.data.proxy_families import choose_proxy_family
from nhcs_fem.learning.finishing import describe_failure, finish_model
from nhcs_fem.learning.fit.checkpoint import BestCheckpoint
from nhcs_fem.learning.incremental_metrics import evaluate_incremental_analysis
from nhcs_fem.learning.model import Model
from nhcs_fem.learning.recipes import Recipe
from nhcs_fem.learning.training_options import TimeBudget, choose_recipe
from nhcs_fem.utils.errors import InputError, check_whole_number
from nhcs_fem.utils.executors import check_executor
from nhcs_fem.utils.progress import make_progress_display

# The ground truth, and then the fit, must end when these fractions of a time limit are spent.
GROUND_TRUTH_FRACTION = 0.5
FITTING_FRACTION = 0.9
# Both end this much sooner if a transient or nonlinear analysis must be evaluated after them.
INCREMENTAL_FRACTION = 0.6


def train(
    problem: Problem,
    *,
    seed: int = 0,
    minutes: float | None = None,
    recipe: str = "default",
    truth: GroundTruthSpec | None = None,
    data: Measurements | None = None,
    device: str = "cpu",
    workers: int = 1,
    scheduler: str | None = None,
    progress: bool = True,
    corrector: bool | None = None,
    any_load: bool = False,
) -> Model:
    """Train a surrogate that solves the problem for any values of its parameters.

    The model learns from a *ground truth*: scikit-fem's quadratic elements on the curved part, on a
    mesh that is refined where the stress needs it. Ctrl-C keeps the best model so far.

    Parameters
    ----------
    problem
        The problem. Its parameters' ranges define the family of queries to train on.
    seed
        Chooses the samples and the initial weights.
    minutes
        A time limit, after which the best model so far is returned.
    recipe
        "default", or "paper" for the paper's own configuration.
    truth
        The number of uniform refinements of the ground truth's mesh, or a closed-form solution as
        a formula, with one for each component.
    data
        Measurements to fit in place of a ground truth. They are a CSV file, a list of
        `(parameters, values)`, or a list of `(parameters, positions, readings)`.
    device
        The torch device on which a CNN is trained.
    workers, scheduler
        The number of processes that solve the ground truth, or the address of a Dask scheduler.
    progress
        Whether to show progress bars.
    corrector
        True insists on the CNN, and False leaves it out. By default it is kept where it pays.
    any_load
        Whether to train for any load on this mesh, with these supports and materials.

    Returns
    -------
    Model
        The trained model. Its `report` gives its errors on samples that it was not fitted to.

    Raises
    ------
    InputError
        If the problem has nothing to learn, or the arguments cannot be combined.

    Examples
    --------
    >>> import skfem
    >>> import nhcs_fem as nhcs
    >>> problem = nhcs.Poisson(
    ...     skfem.MeshTri().refined(3),
    ...     parameters={"a": {"range": [1, 2]}},
    ...     domain={"source": "a * 2 * pi^2 * sin(pi * x) * sin(pi * y)"},
    ...     boundary={"all": {"value": 0}},
    ... )
    >>> exact = "a * sin(pi * x) * sin(pi * y)"
    >>> model = nhcs.train(problem, truth=exact, corrector=False, progress=False)
    >>> model.report.beats_linear
    True
    >>> round(float(model.solve({"a": 1.5}).values.max()), 3)
    1.5
    """
    chosen_recipe = choose_recipe(
        problem,
        recipe,
        corrector=corrector,
        any_load=any_load,
        truth=truth,
        has_measurements=data is not None,
    )
    run = run_training(
        chosen_recipe,
        problem,
        seed=seed,
        minutes=minutes,
        truth=truth,
        data=data,
        device=device,
        workers=workers,
        scheduler=scheduler,
        progress=progress,
    )
    return run.model


class TrainingRun(NamedTuple):
    """A trained model, and the samples that it came from."""

    model: Model
    datasets: Datasets


def run_training(
    recipe: Recipe,
    problem: Problem,
    *,
    seed: int = 0,
    minutes: float | None = None,
    truth: GroundTruthSpec | None = None,
    data: Measurements | None = None,
    device: str = "cpu",
    workers: int = 1,
    scheduler: str | None = None,
    progress: bool = False,
) -> TrainingRun:
    """Train by any recipe. The other arguments are those of `train`."""
    seed = check_whole_number(seed, "A seed", 0)
    budget = TimeBudget.of_minutes(minutes, start_time=time.perf_counter())
    _check_trainable(problem, needs_family=data is None and not recipe.any_load, device=device)
    workers = check_executor(workers, scheduler)
    case = problem.case
    time_fraction = INCREMENTAL_FRACTION if case.is_incremental else 1

    # A model for any load, or for a transient or nonlinear case, is trained on a stand-in: a family
    # of steady, linear problems on the same mesh.
    proxy_family = choose_proxy_family(problem, recipe.any_load, seed)
    family = problem_with_case(problem, proxy_family.case) if proxy_family else problem
    geometry = recipe.model_type.build_geometry(family)

    # The dense work is in small pieces, and BLAS's idle threads would spin against the kernels'.
    with make_progress_display(progress) as display, threadpool_limits(1, "blas"):
        # 1. Make the data.
        if data is None:
            datasets = generate_datasets(
                geometry,
                recipe,
                ground_truth=truth,
                proxy_family=proxy_family,
                seed=seed,
                deadline=budget.deadline(time_fraction * GROUND_TRUTH_FRACTION),
                progress=display,
                workers=workers,
                scheduler=scheduler,
            )
        else:
            datasets = _measured_datasets(geometry.discretisation, data, seed)

        # 2. Fit the weights.
        checkpoint = BestCheckpoint(
            recipe.model_type, geometry, datasets.validation, budget.start_time
        )
        fit = _FitOutcome(was_interrupted=True)
        if not datasets.was_interrupted:
            deadline = budget.deadline(time_fraction * FITTING_FRACTION)
            fit = _fit_safely(
                checkpoint, recipe, datasets, problem, seed, device, display, deadline
            )
        notes = fit.notes()
        if data is None:
            notes += few_files_warnings(case)
        notes += _notes_on_checkpoint(checkpoint, recipe)

        # 3. Fit the stress read-out, and evaluate the model on the test set.
        state = finish_model(problem, family, checkpoint, recipe, datasets, notes)
        if case.is_incremental and datasets.levels:
            deadline = budget.start_time if fit.was_interrupted else budget.deadline(1)
            state = evaluate_incremental_analysis(
                problem, state, datasets.levels, seed, display, deadline
            )

    warnings = state.report.warnings
    if not state.report.beats_linear:
        warnings += (
            "This model does not beat linear elements on held-out samples: solve without it.",
        )
    seconds = time.perf_counter() - budget.start_time
    report = replace(state.report, seconds=seconds, warnings=warnings)
    return TrainingRun(Model(problem, replace(state, report=report)), datasets)


def _check_trainable(problem: Problem, needs_family: bool, device: str) -> None:
    """Refuse at once what would otherwise fail after the ground truth had been solved."""
    if not get_static_solver(problem).discretisation.free_dofs.any():
        raise InputError(
            f"{problem.case.message_prefix}every degree of freedom is fixed, so there is nothing "
            "to learn. Refine the mesh."
        )
    if needs_family:
        problem.case.require_varying_parameter(
            "family to train on", ", train for any load, or solve this one case with the reference"
        )
    if device != "cpu":
        from nhcs_fem.learning.fit.stages import check_device  # This imports torch, which is slow.

        check_device(device)


def _measured_datasets(discretisation: Discretisation, data: Measurements, seed: int) -> Datasets:
    """Split measurements in two. The held-out part both stops the fit and measures it."""
    training, held_out = split_measurements(discretisation, data, seed)
    if not all(np.nansum(np.abs(samples.values)) for samples in (training, held_out)):
        raise InputError(
            f"{discretisation.case.message_prefix}the answer is zero throughout, so there is "
            "nothing to learn. Add a load."
        )
    numbers = discretisation.check_queries(training.queries + held_out.queries).numbers
    ranges = {name: (float(values.min()), float(values.max())) for name, values in numbers.items()}
    return Datasets(
        training=training,
        validation=held_out,
        test=held_out,
        description="the data that stopped the fit",
        parameter_ranges=ranges,
    )


class _FitOutcome(NamedTuple):
    """Why the fit ended early, if it did."""

    was_interrupted: bool = False
    failure: str | None = None

    def notes(self) -> list[str]:
        """Return the report's warnings about it."""
        if self.was_interrupted:
            return ["Training was interrupted; this is the best model so far."]
        if self.failure:
            return [f"Training stopped early, at {self.failure}; this is the best model so far."]
        return []


def _fit_safely(
    checkpoint: BestCheckpoint,
    recipe: Recipe,
    datasets: Datasets,
    problem: Problem,
    seed: int,
    device: str,
    progress: Progress,
    deadline: float,
) -> _FitOutcome:
    """Fit the weights. Minutes of work are at stake, so a failure leaves the best ones so far."""
    try:
        # Importing torch makes a great many objects that all stay alive. Looking for garbage among
        # them would take a quarter of the import's time.
        with _without_garbage_collection():
            from nhcs_fem.learning.fit.stages import fit_weights

        fit_weights(
            checkpoint,
            recipe,
            datasets,
            is_steady_and_linear=not problem.case.is_incremental,
            seed=seed,
            device=device,
            progress=progress,
            deadline=deadline,
        )
    except KeyboardInterrupt:
        return _FitOutcome(was_interrupted=True)
    except InputError:
        raise
    except Exception as error:
        return _FitOutcome(failure=describe_failure(error))
    return _FitOutcome()


@contextmanager
def _without_garbage_collection() -> Iterator[None]:
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _notes_on_checkpoint(checkpoint: BestCheckpoint, recipe: Recipe) -> list[str]:
    notes = []
    if checkpoint.timed_out:
        notes.append("The time limit shortened training; this is the best model so far.")
    if recipe.force_corrector and not checkpoint.weights.has_cnn:
        notes.append(
            "No weights with the CNN had converged by the end, so this model is without it."
        )
    return notes
