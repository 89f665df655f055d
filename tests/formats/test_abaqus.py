"""Abaqus and CalculiX decks. `samples.py` has a picture of the mesh that most of them use."""

import pytest

import nhcs_fem as nhcs
from tests.formats.checks import (
    assert_bounding_box,
    assert_whole_rectangle_with_one_warning,
    group_sizes,
)
from tests.formats.samples import (
    ABAQUS_ASSEMBLY,
    ABAQUS_DECK,
    ABAQUS_ELEMENTS,
    ABAQUS_NODES,
    BRICK_POINTS,
    numbered_lines,
)

# Each entry is a deck, the label and dimension of one of its groups, and the size of that group.
SETS = {
    "option of *ELEMENT": (
        ABAQUS_DECK.replace("\n3, 4,", "\n*Element, Type=cps4r, Elset=Top\n3, 4,"),
        ("Top", 2),
        1,
    ),
    "comment and trailing comma": (
        ABAQUS_DECK.replace("\n3, 4,", "\n** a comment\n\n3, 4,") + "*ELSET, ELSET=A\n3, 4,\n",
        ("A", 2),
        1,
    ),
    "reopened in another letter case": (
        ABAQUS_DECK + "*ELSET, ELSET=Hot\n1\n*ELSET, ELSET=HOT\n2, 3\n",
        ("Hot", 2),
        1.5,
    ),
    "set of sets": (
        ABAQUS_DECK + "*ELSET,ELSET=A\n1\n*ELSET,ELSET=B\n2\n*ELSET,ELSET=C\na, 4\nB\n",
        ("C", 2),
        1.5,
    ),
    "generated ranges": (
        ABAQUS_DECK + "*NSET, NSET=A,\n GENERATE\n1, 7, 3\n8, 99999999\n",
        ("A", 0),
        5,
    ),
    "defined before its nodes": (
        "*NSET, NSET=Early\n1, 2\n" + ABAQUS_DECK.replace("\n7, 0,", "\n*NODE, NSET=Early\n7, 0,"),
        ("Early", 0),
        5,
    ),
    "nodes of an element set": (
        ABAQUS_DECK + "*ELSET, ELSET=A\n1\n*NSET, NSET=B, ELSET=A\n",
        ("B", 0),
        4,
    ),
    "union of surfaces": (
        ABAQUS_DECK + "*SURFACE, NAME=W\n1, S4\n3, s4\n*SURFACE, NAME=S\n1, S1\n"
        "*SURFACE,NAME=U,COMBINE=UNION\nW,S",
        ("U", 1),
        2,
    ),
    "all boundary faces": (
        ABAQUS_DECK + "*ELSET, ELSET=A\n1, 2\n*SURFACE, NAME=Free\nA,\n",
        ("Free", 1),
        3,
    ),
    "surface of nodes": (ABAQUS_DECK + "*SURFACE, NAME=N, TYPE=NODE\n1, 1.\n2, 1.\n", ("N", 0), 2),
}


@pytest.mark.parametrize("case", SETS)
def test_sets_and_surfaces_become_groups(read_files, case):
    deck, group, size = SETS[case]
    mesh = read_files({"a.inp": deck})
    assert mesh.volumes.sum() == pytest.approx(2)
    assert group_sizes(mesh)[group] == pytest.approx(size)
    assert mesh.warnings == ()


