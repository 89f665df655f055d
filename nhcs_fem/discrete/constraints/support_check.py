"""Whether a body is held; and if it is not, whether it can be solved all the same."""

from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from nhcs_fem.case.case import Case
from nhcs_fem.case.formulas.parameters import QueryBatch
from nhcs_fem.discrete.constraints.constraints import Constraints
from nhcs_fem.discrete.constraints.null_space import MOST_MOTIONS, NullSpace, free_rigid_motions
from nhcs_fem.discrete.loads import Loads
from nhcs_fem.discrete.quadratic import QuadraticSpace
from nhcs_fem.discrete.spaces import FunctionSpace, LinearSpace, NodalSpace
from nhcs_fem.mesh.checks import unjoined_warnings
from nhcs_fem.mesh.mesh import Mesh, format_point
from nhcs_fem.physics.law import ROLLER
from nhcs_fem.utils.arrays import Array, SparseMatrix
from nhcs_fem.utils.errors import InputError

BALANCED, COARSELY = (
    1e-3,
    0.03,
)  # of the loads: what may be left over; and where the quadrature is in as much doubt

BARELY = (
    2e-4  # of a support's stiffness: what the fitted normals of a smooth face may give by mistake
)

_floats: WeakKeyDictionary[Case, bool] = WeakKeyDictionary()


def _unjoined_bodies(mesh: Mesh) -> str:
    """Name the likely cause of a floating body in an assembly, since a refused solve gives no warnings."""
    warnings = unjoined_warnings(mesh)
    if not warnings or mesh.piece_of_cell.max() == 0:
        return ""
    return (
        f"\nThe likely cause is that its bodies touch but do not share their nodes. {warnings[0]}"
    )


