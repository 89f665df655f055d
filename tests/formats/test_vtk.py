"""VTK's file formats, as PyVista writes them."""

import numpy as np
import pytest
import pyvista

import nhcs_fem as nhcs
from tests.formats.checks import group_sizes
from tests.formats.samples import POINT_ARRAY, QUAD_ARRAY

TRIANGLE_STRIP = pyvista.CellType.TRIANGLE_STRIP
POLYGON = pyvista.CellType.POLYGON
PIXEL = pyvista.CellType.PIXEL
QUAD = pyvista.CellType.QUAD


def unstructured_grid(*cells):
    """Make a grid on the sample's points, from pairs of a cell's type and its nodes."""
    connectivity = []
    for _, nodes in cells:
        connectivity += [len(nodes), *nodes]
    cell_types = [cell_type for cell_type, _ in cells]
    return pyvista.UnstructuredGrid(connectivity, cell_types, POINT_ARRAY)


# Each of these makes a data set whose area or volume is 2.
DATASETS = {
    "polygons.vtu": lambda: unstructured_grid(
        (POLYGON, [0, 1, 2, 5, 8, 7, 4, 3]), (POLYGON, [3, 4, 7, 6])
    ),
    "pixels.vtu": lambda: unstructured_grid(*[(PIXEL, quad[[0, 1, 3, 2]]) for quad in QUAD_ARRAY]),
    "strip.vtk": lambda: unstructured_grid(
        (TRIANGLE_STRIP, [3, 0, 4, 1, 5, 2]), (QUAD, QUAD_ARRAY[2]), (QUAD, QUAD_ARRAY[3])
    ),
    "surface.vtk": lambda: pyvista.Plane(i_size=2),
    "surface.VTP": lambda: pyvista.Plane(i_size=2),
    "voxels.vtu": lambda: pyvista.ImageData(dimensions=(3, 2, 2)).cast_to_unstructured_grid(),
    "image.vti": lambda: pyvista.ImageData(dimensions=(3, 2, 2)),
}


@pytest.mark.parametrize("name", DATASETS)
def test_each_kind_of_cell_and_data_set_is_read_with_its_region(tmp_path, name):
    dataset = DATASETS[name]()
    dataset.cell_data["Region"] = np.full(dataset.n_cells, 4)
    dataset.field_data["note"] = ["as built"]
    lower_case_path = tmp_path / name.lower()  # PyVista writes only under a suffix in lower case.
    dataset.save(lower_case_path)
    mesh = nhcs.read_mesh(lower_case_path.rename(tmp_path / name))
    assert group_sizes(mesh) == {("4", mesh.dimension): pytest.approx(2)}
    assert mesh.warnings == ()


def unit_square(centre_x):
    """Make a unit square of 3 x 3 points."""
    plane = pyvista.Plane(center=(centre_x, 0, 0), i_resolution=2, j_resolution=2)
    return plane.cast_to_unstructured_grid()


def test_the_pieces_of_a_file_are_joined_at_their_common_points(tmp_path):
    unit_square(centre_x=0).save(tmp_path / "west.vtu", binary=False)
    unit_square(centre_x=1).save(tmp_path / "east.vtu", binary=False)
    west = (tmp_path / "west.vtu").read_text()
    east = (tmp_path / "east.vtu").read_text()
    east_piece = east[east.index("<Piece") : east.index("</Piece>")] + "</Piece>"
    (tmp_path / "both.vtu").write_text(west.replace("<Piece", east_piece + "<Piece"))

    mesh = nhcs.read_mesh(tmp_path / "both.vtu")
    assert mesh.volumes.sum() == pytest.approx(2)
    assert len(mesh.points) == 5 * 3
    assert mesh.warnings == ()


def test_the_blocks_of_a_multiblock_file_become_groups(tmp_path):
    blocks = pyvista.MultiBlock({"west": unit_square(centre_x=0), "east": unit_square(centre_x=1)})
    blocks.save(tmp_path / "both.vtm")
    mesh = nhcs.read_mesh(tmp_path / "both.vtm")
    assert group_sizes(mesh) == pytest.approx({("west", 2): 1, ("east", 2): 1})


@pytest.mark.parametrize("name", ["a.vtu", "a.vtk"])
@pytest.mark.parametrize("binary", [False, True])
def test_a_cut_off_file_is_refused(tmp_path, name, binary):
    path = tmp_path / name
    pyvista.Plane().cast_to_unstructured_grid().extract_cells(range(100)).save(path, binary=binary)
    data = path.read_bytes()
    for fraction_left in (0.02, 0.2, 0.4):
        path.write_bytes(data[: int(fraction_left * len(data))])
        with pytest.raises(nhcs.InputError):
            nhcs.read_mesh(path)
