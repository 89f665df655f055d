"""Readers of other solvers' input files, or *decks*. Only the mesh and its sets are read.

- Abaqus and CalculiX: start at `abaqus.py`, which describes the format and its other modules.
- Nastran: `nastran.py` builds the mesh, from the cards that `nastran_cards.py` splits and the
  nodes that `nastran_grids.py` places.
- I-DEAS universal files: `unv.py`.

`coordinate_systems.py` has the local coordinate systems that Abaqus and Nastran both use.
"""
