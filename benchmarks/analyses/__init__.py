"""The benchmark of transient, modal and large-deflection analyses.

Start with `__main__`. `tasks` defines the problems on the lug, and `ngsolve_peer` solves three of
them with NGSolve. `untrained_table`, `any_load_table` and `heat_table` each compute one table.
"""
