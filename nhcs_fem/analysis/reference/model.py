"""One query as `reference_solvers.analyses` takes it. Slopes by u are central differences, and owe nothing to ours."""

from collections.abc import Callable
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from nhcs_fem.analysis.reference.linear_solver import ReferenceSolver
from nhcs_fem.case.formulas.evaluation_points import EvaluationPoints
from nhcs_fem.case.formulas.expressions import TIME, UNKNOWN
from nhcs_fem.case.formulas.parameters import QueryBatch
from nhcs_fem.case.subdomains import Subdomain
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.discrete.forms.residual_form import evaluate_initial_field
from nhcs_fem.discrete.loads import KeyReader
from nhcs_fem.physics.hyperelasticity import Hyperelastic
from nhcs_fem.utils.arrays import Array, SparseMatrix
from reference_solvers import nonlinear

NUDGE = 1e-6  # of u's size
ENTHALPY_POINTS = 24  # of Gauss's rule, across one step's change in u


class LinearModel:
    """A nonlinear case is linearised about its first state, without stress."""

    is_linear = True

    def __init__(self, d: Discretisation, reference: ReferenceSolver, queries: QueryBatch) -> None:
        self._case, self._law, self._reference, self._queries = d.case, d.law, reference, queries
        self._space, self.free_dofs, self.coarse_space = (
            reference.space,
            reference.constraints.free_dofs,
            reference.coarse,
        )
        nodes = EvaluationPoints(d.mesh, self._space.points, self._space.cell_of_node)
        self.first, self.velocity = (
            evaluate_initial_field(d.case, nodes, queries, key) for key in ("initial", "velocity")
        )
        self.has_enthalpy = not self.is_linear and d.case.depends_on(UNKNOWN, [d.law.mass_key])
        self._sites = cache(self._space.quadrature)
        self._load = cache(self._load_at) if not d.case.depends_on(TIME) else self._load_at

    def _state(self, u: Array, sites: EvaluationPoints) -> Array:
        for region in self._reference.regions:
            if sites is region.sites:
                return np.asarray(region.basis.interpolate(u)).reshape(-1, 1)
        return np.asarray(sites.shape_matrix @ u)[:, None]

    def _at(self, u: Array, time: float) -> QueryBatch:
        return self._queries.at_time(time, cache(partial(self._state, u)))

    def dirichlet_values(self, time: float) -> Array:
        return self._reference.constraints.dirichlet_values(self._queries.at_time(time))[:, 0]

    def _load_at(self, time: float) -> Array:
        return self._reference.load(self._queries.at_time(time))

    def load(self, time: float) -> Array:
        return self._load(time if self._case.depends_on(TIME) else 0)

    @cached_property
    def _stiffness(self) -> SparseMatrix:
        return sum(
            factor * matrix for factor, matrix in self._reference.terms(self._at(self.first, 0))[0]
        ).tocsr()  # type: ignore[union-attr]

    def residual(self, u: Array, time: float, load_factor: float = 1) -> Array:
        return np.asarray(self._stiffness @ u - self.load(time))

    def tangent(self, u: Array, time: float, load_factor: float = 1) -> SparseMatrix:
        return self._stiffness

    def _mass_at(self, u: Array) -> SparseMatrix:
        total: SparseMatrix = 0
        for part in self._case.regions:
            data = KeyReader(self._law, part, self._sites(part), self._at(u, 0))
            total += self._space.patch(part).mass(
                (data(self._law.mass_key) * self._law.thickness(data))[:, 0]
            )
        return sparse.kron(total, sparse.eye_array(self._law.dofs_per_node), format="csr")

    @cached_property
    def _mass(self) -> SparseMatrix:
        return self._mass_at(self.first)

    def mass(self, u: Array) -> SparseMatrix:
        return self._mass_at(u) if self.has_enthalpy else self._mass

    def enthalpy_change(self, before: Array, after: Array) -> Array:
        """Integrate the capacity along the straight way between two states, for each node."""
        if not self.has_enthalpy:
            return np.asarray(self._mass @ (after - before))
        places, weights = np.polynomial.legendre.leggauss(ENTHALPY_POINTS)
        total = np.zeros(len(after))
        for part in self._case.regions:
            sites = self._sites(part)
            start = self._state(before, sites)
            change = self._state(after - before, sites)
            capacities = [
                self._capacity(part, start + (place + 1) / 2 * change) for place in places
            ]
            total += (
                sites.integration_matrix @ (np.tensordot(weights / 2, capacities, 1) * change)[:, 0]
            )
        return total

    def _capacity(self, part: Subdomain, values: Array) -> Array:
        data = KeyReader(
            self._law, part, self._sites(part), self._queries.at_time(0, lambda _: values)
        )
        return np.broadcast_to(data(self._law.mass_key), values.shape)


