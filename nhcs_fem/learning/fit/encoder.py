"""Fitting the material encoder by AdamW, through the exact solve of each sample.

loss = log(error of the values and of the total reactions) + log(strain energy of the error)

The *material encoder* is the CNN that reads an image of the material. It changes the Hodge stars,
the learned inner products that make up the stiffness matrix. A *sample* is one set of parameter
values (a *query*) with its known solution.
"""

import math
import time
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from rich.progress import Progress
from torch import Tensor

from nhcs_fem.learning.data.samples import Samples
from nhcs_fem.learning.fit.adamw import ANNEALED_BETAS, Loss, Schedule, run_adamw
from nhcs_fem.learning.fit.checkpoint import ERROR_FLOOR, BestCheckpoint
from nhcs_fem.learning.geometry.model_geometry import ModelGeometry
from nhcs_fem.learning.recipes import Recipe
from nhcs_fem.learning.runtime.conditioning import log_cell_stiffness
from nhcs_fem.learning.weights import Weights
from nhcs_fem.nn.building import seeded
from nhcs_fem.nn.descent import GradientDescent, ParameterGroup
from nhcs_fem.nn.encoder import MaterialEncoder
from nhcs_fem.nn.mesh_maps import DataTensors, MeshMaps
from nhcs_fem.nn.operator import HodgeOperator
from nhcs_fem.nn.parameters import ConditionedStarParameters
from nhcs_fem.nn.solve import Equilibrium, solve_directly
from nhcs_fem.nn.stars import FullStars
from nhcs_fem.utils.arrays import TINY, IndexArray

TITLE = "Phase 2: the material's CNN"
# These settings of AdamW are heuristics.
BATCH_SIZE = 4
EPOCHS = 20
ENCODER_RATE = 5e-3
STAR_RATE = 1e-2
WEIGHT_DECAY = 1e-2
# The learning rate rises from zero during this fraction of the run, and then falls back to zero.
WARM_UP = 0.05
# The weight of the total reactions' squared error, beside that of the values.
REACTION_WEIGHT = 0.2
# The encoder must write changes of about this fraction of the starting error, in the energy norm.
GAIN_PER_ERROR = 0.5
# This many samples are enough to measure that error, and the rasters' contrast.
CALIBRATION_SAMPLES = 8
# These keep a uniform image, and a constant solution, from causing a division by zero.
MIN_CONTRAST = 1e-6
MIN_RELATIVE_SQUARED_VARIATION = 1e-18


def fit_encoder(
    checkpoint: BestCheckpoint,
    samples: Samples,
    recipe: Recipe,
    *,
    writes_shifts: bool,
    seed: int,
    device: str,
    progress: Progress,
    deadline: float,
) -> None:
    """Train the encoder together with the stars, from the checkpoint's best weights.

    Only with `writes_shifts` does it correct the vertices' values too.
    """
    with seeded(seed):
        fit = _EncoderFit(checkpoint.geometry, checkpoint.weights, samples, writes_shifts, device)
    parameters = fit.stars.parameter_groups()
    groups = [
        ParameterGroup(parameters["encoder"], ENCODER_RATE),
        ParameterGroup(parameters["matrices"], STAR_RATE),
    ]
    schedule = Schedule(
        TITLE,
        phase=2,
        steps=recipe.encoder_steps,
        epochs=EPOCHS,
        seconds=deadline - time.perf_counter(),
        rate_factor=lambda fraction_done: min(fraction_done / WARM_UP, 1 - fraction_done),
    )
    run_adamw(
        GradientDescent(groups, betas=ANNEALED_BETAS, weight_decay=WEIGHT_DECAY),
        losses=fit.losses(np.random.default_rng(seed)),
        present_weights=fit.weights,
        schedule=schedule,
        checkpoint=checkpoint,
        to_beat=math.inf if recipe.force_corrector else checkpoint.error,
        progress=progress,
    )


