"""Choose a hole's shape for the least peak stress: one model serves every shape, and a fine solve checks the best."""

import gmsh
import matplotlib.pyplot as plt
from scipy.optimize import minimize

import nhcs_fem as nhcs

# A quarter of a wide plate with a hole of radius 1, pulled twice as hard along x as along y.
gmsh.initialize(readConfigFiles=False, interruptible=False)
gmsh.option.setNumber("General.Terminal", 0)
occ = gmsh.model.occ
occ.cut([(2, occ.addRectangle(0, 0, 0, 10, 10))], [(2, occ.addDisk(0, 0, 0, 1, 1))])
occ.synchronize()
gmsh.model.mesh.setSizeCallback(lambda _dim, _tag, x, y, *_: 0.12 * (x * x + y * y) ** 0.5)
gmsh.model.mesh.generate(2)
gmsh.write("hole_shape.msh")
gmsh.finalize()

# `long` stretches the hole along x and keeps its area. `square` pushes its diagonals out.
ranges, bulge = {"long": [1, 1.6], "square": [-0.04, 0.04]}, "(1 - square*cos(4*atan2(y, x)))"
tables = {
    "parameters": {name: {"range": ends} for name, ends in ranges.items()},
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
model = nhcs.train(nhcs.Elasticity("hole_shape.msh", **tables))
print(model.report)


def solve(shape: list[float]) -> nhcs.Solution:
    return model.solve(dict(zip(ranges, shape, strict=True)))


simplex = {"initial_simplex": [[1.1, 0], [1.3, 0], [1.2, 0.02]]}
search = minimize(
    lambda shape: solve(shape).finite_peak,
    [1, 0],
    method="Nelder-Mead",
    bounds=ranges.values(),
    options=simplex,
)
circle, best = solve([1, 0]), solve(search.x)
check = nhcs.solve(
    nhcs.Elasticity("hole_shape.msh", **tables, order=2, accuracy=2e-4), best.parameters
)
best.save("hole_shape.vtu")
print(
    f"After {search.nfev} shapes the peak has fallen from {circle.finite_peak:.1f} to {best.finite_peak:.1f} MPa."
)
print(
    f"A refined solve gives {check.finite_peak:.1f} MPa. The hole's axes are as {search.x[0] ** 2:.2f} to 1."
)
print("In an endless plate the best hole is an ellipse of 2 to 1, with 150 MPa all round.")

figure, panels = plt.subplots(
    1, 3, figsize=(12, 3.9), subplot_kw={"aspect": "equal"}, layout="constrained"
)
titles = {"the circle, by NHCS": circle, "the best, by NHCS": best, "the best, refined": check}
for panel, (title, solution) in zip(panels, titles.items(), strict=True):
    mesh, colours = solution.problem.mesh, {"vmin": 0, "vmax": circle.finite_peak, "cmap": "turbo"}
    drawn = panel.tripcolor(
        *mesh.points.T[:2], mesh.cells, solution.field("von_mises"), shading="gouraud", **colours
    )
    panel.triplot(
        *mesh.points.T[:2], mesh.cells, color="white", lw=0.25 if solution is not check else 0
    )
    panel.set(xlim=(0, 2.6), ylim=(0, 2.6), title=f"{title}: peak {solution.finite_peak:.1f} MPa")
figure.colorbar(drawn, ax=panels, label="von Mises stress, MPa")
figure.savefig("hole_shape.png", dpi=80)
print("Wrote hole_shape.msh, hole_shape.vtu and hole_shape.png.")
