"""What the sections of an MSH file hold, and its conversion to a `RawMesh`.

A *tag* is Gmsh's word for an identifying number. An *entity* is a point, curve, surface or volume
of the CAD model. Which entities a node lies on is kept for fitting the curved boundary.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from nhcs_fem.formats.gmsh.element_types import MIDSIDE_COLUMNS
from nhcs_fem.formats.gmsh.stream import CorruptSectionError
from nhcs_fem.formats.gmsh.version4 import Entity
from nhcs_fem.mesh.cell_shapes import CELL_SHAPES
from nhcs_fem.mesh.midside import reorder_to_vtk
from nhcs_fem.mesh.raw_mesh import NO_GROUP, ElementBlock, RawMesh
from nhcs_fem.utils.arrays import FloatArray, IndexArray, SparseMatrix

_ADVICE_WITHOUT_CELLS = (
    "Once a model has physical groups Gmsh saves only their elements: put the surface or volume in "
    "a physical group, mesh it in 2D or 3D, and save again."
)


class NodesOnEntities(NamedTuple):
    """Pairs of a node and an entity of dimension `dim` that it lies on, as two arrays of tags."""

    dim: int
    node_tags: IndexArray
    entity_tags: IndexArray


@dataclass
class MshContents:
    """The data that have been read from a file. Nodes are still referred to by their tags.

    Attributes
    ----------
    group_names
        The names of physical groups, by their dimension and tag.
    node_tags, points
        The nodes' tags and their coordinates, with an array for each section of nodes.
    blocks
        The elements. In version 4, a block has an entity, which gives its physical groups. In
        version 2, the entity is None, and the block has tags of its own.
    physical_tags, boundary_tags, node_tags_by_entity
        In version 4, each entity's physical groups, bounding entities and interior nodes.
    nodes_on_entities
        In version 2, the entities that nodes lie on, as far as the elements reveal them.
    """

    group_names: dict[tuple[int, int], str] = field(default_factory=dict)
    node_tags: list[IndexArray] = field(default_factory=list)
    points: list[FloatArray] = field(default_factory=list)
    blocks: list[tuple[Entity | None, ElementBlock]] = field(default_factory=list)
    physical_tags: dict[Entity, set[int]] = field(default_factory=dict)
    boundary_tags: dict[Entity, set[int]] = field(default_factory=dict)
    node_tags_by_entity: list[tuple[Entity, IndexArray]] = field(default_factory=list)
    nodes_on_entities: list[NodesOnEntities] = field(default_factory=list)

    def add_nodes(self, tags: IndexArray, points: FloatArray) -> None:
        """Add the nodes of one section."""
        self.node_tags.append(tags)
        self.points.append(points)

    def add_tagged_block(self, block: ElementBlock, entity_tags: IndexArray) -> None:
        """Add a block of a version 2 file, with the entity that each element lies on."""
        self.blocks.append((None, block))
        dim = CELL_SHAPES[block.shape].dim
        if dim < 3:
            entity_of_node = entity_tags.repeat(block.nodes.shape[1])
            self.nodes_on_entities.append(NodesOnEntities(dim, block.nodes.ravel(), entity_of_node))

    def to_raw_mesh(self) -> RawMesh:
        """Replace node tags by indices, and list each block once for each group that it is in."""
        sorted_tags, points = self._sort_nodes()
        blocks = []
        for entity, block in self.blocks:
            nodes = _find_nodes(sorted_tags, block.nodes)
            nodes = reorder_to_vtk(block.shape, nodes, MIDSIDE_COLUMNS)
            if entity is None:
                blocks.append(replace(block, nodes=nodes))
                continue
            for tag in sorted(self.physical_tags.get(entity, ())) or [NO_GROUP]:
                blocks.append(replace(block, nodes=nodes, tags=tag))
        raw_mesh = RawMesh(
            points, blocks, self.group_names, advice_without_cells=_ADVICE_WITHOUT_CELLS
        )

        facet_dim = max((CELL_SHAPES[block.shape].dim for block in blocks), default=0) - 1
        incidence = self._node_entity_incidence(facet_dim, sorted_tags)
        if incidence is not None:
            raw_mesh.entities[facet_dim] = incidence
        return raw_mesh

    def _sort_nodes(self) -> tuple[IndexArray, FloatArray]:
        """Sort the nodes by tag, so that a mesh is the same in every version, and drop repeats."""
        tags = np.concatenate(self.node_tags)
        points = np.concatenate(self.points)
        sorted_tags, first_use, rank = np.unique(tags, return_index=True, return_inverse=True)
        sorted_points = points[first_use]
        if not np.array_equal(sorted_points[rank], points, equal_nan=True):
            raise CorruptSectionError("two nodes at different places have the same tag")
        return sorted_tags, sorted_points

    def _node_entity_incidence(self, dim: int, sorted_tags: IndexArray) -> SparseMatrix | None:
        """Return a Boolean matrix that says which entities of one dimension each node lies on.

        It has a row for each node, a column for each entity, and a last column that is empty. The
        result is None if the file does not tell.
        """
        all_pairs = self.nodes_on_entities + self._nodes_on_closed_entities()
        selected = [pairs for pairs in all_pairs if pairs.dim == dim]
        if not selected:
            return None
        node_tags = np.concatenate([pairs.node_tags for pairs in selected])
        entity_tags = np.concatenate([pairs.entity_tags for pairs in selected])
        has_entity = entity_tags > 0
        rows = np.searchsorted(sorted_tags, node_tags[has_entity])
        distinct_entities, columns = np.unique(entity_tags[has_entity], return_inverse=True)
        shape = (len(sorted_tags), len(distinct_entities) + 1)
        return sparse.csr_array((np.ones(len(rows), dtype=bool), (rows, columns)), shape)

    def _nodes_on_closed_entities(self) -> list[NodesOnEntities]:
        """List the nodes on each curve and surface, including those on its boundary.

        $Nodes lists a node only under the entity of lowest dimension that it lies on.
        """
        tag_arrays = {entity: [tags] for entity, tags in self.node_tags_by_entity if entity.dim < 3}
        for dim in (1, 2):  # Curves get their ends before surfaces get their curves.
            for entity, boundary_tags in self.boundary_tags.items():
                if entity.dim == dim:
                    arrays = tag_arrays.setdefault(entity, [])
                    for tag in boundary_tags:
                        arrays.extend(tag_arrays.get(Entity(dim - 1, tag), ()))

        closures = []
        for entity, arrays in tag_arrays.items():
            if entity in self.boundary_tags and arrays:
                node_tags = np.concatenate(arrays)
                entity_tags = np.full(len(node_tags), entity.tag)
                closures.append(NodesOnEntities(entity.dim, node_tags, entity_tags))
        return closures


def _find_nodes(sorted_tags: IndexArray, tags: IndexArray) -> IndexArray:
    """Return the index of each node tag in `sorted_tags`, and refuse a tag that is not there."""
    count = len(sorted_tags)
    if count > 0 and int(sorted_tags[-1]) - int(sorted_tags[0]) == count - 1:
        indices = tags - sorted_tags[0]  # The tags have no gaps, so no search is needed.
    else:
        indices = np.searchsorted(sorted_tags, tags)
    if indices.size and (count == 0 or (sorted_tags.take(indices, mode="clip") != tags).any()):
        raise CorruptSectionError("an element refers to a node that is not in $Nodes")
    return indices
