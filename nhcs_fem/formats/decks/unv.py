"""I-DEAS universal files, as Gmsh, Salome and NX write them: nodes, elements and groups."""

import re
from pathlib import Path

import numpy as np

from nhcs_fem.formats.fields import Fields, Numbering
from nhcs_fem.formats.text import Text
from nhcs_fem.mesh.raw_mesh import AXISYMMETRIC_ADVICE, ElementBlock, NamedSet, RawMesh
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.compiled import kernel
from nhcs_fem.utils.errors import InputError

_DELIMITER = re.compile(rb"\n {0,5}-1 *(?=\n)")
_HEAD = re.compile(rb"\s*(\d{1,6})[^\n]*\n")
_NODES, _ELEMENTS, _SYSTEMS = (2411, 781), 2412, 2420
_GROUPS = {
    2477: 4,
    2467: 4,
    2452: 4,
    2435: 4,
    2432: 2,
    2430: 2,
    2429: 2,
    2417: 2,
}  # the fields of a member
_OBSOLETE = {15: "nodes", 71: "elements", 780: "elements"}
_NODE, _ELEMENT = 7, 8  # the kinds of a group's members
_LAST_BEAM = 39  # up to this descriptor, an element has a line about its cross-section
# Nodes run round each face, with corners and middles in turn. These are the corners, then the middles in VTK's order.
_LINES = {2: ("line", (0, 1)), 3: ("line", (0, 2, 1))}
_SHEETS = {
    3: ("triangle", (0, 1, 2)), 6: ("triangle", (0, 2, 4, 1, 3, 5)), 9: ("triangle", (0, 3, 6, 1, 2, 4, 5, 7, 8)),
    4: ("quad", (0, 1, 2, 3)), 8: ("quad", (0, 2, 4, 6, 1, 3, 5, 7)),
    12: ("quad", (0, 3, 6, 9, 1, 2, 4, 5, 7, 8, 10, 11)),
}  # fmt: skip
_SOLIDS = {
    4: ("tetra", (0, 1, 2, 3)), 10: ("tetra", (0, 2, 4, 9, 1, 3, 5, 6, 7, 8)), 5: ("pyramid", (0, 1, 2, 3, 4)),
    13: ("pyramid", (0, 2, 4, 6, 12, 1, 3, 5, 7, 8, 9, 10, 11)), 6: ("wedge", (0, 1, 2, 3, 4, 5)),
    15: ("wedge", (0, 2, 4, 9, 11, 13, 1, 3, 5, 10, 12, 14, 6, 7, 8)), 24: ("wedge", (0, 3, 6, 15, 18, 21, 1)),
    8: ("hexahedron", tuple(range(8))), 32: ("hexahedron", (0, 3, 6, 9, 20, 23, 26, 29, 1)),
    20: ("hexahedron", (0, 2, 4, 6, 12, 14, 16, 18, 1, 3, 5, 7, 13, 15, 17, 19, 8, 9, 10, 11)),
}  # fmt: skip


def _layout(descriptor: int, nodes: int) -> tuple[str, tuple[int, ...]] | None:
    if descriptor <= _LAST_BEAM:
        return _LINES.get(nodes)
    if descriptor <= 96:
        return _SHEETS.get(nodes)
    return _SOLIDS.get(nodes) if descriptor in (101, 104, 312, *range(111, 120)) else None


def read_unv(path: Path) -> RawMesh:
    """Read the data sets that hold the mesh, and pass over the others."""
    text, sets = Text(path), dict[int, list[tuple[int, int]]]()
    marks = list(_DELIMITER.finditer(b"\n" + text.data))
    if not marks:
        raise InputError(
            f"{path.name} is not a universal file: it has no data set between two lines of -1."
        )
    if len(marks) % 2:
        raise text.error(
            marks[-1].start(), "this data set has no closing -1, so the file is cut off."
        )
    for opening, closing in zip(marks[::2], marks[1::2], strict=True):
        head = _HEAD.match(text.data, opening.end(), closing.start())
        if not head or int(head[1]) in _OBSOLETE:
            cause = (
                f"data set {int(head[1])} is obsolete. Save the file again."
                if head
                else "a data set has no number."
            )
            raise text.error(opening.end(), cause)
        sets.setdefault(int(head[1]), []).append((head.end(), closing.start()))

    def every(*numbers: int) -> list[Fields]:
        return [Fields.split(text, *span) for number in numbers for span in sets.get(number, ())]

    if not every(*_NODES) or _ELEMENTS not in sets:
        raise InputError(f"{path.name} holds no mesh: it lacks data set 2411 or 2412.")
    labels, points, offsets = map(np.concatenate, zip(*map(_nodes, every(*_NODES)), strict=True))
    nodes, listing = Numbering(text, "node", labels[:, 0], offsets), RawMesh(points)
    for fields in every(_SYSTEMS):
        listing.warnings += _turned_systems(fields, labels[:, 1])
    found = [_add_elements(fields, nodes, listing) for fields in every(_ELEMENTS)]
    elements = Numbering(text, "element", *map(np.concatenate, zip(*found, strict=True)))
    for number, width in _GROUPS.items():
        for fields in every(number):
            _add_groups(fields, width, nodes, elements, listing)
    return listing


