"""The entity, node and element sections of MSH 4.0 and 4.1.

$Entities lists the points, curves, surfaces and volumes of the geometry. Each has a tag, a bounding
box, the physical groups that it is in, and the entities that bound it. $Nodes and $Elements consist
of blocks, each of which lies on one entity. So an element gets its groups from its entity.

Version 4.0 differs from 4.1 in the types of some integers, and in the order of some fields.
"""

from typing import NamedTuple

import numpy as np

from nhcs_fem.formats.gmsh.element_types import ELEMENT_TYPES
from nhcs_fem.formats.gmsh.stream import CorruptSectionError, NumberStream
from nhcs_fem.mesh.raw_mesh import ElementBlock
from nhcs_fem.utils.arrays import FloatArray, IndexArray


class Entity(NamedTuple):
    """A point, curve, surface or volume of the geometry. Each dimension has its own tags."""

    dim: int
    tag: int


class EntityTable(NamedTuple):
    """For each entity, the tags of its physical groups, and of the entities that bound it."""

    physical_tags: dict[Entity, set[int]]
    boundary_tags: dict[Entity, set[int]]


class Nodes(NamedTuple):
    """All the nodes' tags (nodes,) and coordinates (nodes, 3), and the tags on each entity."""

    tags: IndexArray
    points: FloatArray
    tags_by_entity: list[tuple[Entity, IndexArray]]


def read_entities(stream: NumberStream, is_version_40: bool, is_partitioned: bool) -> EntityTable:
    """Read $Entities or, if `is_partitioned`, $PartitionedEntities."""
    count_type = "int" if is_version_40 else "size"
    if is_partitioned:
        stream.read_integer(count_type)  # Skip the number of partitions.
        stream.read_array("int", 2 * stream.read_integer(count_type))  # Skip the ghost entities.

    table = EntityTable(physical_tags={}, boundary_tags={})
    for dim, entity_count in enumerate(stream.read_integers("size", 4)):
        for _ in range(entity_count):
            entity = Entity(dim, stream.read_integer("int"))
            if is_partitioned:
                stream.read_array("int", 2)  # Skip the parent entity.
                stream.read_array("int", stream.read_integer(count_type))  # Skip its partitions.
            # Skip the bounding box. In version 4.1, a point has only its coordinates.
            stream.read_array("double", 3 if dim == 0 and not is_version_40 else 6)
            table.physical_tags[entity] = _read_tag_set(stream) - {0}
            if dim > 0:
                table.boundary_tags[entity] = _read_tag_set(stream)
    return table


def read_nodes(stream: NumberStream, is_version_40: bool) -> Nodes:
    """Read $Nodes."""
    block_count, claimed_count = _read_section_header(stream, is_version_40)
    tag_arrays = [np.empty(0, dtype=np.int64)]
    point_arrays = [np.empty((0, 3))]
    tags_by_entity: list[tuple[Entity, IndexArray]] = []
    for _ in range(block_count):
        entity, is_parametric, count = _read_block_header(stream, is_version_40)
        if not 0 <= entity.dim <= 3:
            raise CorruptSectionError(f"an entity has dimension {entity.dim}")
        # Parametric coordinates, one for each dimension of the entity, may follow x, y and z.
        coordinate_count = 3 + entity.dim if is_parametric else 3
        if is_version_40:
            tags, coordinates = stream.read_records(count, ("int", 1), ("double", coordinate_count))
        else:
            tags = stream.read_array("size", count)
            (coordinates,) = stream.read_records(count, ("double", coordinate_count))
        tags = tags.ravel()
        tag_arrays.append(tags)
        point_arrays.append(coordinates[:, :3])
        tags_by_entity.append((entity, tags))
    _check_count(claimed_count, actual_count=sum(map(len, tag_arrays)))
    return Nodes(np.concatenate(tag_arrays), np.concatenate(point_arrays), tags_by_entity)


def read_elements(stream: NumberStream, is_version_40: bool) -> list[tuple[Entity, ElementBlock]]:
    """Read $Elements, and return each block with its entity. Its nodes are still node tags."""
    block_count, claimed_count = _read_section_header(stream, is_version_40)
    tag_type = "int" if is_version_40 else "size"
    blocks = []
    for _ in range(block_count):
        entity, element_type, count = _read_block_header(stream, is_version_40)
        if element_type not in ELEMENT_TYPES:
            raise CorruptSectionError(f"element type {element_type} is not supported")
        shape, node_count = ELEMENT_TYPES[element_type]
        # A record is the element's own tag, and then those of its nodes.
        (records,) = stream.read_records(count, (tag_type, 1 + node_count))
        blocks.append((entity, ElementBlock(shape, records[:, 1:])))
    _check_count(claimed_count, actual_count=sum(len(block.nodes) for _, block in blocks))
    return blocks


def _read_tag_set(stream: NumberStream) -> set[int]:
    """Read a count and that many tags. A tag's sign is an orientation, which is dropped."""
    count = stream.read_integer("size")
    return {abs(tag) for tag in stream.read_integers("int", count)}


def _read_section_header(stream: NumberStream, is_version_40: bool) -> list[int]:
    """Read the numbers of blocks and of entries. Version 4.1 adds the range of the tags."""
    return stream.read_integers("size", 2 if is_version_40 else 4)[:2]


def _read_block_header(stream: NumberStream, is_version_40: bool) -> tuple[Entity, int, int]:
    """Read a block's entity, its element type or its parametric flag, and its number of entries."""
    if is_version_40:
        tag, dim, type_or_flag = stream.read_integers("int", 3)
    else:
        dim, tag, type_or_flag = stream.read_integers("int", 3)
    return Entity(dim, tag), type_or_flag, stream.read_integer("size")


def _check_count(claimed_count: int, actual_count: int) -> None:
    if claimed_count != actual_count:
        raise CorruptSectionError(
            f"its header claims {claimed_count:,} entries, but it holds {actual_count:,}"
        )
