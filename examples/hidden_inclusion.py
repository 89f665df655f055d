"""Find a hidden inclusion, by training a model on noisy measurements.

    python examples/hidden_inclusion.py

A square plate is heated by known sources, and its edges are kept at zero temperature. It is
supposed to be uniform, but it hides a disc that conducts eight times as well as the rest. The
temperature is measured at half of the vertices, with 0.5% of noise. Training on these measurements
recovers the disc. The script writes hidden_inclusion.vtu; colour it by "conductivity".
"""

from pathlib import Path

import numpy as np

import nhcs_fem as nhcs

NOISE_LEVEL = 0.005

# 1. Pose the plate as it is supposed to be, and as it actually is. The second problem only stands
#    in for the experiment, and training never sees it.
mesh = nhcs.read_mesh(Path(__file__).parents[1] / "meshes" / "unit_square.msh")
conditions = {
    "parameters": {"g": {"field": "gaussian", "length": 0.15}},
    "boundary": {"all": {"value": 0}},
}
nominal = nhcs.Poisson(mesh, domain={"source": "g"}, **conditions)
conductivity = "where((x - 0.6)^2 + (y - 0.4)^2 < 0.18^2, 8, 1)"
actual = nhcs.Poisson(mesh, domain={"source": "g", "conductivity": conductivity}, **conditions)

# 2. Simulate 40 experiments. Each has a query, which gives values to the parameters: here, one
#    random source. A vertex without a sensor has the value NaN.
random = np.random.default_rng(0)
vertex_count = len(mesh.points)
unmeasured_vertices = random.permutation(vertex_count)[: vertex_count // 2]
measurements = []
for query in nominal.sample(40, seed=1):
    temperatures = nhcs.solve(actual, query).values
    root_mean_square = np.sqrt(np.mean(temperatures**2))
    readings = temperatures + NOISE_LEVEL * root_mean_square * random.standard_normal(vertex_count)
    readings[unmeasured_vertices] = np.nan
    measurements.append((query, readings))

# 3. Fit the nominal problem to the measurements, and write the conductivity that was learned.
model = nhcs.train(nominal, data=measurements)
print(model.report)
model.save_material("hidden_inclusion.vtu")


def relative_mse(values: np.ndarray, reference: np.ndarray) -> float:
    """Return the relative mean squared error."""
    return np.sum((values - reference) ** 2) / np.sum(reference**2)


# 4. Test the model on new sources, at all the vertices.
nominal_errors = []
fitted_errors = []
for query in nominal.sample(32, seed=2):
    temperatures = nhcs.solve(actual, query).values
    nominal_errors.append(relative_mse(nhcs.solve(nominal, query).values, temperatures))
    fitted_errors.append(relative_mse(model.solve(query).values, temperatures))
nominal_error = np.median(nominal_errors)
fitted_error = np.median(fitted_errors)
print(
    f"Unseen loads, at all vertices: nominal {nominal_error:.1e}, fitted {fitted_error:.1e}; "
    f"{nominal_error / fitted_error:.0f} times lower."
)
