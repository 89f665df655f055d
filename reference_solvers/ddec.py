"""Data-driven exterior calculus (Trask, Huang and Hu), trained by Newton and adjoint solves.

The model is D₀⁻¹ δᵀ ★ D₁ (w + N(w)) = f with w = B₁ δ B₀⁻¹ u: learned diagonals, and a small network
N on each entry of the flux. Its Jacobian is as sparse as the Laplacian, and is factorised as such.
"""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu
from torch import Tensor, nn

HIDDEN = 10
NEWTON_STEPS, NEWTON_TOLERANCE = 30, 1e-8
LARGEST_SLOPE = 0.9  # of N, which keeps the flux monotone and so the problem well posed


class Ddec(nn.Module):
    """`edges` (n, 2) with their diagonal `star`; loads are integrated; vertices that are not `free` are held."""

    def __init__(
        self, edges: NDArray[Any], hodge_star: NDArray[Any], free_dofs: NDArray[Any], seed: int = 0
    ) -> None:
        super().__init__()
        self._edges, self._star, self._free = (
            torch.tensor(edges),
            torch.tensor(hodge_star),
            free_dofs,
        )
        entries = np.tile([-1.0, 1.0], len(edges)), edges.ravel(), 2 * np.arange(len(edges) + 1)
        self._delta = sparse.csr_array(entries, (len(edges), len(free_dofs)))[:, free_dofs]
        self.on_vertices = nn.Parameter(
            torch.zeros(2, len(free_dofs), dtype=torch.float64)
        )  # log B₀, log D₀
        self.on_edges = nn.Parameter(
            torch.zeros(2, len(edges), dtype=torch.float64)
        )  # log B₁, log D₁
        self.inner = nn.Parameter(
            torch.tensor(np.random.default_rng(seed).standard_normal((2, HIDDEN)) * [[1], [0.05]])
        )
        self.outer = nn.Parameter(torch.zeros(HIDDEN, dtype=torch.float64))

    def _state(self, u: Tensor, load: Tensor) -> tuple[Tensor, Tensor]:
        """The residual on the free vertices, and the derivative of each edge's flux by its difference."""
        (b0, d0), (b1, d1), (tail, head) = (
            self.on_vertices.exp(),
            self.on_edges.exp(),
            self._edges.T,
        )
        w = b1 * ((u / b0)[head] - (u / b0)[tail])
        outer = self.outer / ((self.outer * self.inner[0]).abs().sum() / LARGEST_SLOPE).clamp(min=1)
        hidden = torch.relu(w[:, None] * self.inner[0] + self.inner[1])
        flux = self._star * d1 * (w + (hidden - torch.relu(self.inner[1])) @ outer)
        slope = self._star * d1 * b1 * (1 + (hidden > 0).double() @ (outer * self.inner[0]))
        return (-d0 * load).index_add(0, head, flux).index_add(0, tail, -flux)[self._free], slope

    def _jacobian(self, slope: Tensor) -> Any:
        scaled = sparse.diags_array(np.exp(-self.on_vertices[0].detach().numpy()[self._free]))
        matrix = self._delta.T @ sparse.diags_array(slope.detach().numpy()) @ self._delta @ scaled
        return splu(
            matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )

    @torch.no_grad()
    def solve(self, load: NDArray[Any], start: NDArray[Any]) -> NDArray[Any]:
        """Newton's method from `start`, which has the held values. Factors are kept while they contract well."""
        u, factors, before = start.copy(), None, np.inf
        for _ in range(NEWTON_STEPS):
            residual, slope = self._state(torch.from_numpy(u), torch.from_numpy(load))
            size = float(residual.norm())
            if size <= NEWTON_TOLERANCE * np.linalg.norm(load):
                return u
            factors = self._jacobian(slope) if factors is None or size > before / 10 else factors
            u[self._free] -= factors.solve(residual.numpy())
            before = size
        raise ArithmeticError("Newton's method did not converge.")

    def backward(self, load: NDArray[Any], ground_truth: NDArray[Any]) -> float:
        """Add the gradient of one sample's relative MSE to the parameters, and return that error."""
        u = self.solve(load, ground_truth)
        residual, slope = self._state(torch.from_numpy(u), torch.from_numpy(load))
        adjoint = self._jacobian(slope).solve(
            -2 * (u - ground_truth)[self._free] / (ground_truth @ ground_truth), "T"
        )
        (residual @ torch.from_numpy(adjoint)).backward()
        return float(((u - ground_truth) ** 2).sum() / (ground_truth @ ground_truth))

    def train_epoch(
        self, optimiser: torch.optim.Optimizer, loads: NDArray[Any], ground_truths: NDArray[Any]
    ) -> list[float]:
        """A gradient step for each row. Returns the error on each, taken before its step."""
        errors = []
        for load, truth in zip(loads, ground_truths, strict=True):
            optimiser.zero_grad()
            errors.append(self.backward(load, truth))
            optimiser.step()
        return errors
