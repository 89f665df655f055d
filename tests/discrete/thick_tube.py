"""A thick tube under pressure, with Lamé's solution. Several test files use it."""

import numpy as np
import skfem

import nhcs_fem as nhcs
from tests.support import BOTTOM, LEFT

INNER = "x^2 + y^2 < 1.01"
OUTER = "x^2 + y^2 > 3.9"


def sector(rings=5, spokes=9, turn=np.pi / 2, height=0):
    """Mesh a sector of the annulus with radii 1 and 2. With a height, it is a solid."""
    axes = [np.linspace(1, 2, rings), np.linspace(0, turn, spokes)]
    mesh_type = skfem.MeshTri
    if height:
        axes.append(np.linspace(0, height, 3))
        mesh_type = skfem.MeshTet
    mesh = mesh_type.init_tensor(*axes)
    radius, angle, *z = mesh.p
    return type(mesh)(np.array([radius * np.cos(angle), radius * np.sin(angle), *z]), mesh.t)


def tube(height=0, **options):
    """Make a quarter of a thick tube, with unit pressure in a bore of radius 1 + `grow`."""
    boundary = {"x": {"where": LEFT, "ux": 0}, "y": {"where": BOTTOM, "uy": 0}}
    move = ["grow*x", "grow*y"]
    if height:
        boundary["z"] = {"where": "z < 1e-9", "uz": 0}
        move.append(0)
    boundary["bore"] = {"where": INNER, "pressure": 1, "move": move}
    return nhcs.Elasticity(
        sector(height=height),
        parameters={"grow": {"range": [-0.2, 0.3]}},
        domain={"young": 100, "poisson": 0.3, "density": 1},
        boundary=boundary,
        **options,
    )


def lame_peak(inner_radius):
    """Give the von Mises stress at the tube's bore, by Lamé's solution in plane stress."""
    hoop_stress = (4 + inner_radius**2) / (4 - inner_radius**2)
    return np.sqrt(hoop_stress**2 + hoop_stress + 1)
