"""Large deflection: St Venant–Kirchhoff and neo-Hookean solids, as functions of Green's strain E.

    stvk          W = μ E : E + ½ λ (tr E)²
    neo-hookean   W = μ (tr E − ln J) + ½ λ (ln J)²

Both are Hooke's law at small strain. In plane stress, the thickness changes so that nothing acts across it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nhcs_fem.physics.elasticity import TENSOR_COLUMNS, TENSOR_ROWS, LinearElastic
from nhcs_fem.physics.law import MaterialField, TableValues
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.compiled import (
    StaticSize,
    inline_kernel,
    kernel,
    pointer,
    run_threaded,
    stack_array,
    static_size,
)

SOLID_LAW_NAMES = ("linear", "stvk", "neo-hookean")
CRUSHED = 1e-12  # the least J² that a recovered strain is taken to have
_SYMMETRIC = np.array([[0, 3, 5], [3, 1, 4], [5, 4, 2]])  # from VTK's six components


class MaterialResponse(NamedTuple):
    """At some points."""

    stress: Array  # (points, axes, axes) the second Piola–Kirchhoff stress S
    tangent: Array  # (points, axes², axes²) ∂S/∂E, if it was asked for
    energy: Array
    volume_ratio: Array  # J
    thickness_stretch_squared: Array  # C₃₃, the square of a flat mesh's stretch in thickness
    out_of_plane_stress: Array  # S₃₃


@dataclass(frozen=True, eq=False)
class Hyperelastic(LinearElastic):
    """Its derived fields take E in place of grad u. A pressure follows the surface, so it is no fixed load."""

    kind: str = "stvk"

    is_hyperelastic = True

    def _pressure(self, data: TableValues) -> list[Array]:
        return []

    def response(self, strain: Array, moduli: Array, tangent: bool = False) -> MaterialResponse:
        """For E (points, axes, axes), with each point's moduli (points, 2)."""
        count, entries = len(strain), self.strain_dimension**2
        stress, slopes = np.empty(strain.shape), np.empty((count * tangent, entries, entries))
        scalars, flags = np.empty((4, count)), (self.kind != "stvk", self.plane == "stress")
        arguments = (
            np.ascontiguousarray(strain),
            np.ascontiguousarray(moduli),
            flags,
            stress,
            slopes,
            scalars,
        )
        run_threaded(
            _respond,
            count,
            20 * strain.size + 2 * slopes.size,
            *arguments,
            static_size(self.strain_dimension),
        )
        return MaterialResponse(stress, slopes, *scalars)

    def _tensor(self, name: str, gradient: Array, moduli: MaterialField) -> Array:
        """E; or Cauchy's stress before its rotation, which in an isotropic solid is C S / J."""
        d, zones = (
            self.strain_dimension,
            np.broadcast_to(moduli.material_index.reshape(len(gradient), -1), gradient.shape[:2]),
        )
        gradient, count = self.to_square_tensor(gradient), 2 * self.dofs_per_node
        strain = (gradient + gradient.swapaxes(2, 3)).reshape(-1, d, d) / 2
        found, whole = (
            self.response(strain, moduli.coefficients[zones.ravel()]),
            np.empty((len(strain), 3, 3)),
        )
        if name == "strain":
            whole[:, 2, 2], whole[:, :d, :d] = (found.thickness_stretch_squared - 1) / 2, strain
        else:
            whole[:, 2, 2] = found.out_of_plane_stress / found.volume_ratio
            whole[:, :d, :d] = (found.stress + 2 * strain @ found.stress) / found.volume_ratio[
                :, None, None
            ]
        return whole[:, TENSOR_ROWS[:count], TENSOR_COLUMNS[:count]].reshape(
            *gradient.shape[:2], -1
        )

    def green_strain(self, gradient: Array) -> Array:
        """E, shaped as grad u."""
        return self.from_square_tensor(
            green_strain_and_jacobian(self.to_square_tensor(gradient))[0]
        )

    def rotate_stress(self, stress: Array, gradient: Array) -> Array:
        """Six components at each node, rotated as the body is by grad u there."""
        left, _, right = np.linalg.svd(
            np.eye(self.dofs_per_node) + gradient[..., : self.dofs_per_node]
        )
        rotation = (
            np.eye(3) + self.frame.T @ (left @ right - np.eye(self.dofs_per_node)) @ self.frame
        )
        return np.asarray(
            (rotation @ stress[:, _SYMMETRIC] @ rotation.swapaxes(1, 2))[
                :, TENSOR_ROWS, TENSOR_COLUMNS
            ]
        )


