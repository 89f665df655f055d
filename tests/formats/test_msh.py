"""Files that Gmsh itself writes, in each form that it has."""

import contextlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import nhcs_fem as nhcs
from nhcs_fem.formats.gmsh.reader import read_msh
from nhcs_fem.mesh.build import build_mesh

SQUARE = """$MeshFormat
2.2 0 8
$EndMeshFormat
$PhysicalNames
2
1 1 "entrée"
2 1 "plate"
$EndPhysicalNames
$Nodes
5
10 0 0 0
20 1 0 0
30 1 1 0
40 0 1 0
99 5 5 5
$EndNodes
$Elements
3
1 1 2 1 1 10 20
2 2 2 1 1 10 20 30
3 2 2 1 1 10 40 30
$EndElements
"""


@pytest.fixture
def write(gmsh, tmp_path):
    """Mesh a unit square or cube, change it as asked, and save it."""

    def build(dimension=2, change=lambda: None, groups=True, **options):
        gmsh.initialize(interruptible=False)
        try:
            gmsh.option.setNumber("General.Terminal", 0)
            model = gmsh.model
            model.occ.addRectangle(0, 0, 0, 1, 1) if dimension == 2 else model.occ.addBox(
                0, 0, 0, 1, 1, 1
            )
            model.occ.synchronize()
            model.addPhysicalGroup(dimension - 1, [1], 1, "side")
            model.addPhysicalGroup(dimension - 1, [1, 2], 7)
            model.addPhysicalGroup(0, [1], 3, "side")
            for tag, name in ((1, "body"), (2, "again")) if groups else ():
                model.addPhysicalGroup(dimension, [1], tag, name)
            for name, value in ({"MeshSizeMax": 0.4} | options).items():
                gmsh.option.setNumber(f"Mesh.{name}", value)
            model.mesh.generate(dimension)
            change()
            gmsh.write(str(tmp_path / "made.msh"))
        finally:
            gmsh.finalize()
        return tmp_path / "made.msh"

    return build


def group_measures(mesh):
    return {(g.dim, g.tag, g.name): pytest.approx(mesh.measure(g)) for g in mesh.groups}


FORMS = [
    {"MshFileVersion": v, "Binary": b}
    for v, b in ((2.2, 0), (2.2, 1), (4.0, 0), (4.1, 0), (4.1, 1))
]
QUIRKS = [{}, {"SaveParametric": 1}, {"ElementOrder": 2}, {"ElementOrder": 3}, {"RecombineAll": 1}]


@pytest.mark.parametrize("form", FORMS, ids=str)
@pytest.mark.parametrize("quirk", QUIRKS, ids=str)
def test_every_form_keeps_the_area_and_each_group(write, form, quirk):
    mesh = nhcs.read_mesh(write(**form, **quirk))
    assert mesh.volumes.sum() == pytest.approx(1)
    expected = {
        (0, 3, None): 0,
        (1, 1, "side"): 1,
        (1, 7, None): 2,
        (2, 1, "body"): 1,
        (2, 2, "again"): 1,
    }
    found = {
        (dim, tag, name if dim else None): size
        for (dim, tag, name), size in group_measures(mesh).items()
    }
    assert found == expected
    assert any("higher-order" in note for note in mesh.warnings) == ("ElementOrder" in quirk)


@pytest.mark.parametrize(
    "options",
    [{}, {"Binary": 1}, {"ElementOrder": 2}, {"SubdivisionAlgorithm": 2}, {"SaveAll": 1}],
    ids=str,
)
def test_solids_of_any_cells_are_conforming(write, options):
    mesh = nhcs.read_mesh(write(3, **options))
    assert mesh.volumes.sum() == pytest.approx(1)
    rim = mesh.points[mesh.facets[0][mesh.cells_per_facet == 1]]
    assert np.linalg.norm(
        np.cross(rim[:, 1] - rim[:, 0], rim[:, 2] - rim[:, 0]), axis=1
    ).sum() / 2 == pytest.approx(6)


