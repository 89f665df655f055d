"""A simplicial mesh with named groups."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from nhcs_fem.mesh.geometry import compute_cell_metric, plane_frame
from nhcs_fem.mesh.simplices import (
    EdgeValues,
    find_edges,
    find_faces,
    lump_to_vertices,
    measure_simplices,
)
from nhcs_fem.utils.arrays import Array, SparseMatrix
from nhcs_fem.utils.compiled import kernel
from nhcs_fem.utils.setup import SetUp

MAX_CELLS = 20_000_000  # a solve of this size needs about 20 GB
_TOPOLOGY = (
    "frame",
    "edges",
    "facets",
    "cells_per_facet",
    "cell_of_facet",
    "cell_of_vertex",
    "is_boundary_vertex",
    "component_of_vertex",
    "piece_of_cell",
)


@dataclass(frozen=True, eq=False)
class Group:
    """A physical group, identified by (dim, tag)."""

    dim: int
    tag: int
    name: str | None
    simplices: Array  # (count, dim + 1) vertices
    cell_indices: Array | None = (
        None  # (count,) positions in the mesh, for a group of the mesh's dimension
    )
    alias: int | None = None  # another number that a case may call it by, if no group has that tag
    why_empty: str = ""  # the cause and the remedy, for a message, if it has no simplices
    spanned_simplices: tuple[Array, ...] | None = (
        None  # on a refined mesh, what a node set stood for before the refinement
    )

    @property
    def label(self) -> str:
        """What a case file calls the group."""
        return self.name or str(self.tag)

    def __repr__(self) -> str:
        return f"Group(dim={self.dim}, tag={self.tag}, name={self.name!r}, count={len(self.simplices)})"


@dataclass(frozen=True, eq=False)
class FileGeometry:
    """What a file says of the real shape."""

    entities: SparseMatrix = None  # (vertices, entities): the geometry's curves, or a solid's surfaces, that each lies on
    midside_offsets: EdgeValues | None = (
        None  # from each edge's middle to its second-order node, in space
    )


@dataclass(frozen=True, eq=False)
class Mesh:
    """Triangles, flat or in space, or tetrahedra. `read_mesh` makes and checks one."""

    points: Array  # (vertices, 3), each a corner of some cell, in the source's order
    cells: Array  # (cells, dimension + 1), coherently oriented where that is possible
    groups: tuple[Group, ...] = ()
    name: str = "the mesh"
    warnings: tuple[str, ...] = ()
    true_shape: object = (
        None  # `Hints` from its file, or the `Curves` that refinement or a move gave it
    )
    unmoved: "Mesh | None" = None  # the mesh that this is a move of
    setup: SetUp = field(default_factory=SetUp, init=False, repr=False, compare=False)

    def moved_to(self, points: Array) -> "Mesh":
        """With its vertices moved within its plane, and all that does not depend on where they are."""
        moved = replace(self, points=points, true_shape=None, unmoved=self)
        vars(moved).update({name: getattr(self, name) for name in _TOPOLOGY})
        return moved

    def with_curved_shape(self, curves: object) -> "Mesh":
        """It keeps whatever was worked out already."""
        return self._with_caches(replace(self, true_shape=curves))

    def with_groups(self, groups: tuple[Group, ...]) -> "Mesh":
        """Replace the groups, and keep whatever was worked out already."""
        return self._with_caches(replace(self, groups=groups))

    def _with_caches(self, other: "Mesh") -> "Mesh":
        vars(other).update(vars(self) | vars(other))
        return other

    @property
    def dimension(self) -> int:
        """2 for triangles, 3 for tetrahedra."""
        return int(self.cells.shape[1]) - 1

    @property
    def is_second_order(self) -> bool:
        """Whether this is a mesh as it was read, and its file has mid-side nodes."""
        return (
            isinstance(self.true_shape, FileGeometry)
            and self.true_shape.midside_offsets is not None
        )

    @cached_property
    def frame(self) -> Array:
        """Axes of `coordinates` in space: (2, 3) for a flat mesh, else the identity."""
        flat = plane_frame(self.points, self.cells) if self.dimension == 2 else None
        return np.eye(3) if flat is None else flat

    @property
    def is_surface_in_space(self) -> bool:
        """Whether this is a surface that lies in no plane."""
        return len(self.frame) > self.dimension

    @cached_property
    def coordinates(self) -> Array:
        """The points along `frame`. Shape: (vertices, axes)."""
        return self.points if len(self.frame) == 3 else self.points @ self.frame.T

    @cached_property
    def bounding_box(self) -> Array:
        """The lowest corner of the bounding box, and then its sides. Shape: (2, axes)."""
        low, high = np.array([(column.min(), column.max()) for column in self.coordinates.T]).T
        return np.array([low, high - low])

    @cached_property
    def _metric(self) -> tuple[Array, Array]:
        volumes, gradients = compute_cell_metric(self.coordinates, self.cells)
        return np.abs(volumes), gradients

    @property
    def volumes(self) -> Array:
        """Area or volume of each cell. Shape: (cells,)."""
        return self._metric[0]

    @property
    def barycentric_gradients(self) -> Array:
        """Gradients of each cell's barycentric coordinates, pointwise. Shape: (cells, corners, axes)."""
        return self._metric[1]

    @cached_property
    def edges(self) -> tuple[Array, Array]:
        """The edges, and each cell's, as `simplices.edges_of` gives them."""
        return find_edges(self.cells)

    @cached_property
    def facets(self) -> tuple[Array, Array]:
        """The facets, and each cell's facets, as `simplices.faces` gives them."""
        return find_faces(self.cells, self.dimension - 1)

    @cached_property
    def cells_per_facet(self) -> Array:
        """How many cells meet in each facet: 1 on the boundary."""
        return np.bincount(self.facets[1].ravel())

    @cached_property
    def cell_of_facet(self) -> Array:
        """One cell that has each facet."""
        owner = np.empty(len(self.facets[0]), dtype=np.int64)
        owner[self.facets[1]] = np.arange(len(self.cells))[:, None]
        return owner

    @cached_property
    def cell_of_vertex(self) -> Array:
        """One cell that has each vertex."""
        beside = np.empty(len(self.points), dtype=np.int64)
        beside[self.cells] = np.arange(len(self.cells))[:, None]
        return beside

    @cached_property
    def is_boundary_vertex(self) -> Array:
        """Whether each vertex is."""
        return (
            np.bincount(
                self.facets[0][self.cells_per_facet == 1].ravel(), minlength=len(self.points)
            )
            > 0
        )

    @cached_property
    def component_of_vertex(self) -> Array:
        """The number of the connected component that each vertex lies in."""
        return label_components(self.cells, len(self.points))

    @cached_property
    def piece_of_cell(self) -> Array:
        """The number of each cell's piece: cells that hang together by facets, not just by a hinge."""
        neighbours = np.column_stack(
            [np.arange(len(self.cells)), self.cell_of_facet[self.facets[1]]]
        )
        return label_components(neighbours, len(self.cells))

    @cached_property
    def vertex_volumes(self) -> Array:
        """Each vertex's share of the cells around it: the diagonal of ★₀. Shape: (vertices,)."""
        return lump_to_vertices(self.cells, self.volumes, len(self.points))

    def measure(self, group: Group) -> float:
        """Total length, area or volume of a group; 0 for points."""
        return float(measure_simplices(self.points, group.simplices).sum()) if group.dim else 0.0

    def __repr__(self) -> str:
        kind = "triangles" if self.dimension == 2 else "tetrahedra"
        groups = [group.label for group in self.groups]
        return f"Mesh({self.name!r}: {len(self.points)} vertices, {len(self.cells)} {kind}, groups {groups})"


