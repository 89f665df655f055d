"""The array types that pass between stages, and their inner product."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Sparse = Any  # a SciPy sparse array; SciPy ships no type information


def inner(a: Array, b: Array) -> float:
    """Of two vectors. Not by BLAS, whose idle threads would spin against the kernels'."""
    return float(np.einsum("i,i->", a, b))


def norm(x: Array) -> float:
    return float(np.sqrt(inner(x, x)))
