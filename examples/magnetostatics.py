"""Magnetostatics on a 1-form, d₁ᵀ ★₂(1/μ) d₁ A = ★₁ J: a current circles an iron core inside a box."""

import numpy as np
import skfem
from scipy.sparse.linalg import spsolve
from skfem.helpers import curl, dot

import nhcs_fem as nhcs

box = skfem.MeshTet.init_tensor(*[np.linspace(-1, 1, 9)] * 3)
hodge = nhcs.Hodge(box)
points, edges = hodge.mesh.points, hodge.simplices(1)
reluctivity = np.where(np.abs(points[hodge.mesh.cells].mean(axis=1)).max(axis=1) < 0.5, 1 / 1000, 1)
GAUGE = 1e-6  # a little ★₁ picks the potential that has no gradient part

middles, tangents = points[edges].mean(axis=1), hodge.d(0) @ points
current = (np.cross([0, 0, 1], middles) * tangents).sum(
    axis=1
)  # J = (−y, x, 0), integrated along each edge
stiffness = hodge.d(1).T @ hodge.star(2, reluctivity) @ hodge.d(1)
load = hodge.star(1) @ current
inner = np.abs(middles).max(axis=1) < 1  # the flux is tangent to the walls
potential = np.zeros(len(edges))
potential[inner] = spsolve(
    (stiffness + GAUGE * hodge.star(1))[inner][:, inner].tocsc(), load[inner]
)
energy = potential @ stiffness @ potential / 2
flux = hodge.d(1) @ potential
print(
    f"Magnetic energy {energy:.9f}; largest net flux out of a cell {np.abs(hodge.d(2) @ flux).max():.0e}"
)

basis = skfem.Basis(box, skfem.ElementTetN0())
K = skfem.BilinearForm(lambda u, v, _: reluctivity[:, None] * dot(curl(u), curl(v))).assemble(basis)
M = skfem.BilinearForm(lambda u, v, _: dot(u, v)).assemble(basis)
f = skfem.LinearForm(lambda v, w: w.x[0] * v[1] - w.x[1] * v[0]).assemble(basis)
a = skfem.solve(*skfem.condense(K + GAUGE * M, f, D=basis.get_dofs()))
nedelec_energy = a @ K @ a / 2
print(f"With scikit-fem's Nédélec elements: {nedelec_energy:.9f}")
