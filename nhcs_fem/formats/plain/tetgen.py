"""TetGen's and Triangle's .node and .ele, with the markers of .face and .edge beside them."""

from pathlib import Path

import numpy as np

from nhcs_fem.formats.fields import Fields, Numbering
from nhcs_fem.formats.text import Text
from nhcs_fem.mesh.raw_mesh import NO_GROUP, ElementBlock, RawMesh
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.errors import InputError

# The corners, then the middles in VTK's order, by the dimension and the nodes of a cell.
_CELLS = {
    (2, 3): ("triangle", (0, 1, 2)), (2, 6): ("triangle", (0, 1, 2, 5, 3, 4)),
    (3, 4): ("tetra", (0, 1, 2, 3)), (3, 10): ("tetra", (0, 1, 2, 3, 6, 7, 9, 5, 8, 4)),
}  # fmt: skip
_BODY = slice(1, None)


def _table(path: Path) -> tuple[Fields, list[int]]:
    """The file's lines, and the numbers on the first, which starts with the count of the others."""
    fields = Fields.split(Text(path), remark="#")
    if not len(fields):
        raise InputError(f"{path.name} is empty.")
    head = fields.integers(fields.table(slice(0, 1), range(4)))[0].tolist()
    if head[0] != len(fields) - 1:
        raise fields.text.error(
            fields.offsets[0], f"the count is not that of the {len(fields) - 1:,} lines below."
        )
    return fields, head


def _columns(fields: Fields, columns: list[int]) -> Array:
    fields.refuse(fields.counts[_BODY] <= max(columns), "this line has too few numbers.", _BODY)
    return fields.table(_BODY, columns)


def read_tetgen(path: Path) -> RawMesh:
    """Read the mesh that one of its files names."""
    fields, (_, dimension, attributes, marked) = _table(path.with_suffix(".node"))
    if dimension not in (2, 3) or attributes < 0:
        raise fields.text.error(fields.offsets[0], "the dimension must be 2 or 3.")
    listing = RawMesh(fields.reals(_columns(fields, list(range(1, dimension + 1)))))
    nodes = Numbering(
        fields.text, "node", fields.integers(fields.starts[1:-1]), fields.offsets[_BODY]
    )
    marks = (
        fields.integers(_columns(fields, [1 + dimension + attributes]))[:, 0]
        if marked
        else np.zeros(0)
    )

    fields, (_, count, attributes, _) = _table(path.with_suffix(".ele"))
    if (dimension, count) not in _CELLS:
        raise fields.text.error(
            fields.offsets[0], f"cells of {count} nodes are not supported in {dimension}D."
        )
    shape, columns = _CELLS[dimension, count]
    cells = nodes.rows(
        fields.integers(_columns(fields, [1 + column for column in columns])), fields.offsets[_BODY]
    )
    regions = (
        np.abs(fields.reals(_columns(fields, [1 + count]))[:, 0]) if attributes else np.full(1, 0.5)
    )
    numbered = ((regions == np.floor(regions)) & (regions < 2**31)).all()
    listing.add_blocks(
        ElementBlock(shape, cells, regions.astype(np.int64) if numbered else NO_GROUP)
    )

    for suffix, side, corners in ((".face", "triangle", 3), (".edge", "line", 2))[3 - dimension :]:
        if path.with_suffix(suffix).is_file():
            fields, (_, marked, *_) = _table(path.with_suffix(suffix))
            middles = {2: 1, 3: 3}[corners] * (count == 10)  # TetGen lists them before the marker
            if marked:
                table = fields.integers(
                    _columns(fields, [*range(1, corners + 1), corners + middles + 1])
                )
                tags = np.where(table[:, -1] == 0, NO_GROUP, np.abs(table[:, -1]))
                listing.add_blocks(
                    ElementBlock(side, nodes.rows(table[:, :-1], fields.offsets[_BODY]), tags)
                )
    listing.add_marked_nodes(marks)
    return listing
