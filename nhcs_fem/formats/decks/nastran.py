"""Reading the mesh of a Nastran deck, or of a file of bulk data alone.

The bulk data are a list of *cards* in any order, each a name followed by fields:

    GRID    number system x y z                 a node, which Nastran calls a grid
    CTETRA  number property grid1 grid2 ...     an element; the card's name gives its type
    SET1    number grid1 grid2 THRU grid3 ...   a set of grids
    SET3    number GRID-or-ELEM members...      a set of grids or of elements

An element's property number becomes its group, and a set becomes a group with a name such as
"SET1_3". `nastran_cards.py` describes the syntax, and `nastran_grids.py` the coordinate systems.
"""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nhcs_fem.formats.decks.nastran_cards import read_cards
from nhcs_fem.formats.decks.nastran_grids import Grids
from nhcs_fem.formats.element_blocks import concatenate_indices, gather_file_positions
from nhcs_fem.formats.fields import TextFields
from nhcs_fem.formats.numbering import Numbering
from nhcs_fem.mesh.cell_shapes import CELL_SHAPES
from nhcs_fem.mesh.raw_mesh import AXISYMMETRIC_ADVICE, NO_GROUP, ElementBlock, NamedSet, RawMesh
from nhcs_fem.utils.arrays import IndexArray


class _ElementLayout(NamedTuple):
    """An element card's shape, and the fields of its corners and mid-side grids in VTK's order."""

    shape: str
    grid_columns: tuple[int, ...]


def _layouts(card_names: str, shape: str, *grid_columns: int) -> dict[str, _ElementLayout]:
    """Give one layout to several cards. Column 0 is a card's name, and column 1 its number."""
    return dict.fromkeys(card_names.split(), _ElementLayout(shape, grid_columns))


_ELEMENT_LAYOUTS = {
    **_layouts("CBAR CBEAM CROD CTUBE CBEND CBEAM3", "line", 3, 4),
    **_layouts("CONROD", "line", 2, 3),
    **_layouts("CTRIA3 CTRIAR CPLSTN3 CPLSTS3 CTRAX3", "triangle", 3, 4, 5),
    **_layouts("CTRIA6 CPLSTN6 CPLSTS6 CTPSTN CTRIAX CTRAX6", "triangle", *range(3, 9)),
    **_layouts("CTRIAX6 CTAXI", "triangle", 3, 5, 7, 4, 6, 8),
    **_layouts("CQUAD4 CQUADR CSHEAR CPLSTN4 CPLSTS4 CQUADX4", "quad", *range(3, 7)),
    **_layouts("CQUAD8 CQUAD CPLSTN8 CPLSTS8 CQPSTN CQUADX CQUADX8", "quad", *range(3, 11)),
    **_layouts("CTETRA", "tetra", *range(3, 13)),
    **_layouts("CPYRAM CPYRA", "pyramid", *range(3, 16)),
    **_layouts("CPENTA", "wedge", *range(3, 12), 15, 16, 17, 12, 13, 14),
    **_layouts("CHEXA", "hexahedron", *range(3, 15), *range(19, 23), *range(15, 19)),
}
_AXISYMMETRIC_CARD = re.compile(r"CTRIAX6?|CTRAX\d|CQUADX\d?|CTAXI")
# These give bars and shells a cross-section, and thus a stiffness of their own.
_PROPERTY_CARDS = (
    *("PBAR", "PBARL", "PBEAM", "PBEAML", "PROD", "PTUBE", "PBEND", "PBEAM3"),
    *("PSHELL", "PCOMP", "PCOMPG", "PSHEAR"),
)
# These are ignored with a warning, if their first field is a number. They are the other elements,
# whose names start with C, and the cards that join grids or generate more of the mesh.
_UNSUPPORTED_CARD = re.compile(
    r"C(?!ORD[123]|SET|OMB)[A-Z][A-Z0-9]{1,6}"
    r"|R(BAR1?|BE[123]|ROD|TRPLT1?|SPLINE|SSCON|JOINT)|MPC|B[GC]T?SET|GENEL|EGRID|GRIDG|TIE"
)
# The field of each kind of set in which its members start.
_FIRST_MEMBER_COLUMNS = {"SET1": 2, "SET3": 3}


def read_nastran(path: Path) -> RawMesh:
    """Read the grids, elements and sets of a deck."""
    cards, warnings = read_cards(path)
    rows_by_name = _group_rows_by_name(cards)
    if "GRID" not in rows_by_name:
        raise cards.text.error(0, "this is not a Nastran deck with a mesh: it has no GRID card.")
    grids = Grids(cards, rows_by_name)
    raw_mesh = RawMesh(grids.global_points(), warnings=warnings)
    _add_elements(raw_mesh, cards, rows_by_name, grids.numbering)
    if raw_mesh.blocks:
        element_rows = gather_file_positions(raw_mesh.blocks)
        element_numbers = cards.integer_column(element_rows, column=1)
        elements = Numbering(
            cards.text, "element", element_numbers, cards.row_offsets[element_rows]
        )
        for name in _FIRST_MEMBER_COLUMNS:
            for row in rows_by_name.get(name, ()):
                _add_set(raw_mesh, cards, name, row, grids.numbering, elements)
    return raw_mesh


