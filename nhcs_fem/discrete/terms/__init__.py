"""The terms whose sum is a discrete problem, one to a file. Each gives a residual and a tangent.

Read `term.py` first, which defines what a term is, and then `build.py`, which lists the terms of a
case. A term that is linear in u, such as convection or a spring, subclasses `LinearTerm` in
`linear.py`. It then reaches static solves, modes, time stepping and Newton's method alike.
"""
