"""Discrete exterior calculus: topology in the coboundaries, metric and material in the stars."""
