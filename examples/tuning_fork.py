"""Find the natural frequencies and the mode shapes of a steel tuning fork.

    python examples/tuning_fork.py

The modes solve K φ = ω² M φ, where K is the stiffness matrix and M is the mass matrix. The fork has
no supports, so its first six modes are rigid motions with zero frequency. The seventh is its note,
which the script compares with the first frequency of a cantilever beam. All units are SI.
"""

import gmsh
import matplotlib.pyplot as plt
import numpy as np

import nhcs_fem as nhcs

PRONG_LENGTH = 0.08
PRONG_THICKNESS = 0.004  # This is the difference of the next two radii.
OUTER_RADIUS = 0.009
INNER_RADIUS = 0.005
DEPTH = 0.006
YOUNG = 205e9
DENSITY = 7850
RIGID_MODE_COUNT = 6


def add_rounded_bar(radius: float) -> list[tuple[int, int]]:
    """Add a disc and a rectangle above it to Gmsh's model. Together they are a filled letter U.

    Return the two surfaces as Gmsh names them, by pairs (dimension, tag).
    """
    disc = gmsh.model.occ.addDisk(0, 0, 0, radius, radius)
    rectangle = gmsh.model.occ.addRectangle(-radius, 0, 0, 2 * radius, PRONG_LENGTH)
    return [(2, disc), (2, rectangle)]


# 1. Mesh the fork. Its profile is a wide U with a handle, from which a narrow U is cut.
gmsh.initialize(readConfigFiles=False, interruptible=False)
gmsh.option.setNumber("General.Terminal", 0)
occ = gmsh.model.occ
outer = add_rounded_bar(OUTER_RADIUS)
inner = add_rounded_bar(INNER_RADIUS)
handle = occ.addRectangle(-0.0025, -0.045, 0, 0.005, 0.04)
blank, _ = occ.fuse(outer, [(2, handle)])
profile, _ = occ.cut(blank, inner)
occ.extrude(profile, 0, 0, DEPTH)
occ.synchronize()
gmsh.option.setNumber("Mesh.MeshSizeMax", 0.003)
gmsh.model.mesh.generate(3)
gmsh.write("fork.msh")
gmsh.finalize()

# 2. Find the ten lowest modes, with quadratic elements on a mesh that is refined until its
#    estimated error is within `accuracy`.
problem = nhcs.Elasticity(
    "fork.msh", order=2, accuracy=0.08, domain={"young": YOUNG, "poisson": 0.3, "density": DENSITY}
)
modes = nhcs.modes(problem, count=10)
modes.save("tuning_fork.vtu")
print(modes)

# 3. Compare the note with Euler-Bernoulli theory. A cantilever of length L and thickness t has the
#    first frequency 1.875² / (2π) · t / L² · √(E / (12ρ)).
beam_length = PRONG_LENGTH + INNER_RADIUS
beam_frequency = (
    1.875**2 / (2 * np.pi) * PRONG_THICKNESS / beam_length**2 * np.sqrt(YOUNG / (12 * DENSITY))
)
print(f"One prong as a clamped beam has {beam_frequency:.0f} Hz.")
for warning in modes.warnings:
    print(warning)

# 4. Draw the front face in each of the four elastic modes.
mesh = modes.problem.mesh
# Leaving out one corner of a tetrahedron gives one of its faces.
faces = np.vstack([np.delete(mesh.cells, corner, axis=1) for corner in range(4)])
is_at_front = (mesh.points[faces, 2] > 0.999 * DEPTH).all(axis=1)
figure, panels = plt.subplots(
    1, 4, figsize=(9, 3.6), subplot_kw={"aspect": "equal"}, layout="constrained"
)
for index, panel in enumerate(panels, start=RIGID_MODE_COUNT):
    shape = modes.shapes[index]
    x, y, _ = (mesh.points + 0.004 * shape).T  # The factor only scales the picture.
    panel.tripcolor(x, y, faces[is_at_front], np.linalg.norm(shape, axis=1), shading="gouraud")
    panel.set(title=f"{modes.frequencies[index]:.0f} Hz", xlim=(-0.03, 0.03), xticks=[], yticks=[])
figure.savefig("tuning_fork.png", dpi=80)
print("Wrote fork.msh, tuning_fork.vtu and tuning_fork.png.")
