"""From queries to the numbers that linear elements need: materials at centroids, loads lumped at vertices."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from nhcs_fem.case.case import Case
from nhcs_fem.case.formulas.parameters import Queries, Query
from nhcs_fem.case.formulas.pixels import Extent
from nhcs_fem.case.formulas.sites import Sites
from nhcs_fem.case.parts import Part
from nhcs_fem.discrete.loads import Loads, Reader
from nhcs_fem.discrete.quadratic import Quadratic
from nhcs_fem.discrete.real import RealLinear
from nhcs_fem.discrete.spaces import Linear, Space
from nhcs_fem.discrete.supports.constraints import Constraints
from nhcs_fem.discrete.supports.drift import Drift
from nhcs_fem.discrete.supports.support import Support
from nhcs_fem.discrete.thermal import Swelling
from nhcs_fem.linalg.restraint import Restraint
from nhcs_fem.mesh.build import HIGHER_ORDER
from nhcs_fem.mesh.simplices import lumped
from nhcs_fem.physics.revolution import check_section
from nhcs_fem.support.arrays import Array, Sparse


@dataclass(frozen=True)
class System:
    """The data of a batch of queries, with the batch as the last axis."""

    material: Array  # (zones, coefficients, batch)
    thickness: Array  # (zones, batch), already a factor of the material
    transfer: Array  # (Robin points, batch) integrated
    body_load: Array  # (unknowns, batch) integrated
    boundary_load: Array  # (unknowns, batch) integrated
    held: Array  # (fixed, batch)
    swelling: Array  # (cells or none, places, strains + 1, batch)

    @property
    def load(self) -> Array:
        """Body and boundary loads together. Shape: (unknowns, batch)."""
        return self.body_load + self.boundary_load

    @property
    def coefficients(self) -> Array:
        """Every number that the matrix is linear in. Shape: (coefficients, batch)."""
        return np.concatenate([self.material.reshape(-1, len(self)), self.transfer])

    def groups(self) -> list[Array]:
        """The columns that share each matrix, in the order of their first ones."""
        found: dict[bytes, list[int]] = {}
        for column, coefficients in enumerate(self.coefficients.T):
            found.setdefault(coefficients.tobytes(), []).append(column)
        return [np.array(columns) for columns in found.values()]

    def material_of(self, column: int) -> Array:
        """One query's, without the thickness. Shape: (zones, coefficients)."""
        return self.material[..., column] / self.thickness[:, column, None]

    def swelling_of(self, column: int) -> Array | None:
        return self.swelling[..., column] if len(self.swelling) else None

    @classmethod
    def joined(cls, parts: Sequence["System"]) -> "System":
        if len(parts) == 1:
            return parts[0]
        return cls(
            *(np.concatenate(arrays, axis=-1) for arrays in zip(*(vars(p).values() for p in parts), strict=True))
        )

    def __len__(self) -> int:
        return int(self.material.shape[-1])

    def __getitem__(self, columns: Array | list[int]) -> "System":
        """Some of the queries, in contiguous arrays."""
        return System(*(_columns(array, columns) for array in vars(self).values()))


def _columns(array: Array, columns: Array | list[int]) -> Array:
    # `take` would first write out every column of a load that is the same for all the queries.
    return array[..., :1].repeat(len(columns), axis=-1) if array.strides[-1] == 0 else array.take(columns, axis=-1)


@dataclass(frozen=True)
class Exchange:
    """Convection for one query: the matrix traceᵀ diag(transfer) trace."""

    trace: Sparse  # (Robin points, nodes)
    transfer: Array

    def sums(self) -> Array:
        """Of its rows, which for linear elements are its diagonal."""
        return np.asarray(self.transfer @ self.trace) if len(self.transfer) else np.zeros(self.trace.shape[1])

    def matrix(self) -> Sparse:
        return self.trace.T @ sparse.diags_array(self.transfer) @ self.trace


