"""Coarse parts with fillets, each with the exact distance from its fillet's surface."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pytest

import nhcs_fem as nhcs
from benchmarks.parts import occ_mesh


def edges_within(occ, low, high):
    occ.synchronize()
    return [tag for _, tag in occ.getEntitiesInBoundingBox(*low, *high, 1)]


def draw_shaft(occ):
    """Radii 9 and 5, with a fillet of radius 1.2 at x = 10."""
    body, _ = occ.fuse(
        [(3, occ.addCylinder(0, 0, 0, 10, 0, 0, 9))], [(3, occ.addCylinder(10, 0, 0, 12, 0, 0, 5))]
    )
    occ.fillet([body[0][1]], edges_within(occ, (9, -6, -6), (11, 6, 6)), [1.2])


def shaft_fillet_distances(x):
    radii = np.hypot(x[:, 1], x[:, 2])
    is_on_fillet = (x[:, 0] > 9.99) & (x[:, 0] < 11.2) & (radii < 6.2)
    return np.abs(np.hypot(x[:, 0] - 11.2, radii - 6.2) - 1.2)[is_on_fillet]


def draw_step(occ):
    """A step in a bar 4 thick, with a fillet of radius 1 at x = 10, y = 4."""
    body, _ = occ.fuse([(3, occ.addBox(0, 0, 0, 10, 12, 4))], [(3, occ.addBox(10, 0, 0, 8, 4, 4))])
    occ.fillet([body[0][1]], edges_within(occ, (9.9, 3.9, -1), (10.1, 4.1, 5)), [1])


def step_fillet_distances(x):
    is_on_fillet = (
        (x[:, 0] > 9.99)
        & (x[:, 0] < 11)
        & (x[:, 1] > 3.99)
        & (x[:, 1] < 5)
        & (abs(x[:, 2] - 2) < 1.999)
    )
    return np.abs(np.hypot(x[:, 0] - 11, x[:, 1] - 5) - 1)[is_on_fillet]


def draw_tee(occ):
    """A branch of radius 4 on a bar of radius 7, with a fillet of radius 1.5, which CAD stores as a spline."""
    body, _ = occ.fuse(
        [(3, occ.addCylinder(-10, 0, 0, 20, 0, 0, 7))], [(3, occ.addCylinder(0, 0, 0, 0, 0, 13, 4))]
    )
    occ.fillet([body[0][1]], edges_within(occ, (-5, -5, 5), (5, 5, 8)), [1.5])


def tee_fillet_distances(x):
    angles = np.linspace(0, 2 * np.pi, 4000)
    centres = np.column_stack(
        [5.5 * np.cos(angles), 5.5 * np.sin(angles), np.sqrt(8.5**2 - 5.5**2 * np.sin(angles) ** 2)]
    )
    is_on_fillet = (np.hypot(x[:, 0], x[:, 1]) > 4.01) & (np.hypot(x[:, 1], x[:, 2]) > 7.01)
    return np.abs(np.linalg.norm(x[is_on_fillet, None] - centres, axis=2).min(axis=1) - 1.5)


@dataclass(frozen=True)
class FilletedPart:
    draw: Callable
    fillet_distances: Callable  # of those boundary points that lie in the fillet's neighbourhood
    hot_spot: tuple  # a point on the fillet


PARTS = {
    "shaft": FilletedPart(draw_shaft, shaft_fillet_distances, (10.7, 5.1, 0)),
    "step": FilletedPart(draw_step, step_fillet_distances, (10.3, 4.3, 2)),
    "tee": FilletedPart(draw_tee, tee_fillet_distances, (4.4, 0, 7.4)),
}


@pytest.fixture
def parts():
    return PARTS


@pytest.fixture
def mesh_of(gmsh, tmp_path):
    """Mesh a drawing with Gmsh and read it, with or without the file's entities."""

    def mesh_of(draw, size, order=2, entities=True, dimension=3, **options):
        path = occ_mesh(tmp_path / "part.msh", draw, dimension, size, ElementOrder=order, **options)
        mesh = nhcs.read_mesh(path)
        if entities:
            return mesh
        return replace(mesh, true_shape=replace(mesh.true_shape, entities=None))

    return mesh_of
