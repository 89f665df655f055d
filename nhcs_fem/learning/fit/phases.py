"""Running a recipe's stages of AdamW on the torch module.

A *recipe* says which type of model is trained, and how. The *Hodge stars* are the learned inner
products that make up the stiffness and mass matrices. The *corrector* is the CNN inside the learned
operator. "The paper" is Puthli, Goswami and Chakraborty, *Neural Hodge Corrective Solvers*.
"""

import copy
import math
import time
from collections.abc import Iterator

import numpy as np
import torch
from rich.progress import Progress

from nhcs_fem.learning.data.datasets import Datasets
from nhcs_fem.learning.data.samples import Samples
from nhcs_fem.learning.fit.adamw import ANNEALED_BETAS, Schedule, run_adamw
from nhcs_fem.learning.fit.checkpoint import BestCheckpoint
from nhcs_fem.learning.fit.losses import LOSSES
from nhcs_fem.learning.recipes import Recipe, Stage
from nhcs_fem.learning.weights import Weights
from nhcs_fem.nn.building import build_module
from nhcs_fem.nn.corrector import CNN
from nhcs_fem.nn.descent import GradientDescent, ParameterGroup
from nhcs_fem.nn.model import Blueprint

# The learning rate rises from zero during this fraction of a stage.
WARM_UP = 0.1
# The error that the full stars leave is small, and a step that suited a larger error would only add
# noise. So the rates are multiplied by this number times the root of the error, if that is below
# one.
RATE_PER_ROOT_ERROR = 100


class PhaseTrainer:
    """Trains a torch module through a recipe's stages.

    Parameters
    ----------
    checkpoint
        Keeps the best weights.
    start
        The weights to start from.
    recipe
        The stages to run.
    datasets
        The training samples, and the source of fresh ones if the recipe wants those.
    seed
        Gives the corrector's initial weights, and the order of the samples.
    device
        Where torch computes.
    """

    def __init__(
        self,
        checkpoint: BestCheckpoint,
        start: Weights,
        recipe: Recipe,
        datasets: Datasets,
        seed: int,
        device: str,
    ) -> None:
        self._checkpoint = checkpoint
        self._recipe = recipe
        self._training = datasets.training
        self._draw_fresh_samples = datasets.draw_fresh_samples
        self._random = np.random.default_rng(seed)
        self._module = build_module(
            Blueprint(checkpoint.model_type, checkpoint.geometry, start),
            with_corrector=any(stage.adds_corrector for stage in recipe.stages),
            seed=seed,
        ).to(device)
        self._remember_best_state()

    def run(self, progress: Progress, deadline: float) -> None:
        """Run each stage in turn, and give it its share of the time until the deadline."""
        stages = self._recipe.stages
        # A step of phase 2 costs about twice as much as one of phase 1.
        costs = [stage.epochs * stage.batches * stage.phase for stage in stages]
        for index, stage in enumerate(stages):
            seconds = (deadline - time.perf_counter()) * costs[index] / sum(costs[index:])
            has_improved = self._run_stage(stage, progress, seconds)
            if not stage.is_annealed:
                continue  # The paper goes on from its last weights, and not from its best.
            if stage.adds_corrector and not has_improved:
                return  # The corrector gained too little to keep, so there is nothing to refine.
            self._module.load_state_dict(self._best_state)

    def _run_stage(self, stage: Stage, progress: Progress, seconds: float) -> bool:
        checkpoint = self._checkpoint
        groups = self._unfreeze(stage)
        if stage.is_annealed:
            descent = GradientDescent(groups, betas=ANNEALED_BETAS)
        else:
            descent = GradientDescent(groups, plateau=stage.plateau)

        to_beat = checkpoint.error / stage.required_gain
        if self._recipe.force_corrector and not checkpoint.weights.corrector_layers:
            to_beat = math.inf
        schedule = Schedule(
            stage.title,
            stage.phase,
            steps=stage.epochs * stage.batches,
            epochs=stage.epochs,
            seconds=seconds,
            rate_factor=_warm_up_and_cosine if stage.is_annealed else None,
        )
        return run_adamw(
            descent,
            losses=LOSSES[stage.loss](self._module, self._batches(), self._training),
            present_weights=self._module.to_weights,
            schedule=schedule,
            checkpoint=checkpoint,
            to_beat=to_beat,
            progress=progress,
            on_improvement=self._remember_best_state,
        )

    def _unfreeze(self, stage: Stage) -> list[ParameterGroup]:
        """Let only the stage's parameters have gradients, and return them with their rates."""
        module = self._module
        parameters_by_name: dict[str, list[torch.nn.Parameter]] = module.stars.parameter_groups()
        if isinstance(module.corrector, CNN):
            parameters_by_name |= module.corrector.parameter_groups()

        rate_factor = 1.0
        if self._recipe.model_type.has_curved_geometry:
            error = self._checkpoint.validate(module.to_weights())
            rate_factor = min(1.0, RATE_PER_ROOT_ERROR * math.sqrt(error))

        module.requires_grad_(False)
        groups = []
        for name, rate in stage.rates.items():
            parameters = parameters_by_name.get(name, [])
            for parameter in parameters:
                parameter.requires_grad_(True)
            # The hidden layers do not set the size of the correction, so they keep their rate.
            scaled_rate = rate if name == "corrector" else rate * rate_factor
            groups.append(ParameterGroup(parameters, scaled_rate))
        return groups

    def _remember_best_state(self) -> None:
        self._best_state = copy.deepcopy(self._module.state_dict())

    def _batches(self) -> Iterator[Samples]:
        """Go through the samples in random order, again and again."""
        while True:
            order = self._random.permutation(len(self._training))
            batch_size = min(self._recipe.batch_size, len(order))
            for start in range(0, len(order) - batch_size + 1, batch_size):
                yield self._training[order[start : start + batch_size]]
            if self._draw_fresh_samples:
                self._training = self._draw_fresh_samples()


def _warm_up_and_cosine(fraction_done: float) -> float:
    return min(fraction_done / WARM_UP, (1 + math.cos(math.pi * fraction_done)) / 2)
