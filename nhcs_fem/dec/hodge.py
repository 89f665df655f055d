"""Codifferentials, Hodge Laplacians and the Hodge decomposition, for every degree."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator, splu

from nhcs_fem.dec.complex import SimplicialComplex
from nhcs_fem.dec.stars import star
from nhcs_fem.formats.read import read_mesh
from nhcs_fem.utils.arrays import Array, SparseMatrix
from nhcs_fem.utils.errors import InputError

SHIFT = 1e-12  # makes a semidefinite matrix definite, yet lies below its first proper eigenvalue
SWEEPS = 4  # of inverse iteration or refinement; each gains SHIFT over that eigenvalue


@dataclass(frozen=True)
class Decomposition:
    """Three ★-orthogonal cochains whose sum is the one that was decomposed."""

    exact: Array
    coexact: Array
    harmonic: Array


class Hodge:
    """Exterior calculus on a mesh. A k-cochain holds one integrated value for each of `simplices(k)`."""

    def __init__(self, mesh: Any) -> None:
        self.mesh = read_mesh(mesh)
        self._complex = SimplicialComplex(self.mesh)

    def simplices(self, k: int) -> Array:
        """The oriented k-simplices, as rows of vertices."""
        return self._complex.simplices(k)

    def d(self, k: int) -> SparseMatrix:
        """The exterior derivative of k-cochains. Its transpose is the boundary of (k + 1)-chains."""
        return self._complex.d(k)

    def star(self, k: int, weight: Array | float = 1.0) -> SparseMatrix:
        """The inner product of k-cochains, weighted by a number or by one value a cell."""
        cells = len(self.mesh.cells)
        if np.shape(weight) not in ((), (cells,)) or not np.isfinite(weight).all():
            raise InputError(
                f"A star's weight is one finite number, or one for each of the {cells} cells."
            )
        return star(self._complex, k, np.broadcast_to(weight, cells))

    def codifferential(self, k: int) -> LinearOperator:
        """d_k* = ★_k⁻¹ d_kᵀ ★_{k+1}, the adjoint of `d(k)`: from (k + 1)-cochains to k-cochains."""
        solve, count = _factorised(self.star(k)).solve, len(self.simplices(k))
        inverse = LinearOperator((count, count), solve, solve, solve, float)
        return inverse @ aslinearoperator(self.d(k).T @ self.star(k + 1))

    def laplacian(self, k: int) -> LinearOperator:
        """Δ_k = d_k* d_k + d_{k−1} d_{k−1}*, positive semidefinite, with natural boundary conditions."""
        total = aslinearoperator(sparse.csr_array((len(self.simplices(k)),) * 2))
        if k < self.mesh.dimension:
            total += self.codifferential(k) @ aslinearoperator(self.d(k))
        if k > 0:
            total += aslinearoperator(self.d(k - 1)) @ self.codifferential(k - 1)
        return total

    def harmonic(self, k: int) -> Array:
        """A ★-orthonormal basis of the kernel of Δ_k. Shape: (k-simplices, Betti number)."""
        closed = self._cohomology(k)
        fields = closed - self._exact_part(k, closed)
        root = np.linalg.cholesky(fields.T @ (self.star(k) @ fields))
        return np.linalg.solve(root, fields.T).T

    def decompose(self, k: int, cochain: Array) -> Decomposition:
        """Split a k-cochain into d of something, d* of something, and a harmonic rest."""
        cochain, count = np.asarray(cochain, dtype=float), len(self.simplices(k))
        if cochain.shape != (count,) or not np.isfinite(cochain).all():
            raise InputError(f"A {k}-cochain on {self.mesh.name} is {count} finite numbers.")
        exact, fields = self._exact_part(k, cochain), self.harmonic(k)
        harmonic = fields @ (fields.T @ (self.star(k) @ cochain))
        return Decomposition(exact, cochain - exact - harmonic, harmonic)

    def _exact_part(self, k: int, cochains: Array) -> Array:
        exact = np.zeros_like(cochains)
        if k > 0 and cochains.size:
            d = self.d(k - 1)
            divergence = d.T @ self.star(k)
            normal = divergence @ d
            solve = _factorised(normal + sparse.diags_array(SHIFT * normal.diagonal())).solve
            for _ in range(SWEEPS):
                exact += d @ solve(divergence @ (cochains - exact))
        return exact

    def _cohomology(self, k: int) -> Array:
        """Closed k-cochains that span the cohomology: the kernel of the Laplacian without stars."""
        count = len(self.simplices(k))
        up = [self.d(k)] if k < self.mesh.dimension else []
        both = sparse.vstack(up + ([self.d(k - 1).T] if k else []))
        solve = _factorised(both.T @ both + SHIFT * sparse.eye_array(count)).solve
        width = 4
        while True:
            block = np.random.default_rng(0).standard_normal((count, min(width, count)))
            for _ in range(SWEEPS):
                block = np.linalg.qr(solve(block))[0]
            image = both @ block
            energies, mixes = np.linalg.eigh(image.T @ image)
            kernel = energies < SHIFT
            if not kernel.all() or width >= count:
                return block @ mixes[:, kernel]
            width *= 4

    def __repr__(self) -> str:
        return f"Hodge({self.mesh!r})"


def _factorised(matrix: SparseMatrix) -> Any:
    return splu(
        matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
    )
