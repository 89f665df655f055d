"""SU2's native meshes, with their markers as groups."""

import re
from pathlib import Path

import numpy as np

from nhcs_fem.formats.fields import Fields
from nhcs_fem.formats.text import Text
from nhcs_fem.formats.vtk import CELL_TYPES
from nhcs_fem.mesh.cell_shapes import CELL_SHAPES
from nhcs_fem.mesh.raw_mesh import NO_GROUP, ElementBlock, RawMesh
from nhcs_fem.utils.errors import InputError

_KEY = re.compile(rb"\n[ \t]*([A-Za-z_]{1,40})[ \t]*=[ \t]*([^\n%]*)")
_TYPES = (1, 3, 5, 9, 10, 12, 13, 14)  # VTK's linear ones


def read_su2(path: Path) -> RawMesh:
    """Read a file of one zone."""
    text, listing = Text(path), RawMesh(np.empty((0, 3)))
    keys = list(_KEY.finditer(b"\n" + text.data))
    dimension, tag, name = 0, 0, None
    for match, stop in zip(
        keys, [key.start() for key in keys[1:]] + [len(text.data)], strict=False
    ):
        key, value = match[1].upper(), match[2].decode(errors="replace").strip()
        count = int(digits[0]) if (digits := re.match(r"[0-9]{1,9}\b", value)) else -1
        if key == b"NDIME":
            if dimension or count not in (2, 3):
                raise text.error(
                    match.start(), "NDIME must be 2 or 3, and stand once: zones are not supported."
                )
            dimension = count
        elif key == b"MARKER_TAG":
            tag, name = (count, None) if value == str(count) else (tag + 1, value)
        elif key in (b"NPOIN", b"NELEM", b"MARKER_ELEMS"):
            fields = Fields.split(text, match.end(), stop, remark="%")
            if len(fields) != count or not dimension:
                raise text.error(
                    match.start(),
                    f"{len(fields):,} lines follow, which is not the count; or NDIME is missing.",
                )
            if key == b"NPOIN":
                fields.refuse(fields.counts < dimension, f"a point needs {dimension} coordinates.")
                listing.points = fields.reals(fields.table(slice(None), range(dimension)))
            else:
                listing.add_blocks(*_blocks(fields, NO_GROUP if key == b"NELEM" else tag))
                if name and key != b"NELEM":
                    listing.group_names[dimension - 1, tag] = name
    if not len(listing.points):
        raise InputError(f"{path.name} is not an SU2 mesh: it has no points under NPOIN=.")
    return listing


def _blocks(fields: Fields, tag: int) -> list[ElementBlock]:
    types, blocks = fields.integers(fields.starts[:-1]), []
    fields.refuse(~np.isin(types, _TYPES), "this type of element is not supported.")
    for kind in np.unique(types).tolist():
        rows, shape = np.flatnonzero(types == kind), CELL_TYPES[kind]
        corners = CELL_SHAPES[shape].corner_count
        fields.refuse(fields.counts[rows] <= corners, f"a {shape} needs {corners} points.", rows)
        # Mixed shapes are ordered by type, which is the order that stored models know.
        blocks.append(
            ElementBlock(shape, fields.integers(fields.table(rows, range(1, corners + 1))), tag)
        )
    return blocks
