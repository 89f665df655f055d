"""A problem's loads and held values on a set of nodes: the vertices, or a reference method's nodes."""

from collections.abc import Iterator
from functools import partial
from typing import Protocol

import numpy as np

from nhcs_fem.arrays import Array
from nhcs_fem.errors import InputError
from nhcs_fem.mesh.mesh import place
from nhcs_fem.physics.expressions import Expression
from nhcs_fem.physics.parameters import Queries
from nhcs_fem.physics.parts import Part
from nhcs_fem.physics.problem import Problem, Read
from nhcs_fem.physics.sites import Sites
from nhcs_fem.physics.tables import Key

LARGEST = 1e100  # so that squares and products of a few values stay finite


class Space(Protocol):
    """Where a method reads a problem's data."""

    nodes: int

    def quadrature(self, part: Part) -> Sites:
        """Points, with their `spread`, and with `normals` if the part has a pressure."""

    def held(self, part: Part) -> tuple[Array, Sites]:
        """The part's nodes, and their positions."""


def evaluate(expression: Expression, key: Key, sites: Sites, queries: Queries) -> Array:
    """An expression's values, which broadcast to (points, batch), checked against what its key allows."""
    fields = {name: queries.field(name, sites) for name in queries.fields if name in expression.names}
    with np.errstate(all="ignore"):
        values = sites.formula(expression)(queries.numbers | fields)
    values = values if values.ndim else values.reshape(1, 1)
    low, high = max(key.low, -LARGEST), min(key.high, LARGEST)
    least, most = (values[0, 0],) * 2 if values.size == 1 else (values.min(), values.max())
    if not (low < least and most < high):
        point, column = np.argwhere(~((low < values) & (values < high)))[0]
        used = [
            f"{name} = {queries.numbers[name][0, column]:g}" for name in queries.numbers if name in expression.names
        ]
        value = values[point, column]
        raise InputError(
            f"{expression.where} must be "
            f"{key.demand if abs(value) < LARGEST else f'finite and below {LARGEST:g}'}, but is {value:g}"
            + (f" at {place(sites.points[point])}" if len(values) > 1 else "")
            + (f" for {', '.join(used)}." if used else ".")
        )
    return values


def reader(problem: Problem, part: Part, sites: Sites, queries: Queries) -> Read:
    """Read a part's keys at some sites."""
    return partial(_read, problem, part, sites, queries)


def _read(problem: Problem, part: Part, sites: Sites, queries: Queries, key: str, axis: int = 0) -> Array:
    spec = problem._region_keys.get(key) or problem._boundary_keys[key]
    return evaluate(part.values[key][axis], spec, sites, queries)


class Conditions:
    """Unknowns are numbered node by node. Every result has one column for each query."""

    def __init__(self, problem: Problem, space: Space) -> None:
        self._problem, self._width = problem, len(problem._components)
        self.unknowns = space.nodes * self._width
        passive = {*problem._material_keys, "alpha"}
        self._bodies = [(part, space.quadrature(part)) for part in problem._regions if part.values.keys() - passive]
        self._rims, holds = [], []
        for part in problem._boundaries:
            held = problem._holds(part.values)
            if part.values.keys() - problem._region_keys.keys() - {key for key, _ in held.values()}:
                self._rims.append((part, space.quadrature(part)))
            if held:
                nodes, sites = space.held(part)
                holds += [(nodes * self._width + i, part, sites, source) for i, source in held.items()]
        self.fixed: Array = np.unique(np.concatenate([np.empty(0, np.int64), *(hold[0] for hold in holds)]))
        self._holds = [(np.searchsorted(self.fixed, hold[0]), *hold[1:]) for hold in holds]
        self.labels = list(dict.fromkeys(part.label for _, part, _, _ in holds))
        self.holder = np.zeros(len(self.fixed), dtype=np.int64)  # the label that has the last word on each
        for positions, part, _, _ in self._holds:
            self.holder[positions] = self.labels.index(part.label)

    def held(self, queries: Queries) -> Array:
        """The values of the fixed unknowns. Shape: (fixed, batch)."""
        values = np.empty((len(self.fixed), len(queries)))
        for positions, part, sites, source in self._holds:
            values[positions] = _read(self._problem, part, sites, queries, *source)
        return values

    def body_load(self, queries: Queries) -> Array:
        """Integrated sources or body forces. Shape: (unknowns, batch)."""
        problem = self._problem
        return self._integrated(
            [(sites, problem._body_load(reader(problem, part, sites, queries), part)) for part, sites in self._bodies],
            len(queries),
        )

    def boundary_load(self, queries: Queries) -> Array:
        """Integrated fluxes or tractions. Shape: (unknowns, batch)."""
        problem = self._problem
        return self._integrated(
            [
                (sites, problem._boundary_load(reader(problem, part, sites, queries), part, sites.normals))
                for part, sites in self._rims
            ],
            len(queries),
        )

    def transfers(self, queries: Queries) -> Iterator[tuple[Part, Sites, Array]]:
        """The Robin boundaries, each with its coefficient (points, batch)."""
        for part, sites in self._rims:
            if "transfer" in part.values:
                values = _read(self._problem, part, sites, queries, "transfer")
                yield part, sites, np.broadcast_to(values, (len(sites.points), len(queries)))

    def idle_loads(self) -> list[str]:
        """Labels of loaded boundaries that are held all over, so that their load does nothing."""
        held = np.bincount(self.fixed // self._width, minlength=self.unknowns // self._width) == self._width
        active = {part.label for part, _ in self._rims if not held[part.simplices].all()}
        return list(dict.fromkeys(part.label for part, _ in self._rims if part.label not in active))

    def _integrated(self, densities: list[tuple[Sites, list[Array]]], batch: int) -> Array:
        columns = max((density.shape[1] for _, parts in densities for density in parts), default=1)
        total = np.zeros((self.unknowns // self._width, self._width, columns))
        for sites, parts in densities:
            for i, density in enumerate(parts):
                total[:, i] += sites.spread @ np.broadcast_to(density, (len(sites.points), density.shape[1]))
        flat = total.reshape(self.unknowns, columns)
        return flat if columns == batch else np.broadcast_to(flat, (self.unknowns, batch))
