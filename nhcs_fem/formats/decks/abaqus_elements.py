"""Abaqus's element types: their shapes, their nodes and their numbered faces."""

import re
from typing import NamedTuple

_SOLIDS = {
    4: "tetra", 10: "tetra", 5: "pyramid", 13: "pyramid", 6: "wedge", 15: "wedge",
    8: "hexahedron", 20: "hexahedron", 27: "hexahedron",
}  # fmt: skip
_SHEETS = {3: "triangle", 6: "triangle", 4: "quad", 8: "quad", 9: "quad"}
_FAMILIES = (
    (re.compile(r"(?:(?:C|DC|DCC|AC|EMC|Q|QC|FC|EC)3D|SC|CSS)(\d+)[A-Z]*"), _SOLIDS),
    (
        re.compile(r"(?:CPS|CPEG?|(?:DC|DCC|AC|EMC|WARP)2D|CG?AX|(?:DC|DCC|AC)AX)(\d)[A-Z]*"),
        _SHEETS,
    ),
    (re.compile(r"(?:S|DS|STRI|M3D|SFM3D|R3D)(\d)[A-Z]*5?"), _SHEETS),
    (re.compile(r"(?:T[23]D|DC1D|DCC1D|AC1D|R2D|RB[23]D|RAX)(\d)[A-Z]*"), {2: "line", 3: "line"}),
)
_BEAM = re.compile(r"(?:B|PIPE)[23]([123])[A-Z]*")
# The corners of S1, S2 and so on. Exodus numbers a plane cell's sides alike.
FACES = {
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
    """`columns` are the places on a data line of the nodes that are read, corners first."""

    shape: str
    columns: tuple[int, ...]
    optional: int = 0  # further nodes that may follow
    axisymmetric: bool = False
    shell: bool = False  # whether a surface without a face's name means the element itself


def element_type(name: str) -> ElementType | None:
    """For a name in capitals. None for masses, springs, connectors and all else that is no cell, shell or bar."""
    if beam := _BEAM.fullmatch(name):
        return ElementType(
            "line", (0, 2, 1) if beam[1] == "2" else (0, 1), optional=1
        )  # one gives the orientation
    for pattern, shapes in _FAMILIES:
        if (match := pattern.fullmatch(name)) and (count := int(match[1][:3])) in shapes:
            if shapes[count] == "line":
                return ElementType("line", (0, 2, 1) if count == 3 else (0, 1))
            optional = 7 if count == 27 else 3 if name.startswith("C3D15V") else 0
            shell = pattern is _FAMILIES[2][0]
            return ElementType(
                shapes[count],
                tuple(range(20 if count == 27 else count)),
                optional,
                "AX" in name,
                shell,
            )
    return None
