"""Gmsh's MSH files, versions 2.x, 4.0 and 4.1, as text or binary: the walk over their sections."""

import re
from dataclasses import replace

import numpy as np
from scipy import sparse

from nhcs_fem.formats.gmsh import version2, version4
from nhcs_fem.formats.gmsh.stream import BinaryStream, Corrupt, Stream, TextStream
from nhcs_fem.mesh.cell_shapes import CELL_SHAPES
from nhcs_fem.mesh.midside import reorder_to_vtk
from nhcs_fem.mesh.raw_mesh import NO_GROUP, ElementBlock, RawMesh
from nhcs_fem.utils.arrays import Array, SparseMatrix
from nhcs_fem.utils.errors import InputError
from nhcs_fem.utils.files import decode_text, wide_encoding

_OPENING = re.compile(rb"\$(\w{1,40})[ \t]*(?:\r\n|\n|\r)")
_FORMAT = re.compile(rb"\s*(\d(?:\.\d+)?)[ \t]+([01])[ \t]+([48])[ \t]*(?:\r\n|\n|\r)")
_NAME = re.compile(r'\s*([0-3])\s+(\d{1,10})\s+"?(.*?)"?\s*')
_NUMERIC = ("entities", "partitionedentities", "nodes", "parametricnodes", "elements")
# Where Gmsh lists the mid-side node of each of VTK's edges.
_MIDSIDE_COLUMNS = {
    "tetra": (4, 5, 6, 7, 9, 8),
    "pyramid": (5, 8, 10, 6, 7, 9, 11, 12),
    "wedge": (6, 9, 7, 12, 14, 13, 8, 10, 11),
    "hexahedron": (8, 11, 13, 9, 16, 18, 19, 17, 10, 12, 14, 15),
}
_ADVICE_WITHOUT_CELLS = (
    "Once a model has physical groups Gmsh saves only their elements: put the surface or volume in a physical group, "
    "mesh it in 2D or 3D, and save again."
)


def read_msh(data: bytes, name: str) -> RawMesh:
    """Parse the contents of the file `name`."""
    if wide_encoding(data):
        data = decode_text(data).encode()
    return _Reader(data).read(name)


