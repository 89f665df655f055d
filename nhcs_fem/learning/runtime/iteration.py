"""The one iteration, for NumPy arrays and torch tensors alike, and the places that it starts from."""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

import numpy as np

from nhcs_fem.discrete.discretisation import Discretisation, ProblemData
from nhcs_fem.learning.geometry.model_geometry import ModelGeometry
from nhcs_fem.linalg.block_matrix import join_columns, plan_batches
from nhcs_fem.utils.arrays import Array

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


def start(structure: ModelGeometry, system: ProblemData) -> Array:
    """The held values; for the paper's recipe, improved by Jacobi sweeps or by the uniaxial field."""
    d, plan = structure.discretisation, structure.fixed_steps
    if plan is None:
        return d.constraints.lift(system.dirichlet_values)
    if plan.jacobi == 0:
        return _uniaxial(d, system)
    operator, parts = structure.linear_elements.operator, []
    for chosen, carried in plan_batches(len(system), operator.is_affine):
        part = system[carried]
        residual = operator.equations(part).residual
        inverse = d.free_dofs[:, None] / operator.diagonal(part)
        parts.append(
            correct(
                residual, inverse.__mul__, d.constraints.lift(part.dirichlet_values), plan.jacobi
            )[:, : len(chosen)]
        )
    return join_columns(parts)


def _uniaxial(d: Discretisation, system: ProblemData) -> Array:
    """Uniform strain along the axis that the held values stretch most, contracting about the centre line."""
    x = d.mesh.coordinates - (d.mesh.coordinates.min(axis=0) + d.mesh.coordinates.max(axis=0)) / 2
    fits = np.zeros((d.dofs_per_node, 2, len(system)))
    for axis in range(d.dofs_per_node):
        along = d.fixed_dofs % d.dofs_per_node == axis
        positions = x[d.fixed_dofs[along] // d.dofs_per_node, axis]
        if np.ptp(positions) > 1e-6 * np.ptp(x[:, axis]):
            fits[axis] = np.polynomial.polynomial.polyfit(
                positions, system.dirichlet_values[along], 1
            )
    axial = np.abs(fits[:, 1]).argmax(axis=0) == np.arange(d.dofs_per_node)[:, None]
    bulk, twice_shear = system.material.mean(axis=0)
    lame = bulk - twice_shear / d.dofs_per_node
    lateral = (
        -lame / ((d.dofs_per_node - 1) * lame + twice_shear) * (fits[:, 1] * axial).sum(axis=0)
    )
    u = (fits[:, 0] * axial + x[:, :, None] * np.where(axial, fits[:, 1], lateral)).reshape(
        d.dof_count, -1
    )
    u[d.fixed_dofs] = system.dirichlet_values
    return np.asarray(u)
