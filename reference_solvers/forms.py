"""Weak forms, assembled by scikit-fem.

Every function takes a *scalar* basis. A field with several components is numbered node by node, and
its matrix is put together from one scalar matrix for each pair of components. That is far quicker
than a vector basis. A coefficient is a number, or has a value for each quadrature point.

A law names its own form, such as `diffusion` or `elasticity`, by the string `Law.reference`. Such a
form returns one matrix for each of the law's terms. A law without one is assembled by `general`.

The *derivatives* of a field are the entries of its gradient. In an axisymmetric solid there is one
more, the field's value over the radius, from which the hoop strain comes.
"""

from collections.abc import Callable
from itertools import product

import numpy as np
import skfem
from scipy import sparse
from skfem.element import DiscreteField
from skfem.helpers import dot, grad

from reference_solvers.arrays import Array, FloatArray, SparseMatrix


def diffusion(basis: skfem.CellBasis, conductivity: FloatArray | float) -> tuple[SparseMatrix]:
    """Assemble ∫ k ∇u · ∇v, which is the one term of isotropic conduction."""
    return (_assemble(lambda u, v: dot(grad(u), grad(v)), basis, conductivity),)


def mass(basis: skfem.CellBasis, coefficient: FloatArray | float) -> SparseMatrix:
    """Assemble ∫ c u v."""
    return _assemble(lambda u, v: u * v, basis, coefficient)


def elasticity(
    basis: skfem.CellBasis, coefficient: FloatArray | float
) -> tuple[SparseMatrix, SparseMatrix]:
    """Assemble the two terms of isotropic elasticity: ∫ c div u div v and ∫ c dev ε(u) : dev ε(v).

    Both are sums of the scalar forms ∫ c ∂ᵢv ∂ⱼu.
    """
    dimension = basis.mesh.dim()
    axes = range(dimension)

    def assemble_pair(i: int, j: int) -> SparseMatrix:
        return _assemble(lambda u, v: v.grad[i] * u.grad[j], basis, coefficient)

    pairs = _assemble_symmetric_table(assemble_pair, dimension)
    laplacian = sum(pairs[i][i] for i in axes)

    def deviatoric_block(i: int, j: int) -> SparseMatrix:
        twice_strain_product = pairs[j][i]
        if i == j:
            twice_strain_product = twice_strain_product + laplacian
        return twice_strain_product / 2 - pairs[i][j] / dimension

    deviatoric = [[deviatoric_block(i, j) for j in axes] for i in axes]
    return interleave_components(pairs), interleave_components(deviatoric)


def general(basis: skfem.CellBasis, tensor: FloatArray) -> SparseMatrix:
    """Assemble ∫ ∂ₐvᵢ Cᵢₐⱼᵦ ∂ᵦuⱼ for any symmetric material tensor C.

    Parameters
    ----------
    tensor : (1 or points, components, derivatives, components, derivatives)
        C, either for all the quadrature points or at each of them.
    """
    _, component_count, derivative_count = tensor.shape[:3]
    point_shape = basis.dx.shape if len(tensor) > 1 else (1, 1)
    tensor = tensor.reshape(*point_shape, *tensor.shape[1:])

    def assemble_block(i: int, j: int) -> SparseMatrix:
        """Assemble the scalar matrix that couples component i of v to component j of u."""
        # scikit-fem puts the axes of the cells and the points last.
        moduli = np.ascontiguousarray(tensor[:, :, i, :, j].transpose(2, 3, 0, 1))

        def integrand(u: DiscreteField, v: DiscreteField) -> FloatArray:
            flux = np.einsum("ab...,b...->a...", moduli, _derivatives(u, basis, derivative_count))
            return dot(_derivatives(v, basis, derivative_count), flux)

        return _assemble(integrand, basis, coefficient=1)

    return interleave_components(_assemble_symmetric_table(assemble_block, component_count))


