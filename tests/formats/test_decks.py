"""Abaqus, Nastran and universal files."""

import numpy as np
import pytest

import nhcs_fem as nhcs
from tests.formats.samples import (
    ASSEMBLY,
    BULK,
    CQUADS,
    ELEMENTS,
    GRIDS,
    NODES,
    POINTS,
    QUADS,
    SHEET,
    UNV,
    card,
    groups,
)

CUBE = [(x, y, z) for z in (0, 1) for x, y in ((0, 0), (2, 0), (2, 1), (0, 1))]
CUBE_NODES = "*NODE\n" + "".join(f"{i}, {x}, {y}, {z}\n" for i, (x, y, z) in enumerate(CUBE, 1))


def extent(mesh):
    return pytest.approx(
        np.concatenate([mesh.points.min(axis=0), mesh.points.max(axis=0)]).tolist(), abs=1e-12
    )


@pytest.mark.parametrize(
    ("text", "group", "size"),
    [
        (SHEET.replace("\n3, 4,", "\n*Element, Type=cps4r, Elset=Top\n3, 4,"), ("Top", 2), 1),
        (
            SHEET.replace("\n3, 4,", "\n** a comment\n\n3, 4,") + "*ELSET, ELSET=A\n3, 4,\n",
            ("A", 2),
            1,
        ),
        (SHEET + "*ELSET, ELSET=Hot\n1\n*ELSET, ELSET=HOT\n2, 3\n", ("Hot", 2), 1.5),
        (SHEET + "*ELSET,ELSET=A\n1\n*ELSET,ELSET=B\n2\n*ELSET,ELSET=C\na, 4\nB\n", ("C", 2), 1.5),
        (SHEET + "*NSET, NSET=A,\n GENERATE\n1, 7, 3\n8, 99999999\n", ("A", 0), 5),
        (
            "*NSET, NSET=Early\n1, 2\n" + SHEET.replace("\n7, 0,", "\n*NODE, NSET=Early\n7, 0,"),
            ("Early", 0),
            5,
        ),
        (SHEET + "*ELSET, ELSET=A\n1\n*NSET, NSET=B, ELSET=A\n", ("B", 0), 4),
        (
            SHEET
            + "*SURFACE, NAME=W\n1, S4\n3, s4\n*SURFACE, NAME=S\n1, S1\n*SURFACE,NAME=U,COMBINE=UNION\nW,S",
            ("U", 1),
            2,
        ),
        (SHEET + "*ELSET, ELSET=A\n1, 2\n*SURFACE, NAME=Free\nA,\n", ("Free", 1), 3),
        (SHEET + "*SURFACE, NAME=N, TYPE=NODE\n1, 1.\n2, 1.\n", ("N", 0), 2),
    ],
    ids=range(10),
)
def test_abaqus_sets_and_surfaces_are_groups(read, text, group, size):
    mesh = read({"a.inp": text})
    assert (mesh.volumes.sum(), groups(mesh)[group], mesh.warnings) == (
        pytest.approx(2),
        pytest.approx(size),
        (),
    )


@pytest.mark.parametrize(
    ("kind", "nodes", "areas"),
    [
        ("C3D8R", "1, 2, 3, 4,\n5, 6, 7, 8", [2, 2, 2, 1, 2, 1]),
        ("DC3D4", "1, 2, 4, 5", [1, 1, 1.5, 0.5]),
        ("C3D6", "1, 2, 4, 5, 6, 8", [1, 1, 2, 5**0.5, 1]),
        ("C3D5", "1, 2, 3, 4, 5", [2, 1, 5**0.5 / 2, 2**0.5, 0.5]),
    ],
)
def test_a_solids_faces_are_numbered_as_abaqus_does(read, kind, nodes, areas):
    surfaces = "".join(f"*SURFACE, NAME=F{i}\n1, S{i + 1}\n" for i in range(len(areas)))
    mesh = read({"a.inp": f"{CUBE_NODES}*ELEMENT, TYPE={kind}\n1, {nodes}\n{surfaces}"})
    assert list(groups(mesh).values()) == pytest.approx(areas)


def test_instances_are_translated_and_then_turned(read):
    mesh = read({"a.inp": ASSEMBLY})
    assert extent(mesh) == [0, 0, 0, 5, 2, 0]
    far = next(group for group in mesh.groups if group.name == "Far")
    assert mesh.points[far.simplices[:, 0]].tolist() == [[5, 2, 0], [4.5, 2, 0]]
    assert groups(mesh)["the second", 2] == pytest.approx(2)


@pytest.mark.parametrize(
    ("head", "expected"),
    [
        ("*SYSTEM\n1, 2, 3\n*NODE", [1, 2, 3, 3, 3, 3]),
        ("*SYSTEM\n0, 0, 0, 0, 1, 7\n*NODE", [-1, 0, 0, 0, 2, 0]),
        ("*SYSTEM\n0, 0, 0, 0, 0, 1\n1, 0, 0\n*NODE", [0, 0, 0, 1, 0, 2]),
        ("*SYSTEM\n1, 2, 3\n*SYSTEM\n*NODE", [0, 0, 0, 2, 1, 0]),
    ],
)
def test_abaqus_nodes_are_placed_in_their_system(read, head, expected):
    assert extent(read({"a.inp": SHEET.replace("*NODE", head)})) == expected


