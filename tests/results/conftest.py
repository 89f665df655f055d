"""Parts whose peaks are known from closed forms."""

import numpy as np
import pytest

import nhcs_fem as nhcs
from benchmarks.parts import occ_mesh

FAR = 40  # hole radii, at which a plate is infinite to 0.2%


@pytest.fixture
def holed_plate(gmsh, tmp_path):
    """Build a quarter of a wide plate with a unit hole, under unit tension along x. Kirsch gives 3 at (0, 1).

    A `notch` is a sharp slot of that depth in the top edge, far from the hole.
    """

    def holed_plate(notch=0, per_circle=12, **keys):
        def draw(occ):
            tools = [(2, occ.addDisk(0, 0, 0, 1, 1))]
            if notch:
                tools.append((2, occ.addRectangle(FAR / 2, FAR - notch, 0, 0.2, notch)))
            occ.cut([(2, occ.addRectangle(0, 0, 0, FAR, FAR))], tools)

        path = occ_mesh(
            tmp_path / "plate.msh",
            draw,
            2,
            8,
            MeshSizeMin=0,
            MeshSizeFromCurvature=per_circle,
            ElementOrder=2,
        )
        boundary = {
            "left": {"where": "x < 1e-9", "ux": 0},
            "bottom": {"where": "y < 1e-9", "uy": 0},
            "right": {"where": f"x > {FAR} - 1e-9", "traction": [1, 0]},
            "hole": {"where": "x^2 + y^2 <= 1"},
        }
        return nhcs.Elasticity(
            path, domain={"young": 1, "poisson": 0.3}, boundary=boundary, **{"order": 2} | keys
        )

    return holed_plate


@pytest.fixture
def distance():
    return lambda spot, point: np.linalg.norm(np.subtract(spot["position"], point))
