"""The node and element sections of MSH 2.

Each starts with a count, and then has a record for each node or element:

    $Nodes              tag x y z
    $ParametricNodes    tag x y z entity_dimension entity_tag, then u on a curve or u v on a surface
    $Elements           tag type tag_count tags... node_tags...

The first of an element's `tags` is its physical group, or 0. The second is its *entity*, the curve,
surface or volume of the CAD model that it lies on.

A binary file puts "type element_count tag_count" before each run of elements, whose records are
"tag tags... nodes".

Records vary in length, so a compiled loop walks through them to find where each one starts. It
counts in *words*: the numbers of a text file, or four bytes of a binary one.
"""

import numpy as np

from nhcs_fem.formats.gmsh.element_types import ELEMENT_TYPES
from nhcs_fem.formats.gmsh.stream import (
    TOO_SHORT,
    BinaryStream,
    CorruptSectionError,
    NumberStream,
    to_integers,
)
from nhcs_fem.mesh.raw_mesh import NO_GROUP, ElementBlock
from nhcs_fem.utils.arrays import Array, FloatArray, IndexArray
from nhcs_fem.utils.compiled import kernel

# What a walk returns if it fails.
_CUT_OFF = -1
_UNKNOWN_TYPE = -2

# The columns of the table that `_walk_elements` fills.
_TYPE = 0
_PHYSICAL_TAG = 1
_NODES_START = 2
_ENTITY_TAG = 3


def read_nodes(stream: NumberStream) -> tuple[IndexArray, FloatArray]:
    """Read $Nodes, and return the nodes' tags (nodes,) and coordinates (nodes, 3)."""
    tags, points = stream.read_records(stream.read_count_line(), ("int", 1), ("double", 3))
    return tags[:, 0], points


def read_parametric_nodes(stream: NumberStream) -> tuple[IndexArray, FloatArray]:
    """Read $ParametricNodes, and return the nodes' tags (nodes,) and coordinates (nodes, 3)."""
    count = stream.read_count_line()
    words = stream.peek_words()
    if not 0 <= count <= len(words):
        raise CorruptSectionError(TOO_SHORT)
    words_per_double = 2 if isinstance(stream, BinaryStream) else 1
    starts = np.zeros(count, dtype=np.int64)
    end = _walk_parametric_nodes(words, starts, words_per_double)
    if end == _CUT_OFF:
        raise CorruptSectionError(TOO_SHORT)
    stream.skip_words(end)

    points = words[starts[:, None] + np.arange(1, 1 + 3 * words_per_double)]
    if isinstance(stream, BinaryStream):
        # Each pair of words is a double, in the file's byte order.
        points = points.astype(stream.dtypes["int"], order="C").view(stream.dtypes["double"])
    return to_integers(words[starts]), points.astype(np.float64)


def read_elements(stream: NumberStream) -> list[tuple[ElementBlock, IndexArray]]:
    """Read $Elements, and return a block for each type, with the entity tag of each element.

    The blocks' nodes are still the file's node tags.
    """
    count = stream.read_count_line()
    words = stream.peek_words()
    if not 0 <= 2 * count <= len(words):
        raise CorruptSectionError(TOO_SHORT)
    node_counts = np.zeros(max(ELEMENT_TYPES) + 1, dtype=np.int64)
    node_counts[list(ELEMENT_TYPES)] = [node_count for _, node_count in ELEMENT_TYPES.values()]
    elements = np.zeros((count, 4), dtype=np.int64)
    end = _walk_elements(words, isinstance(stream, BinaryStream), node_counts, elements)
    if end == _CUT_OFF:
        raise CorruptSectionError(TOO_SHORT)
    if end == _UNKNOWN_TYPE:
        raise CorruptSectionError(f"element type {elements[0, _TYPE]} is not supported")
    stream.skip_words(end)

    blocks = []
    for element_type in np.flatnonzero(np.bincount(elements[:, _TYPE])):
        shape, node_count = ELEMENT_TYPES[int(element_type)]
        selected = elements[elements[:, _TYPE] == element_type]
        node_tags = words[selected[:, _NODES_START, None] + np.arange(node_count)].astype(np.int64)
        physical_tags = selected[:, _PHYSICAL_TAG]
        tags = np.where(physical_tags == 0, NO_GROUP, np.abs(physical_tags))
        blocks.append((ElementBlock(shape, node_tags, tags), selected[:, _ENTITY_TAG]))
    return blocks


@kernel
def _walk_parametric_nodes(words: Array, starts: IndexArray, words_per_double: int) -> int:
    """Fill in the word at which each node starts. Return where the last ends, or `_CUT_OFF`."""
    position = 0
    for node in range(len(starts)):
        # A record has at least three integers and three doubles: tag x y z dimension entity.
        if position + 3 + 3 * words_per_double > len(words):
            return _CUT_OFF
        starts[node] = position
        entity_dim = words[position + 1 + 3 * words_per_double]
        double_count = 3
        if entity_dim == 1 or entity_dim == 2:
            double_count += int(entity_dim)
        position += 3 + words_per_double * double_count
    return position if position <= len(words) else _CUT_OFF


@kernel
def _walk_elements(
    words: IndexArray, is_binary: bool, node_counts: IndexArray, elements: IndexArray
) -> int:
    """Fill in a row of `elements` (elements, 4) for each record, and return where the last ends.

    `node_counts` is indexed by the type, and is 0 for an unknown one. On failure, the result is
    `_CUT_OFF`, or it is `_UNKNOWN_TYPE` and that type is in the first row.
    """
    position = 0
    element = 0
    while element < len(elements):
        if position + 3 > len(words):
            return _CUT_OFF
        if is_binary:
            element_type = words[position]
            run_length = words[position + 1]
        else:
            element_type = words[position + 1]
            run_length = 1
        tag_count = words[position + 2]
        if not 0 <= element_type < len(node_counts) or node_counts[element_type] == 0:
            elements[0, _TYPE] = element_type
            return _UNKNOWN_TYPE
        position += 3
        if not (0 < run_length <= len(elements) - element and 0 <= tag_count < len(words)):
            return _CUT_OFF

        for _ in range(run_length):
            if is_binary:
                position += 1  # Skip the element's own tag.
            if position + tag_count + node_counts[element_type] > len(words):
                return _CUT_OFF
            elements[element, _TYPE] = element_type
            elements[element, _PHYSICAL_TAG] = words[position] if tag_count > 0 else 0
            elements[element, _ENTITY_TAG] = words[position + 1] if tag_count > 1 else 0
            elements[element, _NODES_START] = position + tag_count
            position += tag_count + node_counts[element_type]
            element += 1
    return position
