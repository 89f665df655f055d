"""Abaqus's element types, and the data lines of *ELEMENT.

A type's name gives a family, a number of nodes and a variant. C3D8R, for example, is a continuum
element in 3D with 8 nodes and reduced integration. Only the shape and the nodes matter here.
"""

import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nhcs_fem.formats.decks.abaqus_keywords import Keyword
from nhcs_fem.formats.fields import TextFields
from nhcs_fem.formats.scanning import COMMA, SPACE
from nhcs_fem.utils.arrays import BoolArray, IndexArray

# Each of these patterns captures the number of nodes in a type's name.
_SOLID_NAME = re.compile(r"(?:(?:C|DC|DCC|AC|EMC|Q|QC|FC|EC)3D|SC|CSS)(\d+)[A-Z]*")
_PLANE_NAME = re.compile(r"(?:CPS|CPEG?|(?:DC|DCC|AC|EMC|WARP)2D|CG?AX|(?:DC|DCC|AC)AX)(\d)[A-Z]*")
_SHELL_NAME = re.compile(r"(?:S|DS|STRI|M3D|SFM3D|R3D)(\d)[A-Z]*5?")
_TRUSS_NAME = re.compile(r"(?:T[23]D|DC1D|DCC1D|AC1D|R2D|RB[23]D|RAX)(\d)[A-Z]*")
# This pattern captures the polynomial order instead. Only a quadratic beam has a middle node.
_BEAM_NAME = re.compile(r"(?:B|PIPE)[23]([123])[A-Z]*")

# These give the shape for a number of nodes.
_SOLID_SHAPES = {
    **dict.fromkeys((4, 10), "tetra"),
    **dict.fromkeys((5, 13), "pyramid"),
    **dict.fromkeys((6, 15), "wedge"),
    **dict.fromkeys((8, 20, 27), "hexahedron"),
}
_SURFACE_SHAPES = {3: "triangle", 6: "triangle", 4: "quad", 8: "quad", 9: "quad"}
# A line's middle node is listed between its ends.
_LINE_NODE_ORDERS = {2: (0, 1), 3: (0, 2, 1)}

# The corners of the faces S1, S2 and so on. The faces of a plane element are its edges.
FACE_CORNERS = {
    "triangle": ((0, 1), (1, 2), (2, 0)),
    "quad": ((0, 1), (1, 2), (2, 3), (3, 0)),
    "tetra": ((0, 1, 2), (0, 3, 1), (1, 3, 2), (2, 3, 0)),
    "pyramid": ((0, 1, 2, 3), (0, 4, 1), (1, 4, 2), (2, 4, 3), (3, 4, 0)),
    "wedge": ((0, 1, 2), (3, 5, 4), (0, 3, 4, 1), (1, 4, 5, 2), (2, 5, 3, 0)),
    "hexahedron": (
        (0, 1, 2, 3),
        (4, 7, 6, 5),
        (0, 4, 5, 1),
        (1, 5, 6, 2),
        (2, 6, 7, 3),
        (3, 7, 4, 0),
    ),
}


class ElementType(NamedTuple):
    """What the reader needs to know about a type of element.

    Attributes
    ----------
    shape
        A key of `CELL_SHAPES`.
    node_order
        The places, in an element's list of nodes, of those that are read. Corners come first.
    optional_node_count
        How many more nodes may follow. They are ignored.
    is_shell
        Whether it is a shell or a membrane. A *SURFACE that names no face then means the element.
    """

    shape: str
    node_order: tuple[int, ...]
    optional_node_count: int = 0
    is_axisymmetric: bool = False
    is_shell: bool = False


@dataclass(frozen=True)
class ElementRecords:
    """The elements under one *ELEMENT. A *key* is a number that is unique in the whole deck.

    Attributes
    ----------
    keys, offsets : (elements,)
        Each element's key, and its offset in the text.
    node_keys : (elements, nodes)
        The keys of its nodes.
    """

    keyword: Keyword
    type_name: str
    element_type: ElementType
    keys: IndexArray
    node_keys: IndexArray
    offsets: IndexArray


def parse_element_type(name: str) -> ElementType | None:
    """Interpret a type's name, which must be in capitals.

    The result is None for masses, springs, connectors and any other type that is not a continuum
    element, a shell or a bar.
    """
    beam = _BEAM_NAME.fullmatch(name)
    if beam:
        node_count = 3 if beam[1] == "2" else 2
        # A further node may give the orientation of the cross-section.
        return ElementType("line", _LINE_NODE_ORDERS[node_count], optional_node_count=1)

    node_count = _match_node_count(_SOLID_NAME, name)
    is_axisymmetric = "AX" in name
    if node_count in _SOLID_SHAPES:
        optional_node_count = 0
        if node_count == 27:  # The nodes in the faces and at the centre may be left out.
            node_count = 20
            optional_node_count = 7
        elif name.startswith("C3D15V"):
            optional_node_count = 3
        node_order = tuple(range(node_count))
        return ElementType(
            _SOLID_SHAPES[node_count], node_order, optional_node_count, is_axisymmetric
        )

    for pattern in (_PLANE_NAME, _SHELL_NAME):
        node_count = _match_node_count(pattern, name)
        if node_count in _SURFACE_SHAPES:
            return ElementType(
                _SURFACE_SHAPES[node_count],
                node_order=tuple(range(node_count)),
                is_axisymmetric=is_axisymmetric,
                is_shell=pattern is _SHELL_NAME,
            )

    node_count = _match_node_count(_TRUSS_NAME, name)
    if node_count in _LINE_NODE_ORDERS:
        return ElementType("line", _LINE_NODE_ORDERS[node_count])
    return None


def _match_node_count(pattern: re.Pattern[str], name: str) -> int:
    """Return the number of nodes in a type's name, or 0 if the name is of another family."""
    match = pattern.fullmatch(name)
    return int(match[1][:3]) if match else 0


def find_element_rows(fields: TextFields, element_type: ElementType) -> IndexArray:
    """Return the data lines on which elements start. One element may take several lines."""
    node_count = len(element_type.node_order)
    record_length = 1 + node_count
    cause = f"an element of this type has a number and {node_count} nodes."
    if element_type.optional_node_count == 0:
        # Every record has the same length, so counting the fields is enough.
        place_in_record = fields.first_fields % record_length
        fields.refuse_rows(place_in_record + fields.row_lengths > record_length, cause)
        if fields.field_count % record_length:
            raise fields.row_error(len(fields) - 1, cause)
        return np.flatnonzero(place_in_record == 0)

    starts_element = np.ones(len(fields), dtype=bool)
    if element_type.shape != "line":  # A beam always fits on one line.
        starts_element[1:] = ~_ends_with_comma(fields)[:-1]
    rows = np.flatnonzero(starts_element)
    lengths = np.diff(fields.row_starts[rows], append=fields.field_count)
    longest = record_length + element_type.optional_node_count
    fields.refuse_rows((lengths < record_length) | (lengths > longest), cause, rows)
    return rows


def _ends_with_comma(fields: TextFields) -> BoolArray:
    """Tell which lines end with a comma, which is how Abaqus continues them."""
    codes = fields.text.codes
    last_fields = fields.row_starts[1:] - 1
    _, offsets = fields.spans[last_fields].T  # just after each line's last field
    is_space = codes[offsets] == SPACE
    while is_space.any():
        offsets[is_space] += 1
        is_space = codes[offsets] == SPACE
    return codes[offsets] == COMMA
