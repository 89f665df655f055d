"""Recovery of a smooth nodal field from its values at the cells' Gauss points.

For linear elements, a node's value is the mean over its cells, weighted by their volumes. For
quadratic elements it comes from the polynomials of patches.py.
"""

from functools import cached_property

import numpy as np

from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.mesh.curved.element import node_corner_pairs
from nhcs_fem.mesh.simplices import lump_to_vertices, number_distinct_rows
from nhcs_fem.results.facets import CurvedFacets, curved_sides
from nhcs_fem.results.peaks import PeakFinder
from nhcs_fem.results.smoothing.boundary import BoundaryRecovery
from nhcs_fem.results.smoothing.patches import PatchRecovery
from nhcs_fem.utils.arrays import BoolArray, FloatArray, IndexArray
from nhcs_fem.utils.compiled import StaticSize, kernel, pointer, run_threaded, static_size


class Recovery:
    """Smooths values from the Gauss points to the nodes, but never across a material interface.

    The recovery has nodes of its own, so that a field can jump at an interface. They are the nodes
    of the finite element space, followed by one more copy of a node for each further material
    around it.

    Parameters
    ----------
    wanted : (nodes of the space,), optional
        A mask of the only nodes that are needed. They must be vertices, or lie on the boundary or
        on an interface. The recovery is then far quicker, and the other nodes' values mean nothing.
    phases : (cells,), optional
        A finer division of the cells than the case's materials. The patches then serve the boundary
        too.

    Attributes
    ----------
    cells : (cells, nodes per cell)
        The recovery's nodes in each cell.
    nodes : (nodes,)
        The node of the space at each of the recovery's nodes.
    boundary : BoundaryRecovery or None
        For quadratic elements, what gives better values than `recover` on the boundary and on
        interfaces.
    """

    def __init__(
        self,
        discretisation: Discretisation,
        is_wanted: BoolArray | None = None,
        phases: IndexArray | None = None,
    ) -> None:
        space = discretisation.space
        self._space = space
        self._case = discretisation.case
        material_index = discretisation.case.material_index if phases is None else phases
        has_interfaces = material_index.any()
        if has_interfaces:
            self.cells, self.nodes = _split_nodes(space.cells, space.node_count, material_index)
        else:
            self.cells = space.cells
            self.nodes = np.arange(space.node_count)

        if is_wanted is None:
            self._is_wanted = np.ones(len(self.nodes), dtype=bool)
        else:
            self._is_wanted = is_wanted[self.nodes]

        self.boundary: BoundaryRecovery | None = None
        is_quadratic = space.order == 2
        if (
            is_quadratic
            and phases is None
            and (has_interfaces or space.mesh.is_boundary_vertex.any())
        ):
            self.boundary = BoundaryRecovery(discretisation, self.cells, self._is_wanted)

    def recover(self, values: FloatArray) -> FloatArray:
        """Smooth values from (cells, Gauss points, components) to (nodes, components)."""
        if self._space.order == 2:
            return self._patches.fit(values, node_corner_pairs(self._space.mesh.dimension))
        return self._average_by_volume(values)

    @cached_property
    def peak_finder(self) -> PeakFinder:
        """The `PeakFinder` for the peaks of a field at these nodes."""
        if self._space.order == 1:
            return PeakFinder(self._case, self.cells)
        sides = curved_sides(self._case)
        facet_nodes = self.cells[sides.cells[:, None], sides.local_nodes]
        return PeakFinder(self._case, self.cells, CurvedFacets(sides.cells, facet_nodes))

    @cached_property
    def cell_of_node(self) -> IndexArray:
        """One of the cells that contain each node."""
        cell_of_node = np.empty(len(self.nodes), np.int64)
        cell_of_node[self.cells] = np.arange(len(self.cells))[:, None]
        return cell_of_node

    def _average_by_volume(self, values: FloatArray) -> FloatArray:
        sums, *other_threads_sums = run_threaded(
            _sum_by_volume,
            len(self.cells),
            values.size,
            self.cells,
            self._space.mesh.volumes,
            np.ascontiguousarray(values),
            len(self.nodes),
            static_size(values.shape[2]),
        )
        for thread_sums in other_threads_sums:
            sums += thread_sums
        sums *= self._inverse_volumes
        return sums

    @cached_property
    def _inverse_volumes(self) -> FloatArray:
        """One over the total volume of the cells around each node. Shape: (nodes, 1)."""
        lumped_volumes = lump_to_vertices(self.cells, self._space.mesh.volumes, len(self.nodes))
        return 1 / (self.cells.shape[1] * lumped_volumes)[:, None]

    @cached_property
    def _patches(self) -> PatchRecovery:
        space = self._space
        if self.boundary:
            is_on_boundary = np.zeros(len(self.nodes), dtype=bool)
            is_on_boundary[self.boundary.side_nodes] = True
        else:
            is_on_outside = np.isin(self.nodes, np.flatnonzero(space.mesh.is_boundary_vertex))
            is_on_interface = np.bincount(self.nodes)[self.nodes] > 1
            is_on_boundary = is_on_outside | is_on_interface
        return PatchRecovery(
            self.cells,
            coordinates=space.points[self.nodes] @ space.mesh.frame.T,
            shape_functions=space.shape_functions(space.gauss_points),
            is_on_boundary=is_on_boundary,
            is_wanted=self._is_wanted,
        )


def recovery_of(discretisation: Discretisation) -> Recovery:
    """Return the recovery of all nodes, which is built once and kept in the owner's set-up."""
    return discretisation.setup.get("recovery", lambda: Recovery(discretisation))


def _split_nodes(
    cells: IndexArray, node_count: int, material_index: IndexArray
) -> tuple[IndexArray, IndexArray]:
    """Give each node one copy for each material around it. The first keeps the node's number.

    Returns
    -------
    cells : (cells, nodes per cell)
        The copies in each cell.
    nodes : (copies,)
        The original node of each copy.
    """
    pairs = np.column_stack([cells.ravel(), np.repeat(material_index, cells.shape[1])])
    distinct_rows, copy_of_pair = number_distinct_rows(pairs)
    node_of_copy = pairs[distinct_rows, 0]  # ascending
    is_extra = np.diff(node_of_copy, prepend=-1) == 0
    number_of_copy = np.where(is_extra, node_count + np.cumsum(is_extra) - 1, node_of_copy)
    split_cells = number_of_copy[copy_of_pair].reshape(cells.shape)
    return split_cells, np.concatenate([np.arange(node_count), node_of_copy[is_extra]])


@kernel
def _sum_by_volume(
    start: int,
    stop: int,
    cells: IndexArray,
    volumes: FloatArray,
    values: FloatArray,
    node_count: int,
    components: StaticSize,
) -> FloatArray:
    """Sum volume times value at the nodes of a range of cells. Shape: (nodes, components)."""
    component_count = len(components)
    sums = np.zeros((node_count, component_count))
    out = pointer(sums)
    cell_values = pointer(values)
    for cell in range(start, stop):
        for corner in range(cells.shape[1]):
            node = cells[cell, corner]
            for i in range(component_count):
                value = cell_values[cell * component_count + i]
                out[node * component_count + i] += volumes[cell] * value
    return sums