class SupportCheck:
    """Each point with a transfer is by one of the `robin` vertices."""

    def __init__(
        self, case: Case, space: FunctionSpace, constraints: Constraints, robin: Array
    ) -> None:
        self._case, self._space, self._constraints, self._robin = case, space, constraints, robin
        self._count, self._passed = len(case.mesh.points) * case.law.dofs_per_node, set[bytes]()

    @cached_property
    def _held(self) -> SparseMatrix:
        """The vertices' constraints, on linear fields."""
        rows, space = (
            self._constraints.affine_constraints.matrix[self._constraints.fixed_dofs < self._count],
            self._space,
        )
        if isinstance(space, QuadraticSpace) and rows.indices.max(initial=0) >= self._count:
            return rows @ sparse.kron(
                space.prolongation, sparse.eye_array(self._case.law.dofs_per_node), "csr"
            )
        return rows[:, : self._count]

    def _with(self, *unknowns: Array) -> SparseMatrix:
        more = np.unique(np.concatenate(unknowns))
        rows = sparse.csr_array(
            (np.ones(len(more)), more, np.arange(len(more) + 1)), (len(more), self._count)
        )
        return sparse.vstack([self._held, rows], "csr")

    def _grounded(self, absorption: Array, transfer: Array) -> tuple[Array, Array]:
        return self._robin[transfer > 0], self._case.mesh.cells[absorption != 0, 0]

    def restraining_rows(self, absorption: Array, transfer: Array) -> SparseMatrix:
        """What is held or grounded, for each cell's alpha and each point's transfer. Shape: (ties, unknowns)."""
        return self._with(*self._grounded(absorption, transfer))

    def describe_floating(self, absorption: Array, transfer: Array) -> str:
        """What floats in spite of those; nothing if all is held."""
        return (
            self._case.law.describe_floating_part(
                self._case.mesh, self.restraining_rows(absorption, transfer)
            )
            if self.may_float
            else ""
        )

    @cached_property
    def may_float(self) -> bool:
        """Whether holding alone leaves a part floating, so that each query's alpha and transfer matter."""
        case = self._case
        key = (
            case if self._constraints.affine_constraints.multi_point else case.unmoved or case
        )  # a move may turn a roller
        if key not in _floats:
            _floats[key] = case.law.describe_floating_part(key.mesh, self._held) != ""
        return _floats[key]

    @cached_property
    def _ever_tied(self) -> SparseMatrix:
        """With all that any query may ground."""
        parts = [(part, "alpha") for part in self._case.regions] + [
            (part, "transfer") for part in self._case.boundaries
        ]
        grounds = [
            part
            for part, key in parts
            if any(formula.text != "0.0" for formula in part.expressions.get(key, ()))
        ]
        return self._with(np.empty(0, np.int64), *(part.simplices[:, 0] for part in grounds))

    @cached_property
    def null_space(self) -> NullSpace | None:
        """Of a steady, linear case that floats whatever the query."""
        return (
            None
            if self._case.is_incremental or not self.may_float
            else self.null_space_on(self._space, self._constraints.free_dofs)
        )

    def null_space_on(self, space: NodalSpace, free: Array) -> NullSpace | None:
        motions = free_rigid_motions(self._case, space, self._ever_tied)
        return NullSpace(self._case, space, motions, free) if len(motions) else None

    @cached_property
    def _cause(self) -> str:
        return self._case.law.describe_floating_part(self._case.mesh, self._ever_tied)

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """For a solve, which modes do not need."""
        case, found = self._case, []
        if self.null_space:
            level = "zero mean" if case.law.dofs_per_node == 1 else "zero mean and no rigid motion"
            found.append(
                f"{case.message_prefix}{self._cause.partition('. ')[0]}. Its loads balance to {BALANCED:.1%}, so it is solved as "
                f"a free body, with {level}."
            )
        curved = [
            p.label
            for p in case.boundaries
            if ROLLER in p.expressions and len(case.curves.find_curved_simplices(p.simplices))
        ]
        if curved and not case.time:
            nearly = free_rigid_motions(case, self._space, self._held, looseness=BARELY)
            if len(nearly) > (len(self.null_space.pinned_dofs) if self.null_space else 0):
                found.append(
                    f"{case.message_prefix}the body can all but slide or turn on the roller [boundary.{curved[0]}]. Only the "
                    "mesh's roughness may stop it, so its displacement cannot be trusted. Hold a point against that."
                )
        return tuple(found)

    def check(
        self, absorption: Array, transfer: Array, loads: tuple[Array, Array], queries: QueryBatch
    ) -> None:
        """Refuse what floats in any of a batch of queries, unless it is a free body whose loads balance."""
        case, pins = (
            self._case,
            self.null_space.pinned_dofs if self.null_space else np.empty(0, np.int64),
        )
        patterns = np.vstack([absorption != 0, transfer > 0])
        for column, pattern in enumerate(patterns.T):
            if (key := pattern.tobytes()) not in self._passed:
                tied = self._with(pins, *self._grounded(absorption[:, column], transfer[:, column]))
                if cause := case.law.describe_floating_part(case.mesh, tied):
                    nonlinear = (
                        " A free body cannot be combined with a nonlinear case." * case.is_nonlinear
                    )
                    if len(pins) >= MOST_MOTIONS:
                        cause = (
                            f"the free bodies have more than the limit of {MOST_MOTIONS} rigid motions between them, "
                            f"so {cause.rstrip('.')}. Support some of them, or solve them apart."
                        )
                    raise InputError(
                        case.message_prefix + cause + nonlinear + _unjoined_bodies(case.mesh)
                    )
                self._passed = {key}
        if (
            self.null_space
            and not case.has_inertia_relief
            and ((shares := self.null_space.imbalance(*loads)) > BALANCED).any()
        ):
            other = self._other_imbalance(queries)
            fine = shares if self._space.order == 2 else other
            wrong = (shares > BALANCED) & (
                fine > np.minimum(BALANCED + np.abs(shares - other), COARSELY)
            )
            if wrong.any():
                raise self._unbalanced(
                    (loads[0] + loads[1])[:, [wrong.argmax()]], shares[wrong.argmax()]
                )

    def _other_imbalance(self, queries: QueryBatch) -> Array:
        """By the quadrature of the other order."""
        case, revolution = self._case, self._case.law.coordinate_system
        space = (
            QuadraticSpace(case.mesh, case.curves, revolution)
            if self._space.order == 1
            else LinearSpace(case.mesh, revolution)
        )
        loads, drift = Loads(case, space), self.null_space_on(space, self._constraints.free_dofs)
        assert drift
        return drift.imbalance(loads.body_load(queries), loads.boundary_load(queries))

    def _unbalanced(self, load: Array, share: float) -> InputError:
        assert self.null_space
        law, points = self._case.law, self._space.points
        left = (load - self.null_space.balance_load(load)).reshape(len(points), -1)
        total = f"an inflow of {left.sum():.4g}"
        if law.dofs_per_node > 1:
            forces, centre = left @ law.frame, points.mean(axis=0)
            force, moment = forces.sum(axis=0), np.cross(points - centre, forces).sum(axis=0)
            force, moment = (
                own * (np.abs(own) > 1e-9 * size * np.abs(forces).sum())
                for own, size in ((force, 1), (moment, np.ptp(points)))
            )
            total = (
                f"a force of {format_point(force)}"
                + f" and a moment of {format_point(moment)}"
                * (not law.coordinate_system.is_axisymmetric)
            )
        return InputError(
            f"{self._case.message_prefix}the loads do not balance: they leave {total}, which is {share:.1%} of them, and "
            f"{self._cause}{_unjoined_bodies(self._case.mesh)}"
        )
