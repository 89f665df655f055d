"""The matrix of quadratic elements, written row by row as that of linear ones is.

In a straight cell of one material, each entry is a fixed mixture of the linear element's, so it needs no quadrature.
"""

from functools import cached_property

import numpy as np

from nhcs_fem.discrete.assembly import (
    Incidence,
    LinearAssembler,
    blend,
    incidence_of,
    open_row,
    respond,
    stiffness_with_row_sums,
)
from nhcs_fem.discrete.discretisation import Discretisation, RobinTerm
from nhcs_fem.discrete.forms.points import points_of
from nhcs_fem.discrete.quadratic import QuadraticSpace
from nhcs_fem.linalg.block_matrix import BlockMatrix
from nhcs_fem.linalg.equations import StiffnessMatrix
from nhcs_fem.linalg.multigrid.hierarchy import CoarseLevel
from nhcs_fem.mesh.curved import element
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.compiled import (
    PREFETCH_DISTANCE,
    StaticSize,
    kernel,
    pointer,
    prefetch,
    run_threaded,
    stack_array,
    static_size,
)


class QuadraticAssembler:
    """Finds the pattern and the curved cells' metric once. Each call then only computes numbers."""

    is_geometric = True
    strain_map: Array | None = None

    def __init__(self, discretisation: Discretisation) -> None:
        assert isinstance(discretisation.space, QuadraticSpace)
        self._discretisation, self._space, dim = (
            discretisation,
            discretisation.space,
            discretisation.mesh.dimension,
        )
        self._places, self._weights = element.quadrature_rule(dim)
        self._shapes, self._slopes = (
            element.evaluate_shape_functions(self._places),
            element.evaluate_shape_derivatives(self._places),
        )
        # A node's function varies with the two corners that it lies between, or with one.
        ends = element.node_corner_pairs(dim)
        own = np.take_along_axis(self._slopes, ends[None], axis=2) * np.where(
            ends[:, :1] == ends[:, 1:], 0.5, 1
        )
        self._own_slopes, self._ends = np.ascontiguousarray(own), ends
        self._mixtures = np.ascontiguousarray(np.einsum("q,qas,qbt->abst", self._weights, own, own))

    @cached_property
    def _incidence(self) -> Incidence:
        return incidence_of(self._space.mesh, self._space.cells, self._space.node_count)

    @cached_property
    def _curved(self) -> tuple[Array, Array, Array]:
        """Each cell's row among the curved ones, or −1; and their weights and barycentric gradients at the points."""
        space = self._space
        row = np.full(len(space.cells), -1)
        row[space.curved_cells] = np.arange(len(space.curved_cells))
        volumes, gradients = element.compute_curved_metric(
            space.coordinates[space.cells[space.curved_cells]], self._places
        )
        return row, volumes * self._weights, gradients

    @property
    def _quadrature_material_index(self) -> Array:
        return np.asarray(
            self._discretisation.material_index[:, None]
            + self._discretisation.material_varies[:, None] * np.arange(len(self._weights))
        )

    def _entries(self, material: Array) -> Array:
        d, law, incidence, (_, corners, axes) = (
            self._discretisation,
            self._discretisation.law,
            self._incidence,
            self._discretisation.mesh.barycentric_gradients.shape,
        )
        if law.coordinate_system.is_axisymmetric:  # no table serves it
            points = points_of(d)
            return points.assemble(
                law.gradient_tangent(material)[
                    np.broadcast_to(d.gauss_material_index, points.weights.shape)
                ]
            ).data
        pattern = incidence.pattern
        data = np.empty((len(pattern.columns), law.dofs_per_node, law.dofs_per_node))
        run_threaded(
            _rows, pattern.row_count, 8 * data.size, (incidence.starts, incidence.places, incidence.nodes),
            (pattern.row_starts, pattern.columns, data), (d.mesh.volumes, d.mesh.barycentric_gradients, d.material_index, d.material_varies),
            self._curved, (self._ends, self._mixtures, self._own_slopes, self._weights),
            np.ascontiguousarray(law.stiffness_coefficients(material)), law.material_tensors,
            static_size(len(self._ends)), static_size(corners), static_size(axes), static_size(law.dofs_per_node), static_size(len(law.material_basis)),
        )  # fmt: skip
        return data

    def stiffness(self, material: Array, robin: RobinTerm) -> StiffnessMatrix:
        data, sums, absorption = (
            self._entries(material),
            robin.row_sums(),
            self._discretisation.law.absorption(material),
        )
        if absorption.any():
            sums = sums + self._add_mass(data, absorption[self._quadrature_material_index])
        self._add_robin(data, robin)
        return stiffness_with_row_sums(
            BlockMatrix(self._incidence.pattern, data), sums, self._discretisation.law
        )

    def _add_robin(self, data: Array, exchange: RobinTerm) -> None:
        if exchange.transfer.any():
            BlockMatrix(self._incidence.pattern, data).add_in_place(
                BlockMatrix.from_scipy(exchange.matrix(), 1)
            )

    def mass(self, density: Array) -> BlockMatrix:
        mass = BlockMatrix(
            self._incidence.pattern, np.zeros((len(self._incidence.pattern.columns), 1, 1))
        )
        self._add_mass(mass.data, density[:, : len(self._weights)])
        return mass

    def _add_mass(self, data: Array, density: Array) -> Array:
        """For a density at each point of each cell's rule. Return the rows' sums."""
        space, incidence = self._space, self._incidence
        sizes = space.rule_volumes() * density
        arguments = (
            (incidence.starts, incidence.places, incidence.nodes),
            (incidence.pattern.row_starts, incidence.pattern.columns, data),
        )
        run_threaded(_mass_rows, space.node_count, 8 * data.size, *arguments, sizes, self._shapes)
        return np.bincount(space.cells.ravel(), (sizes @ self._shapes).ravel(), space.node_count)

    @cached_property
    def _linear(self) -> LinearAssembler:
        d = self._discretisation
        return LinearAssembler(
            d.mesh,
            d.law,
            np.arange(len(d.material_index)) if d.material_varies.any() else d.material_index,
        )

    def coarse_level(self, material: Array, robin: RobinTerm) -> CoarseLevel:
        """Linear elements on the straight cells, each with its mean material."""
        d, hats = self._discretisation, self._space.prolongation
        if d.material_varies.any():
            material = np.einsum(
                "cqk,q->ck", material[self._quadrature_material_index], self._weights
            )
        blocks = self._linear.assemble(material, robin.row_sums() @ hats).blocks
        return CoarseLevel.from_prolongation(blocks, hats)


