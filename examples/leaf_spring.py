"""Bend a leaf spring so far that linear theory fails.

    python examples/leaf_spring.py

A steel strip, 200 mm long, 10 mm wide and 1.5 mm deep, is clamped at one end and carries a weight
at the other. As it bends, the weight's lever arm shortens, so the spring grows stiffer. A
linear analysis misses this geometric nonlinearity. Choosing a hyperelastic `law` turns it on, as
NLGEOM does in Abaqus. The strains stay small, and there the neo-Hookean law agrees with Hooke's, so
it serves for steel. The units are millimetres, newtons and megapascals.
"""

import matplotlib.pyplot as plt
import numpy as np
import skfem

import nhcs_fem as nhcs

# 1. Describe the strip as seen from the side, so that its width is the `thickness` of a plane
#    problem. One layer of quadratic elements is enough for bending.
mesh = skfem.MeshTri.init_tensor(np.linspace(0, 200, 101), np.linspace(0, 1.5, 2))
spring = {
    "order": 2,
    "parameters": {"weight": 0},  # This is the default, which each solve below replaces.
    "domain": {"young": 210e3, "poisson": 0.3, "thickness": 10},
    "boundary": {
        "clamp": {"where": "x < 1e-9", "displacement": [0, 0]},
        "tip": {"where": "x > 200 - 1e-9", "force": [0, "-weight"]},
    },
    "probes": {"tip": [200, 0.75]},  # The displacement is reported at this point.
}

# 2. Solve the nonlinear problem for each of nine weights.
problem = nhcs.Elasticity(mesh, law="neo-hookean", **spring)
weights = np.linspace(5, 45, 9)
solutions = [nhcs.solve(problem, {"weight": weight}) for weight in weights]
deflections = [-solution.probes["tip"][1] for solution in solutions]
solutions[-1].save("leaf_spring.vtu")

# 3. In linear theory the deflection is proportional to the weight, so one solve gives all nine.
unit_solution = nhcs.solve(nhcs.Elasticity(mesh, **spring), {"weight": 1})
linear_deflections = -unit_solution.probes["tip"][1] * weights
print(
    f"Under {weights[-1]:g} N the tip drops {deflections[-1]:.1f} mm; "
    f"linear theory has {linear_deflections[-1]:.1f}."
)

# 4. Draw every second deformed shape, and the deflection against the weight. Even at order 2,
#    `values` has one row for each vertex of the mesh.
figure, (shape_panel, curve_panel) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
# `finite_peak` is the highest von Mises stress away from singular points such as sharp corners.
colour_scale = {"vmin": 0, "vmax": solutions[-1].finite_peak, "cmap": "turbo"}
for solution in solutions[::2]:
    x, y = (problem.mesh.points[:, :2] + solution.values).T
    colours = shape_panel.scatter(x, y, s=4, c=solution.field("von_mises"), **colour_scale)
shape_panel.set(aspect="equal", xlabel="mm")
figure.colorbar(colours, label="von Mises stress, MPa")

curve_panel.plot(weights, deflections, "o-", label="neo-Hookean")
curve_panel.plot(weights, linear_deflections, "--", label="linear")
curve_panel.set(xlabel="weight, N", ylabel="the tip's drop, mm")
curve_panel.legend()
figure.savefig("leaf_spring.png", dpi=80)
print("Wrote leaf_spring.vtu and leaf_spring.png.")
