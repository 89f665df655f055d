"""The loop of AdamW: take steps, validate after each epoch, and end on time."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from statistics import fmean
from typing import NamedTuple

from rich.progress import Progress
from torch import Tensor

from nhcs_fem.learning.fit.checkpoint import BestCheckpoint
from nhcs_fem.learning.weights import Weights
from nhcs_fem.nn.descent import GradientDescent

# The runs that anneal their learning rate give AdamW a shorter memory than the paper's.
ANNEALED_BETAS = (0.9, 0.99)
# This keeps round-off from putting off the end of an epoch, or from dividing by no time at all.
ROUND_OFF = 1e-9


class Loss(NamedTuple):
    """The loss of one batch."""

    objective: Tensor  # what is minimised
    error: float  # the relative squared error that it stands for, which the history records


@dataclass(frozen=True)
class Schedule:
    """How long one run of AdamW lasts.

    The run's *fraction done* is that of its steps or that of its time, whichever is larger. The
    epochs and the learning rate follow it, so a run that is short of time still anneals fully.

    Attributes
    ----------
    title, phase
        How the progress bar and the history name the run.
    steps, epochs, seconds
        Its length.
    rate_factor
        Maps the fraction done to a factor on the learning rates, if they are annealed.
    """

    title: str
    phase: int
    steps: int
    epochs: int
    seconds: float
    rate_factor: Callable[[float], float] | None = None


def run_adamw(
    descent: GradientDescent,
    losses: Iterator[Loss],
    present_weights: Callable[[], Weights],
    schedule: Schedule,
    checkpoint: BestCheckpoint,
    to_beat: float,
    progress: Progress,
    on_improvement: Callable[[], None] | None = None,
) -> bool:
    """Take a step for each of the `losses`, and say whether the checkpoint kept any weights.

    Parameters
    ----------
    descent
        The optimiser.
    losses
        The loss of each batch in turn. Each is computed when it is asked for, after the last step.
    present_weights
        Takes a copy of the weights, for validation.
    schedule
        The length of the run.
    checkpoint
        Is offered the weights after each epoch.
    to_beat
        The validation error that the first weights to be kept must beat.
    progress
        The display of progress bars.
    on_improvement
        Is called whenever the checkpoint keeps the weights.
    """
    start_time = time.perf_counter()
    task = progress.add_task(schedule.title, total=schedule.steps, note="")
    has_improved = False
    epochs_done = 0
    epoch_errors = []

    for step in range(1, schedule.steps + 1):
        fraction_of_time = (time.perf_counter() - start_time) / max(schedule.seconds, ROUND_OFF)
        fraction_done = min(max(step / schedule.steps, fraction_of_time), 1)
        if schedule.rate_factor:
            descent.scale_rates(schedule.rate_factor(fraction_done))
        loss = next(losses)
        descent.step(loss.objective)
        epoch_errors.append(loss.error)

        epochs_due = int(fraction_done * schedule.epochs + ROUND_OFF)
        if epochs_due > epochs_done:
            mean_error = fmean(epoch_errors)
            descent.end_epoch(mean_error)
            was_kept = checkpoint.offer(
                present_weights(),
                stage=schedule.title,
                phase=schedule.phase,
                loss=mean_error,
                to_beat=to_beat,
            )
            if was_kept:
                has_improved = True
                to_beat = checkpoint.error
                if on_improvement:
                    on_improvement()
            epochs_done = epochs_due
            epoch_errors = []

        completed = fraction_done * schedule.steps
        progress.update(task, completed=completed, note=f"best {checkpoint.error:.1e}")
        if fraction_done == 1:
            checkpoint.timed_out |= step < schedule.steps
            break
    return has_improved
