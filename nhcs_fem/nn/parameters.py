"""The trainable parameters of the Hodge stars: one torch module for each model type.

Each module starts from a `Weights` record, which is that of linear elements for a new model. Its
parameters are changes to that start, so weight decay draws them back to it. Calling a module
evaluates its parameters, and returns the `HodgeStars` for a batch of queries.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn import Buffer, Parameter

from nhcs_fem.discrete.problem_data import ProblemData
from nhcs_fem.learning.geometry.model_geometry import ModelGeometry
from nhcs_fem.learning.runtime.conditioning import ConditioningInput, log_cell_stiffness
from nhcs_fem.learning.weights import Weights
from nhcs_fem.nn.coboundaries import LearnedComplex, PositiveDiagonal, soft_clamp
from nhcs_fem.nn.encoder import MaterialEncoder
from nhcs_fem.nn.linear_maps import to_numpy
from nhcs_fem.nn.mesh_maps import MeshMaps
from nhcs_fem.nn.stars import DiagonalStars, FullStars, HodgeStars
from nhcs_fem.utils.arrays import FloatArray

# The logarithm of a weight on a vertex or an edge changes by at most this.
DIAGONAL_BOUND = 1.5
# The same for a factor on the material. A hundredfold change lies well short of saturation.
STIFFENING_BOUND = 6.0
# The weight between the lumped and the consistent mass changes by at most this.
EDGE_MASS_BOUND = 1.5


def _zeros(*shape: int) -> Parameter:
    return Parameter(torch.zeros(shape, dtype=torch.float64))


def _start_at(diagonal: torch.nn.Module, entries: FloatArray) -> None:
    assert isinstance(diagonal, PositiveDiagonal)
    diagonal.initial_entries.copy_(torch.tensor(entries))


class StiffeningParameters(torch.nn.Module):
    """A factor on each coefficient of each cell's material.

    Its logarithm is a sum of three parts, so that the entries that belong together can move
    together.
    """

    def __init__(self, start: Weights) -> None:
        super().__init__()
        cell_count, coefficient_count = start.stiffening.shape
        self.initial = Buffer(torch.tensor(start.stiffening))
        self.by_coefficient = _zeros(coefficient_count)
        self.by_cell = _zeros(cell_count, 1)
        self.by_entry = _zeros(cell_count, coefficient_count)

    def forward(self) -> Tensor:
        """Return the factors. Shape: (cells, coefficients)."""
        logarithm = self.by_coefficient + self.by_cell + self.by_entry
        return self.initial * soft_clamp(logarithm, STIFFENING_BOUND).exp()


class MassParameters(torch.nn.Module):
    """The weights of the mass matrix, which are also those of the body load's quadrature."""

    def __init__(self, geometry: ModelGeometry, start: Weights) -> None:
        super().__init__()
        self.vertex_factors = PositiveDiagonal(len(start.vertex_mass), DIAGONAL_BOUND)
        _start_at(self.vertex_factors, start.vertex_mass)
        self.vertex_volumes = Buffer(torch.tensor(geometry.discretisation.vertex_volumes))
        self.initial_edge_mass = Buffer(torch.tensor(start.edge_mass))
        self.edge_features = Buffer(torch.tensor(geometry.edge_features))
        self.by_edge_feature = _zeros(self.edge_features.shape[1])
        self.by_edge = _zeros(len(start.edge_mass))

    def vertex_mass(self) -> Tensor:
        """Return the factors on the lumped mass. They keep its total, and so any uniform load."""
        factors = self.vertex_factors()
        initial_total = self.vertex_factors.initial_entries @ self.vertex_volumes
        return factors * (initial_total / (factors @ self.vertex_volumes))

    def edge_mass(self) -> Tensor:
        """Return each edge's weight between the lumped mass, 0, and the consistent mass, 1."""
        change = self.edge_features @ self.by_edge_feature + self.by_edge
        return self.initial_edge_mass + soft_clamp(change, EDGE_MASS_BOUND)


