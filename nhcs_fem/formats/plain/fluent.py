"""Reading ANSYS Fluent meshes, whose zones become groups.

A file consists of sections in parentheses, each of which starts with an index. Those that hold the
mesh each define a *zone*: a range of nodes, cells or faces. Their numbers are hexadecimal.

    (10 (zone first last type dimension) (x y z ...))           nodes
    (12 (zone first last type cell_type))                       cells
    (13 (zone first last type face_type) (n1 n2 c1 c2 ...))     faces
    (45 (zone kind name) ())                                    a name; this zone number is decimal

Zone 0 only declares a total. An index with 20 or 30 before it marks a binary section, with numbers
of 4 or 8 bytes. Nodes and cells count from 1.

Cells do not list their nodes. Instead, each face lists its nodes and the two cells beside it, with
0 for the outside. This reader splits each face into simplices, and joins those to their cell's
lowest-numbered node, so cells must be convex. meshio writes a variant in which the cell sections
do list their nodes, and that is read too.
"""

import re
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nhcs_fem.formats.fields import ALL_ROWS, TextFields, split_fields
from nhcs_fem.formats.text import SourceText
from nhcs_fem.mesh.cell_shapes import CELL_SHAPES
from nhcs_fem.mesh.raw_mesh import NO_GROUP, ElementBlock, RawMesh
from nhcs_fem.mesh.simplices import concatenate_ranges
from nhcs_fem.utils.arrays import Array, FloatArray, IndexArray
from nhcs_fem.utils.errors import InputError

# Sections 58 and 59 hold the trees of cells and faces of a mesh with hanging nodes.
_SECTION_HEADER = re.compile(
    rb"\(\s*(?P<binary>[23]0)?(?P<index>10|12|13|58|59)\s*"
    rb"\((?P<numbers>(?:\s*[0-9a-fA-F]{1,10}\b){2,5})\s*\)\s*(?P<body>\()?"
)
_ZONE_NAME = re.compile(rb"\(\s*(?:39|45)\s*\(\s*(\d{1,9})\s+\S+\s+([^\s()]+)")

_NODE_SECTION = 10
_CELL_SECTION = 12
_FACE_SECTION = 13
_INTERIOR_ZONE_TYPE = 2
# In a zone of mixed or polygonal faces, each line starts with its number of nodes. Any other face
# type is that number.
_VARIABLE_FACE_TYPES = (0, 5)
_SHAPE_BY_CELL_TYPE = {
    1: "triangle",
    2: "tetra",
    3: "quad",
    4: "hexahedron",
    5: "pyramid",
    6: "wedge",
}
_SIMPLEX_BY_DIMENSION = {1: "line", 2: "triangle", 3: "tetra"}
_HEXADECIMAL = 16


class _Zone(NamedTuple):
    """A section of nodes, cells or faces, which are numbered from `first` to `last`."""

    section: int
    tag: int
    first: int
    last: int
    zone_type: int
    element_type: int  # For nodes, this is their dimension.
    body: TextFields | Array | None = None  # It is an array if the section is binary.

    @property
    def size(self) -> int:
        return self.last - self.first + 1

    @property
    def row_length(self) -> int:
        """How many coordinates a node has, or corners a cell, or 0 if the header does not say."""
        if self.section == _NODE_SECTION:
            return self.element_type
        if self.element_type in _SHAPE_BY_CELL_TYPE:
            return CELL_SHAPES[_SHAPE_BY_CELL_TYPE[self.element_type]].corner_count
        return 0


class _Facets(NamedTuple):
    """The simplices that the faces of a zone are split into."""

    nodes: IndexArray  # (facets, dimension), counted from 0
    adjacent_cells: IndexArray  # (facets, 2), counted from 1, with 0 for the outside
    tag: int


