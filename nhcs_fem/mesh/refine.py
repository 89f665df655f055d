"""Refinement that keeps the vertices' numbers and the groups, and can follow the curved boundary."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from nhcs_fem.mesh.curved.curved_shape import get_curved_shape, straight_sided_shape
from nhcs_fem.mesh.curved.freedom import Outlines
from nhcs_fem.mesh.curved.snapping import Subdivision, follow_surface
from nhcs_fem.mesh.mesh import MAX_CELLS, Group, Mesh
from nhcs_fem.mesh.node_sets import find_spanned_simplices
from nhcs_fem.mesh.simplices import concatenate_ranges, find_rows, local_faces
from nhcs_fem.utils.arrays import Array, SparseMatrix
from nhcs_fem.utils.errors import InputError, check_whole_number

# Children, numbered by the parent's corners followed by its edges' midpoints in lexicographic order.
# Each has its parent's orientation.
CHILD_SIMPLICES = {
    1: [[0, 2], [2, 1]],
    2: [[0, 3, 4], [3, 1, 5], [4, 5, 2], [3, 5, 4]],
    3: [[0, 4, 5, 6], [4, 1, 7, 8], [5, 7, 2, 9], [6, 8, 9, 3],
        [4, 9, 5, 6], [4, 9, 6, 8], [4, 9, 8, 7], [4, 9, 7, 5]],
}  # fmt: skip
# Even permutations of a tetrahedron's corners that make each inner diagonal the one that is cut.
_TURNS = np.array([[0, 1, 2, 3], [0, 2, 3, 1], [0, 3, 1, 2]])


class EdgeSplitting(ABC):
    """Halves some `edges`. The new vertices follow the old ones, in the edges' order."""

    def __init__(self, coarse: Mesh, edges: Array) -> None:
        self.coarse, self.edges = coarse, edges
        self.cells, self.parent_cells = self.split_simplices(coarse.cells)
        self.parent_vertices = np.vstack(
            [np.arange(len(coarse.points)).repeat(2).reshape(-1, 2), edges]
        )

    @abstractmethod
    def split_simplices(self, simplices: Array) -> tuple[Array, Array]:
        """Split simplices of any dimension whose edges are the mesh's. Return them, and their ascending parents."""

    def child_cells(self, coarse_cells: Array) -> Array:
        """The children of some cells."""
        counts = np.bincount(self.parent_cells)
        return concatenate_ranges((np.cumsum(counts) - counts)[coarse_cells], counts[coarse_cells])

    @property
    def prolongation(self) -> SparseMatrix:
        """From values at the coarse vertices to values at all."""
        entries = (
            np.full(self.parent_vertices.size, 0.5),
            self.parent_vertices.ravel(),
            2 * np.arange(len(self.parent_vertices) + 1),
        )
        return sparse.csr_array(entries)

    def build_fine_mesh(
        self, curved: bool, outlined: Sequence[Array] = (), pinned: Sequence[Array] = ()
    ) -> Mesh:
        """Build the refined mesh.

        Parameters
        ----------
        curved
            Whether the new vertices go on the true boundary, or stay on the straight edges. Nodes inside the body
            and inside flat faces may then move, to make room.
        parts
            Sets of the coarse mesh's simplices, besides its groups, whose outlines must stay where they are.
        pinned
            Sets of the coarse mesh's simplices, none of whose nodes may move to make room.
        """
        coarse = self.coarse
        groups = tuple(map(self._group, coarse.groups))
        points = coarse.points[self.parent_vertices].mean(axis=1)
        straight = replace(
            coarse, points=points, cells=self.cells, groups=groups, true_shape=None, unmoved=None
        )
        vars(straight)["frame"] = coarse.frame
        if not curved:
            return straight.with_curved_shape(straight_sided_shape(straight))
        curves = get_curved_shape(coarse)
        if curves.true_geometry is None:
            return straight.with_curved_shape(straight_sided_shape(straight, curves.provenance))
        subdivision = Subdivision(
            straight, self.parent_vertices, *self.split_simplices(curves.skin_facets)
        )
        outlines = Outlines(
            [*outlined, *(group.simplices for group in coarse.groups)], pinned, self.split_simplices
        )
        return follow_surface(curves, subdivision, outlines)

    def _group(self, group: Group) -> Group:
        if group.cell_indices is None:
            spans = group.spanned_simplices and tuple(
                self.split_simplices(simplices)[0] for simplices in group.spanned_simplices
            )
            return replace(
                group, simplices=self.split_simplices(group.simplices)[0], spanned_simplices=spans
            )
        cells = self.child_cells(group.cell_indices)
        return replace(group, simplices=self.cells[cells], cell_indices=cells)


