"""The public exterior calculus: codifferentials, Hodge Laplacians and the Hodge decomposition.

Everything here is built from the coboundaries d_k of `complex.py` and the Hodge stars ★_k of
`stars.py`, for every degree k from 0 to the mesh's dimension. The coboundaries are the discrete
grad, curl and div, and the stars are mass matrices. The codifferential is the adjoint of a
coboundary, so that of the gradient is minus the divergence.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator, splu

from nhcs_fem.dec.complex import SimplicialComplex
from nhcs_fem.dec.stars import star
from nhcs_fem.formats.read import read_mesh
from nhcs_fem.utils.arrays import FloatArray, IndexArray, SparseMatrix
from nhcs_fem.utils.errors import InputError

# This shift makes a semidefinite matrix definite, and lies below its first non-zero eigenvalue.
SHIFT = 1e-12
# The number of steps of inverse iteration or of iterative refinement. Each multiplies the error by
# about SHIFT divided by the matrix's first non-zero eigenvalue.
ITERATION_COUNT = 4
# A null space is first sought with this many random vectors. The number is a heuristic.
INITIAL_BLOCK_SIZE = 4
# If all the vectors end up in the null space, the search is repeated with this many times as many.
BLOCK_GROWTH = 4


@dataclass(frozen=True)
class Decomposition:
    """The Hodge decomposition of a k-cochain, as `Hodge.decompose` returns it.

    The three parts add up to the cochain, and are orthogonal in the inner product ★_k.

    Attributes
    ----------
    exact : (k-simplices,)
        The exterior derivative of some (k − 1)-cochain. For k = 1 it is a gradient.
    coexact : (k-simplices,)
        The codifferential of some (k + 1)-cochain. For k = 1 it is a curl.
    harmonic : (k-simplices,)
        The part in the null space of the Hodge Laplacian, such as a circulation around a hole.

    Examples
    --------
    A gradient is wholly exact.

    >>> import nhcs_fem as nhcs
    >>> import numpy as np
    >>> import skfem
    >>> hodge = nhcs.Hodge(skfem.MeshTri().refined(2))
    >>> gradient = hodge.d(0) @ hodge.mesh.points[:, 0] ** 2
    >>> parts = hodge.decompose(1, gradient)
    >>> np.allclose(parts.exact, gradient), np.allclose(parts.coexact, 0)
    (True, True)
    """

    exact: FloatArray
    coexact: FloatArray
    harmonic: FloatArray


class Hodge:
    """Discrete exterior calculus on a mesh of triangles or tetrahedra.

    A k-cochain is an array with one integrated value for each row of `simplices(k)`: a value at a
    vertex for k = 0, a line integral along an edge for k = 1, and so on.

    `codifferential`, `laplacian`, `harmonic` and `decompose` factorise sparse matrices. They suit
    up to about a million simplices in 2D, and a hundred thousand in 3D.

    Parameters
    ----------
    mesh
        Anything that `read_mesh` takes.

    Attributes
    ----------
    mesh : Mesh
        The mesh, as `read_mesh` gives it.

    Raises
    ------
    InputError
        If the mesh cannot be read, or is not valid.

    Examples
    --------
    The unit square is in one piece and has no hole, so its Betti numbers are 1, 0 and 0.

    >>> import nhcs_fem as nhcs
    >>> import skfem
    >>> hodge = nhcs.Hodge(skfem.MeshTri().refined(2))
    >>> [len(hodge.simplices(k)) for k in range(3)]
    [25, 56, 32]
    >>> float(abs(hodge.d(1) @ hodge.d(0)).max())
    0.0
    >>> [hodge.harmonic(k).shape[1] for k in range(3)]
    [1, 0, 0]
    """

    def __init__(self, mesh: Any) -> None:
        self.mesh = read_mesh(mesh)
        self._complex = SimplicialComplex(self.mesh)

    def simplices(self, k: int) -> IndexArray:
        """List the oriented k-simplices.

        Parameters
        ----------
        k
            The degree: 0 for vertices, 1 for edges, 2 for triangles and 3 for tetrahedra.

        Returns
        -------
        (k-simplices, k + 1)
            The vertices of each. Cells keep the mesh's orientation, and the vertices of every lower
            simplex are ascending.

        Raises
        ------
        InputError
            If k is not between 0 and the mesh's dimension.
        """
        return self._complex.simplices(k)

    def d(self, k: int) -> SparseMatrix:
        """Return the exterior derivative d_k, which maps k-cochains to (k + 1)-cochains.

        Parameters
        ----------
        k
            The degree of the cochains on which it acts.

        Returns
        -------
        ((k + 1)-simplices, k-simplices)
            A sparse matrix of 1 and −1. Its transpose is the boundary of (k + 1)-chains.

        Raises
        ------
        InputError
            If the mesh has no simplices of degree k or k + 1.
        """
        return self._complex.d(k)

    def star(self, k: int, weight: FloatArray | float = 1.0) -> SparseMatrix:
        """Return the Hodge star ★_k, which is the matrix of the inner product of k-cochains.

        Parameters
        ----------
        k
            The degree of the cochains.
        weight : float or (cells,)
            A factor in the integral over each cell, such as a conductivity.

        Returns
        -------
        (k-simplices, k-simplices)
            A sparse, symmetric matrix: the lumped mass matrix for k = 0, and otherwise the mass
            matrix of the Whitney forms.

        Raises
        ------
        InputError
            If the mesh has no simplices of degree k, or the weight has another shape or is not
            finite.
        """
        cell_count = len(self.mesh.cells)
        if np.shape(weight) not in ((), (cell_count,)) or not np.isfinite(weight).all():
            raise InputError(
                f"A star's weight is one finite number, or one for each of the {cell_count} cells."
            )
        return star(self._complex, k, np.broadcast_to(weight, cell_count))

    def codifferential(self, k: int) -> LinearOperator:
        """Return the codifferential d_k* = ★_k⁻¹ d_kᵀ ★_{k+1}, which is the adjoint of `d(k)`.

        Parameters
        ----------
        k
            The degree of the cochains that it gives. It acts on (k + 1)-cochains.

        Returns
        -------
        (k-simplices, (k + 1)-simplices)
            A SciPy `LinearOperator`, which holds a factorisation of ★_k.

        Raises
        ------
        InputError
            If the mesh has no simplices of degree k or k + 1.
        """
        solve = _factorise(self.star(k))
        count = len(self.simplices(k))
        inverse_star = LinearOperator(
            (count, count), matvec=solve, rmatvec=solve, matmat=solve, dtype=float
        )
        return inverse_star @ aslinearoperator(self.d(k).T @ self.star(k + 1))

    def laplacian(self, k: int) -> LinearOperator:
        """Return the Hodge Laplacian Δ_k = d_k* d_k + d_{k−1} d_{k−1}*.

        It is positive semidefinite, and has natural boundary conditions.

        Parameters
        ----------
        k
            The degree of the cochains on which it acts.

        Returns
        -------
        (k-simplices, k-simplices)
            A SciPy `LinearOperator`.

        Raises
        ------
        InputError
            If the mesh has no simplices of degree k.
        """
        count = len(self.simplices(k))
        laplacian = aslinearoperator(sparse.csr_array((count, count)))
        if k < self.mesh.dimension:
            laplacian += self.codifferential(k) @ aslinearoperator(self.d(k))
        if k > 0:
            laplacian += aslinearoperator(self.d(k - 1)) @ self.codifferential(k - 1)
        return laplacian

    def harmonic(self, k: int) -> FloatArray:
        """Compute a basis of the harmonic k-cochains, which are the null space of Δ_k.

        Parameters
        ----------
        k
            The degree of the cochains.

        Returns
        -------
        (k-simplices, Betti number)
            The columns are orthonormal in the inner product ★_k. There is one for each connected
            piece if k = 0, for each hole or tunnel if k = 1, and for each cavity if k = 2.

        Raises
        ------
        InputError
            If the mesh has no simplices of degree k.
        """
        closed = self._cohomology_basis(k)
        basis = closed - self._exact_part(k, closed)
        gram_factor = np.linalg.cholesky(basis.T @ (self.star(k) @ basis))
        return np.linalg.solve(gram_factor, basis.T).T

    def decompose(self, k: int, cochain: FloatArray) -> Decomposition:
        """Split a k-cochain into its exact, coexact and harmonic parts: ω = d α + d* β + h.

        Parameters
        ----------
        k
            The degree of the cochain.
        cochain : (k-simplices,)
            The values of ω.

        Returns
        -------
        Decomposition
            It has d α as `exact`, d* β as `coexact` and h as `harmonic`.

        Raises
        ------
        InputError
            If the mesh has no simplices of degree k, or the cochain has another shape or is not
            finite.
        """
        cochain = np.asarray(cochain, dtype=float)
        count = len(self.simplices(k))
        if cochain.shape != (count,) or not np.isfinite(cochain).all():
            raise InputError(f"A {k}-cochain on {self.mesh.name} is {count} finite numbers.")
        exact = self._exact_part(k, cochain)
        basis = self.harmonic(k)
        harmonic = basis @ (basis.T @ (self.star(k) @ cochain))
        return Decomposition(exact=exact, coexact=cochain - exact - harmonic, harmonic=harmonic)

    def _exact_part(self, k: int, cochains: FloatArray) -> FloatArray:
        """Project one k-cochain, or a column for each of several, onto the range of d_{k−1}.

        The normal equations dᵀ ★ d α = dᵀ ★ ω are singular. They are shifted, and iterative
        refinement removes the error that the shift makes.
        """
        exact = np.zeros_like(cochains)
        if k > 0 and cochains.size:
            coboundary = self.d(k - 1)
            divergence = coboundary.T @ self.star(k)
            normal_matrix = divergence @ coboundary
            solve = _factorise(normal_matrix + sparse.diags_array(SHIFT * normal_matrix.diagonal()))
            for _ in range(ITERATION_COUNT):
                exact += coboundary @ solve(divergence @ (cochains - exact))
        return exact

    def _cohomology_basis(self, k: int) -> FloatArray:
        """Find a basis of the cohomology. Shape: (k-simplices, Betti number).

        These are k-cochains ω that have d ω = 0 and yet are not derivatives. They are the null
        space of the Laplacian without stars, d_kᵀ d_k + d_{k−1} d_{k−1}ᵀ. Inverse iteration finds
        it, with a block of vectors that grows until it is wider than that space.
        """
        count = len(self.simplices(k))
        derivatives = []
        if k < self.mesh.dimension:
            derivatives.append(self.d(k))
        if k > 0:
            derivatives.append(self.d(k - 1).T)
        derivative = sparse.vstack(derivatives)
        solve = _factorise(derivative.T @ derivative + SHIFT * sparse.eye_array(count))

        block_size = INITIAL_BLOCK_SIZE
        while True:
            block = np.random.default_rng(0).standard_normal((count, min(block_size, count)))
            for _ in range(ITERATION_COUNT):
                block = np.linalg.qr(solve(block)).Q
            image = derivative @ block
            ritz_values, ritz_vectors = np.linalg.eigh(image.T @ image)
            is_null = ritz_values < SHIFT
            if not is_null.all() or block_size >= count:
                return block @ ritz_vectors[:, is_null]
            block_size *= BLOCK_GROWTH

    def __repr__(self) -> str:
        return f"Hodge({self.mesh!r})"


def _factorise(matrix: SparseMatrix) -> Callable[[FloatArray], FloatArray]:
    """Factorise a symmetric, positive definite matrix, and return its solve function."""
    factors = splu(
        matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
    )
    return factors.solve