def read_fluent(path: Path) -> RawMesh:
    """Read a Fluent mesh, whose cells must be convex."""
    text = SourceText(path, binary_marker=b"End of Binary Section")
    zones = list(_read_zones(text))
    node_zones = [zone for zone in zones if zone.section == _NODE_SECTION]
    cell_zones = [zone for zone in zones if zone.section == _CELL_SECTION]
    face_zones = [zone for zone in zones if zone.section == _FACE_SECTION]

    node_zones.sort(key=lambda zone: zone.first)
    has_gap = any(zone.last + 1 != following.first for zone, following in pairwise(node_zones))
    if not node_zones or has_gap:
        raise InputError(f"{path.name} is not a complete ANSYS Fluent mesh: nodes are missing.")
    raw_mesh = RawMesh(np.concatenate([_read_points(zone) for zone in node_zones]))
    first_node = node_zones[0].first

    listed_zones = [zone for zone in cell_zones if zone.body is not None]
    if listed_zones:
        raw_mesh.add_blocks(*(_read_listed_cells(zone, first_node) for zone in listed_zones))
        return raw_mesh

    zone_facets = [_read_facets(zone) for zone in face_zones]
    dimensions = {facets.nodes.shape[1] for facets in zone_facets}
    if first_node != 1 or len(dimensions) != 1:
        raise InputError(f"{path.name} is not a complete ANSYS Fluent mesh: faces are missing.")
    (dimension,) = dimensions
    raw_mesh.add_blocks(_build_cells(zone_facets, cell_zones, path.name))
    facet_shape = _SIMPLEX_BY_DIMENSION[dimension - 1]
    for facets in zone_facets:
        if facets.tag != NO_GROUP:
            raw_mesh.add_blocks(ElementBlock(facet_shape, facets.nodes, facets.tag))

    dim_by_tag = {zone.tag: dimension for zone in cell_zones}
    dim_by_tag |= {facets.tag: dimension - 1 for facets in zone_facets}
    for digits, name in _ZONE_NAME.findall(text.data):
        tag = int(digits)
        if tag in dim_by_tag:
            raw_mesh.group_names[dim_by_tag[tag], tag] = name.decode(errors="replace")
    return raw_mesh


def _read_zones(text: SourceText) -> Iterator[_Zone]:
    """Yield each section of nodes, cells or faces, but not the declarations of their totals."""
    header = _SECTION_HEADER.search(text.data)
    while header:
        zone = _parse_header(text, header)
        body, body_end = _read_body(text, header, zone)
        if zone.tag != 0:
            if body is None:
                is_complete = zone.section == _CELL_SECTION
            else:
                is_complete = 0 < len(body) == zone.size
            if not is_complete:
                raise text.error(
                    header.start(), "this zone does not have one line for each of its members."
                )
            yield zone._replace(body=body)
        header = _SECTION_HEADER.search(text.data, body_end)


def _parse_header(text: SourceText, header: re.Match[bytes]) -> _Zone:
    """Make a zone without its body. The numbers that a header leaves out are zero."""
    section = int(header["index"])
    unsupported = "this section of an ANSYS Fluent mesh is not supported."
    if section > _FACE_SECTION:
        raise text.error(header.start(), f"{unsupported} Mesh it without hanging nodes.")
    if section == _FACE_SECTION and header["binary"]:
        raise text.error(header.start(), f"{unsupported} Write the mesh as ASCII.")
    numbers = [int(digits, _HEXADECIMAL) for digits in header["numbers"].split()]
    tag, first, last, zone_type, element_type = [*numbers, 0, 0, 0][:5]
    return _Zone(section, tag, first, last, zone_type, element_type)


def _read_body(
    text: SourceText, header: re.Match[bytes], zone: _Zone
) -> tuple[TextFields | Array | None, int]:
    """Return the data of a section, if it has any that are needed, and the offset of their end."""
    start = header.end()
    # The body of a zone of mixed cells only lists their types.
    if not header["body"] or (zone.section == _CELL_SECTION and not zone.row_length):
        return None, start
    if not header["binary"] or not zone.row_length:
        stop = max(text.data.find(b")", start), start)
        return split_fields(text, start, stop), stop

    kind = "f" if zone.section == _NODE_SECTION else "i"
    item_bytes = 4 if header["binary"] == b"20" else 8
    if text.data.startswith(b"\n", start):
        start += 1
    item_count = zone.size * zone.row_length
    if not 0 < item_count * item_bytes <= len(text.data) - start:
        raise text.error(header.start(), "this zone is cut off.")
    values = np.frombuffer(text.data, f"<{kind}{item_bytes}", item_count, start)
    return values.reshape(zone.size, zone.row_length), start + values.nbytes


def _read_points(zone: _Zone) -> FloatArray:
    """Return the coordinates (nodes, 3) of a zone of nodes."""
    body = zone.body
    assert body is not None
    if isinstance(body, TextFields):
        body.refuse_rows(body.row_lengths < 2, "a node needs its coordinates.")
        return body.reals(body.select(ALL_ROWS, range(3)))
    missing_axes = max(3 - body.shape[1], 0)
    return np.pad(body[:, :3], ((0, 0), (0, missing_axes)))


def _read_listed_cells(zone: _Zone, first_node: int) -> ElementBlock:
    """Read a zone of cells that list their nodes, as meshio writes them."""
    body = zone.body
    if isinstance(body, TextFields):
        corner_count = zone.row_length
        body.refuse_rows(
            body.row_lengths != corner_count, f"a cell of this zone has {corner_count} nodes."
        )
        node_numbers = body.integers(body.select(ALL_ROWS, range(corner_count)), _HEXADECIMAL)
    else:
        node_numbers = np.asarray(body, dtype=np.int64)
    return ElementBlock(_SHAPE_BY_CELL_TYPE[zone.element_type], node_numbers - first_node)


