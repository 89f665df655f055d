"""Each query's own stars, and its solve with them."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nhcs_fem.analysis.static import Static, static_on
from nhcs_fem.case.formulas.parameters import Queries, Query
from nhcs_fem.discrete.discretisation import Discretisation, System
from nhcs_fem.discrete.operator import Operator
from nhcs_fem.discrete.shapes import moved_case, shape_of
from nhcs_fem.learning.serving.stars import LearnedStars
from nhcs_fem.learning.serving.structure import Structure, Weights
from nhcs_fem.learning.serving.tailored.scanner import CompiledScanner
from nhcs_fem.linalg.band import Band
from nhcs_fem.linalg.blocks import Blocks
from nhcs_fem.results.answer import Outcome
from nhcs_fem.support.arrays import Array

FURTHEST_TRAIT = 2.0  # where training reached 1: a linear law is not followed beyond this
TOLERANCE = 1e-7


class Fitting(NamedTuple):
    """What one query's stars depend on."""

    structure: Structure  # on its own shape
    queries: Queries
    traits: Array  # the shape's parameters, from −1 to 1 over their trained ranges
    raster: Array | None


def fittings_of(structure: Structure, queries: Sequence[Query | None]) -> list[Fitting]:
    """Neighbours that have one shape share its structure."""
    d, tailoring, found, last = structure.discretisation, structure.tailoring, list[Fitting](), None
    assert tailoring
    for query in queries:
        own, checked = structure, d.queries([query])
        if d.case.moves:
            shape = shape_of(d.case, query)
            own = (
                found[-1].structure
                if shape == last
                else structure.moved(static_on(Discretisation(moved_case(d.case, query), 1, True)))
            )
            checked, last = own.discretisation.queries([query]), shape
        traits = np.array(
            [(2 * checked.rows[0][name] - low - high) / (high - low) for name, low, high in tailoring.traits]
        )
        raster = structure.sight.raster(checked) if tailoring.lens else None
        found.append(Fitting(own, checked, np.clip(traits, -FURTHEST_TRAIT, FURTHEST_TRAIT), raster))
    return found


def system_of(fittings: Sequence[Fitting]) -> System:
    return System.joined([own.structure.discretisation.system(own.queries) for own in fittings])


def cell_levels(d: Discretisation, material: Array) -> Array:
    """The logarithm of each cell's stiffness, from the zones' (zones, coefficients, batch). Shape: (cells, batch)."""
    chief = d.law.level_moduli(list(material.swapaxes(0, 1)))[0]
    return np.asarray(np.log(chief / chief[0], dtype=np.float32)[d.zones])


class Tailored(NamedTuple):
    """One query's stars, which are all in its weights' `stars`."""

    fitting: Fitting
    weights: Weights
    shifts: Array | None  # (vertices, components, strains): each value's correction, by the strain around it
    gradient: Array | None = None  # of its answer in each cell, before that correction, and less any thermal strain

    @property
    def operator(self) -> Operator:
        structure = self.fitting.structure
        return Operator(structure.discretisation, LearnedStars(structure, self.weights))


class Tailor:
    """For one set of weights."""

    def __init__(self, structure: Structure, weights: Weights) -> None:
        self._structure, self._weights = structure, weights

    @cached_property
    def _scanner(self) -> CompiledScanner:
        return CompiledScanner(self._structure, self._weights.scanner)

    @cached_property
    def _around(self) -> Blocks:
        return Blocks.from_scipy(self._structure.sight.around * self._structure.sight.size, 1)

    def stars(self, fitting: Fitting, material: Array) -> Tailored:
        """For the material (zones, coefficients, 1) of its system."""
        weights, shifts = self._weights.at(fitting.traits), None
        if weights.scanner and fitting.raster is not None:
            change, shifts = self._scanner(fitting.raster, cell_levels(self._structure.discretisation, material))
            weights = replace(weights, stars=weights.stars + change)
        return Tailored(fitting, weights, shifts)

    def solve(self, fitting: Fitting, system: System) -> tuple[Outcome, Tailored]:
        """For a system of one query."""
        own, d = self.stars(fitting, system.material), fitting.structure.discretisation
        operator, band = own.operator, fitting.structure.band
        outcome = (band and _banded(operator, band, system)) or Static(operator).outcome(system, TOLERANCE)
        gradient = d.space.gradient(outcome.values)
        own = own._replace(gradient=d.law.elastic(gradient, system.swelling_of(0))[:, 0])
        if own.shifts is None:
            return outcome, own
        shifts = np.einsum("vis,vs->vi", own.shifts, self._around.apply(d.law.strain_of(gradient[:, 0])))
        return replace(outcome, values=outcome.values + d.restraint.impose(shifts.ravel()), remainder=None), own


def _banded(operator: Operator, band: Band, system: System) -> Outcome | None:
    """One substitution, unless that leaves the forces out of balance, as a huge contrast does."""
    d, matrix = operator.discretisation, operator.tangent(system.material[..., 0], system.transfer[:, 0])
    if not (inverse := band.inverse(matrix.blocks)):
        return None
    equations, u = matrix.equations(operator.load(system), d.restraint), d.constraints.level_start(system.held)
    start = equations.excess(u)
    u -= inverse(start)
    left = equations.excess(u)[:, 0]
    forces, start, left = d.restraint.forces(left[d.fixed]), d.restraint.release(start), d.restraint.release(left)
    imbalance, first = math.sqrt(left @ left), math.sqrt(start[:, 0] @ start[:, 0])
    if not imbalance <= TOLERANCE * min(first, max(math.sqrt(forces @ forces), float(np.abs(equations.load).max()))):
        return None
    return Outcome(u[:, 0], forces, 1, imbalance / (first + 1e-300))
