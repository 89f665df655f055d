"""The truth about a model: what it cost, and how it did on samples that it was not fitted to."""

from dataclasses import dataclass, field

CLEARLY = (
    0.9  # a model whose error is more than this share of the linear elements' has gained nothing
)


@dataclass(frozen=True)
class EpochRecord:
    """One line of the training's log."""

    stage: str
    phase: int
    seconds: float  # since training began
    loss: float
    validation: float


@dataclass(frozen=True)
class Report:
    """Errors are relative MSE at the vertices or sensors, on `samples` held-out queries, with the truth's own added.

    Stress stands for flux too, and is judged away from singular points. What was not measured is None.
    """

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
    history: tuple[EpochRecord, ...] = field(repr=False)
    truth_error: float | None = None
    stress_median: float | None = None
    peak_worst: float | None = None  # a plain share, not a square
    linear_stress_median: float | None = None
    linear_peak_worst: float | None = None
    any_load: bool = False
    analysis: str = "static"  # or nonlinear, transient, or both: what the held-out samples were

    @property
    def beats_linear(self) -> bool:
        return self.median < CLEARLY * self.linear_median

    def __str__(self) -> str:
        rows = {
            "linear elements": (
                self.linear_median,
                self.linear_worst,
                self.linear_stress_median,
                self.linear_peak_worst,
            ),
            "NHCS": (self.median, self.worst, self.stress_median, self.peak_worst),
        }
        kind = (
            f"{self.analysis} solves"
            if self.analysis != "static"
            else "generic loads"
            if self.any_load
            else "samples"
        )
        lines = [f"Relative MSE on {self.samples} held-out {kind}, against {self.truth}:"]
        for name, (median, worst, stress, peak) in rows.items():
            more = "" if stress is None else f"  stress or flux {stress:.1e}  worst peak {peak:.2%}"
            lines.append(f"  {name:15}  median {median:.1e}  worst {worst:.1e}{more}")
        if self.truth_error:
            lines.append(
                f"NHCS's figures include the truth's own error, whose median is about {self.truth_error:.1e}."
            )
        lines.append(
            f"Trained in {self.seconds:.0f} s by the {self.recipe} recipe, "
            f"{'with' if self.corrector else 'without'} the CNN."
        )
        return "\n".join([*lines, *self.warnings])
