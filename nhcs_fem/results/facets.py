"""The facets on which stress and flux peak: those of the boundary and of material interfaces.

A *side* is a facet together with one of its cells. A boundary facet has one side, and a facet
between two materials has two. On a curved facet, a peak is searched for on a *lattice* of evenly
spaced points.
"""

from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from nhcs_fem.case.case import Case
from nhcs_fem.case.subdomains import MOVE
from nhcs_fem.mesh.curved import element
from nhcs_fem.utils.arrays import BoolArray, FloatArray, IndexArray

# The lattice divides each edge of a facet into this many parts.
LATTICE_DIVISIONS = 8


class FacetSides(NamedTuple):
    """Some sides of facets.

    Attributes
    ----------
    cells, facets : (sides,)
        The numbers of each side's cell and facet.
    opposite_corners : (sides,)
        The corner of the cell that is not on the facet.
    local_nodes : (sides, nodes per facet)
        Which of the cell's quadratic nodes are on the facet, with the corners first.
    """

    cells: IndexArray
    facets: IndexArray
    opposite_corners: IndexArray
    local_nodes: IndexArray

    @classmethod
    def for_case(cls, case: Case) -> "FacetSides":
        """List the sides of all the boundary's facets, and of those between two materials."""
        mesh = case.mesh
        dimension = mesh.dimension
        cell_facets = mesh.facets.of_simplex
        is_selected = mesh.cells_per_facet == 1
        is_selected[interface_facets(case)] = True
        cells, local_facets = np.nonzero(is_selected[cell_facets])

        # A cell's facet i leaves out the corner that has the i-th highest vertex number.
        ascending_corners = np.argsort(mesh.cells[cells], axis=1)
        opposite_corners = ascending_corners[np.arange(len(cells)), dimension - local_facets]
        node_corners = element.node_corner_pairs(dimension)
        nodes_opposite = np.array(
            [
                np.flatnonzero((node_corners != corner).all(axis=1))
                for corner in range(dimension + 1)
            ]
        )
        return cls(
            cells=cells,
            facets=cell_facets[cells, local_facets],
            opposite_corners=opposite_corners,
            local_nodes=nodes_opposite[opposite_corners],
        )

    def select(self, rows: IndexArray | BoolArray) -> "FacetSides":
        """Keep some of the sides, which are given by their indices or by a mask."""
        return FacetSides(*(array[rows] for array in self))


class CurvedFacets(NamedTuple):
    """The curved facets of a nodal field, on each of which the field is quadratic.

    Attributes
    ----------
    cells : (facets,)
        The cell that each belongs to.
    nodes : (facets, nodes per facet)
        Indices into the field, with the corners first.
    """

    cells: IndexArray
    nodes: IndexArray


def interface_facets(case: Case) -> IndexArray:
    """List the facets that lie between two materials. One may be listed more than once."""
    mesh = case.mesh
    cell_facets = mesh.facets.of_simplex
    material_index = case.material_index
    is_interface = material_index[mesh.cell_of_facet[cell_facets]] != material_index[:, None]
    return cell_facets[is_interface]


def curved_sides(case: Case) -> FacetSides:
    """List the sides whose facets are curved, or which a `move` of the boundary may bend."""
    case = case.unmoved or case
    sides = FacetSides.for_case(case)
    facets = case.mesh.facets.vertices[sides.facets]
    bendable_vertices: list[IndexArray] = [np.empty(0, np.int64)]
    for move in case.moves:
        if case.resolution.curved and case.varies_in_space(move, [MOVE]):
            bendable_vertices.append(move.simplices.ravel())
    bendable = np.flatnonzero(np.isin(facets, np.concatenate(bendable_vertices)).all(axis=1))
    return sides.select(np.union1d(case.curves.find_curved_simplices(facets), bendable))


@cache
def lattice_points(dim: int) -> FloatArray:
    """Return the lattice of a `dim`-simplex, in barycentric coordinates: (points, corners)."""
    candidates = product(range(LATTICE_DIVISIONS + 1), repeat=dim + 1)
    steps = [point for point in candidates if sum(point) == LATTICE_DIVISIONS]
    return np.array(steps) / LATTICE_DIVISIONS


@cache
def lattice_interpolation(dim: int) -> FloatArray:
    """Return the map from a quadratic facet's nodes to its lattice. Shape: (nodes, points)."""
    return element.evaluate_shape_functions(lattice_points(dim)).T
