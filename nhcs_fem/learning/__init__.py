"""Training a surrogate of one problem, storing it, and answering queries with it.

A *query* is one set of values for a problem's parameters. A trained model answers it on the user's
own mesh with linear elements whose *Hodge stars*, the inner products that make up the stiffness and
mass matrices, have been learned. The model itself is defined in torch, in `nhcs_fem.nn`.

Read `train.py` first. It makes the data, fits the weights and evaluates the result.

data/
    Sampling of queries, the ground truth, and measurements.
fit/
    The optimisers, their losses, and the regression that reads out the stress.
models/
    The model types, behind one protocol.
runtime/
    The same model on compiled kernels, which answers queries without torch.
geometry/
    The matrices and rasters that the mesh fixes before any training.
out_of_distribution/
    Checks that warn of a query that is unlike those in training.
"""
