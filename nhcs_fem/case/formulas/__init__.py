"""Formulas, the parameters and fields in them, and the points at which they are read."""