@kernel
def label_components(rows: Array, count: int) -> Array:
    """Label `count` items by connected component, where each row joins the items that it lists.

    Union–find, with the lowest item as each set's root: SciPy would first sort the links into a matrix.
    """
    parent = np.arange(count, dtype=np.int32)
    for row in range(len(rows)):
        for column in range(1, rows.shape[1]):
            a, b = parent[rows[row, 0]], parent[rows[row, column]]
            while a != b:  # climb on the higher side, hanging it from the lower
                a, b = max(a, b), min(a, b)
                above = parent[a]
                parent[a] = min(above, b)
                a = b if above == a else above
            parent[rows[row, 0]] = parent[rows[row, column]] = a
    labels, found = np.empty(count, np.int64), 0
    for item in range(count):
        labels[item] = found if parent[item] == item else labels[parent[item]]
        found += parent[item] == item
    return labels


def format_point(point: Array) -> str:
    """A position, for a message."""
    return "(" + ", ".join(f"{value + 0.0:.6g}" for value in point) + ")"


def format_rounded_point(point: Array | list[float]) -> str:
    """Give a position for a message, with every coordinate rounded as the largest is at four digits."""
    decimals = 3 - int(np.floor(np.log10(np.abs(point).max() or 1)))
    return format_point(np.round(point, decimals))