def _nodes(fields: Fields) -> tuple[Array, Array, Array]:
    """Each node's label and coordinate system, its place, and its offset."""
    wrong = fields.counts != np.resize([4, 3], len(fields))
    wrong[-1:] |= len(fields) % 2 == 1
    fields.refuse(wrong, "a node is a line of four numbers, then a line of three coordinates.")
    labels = fields.integers(fields.table(slice(0, None, 2), range(2)))
    return labels, fields.reals(fields.table(slice(1, None, 2), range(3))), fields.offsets[::2]


def _turned_systems(fields: Fields, used: Array) -> list[str]:
    """The standard gives nodes in the part's system, but some programs mean the one that each node names."""
    warnings = []
    for row in range(
        2, len(fields) - 5, 6
    ):  # after the part's number and name: a head, a name and a 4 x 3 matrix
        label, kind = fields.integers(fields.table(np.array([row]), range(2)))[0]
        matrix = fields.reals(fields.table(np.arange(row + 2, row + 6), range(3)))
        if (kind or not np.allclose(matrix, np.eye(4, 3), rtol=0, atol=1e-12)) and (
            used == label
        ).any():
            warnings.append(
                f"{fields.text.where(fields.offsets[row])}: nodes name coordinate system {label}, which is not "
                "applied: they are read in the part's own system, as the format defines. Check the mesh's extent."
            )
    return warnings


@kernel
def _element_starts(words: Array) -> tuple[Array, int]:
    """Where each record starts, and where the walk ended."""
    starts, count, at = np.empty(len(words) // 6 + 1, np.int64), 0, 0
    while at + 6 <= len(words) and 0 <= words[at + 5] <= len(words):
        starts[count], count = at, count + 1
        at += 6 + 3 * (words[at + 1] <= _LAST_BEAM) + words[at + 5]
    return starts[:count], at


def _add_elements(fields: Fields, nodes: Numbering, listing: RawMesh) -> tuple[Array, Array]:
    """Return the labels and offsets of those that were added."""
    words, text = fields.integers(np.arange(fields.starts[-1])), fields.text
    starts, end = _element_starts(words)
    line_starts = np.zeros(len(words) + 1, dtype=bool)
    line_starts[fields.starts] = True
    astray = np.append(
        starts[~line_starts[starts]], [] if end == len(words) else min(end, len(words) - 1)
    )
    if len(astray):
        raise text.error(
            fields.spans[int(astray[0]), 0],
            "an element has more or fewer nodes than its first line says.",
        )
    kinds, added = (
        words[starts + 1] * 2**20 + np.minimum(words[starts + 5], 2**20 - 1),
        [starts[:0]],
    )
    for kind in np.unique(kinds).tolist():
        own, (descriptor, count) = starts[kinds == kind], divmod(kind, 2**20)
        where, layout = text.where(fields.spans[own[0], 0]), _layout(descriptor, count)
        if layout is None:
            listing.warnings.append(
                f"{where}: elements of type {descriptor} with {count} nodes are left out."
            )
            continue
        if 81 <= descriptor <= 85:
            listing.warnings.append(
                f"{where}: type {descriptor} is axisymmetric. {AXISYMMETRIC_ADVICE}"
            )
        offsets, first = fields.spans[own, 0], own[:, None] + 6 + 3 * (descriptor <= _LAST_BEAM)
        rows = nodes.rows(words[first + layout[1]], offsets)
        listing.add_blocks(
            ElementBlock(
                layout[0],
                rows,
                file_positions=offsets,
                description=f"{where}: the elements of type {descriptor}",
            )
        )
        added.append(own)
    return words[np.concatenate(added)], fields.spans[np.concatenate(added), 0]


def _add_groups(
    fields: Fields, width: int, nodes: Numbering, elements: Numbering, listing: RawMesh
) -> None:
    """Each is a line of eight numbers, a line with its name, and its members."""
    row, data = 0, fields.text.data
    while row < len(fields):
        head = fields.integers(fields.table(np.array([row]), range(8)))[0]
        name_start = data.index(b"\n", fields.offsets[row]) + 1
        name_end = data.index(b"\n", name_start)
        first = fields.starts[np.searchsorted(fields.offsets, name_end)]
        after = int(np.searchsorted(fields.starts, first + width * head[7]))
        if (
            fields.counts[row] != 8
            or head[7] < 0
            or after > len(fields)
            or fields.starts[after] != first + width * head[7]
        ):
            raise fields.text.error(
                fields.offsets[row], "this group has more or fewer members than it says."
            )
        kinds, labels = fields.integers(first + width * np.arange(head[7]) + np.array([[0], [1]]))
        points, cells = nodes.find(labels[kinds == _NODE]), elements.find(labels[kinds == _ELEMENT])
        members = np.concatenate([cells[cells >= 0], listing.add_nodes(points[points >= 0])])
        name = data[name_start:name_end].decode(errors="replace").strip()
        listing.sets.append(
            NamedSet(name or None, members, int(head[0]) if 0 < head[0] < 2**31 else None)
        )
        row = after
