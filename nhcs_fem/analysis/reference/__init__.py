"""The bridge to `reference_solvers`: a case's data, read where scikit-fem integrates them."""
