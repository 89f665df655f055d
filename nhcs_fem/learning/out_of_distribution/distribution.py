"""Telling when a query is unlike those that a model was trained on."""

from collections.abc import Set
from dataclasses import dataclass, field

import numpy as np

from nhcs_fem.case.formulas.parameters import QueryBatch
from nhcs_fem.case.time_span import END_TIME_ENTRY
from nhcs_fem.learning.geometry.model_geometry import ModelGeometry
from nhcs_fem.learning.out_of_distribution.images import ImageDistribution
from nhcs_fem.utils.arrays import Array

FIELD_MARGIN = 1.5  # beyond the training fields' least and greatest
CORRECTION_MARGIN = 3.0
FEWEST_FILES = 8  # of an image: with fewer none can be held out, and a model serves those alone
NEGLIGIBLE = 1e-6  # a correction this small is the iteration's own tolerance

Interval = tuple[float, float]


@dataclass(frozen=True)
class TrainingDistribution:
    """What training saw."""

    ranges: dict[str, Interval]  # of each number
    roughness: dict[str, Interval]  # of each field: its RMS change along an edge over its RMS
    amplitude: dict[str, Interval]  # of each field that a material depends on: its RMS
    correction: float  # the largest on held-out samples
    images: dict[str, ImageDistribution] = field(default_factory=dict)

    @classmethod
    def from_training(
        cls,
        geometry: ModelGeometry,
        queries: QueryBatch,
        ranges: dict[str, Interval],
        corrections: Array,
        names: Set[str],
    ) -> "TrainingDistribution":
        """For the parameters with the given `names`."""
        ranges = {name: ends for name, ends in ranges.items() if name in names}
        roughness, amplitude = {}, {}
        parameters = geometry.discretisation.case.parameters
        images = {
            name: ImageDistribution.of(own, len(parameters[name].files or ()) < FEWEST_FILES)
            for name, own in queries.images.items()
            if name in names
        }
        for name in sorted((queries.fields.keys() - images.keys()) & names):
            rough, size = _texture(geometry, queries, name)
            roughness[name] = float(rough.min()), float(rough.max())
            if (
                name in geometry.discretisation.case.material_parameters
            ):  # the answer is proportional to a load of any size
                amplitude[name] = 0.0, float(size.max())
        return cls(ranges, roughness, amplitude, float(corrections.max(initial=0)), images)

    def check(
        self, geometry: ModelGeometry, queries: QueryBatch, corrections: Array
    ) -> list[list[str]]:
        """The warnings for each query."""
        warnings: list[list[str]] = [[] for _ in queries.rows]
        time = geometry.discretisation.case.time
        rows = [row | {END_TIME_ENTRY: time.end} for row in queries.rows] if time else queries.rows
        for row, correction, found in zip(rows, corrections.tolist(), warnings, strict=True):
            for name, (low, high) in self.ranges.items():
                if name in row and not low <= row[name] <= high:
                    found.append(
                        f"{name} = {row[name]:g} lies outside the trained range, {low:g} to {high:g}: the held-out "
                        "error does not cover it."
                    )
            if correction > CORRECTION_MARGIN * self.correction + NEGLIGIBLE:
                found.append(
                    "The learned correction is far larger than any in validation. Check this answer against the "
                    "reference."
                )
        for name, (low, high) in self.roughness.items():
            rough, size = _texture(geometry, queries, name)
            unlike = {
                "rougher": rough > high * FIELD_MARGIN,
                "smoother": (rough < low / FIELD_MARGIN) & (size > 0),
                "larger": size > self.amplitude.get(name, (0, np.inf))[1] * FIELD_MARGIN,
            }
            for word, columns in unlike.items():
                for column in np.flatnonzero(columns):
                    warnings[column].append(
                        f"The field {name} is unlike the training fields, being far {word}: the held-out error "
                        "does not cover it."
                    )
        for name, likeness in self.images.items():
            for image, found in zip(queries.images[name], warnings, strict=True):
                if word := likeness.difference(image):
                    found.append(
                        f"The image {name} is unlike the training images, being {word}: the held-out error does not "
                        "cover it."
                    )
        return warnings


def _texture(structure: ModelGeometry, queries: QueryBatch, name: str) -> tuple[Array, Array]:
    values = np.nan_to_num(queries.field_values(name, structure.discretisation.vertex_points))
    size = np.sqrt((values**2).mean(axis=0))
    return np.sqrt(((structure.coboundary @ values) ** 2).mean(axis=0)) / (size + 1e-300), size
