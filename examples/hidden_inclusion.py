"""Find a conducting inclusion from noisy readings at half of the vertices."""

from pathlib import Path

import numpy as np

import nhcs_fem as nhcs

mesh = nhcs.read_mesh(Path(__file__).parents[1] / "meshes" / "unit_square.msh")
loads = {
    "parameters": {"g": {"field": "gaussian", "length": 0.15}},
    "boundary": {"all": {"value": 0}},
}
nominal = nhcs.Poisson(mesh, domain={"source": "g"}, **loads)
inclusion = "where((x - 0.6)^2 + (y - 0.4)^2 < 0.18^2, 8, 1)"
actual = nhcs.Poisson(mesh, domain={"source": "g", "conductivity": inclusion}, **loads)

random = np.random.default_rng(0)
unmeasured = random.permutation(len(mesh.points))[: len(mesh.points) // 2]
data = []
for query in nominal.sample(40, seed=1):
    readings = nhcs.solve(actual, query).values
    readings = readings + 0.005 * np.sqrt(np.mean(readings**2)) * random.standard_normal(
        len(readings)
    )
    readings[unmeasured] = np.nan
    data.append((query, readings))

model = nhcs.train(nominal, data=data)
print(model.report)
model.save_material("hidden_inclusion.vtu")  # colour it by "conductivity"

errors = []
for query in nominal.sample(32, seed=2):
    truth, *answers = (
        s.values
        for s in (nhcs.solve(actual, query), nhcs.solve(nominal, query), model.solve(query))
    )
    errors.append([np.sum((values - truth) ** 2) / np.sum(truth**2) for values in answers])
before, after = np.median(errors, axis=0)
print(
    f"Unseen loads, at all vertices: nominal {before:.1e}, fitted {after:.1e}; {before / after:.0f} times lower."
)
