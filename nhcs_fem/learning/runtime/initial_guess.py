"""The classical approximations from which the paper's learned iteration starts.

"The paper" is Puthli, Goswami and Chakraborty, *Neural Hodge Corrective Solvers*.
"""

import numpy as np

from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.discrete.operator import Operator
from nhcs_fem.discrete.problem_data import ProblemData
from nhcs_fem.linalg.batches import join_columns, plan_batches
from nhcs_fem.utils.arrays import FloatArray

# Supports that span less than this fraction of the body along an axis do not stretch it that way.
MIN_SUPPORT_SPAN = 1e-6


class JacobiStencil:
    """The stiffness matrix A of linear elements, as Jacobi's method uses it on a batch of queries.

    Attributes
    ----------
    inverse_diagonal : (degrees of freedom, batch)
        The inverse of A's diagonal. It is zero at the fixed degrees of freedom, which never move.
    """

    def __init__(self, operator: Operator, data: ProblemData) -> None:
        self._simd_batches = []
        diagonals = []
        for columns, padded_columns in plan_batches(len(data), operator.is_affine):
            batch = data[padded_columns]
            self._simd_batches.append((operator.equations(batch), padded_columns, len(columns)))
            diagonals.append(operator.diagonal(batch)[:, : len(columns)])
        is_free = operator.discretisation.free_dofs[:, None]
        self.inverse_diagonal = is_free / join_columns(diagonals)

    def defect(self, u: FloatArray) -> FloatArray:
        """Return f − A u. Shape: (degrees of freedom, batch)."""
        residuals = [
            equations.residual(u.take(padded_columns, axis=1))[:, :query_count]
            for equations, padded_columns, query_count in self._simd_batches
        ]
        return -join_columns(residuals)


def uniaxial_field(discretisation: Discretisation, data: ProblemData) -> FloatArray:
    """Return the displacement of a uniform uniaxial stress, with the Dirichlet values imposed.

    The body is stretched along the axis that the Dirichlet values stretch most. It contracts
    sideways about its centre line. The shape is (degrees of freedom, batch).
    """
    dimension = discretisation.dofs_per_node
    coordinates = discretisation.mesh.coordinates
    positions = coordinates - (coordinates.min(axis=0) + coordinates.max(axis=0)) / 2

    # Along each axis, fit the line u = offset + strain * x to the Dirichlet values.
    offsets = np.zeros((dimension, len(data)))
    strains = np.zeros((dimension, len(data)))
    fixed_vertices, fixed_axes = np.divmod(discretisation.fixed_dofs, dimension)
    for axis in range(dimension):
        is_along_axis = fixed_axes == axis
        support_positions = positions[fixed_vertices[is_along_axis], axis]
        if np.ptp(support_positions) > MIN_SUPPORT_SPAN * np.ptp(positions[:, axis]):
            offsets[axis], strains[axis] = np.polynomial.polynomial.polyfit(
                support_positions, data.dirichlet_values[is_along_axis], deg=1
            )

    is_axial = np.abs(strains).argmax(axis=0) == np.arange(dimension)[:, None]
    axial_strain = np.where(is_axial, strains, 0).sum(axis=0)
    bulk_modulus, twice_shear_modulus = data.material.mean(axis=0)
    lame = bulk_modulus - twice_shear_modulus / dimension
    lateral_strain = -lame / ((dimension - 1) * lame + twice_shear_modulus) * axial_strain

    uniform_strain = np.where(is_axial, strains, lateral_strain)
    u = np.where(is_axial, offsets, 0) + positions[:, :, None] * uniform_strain
    u = u.reshape(discretisation.dof_count, -1)
    u[discretisation.fixed_dofs] = data.dirichlet_values
    return np.asarray(u)
