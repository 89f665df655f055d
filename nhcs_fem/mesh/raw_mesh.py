"""A mesh as a file holds it, which every reader gives and `build_mesh` takes.

Here the words are those of the files. An *element* has any shape, order and dimension, and a *node*
is any point that an element lists. `build_mesh` turns them into simplices and vertices.

A *group* is a part of the mesh that a user can refer to, such as a region or a boundary. A reader
gives it in one of two ways: as a *tag*, a number on each of its elements, or as a *set*, a list of
its elements. A node set lists elements too: each node is added as an element of a single point.
"""

from dataclasses import dataclass, field

import numpy as np

from nhcs_fem.utils.arrays import Array, FloatArray, IndexArray, SparseMatrix

NO_GROUP = -1  # the tag of an element that belongs to no group
# This ends the warning about a file's axisymmetric elements. If the problem is then solved as
# axisymmetric, that warning is not repeated.
AXISYMMETRIC_ADVICE = (
    'Unless the case has plane = "axisymmetric", the mesh is solved as a flat one.'
)


@dataclass
class ElementBlock:
    """Elements that have one shape and one number of nodes.

    Attributes
    ----------
    shape
        A key of `cell_shapes.CELL_SHAPES`.
    nodes : (elements, nodes of an element)
        Rows of the mesh's points. The corners come first, and any mid-side nodes follow in VTK's
        order.
    tags : (elements,) or int
        The group of each element. An element that is in several groups is listed once for each.
    file_positions : (elements,), optional
        Numbers that sort the elements into the file's order, if the file mixes shapes. Either all
        the blocks of a mesh have these, or none has.
    description
        What a warning calls the elements, if they may be bars or shells that are not sides of
        cells.
    is_structural
        Whether the file gives the elements a stiffness of their own.
    """

    shape: str
    nodes: IndexArray
    tags: IndexArray | int = NO_GROUP
    file_positions: IndexArray | None = None
    description: str = ""
    is_structural: bool = False


@dataclass(frozen=True)
class NamedSet:
    """A set of elements, which becomes a group in each dimension in which it has any."""

    name: str | None
    elements: IndexArray  # numbered consecutively through all the blocks
    tag: int | None = None  # By default, it gets the next tag that is free.
    alias: int | None = None  # See `Group.alias`.


@dataclass
class RawMesh:
    """The nodes, elements and groups that a reader has parsed, before any check.

    A group is given either by the blocks' tags or as a set.

    Attributes
    ----------
    points : (nodes, 2 or 3)
    blocks
        The elements. Append to them with `add_blocks`, which keeps `element_count` right.
    group_names
        The names of the groups that tags give, by (dimension, tag).
    sets
        The groups that are given as sets.
    warnings
        What the reader found suspect.
    entities
        For each dimension, a matrix (nodes, entities) that says which of the CAD model's curves or
        surfaces each node lies on.
    advice_without_cells
        What to tell the user if the file has no surface or volume elements.
    """

    points: FloatArray
    blocks: list[ElementBlock] = field(default_factory=list)
    group_names: dict[tuple[int, int], str] = field(default_factory=dict)
    sets: list[NamedSet] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    entities: dict[int, SparseMatrix] = field(default_factory=dict)
    advice_without_cells: str = (
        "Beams, bars and points cannot be solved. Mesh the part with plane or solid elements, and "
        "export those."
    )

    def __post_init__(self) -> None:
        self.element_count = sum(len(block.nodes) for block in self.blocks)

    def add_blocks(self, *blocks: ElementBlock) -> IndexArray:
        """Append blocks, and return the numbers of their elements."""
        first_element = self.element_count
        self.blocks += blocks
        self.element_count += sum(len(block.nodes) for block in blocks)
        return np.arange(first_element, self.element_count)

    def add_point_elements(self, nodes: IndexArray) -> IndexArray:
        """Append a point element for each node, and return their numbers for use in a set."""
        point_elements = np.asarray(nodes, dtype=np.int64).reshape(-1, 1)
        return self.add_blocks(ElementBlock("vertex", point_elements))

    def add_marked_nodes(self, marks: Array) -> None:
        """Make a group of the nodes that share each of the `marks` (nodes,), whatever its sign.

        A mark of zero makes no group, and neither does a mark that all the nodes have.
        """
        marked_nodes = np.flatnonzero(marks)
        if len(marked_nodes) and np.ptp(marks) > 0:
            tags = np.abs(marks[marked_nodes]).astype(np.int64)
            self.add_blocks(ElementBlock("vertex", marked_nodes[:, None], tags))
