"""Nonlinear forces and their tangents. A solid's tangent is the complex-step derivative of its stress."""

from typing import Any

import numpy as np
import skfem
from numpy.typing import NDArray
from scipy import sparse
from skfem.helpers import dot, grad

from reference_solvers.forms import diffusion, divergence, general, gradient, interleaved
from reference_solvers.quadratic import SimplexQuadrature

Array = NDArray[Any]
STEP = 1e-30


def conduction_force(basis: Any, u: Array, conductivity: Array) -> Array:
    """∫ ∇v · k ∇u, with k at each quadrature point: a number, or a matrix."""
    return np.asarray(divergence(basis, _flux(basis, u, conductivity)))


def _flux(basis: Any, u: Array, conductivity: Array) -> Array:
    own = gradient(basis, u, 1, basis.mesh.dim())
    return np.asarray(
        own @ conductivity if conductivity.ndim == 3 else own * conductivity[:, None, None]
    )


def conduction_tangent(basis: Any, u: Array, conductivity: Array, slope: Array) -> Any:
    drift = _flux(basis, u, slope)[:, 0].T.reshape(-1, *basis.dx.shape)
    carried = skfem.BilinearForm(lambda w, v, _: w * dot(drift, grad(v))).assemble(basis)
    own = (
        general(basis, conductivity[:, None, :, None])
        if conductivity.ndim == 3
        else diffusion(basis, conductivity)[0]
    )
    return own + sparse.csr_array(carried)


class HyperelasticRegion:
    """`kind` is "stvk" or "neo-hookean". `plane` may be "stress" or "axisymmetric". Its constants are a solid's own."""

    def __init__(
        self, basis: Any, kind: str, plane: str, young: Array, poisson: Array, thickness: Array
    ) -> None:
        self._basis, self._kind, self._thin, self._axes = (
            basis,
            kind,
            plane == "stress",
            basis.mesh.dim(),
        )
        self._slopes = self._axes + (plane == "axisymmetric")
        self._mu = (thickness * young / (2 + 2 * poisson)).reshape(-1, 1, 1)
        self._lame = 2 * self._mu * (poisson / (1 - 2 * poisson)).reshape(-1, 1, 1)

    def _response(self, given: Array) -> Array:
        """From the displacement's slopes to what works on them. A ring's hoop has a row of F to itself."""
        d, f = self._axes, np.tile(np.eye(self._slopes, dtype=given.dtype), (len(given), 1, 1))
        f[:, :d, :d] += given[..., :d]
        f[:, d:, d:] += given[:, :1, d:]
        stress, found = self._stress(f), np.zeros_like(given)
        found[..., :d], found[:, 0, d:] = stress[:, :d, :d], stress[:, -1, d:]
        return found

    def _stress(self, f: Array) -> Array:
        """The first Piola–Kirchhoff stress."""
        mu, lame, unit = self._mu, self._lame, np.eye(self._slopes)
        if self._kind == "stvk":
            strain = (f.swapaxes(1, 2) @ f - unit) / 2
            trace = np.einsum("nii->n", strain)[:, None, None] * (
                2 * mu / (lame + 2 * mu) if self._thin else 1
            )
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
        return np.asarray(
            divergence(
                self._basis, self._response(gradient(self._basis, u, self._axes, self._slopes))
            )
        )

    def tangent(self, u: Array) -> Any:
        own = gradient(self._basis, u, self._axes, self._slopes)
        nudges = 1j * STEP * np.eye(own[0].size).reshape(-1, *own.shape[1:])
        slopes = np.stack([self._response(own + nudge).imag / STEP for nudge in nudges], axis=-1)
        return general(self._basis, slopes.reshape(*own.shape, *own.shape[1:]))


class FollowerPressure:
    """Facets under a pressure that follows them. `outward` is ±1 at each point: the sign of the patch's normal."""

    def __init__(
        self, quadrature: SimplexQuadrature, positions: Array, outward: Array, is_axisymmetric: bool
    ) -> None:
        radii = quadrature.points[:, 0]
        self._hoop = (
            sparse.diags_array(np.divide(is_axisymmetric, radii, out=0 * radii, where=radii > 0))
            @ quadrature.shape_values
        )
        self._patch, self._positions, self._axes = quadrature, positions, positions.shape[1]
        spans = [slopes @ positions for slopes in quadrature.shape_derivatives]
        self._spread = quadrature.shape_values.T @ sparse.diags_array(
            outward * quadrature.weights / np.linalg.norm(_area(spans), axis=1)
        )

    def _spans(self, u: Array) -> list[Array]:
        return [
            slopes @ (self._positions + u.reshape(-1, self._axes))
            for slopes in self._patch.shape_derivatives
        ]

    def force(self, u: Array, pressure: Array) -> Array:
        """As an internal force would be counted."""
        return np.asarray(
            self._spread @ (self._widened(u, pressure)[:, None] * _area(self._spans(u)))
        ).ravel()

    def _widened(self, u: Array, pressure: Array) -> Array:
        return np.asarray(pressure * (1 + self._hoop @ u[:: self._axes]))

    def tangent(self, u: Array, pressure: Array) -> Any:
        """The area is linear in each span."""
        spans, axes = self._spans(u), range(self._axes)

        def block(i: int, j: int) -> Any:
            unit = np.broadcast_to(np.eye(self._axes)[j], spans[0].shape)
            areas = (_area([*spans[:k], unit, *spans[k + 1 :]])[:, i] for k in range(len(spans)))
            pairs = zip(areas, self._patch.shape_derivatives, strict=True)
            widening = sparse.diags_array((j == 0) * pressure * _area(spans)[:, i]) @ self._hoop
            return self._spread @ sum(
                (sparse.diags_array(self._widened(u, pressure) * a) @ s for a, s in pairs), widening
            )

        return interleaved([[block(i, j) for j in axes] for i in axes])


def _area(spans: list[Array]) -> Array:
    return spans[0][:, ::-1] * [1, -1] if len(spans) == 1 else np.cross(spans[0], spans[1])
