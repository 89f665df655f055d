"""Gmsh's MSH files, in each version and with each option that changes their layout."""

import contextlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import nhcs_fem as nhcs
from nhcs_fem.formats.gmsh.reader import read_msh
from nhcs_fem.mesh.build import build_mesh
from tests.formats.checks import assert_valid_cells

# A unit square. Its node tags have gaps, node 99 is unused, and the last triangle is clockwise.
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
VERSIONS = [
    {"MshFileVersion": 2.2, "Binary": 0},
    {"MshFileVersion": 2.2, "Binary": 1},
    {"MshFileVersion": 4.0, "Binary": 0},
    {"MshFileVersion": 4.1, "Binary": 0},
    {"MshFileVersion": 4.1, "Binary": 1},
]


@pytest.fixture
def write_msh(gmsh, tmp_path):
    """Give a function that meshes a unit square or cube, saves it, and returns the path.

    Its further keywords are Gmsh's `Mesh.` options. The groups overlap and share tags and names.
    """

    def write(dimension=2, partition_count=0, has_cell_groups=True, **options):
        path = tmp_path / "made.msh"
        gmsh.initialize(interruptible=False)
        try:
            gmsh.option.setNumber("General.Terminal", 0)
            model = gmsh.model
            if dimension == 2:
                model.occ.addRectangle(0, 0, 0, 1, 1)
            else:
                model.occ.addBox(0, 0, 0, 1, 1, 1)
            model.occ.synchronize()
            model.addPhysicalGroup(dimension - 1, [1], 1, "side")
            model.addPhysicalGroup(dimension - 1, [1, 2], 7)
            model.addPhysicalGroup(0, [1], 3, "side")
            if has_cell_groups:
                model.addPhysicalGroup(dimension, [1], 1, "body")
                model.addPhysicalGroup(dimension, [1], 2, "again")
            for name, value in ({"MeshSizeMax": 0.4} | options).items():
                gmsh.option.setNumber(f"Mesh.{name}", value)
            model.mesh.generate(dimension)
            if partition_count:
                model.mesh.partition(partition_count)
            gmsh.write(str(path))
        finally:
            gmsh.finalize()
        return path

    return write


def group_measures(mesh):
    """Return each group's measure by its dimension, tag and name. A point's name is left out."""
    measures = {}
    for group in mesh.groups:
        name = group.name if group.dim > 0 else None
        measures[group.dim, group.tag, name] = pytest.approx(mesh.measure(group))
    return measures


@pytest.mark.parametrize("version", VERSIONS, ids=str)
@pytest.mark.parametrize(
    "options",
    [{}, {"SaveParametric": 1}, {"ElementOrder": 2}, {"ElementOrder": 3}, {"RecombineAll": 1}],
    ids=str,
)
def test_every_version_keeps_the_area_and_the_physical_groups(write_msh, version, options):
    mesh = nhcs.read_mesh(write_msh(**version, **options))
    assert mesh.volumes.sum() == pytest.approx(1)
    assert group_measures(mesh) == {
        (0, 3, None): 0,
        (1, 1, "side"): 1,
        (1, 7, None): 2,
        (2, 1, "body"): 1,
        (2, 2, "again"): 1,
    }
    warns_of_order = any("higher-order" in warning for warning in mesh.warnings)
    assert warns_of_order == ("ElementOrder" in options)


@pytest.mark.parametrize(
    "options",
    [{}, {"Binary": 1}, {"ElementOrder": 2}, {"SubdivisionAlgorithm": 2}, {"SaveAll": 1}],
    ids=str,
)
def test_a_solid_mesh_is_conforming(write_msh, options):
    """Any facets that did not match would add to the cube's surface area of 6."""
    mesh = nhcs.read_mesh(write_msh(dimension=3, **options))
    assert mesh.volumes.sum() == pytest.approx(1)
    corners = mesh.points[mesh.facets.vertices[mesh.cells_per_facet == 1]]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    assert np.linalg.norm(normals, axis=1).sum() / 2 == pytest.approx(6)


