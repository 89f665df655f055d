"""Reading I-DEAS universal files, as Gmsh, Salome and NX write them.

A file is a sequence of *data sets*. Each stands between two lines of -1, and starts with a line
whose number says what it holds. These are read, and the others are skipped:

    2411, nodes       label system displacement_system colour
                      x y z
    2412, elements    label descriptor physical_property material colour node_count
                      (for a beam, a line of three numbers about its cross-section)
                      the labels of the nodes
    2467, groups      number, six other numbers, member_count
                      name
                      for each member: kind label 0 0
    2420, coordinate systems, which are only checked

A *label* is the number of a node or an element, and a *descriptor* is an element's type. Nodes and
groups also have other data sets with nearly the same layouts.
"""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nhcs_fem.formats.element_blocks import concatenate_indices
from nhcs_fem.formats.fields import TextFields, split_fields
from nhcs_fem.formats.numbering import Numbering
from nhcs_fem.formats.text import SourceText
from nhcs_fem.mesh.raw_mesh import AXISYMMETRIC_ADVICE, ElementBlock, NamedSet, RawMesh
from nhcs_fem.utils.arrays import FloatArray, IndexArray
from nhcs_fem.utils.compiled import kernel
from nhcs_fem.utils.errors import InputError

_DELIMITER_LINE = re.compile(rb"\n {0,5}-1 *(?=\n)")
_DATASET_NUMBER_LINE = re.compile(rb"\s*(\d{1,6})[^\n]*\n")

_NODE_DATASETS = (2411, 781)
_ELEMENT_DATASET = 2412
_COORDINATE_SYSTEM_DATASET = 2420
# The data sets of groups, with the number of fields that a member takes in each.
_GROUP_DATASETS = {2477: 4, 2467: 4, 2452: 4, 2435: 4, 2432: 2, 2430: 2, 2429: 2, 2417: 2}
# These are older forms of nodes and elements.
_OBSOLETE_DATASETS = (15, 71, 780)

_GROUP_HEADER_LENGTH = 8
# A member of a group has one of these kinds.
_NODE_MEMBER = 7
_ELEMENT_MEMBER = 8

_ELEMENT_HEADER_LENGTH = 6
_DESCRIPTOR_COLUMN = 1
_NODE_COUNT_COLUMN = 5
_CROSS_SECTION_LENGTH = 3
_LAST_BEAM_DESCRIPTOR = 39
_LAST_SURFACE_DESCRIPTOR = 96
_AXISYMMETRIC_DESCRIPTORS = range(81, 86)
_SOLID_DESCRIPTORS = (101, 104, 312, *range(111, 120))

# The file lists an element's nodes around each face, with corners and mid-side nodes in turn. For
# each number of nodes, these give the shape, and the places of the corners and then of the mid-side
# nodes in VTK's order. A cubic solid keeps one node beyond its corners, to mark it as higher-order.
_Layout = tuple[str, tuple[int, ...]]
_LINE_LAYOUTS: dict[int, _Layout] = {2: ("line", (0, 1)), 3: ("line", (0, 2, 1))}
_SURFACE_LAYOUTS: dict[int, _Layout] = {
    3: ("triangle", (0, 1, 2)),
    6: ("triangle", (0, 2, 4, 1, 3, 5)),
    9: ("triangle", (0, 3, 6, 1, 2, 4, 5, 7, 8)),
    4: ("quad", (0, 1, 2, 3)),
    8: ("quad", (0, 2, 4, 6, 1, 3, 5, 7)),
    12: ("quad", (0, 3, 6, 9, 1, 2, 4, 5, 7, 8, 10, 11)),
}
_SOLID_LAYOUTS: dict[int, _Layout] = {
    4: ("tetra", (0, 1, 2, 3)),
    10: ("tetra", (0, 2, 4, 9, 1, 3, 5, 6, 7, 8)),
    5: ("pyramid", (0, 1, 2, 3, 4)),
    13: ("pyramid", (0, 2, 4, 6, 12, 1, 3, 5, 7, 8, 9, 10, 11)),
    6: ("wedge", (0, 1, 2, 3, 4, 5)),
    15: ("wedge", (0, 2, 4, 9, 11, 13, 1, 3, 5, 10, 12, 14, 6, 7, 8)),
    24: ("wedge", (0, 3, 6, 15, 18, 21, 1)),
    8: ("hexahedron", (0, 1, 2, 3, 4, 5, 6, 7)),
    20: ("hexahedron", (0, 2, 4, 6, 12, 14, 16, 18, 1, 3, 5, 7, 13, 15, 17, 19, 8, 9, 10, 11)),
    32: ("hexahedron", (0, 3, 6, 9, 20, 23, 26, 29, 1)),
}
# A descriptor and a number of nodes are packed as descriptor × this + count, to be sorted together.
_TYPE_KEY_STRIDE = 2**20


