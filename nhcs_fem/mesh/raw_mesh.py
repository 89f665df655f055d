"""A mesh as a file holds it: what every reader gives, and `build_mesh` takes."""

from dataclasses import dataclass, field

import numpy as np

from nhcs_fem.utils.arrays import Array, SparseMatrix

NO_GROUP = -1
# This ends the warning about a file's axisymmetric elements, which a case that follows it does not repeat.
AXISYMMETRIC_ADVICE = (
    'Unless the case has plane = "axisymmetric", the mesh is solved as a flat one.'
)


@dataclass
class ElementBlock:
    """Elements of one shape."""

    shape: str
    nodes: Array  # (elements, nodes): rows of the points, corners first; any middles in VTK's order
    tags: Array | int = NO_GROUP  # an element that has several is listed once for each
    file_positions: Array | None = (
        None  # each element's place in a file that mixes shapes; in all its blocks, or in none
    )
    description: str = (
        ""  # how a warning names them, if they may be bars or shells that are no sides of cells
    )
    is_structural: bool = False  # whether the file gives them a stiffness of their own


@dataclass(frozen=True)
class NamedSet:
    """Becomes a group in each dimension that it has elements of."""

    name: str | None
    elements: Array  # counted through all the blocks
    tag: int | None = None  # by default, the next that is free
    alias: int | None = None  # as a `Group`'s


@dataclass
class RawMesh:
    """Points, elements and their groups. A group is given by the blocks' tags, or as a set."""

    points: Array
    blocks: list[ElementBlock] = field(default_factory=list)
    group_names: dict[tuple[int, int], str] = field(
        default_factory=dict
    )  # of tagged groups, by (dim, tag)
    sets: list[NamedSet] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    entities: dict[int, SparseMatrix] = field(
        default_factory=dict
    )  # by dimension: (points, the geometry's entities)
    advice_without_cells: str = "Beams, bars and points cannot be solved. Mesh the part with plane or solid elements, and export those."

    def __post_init__(self) -> None:
        self.element_count = sum(len(block.nodes) for block in self.blocks)

    def add_blocks(self, *blocks: ElementBlock) -> Array:
        """Append blocks, and return the numbers of their elements."""
        before = self.element_count
        self.blocks += blocks
        self.element_count += sum(len(block.nodes) for block in blocks)
        return np.arange(before, self.element_count)

    def add_nodes(self, nodes: Array) -> Array:
        """Append each node as an element of its own, for a set."""
        return self.add_blocks(
            ElementBlock("vertex", np.asarray(nodes, dtype=np.int64).reshape(-1, 1))
        )

    def add_marked_nodes(self, marks: Array) -> None:
        """Make groups of the nodes that share a mark. Zero marks nothing, and neither does one mark for all."""
        marked = np.flatnonzero(marks)
        if len(marked) and np.ptp(marks) > 0:
            self.add_blocks(
                ElementBlock("vertex", marked[:, None], np.abs(marks[marked]).astype(np.int64))
            )
