"""Nastran's nodes, which it calls *grids*, and the coordinate systems that they are given in.

    GRID    number system x1 x2 x3
    GRDSET  (blank) system                      the default for a grid's system
    CORD2R  number parent A1 A2 A3 B1 B2 B3 C1 C2 C3
    CORD1R  number gridA gridB gridC            and perhaps the same again for a second system

A is a system's origin, B lies on its z-axis, and C lies in its xz-plane. The last letter of a CORD
card is R, C or S, for the kind of system. System 0 is the global one. One system can be defined in
another, or by grids that are given in others, so systems are resolved recursively.
"""

from typing import NamedTuple

import numpy as np

from nhcs_fem.formats.decks.coordinate_systems import GLOBAL_SYSTEM, CoordinateSystem, make_axes
from nhcs_fem.formats.fields import TextFields
from nhcs_fem.formats.numbering import Numbering
from nhcs_fem.utils.arrays import FloatArray, IndexArray

# How deeply coordinate systems may be defined in one another. This bounds the recursion.
MAX_SYSTEM_DEPTH = 200

# The fields of each card in which the definition of a system can start.
_SYSTEM_COLUMNS = {
    **dict.fromkeys(("CORD1R", "CORD1C", "CORD1S"), (1, 5)),
    **dict.fromkeys(("CORD2R", "CORD2C", "CORD2S"), (1,)),
}


class _SystemCard(NamedTuple):
    """Where a coordinate system is defined. `column` is the field that holds its number."""

    name: str
    row: int
    column: int


class Grids:
    """The grids of a deck. The attribute `numbering` finds them by their numbers.

    `rows_by_name` gives the rows of the `cards` that have each name.
    """

    def __init__(self, cards: TextFields, rows_by_name: dict[str, IndexArray]) -> None:
        rows = rows_by_name["GRID"]
        self._cards = cards
        self._offsets = cards.row_offsets[rows]
        self.numbering = Numbering(
            cards.text, "grid", cards.integer_column(rows, column=1), self._offsets
        )

        default_system = 0
        if "GRDSET" in rows_by_name:
            (default_system,) = cards.row_integers(rows_by_name["GRDSET"][0], [2])
        system_fields = cards.select(rows, [2])[:, 0]
        self._system_of_grid = np.where(
            cards.is_blank(system_fields), default_system, cards.integers(system_fields)
        )
        self._local_coordinates = cards.reals(cards.select(rows, range(3, 6)))

        self._system_cards = _find_system_cards(cards, rows_by_name)
        self._resolved_systems = {0: GLOBAL_SYSTEM}
        self._systems_in_progress: set[int] = set()

    def global_points(self) -> FloatArray:
        """Return the coordinates (grids, 3) of all the grids in the global system."""
        points = self._local_coordinates.copy()
        grids_by_system = np.argsort(self._system_of_grid, kind="stable")
        numbers, starts = np.unique(self._system_of_grid[grids_by_system], return_index=True)
        grid_groups = np.split(grids_by_system, starts[1:])
        for number, grids in zip(numbers.tolist(), grid_groups, strict=True):
            system = self._resolve_system(number, referring_offset=self._offsets[grids[0]], depth=0)
            points[grids] = system.to_parent(self._local_coordinates[grids])
        return points

    def _resolve_system(self, number: int, referring_offset: int, depth: int) -> CoordinateSystem:
        """Return a system, placed in the global one.

        `referring_offset` is the place in the text of a card that uses it, for a message.
        """
        if number in self._resolved_systems:
            return self._resolved_systems[number]
        text = self._cards.text
        if number not in self._system_cards:
            raise text.error(
                referring_offset,
                f"coordinate system {number} is not defined by a CORD1 or CORD2 card.",
            )
        if number in self._systems_in_progress or depth >= MAX_SYSTEM_DEPTH:
            raise text.error(
                referring_offset,
                f"coordinate system {number} rests on itself, or on over "
                f"{MAX_SYSTEM_DEPTH} others.",
            )
        self._systems_in_progress.add(number)
        system = self._build_system(self._system_cards[number], depth + 1)
        self._systems_in_progress.remove(number)
        self._resolved_systems[number] = system
        return system

    def _build_system(self, card: _SystemCard, depth: int) -> CoordinateSystem:
        if card.name.startswith("CORD2"):
            origin, on_z_axis, in_xz_plane = self._read_defining_points(card, depth)
        else:
            origin, on_z_axis, in_xz_plane = self._read_defining_grids(card, depth)
        with np.errstate(all="ignore"):
            zxy_axes = make_axes(on_z_axis - origin, in_xz_plane - origin)
        if zxy_axes is None:
            raise self._cards.row_error(
                card.row, f"the three points of this {card.name} lie on one line."
            )
        return CoordinateSystem(origin, axes=np.roll(zxy_axes, -1, axis=0), kind=card.name[-1])

    def _read_defining_points(self, card: _SystemCard, depth: int) -> FloatArray:
        """Return the three points of a CORD2 card, in the global system."""
        cards = self._cards
        (parent_number,) = cards.row_integers(card.row, [2])
        parent = self._resolve_system(parent_number, cards.row_offsets[card.row], depth)
        coordinates = cards.reals(cards.select_in_row(card.row, range(3, 12)))
        return parent.to_parent(coordinates.reshape(3, 3))

    def _read_defining_grids(self, card: _SystemCard, depth: int) -> FloatArray:
        """Return the points of the three grids of a CORD1 card, in the global system."""
        offset = self._cards.row_offsets[card.row]
        numbers = self._cards.row_integers(card.row, range(card.column + 1, card.column + 4))
        points = []
        for grid in self.numbering.require(np.array([numbers]), np.array([offset]))[0]:
            system = self._resolve_system(int(self._system_of_grid[grid]), offset, depth)
            points.append(system.to_parent(self._local_coordinates[[grid]]))
        return np.vstack(points)


def _find_system_cards(
    cards: TextFields, rows_by_name: dict[str, IndexArray]
) -> dict[int, _SystemCard]:
    """Find where each coordinate system is defined, by its number."""
    system_cards = {}
    for name, columns in _SYSTEM_COLUMNS.items():
        for row in rows_by_name.get(name, ()):
            for column, number in zip(columns, cards.row_integers(row, columns), strict=True):
                if number != 0:
                    system_cards[number] = _SystemCard(name, row, column)
    return system_cards
