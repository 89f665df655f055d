"""A model's report: what its training cost, and its error on samples that it was not fitted to.

Model files store the names of both classes' attributes.
"""

from dataclasses import dataclass, field

# A model beats linear elements only if its median error is below this fraction of theirs.
MAX_USEFUL_ERROR_RATIO = 0.9


@dataclass(frozen=True)
class EpochRecord:
    """One line of the training's log.

    Attributes
    ----------
    stage
        The name of the stage of fitting.
    phase
        The phase of training, 1 or 2, to which the stage belongs.
    seconds
        The time since training began.
    loss
        The stage's own loss on the training samples.
    validation
        The error on the validation set, by which the best weights are picked.
    """

    stage: str
    phase: int
    seconds: float
    loss: float
    validation: float


@dataclass(frozen=True)
class Report:
    """The accuracy of a trained model on held-out queries, beside that of linear elements.

    Every model has one, as ``model.report``, and printing it gives a summary.

    The error of a solution u is its relative mean squared error (MSE), ‖u − u*‖² / ‖u*‖², over the
    vertices or the sensors. The ground truth u* has an error of its own, whose estimate is added to
    each of the model's figures. "Stress" stands for the flux too, and is measured away from
    singular points. A figure that was not measured is None.

    Attributes
    ----------
    recipe : str
        How the model was trained: "default", "paper" or "data".
    truth : str
        The ground truth, in words.
    samples : int
        The number of held-out queries.
    median, worst : float
        The median and the largest relative MSE of the model's values.
    linear_median, linear_worst : float
        The median and the largest relative MSE of linear elements on the model's mesh.
    corrector : bool
        Whether the model uses a convolutional network (CNN).
    seconds : float
        The time that training took, including the ground truth.
    warnings : tuple of str
        What went wrong in training, and what the figures do not cover.
    history : tuple
        The log of the training. Each entry has a `stage`, a `phase`, the `seconds` since training
        began, the `loss` and the `validation` error.
    truth_error : float or None
        The estimated median relative MSE of the ground truth's values.
    stress_median : float or None
        The median relative MSE of the model's stress.
    peak_worst : float or None
        The largest relative error of the model's peak stress. It is not squared: 0.01 means 1%.
    linear_stress_median, linear_peak_worst : float or None
        The same two figures for linear elements.
    any_load : bool
        Whether the model was trained on generic loads, to serve any load.
    analysis : str
        What the held-out queries were: "static", "nonlinear", "transient" or "nonlinear transient".

    Examples
    --------
    >>> import nhcs_fem as nhcs
    >>> import skfem
    >>> problem = nhcs.Poisson(
    ...     nhcs.read_mesh(skfem.MeshTri().refined(2)),
    ...     parameters={"a": {"range": [1, 2]}},
    ...     domain={"source": "a"},
    ...     boundary={"all": {"value": 0}},
    ... )
    >>> report = nhcs.train(problem, truth=1, corrector=False, progress=False).report
    >>> report.truth
    'quadratic elements on the mesh refined once'
    >>> report.beats_linear
    True
    """

    recipe: str
    truth: str
    samples: int
    median: float
    worst: float
    linear_median: float
    linear_worst: float
    corrector: bool
    seconds: float
    warnings: tuple[str, ...]
    history: tuple[EpochRecord, ...] = field(repr=False)
    truth_error: float | None = None
    stress_median: float | None = None
    peak_worst: float | None = None
    linear_stress_median: float | None = None
    linear_peak_worst: float | None = None
    any_load: bool = False
    analysis: str = "static"

    @property
    def beats_linear(self) -> bool:
        """Whether the model's median error is below 90% of that of linear elements."""
        return self.median < MAX_USEFUL_ERROR_RATIO * self.linear_median

    def __str__(self) -> str:
        lines = [
            f"Relative MSE on {self.samples} held-out {self._sample_noun}, against {self.truth}:",
            _format_row(
                "linear elements",
                self.linear_median,
                self.linear_worst,
                self.linear_stress_median,
                self.linear_peak_worst,
            ),
            _format_row("NHCS", self.median, self.worst, self.stress_median, self.peak_worst),
        ]
        if self.truth_error:
            lines.append(
                "NHCS's figures include the truth's own error, whose median is about "
                f"{self.truth_error:.1e}."
            )
        network = "with the CNN" if self.corrector else "without the CNN"
        lines.append(f"Trained in {self.seconds:.0f} s by the {self.recipe} recipe, {network}.")
        return "\n".join([*lines, *self.warnings])

    @property
    def _sample_noun(self) -> str:
        if self.analysis != "static":
            return f"{self.analysis} solves"
        return "generic loads" if self.any_load else "samples"


def _format_row(
    method: str, median: float, worst: float, stress_median: float | None, peak_worst: float | None
) -> str:
    row = f"  {method:15}  median {median:.1e}  worst {worst:.1e}"
    if stress_median is not None:
        row += f"  stress or flux {stress_median:.1e}  worst peak {peak_worst:.2%}"
    return row
