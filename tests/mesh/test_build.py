"""Building a mesh from the elements of other libraries and formats."""

import meshio
import numpy as np
import pytest
import pyvista
import skfem
from scipy.spatial.transform import Rotation

import nhcs_fem as nhcs
from tests.mesh.helpers import CUBE_CORNERS, group_measures, read_simplices
from tests.support import box, two_region_box


@pytest.mark.parametrize("seed", range(8))
def test_a_hexahedron_a_prism_and_a_pyramid_split_their_shared_faces_alike(seed):
    """A unit cube has a pyramid on its top and a prism on one side, with shuffled node numbers."""
    points = np.vstack([CUBE_CORNERS, [[0.5, 0.5, 2], [2, 0, 0], [2, 0, 1]]])
    new_numbers = np.random.default_rng(seed).permutation(len(points))
    cells = {
        "hexahedron": new_numbers[np.array([range(8)])],
        "pyramid": new_numbers[np.array([[4, 5, 6, 7, 8]])],
        "wedge": new_numbers[np.array([[1, 9, 2, 5, 10, 6]])],
    }
    mesh = nhcs.read_mesh(meshio.Mesh(points[np.argsort(new_numbers)], cells))
    assert len(mesh.points) == 11
    assert mesh.volumes.sum() == pytest.approx(1 + 1 / 3 + 1 / 2)
    # The cube shows four squares, the pyramid four triangles, and the prism two of each kind.
    # A shared face that was cut in two ways would add boundary facets.
    assert (mesh.cells_per_facet == 1).sum() == 4 * 2 + 4 + 2 + 2 * 2


def test_a_scikit_fem_mesh_keeps_its_subdomains_and_boundaries():
    source = two_region_box(2, 4).with_boundaries({"left": lambda x: x[0] == 0})
    assert group_measures(nhcs.read_mesh(source)) == {"soft": 0.5, "hard": 0.5, "left": 1}


def test_scikit_fem_hexahedra_keep_their_volume():
    unit_cube = skfem.MeshHex().refined(1)
    assert nhcs.read_mesh(unit_cube).volumes.sum() == pytest.approx(1)


def test_a_pyvista_grid_keeps_its_regions():
    two_unit_cubes = pyvista.ImageData(dimensions=(3, 2, 2))
    two_unit_cubes.cell_data["region"] = [4, 5]
    assert group_measures(nhcs.read_mesh(two_unit_cubes)) == {"4": 1, "5": 1}


@pytest.mark.parametrize(
    ("suffix", "groups"),
    [
        (".inp", {"cell_sets": {"1": [np.array([0])], "2": [np.array([1])]}}),
        (".vtu", {"cell_data": {"region": [[1, 2]]}}),
        (".mesh", {"cell_data": {"region": [[1, 2]]}}),
    ],
    ids=[".inp", ".vtu", ".mesh"],
)
def test_the_cell_sets_and_regions_of_a_file_become_groups(tmp_path, suffix, groups):
    path = tmp_path / f"square{suffix}"
    meshio.Mesh(CUBE_CORNERS[:4], [("triangle", [[0, 1, 2], [0, 2, 3]])], **groups).write(path)
    assert group_measures(nhcs.read_mesh(path)) == {"1": 0.5, "2": 0.5}


def test_a_tilted_sheet_that_is_flat_up_to_round_off_is_flat():
    square = box(2, 4)
    rotation = Rotation.from_euler("xy", [30, 20], degrees=True).as_matrix()
    points = (square.p.T @ rotation.T[:2] + 100).astype(np.float32)
    assert not read_simplices(points, square.t.T).is_surface_in_space


def test_a_creased_sheet_far_from_the_origin_is_a_surface_in_space():
    square = box(2, 4)
    heights = 0.1 * abs(square.p[0] - 0.5)
    points = np.vstack([square.p, heights]).T + 1e6
    assert read_simplices(points, square.t.T).is_surface_in_space
