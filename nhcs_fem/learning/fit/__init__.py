"""Fitting a model's weights to its training samples. Every gradient comes from `nhcs_fem.nn`.

`stages.py` runs a recipe, and is the file to read first.

lbfgs.py, misfit.py, star_variables.py, mixtures.py
    L-BFGS on the full Hodge stars, through the exact solve.
adamw.py
    The loop of AdamW, which the next two use.
phases.py, losses.py
    The paper's two phases, which train the corrector, and the fit to measurements.
encoder.py
    The CNN that reads an image of the material.
checkpoint.py
    The weights that have validated best so far.
readout.py
    The regression that gives the stress of the curved part. `shape_mixing.py` scales its inputs.
"""
