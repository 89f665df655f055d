"""Use this package's linear solver inside an ordinary scikit-fem program.

    python examples/skfem_plugin.py

An elastic cube is clamped on its face x = 0, and sags under its own weight. scikit-fem assembles
the equations as usual, and only the `solver` argument of `skfem.solve` comes from nhcs-fem. Nothing
is trained.
"""

import skfem
from skfem.models.elasticity import lame_parameters, linear_elasticity

import nhcs_fem as nhcs

# 1. Assemble the stiffness matrix and the weight, with linear tetrahedra.
basis = skfem.Basis(skfem.MeshTet().refined(4), skfem.ElementVector(skfem.ElementTetP1()))
stiffness = linear_elasticity(*lame_parameters(E=1e3, nu=0.3)).assemble(basis)
weight = skfem.LinearForm(lambda v, _: -v[2]).assemble(basis)

# 2. Eliminate the degrees of freedom of the clamped face.
fixed_dofs = basis.get_dofs(lambda x: x[0] == 0)
matrix, load, dirichlet_values, free_dofs = skfem.condense(stiffness, weight, D=fixed_dofs)

# 3. Solve. The basis and the free degrees of freedom tell the solver where each unknown is, which
#    its multigrid preconditioner needs for the rigid motions.
solver = nhcs.skfem_solver(basis, free_dofs)
displacement = skfem.solve(matrix, load, dirichlet_values, free_dofs, solver=solver)
print(f"{basis.N} unknowns; the largest displacement is {abs(displacement).max():.6f}")
