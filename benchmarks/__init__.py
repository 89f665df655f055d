"""The scripts behind every measured number in the docs.

Run one from the repository's root with `python -m benchmarks.NAME`. The flag `--quick` only checks
that it runs, and `--docs` writes its tables into docs/. Each sub-folder is a benchmark, and so are
`accuracy`, `images`, `modelling`, `queries` and `validation`.

The other modules are shared. Read `harness` first: it has the flags, the timers and the tables.
`families`, `parts` and `large_meshes` define problems and meshes, `peers` wraps other sparse
solvers, and `tolerances` keeps a comparison with a trained model fair.
"""
