"""The problem classes that users build, and the loading of one from a case file.

Read `scalar.py` first, for `Poisson` and `Helmholtz`, and then `elasticity.py`. `from_file.py`
builds any of the three from a case file, and `starter.py` writes such a file for a mesh.

The checking of a problem's input belongs in `nhcs_fem.case`. This folder lies above the analyses
because an elasticity problem may take its temperature from a heat conduction problem, which then
has to be solved: `heat_case.py` does that.
"""