class _Nodes(NamedTuple):
    """Each node's label, coordinate system, coordinates (nodes, 3) and offset in the text."""

    labels: IndexArray
    systems: IndexArray
    points: FloatArray
    offsets: IndexArray


def read_unv(path: Path) -> RawMesh:
    """Read the nodes, elements and groups of a universal file."""
    text = SourceText(path)
    spans_by_number = _find_datasets(text, path.name)

    def split_datasets(*numbers: int) -> Iterable[TextFields]:
        """Yield the fields of each data set that has one of the numbers."""
        for number in numbers:
            for start, stop in spans_by_number.get(number, ()):
                yield split_fields(text, start, stop)

    has_nodes = any(number in spans_by_number for number in _NODE_DATASETS)
    if not has_nodes or _ELEMENT_DATASET not in spans_by_number:
        raise InputError(f"{path.name} holds no mesh: it lacks data set 2411 or 2412.")
    nodes = _read_nodes(split_datasets(*_NODE_DATASETS))
    node_numbering = Numbering(text, "node", nodes.labels, nodes.offsets)
    raw_mesh = RawMesh(nodes.points)
    for fields in split_datasets(_COORDINATE_SYSTEM_DATASET):
        raw_mesh.warnings += _warn_of_local_systems(fields, nodes.systems)

    label_arrays = []
    offset_arrays = []
    for fields in split_datasets(_ELEMENT_DATASET):
        labels, offsets = _add_elements(raw_mesh, fields, node_numbering)
        label_arrays.append(labels)
        offset_arrays.append(offsets)
    element_numbering = Numbering(
        text, "element", np.concatenate(label_arrays), np.concatenate(offset_arrays)
    )
    for number, member_length in _GROUP_DATASETS.items():
        for fields in split_datasets(number):
            _add_groups(raw_mesh, fields, member_length, node_numbering, element_numbering)
    return raw_mesh


def _find_datasets(text: SourceText, file_name: str) -> dict[int, list[tuple[int, int]]]:
    """Return the offsets at which the body of each data set starts and stops, by its number."""
    delimiters = text.find_lines(_DELIMITER_LINE)
    if not delimiters:
        raise InputError(
            f"{file_name} is not a universal file: it has no data set between two lines of -1."
        )
    if len(delimiters) % 2 == 1:
        raise text.error(
            delimiters[-1].start(), "this data set has no closing -1, so the file is cut off."
        )
    spans_by_number: dict[int, list[tuple[int, int]]] = {}
    for opening, closing in zip(delimiters[::2], delimiters[1::2], strict=True):
        number_line = _DATASET_NUMBER_LINE.match(text.data, opening.end(), closing.start())
        if not number_line:
            raise text.error(opening.end(), "a data set has no number.")
        number = int(number_line[1])
        if number in _OBSOLETE_DATASETS:
            raise text.error(opening.end(), f"data set {number} is obsolete. Save the file again.")
        spans_by_number.setdefault(number, []).append((number_line.end(), closing.start()))
    return spans_by_number


