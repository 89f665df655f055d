"""Fitting the material's CNN, through the true solve of each sample."""

import math
import time
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from rich.progress import Progress
from torch import Tensor

from nhcs_fem.discrete.operator import Operator
from nhcs_fem.learning.data.samples import Samples
from nhcs_fem.learning.fit.checkpoint import BestCheckpoint
from nhcs_fem.learning.geometry.model_geometry import ModelGeometry, Weights
from nhcs_fem.learning.network.encoder import Scanner
from nhcs_fem.learning.network.operators import SparseMap
from nhcs_fem.learning.runtime.conditioning import cell_levels
from nhcs_fem.learning.runtime.stars import LearnedStars
from nhcs_fem.utils.arrays import Array

BATCH, EPOCHS = 4, 20
RATE, STAR_RATE, DECAY, WARM_UP = 5e-3, 1e-2, 1e-2, 0.05
OF_REACTIONS = 0.2  # beside the values, in the loss
GAIN = 0.5  # of the untrained error in the energy norm: about the size of what the CNN must write
TITLE = "Phase 2: the material's CNN"


class _Solves:
    """The samples' systems, with any stars."""

    def __init__(self, structure: ModelGeometry, start: Weights, samples: Samples) -> None:
        self._structure, self._start, self._system, d = (
            structure,
            start,
            samples.data,
            structure.discretisation,
        )
        self._load = Operator(d, LearnedStars(structure, start)).load(samples.data)
        lift = d.constraints.lift(samples.data.dirichlet_values)
        self._lift, self.strain = (
            d.null_space.remove_rigid_motion(lift) if d.null_space else lift,
            structure.spread(structure.strain_rows),
        )

    def forward(self, stars: Array, columns: Array) -> tuple[Array, Array, list[Any]]:
        """The values and the reactions, and what `backward` needs."""
        d, system, kept = self._structure.discretisation, self._system, []
        u, forces = self._lift[:, columns], np.empty((len(d.fixed_dofs), len(columns)))
        for i, column in enumerate(columns.tolist()):
            operator = Operator(
                d, LearnedStars(self._structure, replace(self._start, stars=stars[i]))
            )
            matrix = operator.tangent(system.material[..., column], system.transfer[:, column])
            inverse, load = self._structure.inverse(matrix), self._load[:, column, None]
            load = operator.load(system[[column]]) if d.case.has_thermal_strain else load
            u[:, i, None] += inverse(load - matrix.blocks.apply(u[:, i, None].copy()))
            forces[:, i, None] = d.affine_constraints.reactions(
                (matrix.blocks.apply(u[:, i, None].copy()) - load)[d.fixed_dofs]
            )
            kept.append((inverse, matrix.blocks))
        return u, forces, kept

    def backward(self, kept: list[Any], by_values: Array, by_forces: Array) -> Array:
        """The adjoint fields."""
        adjoint = self._structure.discretisation.constraints.lift(by_forces)
        for i, (inverse, matrix) in enumerate(kept):
            adjoint[:, i, None] -= inverse(
                by_values[:, i, None] + matrix.apply(adjoint[:, i, None].copy())
            )
        return adjoint

    def by_stars(self, stars: Array, columns: Array, u: Array, adjoint: Array) -> Array:
        """The gradient of adjointᵀ K u."""
        d = self._structure.discretisation
        material = self._system.material[..., columns][d.material_index]
        a, b = (
            (self.strain @ field).reshape(len(material), -1, len(columns)) for field in (u, adjoint)
        )
        a = a - self._structure.swelling(self._system[columns]) if d.case.has_thermal_strain else a
        on_a, on_b = (
            d.law.stress_from_strain(material, np.einsum("ncij,cjn->cin", stars, own))
            for own in (a, b)
        )
        return np.asarray(np.einsum("cin,cjn->ncij", on_a, b) + np.einsum("cin,cjn->ncij", on_b, a))


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any, stars: Tensor, solves: _Solves, columns: Array
    ) -> tuple[Tensor, Tensor]:
        given = stars.detach().cpu().numpy()
        u, forces, kept = solves.forward(given, columns)
        context.kept = solves, given, columns, u, kept
        return torch.tensor(u, device=stars.device), torch.tensor(forces, device=stars.device)

    @staticmethod
    def backward(context: Any, by_values: Tensor, by_forces: Tensor) -> tuple[Tensor, None, None]:
        solves, stars, columns, u, kept = context.kept
        adjoint = solves.backward(kept, by_values.cpu().numpy(), by_forces.cpu().numpy())
        return (
            torch.tensor(solves.by_stars(stars, columns, u, adjoint), device=by_values.device),
            None,
            None,
        )


