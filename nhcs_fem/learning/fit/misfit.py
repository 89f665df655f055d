"""The loss that L-BFGS minimises: the error of the exact solve with the learned Hodge stars.

    loss = log(error of the values and of the total reactions)
         + w log(strain energy of the error)
         + a weak pull of each cell's matrix G towards the identity

The logarithms keep the gradient's size while the error falls by many orders of magnitude.

The *Hodge stars* are the learned inner products that make up the stiffness and mass matrices. G is
the learned matrix that acts on a cell's strain, so the cell's stiffness is Bᵀ Gᵀ C G B. A *mixture*
is a linear combination of training samples that share one stiffness matrix.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from nhcs_fem.learning.data.samples import Samples
from nhcs_fem.learning.fit.checkpoint import ERROR_FLOOR, reaction_weight
from nhcs_fem.learning.fit.mixtures import ShapeMixtures, compress_samples, elastic_strains
from nhcs_fem.learning.fit.star_variables import StarValues, StarVariables, lumped_absorption
from nhcs_fem.learning.geometry.model_geometry import ModelGeometry
from nhcs_fem.learning.weights import Weights
from nhcs_fem.nn.mesh_maps import DataTensors, MeshMaps
from nhcs_fem.nn.operator import HodgeOperator
from nhcs_fem.nn.solve import solve_directly
from nhcs_fem.utils.arrays import TINY, FloatArray

# The weight of the pull, on the mean square of each cell's own change of G.
PULL_TO_IDENTITY = 0.3


class _Errors(NamedTuple):
    """The three squared errors, each relative to the size of all the training data."""

    values: Tensor
    reactions: Tensor
    energy: Tensor


class _ShapeMisfit:
    """The errors of the mixtures on one shape.

    Each group of mixtures counts in proportion to its solutions' variation about their means. The
    errors of its energy and its reactions are relative to that group's true energy and reactions.
    """

    def __init__(
        self, shape: ShapeMixtures, total_variation: float, reaction_weight: float
    ) -> None:
        geometry = shape.geometry
        maps = MeshMaps(geometry)
        self._shape = shape
        self._maps = maps
        self._data = DataTensors.from_arrays(maps, shape.data)
        self._true_values = maps.tensor(shape.values)
        self._true_reactions = maps.tensor(shape.reactions)
        self._total_variation = total_variation

        importance = (shape.sum_by_group(_squared_variations(shape)) + TINY) / total_variation
        self.energy_weights = importance / (shape.sum_by_group(_strain_energies(shape)) + TINY)
        self._energy_weights = maps.tensor(self.energy_weights)
        self._reaction_weights = None
        if shape.reactions.size:
            reaction_sizes = shape.sum_by_group(np.abs(shape.reactions).sum(axis=0) ** 2) + TINY
            self._reaction_weights = maps.tensor(reaction_weight * importance / reaction_sizes)

        # Without a Dirichlet value, an error in a scalar field's mean has no gradient to show it.
        # Only the absorption and the convection give it an energy.
        self._offset_stiffness = None
        discretisation = geometry.discretisation
        is_scalar = not geometry.law.is_solid
        if is_scalar and discretisation.support_check.may_float and not discretisation.null_space:
            convection = discretisation.robin_trace.T @ shape.data.transfer
            self._offset_stiffness = maps.tensor(
                np.maximum(lumped_absorption(shape), 0) + convection
            )

    def __call__(self, star_values: StarValues) -> _Errors:
        shape = self._shape
        stars = star_values.on_shape(self._maps, shape.shape_parameters)
        operator = HodgeOperator(stars, self._data)
        solution = solve_directly(operator, shape.admissible_values, shared_columns=shape.groups)

        error = solution.values - self._true_values
        error_strain = stars.geometric_strain(error)
        energies = (error_strain * operator.stress(error_strain)).sum(dim=(0, 1))
        if self._offset_stiffness is not None:
            energies = energies + (self._offset_stiffness * error.square()).sum(dim=0)

        reaction_error = error.new_zeros(())
        if self._reaction_weights is not None:
            total_errors = self._maps.reaction_totals(solution.reactions - self._true_reactions)
            reaction_error = total_errors.square().sum(dim=0) @ self._reaction_weights
        return _Errors(
            values=error.square().sum() / self._total_variation,
            reactions=reaction_error,
            energy=energies @ self._energy_weights,
        )


def _squared_variations(shape: ShapeMixtures) -> FloatArray:
    """Return the squared norm of each mixture's solution, less its mean."""
    vertex_count = len(shape.geometry.mesh.points)
    fields = shape.values.reshape(vertex_count, -1, len(shape.data))
    return np.asarray(fields.var(axis=0).sum(axis=0) * vertex_count)


def _strain_energies(shape: ShapeMixtures) -> FloatArray:
    """Return twice the strain energy of each mixture's solution."""
    geometry = shape.geometry
    strain_matrix = geometry.assemble_rows(geometry.strain_rows)
    strains = elastic_strains(geometry, strain_matrix, shape.values, shape.data)
    material = shape.data.material[geometry.discretisation.material_index]
    stresses = geometry.law.stress_from_strain(material, strains)
    return np.asarray(np.einsum("csn,csn->n", stresses, strains))


class Misfit:
    """The loss and its gradient, as functions of all the stars' variables in one vector.

    Parameters
    ----------
    geometry
        The fixed matrices of a model with full Hodge stars.
    samples
        The training samples.

    Attributes
    ----------
    variables
        The map from the vector to the weights.
    latest_error
        The relative squared error of the values, in the latest evaluation.
    """

    def __init__(self, geometry: ModelGeometry, samples: Samples) -> None:
        self._geometry = geometry
        shapes = compress_samples(geometry, samples)
        total_variation = sum(_squared_variations(shape).sum() for shape in shapes) + TINY
        self._shape_misfits = [
            _ShapeMisfit(shape, total_variation, reaction_weight(samples)) for shape in shapes
        ]
        energy_weights = [misfit.energy_weights for misfit in self._shape_misfits]
        self.variables = StarVariables(geometry, shapes, energy_weights)
        self.latest_error = 1.0

    def __call__(self, vector: FloatArray, energy_weight: float) -> tuple[float, FloatArray]:
        """Return the loss and its gradient. `energy_weight` is the w in the loss's formula."""
        variables = torch.tensor(vector, requires_grad=True)
        star_values = self.variables(variables)
        errors_by_shape = [misfit(star_values) for misfit in self._shape_misfits]
        errors = _Errors(
            *(torch.stack(terms).sum() for terms in zip(*errors_by_shape, strict=True))
        )
        self.latest_error = errors.values.item() + ERROR_FLOOR

        mean_square_change = star_values.cell_changes.square().sum() / len(
            self._geometry.mesh.cells
        )
        loss = (
            torch.log(errors.values + errors.reactions + ERROR_FLOOR)
            + energy_weight * torch.log(errors.energy + ERROR_FLOOR)
            + (1 + energy_weight) * PULL_TO_IDENTITY * mean_square_change
        )
        (gradient,) = torch.autograd.grad(loss, variables)
        return loss.item(), gradient.numpy()

    def weights(self, vector: FloatArray) -> Weights:
        """Return the weights that a vector of the variables stands for."""
        return self.variables(torch.tensor(vector)).to_weights(self._geometry.neutral_weights())