def _read_nodes(datasets: Iterable[TextFields]) -> _Nodes:
    """Read all the data sets of nodes, in which each node takes two lines."""
    header_rows = slice(0, None, 2)
    coordinate_rows = slice(1, None, 2)
    header_arrays = []
    point_arrays = []
    offset_arrays = []
    for fields in datasets:
        expected_lengths = np.resize([4, 3], len(fields))  # 4, 3, 4, 3 and so on
        is_wrong = fields.row_lengths != expected_lengths
        if len(fields) % 2 == 1:
            is_wrong[-1] = True
        fields.refuse_rows(
            is_wrong, "a node is a line of four numbers, then a line of three coordinates."
        )
        header_arrays.append(fields.integers(fields.select(header_rows, range(2))))
        point_arrays.append(fields.reals(fields.select(coordinate_rows, range(3))))
        offset_arrays.append(fields.row_offsets[header_rows])
    labels, systems = np.concatenate(header_arrays).T
    return _Nodes(labels, systems, np.concatenate(point_arrays), np.concatenate(offset_arrays))


def _warn_of_local_systems(fields: TextFields, used_systems: IndexArray) -> list[str]:
    """Warn of each coordinate system that nodes name, and that differs from the global one.

    The standard gives nodes in the part's system, but some programs give each node in the system
    that it names.
    """
    warnings = []
    # The part's number and name take two lines. Then each system takes six: its label and kind, its
    # name, its three axes and its origin.
    for row in range(2, len(fields) - 5, 6):
        label, kind = fields.row_integers(row, range(2))
        matrix = fields.reals(fields.select(np.arange(row + 2, row + 6), range(3)))
        is_global = kind == 0 and np.allclose(matrix, np.eye(4, 3), rtol=0, atol=1e-12)
        if not is_global and (used_systems == label).any():
            warnings.append(
                f"{fields.row_location(row)}: nodes name coordinate system {label}, which is not "
                "applied: they are read in the part's own system, as the format defines. "
                "Check the mesh's extent."
            )
    return warnings


def _add_elements(
    raw_mesh: RawMesh, fields: TextFields, node_numbering: Numbering
) -> tuple[IndexArray, IndexArray]:
    """Add a data set's elements, and return the labels and offsets of those that are supported."""
    numbers = fields.integers(np.arange(fields.field_count))
    starts = _find_element_starts(fields, numbers)
    node_counts = np.minimum(numbers[starts + _NODE_COUNT_COLUMN], _TYPE_KEY_STRIDE - 1)
    type_keys = numbers[starts + _DESCRIPTOR_COLUMN] * _TYPE_KEY_STRIDE + node_counts

    added_starts = []
    for type_key in np.unique(type_keys).tolist():
        descriptor, node_count = divmod(type_key, _TYPE_KEY_STRIDE)
        block_starts = starts[type_keys == type_key]
        offsets = fields.offsets(block_starts)
        location = fields.text.location(offsets[0])
        layout = _find_layout(descriptor, node_count)
        if layout is None:
            raw_mesh.warnings.append(
                f"{location}: elements of type {descriptor} with {node_count} nodes are left out."
            )
            continue
        if descriptor in _AXISYMMETRIC_DESCRIPTORS:
            raw_mesh.warnings.append(
                f"{location}: type {descriptor} is axisymmetric. {AXISYMMETRIC_ADVICE}"
            )
        shape, node_order = layout
        node_starts = block_starts + _fields_before_nodes(descriptor)
        nodes = node_numbering.require(numbers[node_starts[:, None] + node_order], offsets)
        description = f"{location}: the elements of type {descriptor}"
        raw_mesh.add_blocks(
            ElementBlock(shape, nodes, file_positions=offsets, description=description)
        )
        added_starts.append(block_starts)
    label_fields = concatenate_indices(added_starts)
    return numbers[label_fields], fields.offsets(label_fields)


