"""A scalar problem whose materials, sources or fluxes depend on u."""

import ast
from functools import cache, cached_property, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from nhcs_fem.case.formulas.dual import Dual, derivative_of, value_of
from nhcs_fem.case.formulas.evaluation_points import EvaluationPoints
from nhcs_fem.case.formulas.expressions import UNKNOWN
from nhcs_fem.case.formulas.parameters import QueryBatch
from nhcs_fem.case.formulas.smoothed import SmoothedDual
from nhcs_fem.case.formulas.subexpressions import abrupt_subexpressions
from nhcs_fem.case.subdomains import Subdomain
from nhcs_fem.discrete.forms.enthalpy import Enthalpy
from nhcs_fem.discrete.forms.nonlinear import Linearisation, NonlinearResidualForm
from nhcs_fem.discrete.forms.points import points_of
from nhcs_fem.discrete.forms.residual_form import ImplicitStep
from nhcs_fem.discrete.loads import KeyReader
from nhcs_fem.discrete.operator import Operator
from nhcs_fem.discrete.spaces import values_at
from nhcs_fem.linalg.block_matrix import BlockMatrix
from nhcs_fem.linalg.multigrid.hierarchy import CoarseLevel
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.errors import InputError, StepError


class _Loss(NamedTuple):
    """What leaves at some points, for a unit of their measure: absorbed, stored or exchanged, less what is given."""

    sites: EvaluationPoints
    density: Array
    slope: Array
    inside: bool


class OvershootError(StepError):
    """A formula is out of its bounds at a value of u that only the elements' own overshoot reaches."""

    def __init__(self, cause: str, advice: str) -> None:
        super().__init__(cause)
        self.advice = advice


