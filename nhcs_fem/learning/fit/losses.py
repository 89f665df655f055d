"""The losses of both phases."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from nhcs_fem.learning.data.samples import Samples
from nhcs_fem.learning.geometry.model_geometry import ModelGeometry
from nhcs_fem.learning.network.network import Network
from nhcs_fem.learning.network.operators import SparseMap, symmetric_map
from nhcs_fem.learning.recipes import Loss
from nhcs_fem.learning.runtime.iteration import Map, correct, start
from nhcs_fem.learning.runtime.preconditioner import Preconditioner

UNROLLED_STEPS = 3  # from the truth, which leaves them only the model's own error to travel
SETTLING_STEPS = 5  # from the held values, where there is no truth to start from
REACTION_WEIGHT = 0.02  # enough to fix the stars' scale where only displacements drive the problem
SMOOTHNESS = (
    8.0  # the price, in log likelihood times two, of a unit jump in log stiffening across a facet
)
_TINY = 1e-300


class Objective:
    """Each loss is the mean over a batch of a relative squared error."""

    def __init__(self, structure: ModelGeometry, network: Network, training: Samples) -> None:
        self._structure, self._network, d = structure, network, structure.discretisation
        self._free, self._totals = (
            network.tensor(d.free_dofs[:, None]),
            SparseMap(d.constraints.reaction_matrix),
        )
        self._observe = (
            None if training.observation_matrix is None else SparseMap(training.observation_matrix)
        )
        self._readings = int(np.isfinite(training.values).sum())
        mesh = structure.mesh
        self._neighbours = mesh.cell_of_facet[mesh.facets[1]]

    def __call__(
        self, kind: Loss, batch: Samples, preconditioner: Preconditioner
    ) -> tuple[Tensor, float]:
        """What to minimise, and the error that it stands for."""
        structure, network, system = self._structure, self._network, batch.data
        residual, truth = network.residual(system), network.tensor(batch.values)
        if kind == "misfit":
            error = self._misfit(residual, self._precondition(batch, preconditioner), batch, truth)
            return error.log() + SMOOTHNESS / self._readings * self._roughness(), error.item()
        if kind in ("force", "rms force"):
            r = residual(truth)
            errors = self._relative(
                r * self._free, self._force_scale(batch)
            ) + self._reaction_error(r, batch)
            errors = errors.clamp(min=_TINY).sqrt() if kind == "rms force" else errors
        elif plan := structure.fixed_steps:
            u = correct(
                residual,
                self._precondition(batch, preconditioner),
                network.tensor(start(structure, system)),
                plan.steps,
            )
            errors = self._relative(u - truth, truth)
        else:
            precondition = self._precondition(batch, preconditioner)
            u = correct(
                residual, precondition, truth, UNROLLED_STEPS - 1 if kind == "unrolled" else 0
            )
            r = residual(u)
            errors = self._relative(u - precondition(r) - truth, truth) + self._reaction_error(
                r, batch
            )
        error = errors.mean()
        # The logarithm keeps the gradient's size while the error falls by many orders.
        return error if structure.fixed_steps else (error + 1e-30).log(), error.item()

    def _precondition(self, batch: Samples, preconditioner: Preconditioner) -> Map:
        structure, network = self._structure, self._network
        if structure.fixed_steps is None:
            return partial(symmetric_map, preconditioner.bound(batch.data))
        sizes = network.tensor(
            structure.fixed_steps.step_size * structure.unit(batch.data.material)
        )
        return (
            self._free
            * sizes
            / network.mass().repeat_interleave(structure.discretisation.dofs_per_node)[:, None]
        ).mul

    def _force_scale(self, batch: Samples) -> Tensor:
        """The load or, where held values drive the problem, the forces that hold them."""
        load = batch.data.load * self._structure.discretisation.free_dofs[:, None]
        held = (
            batch.data.dirichlet_values * self._structure.law.largest_modulus(batch.data.material)
            if batch.reactions is None
            else batch.reactions
        )
        return self._network.tensor(np.vstack([load, held * ~load.any(axis=0)]))

    @staticmethod
    def _relative(miss: Tensor, truth: Tensor) -> Tensor:
        size = truth.square().sum(0)
        return miss.square().sum(0) * (size > 0) / (size + _TINY)

    def _reaction_error(self, r: Tensor, batch: Samples) -> Tensor | float:
        if batch.reactions is None or not len(batch.reactions) or self._structure.fixed_steps:
            return 0.0
        forces = self._network.tensor(batch.reactions)
        return REACTION_WEIGHT * self._relative(
            self._totals(r[self._structure.discretisation.fixed_dofs] - forces),
            forces.abs().sum(0, keepdim=True),
        )

    def _misfit(self, residual: Map, precondition: Map, batch: Samples, readings: Tensor) -> Tensor:
        with torch.no_grad():
            u = correct(
                residual,
                precondition,
                self._network.tensor(start(self._structure, batch.data)),
                SETTLING_STEPS,
            )
        # At the solution, the gradient of one more step is the adjoint method's.
        u = correct(residual, precondition, u, 1)
        misses = (
            (self._observe(u) if self._observe else u) - readings.nan_to_num()
        ) * readings.isfinite()
        return self._relative(misses, readings.nan_to_num()).mean() + 1e-30

    def _roughness(self) -> Tensor:
        """Total variation, which favours a few sharp interfaces over speckle."""
        level = self._network.cell_stiffening
        return ((level[self._neighbours, 0] - level).square() + 1e-3).sqrt().sum()
