"""What a model saw in training, and the warnings for a query that lies outside it."""

from collections.abc import Iterator, Set
from dataclasses import dataclass, field

import numpy as np

from nhcs_fem.case.formulas.queries import Query, QueryBatch
from nhcs_fem.case.time_span import END_TIME_ENTRY
from nhcs_fem.learning.geometry.model_geometry import ModelGeometry
from nhcs_fem.learning.out_of_distribution.images import ImageDistribution
from nhcs_fem.utils.arrays import TINY, FloatArray

# A field may be rougher, smoother or larger than every training field by up to this factor.
FIELD_MARGIN = 1.5
# The learned correction may be larger than any on the held-out samples by up to this factor.
CORRECTION_MARGIN = 3.0
# A correction this small is within the tolerance of the iteration.
NEGLIGIBLE_CORRECTION = 1e-6
# With fewer image files than this, none can be held out, and a model serves only those files.
MIN_IMAGE_FILES = 8

NOT_COVERED = "the held-out error does not cover it."

# The lowest and the highest of some values.
Interval = tuple[float, float]


@dataclass(frozen=True)
class TrainingDistribution:
    """A summary of the queries that a model was trained on.

    Each dictionary is keyed by the name of a parameter. The field names are stored in model files.

    Attributes
    ----------
    ranges
        The range of each number.
    roughness
        For each field, the range of its RMS change along an edge divided by its RMS value.
    amplitude
        The range of the RMS value of each field on which a material depends. Loads have no entry,
        since the solution is proportional to a load of any size.
    correction
        The size of the largest learned correction on held-out samples.
    images
        What the training images of each image parameter were like.
    """

    ranges: dict[str, Interval]
    roughness: dict[str, Interval]
    amplitude: dict[str, Interval]
    correction: float
    images: dict[str, ImageDistribution] = field(default_factory=dict)

    @classmethod
    def from_training(
        cls,
        geometry: ModelGeometry,
        queries: QueryBatch,
        ranges: dict[str, Interval],
        corrections: FloatArray,
        names: Set[str],
    ) -> "TrainingDistribution":
        """Summarise a training set.

        Parameters
        ----------
        geometry
            The model's fixed matrices.
        queries
            The queries of the training set.
        ranges
            The range of each parameter that is a number.
        corrections
            The sizes of the learned corrections on held-out samples.
        names
            The parameters that later queries are to be checked on. All others are left out.
        """
        case = geometry.discretisation.case
        images = {}
        for name, training_images in queries.images.items():
            if name in names:
                has_few_files = len(case.parameters[name].files or ()) < MIN_IMAGE_FILES
                images[name] = ImageDistribution.from_images(training_images, has_few_files)

        roughness = {}
        amplitude = {}
        for name in sorted((queries.fields.keys() - images.keys()) & names):
            field_roughness, field_amplitude = _measure_field(geometry, queries, name)
            roughness[name] = (float(field_roughness.min()), float(field_roughness.max()))
            if name in case.material_parameters:
                amplitude[name] = (0.0, float(field_amplitude.max()))
        return cls(
            ranges={name: interval for name, interval in ranges.items() if name in names},
            roughness=roughness,
            amplitude=amplitude,
            correction=float(corrections.max(initial=0)),
            images=images,
        )

    def check(
        self, geometry: ModelGeometry, queries: QueryBatch, corrections: FloatArray
    ) -> list[list[str]]:
        """Return a list of warnings for each query. It is empty if the query is like the training.

        `corrections` has the size of the learned correction for each query.
        """
        time_span = geometry.discretisation.case.time
        warnings = []
        for query, correction in zip(queries.rows, corrections.tolist(), strict=True):
            if time_span:
                # The duration is checked as if it were a parameter.
                query = query | {END_TIME_ENTRY: time_span.end}
            warnings.append(self._check_numbers(query) + self._check_correction(correction))
        for column, warning in self._check_fields(geometry, queries):
            warnings[column].append(warning)
        for column, warning in self._check_images(queries):
            warnings[column].append(warning)
        return warnings

    def _check_numbers(self, query: Query) -> list[str]:
        return [
            f"{name} = {query[name]:g} lies outside the trained range, {low:g} to {high:g}: "
            f"{NOT_COVERED}"
            for name, (low, high) in self.ranges.items()
            if name in query and not low <= query[name] <= high
        ]

    def _check_correction(self, correction: float) -> list[str]:
        if correction > CORRECTION_MARGIN * self.correction + NEGLIGIBLE_CORRECTION:
            return [
                "The learned correction is far larger than any in validation. "
                "Check this answer against the reference."
            ]
        return []

    def _check_fields(
        self, geometry: ModelGeometry, queries: QueryBatch
    ) -> Iterator[tuple[int, str]]:
        """Yield the column and the warning of each field that is unlike the training fields."""
        for name, (min_roughness, max_roughness) in self.roughness.items():
            roughness, amplitude = _measure_field(geometry, queries, name)
            _, max_amplitude = self.amplitude.get(name, (0, np.inf))
            differences = {
                "rougher": roughness > max_roughness * FIELD_MARGIN,
                "smoother": (roughness < min_roughness / FIELD_MARGIN) & (amplitude > 0),
                "larger": amplitude > max_amplitude * FIELD_MARGIN,
            }
            for adjective, applies in differences.items():
                for column in np.flatnonzero(applies).tolist():
                    cause = f"The field {name} is unlike the training fields, being far {adjective}"
                    yield column, f"{cause}: {NOT_COVERED}"

    def _check_images(self, queries: QueryBatch) -> Iterator[tuple[int, str]]:
        """Yield the column and the warning of each image that is unlike the training images."""
        for name, distribution in self.images.items():
            for column, image in enumerate(queries.images[name]):
                difference = distribution.describe_difference(image)
                if difference:
                    cause = f"The image {name} is unlike the training images, being {difference}"
                    yield column, f"{cause}: {NOT_COVERED}"


def _measure_field(
    geometry: ModelGeometry, queries: QueryBatch, name: str
) -> tuple[FloatArray, FloatArray]:
    """Return the roughness and the amplitude of a field parameter, for each query."""
    values = np.nan_to_num(queries.field_values(name, geometry.discretisation.vertex_points))
    amplitude = np.sqrt((values**2).mean(axis=0))
    change_along_edges = np.sqrt(((geometry.topology.coboundary @ values) ** 2).mean(axis=0))
    return change_along_edges / (amplitude + TINY), amplitude
