"""A solid at large deflection. A learned star acts on Green's strain, so rotations stay free of stress."""

import copy
from functools import cached_property

import numpy as np

from nhcs_fem.case.formulas.parameters import QueryBatch
from nhcs_fem.discrete.forms.nonlinear import Linearisation, NonlinearResidualForm
from nhcs_fem.discrete.forms.points import points_of
from nhcs_fem.discrete.forms.pressure import Follower
from nhcs_fem.discrete.forms.residual_form import ImplicitStep
from nhcs_fem.discrete.operator import Operator
from nhcs_fem.linalg.block_matrix import BlockMatrix
from nhcs_fem.linalg.multigrid.hierarchy import CoarseLevel
from nhcs_fem.mesh.mesh import format_point
from nhcs_fem.physics.hyperelasticity import (
    Hyperelastic,
    MaterialResponse,
    green_strain_and_jacobian,
    push_forward,
)
from nhcs_fem.utils.arrays import Array, SparseMatrix
from nhcs_fem.utils.compiled import StaticSize, kernel, pointer, run_threaded, static_size
from nhcs_fem.utils.errors import StepError

TURNING = 0.4  # of a step's gradient: with less strain than this, it is mostly a rotation
CONSERVATIVE = 1e-3  # of a pressure's tangent: a skew part below this is only the quadrature's


class InvertedCellError(StepError):
    """A cell is inside out."""


class HyperelasticForm(NonlinearResidualForm):
    """In a step of time it has Simo and Tarnow's stress, that of the mean strain, which conserves energy."""

    def __init__(self, operator: Operator, queries: QueryBatch) -> None:
        super().__init__(operator, queries)
        d, stretch = self.discretisation, operator.stars.strain_map
        assert isinstance(d.law, Hyperelastic)
        self._law, self.points, self._stretch = d.law, points_of(d), None
        zones = np.broadcast_to(d.gauss_material_index, self.points.weights.shape)
        self.moduli = self.initial_data.material[zones.ravel(), :, 0]
        self.follower_pressures = [
            Follower(d, part, sites)
            for part, sites in d.loads.loaded_boundaries
            if "pressure" in part.expressions
        ]
        if stretch is not None:  # from the law's own basis to a tensor's entries
            basis = d.law.to_square_tensor(d.law.strain_operator).reshape(
                len(d.law.strain_operator), -1
            )
            self._stretch = np.linalg.pinv(basis) @ stretch @ basis

    def gradient(self, u: Array) -> Array:
        """Shape: (points, axes, axes), where a ring has three."""
        gradient = self._law.to_square_tensor(self.discretisation.space.gradient(u))
        return gradient.reshape(-1, *gradient.shape[2:])

    def divergence(self, stress: Array) -> Array:
        return self.points.divergence(self._law.from_square_tensor(stress))

    def sectional(self, tangent: Array) -> Array:
        """From a map between such gradients to one between the space's own."""
        if not self._law.coordinate_system.has_hoop_strain:
            return tangent
        picks = self._law.to_square_tensor(np.eye(6).reshape(6, 2, 3)).reshape(6, 9)
        return np.asarray(picks @ tangent @ picks.T)

    def response(self, strain: Array, tangent: bool = False) -> MaterialResponse:
        """The law's, through the learned stars."""
        stretch, shape = self._stretch, (-1, *strain.shape[-2:])
        if stretch is None:
            return self._law.response(strain.reshape(shape), self.moduli, tangent)
        found = self._law.response(
            _mapped(stretch, strain, False).reshape(shape), self.moduli, tangent
        )
        slopes = stretch.swapaxes(1, 2) @ found.tangent @ stretch if tangent else found.tangent
        return found._replace(tangent=slopes, stress=_mapped(stretch, found.stress, True))

    def linearise(self, u: Array, at: ImplicitStep, last: Array | None = None) -> Linearisation:
        return _State(self, u, at, last)

    def static_residual_and_energy(self, u: Array, time: float) -> tuple[Array, float]:
        state = _State(self, u, ImplicitStep(time))
        return state.residual, state.energy


