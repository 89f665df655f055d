"""The analyses: each way of getting from a problem and a query to a result.

Read `solve.py` first, and then `static.py`. "Classical" means the ordinary finite element method,
as opposed to a trained model. Most analyses take an `Operator`, and so serve both.

- `solve.py` has the public `solve`, which chooses among the others.
- `static.py` solves a steady, linear case, and `reduced_basis.py` speeds up many queries of one.
- `stepping/` solves a nonlinear case in load steps, and a transient one in time steps.
- `modes.py` finds natural frequencies and mode shapes.
- `adaptive.py` refines the mesh for the field, and `peak_refinement.py` for the peak, whose error
  `peak_error.py` estimates. `limits.py` bounds both.
- `heating.py` solves a heat case whose temperature strains a solid.
- `reference/` solves the same problems with scikit-fem, as an independent check.
- `skfem_solver.py` lends the linear solver to scikit-fem, and `differentiable.py` to torch.
"""
