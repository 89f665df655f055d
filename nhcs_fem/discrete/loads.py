"""A case's values at points, and its loads on a space's nodes."""

import math
from collections import defaultdict
from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from nhcs_fem.case.case import Case
from nhcs_fem.case.formulas.dual import mapped, value_of
from nhcs_fem.case.formulas.expressions import Expression
from nhcs_fem.case.formulas.parameters import Queries
from nhcs_fem.case.formulas.sites import Sites
from nhcs_fem.case.heat import Heat
from nhcs_fem.case.parts import Part
from nhcs_fem.discrete.narrow_loads import NarrowLoad, can_be_cut, narrow_features
from nhcs_fem.discrete.spaces import Nodes
from nhcs_fem.linalg.blocks import Blocks, Pattern
from nhcs_fem.mesh.mesh import place
from nhcs_fem.physics.law import Key, Law
from nhcs_fem.support.arrays import Array
from nhcs_fem.support.errors import InputError

LARGEST = 1e100  # so that squares and products of a few values stay finite


def evaluate(expression: Expression, key: Key, sites: Sites, queries: Queries) -> Array:
    """An expression's values, which broadcast to (points, batch), checked against what its key allows."""
    if isinstance(expression, Heat):
        return _checked(expression.rise(sites, queries), expression, key, sites, queries)
    if sites.extent and not expression.names.isdisjoint(queries.images):
        means = [_mean(expression, key, sites, queries, column) for column in range(len(queries))]
        return means[0] if len(means) == 1 else np.hstack(means)
    return _checked(queries.values(expression, sites), expression, key, sites, queries)


def _mean(expression: Expression, key: Key, sites: Sites, queries: Queries, column: int) -> Any:
    """Over the pixels. A stiffness takes that of a random mixture: geometric in the plane, and cubic in space."""
    phases = queries.in_phases(expression, column)
    if phases and max(key.low, -LARGEST) < phases[0].min() and phases[0].max() < min(key.high, LARGEST):
        found, image = phases
        assert image.palette
        pixels = queries.pixels(sites, image.shape)
        phase, mean = image.palette[1].take(pixels.numbers), pixels.mean
        if mean is None:
            return found[:, 0].take(phase)[:, None]
        mean = Blocks(Pattern(mean.pattern.starts, phase, len(found)), mean.data)
    else:
        found, pixels = queries.in_pixels(expression, sites, column)
        found, mean = _checked(found, expression, key, pixels.sites, queries, column), pixels.mean
        if mean is None:
            return found
    if not key.stiff:
        return mapped(_over(mean), found)
    if sites.mesh.dimension == 2:
        return np.exp(mapped(_over(mean), np.log(found)))
    return mapped(_over(mean), found ** (1 / 3)) ** 3


def _over(mean: Blocks) -> Callable[[Array], Array]:
    return lambda values: mean.apply(np.require(values, float, ["C", "W"]))


def _checked(found: Any, expression: Expression, key: Key, sites: Sites, queries: Queries, first: int = 0) -> Array:
    values = value_of(found)
    if not values.ndim:
        found = values = values.reshape(1, 1)
    low, high = max(key.low, -LARGEST), min(key.high, LARGEST)
    least, most = (values[0, 0],) * 2 if values.size == 1 else (values.min(initial=np.inf), values.max(initial=-np.inf))
    if not (low < least and most < high):
        point, column = np.argwhere(~((low < values) & (values < high)))[0]
        value = values[point, column]
        raise InputError(
            f"{expression.where} must be "
            f"{key.demand if abs(value) < LARGEST else f'finite and below {LARGEST:g}'}, but is {value:g}"
            + _whereabouts(sites.points[point] if len(values) > 1 else None, expression.names, queries, first + column)
        )
    return cast(Array, found)  # which is dual if u is


def _whereabouts(point: Array | None, names: Container[str], queries: Queries, column: int) -> str:
    """The end of a message."""
    numbers = queries.numbers
    used = [f"{name} = {numbers[name][0, min(column, numbers[name].size - 1)]:g}" for name in numbers if name in names]
    return ("" if point is None else f" at {place(point)}") + (f" for {', '.join(used)}." if used else ".")


@dataclass(frozen=True, slots=True)
class Reader:
    """A part's keys at some sites, as a law reads them."""

    law: Law
    part: Part
    sites: Sites
    queries: Queries
    measure: float = 0.0

    def __call__(self, key: str, axis: int = 0) -> Array:
        spec = self.law.region_keys.get(key) or self.law.boundary_keys[key]
        formulas = self.part.values[key]
        if len(formulas) in (4, 9) and axis % (math.isqrt(len(formulas)) + 1):  # off a matrix's diagonal
            spec = Key()
        return evaluate(formulas[axis], spec, self.sites, self.queries)

    def entries(self, key: str) -> list[Array]:
        return [self(key, entry) for entry in range(len(self.part.values[key]))]

    def require(self, holds: Array, key: str, demand: str) -> None:
        if not np.all(holds):
            point, column = np.argwhere(~np.atleast_2d(holds))[0]
            formulas = (f for own in self.law.material_keys for f in self.part.values.get(own, ()))
            position = self.sites.points[point] if len(np.atleast_2d(holds)) > 1 else None
            end = _whereabouts(position, {name for f in formulas for name in f.names}, self.queries, column)
            raise InputError(f"{self.part.values[key][0].where} must be {demand}, but is not{end}")

    def __contains__(self, key: str) -> bool:
        return key in self.part.values

    @property
    def normals(self) -> Array:
        assert self.sites.normals is not None
        return self.sites.normals


