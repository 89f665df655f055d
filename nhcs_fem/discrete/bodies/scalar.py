"""A scalar problem whose materials, sources or fluxes depend on u."""

import ast
from functools import cache, cached_property, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from nhcs_fem.case.formulas.dual import Dual, slope_of, value_of
from nhcs_fem.case.formulas.expressions import STATE
from nhcs_fem.case.formulas.features import abrupt_features
from nhcs_fem.case.formulas.parameters import Queries
from nhcs_fem.case.formulas.sites import Sites
from nhcs_fem.case.formulas.smoothed import Smoothed
from nhcs_fem.case.parts import Part
from nhcs_fem.discrete.bodies.body import Instant
from nhcs_fem.discrete.bodies.enthalpy import Enthalpy
from nhcs_fem.discrete.bodies.nonlinear import Linearised, Nonlinear
from nhcs_fem.discrete.bodies.points import points_of
from nhcs_fem.discrete.loads import Reader
from nhcs_fem.discrete.operator import Operator
from nhcs_fem.discrete.spaces import values_at
from nhcs_fem.linalg.blocks import Blocks
from nhcs_fem.linalg.multigrid.hierarchy import Coarser
from nhcs_fem.support.arrays import Array
from nhcs_fem.support.errors import InputError, StepError


class _Loss(NamedTuple):
    """What leaves at some points, for a unit of their measure: absorbed, stored or exchanged, less what is given."""

    sites: Sites
    density: Array
    slope: Array
    inside: bool


class OvershootError(StepError):
    """A formula is out of its bounds at a value of u that only the elements' own overshoot reaches."""

    def __init__(self, cause: str, advice: str) -> None:
        super().__init__(cause)
        self.advice = advice


class Conducting(Nonlinear):
    """Its formulas are given a dual u, which makes the tangent exact. Its loads are never shared out."""

    def __init__(self, operator: Operator, queries: Queries) -> None:
        super().__init__(operator, queries)
        d = self.discretisation
        self.points, space, regions = points_of(d), d.space, d.case.regions
        self.samples = [(part, space.material_sites(part, space.samples)) for part in regions]
        lossy = [part for part in regions if d.case.time or part.values.keys() & {"alpha", *d.law.load_keys}]
        self.interiors = [(part, space.quadrature(part)) for part in lossy]
        self.smoothing = 0.0  # how far in u, to either side, each jump of a formula is spread
        self._enthalpies = {}
        for part, sites in self.interiors if d.case.time and d.case.uses(STATE, [d.law.mass_key]) else ():
            self._enthalpies[part] = Enthalpy(part.values[d.law.mass_key][0], queries.scalars, sites.points)
        self.narrow_load = lru_cache(2)(lambda time: d.loads.correction(queries.at(time)))

    @property
    def has_enthalpy(self) -> bool:
        """Whether the capacity depends on u. A step's `known` must then be a real state, and no extrapolation."""
        return bool(self._enthalpies)

    @cached_property
    def jumps_in_u(self) -> bool:
        """Whether a formula other than the capacity has a comparison in u."""
        case = self.discretisation.case
        parts = (*case.regions, *case.boundaries) if case.uses(STATE) else ()
        formulas = (
            f for part in parts for key, given in part.values.items() if key != case.law.mass_key for f in given
        )
        return any(isinstance(feature.node, ast.Compare) for f in formulas for feature in abrupt_features(f, [STATE]))

    def heat_densities(self, part: Part, sites: Sites, before: Array, after: Array) -> Dual:
        """Give the heat that a unit volume takes up between two states, with the capacity as its slope."""
        d = self.discretisation

        def capacity_at(values: Array) -> Array:
            return Reader(d.law, part, sites, self.queries.at(0, lambda _: values))(d.law.mass_key)

        at_end = values_at(d.space, after, sites)
        if not self.has_enthalpy:
            capacity = capacity_at(at_end)
            return Dual(capacity * values_at(d.space, after - before, sites), capacity)
        change = self._enthalpies[part].change(capacity_at, values_at(d.space, before, sites), at_end)
        return Dual(change, capacity_at(at_end))

    def heat_taken_up(self, before: Array, after: Array) -> Array:
        """Integrate the same for each node."""
        total = np.zeros(len(after))
        for part, sites in self.interiors:
            total += sites.spread @ _spread_over(sites, self.heat_densities(part, sites, before, after).value)
        return np.asarray(self.operator.weighed(total[:, None])[:, 0])

    def overshoot_advice(self, u: Array, time: float) -> str:
        """Say so if a formula is out of its bounds only because quadratic elements leave the range of the data."""
        d = self.discretisation
        if d.space.order == 1:
            return ""
        data = np.concatenate([self.first, self.held(0), self.held(time)])
        parts = (*d.case.regions, *d.case.boundaries)
        if any(part.values.keys() & {"source", "flux", "alpha", "transfer"} for part in parts):
            data = u  # The true answer may then leave that range too, so only the nodes' own range counts.
        low = data.min()
        high = data.max()
        queries = self.queries.at(time, lambda sites: values_at(d.space, u, sites).clip(low, high))
        try:
            d.system(queries, anchored=False)
        except InputError:
            return ""
        return (
            f"The cause is that quadratic elements undershoot or overshoot the range of u, {low:g} to {high:g}, at a "
            "front that is thinner than a cell. Mesh more finely there, set order = 1, or bound u in that formula, as "
            f"in min(max(u, {low:g}), {high:g})."
        )

    def linearised(self, u: Array, at: Instant, last: Array | None = None) -> Linearised:
        try:
            return _State(self, u, at)
        except InputError as error:
            cause = str(error).removeprefix(self.discretisation.case.at)[:-1]
            if advice := self.overshoot_advice(u, at.time):
                raise OvershootError(f"on the way, {cause}", advice) from error
            raise StepError(f"on the way, {cause}") from error

    def settled(self, u: Array, time: float) -> tuple[Array, float]:
        return _State(self, u, Instant(time)).residual, 0.0


