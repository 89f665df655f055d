"""The parameters that make a problem a family, and queries that give them values."""

import copy
import re
import unicodedata
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import cycle
from typing import Any

import numpy as np

from nhcs_fem.case.formulas.dual import apply_linear_map
from nhcs_fem.case.formulas.evaluation_points import EvaluationPoints, PixelSamples
from nhcs_fem.case.formulas.expressions import NAME, RESERVED, TIME, UNKNOWN, Expression, as_number
from nhcs_fem.case.formulas.fields import Field, make_field, noise_grid
from nhcs_fem.case.formulas.images import Image, as_image, image_files, pixel_at
from nhcs_fem.case.tables import check_choice, check_keys, check_table
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.errors import InputError, check_whole_number, did_you_mean, join_names
from nhcs_fem.utils.tables.spreadsheet import match_name

MAX_PARAMETERS = 1000
Query = Mapping[str, Any]


@dataclass(frozen=True)
class Parameter:
    """A number within a range, a Gaussian field with a correlation `length`, or an image with `files`."""

    low: float = 0.0
    high: float = 0.0
    default: float = 0.0
    correlation_length: float | None = None
    files: tuple[str, ...] | None = None
    has_labels: bool = (
        False  # whether an image gives its stored whole numbers, in place of grey levels
    )

    @property
    def is_image(self) -> bool:
        return self.files is not None

    @property
    def is_field(self) -> bool:
        return self.correlation_length is not None or self.is_image

    @property
    def default_value(self) -> Any:
        """What it is when a query leaves it out."""
        return self.files[0] if self.files else self.default

    @property
    def varies(self) -> bool:
        return self.correlation_length is not None or bool(self.files) or self.low < self.high


def read_parameters(table: Any, mesh: Mesh, where: str) -> dict[str, Parameter]:
    """Check a [parameters] table."""
    given = check_table(table, where)
    if len(given) > MAX_PARAMETERS:
        raise InputError(f"{where} has {len(given):,} entries; the limit is {MAX_PARAMETERS:,}.")
    for name in given:
        if not re.fullmatch(NAME, name) or name in RESERVED:
            raise InputError(
                f'{where} cannot have a parameter called "{name}". A name is letters, digits and _, starts '
                f"with a letter, and is none of: {join_names(sorted(RESERVED))}."
            )
    return {
        unicodedata.normalize("NFC", n): _parameter(entry, mesh, f"{where} {n}")
        for n, entry in given.items()
    }


def _parameter(entry: Any, mesh: Mesh, where: str) -> Parameter:
    if isinstance(entry, list | tuple):
        raise InputError(f"{where}: write a range as {{ range = [low, high] }}.")
    spec = (
        check_keys(entry, ("range", "default", "field", "length", "files", "labels"), where)
        if isinstance(entry, Mapping)
        else {"default": entry}
    )
    kind = (
        check_choice(spec["field"], ["gaussian", "image"], f"{where} field")
        if "field" in spec
        else None
    )
    if kind == "image":
        if spec.keys() - {"field", "files", "labels"}:
            raise InputError(
                f"{where} is an image, which takes files and labels, and no other key."
            )
        labels = spec.get("labels", False)
        if not isinstance(labels, bool | np.bool_):
            raise InputError(f"{where} labels must be true or false, not {labels!r:.60}.")
        files = image_files(spec["files"], f"{where} files") if "files" in spec else ()
        return Parameter(files=files, has_labels=bool(labels))
    if spec.keys() == {"field", "length"}:
        length = as_number(spec["length"], f"{where} length")
        if length <= 0:
            raise InputError(f"{where} length must be positive.")
        noise_grid(mesh, length, where)
        return Parameter(correlation_length=length)
    if not spec or spec.keys() - {"range", "default"}:
        raise InputError(
            f"{where} takes a range and perhaps a default, or else a field with its length or its files."
        )
    ends = spec.get("range", [spec.get("default")] * 2)
    if not isinstance(ends, list | tuple | np.ndarray) or len(ends) != 2:
        raise InputError(f"{where} range must be [low, high].")
    low, high = (as_number(end, where) for end in ends)
    default = as_number(spec.get("default", low / 2 + high / 2), f"{where} default")
    if low > high:
        raise InputError(f"{where} range must be [low, high], with the lower end first.")
    if not low <= default <= high:
        raise InputError(
            f"{where} default = {default:g} lies outside its range, {low:g} to {high:g}."
        )
    return Parameter(low, high, default)