class _Fit:
    def __init__(
        self, structure: ModelGeometry, start: Weights, samples: Samples, shifts: bool, device: str
    ) -> None:
        assert samples.conditioning_inputs and start.stars is not None
        d, sight, self._start, self._device = (
            structure.discretisation,
            structure.raster_features,
            start,
            device,
        )
        self._solves, self._samples, self._d = _Solves(structure, start, samples), samples, d
        rasters = np.stack(
            [
                fitting.raster
                for fitting in samples.conditioning_inputs
                if fitting.raster is not None
            ]
        )
        self._rasters, self._levels = (
            self._tensor(rasters),
            self._tensor(cell_levels(d, samples.data.material)),
        )
        self._strain, self._totals = (
            SparseMap(self._solves.strain),
            SparseMap(d.constraints.reaction_matrix),
        )
        self._around = SparseMap(sight.vertex_average * (sight.cell_size / structure.roots))
        self._admitted, self._shifts = (
            SparseMap(d.affine_constraints.transformation * (d.free_dofs * float(shifts))),
            shifts,
        )
        self._truth, self._stars = self._tensor(samples.values), self._tensor(start.stars)
        self._roots = (self._levels.double() / 2).exp()[:, None]
        self._energies = self._energy(self._truth, np.arange(len(samples))) + 1e-300
        fields = self._truth.view(-1, d.dofs_per_node, len(samples))
        self._sizes = (
            (fields - fields.mean(0)).square().sum((0, 1))
            + 1e-18 * fields.square().sum((0, 1))
            + 1e-300
        )
        some = np.arange(min(len(samples), 8))
        miss = (
            self._tensor(self._solves.forward(np.stack([start.stars] * len(some)), some)[0])
            - self._truth[:, some]
        )
        self.gain = min(
            GAIN * float((self._energy(miss, some) / self._energies[some]).mean().sqrt()), 1
        )
        steps = np.diff(rasters[some, :, 0].reshape(len(some), *sight.spec.shape_at_level(0)))
        self.network = Scanner(
            structure, 2 * float(np.sqrt(np.mean(steps**2))) + 1e-6, self.gain
        ).to(device)
        self.change = torch.zeros_like(self._stars, requires_grad=True)

    def _tensor(self, array: Array) -> Tensor:
        return torch.tensor(array, device=self._device)

    def _energy(self, u: Tensor, columns: Array) -> Tensor:
        return (
            (self._strain(u).view(len(self._roots), -1, len(columns)) * self._roots[..., columns])
            .square()
            .sum((0, 1))
        )

    def loss(self, columns: Array, mirrored: list[int]) -> tuple[Tensor, float]:
        """What to minimise, and the error in values that it stands for."""
        change, shifts = self.network(self._rasters[columns], self._levels[:, columns], mirrored)
        u, forces = _Solve.apply(
            self._stars + self.gain * self.change + change, self._solves, columns
        )
        strains = self._around(self._strain(u).view(len(self._roots), -1, len(columns)))
        miss = (
            u
            + self._admitted(torch.einsum("vnis,vsn->vin", shifts.double(), strains).flatten(0, 1))
            - self._truth[:, columns]
        )
        error = errors = miss.square().sum(0) / self._sizes[columns]
        if self._samples.reactions is not None and len(forces):
            true = self._tensor(self._samples.reactions[:, columns])
            errors = errors + OF_REACTIONS * self._totals(forces - true).square().sum(0) / (
                true.abs().sum(0).square() + 1e-300
            )
        energies = self._energy(miss, columns) / self._energies[columns]
        return (errors.mean() + 1e-30).log() + (energies.mean() + 1e-30).log(), error.mean().item()

    def weights(self) -> Weights:
        arrays = self.network.arrays()
        arrays |= {
            name: array * self._shifts
            for name, array in arrays.items()
            if name.startswith("out_vertices")
        }
        return replace(
            self._start,
            stars=(self._stars + self.gain * self.change).detach().cpu().numpy(),
            scanner=arrays,
        )


def fit_scanner(
    keeper: BestCheckpoint,
    samples: Samples,
    steps: int,
    shifts: bool,
    insists: bool,
    seed: int,
    device: str,
    bars: Progress,
    deadline: float,
) -> None:
    """By AdamW, from the keeper's best weights. Only with `shifts` does it correct the vertices' values too."""
    # The caller may be in no_grad or inference mode, where nothing would be learned.
    with torch.inference_mode(False), torch.enable_grad():
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed % 2**63)
            fit = _Fit(keeper.structure, keeper.best, samples, shifts, device)
        groups = [
            {"params": fit.network.parameters(), "peak": RATE},
            {"params": [fit.change], "peak": STAR_RATE},
        ]
        optimiser = torch.optim.AdamW(groups, betas=(0.9, 0.99), weight_decay=DECAY, fused=True)
        random, began, errors, epochs = np.random.default_rng(seed), time.perf_counter(), [], 0
        task, to_beat = (
            bars.add_task(TITLE, total=steps, note=""),
            math.inf if insists else keeper.error,
        )
        law = keeper.structure.law
        mirrors = (
            law.is_diagonal and not law.coordinate_system.is_axisymmetric
        )  # whether a mirror image is a problem of the same kind
        for step in range(1, steps + 1):
            progress = min(
                max(step / steps, (time.perf_counter() - began) / max(deadline - began, 1e-9)), 1
            )
            for group in optimiser.param_groups:
                group["lr"] = group["peak"] * min(progress / WARM_UP, 1 - progress)
            columns = random.choice(len(samples), min(BATCH, len(samples)), replace=False)
            mirrored = np.flatnonzero(
                (random.random(keeper.structure.mesh.dimension) < 0.5) & mirrors
            )
            loss, error = fit.loss(columns, mirrored.tolist())
            if loss.isfinite():
                optimiser.zero_grad()
                loss.backward()
                optimiser.step()
            errors.append(error)
            if progress * EPOCHS >= epochs + 1 - 1e-9:
                if keeper.offer(fit.weights(), TITLE, 2, float(np.mean(errors)), to_beat):
                    to_beat = keeper.error
                errors, epochs = [], int(progress * EPOCHS + 1e-9)
            bars.update(task, completed=progress * steps, note=f"best {keeper.error:.1e}")
            if progress == 1:
                keeper.timed_out |= step < steps
                break
