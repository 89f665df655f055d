"""The parameters that make a problem a family, and queries that give them values."""

import copy
import re
import unicodedata
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nhcs_fem.case.formulas.expressions import NAME, RESERVED, STATE, TIME, Expression, as_number
from nhcs_fem.case.formulas.fields import Field, make_field, noise_grid
from nhcs_fem.case.formulas.sites import Sites
from nhcs_fem.case.tables import choice, entries, keyed
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.support.arrays import Array
from nhcs_fem.support.errors import InputError, listing, suggestion, whole_number
from nhcs_fem.support.tables.sheet import match_name

MAX_PARAMETERS = 1000
Query = Mapping[str, Any]


@dataclass(frozen=True)
class Parameter:
    """A number within a range, or a Gaussian random field if it has a correlation `length`."""

    low: float = 0.0
    high: float = 0.0
    default: float = 0.0
    length: float | None = None

    @property
    def varies(self) -> bool:
        return self.length is not None or self.low < self.high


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
        keyed(entry, ("range", "default", "field", "length"), where)
        if isinstance(entry, Mapping)
        else {"default": entry}
    )
    if spec.keys() == {"field", "length"}:
        choice(spec["field"], ["gaussian"], f"{where} field")
        length = as_number(spec["length"], f"{where} length")
        if length <= 0:
            raise InputError(f"{where} length must be positive.")
        noise_grid(mesh, length, where)
        return Parameter(length=length)
    if not spec or spec.keys() - {"range", "default"}:
        raise InputError(f"{where} takes a range and perhaps a default, or else both field and length.")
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
        values[name] = value if parameters[name].length else as_number(value, f"Parameter {name}")
    return {name: values.get(name, parameter.default) for name, parameter in parameters.items()}


class Sampler:
    """An endless, seeded low-discrepancy sequence of queries. A field's value is `random(SEED)`."""

    def __init__(self, parameters: Mapping[str, Parameter], seed: int, stream: int = 0) -> None:
        from scipy.stats import qmc

        seed = whole_number(seed, "A seed", 0)
        self._parameters = parameters
        scramble, self._seeds = np.random.default_rng([seed, stream]).spawn(2)
        self._sobol = qmc.Sobol(max(len(parameters), 1), rng=scramble)

    def draw(self, count: int) -> list[dict[str, Any]]:
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # wants a power of two
            shares = self._sobol.random(count).tolist()
        return [
            {
                name: f"random({self._seeds.integers(2**48)})" if p.length else p.low + share * (p.high - p.low)
                for (name, p), share in zip(self._parameters.items(), row, strict=False)
            }
            for row in shares
        ]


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
        self._state: Callable[[Sites], Any] | None = None
        self._read: dict[tuple[str, Sites], Array] = {}
        for name, parameter in parameters.items():
            column = [row[name] for row in self.rows]
            if parameter.length:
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

    def values(self, expression: Expression, sites: Sites) -> Any:
        """An expression's, unchecked. They broadcast to (points, batch)."""
        known = {STATE: self._state(sites)} if self._state and STATE in expression.names - self.rows[0].keys() else {}
        known |= self.numbers | {name: self.field(name, sites) for name in self.fields if name in expression.names}
        with np.errstate(all="ignore"):
            return sites.formula(expression)(known)

    def field(self, name: str, sites: Sites) -> Array:
        """A field's values. Shape: (points, batch)."""
        if (name, sites) not in self._read:
            own = sites if self._ancestors is None else Sites(self._mesh, sites.points, self._ancestors[sites.holders])
            self._read[name, sites] = np.column_stack([field(own) for field in self.fields[name]])
        return self._read[name, sites]
