"""`train`: from a problem to a model with its report."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
from rich.progress import Progress

from nhcs_fem.analysis.static import static
from nhcs_fem.case.formulas.parameters import Sampler
from nhcs_fem.case.problem import Problem
from nhcs_fem.case.tables import choice
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.learning.serving.guards import Guards, Range
from nhcs_fem.learning.serving.model import Model
from nhcs_fem.learning.serving.model_file import Learned
from nhcs_fem.learning.serving.preconditioner import central_coefficients
from nhcs_fem.learning.serving.query import QueryPath
from nhcs_fem.learning.serving.report import Epoch, Report
from nhcs_fem.learning.serving.structure import Structure, Weights
from nhcs_fem.learning.training.measurements import measured_sets
from nhcs_fem.learning.training.recipes import RECIPES, Recipe, data_recipe
from nhcs_fem.learning.training.samples import Oracle, Samples, Truth, draw_sets, solved
from nhcs_fem.support.errors import InputError
from nhcs_fem.support.executors import check_executor
from nhcs_fem.support.progress import progress_bars

TRUTH_SHARE, FITTING_SHARE = 0.5, 0.95  # of a time limit, by when each must end


@dataclass(frozen=True)
class _Sets:
    training: Samples
    validation: Samples
    test: Samples
    truth: str
    ranges: dict[str, Range]
    fresh: Callable[[], Samples] | None = None
    interrupted: bool = False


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
) -> Model:
    """Train a model for the problem's family of queries. Ctrl-C or `minutes` keeps the best one so far.

    It learns from scikit-fem's quadratic elements on the mesh refined `truth` times, from a closed form
    if `truth` is a formula, or from `data`: a CSV file, or a list of `(parameters, values)` or
    `(parameters, positions, readings)`.
    """
    classical = static(problem)
    name = choice(recipe, RECIPES, "recipe")
    if data is not None and (truth is not None or name != "default"):
        raise InputError("Training on data takes neither a truth nor another recipe.")
    chosen = RECIPES[name](classical) if data is None else data_recipe()
    return train_by(chosen, problem, seed, minutes, truth, data, device, workers, scheduler, progress)


def train_by(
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
) -> Model:
    """`train`, for any recipe."""
    started, d = time.perf_counter(), static(problem).discretisation
    if minutes is not None and (isinstance(minutes, bool) or not isinstance(minutes, Real) or not minutes > 0):
        raise InputError(f"minutes must be a positive number, not {minutes!r}.")
    if not d.free.any():
        raise InputError(f"{d.case.at}every unknown is held, so there is nothing to learn. Refine the mesh.")
    workers = check_executor(workers, scheduler)
    samplers = [Sampler(d.case.parameters, seed, stream) for stream in (1, 2, 3)]
    limit, notes = math.inf if minutes is None else 60 * float(minutes), []
    sets = None if data is None else _measured(d, data, seed)

    import torch

    from nhcs_fem.learning.network.network import seeded_network
    from nhcs_fem.learning.training.trainer import Trainer

    structure = Structure(static(problem), recipe.fixed_steps)
    # The caller may be in no_grad or inference mode, where nothing would be learned.
    with torch.inference_mode(False), torch.enable_grad(), progress_bars(progress) as bars:
        network = seeded_network(structure, int(seed), device)
        sets = sets or _computed(
            d, recipe, Oracle(d, truth), samplers, started + TRUTH_SHARE * limit, bars, workers, scheduler
        )
        if not all(np.nansum(np.abs(s.values)) for s in (sets.training, sets.validation, sets.test)):
            raise InputError(f"{d.case.at}the answer is zero throughout, so there is nothing to learn. Add a load.")
        trainer = Trainer(structure, network, recipe, sets.training, sets.validation, sets.fresh, seed)
        if sets.interrupted or not trainer.run(bars, started, started + FITTING_SHARE * limit):
            notes.append("Training was interrupted; this is the best model so far.")
    if trainer.hurried:
        notes.append("The time limit shortened training; this is the best model so far.")
    return Model(problem, _judged(structure, trainer.best, recipe, sets, trainer.history, notes, started))


def _measured(d: Discretisation, data: Any, seed: int) -> _Sets:
    training, held_out = measured_sets(d, data, seed)
    numbers = d.queries(training.queries + held_out.queries).numbers
    ranges = {name: (float(values.min()), float(values.max())) for name, values in numbers.items()}
    return _Sets(training, held_out, held_out, "the data that stopped the fit", ranges)


def _computed(
    d: Discretisation,
    recipe: Recipe,
    oracle: Oracle,
    samplers: list[Sampler],
    deadline: float,
    bars: Progress,
    workers: int,
    scheduler: str | None,
) -> _Sets:
    parameters = d.case.parameters
    d.case.require_family("family to train on", ", or solve this one case with the reference")
    task = bars.add_task("Ground truth", total=sum(recipe.samples), note="")
    sets, interrupted = draw_sets(
        d, oracle, samplers, recipe.samples, deadline, lambda count: bars.advance(task, count), workers, scheduler
    )

    def fresh() -> Samples:
        queries: list[Any] = samplers[0].draw(recipe.samples[0])
        return solved(d, queries, [oracle(queries)])

    ranges = {name: (p.low, p.high) for name, p in parameters.items() if not p.length}
    return _Sets(
        sets[0], sets[1], sets[2], oracle.description, ranges, fresh if recipe.fixed_steps else None, interrupted
    )


def _judged(
    structure: Structure,
    weights: Weights,
    recipe: Recipe,
    sets: _Sets,
    history: list[Epoch],
    notes: list[str],
    started: float,
) -> Learned:
    """Measure the weights on the test set, beside linear elements."""
    d, test = structure.discretisation, sets.test
    path = QueryPath(structure, weights, central_coefficients(d))
    answers, validated = path.solve(test.system), path.solve(sets.validation.system)
    linear = np.column_stack([structure.classical.outcome(test.system[[i]]).values for i in range(len(test))])
    errors = test.errors(np.where(answers.steps > 0, answers.values.T, linear))
    linear_errors = test.errors(linear)
    if not answers.steps.all():
        notes.append(
            f"The learned iteration failed on {(answers.steps == 0).sum()} held-out samples, which count with the "
            "classical answer."
        )
    corrections = np.concatenate([a.corrections[a.steps > 0] for a in (answers, validated)])
    guards = Guards.of(structure, d.queries(sets.training.queries), sets.ranges, corrections)
    median, worst, linear_median, linear_worst = (
        float(f(e)) for e in (errors, linear_errors) for f in (np.median, np.max)
    )
    report = Report(
        recipe.name, sets.truth, len(errors), median, worst, linear_median, linear_worst, bool(weights.layers),
        time.perf_counter() - started, tuple(notes), tuple(history),
    )  # fmt: skip
    if not report.beats_linear:
        useless = "This model does not beat linear elements on held-out samples: solve without it."
        report = replace(report, warnings=(*notes, useless))
    return Learned(structure, weights, guards, report)
