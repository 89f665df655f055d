"""A solution's VTK files, read back by VTK itself, and its conversions to other libraries."""

import copy
import errno

import numpy as np
import pytest
import pyvista

import nhcs_fem as nhcs
from tests.support import box, small_plate, two_region_box

each_vtk_suffix = pytest.mark.parametrize("suffix", [".vtu", ".vtk"])


def save_and_read(solution, path):
    solution.save(path)
    return pyvista.read(path)


def solve_with_displacement(mesh, displacement):
    """Solve for a linear displacement of the whole boundary, which gives a uniform strain."""
    boundary = {"all": {"displacement": displacement}}
    return nhcs.solve(nhcs.Elasticity(mesh, domain={"young": 1, "poisson": 0}, boundary=boundary))


@each_vtk_suffix
def test_vtk_reads_every_field_of_a_solid(tmp_path, suffix):
    solution = nhcs.solve(small_plate())
    grid = save_and_read(solution, tmp_path / f"plate{suffix}")
    shapes = {name: grid[name].shape[1:] for name in grid.point_data}
    assert shapes == {"displacement": (3,), "stress": (6,), "strain": (6,), "von_mises": ()}
    assert np.array_equal(grid["displacement"][:, :2], solution.values)


@each_vtk_suffix
def test_vtk_reads_the_flux_the_regions_and_well_oriented_tetrahedra(tmp_path, suffix):
    solution = nhcs.solve(nhcs.Poisson(two_region_box(3, 2), boundary={"all": {"value": "z"}}))
    grid = save_and_read(solution, tmp_path / f"cube{suffix}")
    assert np.allclose(grid["flux"], [0, 0, -1])
    is_in_first_half = grid.cell_centers().points[:, 0] < 0.5
    assert np.array_equal(grid.cell_data["region"], np.where(is_in_first_half, 1, 2))
    assert grid.compute_cell_sizes()["Volume"].min() > 0


def test_vtk_finds_the_right_principal_strain_from_the_six_components():
    from vtkmodules.vtkFiltersTensor import vtkTensorPrincipalInvariants

    solution = solve_with_displacement(box(3, 2), ["x + 2*y", "4*z", "6*x - z"])
    strain = [[1, 1, 3], [1, 0, 2], [3, 2, -1]]

    invariants = vtkTensorPrincipalInvariants()
    invariants.SetInputData(solution.to_pyvista())
    invariants.GetPointDataArraySelection().EnableArray("strain")
    invariants.Update()
    largest_principal_strain = pyvista.wrap(invariants.GetOutput())["strain - Sigma 1"]
    assert np.allclose(largest_principal_strain, np.linalg.eigvalsh(strain)[-1])


def test_a_solution_converts_to_scikit_fem():
    basis, vector = solve_with_displacement(box(2, 3), ["2*y", "x"]).to_skfem()
    assert np.allclose(basis.interpolate(vector).grad[0, 1], 2)


def test_a_solution_converts_to_pyvista():
    grid = solve_with_displacement(box(2, 3), ["2*y", "x"]).to_pyvista()
    shear_strain = grid["strain"][:, 3]
    assert np.allclose(shear_strain, (2 + 1) / 2)


def test_a_solution_can_be_copied_as_for_another_process():
    solution = nhcs.solve(small_plate())
    assert copy.deepcopy(solution).summary() == solution.summary()


def test_a_failed_write_leaves_the_old_file_and_no_other(tmp_path, monkeypatch):
    def fail_as_on_a_full_disk(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    (tmp_path / "a.vtu").write_text("old")
    monkeypatch.setattr("os.fsync", fail_as_on_a_full_disk)
    with pytest.raises(nhcs.InputError, match="No space left"):
        nhcs.solve(small_plate()).save(tmp_path / "a.vtu")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
