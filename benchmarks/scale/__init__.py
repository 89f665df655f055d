"""The untrained solver against other sparse solvers, from ten thousand to a million unknowns.

Read `__main__.py` first. `measure.py` has the measurements, and `tables.py` reports them.
"""