class _Reader:
    def __init__(self, data: bytes) -> None:
        self.data = data
        self.version = 0.0
        self.binary: tuple[str, int] | None = None  # byte order and width of size_t
        self.names: dict[tuple[int, int], str] = {}
        self.physical: dict[version4.Entity, set[int]] = {}
        self.boundaries: dict[version4.Entity, set[int]] = {}
        self.classified: list[tuple[version4.Entity, Array]] = []
        self.on_entities: list[
            tuple[int, Array, Array]
        ] = []  # a dimension, nodes' tags, and an entity of each
        self.nodes: list[tuple[Array, Array]] = []
        self.blocks: list[tuple[version4.Entity | None, ElementBlock]] = []

    def read(self, name: str) -> RawMesh:
        seen, at, section = set(), 0, ""
        try:
            while opening := _OPENING.search(self.data, at):
                section = opening[1].decode()
                seen.add(section.lower().removeprefix("parametric"))
                at = self._section(section, opening.end())
            if not self.version:
                raise InputError(
                    f"{name} is not a Gmsh mesh: it has no $MeshFormat section. Save it from Gmsh as MSH 4.1."
                )
            for section in ("Nodes", "Elements"):
                if section.lower() not in seen:
                    raise Corrupt(
                        "the section is missing, so the file is cut off or the model was not meshed"
                    )
            return self._listing()
        except Corrupt as error:
            raise InputError(
                f"{name}: cannot read ${section}: {error}. Save the mesh again."
            ) from error

    def _section(self, section: str, start: int) -> int:
        """Read one section, and return where it ends."""
        key = section.lower()
        if key in _NUMERIC and not self.version:
            raise Corrupt("no $MeshFormat section stands before it")
        if key in _NUMERIC and self.binary:
            stream = BinaryStream(self.data, start, *self.binary)
            self._numbers(key, stream)
            end, after = self._closing(section, stream.offset)
            left_over = bool(self.data[stream.offset : end].strip())
        else:
            end, after = self._closing(section, start)
            left_over = self._text(key, start, end)
        if left_over:
            raise Corrupt("it holds more than its header claims")
        return after

    def _closing(self, section: str, start: int) -> tuple[int, int]:
        closing = re.compile(rb"\$(?i:End" + section.encode() + rb")").search(self.data, start)
        if not closing:
            raise Corrupt(f"$End{section} is missing, so the file is cut off")
        return closing.span()

    def _text(self, key: str, start: int, end: int) -> bool:
        if key in _NUMERIC:
            stream = TextStream(self.data[start:end], integers_only=key == "elements")
            self._numbers(key, stream)
            return len(stream.rest()) > 0
        if key == "meshformat":
            self._format(self.data[start:end])
        elif key == "physicalnames":
            self._names(self.data[start:end])
        return False

    def _format(self, body: bytes) -> None:
        header = _FORMAT.match(body)
        if not header:
            raise Corrupt("it does not give a version, a file type and a data size")
        self.version = float(header[1])
        if not (2 <= self.version < 3 or self.version in (4.0, 4.1)):
            raise Corrupt(f"version {self.version} is not supported, only 2.2, 4.0 and 4.1")
        if header[2] == b"1":
            order = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}.get(body[header.end() : header.end() + 4])
            if not order:
                raise Corrupt("the binary marker is damaged")
            self.binary = order, int(header[3])

    def _names(self, body: bytes) -> None:
        lines = [line for line in decode_text(body).split("\n") if line.strip()]
        entries = [
            entry for line in lines[1:] if len(line) < 1000 and (entry := _NAME.fullmatch(line))
        ]
        if not lines or lines[0].strip() != str(len(entries)) or len(entries) != len(lines) - 1:
            raise Corrupt('it is not a count followed by so many lines of: dimension tag "name"')
        self.names |= {(int(entry[1]), int(entry[2])): entry[3] for entry in entries if entry[3]}

    def _numbers(self, key: str, stream: Stream) -> None:
        old = self.version == 4.0
        if key.endswith("entities"):
            physical, boundaries = version4.read_entities(
                stream, old, partitioned=key != "entities"
            )
            self.physical |= physical
            self.boundaries = (
                boundaries if key == "entities" else {}
            )  # partitions cut the geometry up
        elif key == "parametricnodes":
            self.nodes.append(version2.read_parametric_nodes(stream))
        elif key == "nodes" and self.version < 4:
            self.nodes.append(version2.read_nodes(stream))
        elif key == "nodes":
            tags, points, self.classified = version4.read_nodes(stream, old)
            self.nodes.append((tags, points))
        elif self.version < 4:
            for block, entities in version2.read_elements(stream):
                self.blocks.append((None, block))
                if (dim := CELL_SHAPES[block.shape].dim) < 3:
                    self.on_entities.append(
                        (dim, block.nodes.ravel(), entities.repeat(block.nodes.shape[1]))
                    )
        else:
            self.blocks += version4.read_elements(stream, old)

    def _listing(self) -> RawMesh:
        tags, points = (np.concatenate(column) for column in zip(*self.nodes, strict=True))
        # Vertices are ordered by tag, so that a mesh is the same in whichever version it is saved.
        known, first, instance = np.unique(tags, return_index=True, return_inverse=True)
        if not np.array_equal(points[first][instance], points, equal_nan=True):
            raise Corrupt("two nodes at different places have the same tag")
        consecutive = len(known) > 0 and int(known[-1]) - int(known[0]) == len(known) - 1
        blocks = []
        for entity, block in self.blocks:
            rows = block.nodes - known[0] if consecutive else np.searchsorted(known, block.nodes)
            if rows.size and not (
                len(known) and (known.take(rows, mode="clip") == block.nodes).all()
            ):
                raise Corrupt("an element refers to a node that is not in $Nodes")
            rows = reorder_to_vtk(block.shape, rows, _MIDSIDE_COLUMNS)
            groups = sorted(self.physical.get(entity, ())) or [NO_GROUP] if entity else [block.tags]
            blocks += [replace(block, nodes=rows, tags=group) for group in groups]
        listing = RawMesh(
            points[first], blocks, self.names, advice_without_cells=_ADVICE_WITHOUT_CELLS
        )
        dim = max((CELL_SHAPES[block.shape].dim for block in blocks), default=0) - 1
        if (entities := self._entities(dim, known)) is not None:
            listing.entities[dim] = entities
        return listing

    def _entities(self, dim: int, known: Array) -> SparseMatrix | None:
        """Which entities of one dimension each node lies on."""
        closures = version4.closures(self.classified, self.boundaries)
        every = self.on_entities + [
            (own, tags, np.full(len(tags), tag)) for (own, tag), tags in closures
        ]
        if not (pairs := [(tags, entities) for own, tags, entities in every if own == dim]):
            return None
        tags, entities = map(np.concatenate, zip(*pairs, strict=True))
        tags, (values, columns) = (
            tags[entities > 0],
            np.unique(entities[entities > 0], return_inverse=True),
        )
        places = np.searchsorted(known, tags), columns
        return sparse.csr_array(
            (np.ones(len(tags), dtype=bool), places), (len(known), len(values) + 1)
        )