class UniformMaterialForm:
    """The form `general`, made quick for many materials that are uniform in space.

    The matrix of each is a combination of the same few scalar forms ∫ ∂ₐv ∂ᵦu, which are assembled
    once. `count` is the number of derivatives of a field.
    """

    def __init__(self, basis: skfem.CellBasis, derivative_count: int) -> None:
        def assemble_pair(a: int, b: int) -> SparseMatrix:
            def integrand(u: DiscreteField, v: DiscreteField) -> FloatArray:
                return (
                    _derivatives(v, basis, derivative_count)[a]
                    * _derivatives(u, basis, derivative_count)[b]
                )

            return _assemble(integrand, basis, coefficient=1)

        table = _assemble_symmetric_table(assemble_pair, derivative_count)
        matrices = [table[a][b].tocsr() for a, b in product(range(derivative_count), repeat=2)]
        # This has an entry wherever any of the matrices has one.
        self._pattern = sum(map(abs, matrices[1:]), abs(matrices[0])).sorted_indices()
        positions = self._pattern.tocoo().coords
        self._entries = np.column_stack([matrix[positions] for matrix in matrices])

    def __call__(self, tensor: FloatArray) -> SparseMatrix:
        """Assemble for a tensor of shape (components, derivatives, components, derivatives)."""
        component_count = len(tensor)
        moduli = tensor.transpose(1, 3, 0, 2).reshape(-1, component_count**2)
        blocks = (self._entries @ moduli).reshape(-1, component_count, component_count)
        dof_count = component_count * self._pattern.shape[0]
        return sparse.bsr_array(
            (blocks, self._pattern.indices, self._pattern.indptr), shape=(dof_count, dof_count)
        ).tocsr()


def divergence(basis: skfem.CellBasis, flux: FloatArray) -> FloatArray:
    """Assemble the vector ∫ fluxᵢₐ ∂ₐvᵢ, for a flux of shape (points, components, derivatives)."""
    _, component_count, derivative_count = flux.shape
    fluxes = flux.transpose(1, 2, 0).reshape(component_count, derivative_count, *basis.dx.shape)

    def assemble_component(component_flux: FloatArray) -> FloatArray:
        form = skfem.LinearForm(
            lambda v, _: dot(component_flux, _derivatives(v, basis, derivative_count))
        )
        return form.assemble(basis)

    return np.column_stack([assemble_component(component) for component in fluxes]).ravel()


def gradient(
    basis: skfem.CellBasis, u: FloatArray, component_count: int, derivative_count: int
) -> FloatArray:
    """Evaluate a field's derivatives, with the shape (points, components, derivatives)."""
    components = u.reshape(-1, component_count).T
    derivatives = [
        _derivatives(basis.interpolate(component), basis, derivative_count)
        for component in components
    ]
    return np.array(derivatives).reshape(component_count, derivative_count, -1).transpose(2, 0, 1)


def interleave_components(blocks: list[list[SparseMatrix]]) -> SparseMatrix:
    """Join the matrices of all pairs of components into one that is numbered node by node."""
    csr_blocks = [[block.tocsr() for block in row] for row in blocks]
    by_component = sparse.block_array(csr_blocks, format="csr")
    order = np.arange(by_component.shape[0]).reshape(len(blocks), -1).T.ravel()
    return by_component[order][:, order]


def _assemble(
    integrand: Callable[[DiscreteField, DiscreteField], Array],
    basis: skfem.CellBasis,
    coefficient: FloatArray | float,
) -> SparseMatrix:
    """Assemble ∫ coefficient × integrand(u, v), where u is the trial and v the test function."""
    if np.ndim(coefficient) > 0:
        coefficient = np.reshape(coefficient, basis.dx.shape)
    form = skfem.BilinearForm(lambda u, v, _: coefficient * integrand(u, v))
    return sparse.csr_array(form.assemble(basis))


def _assemble_symmetric_table(
    assemble: Callable[[int, int], SparseMatrix], size: int
) -> list[list[SparseMatrix]]:
    """Make a square table of matrices, of which those below the diagonal are transposes."""
    table: list[list[SparseMatrix]] = []
    for i in range(size):
        lower_part = [table[j][i].T for j in range(i)]
        upper_part = [assemble(i, j) for j in range(i, size)]
        table.append(lower_part + upper_part)
    return table


def _derivatives(field: DiscreteField, basis: skfem.CellBasis, count: int) -> FloatArray:
    """Return a scalar field's gradient, and its value over the radius if `count` is one more."""
    if count == len(field.grad):
        return field.grad
    radii = np.asarray(basis.global_coordinates())[0]
    return np.concatenate([field.grad, [np.asarray(field) / radii]])
