"""A method's result on its own nodes, and all that is derived from it when it is first asked for."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from nhcs_fem.case.formulas.parameters import Query
from nhcs_fem.discrete.discretisation import Discretisation, System
from nhcs_fem.physics.large import Large
from nhcs_fem.physics.law import Moduli, Recover, pointwise
from nhcs_fem.results.cautions import accuracy_cautions, heat_cautions
from nhcs_fem.results.course import Course
from nhcs_fem.results.estimate import NOISE, Estimate, estimate, unless_stress_free
from nhcs_fem.results.image_warnings import range_warnings, resolution_warnings
from nhcs_fem.results.load_warnings import narrow_load_warnings
from nhcs_fem.results.peak_survey import PeakSurvey
from nhcs_fem.results.peak_warnings import peak_warnings
from nhcs_fem.results.peaks import Peaks
from nhcs_fem.results.smoothing.phases import phases_of
from nhcs_fem.results.smoothing.recovery import Recovery, recovery_of
from nhcs_fem.support.arrays import Array
from nhcs_fem.support.errors import InputError, listing

CONVERGED, VELOCITY = "converged", "velocity"


class Reading(NamedTuple):
    """What a learned read-out gives in place of recovery. Its sites are the recovery's nodes, and then others."""

    gradient: Array  # (sites, components, axes)
    moduli: Moduli  # at the sites
    peaks: Peaks
    doubt: Array | None  # (cells,) how much of its distance from the raw strain is error; None if that is not known


@dataclass(frozen=True)
class Outcome:
    """What a method hands over to become a solution."""

    values: Array  # (unknowns,)
    forces: Array  # (fixed,) what holds each fixed unknown
    iterations: int
    residual: float
    status: str = CONVERGED
    warnings: tuple[str, ...] = ()
    stiffening: Array | None = None  # (cells, coefficients) learned factors on the material
    remainder: Array | None = None  # (unknowns,) what float64 rounded off the values: a stiff part's strain needs it
    read: Callable[[Array], Reading] | None = None  # from each cell's grad u, less its thermal strain
    velocity: Array | None = None  # (unknowns,)
    course: Course | None = None
    peak_error: float | None = None  # the estimate that refinement for `peak_accuracy` left


