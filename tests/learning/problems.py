"""Small families of problems, which between them have every term of the learned operator.

A family is a problem with parameters, which stands for all the problems that their values give.
"""

import nhcs_fem as nhcs
from tests.support import LEFT, RIGHT, box, box_with_hole, small_plate, sphere, two_region_box

PARAMETER_A = {"a": {"range": [1, 9]}}
RANDOM_FIELD = {"g": {"field": "gaussian", "length": 0.3}}
DIRICHLET_AND_ROBIN = {
    "hot": {"where": LEFT, "value": "y"},
    "cold": {"where": RIGHT, "transfer": "a", "ambient": 2, "flux": 1},
}


def solid():
    """Make a clamped cube under a body force and a pressure, whose Poisson's ratio varies."""
    return nhcs.Elasticity(
        box(3, 3, jitter=0.2),
        parameters=PARAMETER_A,
        domain={"young": 1, "poisson": "a/25", "body_force": [0, "a*x", 1]},
        boundary={
            "wall": {"where": LEFT, "displacement": [0, 0, 0]},
            "end": {"where": RIGHT, "pressure": "a"},
        },
    )


def two_materials():
    """Make a Helmholtz problem with two regions, and Dirichlet and Robin conditions."""
    return nhcs.Helmholtz(
        two_region_box(2, 8),
        parameters=PARAMETER_A,
        domain={"alpha": "a", "source": "x"},
        region={"hard": {"conductivity": "a^2"}},
        boundary=DIRICHLET_AND_ROBIN,
    )


def random_material():
    """Make a heat problem whose conductivity and source follow one random field."""
    return nhcs.Poisson(
        box_with_hole(2, 10),
        parameters=RANDOM_FIELD | PARAMETER_A,
        domain={"conductivity": "exp(g)", "source": "g"},
        boundary=DIRICHLET_AND_ROBIN,
    )


def indefinite():
    """Make a Helmholtz problem whose matrix is indefinite: -alpha is past the eigenvalue 2π²."""
    return nhcs.Helmholtz(
        box(2, 8),
        parameters=PARAMETER_A,
        domain={"alpha": "-28 - a", "source": 1},
        boundary={"all": {"value": 0}},
    )


def surface():
    """Make a Helmholtz problem on the surface of a sphere, which has no boundary."""
    return nhcs.Helmholtz(sphere(2), parameters=PARAMETER_A, domain={"alpha": "a", "source": "z"})


PROBLEMS = {
    "plate": small_plate,
    "solid": solid,
    "two materials": two_materials,
    "random material": random_material,
    "indefinite": indefinite,
    "surface": surface,
}


def random_solid(dimension):
    """Make a solid whose stiffness is a random field, which a material encoder reads."""
    return nhcs.Elasticity(
        box_with_hole(dimension, 5),
        parameters={"g": {"field": "gaussian", "length": 0.1}},
        domain={"young": "exp(g)", "poisson": "0.3 + 0.1*tanh(g)"},
        boundary={
            "left": {"where": LEFT, "displacement": [0] * dimension},
            "right": {"where": RIGHT, "pressure": 1},
        },
    )
