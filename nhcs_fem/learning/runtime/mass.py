"""The learned mass matrix, which also integrates body loads.

For a density ρ in each cell, and with m and e the learned `vertex_mass` and `edge_mass`,

    M = diag(m · lumped mass of ρ) − δ₀ᵀ diag(e · off-diagonal consistent mass of ρ) δ₀.

With m = 1 it is the lumped mass for e = 0, and the consistent mass for e = 1.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import eigsh

from nhcs_fem.learning.geometry.model_geometry import ModelGeometry
from nhcs_fem.learning.weights import Weights
from nhcs_fem.linalg.block_matrix import BlockMatrix
from nhcs_fem.utils.arrays import BoolArray, FloatArray
from nhcs_fem.utils.errors import ConvergenceError

# In every direction, the learned mass must keep this fraction of the lumped mass.
# The consistent mass keeps a fifth.
MIN_MASS_FRACTION = 0.02
# Each round of repair looks at this many of the lightest directions.
DIRECTIONS_PER_ROUND = 16
# A round moves the offending weights this fraction of the way to the consistent mass.
REPAIR_FRACTION = 0.25
MAX_REPAIR_ROUNDS = 200


def mass_entries(geometry: ModelGeometry, weights: Weights, density: FloatArray) -> FloatArray:
    """Return the stored entries of M, for a density with one value in each cell."""
    slots = geometry.topology.slots
    edge_ends = geometry.topology.complex.simplices(1)
    lumped = weights.vertex_mass * (geometry.mass_to_vertices @ density)
    off_diagonal = weights.edge_mass * (geometry.mass_to_edges @ density)
    off_diagonal_row_sums = np.bincount(edge_ends.ravel(), off_diagonal.repeat(2))

    entries = np.empty(len(slots.pattern.columns))
    entries[slots.edges] = off_diagonal
    entries[slots.diagonal] = lumped - off_diagonal_row_sums
    return entries


def assemble_mass(geometry: ModelGeometry, weights: Weights, density: FloatArray) -> BlockMatrix:
    """Assemble M for one component of the field, for a density with one value in each cell."""
    entries = mass_entries(geometry, weights, density)
    return BlockMatrix(geometry.topology.slots.pattern, entries[:, None, None])


def with_definite_mass(geometry: ModelGeometry, weights: Weights) -> Weights:
    """Return weights whose mass matrix is safely positive definite.

    Fitting static loads does not keep the mass positive, and a motion would then grow without end.
    So the weights around the offending vertices are drawn towards the consistent mass until it is.
    """
    tails, heads = geometry.topology.complex.simplices(1).T
    for _ in range(MAX_REPAIR_ROUNDS):
        is_too_light = _find_light_vertices(geometry, weights)
        if not is_too_light.any():
            return weights
        touches_light_vertex = is_too_light[tails] | is_too_light[heads]
        weights = replace(
            weights,
            vertex_mass=_move_towards_one(weights.vertex_mass, where=is_too_light),
            edge_mass=_move_towards_one(weights.edge_mass, where=touches_light_vertex),
        )
    raise ConvergenceError("The model's mass is not positive. Train it again, with another seed.")


def _move_towards_one(factors: FloatArray, where: BoolArray) -> FloatArray:
    return np.where(where, factors + REPAIR_FRACTION * (1 - factors), factors)


def _find_light_vertices(geometry: ModelGeometry, weights: Weights) -> BoolArray:
    """Mark the vertices that move most in the directions that have too little mass."""
    vertex_count = len(weights.vertex_mass)
    is_lumped = not weights.edge_mass.any()
    if is_lumped and weights.vertex_mass.min() > MIN_MASS_FRACTION:
        return np.zeros(vertex_count, dtype=bool)

    mass = assemble_mass(geometry, weights, density=np.ones(len(geometry.mesh.cells))).to_csr()
    scaling = sparse.diags_array(geometry.discretisation.vertex_volumes**-0.5)
    eigenvalues, eigenvectors = eigsh(
        scaling @ mass @ scaling,
        k=min(DIRECTIONS_PER_ROUND, vertex_count - 1),
        which="SA",
        v0=np.cos(np.arange(vertex_count)),  # A fixed start makes the repair repeatable.
        tol=1e-3,
    )
    amplitudes = np.abs(eigenvectors[:, eigenvalues < MIN_MASS_FRACTION])
    return np.asarray((amplitudes > 0.5 * amplitudes.max(axis=0)).any(axis=1))
