"""Reading a Gmsh MSH file, section by section.

A file is a sequence of sections, each of which runs from a line `$Name` to a line `$EndName`:

    $MeshFormat
    4.1 0 8             the version, 0 for text or 1 for binary, and the bytes in a size_t
    $EndMeshFormat
    $PhysicalNames
    1                   the number of names
    2 5 "plate"         a physical group's dimension, tag and name
    $EndPhysicalNames

Then come $Entities (in version 4), $Nodes and $Elements, whose layouts `version2.py` and
`version4.py` describe. Only those are binary in a binary file. Other sections are skipped.

A *tag* is Gmsh's word for a number that identifies something. An *entity* is a point, curve,
surface or volume of the geometry. A *physical group* is a set of entities that the user has
marked, and it becomes a group of the mesh.
"""

import re
from typing import NamedTuple

from nhcs_fem.formats.gmsh import version2, version4
from nhcs_fem.formats.gmsh.contents import MshContents
from nhcs_fem.formats.gmsh.stream import BinaryStream, CorruptSectionError, NumberStream, TextStream
from nhcs_fem.mesh.raw_mesh import RawMesh
from nhcs_fem.utils.errors import InputError
from nhcs_fem.utils.files import decode_text, detect_wide_encoding

_SECTION_START = re.compile(rb"\$(\w{1,40})[ \t]*(?:\r\n|\n|\r)")
_FORMAT_LINE = re.compile(rb"\s*(\d(?:\.\d+)?)[ \t]+([01])[ \t]+([48])[ \t]*(?:\r\n|\n|\r)")
_PHYSICAL_NAME_LINE = re.compile(r'\s*([0-3])\s+(\d{1,10})\s+"?(.*?)"?\s*')
# A longer line is not tried against that pattern, which could take too long.
_MAX_NAME_LINE_LENGTH = 1000
_NUMERIC_SECTIONS = ("entities", "partitionedentities", "nodes", "parametricnodes", "elements")
# A binary file has the integer 1 after its format line, which shows the byte order.
_BYTE_ORDERS = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}


def read_msh(data: bytes, file_name: str) -> RawMesh:
    """Parse the contents of an MSH file. Messages call it `file_name`."""
    if detect_wide_encoding(data):
        data = decode_text(data).encode()
    return _SectionReader(data).read(file_name)


class _BinaryFormat(NamedTuple):
    byte_order: str
    size_bytes: int


