"""Nastran's bulk data. `samples.py` has a picture of the mesh that most of these tests use."""

import numpy as np
import pytest

import nhcs_fem as nhcs
from tests.formats.checks import assert_bounding_box, assert_whole_rectangle_with_one_warning
from tests.formats.samples import (
    BRICK_POINTS,
    NASTRAN_DECK,
    NASTRAN_GRIDS,
    NASTRAN_QUADS,
    POINTS,
    QUADS,
    nastran_line,
    numbered_lines,
)

BULK_DATA = NASTRAN_GRIDS + NASTRAN_QUADS


def test_spherical_coordinates_are_in_degrees(read_files):
    """The grids are the origin, and the points at 1, 2 and 3 along the three axes."""
    default_system = "CORD2S,4,,0.,0.,0.,0.,0.,1.\n,1.\nGRDSET,,4\n"
    grids = "GRID,1\nGRID,2,,1.,90.\nGRID,3,,2.,90.,90.\nGRID,4,0,,,3.\n"
    mesh = read_files({"a.bdf": default_system + grids + "CTETRA,1,1,1,2,3,4\n"})
    assert_bounding_box(mesh, lower=[0, 0, 0], upper=[1, 2, 3])


def test_coordinate_systems_are_defined_by_grids_and_in_one_another(read_files):
    """System 2 is at (1, 0, 0), turned by 90° about z. System 3 lies 5 above it."""
    system_2 = "CORD1R,2,21,22,23\nGRID,21,,1.,0.,0.\nGRID,22,,1.,0.,1.\nGRID,23,,1.,1.,0.\n"
    system_3 = "CORD2R,3,2,0.,0.,5.,0.,0.,6.\n,1.,0.,5.\n"
    grids = numbered_lines("GRID,{},3,{:.1f},{:.1f}\n", POINTS)
    mesh = read_files({"a.nas": system_2 + system_3 + grids + NASTRAN_QUADS})
    assert_bounding_box(mesh, lower=[0, 0, 5], upper=[1, 2, 5])


HEXAHEDRON_CARDS = {
    "blank mark": nastran_line("CHEXA", 1, 1, *range(1, 7)) + nastran_line("", 7, 8),
    "marked": (
        nastran_line("CHEXA", 1, 1, *range(1, 7), "+C1") + "$ between\n" + nastran_line("+C1", 7, 8)
    ),
    "large fields": (
        nastran_line("CHEXA*", 1, 1, 1, 2, width=16)
        + nastran_line("*", 3, 4, 5, 6, width=16)
        + nastran_line("*", 7, 8, width=16)
    ),
    "free fields": "chexa,1,1,1,2,3,4,5,6,\n,7,8\n",
    "one long line": "CHEXA,1,1,1,2,3,4,5,6,7,8\n",
    "tabs": "CHEXA\t1\t1\t1\t2\t3\t4\t5\t6\n\t7\t8\n",
}


@pytest.mark.parametrize("form", HEXAHEDRON_CARDS)
def test_a_card_is_continued_in_any_form(read_files, form):
    grids = ""
    for number, point in enumerate(BRICK_POINTS, start=1):
        coordinates = [f"{10 * x}.-1" for x in point]  # Nastran reads 20.-1 as 20e-1.
        grids += nastran_line("GRID", number, "", *coordinates)
    mesh = read_files({"a.dat": grids + HEXAHEDRON_CARDS[form]})
    assert mesh.volumes.sum() == pytest.approx(2)


def test_cells_of_mixed_shapes_keep_the_order_of_the_file(read_files):
    elements = (
        nastran_line("CTRIA3", 7, 1, 1, 2, 5)
        + nastran_line("CQUAD4", 3, 1, *QUADS[1], 30.0, 0.05)
        + nastran_line("CTRIA3", 5, 1, 1, 5, 4)
    )
    mesh = read_files({"a.bdf": NASTRAN_GRIDS + elements})
    assert np.sort(mesh.cells).tolist() == [[0, 1, 4], [1, 2, 5], [1, 4, 5], [0, 3, 4]]


def test_the_name_of_an_included_file_can_span_lines(read_files):
    files = {
        "a.bdf": f"{NASTRAN_GRIDS}include 'sub/\n  cells.bdf'\n",
        "sub/cells.bdf": NASTRAN_QUADS,
    }
    assert read_files(files).volumes.sum() == pytest.approx(2)


BAD_DECKS = {
    "includes itself": ("INCLUDE 'a.bdf'", "loop"),
    "undefined system": (NASTRAN_DECK.replace("CORD2C", "CORD3G"), "system 5 is not defined"),
    "system defined in itself": (NASTRAN_DECK.replace("5,,", "5,5,"), "rests on itself"),
    "wrong mark": (NASTRAN_DECK.replace("+A,1", "+B,1"), "line 6: this line continues no card"),
    "replication": (NASTRAN_GRIDS + "=,*1,=\n" + NASTRAN_QUADS, "line 10: cards that repeat"),
    "superelement": (NASTRAN_DECK.replace("ENDDATA", "BEGIN SUPER=2\nENDDATA"), "superelements"),
}


@pytest.mark.parametrize("case", BAD_DECKS)
def test_a_bad_deck_is_refused_with_its_cause(read_files, case):
    deck, cause = BAD_DECKS[case]
    with pytest.raises(nhcs.InputError, match=cause):
        read_files({"a.bdf": deck})


PARTLY_READ_DECKS = {
    "rigid link": (
        BULK_DATA + nastran_line("RBE2", 9, 1, 123, 9),
        "line 14: RBE2 cards are left out",
    ),
    "mass": (BULK_DATA + nastran_line("CONM2", 9, 1, "", 2.0), "line 14: CONM2 cards are left out"),
    "bar with a section": (
        BULK_DATA + nastran_line("CBAR", 9, 7, 1, 2) + nastran_line("PBAR", 7),
        "the CBAR elements are not part",
    ),
    "no ENDDATA": (NASTRAN_DECK.replace("ENDDATA", ""), "may be cut off"),
}


@pytest.mark.parametrize("case", PARTLY_READ_DECKS)
def test_what_is_left_out_gets_a_warning(read_files, case):
    deck, warning = PARTLY_READ_DECKS[case]
    assert_whole_rectangle_with_one_warning(read_files({"a.bdf": deck}), warning)
