"""Optimise the thickness of a plate, by differentiating through the finite element solve.

    python examples/compliance.py

A plate with a hole is clamped along its bottom edge, and a force pushes its top edge sideways. Its
compliance is the work f·u of that force, so a lower compliance means a stiffer plate. The script
chooses the thickness of each cell to minimise the compliance, while the volume stays the same. It
writes the thickness to compliance.vtu.
"""

from pathlib import Path

import meshio
import torch

import nhcs_fem as nhcs

# 1. Pose the problem for a plate of unit thickness. A 2D problem is in plane stress by default, and
#    `force` is the total on its boundary. The solver is a function that torch can differentiate.
problem = nhcs.Elasticity(
    Path(__file__).parents[1] / "meshes" / "plate_with_hole.msh",
    domain={"young": 1e7, "poisson": 0.3},
    boundary={"bottom": {"displacement": [0, 0]}, "top": {"force": [1e4, 0]}},
)
solver = nhcs.DifferentiableSolver(problem)
areas = torch.tensor(problem.mesh.volumes)  # The volume of a 2D cell is its area.

# 2. Optimise one design variable for each cell.
design = torch.zeros(len(areas), dtype=torch.float64, requires_grad=True)
optimiser = torch.optim.Adam([design], lr=0.2)
history = []
for _ in range(60):
    # The relative thickness lies between 0.1 and 1.1, so that no cell vanishes. It is then scaled
    # to give the plate its original volume.
    relative_thickness = 0.1 + torch.sigmoid(design)
    thickness = relative_thickness * areas.sum() / (relative_thickness @ areas)

    # In plane stress, a cell's stiffness is proportional to its thickness. `solver.material` has
    # the shape (cells, 2): each cell's bulk modulus and twice its shear modulus, which both scale.
    # The load and the displacement have the shape (vertices, 2).
    displacement = solver(material=thickness[:, None] * solver.material)
    compliance = (solver.load * displacement).sum()

    optimiser.zero_grad()
    # The logarithm has the same minimum, and its gradient does not depend on the units.
    compliance.log().backward()
    optimiser.step()
    history.append(compliance.item())
print(f"Compliance fell from {history[0]:.1f} to {history[-1]:.1f}.")

# 3. Write the thickness for ParaView.
meshio.write_points_cells(
    "compliance.vtu",
    problem.mesh.points,
    [("triangle", problem.mesh.cells)],
    cell_data={"thickness": [thickness.detach().numpy()]},
)
