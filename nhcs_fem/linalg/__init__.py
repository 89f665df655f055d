"""Block matrices and their solvers. Nothing here knows a mesh or an equation."""
