"""A coarse mesh learns a checkerboard whose squares are smaller than its cells."""

import numpy as np
import skfem

import nhcs_fem as nhcs

problem = nhcs.Poisson(
    skfem.MeshTri.init_tensor(*[np.linspace(0, 1, 17)] * 2),
    parameters={"g": {"field": "gaussian", "length": 0.2}},
    domain={"conductivity": "where(sin(32*pi*x) * sin(32*pi*y) > 0, 10, 1)", "source": "g"},
    boundary={"all": {"value": 0}},
)
model = nhcs.train(problem, truth=4)  # refined four times, the truth has 8 x 8 cells in each square
print(model.report)
model.solve({"g": "random(7)"}).save("composite.vtu")
model.save_material("composite_material.vtu")
