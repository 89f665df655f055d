import copy
import subprocess
import sys

import matplotlib.image
import numpy as np
import pytest
import pyvista

import nhcs_fem as nhcs
from tests.support import LEFT, box, halves, small_plate

RENDER_NOTHING = "import pyvista; pyvista.Plotter(off_screen=True).screenshot()"


@pytest.mark.parametrize("suffix", [".vtu", ".vtk"])
def test_vtk_itself_reads_every_field(tmp_path, suffix):
    elastic = nhcs.solve(small_plate())
    elastic.save(tmp_path / f"a{suffix}")
    grid = pyvista.read(tmp_path / f"a{suffix}")
    assert {name: grid[name].shape[1:] for name in grid.point_data} == {
        "displacement": (3,),
        "stress": (6,),
        "strain": (6,),
        "von_mises": (),
    }
    assert np.array_equal(grid["displacement"][:, :2], elastic.values)
    nhcs.solve(nhcs.Poisson(halves(3, 2), boundary={"all": {"value": "z"}})).save(
        tmp_path / f"b{suffix}"
    )
    grid = pyvista.read(tmp_path / f"b{suffix}")
    assert np.allclose(grid["flux"], [0, 0, -1])
    assert np.array_equal(
        grid.cell_data["region"], np.where(grid.cell_centers().points[:, 0] < 0.5, 1, 2)
    )
    assert grid.compute_cell_sizes()["Volume"].min() > 0


def test_vtk_takes_the_six_components_as_the_tensor_that_we_mean():
    from vtkmodules.vtkFiltersTensor import vtkTensorPrincipalInvariants

    held = {"all": {"displacement": ["x + 2*y", "4*z", "6*x - z"]}}
    grid = nhcs.solve(
        nhcs.Elasticity(box(3, 2), domain={"young": 1, "poisson": 0}, boundary=held)
    ).to_pyvista()
    principal = vtkTensorPrincipalInvariants()
    principal.SetInputData(grid)
    principal.GetPointDataArraySelection().EnableArray("strain")
    principal.Update()
    largest = np.linalg.eigvalsh([[1, 1, 3], [1, 0, 2], [3, 2, -1]])[-1]
    assert np.allclose(pyvista.wrap(principal.GetOutput())["strain - Sigma 1"], largest)


def test_a_solution_goes_back_to_scikit_fem_and_pyvista():
    solution = nhcs.solve(
        nhcs.Elasticity(
            box(2, 3),
            domain={"young": 1, "poisson": 0},
            boundary={"all": {"displacement": ["2*y", "x"]}},
        )
    )
    basis, vector = solution.to_skfem()
    assert np.allclose(basis.interpolate(vector).grad[0, 1], 2)
    assert np.allclose(solution.to_pyvista()["strain"][:, 3], 1.5)


def test_a_solution_can_travel_between_processes():
    solution = nhcs.solve(small_plate())
    assert copy.deepcopy(solution).summary() == solution.summary()


def test_a_failed_write_leaves_the_old_file_and_no_scraps(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    (tmp_path / "a.vtu").write_text("old")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(nhcs.InputError, match="No space left"):
        nhcs.solve(small_plate()).save(tmp_path / "a.vtu")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(("dimension", "opengl"), [(2, False), (3, False), (3, True)])
def test_a_picture_is_drawn_with_or_without_opengl(tmp_path, monkeypatch, dimension, opengl):
    if not opengl:
        monkeypatch.setattr(sys, "executable", str(tmp_path / "no python"))
    elif subprocess.run([sys.executable, "-c", RENDER_NOTHING], capture_output=True).returncode:
        pytest.skip("VTK has no OpenGL here")
    else:
        monkeypatch.delattr("nhcs_fem.results.picture._draw_with_matplotlib")
    sides = {"wall": {"where": LEFT, "displacement": [0] * dimension}}
    problem = nhcs.Elasticity(
        box(dimension, 4),
        domain={"young": 1, "poisson": 0.3, "body_force": [1] * dimension},
        boundary=sides,
    )
    nhcs.plot(nhcs.solve(problem), tmp_path / "a.png")
    pixels = matplotlib.image.imread(tmp_path / "a.png")[..., :3]
    assert (np.ptp(pixels, axis=2) > 0.1).mean() > 0.1, "a good part of it is coloured"
