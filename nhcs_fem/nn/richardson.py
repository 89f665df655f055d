"""The corrective iteration with a preconditioner: u ← u − ε P (L(u) − f).

L is the learned operator, f the load, and ε a step size. The paper has P = I. Its steps are local,
so they cannot move a smooth error across the mesh. Here P is the inverse of the learned stiffness
matrix at a nearby material, and a few steps converge. The CNN is not linear, which is why this is
not the conjugate gradient method.
"""

import warnings

import torch
from torch import Tensor

from nhcs_fem.nn.linear_maps import TensorMap

# The iteration stops at a step of this size, relative to the solution's variation about its mean.
# It is as tight as the round-off of a float32 CNN allows.
STEP_TOLERANCE = 1e-6
# A constant solution has no variation. So a step of this size, relative to the solution itself,
# also ends the iteration.
ROUND_OFF = 1e-12
MAX_STEPS = 60
# A step that is this many times longer than the first shows that the iteration diverges.
DIVERGENCE_FACTOR = 100


def richardson(residual: TensorMap, precondition: TensorMap, u: Tensor, steps: int) -> Tensor:
    """Apply a given number of corrective iterations: u ← u − ε P (L(u) − f).

    Parameters
    ----------
    residual
        Maps an iterate to L(u) − f.
    precondition
        Applies ε P.
    u : (degrees of freedom, batch)
        The initial guess, which satisfies the Dirichlet conditions.
    steps
        The number of iterations.
    """
    for _ in range(steps):
        u = u - precondition(residual(u))
    return u


def richardson_until_converged(
    residual: TensorMap, precondition: TensorMap, u: Tensor, dofs_per_node: int
) -> Tensor:
    """Iterate as `richardson` does until every query's step is small, or else warn."""
    first_step_norms = None
    for step_count in range(1, MAX_STEPS + 1):
        previous = u
        u = richardson(residual, precondition, u, steps=1)
        step_norms = (u - previous).detach().norm(dim=0)
        tolerances = _tolerances(u.detach(), dofs_per_node)
        if first_step_norms is None:
            # The gradient needs a second step, even where the first one solves the problem.
            first_step_norms = step_norms
        elif (step_norms <= tolerances).all():
            return u
        elif not (step_norms <= DIVERGENCE_FACTOR * first_step_norms + tolerances).all():
            _warn(f"diverges, and was stopped after {step_count} steps")
            return u
    _warn(f"did not converge in {MAX_STEPS} steps")
    return u


def _tolerances(u: Tensor, dofs_per_node: int) -> Tensor:
    fields = u.unflatten(0, (-1, dofs_per_node))
    variations = (fields - fields.mean(dim=0)).flatten(0, 1).norm(dim=0)
    return torch.maximum(STEP_TOLERANCE * variations, ROUND_OFF * u.norm(dim=0))


def _warn(outcome: str) -> None:
    warnings.warn(
        f"The Richardson iteration {outcome}, so the result does not solve L(u) = f. The "
        "corrector's output is probably too large: start its last layer at zero, or train it at a "
        "lower rate.",
        RuntimeWarning,
        stacklevel=2,
    )
