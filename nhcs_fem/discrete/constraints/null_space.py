"""The rigid motions that a body's supports leave free. Loads are balanced against them, and answers cleared of them."""

import numpy as np
from scipy import sparse
from scipy.linalg import qr

from nhcs_fem.case.case import Case
from nhcs_fem.discrete.spaces import LinearSpace, NodalSpace
from nhcs_fem.physics.floating import unconstrained_rigid_modes
from nhcs_fem.utils.arrays import Array, SparseMatrix

MOST_MOTIONS = 120


def free_rigid_motions(
    case: Case,
    space: NodalSpace,
    tied: SparseMatrix,
    most: int = MOST_MOTIONS,
    looseness: float = 0,
) -> Array:
    """Those that meet some ties among the vertices. Shape: (motions, unknowns)."""
    mesh, motions = case.mesh, case.law.rigid_body_modes(space.points @ case.mesh.frame.T)
    return unconstrained_rigid_modes(
        mesh,
        mesh.component_of_vertex[mesh.cells[space.cell_of_node, 0]],
        motions,
        tied,
        most,
        looseness,
    )


def _weighed(case: Case, space: NodalSpace, fields: Array) -> Array:
    """The mass times some linear fields, in a rule that is exact for the product of two such."""
    weights = sum(
        space.quadrature(part, uniform=True).integration_matrix.sum(axis=1) for part in case.regions
    )
    if not isinstance(space, LinearSpace):
        return np.asarray(fields * np.reshape(weights, (-1, 1)))
    cells, corners = space.cells.shape
    having = sparse.csr_array(
        (np.ones(space.cells.size), space.cells.ravel(), np.arange(cells + 1) * corners)
    )
    shared = having.T @ ((space.volumes / corners)[:, None] * (having @ fields))
    return np.asarray((fields * np.reshape(weights, (-1, 1)) + shared) / (corners + 1))


class NullSpace:
    """A mean is over the body's measure. Fields and loads have a column each.

    Holding its `pins`, which are among the vertices' `free` unknowns, would stop just those motions.
    """

    def __init__(self, case: Case, space: NodalSpace, motions: Array, free: Array) -> None:
        self.motions, self._width = motions, case.law.dofs_per_node
        fields = motions.T.reshape(space.node_count, -1)
        weighed = _weighed(case, space, fields).reshape(-1, len(motions)).T
        self._duals = np.linalg.solve(weighed @ motions.T, weighed)
        candidates = np.flatnonzero(free[: len(case.mesh.points) * self._width])
        self.pinned_dofs: Array = candidates[
            qr(motions[:, candidates], mode="r", pivoting=True)[1][: len(motions)]
        ]

    def remove_rigid_motion(self, u: Array) -> Array:
        return np.asarray(u - self.motions.T @ (self._duals @ u))

    def balance_load(self, load: Array) -> Array:
        return np.asarray(load - self._duals.T @ (self.motions @ load))

    def imbalance(self, *loads: Array) -> Array:
        """The share of the work of some loads that does not cancel, in the motion where that is largest."""
        lengths = np.linalg.norm(self.motions.reshape(len(self.motions), -1, self._width), axis=2)
        sizes = sum(
            np.linalg.norm(load.reshape(-1, self._width, load.shape[1]), axis=1) for load in loads
        )
        return np.asarray(
            (np.abs(self.motions @ sum(loads)) / (lengths @ sizes + 1e-300)).max(axis=0)
        )