class Discretisation:
    """A zone has one material: it is a whole region, a cell of an image, or a point at which a varying one is read.

    Order 1 stands for the polygon, unless it is `real`.
    """

    def __init__(self, case: Case, order: int = 1, real: bool = False) -> None:
        self.case, self.law, self.mesh, self.width = case, case.law, case.mesh, case.law.width
        self.real = real or order == 2
        mesh, revolution = case.mesh, case.law.revolution
        if revolution.ring and case.rest:
            check_section(mesh, f"{case.at}once it is moved, ")
        self.space: Space = (
            (RealLinear, Quadratic)[order - 1](mesh, case.curves, revolution) if self.real else Linear(mesh, revolution)
        )
        self.swelling = Swelling(case, self.space, corners=self.real and order == 1)
        self.loads, self.constraints = Loads(case, self.space), Constraints(case, self.space)
        self.restraint = self.constraints.restraint
        self.fixed = self.constraints.fixed
        self.free = self.constraints.free
        self.unknowns = len(self.free)
        nothing = np.empty(0, np.int64), sparse.csr_array((0, self.space.nodes)), np.empty(0)
        vertices, traces, weights = zip(nothing, *map(self.space.trace, self.loads.exchanging), strict=True)
        self.robin, self.trace = np.concatenate(vertices), sparse.vstack(traces, format="csr")  # a vertex by each point
        self._robin_weights = np.concatenate(weights)[:, None]
        self.zones = np.empty(len(self.mesh.cells), dtype=np.int64)  # each cell's first
        self.varies = np.zeros(len(self.mesh.cells), dtype=bool)  # whether it has one at each material place
        self.zone_count, self._materials = 0, list[tuple[Part, Sites, slice]]()
        for part in case.regions:
            self._add_zones(part)

    def _add_zones(self, part: Part) -> None:
        first, cells = self.zone_count, part.cells
        if self.case.varies_in_space(part, self.law.matrix_keys):
            pointwise = self.case.varies_in_space(part, self.law.matrix_keys, self.case.images)
            places = self.space.material_places[: None if pointwise else 1]
            sites = self.space.material_sites(part, places)
            self.zones[cells], self.varies[cells] = first + len(places) * np.arange(len(cells)), pointwise
        else:
            sites = self._first(part)
            self.zones[cells] = first
        self.zone_count += len(sites.points)
        self._materials.append((part, sites, slice(first, self.zone_count)))

    @property
    def uniform(self) -> bool:
        """Whether each region has one material throughout."""
        return self.zone_count == len(self.case.regions)

    @cached_property
    def sample_zones(self) -> Array:
        """The zone at each cell's samples. Shape: (cells, 1 or samples)."""
        places = np.arange(len(self.space.material_places))[-len(self.space.samples) :]
        return self.zones[:, None] + self.varies[:, None] * places if self.varies.any() else self.zones[:, None]

    @cached_property
    def probes(self) -> dict[str, Sparse]:
        return {label: self.space.probe(row, point[None]) for label, (point, row) in self.case.probes.items()}

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """Those that every query shares."""
        case, idle = self.case, self.loads.idle(self.free if self.restraint.ties is None else self._unheld)
        warnings = [*case.warnings]
        if self.real or case.origin:
            warnings = [w for w in warnings if not w.endswith(HIGHER_ORDER)]
        held = (
            f"{case.at}[boundary.{label}] is held all over, so its load goes straight into the reaction."
            for label in idle
        )
        return (*warnings, *held)

    @property
    def _unheld(self) -> Array:
        unheld = np.ones(self.unknowns, dtype=bool)
        unheld[self.fixed[self.constraints.plain]] = False
        return unheld

    @property
    def steady_warnings(self) -> tuple[str, ...]:
        """The same, for all but modes."""
        return self.warnings + self.support.warnings

    def __reduce__(self) -> tuple[type, tuple[Case, int, bool]]:
        return Discretisation, (self.case, self.space.order, self.real)

    def queries(self, queries: Sequence[Query | None]) -> Queries:
        """Check and complete a batch of queries."""
        first, ancestors = self.case.origin or (self.case, None)
        return Queries(self.case.parameters, first.mesh, queries, ancestors, linear=self.space.order == 1)

    def material(self, queries: Queries) -> tuple[Array, Array]:
        """A `System`'s, and its thickness."""
        law, batch = self.law, len(queries)
        material = np.empty((self.zone_count, law.coefficient_count, batch))
        thickness = np.empty((self.zone_count, batch))
        for part, sites, zones in self._materials:
            data = Reader(law, part, sites, queries)
            for index, values in enumerate(law.coefficients(data)):
                material[zones, index] = values
            thickness[zones] = law.thickness(data)
        material *= thickness[:, None]
        return material, thickness

    def system(self, queries: Queries, anchored: bool = True) -> System:
        """Evaluate and check everything that the queries set. Unless it must be `anchored`, a part may float."""
        law, batch, (material, thickness) = self.law, len(queries), self.material(queries)
        transfers = [values for _, _, values in self.loads.transfers(queries)]
        transfer = np.concatenate(transfers) * self._robin_weights if transfers else np.zeros((0, batch))
        loads = self.loads.body(queries), self.loads.boundary(queries)
        if anchored and self.support.may_float:
            self.support.check((law.absorption(material) != 0)[self.zones], transfer, loads, queries)
        return System(material, thickness, transfer, *loads, self.constraints.held(queries), self.swelling(queries))

    def ratios(self, given: Array, other: Array) -> tuple[Array, Array]:
        """From some systems' coefficients and one other's: each matrix lies between these factors of the other.

        Where none do, the lower is zero or less.
        """
        law = self.law
        if not law.diagonal:  # its terms are not definite by themselves
            shape, count = (self.zone_count, law.coefficient_count, -1), self.zone_count * law.coefficient_count
            ours, theirs = (own[:count].reshape(shape) for own in (given, other))
            root = np.linalg.inv(np.linalg.cholesky(law.matrix(theirs.swapaxes(1, 2))))
            values = np.linalg.eigvalsh(root @ law.matrix(ours.swapaxes(1, 2)) @ root.swapaxes(2, 3)).swapaxes(1, 2)
            given = np.vstack([values.reshape(-1, given.shape[1]), law.absorption(ours), given[count:]])
            other = np.vstack([np.ones((values[..., 0].size, 1)), law.absorption(theirs), other[count:]])
        ratios = given[active := other[:, 0] != 0] / other[active]
        return ratios.min(axis=0) * ~given[~active].any(axis=0), np.abs(ratios).max(axis=0)

    def density(self, queries: Queries) -> Array:
        """One query's mass or capacity, with the thickness. Shape: (cells, material places)."""
        law, places = self.law, self.space.material_places
        density = np.empty((len(self.mesh.cells), len(places)))
        for part in self.case.regions:
            varies = self.case.varies_in_space(part, (law.mass_key, "thickness"))
            data = Reader(law, part, self.space.material_sites(part, places) if varies else self._first(part), queries)
            values = data(law.mass_key) * law.thickness(data)
            density[part.cells] = values.reshape(-1, len(places)) if values.size > 1 else values
        return density

    def _first(self, part: Part) -> Sites:
        """One point, for what is the same throughout a region."""
        return Sites(self.mesh, self.mesh.points[part.simplices[0]].mean(axis=0, keepdims=True), part.cells[:1])

    @cached_property
    def support(self) -> Support:
        return Support(self.case, self.space, self.constraints, self.robin)

    @property
    def drift(self) -> Drift | None:
        return self.support.drift

    @cached_property
    def pinned(self) -> Restraint:
        """For a steady solve."""
        return self.restraint.pinned(self.drift.pins) if self.drift else self.restraint

    @cached_property
    def vertices(self) -> Sites:
        """All of them, as a place to read data."""
        return Sites(self.mesh, self.mesh.points, vertices=np.arange(len(self.mesh.points)))

    @cached_property
    def centres(self) -> Sites:
        """Each cell's, which stands for the whole cell."""
        mesh = self.mesh
        return Sites(
            mesh,
            mesh.points[mesh.cells].mean(axis=1),
            np.arange(len(mesh.cells)),
            extent=Extent(mesh.points, mesh.cells),
        )

    @cached_property
    def nodes(self) -> Sites:
        """All the space's, likewise."""
        if self.space.order == 1:
            return self.vertices
        return Sites(self.mesh, self.space.points, self.space.cell_of)

    @cached_property
    def vertex_volumes(self) -> Array:
        """The measure that a body load at each vertex was multiplied by."""
        return lumped(self.mesh.cells, self.space.volumes, len(self.mesh.points))

    def shaped(self, values: Array) -> Array:
        """One query's unknowns by nodes: (nodes,) or (nodes, dimension)."""
        return values if self.width == 1 else values.reshape(-1, self.width)

    @cached_property
    def near_kernel(self) -> Array:
        """Fields that cost no energy when nothing is held. Shape: (vertices, components, fields)."""
        return self.law.near_kernel(self.mesh.coordinates)
