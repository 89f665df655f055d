"""The gradient step that the paper's Algorithm 1 writes as θ ← GD(loss, θ)."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from nhcs_fem.learning.models.paper import Plateau
from nhcs_fem.utils.arrays import TINY

# These are the paper's settings of AdamW.
WEIGHT_DECAY = 1e-5
BETAS = (0.9, 0.999)


class ParameterGroup(NamedTuple):
    """Parameters that share a learning rate."""

    parameters: Iterable[torch.nn.Parameter]
    learning_rate: float


class GradientDescent:
    """AdamW, whose learning rates may fall when the loss reaches a plateau.

    Parameters
    ----------
    groups
        The parameters to move, with their learning rates.
    plateau
        When to lower the rates. If it is None, they are never lowered.
    betas, weight_decay
        AdamW's own settings.
    """

    def __init__(
        self,
        groups: Sequence[ParameterGroup],
        plateau: Plateau | None = None,
        betas: tuple[float, float] = BETAS,
        weight_decay: float = WEIGHT_DECAY,
    ) -> None:
        self._initial_rates = [group.learning_rate for group in groups]
        self._optimiser = torch.optim.AdamW(
            [{"params": list(group.parameters), "lr": group.learning_rate} for group in groups],
            betas=betas,
            weight_decay=weight_decay,
            fused=True,
        )
        self._scheduler = None
        if plateau:
            self._scheduler = torch.optim.lr_scheduler.ReduceLROnPlateau(
                self._optimiser,
                factor=plateau.factor,
                patience=plateau.patience,
                threshold=plateau.threshold,
                min_lr=plateau.min_rate,
            )

    def step(self, loss: Tensor) -> None:
        """Move the parameters down the gradient of a loss. A loss that is not finite is skipped."""
        if loss.requires_grad and loss.isfinite():
            self._optimiser.zero_grad()
            loss.backward()
            self._optimiser.step()

    def scale_rates(self, factor: float) -> None:
        """Set each learning rate to a multiple of its initial value."""
        for group, rate in zip(self._optimiser.param_groups, self._initial_rates, strict=True):
            group["lr"] = rate * factor

    def end_epoch(self, mean_loss: float) -> None:
        """Lower the learning rates if the loss has stopped falling."""
        if self._scheduler:
            self._scheduler.step(mean_loss)


def relative_squared_errors(error: Tensor, reference: Tensor) -> Tensor:
    """Return ‖error‖² / ‖reference‖² for each column. It is zero where the reference is zero."""
    reference_size = reference.square().sum(dim=0)
    is_nonzero = reference_size > 0
    return torch.where(is_nonzero, error.square().sum(dim=0), 0) / (reference_size + TINY)
