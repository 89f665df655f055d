"""Algebraic multigrid, the preconditioner of large systems."""
