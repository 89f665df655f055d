"""From queries to the numbers that linear elements need: materials at centroids, loads lumped at vertices."""

import weakref
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from nhcs_fem.arrays import Array, Sparse
from nhcs_fem.dec.energy import MODES
from nhcs_fem.errors import InputError
from nhcs_fem.mesh.geometry import rigid_motions
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.mesh.simplices import lumped, measures
from nhcs_fem.physics.conditions import Conditions, reader
from nhcs_fem.physics.parameters import Queries, Query
from nhcs_fem.physics.parts import Part, outward_normals
from nhcs_fem.physics.problem import Problem
from nhcs_fem.physics.sites import Sites


@dataclass(frozen=True)
class System:
    """The data of a batch of queries, with the batch as the last axis."""

    material: Array  # (zones, modes, batch)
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


class _Vertices:
    """The trapezoidal rule, which makes ★₀ diagonal."""

    def __init__(self, mesh: Mesh) -> None:
        self._mesh, self.nodes = mesh, len(mesh.points)

    def quadrature(self, part: Part) -> Sites:
        mesh, normals = self._mesh, None
        if "pressure" in part.values:  # each facet has its own normal, so corners are not shared
            vertices = part.simplices.ravel()
            weights = np.repeat(measures(mesh.points, part.simplices), part.dim + 1) / (part.dim + 1)
            normals = np.repeat(outward_normals(mesh, part), part.dim + 1, axis=0)
        else:
            whole = part.simplices is mesh.cells
            shares = (
                mesh.vertex_volumes
                if whole
                else lumped(part.simplices, measures(mesh.points, part.simplices), self.nodes)
            )
            vertices = np.flatnonzero(shares)
            weights = shares[vertices]
        spread = sparse.csc_array((weights, vertices, np.arange(len(vertices) + 1)), (self.nodes, len(vertices)))
        points = mesh.points if normals is None and len(vertices) == self.nodes else mesh.points[vertices]
        return Sites(mesh, points, vertices=vertices, spread=spread, normals=normals)

    def held(self, part: Part) -> tuple[Array, Sites]:
        vertices = np.unique(part.simplices)
        return vertices, Sites(self._mesh, self._mesh.points[vertices], vertices=vertices)


def varies_in_space(problem: Problem, part: Part) -> bool:
    """Whether a region's material differs from point to point."""
    names = {name for key in (*problem._material_keys, "alpha") for e in part.values.get(key, ()) for name in e.names}
    return any(name not in problem._parameters or problem._parameters[name].length for name in names)


class Discretisation:
    """A zone is a set of cells with one material: a whole region, or each cell of a region that varies."""

    def __init__(self, problem: Problem) -> None:
        # The problem keeps its solver, and so this. A strong link back would keep all that memory from being freed.
        self._problem = weakref.ref(problem)
        self.mesh, self.width = problem.mesh, len(problem._components)
        self.conditions = Conditions(weakref.proxy(problem), _Vertices(self.mesh))
        self.unknowns, self.fixed = self.conditions.unknowns, self.conditions.fixed
        self.free = np.ones(self.unknowns, dtype=bool)
        self.free[self.fixed] = False
        robin = [part.simplices.ravel() for part in problem._boundaries if "transfer" in part.values]
        self.robin: Array = np.unique(np.concatenate([np.empty(0, np.int64), *robin]))
        self.zones = np.empty(len(self.mesh.cells), dtype=np.int64)
        self.zone_count = 0
        self._centroids = []
        for part in problem._regions:
            count = len(part.cells) if varies_in_space(problem, part) else 1
            points = sum(self.mesh.points[corner] for corner in part.simplices[:count].T) / (part.dim + 1)
            zones = slice(self.zone_count, self.zone_count + count)
            self._centroids.append((part, Sites(self.mesh, np.asarray(points), part.cells[:count]), zones))
            self.zones[part.cells] = np.arange(zones.start, zones.stop)
            self.zone_count += count
        self.warnings = (
            *problem._warnings,
            *(
                f"{problem._at}[boundary.{label}] is held all over, so its load goes straight into the reaction."
                for label in self.conditions.idle_loads()
            ),
        )

    @property
    def problem(self) -> Problem:
        problem = self._problem()
        assert problem is not None, "whoever keeps a discretisation must keep its problem"
        return problem

    def __reduce__(self) -> tuple[type, tuple[Problem]]:
        return Discretisation, (self.problem,)

    def queries(self, queries: Sequence[Query | None]) -> Queries:
        """Check and complete a batch of queries."""
        return Queries(self.problem._parameters, self.mesh, queries)

    def system(self, queries: Queries) -> System:
        """Evaluate and check everything that the queries set."""
        problem, batch, conditions = self.problem, len(queries), self.conditions
        material = np.empty((self.zone_count, MODES, batch))
        thickness = np.empty((self.zone_count, batch))
        for part, sites, zones in self._centroids:
            material[zones, 0], material[zones, 1], thickness[zones] = problem._material(
                reader(problem, part, sites, queries)
            )
        transfer = np.zeros((len(self.robin), batch))
        for _, sites, values in conditions.transfers(queries):
            transfer += (sites.spread @ values)[self.robin]
        for column in range(batch if self.may_float else 0):
            self.check_support(material[self.zones, 1, column], transfer[:, column])
        loads = conditions.body_load(queries), conditions.boundary_load(queries)
        return System(material, thickness, transfer, *loads, conditions.held(queries))

    def check_support(self, alpha: Array, transfer: Array) -> None:
        """Refuse a part that floats in spite of each cell's alpha and each Robin vertex's transfer."""
        grounded = [self.robin[transfer > 0], self.mesh.cells[alpha != 0, 0]] if self.width == 1 else []
        if cause := self.problem._floating(np.concatenate([self.fixed, *grounded])):
            raise InputError(self.problem._at + cause)

    @cached_property
    def may_float(self) -> bool:
        """Whether holding alone leaves a part floating, so that each query's alpha and transfer matter."""
        return self.problem._floating(self.fixed) != ""

    def lift(self, system: System) -> Array:
        """The held values, with zero elsewhere. Shape: (unknowns, batch)."""
        u = np.zeros((self.unknowns, len(system)))
        u[self.fixed] = system.held
        return u

    def level_start(self, system: System) -> Array:
        """The held values, and elsewhere the middle of their range: a start that has the answer's offset."""
        u = np.zeros((self.unknowns, len(system)))
        for component in range(self.width):
            if len(held := system.held[self.fixed % self.width == component]):
                u[component :: self.width] = held.min(axis=0) / 2 + held.max(axis=0) / 2
        u[self.fixed] = system.held
        return u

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
        x = self.mesh.coordinates
        return np.ones((len(x), 1, 1)) if self.width == 1 else rigid_motions(x - x[0])

    @cached_property
    def totals(self) -> Sparse:
        """Sums forces on the fixed unknowns over each held group. Shape: (groups * components, fixed)."""
        rows = self.conditions.holder * self.width + self.fixed % self.width
        shape = (len(self.conditions.labels) * self.width, len(self.fixed))
        return sparse.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), shape)
