"""XDMF files as FEniCS and meshio lay them out, and cut-off XDMF and MED files."""

import h5py
import meshio
import numpy as np
import pytest

import nhcs_fem as nhcs
from tests.formats.checks import group_sizes
from tests.formats.samples import CORNERS, POINT_ARRAY, QUAD_ARRAY, TRIANGLES

GEOMETRY = (
    '<Geometry GeometryType="XY">'
    '<DataItem Dimensions="4 2" Format="HDF">a.h5:/points</DataItem></Geometry>'
)
# The ways in which a later grid says that it has the first grid's points.
SHARED_GEOMETRIES = {
    "FEniCSx": """<xi:include xpointer="xpointer(/Xdmf/Domain/Grid[@Name='mesh']/Geometry)"/>""",
    "FEniCS": '<Geometry Reference="XML">/Xdmf/Domain/Grid/Geometry</Geometry>',
    "a copy": GEOMETRY,
}
FENICS_UNMARKED = 2**64 - 1


def topology_xml(topology_type, dataset):
    item = f'<DataItem NumberType="Int" Format="HDF">a.h5:/{dataset}</DataItem>'
    return f'<Topology TopologyType="{topology_type}">{item}</Topology>'


def cell_attribute_xml(dataset):
    item = f'<DataItem Format="HDF">a.h5:/{dataset}</DataItem>'
    return f'<Attribute Name="{dataset}" AttributeType="Scalar" Center="Cell">{item}</Attribute>'


def write_tagged_xdmf(folder, shared_geometry=GEOMETRY):
    """Write a mesh, a grid that tags its cells in reverse order, and one that tags its ends."""
    with h5py.File(folder / "a.h5", "w") as file:
        file["points"] = CORNERS
        file["cells"] = TRIANGLES
        file["tagged"] = TRIANGLES[::-1]
        file["materials"] = [7, 8]
        file["edges"] = [[0, 3], [1, 2], [0, 1]]
        file["sides"] = np.array([1, 2, FENICS_UNMARKED], np.uint64)
    grids = {
        "mesh": topology_xml("Triangle", "cells") + GEOMETRY,
        "a": shared_geometry + topology_xml("Triangle", "tagged") + cell_attribute_xml("materials"),
        "b": shared_geometry + topology_xml("PolyLine", "edges") + cell_attribute_xml("sides"),
    }
    body = "".join(f'<Grid Name="{name}">{grid}</Grid>' for name, grid in grids.items())
    path = folder / "a.xdmf"
    path.write_text(
        '<!DOCTYPE Xdmf SYSTEM "Xdmf.dtd" []>'
        '<Xdmf Version="3.0" xmlns:xi="https://www.w3.org/2001/XInclude">'
        f"<Domain>{body}</Domain></Xdmf>"
    )
    return path


@pytest.mark.parametrize("writer", SHARED_GEOMETRIES)
def test_xdmf_tags_in_later_grids_become_groups(tmp_path, writer):
    mesh = nhcs.read_mesh(write_tagged_xdmf(tmp_path, SHARED_GEOMETRIES[writer]))
    assert group_sizes(mesh) == {("1", 1): 1, ("2", 1): 1, ("7", 2): 1, ("8", 2): 1}
    # Tag 7 is on the first cell of its own grid, which is the second cell of the mesh.
    assert mesh.groups[2].cell_indices.tolist() == [1]


def test_an_xdmf_region_array_gives_groups(tmp_path):
    regions = {"region": [np.array([1, 1, 2, 2])]}
    meshio.Mesh(POINT_ARRAY, [("quad", QUAD_ARRAY)], cell_data=regions).write(tmp_path / "a.xdmf")
    assert group_sizes(nhcs.read_mesh(tmp_path / "a.xdmf")) == {("1", 2): 1, ("2", 2): 1}


def test_an_xdmf_file_without_its_hdf5_file_names_what_is_missing(tmp_path):
    path = write_tagged_xdmf(tmp_path)
    (tmp_path / "a.h5").unlink()
    with pytest.raises(nhcs.InputError, match=r"a\.h5, which is missing"):
        nhcs.read_mesh(path)


@pytest.mark.parametrize("storage", ["XML", "HDF", "Binary"])
def test_a_mixed_xdmf_topology_is_read_from_any_storage(tmp_path, storage):
    cells = [("line", [[0, 3]]), ("triangle", TRIANGLES)]
    grid = meshio.Mesh(CORNERS, cells, cell_data={"region": [[5], [1, 2]]})
    meshio.xdmf.write(tmp_path / "a.xdmf", grid, data_format=storage)
    mesh = nhcs.read_mesh(tmp_path / "a.xdmf")
    assert group_sizes(mesh) == {("5", 1): 1, ("1", 2): 1, ("2", 2): 1}


@pytest.mark.parametrize("name", ["a.xdmf", "a.med"])
def test_a_cut_off_file_is_refused_as_cut_off(tmp_path, name):
    path = tmp_path / name
    meshio.Mesh(CORNERS, [("triangle", TRIANGLES)]).write(path)
    data = path.read_bytes()
    path.write_bytes(data[: len(data) // 2])
    with pytest.raises(nhcs.InputError, match="cut off"):
        nhcs.read_mesh(path)


def inline_xml(tag, attributes, numbers, number_type="Int"):
    """An XDMF element whose array is written out in the XML."""
    dimensions = " ".join(map(str, np.shape(numbers)))
    text = " ".join(map(str, np.ravel(numbers)))
    item = f'<DataItem Dimensions="{dimensions}" NumberType="{number_type}" Format="XML">'
    return f"<{tag} {attributes}>{item}{text}</DataItem></{tag}>"


def read_square_with_later_grid(folder, later_grid):
    """Read the unit square, cut into two triangles, from a file that has one more grid."""
    square = inline_xml("Topology", 'TopologyType="Triangle"', [[0, 1, 2], [0, 2, 3]])
    square += inline_xml("Geometry", 'GeometryType="XY"', [[0, 0], [1, 0], [1, 1], [0, 1]], "Float")
    path = folder / "square.xdmf"
    path.write_text(f"<Xdmf><Domain><Grid>{square}</Grid><Grid>{later_grid}</Grid></Domain></Xdmf>")
    return nhcs.read_mesh(path)


@pytest.mark.parametrize(
    ("topology_type", "numbers"), [("Polyline", [[0, 1, 2]]), ("Mixed", [2, 3, 0, 1, 2])]
)
def test_every_segment_of_an_xdmf_polyline_joins_its_group(tmp_path, topology_type, numbers):
    polyline = inline_xml("Topology", f'TopologyType="{topology_type}"', numbers)
    tags = inline_xml("Attribute", 'Name="sides" Center="Cell"', [5])
    mesh = read_square_with_later_grid(tmp_path, polyline + tags)
    (group,) = [group for group in mesh.groups if group.tag == 5]
    assert mesh.measure(group) == pytest.approx(2)  # These are two sides of the square.


def test_the_sets_of_an_xdmf_grid_that_has_nothing_else_become_groups(tmp_path):
    lower_triangle = inline_xml("Set", 'Name="lower" SetType="Cell"', [0])
    mesh = read_square_with_later_grid(tmp_path, lower_triangle)
    (group,) = [group for group in mesh.groups if group.name == "lower"]
    assert len(mesh.cells) == 2
    assert mesh.measure(group) == pytest.approx(0.5)
