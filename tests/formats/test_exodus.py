"""Exodus files, and the different ways in which programs number their sets and sides."""

import meshio
import netCDF4
import numpy as np
import pytest
import pyvista

import nhcs_fem as nhcs
from tests.formats.checks import group_sizes
from tests.formats.samples import CORNERS, POINT_ARRAY, QUAD_ARRAY, TRIANGLES
from tests.support import ROOT, curved_volume


def add_side_set(path, elements, sides):
    """Add a side set with the number 30 to a file, since meshio cannot write one."""
    with netCDF4.Dataset(path, "a") as file:
        for name, values in {"elem_ss1": elements, "side_ss1": sides, "ss_prop1": [30]}.items():
            dimension = file.createDimension(f"num_{name}", len(values))
            file.createVariable(name, "i4", dimension)[:] = values


def write_triangles(path, sides):
    """Write two triangles with three coordinates, and a side set with some sides of the first."""
    points_in_space = np.pad(CORNERS, ((0, 0), (0, 1)))
    meshio.Mesh(points_in_space, [("triangle", TRIANGLES)]).write(path)
    add_side_set(path, elements=[1] * len(sides), sides=sides)
    return path


def test_blocks_side_sets_and_node_sets_become_groups(tmp_path):
    path = tmp_path / "a.exo"
    blocks = [("quad", QUAD_ARRAY[:1]), ("quad", QUAD_ARRAY[1:])]
    meshio.Mesh(POINT_ARRAY, blocks, point_sets={"west": np.array([0, 3, 6])}).write(path)
    with netCDF4.Dataset(path, "a") as file:
        file["eb_prop1"][:] = [10, 20]
    add_side_set(path, elements=[2, 4], sides=[2, 2])  # This is the right end.
    expected = {("west", 0): 3, ("30", 1): 1, ("10", 2): 0.5, ("20", 2): 1.5}
    assert group_sizes(nhcs.read_mesh(path)) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("sides", "length"),
    [([3, 4], 3), ([1, 2], 3), ([3], 2)],
    ids=["as a shell", "as a plane element", "3 alone"],
)
def test_sides_of_triangles_in_space_are_read_in_either_numbering(tmp_path, sides, length):
    """The triangle's first two edges are on the boundary, and have the lengths 2 and 1."""
    mesh = nhcs.read_mesh(write_triangles(tmp_path / "a.exo", sides))
    assert group_sizes(mesh)["30", 1] == pytest.approx(length)
    assert not mesh.warnings


@pytest.mark.parametrize("label", [0, 1])
def test_a_block_with_number_0_is_also_selected_by_its_position(tmp_path, label):
    """meshio numbers its first block 0. The reaction balances a unit source on an area of 2."""
    path = write_triangles(tmp_path / "a.exo", sides=[3, 4])
    problem = nhcs.Poisson(path, region={label: {"source": 1}}, boundary={30: {"value": 0}})
    assert nhcs.solve(problem).reactions["30"] == pytest.approx(-2)


def test_mid_side_nodes_of_a_hexahedron_are_where_vtk_finds_them(tmp_path):
    """The mesh is a quarter of a tube with radii 1 and 2. VTK's Exodus reader is the reference."""
    path = tmp_path / "a.exo"
    tube = meshio.read(ROOT / "tests" / "reported" / "cases" / "c3d20-middles" / "tube.inp")
    exodus_order = [*range(12), *range(16, 20), *range(12, 16)]
    meshio.Mesh(tube.points, [("hexahedron20", tube.cells[0].data[:, exodus_order])]).write(path)

    volume_by_vtk = curved_volume(nhcs.read_mesh(pyvista.read(path).combine()))
    exact_volume = np.pi * (2**2 - 1**2) / 4 * tube.points[:, 2].max()
    assert curved_volume(nhcs.read_mesh(path)) == pytest.approx(volume_by_vtk, rel=1e-6)
    assert volume_by_vtk == pytest.approx(exact_volume, rel=2e-3)
