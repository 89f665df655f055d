"""The entity, node and element sections of MSH 4.0 and 4.1."""

import numpy as np

from nhcs_fem.formats.gmsh.stream import ELEMENT_TYPES, Corrupt, Stream
from nhcs_fem.mesh.raw_mesh import ElementBlock
from nhcs_fem.utils.arrays import Array

Entity = tuple[int, int]  # (dim, tag)


def _list(stream: Stream) -> list[int]:
    return stream.integers("int", stream.integers("size", 1)[0])


def read_entities(
    stream: Stream, old: bool, partitioned: bool
) -> tuple[dict[Entity, set[int]], dict[Entity, set[int]]]:
    """The physical tags and the boundary of each entity in $Entities or $PartitionedEntities. `old` means 4.0."""
    if partitioned:
        stream.take("int" if old else "size", 1)
        stream.take("int", 2 * stream.integers("int" if old else "size", 1)[0])  # ghost entities
    physical, boundaries = {}, {}
    for dim, count in enumerate(stream.integers("size", 4)):
        for _ in range(count):
            tag = stream.integers("int", 1)[0]
            if partitioned:
                stream.take("int", 2)  # the parent entity
                stream.take(
                    "int", stream.integers("int" if old else "size", 1)[0]
                )  # its partitions
            stream.take("double", 3 if dim == 0 and not old else 6)
            physical[dim, tag] = {abs(group) for group in _list(stream)} - {
                0
            }  # a sign is an orientation
            if dim:
                boundaries[dim, tag] = set(map(abs, _list(stream)))
    return physical, boundaries


def _block_header(stream: Stream, old: bool) -> tuple[Entity, int, int]:
    first, second, kind = stream.integers("int", 3)
    return (second, first) if old else (first, second), kind, stream.integers("size", 1)[0]


def _check_total(claimed: int, found: int) -> None:
    if claimed != found:
        raise Corrupt(f"its header claims {claimed:,} entries, but it holds {found:,}")


def read_nodes(stream: Stream, old: bool) -> tuple[Array, Array, list[tuple[Entity, Array]]]:
    """Tags and coordinates of $Nodes, and the tags on each entity."""
    blocks, total = stream.integers("size", 2 if old else 4)[:2]
    tags, points = [np.empty(0, dtype=np.int64)], [np.empty((0, 3))]
    classified = []
    for _ in range(blocks):
        (dim, entity), parametric, count = _block_header(stream, old)
        if not 0 <= dim <= 3:
            raise Corrupt(f"an entity has dimension {dim}")
        position = ("double", 3 + (dim if parametric else 0))
        if old:
            numbers, coordinates = stream.records(count, ("int", 1), position)
        else:
            numbers, coordinates = stream.take("size", count), stream.records(count, position)[0]
        tags.append(numbers.ravel())
        points.append(coordinates[:, :3])
        classified.append(((dim, entity), tags[-1]))
    _check_total(total, sum(map(len, tags)))
    return np.concatenate(tags), np.concatenate(points), classified


def read_elements(stream: Stream, old: bool) -> list[tuple[Entity, ElementBlock]]:
    """The blocks of $Elements with their entities, and the nodes' tags where their rows will be."""
    count_of_blocks, total = stream.integers("size", 2 if old else 4)[:2]
    blocks = []
    for _ in range(count_of_blocks):
        entity, kind, count = _block_header(stream, old)
        if kind not in ELEMENT_TYPES:
            raise Corrupt(f"element type {kind} is not supported")
        shape, nodes = ELEMENT_TYPES[kind]
        rows = stream.records(count, ("int" if old else "size", 1 + nodes))[0]
        blocks.append((entity, ElementBlock(shape, rows[:, 1:])))
    _check_total(total, sum(len(block.nodes) for _, block in blocks))
    return blocks


def closures(
    classified: list[tuple[Entity, Array]], boundaries: dict[Entity, set[int]]
) -> list[tuple[Entity, Array]]:
    """The nodes on each curve and surface, with those on its rim."""
    own = {entity: [tags] for entity, tags in classified if entity[0] < 3}
    for dim in (1, 2):
        for entity, rim in boundaries.items():
            if entity[0] == dim:
                own.setdefault(entity, []).extend(
                    tags for tag in rim for tags in own.get((dim - 1, tag), ())
                )
    return [
        (entity, np.concatenate(parts))
        for entity, parts in own.items()
        if entity in boundaries and parts
    ]
