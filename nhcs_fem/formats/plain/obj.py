"""Reading Wavefront OBJ files, which describe surfaces as polygons.

The first word of each line says what the line is:

    v 0.0 1.0 0.0       a vertex
    f 1 2/5/7 -1        a face, by its vertices
    l 1 2 3             a polyline
    g top lid           the faces and lines below are in these groups, up to the next g
    o name              the same for an object, whose name may have spaces
    usemtl name         the same for a material

Vertices count from 1, and a negative number counts back from the latest vertex. The numbers after a
slash refer to texture coordinates and normals, which are ignored. A comment starts with #.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

from nhcs_fem.formats.element_blocks import gather_file_positions, make_polygon_blocks
from nhcs_fem.formats.fields import TextFields, split_fields
from nhcs_fem.formats.text import SourceText
from nhcs_fem.mesh.raw_mesh import ElementBlock, NamedSet, RawMesh
from nhcs_fem.utils.arrays import Array, IndexArray


def read_obj(path: Path) -> RawMesh:
    """Read the vertices, faces and polylines. Groups, objects and materials become sets."""
    fields = split_fields(SourceText(path), comment_sign="#")
    keywords = fields.words(fields.first_fields)
    fields.refuse_rows(
        np.isin(keywords, [b"surf", b"call"]),
        "free-form surfaces and call are not supported. Export polygons.",
    )
    vertex_rows = np.flatnonzero(keywords == b"v")
    face_rows = np.flatnonzero(keywords == b"f")
    polyline_rows = np.flatnonzero(keywords == b"l")
    coordinate_counts = fields.row_lengths[vertex_rows] - 1
    corner_counts = fields.row_lengths[face_rows] - 1
    fields.refuse_rows(coordinate_counts < 2, "a vertex needs its coordinates.", vertex_rows)
    fields.refuse_rows(corner_counts < 3, "a face needs three vertices.", face_rows)
    raw_mesh = RawMesh(fields.reals(fields.select(vertex_rows, range(1, 4))))

    # An element's position in the file is its row.
    vertex_numbers = _cut_at_slashes(fields)
    corners, _ = _read_vertex_lists(vertex_numbers, face_rows, vertex_rows)
    raw_mesh.add_blocks(
        *make_polygon_blocks(raw_mesh.points, corners, corner_counts, face_rows, path.name)
    )
    raw_mesh.add_blocks(_read_segments(vertex_numbers, polyline_rows, vertex_rows))
    raw_mesh.sets += _read_sets(fields, keywords, gather_file_positions(raw_mesh.blocks))
    return raw_mesh


def _cut_at_slashes(fields: TextFields) -> TextFields:
    """Return the same fields, each of which ends at its first slash."""
    codes = fields.text.codes
    slashes = np.append(np.flatnonzero(codes == ord("/")), len(codes))
    spans = fields.spans.copy()
    next_slashes = slashes[np.searchsorted(slashes, spans[:, 0])]
    spans[:, 1] = np.minimum(spans[:, 1], next_slashes)
    return replace(fields, spans=spans)


def _read_vertex_lists(
    fields: TextFields, rows: IndexArray, vertex_rows: IndexArray
) -> tuple[IndexArray, IndexArray]:
    """Return the indices of all the vertices that some rows list, and the row that lists each."""
    numbers = fields.integers(fields.select_all(rows, skip=1))
    listing_rows = np.repeat(rows, fields.row_lengths[rows] - 1)
    vertices_so_far = np.searchsorted(vertex_rows, listing_rows)
    vertices = np.where(numbers < 0, vertices_so_far + numbers, numbers - 1)
    is_undefined = (vertices < 0) | (vertices >= len(vertex_rows))
    fields.refuse_rows(is_undefined, "it refers to a vertex that is not defined.", listing_rows)
    return vertices, listing_rows


def _read_segments(
    fields: TextFields, polyline_rows: IndexArray, vertex_rows: IndexArray
) -> ElementBlock:
    """Cut the polylines into their segments."""
    vertices, listing_rows = _read_vertex_lists(fields, polyline_rows, vertex_rows)
    is_same_polyline = np.diff(listing_rows) == 0
    segments = np.column_stack([vertices[:-1], vertices[1:]])[is_same_polyline]
    return ElementBlock("line", segments, file_positions=listing_rows[1:][is_same_polyline])


def _read_sets(fields: TextFields, keywords: Array, element_rows: IndexArray) -> list[NamedSet]:
    """Make a set for each name on a `g`, `o` or `usemtl` line.

    Such a line applies to the elements below it, up to the next line with the same keyword.
    """
    elements_in_file_order = np.argsort(element_rows, kind="stable")
    members_by_name: dict[str, list[IndexArray]] = {}
    for keyword in (b"g", b"o", b"usemtl"):
        rows = np.flatnonzero(keywords == keyword)
        cuts = np.searchsorted(element_rows[elements_in_file_order], rows)
        elements_below = np.split(elements_in_file_order, cuts)[1:]
        for row, elements in zip(rows, elements_below, strict=True):
            words = fields.words(fields.select_all(np.array([row]), skip=1)).tolist()
            names = [word.decode(errors="replace") for word in words]
            if names and keyword != b"g":
                names = [" ".join(names)]
            for name in names:
                members_by_name.setdefault(name, []).append(elements)
    return [NamedSet(name, np.concatenate(members)) for name, members in members_by_name.items()]
