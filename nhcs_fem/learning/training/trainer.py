"""Running a recipe's stages, and keeping the weights that validate best."""

import copy
import math
import time
from collections.abc import Callable, Iterator

import numpy as np
import torch
from rich.progress import Progress

from nhcs_fem.learning.network.network import Network
from nhcs_fem.learning.serving.preconditioner import central_coefficients
from nhcs_fem.learning.serving.query import QueryPath
from nhcs_fem.learning.serving.report import Epoch
from nhcs_fem.learning.serving.structure import Structure
from nhcs_fem.learning.training.losses import Objective
from nhcs_fem.learning.training.recipes import Recipe, Stage
from nhcs_fem.learning.training.samples import Samples

WEIGHT_DECAY = 1e-5
WARM_UP = 0.1  # of a stage
# Steps between rebuilding P from the moving stars: when the fit moves them fast, when samples share
# a few P, and when each has its own.
REFRESH_FITTING, REFRESH_SHARED, REFRESH_OWN = 2, 50, 1000


class _Descent:
    """AdamW on a stage's groups of parameters: warmed up and annealed, or else cut on plateaus as in the paper."""

    def __init__(self, network: Network, stage: Stage, anneals: bool) -> None:
        network.requires_grad_(False)
        groups = [
            {"params": [parameter.requires_grad_() for parameter in network.group(name)], "lr": rate, "peak": rate}
            for name, rate in stage.rates.items()
        ]
        betas = 0.9, 0.99 if anneals else 0.999
        self._optimiser = torch.optim.AdamW(groups, betas=betas, weight_decay=WEIGHT_DECAY, fused=True)
        self._anneals, self._plateau = anneals, None
        if plateau := stage.plateau:
            self._plateau = torch.optim.lr_scheduler.ReduceLROnPlateau(
                self._optimiser, "min", plateau.factor, plateau.patience, plateau.threshold, min_lr=plateau.floor
            )

    def step(self, loss: torch.Tensor, progress: float) -> None:
        if self._anneals:
            for group in self._optimiser.param_groups:
                group["lr"] = group["peak"] * min(progress / WARM_UP, (1 + math.cos(math.pi * progress)) / 2)
        if loss.requires_grad and loss.isfinite():
            self._optimiser.zero_grad()
            loss.backward()
            self._optimiser.step()

    def end_epoch(self, loss: float) -> None:
        if self._plateau:
            self._plateau.step(loss)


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
        self._centre = central_coefficients(structure.discretisation)
        self._random = np.random.default_rng(seed)
        self._paper = recipe.fixed_steps is not None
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
            if not self._paper:  # the paper carries on from its last weights
                gained = error >= stage.gain_to_build_on * self._best_error
                values, self._network.corrects = self._state if gained else state
                self._network.load_state_dict(values)

    def _stage(self, stage: Stage, bars: Progress, started: float, seconds: float) -> None:
        self._network.corrects |= stage.adds_corrector
        descent = _Descent(self._network, stage, anneals=not self._paper)
        refresh = self._refresh_interval(stage)
        began, total, to_beat = time.perf_counter(), stage.epochs * stage.batches, self._best_error / stage.gain
        task, losses, epochs = bars.add_task(stage.title, total=total, note=""), [], 0
        for step, batch in zip(range(total), self._batches(), strict=False):
            progress = min(max((step + 1) / total, (time.perf_counter() - began) / max(seconds, 1e-9)), 1)
            if step % refresh == 0:
                preconditioner = self._path().preconditioner
            loss, error = self._objective(stage.loss, batch, preconditioner)
            descent.step(loss, progress)
            losses.append(error)
            if progress * stage.epochs >= epochs + 1 - 1e-9:
                mean, validated = float(np.mean(losses)), self._validate()
                self.history.append(Epoch(stage.title, stage.phase, time.perf_counter() - started, mean, validated))
                descent.end_epoch(mean)
                if validated < min(to_beat, self._best_error):
                    self._keep(validated)
                losses, epochs = [], epochs + 1
            bars.update(task, completed=progress * total, note=f"best {self._best_error:.1e}")
            if progress == 1:
                self.hurried |= step + 1 < total
                break

    def _refresh_interval(self, stage: Stage) -> int:
        if self._paper:  # its P is the identity
            return stage.epochs * stage.batches
        if stage.loss == "misfit":
            return REFRESH_FITTING
        return REFRESH_SHARED if self._structure.classical.operator.affine else REFRESH_OWN

    def _batches(self) -> Iterator[Samples]:
        while True:
            order = self._random.permutation(len(self._training))
            size = min(self._recipe.batch, len(order))
            yield from (self._training[order[at : at + size]] for at in range(0, len(order) - size + 1, size))
            if self._fresh:
                self._training = self._fresh()
