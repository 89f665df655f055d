"""Materials, meshes and problems that several modelling tests use."""

import numpy as np
from scipy.spatial.transform import Rotation

import nhcs_fem as nhcs
from tests.discrete.thick_tube import INNER, OUTER, sector
from tests.support import BOTTOM, LEFT, box

ISOTROPIC = {"young": 100, "poisson": 0.3, "density": 1}
STEEL = {"young": 200, "poisson": 0.3, "expansion": 1e-3}
# An orthotropic solid. Poisson's ratios and the shear moduli are in the order 12, 23, 13.
WOOD = {"young": [120, 9, 6], "poisson": [0.35, 0.45, 0.3], "shear": [7, 2, 5]}
# The same material's constants in its 1-2 plane, which are all that plane stress needs.
WOOD_SHEET = {"young": [120, 9], "poisson": 0.35, "shear": 7}

# Both rotations are 3 by 3 matrices. The first is about an axis that lies in no coordinate plane.
OBLIQUE_ROTATION = Rotation.from_rotvec([0.3, -0.5, 0.8]).as_matrix()
ROTATION_BY_30_DEGREES = Rotation.from_euler("z", 30, degrees=True).as_matrix()

# The symmetry conditions of a quarter of a ring.
SYMMETRY_PLANES = {"x": {"where": LEFT, "ux": 0}, "y": {"where": BOTTOM, "uy": 0}}


def as_matrix(components):
    """Arrange the components xx, yy, zz, xy, yz, xz of a symmetric tensor as a 3 by 3 matrix."""
    xx, yy, zz, xy, yz, xz = components
    return np.array([[xx, xy, xz], [xy, yy, yz], [xz, yz, zz]])


def unit_cell(dimension, cells, *, matching):
    """Mesh the unit square or cube for periodic conditions.

    Unless `matching` is true, the nodes of each face are shifted along that face, by other amounts
    than those of the opposite face.
    """
    mesh = box(dimension, cells, jitter=0.1)
    points = mesh.p
    shift = 0
    if not matching:
        other_coordinates = points.sum(axis=0) - points
        shift = 0.8 * points * (1 - points) * (other_coordinates - 0.3) / (dimension - 1)
    return type(mesh)(points + shift, mesh.t)


def periodic_faces(*jumps):
    """Make a unit cell periodic along x, y and z in turn, for as many axes as there are jumps.

    The faces x = 0 and x = 1 are named `x0` and `x1`, and u on `x1` is u on `x0` plus the jump.
    """
    boundary = {}
    for axis, jump in zip("xyz", jumps, strict=False):
        boundary[f"{axis}0"] = {"where": f"{axis} < 1e-9"}
        boundary[f"{axis}1"] = {"where": f"{axis} > 1 - 1e-9", "periodic": f"{axis}0", "jump": jump}
    return boundary


def hot_pipe(mesh=None, order=2, **options):
    """Make a quarter of a steel pipe in plane strain, whose temperature comes from a heat case.

    The bore is hotter than the outside by the parameter `hot`. The outside has the temperature at
    which the steel is free of strain.
    """
    if mesh is None:
        mesh = sector(rings=9, spokes=13)
    temperatures = {
        "bore": {"where": INNER, "value": "20 + hot"},
        "outside": {"where": OUTER, "value": 20},
    }
    heat_case = nhcs.Poisson(
        mesh, parameters={"hot": {"range": [50, 150]}}, boundary=temperatures, order=2
    )
    domain = STEEL | {"temperature": {"case": heat_case, "reference": 20}}
    return nhcs.Elasticity(
        mesh, plane="strain", domain=domain, boundary=SYMMETRY_PLANES, order=order, **options
    )
