"""A case's values at points, and its loads on a space's nodes."""

import math
from collections import defaultdict
from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from nhcs_fem.case.case import Case
from nhcs_fem.case.formulas.dual import apply_linear_map, value_of
from nhcs_fem.case.formulas.evaluation_points import EvaluationPoints
from nhcs_fem.case.formulas.expressions import Expression
from nhcs_fem.case.formulas.parameters import QueryBatch
from nhcs_fem.case.heat import CoupledTemperature
from nhcs_fem.case.subdomains import Subdomain
from nhcs_fem.discrete.narrow_loads import NarrowLoad, can_subdivide, narrow_features
from nhcs_fem.discrete.spaces import NodalSpace
from nhcs_fem.linalg.block_matrix import BlockMatrix, SparsityPattern
from nhcs_fem.mesh.mesh import format_point
from nhcs_fem.physics.law import KeySpec, Law
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.errors import InputError

LARGEST = 1e100  # so that squares and products of a few values stay finite


def evaluate_formula(
    expression: Expression, key: KeySpec, sites: EvaluationPoints, queries: QueryBatch
) -> Array:
    """An expression's values, which broadcast to (points, batch), checked against what its key allows."""
    if isinstance(expression, CoupledTemperature):
        return _checked(expression.rise(sites, queries), expression, key, sites, queries)
    if sites.footprint and not expression.names.isdisjoint(queries.images):
        means = [_mean(expression, key, sites, queries, column) for column in range(len(queries))]
        return means[0] if len(means) == 1 else np.hstack(means)
    return _checked(queries.evaluate(expression, sites), expression, key, sites, queries)


def _mean(
    expression: Expression, key: KeySpec, sites: EvaluationPoints, queries: QueryBatch, column: int
) -> Any:
    """Over the pixels. A stiffness takes that of a random mixture: geometric in the plane, and cubic in space."""
    phases = queries.evaluate_per_phase(expression, column)
    if (
        phases
        and max(key.low, -LARGEST) < phases[0].min()
        and phases[0].max() < min(key.high, LARGEST)
    ):
        found, image = phases
        assert image.phases
        pixels = queries.pixel_samples(sites, image.shape)
        phase, mean = image.phases[1].take(pixels.pixel_index), pixels.averaging_matrix
        if mean is None:
            return found[:, 0].take(phase)[:, None]
        mean = BlockMatrix(SparsityPattern(mean.pattern.row_starts, phase, len(found)), mean.data)
    else:
        found, pixels = queries.evaluate_per_pixel(expression, sites, column)
        found, mean = (
            _checked(found, expression, key, pixels.points, queries, column),
            pixels.averaging_matrix,
        )
        if mean is None:
            return found
    if not key.is_modulus:
        return apply_linear_map(_over(mean), found)
    if sites.mesh.dimension == 2:
        return np.exp(apply_linear_map(_over(mean), np.log(found)))
    return apply_linear_map(_over(mean), found ** (1 / 3)) ** 3


def _over(mean: BlockMatrix) -> Callable[[Array], Array]:
    return lambda values: mean.apply(np.require(values, float, ["C", "W"]))


def _checked(
    found: Any,
    expression: Expression,
    key: KeySpec,
    sites: EvaluationPoints,
    queries: QueryBatch,
    first: int = 0,
) -> Array:
    values = value_of(found)
    if not values.ndim:
        found = values = values.reshape(1, 1)
    low, high = max(key.low, -LARGEST), min(key.high, LARGEST)
    least, most = (
        (values[0, 0],) * 2
        if values.size == 1
        else (values.min(initial=np.inf), values.max(initial=-np.inf))
    )
    if not (low < least and most < high):
        point, column = np.argwhere(~((low < values) & (values < high)))[0]
        value = values[point, column]
        raise InputError(
            f"{expression.error_context} must be "
            f"{key.requirement if abs(value) < LARGEST else f'finite and below {LARGEST:g}'}, but is {value:g}"
            + _whereabouts(
                sites.points[point] if len(values) > 1 else None,
                expression.names,
                queries,
                first + column,
            )
        )
    return cast(Array, found)  # which is dual if u is


