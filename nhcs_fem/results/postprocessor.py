"""A method's result on its own nodes, and all that is derived from it when it is first asked for."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from nhcs_fem.case.formulas.parameters import Query
from nhcs_fem.discrete.discretisation import Discretisation, ProblemData
from nhcs_fem.physics.hyperelasticity import Hyperelastic
from nhcs_fem.physics.law import MaterialField, Recover, recover_pointwise
from nhcs_fem.results.accuracy_warnings import accuracy_cautions, heat_cautions
from nhcs_fem.results.estimate import NOISE, ErrorEstimate, estimate, unless_stress_free
from nhcs_fem.results.image_warnings import range_warnings, resolution_warnings
from nhcs_fem.results.load_warnings import narrow_load_warnings
from nhcs_fem.results.peak_survey import PeakSurvey
from nhcs_fem.results.peak_warnings import peak_warnings
from nhcs_fem.results.peaks import PeakFinder
from nhcs_fem.results.smoothing.phases import phases_of
from nhcs_fem.results.smoothing.recovery import Recovery, recovery_of
from nhcs_fem.results.time_history import TimeHistory
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.errors import InputError, join_names

CONVERGED, VELOCITY = "converged", "velocity"


class LearnedRecovery(NamedTuple):
    """What a learned read-out gives in place of recovery. Its sites are the recovery's nodes, and then others."""

    gradient: Array  # (sites, components, axes)
    material: MaterialField  # at the sites
    peak_finder: PeakFinder
    effectivity: (
        Array | None
    )  # (cells,) how much of its distance from the raw strain is error; None if that is not known


@dataclass(frozen=True)
class SolveResult:
    """What a method hands over to become a solution."""

    values: Array  # (unknowns,)
    reaction_forces: Array  # (fixed,) what holds each fixed unknown
    iterations: int
    residual: float
    status: str = CONVERGED
    warnings: tuple[str, ...] = ()
    material_factors: Array | None = None  # (cells, coefficients) learned factors on the material
    remainder: Array | None = (
        None  # (unknowns,) what float64 rounded off the values: a stiff part's strain needs it
    )
    read_stress: Callable[[Array], LearnedRecovery] | None = (
        None  # from each cell's grad u, less its thermal strain
    )
    velocity: Array | None = None  # (unknowns,)
    history: TimeHistory | None = None
    peak_error: float | None = None  # the estimate that refinement for `peak_accuracy` left


