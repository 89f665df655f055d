"""Train a model on random sources, and then solve for a source that is given as a formula.

    python examples/poisson.py

The equation is -Δu = g on a plate with a hole, with u = 0 on the boundary. It describes, for
example, the temperature of a plate that is heated from within and cooled at its edges. The script
writes poisson.vtu.

A *family* is a problem whose parameters have ranges, and a *query* is one set of their values.
NHCS, the Neural Hodge Corrective Solver, is the method of a trained model.
"""

from pathlib import Path

import numpy as np

import nhcs_fem as nhcs

# 1. Describe the family, and train a model. In training, the source g is a Gaussian random field
#    with a correlation length of 0.05.
problem = nhcs.Poisson(
    Path(__file__).parents[1] / "meshes" / "plate_with_hole.msh",
    parameters={"g": {"field": "gaussian", "length": 0.05}},
    domain={"source": "g"},
    boundary={"all": {"value": 0}},
)
model = nhcs.train(problem)
print(model.report)

# 2. A query may give any formula for g. The reference is scikit-fem's solution on a finer mesh.
query = {"g": "sin(19*x + 4*y) + cos(23*y - 7*x)"}
reference = nhcs.solve_reference(problem, query, refine=1).values
solutions = {"Linear elements": nhcs.solve(problem, query), "NHCS": model.solve(query)}

# 3. Print each relative mean squared error. A model warns if a query is unlike its training data.
for name, solution in solutions.items():
    error = np.sum((solution.values - reference) ** 2) / np.sum(reference**2)
    print(f"{name:15} relative MSE {error:.1e}", *solution.warnings)
solutions["NHCS"].save("poisson.vtu")
