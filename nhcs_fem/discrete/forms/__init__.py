"""Residual forms: a problem's equations as functions of the state u and the time.

Each is for one *query*, which is one set of values for the problem's parameters. The transient,
nonlinear and modal analyses use them.

Read `residual_form.py` first, which has the base class and the linear form. `nonlinear.py` sums a
list of `terms` for Newton's method, and `conduction.py` and `hyperelastic.py` add what is special
to each physics.
"""