class StarParameters(torch.nn.Module, ABC):
    """What the parameters of every model type offer."""

    @abstractmethod
    def forward(
        self, maps: MeshMaps, data: ProblemData, inputs: Sequence[ConditioningInput] | None = None
    ) -> HodgeStars:
        """Evaluate the stars for a batch, with each query's shape or image if they depend on it."""

    @abstractmethod
    def to_weights(self, maps: MeshMaps) -> Weights:
        """Return a copy of the present values, for the compiled query path or a model file."""

    @abstractmethod
    def parameter_groups(self) -> dict[str, list[Parameter]]:
        """Name the sets of parameters that a stage of training may move."""


class _SharedStarParameters(StarParameters):
    """Parameters whose stars are the same for every query."""

    @abstractmethod
    def evaluate(self, maps: MeshMaps) -> HodgeStars:
        """Evaluate the stars."""

    def forward(
        self, maps: MeshMaps, data: ProblemData, inputs: Sequence[ConditioningInput] | None = None
    ) -> HodgeStars:
        """Evaluate the stars, whatever the queries are."""
        return self.evaluate(maps)

    def to_weights(self, maps: MeshMaps) -> Weights:
        """Return a copy of the present values."""
        return self.evaluate(maps).to_weights()


def _calculus_for(geometry: ModelGeometry, start: Weights, bound: float | None) -> LearnedComplex:
    """Make a learned complex whose diagonals on the vertices and edges give the start's scales."""
    calculus = LearnedComplex(geometry.mesh, bound=bound)
    _start_at(calculus.B[0], 1 / start.vertex_scale)
    _start_at(calculus.D[0], start.vertex_mass / start.vertex_scale)
    _start_at(calculus.B[1], start.edge_scale)
    _start_at(calculus.D[1], start.edge_scale)
    # A field on the vertices never meets the diagonals of the triangles and tetrahedra.
    calculus.B[2:].requires_grad_(False)
    calculus.D[2:].requires_grad_(False)
    return calculus


class PaperStarParameters(_SharedStarParameters):
    """The paper's four diagonals B₀, B₁, D₀ and D₁, each the square of a weight."""

    def __init__(self, geometry: ModelGeometry, start: Weights) -> None:
        super().__init__()
        self.calculus = _calculus_for(geometry, start, bound=None)

    def evaluate(self, maps: MeshMaps) -> DiagonalStars:
        """Evaluate the stars. The mass is lumped, and its factor is D₀ / B₀."""
        vertex_mass = self.calculus.D[0]() / self.calculus.B[0]()
        return DiagonalStars(
            maps=maps,
            calculus=self.calculus,
            edge_star_scale=self.calculus.star_scale(1),
            vertex_mass=vertex_mass,
        )

    def parameter_groups(self) -> dict[str, list[Parameter]]:
        """Return the one group, `stars`."""
        return {"stars": [*self.calculus.B[:2].parameters(), *self.calculus.D[:2].parameters()]}


class _StarParametersWithMass(_SharedStarParameters):
    """Parameters that include a factor on the material, and a mass matrix that is not lumped."""

    def __init__(self, geometry: ModelGeometry, start: Weights) -> None:
        super().__init__()
        self.stiffening = StiffeningParameters(start)
        self.mass = MassParameters(geometry, start)

    def parameter_groups(self) -> dict[str, list[Parameter]]:
        """Name three groups: one factor a cell, the few numbers that all share, and everything."""
        return {
            "material": [self.stiffening.by_coefficient, self.stiffening.by_cell],
            "shared": [self.stiffening.by_coefficient, self.mass.by_edge_feature],
            "stars": [*self.stiffening.parameters(), *self.mass.parameters()],
        }


class DiagonalStarParameters(_StarParametersWithMass):
    """A bounded B₁ on the edges, with a factor on the material and a learned mass.

    B₀ stays as it is, so that constants and rigid motions have no energy. D₁ would only repeat B₁.
    """

    def __init__(self, geometry: ModelGeometry, start: Weights) -> None:
        super().__init__(geometry, start)
        self.calculus = _calculus_for(geometry, start, DIAGONAL_BOUND).requires_grad_(False)
        self.calculus.B[1].requires_grad_(True)

    def evaluate(self, maps: MeshMaps) -> DiagonalStars:
        """Evaluate the stars."""
        return DiagonalStars(
            maps=maps,
            calculus=self.calculus,
            edge_star_scale=self.calculus.star_scale(1),
            vertex_mass=self.mass.vertex_mass(),
            edge_mass=self.mass.edge_mass(),
            stiffening=self.stiffening(),
        )

    def parameter_groups(self) -> dict[str, list[Parameter]]:
        """Return the groups of the base class, with B₁ among the stars."""
        groups = super().parameter_groups()
        groups["stars"] += self.calculus.B[1].parameters()
        return groups


