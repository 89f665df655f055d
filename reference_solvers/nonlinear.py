"""Nonlinear forces and their tangents. A solid's tangent is the complex-step derivative of its stress."""

from itertools import product
from typing import Any

import numpy as np
import skfem
from numpy.typing import NDArray
from scipy import sparse
from skfem.helpers import dot, grad

from reference_solvers.forms import diffusion, interleaved
from reference_solvers.quadratic import Patch

Array = NDArray[Any]
STEP = 1e-30


def _divergence(basis: Any, flux: Array) -> Array:
    return np.asarray(skfem.LinearForm(lambda v, _: dot(flux, grad(v))).assemble(basis))


def conduction(basis: Any, u: Array, conductivity: Array) -> Array:
    """∫ k ∇u · ∇v, with k at each quadrature point."""
    return _divergence(basis, conductivity.reshape(basis.dx.shape) * basis.interpolate(u).grad)


def conduction_tangent(basis: Any, u: Array, conductivity: Array, slope: Array) -> Any:
    drift = slope.reshape(basis.dx.shape) * basis.interpolate(u).grad
    carried = skfem.BilinearForm(lambda w, v, _: w * dot(drift, grad(v))).assemble(basis)
    return diffusion(basis, conductivity)[0] + sparse.csr_array(carried)


class Hyperelastic:
    """`kind` is "stvk" or "neo-hookean". A `thin` sheet is in plane stress. Its constants are a solid's own."""

    def __init__(self, basis: Any, kind: str, thin: bool, young: Array, poisson: Array, thickness: Array) -> None:
        self._basis, self._kind, self._thin, self._axes = basis, kind, thin, basis.mesh.dim()
        self._mu = (thickness * young / (2 + 2 * poisson)).reshape(-1, 1, 1)
        self._lame = 2 * self._mu * (poisson / (1 - 2 * poisson)).reshape(-1, 1, 1)

    def _deformation(self, u: Array) -> Array:
        """F at each point."""
        gradients = np.array([self._basis.interpolate(own).grad for own in u.reshape(-1, self._axes).T])
        return np.asarray(np.eye(self._axes) + gradients.reshape(self._axes, self._axes, -1).transpose(2, 0, 1))

    def _stress(self, f: Array) -> Array:
        """The first Piola–Kirchhoff stress."""
        mu, lame, unit = self._mu, self._lame, np.eye(self._axes)
        if self._kind == "stvk":
            strain = (f.swapaxes(1, 2) @ f - unit) / 2
            trace = np.einsum("nii->n", strain)[:, None, None] * (2 * mu / (lame + 2 * mu) if self._thin else 1)
            return np.asarray(f @ (lame * trace * unit + 2 * mu * strain))
        volume, inverse = np.linalg.det(f)[:, None, None], np.linalg.inv(f).swapaxes(1, 2)
        if self._thin:
            across = volume ** (-lame / (lame + 2 * mu))
            for _ in range(8):
                across = across - (mu * (across**2 - 1) + lame * np.log(volume * across)) / (
                    2 * mu * across + lame / across
                )
            volume = volume * across
        return np.asarray(mu * (f - inverse) + lame * np.log(volume) * inverse)

    def force(self, u: Array) -> Array:
        stress = self._stress(self._deformation(u)).transpose(1, 2, 0).reshape(self._axes, -1, *self._basis.dx.shape)
        return np.column_stack([_divergence(self._basis, row) for row in stress]).ravel()

    def tangent(self, u: Array) -> Any:
        f, d, shape = self._deformation(u), self._axes, self._basis.dx.shape
        nudges = 1j * STEP * np.eye(d * d).reshape(-1, d, d)
        slopes = np.array([self._stress(f + nudge).imag / STEP for nudge in nudges]).reshape(d, d, *shape, d, d)
        blocks: dict[tuple[int, int], Any] = {}
        for i, j in product(range(d), repeat=2):
            own = np.ascontiguousarray(slopes[j, ..., i, :].transpose(3, 0, 1, 2))
            form = skfem.BilinearForm(lambda w, v, _, own=own: np.einsum("acq,abcq,bcq->cq", grad(v), own, grad(w)))
            blocks[i, j] = blocks[j, i].T if j < i else sparse.csr_array(form.assemble(self._basis))
        return interleaved([[blocks[i, j] for j in range(d)] for i in range(d)])


class Pressed:
    """Facets under a pressure that follows them. `outward` is ±1 at each point: the sign of the patch's normal."""

    def __init__(self, patch: Patch, positions: Array, outward: Array) -> None:
        self._patch, self._positions, self._axes = patch, positions, positions.shape[1]
        spans = [slopes @ positions for slopes in patch.slopes]
        self._spread = patch.values.T @ sparse.diags_array(
            outward * patch.weights / np.linalg.norm(_area(spans), axis=1)
        )

    def _spans(self, u: Array) -> list[Array]:
        return [slopes @ (self._positions + u.reshape(-1, self._axes)) for slopes in self._patch.slopes]

    def force(self, u: Array, pressure: Array) -> Array:
        """As an internal force would be counted."""
        return np.asarray(self._spread @ (pressure[:, None] * _area(self._spans(u)))).ravel()

    def tangent(self, u: Array, pressure: Array) -> Any:
        """The area is linear in each span."""
        spans, axes = self._spans(u), range(self._axes)

        def block(i: int, j: int) -> Any:
            unit = np.broadcast_to(np.eye(self._axes)[j], spans[0].shape)
            areas = (_area([*spans[:k], unit, *spans[k + 1 :]])[:, i] for k in range(len(spans)))
            return self._spread @ sum(
                sparse.diags_array(pressure * a) @ s for a, s in zip(areas, self._patch.slopes, strict=True)
            )

        return interleaved([[block(i, j) for j in axes] for i in axes])


def _area(spans: list[Array]) -> Array:
    return spans[0][:, ::-1] * [1, -1] if len(spans) == 1 else np.cross(spans[0], spans[1])
