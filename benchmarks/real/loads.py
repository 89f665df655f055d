"""Load cases that are unlike the generic loads on which a model for any load is trained.

A model *for any load* is trained once on a part with its supports, and then solves for loads that
are given later.
"""

import nhcs_fem as nhcs
from benchmarks.parts import Part
from nhcs_fem.case.problem import Problem

# Training draws other values of Poisson's ratio.
UNSEEN_POISSON_RATIO = 0.27


def pose_unseen_loads(
    part: Part, mesh: nhcs.Mesh, hole: tuple[float, float] | None
) -> dict[str, Problem]:
    """Pose the clamped part under each load, and return the problems by the load's name.

    `hole` has the x of the hole's centre and its radius, or is None if the part has no hole.
    """
    dimension = part.dimension
    material = {"poisson": UNSEEN_POISSON_RATIO}
    problems: dict[str, Problem] = {}

    tip = f"x > {part.length} - 1e-9"
    tractions: dict[str, list[float | str]] = {
        "pull": [1, 0, 0],
        "moment": ["y", 0, 0],
        "parabolic shear": [0, "0.25 - y^2", 0],
    }
    if dimension == 3:
        tractions["twist"] = [0, "0.15 - z", "y"]
    for name, traction in tractions.items():
        load = {"where": tip, "traction": traction[:dimension]}
        problems[name] = part.clamped_problem(mesh, material, load)

    body_forces: dict[str, list[float | str]] = {"weight": [0, -1, 0], "spin": ["x", "y", 0]}
    for name, body_force in body_forces.items():
        problems[name] = part.clamped_problem(
            mesh, material | {"body_force": body_force[:dimension]}, None
        )

    if hole:
        centre, radius = hole
        # The factor 1.01 is a margin, so that round-off leaves out no vertex of the circle.
        bore = f"(x - {centre})^2 + y^2 < {1.01 * radius**2}"
        pressures = {
            "pressure in the hole": 1,
            "a pin's bearing": f"(1 + (x - {centre}) / {radius})^2",
        }
        for name, pressure in pressures.items():
            problems[name] = part.clamped_problem(
                mesh, material, {"where": bore, "pressure": pressure}
            )
    return problems
