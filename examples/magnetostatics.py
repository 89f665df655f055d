"""Solve a magnetostatic problem with the operators of discrete exterior calculus.

    python examples/magnetostatics.py

A current J = (-y, x, 0) circles an iron core inside a box. The magnetic vector potential A solves

    curl(curl(A) / μ) = J,

where the permeability μ is 1000 in the iron and 1 elsewhere. A is a 1-form: its unknowns are its
integrals along the edges. With the exterior derivatives d and the Hodge stars ★, which are mass
matrices, the discrete equation is

    d₁ᵀ ★₂(1/μ) d₁ A = ★₁ J.

This is the method of lowest-order Nédélec elements, so scikit-fem's give the same energy.
"""

import numpy as np
import skfem
from scipy.sparse.linalg import spsolve
from skfem.helpers import curl, dot

import nhcs_fem as nhcs

# Adding a gradient to A does not change its curl, so the equation is singular. Adding this small
# multiple of ★₁ selects the solution that has no gradient part.
GAUGE_WEIGHT = 1e-6

# 1. Mesh the box, and give each cell its reluctivity 1/μ. The core is the cube in the middle.
grid_lines = np.linspace(-1, 1, 9)
box = skfem.MeshTet.init_tensor(grid_lines, grid_lines, grid_lines)
hodge = nhcs.Hodge(box)
points = hodge.mesh.points
cell_centres = points[hodge.mesh.cells].mean(axis=1)
is_iron = np.abs(cell_centres).max(axis=1) < 0.5
reluctivity = np.where(is_iron, 1 / 1000, 1)

# 2. Integrate J along each edge. It is linear, so the midpoint rule is exact.
edges = hodge.simplices(1)
edge_midpoints = points[edges].mean(axis=1)
edge_vectors = hodge.d(0) @ points
current_density = np.cross([0, 0, 1], edge_midpoints)
current = (current_density * edge_vectors).sum(axis=1)

# 3. Assemble and solve. A is zero on the edges in the walls, so no flux passes through them.
stiffness = hodge.d(1).T @ hodge.star(2, reluctivity) @ hodge.d(1)
matrix = stiffness + GAUGE_WEIGHT * hodge.star(1)
load = hodge.star(1) @ current
is_free = np.abs(edge_midpoints).max(axis=1) < 1
potential = np.zeros(len(edges))
potential[is_free] = spsolve(matrix[is_free][:, is_free].tocsc(), load[is_free])

# 4. The flux through each face is d₁ A. Because d₂ d₁ = 0, the net flux out of each cell is zero.
energy = potential @ stiffness @ potential / 2
flux = hodge.d(1) @ potential
largest_net_flux = np.abs(hodge.d(2) @ flux).max()
print(f"Magnetic energy {energy:.9f}; largest net flux out of a cell {largest_net_flux:.0e}")

# 5. Solve the same problem with scikit-fem, as a check.
basis = skfem.Basis(box, skfem.ElementTetN0())
curl_form = skfem.BilinearForm(lambda u, v, _: reluctivity[:, None] * dot(curl(u), curl(v)))
mass_form = skfem.BilinearForm(lambda u, v, _: dot(u, v))
current_form = skfem.LinearForm(lambda v, w: w.x[0] * v[1] - w.x[1] * v[0])
nedelec_stiffness = curl_form.assemble(basis)
nedelec_matrix = nedelec_stiffness + GAUGE_WEIGHT * mass_form.assemble(basis)
system = skfem.condense(nedelec_matrix, current_form.assemble(basis), D=basis.get_dofs())
nedelec_potential = skfem.solve(*system)
nedelec_energy = nedelec_potential @ nedelec_stiffness @ nedelec_potential / 2
print(f"With scikit-fem's Nédélec elements: {nedelec_energy:.9f}")
