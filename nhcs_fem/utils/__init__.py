"""General utilities, which know nothing of meshes or finite elements.

Read `errors.py` first, for the exceptions, and `compiled.py` before reading any numba kernel.

- `arrays`: the names of the array types.
- `compiled`: the compilation and threading of kernels, the inner loops that numba compiles.
- `errors`: the exceptions, and helpers for their messages.
- `executors`: running a job in other processes, or on a Dask cluster.
- `files`: reading text in any encoding, and writing files atomically.
- `memory`: checking that a task fits in memory.
- `progress`: progress bars.
- `setup`: the holder of an object's reusable set-up.
- `tables`: reading CSV files.
"""
