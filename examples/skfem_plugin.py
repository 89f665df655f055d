"""The solver in place of scikit-fem's own, on a cube that sags under its weight."""

import skfem
from skfem.models.elasticity import lame_parameters, linear_elasticity

import nhcs_fem as nhcs

basis = skfem.Basis(skfem.MeshTet().refined(4), skfem.ElementVector(skfem.ElementTetP1()))
K = linear_elasticity(*lame_parameters(1e3, 0.3)).assemble(basis)
f = skfem.LinearForm(lambda v, _: -v[2]).assemble(basis)
A, b, x, I = skfem.condense(K, f, D=basis.get_dofs(lambda x: x[0] == 0))
u = skfem.solve(A, b, x, I, solver=nhcs.skfem_solver(basis, I))
print(f"{basis.N} unknowns; the largest displacement is {abs(u).max():.6f}")
