"""The modes of a tuning fork that nothing holds: six rigid motions, and then its note."""

import gmsh
import matplotlib.pyplot as plt
import numpy as np

import nhcs_fem as nhcs

PRONG, THICK, DEEP, YOUNG, DENSITY = 0.08, 0.004, 0.006, 205e9, 7850

gmsh.initialize(readConfigFiles=False, interruptible=False)
gmsh.option.setNumber("General.Terminal", 0)
occ = gmsh.model.occ
outer, inner = (
    [(2, occ.addDisk(0, 0, 0, r, r)), (2, occ.addRectangle(-r, 0, 0, 2 * r, PRONG))]
    for r in (0.009, 0.005)
)
blank = occ.fuse(outer, [(2, occ.addRectangle(-0.0025, -0.045, 0, 0.005, 0.04))])[0]
occ.extrude(occ.cut(blank, inner)[0], 0, 0, DEEP)
occ.synchronize()
gmsh.option.setNumber("Mesh.MeshSizeMax", 0.003)
gmsh.model.mesh.generate(3)
gmsh.write("fork.msh")
gmsh.finalize()

problem = nhcs.Elasticity(
    "fork.msh", order=2, accuracy=0.08, domain={"young": YOUNG, "poisson": 0.3, "density": DENSITY}
)
found = nhcs.modes(problem, count=10)
found.save("tuning_fork.vtu")
beam = 1.875**2 / (2 * np.pi) * THICK / (PRONG + 0.005) ** 2 * np.sqrt(YOUNG / (12 * DENSITY))
print(found, f"One prong as a clamped beam has {beam:.0f} Hz.", *found.warnings, sep="\n")

points, cells = found.problem.mesh.points, found.problem.mesh.cells
faces = np.vstack([np.delete(cells, corner, axis=1) for corner in range(4)])
front = faces[(points[faces, 2] > 0.999 * DEEP).all(axis=1)]
figure, panels = plt.subplots(
    1, 4, figsize=(9, 3.6), subplot_kw={"aspect": "equal"}, layout="constrained"
)
for panel, frequency, shape in zip(panels, found.frequencies[6:], found.shapes[6:], strict=True):
    x, y, _ = (points + 0.004 * shape).T
    panel.tripcolor(x, y, front, np.linalg.norm(shape, axis=1), shading="gouraud")
    panel.set(title=f"{frequency:.0f} Hz", xlim=(-0.03, 0.03), xticks=[], yticks=[])
figure.savefig("tuning_fork.png", dpi=80)
print("Wrote fork.msh, tuning_fork.vtu and tuning_fork.png.")
