"""Hyperelastic solids for large deflection: the St Venant–Kirchhoff and the neo-Hookean law.

    F = I + grad u      the deformation gradient, with J = det F
    C = Fᵀ F            the right Cauchy–Green tensor
    E = ½ (C − I)       the Green–Lagrange strain
    S = ∂W/∂E           the second Piola–Kirchhoff stress, for an energy density W

    stvk          W = μ E : E + ½ λ (tr E)²             S = λ tr(E) I + 2μ E
    neo-hookean   W = μ (tr E − ln J) + ½ λ (ln J)²     S = λ ln(J) C⁻¹ + μ (I − C⁻¹)

Both are Hooke's law at small strain. In plane stress, the thickness changes so that S_33 = 0.
Tensors are n x n, where n is the law's `strain_dimension`. The kernels store them row by row.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nhcs_fem.physics.elasticity import LinearElastic
from nhcs_fem.physics.law import MaterialField
from nhcs_fem.physics.solid import TENSOR_COLUMNS, TENSOR_ROWS
from nhcs_fem.utils.arrays import FloatArray
from nhcs_fem.utils.compiled import (
    StaticSize,
    inline_kernel,
    kernel,
    pointer,
    run_threaded,
    stack_array,
    static_size,
)

# The values of the case file's key `law`.
SOLID_LAW_NAMES = ("linear", "stvk", "neo-hookean")

# A strain that was smoothed to the nodes may belong to no real deformation. Its J² is taken to be
# at least this, so that J and its logarithm exist.
MIN_VOLUME_RATIO_SQUARED = 1e-12
# Newton's method for the thickness of a sheet stops at this relative step. It converges
# quadratically, so the error is then round-off.
THICKNESS_TOLERANCE = 1e-9
# This only bounds that loop, in case it does not converge.
MAX_THICKNESS_ITERATIONS = 50

# For each entry of a symmetric 3 x 3 matrix, its index in the order XX YY ZZ XY YZ XZ.
_COMPONENT_OF_ENTRY = np.array([[0, 3, 5], [3, 1, 4], [5, 4, 2]])


class MaterialResponse(NamedTuple):
    """The state of a hyperelastic material at some points.

    Attributes
    ----------
    stress : (points, n, n)
        The second Piola–Kirchhoff stress S.
    tangent : (points, n², n²)
        ∂S/∂E. It has no rows unless it was asked for.
    energy : (points,)
        The energy density W.
    volume_ratio : (points,)
        J, including any change of thickness.
    thickness_stretch_squared : (points,)
        C_33 in plane stress, and otherwise 1.
    out_of_plane_stress : (points,)
        S_33 of a flat mesh. It has no meaning if n = 3.
    """

    stress: FloatArray
    tangent: FloatArray
    energy: FloatArray
    volume_ratio: FloatArray
    thickness_stretch_squared: FloatArray
    out_of_plane_stress: FloatArray


@dataclass(frozen=True, eq=False)
class Hyperelastic(LinearElastic):
    """An isotropic hyperelastic law, S = ∂W/∂E, with one of the module's two energies W.

    A material is the row (κ, 2μ) of the bulk modulus and twice the shear modulus, as for the linear
    law that this one reduces to at small strain. Its derived fields take E in place of grad u. A
    pressure is a follower load, so it is not part of the `boundary_load`.

    Attributes
    ----------
    kind
        "stvk" or "neo-hookean".
    """

    kind: str = "stvk"

    is_hyperelastic = True

    def response(
        self, strain: FloatArray, material: FloatArray, with_tangent: bool = False
    ) -> MaterialResponse:
        """Evaluate the law at some points.

        Parameters
        ----------
        strain : (points, n, n)
            The Green–Lagrange strain E.
        material : (points, 2)
            Each point's κ and 2μ.
        with_tangent
            Whether to compute ∂S/∂E too.
        """
        point_count = len(strain)
        entry_count = self.strain_dimension**2
        stress = np.empty(strain.shape)
        tangents = np.empty((point_count if with_tangent else 0, entry_count, entry_count))
        scalars = np.empty((4, point_count))
        is_neo_hookean = self.kind != "stvk"
        is_plane_stress = self.plane == "stress"
        run_threaded(
            _evaluate_response,
            point_count,
            20 * strain.size + 2 * tangents.size,
            np.ascontiguousarray(strain),
            np.ascontiguousarray(material),
            is_neo_hookean,
            is_plane_stress,
            stress,
            tangents,
            scalars,
            static_size(self.strain_dimension),
        )
        return MaterialResponse(stress, tangents, *scalars)

    def green_strain(self, gradient: FloatArray) -> FloatArray:
        """Compute E from grad u, and give it the shape of grad u."""
        strain, _ = green_strain_and_jacobian(self.to_square_tensor(gradient))
        return self.from_square_tensor(strain)

    def rotate_stress(self, stress: FloatArray, gradient: FloatArray) -> FloatArray:
        """Turn the unrotated stress of `derived_field` into the Cauchy stress, R σ Rᵀ.

        R is the rotation in the polar decomposition F = R U.

        Parameters
        ----------
        stress : (nodes, 6)
        gradient : (nodes, components, axes)
            Grad u at the same nodes.
        """
        identity = np.eye(self.dofs_per_node)
        left, _, right = np.linalg.svd(identity + gradient[..., : self.dofs_per_node])
        rotation = np.eye(3) + self.frame.T @ (left @ right - identity) @ self.frame
        rotated = rotation @ stress[:, _COMPONENT_OF_ENTRY] @ rotation.swapaxes(1, 2)
        return rotated[:, TENSOR_ROWS, TENSOR_COLUMNS]

    def _tensor_components(
        self, gradient: FloatArray, material: MaterialField, *, is_strain: bool
    ) -> FloatArray:
        """Compute E, or the Cauchy stress before its rotation. `gradient` holds E.

        In an isotropic solid that stress is C S / J.
        """
        n = self.strain_dimension
        points_shape = gradient.shape[:2]
        material_index = material.material_index.reshape(len(gradient), -1)
        material_of_point = np.broadcast_to(material_index, points_shape).ravel()
        square = self.to_square_tensor(gradient)
        strain = (square + square.swapaxes(2, 3)).reshape(-1, n, n) / 2
        response = self.response(strain, material.coefficients[material_of_point])

        # If n = 3, the second assignment overwrites the first.
        tensor = np.empty((len(strain), 3, 3))
        if is_strain:
            tensor[:, 2, 2] = (response.thickness_stretch_squared - 1) / 2
            tensor[:, :n, :n] = strain
        else:
            tensor[:, 2, 2] = response.out_of_plane_stress / response.volume_ratio
            tensor[:, :n, :n] = response.stress + 2 * strain @ response.stress
            tensor[:, :n, :n] /= response.volume_ratio[:, None, None]
        count = self.tensor_component_count
        return tensor[:, TENSOR_ROWS[:count], TENSOR_COLUMNS[:count]].reshape(*points_shape, -1)


def green_strain_and_jacobian(
    gradient: FloatArray, start_gradient: FloatArray | None = None
) -> tuple[FloatArray, FloatArray]:
    """Compute E and det F.

    Parameters
    ----------
    gradient : (..., n, n)
        Grad u.
    start_gradient : (..., n, n), optional
        Grad u at the start of a time step, of which `gradient` is then the midpoint.

    Returns
    -------
    strain : (..., n, n)
        E. For a time step, it is the mean of E at the step's two ends.
    jacobian : (...)
        det F. For a time step, it is that at the step's end.
    """
    gradient = np.ascontiguousarray(gradient)
    if start_gradient is None:
        start_gradient = gradient
    strain = np.empty(gradient.shape)
    jacobian = np.empty(gradient.shape[:-2])
    run_threaded(
        _evaluate_green_strain,
        jacobian.size,
        8 * gradient.size,
        gradient.reshape(-1),
        start_gradient.reshape(-1),
        strain.reshape(-1),
        jacobian.reshape(-1),
        static_size(gradient.shape[-1]),
    )
    return strain, jacobian


def push_forward(
    tangent: FloatArray, stress: FloatArray, left: FloatArray, right: FloatArray
) -> None:
    """Turn ∂S/∂E into the tangent of the first Piola–Kirchhoff stress P = F S, in place.

        ∂P_ia/∂F_jb = δ_ij S_ab + F_ik (∂S_ka/∂E_mb) F′_jm

    Parameters
    ----------
    tangent : (points, n², n²)
    stress : (points, n, n)
        S.
    left, right : (points, n, n)
        The displacement gradients F − I and F′ − I. They are equal except in a time step, where F
        is taken at the step's middle and F′ at its end.
    """
    run_threaded(
        _push_forward_tangent,
        len(tangent),
        6 * tangent.size,
        tangent.reshape(-1),
        stress.reshape(-1),
        left.reshape(-1),
        right.reshape(-1),
        static_size(stress.shape[-1]),
    )


@inline_kernel
def _identity_entry(flat_index: int, n: int) -> float:
    """Return an entry of the flattened n x n identity matrix."""
    return 1.0 if flat_index % (n + 1) == 0 else 0.0


@inline_kernel
def _adjugate(matrix: FloatArray, adjugate: FloatArray, dimension: StaticSize) -> float:
    """Fill in the adjugate of a flattened 2 x 2 or 3 x 3 matrix, and return its determinant."""
    if len(dimension) == 2:
        adjugate[0] = matrix[3]
        adjugate[1] = -matrix[1]
        adjugate[2] = -matrix[2]
        adjugate[3] = matrix[0]
        return matrix[0] * matrix[3] - matrix[1] * matrix[2]
    for i in range(3):
        for j in range(3):
            # The cofactor of (i, j) comes from the next two rows and columns, taken cyclically.
            row1 = (i + 1) % 3 * 3
            row2 = (i + 2) % 3 * 3
            column1 = (j + 1) % 3
            column2 = (j + 2) % 3
            adjugate[j * 3 + i] = (
                matrix[row1 + column1] * matrix[row2 + column2]
                - matrix[row1 + column2] * matrix[row2 + column1]
            )
    return matrix[0] * adjugate[0] + matrix[1] * adjugate[3] + matrix[2] * adjugate[6]


@kernel
def _evaluate_green_strain(
    start: int,
    stop: int,
    gradient: FloatArray,
    start_gradient: FloatArray,
    strain: FloatArray,
    jacobian: FloatArray,
    dimension: StaticSize,
) -> None:
    """Fill in `strain` and `jacobian` for a range of points.

    If grad u is H − D at a step's start and H + D at its end, the mean E is ½ (H + Hᵀ + HᵀH + DᵀD).
    """
    n = len(dimension)
    grad = pointer(gradient)
    start_grad = pointer(start_gradient)
    out = pointer(strain)
    end_deformation = stack_array(strain, dimension, dimension)
    half_step = stack_array(strain, dimension, dimension)
    unused_adjugate = stack_array(strain, dimension, dimension)
    for point in range(start, stop):
        offset = point * n * n
        for i in range(n * n):
            half_step[i] = grad[offset + i] - start_grad[offset + i]
            end_deformation[i] = grad[offset + i] + half_step[i] + _identity_entry(i, n)
        jacobian[point] = _adjugate(end_deformation, unused_adjugate, dimension)
        for a in range(n):
            for b in range(n):
                twice_strain = grad[offset + a * n + b] + grad[offset + b * n + a]
                for i in range(n):
                    twice_strain += (
                        grad[offset + i * n + a] * grad[offset + i * n + b]
                        + half_step[i * n + a] * half_step[i * n + b]
                    )
                out[offset + a * n + b] = twice_strain / 2


@inline_kernel
def _solve_thickness(log_area: float, lame: float, shear: float) -> float:
    """Find s = ln C_33 of a neo-Hookean sheet, by Newton's method.

    S_33 = 0 means μ (eˢ − 1) + λ (ln A + s / 2) = 0, where A is the deformed area divided by the
    undeformed one.
    """
    s = -lame * log_area / (shear + lame / 2)
    for _ in range(MAX_THICKNESS_ITERATIONS):
        step = (shear * np.expm1(s) + lame * (log_area + s / 2)) / (shear * np.exp(s) + lame / 2)
        s -= step
        if abs(step) <= THICKNESS_TOLERANCE * abs(s):
            break
    return s


@kernel
def _evaluate_response(
    start: int,
    stop: int,
    strain: FloatArray,
    material: FloatArray,
    is_neo_hookean: bool,
    is_plane_stress: bool,
    stress: FloatArray,
    tangent: FloatArray,
    scalars: FloatArray,
    dimension: StaticSize,
) -> None:
    """Fill in the arrays of a `MaterialResponse` for a range of points.

    The rows of `scalars` are the energy, the volume ratio, C_33 and S_33. Both laws have the form

        S = λ θ V + 2μ V E,    ∂S_ij/∂E_km = a V_ij V_km + b (V_ik V_jm + V_im V_jk).

    For St Venant–Kirchhoff, V = I and the dilatation θ is tr E. For neo-Hooke, V = C⁻¹ and
    θ = ln J.
    """
    n = len(dimension)
    e = pointer(strain)
    stress_out = pointer(stress)
    tangent_out = pointer(tangent)
    work = stack_array(strain, dimension, dimension)  # holds 2 E, and then C
    v = stack_array(strain, dimension, dimension)
    for point in range(start, stop):
        offset = point * n * n
        shear = material[point, 1] / 2
        lame = material[point, 0] - 2 * shear / n
        trace = 0.0
        squared_norm = 0.0
        for i in range(n * n):
            work[i] = 2 * e[offset + i]
            trace += e[offset + i] * _identity_entry(i, n)
            squared_norm += e[offset + i] ** 2

        # This is det C − 1 from the invariants of E, so that a small strain keeps its digits.
        det_growth = 2 * trace + _adjugate(work, v, dimension)
        if n == 3:
            det_growth += 2 * (trace * trace - squared_norm)
        det_growth = max(det_growth, MIN_VOLUME_RATIO_SQUARED - 1)

        if is_neo_hookean:
            for i in range(n):
                work[i * (n + 1)] += 1
            _adjugate(work, v, dimension)
            for i in range(n * n):
                v[i] /= 1 + det_growth
            dilatation = np.log1p(det_growth) / 2
            log_c33 = 0.0
            a = lame
            if is_plane_stress:
                lame *= 2 * shear / (2 * shear - lame)  # the 3D λ, from that of plane stress
                log_c33 = _solve_thickness(dilatation, lame, shear)
                dilatation = dilatation + log_c33 / 2
                a = lame / (1 + lame / (2 * shear * np.exp(log_c33)))
            b = shear - lame * dilatation
            c33 = np.exp(log_c33)
            energy = shear * (trace + np.expm1(log_c33) / 2 - dilatation) + lame * dilatation**2 / 2
        else:
            for i in range(n * n):
                v[i] = _identity_entry(i, n)
            dilatation = trace
            a = lame
            b = shear
            c33 = 1 - lame * trace / shear if is_plane_stress else 1.0
            energy = shear * squared_norm + lame * trace**2 / 2

        scalars[0, point] = energy
        scalars[1, point] = np.sqrt((1 + det_growth) * max(c33, MIN_VOLUME_RATIO_SQUARED))
        scalars[2, point] = c33
        scalars[3, point] = 0.0 if is_plane_stress else lame * dilatation
        for i in range(n):
            for j in range(n):
                entry = lame * dilatation * v[i * n + j]
                for k in range(n):
                    entry += 2 * shear * v[i * n + k] * e[offset + k * n + j]
                stress_out[offset + i * n + j] = entry
        if len(tangent):
            for i in range(n):
                for j in range(n):
                    row = (offset + i * n + j) * n * n
                    for k in range(n):
                        for m in range(n):
                            crossed = v[i * n + k] * v[j * n + m] + v[i * n + m] * v[j * n + k]
                            entry = a * v[i * n + j] * v[k * n + m] + b * crossed
                            tangent_out[row + k * n + m] = entry


@kernel
def _push_forward_tangent(
    start: int,
    stop: int,
    tangent: FloatArray,
    stress: FloatArray,
    left_gradient: FloatArray,
    right_gradient: FloatArray,
    dimension: StaticSize,
) -> None:
    """Apply `push_forward` to a range of points: first F from the left, and then F′."""
    n = len(dimension)
    entry_count = n * n
    tangents = pointer(tangent)
    stresses = pointer(stress)
    left = pointer(left_gradient)
    right = pointer(right_gradient)
    left_product = stack_array(tangent, dimension, dimension, dimension, dimension)
    slab = n * entry_count  # the entries of a tangent that share their first index
    for point in range(start, stop):
        offset = point * entry_count
        tangent_offset = offset * entry_count
        for i in range(n):
            for rest in range(slab):
                entry = tangents[tangent_offset + i * slab + rest]
                for k in range(n):
                    entry += left[offset + i * n + k] * tangents[tangent_offset + k * slab + rest]
                left_product[i * slab + rest] = entry
        for i in range(n):
            for a in range(n):
                row = (i * n + a) * entry_count
                for j in range(n):
                    for b in range(n):
                        entry = left_product[row + j * n + b]
                        if i == j:
                            entry += stresses[offset + a * n + b]
                        for m in range(n):
                            entry += right[offset + j * n + m] * left_product[row + m * n + b]
                        tangents[tangent_offset + row + j * n + b] = entry