class ConductionForm(NonlinearResidualForm):
    """Its formulas are given a dual u, which makes the tangent exact. Its loads are never shared out."""

    def __init__(self, operator: Operator, queries: QueryBatch) -> None:
        super().__init__(operator, queries)
        d = self.discretisation
        self.points, space, regions = points_of(d), d.space, d.case.regions
        self.samples = [(part, space.points_in_cells(part, space.gauss_points)) for part in regions]
        lossy = [
            part
            for part in regions
            if d.case.time or part.expressions.keys() & {"alpha", *d.law.load_keys}
        ]
        self.interiors = [(part, space.quadrature(part)) for part in lossy]
        self.jump_smoothing = 0.0  # how far in u, to either side, each jump of a formula is spread
        self._enthalpies = {}
        for part, sites in (
            self.interiors if d.case.time and d.case.depends_on(UNKNOWN, [d.law.mass_key]) else ()
        ):
            self._enthalpies[part] = Enthalpy(
                part.expressions[d.law.mass_key][0], queries.scalars, sites.points
            )
        self.narrow_load = lru_cache(2)(lambda time: d.loads.correction(queries.at_time(time)))

    @property
    def has_enthalpy(self) -> bool:
        """Whether the capacity depends on u. A step's `known` must then be a real state, and no extrapolation."""
        return bool(self._enthalpies)

    @cached_property
    def has_jumps_in_u(self) -> bool:
        """Whether a formula other than the capacity has a comparison in u."""
        case = self.discretisation.case
        parts = (*case.regions, *case.boundaries) if case.depends_on(UNKNOWN) else ()
        formulas = (
            f
            for part in parts
            for key, given in part.expressions.items()
            if key != case.law.mass_key
            for f in given
        )
        return any(
            isinstance(feature.node, ast.Compare)
            for f in formulas
            for feature in abrupt_subexpressions(f, [UNKNOWN])
        )

    def heat_densities(
        self, part: Subdomain, sites: EvaluationPoints, before: Array, after: Array
    ) -> Dual:
        """Give the heat that a unit volume takes up between two states, with the capacity as its slope."""
        d = self.discretisation

        def capacity_at(values: Array) -> Array:
            return KeyReader(d.law, part, sites, self.queries.at_time(0, lambda _: values))(
                d.law.mass_key
            )

        at_end = values_at(d.space, after, sites)
        if not self.has_enthalpy:
            capacity = capacity_at(at_end)
            return Dual(capacity * values_at(d.space, after - before, sites), capacity)
        change = self._enthalpies[part].change(
            capacity_at, values_at(d.space, before, sites), at_end
        )
        return Dual(change, capacity_at(at_end))

    def heat_taken_up(self, before: Array, after: Array) -> Array:
        """Integrate the same for each node."""
        total = np.zeros(len(after))
        for part, sites in self.interiors:
            total += sites.integration_matrix @ _spread_over(
                sites, self.heat_densities(part, sites, before, after).value
            )
        return np.asarray(self.operator.integrate_body_load(total[:, None])[:, 0])

    def overshoot_advice(self, u: Array, time: float) -> str:
        """Say so if a formula is out of its bounds only because quadratic elements leave the range of the data."""
        d = self.discretisation
        if d.space.order == 1:
            return ""
        data = np.concatenate(
            [self.initial_values, self.dirichlet_values(0), self.dirichlet_values(time)]
        )
        parts = (*d.case.regions, *d.case.boundaries)
        if any(part.expressions.keys() & {"source", "flux", "alpha", "transfer"} for part in parts):
            data = u  # The true answer may then leave that range too, so only the nodes' own range counts.
        low = data.min()
        high = data.max()
        queries = self.queries.at_time(
            time, lambda sites: values_at(d.space, u, sites).clip(low, high)
        )
        try:
            d.evaluate_data(queries, require_support=False)
        except InputError:
            return ""
        return (
            f"The cause is that quadratic elements undershoot or overshoot the range of u, {low:g} to {high:g}, at a "
            "front that is thinner than a cell. Mesh more finely there, set order = 1, or bound u in that formula, as "
            f"in min(max(u, {low:g}), {high:g})."
        )

    def linearise(self, u: Array, at: ImplicitStep, last: Array | None = None) -> Linearisation:
        try:
            return _State(self, u, at)
        except InputError as error:
            cause = str(error).removeprefix(self.discretisation.case.message_prefix)[:-1]
            if advice := self.overshoot_advice(u, at.time):
                raise OvershootError(f"on the way, {cause}", advice) from error
            raise StepError(f"on the way, {cause}") from error

    def static_residual_and_energy(self, u: Array, time: float) -> tuple[Array, float]:
        return _State(self, u, ImplicitStep(time)).residual, 0.0


