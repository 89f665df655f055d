"""Coarse parts with fillets, each with the exact distance from its fillet's surface.

An entity is a curve or a surface of the CAD model, which a Gmsh file records for each vertex.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pytest

import nhcs_fem as nhcs
from benchmarks.parts import occ_mesh


def fuse_with_fillet(occ, first, second, edge_box, radius):
    """Fuse two solids, and round the edges that lie between the two corners of `edge_box`."""
    fused, _ = occ.fuse([(3, first)], [(3, second)])
    occ.synchronize()
    lowest, highest = edge_box
    edges = [tag for _, tag in occ.getEntitiesInBoundingBox(*lowest, *highest, 1)]
    _, body = fused[0]
    occ.fillet([body], edges, [radius])


def draw_shaft(occ):
    """Draw a shaft along x with the radii 9 and 5, and a fillet of radius 1.2 at x = 10."""
    thick_end = occ.addCylinder(0, 0, 0, 10, 0, 0, 9)
    thin_end = occ.addCylinder(10, 0, 0, 12, 0, 0, 5)
    fuse_with_fillet(occ, thick_end, thin_end, edge_box=[(9, -6, -6), (11, 6, 6)], radius=1.2)


def shaft_fillet_distances(points):
    """The fillet is a torus, whose tube is centred at x = 11.2 and the radius 6.2."""
    x, y, z = points.T
    radii = np.hypot(y, z)
    is_on_fillet = (x > 9.99) & (x < 11.2) & (radii < 6.2)
    return np.abs(np.hypot(x - 11.2, radii - 6.2) - 1.2)[is_on_fillet]


def draw_step(occ):
    """Draw a step in a bar that is 4 thick, with a fillet of radius 1 at x = 10 and y = 4."""
    tall_end = occ.addBox(0, 0, 0, 10, 12, 4)
    low_end = occ.addBox(10, 0, 0, 8, 4, 4)
    fuse_with_fillet(occ, tall_end, low_end, edge_box=[(9.9, 3.9, -1), (10.1, 4.1, 5)], radius=1)


def step_fillet_distances(points):
    """The fillet is a cylinder along z, whose axis is at x = 11 and y = 5."""
    x, y, z = points.T
    is_on_fillet = (x > 9.99) & (x < 11) & (y > 3.99) & (y < 5) & (abs(z - 2) < 1.999)
    return np.abs(np.hypot(x - 11, y - 5) - 1)[is_on_fillet]


def draw_tee(occ):
    """Draw a branch of radius 4 on a bar of radius 7. CAD stores the fillet of 1.5 as a spline."""
    bar = occ.addCylinder(-10, 0, 0, 20, 0, 0, 7)
    branch = occ.addCylinder(0, 0, 0, 0, 0, 13, 4)
    fuse_with_fillet(occ, bar, branch, edge_box=[(-5, -5, 5), (5, 5, 8)], radius=1.5)


def tee_fillet_distances(points):
    """The rolling ball's centre is 4 + 1.5 from the branch's axis, and 7 + 1.5 from the bar's."""
    angles = np.linspace(0, 2 * np.pi, 4000)
    heights = np.sqrt(8.5**2 - 5.5**2 * np.sin(angles) ** 2)
    centres = np.column_stack([5.5 * np.cos(angles), 5.5 * np.sin(angles), heights])
    x, y, z = points.T
    is_on_fillet = (np.hypot(x, y) > 4.01) & (np.hypot(y, z) > 7.01)
    return np.abs(np.linalg.norm(points[is_on_fillet, None] - centres, axis=2).min(axis=1) - 1.5)


@dataclass(frozen=True)
class FilletedPart:
    """A solid with one fillet."""

    draw: Callable
    fillet_distances: Callable  # for those of some boundary points that lie around the fillet
    hot_spot: tuple  # a point on the fillet


@pytest.fixture
def parts():
    """The filleted parts by name."""
    return {
        "shaft": FilletedPart(draw_shaft, shaft_fillet_distances, hot_spot=(10.7, 5.1, 0)),
        "step": FilletedPart(draw_step, step_fillet_distances, hot_spot=(10.3, 4.3, 2)),
        "tee": FilletedPart(draw_tee, tee_fillet_distances, hot_spot=(4.4, 0, 7.4)),
    }


@pytest.fixture
def make_mesh(gmsh, tmp_path):
    """A function that meshes a drawing and reads it, with or without the file's entities."""

    def make_mesh(draw, size, order=2, entities=True, dimension=3, **options):
        """The `options` are Gmsh's."""
        path = occ_mesh(tmp_path / "part.msh", draw, dimension, size, ElementOrder=order, **options)
        mesh = nhcs.read_mesh(path)
        if entities:
            return mesh
        return replace(mesh, true_shape=replace(mesh.file_geometry, entities=None))

    return make_mesh