def _whereabouts(
    point: Array | None, names: Container[str], queries: QueryBatch, column: int
) -> str:
    """The end of a message."""
    numbers = queries.numbers
    used = [
        f"{name} = {numbers[name][0, min(column, numbers[name].size - 1)]:g}"
        for name in numbers
        if name in names
    ]
    return ("" if point is None else f" at {format_point(point)}") + (
        f" for {', '.join(used)}." if used else "."
    )


@dataclass(frozen=True, slots=True)
class KeyReader:
    """A part's keys at some sites, as a law reads them."""

    law: Law
    part: Subdomain
    sites: EvaluationPoints
    queries: QueryBatch
    measure: float = 0.0

    def __call__(self, key: str, axis: int = 0) -> Array:
        spec = self.law.region_keys.get(key) or self.law.boundary_keys[key]
        formulas = self.part.expressions[key]
        if len(formulas) in (4, 9) and axis % (
            math.isqrt(len(formulas)) + 1
        ):  # off a matrix's diagonal
            spec = KeySpec()
        return evaluate_formula(formulas[axis], spec, self.sites, self.queries)

    def entries(self, key: str) -> list[Array]:
        return [self(key, entry) for entry in range(len(self.part.expressions[key]))]

    def require(self, holds: Array, key: str, demand: str) -> None:
        if not np.all(holds):
            point, column = np.argwhere(~np.atleast_2d(holds))[0]
            formulas = (
                f for own in self.law.material_keys for f in self.part.expressions.get(own, ())
            )
            position = self.sites.points[point] if len(np.atleast_2d(holds)) > 1 else None
            end = _whereabouts(
                position, {name for f in formulas for name in f.names}, self.queries, column
            )
            raise InputError(
                f"{self.part.expressions[key][0].error_context} must be {demand}, but is not{end}"
            )

    def __contains__(self, key: str) -> bool:
        return key in self.part.expressions

    @property
    def normals(self) -> Array:
        assert self.sites.normals is not None
        return self.sites.normals


def _narrow_loads(
    case: Case, space: NodalSpace, loaded: list[tuple[Subdomain, EvaluationPoints]]
) -> list[tuple[Subdomain, NarrowLoad]]:
    """List the loads that may vary abruptly within a cell. Linear elements keep their loads at the vertices."""
    if space.node_count == len(case.mesh.points):
        return []
    loads = []
    for part, sites in loaded:
        features = narrow_features(case, part)
        if features and can_subdivide(case, part):
            loads.append((part, NarrowLoad(case, part, features, sites, space)))
    return loads