def complete_query(parameters: Mapping[str, Parameter], query: Query | None) -> dict[str, Any]:
    """A value for every parameter: checked numbers, and fields as they were given."""
    values: dict[str, Any] = {}
    for given, value in check_table(query, "A query").items():
        name = match_name(given, parameters)
        if name is None:
            raise InputError(
                f'There is no parameter "{given}".{did_you_mean(given, parameters)} '
                f"The parameters are: {join_names(parameters)}."
            )
        if name in values:
            raise InputError(f"The parameter {name} is given twice.")
        values[name] = value if parameters[name].is_field else as_number(value, f"Parameter {name}")
    return {
        name: values.get(name, parameter.default_value) for name, parameter in parameters.items()
    }


class QuerySampler:
    """An endless, seeded low-discrepancy sequence of queries. A field is `random(SEED)`, or its files in turn."""

    def __init__(self, parameters: Mapping[str, Parameter], seed: int, stream: int = 0) -> None:
        from scipy.stats import qmc

        seed = check_whole_number(seed, "A seed", 0)
        self._parameters = parameters
        scramble, self._seeds = np.random.default_rng([seed, stream]).spawn(2)
        self._files = {name: cycle(p.files) for name, p in parameters.items() if p.files}
        self._sobol = qmc.Sobol(max(len(parameters), 1), rng=scramble)

    def draw(self, count: int) -> list[dict[str, Any]]:
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # wants a power of two
            shares = self._sobol.random(count).tolist()
        return [
            {
                name: self._value(name, share)
                for name, share in zip(self._parameters, row, strict=False)
            }
            for row in shares
        ]

    def _value(self, name: str, share: float) -> Any:
        p = self._parameters[name]
        if p.files:
            return next(self._files[name])
        return (
            f"random({self._seeds.integers(2**48)})"
            if p.correlation_length
            else p.low + share * (p.high - p.low)
        )


