"""Find the peak stress in a curved solid, from its geometry in Gmsh to a file for ParaView.

    python examples/link.py

A steel link is a plate with a round end and two bores. It is clamped to a wall at its flat end, and
a pin in the outer bore pulls it along and sideways. On a coarse mesh, linear elements miss much of
the peak stress at the bores. The script trains a model on that same mesh, and compares both with a
refined solution. The units are millimetres, newtons and megapascals.

A *family* is a problem whose parameters have ranges, and a *query* is one set of their values.
NHCS, the Neural Hodge Corrective Solver, is the method of a trained model. `finite_peak` is the
highest von Mises stress away from singular points such as sharp corners.
"""

import gmsh
import matplotlib.pyplot as plt
import numpy as np

import nhcs_fem as nhcs

# The columns are the picture's x, its y, and the direction towards the viewer, who looks from above
# and from one side.
VIEW = [[0.97, 0.17, -0.17], [-0.24, 0.69, -0.69], [0, 0.71, 0.71]]


def main() -> dict[str, nhcs.Solution]:
    """Train a model of the link, and return three solutions of one query."""
    # 1. Mesh the link, and describe a family of loads and materials.
    write_mesh("link.msh")
    family = {
        "parameters": {
            "nu": {"range": [0.25, 0.33]},
            "pull": {"range": [0, 2e4]},
            "side": {"range": [-3e3, 3e3]},
        },
        "domain": {"young": 210e3, "poisson": "nu"},
        "boundary": {
            "wall": {"where": "x < 1e-6", "displacement": [0, 0, 0]},
            # The bore's radius is 9, and 81.1 is a little more than its square.
            "pin": {"where": "(x - 90)^2 + y^2 < 81.1", "force": ["pull", "side", 0]},
        },
    }
    problem = nhcs.Elasticity("link.msh", **family)

    # 2. Train one model for the whole family.
    model = nhcs.train(problem)
    print(model.report)

    # 3. Solve one query in three ways. The "truth" has quadratic elements, on a mesh that
    #    is refined until its estimated error is 1%.
    query = {"nu": 0.3, "pull": 1.5e4, "side": -2e3}
    truth = nhcs.solve(nhcs.Elasticity("link.msh", **family, order=2, accuracy=0.01), query)
    solutions = {
        "linear elements": nhcs.solve(problem, query),
        "NHCS": model.solve(query),
        "truth": truth,
    }
    for name, solution in solutions.items():
        peak_error = solution.finite_peak / truth.finite_peak - 1
        print(f"{name:16} peak {solution.finite_peak:6.1f} MPa ({peak_error:+.1%})")

    # 4. Write the model's solution for ParaView, and draw all three.
    solutions["NHCS"].save("link.vtu")
    draw_stresses(problem.mesh, solutions, "link.png")
    print("Wrote link.msh, link.vtu and link.png.")
    return solutions


def write_mesh(path: str) -> None:
    """Build the link in Gmsh's OpenCASCADE kernel, and mesh it with tetrahedra."""
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    occ = gmsh.model.occ
    plate = occ.addBox(0, -20, 0, 90, 40, 12)
    round_end = occ.addCylinder(90, 0, 0, 0, 0, 12, r=20)
    blank, _ = occ.fuse([(3, plate)], [(3, round_end)])
    middle_bore = occ.addCylinder(42, 0, 0, 0, 0, 12, r=12)
    pin_bore = occ.addCylinder(90, 0, 0, 0, 0, 12, r=9)
    occ.cut(blank, [(3, middle_bore), (3, pin_bore)])
    occ.synchronize()
    gmsh.option.setNumber("Mesh.MeshSizeMax", 4.5)
    gmsh.model.mesh.generate(3)
    gmsh.write(path)
    gmsh.finalize()


def draw_stresses(mesh: nhcs.Mesh, solutions: dict[str, nhcs.Solution], path: str) -> None:
    """Draw each solution's von Mises stress at the mesh's vertices, with its error underneath."""
    x, y, nearness = (mesh.points @ VIEW).T
    faces = find_boundary_faces(mesh)
    faces = faces[np.argsort(nearness[faces].mean(axis=1))]  # Near faces are drawn over far ones.

    # The refined mesh numbers the vertices of the original mesh first.
    vertex_count = len(mesh.points)
    truth = solutions["truth"]
    true_stress = truth.field("von_mises")[:vertex_count]
    stress_style = {"vmin": 0, "vmax": truth.finite_peak, "cmap": "turbo", "shading": "gouraud"}
    error_style = {"vmin": 0, "vmax": truth.finite_peak / 4, "cmap": "Reds", "edgecolors": "0.6"}

    figure, (upper_row, lower_row) = plt.subplots(
        2, 3, figsize=(13, 4.6), subplot_kw={"aspect": "equal"}, layout="constrained"
    )
    for (name, solution), upper, lower in zip(solutions.items(), upper_row, lower_row, strict=True):
        stress = solution.field("von_mises")[:vertex_count]
        stress_colours = upper.tripcolor(x, y, faces, stress, **stress_style)
        upper.set_title(f"{name}: peak {solution.finite_peak:.0f} MPa")
        upper.set_axis_off()

        # The stress is singular at the edge of the wall, so no error is drawn on the wall.
        error = np.where(mesh.points[:, 0] > 0, np.abs(stress - true_stress), 0)
        error_colours = lower.tripcolor(x, y, faces, error, linewidth=0.2, **error_style)
        if solution is truth:
            lower.set_title(f"estimated error {truth.estimated_error:.1%}")
        else:
            lower.set_title(f"peak {solution.finite_peak / truth.finite_peak - 1:+.1%}")
        lower.set_axis_off()

    figure.colorbar(stress_colours, ax=upper_row, label="von Mises stress, MPa", shrink=0.9)
    figure.colorbar(error_colours, ax=lower_row, label="its error, MPa", shrink=0.9)
    figure.savefig(path, dpi=90)


def find_boundary_faces(mesh: nhcs.Mesh) -> np.ndarray:
    """Return the triangles that belong to only one tetrahedron."""
    cells = np.sort(mesh.cells, axis=1)
    all_faces = np.vstack([np.delete(cells, corner, axis=1) for corner in range(4)])
    faces, cell_counts = np.unique(all_faces, axis=0, return_counts=True)
    return faces[cell_counts == 1]


if __name__ == "__main__":
    solutions = main()
