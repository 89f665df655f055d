"""Weak forms. Each gives a matrix for each of a law's terms.

It takes a scalar scikit-fem basis and a coefficient: a number, or one a quadrature point.
"""

from itertools import product
from typing import Any

import numpy as np
import skfem
from scipy import sparse
from skfem.helpers import dot, grad


def _assemble(integrand: Any, basis: Any, coefficient: Any) -> Any:
    c = np.reshape(coefficient, basis.dx.shape) if np.ndim(coefficient) else coefficient
    return sparse.csr_array(skfem.BilinearForm(lambda u, v, _: c * integrand(u, v)).assemble(basis))


def diffusion(basis: Any, conductivity: Any) -> tuple[Any]:
    """∫ k ∇u · ∇v."""
    return (_assemble(lambda u, v: dot(grad(u), grad(v)), basis, conductivity),)


def mass(basis: Any, coefficient: Any) -> Any:
    """∫ c u v."""
    return _assemble(lambda u, v: u * v, basis, coefficient)


def elasticity(basis: Any, coefficient: Any) -> tuple[Any, Any]:
    """∫ c div u div v and ∫ c dev ε(u) : dev ε(v), with the components of a node side by side.

    Both are sums of the scalar forms ∫ c ∂_i v ∂_j u, which is far quicker than a vector basis.
    """
    axes = range(basis.mesh.dim())
    pairs: dict[tuple[int, int], Any] = {}
    for i, j in product(axes, repeat=2):
        pairs[i, j] = (
            pairs[j, i].T
            if j < i
            else _assemble(lambda u, v, i=i, j=j: v.grad[i] * u.grad[j], basis, coefficient)
        )
    laplacian = sum(pairs[i, i] for i in axes)
    volumetric = [[pairs[i, j] for j in axes] for i in axes]
    deviatoric = [
        [
            (pairs[j, i] + laplacian if i == j else pairs[j, i]) / 2 - pairs[i, j] / len(axes)
            for j in axes
        ]
        for i in axes
    ]
    return interleaved(volumetric), interleaved(deviatoric)


def slopes(field: Any, basis: Any, count: int) -> Any:
    """A field's gradient; and if the `count` has room for it, its value over the radius, as the hoop's stretch."""
    if count == len(field.grad):
        return field.grad
    return np.concatenate(
        [field.grad, [np.asarray(field) / np.asarray(basis.global_coordinates())[0]]]
    )


def general(basis: Any, tensor: Any) -> Any:
    """∫ ∂ₐvᵢ Cᵢₐⱼᵦ ∂ᵦuⱼ, for a symmetric C of shape (1 or points, components, slopes, components, slopes)."""
    _, width, count = tensor.shape[:3]
    tensor = tensor.reshape(*(basis.dx.shape if len(tensor) > 1 else (1, 1)), *tensor.shape[1:])
    blocks: dict[tuple[int, int], Any] = {}
    for i, j in product(range(width), repeat=2):
        own = np.ascontiguousarray(tensor[:, :, i, :, j].transpose(2, 3, 0, 1))

        def integrand(u: Any, v: Any, own: Any = own) -> Any:
            return dot(
                slopes(v, basis, count), np.einsum("ab...,b...->a...", own, slopes(u, basis, count))
            )

        blocks[i, j] = blocks[j, i].T if j < i else _assemble(integrand, basis, 1)
    return interleaved([[blocks[i, j] for j in range(width)] for i in range(width)])


class UniformMaterialForm:
    """`general` for many uniform materials: each is a mixture of the same few forms ∫ ∂ₐv ∂ᵦu."""

    def __init__(self, basis: Any, count: int) -> None:
        def pair(a: int, b: int) -> Any:
            return _assemble(
                lambda u, v: slopes(v, basis, count)[a] * slopes(u, basis, count)[b], basis, 1
            )

        upper = {(a, b): pair(a, b) for a in range(count) for b in range(a, count)}
        pairs = [
            upper[a, b] if a <= b else upper[b, a].T.tocsr()
            for a, b in product(range(count), repeat=2)
        ]
        self._pattern = sum(map(abs, pairs[1:]), abs(pairs[0])).sorted_indices()
        self._entries = np.column_stack([own[self._pattern.tocoo().coords] for own in pairs])

    def __call__(self, tensor: Any) -> Any:
        pattern, width = self._pattern, len(tensor)
        blocks = self._entries @ tensor.transpose(1, 3, 0, 2).reshape(-1, width**2)
        entries = blocks.reshape(-1, width, width), pattern.indices, pattern.indptr
        return sparse.bsr_array(entries, (width * pattern.shape[0],) * 2).tocsr()


def divergence(basis: Any, flux: Any) -> Any:
    """∫ fluxᵢₐ ∂ₐvᵢ, for a flux of shape (points, components, slopes)."""
    rows = flux.transpose(1, 2, 0).reshape(*flux.shape[1:], *basis.dx.shape)
    forms = (
        skfem.LinearForm(lambda v, _, row=row: dot(row, slopes(v, basis, len(row)))) for row in rows
    )
    return np.column_stack([form.assemble(basis) for form in forms]).ravel()


def gradient(basis: Any, u: Any, width: int, count: int) -> Any:
    """Shape: (points, components, slopes)."""
    found = np.array(
        [slopes(basis.interpolate(own), basis, count) for own in u.reshape(-1, width).T]
    )
    return found.reshape(width, count, -1).transpose(2, 0, 1)


def interleaved(blocks: list[list[Any]]) -> Any:
    """From a matrix for each pair of components."""
    stacked = sparse.block_array([[block.tocsr() for block in row] for row in blocks], format="csr")
    order = np.arange(stacked.shape[0]).reshape(len(blocks), -1).T.ravel()
    return stacked[order][:, order]