class FullStarParameters(_StarParametersWithMass):
    """A matrix G in each cell, with a factor on the material and a learned mass.

    `gain` multiplies the learned change of G. An optimiser's steps are then in units of it.
    """

    def __init__(self, geometry: ModelGeometry, start: Weights, gain: float = 1.0) -> None:
        super().__init__(geometry, start)
        assert start.stars is not None
        self.initial_matrices = Buffer(torch.tensor(start.stars))
        self.matrix_changes = _zeros(*start.stars.shape)
        self._gain = gain

    def evaluate(self, maps: MeshMaps) -> FullStars:
        """Evaluate the stars."""
        return FullStars(
            maps=maps,
            matrices=self.initial_matrices + self._gain * self.matrix_changes,
            vertex_mass=self.mass.vertex_mass(),
            edge_mass=self.mass.edge_mass(),
            stiffening=self.stiffening(),
        )

    def parameter_groups(self) -> dict[str, list[Parameter]]:
        """Return the groups of the base class, and the `matrices` as a group of their own."""
        return super().parameter_groups() | {"matrices": [self.matrix_changes]}


class ConditionedStarParameters(FullStarParameters):
    """Matrices G that are linear in the shape's parameters, or that a CNN writes from an image.

    The `encoder` is by default the start's own, if that has one.
    """

    def __init__(
        self,
        geometry: ModelGeometry,
        start: Weights,
        gain: float = 1.0,
        encoder: MaterialEncoder | None = None,
    ) -> None:
        super().__init__(geometry, start, gain)
        self.slopes = None
        if start.star_slopes is not None:
            self.slopes = Parameter(torch.tensor(start.star_slopes))
        if encoder is None and start.encoder_layers:
            encoder = MaterialEncoder.from_arrays(geometry, start.encoder_layers)
        self.encoder = encoder

    def forward(
        self,
        maps: MeshMaps,
        data: ProblemData,
        inputs: Sequence[ConditioningInput] | None = None,
        mirrored_axes: Sequence[int] = (),
    ) -> FullStars:
        """Evaluate the stars of queries that share one shape.

        The encoder sees the whole problem mirrored along the `mirrored_axes`, which gives training
        another sample at no cost.
        """
        assert inputs is not None
        stars = self.evaluate(maps)
        if self.slopes is not None:
            shape_parameters = maps.tensor(inputs[0].shape_parameters)
            change = torch.tensordot(shape_parameters, self.slopes, dims=1)
            stars = replace(stars, matrices=stars.matrices + change)
        if self.encoder is None:
            return stars

        rasters = np.stack([query.raster for query in inputs if query.raster is not None])
        log_stiffness = log_cell_stiffness(maps.geometry.discretisation, data.material)
        star_changes, vertex_shifts = self.encoder(
            torch.from_numpy(rasters).to(maps.device),
            torch.from_numpy(log_stiffness).to(maps.device),
            mirrored_axes,
        )
        return replace(
            stars,
            matrices=stars.matrices[..., None] + star_changes,
            vertex_shifts=vertex_shifts.double(),
        )

    def to_weights(self, maps: MeshMaps) -> Weights:
        """Return a copy of the present values, with the slopes and the encoder's layers."""
        weights = super().to_weights(maps)
        if self.slopes is not None:
            weights = replace(weights, star_slopes=to_numpy(self.slopes).copy())
        if self.encoder is not None:
            weights = replace(weights, encoder_layers=self.encoder.to_arrays())
        return weights

    def parameter_groups(self) -> dict[str, list[Parameter]]:
        """Return the groups of the base class, and the `encoder`'s layers."""
        encoder_parameters = list(self.encoder.parameters()) if self.encoder else []
        return super().parameter_groups() | {"encoder": encoder_parameters}
