"""How the cells of a mesh are connected, whatever the positions of its vertices.

A *facet* is a side of a cell: an edge of a triangle, or a triangle of a tetrahedron.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nhcs_fem.mesh.simplices import Faces, find_edges, find_faces
from nhcs_fem.utils.arrays import BoolArray, IndexArray
from nhcs_fem.utils.compiled import kernel


@dataclass(frozen=True, eq=False)
class Topology:
    """The cells of a mesh, and the connectivity that follows from them.

    Each property is computed when it is first needed. A mesh shares its `Topology` with the meshes
    that differ from it only in their positions or groups, so that none of them computes a property
    again. The properties of `Mesh` that have the same names describe them in full.
    """

    cells: IndexArray  # (cells, dimension + 1)
    vertex_count: int

    @property
    def dimension(self) -> int:
        """The dimension of the cells."""
        return int(self.cells.shape[1]) - 1

    @cached_property
    def edges(self) -> Faces:
        """The edges, and the edges of each cell."""
        return find_edges(self.cells)

    @cached_property
    def facets(self) -> Faces:
        """The facets, and the facets of each cell."""
        return find_faces(self.cells, self.dimension - 1)

    @cached_property
    def cells_per_facet(self) -> IndexArray:
        """The number of cells that meet in each facet."""
        return np.bincount(self.facets.of_simplex.ravel())

    @cached_property
    def cell_of_facet(self) -> IndexArray:
        """One of the cells that have each facet."""
        cell_of_facet = np.empty(len(self.facets.vertices), dtype=np.int64)
        cell_of_facet[self.facets.of_simplex] = np.arange(len(self.cells))[:, None]
        return cell_of_facet

    @cached_property
    def cell_of_vertex(self) -> IndexArray:
        """One of the cells that have each vertex."""
        cell_of_vertex = np.empty(self.vertex_count, dtype=np.int64)
        cell_of_vertex[self.cells] = np.arange(len(self.cells))[:, None]
        return cell_of_vertex

    @cached_property
    def is_boundary_vertex(self) -> BoolArray:
        """Whether each vertex lies on the boundary."""
        boundary_facets = self.facets.vertices[self.cells_per_facet == 1]
        return np.bincount(boundary_facets.ravel(), minlength=self.vertex_count) > 0

    @cached_property
    def component_of_vertex(self) -> IndexArray:
        """The number of the connected component that each vertex lies in."""
        return label_components(self.cells, self.vertex_count)

    @cached_property
    def piece_of_cell(self) -> IndexArray:
        """The number of the set of cells, joined through facets, that each cell lies in."""
        cell_count = len(self.cells)
        neighbours = self.cell_of_facet[self.facets.of_simplex]
        return label_components(np.column_stack([np.arange(cell_count), neighbours]), cell_count)


@kernel
def label_components(rows: IndexArray, count: int) -> IndexArray:
    """Label the connected components of a graph.

    This is the union–find algorithm, with the lowest item of each set as its root. SciPy's
    `connected_components` gives the same labels, but would first sort the links into a matrix.

    Parameters
    ----------
    rows : (links, items of a link)
        Each row joins all the items that it lists.
    count
        The number of items.

    Returns
    -------
    labels : (count,)
        The components are numbered from zero, in the order of their lowest items.
    """
    parent = np.arange(count, dtype=np.int32)
    for row in range(len(rows)):
        for column in range(1, rows.shape[1]):
            high = parent[rows[row, 0]]
            low = parent[rows[row, column]]
            # Climb from the higher item and hang it from the lower, until the two paths meet.
            while high != low:
                if high < low:
                    high, low = low, high
                above = parent[high]
                parent[high] = min(above, low)
                if above == high:  # It was a root, so the two sets are joined.
                    break
                high = above
            parent[rows[row, 0]] = low
            parent[rows[row, column]] = low

    # A parent is lower than its children, so it is labelled before them.
    labels = np.empty(count, np.int64)
    component_count = 0
    for item in range(count):
        if parent[item] == item:
            labels[item] = component_count
            component_count += 1
        else:
            labels[item] = labels[parent[item]]
    return labels