def _read_facets(zone: _Zone) -> _Facets:
    """Read a zone of faces, and split any polygons into triangles."""
    fields = zone.body
    assert isinstance(fields, TextFields)
    numbers = fields.integers(np.arange(fields.field_count), _HEXADECIMAL)
    if zone.element_type in _VARIABLE_FACE_TYPES:
        stated_counts = numbers[fields.first_fields]
        node_starts = fields.first_fields + 1
    else:
        stated_counts = np.asarray(zone.element_type)
        node_starts = fields.first_fields
    cell_starts = fields.row_starts[1:] - 2  # A line's last two fields are the cells.
    node_counts = cell_starts - node_starts
    is_edge = node_counts == 2
    fields.refuse_rows(
        (node_counts != stated_counts) | (node_counts < 2) | (is_edge != is_edge[0]),
        "a face is its nodes, then two cells.",
    )

    adjacent_cells = numbers[cell_starts[:, None] + np.arange(2)]
    tag = NO_GROUP if zone.zone_type == _INTERIOR_ZONE_TYPE else zone.tag
    if is_edge[0]:
        return _Facets(numbers[node_starts[:, None] + np.arange(2)] - 1, adjacent_cells, tag)
    triangles, face_of_triangle = _split_into_fans(numbers, node_starts, node_counts)
    return _Facets(triangles - 1, adjacent_cells[face_of_triangle], tag)


def _split_into_fans(
    numbers: IndexArray, starts: IndexArray, counts: IndexArray
) -> tuple[IndexArray, IndexArray]:
    """Split each polygon into a fan of triangles about its lowest-numbered node.

    Polygon i has the nodes `numbers[starts[i]:][:counts[i]]`. The result is the triangles' nodes
    (triangles, 3), and the polygon that each came from.
    """
    polygons = np.arange(len(counts))
    places = concatenate_ranges(starts, counts)
    sorted_places = places[np.lexsort((numbers[places], np.repeat(polygons, counts)))]
    lowest_corner = sorted_places[np.cumsum(counts) - counts] - starts

    # Triangle k = 1, 2, ... of a fan has the corners 0, k and k + 1, counted from the lowest.
    polygon = np.repeat(polygons, counts - 2)
    k = concatenate_ranges(np.ones_like(counts), counts - 2)
    steps = np.column_stack([np.zeros_like(k), k, k + 1])
    corners = (lowest_corner[polygon, None] + steps) % counts[polygon, None]
    return numbers[starts[polygon, None] + corners], polygon


def _build_cells(
    zone_facets: list[_Facets], cell_zones: list[_Zone], file_name: str
) -> ElementBlock:
    """Fill each cell with simplices that join its lowest node, the apex, to its other facets."""
    # List each facet once for each cell beside it.
    facet_nodes = np.repeat(np.concatenate([facets.nodes for facets in zone_facets]), 2, axis=0)
    adjacent_cells = np.concatenate([facets.adjacent_cells for facets in zone_facets]).ravel()
    is_inside = adjacent_cells > 0
    facet_nodes = facet_nodes[is_inside]
    cell_numbers, cell_of_facet = np.unique(adjacent_cells[is_inside], return_inverse=True)
    dimension = facet_nodes.shape[1]
    if len(cell_numbers) and np.bincount(cell_of_facet).min() <= dimension:
        raise InputError(
            f"{file_name} is not a complete ANSYS Fluent mesh: a cell lacks some of its faces."
        )

    apexes = np.full(len(cell_numbers), np.iinfo(np.int64).max)
    np.minimum.at(apexes, cell_of_facet, facet_nodes.min(axis=1))
    tags = np.full(len(cell_numbers), NO_GROUP)
    for zone in cell_zones:
        start = np.searchsorted(cell_numbers, zone.first)
        stop = np.searchsorted(cell_numbers, zone.last, "right")
        tags[start:stop] = zone.tag

    # The facets that do not touch the apex are the simplices' bases.
    bases = np.flatnonzero((facet_nodes != apexes[cell_of_facet, None]).all(axis=1))
    bases = bases[np.argsort(cell_of_facet[bases], kind="stable")]
    cells = cell_of_facet[bases]
    simplices = np.column_stack([apexes[cells], facet_nodes[bases]])
    return ElementBlock(_SIMPLEX_BY_DIMENSION[dimension], simplices, tags[cells])
