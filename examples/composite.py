"""Teach a coarse mesh a material whose pattern is finer than its cells.

    python examples/composite.py

Heat is conducted in the unit square, -div(k grad u) = g, with u = 0 on the boundary and a random
source g. The conductivity k is a 32 x 32 checkerboard of the values 1 and 10. The mesh is a grid of
only 16 x 16, so linear elements cannot see the pattern, but a model that is trained on finer
solutions learns its effect. The script writes composite.vtu and composite_material.vtu.

A *family* is a problem whose parameters have ranges, and a *query* is one set of their values.
"""

import numpy as np
import skfem

import nhcs_fem as nhcs

# 1. Describe the family. Each query draws the source from a Gaussian random field.
grid_lines = np.linspace(0, 1, 17)
problem = nhcs.Poisson(
    skfem.MeshTri.init_tensor(grid_lines, grid_lines),
    parameters={"g": {"field": "gaussian", "length": 0.2}},
    domain={"conductivity": "where(sin(32*pi*x) * sin(32*pi*y) > 0, 10, 1)", "source": "g"},
    boundary={"all": {"value": 0}},
)

# 2. Train on solutions from the mesh refined four times, which divides each square of the
#    checkerboard into 8 x 8.
model = nhcs.train(problem, truth=4)
print(model.report)

# 3. Write the solution for the random source with the seed 7, and the material that was learned.
model.solve({"g": "random(7)"}).save("composite.vtu")
model.save_material("composite_material.vtu")
