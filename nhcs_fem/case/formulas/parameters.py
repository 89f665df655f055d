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

from nhcs_fem.case.formulas.dual import mapped
from nhcs_fem.case.formulas.expressions import NAME, RESERVED, STATE, TIME, Expression, as_number
from nhcs_fem.case.formulas.fields import Field, make_field, noise_grid
from nhcs_fem.case.formulas.images import Image, image_files, image_of, pixel_at
from nhcs_fem.case.formulas.sites import Pixels, Sites
from nhcs_fem.case.tables import choice, entries, keyed
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.support.arrays import Array
from nhcs_fem.support.errors import InputError, listing, suggestion, whole_number
from nhcs_fem.support.tables.sheet import match_name

MAX_PARAMETERS = 1000
Query = Mapping[str, Any]


@dataclass(frozen=True)
class Parameter:
    """A number within a range, a Gaussian field with a correlation `length`, or an image with `files`."""

    low: float = 0.0
    high: float = 0.0
    default: float = 0.0
    length: float | None = None
    files: tuple[str, ...] | None = None
    labels: bool = False  # whether an image gives its stored whole numbers, in place of grey levels

    @property
    def image(self) -> bool:
        return self.files is not None

    @property
    def field(self) -> bool:
        return self.length is not None or self.image

    @property
    def usual(self) -> Any:
        """What it is when a query leaves it out."""
        return self.files[0] if self.files else self.default

    @property
    def varies(self) -> bool:
        return self.length is not None or bool(self.files) or self.low < self.high


def read_parameters(table: Any, mesh: Mesh, where: str) -> dict[str, Parameter]:
    """Check a [parameters] table."""
    given = entries(table, where)
    if len(given) > MAX_PARAMETERS:
        raise InputError(f"{where} has {len(given):,} entries; the limit is {MAX_PARAMETERS:,}.")
    for name in given:
        if not re.fullmatch(NAME, name) or name in RESERVED:
            raise InputError(
                f'{where} cannot have a parameter called "{name}". A name is letters, digits and _, starts '
                f"with a letter, and is none of: {listing(sorted(RESERVED))}."
            )
    return {unicodedata.normalize("NFC", n): _parameter(entry, mesh, f"{where} {n}") for n, entry in given.items()}


def _parameter(entry: Any, mesh: Mesh, where: str) -> Parameter:
    if isinstance(entry, list | tuple):
        raise InputError(f"{where}: write a range as {{ range = [low, high] }}.")
    spec = (
        keyed(entry, ("range", "default", "field", "length", "files", "labels"), where)
        if isinstance(entry, Mapping)
        else {"default": entry}
    )
    kind = choice(spec["field"], ["gaussian", "image"], f"{where} field") if "field" in spec else None
    if kind == "image":
        if spec.keys() - {"field", "files", "labels"}:
            raise InputError(f"{where} is an image, which takes files and labels, and no other key.")
        labels = spec.get("labels", False)
        if not isinstance(labels, bool | np.bool_):
            raise InputError(f"{where} labels must be true or false, not {labels!r:.60}.")
        files = image_files(spec["files"], f"{where} files") if "files" in spec else ()
        return Parameter(files=files, labels=bool(labels))
    if spec.keys() == {"field", "length"}:
        length = as_number(spec["length"], f"{where} length")
        if length <= 0:
            raise InputError(f"{where} length must be positive.")
        noise_grid(mesh, length, where)
        return Parameter(length=length)
    if not spec or spec.keys() - {"range", "default"}:
        raise InputError(f"{where} takes a range and perhaps a default, or else a field with its length or its files.")
    ends = spec.get("range", [spec.get("default")] * 2)
    if not isinstance(ends, list | tuple | np.ndarray) or len(ends) != 2:
        raise InputError(f"{where} range must be [low, high].")
    low, high = (as_number(end, where) for end in ends)
    default = as_number(spec.get("default", low / 2 + high / 2), f"{where} default")
    if low > high:
        raise InputError(f"{where} range must be [low, high], with the lower end first.")
    if not low <= default <= high:
        raise InputError(f"{where} default = {default:g} lies outside its range, {low:g} to {high:g}.")
    return Parameter(low, high, default)


def complete(parameters: Mapping[str, Parameter], query: Query | None) -> dict[str, Any]:
    """A value for every parameter: checked numbers, and fields as they were given."""
    values: dict[str, Any] = {}
    for given, value in entries(query, "A query").items():
        name = match_name(given, parameters)
        if name is None:
            raise InputError(
                f'There is no parameter "{given}".{suggestion(given, parameters)} '
                f"The parameters are: {listing(parameters)}."
            )
        if name in values:
            raise InputError(f"The parameter {name} is given twice.")
        values[name] = value if parameters[name].field else as_number(value, f"Parameter {name}")
    return {name: values.get(name, parameter.usual) for name, parameter in parameters.items()}


class Sampler:
    """An endless, seeded low-discrepancy sequence of queries. A field is `random(SEED)`, or its files in turn."""

    def __init__(self, parameters: Mapping[str, Parameter], seed: int, stream: int = 0) -> None:
        from scipy.stats import qmc

        seed = whole_number(seed, "A seed", 0)
        self._parameters = parameters
        scramble, self._seeds = np.random.default_rng([seed, stream]).spawn(2)
        self._files = {name: cycle(p.files) for name, p in parameters.items() if p.files}
        self._sobol = qmc.Sobol(max(len(parameters), 1), rng=scramble)

    def draw(self, count: int) -> list[dict[str, Any]]:
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # wants a power of two
            shares = self._sobol.random(count).tolist()
        return [
            {name: self._value(name, share) for name, share in zip(self._parameters, row, strict=False)}
            for row in shares
        ]

    def _value(self, name: str, share: float) -> Any:
        p = self._parameters[name]
        if p.files:
            return next(self._files[name])
        return f"random({self._seeds.integers(2**48)})" if p.length else p.low + share * (p.high - p.low)


