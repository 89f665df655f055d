"""The heat flow through a composite that the model has never seen, from its micrograph, on a 16 x 16 grid."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import skfem
from scipy import ndimage

import nhcs_fem as nhcs

# Stand-ins for micrographs. White conducts ten times as well as black.
Path("scans").mkdir(exist_ok=True)
for seed, path in enumerate(["unseen.png", *(f"scans/{number:03d}.png" for number in range(200))]):
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal((128, 128)), 3)
    plt.imsave(path, noise > 0, cmap="gray")

grid = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, 17)] * 2)
tables = {
    "parameters": {"scan": {"field": "image", "files": "scans/*.png"}},
    "domain": {"conductivity": "1 + 9*scan"},
    "boundary": {
        "cold": {"where": "x < 1e-9", "value": 0},
        "hot": {"where": "x > 1 - 1e-9", "value": 1},
    },
}
problem = nhcs.Poisson(grid, **tables)
model = nhcs.train(problem)
print(model.report)

query = {"scan": "unseen.png"}
truth = nhcs.solve(
    nhcs.Poisson(grid, **tables, refine=3, order=2), query
)  # two cells in each pixel
solutions = {"each cell's mean": nhcs.solve(problem, query), "NHCS": model.solve(query)}
solutions["NHCS"].save("micrograph.vtu")

figure, (first, *panels) = plt.subplots(
    1, 3, figsize=(12, 3.9), subplot_kw={"aspect": "equal"}, layout="constrained"
)
first.imshow(plt.imread("unseen.png"), extent=(0, 1, 0, 1), alpha=0.35)
first.tricontour(
    *truth.problem.mesh.points.T[:2], truth.problem.mesh.cells, truth.values, 19, cmap="plasma"
)
first.set_title(f"on the pixels: heat flow {truth.reactions['hot']:.3f}")
misses = {name: own.values - truth.values[: len(own.values)] for name, own in solutions.items()}
for panel, (name, solution) in zip(panels, solutions.items(), strict=True):
    print(
        f"{name:17} heat flow {solution.reactions['hot']:.3f}, worst temperature {np.abs(misses[name]).max():.3f} off"
    )
    drawn = panel.tripcolor(
        *grid.p, grid.t.T, misses[name], shading="gouraud", cmap="RdBu_r", vmin=-0.05, vmax=0.05
    )
    panel.set_title(f"{name}: heat flow {solution.reactions['hot']:.3f}")
figure.colorbar(drawn, ax=panels, label="error in the temperature")
figure.savefig("micrograph.png", dpi=80)
print(
    f"On the pixels it is {truth.reactions['hot']:.3f}. Wrote scans/, unseen.png, micrograph.vtu and micrograph.png."
)
