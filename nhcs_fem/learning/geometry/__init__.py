"""The matrices and rasters that a mesh and its equation fix, before any training.

The torch model and the compiled runtime both build on these. Read `model_geometry.py` first.
"""
