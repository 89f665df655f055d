"""The compiled query path: a trained model on assembled matrices and numba kernels, without torch.

`nhcs_fem.nn` defines the model, and the tests check that this folder gives the same answers. Read
`query.py` for what a solver offers, and then `preconditioned.py` for the default one.

A *query* is one set of values for the problem's parameters.
"""
