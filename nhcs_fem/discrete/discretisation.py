"""From queries to the numbers that linear elements need: materials at centroids, loads lumped at vertices."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nhcs_fem.case.case import Case
from nhcs_fem.case.formulas.parameters import Queries, Query
from nhcs_fem.case.formulas.sites import Sites
from nhcs_fem.discrete.constraints import Constraints
from nhcs_fem.discrete.loads import Loads, Reader
from nhcs_fem.discrete.spaces import Linear
from nhcs_fem.support.arrays import Array
from nhcs_fem.support.errors import InputError


@dataclass(frozen=True)
class System:
    """The data of a batch of queries, with the batch as the last axis."""

    material: Array  # (zones, coefficients, batch)
    thickness: Array  # (zones, batch), already a factor of the material
    transfer: Array  # (Robin vertices, batch) integrated
    body_load: Array  # (unknowns, batch) integrated
    boundary_load: Array  # (unknowns, batch) integrated
    held: Array  # (fixed, batch)

    @property
    def load(self) -> Array:
        """Body and boundary loads together. Shape: (unknowns, batch)."""
        return self.body_load + self.boundary_load

    @property
    def coefficients(self) -> Array:
        """Every number that the matrix is linear in. Shape: (coefficients, batch)."""
        return np.concatenate([self.material.reshape(-1, len(self)), self.transfer])

    def __len__(self) -> int:
        return int(self.material.shape[-1])

    def __getitem__(self, columns: Array | list[int]) -> "System":
        """Some of the queries, in contiguous arrays."""
        return System(*(_columns(array, columns) for array in vars(self).values()))


def _columns(array: Array, columns: Array | list[int]) -> Array:
    # `take` would first write out every column of a load that is the same for all the queries.
    return array[..., :1].repeat(len(columns), axis=-1) if array.strides[-1] == 0 else array.take(columns, axis=-1)


class Discretisation:
    """A zone is a set of cells with one material: a whole region, or each cell of a region that varies."""

    def __init__(self, case: Case) -> None:
        self.case, self.law, self.mesh, self.width = case, case.law, case.mesh, case.law.width
        self.space = Linear(case.mesh)
        self.loads, self.constraints = Loads(case, self.space), Constraints(case, self.space)
        self.fixed, self.free = self.constraints.fixed, self.constraints.free
        self.unknowns = len(self.free)
        robin = [part.simplices.ravel() for part in case.boundaries if "transfer" in part.values]
        self.robin: Array = np.unique(np.concatenate([np.empty(0, np.int64), *robin]))
        self.zones = np.empty(len(self.mesh.cells), dtype=np.int64)
        self.zone_count = 0
        self._centroids = []
        for part in case.regions:
            count = len(part.cells) if case.varies_in_space(part) else 1
            points = sum(self.mesh.points[corner] for corner in part.simplices[:count].T) / (part.dim + 1)
            zones = slice(self.zone_count, self.zone_count + count)
            self._centroids.append((part, Sites(self.mesh, np.asarray(points), part.cells[:count]), zones))
            self.zones[part.cells] = np.arange(zones.start, zones.stop)
            self.zone_count += count
        self.warnings = case.warnings + tuple(
            f"{case.at}[boundary.{label}] is held all over, so its load goes straight into the reaction."
            for label in self.loads.idle(self.free)
        )

    def __reduce__(self) -> tuple[type, tuple[Case]]:
        return Discretisation, (self.case,)

    def queries(self, queries: Sequence[Query | None]) -> Queries:
        """Check and complete a batch of queries."""
        return Queries(self.case.parameters, self.mesh, queries)

    def system(self, queries: Queries) -> System:
        """Evaluate and check everything that the queries set."""
        law, batch = self.law, len(queries)
        material = np.empty((self.zone_count, law.coefficient_count, batch))
        thickness = np.empty((self.zone_count, batch))
        for part, sites, zones in self._centroids:
            data = Reader(law, part, sites, queries)
            for index, values in enumerate(law.coefficients(data)):
                material[zones, index] = values
            thickness[zones] = law.thickness(data)
        transfer = np.zeros((len(self.robin), batch))
        for _, sites, values in self.loads.transfers(queries):
            transfer += (sites.spread @ values)[self.robin]
        for column in range(batch if self.may_float else 0):
            self.check_support(law.absorption(material)[self.zones, column], transfer[:, column])
        loads = self.loads.body(queries), self.loads.boundary(queries)
        return System(material, thickness, transfer, *loads, self.constraints.held(queries))

    def check_support(self, absorption: Array, transfer: Array) -> None:
        """Refuse a part that floats in spite of each cell's alpha and each Robin vertex's transfer."""
        grounded = self.robin[transfer > 0], self.mesh.cells[absorption != 0, 0]
        if cause := self.law.floating(self.mesh, np.concatenate([self.fixed, *grounded])):
            raise InputError(self.case.at + cause)

    @cached_property
    def may_float(self) -> bool:
        """Whether holding alone leaves a part floating, so that each query's alpha and transfer matter."""
        return self.law.floating(self.mesh, self.fixed) != ""

    @cached_property
    def vertices(self) -> Sites:
        """All of them, as a place to read data."""
        return Sites(self.mesh, self.mesh.points, vertices=np.arange(len(self.mesh.points)))

    def shaped(self, values: Array) -> Array:
        """One query's unknowns as users see them: (vertices,) or (vertices, dimension)."""
        return values if self.width == 1 else values.reshape(-1, self.width)

    @cached_property
    def near_kernel(self) -> Array:
        """Fields that cost no energy when nothing is held. Shape: (vertices, components, fields)."""
        return self.law.near_kernel(self.mesh.coordinates)