def _find_layout(descriptor: int, node_count: int) -> _Layout | None:
    if descriptor <= _LAST_BEAM_DESCRIPTOR:
        return _LINE_LAYOUTS.get(node_count)
    if descriptor <= _LAST_SURFACE_DESCRIPTOR:
        return _SURFACE_LAYOUTS.get(node_count)
    if descriptor in _SOLID_DESCRIPTORS:
        return _SOLID_LAYOUTS.get(node_count)
    return None


def _find_element_starts(fields: TextFields, numbers: IndexArray) -> IndexArray:
    """Return each element's first field. It must start a line, and no field may be left over."""
    cause = "an element has more or fewer nodes than its first line says."
    starts, end = _walk_elements(numbers)
    starts_line = np.zeros(len(numbers) + 1, dtype=bool)
    starts_line[fields.row_starts] = True
    misplaced = starts[~starts_line[starts]]
    if len(misplaced):
        raise fields.field_error(misplaced[0], cause)
    if end != len(numbers):
        raise fields.field_error(min(end, len(numbers) - 1), cause)
    return starts


@kernel
def _fields_before_nodes(descriptor: int) -> int:
    if descriptor <= _LAST_BEAM_DESCRIPTOR:
        return _ELEMENT_HEADER_LENGTH + _CROSS_SECTION_LENGTH
    return _ELEMENT_HEADER_LENGTH


@kernel
def _walk_elements(numbers: IndexArray) -> tuple[IndexArray, int]:
    """Return the index at which each element starts in a data set, and where the walk ended."""
    starts = np.empty(len(numbers) // _ELEMENT_HEADER_LENGTH + 1, np.int64)
    count = 0
    position = 0
    while position + _ELEMENT_HEADER_LENGTH <= len(numbers):
        node_count = numbers[position + _NODE_COUNT_COLUMN]
        if not 0 <= node_count <= len(numbers):
            break
        starts[count] = position
        count += 1
        position += _fields_before_nodes(numbers[position + _DESCRIPTOR_COLUMN]) + node_count
    return starts[:count], position


def _add_groups(
    raw_mesh: RawMesh,
    fields: TextFields,
    member_length: int,
    node_numbering: Numbering,
    element_numbering: Numbering,
) -> None:
    """Add the groups of a data set, in which each member takes `member_length` fields."""
    data = fields.text.data
    row = 0
    while row < len(fields):
        group_number, *_, member_count = fields.row_integers(row, range(_GROUP_HEADER_LENGTH))
        # The name is read from the text itself, since it may have spaces or be blank.
        name_start = data.index(b"\n", fields.row_offsets[row]) + 1
        name_end = data.index(b"\n", name_start)
        name = data[name_start:name_end].decode(errors="replace").strip()

        members_start = fields.row_starts[np.searchsorted(fields.row_offsets, name_end)]
        members_stop = members_start + member_length * member_count
        next_row = int(np.searchsorted(fields.row_starts, members_stop))
        ends_with_line = next_row <= len(fields) and fields.row_starts[next_row] == members_stop
        has_header = fields.row_lengths[row] == _GROUP_HEADER_LENGTH and member_count >= 0
        if not (has_header and ends_with_line):
            raise fields.row_error(row, "this group has more or fewer members than it says.")

        kind_fields = members_start + member_length * np.arange(member_count)
        kinds = fields.integers(kind_fields)
        labels = fields.integers(kind_fields + 1)
        elements = element_numbering.find_defined(labels[kinds == _ELEMENT_MEMBER])
        nodes = node_numbering.find_defined(labels[kinds == _NODE_MEMBER])
        members = np.concatenate([elements, raw_mesh.add_point_elements(nodes)])
        tag = group_number if 0 < group_number < 2**31 else None
        raw_mesh.sets.append(NamedSet(name or None, members, tag))
        row = next_row