@kernel
def _mass_rows(
    start: int,
    stop: int,
    incidence: tuple[Array, ...],
    matrix: tuple[Array, ...],
    sizes: Array,
    shapes: Array,
) -> None:
    (begin, incident, node), (first, column, out), count = incidence, matrix, shapes.shape[1]
    slot = np.empty(len(first), np.int64)
    for row in range(start, stop):
        for k in range(first[row], first[row + 1]):
            slot[column[k]] = k
        for k in range(begin[row], begin[row + 1]):
            cell, a = divmod(incident[k], count)
            for b in range(count):
                total = 0.0
                for point in range(len(shapes)):
                    total += sizes[cell, point] * shapes[point, a] * shapes[point, b]
                out[slot[node[cell * count + b]], 0, 0] += total


@kernel
def _rows(
    start: int,
    stop: int,
    incidence: tuple[Array, ...],
    matrix: tuple[Array, ...],
    cells: tuple[Array, ...],
    curved: tuple[Array, ...],
    tables: tuple[Array, ...],
    material: Array,
    tensors: Array,
    nodes: StaticSize,
    corners: StaticSize,
    axes: StaticSize,
    width: StaticSize,
    terms: StaticSize,
) -> Array:
    m, n, d, w = len(nodes), len(corners), len(axes), len(width)
    begin, incident, node = pointer(incidence[0]), pointer(incidence[1]), pointer(incidence[2])
    first, column, out = pointer(matrix[0]), pointer(matrix[1]), pointer(matrix[2])
    volume, straight, zone_of, varies = (
        pointer(cells[0]),
        pointer(cells[1]),
        pointer(cells[2]),
        cells[3],
    )
    row_of, bent_sizes, bent = pointer(curved[0]), pointer(curved[1]), pointer(curved[2])
    ends, mixture, slope, weights = (
        pointer(tables[0]),
        pointer(tables[1]),
        pointer(tables[2]),
        tables[3],
    )
    slots, points, last, known = (
        np.empty(len(matrix[0]), np.int32),
        len(weights),
        len(incidence[1]) - 1,
        -1,
    )
    slot, law, flux = (
        pointer(slots),
        stack_array(material, width, width, axes, axes),
        stack_array(material, width, width, axes),
    )
    # This row against each of the cell's nodes; and against each corner's linear function.
    entries, linear = (
        stack_array(material, nodes, width, width),
        stack_array(material, corners, width, width),
    )
    own = stack_array(material, axes)
    for row in range(start, stop):
        open_row(row, first, column, slot, out, width)
        for k in range(begin[row], begin[row + 1]):
            soon = np.int64(np.uint64(incident[min(k + PREFETCH_DISTANCE, last)]) // np.uint64(m))
            prefetch(straight, soon * n * d)
            prefetch(straight, (soon + 1) * n * d - 1)
            prefetch(node, soon * m)
            cell = np.int64(np.uint64(incident[k]) // np.uint64(m))
            a, place = incident[k] - cell * m, row_of[cell]
            mixed, g = place < 0 and not varies[cell], straight if place < 0 else bent
            for i in range(m * w * w):
                entries[i] = 0
            # Either each end of the node, exactly; or each point of the rule.
            for turn in range((1 if a < n else 2) if mixed else points):
                zone = zone_of[cell] + turn * varies[cell]
                if zone != known:
                    known = zone
                    blend(law, material, zone, tensors, terms, width, axes)
                at = cell * n * d if place < 0 else (place * points + turn) * n * d
                for axis in range(d):
                    if mixed:
                        own[axis] = (
                            g[at + ends[2 * a + turn] * d + axis]
                            * volume[cell]
                            * (2 if a < n else 1)
                        )
                    else:
                        share = (
                            volume[cell] * weights[turn]
                            if place < 0
                            else bent_sizes[place * points + turn]
                        )
                        own[axis] = share * (
                            slope[2 * (turn * m + a)] * g[at + ends[2 * a] * d + axis]
                            + slope[2 * (turn * m + a) + 1] * g[at + ends[2 * a + 1] * d + axis]
                        )
                respond(flux, own, 0, law, width, axes)
                for p in range(n):
                    for i in range(w * w):
                        total = 0.0
                        for axis in range(d):
                            total += flux[i * d + axis] * g[at + p * d + axis]
                        linear[p * w * w + i] = total
                for b in range(m):
                    table, index = (
                        (mixture, ((a * m + b) * 2 + turn) * 2)
                        if mixed
                        else (slope, 2 * (turn * m + b))
                    )
                    one, other = ends[2 * b] * w * w, ends[2 * b + 1] * w * w
                    for i in range(w * w):
                        entries[b * w * w + i] += (
                            table[index] * linear[one + i] + table[index + 1] * linear[other + i]
                        )
            for b in range(m):
                at = np.int64(slot[node[cell * m + b]]) * w * w
                for i in range(w * w):
                    out[at + i] += entries[b * w * w + i]
    return slots