class QueryBatch:
    """A batch of queries, ready to go into formulas. Sites may be on a finer mesh, whose cells have `ancestors`."""

    def __init__(
        self,
        parameters: Mapping[str, Parameter],
        mesh: Mesh,
        queries: Sequence[Query | None],
        ancestors: Array | None = None,
        linear_elements: bool = False,
    ) -> None:
        self._mesh, self._ancestors = mesh, ancestors
        self.rows = [complete_query(parameters, query) for query in queries]
        self.numbers: dict[str, Array] = {}  # each (1, batch)
        self.fields: dict[str, list[Field]] = {}
        self.images: dict[str, list[Image]] = {}
        self._state: Callable[[EvaluationPoints], Any] | None = None
        self._read: dict[tuple[str, EvaluationPoints], Array] = {}
        for name, parameter in parameters.items():
            column = [row[name] for row in self.rows]
            if parameter.is_image:
                self.images[name] = [
                    as_image(v, len(mesh.frame), f"Parameter {name}", parameter.has_labels)
                    for v in column
                ]
                self.fields[name] = [
                    partial(_at_points, image, mesh) for image in self.images[name]
                ]
            elif parameter.correlation_length:
                self.fields[name] = [
                    make_field(
                        v, parameter.correlation_length, mesh, f"Parameter {name}", linear_elements
                    )
                    for v in column
                ]
            else:
                self.numbers[name] = np.array([column])

    def __len__(self) -> int:
        return len(self.rows)

    def at_time(
        self, time: float | Array, state: Callable[[EvaluationPoints], Any] | None = None
    ) -> "QueryBatch":
        """The same, with a value for t, and one for u at any sites."""
        other = copy.copy(self)
        vars(other).update(numbers={TIME: np.reshape(time, (1, -1))} | self.numbers, _state=state)
        return other

    @property
    def scalars(self) -> dict[str, Any]:
        """The numbers of a single query, by name."""
        return {name: values[0, 0] for name, values in self.numbers.items()}

    def single(self, column: int) -> "QueryBatch":
        """Take one query out of the batch."""
        if len(self) == 1:
            return self
        other = copy.copy(self)
        vars(other).update(
            rows=self.rows[column : column + 1],
            numbers={
                name: values[:, [min(column, values.size - 1)]]
                for name, values in self.numbers.items()
            },
            fields={name: [fields[column]] for name, fields in self.fields.items()},
            images={name: [images[column]] for name, images in self.images.items()},
            _read={},
        )
        return other

    def evaluate(self, expression: Expression, sites: EvaluationPoints) -> Any:
        """An expression's, unchecked. They broadcast to (points, batch)."""
        with np.errstate(all="ignore"):
            return sites.bind(expression)(self._known(expression.names, sites))

    def _known(self, names: set[str], sites: EvaluationPoints) -> dict[str, Any]:
        known = (
            {UNKNOWN: self._state(sites)}
            if self._state and UNKNOWN in names - self.rows[0].keys()
            else {}
        )
        return (
            known
            | self.numbers
            | {name: self.field_values(name, sites) for name in self.fields if name in names}
        )

    def pixel_samples(self, sites: EvaluationPoints, shape: tuple[int, ...]) -> PixelSamples:
        return sites.pixel_samples(self._mesh.bounding_box, shape)

    def evaluate_per_phase(self, expression: Expression, column: int) -> tuple[Array, Image] | None:
        """One query's value for each level of a palette, if one segmented image is all that varies in it."""
        name, *others = expression.names - self.numbers.keys()
        if others or not (palette := self.images[name][column].phases):
            return None
        known = {
            own: values[:, min(column, values.size - 1)] for own, values in self.numbers.items()
        }
        with np.errstate(all="ignore"):
            return expression.bound_without_points(
                known | {name: palette[0][:, None]}
            ), self.images[name][column]

    def split_by_phase(self, name: str, levels: Array) -> "QueryBatch":
        """From a single query: one for each of some grey levels of its only image."""
        other = copy.copy(self)
        fields = {own: field for own, field in self.fields.items() if own != name}
        vars(other).update(
            rows=self.rows * len(levels),
            fields=fields,
            images={},
            numbers=self.numbers | {name: levels[None]},
        )
        return other

    def evaluate_per_pixel(
        self, expression: Expression, sites: EvaluationPoints, column: int
    ) -> tuple[Any, PixelSamples]:
        """One query's values in each pixel that the sites stand for. All but the images is read at the sites."""
        images = {name: self.images[name][column] for name in expression.names & self.images.keys()}
        shape = tuple(map(max, zip(*(image.shape for image in images.values()), strict=True)))
        pixels = self.pixel_samples(sites, shape)

        def own(values: Array) -> Array:
            values = values[:, column, None] if len(self) > 1 and values.shape[1] > 1 else values
            return values[pixels.point_index] if len(values) > 1 else values

        known = {
            name: apply_linear_map(own, values)
            for name, values in self._known(expression.names - images.keys(), sites).items()
        }
        known |= {
            name: image.resampled(shape).grey_levels(pixels.pixel_index)[:, None]
            for name, image in images.items()
        }
        with np.errstate(all="ignore"):
            return pixels.points.bind(expression)(known), pixels

    def field_values(self, name: str, sites: EvaluationPoints) -> Array:
        """A field's values. Shape: (points, batch)."""
        if (name, sites) not in self._read:
            own = (
                sites
                if self._ancestors is None
                else EvaluationPoints(
                    self._mesh, sites.points, self._ancestors[sites.containing_cells]
                )
            )
            self._read[name, sites] = np.column_stack([field(own) for field in self.fields[name]])
        return self._read[name, sites]


def _at_points(image: Image, mesh: Mesh, sites: EvaluationPoints) -> Array:
    low, sides = mesh.bounding_box
    return image.grey_levels(pixel_at((sites.points @ mesh.frame.T - low) / sides, image.shape))
