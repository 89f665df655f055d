"""Reading the native meshes of SU2, whose boundary markers become groups.

A file consists of `KEY= value` lines. Three of the keys give a count, and that many lines follow:

    NDIME= 2            the dimension
    NELEM= 1
    5 0 1 2             a cell: its type as VTK numbers it, then its points, counted from 0
    NPOIN= 3
    0.0 0.0             a point's coordinates
    ...
    MARKER_TAG= inlet   the name or number of a part of the boundary
    MARKER_ELEMS= 1
    3 0 1               a facet of it, in the same form as a cell

A comment starts with %. Any further numbers on a line, such as an index, are ignored.
"""

import re
from pathlib import Path

import numpy as np

from nhcs_fem.formats.fields import ALL_ROWS, TextFields, split_fields
from nhcs_fem.formats.text import SourceText
from nhcs_fem.formats.vtk import SHAPE_BY_VTK_TYPE
from nhcs_fem.mesh.cell_shapes import CELL_SHAPES
from nhcs_fem.mesh.raw_mesh import NO_GROUP, ElementBlock, RawMesh
from nhcs_fem.utils.arrays import FloatArray
from nhcs_fem.utils.errors import InputError

_KEY_LINE = re.compile(rb"\n[ \t]*([A-Za-z_]{1,40})[ \t]*=[ \t]*([^\n%]*)")
_LINEAR_VTK_TYPES = (1, 3, 5, 9, 10, 12, 13, 14)


def read_su2(path: Path) -> RawMesh:
    """Read an SU2 file that has a single zone, which is SU2's word for a mesh."""
    text = SourceText(path)
    raw_mesh = RawMesh(np.empty((0, 3)))
    dimension = 0
    marker_tag = 0
    marker_name = None
    for match, stop in text.split_at_lines(_KEY_LINE):
        key = match[1].upper()
        value = match[2].decode(errors="replace").strip()
        number = _parse_leading_integer(value)
        if key == b"NDIME":
            if dimension or number not in (2, 3):
                raise text.error(
                    match.start(), "NDIME must be 2 or 3, and stand once: zones are not supported."
                )
            dimension = number
        elif key == b"MARKER_TAG" and value == str(number):
            marker_tag = number
            marker_name = None
        elif key == b"MARKER_TAG":
            marker_tag += 1
            marker_name = value
        elif key in (b"NPOIN", b"NELEM", b"MARKER_ELEMS"):
            fields = split_fields(text, match.end(), stop, comment_sign="%")
            if len(fields) != number or not dimension:
                raise text.error(
                    match.start(),
                    f"{len(fields):,} lines follow, which is not the count; or NDIME is missing.",
                )
            if key == b"NPOIN":
                raw_mesh.points = _read_points(fields, dimension)
            elif key == b"NELEM":
                raw_mesh.add_blocks(*_read_elements(fields, NO_GROUP))
            else:
                raw_mesh.add_blocks(*_read_elements(fields, marker_tag))
                if marker_name:
                    raw_mesh.group_names[dimension - 1, marker_tag] = marker_name
    if not len(raw_mesh.points):
        raise InputError(f"{path.name} is not an SU2 mesh: it has no points under NPOIN=.")
    return raw_mesh


def _parse_leading_integer(value: str) -> int:
    """Return the integer that a value starts with, or −1 if there is none."""
    digits = re.match(r"[0-9]{1,9}\b", value)
    return int(digits[0]) if digits else -1


def _read_points(fields: TextFields, dimension: int) -> FloatArray:
    fields.refuse_rows(fields.row_lengths < dimension, f"a point needs {dimension} coordinates.")
    return fields.reals(fields.select(ALL_ROWS, range(dimension)))


def _read_elements(fields: TextFields, tag: int) -> list[ElementBlock]:
    """Read lines of elements into a block for each type.

    Mixed shapes end up in the order of their types, not of the file. Saved surrogate models rely on
    that numbering.
    """
    vtk_types = fields.integers(fields.first_fields)
    fields.refuse_rows(
        ~np.isin(vtk_types, _LINEAR_VTK_TYPES), "this type of element is not supported."
    )
    blocks = []
    for vtk_type in np.unique(vtk_types).tolist():
        rows = np.flatnonzero(vtk_types == vtk_type)
        shape = SHAPE_BY_VTK_TYPE[vtk_type]
        corner_count = CELL_SHAPES[shape].corner_count
        is_short = fields.row_lengths[rows] <= corner_count
        fields.refuse_rows(is_short, f"a {shape} needs {corner_count} points.", rows)
        nodes = fields.integers(fields.select(rows, range(1, corner_count + 1)))
        blocks.append(ElementBlock(shape, nodes, tag))
    return blocks
