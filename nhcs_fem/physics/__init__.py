"""The constitutive laws: their keys in a case file, their strain, material and derived fields.

A *case* is the checked description of a problem, and a case file gives it as TOML keys. A law is a
small frozen object whose methods are functions of arrays. It knows nothing of elements, assembly or
solvers.

Read `law.py` first, for the interface, and then `conduction.py`, which is the shortest example.
`keys.py` describes the keys of a case file, as a law declares and reads them. `solid.py` has what
the laws in `elasticity.py`, `orthotropy.py` and `hyperelasticity.py` share. `axisymmetry.py`,
`orientation.py` and `floating.py` serve all laws.
"""