class ScalarModel(LinearModel):
    is_linear = False

    def _conductivity(self, region: Any, u: Array, time: float) -> Array:
        data = KeyReader(self._law, region.part, region.sites, self._at(u, time))
        material = np.hstack(
            np.broadcast_arrays(*self._law.coefficients(data), region.sites.points[:, :1])
        )
        return material[:, 0] if self._law.is_diagonal else self._law.constitutive_matrix(material)

    def _loss(self, part: Subdomain, u: Array, time: float) -> Array:
        sites, inside = self._sites(part), part in self._case.regions
        data, key = (
            KeyReader(self._law, part, sites, self._at(u, time)),
            "alpha" if inside else "transfer",
        )
        given = self._law.body_load(data) if inside else self._law.boundary_load(data)
        return np.asarray((data(key) if key in data else 0) * self._state(u, sites) - sum(given))[
            :, 0
        ]

    @property
    def _lossy(self) -> list[Subdomain]:
        inside = [
            part for part in self._case.regions if part.expressions.keys() & {"alpha", "source"}
        ]
        return inside + [part for part, _ in self._reference.loads.loaded_boundaries]

    def residual(self, u: Array, time: float, load_factor: float = 1) -> Array:
        inner = sum(
            nonlinear.conduction_force(r.basis, u, self._conductivity(r, u, time))
            for r in self._reference.regions
        )
        return np.asarray(
            inner
            + sum(
                self._sites(part).integration_matrix @ self._loss(part, u, time)
                for part in self._lossy
            )
        )

    def tangent(self, u: Array, time: float, load_factor: float = 1) -> SparseMatrix:
        nudge = NUDGE * (np.abs(u).max() or 1)

        def slope(function: Callable[[Array, float], Array]) -> Array:
            return (function(u + nudge, time) - function(u - nudge, time)) / (2 * nudge)

        total = sum(
            self._space.patch(part).mass(slope(partial(self._loss, part))) for part in self._lossy
        )
        for region in self._reference.regions:
            conductivity = partial(self._conductivity, region)
            total += nonlinear.conduction_tangent(
                region.basis, u, conductivity(u, time), slope(conductivity)
            )
        return total


class SolidModel(LinearModel):
    is_linear = False

    def __init__(self, d: Discretisation, reference: ReferenceSolver, queries: QueryBatch) -> None:
        super().__init__(d, reference, queries)
        law, space, self._solids = d.law, self._space, []
        assert isinstance(law, Hyperelastic)
        for region in reference.regions:
            constants = map(
                KeyReader(law, region.part, region.sites, queries),
                ("young", "poisson", "thickness"),
            )
            self._solids.append(
                nonlinear.HyperelasticRegion(region.basis, law.kind, law.plane, *constants)
            )
        self._pressed = []
        for part, sites in reference.loads.loaded_boundaries:
            if "pressure" in part.expressions:
                outward = np.sign((space.patch(part).normals * sites.normals).sum(axis=1))
                self._pressed.append(
                    (
                        part,
                        sites,
                        nonlinear.FollowerPressure(
                            space.patch(part),
                            space.quadratic.node_positions,
                            outward,
                            law.coordinate_system.is_axisymmetric,
                        ),
                    )
                )

    def _pressures(
        self, time: float, share: float
    ) -> list[tuple[nonlinear.FollowerPressure, Array]]:
        readers = [
            (KeyReader(self._law, part, sites, self._queries.at_time(time)), on)
            for part, sites, on in self._pressed
        ]
        return [(on, share * (data("pressure") * data("thickness"))[:, 0]) for data, on in readers]

    def residual(self, u: Array, time: float, load_factor: float = 1) -> Array:
        pressed = sum(on.force(u, pressure) for on, pressure in self._pressures(time, load_factor))
        return np.asarray(
            sum(solid.force(u) for solid in self._solids) + pressed - load_factor * self.load(time)
        )

    def tangent(self, u: Array, time: float, load_factor: float = 1) -> SparseMatrix:
        pressed = sum(
            on.tangent(u, pressure) for on, pressure in self._pressures(time, load_factor)
        )
        return sum(solid.tangent(u) for solid in self._solids) + pressed


class Tied:
    """A model on the unknowns of the reference's solvers."""

    def __init__(self, model: LinearModel, reference: ReferenceSolver) -> None:
        self._model, self._reference, self._mass = model, reference, (None, None)
        self.free_dofs, self.is_linear, self.coarse_space, self.dirichlet_values = (
            model.free_dofs,
            model.is_linear,
            model.coarse_space,
            model.dirichlet_values,
        )
        self.has_enthalpy = model.has_enthalpy

    def residual(self, u: Array, time: float, load_factor: float = 1) -> Any:
        return self._reference.tied(
            self._model.residual(self._reference.field(u), time, load_factor)
        )

    def tangent(self, u: Array, time: float, load_factor: float = 1) -> SparseMatrix:
        return self._reference.tied(
            self._model.tangent(self._reference.field(u), time, load_factor)
        )

    def enthalpy_change(self, before: Array, after: Array) -> Any:
        reference = self._reference
        return reference.tied(
            self._model.enthalpy_change(reference.field(before), reference.field(after))
        )

    def mass(self, u: Array) -> SparseMatrix:
        if (own := self._model.mass(self._reference.field(u))) is not self._mass[0]:
            self._mass = own, self._reference.tied(own)
        return self._mass[1]
