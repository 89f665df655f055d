"""All that a model is, and which problems it serves."""

from contextlib import suppress
from dataclasses import dataclass

from nhcs_fem.case.case import Case
from nhcs_fem.case.fingerprint import body_fingerprint, case_fingerprint, describe_differences
from nhcs_fem.learning.geometry.model_geometry import Conditioning, FixedSteps, Weights
from nhcs_fem.learning.geometry.raster import Grid
from nhcs_fem.learning.out_of_distribution.distribution import TrainingDistribution
from nhcs_fem.learning.report import Report
from nhcs_fem.learning.runtime.readout import ReadoutWeights


@dataclass(frozen=True, eq=False)
class TrainedState:
    """It holds nothing of a problem but the `facts` of the one that it was trained on."""

    fingerprint: dict[str, str]
    fixed_steps: FixedSteps | None
    grid: Grid | None
    weights: Weights
    readout: ReadoutWeights | None  # with full stars only
    training_distribution: TrainingDistribution
    report: Report
    tailoring: Conditioning | None = None

    @property
    def caveats(self) -> list[str]:
        """What each of its answers must say."""
        return (
            []
            if self.report.beats_linear
            else ["This model did not beat linear elements on held-out samples."]
        )

    def describe_mismatch(self, case: Case) -> str:
        """How a case differs from those that the model serves, in words; nothing if it is one."""
        facts = facts_of(case, self.weights.stars is not None, self.report.any_load)
        for key, was in self.fingerprint.items():
            if (
                self.report.any_load and was in self.training_distribution.ranges
            ):  # a number may stand for a material's parameter
                low, high = self.training_distribution.ranges[was]
                with suppress(KeyError, ValueError):
                    facts[key] = was if low <= float(facts[key]) <= high else facts[key]
        return describe_differences(self.fingerprint, facts)


def facts_of(case: Case, full: bool, any_load: bool) -> dict[str, str]:
    """What a model belongs to. One with `full` stars stands for the curved part, or else for the polygon.

    Stars know nothing of steps in time, so those may change.
    """
    facts = body_fingerprint(case) if any_load else case_fingerprint(case)
    if case.time and not any_load:
        facts = {key: value for key, value in facts.items() if key not in case.time.fingerprint} | {
            "[time]": "given"
        }
    return facts | ({"curved": str(case.resolution.curved).lower()} if full else {})
