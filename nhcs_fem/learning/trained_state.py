"""All that a trained model consists of, and which problems it serves.

A *case* is the checked description of a problem: its mesh, materials, supports and loads. A
*fingerprint* is a summary of a case in text, by which two cases are compared. The *read-out* is the
learned map from the cells' stresses to the stress that a model reports.
"""

from dataclasses import dataclass

from nhcs_fem.case.case import Case
from nhcs_fem.case.fingerprint import body_fingerprint, case_fingerprint, describe_differences
from nhcs_fem.learning.geometry.raster import Grid
from nhcs_fem.learning.models.protocol import ModelType
from nhcs_fem.learning.out_of_distribution.distribution import TrainingDistribution
from nhcs_fem.learning.report import Report
from nhcs_fem.learning.runtime.readout import ReadoutWeights
from nhcs_fem.learning.weights import Weights


@dataclass(frozen=True, eq=False)
class TrainedState:
    """The contents of a model file. It holds no mesh, and no problem.

    Attributes
    ----------
    model_type
        The kind of model, with its settings.
    fingerprint
        A description of the problem that it was trained on, with which others are compared.
    grid
        The pixels of the corrector's raster.
    weights
        The learned operator.
    readout
        The learned stress read-out, if the model type has one.
    training_distribution
        What the training queries were like.
    report
        The errors on held-out samples, and what training cost.
    """

    model_type: ModelType
    fingerprint: dict[str, str]
    grid: Grid | None
    weights: Weights
    readout: ReadoutWeights | None
    training_distribution: TrainingDistribution
    report: Report

    @property
    def standing_warnings(self) -> list[str]:
        """The warnings that every one of the model's answers must carry."""
        if self.report.beats_linear:
            return []
        return ["This model did not beat linear elements on held-out samples."]

    def describe_mismatch(self, case: Case) -> str:
        """Say how a case differs from those that the model serves. Say nothing if it does not."""
        fingerprint = model_fingerprint(case, self.model_type, self.report.any_load)
        if self.report.any_load:
            for key, trained_text in self.fingerprint.items():
                if self._is_value_of_parameter(fingerprint.get(key, ""), name=trained_text):
                    fingerprint[key] = trained_text
        return describe_differences(self.fingerprint, fingerprint)

    def _is_value_of_parameter(self, text: str, name: str) -> bool:
        """Say whether a text is a number within a parameter's trained range.

        A model for any load also serves a case that has such a number in the parameter's place.
        """
        ranges = self.training_distribution.ranges
        if name not in ranges:
            return False
        low, high = ranges[name]
        try:
            return low <= float(text) <= high
        except ValueError:
            return False


def model_fingerprint(case: Case, model_type: ModelType, any_load: bool) -> dict[str, str]:
    """Describe what a model belongs to: the whole case or, for any load, only the body."""
    fingerprint = body_fingerprint(case) if any_load else case_fingerprint(case)
    if case.time and not any_load:
        # The Hodge stars know nothing of the steps in time, so those may change.
        time_keys = case.time.fingerprint
        fingerprint = {key: text for key, text in fingerprint.items() if key not in time_keys}
        fingerprint["[time]"] = "given"
    if model_type.has_curved_geometry:
        return fingerprint | {"curved": str(case.resolution.curved).lower()}
    return fingerprint
