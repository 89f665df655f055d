"""Predict the heat flow through a composite from its micrograph, on a coarse grid.

    python examples/micrograph.py

A square of a two-phase material is cold on its left side and hot on its right. An image of
128 x 128 pixels gives its phases, and white conducts ten times as well as black. A 16 x 16 grid
cannot resolve the image, and averaging the conductivity in each cell gives the wrong heat flow. The
script trains a model on a folder of such images, and tests it on one that it has never seen.

NHCS, the Neural Hodge Corrective Solver, is the method of a trained model.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import skfem
from scipy import ndimage

import nhcs_fem as nhcs


def write_micrograph(path: str, seed: int) -> None:
    """Make a stand-in for a micrograph, by smoothing white noise and taking its sign."""
    noise = np.random.default_rng(seed).standard_normal((128, 128))
    plt.imsave(path, ndimage.gaussian_filter(noise, sigma=3) > 0, cmap="gray")


# 1. Make one image to test on, and 200 to train on.
write_micrograph("unseen.png", seed=0)
Path("scans").mkdir(exist_ok=True)
for number in range(200):
    write_micrograph(f"scans/{number:03d}.png", seed=number + 1)

# 2. Describe the family of problems, one for each image. The parameter `scan` is a field that is
#    read from an image: 0 on black, and 1 on white. `train` makes its own training data, by solving
#    on a finer mesh for images from `files`.
grid_lines = np.linspace(0, 1, 17)  # 17 lines bound 16 intervals.
grid = skfem.MeshTri.init_tensor(grid_lines, grid_lines)
family = {
    "parameters": {"scan": {"field": "image", "files": "scans/*.png"}},
    "domain": {"conductivity": "1 + 9*scan"},
    "boundary": {
        "cold": {"where": "x < 1e-9", "value": 0},
        "hot": {"where": "x > 1 - 1e-9", "value": 1},
    },
}
problem = nhcs.Poisson(grid, **family)
model = nhcs.train(problem)
print(model.report)

# 3. Solve for the unseen image. Three refinements turn 16 intervals into 128, so the reference has
#    two quadratic triangles in each pixel. The plain solve averages the image over each cell.
query = {"scan": "unseen.png"}
reference = nhcs.solve(nhcs.Poisson(grid, **family, refine=3, order=2), query)
solutions = {"each cell's mean": nhcs.solve(problem, query), "NHCS": model.solve(query)}
solutions["NHCS"].save("micrograph.vtu")

# 4. Compare the solutions. The heat flow is the reaction on the hot side.
errors = {}
for name, solution in solutions.items():
    # The refined mesh numbers the vertices of the grid first.
    errors[name] = solution.values - reference.values[: len(solution.values)]
    print(
        f"{name:17} heat flow {solution.reactions['hot']:.3f}, "
        f"worst temperature {np.abs(errors[name]).max():.3f} off"
    )
print(f"On the pixels the heat flow is {reference.reactions['hot']:.3f}.")

# 5. Draw the image with its isotherms, and each coarse solution's error.
figure, (image_panel, *error_panels) = plt.subplots(
    1, 3, figsize=(12, 3.9), subplot_kw={"aspect": "equal"}, layout="constrained"
)
image_panel.imshow(plt.imread("unseen.png"), extent=(0, 1, 0, 1), alpha=0.35)
fine_mesh = reference.problem.mesh
x, y, _ = fine_mesh.points.T
image_panel.tricontour(x, y, fine_mesh.cells, reference.values, levels=19, cmap="plasma")
image_panel.set_title(f"on the pixels: heat flow {reference.reactions['hot']:.3f}")

colour_scale = {"vmin": -0.05, "vmax": 0.05, "cmap": "RdBu_r"}
for panel, (name, solution) in zip(error_panels, solutions.items(), strict=True):
    colours = panel.tripcolor(*grid.p, grid.t.T, errors[name], shading="gouraud", **colour_scale)
    panel.set_title(f"{name}: heat flow {solution.reactions['hot']:.3f}")
figure.colorbar(colours, ax=error_panels, label="error in the temperature")
figure.savefig("micrograph.png", dpi=80)
print("Wrote scans/, unseen.png, micrograph.vtu and micrograph.png.")
