"""Fluent's meshes, which list faces with the cells on either side. Zones become groups."""

import re
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nhcs_fem.formats.fields import Fields
from nhcs_fem.formats.text import Text
from nhcs_fem.mesh.cell_shapes import CELL_SHAPES
from nhcs_fem.mesh.raw_mesh import NO_GROUP, ElementBlock, RawMesh
from nhcs_fem.mesh.simplices import concatenate_ranges
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.errors import InputError

_HEAD = re.compile(
    rb"\(\s*([23]0)?(10|12|13|58|59)\s*\(((?:\s*[0-9a-fA-F]{1,10}\b){2,5})\s*\)\s*(\()?"
)
_ZONE = re.compile(rb"\(\s*(?:39|45)\s*\(\s*(\d{1,9})\s+\S+\s+([^\s()]+)")
_NODES, _CELLS, _FACES = 10, 12, 13
_INTERIOR = 2
# meshio writes the same syntax, but lists each cell's nodes.
_LISTED = {1: "triangle", 2: "tetra", 3: "quad", 4: "hexahedron", 5: "pyramid", 6: "wedge"}


class _Zone(NamedTuple):
    kind: int
    tag: int
    first: int
    last: int
    role: int
    shape: int  # of nodes: their dimension
    body: Fields | Array | None  # an array if it is binary


def _zones(text: Text) -> Iterator[_Zone]:
    at = 0
    while head := _HEAD.search(text.data, at):
        kind, (tag, first, last, role, shape) = (
            int(head[2]),
            [*(int(n, 16) for n in head[3].split()), 0, 0, 0][:5],
        )
        if kind > _FACES or (kind == _FACES and head[1]):
            cause = "Write the mesh as ASCII" if kind == _FACES else "Mesh it without hanging nodes"
            raise text.error(
                head.start(), f"this section of an ANSYS Fluent mesh is not supported. {cause}."
            )
        at, count = head.end(), last - first + 1
        body: Fields | Array | None = None
        width = (
            shape
            if kind == _NODES
            else CELL_SHAPES[_LISTED[shape]].corner_count
            if shape in _LISTED
            else 0
        )
        if head[4] and head[1] and width:
            number = np.dtype(f"<{'f' if kind == _NODES else 'i'}{4 if head[1] == b'20' else 8}")
            at += text.data[at : at + 1] == b"\n"
            if not 0 < count * width * number.itemsize <= len(text.data) - at:
                raise text.error(head.start(), "this zone is cut off.")
            body = np.frombuffer(text.data, number, count * width, at).reshape(count, width)
            at += body.nbytes
        elif head[4] and (width or kind != _CELLS):
            body = Fields.split(text, at, at := max(text.data.find(b")", at), at))
        if (
            tag
            and (kind != _CELLS or body is not None)
            and (body is None or len(body) != count or not count)
        ):
            raise text.error(
                head.start(), "this zone does not have one line for each of its members."
            )
        if tag:
            yield _Zone(kind, tag, first, last, role, shape, body)


def read_fluent(path: Path) -> RawMesh:
    """Each cell becomes the cone of its faces from its lowest node, so it must be convex."""
    text = Text(path, binary_mark=b"End of Binary Section")
    zones = list(_zones(text))
    nodes = sorted((zone for zone in zones if zone.kind == _NODES), key=lambda zone: zone.first)
    if not nodes or any(zone.last + 1 != after.first for zone, after in pairwise(nodes)):
        raise InputError(f"{path.name} is no whole ANSYS Fluent mesh: nodes are missing.")
    listing = RawMesh(np.concatenate([_places(zone.body) for zone in nodes]))
    if listed := [zone for zone in zones if zone.kind == _CELLS and zone.body is not None]:
        listing.add_blocks(
            *(ElementBlock(_LISTED[zone.shape], _corners(zone) - nodes[0].first) for zone in listed)
        )
        return listing
    sheets = [
        (*_simplices(zone.body, zone.shape), NO_GROUP if zone.role == _INTERIOR else zone.tag)
        for zone in zones
        if zone.kind == _FACES and isinstance(zone.body, Fields)
    ]
    if nodes[0].first != 1 or len({faces.shape[1] for faces, _, _ in sheets}) != 1:
        raise InputError(f"{path.name} is no whole ANSYS Fluent mesh: faces are missing.")
    regions, dimension = [zone for zone in zones if zone.kind == _CELLS], sheets[0][0].shape[1]
    listing.add_blocks(_cells(sheets, regions, path.name))
    listing.add_blocks(
        *(
            ElementBlock(("line", "triangle")[dimension - 2], faces, tag)
            for faces, _, tag in sheets
            if tag != NO_GROUP
        )
    )
    dims = {zone.tag: dimension for zone in regions} | {tag: dimension - 1 for _, _, tag in sheets}
    names = {int(zone): name.decode(errors="replace") for zone, name in _ZONE.findall(text.data)}
    listing.group_names = {(dims[zone], zone): name for zone, name in names.items() if zone in dims}
    return listing


