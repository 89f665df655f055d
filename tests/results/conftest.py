"""Parts whose peaks are known from closed forms."""

import pytest

import nhcs_fem as nhcs
from benchmarks.parts import occ_mesh
from tests.support import BOTTOM, LEFT, RIGHT, TOP, box, remove_cells

# The plate's side, in radii of its hole. Its peak is then within 0.2% of an infinite plate's.
PLATE_SIZE = 40


@pytest.fixture
def holed_plate(gmsh, tmp_path):
    """Build a quarter of a wide plate with a unit hole, under unit tension along x.

    Kirsch's solution has the peak stress 3 at (0, 1). A `notch` is a sharp slot of that depth in
    the top edge, far from the hole. `per_circle` is the number of cells around a whole circle.
    """

    def build(notch=0, per_circle=12, order=2, **keys):
        def draw(occ):
            cutouts = [(2, occ.addDisk(0, 0, 0, 1, 1))]
            if notch:
                slot = occ.addRectangle(PLATE_SIZE / 2, PLATE_SIZE - notch, 0, 0.2, notch)
                cutouts.append((2, slot))
            occ.cut([(2, occ.addRectangle(0, 0, 0, PLATE_SIZE, PLATE_SIZE))], cutouts)

        options = {"MeshSizeMin": 0, "MeshSizeFromCurvature": per_circle, "ElementOrder": 2}
        path = occ_mesh(tmp_path / "plate.msh", draw, 2, 8, **options)
        boundary = {
            "left": {"where": LEFT, "ux": 0},
            "bottom": {"where": BOTTOM, "uy": 0},
            "right": {"where": f"x > {PLATE_SIZE} - 1e-9", "traction": [1, 0]},
            "hole": {"where": "x^2 + y^2 <= 1"},
        }
        material = {"young": 1, "poisson": 0.3}
        return nhcs.Elasticity(path, order=order, domain=material, boundary=boundary, **keys)

    return build


@pytest.fixture
def heated_l_shape():
    """Build an L-shaped conductor, whose flux is infinite at its re-entrant corner (0.5, 0.5)."""

    def build(cells, **keys):
        mesh = remove_cells(box(2, cells), lambda x: (x[0] > 0.5) & (x[1] > 0.5))
        boundary = {"top": {"where": TOP, "value": 0}, "right": {"where": RIGHT, "value": 1}}
        return nhcs.Poisson(mesh, boundary=boundary, **keys)

    return build
