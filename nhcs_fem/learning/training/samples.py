"""What a model is trained and judged on, and the measure of its error."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from nhcs_fem.case.formulas.parameters import Query
from nhcs_fem.discrete.discretisation import Discretisation, System
from nhcs_fem.discrete.supports.drift import Drift
from nhcs_fem.learning.serving.tailored.fitting import Fitting, system_of
from nhcs_fem.support.arrays import Array, Sparse


class Truths(NamedTuple):
    """Known answers, with the queries as the last axis."""

    values: Array
    forces: Array | None = None
    stress: Array | None = None
    peaks: Array | None = None

    def columns(self, chosen: Array) -> "Truths":
        """Take some of the queries."""
        return Truths(self.values[:, chosen], *(None if array is None else array[..., chosen] for array in self[1:]))


@dataclass(frozen=True)
class Samples:
    """Queries with their known answers. NaN marks what was not measured."""

    queries: list[Query]
    system: System
    values: Array  # (readings, samples)
    forces: Array | None = None  # (fixed, samples)
    stress: Array | None = None  # (gauges, strains, samples)
    peaks: Array | None = None  # (2, samples) the finite peak at the vertices, and with the curved boundary
    observe: Sparse = None  # (readings, unknowns); None if the readings are the unknowns
    drift: Drift | None = None  # of which the values are clear
    fittings: list[Fitting] | None = None  # if each has stars of its own

    def __len__(self) -> int:
        return len(self.queries)

    def __getitem__(self, columns: Array) -> "Samples":
        known = {name: getattr(self, name) for name in Truths._fields}
        taken: dict[str, Any] = {name: array[..., columns] for name, array in known.items() if array is not None}
        taken["fittings"] = self.fittings and [self.fittings[i] for i in columns]
        return replace(self, queries=[self.queries[i] for i in columns], system=self.system[columns], **taken)

    def errors(self, u: Array) -> Array:
        """The relative MSE of each column that has a nonzero truth."""
        u = self.drift.centred(u) if self.drift else u
        return relative_mse(u if self.observe is None else self.observe @ u, self.values)


def relative_mse(found: Array, truth: Array) -> Array:
    """‖found − truth‖² / ‖truth‖² along all but the last axis, wherever that truth is not zero."""
    found, truth = (array.reshape(-1, array.shape[-1]) for array in (found, truth))
    sizes = np.nansum(truth**2, axis=0)
    with np.errstate(over="ignore"):
        return np.asarray((np.where(np.isnan(truth), 0, found - truth) ** 2).sum(axis=0)[sizes > 0] / sizes[sizes > 0])


def joined(parts: Sequence[Truths]) -> Truths:
    values, *others = (
        None if arrays[0] is None else np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)
    )
    assert values is not None
    return Truths(values, *others)


def solved(d: Discretisation, queries: list[Query], truths: Truths, fittings: list[Fitting] | None = None) -> Samples:
    """Join answers to their queries."""
    if d.drift:
        truths = truths._replace(values=d.drift.centred(truths.values))
    system = system_of(fittings) if fittings else d.system(d.queries(queries))
    if d.drift and not system.held.any():  # its supports may well bear nothing
        truths = truths._replace(forces=None)
    return Samples(queries, system, *truths, drift=d.drift, fittings=fittings)
