"""Train on a family whose solution is known in closed form: waves on a grid with six points a wavelength."""

from pathlib import Path

import nhcs_fem as nhcs

wave = "sin(10*pi*x) * sin(8*pi*y)"
swell = "sin(pi*x) * sin(2*pi*y)"
problem = nhcs.Helmholtz(
    Path(__file__).parents[1] / "meshes" / "unit_square_grid.msh",
    parameters={"a": {"range": [0, 1]}, "b": {"range": [0, 1]}, "alpha": {"range": [4, 28]}},
    domain={
        "alpha": "alpha",
        "source": f"a * (164*pi^2 + alpha) * {wave} + b * (5*pi^2 + alpha) * {swell}",
    },
    boundary={"all": {"value": 0}},
)
model = nhcs.train(problem, truth=f"a * {wave} + b * {swell}")
print(model.report)

solution = model.solve({"a": 0.3, "b": 0.8, "alpha": 20})
print(solution)
solution.save("helmholtz.vtu")