class Queries:
    """A batch of queries, ready to go into formulas. Sites may be on a finer mesh, whose cells have `ancestors`."""

    def __init__(
        self,
        parameters: Mapping[str, Parameter],
        mesh: Mesh,
        queries: Sequence[Query | None],
        ancestors: Array | None = None,
        linear: bool = False,
    ) -> None:
        self._mesh, self._ancestors = mesh, ancestors
        self.rows = [complete(parameters, query) for query in queries]
        self.numbers: dict[str, Array] = {}  # each (1, batch)
        self.fields: dict[str, list[Field]] = {}
        self.images: dict[str, list[Image]] = {}
        self._state: Callable[[Sites], Any] | None = None
        self._read: dict[tuple[str, Sites], Array] = {}
        for name, parameter in parameters.items():
            column = [row[name] for row in self.rows]
            if parameter.image:
                self.images[name] = [
                    image_of(v, len(mesh.frame), f"Parameter {name}", parameter.labels) for v in column
                ]
                self.fields[name] = [partial(_at_points, image, mesh) for image in self.images[name]]
            elif parameter.length:
                self.fields[name] = [make_field(v, parameter.length, mesh, f"Parameter {name}", linear) for v in column]
            else:
                self.numbers[name] = np.array([column])

    def __len__(self) -> int:
        return len(self.rows)

    def at(self, time: float | Array, state: Callable[[Sites], Any] | None = None) -> "Queries":
        """The same, with a value for t, and one for u at any sites."""
        other = copy.copy(self)
        vars(other).update(numbers={TIME: np.reshape(time, (1, -1))} | self.numbers, _state=state)
        return other

    @property
    def scalars(self) -> dict[str, Any]:
        """The numbers of a single query, by name."""
        return {name: values[0, 0] for name, values in self.numbers.items()}

    def single(self, column: int) -> "Queries":
        """Take one query out of the batch."""
        if len(self) == 1:
            return self
        other = copy.copy(self)
        vars(other).update(
            rows=self.rows[column : column + 1],
            numbers={name: values[:, [min(column, values.size - 1)]] for name, values in self.numbers.items()},
            fields={name: [fields[column]] for name, fields in self.fields.items()},
            images={name: [images[column]] for name, images in self.images.items()},
            _read={},
        )
        return other

    def values(self, expression: Expression, sites: Sites) -> Any:
        """An expression's, unchecked. They broadcast to (points, batch)."""
        with np.errstate(all="ignore"):
            return sites.formula(expression)(self._known(expression.names, sites))

    def _known(self, names: set[str], sites: Sites) -> dict[str, Any]:
        known = {STATE: self._state(sites)} if self._state and STATE in names - self.rows[0].keys() else {}
        return known | self.numbers | {name: self.field(name, sites) for name in self.fields if name in names}

    def pixels(self, sites: Sites, shape: tuple[int, ...]) -> Pixels:
        return sites.pixels(self._mesh.box, shape)

    def in_phases(self, expression: Expression, column: int) -> tuple[Array, Image] | None:
        """One query's value for each level of a palette, if one segmented image is all that varies in it."""
        name, *others = expression.names - self.numbers.keys()
        if others or not (palette := self.images[name][column].palette):
            return None
        known = {own: values[:, min(column, values.size - 1)] for own, values in self.numbers.items()}
        with np.errstate(all="ignore"):
            return expression.placeless(known | {name: palette[0][:, None]}), self.images[name][column]

    def by_phase(self, name: str, levels: Array) -> "Queries":
        """From a single query: one for each of some grey levels of its only image."""
        other = copy.copy(self)
        fields = {own: field for own, field in self.fields.items() if own != name}
        vars(other).update(
            rows=self.rows * len(levels), fields=fields, images={}, numbers=self.numbers | {name: levels[None]}
        )
        return other

    def in_pixels(self, expression: Expression, sites: Sites, column: int) -> tuple[Any, Pixels]:
        """One query's values in each pixel that the sites stand for. All but the images is read at the sites."""
        images = {name: self.images[name][column] for name in expression.names & self.images.keys()}
        shape = tuple(map(max, zip(*(image.shape for image in images.values()), strict=True)))
        pixels = self.pixels(sites, shape)

        def own(values: Array) -> Array:
            values = values[:, column, None] if len(self) > 1 and values.shape[1] > 1 else values
            return values[pixels.owners] if len(values) > 1 else values

        known = {
            name: mapped(own, values) for name, values in self._known(expression.names - images.keys(), sites).items()
        }
        known |= {name: image.resampled(shape).grey(pixels.numbers)[:, None] for name, image in images.items()}
        with np.errstate(all="ignore"):
            return pixels.sites.formula(expression)(known), pixels

    def field(self, name: str, sites: Sites) -> Array:
        """A field's values. Shape: (points, batch)."""
        if (name, sites) not in self._read:
            own = sites if self._ancestors is None else Sites(self._mesh, sites.points, self._ancestors[sites.holders])
            self._read[name, sites] = np.column_stack([field(own) for field in self.fields[name]])
        return self._read[name, sites]


def _at_points(image: Image, mesh: Mesh, sites: Sites) -> Array:
    low, sides = mesh.box
    return image.grey(pixel_at((sites.points @ mesh.frame.T - low) / sides, image.shape))
