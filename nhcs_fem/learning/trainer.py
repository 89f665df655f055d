"""Running a recipe's stages, and keeping the weights that validate best."""

import copy
import math
import time
from collections.abc import Callable, Iterator

import numpy as np
import torch
from rich.progress import Progress

from nhcs_fem.learning.losses import Objective
from nhcs_fem.learning.network import Network
from nhcs_fem.learning.preconditioner import central_coefficients
from nhcs_fem.learning.query import QueryPath
from nhcs_fem.learning.recipes import Recipe, Stage
from nhcs_fem.learning.report import Epoch
from nhcs_fem.learning.samples import Samples
from nhcs_fem.learning.structure import Structure

WEIGHT_DECAY = 1e-5
WARM_UP = 0.1  # of a stage
# Steps between rebuilding P from the moving stars: when the fit moves them fast, when samples share
# a few P, and when each has its own.
REFRESH_FITTING, REFRESH_SHARED, REFRESH_OWN = 2, 50, 1000


class Trainer:
    """`best` is a whole, validated model at every moment, so training can stop at any."""

    def __init__(
        self,
        structure: Structure,
        network: Network,
        recipe: Recipe,
        training: Samples,
        validation: Samples,
        fresh: Callable[[], Samples] | None,
        seed: int,
    ) -> None:
        self._structure, self._network, self._recipe = structure, network, recipe
        self._training, self._validation, self._fresh = training, validation, fresh
        self._objective = Objective(structure, network, training)
        self._centre, self._random = (central_coefficients(structure.discretisation), np.random.default_rng(seed))
        self.history: list[Epoch] = []
        self.hurried = False  # whether the time limit cut a stage short
        self._keep(self._validate())

    def _path(self) -> QueryPath:
        return QueryPath(self._structure, self._network.weights(), self._centre, len(self._training))

    def _validate(self) -> float:
        """The geometric mean of the errors; infinite if any query fails."""
        answers = self._path().solve(self._validation.system)
        if not answers.steps.all():
            return math.inf
        return float(np.exp(np.log(self._validation.errors(answers.values.T) + 1e-30).mean()))

    def _keep(self, error: float) -> None:
        self._state = copy.deepcopy(self._network.state_dict()), self._network.corrects
        self.best, self._best_error = self._network.weights(), error

    def run(self, bars: Progress, started: float, deadline: float) -> bool:
        """Give each stage its share of the time until the `deadline`. Return False if Ctrl-C ended it."""
        try:
            self._run(bars, started, deadline)
        except KeyboardInterrupt:
            return False
        return True

    def _run(self, bars: Progress, started: float, deadline: float) -> None:
        stages = [s for s in self._recipe.stages if self._network.corrector or not s.adds_corrector]
        costs = [stage.epochs * stage.batches * stage.phase for stage in stages]
        for number, stage in enumerate(stages):
            state, error = self._state, self._best_error
            self._stage(stage, bars, started, (deadline - time.perf_counter()) * costs[number] / sum(costs[number:]))
            if self._recipe.fixed_steps is None:  # the paper carries on from its last weights
                values, self._network.corrects = (
                    self._state if error >= stage.gain_to_build_on * self._best_error else state
                )
                self._network.load_state_dict(values)

    def _stage(self, stage: Stage, bars: Progress, started: float, seconds: float) -> None:
        network, began, total = self._network, time.perf_counter(), stage.epochs * stage.batches
        network.corrects |= stage.adds_corrector
        groups = [{"params": network.group(name), "lr": rate, "peak": rate} for name, rate in stage.rates.items()]
        network.requires_grad_(False)
        for name in stage.rates:
            for parameter in network.group(name):
                parameter.requires_grad_(True)
        if not any(group["params"] for group in groups):
            return
        paper = self._recipe.fixed_steps is not None
        optimiser = torch.optim.AdamW(
            groups, betas=(0.9, 0.999 if paper else 0.99), weight_decay=WEIGHT_DECAY, fused=True
        )
        plateau = stage.plateau and torch.optim.lr_scheduler.ReduceLROnPlateau(
            optimiser,
            factor=stage.plateau.factor,
            patience=stage.plateau.patience,
            threshold=stage.plateau.threshold,
            min_lr=stage.plateau.floor,
        )
        shared = self._structure.classical.operator.affine
        refresh = (
            total if paper else REFRESH_FITTING if stage.loss == "misfit" else REFRESH_SHARED if shared else REFRESH_OWN
        )
        task, bar, losses, epochs = (
            bars.add_task(stage.title, total=total, note=""),
            self._best_error / stage.gain,
            [],
            0,
        )
        for step, batch in zip(range(total), self._batches(), strict=False):
            progress = max((step + 1) / total, (time.perf_counter() - began) / max(seconds, 1e-9))
            if step % refresh == 0:
                preconditioner = self._path().preconditioner
            for group in [] if paper else optimiser.param_groups:
                group["lr"] = group["peak"] * min(progress / WARM_UP, (1 + math.cos(math.pi * min(progress, 1))) / 2)
            loss, error = self._objective(stage.loss, batch, preconditioner)
            if math.isfinite(error):
                optimiser.zero_grad()
                loss.backward()
                optimiser.step()
            losses.append(error)
            if progress * stage.epochs >= epochs + 1 - 1e-9:
                epochs, validated = epochs + 1, self._validate()
                self.history.append(
                    Epoch(stage.title, stage.phase, time.perf_counter() - started, float(np.mean(losses)), validated)
                )
                if plateau:
                    plateau.step(np.mean(losses))
                if validated < min(bar, self._best_error):
                    self._keep(validated)
                losses = []
            bars.update(task, completed=min(progress, 1) * total, note=f"best error {self._best_error:.1e}")
            if progress >= 1:
                self.hurried |= step + 1 < total
                break

    def _batches(self) -> Iterator[Samples]:
        while True:
            order = self._random.permutation(len(self._training))
            size = min(self._recipe.batch, len(order))
            yield from (self._training[order[at : at + size]] for at in range(0, len(order) - size + 1, size))
            if self._fresh:
                self._training = self._fresh()
