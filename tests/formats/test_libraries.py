"""Formats that other libraries decode for us."""

import meshio
import numpy as np
import pytest
import pyvista
import skfem

import nhcs_fem as nhcs
from tests.formats.samples import POINTS, QUADS, groups

SHEET, CELLS = np.pad(np.array(POINTS, float), ((0, 0), (0, 1))), np.array(QUADS) - 1


def unstructured(*cells):
    return pyvista.UnstructuredGrid(
        [n for _, nodes in cells for n in (len(nodes), *nodes)], [k for k, _ in cells], SHEET
    )


GRIDS = {
    "polygons.vtu": lambda: unstructured((7, [0, 1, 2, 5, 8, 7, 4, 3]), (7, [3, 4, 7, 6])),
    "pixels.vtu": lambda: unstructured(*[(8, quad[[0, 1, 3, 2]]) for quad in CELLS]),
    "strip.vtk": lambda: unstructured((6, [3, 0, 4, 1, 5, 2]), (9, CELLS[2]), (9, CELLS[3])),
    "surface.vtk": lambda: pyvista.Plane(i_size=2),
    "surface.VTP": lambda: pyvista.Plane(i_size=2),
    "voxels.vtu": lambda: pyvista.ImageData(dimensions=(3, 2, 2)).cast_to_unstructured_grid(),
    "image.vti": lambda: pyvista.ImageData(dimensions=(3, 2, 2)),
}


@pytest.mark.parametrize("name", GRIDS)
def test_vtks_cells_and_data_sets_are_read_with_their_regions(tmp_path, name):
    grid = GRIDS[name]()
    grid.cell_data["Region"], grid.field_data["note"] = np.full(grid.n_cells, 4), ["as built"]
    grid.save(tmp_path / name.lower())
    mesh = nhcs.read_mesh((tmp_path / name.lower()).rename(tmp_path / name))
    assert (groups(mesh), mesh.warnings) == ({("4", mesh.dimension): pytest.approx(2)}, ())


def test_the_pieces_of_a_file_are_joined_and_its_blocks_are_groups(tmp_path):
    halves = [
        pyvista.Plane(center=(x, 0, 0), i_resolution=2, j_resolution=2).cast_to_unstructured_grid()
        for x in (0, 1)
    ]
    for i, half in enumerate(halves):
        half.save(tmp_path / f"{i}.vtu", binary=False)
    first, second = ((tmp_path / f"{i}.vtu").read_text() for i in (0, 1))
    piece = second[second.index("<Piece") : second.index("</Piece>")]
    (tmp_path / "both.vtu").write_text(first.replace("<Piece", piece + "</Piece><Piece"))
    mesh = nhcs.read_mesh(tmp_path / "both.vtu")
    assert (mesh.volumes.sum(), len(mesh.points), mesh.warnings) == (pytest.approx(2), 15, ())
    pyvista.MultiBlock({"west": halves[0], "east": halves[1]}).save(tmp_path / "both.vtm")
    assert groups(nhcs.read_mesh(tmp_path / "both.vtm")) == pytest.approx(
        {("west", 2): 1, ("east", 2): 1}
    )


@pytest.mark.parametrize("name", ["a.vtu", "a.vtk"])
@pytest.mark.parametrize("binary", [False, True])
def test_a_cut_vtk_file_is_refused(tmp_path, name, binary):
    pyvista.Plane().cast_to_unstructured_grid().extract_cells(range(100)).save(
        tmp_path / name, binary=binary
    )
    data = (tmp_path / name).read_bytes()
    for share in (0.02, 0.2, 0.4):
        (tmp_path / name).write_bytes(data[: int(share * len(data))])
        with pytest.raises(nhcs.InputError):
            nhcs.read_mesh(tmp_path / name)


@pytest.mark.parametrize("name", ["a.ply", "a.off", "a.dat", "a.mdpa"])
def test_a_file_that_meshio_would_read_for_ever_is_refused(tmp_path, name):
    meshio.Mesh(SHEET, [("triangle", CELLS[:, :3].astype(np.int32))]).write(tmp_path / name)
    assert nhcs.read_mesh(tmp_path / name).volumes.sum() == pytest.approx(1)
    data = (tmp_path / name).read_bytes()
    (tmp_path / name).write_bytes(data[: data.index(b"\n") + 1])
    with pytest.raises(nhcs.InputError):
        nhcs.read_mesh(tmp_path / name)


def test_exodus_blocks_side_sets_and_node_sets_are_groups(tmp_path):
    import netCDF4

    meshio.Mesh(
        SHEET, [("quad", CELLS[:1]), ("quad", CELLS[1:])], point_sets={"west": np.array([0, 3, 6])}
    ).write(tmp_path / "a.exo")
    with netCDF4.Dataset(tmp_path / "a.exo", "a") as file:
        file["eb_prop1"][:] = [10, 20]
        for name, values in {"elem_ss1": [2, 4], "side_ss1": [2, 2], "ss_prop1": [30]}.items():
            file.createVariable(name, "i4", file.createDimension(f"num_{name}", len(values)))[:] = (
                values
            )
    expected = {("west", 0): 3, ("30", 1): 1, ("10", 2): 0.5, ("20", 2): 1.5}
    assert groups(nhcs.read_mesh(tmp_path / "a.exo")) == pytest.approx(expected)


def test_xdmf_medit_and_netgen_keep_their_groups(tmp_path):
    cells, lower = [("quad", CELLS)], [np.array([1, 1, 2, 2])]
    meshio.Mesh(SHEET, cells, cell_data={"region": lower}).write(tmp_path / "a.xdmf")
    assert groups(nhcs.read_mesh(tmp_path / "a.xdmf")) == {("1", 2): 1, ("2", 2): 1}
    meshio.Mesh(SHEET, cells, {"ref": np.array([11, 0, 12] * 3)}).write(tmp_path / "a.mesh")
    assert groups(nhcs.read_mesh(tmp_path / "a.mesh")) == {("11", 0): 3, ("12", 0): 3, ("1", 2): 2}
    names = {"steel": [1, 2], "foam": [2, 2]}
    meshio.Mesh(SHEET[:, :2], cells, cell_data={"netgen:index": lower}, field_data=names).write(
        tmp_path / "a.vol"
    )
    assert groups(nhcs.read_mesh(tmp_path / "a.vol")) == {("steel", 2): 1, ("foam", 2): 1}


def test_a_periodic_scikit_fem_mesh_is_refused_as_such():
    ticks = np.linspace(0, 1, 5)
    with pytest.raises(nhcs.InputError, match="Periodic"):
        nhcs.read_mesh(skfem.MeshTri1DG.init_tensor(ticks, ticks, periodic=[0]))
