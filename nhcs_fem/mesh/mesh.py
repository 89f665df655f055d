"""A mesh of triangles or tetrahedra, with named groups.

A `Mesh` never changes. It is built from parts that compute their properties once, so that a mesh
which is derived from another shares whatever still holds:

- a mesh with other groups, or with a curved shape, shares the `Geometry`;
- a moved mesh has a new `Geometry`, and shares the `Topology`;
- a refined mesh shares only the frame.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from nhcs_fem.mesh.geometry import Geometry
from nhcs_fem.mesh.simplices import EdgeValues, Faces, measure_simplices
from nhcs_fem.utils.arrays import BoolArray, FloatArray, IndexArray, SparseMatrix
from nhcs_fem.utils.setup import SetUp

MAX_CELLS = 20_000_000  # A solve of this size needs about 20 GB.


@dataclass(frozen=True, eq=False)
class Group:
    """A set of simplices of one dimension, such as a Gmsh physical group or an Abaqus set.

    Attributes
    ----------
    dim : int
        The dimension of the simplices, from 0 for a node set to 3 for tetrahedra.
    tag : int
        The group's number. No two groups of a mesh have the same `dim` and `tag`.
    name : str or None
        The name that the file gives the group.
    simplices : (simplices, dim + 1)
        The vertices of each simplex.
    """

    dim: int
    tag: int
    name: str | None
    simplices: IndexArray
    # The positions of the simplices among the mesh's cells, if they have the mesh's dimension.
    cell_indices: IndexArray | None = None
    # Another number by which a case file may call the group, if no group has that number as its
    # tag.
    alias: int | None = None
    # The cause and the remedy, for a message, if the group has no simplices.
    why_empty: str = ""
    # For a node set of a refined mesh: the children of the simplices that the set stood for before
    # the refinement, in an array for each dimension. See `node_sets.find_spanned_simplices`.
    spanned_simplices: tuple[IndexArray, ...] | None = None

    @property
    def label(self) -> str:
        """What a case file calls the group: its name, or else its tag."""
        return self.name or str(self.tag)

    def __repr__(self) -> str:
        count = len(self.simplices)
        return f"Group(dim={self.dim}, tag={self.tag}, name={self.name!r}, count={count})"


@dataclass(frozen=True, eq=False)
class FileGeometry:
    """What a mesh file says about the true shape of the body, besides its vertices and cells."""

    # Which of the CAD model's curves, or of a solid's surfaces, each vertex lies on. The shape is
    # (vertices, entities). It is None if the file does not say.
    entities: SparseMatrix | None = None
    # The vector in space from the middle of each edge to its node, if the file is of second order.
    midside_offsets: EdgeValues | None = None


@dataclass(frozen=True, eq=False)
class Mesh:
    """A mesh of tetrahedra, or of triangles in a plane or in space.

    Use `read_mesh` to make and check one. The attributes below and `measure` are public, and all
    the others are internal.

    Attributes
    ----------
    points : (vertices, 3)
        The positions of the vertices.
    cells : (cells, dimension + 1)
        The vertices of each cell.
    dimension : int
        2 for triangles, and 3 for tetrahedra.
    volumes : (cells,)
        The area or volume of each cell.
    groups : tuple
        The sets of points, edges, facets or cells that the source defines. Each has a dimension
        `dim`, a number `tag`, a `name` or None, and `simplices` of shape (simplices, dim + 1).
    warnings : tuple of str
        What was found suspect when the mesh was read.

    Examples
    --------
    >>> import meshio
    >>> import nhcs_fem as nhcs
    >>> corners = [[0, 0], [2, 0], [2, 1], [0, 1]]
    >>> triangles = [("triangle", [[0, 1, 2], [0, 2, 3]])]
    >>> mesh = nhcs.read_mesh(meshio.Mesh(corners, triangles, cell_data={"region": [[1, 2]]}))
    >>> mesh.dimension, mesh.points.shape, mesh.volumes.tolist()
    (2, (4, 3), [1.0, 1.0])
    >>> [(group.tag, mesh.measure(group)) for group in mesh.groups]
    [(1, 1.0), (2, 1.0)]
    """

    geometry: Geometry
    groups: tuple[Group, ...] = ()
    name: str = "the mesh"  # what messages call it
    warnings: tuple[str, ...] = ()
    # The `FileGeometry` of a mesh as it was read, or the `CurvedShape` that a refinement or a move
    # gave it. The `curved` package builds on this module, so that class cannot be named here.
    true_shape: object = None
    unmoved: "Mesh | None" = None  # the mesh that was moved to give this one
    # What higher layers build from this mesh, such as its fitted shape. It is never shared.
    setup: SetUp = field(default_factory=SetUp, init=False, repr=False, compare=False)

    def moved_to(self, points: FloatArray) -> "Mesh":
        """Return this mesh with its vertices at other `points`, and without a true shape.

        A flat mesh must stay in its plane.
        """
        geometry = self.geometry.with_points(points)
        return Mesh(geometry, self.groups, self.name, self.warnings, unmoved=self)

    def with_curved_shape(self, curved_shape: object) -> "Mesh":
        """Return this mesh with a `CurvedShape` as its true shape."""
        return replace(self, true_shape=curved_shape)

    def with_groups(self, groups: tuple[Group, ...]) -> "Mesh":
        """Return this mesh with other groups."""
        return replace(self, groups=groups)

    def measure(self, group: Group) -> float:
        """Return the total length, area or volume of a group's straight-sided simplices.

        Parameters
        ----------
        group
            One of the mesh's `groups`.

        Returns
        -------
        float
            The measure in the mesh's units. It is zero for a group of points.
        """
        if group.dim == 0:
            return 0.0
        return float(measure_simplices(self.points, group.simplices).sum())

    def __repr__(self) -> str:
        kind = "triangles" if self.dimension == 2 else "tetrahedra"
        sizes = f"{len(self.points)} vertices, {len(self.cells)} {kind}"
        labels = [group.label for group in self.groups]
        return f"Mesh({self.name!r}: {sizes}, groups {labels})"

    # The true shape: the curved body that the straight cells stand for

    @property
    def file_geometry(self) -> FileGeometry:
        """What the file says about the true shape. It is empty for a refined or moved mesh."""
        if isinstance(self.true_shape, FileGeometry):
            return self.true_shape
        return FileGeometry()

    @property
    def is_second_order(self) -> bool:
        """Whether this is a mesh as it was read, and its file has mid-side nodes."""
        return self.file_geometry.midside_offsets is not None

    # The geometry

    @property
    def points(self) -> FloatArray:
        """The positions of the vertices, in the source's order. Shape: (vertices, 3).

        Each vertex is a corner of some cell.
        """
        return self.geometry.points

    @property
    def frame(self) -> FloatArray:
        """The axes of `coordinates` in space: (2, 3) for a flat mesh, or else the identity."""
        return self.geometry.frame

    @property
    def is_surface_in_space(self) -> bool:
        """Whether this is a mesh of triangles that lie in no one plane."""
        return len(self.frame) > self.dimension

    @property
    def coordinates(self) -> FloatArray:
        """The points along the axes of `frame`. Shape: (vertices, axes)."""
        return self.geometry.coordinates

    @property
    def bounding_box(self) -> FloatArray:
        """The bounding box of the coordinates. Shape: (2, axes).

        The first row is its lowest corner, and the second has the lengths of its sides.
        """
        return self.geometry.bounding_box

    @property
    def volumes(self) -> FloatArray:
        """The area or volume of each straight-sided cell. Shape: (cells,)."""
        return self.geometry.volumes

    @property
    def barycentric_gradients(self) -> FloatArray:
        """The gradients of each cell's linear shape functions. Shape: (cells, corners, axes)."""
        return self.geometry.barycentric_gradients

    @property
    def vertex_volumes(self) -> FloatArray:
        """Each vertex's share of its cells' volumes. Shape: (vertices,).

        This is the diagonal of the lumped mass matrix, which is also called the Hodge star ★₀.
        """
        return self.geometry.vertex_volumes

    # The topology

    @property
    def cells(self) -> IndexArray:
        """The vertices of each cell. Shape: (cells, dimension + 1).

        The cells are oriented alike wherever that is possible.
        """
        return self.geometry.topology.cells

    @property
    def dimension(self) -> int:
        """The dimension of the cells: 2 for triangles, and 3 for tetrahedra."""
        return self.geometry.topology.dimension

    @property
    def edges(self) -> Faces:
        """The edges, and the edges of each cell, as `simplices.find_edges` gives them."""
        return self.geometry.topology.edges

    @property
    def facets(self) -> Faces:
        """The facets, and the facets of each cell, as `simplices.find_faces` gives them."""
        return self.geometry.topology.facets

    @property
    def cells_per_facet(self) -> IndexArray:
        """The number of cells that meet in each facet: 1 on the boundary. Shape: (facets,)."""
        return self.geometry.topology.cells_per_facet

    @property
    def cell_of_facet(self) -> IndexArray:
        """One of the cells that have each facet. Shape: (facets,)."""
        return self.geometry.topology.cell_of_facet

    @property
    def cell_of_vertex(self) -> IndexArray:
        """One of the cells that have each vertex. Shape: (vertices,)."""
        return self.geometry.topology.cell_of_vertex

    @property
    def is_boundary_vertex(self) -> BoolArray:
        """Whether each vertex lies on the boundary. Shape: (vertices,)."""
        return self.geometry.topology.is_boundary_vertex

    @property
    def component_of_vertex(self) -> IndexArray:
        """The number of the connected component that each vertex lies in. Shape: (vertices,)."""
        return self.geometry.topology.component_of_vertex

    @property
    def piece_of_cell(self) -> IndexArray:
        """The number of the piece that each cell lies in. Shape: (cells,).

        A *piece* is a set of cells that are joined through facets. Two pieces that share only a
        vertex, or an edge in a solid, are one component, but can turn about that hinge.
        """
        return self.geometry.topology.piece_of_cell


def format_point(point: FloatArray) -> str:
    """Format a position for a message, with six significant digits in each coordinate."""
    # Adding zero turns -0.0 into 0.0.
    return "(" + ", ".join(f"{value + 0.0:.6g}" for value in point) + ")"


def format_rounded_point(point: FloatArray | list[float]) -> str:
    """Format a position for a message, rounded at the fourth digit of its largest coordinate."""
    largest = np.abs(point).max() or 1
    decimals = 3 - int(np.floor(np.log10(largest)))
    return format_point(np.round(point, decimals))
