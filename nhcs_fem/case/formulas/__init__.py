"""The user's formulas, the parameters in them, and the points at which they are evaluated.

Read `expressions.py` first: it parses a formula. `parameter_table.py` reads the parameters that a
formula may use. A *query* is one set of values for them, and `queries.py` evaluates formulas for a
batch of queries, at the points of `evaluation_points.py`.

A parameter may vary in space. `fields.py` has the random fields. `image_files.py` decodes images,
`images.py` turns them into grey levels, and `pixels.py` lays them over the mesh.

A formula is made of NumPy functions, so it can be evaluated on other kinds of number too: dual
numbers give its derivative (`dual.py`, `smoothed.py`), and intervals its bounds (`intervals.py`).
`subexpressions.py` and `profile.py` use the bounds to find a formula's narrow pulses and jumps.
"""
