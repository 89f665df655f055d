"""Cool a hot steel gear in a blast of air: a transient, nonlinear heat problem.

    python examples/quench.py

The gear starts at 1100 K, and cools for two minutes in air at 300 K. Its temperature u solves

    c ∂u/∂t = div(k(u) grad u),

where c is the heat capacity per volume, and the conductivity k falls as u rises. The gear's edges
lose heat by convection and by radiation. All units are SI.
"""

import gmsh
import matplotlib.pyplot as plt
import numpy as np

import nhcs_fem as nhcs

RADIUS = 0.06
BORE_RADIUS = 0.012
NOTCH_RADIUS = 0.013
NOTCH_COUNT = 10

# 1. Mesh the gear, which is a disc with a bore and with round notches in its rim.
gmsh.initialize(readConfigFiles=False, interruptible=False)
gmsh.option.setNumber("General.Terminal", 0)
occ = gmsh.model.occ
disc = occ.addDisk(0, 0, 0, RADIUS, RADIUS)
holes = [occ.addDisk(0, 0, 0, BORE_RADIUS, BORE_RADIUS)]
for angle in np.pi * (2 * np.arange(NOTCH_COUNT) + 1) / NOTCH_COUNT:
    centre = (RADIUS * np.cos(angle), RADIUS * np.sin(angle), 0)
    holes.append(occ.addDisk(*centre, NOTCH_RADIUS, NOTCH_RADIUS))
occ.cut([(2, disc)], [(2, hole) for hole in holes])
occ.synchronize()
gmsh.option.setNumber("Mesh.MeshSizeMax", 0.005)
gmsh.model.mesh.generate(2)
gmsh.write("gear.msh")
gmsh.finalize()

# 2. Pose the problem. A formula that contains u makes it nonlinear. `transfer` is the film
#    coefficient of the convection, and `flux` is the Stefan-Boltzmann law with an emissivity of
#    0.8.
problem = nhcs.Poisson(
    "gear.msh",
    order=2,
    domain={"conductivity": "62 - u/32", "capacity": 4.6e6},
    boundary={"all": {"transfer": 400, "ambient": 300, "flux": "0.8 * 5.67e-8 * (300^4 - u^4)"}},
    time={"end": 120, "initial": 1100, "frames": 12},
    probes={"tooth": [0.059, 0], "hub": [0.028, 0]},
)

# 3. Solve it. The time steps are adaptive, and `series` writes the frames for ParaView.
solution = nhcs.solve(problem, series="quench.pvd")
print(f"The solve took {len(solution.times) - 1} time steps. At the end: {solution.summary()}")
for warning in solution.warnings:
    print(warning)

# 4. Draw the final temperature, and its history at the two probes.
figure, (field_panel, history_panel) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
x, y, _ = problem.mesh.points.T
colours = field_panel.tripcolor(
    x, y, problem.mesh.cells, solution.values, shading="gouraud", cmap="inferno"
)
field_panel.set(aspect="equal", title="after two minutes", xticks=[], yticks=[])
figure.colorbar(colours, label="K")

for name in ("tooth", "hub"):
    history_panel.plot(solution.times, solution.history[f"probe_{name}"], label=name)
history_panel.set(xlabel="seconds", ylabel="K")
history_panel.legend()
figure.savefig("quench.png", dpi=80)
print("Wrote gear.msh, quench.pvd with its frames, quench.csv and quench.png.")
