"""Forces and tangents from what a law gives at each cell's samples, for either order."""

from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from nhcs_fem.discrete.assembly import Incidence, incidence_of, open_row, respond
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.discrete.quadratic import QuadraticSpace
from nhcs_fem.discrete.spaces import FunctionSpace, LinearSpace
from nhcs_fem.linalg.block_matrix import BlockMatrix
from nhcs_fem.linalg.multigrid.hierarchy import CoarseLevel
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.compiled import (
    StaticSize,
    kernel,
    pointer,
    run_threaded,
    stack_array,
    static_size,
)


class Points:
    """A flux has an entry for each component and axis at each point, and a tangent one for each pair of those."""

    def __init__(self, space: FunctionSpace, width: int) -> None:
        self._space, self._width, count = space, width, len(space.gauss_points)
        volumes, self._slopes = space.metric(np.arange(len(space.cells)), space.gauss_points[None])
        self.weights = volumes / count  # (cells, samples)
        self._sizes = *map(static_size, self._slopes.shape[1:]), static_size(width)

    @cached_property
    def _incidence(self) -> Incidence:
        return incidence_of(self._space.mesh, self._space.cells, self._space.node_count)

    def divergence(self, flux: Array) -> Array:
        """∫ flux · grad v, for each unknown's v."""
        space, flux = self._space, np.ascontiguousarray(flux).reshape(-1)
        arguments = (
            space.cells,
            self._slopes,
            self.weights,
            flux,
            space.node_count * self._width,
            *self._sizes,
        )
        total, *others = run_threaded(
            _divergence, len(space.cells), self._slopes.size * self._width, *arguments
        )
        return np.asarray(sum(others, total))

    def assemble(self, tangent: Array) -> BlockMatrix:
        """∫ grad v · tangent · grad u."""
        incidence, pattern, tangent = (
            self._incidence,
            self._incidence.pattern,
            np.ascontiguousarray(tangent),
        )
        data = np.empty((len(pattern.columns), self._width, self._width))
        run_threaded(
            _rows, pattern.row_count, 20 * data.size, (incidence.starts, incidence.places, incidence.nodes),
            (pattern.row_starts, pattern.columns, data), self._slopes, self.weights, tangent.reshape(-1), *self._sizes,
        )  # fmt: skip
        return BlockMatrix(pattern, data)

    @cached_property
    def _linear(self) -> "Points":
        return Points(LinearSpace(self._space.mesh, self._space.revolution), self._width)

    def coarser(self, tangent: Array, sums: Array) -> CoarseLevel | None:
        """Linear elements with each cell's mean tangent, for a matrix that also has a mass with these row `sums`."""
        if not isinstance(self._space, QuadraticSpace):
            return None
        mean = tangent.reshape(*self.weights.shape, -1).mean(axis=1)
        return CoarseLevel.from_prolongation(
            self._linear.assemble(mean), self._space.prolongation
        ).with_lumped_mass(sums)


_kept: WeakKeyDictionary[Discretisation, Points] = WeakKeyDictionary()


def points_of(d: Discretisation) -> Points:
    """Built once for each discretisation."""
    if d not in _kept:
        _kept[d] = Points(d.space, d.dofs_per_node)
    return _kept[d]


@kernel
def _divergence(
    start: int,
    stop: int,
    cells: Array,
    slopes: Array,
    weights: Array,
    flux: Array,
    unknowns: int,
    samples: StaticSize,
    nodes: StaticSize,
    axes: StaticSize,
    width: StaticSize,
) -> Array:
    q, m, d, w, result = len(samples), len(nodes), len(axes), len(width), np.zeros(unknowns)
    g, weight, given, out = pointer(slopes), pointer(weights), pointer(flux), pointer(result)
    for cell in range(start, stop):
        for a in range(m):
            for i in range(w):
                total = 0.0
                for point in range(cell * q, cell * q + q):
                    for axis in range(d):
                        total += (
                            weight[point]
                            * g[(point * m + a) * d + axis]
                            * given[(point * w + i) * d + axis]
                        )
                out[cells[cell, a] * w + i] += total
    return result


@kernel
def _rows(
    start: int,
    stop: int,
    incidence: tuple[Array, ...],
    matrix: tuple[Array, ...],
    slopes: Array,
    weights: Array,
    tangent: Array,
    samples: StaticSize,
    nodes: StaticSize,
    axes: StaticSize,
    width: StaticSize,
) -> Array:
    q, m, d, w = len(samples), len(nodes), len(axes), len(width)
    begin, incident, node = pointer(incidence[0]), pointer(incidence[1]), pointer(incidence[2])
    first, column, out = pointer(matrix[0]), pointer(matrix[1]), pointer(matrix[2])
    g, weight, slots, each = (
        pointer(slopes),
        pointer(weights),
        np.empty(len(matrix[0]), np.int32),
        (w * d) ** 2,
    )
    slot, flux, entries = (
        pointer(slots),
        stack_array(slopes, width, width, axes),
        stack_array(slopes, nodes, width, width),
    )
    for row in range(start, stop):
        open_row(row, first, column, slot, out, width)
        for k in range(begin[row], begin[row + 1]):
            cell, a = divmod(np.int64(incident[k]), m)
            for i in range(m * w * w):
                entries[i] = 0
            for point in range(cell * q, cell * q + q):
                respond(flux, g, (point * m + a) * d, pointer(tangent[point * each :]), width, axes)
                for b in range(m):
                    for i in range(w * w):
                        total = 0.0
                        for axis in range(d):
                            total += flux[i * d + axis] * g[(point * m + b) * d + axis]
                        entries[b * w * w + i] += weight[point] * total
            for b in range(m):
                at = np.int64(slot[node[cell * m + b]]) * w * w
                for i in range(w * w):
                    out[at + i] += entries[b * w * w + i]
    return slots
