"""Wavefront OBJ: polygons and lines, grouped by the g, o and usemtl lines above them."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from nhcs_fem.formats.fields import Fields
from nhcs_fem.formats.text import Text
from nhcs_fem.formats.vtk import polygon_blocks
from nhcs_fem.mesh.raw_mesh import ElementBlock, NamedSet, RawMesh
from nhcs_fem.utils.arrays import Array


def read_obj(path: Path) -> RawMesh:
    """Read the vertices, faces and lines. Normals and textures are passed over."""
    text = Text(path)
    fields = Fields.split(text, remark="#")
    kinds = fields.words(fields.starts[:-1])
    fields.refuse(
        np.isin(kinds, [b"surf", b"call"]),
        "free-form surfaces and call are not supported. Export polygons.",
    )
    vertices, faces, lines = (np.flatnonzero(kinds == kind) for kind in (b"v", b"f", b"l"))
    fields.refuse(fields.counts[vertices] < 3, "a vertex needs its coordinates.", vertices)
    fields.refuse(fields.counts[faces] < 4, "a face needs three vertices.", faces)
    listing = RawMesh(fields.reals(fields.table(vertices, range(1, 4))))
    # In 3/5/7 only the first number is the vertex's.
    slashes, spans = (
        np.append(np.flatnonzero(text.codes == ord("/")), len(text.codes)),
        fields.spans.copy(),
    )
    spans[:, 1] = np.minimum(spans[:, 1], slashes[np.searchsorted(slashes, spans[:, 0])])

    def corners(rows: Array) -> tuple[Array, Array]:
        numbers = replace(fields, spans=spans).integers(fields.of(rows, 1))
        row_of = np.repeat(rows, fields.counts[rows] - 1)
        nodes = np.where(numbers < 0, np.searchsorted(vertices, row_of) + numbers, numbers - 1)
        fields.refuse(
            (nodes < 0) | (nodes >= len(vertices)),
            "it refers to a vertex that is not defined.",
            row_of,
        )
        return nodes, row_of

    listing.add_blocks(
        *polygon_blocks(
            listing.points, corners(faces)[0], fields.counts[faces] - 1, faces, path.name
        )
    )
    nodes, row_of = corners(lines)
    joined = np.diff(row_of) == 0
    listing.add_blocks(
        ElementBlock(
            "line",
            np.column_stack([nodes[:-1], nodes[1:]])[joined],
            file_positions=row_of[1:][joined],
        )
    )
    line_of = np.concatenate(
        [block.file_positions for block in listing.blocks if block.file_positions is not None]
    )
    order, members = np.argsort(line_of, kind="stable"), dict[str, list[Array]]()
    for kind in (b"g", b"o", b"usemtl"):
        rows = np.flatnonzero(kinds == kind)
        for row, own in zip(
            rows, np.split(order, np.searchsorted(line_of[order], rows))[1:], strict=True
        ):
            words = [
                word.decode(errors="replace")
                for word in fields.words(fields.of(np.array([row]), 1)).tolist()
            ]
            for name in words if kind == b"g" else [" ".join(words)] * bool(words):
                members.setdefault(name, []).append(own)
    listing.sets += [NamedSet(name, np.concatenate(parts)) for name, parts in members.items()]
    return listing