class _State(Linearisation):
    def __init__(
        self, body: HyperelasticForm, u: Array, at: ImplicitStep, last: Array | None = None
    ) -> None:
        self._last = last
        self._body, self._u, self._at, self._queries = body, u, at, body.queries.at_time(at.time)
        d, points = body.discretisation, body.points
        self._gradient = body.gradient(u)
        self._before = None if at.start_values is None else body.gradient(at.start_values)
        self._strain, volumes = green_strain_and_jacobian(self._gradient, self._before)
        found = body.response(self._strain)
        if not (least := np.minimum(volumes, found.thickness_stretch_squared)).min() > 0:
            cell = np.nan_to_num(least, nan=-np.inf).argmin() // points.weights.shape[1]
            raise InvertedCellError(
                f"the cell at {format_point(d.mesh.points[d.mesh.cells[cell]].mean(axis=0))} turns inside out"
            )
        self._stress = found.stress
        internal = body.divergence(_piola(self._gradient, found.stress))
        self.internal_force_norm, self.energy = (
            float(np.linalg.norm(internal)),
            float(found.energy @ points.weights.ravel()),
        )
        pressures = sum(
            follower.resistance(u, self._queries) for follower in body.follower_pressures
        )
        self.residual = internal + at.load_factor * (pressures - body.load(at.time)) - at.extra_load
        if at.mass_factor:
            self.residual += at.mass_factor * body.mass.apply_to_components(u - at.predictor)
        self.is_symmetric = at.start_values is None and not body.follower_pressures
        self.moduli_at_rest = (
            body.moduli if self.is_symmetric and not at.mass_factor and not u.any() else None
        )

    @cached_property
    def _spurious(self) -> Array | None:
        """The last step's strain of second order, if that step was mostly a rotation."""
        if self._last is None:
            return None
        earlier = self._body.gradient(self._last)
        spurious = green_strain_and_jacobian(self._gradient, earlier)[0] - self._strain
        strained = np.linalg.norm(self._strain - spurious - green_strain_and_jacobian(earlier)[0])
        return spurious if strained < TURNING * np.linalg.norm(self._gradient - earlier) else None

    @cached_property
    def _predicted(self) -> tuple[MaterialResponse, Array]:
        """The response to the strain that the last step predicted; and the stress that it extrapolates to here.

        A straight step stretches whatever it turns. Leaving that out, as a mixed method does, keeps the tangent
        definite, and saves a slender part most of its iterations.
        """
        if (spurious := self._spurious) is None:
            return self._body.response(self._strain, tangent=True), self._stress
        found = self._body.response(self._strain - spurious, tangent=True)
        return found, found.stress + _mapped(found.tangent, spurious, False)

    def newton_residual(self) -> Array:
        if self._spurious is None:
            return self.residual
        change = self._predicted[1] - self._stress
        return np.asarray(self.residual + self._body.divergence(_piola(self._gradient, change)))

    def prestressed(self, step: Array) -> Linearisation:
        ahead = self._gradient + self._body.gradient(step)
        change = (
            2 * green_strain_and_jacobian(ahead)[0]
            - green_strain_and_jacobian(ahead, self._gradient)[0]
            - self._strain
        )
        found, other = self._body.response(self._strain, tangent=True), copy.copy(self)
        vars(other).pop("_symmetric_tangent", None)
        stress = found.stress + _mapped(found.tangent, change, False)
        vars(other).update(_predicted=(found._replace(stress=stress), stress), moduli_at_rest=None)
        return other

    def _pushed(self, right: Array) -> Array:
        found = self._predicted[0]
        tangent = found.tangent if self._before is None else found.tangent.copy()
        push_forward(tangent, found.stress, self._gradient, right)
        return tangent

    @cached_property
    def _symmetric_tangent(self) -> Array:
        return self._pushed(self._gradient)

    @cached_property
    def _tangent(self) -> Array:
        return (
            self._symmetric_tangent
            if self._before is None
            else self._pushed(2 * self._gradient - self._before)
        )

    @cached_property
    def _pressure(self) -> SparseMatrix:
        return self._at.load_factor * sum(
            follower.tangent(self._u, self._queries) for follower in self._body.follower_pressures
        )

    def apply_tangent(self, change: Array) -> Array:
        body, tangent = self._body, self._tangent
        total = body.divergence(_mapped(tangent, body.gradient(change), False))
        if body.follower_pressures:
            total += self._pressure @ change
        return (
            total + self._at.mass_factor * body.mass.apply_to_components(change)
            if self._at.mass_factor
            else total
        )

    def symmetric_matrix(self) -> BlockMatrix:
        body = self._body
        matrix = body.points.assemble(body.sectional(self._symmetric_tangent))
        if body.follower_pressures:
            matrix.add_in_place(
                BlockMatrix.from_scipy(
                    self._pressure + self._pressure.T, body.discretisation.dofs_per_node
                ),
                0.5,
            )
        if self._at.mass_factor:
            matrix.add_in_place(body.mass, self._at.mass_factor)
        return matrix

    def coarse_level(self) -> CoarseLevel | None:
        body, weight = self._body, self._at.mass_factor
        sums = (
            weight * body.mass.row_sums
            if weight
            else np.zeros(body.discretisation.space.node_count)
        )
        return body.points.coarser(body.sectional(self._symmetric_tangent), sums)

    def near_null_space(self) -> Array:
        d = self._body.discretisation
        return d.law.near_null_space(
            d.mesh.coordinates + d.reshape_by_node(self._u)[: len(d.mesh.points)]
        )

    def skew_matrix(self) -> SparseMatrix:
        """A pressure has a potential unless its surface has a free rim."""
        if not self._body.follower_pressures:
            return None
        skew = (self._pressure - self._pressure.T) / 2
        return (
            skew
            if abs(self._body.discretisation.affine_constraints.condense_matrix(skew)).max()
            > CONSERVATIVE * abs(self._pressure).max()
            else None
        )


def _mapped(matrices: Array, tensors: Array, transposed: bool) -> Array:
    """Each point's matrix, on the entries of its tensor."""
    result, given = np.empty(tensors.shape), np.ascontiguousarray(tensors).reshape(-1)
    run_threaded(
        _map,
        len(matrices),
        matrices.size // 4,
        matrices,
        given,
        result.reshape(-1),
        static_size(matrices.shape[1]),
        transposed,
    )
    return result


@kernel
def _map(
    start: int,
    stop: int,
    matrices: Array,
    given: Array,
    result: Array,
    entries: StaticSize,
    transposed: bool,
) -> None:
    n, a, x, out = len(entries), pointer(matrices), pointer(given), pointer(result)
    for point in range(start, stop):
        for i in range(n):
            total = 0.0
            for j in range(n):
                total += (
                    a[point * n * n + (j * n + i if transposed else i * n + j)] * x[point * n + j]
                )
            out[point * n + i] = total


@kernel
def _piola(gradient: Array, stress: Array) -> Array:
    """P = F S."""
    result = stress.copy()
    for point in range(len(stress)):
        for i in range(stress.shape[1]):
            for k in range(stress.shape[1]):
                for j in range(stress.shape[1]):
                    result[point, i, j] += gradient[point, i, k] * stress[point, k, j]
    return result
