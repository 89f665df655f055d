"""Data-driven exterior calculus: coboundaries and codifferentials with learned positive diagonals.

A k-*cochain* has one value on each k-simplex of the mesh: a 0-cochain on the vertices, a 1-cochain
on the edges. The signed incidence matrix δ_k takes k-cochains to (k + 1)-cochains, and is the
discrete gradient, curl or divergence. The paper (Puthli, Goswami and Chakraborty, *Neural Hodge
Corrective Solvers*) learns two positive diagonals B_k and D_k for each k:

    d_k = B_{k+1} δ_k B_k⁻¹        d_k* = D_k⁻¹ δ_kᵀ D_{k+1}

d_k is the learned *coboundary*. Its adjoint d_k* is the *codifferential*, which for k = 0 is minus
the divergence. For any B and D, d_{k+1} d_k = 0, so the identities of vector calculus hold exactly.
"""

import numpy as np
import torch
from scipy.sparse.linalg import splu
from torch import Tensor

from nhcs_fem.dec.complex import SimplicialComplex
from nhcs_fem.dec.stars import star
from nhcs_fem.formats.read import read_mesh
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.nn.linear_maps import SparseMap, TensorMap, numpy_map, scale_rows
from nhcs_fem.utils.arrays import SparseMatrix


def soft_clamp(x: Tensor, bound: float) -> Tensor:
    """Return a smooth function that is x near zero, and never goes beyond ±bound."""
    return bound * torch.tanh(x / bound)


class PositiveDiagonal(torch.nn.Module):
    """A learned diagonal matrix with positive entries, which are all one at first.

    With a `bound`, training can change an entry by a factor of at most exp(bound). Without one,
    each entry is multiplied by the square of a weight, as in the paper. That weight must not reach
    zero, since the operators divide by the entries.
    """

    def __init__(self, size: int, bound: float | None) -> None:
        super().__init__()
        self.bound = bound
        initial_weight = 1.0 if bound is None else 0.0
        self.weight = torch.nn.Parameter(torch.full((size,), initial_weight, dtype=torch.float64))
        # `Model.to_torch` overwrites these with the entries of a trained model.
        self.initial_entries = torch.nn.Buffer(torch.ones(size, dtype=torch.float64))

    def forward(self) -> Tensor:
        """Return the diagonal's entries."""
        if self.bound is None:
            return self.initial_entries * self.weight**2
        return self.initial_entries * soft_clamp(self.weight, self.bound).exp()