@pytest.mark.parametrize("binary", [0, 1])
def test_a_partitioned_mesh_with_ghost_cells_is_read_whole(write_msh, binary):
    path = write_msh(partition_count=3, Binary=binary, PartitionCreateGhostCells=1)
    mesh = nhcs.read_mesh(path)
    assert mesh.volumes.sum() == pytest.approx(1)
    assert group_measures(mesh)[1, 1, "side"] == 1


def test_groups_emptied_by_save_all_in_version_2_are_explained(write_msh):
    mesh = nhcs.read_mesh(write_msh(MshFileVersion=2.2, SaveAll=1))
    with pytest.raises(nhcs.InputError, match=r"empty.*2\.2.*Mesh\.SaveAll"):
        nhcs.Poisson(mesh, boundary={"side": {"value": 0}})


def test_a_surface_in_no_physical_group_is_explained(write_msh):
    with pytest.raises(nhcs.InputError, match=r"no surface.*physical group"):
        nhcs.read_mesh(write_msh(has_cell_groups=False))


ENCODED_SQUARES = {
    "plain": SQUARE.encode(),
    "byte order mark": SQUARE.encode("utf-8-sig"),
    "utf-16": SQUARE.encode("utf-16"),
    "windows-1252": SQUARE.encode("cp1252"),
    "crlf": SQUARE.replace("\n", "\r\n").encode(),
    "leading comments": ("$Comments\nmade by hand\n$EndComments\n" + SQUARE).encode(),
}


@pytest.mark.parametrize("encoding", ENCODED_SQUARES)
def test_an_untidy_file_is_read_in_any_encoding(read_files, encoding):
    mesh = read_files({"a.msh": ENCODED_SQUARES[encoding]})
    assert mesh.points.tolist() == [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]]
    assert group_measures(mesh) == {(1, 1, "entrée"): 1, (2, 1, "plate"): 1}


BAD_FILES = {
    "cut off": (SQUARE[:-30], r"a\.msh.*\$Elements.*cut off"),
    "huge count": (SQUARE.replace("$Nodes\n5", "$Nodes\n5000000000"), r"a\.msh.*\$Nodes.*claims"),
    "undefined node": (SQUARE.replace("40 30", "41 30"), "not in .Nodes"),
    "nan": (SQUARE.replace("30 1 1 0", "30 nan 1 0"), "not finite"),
    "flat cell": (SQUARE.replace("30 1 1 0", "30 2 0 0"), "degenerate"),
    "overlap": (SQUARE.replace("40 0 1 0", "40 0.9 0.1 0"), "overlapping"),
    "fluent without nodes": ('(0 "an ANSYS file")\n(2 2)\n', "ANSYS|no surface"),
    "script": ('SystemCall "touch gotcha";', "not a Gmsh mesh"),
    "empty": ("", "not a Gmsh mesh"),
}


@pytest.mark.parametrize("case", BAD_FILES)
def test_a_bad_file_is_refused_with_its_cause(read_files, case):
    text, cause = BAD_FILES[case]
    with pytest.raises(nhcs.InputError, match=cause):
        read_files({"a.msh": text})


@pytest.mark.parametrize("version", VERSIONS, ids=str)
def test_a_damaged_file_gives_a_valid_mesh_or_an_input_error(write_msh, version):
    intact = write_msh(**version).read_bytes()
    offset = st.integers(0, len(intact) - 1)
    awkward_bytes = st.sampled_from([b"-", b"9" * 19, b"\xff" * 8, b" 0 ", b"1e308", b"\n"])
    edit = st.tuples(offset, st.binary(max_size=4) | awkward_bytes)

    @given(edits=st.lists(edit, max_size=3), cut_offset=st.none() | offset)
    def check(edits, cut_offset):
        data = bytearray(intact)
        for start, replacement in edits:
            data[start : start + max(len(replacement), 1)] = replacement
        with contextlib.suppress(nhcs.InputError):
            raw_mesh = read_msh(bytes(data[:cut_offset]), "a.msh")
            assert_valid_cells(build_mesh(raw_mesh, "a.msh"))

    check()
