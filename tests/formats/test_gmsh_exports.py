"""One mesh, which Gmsh exports in several formats, must be the same when it is read from each."""

from typing import NamedTuple

import numpy as np
import pytest

import nhcs_fem as nhcs
from nhcs_fem.mesh.curved.curved_shape import get_curved_shape
from tests.formats.checks import group_sizes
from tests.support import curved_volume

# The plate is 2 x 1, with a hole of radius 0.25.
PLATE_AREA = 2 - np.pi / 16
THICKNESS = 0.5
# The files to write, each with a value of Mesh.BdfFieldFormat, which only Nastran's files use.
EXPORTS = {
    "a.msh": 1,
    "a.inp": 1,
    "a.unv": 1,
    "free.bdf": 0,
    "small.bdf": 1,
    "large.bdf": 2,
    "a.vtk": 1,
    "a.med": 1,
}


class Meshing(NamedTuple):
    dimension: int
    recombines_into_quads: bool = False
    extrudes_in_layers: bool = False


MESHINGS = {
    "triangles": Meshing(dimension=2),
    "quadrilaterals": Meshing(dimension=2, recombines_into_quads=True),
    "tetrahedra": Meshing(dimension=3),
    "prisms": Meshing(dimension=3, extrudes_in_layers=True),
    "hexahedra": Meshing(dimension=3, recombines_into_quads=True, extrudes_in_layers=True),
}


def mesh_plate(gmsh, meshing):
    """Mesh a plate with a hole, or its extrusion, with the groups "left" (11) and "body" (12)."""
    occ = gmsh.model.occ
    dimension = meshing.dimension
    rectangle = occ.addRectangle(0, 0, 0, 2, 1)
    hole = occ.addDisk(1, 0.5, 0, 0.25, 0.25)
    plate, _ = occ.cut([(2, rectangle)], [(2, hole)])
    if meshing.extrudes_in_layers:
        occ.extrude(plate, 0, 0, THICKNESS, numElements=[2], recombine=True)
    elif dimension == 3:
        occ.extrude(plate, 0, 0, THICKNESS)
    occ.synchronize()

    left = gmsh.model.getEntitiesInBoundingBox(-0.1, -0.1, -0.1, 0.1, 1.1, 0.6, dimension - 1)
    body = gmsh.model.getEntities(dimension)
    gmsh.model.addPhysicalGroup(dimension - 1, [tag for _, tag in left], 11, "left")
    gmsh.model.addPhysicalGroup(dimension, [tag for _, tag in body], 12, "body")
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.3)
    gmsh.option.setNumber("Mesh.RecombineAll", meshing.recombines_into_quads)
    gmsh.model.mesh.generate(dimension)


def export_plate(gmsh, folder, meshing, order):
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("Mesh.SaveElementTagType", 2)  # Save the physical tags.
        gmsh.option.setNumber("Mesh.SecondOrderIncomplete", 1)
        mesh_plate(gmsh, meshing)
        gmsh.model.mesh.setOrder(order)
        for name, field_format in EXPORTS.items():
            gmsh.option.setNumber("Mesh.BdfFieldFormat", field_format)
            gmsh.write(str(folder / name))
    finally:
        gmsh.finalize()


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("cells", MESHINGS)
def test_each_export_gives_the_same_mesh_as_the_msh_file(gmsh, tmp_path, cells, order):
    dimension = MESHINGS[cells].dimension
    export_plate(gmsh, tmp_path, MESHINGS[cells], order)
    native, *exported = (nhcs.read_mesh(tmp_path / name) for name in EXPORTS)
    exact_measure = PLATE_AREA if dimension == 2 else PLATE_AREA * THICKNESS

    for mesh in exported:
        assert len(mesh.points) == len(native.points), mesh.name
        assert len(mesh.cells) == len(native.cells), mesh.name
        assert mesh.volumes.sum() == pytest.approx(native.volumes.sum(), rel=1e-5), mesh.name
        assert len(mesh.warnings) == len(native.warnings), mesh.warnings

        sizes = group_sizes(mesh)
        if mesh.name.endswith(("bdf", "vtk")):  # These formats keep only the groups' numbers.
            left_and_body = [sizes["11", dimension - 1], sizes["12", dimension]]
        else:
            left_and_body = [sizes["left", dimension - 1], sizes["body", dimension]]
        assert left_and_body == pytest.approx(list(group_sizes(native).values()), rel=1e-5)

        if order == 2:
            assert "second-order nodes" in get_curved_shape(mesh).provenance, mesh.name
            assert curved_volume(mesh) == pytest.approx(exact_measure, rel=3e-4)
