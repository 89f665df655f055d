"""Data-driven exterior calculus (DDEC), by Trask, Huang and Hu, for a scalar field on a graph.

The model is

    D₀⁻¹ δᵀ ★ D₁ (w + N(w)) = f,   with w = B₁ δ B₀⁻¹ u.

The coboundary δ takes differences along the edges, and ★ is a diagonal Hodge star. The diagonal
matrices B and D are learned, and so is a small network N that acts on each entry of w. Training
needs a Newton solve and an adjoint solve for each sample. The Jacobian is as sparse as the
Laplacian, and is factorised as such.
"""

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu
from torch import Tensor, nn

from reference_solvers.arrays import BoolArray, FloatArray, IndexArray

HIDDEN_UNITS = 10
INITIAL_BIAS_SCALE = 0.05
# The slope of N stays below this, which keeps the flux monotone and so the problem well posed.
MAX_NETWORK_SLOPE = 0.9
MAX_NEWTON_STEPS = 30
NEWTON_TOLERANCE = 1e-8
# A factorised Jacobian is reused while each step divides the residual by at least this.
MIN_REUSE_REDUCTION = 10


class Ddec(nn.Module):
    """The DDEC model of one mesh. It starts as the plain Laplacian δᵀ ★ δ.

    Parameters
    ----------
    edges : (edges, 2)
        The tail and the head of each edge.
    hodge_star : (edges,)
        The diagonal of ★.
    free_dofs : (vertices,) bool
        Whether each vertex is free. The others have Dirichlet values.
    seed
        Seeds the first layer of N.

    Attributes
    ----------
    vertex_log_scales : (2, vertices)
        The logarithms of B₀ and D₀.
    edge_log_scales : (2, edges)
        The logarithms of B₁ and D₁.
    hidden_layer : (2, hidden units)
        The weights and the biases of the first layer of N.
    output_weights : (hidden units,)
        The weights of its second layer.
    """

    def __init__(
        self, edges: IndexArray, hodge_star: FloatArray, free_dofs: BoolArray, seed: int = 0
    ) -> None:
        super().__init__()
        edge_count = len(edges)
        vertex_count = len(free_dofs)
        self._edges = torch.tensor(edges)
        self._hodge_star = torch.tensor(hodge_star)
        self._free_dofs = free_dofs
        coboundary = sparse.csr_array(
            (np.tile([-1.0, 1.0], edge_count), edges.ravel(), 2 * np.arange(edge_count + 1)),
            shape=(edge_count, vertex_count),
        )
        self._free_coboundary = coboundary[:, free_dofs]

        # Row 0 has the weights of the hidden units, and row 1 has their biases.
        hidden_layer = np.random.default_rng(seed).standard_normal((2, HIDDEN_UNITS))
        hidden_layer[1] *= INITIAL_BIAS_SCALE
        self.vertex_log_scales = nn.Parameter(torch.zeros(2, vertex_count, dtype=torch.float64))
        self.edge_log_scales = nn.Parameter(torch.zeros(2, edge_count, dtype=torch.float64))
        self.hidden_layer = nn.Parameter(torch.tensor(hidden_layer))
        self.output_weights = nn.Parameter(torch.zeros(HIDDEN_UNITS, dtype=torch.float64))

    @torch.no_grad()
    def solve(self, load: FloatArray, start: FloatArray) -> FloatArray:
        """Solve the model by Newton's method, from a `start` that has the Dirichlet values.

        The `load` f is integrated: it has the total at each vertex, and not a density.

        Raises
        ------
        ArithmeticError
            If the iteration does not converge.
        """
        u = start.copy()
        factors = None
        previous_norm = np.inf
        for _ in range(MAX_NEWTON_STEPS):
            residual, flux_slopes = self._evaluate(u, load)
            residual_norm = float(residual.norm())
            if residual_norm <= NEWTON_TOLERANCE * np.linalg.norm(load):
                return u
            if factors is None or residual_norm > previous_norm / MIN_REUSE_REDUCTION:
                factors = self._factorise_jacobian(flux_slopes)
            u[self._free_dofs] -= factors.solve(residual.numpy())
            previous_norm = residual_norm
        raise ArithmeticError("Newton's method did not converge.")

    def backward(self, load: FloatArray, ground_truth: FloatArray) -> float:
        """Return one sample's relative mean squared error, and add its gradient to each `grad`."""
        u = self.solve(load, start=ground_truth)
        residual, flux_slopes = self._evaluate(u, load)
        error = u - ground_truth
        squared_norm = ground_truth @ ground_truth
        adjoint_load = -2 * error[self._free_dofs] / squared_norm
        adjoint = self._factorise_jacobian(flux_slopes).solve(adjoint_load, trans="T")
        (residual @ torch.from_numpy(adjoint)).backward()
        return float((error**2).sum() / squared_norm)

    def train_epoch(
        self, optimiser: torch.optim.Optimizer, loads: FloatArray, ground_truths: FloatArray
    ) -> list[float]:
        """Take a gradient step for each row of the data. Return each error before its step."""
        errors = []
        for load, ground_truth in zip(loads, ground_truths, strict=True):
            optimiser.zero_grad()
            errors.append(self.backward(load, ground_truth))
            optimiser.step()
        return errors

    def _evaluate(self, u: FloatArray, load: FloatArray) -> tuple[Tensor, Tensor]:
        """Evaluate the model, multiplied through by D₀.

        Returns
        -------
        residual : (free vertices,)
        flux_slopes : (edges,)
            The derivative of each edge's flux by its entry of δ B₀⁻¹ u.
        """
        b0, d0 = self.vertex_log_scales.exp()
        b1, d1 = self.edge_log_scales.exp()
        tails, heads = self._edges.T
        scaled_u = torch.from_numpy(u) / b0
        w = b1 * (scaled_u[heads] - scaled_u[tails])

        weights, biases = self.hidden_layer
        slope_bound = (self.output_weights * weights).abs().sum()
        output_weights = self.output_weights / (slope_bound / MAX_NETWORK_SLOPE).clamp(min=1)
        activations = torch.relu(w[:, None] * weights + biases)
        network_values = (activations - torch.relu(biases)) @ output_weights  # So N(0) = 0.
        network_slopes = (activations > 0).double() @ (output_weights * weights)

        flux = self._hodge_star * d1 * (w + network_values)
        flux_slopes = self._hodge_star * d1 * b1 * (1 + network_slopes)
        residual = -d0 * torch.from_numpy(load)
        residual = residual.index_add(0, heads, flux).index_add(0, tails, -flux)
        return residual[self._free_dofs], flux_slopes

    def _factorise_jacobian(self, flux_slopes: Tensor) -> SuperLU:
        """Factorise δᵀ diag(flux_slopes) δ B₀⁻¹ on the free vertices."""
        log_b0 = self.vertex_log_scales[0].detach().numpy()[self._free_dofs]
        inverse_b0 = sparse.diags_array(np.exp(-log_b0))
        slopes = sparse.diags_array(flux_slopes.detach().numpy())
        jacobian = self._free_coboundary.T @ slopes @ self._free_coboundary @ inverse_b0
        return splu(
            jacobian.tocsc(),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        )