class _EncoderFit:
    """The parameters that are being trained, and the loss of a batch of samples."""

    def __init__(
        self,
        geometry: ModelGeometry,
        start: Weights,
        samples: Samples,
        writes_shifts: bool,
        device: str,
    ) -> None:
        self._geometry = geometry
        self._samples = samples
        self._maps = MeshMaps(geometry, device)
        self._true_values = self._maps.tensor(samples.values)
        log_stiffness = log_cell_stiffness(geometry.discretisation, samples.data.material)
        self._root_stiffness = (self._maps.tensor(log_stiffness) / 2).exp()[:, None]

        # Each sample's errors are relative to the energy and the variation of its true solution.
        self._energies = self._energy(self._true_values, np.arange(len(samples))) + TINY
        fields = self._true_values.view(-1, geometry.law.dofs_per_node, len(samples))
        self._variations = (fields - fields.mean(dim=0)).square().sum(dim=(0, 1)) + TINY
        self._variations += MIN_RELATIVE_SQUARED_VARIATION * fields.square().sum(dim=(0, 1))

        calibration = np.arange(min(len(samples), CALIBRATION_SAMPLES))
        gain = min(GAIN_PER_ERROR * self._starting_error(start, calibration), 1)
        encoder = MaterialEncoder(geometry, self._contrast(calibration), gain, writes_shifts)
        self.stars = ConditionedStarParameters(geometry, start, gain, encoder).to(device)
        self.stars.stiffening.requires_grad_(False)
        self.stars.mass.requires_grad_(False)

    def _starting_error(self, start: Weights, columns: IndexArray) -> float:
        """Return the relative error, in the energy norm, of the stars without the encoder."""
        parameters = ConditionedStarParameters(self._geometry, start).to(self._maps.device)
        with torch.no_grad():
            solution = self._solve(parameters.evaluate(self._maps), self._samples[columns])
        errors = solution.values - self._true_values[:, columns]
        return float((self._energy(errors, columns) / self._energies[columns]).mean().sqrt())

    def _contrast(self, columns: IndexArray) -> float:
        """Return twice the root mean square of the rasters' steps from one pixel to the next."""
        inputs = self._samples[columns].conditioning_inputs or []
        # A raster's first channel is the logarithm of the chief modulus.
        images = np.stack([sample.raster[:, 0] for sample in inputs if sample.raster is not None])
        pixel_shape = self._geometry.raster_features.spec.shape_at_level(0)
        steps = np.diff(images.reshape(len(images), *pixel_shape))
        return 2 * float(np.sqrt(np.mean(steps**2))) + MIN_CONTRAST

    def _energy(self, u: Tensor, columns: IndexArray) -> Tensor:
        """Return a measure of each field's strain energy, in the material of its sample."""
        strains = self._maps.strain(u).view(len(self._root_stiffness), -1, len(columns))
        return (strains * self._root_stiffness[..., columns]).square().sum(dim=(0, 1))

    def _solve(self, stars: FullStars, batch: Samples) -> Equilibrium:
        discretisation = self._geometry.discretisation
        guess = discretisation.constraints.lift(batch.data.dirichlet_values)
        if discretisation.null_space:
            guess = discretisation.null_space.remove_rigid_motion(guess)
        operator = HodgeOperator(stars, DataTensors.from_arrays(self._maps, batch.data))
        return solve_directly(operator, guess)

    def losses(self, random: np.random.Generator) -> Iterator[Loss]:
        """Draw random batches for ever, each in a random mirror image, and give their losses."""
        law = self._geometry.law
        # The mirror image of an anisotropic or axisymmetric problem is of another kind.
        can_mirror = law.is_diagonal and not law.coordinate_system.is_axisymmetric
        sample_count = len(self._samples)
        while True:
            columns = random.choice(sample_count, min(BATCH_SIZE, sample_count), replace=False)
            is_mirrored = (random.random(self._geometry.mesh.dimension) < 0.5) & can_mirror
            yield self._loss(columns, np.flatnonzero(is_mirrored).tolist())

    def _loss(self, columns: IndexArray, mirrored_axes: Sequence[int]) -> Loss:
        batch = self._samples[columns]
        stars = self.stars(self._maps, batch.data, batch.conditioning_inputs, mirrored_axes)
        solution = self._solve(stars, batch)
        error = stars.add_vertex_shifts(solution.values) - self._true_values[:, columns]

        value_errors = error.square().sum(dim=0) / self._variations[columns]
        errors = value_errors
        if batch.reactions is not None and len(solution.reactions):
            true_reactions = self._maps.tensor(batch.reactions)
            total_errors = self._maps.reaction_totals(solution.reactions - true_reactions)
            sizes = true_reactions.abs().sum(dim=0).square() + TINY
            errors = errors + REACTION_WEIGHT * total_errors.square().sum(dim=0) / sizes
        energy_errors = self._energy(error, columns) / self._energies[columns]

        objective = (errors.mean() + ERROR_FLOOR).log() + (energy_errors.mean() + ERROR_FLOOR).log()
        return Loss(objective, value_errors.mean().item())

    def weights(self) -> Weights:
        """Return a copy of the present weights."""
        return self.stars.to_weights(self._maps)
