"""Helpers that the tests of the mesh package share.

The skin is the set of facets that may be curved: those on the boundary, between regions or in a
group. An entity is a curve or a surface of the CAD model, which a Gmsh file records for each
vertex.
"""

from dataclasses import replace

import meshio
import numpy as np
import pytest

import nhcs_fem as nhcs
from nhcs_fem.mesh.curved.curved_shape import get_curved_shape

# The corners of the unit cube, in the order of a hexahedron's.
CUBE_CORNERS = np.array(
    [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]], float
)


def read_simplices(points, cells, **attributes):
    """Read triangles or tetrahedra as a mesh. The `attributes` are those of a `meshio.Mesh`."""
    shape = "triangle" if len(cells[0]) == 3 else "tetra"
    return nhcs.read_mesh(meshio.Mesh(points, [(shape, cells)], **attributes))


def group_measures(mesh):
    """Return the measure of each group by its label, to be compared up to round-off."""
    return {group.label: pytest.approx(mesh.measure(group)) for group in mesh.groups}


def without_file_geometry(mesh):
    """Return a mesh as if its file had given neither entities nor mid-side nodes."""
    return replace(mesh, true_shape=None)


def skin_nodes(mesh):
    """Return the positions of the quadratic nodes of all the skin's facets."""
    shape = get_curved_shape(mesh)
    return shape.node_positions(mesh.coordinates, shape.skin_facets).reshape(-1, mesh.dimension)


def points_on_unit_circle(angles):
    return np.column_stack([np.cos(angles), np.sin(angles)])


def polygon_drawing(corners):
    """Return a function that adds a plane polygon to Gmsh's OpenCASCADE model.

    It is a closure, so that Gmsh's child process need not import this module to call it.
    """

    def draw(occ):
        points = [occ.addPoint(x, y, 0) for x, y in corners]
        next_points = [*points[1:], points[0]]
        lines = [occ.addLine(start, stop) for start, stop in zip(points, next_points, strict=True)]
        occ.addPlaneSurface([occ.addCurveLoop(lines)])

    return draw