class _State(Linearised):
    def __init__(self, body: Conducting, u: Array, at: Instant) -> None:
        self._body, self._d, self._points = body, body.discretisation, body.points
        d, law, stretch = self._d, self._d.law, body.operator.stars.stretch
        number = partial(Smoothed, reach=body.smoothing) if body.smoothing else Dual
        state = cache(lambda sites: number(values_at(d.space, u, sites), 1.0))
        read = partial(Reader, law, queries=body.queries.at(at.time, state))
        self._stretch = None if stretch is None else stretch[:, None]
        self._moduli, self._slopes = np.empty((2, *self._points.weights.shape, len(law.terms)))
        for part, sites in body.samples:
            for term, given in enumerate(law.coefficients(read(part, sites))[: len(law.terms)]):
                for whole, own in ((self._moduli, value_of(given)), (self._slopes, slope_of(given))):
                    whole[part.cells, :, term] = _spread_over(sites, own).reshape(len(part.cells), -1)
        self._losses: list[_Loss] = []
        for part, sites in body.interiors:
            data = read(part, sites)
            loss: Any = (data("alpha") * state(sites) if "alpha" in data else 0) - sum(law.body_load(data))
            if at.weight:
                loss = loss + at.weight * body.heat_densities(part, sites, np.broadcast_to(at.known, u.shape), u)
            self._note(sites, loss, True)
        for part, sites in d.loads.rims:
            data = read(part, sites)
            self._note(
                sites,
                (data("transfer") * state(sites) if "transfer" in data else 0) - sum(law.boundary_load(data)),
                False,
            )
        self._strain = self._strain_of(u)
        internal = self._divergence(self._flux(self._moduli, self._strain))
        self.flow = float(np.linalg.norm(internal))
        self.residual = internal + self._integrated([(loss, loss.density) for loss in self._losses])
        self.residual -= body.narrow_load(at.time) + at.extra_load

    def _note(self, sites: Sites, loss: Any, inside: bool) -> None:
        density, slope = (_spread_over(sites, part(loss)) for part in (value_of, slope_of))
        self._losses.append(_Loss(sites, density, slope, inside))

    def _strain_of(self, u: Array) -> Array:
        gradient = self._d.space.gradient(u)[:, :, 0]
        return gradient if self._stretch is None else np.einsum("cqij,cqj->cqi", self._stretch, gradient)

    def _flux(self, moduli: Array, strain: Array) -> Array:
        return self._d.law.respond(*(own.reshape(-1, own.shape[2]) for own in (moduli, strain))).reshape(strain.shape)

    def _divergence(self, flux: Array) -> Array:
        return self._points.divergence(
            flux if self._stretch is None else np.einsum("cqji,cqj->cqi", self._stretch, flux)
        )

    def _integrated(self, densities: list[tuple[_Loss, Array]]) -> Array:
        totals = np.zeros((2, self._d.unknowns))
        for loss, density in densities:
            totals[int(loss.inside)] += loss.sites.spread @ density
        return np.asarray(totals[0] + self._body.operator.weighed(totals[1, :, None])[:, 0])

    @cached_property
    def _sloping(self) -> list[_Loss]:
        return [loss for loss in self._losses if loss.slope.any()]

    def apply(self, change: Array) -> Array:
        space = self._d.space
        at_samples = change[space.cells] @ space.shapes(space.samples).T
        flux = self._flux(self._moduli, self._strain_of(change))
        flux += self._flux(self._slopes, self._strain) * at_samples[..., None]
        losses = [(loss, loss.slope * (loss.sites.trace @ change)) for loss in self._sloping]
        return np.asarray(self._divergence(flux) + self._integrated(losses))

    @cached_property
    def _tangent(self) -> Array:
        matrix, stretch = self._d.law.matrix(self._moduli), self._stretch
        return matrix if stretch is None else np.asarray(stretch.swapaxes(-1, -2) @ matrix @ stretch)

    def matrix(self) -> Blocks:
        """Without the conductivity's own change."""
        matrix = self._points.assemble(self._tangent)
        for sites, _, slope, _ in self._sloping:
            matrix.add(Blocks.from_scipy(sites.spread.tocsr() @ sparse.diags_array(slope) @ sites.trace, 1))
        return matrix

    def coarser(self) -> Coarser | None:
        sums = sum((loss.sites.spread @ loss.slope for loss in self._sloping), np.zeros(self._d.unknowns))
        return self._points.coarser(self._tangent, sums)

    def near_kernel(self) -> Array:
        return self._d.near_kernel


def _spread_over(sites: Sites, values: Array | float) -> Array:
    return np.broadcast_to(values, (len(sites.points), 1))[:, 0]
