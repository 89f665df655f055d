"""Spread a plate's material so that it bends least under a sideways load, by differentiating the solve."""

from pathlib import Path

import meshio
import torch

import nhcs_fem as nhcs

problem = nhcs.Elasticity(
    Path(__file__).parents[1] / "meshes" / "plate_with_hole.msh",
    domain={"young": 1e7, "poisson": 0.3},
    boundary={"bottom": {"displacement": [0, 0]}, "top": {"force": [1e4, 0]}},
)
solve, areas = nhcs.DifferentiableSolver(problem), torch.tensor(problem.mesh.volumes)
design = torch.zeros(len(areas), dtype=torch.float64, requires_grad=True)
optimiser = torch.optim.Adam([design], lr=0.2)

history = []
for _ in range(60):
    shape = 0.1 + torch.sigmoid(design)
    thickness = shape * areas.sum() / (shape @ areas)  # the volume stays as it was
    compliance = (solve.load * solve(material=thickness[:, None] * solve.material)).sum()
    optimiser.zero_grad()
    compliance.log().backward()
    optimiser.step()
    history.append(compliance.item())

print(f"Compliance fell from {history[0]:.1f} to {history[-1]:.1f}.")
cells = [("triangle", problem.mesh.cells)]
meshio.write_points_cells(
    "compliance.vtu",
    problem.mesh.points,
    cells,
    cell_data={"thickness": [thickness.detach().numpy()]},
)
