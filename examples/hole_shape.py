"""Optimise the shape of a hole for the least peak stress, with one model for all the shapes.

    python examples/hole_shape.py

A wide aluminium plate with a hole of radius 1 is pulled by 100 MPa along x and by 50 MPa along y.
By symmetry, a quarter of it is enough. Two parameters change the hole's shape. The script trains
one model for all their values, searches for the best shape with it, and confirms the result on a
refined mesh. For an infinite plate the answer is known: it is an ellipse with axes of 2 to 1.

A *family* is a problem whose parameters have ranges. NHCS, the Neural Hodge Corrective Solver, is
the method of a trained model. `finite_peak` is the highest von Mises stress away from singular
points such as sharp corners.
"""

import gmsh
import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import minimize

import nhcs_fem as nhcs

# 1. Mesh the quarter plate. The cells grow in proportion to their distance from the hole's centre.
gmsh.initialize(readConfigFiles=False, interruptible=False)
gmsh.option.setNumber("General.Terminal", 0)
occ = gmsh.model.occ
plate = occ.addRectangle(0, 0, 0, 10, 10)
hole = occ.addDisk(0, 0, 0, 1, 1)
occ.cut([(2, plate)], [(2, hole)])
occ.synchronize()
gmsh.model.mesh.setSizeCallback(lambda _dim, _tag, x, y, *_: 0.12 * (x * x + y * y) ** 0.5)
gmsh.model.mesh.generate(2)
gmsh.write("hole_shape.msh")
gmsh.finalize()

# 2. Describe the family, and train one model for it. `move` displaces the hole's boundary, and the
#    rest of the mesh follows. The parameter `long` stretches the hole along x and keeps its area,
#    and `square` pushes its diagonals out.
ranges = {"long": [1, 1.6], "square": [-0.04, 0.04]}
bulge = "(1 - square*cos(4*atan2(y, x)))"
family = {
    "parameters": {name: {"range": limits} for name, limits in ranges.items()},
    "domain": {"young": 70e3, "poisson": 0.33},
    "boundary": {
        "hole": {
            "where": "x^2 + y^2 < 1.001",
            "move": [f"x*(long*{bulge} - 1)", f"y*({bulge}/long - 1)"],
        },
        "left": {"where": "x < 1e-6", "ux": 0},
        "bottom": {"where": "y < 1e-6", "uy": 0},
        "right": {"where": "x > 10 - 1e-6", "traction": [100, 0]},
        "top": {"where": "y > 10 - 1e-6", "traction": [0, 50]},
    },
}
model = nhcs.train(nhcs.Elasticity("hole_shape.msh", **family))
print(model.report)


def peak_stress(shape: np.ndarray) -> float:
    """Return the model's peak von Mises stress, for a pair of values of `long` and `square`."""
    long, square = shape
    return model.solve({"long": long, "square": square}).finite_peak


# 3. Search for the shape with the least peak stress.
search = minimize(
    peak_stress,
    x0=[1, 0],
    method="Nelder-Mead",
    bounds=ranges.values(),
    options={"initial_simplex": [[1.1, 0], [1.3, 0], [1.2, 0.02]]},
)
best_long, best_square = search.x
axis_ratio = best_long**2
circle = model.solve({"long": 1, "square": 0})
best = model.solve({"long": best_long, "square": best_square})
best.save("hole_shape.vtu")

# 4. Confirm the best shape without the model, by quadratic elements on an adapted mesh.
refined_problem = nhcs.Elasticity("hole_shape.msh", **family, order=2, accuracy=2e-4)
reference = nhcs.solve(refined_problem, best.parameters)
print(
    f"After {search.nfev} shapes the peak has fallen from {circle.finite_peak:.1f} "
    f"to {best.finite_peak:.1f} MPa."
)
print(f"A refined solve gives {reference.finite_peak:.1f} MPa.")
print(f"The hole's axes are in the ratio {axis_ratio:.2f} to 1.")
print("In an infinite plate the best hole is an ellipse of 2 to 1, with 150 MPa all round.")

# 5. Draw the stress around each hole.
figure, panels = plt.subplots(
    1, 3, figsize=(12, 3.9), subplot_kw={"aspect": "equal"}, layout="constrained"
)
solutions = {
    "the circle, by NHCS": circle,
    "the best, by NHCS": best,
    "the best, refined": reference,
}
colour_scale = {"vmin": 0, "vmax": circle.finite_peak, "cmap": "turbo"}
for panel, (title, solution) in zip(panels, solutions.items(), strict=True):
    mesh = solution.problem.mesh
    x, y, _ = mesh.points.T
    stress = solution.field("von_mises")
    colours = panel.tripcolor(x, y, mesh.cells, stress, shading="gouraud", **colour_scale)
    if solution is not reference:  # The refined mesh would hide the colours.
        panel.triplot(x, y, mesh.cells, color="white", linewidth=0.25)
    panel.set(xlim=(0, 2.6), ylim=(0, 2.6), title=f"{title}: peak {solution.finite_peak:.1f} MPa")
figure.colorbar(colours, ax=panels, label="von Mises stress, MPa")
figure.savefig("hole_shape.png", dpi=80)
print("Wrote hole_shape.msh, hole_shape.vtu and hole_shape.png.")