@pytest.mark.parametrize(
    ("element_type", "nodes", "face_areas"),
    [
        ("C3D8R", "1, 2, 3, 4,\n5, 6, 7, 8", [2, 2, 2, 1, 2, 1]),
        ("DC3D4", "1, 2, 4, 5", [1, 1, 1.5, 0.5]),
        ("C3D6", "1, 2, 4, 5, 6, 8", [1, 1, 2, 5**0.5, 1]),
        ("C3D5", "1, 2, 3, 4, 5", [2, 1, 5**0.5 / 2, 2**0.5, 0.5]),
    ],
)
def test_faces_of_solids_are_numbered_as_in_abaqus(read_files, element_type, nodes, face_areas):
    """The areas are those of the faces S1, S2 and so on, of an element on the brick's corners."""
    deck = "*NODE\n" + numbered_lines("{}, {}, {}, {}\n", BRICK_POINTS)
    deck += f"*ELEMENT, TYPE={element_type}\n1, {nodes}\n"
    for i in range(len(face_areas)):
        deck += f"*SURFACE, NAME=F{i}\n1, S{i + 1}\n"
    mesh = read_files({"a.inp": deck})
    assert list(group_sizes(mesh).values()) == pytest.approx(face_areas)


def test_an_instance_is_translated_and_then_rotated(read_files):
    mesh = read_files({"a.inp": ABAQUS_ASSEMBLY})
    assert_bounding_box(mesh, lower=[0, 0, 0], upper=[5, 2, 0])
    far_nodes = next(group for group in mesh.groups if group.name == "Far")
    assert mesh.points[far_nodes.simplices[:, 0]].tolist() == [[5, 2, 0], [4.5, 2, 0]]


def test_each_of_several_instances_becomes_a_group(read_files):
    mesh = read_files({"a.inp": ABAQUS_ASSEMBLY})
    assert group_sizes(mesh)["the second", 2] == pytest.approx(2)


@pytest.mark.parametrize(
    ("system", "lower", "upper"),
    [
        ("*SYSTEM\n1, 2, 3\n", [1, 2, 3], [3, 3, 3]),
        ("*SYSTEM\n0, 0, 0, 0, 1, 7\n", [-1, 0, 0], [0, 2, 0]),
        ("*SYSTEM\n0, 0, 0, 0, 0, 1\n1, 0, 0\n", [0, 0, 0], [1, 0, 2]),
        ("*SYSTEM\n1, 2, 3\n*SYSTEM\n", [0, 0, 0], [2, 1, 0]),
    ],
    ids=["origin", "x-axis", "xy-plane", "reset"],
)
def test_nodes_are_placed_in_their_local_coordinate_system(read_files, system, lower, upper):
    assert_bounding_box(read_files({"a.inp": system + ABAQUS_DECK}), lower, upper)


@pytest.mark.parametrize(
    "nodes",
    [
        "*NODE, SYSTEM=C\n1,0\n2,1,0\n3,2,90\n4,0,0,3\n",
        "*NODE, SYSTEM=S\n1,0\n2,1,0\n3,2,90\n4,3,0,90\n",
    ],
    ids=["cylindrical", "spherical"],
)
def test_polar_coordinates_are_in_degrees(read_files, nodes):
    """The nodes are the origin, and the points at 1, 2 and 3 along the three axes."""
    mesh = read_files({"a.inp": nodes + "*ELEMENT, TYPE=C3D4\n1, 1, 2, 3, 4\n"})
    assert_bounding_box(mesh, lower=[0, 0, 0], upper=[1, 2, 3])


def test_included_files_are_read_where_they_are_named(read_files):
    first_elements, _, rest = ABAQUS_ELEMENTS.partition("\n3,")
    files = {
        "a.inp": f'*NODE, INPUT=sub\\n.txt\n{first_elements}\n*Include, Input="sub/b c.inp"\n',
        "sub/n.txt": ABAQUS_NODES.removeprefix("*NODE\n"),
        "sub/b c.inp": "*INCLUDE,INPUT=d.inp",
        "sub/d.inp": "3," + rest,
    }
    assert read_files(files).volumes.sum() == pytest.approx(2)


@pytest.mark.parametrize(
    "keyword", ["*NODE\n", "*ELEMENT, TYPE=CPS4\n", "*ELSET, ELSET=A\n", "*SURFACE, NAME=A\n"]
)
def test_an_error_in_an_included_file_gives_its_line_but_not_its_text(read_files, keyword):
    files = {
        "a.inp": ABAQUS_DECK + keyword + "*INCLUDE, INPUT=notes.txt\n",
        "notes.txt": "\nprivate, words\n",
    }
    with pytest.raises(nhcs.InputError, match=r"notes\.txt, line 2") as refusal:
        read_files(files)
    assert "private" not in str(refusal.value)


