"""Data-driven exterior calculus in torch. Cochains have the simplices as their first axis."""

import warnings
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import torch
from scipy.sparse.linalg import splu
from torch import Tensor, nn

from nhcs_fem.dec.complex import SimplicialComplex
from nhcs_fem.dec.stars import star
from nhcs_fem.utils.arrays import Array, SparseMatrix


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, x: Tensor, apply: Any, transpose: Any) -> Tensor:
        context.transpose = transpose
        result: Tensor = apply(x)
        return result

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return context.transpose(gradient), None, None


def symmetric_map(function: Callable[[Array], Array], x: Tensor) -> Tensor:
    """Apply a symmetric linear function of NumPy arrays, differentiably. It runs on the CPU."""

    def apply(v: Tensor) -> Tensor:
        return torch.from_numpy(function(v.detach().cpu().numpy())).to(v.device)

    result: Tensor = _Linear.apply(x, apply, apply)
    return result


class SparseMap:
    """A fixed sparse matrix on a tensor's first axis. Its transpose is stored, to keep backward quick."""

    def __init__(self, matrix: SparseMatrix) -> None:
        self._matrices = matrix.tocsr().sorted_indices(), matrix.T.tocsr().sorted_indices()
        self._on = cache(self._tensor)

    def _tensor(self, side: int, device: torch.device, dtype: torch.dtype) -> Tensor:
        m = self._matrices[side]
        indices = [torch.from_numpy(a.astype(np.int32)) for a in (m.indptr, m.indices)]
        with warnings.catch_warnings(
            action="ignore", category=UserWarning
        ):  # "CSR support is in beta"
            return torch.sparse_csr_tensor(
                indices[0],
                indices[1],
                torch.tensor(m.data, dtype=dtype),
                m.shape,
                check_invariants=False,
            ).to(device)

    def _times(self, side: int) -> Callable[[Tensor], Tensor]:
        return lambda x: (
            self._on(side, x.device, x.dtype) @ x.reshape(len(x), -1).contiguous()
        ).view(-1, *x.shape[1:])

    def __call__(self, x: Tensor) -> Tensor:
        result: Tensor = _Linear.apply(x, self._times(0), self._times(1))
        return result

    def transposed(self, x: Tensor) -> Tensor:
        result: Tensor = _Linear.apply(x, self._times(1), self._times(0))
        return result


def bounded(x: Tensor, bound: float) -> Tensor:
    """x near zero, and never beyond ±bound."""
    return bound * torch.tanh(x / bound)


def rowwise(diagonal: Tensor, x: Tensor) -> Tensor:
    """Multiply along the first axis."""
    return diagonal.view(-1, *[1] * (x.dim() - 1)) * x


class Diagonal(nn.Module):
    """A positive diagonal that starts at one: bounded by e^±bound or, as in the paper, a plain square."""

    def __init__(self, count: int, bound: float | None) -> None:
        super().__init__()
        self.bound = bound
        self.own = nn.Parameter(torch.full((count,), float(bound is None), dtype=torch.float64))

    def forward(self) -> Tensor:
        return self.own**2 if self.bound is None else bounded(self.own, self.bound).exp()


class LearnedComplex(nn.Module):
    """d_k = B_{k+1} δ_k B_k⁻¹, and its adjoint in the inner products W_k = S_k ★_k S_k with S_k² = D_k / B_k.

    With diagonal stars that adjoint is the paper's d_k* = D_k⁻¹ δ_kᵀ D_{k+1}. Scaling ★ on both sides
    keeps it definite on any mesh.
    """

    def __init__(self, complex_: SimplicialComplex, bound: float | None) -> None:
        super().__init__()
        self.dimension = complex_.mesh.dimension
        counts = [len(complex_.simplices(k)) for k in range(self.dimension + 1)]
        self.B = nn.ModuleList(Diagonal(count, bound) for count in counts)
        self.D = nn.ModuleList(Diagonal(count, bound) for count in counts)
        ones = np.ones(len(complex_.mesh.cells))
        self.coboundary = cache(lambda k: SparseMap(complex_.d(k)))
        self._star = cache(lambda k: SparseMap(star(complex_, k, ones)))
        self._star_inverse = cache(lambda k: splu(star(complex_, k, ones).tocsc()).solve)

    def d(self, k: int, u: Tensor) -> Tensor:
        """From k-cochains to (k + 1)-cochains."""
        return rowwise(self.B[k + 1](), self.coboundary(k)(rowwise(1 / self.B[k](), u)))

    def d_transposed(self, k: int, v: Tensor) -> Tensor:
        """The weak form of `codifferential`, for what `star` has already weighted."""
        return rowwise(1 / self.B[k](), self.coboundary(k).transposed(rowwise(self.B[k + 1](), v)))

    def scale(self, k: int) -> Tensor:
        """S_k."""
        return torch.sqrt(self.D[k]() / self.B[k]())

    def star(self, k: int, u: Tensor) -> Tensor:
        """W_k u."""
        return rowwise(self.scale(k), self._star(k)(rowwise(self.scale(k), u)))

    def codifferential(self, k: int, v: Tensor) -> Tensor:
        """d_k* = W_k⁻¹ d_kᵀ W_{k+1}: from (k + 1)-cochains to k-cochains."""
        weak, inverse = self.d_transposed(k, self.star(k + 1, v)), 1 / self.scale(k)
        return rowwise(inverse, symmetric_map(self._star_inverse(k), rowwise(inverse, weak)))

    def laplacian(self, k: int, u: Tensor) -> Tensor:
        """Δ_k = d_k* d_k + d_{k−1} d_{k−1}*."""
        up = self.codifferential(k, self.d(k, u)) if k < self.dimension else 0 * u
        return up + self.d(k - 1, self.codifferential(k - 1, u)) if k else up

    def grad(self, u: Tensor) -> Tensor:
        """GRAD = d₀."""
        return self.d(0, u)

    def curl(self, v: Tensor) -> Tensor:
        """CURL = d₁."""
        return self.d(1, v)

    def div(self, v: Tensor) -> Tensor:
        """DIV = −GRAD*."""
        return -self.codifferential(0, v)
