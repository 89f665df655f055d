"""Whether a body is supported, and if it is not, whether it can be solved all the same.

A *case* is the checked description of a problem, and a *query* is one set of values for its
parameters. A part of the body *floats* if some rigid motion of it meets no restraint. The
constraints are restraints in every query. Absorption (the reaction term α u) and the linear terms
(such as convection) restrain a vertex only in the queries where they are not zero. A steady, linear
body that floats in every query is a free body. It is solved if its loads balance, or if the case
asks for inertia relief.

Rigid motions are linear fields, so restraints are written on the vertices' degrees of freedom.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from nhcs_fem.case.case import Case
from nhcs_fem.case.formulas.queries import QueryBatch
from nhcs_fem.discrete.constraints.constraints import Constraints
from nhcs_fem.discrete.constraints.null_space import (
    MAX_RIGID_MOTIONS,
    NullSpace,
    free_rigid_motions,
)
from nhcs_fem.discrete.key_reader import may_be_nonzero
from nhcs_fem.discrete.loads import Loads
from nhcs_fem.discrete.quadratic import QuadraticSpace
from nhcs_fem.discrete.spaces import FunctionSpace, LinearSpace, NodalSpace
from nhcs_fem.discrete.terms.linear import LinearTerm
from nhcs_fem.mesh.checks import unjoined_warnings
from nhcs_fem.mesh.mesh import Mesh, format_point
from nhcs_fem.physics.keys import ROLLER
from nhcs_fem.utils.arrays import Array, BoolArray, FloatArray, IndexArray, SparseMatrix
from nhcs_fem.utils.errors import InputError

# A free body's loads may fail to balance by this fraction of their size.
BALANCE_TOLERANCE = 1e-3
# The tolerance is widened by the difference between the linear and the quadratic elements'
# quadrature of the loads, but to no more than this.
COARSE_BALANCE_TOLERANCE = 0.03
# A roller's normals are fitted to the mesh, and their errors resist sliding along a smooth face. A
# motion that meets less than this fraction of a support's stiffness may be resisted only by them.
ROLLER_LOOSENESS = 2e-4
# In a message, an entry of a force or moment below this fraction of the loads is shown as zero.
_ROUNDING = 1e-9


class SupportCheck:
    """Finds what floats in a case, and refuses the queries that cannot be solved.

    Parameters
    ----------
    robin_dofs : (Robin points,)
        For each quadrature point of the linear terms, the degree of freedom that it restrains.
    """

    def __init__(
        self,
        case: Case,
        space: FunctionSpace,
        constraints: Constraints,
        linear_terms: Sequence[LinearTerm],
        robin_dofs: IndexArray,
    ) -> None:
        self._case = case
        self._space = space
        self._constraints = constraints
        self._linear_terms = linear_terms
        self._robin_dofs = robin_dofs
        self._vertex_dof_count = len(case.mesh.points) * case.law.dofs_per_node
        self._last_accepted_pattern: bytes | None = None

    @cached_property
    def may_float(self) -> bool:
        """Whether the constraints alone leave a part floating, so that each query is checked."""
        # All morphed copies of a case share the answer, unless morphing may turn a roller or a tie.
        case = self._case
        if not self._constraints.affine_constraints.multi_point:
            case = case.unmoved or case

        def floats() -> bool:
            return case.law.describe_floating_part(case.mesh, self._constraint_rows) != ""

        return case.setup.get("may float", floats)

    def restraining_rows(self, absorption: Array, transfer: FloatArray) -> SparseMatrix:
        """List one query's restraints. Shape: (restraints, dofs of the vertices).

        Parameters
        ----------
        absorption : (cells,)
            Only whether it is zero matters.
        transfer : (Robin points,)
            The linear terms' coefficients, such as film coefficients.
        """
        return self._rows_with_fixed(self._restrained_dofs(absorption, transfer))

    def describe_floating(self, absorption: Array, transfer: FloatArray) -> str:
        """Describe a part that floats despite the `restraining_rows`, or return an empty string."""
        if not self.may_float:
            return ""
        return self._describe(self.restraining_rows(absorption, transfer))

    @cached_property
    def null_space(self) -> NullSpace | None:
        """The rigid motions of a steady, linear case that floats whatever the query."""
        # An incremental analysis is a transient or a nonlinear one.
        if self._case.is_incremental or not self.may_float:
            return None
        return self.null_space_on(self._space, self._constraints.free_dofs)

    def null_space_on(self, space: NodalSpace, free_dofs: BoolArray) -> NullSpace | None:
        """Find the rigid motions that no query restrains, on another space of the same mesh."""
        motions = free_rigid_motions(self._case, space, self._possible_restraints)
        return NullSpace(self._case, space, motions, free_dofs) if len(motions) else None

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """The warnings about the supports. A modal analysis does not need them."""
        warnings = (self._free_body_warning(), self._sliding_roller_warning())
        return tuple(warning for warning in warnings if warning)

    def check_restrained(self, absorption: Array, transfer: FloatArray) -> None:
        """Refuse a batch if in any query something floats that is not a free body.

        The shapes are (cells, batch) and (Robin points, batch).
        """
        patterns = np.vstack([absorption != 0, transfer > 0])
        for column, restraint_pattern in enumerate(patterns.T):
            pattern = restraint_pattern.tobytes()
            if pattern == self._last_accepted_pattern:
                continue
            restrained_dofs = self._restrained_dofs(absorption[:, column], transfer[:, column])
            cause = self._describe(self._rows_with_fixed([self._pinned_dofs, *restrained_dofs]))
            if cause:
                raise self._floating_error(cause)
            self._last_accepted_pattern = pattern

    def check_balanced(
        self, body_load: FloatArray, boundary_load: FloatArray, queries: QueryBatch
    ) -> None:
        """Refuse a batch if in any query a free body's loads (dofs, batch) do not balance."""
        if self.null_space is None or self._case.has_inertia_relief:
            return
        imbalance = self.null_space.relative_imbalance(body_load, boundary_load)
        is_suspect = imbalance > BALANCE_TOLERANCE
        if not is_suspect.any():
            return
        # The quadrature may be to blame. The two orders' difference estimates its error.
        other_imbalance = self._imbalance_at_other_order(queries)
        quadratic_imbalance = imbalance if self._space.order == 2 else other_imbalance
        quadrature_error = np.abs(imbalance - other_imbalance)
        tolerance = np.minimum(BALANCE_TOLERANCE + quadrature_error, COARSE_BALANCE_TOLERANCE)
        is_unbalanced = is_suspect & (quadratic_imbalance > tolerance)
        if is_unbalanced.any():
            column = is_unbalanced.argmax()
            load = (body_load + boundary_load)[:, [column]]
            raise self._unbalanced_error(load, imbalance[column])

    # Restraints

    @cached_property
    def _constraint_rows(self) -> SparseMatrix:
        """The constraints of the vertices, as they act on linear fields."""
        constraints = self._constraints
        vertex_dof_count = self._vertex_dof_count
        rows = constraints.affine_constraints.matrix[constraints.fixed_dofs < vertex_dof_count]
        involves_midside_nodes = rows.indices.max(initial=0) >= vertex_dof_count
        if isinstance(self._space, QuadraticSpace) and involves_midside_nodes:
            components = sparse.eye_array(self._case.law.dofs_per_node)
            return rows @ sparse.kron(self._space.prolongation, components, "csr")
        return rows[:, :vertex_dof_count]

    def _rows_with_fixed(self, dof_lists: list[IndexArray]) -> SparseMatrix:
        """Append a row to the constraints for each of some more degrees of freedom."""
        dofs = np.unique(np.concatenate(dof_lists))
        shape = (len(dofs), self._vertex_dof_count)
        rows = sparse.csr_array((np.ones(len(dofs)), dofs, np.arange(len(dofs) + 1)), shape)
        return sparse.vstack([self._constraint_rows, rows], "csr")

    def _restrained_dofs(self, absorption: Array, transfer: FloatArray) -> list[IndexArray]:
        """List what one query's linear terms and absorption restrain."""
        # Absorption is in scalar problems only, where one vertex is enough to fix a cell's level.
        first_corners = self._case.mesh.cells[absorption != 0, 0]
        return [self._robin_dofs[transfer > 0], first_corners]

    @cached_property
    def _possible_restraints(self) -> SparseMatrix:
        """The constraints, with a row for each degree of freedom that some query may restrain."""
        dof_lists: list[IndexArray] = [np.empty(0, np.int64)]
        dof_lists += [term.restrainable_dofs() for term in self._linear_terms]
        for region in self._case.regions:
            if may_be_nonzero(region, "alpha"):
                dof_lists.append(region.simplices[:, 0])
        return self._rows_with_fixed(dof_lists)

    @property
    def _pinned_dofs(self) -> IndexArray:
        return self.null_space.pinned_dofs if self.null_space else np.empty(0, np.int64)

    def _imbalance_at_other_order(self, queries: QueryBatch) -> FloatArray:
        case = self._case
        space: NodalSpace
        if self._space.order == 1:
            space = QuadraticSpace(case.mesh, case.curves, case.law.coordinate_system)
        else:
            space = LinearSpace(case.mesh, case.law.coordinate_system)
        loads = Loads(case, space)
        null_space = self.null_space_on(space, self._constraints.free_dofs)
        assert null_space
        return null_space.relative_imbalance(loads.body_load(queries), loads.boundary_load(queries))

    # Messages

    def _describe(self, restraints: SparseMatrix) -> str:
        return self._case.law.describe_floating_part(self._case.mesh, restraints)

    @cached_property
    def _free_body_description(self) -> str:
        return self._describe(self._possible_restraints)

    def _free_body_warning(self) -> str:
        if self.null_space is None:
            return ""
        case = self._case
        first_sentence, _, _ = self._free_body_description.partition(". ")
        level = "zero mean and no rigid motion" if case.law.is_solid else "zero mean"
        return (
            f"{case.message_prefix}{first_sentence}. Its loads balance to {BALANCE_TOLERANCE:.1%}, "
            f"so it is solved as a free body, with {level}."
        )

    def _sliding_roller_warning(self) -> str:
        """Warn of a motion that a curved roller resists only through the errors of its normals."""
        case = self._case
        rollers = [boundary for boundary in case.boundaries if ROLLER in boundary.expressions]
        curved_rollers = [
            roller for roller in rollers if len(case.curves.find_curved_simplices(roller.simplices))
        ]
        if not curved_rollers or case.time:
            return ""
        nearly_free_motions = free_rigid_motions(
            case, self._space, self._constraint_rows, looseness=ROLLER_LOOSENESS
        )
        if len(nearly_free_motions) <= len(self._pinned_dofs):
            return ""
        return (
            f"{case.message_prefix}the body can all but slide or turn on the roller "
            f"[boundary.{curved_rollers[0].label}]. Only the mesh's roughness may stop it, so its "
            "displacement cannot be trusted. Hold a point against that."
        )

    def _floating_error(self, cause: str) -> InputError:
        case = self._case
        if len(self._pinned_dofs) >= MAX_RIGID_MOTIONS:
            cause = (
                f"the free bodies have more than the limit of {MAX_RIGID_MOTIONS} rigid motions "
                f"between them, so {cause.rstrip('.')}. Support some of them, or solve them apart."
            )
        if case.is_nonlinear:
            cause += " A free body cannot be combined with a nonlinear case."
        return InputError(case.message_prefix + cause + _describe_unjoined_bodies(case.mesh))

    def _unbalanced_error(self, load: FloatArray, imbalance: float) -> InputError:
        assert self.null_space
        case = self._case
        net_load = (load - self.null_space.balance_load(load)).reshape(self._space.node_count, -1)
        return InputError(
            f"{case.message_prefix}the loads do not balance: they leave "
            f"{self._describe_resultant(net_load)}, which is {imbalance:.1%} of them, and "
            f"{self._free_body_description}{_describe_unjoined_bodies(case.mesh)}"
        )

    def _describe_resultant(self, load: FloatArray) -> str:
        """Name the total of a load (nodes, components). A moment is about the nodes' centre."""
        law = self._case.law
        if not law.is_solid:
            return f"an inflow of {load.sum():.4g}"
        points = self._space.points
        forces = load @ law.frame
        negligible_force = _ROUNDING * np.abs(forces).sum()
        force = forces.sum(axis=0)
        text = f"a force of {format_point(_zero_below(force, negligible_force))}"
        if law.coordinate_system.is_axisymmetric:
            return text
        moment = np.cross(points - points.mean(axis=0), forces).sum(axis=0)
        moment = _zero_below(moment, negligible_force * np.ptp(points))
        return f"{text} and a moment of {format_point(moment)}"


def _zero_below(vector: FloatArray, threshold: float) -> FloatArray:
    return np.where(np.abs(vector) > threshold, vector, 0.0)


def _describe_unjoined_bodies(mesh: Mesh) -> str:
    """Say if the mesh's bodies touch without sharing nodes, which is likely why one floats.

    The error has to say so itself, because a refused solve shows no warnings.
    """
    warnings = unjoined_warnings(mesh)
    if not warnings or mesh.piece_of_cell.max() == 0:
        return ""
    return (
        f"\nThe likely cause is that its bodies touch but do not share their nodes. {warnings[0]}"
    )
