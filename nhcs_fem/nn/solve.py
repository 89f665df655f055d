"""A sparse direct solve of L(u) = f that autograd can pass through, for an operator with no CNN.

The compiled kernels assemble the stiffness matrix K and solve with it, outside autograd. The
gradient then comes from the implicit function theorem. Write r(u, θ) = L(u) − f for weights θ.
The solution keeps r = 0 on the free degrees of freedom, so a change of the weights moves it by

    du = −K⁻¹ (∂r/∂θ) dθ.

The backward pass is therefore one more solve with the same factorisation, the *adjoint* solve.
Autograd supplies ∂r/∂θ from the operator's own definition, so no derivative is written by hand.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.discrete.operator import Operator
from nhcs_fem.learning.runtime.stars import AssembledStars, SuperposedFullStars
from nhcs_fem.linalg.equations import LinearMap
from nhcs_fem.nn.linear_maps import to_numpy
from nhcs_fem.nn.operator import HodgeOperator
from nhcs_fem.nn.stars import FullStars
from nhcs_fem.utils.arrays import FloatArray, SparseMatrix


class Equilibrium(NamedTuple):
    """The solution of L(u) = f, with the batch as the last axis."""

    values: Tensor  # (degrees of freedom, batch)
    reactions: Tensor  # (fixed degrees of freedom, batch)


class _Factorisation(NamedTuple):
    """A stiffness matrix, its inverse on the free degrees of freedom, and its queries."""

    columns: slice
    matrix: SparseMatrix
    inverse: LinearMap


def solve_directly(
    operator: HodgeOperator, guess: FloatArray, shared_columns: Sequence[slice] | None = None
) -> Equilibrium:
    """Solve L(u) = f, differentiably in the weights of the operator's full Hodge stars.

    Parameters
    ----------
    operator
        The operator, which has no corrector.
    guess : (degrees of freedom, batch)
        Any field that satisfies the constraints. On a large mesh the solve is iterative, and its
        error is relative to that of the guess.
    shared_columns
        The runs of queries that have the same stiffness matrix. By default each has its own.
    """
    if shared_columns is None:
        shared_columns = [slice(column, column + 1) for column in range(guess.shape[1])]
    factorisations = _factorise(operator, shared_columns)

    load = to_numpy(operator.load)
    solution = guess.copy()
    for columns, matrix, inverse in factorisations:
        solution[:, columns] += inverse(load[:, columns] - matrix @ guess[:, columns])

    # Autograd records how this residual depends on the weights, with the solution kept constant.
    values = torch.from_numpy(solution).to(operator.load)
    residual = operator.residual(values)
    discretisation = operator.geometry.discretisation
    return Equilibrium(*_ImplicitSolution.apply(residual, values, discretisation, factorisations))


def _factorise(operator: HodgeOperator, shared_columns: Sequence[slice]) -> list[_Factorisation]:
    """Assemble and factorise the stiffness matrix of each run of queries."""
    geometry = operator.geometry
    data = operator.data.arrays
    first_columns = [columns.start for columns in shared_columns]
    factorisations = []
    for columns, stars in zip(shared_columns, _assemble(operator, first_columns), strict=True):
        stiffness = Operator(geometry.discretisation, stars).tangent(
            data.material[..., columns.start], data.transfer[:, columns.start]
        )
        matrix = stiffness.blocks.as_bsr()
        factorisations.append(_Factorisation(columns, matrix, geometry.invert(stiffness)))
    return factorisations


def _assemble(operator: HodgeOperator, columns: Sequence[int]) -> list[AssembledStars]:
    """Hand the stars of some queries to the compiled kernels, in the quickest form."""
    stars = operator.stars
    assert isinstance(stars, FullStars)
    if stars.differ_by_query:
        return [stars.for_query(column).assemble() for column in columns]
    geometry = operator.geometry
    coefficient_count = geometry.discretisation.material_count * len(geometry.law.material_basis)
    if geometry.linear_elements.operator.is_affine and coefficient_count < len(columns):
        return [SuperposedFullStars(geometry, stars.to_weights())] * len(columns)
    return [stars.assemble()] * len(columns)


class _ImplicitSolution(torch.autograd.Function):
    """Passes on a known solution and its reactions, and gives them their gradient."""

    @staticmethod
    def forward(
        context: Any,
        residual: Tensor,
        values: Tensor,
        discretisation: Discretisation,
        factorisations: list[_Factorisation],
    ) -> tuple[Tensor, Tensor]:
        context.constraints = discretisation.affine_constraints
        context.factorisations = factorisations
        fixed_residual = to_numpy(residual)[discretisation.fixed_dofs]
        reactions = discretisation.affine_constraints.reactions(fixed_residual)
        return values.clone(), torch.from_numpy(reactions).to(values)

    @staticmethod
    def backward(
        context: Any, values_gradient: Tensor, reactions_gradient: Tensor
    ) -> tuple[Tensor, None, None, None]:
        # The adjoint field solves K λ = −∂loss/∂u, with ∂loss/∂reactions as its Dirichlet values.
        adjoint_load = -to_numpy(values_gradient)
        adjoint = context.constraints.impose(
            np.zeros_like(adjoint_load), to_numpy(reactions_gradient)
        )
        for columns, matrix, inverse in context.factorisations:
            adjoint[:, columns] += inverse(adjoint_load[:, columns] - matrix @ adjoint[:, columns])
        return torch.from_numpy(adjoint).to(values_gradient), None, None, None
