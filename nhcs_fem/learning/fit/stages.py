"""Fitting a model's weights as its recipe says. Importing this file imports torch."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from rich.progress import Progress

from nhcs_fem.learning.data.datasets import Datasets
from nhcs_fem.learning.fit.checkpoint import BestCheckpoint
from nhcs_fem.learning.fit.encoder import fit_encoder
from nhcs_fem.learning.fit.lbfgs import fit_stars
from nhcs_fem.learning.fit.phases import PhaseTrainer
from nhcs_fem.learning.recipes import Recipe
from nhcs_fem.learning.weights import Weights
from nhcs_fem.utils.errors import InputError

# If a CNN is trained after the stars, those get this fraction of the time.
STARS_TIME_FRACTION = 0.4
# The stars that the material encoder will then change are fitted to at most this many samples.
SAMPLES_BEFORE_ENCODER = 48


def fit_weights(
    checkpoint: BestCheckpoint,
    recipe: Recipe,
    datasets: Datasets,
    *,
    is_steady_and_linear: bool,
    seed: int,
    device: str,
    progress: Progress,
    deadline: float,
) -> None:
    """Fit the Hodge stars by L-BFGS, and then any CNN by AdamW. The checkpoint keeps the best."""
    # The caller may be in no_grad or inference mode, where nothing would be learned.
    with torch.inference_mode(False), torch.enable_grad():
        start = checkpoint.weights
        if recipe.star_steps:
            start = _fit_stars_first(checkpoint, recipe, datasets, progress, deadline)
        if recipe.encoder_steps:
            fit_encoder(
                checkpoint,
                datasets.training,
                recipe,
                writes_shifts=is_steady_and_linear,
                seed=seed,
                device=device,
                progress=progress,
                deadline=deadline,
            )
        if recipe.stages:
            PhaseTrainer(checkpoint, start, recipe, datasets, seed, device).run(progress, deadline)


def _fit_stars_first(
    checkpoint: BestCheckpoint,
    recipe: Recipe,
    datasets: Datasets,
    progress: Progress,
    deadline: float,
) -> Weights:
    samples = datasets.training
    if recipe.encoder_steps:
        samples = samples[np.arange(min(len(samples), SAMPLES_BEFORE_ENCODER))]
    if recipe.stages or recipe.encoder_steps:
        now = time.perf_counter()
        deadline = now + STARS_TIME_FRACTION * (deadline - now)
    with _one_torch_thread():
        return fit_stars(checkpoint, samples, recipe.star_steps, progress, deadline)


@contextmanager
def _one_torch_thread() -> Iterator[None]:
    """Keep torch's idle threads from spinning against those of the compiled kernels."""
    thread_count = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(thread_count)


def check_device(device: str) -> None:
    """Refuse a device on which torch cannot compute in float64."""
    try:
        torch.zeros(1, dtype=torch.float64, device=device).item()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        reason = str(error).splitlines()[0][:200]
        raise InputError(
            f'torch cannot compute in float64 on the device "{device}" here: {reason}'
        ) from error
