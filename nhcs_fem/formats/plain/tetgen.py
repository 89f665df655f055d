"""Reading the meshes of TetGen (3D) and Triangle (2D), which are sets of files with one stem.

Each file has a header line, which starts with the number of lines below it:

    suffix        header                                    each line
    .node         count dimension attributes has_markers    number x y [z] attributes... [marker]
    .ele          count nodes_per_cell attributes           number nodes... attributes...
    .face, .edge  count has_markers                         number nodes... [marker]

The last two are optional. A cell's first attribute is its region. Regions and non-zero markers
become groups. A comment starts with #.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from nhcs_fem.formats.fields import TextFields, split_fields
from nhcs_fem.formats.numbering import Numbering
from nhcs_fem.formats.regions import can_be_tags
from nhcs_fem.formats.text import SourceText
from nhcs_fem.mesh.cell_shapes import CELL_SHAPES
from nhcs_fem.mesh.raw_mesh import NO_GROUP, ElementBlock, RawMesh
from nhcs_fem.utils.arrays import IndexArray
from nhcs_fem.utils.errors import InputError

# For a dimension and a number of nodes, this gives the cell's shape, and the places in its list of
# nodes of the corners and then of the mid-side nodes in VTK's order.
_CELL_LAYOUTS = {
    (2, 3): ("triangle", (0, 1, 2)),
    (2, 6): ("triangle", (0, 1, 2, 5, 3, 4)),
    (3, 4): ("tetra", (0, 1, 2, 3)),
    (3, 10): ("tetra", (0, 1, 2, 3, 6, 7, 9, 5, 8, 4)),
}
# For each dimension, the files that can have markers, with the shape of their elements.
_MARKER_FILES = {2: {".edge": "line"}, 3: {".face": "triangle", ".edge": "line"}}
_MIDSIDE_NODE_COUNTS = {"line": 1, "triangle": 3}
_BELOW_HEADER = slice(1, None)


def read_tetgen(path: Path) -> RawMesh:
    """Read a mesh, given the path of its .node or its .ele file."""
    fields, header = _read_table(path.with_suffix(".node"))
    _, dimension, attribute_count, has_markers = header
    if dimension not in (2, 3) or attribute_count < 0:
        raise fields.row_error(0, "the dimension must be 2 or 3.")
    raw_mesh = RawMesh(fields.reals(_select_columns(fields, range(1, dimension + 1))))
    node_numbers = fields.integer_column(_BELOW_HEADER, 0)
    numbering = Numbering(fields.text, "node", node_numbers, fields.row_offsets[_BELOW_HEADER])
    node_markers: IndexArray = np.empty(0, np.int64)
    if has_markers:
        marker_column = 1 + dimension + attribute_count
        node_markers = fields.integers(_select_columns(fields, [marker_column]))[:, 0]

    cells = _read_cells(path.with_suffix(".ele"), dimension, numbering)
    raw_mesh.add_blocks(cells)
    # TetGen's ten-node meshes list mid-side nodes in .face and .edge too. Triangle's do not.
    has_midside_nodes = cells.nodes.shape[1] == 10
    for suffix, shape in _MARKER_FILES[dimension].items():
        marker_path = path.with_suffix(suffix)
        if marker_path.is_file():
            raw_mesh.add_blocks(*_read_marked(marker_path, shape, has_midside_nodes, numbering))
    raw_mesh.add_marked_nodes(node_markers)
    return raw_mesh


def _read_cells(path: Path, dimension: int, numbering: Numbering) -> ElementBlock:
    """Read an .ele file. The first attribute gives the tags, if it is always a whole number."""
    fields, header = _read_table(path)
    _, node_count, attribute_count, _ = header
    if (dimension, node_count) not in _CELL_LAYOUTS:
        raise fields.row_error(0, f"cells of {node_count} nodes are not supported in {dimension}D.")
    shape, node_order = _CELL_LAYOUTS[dimension, node_count]
    node_numbers = fields.integers(_select_columns(fields, [1 + place for place in node_order]))
    nodes = numbering.require(node_numbers, fields.row_offsets[_BELOW_HEADER])
    if attribute_count:
        regions = np.abs(fields.reals(_select_columns(fields, [1 + node_count]))[:, 0])
        if can_be_tags(regions):
            return ElementBlock(shape, nodes, regions.astype(np.int64))
    return ElementBlock(shape, nodes)


def _read_marked(
    path: Path, shape: str, has_midside_nodes: bool, numbering: Numbering
) -> list[ElementBlock]:
    """Read a .face or .edge file as one block, or as none if it has no markers."""
    fields, header = _read_table(path)
    _, has_markers, _, _ = header
    if not has_markers:
        return []
    corner_count = CELL_SHAPES[shape].corner_count
    marker_column = 1 + corner_count
    if has_midside_nodes:
        marker_column += _MIDSIDE_NODE_COUNTS[shape]
    table = fields.integers(_select_columns(fields, [*range(1, corner_count + 1), marker_column]))
    corner_numbers = table[:, :corner_count]
    markers = table[:, corner_count]
    corners = numbering.require(corner_numbers, fields.row_offsets[_BELOW_HEADER])
    return [ElementBlock(shape, corners, tags=np.where(markers == 0, NO_GROUP, np.abs(markers)))]


def _read_table(path: Path) -> tuple[TextFields, list[int]]:
    """Return a file's fields, and the first four numbers of its header, padded with zeros."""
    fields = split_fields(SourceText(path), comment_sign="#")
    if not len(fields):
        raise InputError(f"{path.name} is empty.")
    header = fields.row_integers(0, range(4))
    line_count = len(fields) - 1
    stated_count, *_ = header
    if stated_count != line_count:
        raise fields.row_error(0, f"the count is not that of the {line_count:,} lines below.")
    return fields, header


def _select_columns(fields: TextFields, columns: Sequence[int]) -> IndexArray:
    """Select some columns of the lines below the header, all of which must have them."""
    is_short = fields.row_lengths[_BELOW_HEADER] <= max(columns)
    fields.refuse_rows(is_short, "this line has too few numbers.", _BELOW_HEADER)
    return fields.select(_BELOW_HEADER, columns)