class Loads:
    """Unknowns are numbered node by node. Every result has one column for each query."""

    def __init__(self, case: Case, space: NodalSpace) -> None:
        self._law, self._nodes = case.law, space.node_count
        law = case.law
        self._bodies = [
            (
                part,
                space.quadrature(
                    part, uniform=not case.varies_in_space(part, (*loads, "thickness"))
                ),
            )
            for part in case.regions
            if (loads := part.expressions.keys() & law.load_keys)
        ]
        self.loaded_boundaries = [
            (part, space.quadrature(part))
            for part in case.boundaries
            if part.expressions.keys()
            - law.region_keys.keys()
            - law.constraint_keys(part.expressions)
        ]
        self.exchanging = [
            sites for part, sites in self.loaded_boundaries if "transfer" in part.expressions
        ]
        # A total force is spread over the curved boundary's own measure.
        self._measures: dict[str, float] = defaultdict(float)
        for part, sites in self.loaded_boundaries:
            self._measures[part.label] += float(sites.integration_matrix.sum())
        self._narrow_bodies = _narrow_loads(case, space, self._bodies)
        self._narrow_rims = _narrow_loads(case, space, self.loaded_boundaries)

    def body_load(self, queries: QueryBatch) -> Array:
        """Integrated sources or body forces. Shape: (unknowns, batch)."""
        law = self._law
        densities = [
            (sites, law.body_load(KeyReader(law, part, sites, queries)))
            for part, sites in self._bodies
        ]
        load = self._integrated(densities, len(queries))
        if not self._narrow_bodies:
            return load
        return np.asarray(load + self._corrections(self._narrow_bodies, law.body_load, queries))

    def boundary_load(self, queries: QueryBatch) -> Array:
        """Integrated fluxes or tractions. Shape: (unknowns, batch)."""
        law = self._law
        densities = [
            (
                sites,
                law.boundary_load(KeyReader(law, part, sites, queries, self._measures[part.label])),
            )
            for part, sites in self.loaded_boundaries
        ]
        load = self._integrated(densities, len(queries))
        if not self._narrow_rims:
            return load
        return np.asarray(load + self._corrections(self._narrow_rims, law.boundary_load, queries))

    @property
    def has_narrow_loads(self) -> bool:
        return bool(self._narrow_bodies or self._narrow_rims)

    def unresolved_formulas(self, query: QueryBatch) -> Iterator[tuple[Expression, Array]]:
        """List the formulas that are too narrow even for the pieces of the cells, each with a place."""
        for _, load in (*self._narrow_bodies, *self._narrow_rims):
            load.correcting_sites(query)
            yield from ((feature.formula, position) for feature, position in load.unresolved)

    def correction(self, query: QueryBatch) -> Array | float:
        """Give what the Gauss points miss of one query's loads, where those vary abruptly. Shape: (unknowns,)."""
        if not self.has_narrow_loads:
            return 0.0
        body = self._corrections(self._narrow_bodies, self._law.body_load, query)
        boundary = self._corrections(self._narrow_rims, self._law.boundary_load, query)
        return np.asarray((body + boundary)[:, 0])

    def _corrections(
        self,
        loads: list[tuple[Subdomain, NarrowLoad]],
        densities: Callable[[KeyReader], list[Array]],
        queries: QueryBatch,
    ) -> Array:
        total = np.zeros((self._nodes, self._law.dofs_per_node, len(queries)))
        for column in range(len(queries)):
            query = queries.single(column)
            for part, load in loads:
                sites = load.correcting_sites(query)
                if sites is not None:
                    data = KeyReader(
                        self._law, part, sites, query, self._measures.get(part.label, 0.0)
                    )
                    total[..., column] += self._integrated([(sites, densities(data))], 1).reshape(
                        self._nodes, -1
                    )
        return total.reshape(-1, len(queries))

    def transfer_coefficients(
        self, queries: QueryBatch
    ) -> Iterator[tuple[Subdomain, EvaluationPoints, Array]]:
        """The Robin boundaries, each with its coefficient (points, batch)."""
        for part, sites in self.loaded_boundaries:
            if "transfer" in part.expressions:
                values = KeyReader(self._law, part, sites, queries)("transfer")
                yield part, sites, np.broadcast_to(values, (len(sites.points), len(queries)))

    def idle(self, free: Array) -> list[str]:
        """Labels of loaded boundaries that are held all over, so that their load does nothing."""
        movable = np.asarray(free.reshape(self._nodes, -1).any(axis=1))
        active = {
            part.label
            for part, sites in self.loaded_boundaries
            if movable[sites.integration_matrix.nonzero()[0]].any()
        }
        return list(
            dict.fromkeys(
                part.label for part, _ in self.loaded_boundaries if part.label not in active
            )
        )

    def _integrated(
        self, densities: list[tuple[EvaluationPoints, list[Array]]], batch: int
    ) -> Array:
        columns = max((density.shape[1] for _, parts in densities for density in parts), default=1)
        total = np.zeros((self._nodes, self._law.dofs_per_node, columns))
        for sites, parts in densities:
            for i, density in enumerate(parts):
                total[:, i] += sites.integration_matrix @ np.broadcast_to(
                    density, (len(sites.points), density.shape[1])
                )
        flat = total.reshape(-1, columns)
        return flat if columns == batch else np.broadcast_to(flat, (len(flat), batch))
