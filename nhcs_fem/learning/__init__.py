"""The Neural Hodge Corrective Solver. It trains in torch, and answers queries without it."""