@dataclass(frozen=True, eq=False)
class Answer:
    """One query's outcome, with the space and the material that give it its meaning."""

    discretisation: Discretisation
    material: Array  # (zones, coefficients), without the thickness
    outcome: Outcome
    learned: bool = False
    partial_recovery: Recovery | None = None
    mode: bool = False  # whether it is a shape of no size, which has no peak and no large deflection
    query: Query | None = None
    swelling: Array | None = None  # as a `System`'s

    @classmethod
    def of(cls, d: Discretisation, system: System, column: int, outcome: Outcome, **more: Any) -> "Answer":
        return cls(d, system.material_of(column), outcome, swelling=system.swelling_of(column), **more)

    def warned(self, *warnings: str) -> "Answer":
        outcome = self.outcome
        return replace(self, outcome=replace(outcome, warnings=(*outcome.warnings, *warnings))) if warnings else self

    @cached_property
    def written(self) -> tuple[Array | slice, Array]:
        """The recovery's nodes that are written, and the cells among them. Order 1 has linear cells, whoever solved."""
        d, cells = self.discretisation, self.recovery.cells
        if d.space.order <= d.case.order:
            return slice(None), cells
        shown, corners = np.unique(cells[:, : d.mesh.dimension + 1], return_inverse=True)
        return shown, corners

    @property
    def field_names(self) -> list[str]:
        law = self.discretisation.law
        return [law.unknown, *[VELOCITY] * (self.outcome.velocity is not None), *law.derived]

    @property
    def _large(self) -> Large | None:
        law = self.discretisation.law
        return law if isinstance(law, Large) and not self.mode else None

    @property
    def recovery(self) -> Recovery:
        return self.partial_recovery or recovery_of(self.discretisation)

    @cached_property
    def values(self) -> Array:
        """At every node: (nodes,) or (nodes, dimension)."""
        return self.discretisation.shaped(self.outcome.values)

    @cached_property
    def _gradient(self) -> Array:
        space, remainder = self.discretisation.space, self.outcome.remainder
        gradient = space.gradient(self.outcome.values)
        if self._large:  # Green's strain stands for it, since a mean of rotations would be a strain
            return self._large.green(gradient)
        gradient = gradient if remainder is None else gradient + space.gradient(remainder)
        return self.discretisation.law.elastic(gradient, self.swelling)

    @cached_property
    def _smooth_gradient(self) -> Array:
        return self._smoothed(self._gradient)

    def _smoothed(self, gradient: Array) -> Array:
        return self.recovery.recover(gradient.reshape(*gradient.shape[:2], -1)).reshape(-1, *gradient.shape[2:])

    @cached_property
    def _moduli(self) -> Moduli:
        zones, stiffening = self.discretisation.sample_zones, self.outcome.stiffening
        if stiffening is None:
            samples = len(self.discretisation.space.samples)
            return Moduli(self.material, zones, None if self.swelling is None else self.swelling[:, :samples])
        return Moduli(self.material[zones.ravel()] * stiffening, np.arange(len(zones)))

    @cached_property
    def _reading(self) -> Reading | None:
        return self.outcome.read(self._gradient[:, 0]) if self.outcome.read else None

    def field(self, name: str) -> Array:
        """At the recovery's nodes."""
        d, law, velocity = self.discretisation, self.discretisation.law, self.outcome.velocity
        if name not in self.field_names:
            raise InputError(f'There is no field "{name}". The fields are: {listing(self.field_names)}.')
        if name not in law.derived:
            values = d.shaped(velocity) if velocity is not None and name == VELOCITY else self.values
            return (values if values.ndim == 1 else values @ law.frame)[self.recovery.nodes]
        nodal = self.derived(partial(law.field, name))[: len(self.recovery.nodes)]
        if self._large and name == "stress":
            return self._large.turned(nodal, self._smoothed(d.space.gradient(self.outcome.values)))
        return nodal

    def derived(self, form: Callable[[Array, Moduli, Recover], Array]) -> Array:
        """One of the law's fields, at the recovery's nodes and then at any further sites of a read-out."""
        if reading := self._reading:
            return form(reading.gradient[:, None], reading.moduli, pointwise)
        if self.outcome.stiffening is None and self.swelling is None and self.discretisation.uniform:
            # One recovery serves every field.
            moduli = Moduli(self.material, self.discretisation.zones[self.recovery.cell_of])
            nodal = form(self._smooth_gradient[:, None], moduli, pointwise)
        else:
            nodal = form(self._gradient, self._moduli, self.recovery.recover)
        if rim := self.recovery.rim:
            nodal[rim.nodes] = form(*self._on_rim, rim.average)
        return nodal

    @cached_property
    def _on_rim(self) -> tuple[Array, Moduli]:
        rim, outcome = self.recovery.rim, self.outcome
        assert rim
        moduli = rim.moduli(self._moduli)
        fields = [part for part in (outcome.values, outcome.remainder) if part is not None]
        return rim.gradient(fields, moduli, self._large), moduli

    @cached_property
    def _size(self) -> Array:
        return self.derived(self.discretisation.law.size)

    @property
    def intensity(self) -> Array:
        """The von Mises stress, or the flux's size, at the recovery's nodes."""
        return self._size[: len(self.recovery.nodes)]

    @property
    def _peaks(self) -> Peaks:
        return self._reading.peaks if self._reading else self.recovery.peaks

    @cached_property
    def peak_survey(self) -> PeakSurvey:
        return PeakSurvey(self._peaks, self._size)

    @property
    def finite_peak(self) -> float:
        return self.peak_survey.finite_peak

    @property
    def cell_peaks(self) -> Array:
        return self._peaks.in_cells(self._size)

    @cached_property
    def estimate(self) -> Estimate:
        law, recovery, values = self.discretisation.law, self.recovery, self.outcome.values
        reading = self._reading
        smooth = law.strain_of(reading.gradient if reading else self._smooth_gradient)
        if rim := recovery.rim:  # there a patch overstates the error, and the cell's own strain hides some of it
            smooth[rim.nodes] = (smooth[rim.nodes] + rim.average(law.strain_of(self._on_rim[0]))) / 2
        # A remainder holds what the values' rounding would hide, unless they are all but constant.
        exact = self.outcome.remainder is not None and np.ptp(values) > 1e-12 * np.abs(values).max()
        rounding = 0.0 if exact else 1e-12 * float(np.abs(values).max())
        if self.swelling is not None:  # a free expansion has no strain to speak of
            rounding += NOISE * float(np.ptp(values)) * len(recovery.cells) ** (-1 / self.discretisation.mesh.dimension)
        result = estimate(self.discretisation, recovery.cells, smooth, self._gradient, self._moduli, rounding)
        if reading is not None:
            return result if reading.doubt is None else replace(result, errors=result.errors * reading.doubt)
        result = self._without_jumps(result, rounding)
        if self.swelling is None:
            return result
        elastic_strain = law.strain_of(self._gradient)
        return unless_stress_free(result, elastic_strain, self.swelling[..., :-1], self.discretisation.mesh.volumes)

    def _without_jumps(self, result: Estimate, rounding: float) -> Estimate:
        """Leave out of an estimate the jumps of the strain between the phases of an image or of a formula."""
        discretisation = self.discretisation
        phases = phases_of(discretisation, self._moduli)
        if phases is None:
            return result
        recovery = Recovery(discretisation, phases=phases)
        strain = discretisation.law.strain_of(self._gradient)
        by_phase = estimate(
            discretisation, recovery.cells, recovery.recover(strain), self._gradient, self._moduli, rounding
        )
        return by_phase if by_phase.total < result.total else result

    @property
    def is_strained(self) -> bool:
        """Whether the strain is more than rounding, which it is not in a rigid motion or a free expansion."""
        return bool(self.estimate.energies.sum() > 0.01)

    @cached_property
    def cautions(self) -> tuple[str, ...]:
        d = self.discretisation
        warnings = accuracy_cautions(d, self.estimate, self._moduli, self.learned, self.mode)
        if self.query is not None:
            warnings += range_warnings(d, self.query)
        if self.query is not None and not self.learned:
            warnings += resolution_warnings(d, self.query, self.outcome.values, self.estimate.energies)
        if self.query is not None and not self.learned and not self.mode:
            warnings += narrow_load_warnings(d, self.query)
        warnings += [] if self.mode or self.query is None else heat_cautions(d, self.query)
        if not self.mode and self.is_strained:
            warnings += peak_warnings(d, self.peak_survey, self.outcome.forces, self.learned)
        return tuple(warnings)
