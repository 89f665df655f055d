"""From queries to the numbers that linear elements need: materials at centroids, loads lumped at vertices."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from nhcs_fem.case.case import Case
from nhcs_fem.case.formulas.evaluation_points import EvaluationPoints
from nhcs_fem.case.formulas.parameters import Query, QueryBatch
from nhcs_fem.case.formulas.pixels import Footprint
from nhcs_fem.case.subdomains import Subdomain
from nhcs_fem.discrete.constraints.constraints import Constraints
from nhcs_fem.discrete.constraints.null_space import NullSpace
from nhcs_fem.discrete.constraints.support_check import SupportCheck
from nhcs_fem.discrete.loads import KeyReader, Loads
from nhcs_fem.discrete.quadratic import QuadraticSpace
from nhcs_fem.discrete.real import RealLinear
from nhcs_fem.discrete.spaces import FunctionSpace, LinearSpace
from nhcs_fem.discrete.thermal import Swelling
from nhcs_fem.linalg.affine_constraints import AffineConstraints
from nhcs_fem.mesh.build import HIGHER_ORDER_WARNING
from nhcs_fem.mesh.simplices import lump_to_vertices
from nhcs_fem.physics.axisymmetry import check_axisymmetric_section
from nhcs_fem.utils.arrays import Array, SparseMatrix
from nhcs_fem.utils.setup import SetUp


@dataclass(frozen=True)
class ProblemData:
    """The data of a batch of queries, with the batch as the last axis."""

    material: Array  # (zones, coefficients, batch)
    thickness: Array  # (zones, batch), already a factor of the material
    transfer: Array  # (Robin points, batch) integrated
    body_load: Array  # (unknowns, batch) integrated
    boundary_load: Array  # (unknowns, batch) integrated
    dirichlet_values: Array  # (fixed, batch)
    thermal_strain: Array  # (cells or none, places, strains + 1, batch)

    @property
    def load(self) -> Array:
        """Body and boundary loads together. Shape: (unknowns, batch)."""
        return self.body_load + self.boundary_load

    @property
    def coefficients(self) -> Array:
        """Every number that the matrix is linear in. Shape: (coefficients, batch)."""
        return np.concatenate([self.material.reshape(-1, len(self)), self.transfer])

    def columns_by_matrix(self) -> list[Array]:
        """The columns that share each matrix, in the order of their first ones."""
        found: dict[bytes, list[int]] = {}
        for column, coefficients in enumerate(self.coefficients.T):
            found.setdefault(coefficients.tobytes(), []).append(column)
        return [np.array(columns) for columns in found.values()]

    def material_of(self, column: int) -> Array:
        """One query's, without the thickness. Shape: (zones, coefficients)."""
        return self.material[..., column] / self.thickness[:, column, None]

    def thermal_strain_of(self, column: int) -> Array | None:
        return self.thermal_strain[..., column] if len(self.thermal_strain) else None

    @classmethod
    def concatenate(cls, parts: Sequence["ProblemData"]) -> "ProblemData":
        if len(parts) == 1:
            return parts[0]
        return cls(
            *(
                np.concatenate(arrays, axis=-1)
                for arrays in zip(*(vars(p).values() for p in parts), strict=True)
            )
        )

    def __len__(self) -> int:
        return int(self.material.shape[-1])

    def __getitem__(self, columns: Array | list[int]) -> "ProblemData":
        """Some of the queries, in contiguous arrays."""
        return ProblemData(*(_columns(array, columns) for array in vars(self).values()))


def _columns(array: Array, columns: Array | list[int]) -> Array:
    # `take` would first write out every column of a load that is the same for all the queries.
    return (
        array[..., :1].repeat(len(columns), axis=-1)
        if array.strides[-1] == 0
        else array.take(columns, axis=-1)
    )


@dataclass(frozen=True)
class RobinTerm:
    """Convection for one query: the matrix traceᵀ diag(transfer) trace."""

    trace: SparseMatrix  # (Robin points, nodes)
    transfer: Array

    def row_sums(self) -> Array:
        """Of its rows, which for linear elements are its diagonal."""
        return (
            np.asarray(self.transfer @ self.trace)
            if len(self.transfer)
            else np.zeros(self.trace.shape[1])
        )

    def matrix(self) -> SparseMatrix:
        return self.trace.T @ sparse.diags_array(self.transfer) @ self.trace


