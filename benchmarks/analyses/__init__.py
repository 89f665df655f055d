"""Time, modes and large deflection: untrained against NGSolve, and trained against our own order 2."""
