"""What a model saw in training, and the warnings for a query that lies outside it.

A *query* is one set of values for the problem's parameters. A parameter is a number, a *field* that
varies in space, or an *image* such as a micrograph. *Held-out* samples are those that the weights
were not fitted to, and the model's report gives its error on them. The size of the *learned
correction* is the residual that the model's solution leaves in the equations of linear elements,
divided by the largest modulus and by the solution's variation about its mean.
"""

from collections.abc import Iterator, Set
from dataclasses import dataclass, field

import numpy as np

from nhcs_fem.case.formulas.queries import Query, QueryBatch
from nhcs_fem.case.time_span import END_TIME_ENTRY
from nhcs_fem.learning.geometry.model_geometry import ModelGeometry
from nhcs_fem.learning.out_of_distribution.images import ImageDistribution
from nhcs_fem.utils.arrays import TINY, FloatArray

# The two margins are heuristics: raising one gives fewer warnings.
# A field may be rougher or smoother than every training field by up to this factor. A field in the
# material may also be larger by this factor.
FIELD_MARGIN = 1.5
# The learned correction may be larger than any on the held-out samples by up to this factor.
CORRECTION_MARGIN = 3.0
# A correction this small is within the tolerance of the iteration.
NEGLIGIBLE_CORRECTION = 1e-6
# An eighth of an image parameter's files go to validation, and an eighth to testing. With fewer
# files than this, none is held out, and a model warns of any image but those.
MIN_IMAGE_FILES = 8

# The lowest and the highest of some values.
Interval = tuple[float, float]


@dataclass(frozen=True)
class TrainingDistribution:
    """A summary of the queries that a model was trained on.

    Each dictionary is keyed by the name of a parameter. Model files store the attributes' names.

    Attributes
    ----------
    ranges
        The trained range of each parameter that is a number.
    roughness
        For each field, the range of its RMS change along an edge divided by its RMS value.
    amplitude
        For each field on which a material depends, zero and its largest RMS value. Only the upper
        end is checked. Loads have no entry, since the solution is proportional to a load of any
        size.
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
            Gives the problem's parameters, and the mesh on which fields are measured.
        queries
            The queries of the training set.
        ranges
            The range of each parameter that is a number.
        corrections
            The sizes of the learned corrections on held-out samples.
        names
            The names of the parameters that `check` is to look at. All others are left out.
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
        for query_index, warning in self._check_fields(geometry, queries):
            warnings[query_index].append(warning)
        for query_index, warning in self._check_images(queries):
            warnings[query_index].append(warning)
        return warnings

    def _check_numbers(self, query: Query) -> list[str]:
        return [
            _warn_not_covered(
                f"{name} = {query[name]:g} lies outside the trained range, {low:g} to {high:g}"
            )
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
        """Yield a query's index and a warning, for each field that is unlike those of training."""
        for name, (min_roughness, max_roughness) in self.roughness.items():
            roughness, amplitude = _measure_field(geometry, queries, name)
            _, max_amplitude = self.amplitude.get(name, (0, np.inf))
            differences = {
                "rougher": roughness > max_roughness * FIELD_MARGIN,
                "smoother": (roughness < min_roughness / FIELD_MARGIN) & (amplitude > 0),
                "larger": amplitude > max_amplitude * FIELD_MARGIN,
            }
            for adjective, applies in differences.items():
                for query_index in np.flatnonzero(applies).tolist():
                    cause = f"The field {name} is unlike the training fields, being far {adjective}"
                    yield query_index, _warn_not_covered(cause)

    def _check_images(self, queries: QueryBatch) -> Iterator[tuple[int, str]]:
        """Yield a query's index and a warning, for each image that is unlike those of training."""
        for name, distribution in self.images.items():
            for query_index, image in enumerate(queries.images[name]):
                difference = distribution.describe_difference(image)
                if difference:
                    cause = f"The image {name} is unlike the training images, being {difference}"
                    yield query_index, _warn_not_covered(cause)


def _warn_not_covered(cause: str) -> str:
    """Return the warning that the reported error does not hold for a query, for this cause."""
    return f"{cause}: the held-out error does not cover it."


def _measure_field(
    geometry: ModelGeometry, queries: QueryBatch, name: str
) -> tuple[FloatArray, FloatArray]:
    """Return the roughness and the amplitude of a field parameter, for each query."""
    # A vertex at which the field is NaN counts as zero, so that neither measure becomes NaN.
    values = np.nan_to_num(queries.field_values(name, geometry.discretisation.vertex_points))
    amplitude = np.sqrt((values**2).mean(axis=0))
    change_along_edges = np.sqrt(((geometry.topology.coboundary @ values) ** 2).mean(axis=0))
    return change_along_edges / (amplitude + TINY), amplitude
