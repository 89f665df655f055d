"""A hot steel gear cools in a blast of air: transient heat, with radiation and a conductivity that depends on u."""

import gmsh
import matplotlib.pyplot as plt
import numpy as np

import nhcs_fem as nhcs

# A wheel with ten round notches and a bore, in metres.
gmsh.initialize(readConfigFiles=False, interruptible=False)
gmsh.option.setNumber("General.Terminal", 0)
occ, angles = gmsh.model.occ, np.pi * (2 * np.arange(10) + 1) / 10
holes = [(0, 0, 0.012)] + [(0.06 * np.cos(a), 0.06 * np.sin(a), 0.013) for a in angles]
occ.cut(
    [(2, occ.addDisk(0, 0, 0, 0.06, 0.06))], [(2, occ.addDisk(x, y, 0, r, r)) for x, y, r in holes]
)
occ.synchronize()
gmsh.option.setNumber("Mesh.MeshSizeMax", 0.005)
gmsh.model.mesh.generate(2)
gmsh.write("gear.msh")
gmsh.finalize()

problem = nhcs.Poisson(
    "gear.msh",
    order=2,
    domain={"conductivity": "62 - u/32", "capacity": 4.6e6},
    boundary={"all": {"transfer": 400, "ambient": 300, "flux": "0.8 * 5.67e-8 * (300^4 - u^4)"}},
    time={"end": 120, "initial": 1100, "frames": 12},
    probes={"tooth": [0.059, 0], "hub": [0.028, 0]},
)
solution = nhcs.solve(problem, series="quench.pvd")
print(
    f"{len(solution.times) - 1} steps were chosen. At the end: {solution.summary()}",
    *solution.warnings,
    sep="\n",
)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
drawn = left.tripcolor(
    *problem.mesh.points.T[:2],
    problem.mesh.cells,
    solution.values,
    shading="gouraud",
    cmap="inferno",
)
left.set(aspect="equal", title="after two minutes", xticks=[], yticks=[])
figure.colorbar(drawn, label="K")
for name in ("tooth", "hub"):
    right.plot(solution.times, solution.history[f"probe_{name}"], label=name)
right.set(xlabel="seconds", ylabel="K")
right.legend()
figure.savefig("quench.png", dpi=80)
print("Wrote gear.msh, quench.pvd with its frames, quench.csv and quench.png.")
