"""Running a recipe's stages in torch."""

import copy
import math
import time
from collections.abc import Callable, Iterator

import numpy as np
import torch
from rich.progress import Progress

from nhcs_fem.learning.data.samples import Samples
from nhcs_fem.learning.fit.checkpoint import BestCheckpoint
from nhcs_fem.learning.fit.losses import Objective
from nhcs_fem.learning.geometry.model_geometry import Weights
from nhcs_fem.learning.network.network import Network, seeded_network
from nhcs_fem.learning.recipes import Recipe, Stage

WEIGHT_DECAY = 1e-5
PACE = (
    100  # over the root of the error: the factor on all rates but those of the CNN's inner layers
)
WARM_UP = 0.1  # of a stage
# Steps between rebuilding P from the moving stars: when the fit moves them fast, when samples share
# a few P, and when each has its own.
REFRESH_FITTING, REFRESH_SHARED, REFRESH_OWN = 2, 50, 1000


class _Descent:
    """AdamW on a stage's groups of parameters: warmed up and annealed, or else cut on plateaus as in the paper."""

    def __init__(self, network: Network, stage: Stage, anneals: bool, pace: float) -> None:
        network.requires_grad_(False)
        rates = {
            name: rate * (1 if name == "corrector" else pace) for name, rate in stage.rates.items()
        }
        groups = [
            {
                "params": [parameter.requires_grad_() for parameter in network.group(name)],
                "lr": rate,
                "peak": rate,
            }
            for name, rate in rates.items()
        ]
        betas = 0.9, 0.99 if anneals else 0.999
        self._optimiser = torch.optim.AdamW(
            groups, betas=betas, weight_decay=WEIGHT_DECAY, fused=True
        )
        self._anneals, self._plateau = anneals, None
        if plateau := stage.plateau:
            self._plateau = torch.optim.lr_scheduler.ReduceLROnPlateau(
                self._optimiser,
                "min",
                plateau.factor,
                plateau.patience,
                plateau.threshold,
                min_lr=plateau.floor,
            )

    def step(self, loss: torch.Tensor, progress: float) -> None:
        if self._anneals:
            for group in self._optimiser.param_groups:
                group["lr"] = group["peak"] * min(
                    progress / WARM_UP, (1 + math.cos(math.pi * progress)) / 2
                )
        if loss.requires_grad and loss.isfinite():
            self._optimiser.zero_grad()
            loss.backward()
            self._optimiser.step()

    def end_epoch(self, loss: float) -> None:
        if self._plateau:
            self._plateau.step(loss)


def run_phases(
    keeper: BestCheckpoint,
    start: Weights,
    recipe: Recipe,
    training: Samples,
    fresh: Callable[[], Samples] | None,
    seed: int,
    device: str,
    bars: Progress,
    deadline: float,
) -> None:
    """Go on from the weights at the `start`, and give each stage its share of the time until the `deadline`."""
    # The caller may be in no_grad or inference mode, where nothing would be learned.
    with torch.inference_mode(False), torch.enable_grad():
        network = seeded_network(keeper.structure, start, seed, device)
        _Trainer(keeper, network, recipe, training, fresh, seed).run(bars, deadline)


class _Trainer:
    def __init__(
        self,
        keeper: BestCheckpoint,
        network: Network,
        recipe: Recipe,
        training: Samples,
        fresh: Callable[[], Samples] | None,
        seed: int,
    ) -> None:
        self._keeper, self._structure, self._network, self._recipe = (
            keeper,
            keeper.structure,
            network,
            recipe,
        )
        self._training, self._fresh, self._random = training, fresh, np.random.default_rng(seed)
        self._objective = Objective(keeper.structure, network, training)
        self._paper = recipe.fixed_steps is not None
        self._remember()

    def _remember(self) -> None:
        self._state = copy.deepcopy(self._network.state_dict()), self._network.corrects

    def run(self, bars: Progress, deadline: float) -> None:
        stages = self._recipe.stages
        costs = [stage.epochs * stage.batches * stage.phase for stage in stages]
        for number, stage in enumerate(stages):
            self._stage(
                stage, bars, (deadline - time.perf_counter()) * costs[number] / sum(costs[number:])
            )
            if not self._paper:  # the paper carries on from its last weights
                values, self._network.corrects = self._state
                self._network.load_state_dict(values)
                if stage.adds_corrector and not self._network.corrects:
                    return

    def _stage(self, stage: Stage, bars: Progress, seconds: float) -> None:
        keeper, network = self._keeper, self._network
        network.corrects |= stage.adds_corrector
        # What full stars leave is small, and a step that suited a larger error would only add noise.
        pace = (
            min(1, PACE * math.sqrt(keeper.validate(network.weights())))
            if self._structure.full
            else 1
        )
        descent, refresh = (
            _Descent(network, stage, not self._paper, pace),
            self._refresh_interval(stage),
        )
        began, total, to_beat = (
            time.perf_counter(),
            stage.epochs * stage.batches,
            keeper.error / stage.gain,
        )
        to_beat = math.inf if self._recipe.force_corrector and not keeper.best.layers else to_beat
        task, losses, epochs = bars.add_task(stage.title, total=total, note=""), [], 0
        for step, batch in zip(range(total), self._batches(), strict=False):
            progress = min(
                max((step + 1) / total, (time.perf_counter() - began) / max(seconds, 1e-9)), 1
            )
            if step % refresh == 0:
                preconditioner = keeper.path(network.weights(), len(self._training)).preconditioner
            loss, error = self._objective(stage.loss, batch, preconditioner)
            descent.step(loss, progress)
            losses.append(error)
            if progress * stage.epochs >= epochs + 1 - 1e-9:
                mean = float(np.mean(losses))
                descent.end_epoch(mean)
                if keeper.offer(network.weights(), stage.title, stage.phase, mean, to_beat):
                    to_beat = keeper.error
                    self._remember()
                losses, epochs = [], epochs + 1
            bars.update(task, completed=progress * total, note=f"best {keeper.error:.1e}")
            if progress == 1:
                keeper.timed_out |= step + 1 < total
                break

    def _refresh_interval(self, stage: Stage) -> int:
        if self._paper:  # its P is the identity
            return stage.epochs * stage.batches
        if stage.loss == "misfit":
            return REFRESH_FITTING
        return REFRESH_SHARED if self._structure.linear_elements.operator.is_affine else REFRESH_OWN

    def _batches(self) -> Iterator[Samples]:
        while True:
            order = self._random.permutation(len(self._training))
            size = min(self._recipe.batch, len(order))
            yield from (
                self._training[order[at : at + size]]
                for at in range(0, len(order) - size + 1, size)
            )
            if self._fresh:
                self._training = self._fresh()
