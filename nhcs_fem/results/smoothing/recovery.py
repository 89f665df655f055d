"""From values in the cells to smooth fields at nodes."""

from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.mesh.curved.element import node_corner_pairs
from nhcs_fem.mesh.simplices import lump_to_vertices, number_distinct_rows
from nhcs_fem.results.peaks import CurvedFacets, PeakFinder, curved_sides
from nhcs_fem.results.smoothing.boundary import BoundaryRecovery
from nhcs_fem.results.smoothing.patches import Patches
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.compiled import StaticSize, kernel, pointer, run_threaded, static_size


@kernel
def _accumulate(
    start: int,
    stop: int,
    nodes: Array,
    volumes: Array,
    values: Array,
    count: int,
    width: StaticSize,
) -> Array:
    result = np.zeros((count, len(width)))
    out, given, w = pointer(result), pointer(values), len(width)
    for cell in range(start, stop):
        for corner in range(nodes.shape[1]):
            node = nodes[cell, corner]
            for i in range(w):
                out[node * w + i] += volumes[cell] * given[cell * w + i]
    return result


class Recovery:
    """Never reaches across a material interface. Linear elements are averaged by volume, and quadratic ones fitted.

    Its nodes are the space's, followed by one more copy of a node for each further material around it. If only some
    of the space's are `wanted`, which must be vertices or on the rim, it is far quicker, and the rest mean nothing.
    `phases` number the cells by a finer division than the case's materials. The patches then serve the rim too.
    """

    def __init__(
        self, d: Discretisation, wanted: Array | None = None, phases: Array | None = None
    ) -> None:
        space = d.space
        material_of = d.case.material_index if phases is None else phases
        self._space, count = space, space.node_count
        self.cells, self.nodes = (
            space.cells,
            np.arange(count),
        )  # its nodes in each cell; the space's node of each
        if material_of.any():
            pairs = np.column_stack(
                [space.cells.ravel(), np.repeat(material_of, space.cells.shape[1])]
            )
            instance, number = number_distinct_rows(pairs)
            node = pairs[instance, 0]
            again = np.diff(node, prepend=-1) == 0
            self.cells = np.where(again, count + np.cumsum(again) - 1, node)[number].reshape(
                space.cells.shape
            )
            self.nodes = np.concatenate([self.nodes, node[again]])
        bounded = space.order == 2 and (material_of.any() or space.mesh.is_boundary_vertex.any())
        self._wanted = (
            np.ones(len(self.nodes), dtype=bool) if wanted is None else wanted[self.nodes]
        )
        self.boundary = (
            BoundaryRecovery(d, self.cells, self._wanted) if bounded and phases is None else None
        )
        self._case = d.case

    @cached_property
    def peak_finder(self) -> PeakFinder:
        if self._space.order == 1:
            return PeakFinder(self._case, self.cells)
        sides = curved_sides(self._case)
        return PeakFinder(
            self._case,
            self.cells,
            CurvedFacets(sides.cells, self.cells[sides.cells[:, None], sides.local_nodes]),
        )

    @cached_property
    def _share(self) -> Array:
        return (
            1
            / (
                self.cells.shape[1]
                * lump_to_vertices(self.cells, self._space.mesh.volumes, len(self.nodes))
            )[:, None]
        )

    @cached_property
    def _patches(self) -> Patches:
        space = self._space
        on_rim = np.zeros(len(self.nodes), dtype=bool)
        if self.boundary:
            on_rim[self.boundary.every] = True
        else:
            on_rim |= np.isin(self.nodes, np.flatnonzero(space.mesh.is_boundary_vertex))
            on_rim |= np.bincount(self.nodes)[self.nodes] > 1
        x = space.points[self.nodes] @ space.mesh.frame.T
        return Patches(
            self.cells, x, space.shape_functions(space.gauss_points), on_rim, self._wanted
        )

    @cached_property
    def cell_of(self) -> Array:
        """A cell that has each node."""
        cell = np.empty(len(self.nodes), np.int64)
        cell[self.cells] = np.arange(len(self.cells))[:, None]
        return cell

    def recover(self, values: Array) -> Array:
        """From (cells, samples, components) to (nodes, components)."""
        mesh = self._space.mesh
        if self._space.order == 2:
            return self._patches.fit(values, node_corner_pairs(mesh.dimension))
        arguments = (
            self.cells,
            mesh.volumes,
            np.ascontiguousarray(values),
            len(self.nodes),
            static_size(values.shape[2]),
        )
        total, *others = run_threaded(_accumulate, len(self.cells), values.size, *arguments)
        for other in others:
            total += other
        total *= self._share
        return np.asarray(total)


_kept: WeakKeyDictionary[Discretisation, Recovery] = WeakKeyDictionary()


def recovery_of(d: Discretisation) -> Recovery:
    """Built once for each discretisation."""
    if d not in _kept:
        _kept[d] = Recovery(d)
    return _kept[d]
