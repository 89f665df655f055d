"""The rigid motions that a body's supports leave free, which are the null space of its stiffness.

Let the rows of Z be those motions, let M be a mass matrix, and let D = (Z M Zᵀ)⁻¹ Z M. A *free
body*, which is one that has such motions, is solved in three steps.

1. Its load is balanced, f ← f − Dᵀ Z f. That is inertia relief with a uniform density.
2. A few degrees of freedom are pinned, which makes the matrix regular.
3. The solution is cleared of rigid motion, u ← u − Zᵀ D u.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import qr

from nhcs_fem.case.case import Case
from nhcs_fem.discrete.spaces import LinearSpace, NodalSpace
from nhcs_fem.physics.floating import unconstrained_rigid_modes
from nhcs_fem.utils.arrays import TINY, BoolArray, FloatArray, IndexArray, SparseMatrix

# Each motion is stored as a dense field, so their number is limited. This allows for 20 unsupported
# bodies in 3D.
MAX_RIGID_MOTIONS = 120


def free_rigid_motions(
    case: Case,
    space: NodalSpace,
    restraints: SparseMatrix,
    max_count: int = MAX_RIGID_MOTIONS,
    looseness: float = 0,
) -> FloatArray:
    """Find the rigid motions of the mesh's connected parts that satisfy some restraints.

    Parameters
    ----------
    restraints : (restraints, dofs of the vertices)
        Each row is a combination of degrees of freedom that must be zero.
    max_count
        No more motions than this are returned.
    looseness
        A motion that is resisted with less than this fraction of a support's stiffness is free too.

    Returns
    -------
    motions : (motions, dofs)
    """
    mesh = case.mesh
    modes = case.law.rigid_body_modes(space.points @ mesh.frame.T)
    component_of_node = mesh.component_of_vertex[mesh.cells[space.cell_of_node, 0]]
    return unconstrained_rigid_modes(
        mesh, component_of_node, modes, restraints, max_count, looseness
    )


class NullSpace:
    """The rigid motions of a free body. Its methods take fields and loads as (dofs, batch).

    Attributes
    ----------
    motions : (motions, dofs)
    pinned_dofs : (motions,)
        Free degrees of freedom of vertices. Fixing them would stop exactly those motions.
    """

    def __init__(
        self, case: Case, space: NodalSpace, motions: FloatArray, free_dofs: BoolArray
    ) -> None:
        self.motions = motions
        self._dofs_per_node = case.law.dofs_per_node
        by_node = motions.T.reshape(space.node_count, -1)
        momenta = _apply_mass(case, space, by_node).reshape(-1, len(motions)).T
        self._dual_motions = np.linalg.solve(momenta @ motions.T, momenta)

        # A pivoted QR factorisation picks the degrees of freedom that best tell the motions apart.
        vertex_dof_count = len(case.mesh.points) * self._dofs_per_node
        candidates = np.flatnonzero(free_dofs[:vertex_dof_count])
        _, pivots = qr(motions[:, candidates], mode="r", pivoting=True)
        self.pinned_dofs: IndexArray = candidates[pivots[: len(motions)]]

    def remove_rigid_motion(self, u: FloatArray) -> FloatArray:
        """Subtract the rigid motion that fits a field best over the body's volume."""
        return u - self.motions.T @ (self._dual_motions @ u)

    def balance_load(self, load: FloatArray) -> FloatArray:
        """Add the inertial forces that cancel a load's net force and moment, or its net inflow."""
        return load - self._dual_motions.T @ (self.motions @ load)

    def relative_imbalance(self, body_load: FloatArray, boundary_load: FloatArray) -> FloatArray:
        """Measure how far each column of loads is from balancing. Shape: (batch,).

        For one rigid motion, the measure is the loads' net work, divided by the work that they
        would do if they all acted along that motion. The largest such ratio is returned.
        """
        motions_by_node = self.motions.reshape(len(self.motions), -1, self._dofs_per_node)
        distances = np.linalg.norm(motions_by_node, axis=2)
        magnitudes = self._nodal_magnitudes(body_load) + self._nodal_magnitudes(boundary_load)
        net_work = np.abs(self.motions @ (body_load + boundary_load))
        return (net_work / (distances @ magnitudes + TINY)).max(axis=0)

    def _nodal_magnitudes(self, load: FloatArray) -> FloatArray:
        return np.linalg.norm(load.reshape(-1, self._dofs_per_node, load.shape[1]), axis=1)


def _apply_mass(case: Case, space: NodalSpace, fields: FloatArray) -> FloatArray:
    """Multiply linear fields (nodes, fields) by a mass matrix that is exact for them."""
    node_weights = sum(
        space.quadrature(region, uniform=True).integration_matrix.sum(axis=1)
        for region in case.regions
    )
    lumped = fields * np.reshape(node_weights, (-1, 1))
    if not isinstance(space, LinearSpace):
        return lumped
    # In a linear cell with n corners, the consistent mass is volume (I + 1 1ᵀ) / (n (n + 1)).
    cell_count, corner_count = space.cells.shape
    row_starts = np.arange(cell_count + 1) * corner_count
    sum_over_cell = sparse.csr_array((np.ones(space.cells.size), space.cells.ravel(), row_starts))
    coupled = sum_over_cell.T @ ((space.volumes / corner_count)[:, None] * (sum_over_cell @ fields))
    return (lumped + coupled) / (corner_count + 1)
