"""Residual forms: one query's equations as functions of the state and the time.

The analyses that take steps in time or in load use these, and so do modes. Read `residual_form.py`
first, which has the base class and the linear form. `nonlinear.py` sums a list of `terms` for
Newton's method, and `conduction.py` and `hyperelastic.py` add what is special to each physics.
"""
