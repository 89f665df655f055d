"""A curved solid from Gmsh to ParaView: its stress by linear elements, by NHCS and in truth, side by side."""

import gmsh
import matplotlib.pyplot as plt
import numpy as np

import nhcs_fem as nhcs

# A steel link, in mm: a plate with a round end and two bores.
gmsh.initialize(readConfigFiles=False, interruptible=False)
gmsh.option.setNumber("General.Terminal", 0)
occ = gmsh.model.occ
blank = occ.fuse(
    [(3, occ.addBox(0, -20, 0, 90, 40, 12))], [(3, occ.addCylinder(90, 0, 0, 0, 0, 12, 20))]
)[0]
occ.cut(
    blank, [(3, occ.addCylinder(x, 0, 0, 0, 0, 12, radius)) for x, radius in ((42, 12), (90, 9))]
)
occ.synchronize()
gmsh.option.setNumber("Mesh.MeshSizeMax", 4.5)
gmsh.model.mesh.generate(3)
gmsh.write("link.msh")
gmsh.finalize()

tables = {
    "parameters": {
        "nu": {"range": [0.25, 0.33]},
        "pull": {"range": [0, 2e4]},
        "side": {"range": [-3e3, 3e3]},
    },
    "domain": {"young": 210e3, "poisson": "nu"},
    "boundary": {
        "wall": {"where": "x < 1e-6", "displacement": [0, 0, 0]},
        "pin": {"where": "(x - 90)^2 + y^2 < 81.1", "force": ["pull", "side", 0]},
    },
}
problem = nhcs.Elasticity("link.msh", **tables)
model = nhcs.train(problem)
print(model.report)

case = {"nu": 0.3, "pull": 1.5e4, "side": -2e3}
truth = nhcs.solve(nhcs.Elasticity("link.msh", **tables, order=2, accuracy=0.01), case)
solutions = {
    "linear elements": nhcs.solve(problem, case),
    "NHCS": model.solve(case),
    "truth": truth,
}
solutions["NHCS"].save("link.vtu")

# The picture has each at the coarse mesh's vertices, seen from above and to one side, far faces first.
points, cells = problem.mesh.points, np.sort(problem.mesh.cells, axis=1)
faces, counts = np.unique(
    np.vstack([np.delete(cells, i, axis=1) for i in range(4)]), axis=0, return_counts=True
)
x, y, depth = (points @ [[0.97, 0.17, -0.17], [-0.24, 0.69, -0.69], [0, 0.71, 0.71]]).T
faces = faces[counts == 1][np.argsort(depth[faces[counts == 1]].mean(axis=1))]
stresses = {
    name: solution.field("von_mises")[: len(points)] for name, solution in solutions.items()
}
figure, rows = plt.subplots(
    2, 3, figsize=(13, 4.6), subplot_kw={"aspect": "equal"}, layout="constrained"
)
for (name, solution), above, below in zip(solutions.items(), *rows, strict=True):
    miss = np.abs(stresses[name] - stresses["truth"]) * (
        points[:, 0] > 0
    )  # the wall's own stress is infinite
    off = solution.finite_peak / truth.finite_peak - 1
    print(f"{name:16} peak {solution.finite_peak:6.1f} MPa ({off:+.1%})")
    above.set_title(f"{name}: peak {solution.finite_peak:.0f} MPa")
    below.set_title(
        f"peak {off:+.1%}"
        if solution is not truth
        else f"estimated error {truth.estimated_error:.1%}"
    )
    drawn = [
        above.tripcolor(
            x,
            y,
            faces,
            stresses[name],
            shading="gouraud",
            vmin=0,
            vmax=truth.finite_peak,
            cmap="turbo",
        ),
        below.tripcolor(
            x,
            y,
            faces,
            miss,
            vmin=0,
            vmax=truth.finite_peak / 4,
            cmap="Reds",
            edgecolors="0.6",
            lw=0.2,
        ),
    ]
    above.set_axis_off()
    below.set_axis_off()
for row, shown, label in zip(rows, drawn, ("von Mises stress, MPa", "its error, MPa"), strict=True):
    figure.colorbar(shown, ax=row, label=label, shrink=0.9)
figure.savefig("link.png", dpi=90)
print("Wrote link.msh, link.vtu and link.png.")
