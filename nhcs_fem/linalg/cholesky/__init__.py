"""A supernodal sparse Cholesky factorization: ordering, symbolic analysis, numeric factorization and substitution.

It is written here, on SciPy's LAPACK, because neither CHOLMOD nor METIS has a wheel for all three operating systems.
"""