class LearnedComplex(torch.nn.Module):
    """The coboundaries d_k = B_{k+1} δ_k B_k⁻¹ of a mesh, their adjoints, and its Hodge Laplacians.

    The adjoints are taken in the learned inner products

        W_k = S_k ★_k S_k,  where  S_k² = D_k / B_k.

    ★_k is the mesh's own Hodge star: the mass matrix of its k-cochains. If ★_k were the identity,
    the adjoint would be the paper's d_k* = D_k⁻¹ δ_kᵀ D_{k+1}. On a general mesh ★_k is not
    diagonal, and scaling it on one side only would make it unsymmetric.

    Before training, the operators are the geometric ones of the class `nhcs_fem.Hodge`, which also
    lists the simplices in the order that the cochains have.

    A cochain is a float64 tensor whose first axis runs over the simplices. Further axes are a
    batch.

    Parameters
    ----------
    mesh
        A mesh, or anything that `read_mesh` takes.
    bound
        If it is given, each entry of B and D stays between exp(−bound) and exp(bound). By default
        each is the square of a weight, as in the paper.

    Attributes
    ----------
    B, D
        For each k, a module that returns the diagonal of B_k or D_k when it is called.

    Examples
    --------
    >>> import skfem
    >>> import torch
    >>> from nhcs_fem import nn
    >>> calculus = nn.LearnedComplex(skfem.MeshTri().refined(2))
    >>> for parameter in calculus.parameters():
    ...     _ = torch.nn.init.uniform_(parameter, 0.5, 2)
    >>> u = torch.rand(25, dtype=torch.float64)  # The mesh has 25 vertices.
    >>> bool(calculus.curl(calculus.grad(u)).abs().max() < 1e-10)
    True
    """

    def __init__(self, mesh: Mesh, *, bound: float | None = None) -> None:
        super().__init__()
        self._complex = SimplicialComplex(read_mesh(mesh))
        self._dimension = self._complex.mesh.dimension
        sizes = [len(self._complex.simplices(k)) for k in range(self._dimension + 1)]
        self.B = torch.nn.ModuleList(PositiveDiagonal(size, bound) for size in sizes)
        self.D = torch.nn.ModuleList(PositiveDiagonal(size, bound) for size in sizes)
        # Each matrix is built when it is first used.
        self._incidences: dict[int, SparseMap] = {}
        self._stars: dict[int, SparseMap] = {}
        self._star_inverses: dict[int, TensorMap] = {}

    def d(self, k: int, u: Tensor) -> Tensor:
        """Apply the coboundary d_k = B_{k+1} δ_k B_k⁻¹ to a k-cochain."""
        delta = self._incidence(k)
        return scale_rows(self.B[k + 1](), delta(scale_rows(1 / self.B[k](), u)))

    def d_transposed(self, k: int, v: Tensor) -> Tensor:
        """Apply the transpose d_kᵀ to a (k + 1)-cochain."""
        delta = self._incidence(k)
        return scale_rows(1 / self.B[k](), delta.transposed(scale_rows(self.B[k + 1](), v)))

    def star_scale(self, k: int) -> Tensor:
        """Return the diagonal of S_k = √(D_k / B_k)."""
        return torch.sqrt(self.D[k]() / self.B[k]())

    def star(self, k: int, u: Tensor) -> Tensor:
        """Apply the learned Hodge star W_k = S_k ★_k S_k to a k-cochain."""
        if k not in self._stars:
            self._stars[k] = SparseMap(self._geometric_star(k))
        scale = self.star_scale(k)
        return scale_rows(scale, self._stars[k](scale_rows(scale, u)))

    def codifferential(self, k: int, v: Tensor) -> Tensor:
        """Apply the adjoint d_k* = W_k⁻¹ d_kᵀ W_{k+1} to a (k + 1)-cochain."""
        if k not in self._star_inverses:
            self._star_inverses[k] = numpy_map(splu(self._geometric_star(k).tocsc()).solve)
        weak = self.d_transposed(k, self.star(k + 1, v))
        inverse_scale = 1 / self.star_scale(k)
        return scale_rows(inverse_scale, self._star_inverses[k](scale_rows(inverse_scale, weak)))

    def laplacian(self, k: int, u: Tensor) -> Tensor:
        """Apply the Hodge Laplacian Δ_k = d_k* d_k + d_{k−1} d_{k−1}* to a k-cochain."""
        result = torch.zeros_like(u)
        if k < self._dimension:
            result = result + self.codifferential(k, self.d(k, u))
        if k > 0:
            result = result + self.d(k - 1, self.codifferential(k - 1, u))
        return result

    def grad(self, u: Tensor) -> Tensor:
        """Apply the paper's GRAD = d₀, from the vertices to the edges."""
        return self.d(0, u)

    def curl(self, v: Tensor) -> Tensor:
        """Apply the paper's CURL = d₁, from the edges to the triangles."""
        return self.d(1, v)

    def div(self, v: Tensor) -> Tensor:
        """Apply the paper's DIV = −GRAD*, from the edges to the vertices."""
        return -self.codifferential(0, v)

    def _incidence(self, k: int) -> SparseMap:
        if k not in self._incidences:
            self._incidences[k] = SparseMap(self._complex.d(k))
        return self._incidences[k]

    def _geometric_star(self, k: int) -> SparseMatrix:
        return star(self._complex, k, np.ones(len(self._complex.mesh.cells)))