class _State(Linearisation):
    def __init__(self, body: ConductionForm, u: Array, at: ImplicitStep) -> None:
        self._body, self._d, self._points = body, body.discretisation, body.points
        d, law, stretch = self._d, self._d.law, body.operator.stars.strain_map
        number = (
            partial(SmoothedDual, half_width=body.jump_smoothing) if body.jump_smoothing else Dual
        )
        state = cache(lambda sites: number(values_at(d.space, u, sites), 1.0))
        read = partial(KeyReader, law, queries=body.queries.at_time(at.time, state))
        self._stretch = None if stretch is None else stretch[:, None]
        self._moduli, self._slopes = np.empty(
            (2, *self._points.weights.shape, len(law.material_basis))
        )
        for part, sites in body.samples:
            for term, given in enumerate(
                law.coefficients(read(part, sites))[: len(law.material_basis)]
            ):
                for whole, own in (
                    (self._moduli, value_of(given)),
                    (self._slopes, derivative_of(given)),
                ):
                    whole[part.cells, :, term] = _spread_over(sites, own).reshape(
                        len(part.cells), -1
                    )
        self._losses: list[_Loss] = []
        for part, sites in body.interiors:
            data = read(part, sites)
            loss: Any = (data("alpha") * state(sites) if "alpha" in data else 0) - sum(
                law.body_load(data)
            )
            if at.mass_factor:
                loss = loss + at.mass_factor * body.heat_densities(
                    part, sites, np.broadcast_to(at.predictor, u.shape), u
                )
            self._note(sites, loss, True)
        for part, sites in d.loads.loaded_boundaries:
            data = read(part, sites)
            self._note(
                sites,
                (data("transfer") * state(sites) if "transfer" in data else 0)
                - sum(law.boundary_load(data)),
                False,
            )
        self._strain = self._strain_of(u)
        internal = self._divergence(self._flux(self._moduli, self._strain))
        self.internal_force_norm = float(np.linalg.norm(internal))
        self.residual = internal + self._integrated([(loss, loss.density) for loss in self._losses])
        self.residual -= body.narrow_load(at.time) + at.extra_load

    def _note(self, sites: EvaluationPoints, loss: Any, inside: bool) -> None:
        density, slope = (_spread_over(sites, part(loss)) for part in (value_of, derivative_of))
        self._losses.append(_Loss(sites, density, slope, inside))

    def _strain_of(self, u: Array) -> Array:
        gradient = self._d.space.gradient(u)[:, :, 0]
        return (
            gradient
            if self._stretch is None
            else np.einsum("cqij,cqj->cqi", self._stretch, gradient)
        )

    def _flux(self, moduli: Array, strain: Array) -> Array:
        return self._d.law.stress_from_strain(
            *(own.reshape(-1, own.shape[2]) for own in (moduli, strain))
        ).reshape(strain.shape)

    def _divergence(self, flux: Array) -> Array:
        return self._points.divergence(
            flux if self._stretch is None else np.einsum("cqji,cqj->cqi", self._stretch, flux)
        )

    def _integrated(self, densities: list[tuple[_Loss, Array]]) -> Array:
        totals = np.zeros((2, self._d.dof_count))
        for loss, density in densities:
            totals[int(loss.inside)] += loss.sites.integration_matrix @ density
        return np.asarray(
            totals[0] + self._body.operator.integrate_body_load(totals[1, :, None])[:, 0]
        )

    @cached_property
    def _sloping(self) -> list[_Loss]:
        return [loss for loss in self._losses if loss.slope.any()]

    def apply_tangent(self, change: Array) -> Array:
        space = self._d.space
        at_samples = change[space.cells] @ space.shape_functions(space.gauss_points).T
        flux = self._flux(self._moduli, self._strain_of(change))
        flux += self._flux(self._slopes, self._strain) * at_samples[..., None]
        losses = [(loss, loss.slope * (loss.sites.shape_matrix @ change)) for loss in self._sloping]
        return np.asarray(self._divergence(flux) + self._integrated(losses))

    @cached_property
    def _tangent(self) -> Array:
        matrix, stretch = self._d.law.constitutive_matrix(self._moduli), self._stretch
        return (
            matrix if stretch is None else np.asarray(stretch.swapaxes(-1, -2) @ matrix @ stretch)
        )

    def symmetric_matrix(self) -> BlockMatrix:
        """Without the conductivity's own change."""
        matrix = self._points.assemble(self._tangent)
        for sites, _, slope, _ in self._sloping:
            matrix.add_in_place(
                BlockMatrix.from_scipy(
                    sites.integration_matrix.tocsr()
                    @ sparse.diags_array(slope)
                    @ sites.shape_matrix,
                    1,
                )
            )
        return matrix

    def coarse_level(self) -> CoarseLevel | None:
        sums = sum(
            (loss.sites.integration_matrix @ loss.slope for loss in self._sloping),
            np.zeros(self._d.dof_count),
        )
        return self._points.coarser(self._tangent, sums)

    def near_null_space(self) -> Array:
        return self._d.near_null_space


def _spread_over(sites: EvaluationPoints, values: Array | float) -> Array:
    return np.broadcast_to(values, (len(sites.points), 1))[:, 0]
