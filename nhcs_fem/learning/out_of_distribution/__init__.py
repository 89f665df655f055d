"""Checks that warn when a query is unlike those that a model was trained on.

A model's report holds only for queries like its training samples. For any other query the model
still answers, but with a warning. Read `distribution` first: it checks numbers, random fields and
the size of the learned correction, and has `images` check images. `local_loads` checks a model that
was trained for any load against loads that are too concentrated.

A *query* is one set of values for the problem's parameters.
"""