def test_polar_coordinates_are_in_degrees(read):
    tetrahedron = "*ELEMENT, TYPE=C3D4\n1, 1, 2, 3, 4\n"
    expected = [0, 0, 0, 1, 2, 3]
    assert (
        extent(read({"a.inp": "*NODE, SYSTEM=C\n1,0\n2,1,0\n3,2,90\n4,0,0,3\n" + tetrahedron}))
        == expected
    )
    assert (
        extent(read({"a.inp": "*NODE, SYSTEM=S\n1,0\n2,1,0\n3,2,90\n4,3,0,90\n" + tetrahedron}))
        == expected
    )
    spherical = "CORD2S,4,,0.,0.,0.,0.,0.,1.\n,1.\nGRDSET,,4\nGRID,1\nGRID,2,,1.,90.\nGRID,3,,2.,90.,90.\nGRID,4,0,,,3.\n"
    assert extent(read({"a.bdf": spherical + "CTETRA,1,1,1,2,3,4\n"})) == expected


def test_nastran_systems_rest_on_one_another_and_on_grids(read):
    systems = "CORD1R,2,21,22,23\nGRID,21,,1.,0.,0.\nGRID,22,,1.,0.,1.\nGRID,23,,1.,1.,0.\n"
    systems += "CORD2R,3,2,0.,0.,5.,0.,0.,6.\n,1.,0.,5.\n"
    grids = "".join(f"GRID,{i},3,{x:.1f},{y:.1f}\n" for i, (x, y) in enumerate(POINTS, 1))
    assert extent(read({"a.nas": systems + grids + CQUADS})) == [0, 0, 5, 1, 2, 5]


HEXAHEDRA = {
    "blank": card("CHEXA", 1, 1, *range(1, 7)) + card("", 7, 8),
    "marked": card("CHEXA", 1, 1, *range(1, 7), "+C1") + "$ between\n" + card("+C1", 7, 8),
    "large": card("CHEXA*", 1, 1, 1, 2, width=16)
    + card("*", 3, 4, 5, 6, width=16)
    + card("*", 7, 8, width=16),
    "free": "chexa,1,1,1,2,3,4,5,6,\n,7,8\n",
    "one long line": "CHEXA,1,1,1,2,3,4,5,6,7,8\n",
    "tabs": "CHEXA\t1\t1\t1\t2\t3\t4\t5\t6\n\t7\t8\n",
}


@pytest.mark.parametrize("form", HEXAHEDRA)
def test_a_nastran_card_goes_on_in_any_form(read, form):
    grids = "".join(
        card("GRID", i, "", *(f"{v * 10}.-1" for v in point)) for i, point in enumerate(CUBE, 1)
    )
    assert read({"a.dat": grids + HEXAHEDRA[form]}).volumes.sum() == pytest.approx(2)


def test_mixed_cells_keep_the_order_of_the_file(read):
    cells = (
        card("CTRIA3", 7, 1, 1, 2, 5)
        + card("CQUAD4", 3, 1, *QUADS[1], 30.0, 0.05)
        + card("CTRIA3", 5, 1, 1, 5, 4)
    )
    assert np.sort(read({"a.bdf": GRIDS + cells}).cells).tolist() == [
        [0, 1, 4],
        [1, 2, 5],
        [1, 4, 5],
        [0, 3, 4],
    ]


def test_included_files_stand_where_they_are_named(read):
    upper, lower = ELEMENTS.partition("\n3,")[0], "3," + ELEMENTS.partition("\n3,")[2]
    files = {
        "a.inp": f'*NODE, INPUT=sub\\n.txt\n{upper}\n*Include, Input="sub/b c.inp"\n',
        "sub/n.txt": NODES[6:],
    }
    assert read(
        files | {"sub/b c.inp": "*INCLUDE,INPUT=d.inp", "sub/d.inp": lower}
    ).volumes.sum() == pytest.approx(2)
    assert read(
        {"a.bdf": f"{GRIDS}include 'sub/\n  cells.bdf'\n", "sub/cells.bdf": CQUADS}
    ).volumes.sum() == pytest.approx(2)


