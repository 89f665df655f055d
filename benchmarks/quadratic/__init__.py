"""The benchmark of curved quadratic elements: the accuracy of their peak stress, and their speed.

Start with `__main__`. `peaks_table` and `speed_table` each compute one table. `ngsolve_peer` solves
the same parts with NGSolve, by any of the linear solvers in `ngsolve_solvers`.
"""
