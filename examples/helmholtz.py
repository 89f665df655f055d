"""Train a model on a family whose solution is known in closed form.

    python examples/helmholtz.py

The equation is -Δu + αu = f in the unit square, with u = 0 on the boundary. The solution is a
mixture of a short wave and a long one. The grid has only six points to the shorter wavelength,
which is too few for linear elements. The script writes helmholtz.vtu.

A *family* is a problem whose parameters have ranges. The *ground truth* is the accurate solution
that a model is trained on.
"""

from pathlib import Path

import nhcs_fem as nhcs

# 1. Choose the solution, and derive the source from it. For sin(mπx) sin(nπy), the operator -Δ is a
#    multiplication by (m² + n²) π².
short_wave = "sin(10*pi*x) * sin(8*pi*y)"
long_wave = "sin(pi*x) * sin(2*pi*y)"
exact_solution = f"a * {short_wave} + b * {long_wave}"
source = f"a * (164*pi^2 + alpha) * {short_wave} + b * (5*pi^2 + alpha) * {long_wave}"

problem = nhcs.Helmholtz(
    Path(__file__).parents[1] / "meshes" / "unit_square_grid.msh",
    parameters={"a": {"range": [0, 1]}, "b": {"range": [0, 1]}, "alpha": {"range": [4, 28]}},
    domain={"alpha": "alpha", "source": source},
    boundary={"all": {"value": 0}},
)

# 2. Train with the formula as the ground truth, so that no finer mesh has to be solved.
model = nhcs.train(problem, truth=exact_solution)
print(model.report)

# 3. Solve for one choice of the parameters.
solution = model.solve({"a": 0.3, "b": 0.8, "alpha": 20})
print(solution)
solution.save("helmholtz.vtu")
