"""The types of the arrays and the operators that the reference solvers take."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

FloatArray: TypeAlias = NDArray[np.floating[Any]]
IndexArray: TypeAlias = NDArray[np.integer[Any]]
BoolArray: TypeAlias = NDArray[np.bool_]
# An array whose element type differs from call to call, such as real or complex.
Array: TypeAlias = NDArray[Any]
SparseMatrix: TypeAlias = sparse.sparray
LinearMap: TypeAlias = Callable[[FloatArray], FloatArray]
