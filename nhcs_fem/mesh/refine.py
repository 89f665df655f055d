"""Refining a mesh by halving edges, and uniform refinement, which halves them all.

A refinement keeps the numbers of the coarse vertices, and carries the groups over to the fine mesh.
The new vertices may stay on the straight edges, or go onto the true curved boundary. Local
refinement is in `bisect.py`.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from nhcs_fem.mesh.curved.curved_shape import get_curved_shape, straight_sided_shape
from nhcs_fem.mesh.curved.freedom import Outlines
from nhcs_fem.mesh.curved.snapping import Subdivision, snap_to_true_surface
from nhcs_fem.mesh.mesh import MAX_CELLS, Group, Mesh
from nhcs_fem.mesh.node_sets import find_spanned_simplices
from nhcs_fem.mesh.simplices import concatenate_ranges, edge_pairs, find_rows
from nhcs_fem.utils.arrays import FloatArray, IndexArray, SparseMatrix
from nhcs_fem.utils.errors import InputError, check_whole_number

# The children of a uniformly refined simplex, by dimension. The numbers count the parent's corners,
# and then the middles of its edges in lexicographic order. Each child has its parent's orientation.
# A tetrahedron has a child at each corner, and four around the inner diagonal from node 4 to node
# 9.
_CORNER_TETRAHEDRA = [[0, 4, 5, 6], [4, 1, 7, 8], [5, 7, 2, 9], [6, 8, 9, 3]]
_INNER_TETRAHEDRA = [[4, 9, 5, 6], [4, 9, 6, 8], [4, 9, 8, 7], [4, 9, 7, 5]]
CHILD_SIMPLICES = {
    1: [[0, 2], [2, 1]],
    2: [[0, 3, 4], [3, 1, 5], [4, 5, 2], [3, 5, 4]],
    3: _CORNER_TETRAHEDRA + _INNER_TETRAHEDRA,
}
# Each of these even permutations of a tetrahedron's corners makes another diagonal the one from
# node 4 to node 9.
_DIAGONAL_PERMUTATIONS = np.array([[0, 1, 2, 3], [0, 2, 3, 1], [0, 3, 1, 2]])
# These factors on the diagonals' squared lengths keep round-off from breaking a tie.
_DIAGONAL_HANDICAPS = np.array([[1], [1.001], [1.002]])
# More refinements than this exceed any limit, so their cells need not be counted.
_MAX_REFINEMENTS = 32


class EdgeSplitting(ABC):
    """One step of refinement, which halves some edges of a mesh.

    The fine mesh has the coarse vertices first, and then a vertex for each halved edge.

    Attributes
    ----------
    coarse
        The mesh that is refined.
    edges : (halved edges, 2)
        In lexicographic order, which is the order of the new vertices.
    cells : (fine cells, corners)
    parent_cells : (fine cells,)
        The coarse cell that each fine cell lies in, in ascending order.
    parent_vertices : (fine vertices, 2)
        The two coarse vertices that each fine vertex lies between. For a coarse vertex a, they are
        (a, a).
    """

    def __init__(self, coarse: Mesh, edges: IndexArray) -> None:
        self.coarse = coarse
        self.edges = edges
        self.cells, self.parent_cells = self.split_simplices(coarse.cells)
        coarse_vertices = np.arange(len(coarse.points)).repeat(2).reshape(-1, 2)
        self.parent_vertices = np.vstack([coarse_vertices, edges])

    @abstractmethod
    def split_simplices(self, simplices: IndexArray) -> tuple[IndexArray, IndexArray]:
        """Split simplices of any dimension whose edges are edges of the coarse mesh.

        Returns
        -------
        children : (children, corners)
            Vertices of the fine mesh. A simplex that is not split is its own child.
        parents : (children,)
            The row of `simplices` that each child came from, in ascending order.
        """

    def child_cells(self, coarse_cells: IndexArray) -> IndexArray:
        """Return the numbers of the fine cells that lie in some coarse cells."""
        child_counts = np.bincount(self.parent_cells)
        first_children = np.cumsum(child_counts) - child_counts
        return concatenate_ranges(first_children[coarse_cells], child_counts[coarse_cells])

    @property
    def prolongation(self) -> SparseMatrix:
        """The matrix (fine vertices, coarse vertices) that interpolates vertex values linearly."""
        weights = np.full(self.parent_vertices.size, 0.5)
        row_starts = 2 * np.arange(len(self.parent_vertices) + 1)
        return sparse.csr_array((weights, self.parent_vertices.ravel(), row_starts))

    def build_fine_mesh(
        self, curved: bool, outlined: Sequence[IndexArray] = (), pinned: Sequence[IndexArray] = ()
    ) -> Mesh:
        """Build the refined mesh.

        Parameters
        ----------
        curved
            Whether the new vertices go onto the true boundary, or stay on the straight edges. Nodes
            inside the body and inside flat faces may then move, to make room for them.
        outlined
            Sets of the coarse mesh's simplices, besides its groups, whose outlines must not move.
        pinned
            Sets of the coarse mesh's simplices, none of whose nodes may move to make room.
        """
        coarse = self.coarse
        groups = tuple(self._refine_group(group) for group in coarse.groups)
        points = coarse.points[self.parent_vertices].mean(axis=1)
        geometry = coarse.geometry.with_cells(points, self.cells)
        straight = Mesh(geometry, groups, coarse.name, coarse.warnings)
        if not curved:
            return straight.with_curved_shape(straight_sided_shape(straight))
        shape = get_curved_shape(coarse)
        if shape.true_geometry is None:
            return straight.with_curved_shape(straight_sided_shape(straight, shape.provenance))
        skin_facets, parent_facets = self.split_simplices(shape.skin_facets)
        subdivision = Subdivision(straight, self.parent_vertices, skin_facets, parent_facets)
        group_simplices = [group.simplices for group in coarse.groups]
        outlines = Outlines([*outlined, *group_simplices], pinned, self.split_simplices)
        return snap_to_true_surface(shape, subdivision, outlines)

    def _refine_group(self, group: Group) -> Group:
        if group.cell_indices is not None:
            cells = self.child_cells(group.cell_indices)
            return replace(group, simplices=self.cells[cells], cell_indices=cells)
        spanned_simplices = group.spanned_simplices
        if spanned_simplices is not None:
            spanned_simplices = _split_each(self, spanned_simplices)
        children, _ = self.split_simplices(group.simplices)
        return replace(group, simplices=children, spanned_simplices=spanned_simplices)


class UniformRefinement(EdgeSplitting):
    """The halving of every edge of a mesh.

    The children of the simplex i of dimension k are the 2**k rows from i * 2**k onwards.
    """

    def __init__(self, coarse: Mesh) -> None:
        super().__init__(coarse, coarse.edges.vertices)

    def split_simplices(self, simplices: IndexArray) -> tuple[IndexArray, IndexArray]:
        """Split each simplex of dimension k into 2**k, and return those and their parents."""
        dim = simplices.shape[1] - 1
        return self._find_children(simplices), np.arange(len(simplices)).repeat(2**dim)

    def _find_children(self, simplices: IndexArray) -> IndexArray:
        dim = simplices.shape[1] - 1
        if dim == 0 or len(simplices) == 0:
            return simplices
        if dim == 3:
            simplices = _permute_to_shortest_diagonal(self.coarse.points, simplices)
        pairs = np.sort(edge_pairs(simplices), axis=2)
        edge_numbers = find_rows(self.edges, pairs.reshape(-1, 2)).reshape(len(simplices), -1)
        if (edge_numbers < 0).any():
            raise InputError(
                f"{self.coarse.name} cannot be refined: a group has elements that do not follow "
                "the cells' edges. Embed its curves or surfaces in the mesh."
            )
        nodes = np.concatenate([simplices, len(self.coarse.points) + edge_numbers], axis=1)
        return np.ascontiguousarray(nodes[:, CHILD_SIMPLICES[dim]].reshape(-1, dim + 1))


def _permute_to_shortest_diagonal(points: FloatArray, tetrahedra: IndexArray) -> IndexArray:
    """Reorder each tetrahedron's corners so that it is cut along its shortest inner diagonal.

    That keeps the children well shaped. The diagonal joins the middles of the edges ij and km.
    """
    corners = points[tetrahedra]
    squared_lengths = []
    for i, j, k, m in _DIAGONAL_PERMUTATIONS:
        doubled_diagonals = corners[:, i] + corners[:, j] - corners[:, k] - corners[:, m]
        squared_lengths.append((doubled_diagonals**2).sum(axis=1))
    shortest = np.argmin(np.array(squared_lengths) * _DIAGONAL_HANDICAPS, axis=0)
    return np.take_along_axis(tetrahedra, _DIAGONAL_PERMUTATIONS[shortest], axis=1)


def check_refinement(mesh: Mesh, times: object, key: str, limit: int = MAX_CELLS) -> int:
    """Return `times`, if it is a number of uniform refinements that leaves at most `limit` cells.

    Otherwise raise an `InputError`. `key` is the name of the setting, for its message.
    """
    times = check_whole_number(times, key, minimum=0)
    if times > _MAX_REFINEMENTS or len(mesh.cells) * 2 ** (mesh.dimension * times) > limit:
        raise InputError(
            f"{key} = {times} takes the {len(mesh.cells):,} cells of {mesh.name} past the limit of "
            f"{limit:,}. Each refinement multiplies them by {2**mesh.dimension}."
        )
    return times


def refine_uniformly(mesh: Mesh, times: int, curved: bool = False) -> Mesh:
    """Halve every edge `times` times. If `curved`, the new vertices go onto the true boundary."""
    for _ in range(check_refinement(mesh, times, "refine")):
        refinement = UniformRefinement(mesh)
        fine = refinement.build_fine_mesh(curved)
        groups = tuple(_record_spanned_simplices(group, refinement) for group in fine.groups)
        mesh = fine.with_groups(groups)
    return mesh


def _record_spanned_simplices(group: Group, refinement: UniformRefinement) -> Group:
    """Record what a node set stands for when it is first refined.

    That cannot be found afterwards, since the set's nodes are then no longer neighbours.
    """
    if group.dim > 0 or group.spanned_simplices is not None:
        return group
    coarse_simplices = find_spanned_simplices(refinement.coarse, group.simplices)
    return replace(group, spanned_simplices=_split_each(refinement, coarse_simplices))


def _split_each(splitting: EdgeSplitting, arrays: tuple[IndexArray, ...]) -> tuple[IndexArray, ...]:
    """Return the children of each of some arrays of simplices."""
    return tuple(splitting.split_simplices(simplices)[0] for simplices in arrays)
