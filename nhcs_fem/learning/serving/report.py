"""The truth about a model: what it cost, and how it did on samples that it was not fitted to."""

from dataclasses import dataclass, field

CLEARLY = 0.9  # a model whose error is more than this share of the linear elements' has gained nothing


@dataclass(frozen=True)
class Epoch:
    """One line of the training's log."""

    stage: str
    phase: int
    seconds: float  # since training began
    loss: float
    validation: float


@dataclass(frozen=True)
class Report:
    """Errors are relative MSE at the vertices or sensors, on `samples` held-out queries."""

    recipe: str
    truth: str
    samples: int
    median: float
    worst: float
    linear_median: float
    linear_worst: float
    corrector: bool  # whether the CNN is in use
    seconds: float
    warnings: tuple[str, ...]
    history: tuple[Epoch, ...] = field(repr=False)

    @property
    def beats_linear(self) -> bool:
        return self.median < CLEARLY * self.linear_median

    def __str__(self) -> str:
        lines = [
            f"Relative MSE on {self.samples} held-out samples, against {self.truth}:",
            f"  linear elements  median {self.linear_median:.1e}  worst {self.linear_worst:.1e}",
            f"  NHCS             median {self.median:.1e}  worst {self.worst:.1e}",
            f"Trained in {self.seconds:.0f} s by the {self.recipe} recipe, "
            f"{'with' if self.corrector else 'without'} the CNN.",
        ]
        return "\n".join([*lines, *self.warnings])
