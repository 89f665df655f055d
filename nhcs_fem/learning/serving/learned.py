"""All that a model is, and which problems it serves."""

from contextlib import suppress
from dataclasses import dataclass

from nhcs_fem.case.case import Case
from nhcs_fem.case.fingerprint import describe, describe_body, differences
from nhcs_fem.learning.serving.doubts.guards import Guards
from nhcs_fem.learning.serving.raster import Grid
from nhcs_fem.learning.serving.readout import ReadOutWeights
from nhcs_fem.learning.serving.report import Report
from nhcs_fem.learning.serving.structure import FixedSteps, Tailoring, Weights


@dataclass(frozen=True, eq=False)
class Learned:
    """It holds nothing of a problem but the `facts` of the one that it was trained on."""

    facts: dict[str, str]
    fixed_steps: FixedSteps | None
    grid: Grid | None
    weights: Weights
    readout: ReadOutWeights | None  # with full stars only
    guards: Guards
    report: Report
    tailoring: Tailoring | None = None

    @property
    def caveats(self) -> list[str]:
        """What each of its answers must say."""
        return [] if self.report.beats_linear else ["This model did not beat linear elements on held-out samples."]

    def mismatch(self, case: Case) -> str:
        """How a case differs from those that the model serves, in words; nothing if it is one."""
        facts = facts_of(case, self.weights.stars is not None, self.report.any_load)
        for key, was in self.facts.items():
            if self.report.any_load and was in self.guards.ranges:  # a number may stand for a material's parameter
                low, high = self.guards.ranges[was]
                with suppress(KeyError, ValueError):
                    facts[key] = was if low <= float(facts[key]) <= high else facts[key]
        return differences(self.facts, facts)


def facts_of(case: Case, full: bool, any_load: bool) -> dict[str, str]:
    """What a model belongs to. One with `full` stars stands for the curved part, or else for the polygon.

    Stars know nothing of steps in time, so those may change.
    """
    facts = describe_body(case) if any_load else describe(case)
    if case.time and not any_load:
        facts = {key: value for key, value in facts.items() if key not in case.time.facts} | {"[time]": "given"}
    return facts | ({"curved": str(case.resolution.curved).lower()} if full else {})