def _group_rows_by_name(cards: TextFields) -> dict[str, IndexArray]:
    """Return the rows of the cards that have each name, in capitals."""
    spellings, spelling_of_row = np.unique(cards.words(cards.first_fields), return_inverse=True)
    sorted_rows = np.argsort(spelling_of_row, kind="stable")
    row_groups = np.split(sorted_rows, np.cumsum(np.bincount(spelling_of_row)))[:-1]
    rows_by_name: dict[str, IndexArray] = {}
    for spelling, rows in zip(spellings.tolist(), row_groups, strict=True):
        name = spelling.decode(errors="replace").upper()
        if name in rows_by_name:
            rows = np.sort(np.concatenate([rows_by_name[name], rows]))
        rows_by_name[name] = rows
    return rows_by_name


def _add_elements(
    raw_mesh: RawMesh, cards: TextFields, rows_by_name: dict[str, IndexArray], grids: Numbering
) -> None:
    """Add the elements of each supported type, and warn of the other types."""
    property_rows = concatenate_indices(
        rows_by_name[name] for name in _PROPERTY_CARDS if name in rows_by_name
    )
    section_properties, _ = cards.try_integers(cards.select(property_rows, [1]))
    for name, rows in rows_by_name.items():
        if name in _ELEMENT_LAYOUTS:
            location = cards.row_location(rows[0])
            for block in _read_element_blocks(cards, name, rows, grids):
                block.description = f"{location}: the {name} elements"
                # CONROD has its cross-section on its own card.
                has_section = name == "CONROD" or np.isin(block.tags, section_properties).any()
                block.is_structural = bool(has_section)
                raw_mesh.add_blocks(block)
            if _AXISYMMETRIC_CARD.fullmatch(name):
                raw_mesh.warnings.append(
                    f"{location}: {name} elements are axisymmetric. {AXISYMMETRIC_ADVICE}"
                )
        elif _UNSUPPORTED_CARD.fullmatch(name) and _starts_with_number(cards, rows[0]):
            raw_mesh.warnings.append(
                f"{cards.row_location(rows[0])}: {name} cards are left out, as are all masses, "
                "springs, rigid links and contacts."
            )


def _starts_with_number(cards: TextFields, row: int) -> bool:
    field = cards.select_in_row(row, [1])
    _, is_integer = cards.try_integers(field)
    return bool(is_integer[0] and not cards.is_blank(field)[0])


def _read_element_blocks(
    cards: TextFields, name: str, rows: IndexArray, grids: Numbering
) -> list[ElementBlock]:
    """Read the element cards of one name. An element's position in the file is its row.

    Nastran allows any mid-side grid to be left out. The elements that have them all make one
    block, and the others, which keep only their corners, make another.
    """
    shape, grid_columns = _ELEMENT_LAYOUTS[name]
    corner_count = CELL_SHAPES[shape].corner_count
    grid_numbers = cards.integers(cards.select(rows, grid_columns))
    lacks_corner = (grid_numbers[:, :corner_count] <= 0).any(axis=1)
    cards.refuse_rows(lacks_corner, f"{name} needs {corner_count} grids.", rows)
    if name == "CONROD":  # It has no property.
        tags = np.full(len(rows), NO_GROUP)
    else:
        properties = cards.integer_column(rows, column=2)
        tags = np.where(properties > 0, properties, NO_GROUP)

    is_complete = (grid_numbers > 0).all(axis=1)
    blocks = []
    for in_block, node_count in ((is_complete, len(grid_columns)), (~is_complete, corner_count)):
        if in_block.any():
            block_rows = rows[in_block]
            nodes = grids.require(
                grid_numbers[in_block, :node_count], cards.row_offsets[block_rows]
            )
            blocks.append(ElementBlock(shape, nodes, tags[in_block], file_positions=block_rows))
    return blocks


def _add_set(
    raw_mesh: RawMesh, cards: TextFields, name: str, row: int, grids: Numbering, elements: Numbering
) -> None:
    """Add the set of a SET1 or SET3 card. Members that are not defined are dropped."""
    member_kind = b"GRID"
    if name == "SET3":
        member_kind = cards.words(cards.select_in_row(row, [2]))[0].upper()
    member_fields = cards.select_all(np.array([row]), skip=_FIRST_MEMBER_COLUMNS[name])
    member_fields = member_fields[~cards.is_blank(member_fields)]
    numbers, is_number = cards.try_integers(member_fields)

    # The only word that may stand among the numbers is THRU, between the ends of a range.
    word_places = np.flatnonzero(~is_number)
    has_other_word = (np.char.upper(cards.words(member_fields[word_places])) != b"THRU").any()
    has_open_range = np.isin(word_places, [0, len(member_fields) - 1]).any()
    if member_kind not in (b"GRID", b"ELEM") or has_other_word or has_open_range:
        raw_mesh.warnings.append(f"{cards.row_location(row)}: this kind of {name} gives no group.")
        return

    numbering = grids if member_kind == b"GRID" else elements
    ranges = [numbering.find_range(numbers[i - 1], numbers[i + 1]) for i in word_places]
    members = np.concatenate([numbering.find_defined(numbers[is_number]), *ranges])
    if member_kind == b"GRID":
        members = raw_mesh.add_point_elements(members)
    (set_number,) = cards.row_integers(row, [1])
    raw_mesh.sets.append(NamedSet(f"{name}_{set_number}", members))
