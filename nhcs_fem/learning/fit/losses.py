"""The losses of the stages that AdamW runs. Each function maps batches of samples to their losses.

In these, u* is a sample's true solution, and P is the preconditioner. Outside the paper's recipe
the logarithm of the error is minimised. That keeps the gradient's size while the error falls by
many orders of magnitude.

A *sample* is one set of parameter values (a *query*) with its known solution. The *Hodge stars* are
the learned inner products that make up the stiffness and mass matrices. "The paper" is Puthli,
Goswami and Chakraborty, *Neural Hodge Corrective Solvers*.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

from nhcs_fem.discrete.operator import Operator
from nhcs_fem.learning.data.samples import Samples
from nhcs_fem.learning.fit.adamw import Loss
from nhcs_fem.learning.fit.checkpoint import ERROR_FLOOR
from nhcs_fem.learning.recipes import LossName
from nhcs_fem.learning.runtime.preconditioner import Preconditioner, central_coefficients
from nhcs_fem.nn import paper
from nhcs_fem.nn.descent import relative_squared_errors
from nhcs_fem.nn.linear_maps import SparseMap, TensorMap, numpy_map
from nhcs_fem.nn.model import NHCS
from nhcs_fem.nn.operator import HodgeOperator
from nhcs_fem.nn.parameters import DiagonalStarParameters
from nhcs_fem.nn.richardson import richardson

# Phase 2 unrolls this many steps. They start from u*, so they need to cover only the model's own
# error.
UNROLLED_STEPS = 3
# Measurements give no u* to start from, so this many steps are taken from the Dirichlet values.
SETTLING_STEPS = 5
# This weight on the total reactions fixes the stars' scale where only displacements drive a
# problem.
REACTION_WEIGHT = 0.02
# The price of a unit jump in the log stiffness across a facet, in twice the log likelihood.
SMOOTHNESS = 8.0
# This rounds off the corner of |jump| at zero, so that it has a gradient there.
JUMP_SMOOTHING = 1e-3

# The number of training steps after which P is rebuilt from the changing stars. A fit to
# measurements changes them fast. Otherwise it is cheap to rebuild a few preconditioners that the
# samples share, and costly to rebuild one for each sample.
REBUILD_FOR_MEASUREMENTS = 2
REBUILD_SHARED = 50
REBUILD_FOR_EACH_SAMPLE = 1000

LossStream = Callable[[NHCS, Iterable[Samples], Samples], Iterator[Loss]]


def _preconditioned(
    module: NHCS, batches: Iterable[Samples], sample_count: int, rebuild_interval: int
) -> Iterator[tuple[Samples, HodgeOperator, TensorMap]]:
    """Give each batch its operator with the present weights, and its map r ↦ ε P r."""
    discretisation = module.geometry.discretisation
    centre = central_coefficients(discretisation)
    for step, batch in enumerate(batches):
        operator = module.operator(batch.data)
        if step % rebuild_interval == 0:
            assembled = Operator(discretisation, operator.stars.assemble())
            preconditioner = Preconditioner(assembled, centre, capacity=sample_count)
        yield batch, operator, numpy_map(preconditioner.for_batch(batch.data))


def iteration_losses(
    module: NHCS, batches: Iterable[Samples], training: Samples, steps: int
) -> Iterator[Loss]:
    """Measure how far u moves from u* in a number of Richardson `steps` that start there.

    With one step that is the preconditioned residual P (L(u*) − f), the loss of phase 1. With
    several it shows where the iteration settles, which is the loss of phase 2.
    """
    is_shared = module.geometry.linear_elements.operator.is_affine
    interval = REBUILD_SHARED if is_shared else REBUILD_FOR_EACH_SAMPLE
    for batch, operator, precondition in _preconditioned(module, batches, len(training), interval):
        true_u = module.maps.tensor(batch.values)
        u = richardson(operator.residual, precondition, true_u, steps=steps - 1)
        residual = operator.residual(u)
        u = u - precondition(residual)
        errors = relative_squared_errors(u - true_u, true_u)
        if batch.reactions is not None and len(batch.reactions):
            true_reactions = module.maps.tensor(batch.reactions)
            reactions = residual[module.geometry.discretisation.fixed_dofs]
            total_errors = module.maps.reaction_totals(reactions - true_reactions)
            sizes = true_reactions.abs().sum(dim=0, keepdim=True)
            errors = errors + REACTION_WEIGHT * relative_squared_errors(total_errors, sizes)
        error = errors.mean()
        yield Loss(torch.log(error + ERROR_FLOOR), error.item())


def measurement_losses(
    module: NHCS, batches: Iterable[Samples], training: Samples
) -> Iterator[Loss]:
    """Compare the solution with readings, in which NaN marks what was not measured."""
    observe = None
    if training.observation_matrix is not None:
        observe = SparseMap(training.observation_matrix)
    reading_count = int(np.isfinite(training.values).sum())

    solves = _preconditioned(module, batches, len(training), REBUILD_FOR_MEASUREMENTS)
    for batch, operator, precondition in solves:
        with torch.no_grad():
            u = richardson(
                operator.residual, precondition, operator.dirichlet_field(), SETTLING_STEPS
            )
        # At the solution, the gradient of one more step is that of the adjoint method.
        u = richardson(operator.residual, precondition, u, steps=1)

        readings = module.maps.tensor(batch.values)
        predictions = observe(u) if observe else u
        misses = torch.where(readings.isfinite(), predictions - readings.nan_to_num(), 0)
        error = relative_squared_errors(misses, readings.nan_to_num()).mean() + ERROR_FLOOR
        penalty = SMOOTHNESS / reading_count * _total_variation(module)
        yield Loss(error.log() + penalty, error.item())


def _total_variation(module: NHCS) -> Tensor:
    """Sum the jumps in log stiffness between cells. That favours a few interfaces over speckle."""
    assert isinstance(module.stars, DiagonalStarParameters)
    mesh = module.geometry.mesh
    cell_facets = mesh.facets.of_simplex
    log_stiffness = module.stars.stiffening.by_cell
    jumps = log_stiffness[mesh.cell_of_facet[cell_facets], 0] - log_stiffness
    return (jumps.square() + JUMP_SMOOTHING).sqrt().sum()


def paper_losses(
    module: NHCS,
    batches: Iterable[Samples],
    training: Samples,
    phase: Callable[[paper.PaperNHCS, Iterable[paper.Example]], Iterator[Tensor]],
) -> Iterator[Loss]:
    """Run a phase of the paper's Algorithm 1."""
    assert isinstance(module, paper.PaperNHCS)
    examples = (
        paper.Example(module.maps.tensor(batch.values), batch.data, batch.reactions)
        for batch in batches
    )
    for loss in phase(module, examples):
        yield Loss(loss, loss.item())


LOSSES: dict[LossName, LossStream] = {
    "preconditioned residual": partial(iteration_losses, steps=1),
    "unrolled iteration": partial(iteration_losses, steps=UNROLLED_STEPS),
    "measurements": measurement_losses,
    "forcing": partial(paper_losses, phase=paper.phase_1),
    "solution": partial(paper_losses, phase=paper.phase_2),
}
