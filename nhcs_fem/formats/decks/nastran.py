"""Nastran's bulk data: grids in their coordinate systems, elements grouped by their properties, and sets."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nhcs_fem.formats.decks.nastran_cards import read_cards
from nhcs_fem.formats.decks.systems import GLOBAL, System, axes_along
from nhcs_fem.formats.fields import Fields, Numbering
from nhcs_fem.mesh.cell_shapes import CELL_SHAPES
from nhcs_fem.mesh.raw_mesh import AXISYMMETRIC_ADVICE, NO_GROUP, ElementBlock, NamedSet, RawMesh
from nhcs_fem.utils.arrays import Array

MAX_NESTING = 200  # of coordinate systems that are defined in one another


class _Card(NamedTuple):
    """`nodes` are the fields of an element's grids: corners, then the middles of the edges in VTK's order."""

    shape: str
    nodes: tuple[int, ...]


def _cards(names: str, shape: str, *nodes: int) -> dict[str, _Card]:
    return dict.fromkeys(names.split(), _Card(shape, nodes))


_ELEMENTS = {
    **_cards("CBAR CBEAM CROD CTUBE CBEND CBEAM3", "line", 3, 4),
    **_cards("CONROD", "line", 2, 3),
    **_cards("CTRIA3 CTRIAR CPLSTN3 CPLSTS3 CTRAX3", "triangle", 3, 4, 5),
    **_cards("CTRIA6 CPLSTN6 CPLSTS6 CTPSTN CTRIAX CTRAX6", "triangle", *range(3, 9)),
    **_cards("CTRIAX6 CTAXI", "triangle", 3, 5, 7, 4, 6, 8),
    **_cards("CQUAD4 CQUADR CSHEAR CPLSTN4 CPLSTS4 CQUADX4", "quad", *range(3, 7)),
    **_cards("CQUAD8 CQUAD CPLSTN8 CPLSTS8 CQPSTN CQUADX CQUADX8", "quad", *range(3, 11)),
    **_cards("CTETRA", "tetra", *range(3, 13)),
    **_cards("CPYRAM CPYRA", "pyramid", *range(3, 16)),
    **_cards("CPENTA", "wedge", *range(3, 12), 15, 16, 17, 12, 13, 14),
    **_cards("CHEXA", "hexahedron", *range(3, 15), *range(19, 23), *range(15, 19)),
}
_AXISYMMETRIC = re.compile(r"CTRIAX6?|CTRAX\d|CQUADX\d?|CTAXI")
_PROPERTIES = (
    "PBAR",
    "PBARL",
    "PBEAM",
    "PBEAML",
    "PROD",
    "PTUBE",
    "PBEND",
    "PBEAM3",
    "PSHELL",
    "PCOMP",
    "PCOMPG",
    "PSHEAR",
)
# Any other card that starts with C and a number is an element. These join grids, or make more of the mesh.
_LEFT_OUT = re.compile(
    r"C(?!ORD[123]|SET|OMB)[A-Z][A-Z0-9]{1,6}|R(BAR1?|BE[123]|ROD|TRPLT1?|SPLINE|SSCON|JOINT)|MPC|B[GC]T?SET|GENEL|EGRID|GRIDG|TIE"
)


def read_nastran(path: Path) -> RawMesh:
    """Read a deck, or a file of bulk data alone."""
    cards, warnings = read_cards(path)
    words, kinds = np.unique(cards.words(cards.starts[:-1]), return_inverse=True)
    rows: dict[str, Array] = {}
    for word, own in zip(
        words.tolist(),
        np.split(np.argsort(kinds, kind="stable"), np.cumsum(np.bincount(kinds))),
        strict=False,
    ):
        name = word.decode(errors="replace").upper()
        rows[name] = np.sort(np.concatenate([rows[name], own])) if name in rows else own
    if "GRID" not in rows:
        raise cards.text.error(0, "this is no Nastran deck with a mesh: it has no GRID card.")
    grids = _Grids(cards, rows)
    listing, numbers, offsets = RawMesh(grids.places(), warnings=warnings), [], []
    defined = [cards.whole(cards.table(rows[name], [1]))[0] for name in _PROPERTIES if name in rows]
    for name, own in rows.items():
        where = (
            cards.text.where(cards.offsets[own[0]])
            if name in _ELEMENTS or _LEFT_OUT.fullmatch(name)
            else ""
        )
        if name in _ELEMENTS:
            for block in _blocks(cards, name, own, grids.numbering):
                block.description = f"{where}: the {name} elements"
                block.is_structural = name == "CONROD" or any(
                    np.isin(block.tags, known).any() for known in defined
                )
                listing.add_blocks(block)
                assert block.file_positions is not None
                numbers.append(cards.integers(cards.table(block.file_positions, [1])[:, 0]))
                offsets.append(cards.offsets[block.file_positions])
            if _AXISYMMETRIC.fullmatch(name):
                warnings.append(f"{where}: {name} elements are axisymmetric. {AXISYMMETRIC_ADVICE}")
        elif (
            where
            and cards.whole(first := cards.table(own[:1], [1]))[1].all()
            and not cards.blank(first).any()
        ):
            warnings.append(
                f"{where}: {name} cards are left out, as are all masses, springs, rigid links and contacts."
            )
    if numbers:
        elements = Numbering(
            cards.text, "element", np.concatenate(numbers), np.concatenate(offsets)
        )
        _add_sets(cards, rows, listing, grids.numbering, elements)
    return listing


def _blocks(cards: Fields, name: str, rows: Array, grids: Numbering) -> list[ElementBlock]:
    """One of the cards that have all their mid-side grids, and one of the others, which keep their corners."""
    shape, columns = _ELEMENTS[name]
    corners, blocks = CELL_SHAPES[shape].corner_count, []
    table = cards.integers(cards.table(rows, columns))
    cards.refuse((table[:, :corners] <= 0).any(axis=1), f"{name} needs {corners} grids.", rows)
    properties = cards.integers(cards.table(rows, [2])[:, 0]) * (name != "CONROD")
    complete = (table > 0).all(axis=1)
    for chosen, count in ((complete, len(columns)), (~complete, corners)):
        if chosen.any():
            nodes = grids.rows(table[chosen, :count], cards.offsets[rows[chosen]])
            tags = np.where(properties[chosen] > 0, properties[chosen], NO_GROUP)
            blocks.append(ElementBlock(shape, nodes, tags, file_positions=rows[chosen]))
    return blocks


class _Grids:
    """The grids, and the coordinate systems that they are given in."""

    def __init__(self, cards: Fields, rows: dict[str, Array]) -> None:
        own, self._cards = rows["GRID"], cards
        self._offsets, index = cards.offsets[own], cards.table(own, range(1, 6))
        self.numbering = Numbering(cards.text, "grid", cards.integers(index[:, 0]), self._offsets)
        default = (
            cards.integers(cards.table(rows["GRDSET"][:1], [2]))[0, 0] if "GRDSET" in rows else 0
        )
        self._given_in = np.where(cards.blank(index[:, 1]), default, cards.integers(index[:, 1]))
        self._given = cards.reals(index[:, 2:])
        self._systems: dict[int, System | None] = {0: GLOBAL}  # None while it is being worked out
        self._definitions: dict[
            int, tuple[str, int, int]
        ] = {}  # card's name, row, and the field of the number
        for name in (f"CORD{points}{kind}" for points in "12" for kind in "RCS"):
            for row in rows.get(name, np.empty(0, int)).tolist():
                for column in (1, 5) if name[4] == "1" else (1,):
                    if number := int(cards.integers(cards.table(np.array([row]), [column]))[0, 0]):
                        self._definitions[number] = name, row, column

    def places(self) -> Array:
        places, order = self._given.copy(), np.argsort(self._given_in, kind="stable")
        numbers, starts = np.unique(self._given_in[order], return_index=True)
        for number, rows in zip(numbers.tolist(), np.split(order, starts[1:]), strict=True):
            places[rows] = self._system(number, self._offsets[rows[0]], 0).place(self._given[rows])
        return places

    def _system(self, number: int, user: int, depth: int) -> System:
        cards = self._cards
        if number not in self._systems:
            if number not in self._definitions:
                raise cards.text.error(
                    user, f"coordinate system {number} is not defined by a CORD1 or CORD2 card."
                )
            self._systems[number] = None
            self._systems[number] = (
                self._defined(*self._definitions[number], depth + 1)
                if depth < MAX_NESTING
                else None
            )
        if (system := self._systems[number]) is None:
            raise cards.text.error(
                user,
                f"coordinate system {number} rests on itself, or on over {MAX_NESTING} others.",
            )
        return system

    def _defined(self, name: str, row: int, column: int, depth: int) -> System:
        """By its origin, a point on its z-axis and one in its xz-plane."""
        cards, rows = self._cards, np.array([row])
        offset = cards.offsets[row]
        if name[4] == "2":
            within = self._system(int(cards.integers(cards.table(rows, [2]))[0, 0]), offset, depth)
            points = within.place(cards.reals(cards.table(rows, range(3, 12))).reshape(3, 3))
        else:
            numbers = cards.integers(cards.table(rows, range(column + 1, column + 4)))
            grids = self.numbering.rows(numbers, cards.offsets[rows])[0]
            points = np.vstack(
                [
                    self._system(int(self._given_in[g]), offset, depth).place(self._given[[g]])
                    for g in grids
                ]
            )
        with np.errstate(all="ignore"):
            axes = axes_along(points[1] - points[0], points[2] - points[0])
        if axes is None:
            raise cards.text.error(offset, f"the three points of this {name} lie on one line.")
        return System(points[0], np.roll(axes, -1, axis=0), name[5])


def _add_sets(
    cards: Fields, rows: dict[str, Array], listing: RawMesh, grids: Numbering, elements: Numbering
) -> None:
    """SET1 lists grids. SET3 says whether it lists grids or elements."""
    for name, skip in (("SET1", 2), ("SET3", 3)):
        for row in rows.get(name, np.empty(0, int)).tolist():
            head, index = cards.table(np.array([row]), [1, 2])[0], cards.of(np.array([row]), skip)
            kind = b"GRID" if name == "SET1" else cards.words(head[1:])[0].upper()
            index = index[~cards.blank(index)]
            numbers, numeric = cards.whole(index)
            through = np.flatnonzero(~numeric)
            if (
                kind not in (b"GRID", b"ELEM")
                or (np.char.upper(cards.words(index[through])) != b"THRU").any()
                or np.isin(through, [0, len(index) - 1]).any()
            ):
                listing.warnings.append(
                    f"{cards.text.where(cards.offsets[row])}: this kind of {name} gives no group."
                )
                continue
            numbering = grids if kind == b"GRID" else elements
            ranges = [numbering.between(numbers[i - 1], numbers[i + 1]) for i in through]
            members = np.concatenate([numbering.find(numbers[numeric]), *ranges])
            members = members[members >= 0]
            label = f"{name}_{cards.integers(head[:1])[0]}"
            listing.sets.append(
                NamedSet(label, listing.add_nodes(members) if kind == b"GRID" else members)
            )