class Discretisation:
    """A zone has one material: it is a whole region, a cell of an image, or a point at which a varying one is read.

    Order 1 stands for the polygon, unless it is `real`.
    """

    def __init__(self, case: Case, order: int = 1, curved_geometry: bool = False) -> None:
        self.case, self.law, self.mesh, self.dofs_per_node = (
            case,
            case.law,
            case.mesh,
            case.law.dofs_per_node,
        )
        self.curved_geometry = curved_geometry or order == 2
        self.setup = SetUp()
        mesh, revolution = case.mesh, case.law.coordinate_system
        if revolution.is_axisymmetric and case.unmoved:
            check_axisymmetric_section(mesh, f"{case.message_prefix}once it is moved, ")
        self.space: FunctionSpace = (
            (RealLinear, QuadraticSpace)[order - 1](mesh, case.curves, revolution)
            if self.curved_geometry
            else LinearSpace(mesh, revolution)
        )
        self.thermal_strain = Swelling(
            case, self.space, corners=self.curved_geometry and order == 1
        )
        self.loads, self.constraints = Loads(case, self.space), Constraints(case, self.space)
        self.affine_constraints = self.constraints.affine_constraints
        self.fixed_dofs = self.constraints.fixed_dofs
        self.free_dofs = self.constraints.free_dofs
        self.dof_count = len(self.free_dofs)
        nothing = np.empty(0, np.int64), sparse.csr_array((0, self.space.node_count)), np.empty(0)
        vertices, traces, weights = zip(
            nothing, *map(self.space.trace, self.loads.exchanging), strict=True
        )
        self.robin_vertices, self.robin_trace = (
            np.concatenate(vertices),
            sparse.vstack(traces, format="csr"),
        )  # a vertex by each point
        self._robin_weights = np.concatenate(weights)[:, None]
        self.material_index = np.empty(len(self.mesh.cells), dtype=np.int64)  # each cell's first
        self.material_varies = np.zeros(
            len(self.mesh.cells), dtype=bool
        )  # whether it has one at each material place
        self.material_count, self._materials = 0, list[tuple[Subdomain, EvaluationPoints, slice]]()
        for part in case.regions:
            self._add_zones(part)

    def _add_zones(self, part: Subdomain) -> None:
        first, cells = self.material_count, part.cells
        if self.case.varies_in_space(part, self.law.matrix_keys):
            pointwise = self.case.varies_in_space(
                part, self.law.matrix_keys, self.case.image_parameters
            )
            places = self.space.material_points[: None if pointwise else 1]
            sites = self.space.points_in_cells(part, places)
            self.material_index[cells], self.material_varies[cells] = (
                first + len(places) * np.arange(len(cells)),
                pointwise,
            )
        else:
            sites = self._first(part)
            self.material_index[cells] = first
        self.material_count += len(sites.points)
        self._materials.append((part, sites, slice(first, self.material_count)))

    @property
    def has_uniform_regions(self) -> bool:
        """Whether each region has one material throughout."""
        return self.material_count == len(self.case.regions)

    @cached_property
    def gauss_material_index(self) -> Array:
        """The zone at each cell's samples. Shape: (cells, 1 or samples)."""
        places = np.arange(len(self.space.material_points))[-len(self.space.gauss_points) :]
        return (
            self.material_index[:, None] + self.material_varies[:, None] * places
            if self.material_varies.any()
            else self.material_index[:, None]
        )

    @cached_property
    def probe_matrices(self) -> dict[str, SparseMatrix]:
        return {
            label: self.space.probe_matrix(row, point[None])
            for label, (point, row) in self.case.probes.items()
        }

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """Those that every query shares."""
        case, idle = (
            self.case,
            self.loads.idle(
                self.free_dofs if self.affine_constraints.multi_point is None else self._unheld
            ),
        )
        warnings = [*case.warnings]
        if self.curved_geometry or case.origin:
            warnings = [w for w in warnings if not w.endswith(HIGHER_ORDER_WARNING)]
        held = (
            f"{case.message_prefix}[boundary.{label}] is held all over, so its load goes straight into the reaction."
            for label in idle
        )
        return (*warnings, *held)

    @property
    def _unheld(self) -> Array:
        unheld = np.ones(self.dof_count, dtype=bool)
        unheld[self.fixed_dofs[self.constraints.is_dirichlet]] = False
        return unheld

    @property
    def steady_warnings(self) -> tuple[str, ...]:
        """The same, for all but modes."""
        return self.warnings + self.support_check.warnings

    def __reduce__(self) -> tuple[type, tuple[Case, int, bool]]:
        return Discretisation, (self.case, self.space.order, self.curved_geometry)

    def check_queries(self, queries: Sequence[Query | None]) -> QueryBatch:
        """Check and complete a batch of queries."""
        first, ancestors = self.case.origin or (self.case, None)
        return QueryBatch(
            self.case.parameters,
            first.mesh,
            queries,
            ancestors,
            linear_elements=self.space.order == 1,
        )

    def evaluate_material(self, queries: QueryBatch) -> tuple[Array, Array]:
        """A `ProblemData`'s, and its thickness."""
        law, batch = self.law, len(queries)
        material = np.empty((self.material_count, law.coefficient_count, batch))
        thickness = np.empty((self.material_count, batch))
        for part, sites, zones in self._materials:
            data = KeyReader(law, part, sites, queries)
            for index, values in enumerate(law.coefficients(data)):
                material[zones, index] = values
            thickness[zones] = law.thickness(data)
        material *= thickness[:, None]
        return material, thickness

    def evaluate_data(self, queries: QueryBatch, require_support: bool = True) -> ProblemData:
        """Evaluate and check everything that the queries set. Unless it must be `anchored`, a part may float."""
        law, batch, (material, thickness) = self.law, len(queries), self.evaluate_material(queries)
        transfers = [values for _, _, values in self.loads.transfer_coefficients(queries)]
        transfer = (
            np.concatenate(transfers) * self._robin_weights if transfers else np.zeros((0, batch))
        )
        loads = self.loads.body_load(queries), self.loads.boundary_load(queries)
        if require_support and self.support_check.may_float:
            self.support_check.check(
                (law.absorption(material) != 0)[self.material_index], transfer, loads, queries
            )
        return ProblemData(
            material,
            thickness,
            transfer,
            *loads,
            self.constraints.dirichlet_values(queries),
            self.thermal_strain(queries),
        )

    def spectral_bounds(self, given: Array, other: Array) -> tuple[Array, Array]:
        """From some systems' coefficients and one other's: each matrix lies between these factors of the other.

        Where none do, the lower is zero or less.
        """
        law = self.law
        if not law.is_diagonal:  # its terms are not definite by themselves
            shape, count = (
                (self.material_count, law.coefficient_count, -1),
                self.material_count * law.coefficient_count,
            )
            ours, theirs = (own[:count].reshape(shape) for own in (given, other))
            root = np.linalg.inv(np.linalg.cholesky(law.constitutive_matrix(theirs.swapaxes(1, 2))))
            values = np.linalg.eigvalsh(
                root @ law.constitutive_matrix(ours.swapaxes(1, 2)) @ root.swapaxes(2, 3)
            ).swapaxes(1, 2)
            given = np.vstack(
                [values.reshape(-1, given.shape[1]), law.absorption(ours), given[count:]]
            )
            other = np.vstack(
                [np.ones((values[..., 0].size, 1)), law.absorption(theirs), other[count:]]
            )
        ratios = given[active := other[:, 0] != 0] / other[active]
        return ratios.min(axis=0) * ~given[~active].any(axis=0), np.abs(ratios).max(axis=0)

    def evaluate_density(self, queries: QueryBatch) -> Array:
        """One query's mass or capacity, with the thickness. Shape: (cells, material places)."""
        law, places = self.law, self.space.material_points
        density = np.empty((len(self.mesh.cells), len(places)))
        for part in self.case.regions:
            varies = self.case.varies_in_space(part, (law.mass_key, "thickness"))
            data = KeyReader(
                law,
                part,
                self.space.points_in_cells(part, places) if varies else self._first(part),
                queries,
            )
            values = data(law.mass_key) * law.thickness(data)
            density[part.cells] = values.reshape(-1, len(places)) if values.size > 1 else values
        return density

    def _first(self, part: Subdomain) -> EvaluationPoints:
        """One point, for what is the same throughout a region."""
        return EvaluationPoints(
            self.mesh,
            self.mesh.points[part.simplices[0]].mean(axis=0, keepdims=True),
            part.cells[:1],
        )

    @cached_property
    def support_check(self) -> SupportCheck:
        return SupportCheck(self.case, self.space, self.constraints, self.robin_vertices)

    @property
    def null_space(self) -> NullSpace | None:
        return self.support_check.null_space

    @cached_property
    def pinned_constraints(self) -> AffineConstraints:
        """For a steady solve."""
        return (
            self.affine_constraints.with_pins(self.null_space.pinned_dofs)
            if self.null_space
            else self.affine_constraints
        )

    @cached_property
    def vertex_points(self) -> EvaluationPoints:
        """All of them, as a place to read data."""
        return EvaluationPoints(
            self.mesh, self.mesh.points, vertices=np.arange(len(self.mesh.points))
        )

    @cached_property
    def centre_points(self) -> EvaluationPoints:
        """Each cell's, which stands for the whole cell."""
        mesh = self.mesh
        return EvaluationPoints(
            mesh,
            mesh.points[mesh.cells].mean(axis=1),
            np.arange(len(mesh.cells)),
            footprint=Footprint(mesh.points, mesh.cells),
        )

    @cached_property
    def node_points(self) -> EvaluationPoints:
        """All the space's, likewise."""
        if self.space.order == 1:
            return self.vertex_points
        return EvaluationPoints(self.mesh, self.space.points, self.space.cell_of_node)

    @cached_property
    def vertex_volumes(self) -> Array:
        """The measure that a body load at each vertex was multiplied by."""
        return lump_to_vertices(self.mesh.cells, self.space.volumes, len(self.mesh.points))

    def reshape_by_node(self, values: Array) -> Array:
        """One query's unknowns by nodes: (nodes,) or (nodes, dimension)."""
        return values if self.dofs_per_node == 1 else values.reshape(-1, self.dofs_per_node)

    @cached_property
    def near_null_space(self) -> Array:
        """Fields that cost no energy when nothing is held. Shape: (vertices, components, fields)."""
        return self.law.near_null_space(self.mesh.coordinates)
