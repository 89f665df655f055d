"""A supernodal sparse Cholesky factorisation, A = L Lᵀ.

It is written here, on SciPy's LAPACK, because neither CHOLMOD nor METIS has a wheel for all three
operating systems. `nhcs_fem.linalg.direct.Cholesky` is the interface. Read `symbolic` first, which
defines the terms. The stages are:

===================================  ====================================================
`ordering`, with `separators`        orders the nodes so that L has little fill
`symbolic`, with `elimination_tree`  finds where L has entries, and what they will cost
`numeric`, with `lapack`             computes those entries
`substitution`                       solves with L and with Lᵀ
===================================  ====================================================
"""
