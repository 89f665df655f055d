"""Names for the types of arrays, a guard against division by zero, and vector norms."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

# This is added to a divisor that may be zero. It is far below any physical quantity.
TINY = 1e-300

# Real numbers, in float64 unless a docstring says float32.
FloatArray: TypeAlias = NDArray[np.floating[Any]]
# Whole numbers, such as indices of vertices, cells or degrees of freedom.
IndexArray: TypeAlias = NDArray[np.integer[Any]]
# A mask.
BoolArray: TypeAlias = NDArray[np.bool_]
# An array whose element type differs from call to call.
Array: TypeAlias = NDArray[Any]
# A SciPy sparse array, usually in CSR form.
SparseMatrix: TypeAlias = sparse.sparray


def inner_product(a: Array, b: Array) -> float:
    """Return the Euclidean inner product of two vectors.

    It avoids BLAS, whose idle threads would spin and take the cores from the threads that run the
    package's compiled loops.
    """
    return float(np.einsum("i,i->", a, b))


def norm(x: Array) -> float:
    """Return the Euclidean norm of a vector, without BLAS."""
    return float(np.sqrt(inner_product(x, x)))
