"""The analyses: each way of getting from a problem and a query to a result.

A *query* is one set of values for the problem's parameters, and a *case* is the checked description
of the problem: its mesh, materials, supports and loads. "Classical" means this package's ordinary
finite element method, as opposed to a trained model. Most analyses take an `Operator`, which may be
classical or learned, and so serve both.

Read `solve.py` first, and then `static.py`.

- `solve.py` has the public `solve`, which chooses among the others.
- `static.py` solves a steady, linear case, and `reduced_basis.py` speeds up its later queries.
- `stepping/` solves a nonlinear case in load steps, and a transient one in time steps.
- `modes.py` finds natural frequencies and mode shapes.
- `adaptive.py` refines the mesh for the field, and `peak_refinement.py` for the peak stress or
  flux, whose error `peak_error.py` estimates. `limits.py` says where refinement must stop.
- `heating.py` solves a heat case whose temperature strains a solid.
- `reference/` solves the same problems with scikit-fem, as an independent check.
- `skfem_solver.py` offers the linear solver to users of scikit-fem.
- `differentiable.py` offers the static solve as a torch function.
"""
