"""A first tutorial: train NHCS on a plate with a hole, and check it on values that it never saw.

    python examples/plate_with_hole.py [your.msh, with groups named "top" and "bottom"]

The plate is clamped along its bottom edge, and its top edge is pulled upwards. The script writes
plate_with_hole.vtu for ParaView, and a picture of the stress.

NHCS is the Neural Hodge Corrective Solver. It is trained on a *family*, which is a problem whose
parameters have ranges. It then answers *queries*, each of which is one set of their values.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

import nhcs_fem as nhcs


def main(mesh: nhcs.Mesh) -> None:
    """Train a model on the mesh, compare it with two other solutions, and save its answer."""
    # 1. Describe a family of problems. Young's modulus, Poisson's ratio and the lift, which is
    #    the displacement of the top edge, each have a range.
    family = {
        "parameters": {
            "E": {"range": [7e6, 10e6]},
            "nu": {"range": [0.15, 0.35]},
            "lift": {"range": [0.01, 0.25]},
        },
        "domain": {"young": "E", "poisson": "nu"},
        "boundary": {"bottom": {"displacement": [0] * mesh.dimension}, "top": {"uy": "lift"}},
    }
    problem = nhcs.Elasticity(mesh, **family)

    # 2. Train the whole method once. It learns the Hodge stars, which are the matrices that carry
    #    the geometry and the material. It also learns the corrector, which is a convolutional
    #    network (CNN) inside the operator.
    model = nhcs.train(problem, corrector=True)
    print(model.report)

    # 3. Solve a new query in three ways. The reference is scikit-fem's solution with quadratic
    #    elements, on a mesh that is refined until its error is small.
    query = {"E": 8.2e6, "nu": 0.31, "lift": 0.12}
    accuracy = 1e-3 if mesh.dimension == 2 else 2e-2
    refined_problem = nhcs.Elasticity(mesh, **family, order=2, accuracy=accuracy)
    nhcs.solve(problem)  # A first solve includes set-up, which would spoil the times below.
    model.solve()
    solutions = {
        "Linear elements": nhcs.solve(problem, query),
        "Trained NHCS": model.solve(query),
        "Fine reference": nhcs.solve_reference(refined_problem, query),
    }
    print(
        f"\nA new case, with E = {query['E']:g}, nu = {query['nu']} "
        f"and a lift of {query['lift']}:\n"
    )
    print_comparison(solutions, vertex_count=len(mesh.points))

    # 4. Write the model's solution for ParaView, and draw it.
    solution = solutions["Trained NHCS"]
    solution.save("plate_with_hole.vtu")
    nhcs.plot(solution, "plate_with_hole.png")
    for warning in solution.warnings:
        print(warning)
    print("Wrote plate_with_hole.vtu and plate_with_hole.png.")


def print_comparison(solutions: dict[str, nhcs.Solution], vertex_count: int) -> None:
    """Print each solution's error, peak stress, reaction and time."""
    # The refined mesh numbers the vertices of the original mesh first.
    reference = solutions["Fine reference"].values[:vertex_count]
    print(f"{'':16}{'Displacement error':>19}{'Peak stress*':>15}{'Force on top':>15}{'Time':>13}")
    for name, solution in solutions.items():
        error = np.linalg.norm(solution.values[:vertex_count] - reference) / np.linalg.norm(
            reference
        )
        vertical_force = solution.reactions["top"][1]
        milliseconds = 1e3 * solution.seconds
        print(
            f"{name:16}{error:19.4%}{solution.finite_peak:15,.0f}"
            f"{vertical_force:15,.0f}{milliseconds:10.1f} ms"
        )
    print(
        "\n* This is the highest von Mises stress away from the sharp corners. Such a corner has\n"
        "  no finite peak: its stress grows without limit as the mesh is refined.\n"
    )


def make_plate_mesh() -> nhcs.Mesh:
    """Mesh the plate with Gmsh or, where Gmsh cannot be loaded, read a copy of the same mesh."""
    with tempfile.TemporaryDirectory() as folder:
        try:
            return nhcs.read_mesh(nhcs.plate_with_hole(Path(folder, "plate_with_hole.msh")))
        except ImportError:
            return nhcs.read_mesh(Path(__file__).parents[1] / "meshes" / "plate_with_hole.msh")


if __name__ == "__main__":
    try:
        main(nhcs.read_mesh(sys.argv[1]) if len(sys.argv) > 1 else make_plate_mesh())
    except nhcs.InputError as error:
        print(error, file=sys.stderr)
        sys.exit(2)
