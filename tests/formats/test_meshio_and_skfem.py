"""The formats that are left to meshio, and scikit-fem's meshes."""

import meshio
import numpy as np
import pytest
import skfem

import nhcs_fem as nhcs
from tests.formats.checks import group_sizes
from tests.formats.samples import POINT_ARRAY, QUAD_ARRAY

CELLS = [("quad", QUAD_ARRAY)]


@pytest.mark.parametrize("name", ["a.ply", "a.off", "a.dat", "a.mdpa"])
def test_a_cut_off_file_that_meshio_would_read_for_ever_is_refused(tmp_path, name):
    path = tmp_path / name
    half_quads = QUAD_ARRAY[:, :3].astype(np.int32)
    meshio.Mesh(POINT_ARRAY, [("triangle", half_quads)]).write(path)
    assert nhcs.read_mesh(path).volumes.sum() == pytest.approx(1)

    data = path.read_bytes()
    path.write_bytes(data[: data.index(b"\n") + 1])
    with pytest.raises(nhcs.InputError):
        nhcs.read_mesh(path)


def test_medit_references_of_points_become_groups(tmp_path):
    """The left points have reference 11 and the right ones 12. meshio gives all the cells 1."""
    references = np.array([11, 0, 12] * 3)
    meshio.Mesh(POINT_ARRAY, CELLS, point_data={"ref": references}).write(tmp_path / "a.mesh")
    mesh = nhcs.read_mesh(tmp_path / "a.mesh")
    assert group_sizes(mesh) == {("11", 0): 3, ("12", 0): 3, ("1", 2): 2}


def test_netgen_materials_become_named_groups(tmp_path):
    meshio.Mesh(
        POINT_ARRAY[:, :2],
        CELLS,
        cell_data={"netgen:index": [np.array([1, 1, 2, 2])]},
        field_data={"steel": [1, 2], "foam": [2, 2]},  # a tag and a dimension
    ).write(tmp_path / "a.vol")
    assert group_sizes(nhcs.read_mesh(tmp_path / "a.vol")) == {("steel", 2): 1, ("foam", 2): 1}


def test_a_periodic_scikit_fem_mesh_is_refused():
    coordinates = np.linspace(0, 1, 5)
    periodic_mesh = skfem.MeshTri1DG.init_tensor(coordinates, coordinates, periodic=[0])
    with pytest.raises(nhcs.InputError, match="Periodic"):
        nhcs.read_mesh(periodic_mesh)
