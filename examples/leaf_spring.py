"""A steel strip bends far under a weight at its tip, and grows stiffer as it does: large deflection."""

import matplotlib.pyplot as plt
import numpy as np
import skfem

import nhcs_fem as nhcs

mesh = skfem.MeshTri.init_tensor(np.linspace(0, 200, 101), np.linspace(0, 1.5, 2))  # mm
tables = {
    "order": 2,
    "parameters": {"weight": 0},
    "domain": {"young": 210e3, "poisson": 0.3, "thickness": 10},
    "boundary": {
        "clamp": {"where": "x < 1e-9", "displacement": [0, 0]},
        "tip": {"where": "x > 200 - 1e-9", "force": [0, "-weight"]},
    },
    "probes": {"tip": [200, 0.75]},
}
problem, weights = nhcs.Elasticity(mesh, law="neo-hookean", **tables), np.linspace(5, 45, 9)
solutions = [nhcs.solve(problem, {"weight": weight}) for weight in weights]
drops = [-solution.probes["tip"][1] for solution in solutions]
linear = -nhcs.solve(nhcs.Elasticity(mesh, **tables), {"weight": 1}).probes["tip"][1] * weights
solutions[-1].save("leaf_spring.vtu")
print(
    f"Under {weights[-1]:g} N the tip drops {drops[-1]:.1f} mm; linear theory has {linear[-1]:.1f}."
)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
for solution in solutions[::2]:
    x, y = (problem.mesh.points[:, :2] + solution.values).T
    drawn = left.scatter(
        x, y, 4, solution.field("von_mises"), vmin=0, vmax=solutions[-1].finite_peak, cmap="turbo"
    )
left.set(aspect="equal", xlabel="mm")
figure.colorbar(drawn, label="von Mises stress, MPa")
right.plot(weights, drops, "o-", weights, linear, "--")
right.set(xlabel="weight, N", ylabel="the tip's drop, mm")
right.legend(["neo-Hookean", "linear"])
figure.savefig("leaf_spring.png", dpi=80)
print("Wrote leaf_spring.vtu and leaf_spring.png.")