class _SectionReader:
    """Walks through the sections of one file, and collects their contents."""

    def __init__(self, data: bytes) -> None:
        self._data = data
        self._version = 0.0  # until $MeshFormat has been read
        self._binary_format: _BinaryFormat | None = None
        self._contents = MshContents()

    def read(self, file_name: str) -> RawMesh:
        """Read all the sections, and build the mesh."""
        sections_read = set()
        section = ""  # A message names the section that was last looked at.
        try:
            opening = _SECTION_START.search(self._data)
            while opening:
                section = opening[1].decode()
                sections_read.add(section.lower().removeprefix("parametric"))
                section_end = self._read_section(section, opening.end())
                opening = _SECTION_START.search(self._data, section_end)
            if not self._version:
                raise InputError(
                    f"{file_name} is not a Gmsh mesh: it has no $MeshFormat section. "
                    "Save it from Gmsh as MSH 4.1."
                )
            for section in ("Nodes", "Elements"):
                if section.lower() not in sections_read:
                    raise CorruptSectionError(
                        "the section is missing, so the file is cut off or the model was not meshed"
                    )
            return self._contents.to_raw_mesh()
        except CorruptSectionError as error:
            raise InputError(
                f"{file_name}: cannot read ${section}: {error}. Save the mesh again."
            ) from error

    def _read_section(self, section: str, start: int) -> int:
        """Read the section whose body starts at the offset `start`, and return where it ends."""
        key = section.lower()
        if key in _NUMERIC_SECTIONS:
            return self._read_numeric_section(section, start)
        closing = self._find_closing(section, start)
        if key == "meshformat":
            self._read_format(self._data[start : closing.start()])
        elif key == "physicalnames":
            self._read_physical_names(self._data[start : closing.start()])
        return closing.end()

    def _read_numeric_section(self, section: str, start: int) -> int:
        if not self._version:
            raise CorruptSectionError("no $MeshFormat section stands before it")
        key = section.lower()
        if self._binary_format:
            # Binary data could contain the closing line by chance, so they are read first.
            binary_stream = BinaryStream(self._data, start, *self._binary_format)
            self._read_numbers(key, binary_stream)
            closing = self._find_closing(section, binary_stream.offset)
            unread_count = len(self._data[binary_stream.offset : closing.start()].strip())
        else:
            closing = self._find_closing(section, start)
            text_stream = TextStream(
                self._data[start : closing.start()], integers_only=key == "elements"
            )
            self._read_numbers(key, text_stream)
            unread_count = len(text_stream.peek_words())
        if unread_count > 0:
            raise CorruptSectionError("it holds more than its header claims")
        return closing.end()

    def _find_closing(self, section: str, start: int) -> re.Match[bytes]:
        closing = re.compile(rb"\$(?i:End" + section.encode() + rb")").search(self._data, start)
        if not closing:
            raise CorruptSectionError(f"$End{section} is missing, so the file is cut off")
        return closing

    def _read_format(self, body: bytes) -> None:
        header = _FORMAT_LINE.match(body)
        if not header:
            raise CorruptSectionError("it does not give a version, a file type and a data size")
        version, file_type, size_bytes = header.groups()
        self._version = float(version)
        if not (2 <= self._version < 3 or self._version in (4.0, 4.1)):
            raise CorruptSectionError(
                f"version {self._version} is not supported, only 2.2, 4.0 and 4.1"
            )
        if file_type == b"1":
            marker = body[header.end() : header.end() + 4]
            if marker not in _BYTE_ORDERS:
                raise CorruptSectionError("the binary marker is damaged")
            self._binary_format = _BinaryFormat(_BYTE_ORDERS[marker], int(size_bytes))

    def _read_physical_names(self, body: bytes) -> None:
        malformed = 'it is not a count followed by that many lines of: dimension tag "name"'
        lines = [line for line in decode_text(body).split("\n") if line.strip()]
        if not lines or lines[0].strip() != str(len(lines) - 1):
            raise CorruptSectionError(malformed)
        for line in lines[1:]:
            entry = len(line) < _MAX_NAME_LINE_LENGTH and _PHYSICAL_NAME_LINE.fullmatch(line)
            if not entry:
                raise CorruptSectionError(malformed)
            dim, tag, name = entry.groups()
            if name:
                self._contents.group_names[int(dim), int(tag)] = name

    def _read_numbers(self, key: str, stream: NumberStream) -> None:
        """Parse a numeric section, given its name in lower case, as the file's version has it."""
        contents = self._contents
        is_version_40 = self._version == 4.0
        if key in ("entities", "partitionedentities"):
            is_partitioned = key == "partitionedentities"
            entities = version4.read_entities(stream, is_version_40, is_partitioned)
            contents.physical_tags |= entities.physical_tags
            # Partitions cut the geometry up, so their entities say nothing of its faces.
            contents.boundary_tags = {} if is_partitioned else entities.boundary_tags
        elif key == "parametricnodes":
            contents.add_nodes(*version2.read_parametric_nodes(stream))
        elif key == "nodes" and self._version < 4:
            contents.add_nodes(*version2.read_nodes(stream))
        elif key == "nodes":
            nodes = version4.read_nodes(stream, is_version_40)
            contents.add_nodes(nodes.tags, nodes.points)
            contents.node_tags_by_entity = nodes.tags_by_entity
        elif self._version < 4:
            for block, entity_tags in version2.read_elements(stream):
                contents.add_tagged_block(block, entity_tags)
        else:
            contents.blocks += version4.read_elements(stream, is_version_40)
