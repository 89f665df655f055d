"""Trained models of curved parts, compared with finer solutions than they were trained on.

Read `__main__.py` first, and then `experiments.py`. `metrics.py` defines the errors,
`quadratic.py` poses the reference problems, `rivals.py` has other fast ways to answer a query, and
`loads.py` lists the loads that test a model for any load.
"""
