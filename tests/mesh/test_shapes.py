"""The simple meshes that the package generates with Gmsh."""

import signal

import numpy as np
import pytest

import nhcs_fem as nhcs
from tests.mesh.helpers import group_measures


def test_the_plate_with_a_hole_has_its_named_sides(gmsh, tmp_path):
    path = nhcs.plate_with_hole(tmp_path / "plate.msh", 0.1, centre=(0.3, 0.6), sides=(0.1, 0.3))
    # The hole of 0.1 by 0.3 has the perimeter 0.8 and the area 0.03.
    expected = {"bottom": 1, "right": 1, "top": 1, "left": 1, "hole": 0.8, "domain": 0.97}
    assert group_measures(nhcs.read_mesh(path)) == expected


def test_the_grid_on_the_unit_square_has_equal_cells(gmsh, tmp_path):
    grid = nhcs.read_mesh(nhcs.unit_square(tmp_path / "grid.msh", 0.25, grid=True))
    assert grid.volumes == pytest.approx(np.full(32, 1 / 32))


def test_generating_a_mesh_is_isolated_from_the_gmsh_session_and_signals_of_the_caller(
    gmsh, tmp_path, monkeypatch
):
    """Neither the caller's session nor the user's options file changes the mesh, or is changed."""
    path = tmp_path / "square.msh"
    undisturbed_file = nhcs.unit_square(path, 0.2).read_bytes()
    interrupt_handler = signal.getsignal(signal.SIGINT)
    (tmp_path / ".gmsh-options").write_text("Mesh.MeshSizeFactor = 0.3;\n")
    monkeypatch.setenv("HOME", str(tmp_path))
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.model.add("mine")
        gmsh.option.setNumber("Mesh.RecombineAll", 1)
        assert nhcs.unit_square(path, 0.2).read_bytes() == undisturbed_file
        assert gmsh.model.getCurrent() == "mine"
        assert gmsh.option.getNumber("Mesh.RecombineAll") == 1
    finally:
        gmsh.finalize()
    assert signal.getsignal(signal.SIGINT) is interrupt_handler
    assert interrupt_handler is not signal.SIG_DFL


@pytest.mark.parametrize(
    ("name", "value"),
    [("size", 0), ("size", np.nan), ("size", 1e-9), ("size", "1"), ("centre", 0.5)],
)
def test_a_bad_argument_is_named_in_the_refusal(tmp_path, name, value):
    with pytest.raises(nhcs.InputError, match=name):
        nhcs.plate_with_hole(tmp_path / "plate.msh", **{name: value})
