"""Curved quadratic elements: their peaks against scikit-fem, and their speed against NGSolve."""