def _narrow_loads(case: Case, space: Nodes, loaded: list[tuple[Part, Sites]]) -> list[tuple[Part, NarrowLoad]]:
    """List the loads that may vary abruptly within a cell. Linear elements keep their loads at the vertices."""
    if space.nodes == len(case.mesh.points):
        return []
    loads = []
    for part, sites in loaded:
        features = narrow_features(case, part)
        if features and can_be_cut(case, part):
            loads.append((part, NarrowLoad(case, part, features, sites, space)))
    return loads


class Loads:
    """Unknowns are numbered node by node. Every result has one column for each query."""

    def __init__(self, case: Case, space: Nodes) -> None:
        self._law, self._nodes = case.law, space.nodes
        law = case.law
        self._bodies = [
            (part, space.quadrature(part, uniform=not case.varies_in_space(part, (*loads, "thickness"))))
            for part in case.regions
            if (loads := part.values.keys() & law.load_keys)
        ]
        self.rims = [
            (part, space.quadrature(part))
            for part in case.boundaries
            if part.values.keys() - law.region_keys.keys() - law.supports(part.values)
        ]
        self.exchanging = [sites for part, sites in self.rims if "transfer" in part.values]
        # A total force is spread over the curved boundary's own measure.
        self._measures: dict[str, float] = defaultdict(float)
        for part, sites in self.rims:
            self._measures[part.label] += float(sites.spread.sum())
        self._narrow_bodies = _narrow_loads(case, space, self._bodies)
        self._narrow_rims = _narrow_loads(case, space, self.rims)

    def body(self, queries: Queries) -> Array:
        """Integrated sources or body forces. Shape: (unknowns, batch)."""
        law = self._law
        densities = [(sites, law.body_load(Reader(law, part, sites, queries))) for part, sites in self._bodies]
        load = self._integrated(densities, len(queries))
        if not self._narrow_bodies:
            return load
        return np.asarray(load + self._corrections(self._narrow_bodies, law.body_load, queries))

    def boundary(self, queries: Queries) -> Array:
        """Integrated fluxes or tractions. Shape: (unknowns, batch)."""
        law = self._law
        densities = [
            (sites, law.boundary_load(Reader(law, part, sites, queries, self._measures[part.label])))
            for part, sites in self.rims
        ]
        load = self._integrated(densities, len(queries))
        if not self._narrow_rims:
            return load
        return np.asarray(load + self._corrections(self._narrow_rims, law.boundary_load, queries))

    @property
    def has_narrow_loads(self) -> bool:
        return bool(self._narrow_bodies or self._narrow_rims)

    def unresolved(self, query: Queries) -> Iterator[tuple[Expression, Array]]:
        """List the formulas that are too narrow even for the pieces of the cells, each with a place."""
        for _, load in (*self._narrow_bodies, *self._narrow_rims):
            load.correcting_sites(query)
            yield from ((feature.formula, position) for feature, position in load.unresolved)

    def correction(self, query: Queries) -> Array | float:
        """Give what the Gauss points miss of one query's loads, where those vary abruptly. Shape: (unknowns,)."""
        if not self.has_narrow_loads:
            return 0.0
        body = self._corrections(self._narrow_bodies, self._law.body_load, query)
        boundary = self._corrections(self._narrow_rims, self._law.boundary_load, query)
        return np.asarray((body + boundary)[:, 0])

    def _corrections(
        self, loads: list[tuple[Part, NarrowLoad]], densities: Callable[[Reader], list[Array]], queries: Queries
    ) -> Array:
        total = np.zeros((self._nodes, self._law.width, len(queries)))
        for column in range(len(queries)):
            query = queries.single(column)
            for part, load in loads:
                sites = load.correcting_sites(query)
                if sites is not None:
                    data = Reader(self._law, part, sites, query, self._measures.get(part.label, 0.0))
                    total[..., column] += self._integrated([(sites, densities(data))], 1).reshape(self._nodes, -1)
        return total.reshape(-1, len(queries))

    def transfers(self, queries: Queries) -> Iterator[tuple[Part, Sites, Array]]:
        """The Robin boundaries, each with its coefficient (points, batch)."""
        for part, sites in self.rims:
            if "transfer" in part.values:
                values = Reader(self._law, part, sites, queries)("transfer")
                yield part, sites, np.broadcast_to(values, (len(sites.points), len(queries)))

    def idle(self, free: Array) -> list[str]:
        """Labels of loaded boundaries that are held all over, so that their load does nothing."""
        movable = np.asarray(free.reshape(self._nodes, -1).any(axis=1))
        active = {part.label for part, sites in self.rims if movable[sites.spread.nonzero()[0]].any()}
        return list(dict.fromkeys(part.label for part, _ in self.rims if part.label not in active))

    def _integrated(self, densities: list[tuple[Sites, list[Array]]], batch: int) -> Array:
        columns = max((density.shape[1] for _, parts in densities for density in parts), default=1)
        total = np.zeros((self._nodes, self._law.width, columns))
        for sites, parts in densities:
            for i, density in enumerate(parts):
                total[:, i] += sites.spread @ np.broadcast_to(density, (len(sites.points), density.shape[1]))
        flat = total.reshape(-1, columns)
        return flat if columns == batch else np.broadcast_to(flat, (len(flat), batch))
