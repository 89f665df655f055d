"""The node and element sections of MSH 2."""

import numpy as np

from nhcs_fem.formats.gmsh.stream import (
    ELEMENT_TYPES,
    TOO_SHORT,
    BinaryStream,
    Corrupt,
    Stream,
    whole,
)
from nhcs_fem.mesh.raw_mesh import NO_GROUP, ElementBlock
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.compiled import kernel


def _count(stream: Stream) -> int:
    return (
        stream.line_number() if isinstance(stream, BinaryStream) else stream.integers("size", 1)[0]
    )


def read_nodes(stream: Stream) -> tuple[Array, Array]:
    """Tags and coordinates of $Nodes."""
    tags, points = stream.records(_count(stream), ("int", 1), ("double", 3))
    return tags[:, 0], points


@kernel
def _walk_nodes(words: Array, starts: Array, double: int) -> int:
    # A record is: tag, x, y, z, the entity's dimension and tag, then u on a curve or u, v on a surface.
    at = 0
    for node in range(len(starts)):
        if at + 3 + 3 * double > len(words):
            return -1
        starts[node] = at
        dim = words[at + 1 + 3 * double]
        at += 3 + double * (3 + (int(dim) if dim == 1 or dim == 2 else 0))
    return at if at <= len(words) else -1


def read_parametric_nodes(stream: Stream) -> tuple[Array, Array]:
    """Tags and coordinates of $ParametricNodes."""
    count, words = _count(stream), stream.rest()
    double = 2 if isinstance(stream, BinaryStream) else 1  # words in a double
    starts = np.zeros(min(max(count, 0), len(words)), dtype=np.int64)
    end = _walk_nodes(words, starts, double)
    if end < 0 or len(starts) != count:
        raise Corrupt(TOO_SHORT)
    stream.skip(end)
    points = words[starts[:, None] + np.arange(1, 1 + 3 * double)]
    if isinstance(stream, BinaryStream):
        points = points.astype(stream.kinds["int"], order="C").view(stream.kinds["double"])
    return whole(words[starts]), points.astype(np.float64)


@kernel
def _walk_elements(words: Array, binary: bool, widths: Array, found: Array) -> int:
    # Text has "tag, type, number of tags" before each element's tags and nodes. Binary has
    # "type, elements, number of tags" before each run of elements, and "tag" before each.
    at = done = 0
    while done < len(found):
        if at + 3 > len(words):
            return -1
        kind, run, tags = (
            words[at + (0 if binary else 1)],
            words[at + 1] if binary else 1,
            words[at + 2],
        )
        if not 0 <= kind < len(widths) or widths[kind] == 0:
            found[0, 0] = kind
            return -2
        at += 3
        if not (0 < run <= len(found) - done and 0 <= tags < len(words)):
            return -1
        for _ in range(run):
            at += binary
            if at + tags + widths[kind] > len(words):
                return -1
            found[done, 0], found[done, 1], found[done, 2] = (
                kind,
                words[at] if tags else 0,
                at + tags,
            )
            found[done, 3] = words[at + 1] if tags > 1 else 0
            at += tags + widths[kind]
            done += 1
    return at


def read_elements(stream: Stream) -> list[tuple[ElementBlock, Array]]:
    """The blocks of $Elements, with the nodes' tags where their rows will be; and each element's entity."""
    count, words = _count(stream), stream.rest()
    if not 0 <= 2 * count <= len(words):
        raise Corrupt(TOO_SHORT)
    widths = np.zeros(max(ELEMENT_TYPES) + 1, dtype=np.int64)
    widths[list(ELEMENT_TYPES)] = [nodes for _, nodes in ELEMENT_TYPES.values()]
    found = np.zeros((count, 4), dtype=np.int64)
    end = _walk_elements(words, isinstance(stream, BinaryStream), widths, found)
    if end < 0:
        raise Corrupt(TOO_SHORT if end == -1 else f"element type {found[0, 0]} is not supported")
    stream.skip(end)
    blocks = []
    for kind in np.flatnonzero(np.bincount(found[:, 0])):
        _, physical, starts, entities = found[found[:, 0] == kind].T
        shape, nodes = ELEMENT_TYPES[int(kind)]
        tags = np.where(physical == 0, NO_GROUP, np.abs(physical))
        blocks.append(
            (
                ElementBlock(
                    shape, words[starts[:, None] + np.arange(nodes)].astype(np.int64), tags
                ),
                entities,
            )
        )
    return blocks