def green_strain_and_jacobian(
    gradient: Array, start_gradient: Array | None = None
) -> tuple[Array, Array]:
    """E and det F, for grad u (..., axes, axes).

    With grad u `before` a step whose middle this is, they are the mean E of the step's two ends, and its last det F.
    """
    gradient, axes = np.ascontiguousarray(gradient), gradient.shape[-1]
    strain, volumes = np.empty(gradient.shape), np.empty(gradient.shape[:-2])
    arrays = (
        array.reshape(-1)
        for array in (
            gradient,
            gradient if start_gradient is None else start_gradient,
            strain,
            volumes,
        )
    )
    run_threaded(_green, volumes.size, 8 * gradient.size, *arrays, static_size(axes))
    return strain, volumes


@inline_kernel
def _adjugate(matrix: Array, result: Array, axes: StaticSize) -> float:
    """In a kernel: fill in the adjugate, and return the determinant."""
    if len(axes) == 2:
        result[0], result[1], result[2], result[3] = matrix[3], -matrix[1], -matrix[2], matrix[0]
        return matrix[0] * matrix[3] - matrix[1] * matrix[2]
    for i in range(3):
        for j in range(3):
            a, b, c, e = (i + 1) % 3 * 3, (i + 2) % 3 * 3, (j + 1) % 3, (j + 2) % 3
            result[j * 3 + i] = matrix[a + c] * matrix[b + e] - matrix[a + e] * matrix[b + c]
    return matrix[0] * result[0] + matrix[1] * result[3] + matrix[2] * result[6]


@kernel
def _green(
    start: int,
    stop: int,
    gradient: Array,
    before: Array,
    strain: Array,
    volumes: Array,
    axes: StaticSize,
) -> None:
    d, h, old, out = len(axes), pointer(gradient), pointer(before), pointer(strain)
    last, change, unused = (
        stack_array(strain, axes, axes),
        stack_array(strain, axes, axes),
        stack_array(strain, axes, axes),
    )
    for point in range(start, stop):
        at = point * d * d
        for i in range(d * d):
            change[i] = h[at + i] - old[at + i]
            last[i] = h[at + i] + change[i] + (i % (d + 1) == 0)
        volumes[point] = _adjugate(last, unused, axes)
        for a in range(d):
            for b in range(d):
                total = h[at + a * d + b] + h[at + b * d + a]
                for i in range(d):
                    total += (
                        h[at + i * d + a] * h[at + i * d + b]
                        + change[i * d + a] * change[i * d + b]
                    )
                out[at + a * d + b] = total / 2


@inline_kernel
def _thinning(log_area: float, lame: float, shear: float) -> float:
    """In a kernel: ln C₃₃ of a neo-Hookean sheet, by Newton's method."""
    s = -lame * log_area / (shear + lame / 2)
    for _ in range(50):
        step = (shear * np.expm1(s) + lame * (log_area + s / 2)) / (shear * np.exp(s) + lame / 2)
        s -= step
        if abs(step) <= 1e-9 * abs(s):
            break
    return s


