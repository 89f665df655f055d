"""Independent solvers, against which nhcs_fem is checked and compared.

They take plain arrays and import nothing from nhcs_fem, so that they cannot share its mistakes.

The reference solver is built on scikit-fem and SciPy. Read `quadratic` first.

================  ========================================================================
`quadratic`       the space of quadratic elements, with its quadrature rules
`forms`           the weak forms of the linear laws
`nonlinear`       nonlinear conduction, hyperelasticity and follower pressure
`conditions`      the facets that Dirichlet conditions fix, and the integration of loads
`linear_solvers`  SuperLU, a two-level preconditioner, and a solver for similar systems
`analyses`        modes, steady nonlinear solves and time stepping, for a `model`
`newton`          Newton's method, which those analyses share
================  ========================================================================

`hints` and `ddec` are two other learned solvers, with which the benchmarks compare.
"""
