"""Train on a plate with a hole, solve an unseen case, and write it for ParaView.

python examples/plate_with_hole.py [your.msh with groups "top" and "bottom"]
"""

import sys
import tempfile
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
    problem = nhcs.Elasticity(
        mesh,
        parameters={"E": {"range": [7e6, 10e6]}, "nu": {"range": [0.15, 0.35]}, "lift": {"range": [0.01, 0.25]}},
        domain={"young": "E", "poisson": "nu"},
        boundary={"bottom": {"displacement": [0] * mesh.dimension}, "top": {"uy": "lift"}},
    )
    model = nhcs.train(problem, seed=0)
    print(model.report)

    case = {"E": 8.2e6, "nu": 0.31, "lift": 0.12}
    reference = nhcs.solve_reference(problem, case, refine=2 if mesh.cells.size < 7500 else 1)
    nhcs.solve(problem), model.solve()  # compile and factorise first, so that the times are a query's
    rows = {"P1": nhcs.solve(problem, case), "NHCS": model.solve(case), "reference": reference}
    print(f"\n{case}\n{'':10}{'relative MSE':>14}{'time':>13}{'pull on top':>14}")
    for name, solution in rows.items():
        error = np.sum((solution.values - reference.values) ** 2) / np.sum(reference.values**2)
        print(f"{name:10}{error:14.1e}{1e3 * solution.seconds:10.1f} ms{solution.reactions['top'][1]:14.0f}")

    rows["NHCS"].save("plate_with_hole.vtu")
    nhcs.plot(rows["NHCS"], "plate_with_hole.png")
    print(*rows["NHCS"].warnings, "Wrote plate_with_hole.vtu and plate_with_hole.png.", sep="\n")


if __name__ == "__main__":
    try:
        main(nhcs.read_mesh(sys.argv[1]) if len(sys.argv) > 1 else plate_mesh())
    except nhcs.InputError as error:
        print(error, file=sys.stderr)
        sys.exit(2)
