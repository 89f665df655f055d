"""The finite element discretisation: from a case to matrices and vectors.

A *case* is the checked description of a problem: its mesh, materials, supports and loads. A *query*
is one set of values for the problem's parameters, and a *batch* is several queries.

Read `discretisation.py` first. It joins a function space (`spaces.py`, `quadratic.py`), the
materials, the loads and the `constraints`, and evaluates a batch of queries into `ProblemData`.
`operator.py` turns such data into linear equations, with the help of an assembler (`assembly.py`,
`quadratic_assembly.py`). Transient and nonlinear analyses use the residual `forms`, which are sums
of `terms`.

Degrees of freedom are numbered node by node: component i of node n is `n * dofs_per_node + i`.
"""
