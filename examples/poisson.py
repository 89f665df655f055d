"""Train on random sources, then solve for one that is given as a formula."""

from pathlib import Path

import numpy as np

import nhcs_fem as nhcs

problem = nhcs.Poisson(
    Path(__file__).parents[1] / "meshes" / "plate_with_hole.msh",
    parameters={"g": {"field": "gaussian", "length": 0.05}},
    domain={"source": "g"},
    boundary={"all": {"value": 0}},
)
model = nhcs.train(problem)
print(model.report)

query = {"g": "sin(19*x + 4*y) + cos(23*y - 7*x)"}
truth = nhcs.solve_reference(problem, query, refine=1).values
solution = model.solve(query)
for name, answer in (("P1", nhcs.solve(problem, query)), ("NHCS", solution)):
    print(
        f"{name:5} relative MSE {np.sum((answer.values - truth) ** 2) / np.sum(truth**2):.1e}",
        *answer.warnings,
    )
solution.save("poisson.vtu")