def test_a_loop_of_includes_is_refused(read_files):
    with pytest.raises(nhcs.InputError, match=r"b.inp, line 2.*loop"):
        read_files({"a.inp": "*INCLUDE, INPUT=b.inp", "b.inp": "\n*INCLUDE, INPUT=a.inp"})


def test_too_many_includes_are_refused(read_files):
    """Each file includes the next one twice, which would make about two million includes."""
    files = {f"{i}.inp": 2 * f"*INCLUDE, INPUT={i + 1}.inp\n" for i in range(20)}
    files["20.inp"] = ""
    with pytest.raises(nhcs.InputError, match="more than 10,000 files"):
        read_files(files)


BAD_DECKS = {
    "missing include": (
        ABAQUS_DECK + "*INCLUDE, INPUT=gone.inp",
        'line 16.*"gone.inp" that does not exist',
    ),
    "generated nodes": (
        ABAQUS_NODES + "*NGEN\n1, 9\n" + ABAQUS_ELEMENTS,
        r"line 11: \*NGEN is not supported",
    ),
    "short element": (
        ABAQUS_DECK.replace("2, 3, 6, 5", "2, 3, 6"),
        "line 1[34]: an element of this type",
    ),
    "undefined node": (ABAQUS_DECK.replace("9, 8", "9, 88"), "line 15: it refers to a node"),
    "repeated node": (
        ABAQUS_DECK.replace("9, 2, 1", "8, 2, 1"),
        "line 10: the number of this node",
    ),
    "parameter": (
        ABAQUS_DECK.replace("9, 2, 1", "9, <width>, 1"),
        "line 10: a field that must be a number",
    ),
    "cut off": (ABAQUS_ASSEMBLY.partition("*End Instance")[0], "cut off"),
    "only user elements": (
        ABAQUS_DECK.replace("CPS4", "U1"),
        "no surface.*line 11: U1 elements are left out",
    ),
}


@pytest.mark.parametrize("case", BAD_DECKS)
def test_a_bad_deck_is_refused_with_its_line_and_cause(read_files, case):
    deck, cause = BAD_DECKS[case]
    with pytest.raises(nhcs.InputError, match=cause):
        read_files({"a.inp": deck})


PARTLY_READ_DECKS = {
    "mass": (
        ABAQUS_DECK + "*ELEMENT, TYPE=MASS, ELSET=M\n5, 9\n*ELSET, ELSET=ALL\n1, 5\n",
        "line 16: MASS elements",
    ),
    "axisymmetric": (
        ABAQUS_DECK.replace("CPS4", "CAX4H"),
        "line 11: CAX4H elements are axisymmetric",
    ),
    "truss across cells": (
        ABAQUS_DECK + "*ELEMENT, TYPE=T2D2\n5, 1, 9\n",
        "line 16: the T2D2 elements are not part",
    ),
    "beam with a section": (
        ABAQUS_DECK + "*ELEMENT,TYPE=B21,ELSET=B\n5,1,2\n*BEAM SECTION,ELSET=B\n",
        "the B21 elements are not part",
    ),
    "tie": (ABAQUS_DECK + "*Tie, name=glue\nA, B\n", "line 16: *TIE is left out"),
    "undefined member": (
        ABAQUS_DECK + "*ELSET, ELSET=A\n1, 77\n",
        "line 16: 1 members of this set are not defined",
    ),
}


@pytest.mark.parametrize("case", PARTLY_READ_DECKS)
def test_what_is_left_out_gets_a_warning(read_files, case):
    deck, warning = PARTLY_READ_DECKS[case]
    assert_whole_rectangle_with_one_warning(read_files({"a.inp": deck}), warning)
