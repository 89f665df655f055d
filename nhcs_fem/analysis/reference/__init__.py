"""The bridge to `reference_solvers`, which solves the same problems with scikit-fem as a check.

That is a separate top-level package, which takes plain arrays and imports nothing from this one.
Its solve is called the *reference solver*, and "our" solver is that of nhcs_fem. The files here
evaluate a case's materials and loads at the points where scikit-fem integrates them, and carry its
results back. scikit-fem is imported only when needed.

Read `solve.py` first.

- `space.py` has scikit-fem's quadratic elements, and `conditions.py` their supports and loads.
- `material_matrices.py` assembles a region's matrices.
- `linear_solver.py` solves a steady, linear case.
- `model.py` has the equations for modes, time steps and Newton's method.
- `assembly.py` puts scikit-fem's matrices into our own solver, for the accurate solutions on which
  a model is trained.
"""
