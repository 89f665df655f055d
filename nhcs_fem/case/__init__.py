"""What the user said about a problem, checked against the mesh and frozen.

Nothing here discretises or solves. Read `case.py` first. A `Case` is the checked description of a
problem (its mesh, materials, supports and loads), and all the layers above work from it. It is
built in this order:

- `file.py` parses a case file into *tables*, which are its sections, such as [domain]. A Python
  user gives the same tables as arguments.
- `problem.py` holds the base class of the problems, whose constructor takes those tables.
- `reading.py` checks them, with the help of `regions.py`, `boundaries.py`, `time_span.py` and
  `heat.py`. The values in the tables are formulas, which the folder `formulas` parses.

`fingerprint.py` describes a case for the model files and sweeps that are made from it.

Two arguments recur. A `message_prefix` is the problem's name as its messages start, such as
"plate.toml: ". An `error_context` also says where in the input a value stands, such as
"plate.toml: [boundary.left] flux", and an error message goes on from there.
"""
