"""The variables that L-BFGS moves, and the full Hodge stars that they stand for.

A star in a highly strained cell changes the error far more than one in a quiet cell, which would
make the optimisation ill-conditioned. So the variables are scaled by the strain energy that each
one acts on, until every variable moves the error about equally. All variables are zero for linear
elements.

The *Hodge stars* are the learned inner products that make up the stiffness and mass matrices. G is
the learned matrix that acts on a cell's strain, so the cell's stiffness is Bᵀ Gᵀ C G B. A *mixture*
is a linear combination of training samples that share one stiffness matrix.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from nhcs_fem.learning.fit.mixtures import ShapeMixtures, elastic_strains
from nhcs_fem.learning.geometry.model_geometry import ModelGeometry
from nhcs_fem.learning.geometry.raster import is_structured
from nhcs_fem.learning.weights import Weights
from nhcs_fem.nn.linear_maps import to_numpy
from nhcs_fem.nn.mesh_maps import MeshMaps
from nhcs_fem.nn.stars import FullStars
from nhcs_fem.utils.arrays import TINY, FloatArray

# A star is scaled as if it acted on at least this fraction of the mean energy.
MIN_STAR_ENERGY = 0.2
# A weight of the mass matrix is scaled as if it acted on at least this fraction.
MIN_MASS_ENERGY = 0.01


class StarValues(NamedTuple):
    """The weights that some values of the variables stand for."""

    matrices: Tensor  # (cells, strains, strains): G in the middle of the range of shapes
    slopes: Tensor  # (shape parameters, cells, strains, strains)
    cell_changes: Tensor  # the part of those two that is each cell's own
    vertex_mass: Tensor
    edge_mass: Tensor

    def on_shape(self, maps: MeshMaps, shape_parameters: FloatArray) -> FullStars:
        """Return the stars of one shape."""
        matrices = self.matrices
        if len(shape_parameters):
            matrices = matrices + torch.tensordot(
                maps.tensor(shape_parameters), self.slopes, dims=1
            )
        return FullStars(
            maps=maps, matrices=matrices, vertex_mass=self.vertex_mass, edge_mass=self.edge_mass
        )

    def to_weights(self, untrained: Weights) -> Weights:
        """Return the weights as NumPy arrays."""
        return replace(
            untrained,
            stars=to_numpy(self.matrices),
            star_slopes=to_numpy(self.slopes) if len(self.slopes) else None,
            vertex_mass=to_numpy(self.vertex_mass),
            edge_mass=to_numpy(self.edge_mass),
        )


class StarVariables:
    """The map from one flat vector of variables to the stars and the mass.

    The vector holds, in order: a few numbers that all cells share, a few that all edges share, each
    cell's matrices, a weight for each vertex, and a weight for each edge.

    Parameters
    ----------
    geometry
        The fixed matrices of the unmoved mesh.
    shapes
        The training data.
    energy_weights
        For each shape, the weight of each mixture's strain energy in the loss.

    Attributes
    ----------
    count, shared_count
        The number of variables, and that of the first ones, which all cells and edges share.
    """

    def __init__(
        self,
        geometry: ModelGeometry,
        shapes: Sequence[ShapeMixtures],
        energy_weights: Sequence[FloatArray],
    ) -> None:
        law = geometry.law
        whitening, mean_energy = _whiten_strains(shapes, energy_weights)
        vertex_energies, edge_energies = _mass_energies(geometry, shapes, energy_weights)
        vertex_steps = _step_sizes(vertex_energies, mean_energy)
        edge_steps = _step_sizes(edge_energies, mean_energy)

        # Away from a grid, a mass that depends on the angles becomes indefinite.
        feature_count = 2 if is_structured(geometry.mesh) else 1
        shared_edge_steps = geometry.edge_features[:, :feature_count]
        shared_edge_steps = shared_edge_steps / np.sqrt(
            edge_energies.sum() + MIN_STAR_ENERGY * mean_energy
        )
        # The mass matters only under a body load, or with absorption.
        if not any(_uses_mass(shape) for shape in shapes):
            vertex_steps = np.zeros_like(vertex_steps)
            edge_steps = np.zeros_like(edge_steps)
            shared_edge_steps = np.zeros_like(shared_edge_steps)

        # All of a star's slopes together take steps as large as the star's own.
        slope_count = geometry.shape_parameter_count
        matrix_steps = np.append(1, np.full(slope_count, max(slope_count, 1) ** -0.5))

        self._term_of_strain = torch.tensor(
            np.eye(len(law.material_basis))[law.diagonal_term_index]
        )
        self._shared_edge_steps = torch.tensor(shared_edge_steps)
        self._matrix_steps = torch.tensor(matrix_steps).view(-1, 1, 1, 1)
        self._whitening = torch.tensor(whitening)
        self._vertex_steps = torch.tensor(vertex_steps)
        self._edge_steps = torch.tensor(edge_steps)
        volumes = geometry.discretisation.vertex_volumes
        self._volume_fractions = torch.tensor(volumes / volumes.sum())

        self._sizes = [
            len(law.material_basis),
            feature_count,
            len(matrix_steps) * whitening.size,
            len(vertex_steps),
            len(edge_steps),
        ]
        self.count = sum(self._sizes)
        self.shared_count = sum(self._sizes[:2])

    def __call__(self, variables: Tensor) -> StarValues:
        """Return the weights that the variables stand for."""
        by_term, by_edge_feature, by_cell, by_vertex, by_edge = variables.split(self._sizes)
        shared_matrix = torch.diag(1 + self._term_of_strain @ by_term)
        cell_changes = by_cell.view(-1, *self._whitening.shape) @ self._whitening
        cell_changes = cell_changes * self._matrix_steps
        # The vertices' changes have a mean of zero, so the mass keeps the body's volume.
        vertex_changes = by_vertex * self._vertex_steps
        return StarValues(
            matrices=shared_matrix + cell_changes[0],
            slopes=cell_changes[1:],
            cell_changes=cell_changes,
            vertex_mass=1 + vertex_changes - vertex_changes @ self._volume_fractions,
            edge_mass=by_edge * self._edge_steps + self._shared_edge_steps @ by_edge_feature,
        )


def _uses_mass(shape: ShapeMixtures) -> bool:
    absorption = shape.geometry.law.absorption(shape.data.material)
    return bool(shape.data.body_load.any() or absorption.any())


def _cell_moduli(shape: ShapeMixtures) -> FloatArray:
    """Return each cell's mean modulus in each mixture. Shape: (cells, mixtures)."""
    moduli = shape.geometry.law.mean_modulus(shape.data.material)
    return moduli[shape.geometry.discretisation.material_index]


