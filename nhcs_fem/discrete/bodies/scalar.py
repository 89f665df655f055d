"""A scalar problem whose materials, sources or fluxes depend on u."""

from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from nhcs_fem.case.formulas.dual import Dual, slope_of, value_of
from nhcs_fem.case.formulas.parameters import Queries
from nhcs_fem.case.formulas.sites import Sites
from nhcs_fem.discrete.bodies.body import Instant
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


class Conducting(Nonlinear):
    """Its formulas are given a dual u, which makes the tangent exact. Its loads are never shared out."""

    def __init__(self, operator: Operator, queries: Queries) -> None:
        super().__init__(operator, queries)
        d = self.discretisation
        self.points, space, regions = points_of(d), d.space, d.case.regions
        self.samples = [(part, space.material_sites(part, space.samples)) for part in regions]
        lossy = [part for part in regions if d.case.time or part.values.keys() & {"alpha", *d.law.load_keys}]
        self.interiors = [(part, space.quadrature(part)) for part in lossy]

    def linearised(self, u: Array, at: Instant, last: Array | None = None) -> Linearised:
        try:
            return _State(self, u, at)
        except InputError as error:
            raise StepError(f"on the way, {str(error).removeprefix(self.discretisation.case.at)[:-1]}") from error

    def settled(self, u: Array, time: float) -> tuple[Array, float]:
        return _State(self, u, Instant(time)).residual, 0.0


class _State(Linearised):
    def __init__(self, body: Conducting, u: Array, at: Instant) -> None:
        self._body, self._d, self._points = body, body.discretisation, body.points
        d, law, stretch = self._d, self._d.law, body.operator.stars.stretch
        state = cache(lambda sites: Dual(values_at(d.space, u, sites), 1.0))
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
                change = Dual(values_at(d.space, u - at.known, sites), 1.0)
                loss = loss + at.weight * data(law.mass_key) * change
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
