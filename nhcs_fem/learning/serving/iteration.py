"""The one iteration, for NumPy arrays and torch tensors alike, and the places that it starts from."""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

import numpy as np

from nhcs_fem.discrete.discretisation import Discretisation, System
from nhcs_fem.learning.serving.structure import Structure
from nhcs_fem.linalg.blocks import lane_groups, side_by_side
from nhcs_fem.support.arrays import Array

Map = Callable[[Any], Any]


def richardson(residual: Map, precondition: Map, u: Any) -> Iterator[tuple[Any, Any]]:
    """u ← u − ε P (L(u) − f), for ever. Yields each iterate and the step that led to it."""
    while True:
        step = precondition(residual(u))
        u = u - step
        yield u, step


def correct(residual: Map, precondition: Map, u: Any, steps: int) -> Any:
    """The iterate after so many steps."""
    return next(islice(richardson(residual, precondition, u), steps - 1, None))[0] if steps else u


def start(structure: Structure, system: System) -> Array:
    """The held values; for the paper's recipe, improved by Jacobi sweeps or by the uniaxial field."""
    d, plan = structure.discretisation, structure.fixed_steps
    if plan is None:
        return d.constraints.lift(system.held)
    if plan.jacobi == 0:
        return _uniaxial(d, system)
    operator, parts = structure.classical.operator, []
    for chosen, carried in lane_groups(len(system), operator.affine):
        part = system[carried]
        residual = operator.residual(part).excess
        inverse = d.free[:, None] / operator.diagonal(part)
        parts.append(correct(residual, inverse.__mul__, d.constraints.lift(part.held), plan.jacobi)[:, : len(chosen)])
    return side_by_side(parts)


def _uniaxial(d: Discretisation, system: System) -> Array:
    """Uniform strain along the axis that the held values stretch most, contracting about the centre line."""
    x = d.mesh.coordinates - (d.mesh.coordinates.min(axis=0) + d.mesh.coordinates.max(axis=0)) / 2
    fits = np.zeros((d.width, 2, len(system)))
    for axis in range(d.width):
        along = d.fixed % d.width == axis
        positions = x[d.fixed[along] // d.width, axis]
        if np.ptp(positions) > 1e-6 * np.ptp(x[:, axis]):
            fits[axis] = np.polynomial.polynomial.polyfit(positions, system.held[along], 1)
    axial = np.abs(fits[:, 1]).argmax(axis=0) == np.arange(d.width)[:, None]
    bulk, twice_shear = system.material.mean(axis=0)
    lame = bulk - twice_shear / d.width
    lateral = -lame / ((d.width - 1) * lame + twice_shear) * (fits[:, 1] * axial).sum(axis=0)
    u = (fits[:, 0] * axial + x[:, :, None] * np.where(axial, fits[:, 1], lateral)).reshape(d.unknowns, -1)
    u[d.fixed] = system.held
    return np.asarray(u)
