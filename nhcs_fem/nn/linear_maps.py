"""Fixed linear maps that autograd can pass through: sparse matrices, and functions of NumPy arrays.

Inside `nhcs_fem.nn` a tensor has the mesh's vertices, edges, cells or degrees of freedom as its
first axis, and the batch as its last. A sparse matrix can then act on a whole batch at once. Only
the public methods of the modules put the batch first.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nhcs_fem.linalg.equations import LinearMap
from nhcs_fem.utils.arrays import FloatArray, SparseMatrix

TensorMap = Callable[[Tensor], Tensor]


class _LinearFunction(torch.autograd.Function):
    """A linear map that has no weights. Its backward pass is its transpose."""

    @staticmethod
    def forward(context: Any, x: Tensor, function: TensorMap, transpose: TensorMap) -> Tensor:
        context.function = function
        context.transpose = transpose
        return function(x)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _apply_linear(gradient, context.transpose, context.function), None, None


def _apply_linear(x: Tensor, function: TensorMap, transpose: TensorMap) -> Tensor:
    result: Tensor = _LinearFunction.apply(x, function, transpose)
    return result


def to_numpy(tensor: Tensor) -> FloatArray:
    """Return a tensor's values as a contiguous array on the CPU, without a copy if possible."""
    return np.ascontiguousarray(tensor.detach().cpu().numpy())


def numpy_map(function: LinearMap, transpose: LinearMap | None = None) -> TensorMap:
    """Make a linear function of float64 arrays differentiable. It always runs on the CPU.

    Without a `transpose`, the function is taken to be symmetric.
    """

    def on_tensor(array_function: LinearMap, x: Tensor) -> Tensor:
        return torch.from_numpy(array_function(to_numpy(x.double()))).to(x)

    return partial(
        _apply_linear,
        function=partial(on_tensor, function),
        transpose=partial(on_tensor, transpose or function),
    )


class SparseMap:
    """A fixed sparse matrix A that acts on the first axis of a tensor.

    Its transpose is stored too, which keeps the backward pass as quick as the forward one.
    """

    def __init__(self, matrix: SparseMatrix) -> None:
        self._matrix = _CsrProduct(matrix)
        self._transpose = _CsrProduct(matrix.T)

    def __call__(self, x: Tensor) -> Tensor:
        """Return A x."""
        return _apply_linear(x, self._matrix, self._transpose)

    def transposed(self, x: Tensor) -> Tensor:
        """Return Aᵀ x."""
        return _apply_linear(x, self._transpose, self._matrix)


class _CsrProduct:
    """Multiplies by a SciPy matrix, which it converts once for each device and precision."""

    def __init__(self, matrix: SparseMatrix) -> None:
        self._matrix = matrix
        self._tensors: dict[tuple[torch.device, torch.dtype], Tensor] = {}

    def __call__(self, x: Tensor) -> Tensor:
        key = (x.device, x.dtype)
        if key not in self._tensors:
            self._tensors[key] = self._convert(x.dtype).to(x.device)
        product = self._tensors[key] @ x.reshape(len(x), x.shape[1:].numel()).contiguous()
        return product.view(len(product), *x.shape[1:])

    def _convert(self, dtype: torch.dtype) -> Tensor:
        matrix = self._matrix.tocsr().sorted_indices()
        # 32-bit indices halve the memory that a product reads. SciPy has checked the structure.
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # "CSR is in beta"
            return torch.sparse_csr_tensor(
                torch.from_numpy(matrix.indptr.astype(np.int32)),
                torch.from_numpy(matrix.indices.astype(np.int32)),
                torch.tensor(matrix.data, dtype=dtype),
                matrix.shape,
                check_invariants=False,
            )

    def __reduce__(self) -> tuple[type["_CsrProduct"], tuple[SparseMatrix]]:
        # torch cannot copy or pickle its sparse tensors, so a copy converts the matrix again.
        return _CsrProduct, (self._matrix,)


def scale_rows(diagonal: Tensor, x: Tensor) -> Tensor:
    """Multiply a tensor by a diagonal matrix, along its first axis."""
    trailing_axes = [1] * (x.dim() - 1)
    return diagonal.view(-1, *trailing_axes) * x
