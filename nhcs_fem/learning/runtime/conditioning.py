"""Each query's own stars, and its solve with them."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nhcs_fem.analysis.static import StaticSolver, build_static_solver
from nhcs_fem.case.formulas.parameters import Query, QueryBatch
from nhcs_fem.discrete.discretisation import Discretisation, ProblemData
from nhcs_fem.discrete.moving_boundaries import move_case, shape_key
from nhcs_fem.discrete.operator import Operator
from nhcs_fem.learning.geometry.model_geometry import ModelGeometry, Weights
from nhcs_fem.learning.runtime.encoder import CompiledScanner
from nhcs_fem.learning.runtime.stars import LearnedStars
from nhcs_fem.linalg.banded import BandedCholesky
from nhcs_fem.linalg.block_matrix import BlockMatrix
from nhcs_fem.results.postprocessor import SolveResult
from nhcs_fem.utils.arrays import Array

MAX_SCALED_PARAMETER = 2.0  # where training reached 1: a linear law is not followed beyond this
TOLERANCE = 1e-7


class ConditioningInput(NamedTuple):
    """What one query's stars depend on."""

    geometry: ModelGeometry  # on its own shape
    queries: QueryBatch
    shape_parameters: Array  # the shape's parameters, from −1 to 1 over their trained ranges
    raster: Array | None


def prepare_conditioning_inputs(
    structure: ModelGeometry, queries: Sequence[Query | None]
) -> list[ConditioningInput]:
    """Neighbours that have one shape share its structure."""
    d, tailoring, found, last = (
        structure.discretisation,
        structure.conditioning,
        list[ConditioningInput](),
        None,
    )
    assert tailoring
    for query in queries:
        own, checked = structure, d.check_queries([query])
        if d.case.moves:
            shape = shape_key(d.case, query)
            own = (
                found[-1].geometry
                if shape == last
                else structure.moved(
                    build_static_solver(Discretisation(move_case(d.case, query), 1, True))
                )
            )
            checked, last = own.discretisation.check_queries([query]), shape
        traits = np.array(
            [
                (2 * checked.rows[0][name] - low - high) / (high - low)
                for name, low, high in tailoring.traits
            ]
        )
        raster = structure.raster_features.rasterise(checked) if tailoring.lens else None
        found.append(
            ConditioningInput(
                own, checked, np.clip(traits, -MAX_SCALED_PARAMETER, MAX_SCALED_PARAMETER), raster
            )
        )
    return found


def evaluate_problem_data(fittings: Sequence[ConditioningInput]) -> ProblemData:
    return ProblemData.concatenate(
        [own.geometry.discretisation.evaluate_data(own.queries) for own in fittings]
    )


def cell_levels(d: Discretisation, material: Array) -> Array:
    """The logarithm of each cell's stiffness, from the zones' (zones, coefficients, batch). Shape: (cells, batch)."""
    chief = d.law.reversed_diagonal_coefficients(list(material.swapaxes(0, 1)))[0]
    return np.asarray(np.log(chief / chief[0], dtype=np.float32)[d.material_index])


class ConditionedWeights(NamedTuple):
    """One query's stars, which are all in its weights' `stars`."""

    conditioning_input: ConditioningInput
    weights: Weights
    shifts: (
        Array | None
    )  # (vertices, components, strains): each value's correction, by the strain around it
    gradient: Array | None = (
        None  # of its answer in each cell, before that correction, and less any thermal strain
    )

    @property
    def operator(self) -> Operator:
        structure = self.conditioning_input.geometry
        return Operator(structure.discretisation, LearnedStars(structure, self.weights))


class ConditionedStars:
    """For one set of weights."""

    def __init__(self, structure: ModelGeometry, weights: Weights) -> None:
        self._structure, self._weights = structure, weights

    @cached_property
    def _scanner(self) -> CompiledScanner:
        return CompiledScanner(self._structure, self._weights.scanner)

    @cached_property
    def _around(self) -> BlockMatrix:
        return BlockMatrix.from_scipy(
            self._structure.raster_features.vertex_average
            * self._structure.raster_features.cell_size,
            1,
        )

    def stars(self, fitting: ConditioningInput, material: Array) -> ConditionedWeights:
        """For the material (zones, coefficients, 1) of its system."""
        weights, shifts = self._weights.at(fitting.shape_parameters), None
        if weights.scanner and fitting.raster is not None:
            change, shifts = self._scanner(
                fitting.raster, cell_levels(self._structure.discretisation, material)
            )
            weights = replace(weights, stars=weights.stars + change)
        return ConditionedWeights(fitting, weights, shifts)

    def solve(
        self, fitting: ConditioningInput, system: ProblemData
    ) -> tuple[SolveResult, ConditionedWeights]:
        """For a system of one query."""
        own, d = self.stars(fitting, system.material), fitting.geometry.discretisation
        operator, band = own.operator, fitting.geometry.band
        outcome = (band and _banded(operator, band, system)) or StaticSolver(operator).solve(
            system, TOLERANCE
        )
        gradient = d.space.gradient(outcome.values)
        own = own._replace(
            gradient=d.law.elastic_gradient(gradient, system.thermal_strain_of(0))[:, 0]
        )
        if own.shifts is None:
            return outcome, own
        shifts = np.einsum(
            "vis,vs->vi", own.shifts, self._around.apply(d.law.strain_from_gradient(gradient[:, 0]))
        )
        return replace(
            outcome,
            values=outcome.values + d.affine_constraints.impose(shifts.ravel()),
            remainder=None,
        ), own


def _banded(operator: Operator, band: BandedCholesky, system: ProblemData) -> SolveResult | None:
    """One substitution, unless that leaves the forces out of balance, as a huge contrast does."""
    d, matrix = (
        operator.discretisation,
        operator.tangent(system.material[..., 0], system.transfer[:, 0]),
    )
    if not (inverse := band.factorise(matrix.blocks)):
        return None
    equations, u = (
        matrix.equations(operator.load(system), d.affine_constraints),
        d.constraints.initial_guess(system.dirichlet_values),
    )
    start = equations.residual(u)
    u -= inverse(start)
    left = equations.residual(u)[:, 0]
    forces, start, left = (
        d.affine_constraints.reactions(left[d.fixed_dofs]),
        d.affine_constraints.remove_reactions(start),
        d.affine_constraints.remove_reactions(left),
    )
    imbalance, first = math.sqrt(left @ left), math.sqrt(start[:, 0] @ start[:, 0])
    if not imbalance <= TOLERANCE * min(
        first, max(math.sqrt(forces @ forces), float(np.abs(equations.load).max()))
    ):
        return None
    return SolveResult(u[:, 0], forces, 1, imbalance / (first + 1e-300))
