"""Names for the array types that pass between stages."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
Sparse = Any  # a SciPy sparse array; SciPy ships no type information
