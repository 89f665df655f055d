"""XDMF files as FEniCS lays them out, and the ways in which programs number an Exodus file's sets and sides."""

import h5py
import meshio
import netCDF4
import numpy as np
import pytest
import pyvista

import nhcs_fem as nhcs
from tests.formats.samples import groups
from tests.support import ROOT, measure_of

POINTS = np.array([[0, 0], [2, 0], [2, 1], [0, 1.0]])
TRIANGLES = np.array([[0, 1, 2], [0, 2, 3]])
GEOMETRY = '<Geometry GeometryType="XY"><DataItem Dimensions="4 2" Format="HDF">a.h5:/points</DataItem></Geometry>'
SHARED_GEOMETRY = {
    "FEniCSx": """<xi:include xpointer="xpointer(/Xdmf/Domain/Grid[@Name='mesh']/Geometry)"/>""",
    "FEniCS": '<Geometry Reference="XML">/Xdmf/Domain/Grid/Geometry</Geometry>',
    "a copy": GEOMETRY,
}


def topology(kind, name):
    return f'<Topology TopologyType="{kind}"><DataItem NumberType="Int" Format="HDF">a.h5:/{name}</DataItem></Topology>'


def tags(name):
    item = f'<DataItem Format="HDF">a.h5:/{name}</DataItem>'
    return f'<Attribute Name="{name}" AttributeType="Scalar" Center="Cell">{item}</Attribute>'


def write_xdmf(folder, shared_geometry=GEOMETRY):
    arrays = {
        "points": POINTS,
        "cells": TRIANGLES,
        "tagged": TRIANGLES[::-1],
        "edges": [[0, 3], [1, 2], [0, 1]],
    }
    arrays |= {"materials": [7, 8], "sides": np.array([1, 2, 2**64 - 1], np.uint64)}
    with h5py.File(folder / "a.h5", "w") as file:
        file.update(arrays)
    grids = [
        topology("Triangle", "cells") + GEOMETRY,
        shared_geometry + topology("Triangle", "tagged") + tags("materials"),
        shared_geometry + topology("PolyLine", "edges") + tags("sides"),
    ]
    body = "".join(
        f'<Grid Name="{name}">{grid}</Grid>'
        for name, grid in zip(("mesh", "a", "b"), grids, strict=True)
    )
    root = '<Xdmf Version="3.0" xmlns:xi="https://www.w3.org/2001/XInclude">'
    (folder / "a.xdmf").write_text(
        f'<!DOCTYPE Xdmf SYSTEM "Xdmf.dtd" []>{root}<Domain>{body}</Domain></Xdmf>'
    )
    return folder / "a.xdmf"


@pytest.mark.parametrize("writer", SHARED_GEOMETRY)
def test_xdmf_tags_in_later_grids_are_groups(tmp_path, writer):
    mesh = nhcs.read_mesh(write_xdmf(tmp_path, SHARED_GEOMETRY[writer]))
    assert groups(mesh) == {("1", 1): 1, ("2", 1): 1, ("7", 2): 1, ("8", 2): 1}
    assert mesh.groups[2].cell_indices.tolist() == [1]


def test_an_xdmf_file_without_its_arrays_names_the_missing_file(tmp_path):
    path = write_xdmf(tmp_path)
    (tmp_path / "a.h5").unlink()
    with pytest.raises(nhcs.InputError, match=r"a\.h5, which is missing"):
        nhcs.read_mesh(path)


@pytest.mark.parametrize("storage", ["XML", "HDF", "Binary"])
def test_a_mixed_xdmf_topology_is_read_from_any_storage(tmp_path, storage):
    cells = [("line", [[0, 3]]), ("triangle", TRIANGLES)]
    grid = meshio.Mesh(POINTS, cells, cell_data={"region": [[5], [1, 2]]})
    meshio.xdmf.write(tmp_path / "a.xdmf", grid, data_format=storage)
    assert groups(nhcs.read_mesh(tmp_path / "a.xdmf")) == {("5", 1): 1, ("1", 2): 1, ("2", 2): 1}


@pytest.mark.parametrize("name", ["a.xdmf", "a.med"])
def test_a_cut_file_is_refused_in_our_own_words(tmp_path, name):
    meshio.Mesh(POINTS, [("triangle", TRIANGLES)]).write(tmp_path / name)
    data = (tmp_path / name).read_bytes()
    (tmp_path / name).write_bytes(data[: len(data) // 2])
    with pytest.raises(nhcs.InputError, match="cut off"):
        nhcs.read_mesh(tmp_path / name)


def write_exodus(path, sides):
    meshio.Mesh(np.pad(POINTS, ((0, 0), (0, 1))), [("triangle", TRIANGLES)]).write(path)
    with netCDF4.Dataset(path, "a") as file:
        for name, values in {
            "elem_ss1": [1] * len(sides),
            "side_ss1": sides,
            "ss_prop1": [30],
        }.items():
            file.createVariable(name, "i4", file.createDimension(f"num_{name}", len(values)))[:] = (
                values
            )
    return path


@pytest.mark.parametrize(
    ("sides", "length"),
    [([3, 4], 3), ([1, 2], 3), ([3], 2)],
    ids=["as shells", "as plane", "3 alone"],
)
def test_the_sides_of_exodus_triangles_in_space_are_read_in_either_numbering(
    tmp_path, sides, length
):
    mesh = nhcs.read_mesh(write_exodus(tmp_path / "a.exo", sides))
    assert groups(mesh)["30", 1] == pytest.approx(length)
    assert not mesh.warnings


@pytest.mark.parametrize("label", [0, 1])
def test_a_lone_exodus_block_that_is_numbered_0_also_answers_to_1(tmp_path, label):
    path = write_exodus(tmp_path / "a.exo", [3, 4])
    problem = nhcs.Poisson(path, region={label: {"source": 1}}, boundary={30: {"value": 0}})
    assert nhcs.solve(problem).reactions["30"] == pytest.approx(-2)


def test_an_exodus_brick_has_its_mid_side_nodes_where_vtk_finds_them(tmp_path):
    tube = meshio.read(ROOT / "tests" / "reported" / "cases" / "c3d20-middles" / "tube.inp")
    bricks = tube.cells[0].data[:, [*range(12), *range(16, 20), *range(12, 16)]]
    meshio.Mesh(tube.points, [("hexahedron20", bricks)]).write(tmp_path / "a.exo")
    by_vtk = nhcs.read_mesh(pyvista.read(tmp_path / "a.exo").combine())
    quarter_tube = np.pi * (2**2 - 1**2) / 4 * tube.points[:, 2].max()
    assert measure_of(nhcs.read_mesh(tmp_path / "a.exo")) == pytest.approx(
        measure_of(by_vtk), rel=1e-6
    )
    assert measure_of(by_vtk) == pytest.approx(quarter_tube, rel=2e-3)