def _places(body: Any) -> Array:
    if not isinstance(body, Fields):
        return np.pad(body[:, :3], ((0, 0), (0, max(3 - body.shape[1], 0))))
    body.refuse(body.counts < 2, "a node needs its coordinates.")
    return body.reals(body.table(slice(None), range(3)))


def _corners(zone: _Zone) -> Array:
    body, corners = zone.body, CELL_SHAPES[_LISTED[zone.shape]].corner_count
    if not isinstance(body, Fields):
        return np.asarray(body, dtype=np.int64)
    body.refuse(body.counts != corners, f"a cell of this zone has {corners} nodes.")
    return body.integers(body.table(slice(None), range(corners)), 16)


def _simplices(fields: Fields, shape: int) -> tuple[Array, Array]:
    """A zone's faces, as fans from their lowest nodes; and the two cells beside each piece, 0 for none."""
    counted = shape in (0, 5)  # mixed or polygonal: each line starts with its count
    counts, starts = fields.counts - 2 - counted, fields.starts[:-1] + counted
    words = fields.integers(np.arange(fields.starts[-1]), 16)
    stated = words[fields.starts[:-1]] if counted else shape
    fields.refuse(
        (counts != stated) | (counts < 2) | ((counts == 2) != (counts[0] == 2)),
        "a face is its nodes, then two cells.",
    )
    beside = words[fields.starts[1:, None] - [2, 1]]
    if counts[0] == 2:
        return words[starts[:, None] + [0, 1]] - 1, beside
    every, face_of = concatenate_ranges(starts, counts), np.repeat(np.arange(len(counts)), counts)
    lowest = every[np.lexsort((words[every], face_of))][np.cumsum(counts) - counts] - starts
    face = np.repeat(np.arange(len(counts)), counts - 2)
    turns = concatenate_ranges(np.ones_like(counts), counts - 2)[:, None] * [0, 1, 1] + [0, 0, 1]
    return words[
        starts[face, None] + (lowest[face, None] + turns) % counts[face, None]
    ] - 1, beside[face]


def _cells(sheets: list[tuple[Array, Array, int]], zones: list[_Zone], name: str) -> ElementBlock:
    faces = np.repeat(np.concatenate([faces for faces, _, _ in sheets]), 2, axis=0)
    cell = np.concatenate([beside for _, beside, _ in sheets]).ravel()
    faces, (numbers, cell) = faces[cell > 0], np.unique(cell[cell > 0], return_inverse=True)
    if len(numbers) and np.bincount(cell).min() <= faces.shape[1]:
        raise InputError(f"{name} is no whole Fluent mesh: a cell lacks some of its faces.")
    apex, tags = np.full(len(numbers), 2**62), np.full(len(numbers), NO_GROUP)
    np.minimum.at(apex, cell, faces.min(axis=1))
    for zone in zones:
        tags[
            np.searchsorted(numbers, zone.first) : np.searchsorted(numbers, zone.last, "right")
        ] = zone.tag
    far = np.flatnonzero((faces != apex[cell, None]).all(axis=1))
    far = far[np.argsort(cell[far], kind="stable")]
    shape = ("triangle", "tetra")[faces.shape[1] - 2]
    return ElementBlock(shape, np.column_stack([apex[cell[far]], faces[far]]), tags[cell[far]])