@pytest.mark.parametrize(
    "text", ["*NODE\n", "*ELEMENT, TYPE=CPS4\n", "*ELSET, ELSET=A\n", "*SURFACE, NAME=A\n1,"]
)
def test_a_bad_include_is_named_by_its_line_and_never_quoted(read, text):
    with pytest.raises(nhcs.InputError, match=r"notes\.txt, line 2") as refusal:
        read(
            {
                "a.inp": SHEET + text.removesuffix("1,") + "*INCLUDE, INPUT=notes.txt\n",
                "notes.txt": "\nprivate, words\n",
            }
        )
    assert "private" not in str(refusal.value)


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        (
            {"a.inp": "*INCLUDE, INPUT=b.inp", "b.inp": "\n*INCLUDE, INPUT=a.inp"},
            "b.inp, line 2.*loop",
        ),
        ({"a.bdf": "INCLUDE 'a.bdf'"}, "loop"),
        (
            {f"{i}.inp": f"*INCLUDE, INPUT={i + 1}.inp\n" * 2 * (i < 20) for i in range(21)},
            "more than 10,000 files",
        ),
        ({"a.inp": SHEET + "*INCLUDE, INPUT=gone.inp"}, 'line 16.*"gone.inp" that does not exist'),
        ({"a.inp": NODES + "*NGEN\n1, 9\n" + ELEMENTS}, r"line 11: \*NGEN is not supported"),
        ({"a.inp": SHEET.replace("2, 3, 6, 5", "2, 3, 6")}, "line 1[34]: an element of this type"),
        ({"a.inp": SHEET.replace("9, 8", "9, 88")}, "line 15: it refers to a node"),
        ({"a.inp": SHEET.replace("9, 2, 1", "8, 2, 1")}, "line 10: the number of this node"),
        (
            {"a.inp": SHEET.replace("9, 2, 1", "9, <width>, 1")},
            "line 10: a field that must be a number",
        ),
        ({"a.inp": ASSEMBLY.partition("*End Instance")[0]}, "cut off"),
        ({"a.inp": SHEET.replace("CPS4", "U1")}, "no surface.*line 11: U1 elements are left out"),
        ({"a.bdf": BULK.replace("CORD2C", "CORD3G")}, "system 5 is not defined"),
        ({"a.bdf": BULK.replace("5,,", "5,5,")}, "rests on itself"),
        ({"a.bdf": BULK.replace("+A,1", "+B,1")}, "line 6: this line continues no card"),
        ({"a.bdf": GRIDS + "=,*1,=\n" + CQUADS}, "line 10: cards that repeat"),
        ({"a.bdf": BULK.replace("ENDDATA", "BEGIN SUPER=2\nENDDATA")}, "superelements"),
        ({"a.unv": UNV[:-8]}, "cut off"),
        ({"a.unv": UNV.replace("7 4\n1 2 5 4", "7 4\n1 2 5")}, "more or fewer nodes"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_not_understood_is_refused_by_its_line(read, files, cause):
    with pytest.raises(nhcs.InputError, match=cause):
        read(files)


TURNED = "    -1\n  2420\n1\npart\n1 1 8\ncylinder\n1 0 0\n0 1 0\n0 0 1\n0 0 0\n    -1\n"


@pytest.mark.parametrize(
    ("name", "text", "warning"),
    [
        (
            "a.inp",
            SHEET + "*ELEMENT, TYPE=MASS, ELSET=M\n5, 9\n*ELSET, ELSET=ALL\n1, 5\n",
            "line 16: MASS elements",
        ),
        ("a.inp", SHEET.replace("CPS4", "CAX4H"), "line 11: CAX4H elements are axisymmetric"),
        (
            "a.inp",
            SHEET + "*ELEMENT, TYPE=T2D2\n5, 1, 9\n",
            "line 16: the T2D2 elements are no part",
        ),
        (
            "a.inp",
            SHEET + "*ELEMENT,TYPE=B21,ELSET=B\n5,1,2\n*BEAM SECTION,ELSET=B\n",
            "the B21 elements are no part",
        ),
        ("a.inp", SHEET + "*Tie, name=glue\nA, B\n", "line 16: *TIE is left out"),
        (
            "a.inp",
            SHEET + "*ELSET, ELSET=A\n1, 77\n",
            "line 16: 1 members of this set are not defined",
        ),
        ("a.bdf", GRIDS + CQUADS + card("RBE2", 9, 1, 123, 9), "line 14: RBE2 cards are left out"),
        (
            "a.bdf",
            GRIDS + CQUADS + card("CONM2", 9, 1, "", 2.0),
            "line 14: CONM2 cards are left out",
        ),
        (
            "a.bdf",
            GRIDS + CQUADS + card("CBAR", 9, 7, 1, 2) + card("PBAR", 7),
            "the CBAR elements are no part",
        ),
        ("a.bdf", BULK.replace("ENDDATA", ""), "may be cut off"),
        (
            "a.unv",
            UNV.replace("9 11 1 1 7 2\n0 0 0\n", "9 136 1 1 7 2\n"),
            "type 136 with 2 nodes are left out",
        ),
        ("a.unv", TURNED + UNV, "line 5: nodes name coordinate system 1"),
    ],
    ids=lambda value: value[-14:],
)
def test_what_is_left_out_is_warned_of_by_its_line(read, name, text, warning):
    mesh = read({name: text})
    assert mesh.volumes.sum() == pytest.approx(2)
    assert len(mesh.warnings) == 1
    assert warning in mesh.warnings[0]
