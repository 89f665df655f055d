"""Train the whole method on a plate with a hole, solve an unseen case, and write it for ParaView.

python examples/plate_with_hole.py [your.msh with groups "top" and "bottom"]
"""

import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import nhcs_fem as nhcs


def plate_mesh() -> nhcs.Mesh:
    """Built by Gmsh or, where Gmsh cannot be loaded, the shipped copy of the same mesh."""
    with tempfile.TemporaryDirectory() as folder:
        try:
            return nhcs.read_mesh(nhcs.plate_with_hole(Path(folder, "plate_with_hole.msh")))
        except ImportError:
            return nhcs.read_mesh(Path(__file__).parents[1] / "meshes" / "plate_with_hole.msh")


def main(mesh: nhcs.Mesh) -> None:
    tables = {
        "parameters": {
            "E": {"range": [7e6, 10e6]},
            "nu": {"range": [0.15, 0.35]},
            "lift": {"range": [0.01, 0.25]},
        },
        "domain": {"young": "E", "poisson": "nu"},
        "boundary": {"bottom": {"displacement": [0] * mesh.dimension}, "top": {"uy": "lift"}},
    }
    problem = nhcs.Elasticity(mesh, **tables)
    stars = nhcs.train(problem, corrector=False)
    whole = nhcs.train(problem, corrector=True)  # stars, raster CNN and Richardson updates
    print(whole.report)

    case, count = {"E": 8.2e6, "nu": 0.31, "lift": 0.12}, len(mesh.points)
    fine = nhcs.Elasticity(mesh, **tables, order=2, accuracy=1e-3 if mesh.dimension == 2 else 2e-2)
    reference = nhcs.solve_reference(fine, case)
    methods = {
        "P1": partial(nhcs.solve, problem),
        "stars alone": stars.solve,
        "whole NHCS": whole.solve,
    }
    for solve in methods.values():  # compile and factorise first, so that the times are a query's
        solve()
    rows = {name: solve(case) for name, solve in methods.items()} | {"reference": reference}
    print(
        f"\n{case}\n{'':12}{'relative MSE':>14}{'finite peak':>14}{'pull on top':>14}{'estimate':>10}{'time':>13}"
    )
    for name, solution in rows.items():
        error = np.sum((solution.values[:count] - reference.values[:count]) ** 2) / np.sum(
            reference.values[:count] ** 2
        )
        print(
            f"{name:12}{error:14.1e}{solution.finite_peak:14.5g}{solution.reactions['top'][1]:14.6g}"
            f"{solution.estimated_error:10.2%}{1e3 * solution.seconds:10.1f} ms"
        )
    print(
        "A sharp inner corner, such as a square hole's, has no finite peak: its stress grows with every refinement.\n"
        "The finite peak is the highest von Mises stress away from such points, or at a hot spot of its own."
    )

    answer = rows["whole NHCS"]
    answer.save("plate_with_hole.vtu")
    nhcs.plot(answer, "plate_with_hole.png")
    print(*answer.warnings, "Wrote plate_with_hole.vtu and plate_with_hole.png.", sep="\n")


if __name__ == "__main__":
    try:
        main(nhcs.read_mesh(sys.argv[1]) if len(sys.argv) > 1 else plate_mesh())
    except nhcs.InputError as error:
        print(error, file=sys.stderr)
        sys.exit(2)