def _whiten_strains(
    shapes: Sequence[ShapeMixtures], energy_weights: Sequence[FloatArray]
) -> tuple[FloatArray, float]:
    """Return the inverse root of each cell's matrix of strain energies, and the mean energy."""
    energies = np.zeros(())
    for shape, weights in zip(shapes, energy_weights, strict=True):
        strain_matrix = shape.geometry.assemble_rows(shape.geometry.strain_rows)
        strains = elastic_strains(shape.geometry, strain_matrix, shape.values, shape.data)
        stresses = strains * (_cell_moduli(shape) * weights)[:, None]
        energies = energies + stresses @ strains.swapaxes(1, 2)

    eigenvalues, directions = np.linalg.eigh(energies)
    floor = MIN_STAR_ENERGY * (eigenvalues.mean() + eigenvalues.mean(axis=1, keepdims=True))
    eigenvalues = eigenvalues + floor + TINY
    whitening = (directions / np.sqrt(eigenvalues)[:, None]) @ directions.swapaxes(1, 2)
    return whitening, float(eigenvalues.mean())


def _mass_energies(
    geometry: ModelGeometry, shapes: Sequence[ShapeMixtures], energy_weights: Sequence[FloatArray]
) -> tuple[FloatArray, FloatArray]:
    """Estimate the energy that a unit change of each vertex's mass, and of each edge's, would add.

    Such a change leaves a stray force on a vertex, whose energy is about force² / stiffness.
    """
    vertex_volumes = geometry.discretisation.vertex_volumes
    tails, heads = geometry.topology.complex.simplices(1).T
    diagonal_map = geometry.assemble_rows(geometry.strain_rows**2).T
    vertex_energies = np.zeros(len(vertex_volumes))
    edge_energies = np.zeros(len(tails))

    for shape, weights in zip(shapes, energy_weights, strict=True):
        field_shape = (len(vertex_volumes), geometry.law.dofs_per_node, len(shape.data))
        stiffness = diagonal_map @ _cell_moduli(shape).repeat(geometry.strain_count, axis=0)
        compliance = (weights / stiffness).reshape(field_shape)

        # The mass matrix acts on the load per unit volume, less what the absorption takes.
        shape_volumes = shape.geometry.discretisation.vertex_volumes[:, None, None]
        load = shape.data.body_load.reshape(field_shape) / shape_volumes
        absorption = (lumped_absorption(shape) / vertex_volumes[:, None])[:, None]
        net_load = load - absorption * shape.values.reshape(field_shape)

        vertex_energies += (compliance * net_load**2).sum(axis=(1, 2))
        edge_compliance = compliance[tails] + compliance[heads]
        edge_differences = net_load[tails] - net_load[heads]
        edge_energies += (edge_compliance * edge_differences**2).sum(axis=(1, 2))

    edge_volumes = shapes[0].geometry.mass_to_edges @ np.ones(len(geometry.mesh.cells))
    return vertex_energies * vertex_volumes**2, edge_energies * edge_volumes**2


def lumped_absorption(shape: ShapeMixtures) -> FloatArray:
    """Return the lumped matrix of the term α u, for each mixture. Shape: (vertices, mixtures)."""
    absorption = shape.geometry.law.absorption(shape.data.material)
    cell_absorption = absorption[shape.geometry.discretisation.material_index]
    return np.asarray(shape.geometry.mass_to_vertices @ cell_absorption)


def _step_sizes(energies: FloatArray, mean_star_energy: float) -> FloatArray:
    return 1 / np.sqrt(energies + MIN_MASS_ENERGY * (energies.mean() + mean_star_energy))
