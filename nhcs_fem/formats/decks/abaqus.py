"""Reading the mesh of an Abaqus or CalculiX input deck.

A deck is a list of keywords, each of which starts with a star and is followed by its data lines:

    *NODE
    1, 0.0, 0.0, 0.0            a node's number and coordinates
    *ELEMENT, TYPE=C3D4
    1, 1, 2, 3, 4               an element's number and nodes
    *ELSET, ELSET=steel
    1, 2                        the members of a set

These may stand alone, or between *PART and *END PART. An *ASSEMBLY then places copies of the parts
with *INSTANCE. A part's keywords are stored, and read again for each of its instances. Materials,
loads and steps are ignored.

This module follows the keywords in order. It leaves the syntax to `abaqus_keywords.py`, element
types to `abaqus_elements.py`, coordinates to `abaqus_placement.py`, and sets and surfaces to
`abaqus_sets.py` and `abaqus_groups.py`.

Numbers are local to a *scope*: the assembly, or one instance. A *key* combines a scope and a number
in one integer, and so identifies a node or an element in the whole deck. An *offset* is a position
in the deck's text, which is kept so that a message can give the line.
"""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nhcs_fem.formats.decks.abaqus_elements import (
    ElementRecords,
    find_element_rows,
    parse_element_type,
)
from nhcs_fem.formats.decks.abaqus_groups import GroupBuilder
from nhcs_fem.formats.decks.abaqus_keywords import Keyword, read_keywords
from nhcs_fem.formats.decks.abaqus_placement import (
    read_instance_placement,
    read_local_system,
    read_nodes,
)
from nhcs_fem.formats.decks.abaqus_sets import ASSEMBLY_SCOPE, SCOPE_STRIDE, SetCatalogue
from nhcs_fem.formats.decks.coordinate_systems import GLOBAL_SYSTEM, CoordinateSystem
from nhcs_fem.formats.numbering import Numbering
from nhcs_fem.mesh.mesh import MAX_CELLS
from nhcs_fem.mesh.raw_mesh import AXISYMMETRIC_ADVICE, ElementBlock, RawMesh
from nhcs_fem.utils.arrays import FloatArray, IndexArray

# Instances let a small deck describe a huge mesh. So these limits count a part's keywords, and its
# data lines of nodes and elements, again for each instance.
MAX_KEYWORDS = 1_000_000
MAX_DATA_LINES = 3 * MAX_CELLS

# These make nodes or elements that the deck does not list, so they are refused.
_GENERATING_KEYWORDS = (
    "NGEN",
    "NFILL",
    "NCOPY",
    "NMAP",
    "ELGEN",
    "ELCOPY",
    "IMPORT",
    "SYMMETRICMODELGENERATION",
)
# These join or reshape the mesh. They are ignored, with a warning.
_JOINING_KEYWORDS = (
    "TIE",
    "MPC",
    "EQUATION",
    "COUPLING",
    "KINEMATICCOUPLING",
    "DISTRIBUTINGCOUPLING",
    "RIGIDBODY",
    "CONTACT",
    "CONTACTPAIR",
    "EMBEDDEDELEMENT",
    "SHELLTOSOLIDCOUPLING",
    "FASTENER",
    "MODELCHANGE",
    "IMPERFECTION",
    "PARAMETERSHAPEVARIATION",
    "ADJUST",
)


def read_abaqus(path: Path) -> RawMesh:
    """Read the nodes, elements, sets and surfaces of a deck."""
    keywords = read_keywords(path)
    has_assembly = any(keyword.name in ("ASSEMBLY", "INSTANCE") for keyword in keywords)
    reader = _DeckReader(has_assembly)
    for keyword in keywords:
        reader.read(keyword)
    return reader.build_raw_mesh(last_keyword=keywords[-1])


@dataclass
class _Scope:
    """The assembly or an instance, with its placement and the *SYSTEM that is in force in it."""

    number: int
    placement: CoordinateSystem = GLOBAL_SYSTEM
    local_system: CoordinateSystem = GLOBAL_SYSTEM