@pytest.mark.parametrize("binary", [0, 1])
def test_a_partitioned_mesh_with_ghosts_is_whole(gmsh, write, binary):
    mesh = nhcs.read_mesh(
        write(
            change=lambda: gmsh.model.mesh.partition(3), Binary=binary, PartitionCreateGhostCells=1
        )
    )
    assert mesh.volumes.sum() == pytest.approx(1)
    assert group_measures(mesh)[1, 1, "side"] == 1


def test_save_all_in_version_2_explains_its_empty_groups(write):
    mesh = nhcs.read_mesh(write(MshFileVersion=2.2, SaveAll=1))
    with pytest.raises(nhcs.InputError, match=r"empty.*2\.2.*Mesh\.SaveAll"):
        nhcs.Poisson(mesh, boundary={"side": {"value": 0}})


def test_a_surface_in_no_group_is_explained(write):
    with pytest.raises(nhcs.InputError, match=r"no surface.*physical group"):
        nhcs.read_mesh(write(groups=False))


@pytest.mark.parametrize(
    "data",
    [
        SQUARE.encode(),
        SQUARE.encode("utf-8-sig"),
        SQUARE.encode("utf-16"),
        SQUARE.encode("cp1252"),
        SQUARE.replace("\n", "\r\n").encode(),
        ("$Comments\nmade by hand\n$EndComments\n" + SQUARE).encode(),
    ],
    ids=["plain", "mark", "utf-16", "code page", "crlf", "comments"],
)
def test_sparse_tags_an_orphan_and_a_turned_cell_in_any_encoding(tmp_path, data):
    (tmp_path / "a.msh").write_bytes(data)
    mesh = nhcs.read_mesh(tmp_path / "a.msh")
    assert mesh.points.tolist() == [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]]
    assert group_measures(mesh) == {(1, 1, "entrée"): 1, (2, 1, "plate"): 1}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (SQUARE[:-30], r"a\.msh.*\$Elements.*cut off"),
        (SQUARE.replace("$Nodes\n5", "$Nodes\n5000000000"), r"a\.msh.*\$Nodes.*claims"),
        (SQUARE.replace("40 30", "41 30"), "not in .Nodes"),
        (SQUARE.replace("30 1 1 0", "30 nan 1 0"), "not finite"),
        (SQUARE.replace("30 1 1 0", "30 2 0 0"), "degenerate"),
        (SQUARE.replace("40 0 1 0", "40 0.9 0.1 0"), "overlapping"),
        ('(0 "an ANSYS file")\n(2 2)\n', "ANSYS|no surface"),
        ('SystemCall "touch gotcha";', "not a Gmsh mesh"),
        ("", "not a Gmsh mesh"),
    ],
    ids=lambda value: value[:12],
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, text, cause):
    (tmp_path / "a.msh").write_text(text, encoding="utf-8")
    with pytest.raises(nhcs.InputError, match=cause):
        nhcs.read_mesh(tmp_path / "a.msh")


@pytest.mark.parametrize("form", FORMS, ids=str)
def test_cut_and_mutated_files_give_a_mesh_or_our_error(write, form):
    whole = write(**form).read_bytes()
    place = st.integers(0, len(whole) - 1)
    junk = st.binary(max_size=4) | st.sampled_from(
        [b"-", b"9" * 19, b"\xff" * 8, b" 0 ", b"1e308", b"\n"]
    )

    @given(st.lists(st.tuples(place, junk), max_size=3), st.none() | place)
    def check(changes, cut):
        data = bytearray(whole)
        for at, new in changes:
            data[at : at + max(len(new), 1)] = new
        with contextlib.suppress(nhcs.InputError):
            mesh = build_mesh(read_msh(bytes(data[:cut]), "a.msh"), "a.msh")
            assert (mesh.volumes > 0).all()
            assert np.isfinite(mesh.barycentric_gradients).all()

    check()