@kernel
def _respond(
    start: int,
    stop: int,
    strain: Array,
    moduli: Array,
    flags: tuple[bool, bool],
    stress: Array,
    tangent: Array,
    scalars: Array,
    axes: StaticSize,
) -> None:
    """Both laws have ∂S/∂E = a V ⊗ V + b (V ⊙ V), where V is C⁻¹ or the identity."""
    d, (neo, thin), given, out, slope = (
        len(axes),
        flags,
        pointer(strain),
        pointer(stress),
        pointer(tangent),
    )
    twice, v = stack_array(strain, axes, axes), stack_array(strain, axes, axes)
    for point in range(start, stop):
        at, shear = point * d * d, moduli[point, 1] / 2
        lame, trace, square = moduli[point, 0] - 2 * shear / d, 0.0, 0.0
        for i in range(d * d):
            twice[i] = 2 * given[at + i]
            trace += given[at + i] * (i % (d + 1) == 0)
            square += given[at + i] ** 2
        # det C − 1, from the invariants, so that a small strain keeps its digits.
        growth = 2 * trace + _adjugate(twice, v, axes) + (d == 3) * 2 * (trace * trace - square)
        growth = max(growth, CRUSHED - 1)
        if neo:
            for i in range(d):
                twice[i * (d + 1)] += 1
            _adjugate(twice, v, axes)
            for i in range(d * d):
                v[i] /= 1 + growth
            swelling, s, a = np.log1p(growth) / 2, 0.0, lame
            if thin:
                lame *= 2 * shear / (2 * shear - lame)  # the solid's own, from the sheet's
                s = _thinning(swelling, lame, shear)
                swelling, a = swelling + s / 2, lame / (1 + lame / (2 * shear * np.exp(s)))
            across, b = np.exp(s), shear - lame * swelling
            energy = shear * (trace + np.expm1(s) / 2 - swelling) + lame * swelling**2 / 2
        else:
            for i in range(d * d):
                v[i] = i % (d + 1) == 0
            swelling, a, b, across = trace, lame, shear, 1 - thin * lame * trace / shear
            energy = shear * square + lame * trace**2 / 2
        scalars[0, point], scalars[1, point] = energy, np.sqrt((1 + growth) * max(across, CRUSHED))
        scalars[2, point], scalars[3, point] = across, 0.0 if thin else lame * swelling
        for i in range(d):
            for j in range(d):
                total = lame * swelling * v[i * d + j]
                for k in range(d):
                    total += 2 * shear * v[i * d + k] * given[at + k * d + j]
                out[at + i * d + j] = total
        if len(tangent):
            for i in range(d):
                for j in range(d):
                    for k in range(d):
                        for m in range(d):
                            crossed = v[i * d + k] * v[j * d + m] + v[i * d + m] * v[j * d + k]
                            slope[(at + i * d + j) * d * d + k * d + m] = (
                                a * v[i * d + j] * v[k * d + m] + b * crossed
                            )


def push_forward(tangent: Array, stress: Array, left: Array, right: Array) -> None:
    """Turn ∂S/∂E into ∂P/∂F = I ⊗ S + F (∂S/∂E) F′, in place. `left` and `right` are the grad u of F and F′."""
    arrays = (array.reshape(-1) for array in (tangent, stress, left, right))
    run_threaded(_push, len(tangent), 6 * tangent.size, *arrays, static_size(stress.shape[-1]))


@kernel
def _push(
    start: int,
    stop: int,
    tangent: Array,
    stress: Array,
    left: Array,
    right: Array,
    axes: StaticSize,
) -> None:
    d, n, c, s, f, g = (
        len(axes),
        len(axes) ** 2,
        pointer(tangent),
        pointer(stress),
        pointer(left),
        pointer(right),
    )
    half = stack_array(tangent, axes, axes, axes, axes)
    for point in range(start, stop):
        at = point * n
        for i in range(d):
            for rest in range(d * n):
                total = c[at * n + i * d * n + rest]
                for k in range(d):
                    total += f[at + i * d + k] * c[at * n + k * d * n + rest]
                half[i * d * n + rest] = total
        for i in range(d):
            for a in range(d):
                row = (i * d + a) * n
                for j in range(d):
                    for b in range(d):
                        total = half[row + j * d + b] + (i == j) * s[at + a * d + b]
                        for m in range(d):
                            total += g[at + j * d + m] * half[row + m * d + b]
                        c[at * n + row + j * d + b] = total
