"""Problems: their parameters, materials and boundary conditions, and what follows from a solution."""