class _DeckReader:
    """Takes a deck's keywords one at a time, and then builds its mesh."""

    def __init__(self, has_assembly: bool) -> None:
        self._has_assembly = has_assembly
        self._keywords_by_part: dict[str, list[Keyword]] = {}
        self._open_part: list[Keyword] | None = None  # the keywords of the part being defined
        self._scope = _Scope(ASSEMBLY_SCOPE)
        self._sets = SetCatalogue()
        # Each of these three has an array for each *NODE.
        self._node_keys: list[IndexArray] = []
        self._node_offsets: list[IndexArray] = []
        self._points: list[FloatArray] = []
        self._element_records: list[ElementRecords] = []
        self._warning_by_cause: dict[str, str] = {}
        self._keyword_count = 0
        self._data_line_count = 0

    def read(self, keyword: Keyword) -> None:
        """Act on the next keyword, or store it if it is within the definition of a part."""
        name = keyword.name
        self._keyword_count += 1
        if self._open_part is not None and name != "ENDPART":
            if name in ("PART", "INSTANCE"):
                raise keyword.error("*END PART is missing before this.")
            self._open_part.append(keyword)
        elif name == "PART":
            self._begin_part(keyword)
        elif name == "INSTANCE":
            self._begin_instance(keyword)
        elif name in ("ENDPART", "ENDINSTANCE"):
            self._open_part = None
            self._scope = _Scope(ASSEMBLY_SCOPE)
        elif name == "SYSTEM":
            self._scope.local_system = read_local_system(keyword)
        elif name == "NODE":
            self._add_nodes(keyword)
        elif name == "ELEMENT":
            self._add_elements(keyword)
        elif name in _GENERATING_KEYWORDS:
            raise keyword.error(
                f"*{name} is not supported. "
                "Have Abaqus/CAE write the deck with every node and element."
            )
        elif name in _JOINING_KEYWORDS:
            message = (
                f"*{name} is left out, so the body may be joined or shaped otherwise than in "
                "Abaqus."
            )
            self._warn_once(keyword, cause=name, message=message)
        else:
            self._sets.read(keyword, self._scope.number)

    def build_raw_mesh(self, last_keyword: Keyword) -> RawMesh:
        """Build the mesh, once all the keywords have been read."""
        if self._open_part is not None or self._scope.number != ASSEMBLY_SCOPE:
            raise last_keyword.error(
                "the deck ends inside a part or an instance, so it is cut off."
            )
        if not self._points:
            raise last_keyword.error("the deck ends without any *NODE in use.")
        text = last_keyword.text
        node_numbering = Numbering(
            text, "node", np.concatenate(self._node_keys), np.concatenate(self._node_offsets)
        )
        raw_mesh = RawMesh(np.concatenate(self._points))
        for records in self._element_records:
            block = ElementBlock(
                records.element_type.shape,
                nodes=node_numbering.require(records.node_keys, records.offsets),
                description=f"{records.keyword.location}: the {records.type_name} elements",
            )
            raw_mesh.add_blocks(block)
        raw_mesh.warnings += self._warning_by_cause.values()
        GroupBuilder(text, self._sets, self._element_records, node_numbering, raw_mesh).add_groups()
        return raw_mesh

    def _begin_part(self, keyword: Keyword) -> None:
        name = keyword.require_option("NAME")
        if self._has_assembly:
            self._open_part = []
            self._keywords_by_part[name.casefold()] = self._open_part
        else:  # The part is then its own instance, and stays where it was drawn.
            self._scope = _Scope(self._sets.add_instance(keyword, name, part_name=name))

    def _begin_instance(self, keyword: Keyword) -> None:
        """Open a new scope, and read the keywords of the instance's part in it."""
        part_name = keyword.options.get("PART", "")
        part_keywords = self._keywords_by_part.get(part_name.casefold())
        if part_keywords is None:
            raise keyword.error(
                "*INSTANCE names no part that the deck defines. "
                "Imported instances are not supported."
            )
        if self._keyword_count + len(part_keywords) > MAX_KEYWORDS:
            raise keyword.error(f"the deck is past the limit of {MAX_KEYWORDS:,} keywords.")
        scope_number = self._sets.add_instance(keyword, keyword.require_option("NAME"), part_name)
        self._scope = _Scope(scope_number, placement=read_instance_placement(keyword))
        for part_keyword in part_keywords:
            self.read(part_keyword)
        self._scope.local_system = GLOBAL_SYSTEM

    def _add_nodes(self, keyword: Keyword) -> None:
        self._count_data_lines(keyword)
        scope = self._scope
        numbers, local_points = read_nodes(keyword)
        keys = scope.number * SCOPE_STRIDE + numbers
        self._node_keys.append(keys)
        self._node_offsets.append(keyword.fields.row_offsets)
        self._points.append(scope.placement.to_parent(scope.local_system.to_parent(local_points)))
        self._sets.add_to_option_set(keyword, "NSET", scope.number, keys)

    def _add_elements(self, keyword: Keyword) -> None:
        self._count_data_lines(keyword)
        type_name = keyword.require_option("TYPE").upper()
        element_type = parse_element_type(type_name)
        if not re.fullmatch(r"\w{1,16}", type_name):  # A message must not quote arbitrary text.
            type_name = "unknown"
        if element_type is None:
            self._skip_elements(keyword, type_name)
            return
        if element_type.is_axisymmetric:
            message = f"{type_name} elements are axisymmetric. {AXISYMMETRIC_ADVICE}"
            self._warn_once(keyword, cause=type_name, message=message)

        fields = keyword.fields
        rows = find_element_rows(fields, element_type)
        # Column 0 is the element's number, and its nodes follow. The columns are counted from an
        # element's first field, and so run on into its continuation lines.
        columns = [0, *(1 + place for place in element_type.node_order)]
        numbers = fields.integers(fields.row_starts[rows, None] + columns)
        keys = self._scope.number * SCOPE_STRIDE + numbers
        records = ElementRecords(
            keyword,
            type_name,
            element_type,
            keys=keys[:, 0],
            node_keys=keys[:, 1:],
            offsets=fields.row_offsets[rows],
        )
        self._element_records.append(records)
        self._sets.add_to_option_set(keyword, "ELSET", self._scope.number, records.keys)

    def _skip_elements(self, keyword: Keyword, type_name: str) -> None:
        """Leave out elements of an unsupported type. Keep their set, which others may name."""
        message = f"{type_name} elements are left out, as are all masses, springs and connectors."
        self._warn_once(keyword, cause=type_name, message=message)
        numbers, _ = keyword.fields.try_integers(keyword.fields.first_fields)
        self._sets.skipped_element_keys.append(self._scope.number * SCOPE_STRIDE + numbers)
        no_keys = np.empty(0, np.int64)
        self._sets.add_to_option_set(keyword, "ELSET", self._scope.number, no_keys)

    def _count_data_lines(self, keyword: Keyword) -> None:
        self._data_line_count += len(keyword.fields)
        if self._keyword_count > MAX_KEYWORDS or self._data_line_count > MAX_DATA_LINES:
            raise keyword.error(
                f"the deck is past the limit of {MAX_CELLS:,} cells or {MAX_KEYWORDS:,} keywords."
            )

    def _warn_once(self, keyword: Keyword, cause: str, message: str) -> None:
        if cause not in self._warning_by_cause:
            self._warning_by_cause[cause] = f"{keyword.location}: {message}"
