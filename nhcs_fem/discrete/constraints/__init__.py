"""What supports a body: Dirichlet values, rollers and periodic ties.

Read `constraints.py` first. It gathers a case's supports into linear constraints, with the help of
`rollers.py` and the `periodic` files. `support_check.py` decides whether the body can still float,
and `null_space.py` makes a free body solvable.
"""