@dataclass(frozen=True, eq=False)
class PostProcessor:
    """One query's outcome, with the space and the material that give it its meaning."""

    discretisation: Discretisation
    material: Array  # (zones, coefficients), without the thickness
    result: SolveResult
    is_learned: bool = False
    partial_recovery: Recovery | None = None
    is_mode_shape: bool = (
        False  # whether it is a shape of no size, which has no peak and no large deflection
    )
    query: Query | None = None
    thermal_strain: Array | None = None  # as a `System`'s

    @classmethod
    def for_column(
        cls, d: Discretisation, system: ProblemData, column: int, outcome: SolveResult, **more: Any
    ) -> "PostProcessor":
        return cls(
            d,
            system.material_of(column),
            outcome,
            thermal_strain=system.thermal_strain_of(column),
            **more,
        )

    def with_warnings(self, *warnings: str) -> "PostProcessor":
        outcome = self.result
        return (
            replace(self, result=replace(outcome, warnings=(*outcome.warnings, *warnings)))
            if warnings
            else self
        )

    @cached_property
    def output_mesh(self) -> tuple[Array | slice, Array]:
        """The recovery's nodes that are written, and the cells among them. Order 1 has linear cells, whoever solved."""
        d, cells = self.discretisation, self.recovery.cells
        if d.space.order <= d.case.order:
            return slice(None), cells
        shown, corners = np.unique(cells[:, : d.mesh.dimension + 1], return_inverse=True)
        return shown, corners

    @property
    def field_names(self) -> list[str]:
        law = self.discretisation.law
        return [
            law.unknown_name,
            *[VELOCITY] * (self.result.velocity is not None),
            *law.derived_field_names,
        ]

    @property
    def _large(self) -> Hyperelastic | None:
        law = self.discretisation.law
        return law if isinstance(law, Hyperelastic) and not self.is_mode_shape else None

    @property
    def recovery(self) -> Recovery:
        return self.partial_recovery or recovery_of(self.discretisation)

    @cached_property
    def values(self) -> Array:
        """At every node: (nodes,) or (nodes, dimension)."""
        return self.discretisation.reshape_by_node(self.result.values)

    @cached_property
    def _gradient(self) -> Array:
        space, remainder = self.discretisation.space, self.result.remainder
        gradient = space.gradient(self.result.values)
        if self._large:  # Green's strain stands for it, since a mean of rotations would be a strain
            return self._large.green_strain(gradient)
        gradient = gradient if remainder is None else gradient + space.gradient(remainder)
        return self.discretisation.law.elastic_gradient(gradient, self.thermal_strain)

    @cached_property
    def _smooth_gradient(self) -> Array:
        return self._smoothed(self._gradient)

    def _smoothed(self, gradient: Array) -> Array:
        return self.recovery.recover(gradient.reshape(*gradient.shape[:2], -1)).reshape(
            -1, *gradient.shape[2:]
        )

    @cached_property
    def _moduli(self) -> MaterialField:
        zones, stiffening = self.discretisation.gauss_material_index, self.result.material_factors
        if stiffening is None:
            samples = len(self.discretisation.space.gauss_points)
            return MaterialField(
                self.material,
                zones,
                None if self.thermal_strain is None else self.thermal_strain[:, :samples],
            )
        return MaterialField(self.material[zones.ravel()] * stiffening, np.arange(len(zones)))

    @cached_property
    def _reading(self) -> LearnedRecovery | None:
        return self.result.read_stress(self._gradient[:, 0]) if self.result.read_stress else None

    def field(self, name: str) -> Array:
        """At the recovery's nodes."""
        d, law, velocity = self.discretisation, self.discretisation.law, self.result.velocity
        if name not in self.field_names:
            raise InputError(
                f'There is no field "{name}". The fields are: {join_names(self.field_names)}.'
            )
        if name not in law.derived_field_names:
            values = (
                d.reshape_by_node(velocity)
                if velocity is not None and name == VELOCITY
                else self.values
            )
            return (values if values.ndim == 1 else values @ law.frame)[self.recovery.nodes]
        nodal = self.recover_field(partial(law.derived_field, name))[: len(self.recovery.nodes)]
        if self._large and name == "stress":
            return self._large.rotate_stress(
                nodal, self._smoothed(d.space.gradient(self.result.values))
            )
        return nodal

    def recover_field(self, form: Callable[[Array, MaterialField, Recover], Array]) -> Array:
        """One of the law's fields, at the recovery's nodes and then at any further sites of a read-out."""
        if reading := self._reading:
            return form(reading.gradient[:, None], reading.material, recover_pointwise)
        if (
            self.result.material_factors is None
            and self.thermal_strain is None
            and self.discretisation.has_uniform_regions
        ):
            # One recovery serves every field.
            moduli = MaterialField(
                self.material, self.discretisation.material_index[self.recovery.cell_of]
            )
            nodal = form(self._smooth_gradient[:, None], moduli, recover_pointwise)
        else:
            nodal = form(self._gradient, self._moduli, self.recovery.recover)
        if rim := self.recovery.boundary:
            nodal[rim.nodes] = form(*self._on_rim, rim.average)
        return nodal

    @cached_property
    def _on_rim(self) -> tuple[Array, MaterialField]:
        rim, outcome = self.recovery.boundary, self.result
        assert rim
        moduli = rim.moduli(self._moduli)
        fields = [part for part in (outcome.values, outcome.remainder) if part is not None]
        return rim.gradient(fields, moduli, self._large), moduli

    @cached_property
    def _size(self) -> Array:
        return self.recover_field(self.discretisation.law.intensity_field)

    @property
    def intensity(self) -> Array:
        """The von Mises stress, or the flux's size, at the recovery's nodes."""
        return self._size[: len(self.recovery.nodes)]

    @property
    def _peaks(self) -> PeakFinder:
        return self._reading.peak_finder if self._reading else self.recovery.peak_finder

    @cached_property
    def peak_survey(self) -> PeakSurvey:
        return PeakSurvey(self._peaks, self._size)

    @property
    def finite_peak(self) -> float:
        return self.peak_survey.finite_peak

    @property
    def cell_peaks(self) -> Array:
        return self._peaks.cell_peaks(self._size)

    @cached_property
    def estimate(self) -> ErrorEstimate:
        law, recovery, values = self.discretisation.law, self.recovery, self.result.values
        reading = self._reading
        smooth = law.strain_from_gradient(reading.gradient if reading else self._smooth_gradient)
        if (
            rim := recovery.boundary
        ):  # there a patch overstates the error, and the cell's own strain hides some of it
            smooth[rim.nodes] = (
                smooth[rim.nodes] + rim.average(law.strain_from_gradient(self._on_rim[0]))
            ) / 2
        # A remainder holds what the values' rounding would hide, unless they are all but constant.
        exact = self.result.remainder is not None and np.ptp(values) > 1e-12 * np.abs(values).max()
        rounding = 0.0 if exact else 1e-12 * float(np.abs(values).max())
        if self.thermal_strain is not None:  # a free expansion has no strain to speak of
            rounding += (
                NOISE
                * float(np.ptp(values))
                * len(recovery.cells) ** (-1 / self.discretisation.mesh.dimension)
            )
        result = estimate(
            self.discretisation, recovery.cells, smooth, self._gradient, self._moduli, rounding
        )
        if reading is not None:
            return (
                result
                if reading.effectivity is None
                else replace(result, cell_errors=result.cell_errors * reading.effectivity)
            )
        result = self._without_jumps(result, rounding)
        if self.thermal_strain is None:
            return result
        elastic_strain = law.strain_from_gradient(self._gradient)
        return unless_stress_free(
            result, elastic_strain, self.thermal_strain[..., :-1], self.discretisation.mesh.volumes
        )

    def _without_jumps(self, result: ErrorEstimate, rounding: float) -> ErrorEstimate:
        """Leave out of an estimate the jumps of the strain between the phases of an image or of a formula."""
        discretisation = self.discretisation
        phases = phases_of(discretisation, self._moduli)
        if phases is None:
            return result
        recovery = Recovery(discretisation, phases=phases)
        strain = discretisation.law.strain_from_gradient(self._gradient)
        by_phase = estimate(
            discretisation,
            recovery.cells,
            recovery.recover(strain),
            self._gradient,
            self._moduli,
            rounding,
        )
        return by_phase if by_phase.relative_error < result.relative_error else result

    @property
    def is_strained(self) -> bool:
        """Whether the strain is more than rounding, which it is not in a rigid motion or a free expansion."""
        return bool(self.estimate.energy_fractions.sum() > 0.01)

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        d = self.discretisation
        warnings = accuracy_cautions(
            d, self.estimate, self._moduli, self.is_learned, self.is_mode_shape
        )
        if self.query is not None:
            warnings += range_warnings(d, self.query)
        if self.query is not None and not self.is_learned:
            warnings += resolution_warnings(
                d, self.query, self.result.values, self.estimate.energy_fractions
            )
        if self.query is not None and not self.is_learned and not self.is_mode_shape:
            warnings += narrow_load_warnings(d, self.query)
        warnings += [] if self.is_mode_shape or self.query is None else heat_cautions(d, self.query)
        if not self.is_mode_shape and self.is_strained:
            warnings += peak_warnings(
                d, self.peak_survey, self.result.reaction_forces, self.is_learned
            )
        return tuple(warnings)
