"""One trained model for a whole family of shapes.

Read `__main__.py` first, and then `experiment.py`. `families.py` defines the shapes, and
`gaussian.py` has the Gaussian process with which the model is compared.
"""