class UniformRefinement(EdgeSplitting):
    """One halving of every edge. The children of simplex i are rows i * 2**dim onward."""

    def __init__(self, coarse: Mesh) -> None:
        super().__init__(coarse, coarse.edges[0])

    def split_simplices(self, simplices: Array) -> tuple[Array, Array]:
        return self._children(simplices), np.arange(len(simplices)).repeat(
            2 ** (simplices.shape[1] - 1)
        )

    def _children(self, simplices: Array) -> Array:
        dim = simplices.shape[1] - 1
        if dim == 0 or len(simplices) == 0:
            return simplices
        if dim == 3:  # cutting along the shortest diagonal keeps the children well shaped
            x = self.coarse.points[simplices]
            lengths = [
                ((x[:, a] + x[:, b] - x[:, c] - x[:, d]) ** 2).sum(axis=1) for a, b, c, d in _TURNS
            ]
            shortest = np.argmin(
                np.array(lengths) * [[1], [1.001], [1.002]], axis=0
            )  # ties are not rounding's
            simplices = np.take_along_axis(simplices, _TURNS[shortest], axis=1)
        sides = np.sort(simplices[:, local_faces(dim + 1, 1)], axis=2)
        edges = find_rows(self.edges, sides.reshape(-1, 2)).reshape(len(simplices), -1)
        if (edges < 0).any():
            raise InputError(
                f"{self.coarse.name} cannot be refined: a group has elements that do not follow the cells' "
                "edges. Embed its curves or surfaces in the mesh."
            )
        nodes = np.concatenate([simplices, len(self.coarse.points) + edges], axis=1)
        return np.ascontiguousarray(nodes[:, CHILD_SIMPLICES[dim]].reshape(-1, dim + 1))


def check_refinement(mesh: Mesh, times: object, key: str, limit: int = MAX_CELLS) -> int:
    """Return `times` if it is a number of refinements that leaves at most `limit` cells."""
    times = check_whole_number(times, key, 0)
    if times > 32 or len(mesh.cells) * 2 ** (mesh.dimension * times) > limit:
        raise InputError(
            f"{key} = {times} takes the {len(mesh.cells):,} cells of {mesh.name} past the limit of "
            f"{limit:,}. Each refinement multiplies them by {2**mesh.dimension}."
        )
    return times


def refine_uniformly(mesh: Mesh, times: int, curved: bool = False) -> Mesh:
    """Halve every edge `times` times."""
    for _ in range(check_refinement(mesh, times, "refine")):
        refinement = UniformRefinement(mesh)
        finer = refinement.build_fine_mesh(curved)
        groups = tuple(_with_spans(group, refinement) for group in finer.groups)
        mesh = finer.with_groups(groups)
    return mesh


def _with_spans(group: Group, refinement: UniformRefinement) -> Group:
    """Record what a node set stands for when it is first refined. Afterwards its nodes are no longer neighbours."""
    if group.dim > 0 or group.spanned_simplices is not None:
        return group
    spans = find_spanned_simplices(refinement.coarse, group.simplices)
    return replace(
        group,
        spanned_simplices=tuple(refinement.split_simplices(simplices)[0] for simplices in spans),
    )
