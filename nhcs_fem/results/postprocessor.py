"""The post-processor, which derives fields, peaks, the error estimate and warnings from a solve.

    u → grad u at the Gauss points → smooth nodal fields → peaks and error estimate → warnings

Each stage is computed when it is first asked for, and then kept. The nodes are those of the
`Recovery`, which has one copy of a node for each material around it.

A *query* is one set of values for the problem's parameters. The *intensity* is the von Mises stress
or the flux's magnitude. A trained model may have a *read-out*, a learned map to the stress, which
takes the place of the classical recovery.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, TypeAlias

import numpy as np

from nhcs_fem.case.formulas.queries import Query
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.discrete.problem_data import ProblemData
from nhcs_fem.physics.hyperelasticity import Hyperelastic
from nhcs_fem.physics.law import MaterialField, Recover, recover_pointwise
from nhcs_fem.results.accuracy_warnings import accuracy_warnings, heat_case_warnings
from nhcs_fem.results.estimate import (
    STRAIN_NOISE,
    ErrorEstimate,
    estimate_error,
    rescale_if_stress_free,
)
from nhcs_fem.results.image_warnings import image_range_warnings, image_resolution_warnings
from nhcs_fem.results.load_warnings import narrow_load_warnings
from nhcs_fem.results.peak_survey import PeakSurvey
from nhcs_fem.results.peak_warnings import peak_warnings
from nhcs_fem.results.peaks import PeakFinder
from nhcs_fem.results.smoothing.phases import label_phases
from nhcs_fem.results.smoothing.recovery import Recovery, recovery_of
from nhcs_fem.results.solve_result import LearnedRecovery, SolveResult
from nhcs_fem.utils.arrays import FloatArray, IndexArray
from nhcs_fem.utils.errors import InputError, join_names

VELOCITY = "velocity"
# The round-off in the values, relative to the largest of them.
RELATIVE_ROUND_OFF = 1e-12
# A body is strained if its strain has over this fraction of the energy that the estimate is
# relative to. The rest of that energy is error and noise.
MIN_STRAIN_ENERGY_FRACTION = 0.01

# Computes a nodal field from grad u, as `Law.stress_field` does.
FieldFunction: TypeAlias = Callable[[FloatArray, MaterialField, Recover], FloatArray]


class OutputMesh(NamedTuple):
    """The nodes and cells that are written to a VTK file.

    Attributes
    ----------
    nodes
        Selects them from the recovery's nodes.
    cells : (cells, nodes per cell)
        Indices into that selection.
    """

    nodes: IndexArray | slice
    cells: IndexArray


class _BoundaryState(NamedTuple):
    """Grad u and the material at the points of a `BoundaryRecovery`."""

    gradient: FloatArray
    material: MaterialField


@dataclass(frozen=True, eq=False)
class PostProcessor:
    """Derives all that is reported about one query from its `SolveResult`.

    Attributes
    ----------
    discretisation
        The finite element space in which the result was computed.
    material : (materials, coefficients)
        The query's material, without the factor of the thickness.
    result
        The solver's result.
    is_learned
        Whether that solver was a trained model.
    partial_recovery
        A recovery of only some nodes, to be used in place of the discretisation's own.
    is_mode_shape
        Whether the values are a mode shape. That has no amplitude, and so it has no peak and no
        large deflection.
    query
        The values of the parameters. Without them, there are no warnings about the inputs.
    thermal_strain : (cells, points, strains + 1), optional
        As `ProblemData.thermal_strain_of` gives it.
    """

    discretisation: Discretisation
    material: FloatArray
    result: SolveResult
    is_learned: bool = False
    partial_recovery: Recovery | None = None
    is_mode_shape: bool = False
    query: Query | None = None
    thermal_strain: FloatArray | None = None

    @classmethod
    def for_column(
        cls,
        discretisation: Discretisation,
        data: ProblemData,
        column: int,
        result: SolveResult,
        *,
        is_learned: bool = False,
        partial_recovery: Recovery | None = None,
        is_mode_shape: bool = False,
        query: Query | None = None,
    ) -> "PostProcessor":
        """Build the post-processor of one query of a batch, which is one `column` of `data`."""
        return cls(
            discretisation,
            data.material_of(column),
            result,
            is_learned=is_learned,
            partial_recovery=partial_recovery,
            is_mode_shape=is_mode_shape,
            query=query,
            thermal_strain=data.thermal_strain_of(column),
        )

    def with_warnings(self, *warnings: str) -> "PostProcessor":
        """Return a post-processor whose result has some more warnings."""
        if not warnings:
            return self
        result = replace(self.result, warnings=(*self.result.warnings, *warnings))
        return replace(self, result=result)

    # Nodal fields

    @property
    def recovery(self) -> Recovery:
        """The `Recovery` that smooths values from the Gauss points to the nodes."""
        return self.partial_recovery or recovery_of(self.discretisation)

    @cached_property
    def values(self) -> FloatArray:
        """The solution u at every node of the space. Shape: (nodes,) or (nodes, dimension)."""
        return self.discretisation.reshape_by_node(self.result.values)

    @cached_property
    def output_mesh(self) -> OutputMesh:
        """The mesh that is written. A case of order 1 has linear cells, by any method."""
        discretisation = self.discretisation
        cells = self.recovery.cells
        if discretisation.space.order <= discretisation.case.order:
            return OutputMesh(slice(None), cells)
        corners = cells[:, : discretisation.mesh.dimension + 1]
        nodes, linear_cells = np.unique(corners, return_inverse=True)
        return OutputMesh(nodes, linear_cells)

    @property
    def output_points(self) -> FloatArray:
        """The positions of the nodes of the `output_mesh`. Shape: (nodes, 3)."""
        return self.discretisation.space.points[self.recovery.nodes[self.output_mesh.nodes]]

    @property
    def field_names(self) -> list[str]:
        """The names that `field` takes."""
        law = self.discretisation.law
        names = [law.unknown_name]
        if self.result.velocity is not None:
            names.append(VELOCITY)
        return [*names, *law.derived_field_names]

    def field(self, name: str) -> FloatArray:
        """Return a field at the recovery's nodes. A vector or a tensor is along x, y and z."""
        if name not in self.field_names:
            raise InputError(
                f'There is no field "{name}". The fields are: {join_names(self.field_names)}.'
            )
        if name in self.discretisation.law.derived_field_names:
            return self._derived_field(name)
        if name == VELOCITY and self.result.velocity is not None:
            values = self.discretisation.reshape_by_node(self.result.velocity)
        else:
            values = self.values
        if values.ndim > 1:
            values = values @ self.discretisation.law.frame
        return values[self.recovery.nodes]

    def _derived_field(self, name: str) -> FloatArray:
        compute_field = partial(self.discretisation.law.derived_field, name)
        values = self.recover_field(compute_field)[: len(self.recovery.nodes)]
        if self._hyperelastic_law and name == "stress":
            gradient = self._smooth(self.discretisation.space.gradient(self.result.values))
            return self._hyperelastic_law.rotate_stress(values, gradient)
        return values

    def recover_field(self, compute_field: FieldFunction) -> FloatArray:
        """Evaluate a function of grad u and the material, such as the stress, as a smooth field.

        The result is at the recovery's nodes, followed by any further points of a learned read-out.
        """
        learned = self._learned_recovery
        if learned:
            return compute_field(learned.gradient[:, None], learned.material, recover_pointwise)

        recovery = self.recovery
        if self._has_piecewise_constant_material:
            # Smoothing then commutes with the law, so one smooth gradient serves every field.
            material_index = self.discretisation.material_index[recovery.cell_of_node]
            material = MaterialField(self.material, material_index)
            values = compute_field(self._smooth_gradient[:, None], material, recover_pointwise)
        else:
            values = compute_field(self._gradient, self._material_field, recovery.recover)
        if recovery.boundary:
            state = self._boundary_state
            values[recovery.boundary.nodes] = compute_field(
                state.gradient, state.material, recovery.boundary.average
            )
        return values

    @property
    def _has_piecewise_constant_material(self) -> bool:
        return (
            self.result.material_factors is None
            and self.thermal_strain is None
            and self.discretisation.has_uniform_regions
        )

    @property
    def _hyperelastic_law(self) -> Hyperelastic | None:
        """The law, if the values are a large deflection."""
        law = self.discretisation.law
        if isinstance(law, Hyperelastic) and not self.is_mode_shape:
            return law
        return None

    @cached_property
    def _gradient(self) -> FloatArray:
        """Grad u less any thermal strain. Shape: (cells, Gauss points, components, axes).

        At large deflection Green's strain stands in for it. Smoothing grad u itself would average
        rotations, and the mean of two rotations has a strain.
        """
        space = self.discretisation.space
        gradient = space.gradient(self.result.values)
        if self._hyperelastic_law:
            return self._hyperelastic_law.green_strain(gradient)
        if self.result.remainder is not None:
            gradient = gradient + space.gradient(self.result.remainder)
        return self.discretisation.law.elastic_gradient(gradient, self.thermal_strain)

    @cached_property
    def _smooth_gradient(self) -> FloatArray:
        return self._smooth(self._gradient)

    def _smooth(self, gradient: FloatArray) -> FloatArray:
        """Recover a gradient from the Gauss points. Shape: (nodes, components, axes)."""
        flat_gradient = gradient.reshape(*gradient.shape[:2], -1)
        return self.recovery.recover(flat_gradient).reshape(-1, *gradient.shape[2:])

    @cached_property
    def _material_field(self) -> MaterialField:
        """The material at the Gauss points, with any learned factors."""
        material_index = self.discretisation.gauss_material_index
        if self.result.material_factors is not None:
            coefficients = self.material[material_index.ravel()] * self.result.material_factors
            return MaterialField(coefficients, np.arange(len(material_index)))
        if self.thermal_strain is None:
            return MaterialField(self.material, material_index)
        gauss_point_count = len(self.discretisation.space.gauss_points)
        thermal_strain = self.thermal_strain[:, :gauss_point_count]
        return MaterialField(self.material, material_index, thermal_strain)

    @cached_property
    def _learned_recovery(self) -> LearnedRecovery | None:
        if self.result.read_stress is None:
            return None
        return self.result.read_stress(self._gradient[:, 0])

    @cached_property
    def _boundary_state(self) -> _BoundaryState:
        boundary = self.recovery.boundary
        assert boundary
        material = boundary.extrapolate_material(self._material_field)
        summands = [self.result.values]
        if self.result.remainder is not None:
            summands.append(self.result.remainder)
        gradient = boundary.gradient(summands, material, self._hyperelastic_law)
        return _BoundaryState(gradient, material)

    # Peaks

    @property
    def intensity(self) -> FloatArray:
        """The von Mises stress, or the magnitude of the flux, at the recovery's nodes."""
        return self._full_intensity[: len(self.recovery.nodes)]

    @cached_property
    def _full_intensity(self) -> FloatArray:
        """The `intensity`, followed by its values at any further points of a learned read-out."""
        return self.recover_field(self.discretisation.law.intensity_field)

    @property
    def _peak_finder(self) -> PeakFinder:
        if self._learned_recovery:
            return self._learned_recovery.peak_finder
        return self.recovery.peak_finder

    @cached_property
    def peak_survey(self) -> PeakSurvey:
        """The local maxima of the intensity."""
        return PeakSurvey(self._peak_finder, self._full_intensity)

    @property
    def finite_peak(self) -> float:
        """The highest intensity that is not due to a singular point."""
        return self.peak_survey.finite_peak

    @property
    def cell_peaks(self) -> FloatArray:
        """The highest intensity in each cell."""
        return self._peak_finder.cell_peaks(self._full_intensity)

    # The error estimate

    @cached_property
    def estimate(self) -> ErrorEstimate:
        """The estimated error of the stress or the flux, in the energy norm."""
        estimate = self._estimate_against(self.recovery, self._recovered_strain())
        learned = self._learned_recovery
        if learned is not None:
            if learned.effectivity is None:
                return estimate
            return replace(estimate, cell_errors=estimate.cell_errors * learned.effectivity)

        phase_estimate = self._estimate_by_phase()
        if phase_estimate and phase_estimate.relative_error < estimate.relative_error:
            estimate = phase_estimate
        if self.thermal_strain is None:
            return estimate
        # The last entry of `thermal_strain` is the out-of-plane value, which is left out.
        return rescale_if_stress_free(
            estimate,
            elastic_strain=self.discretisation.law.strain_from_gradient(self._gradient),
            thermal_strain=self.thermal_strain[..., :-1],
            volumes=self.discretisation.mesh.volumes,
        )

    @property
    def is_strained(self) -> bool:
        """Whether the strain is more than noise, unlike in a rigid motion or a free expansion."""
        return bool(self.estimate.energy_fractions.sum() > MIN_STRAIN_ENERGY_FRACTION)

    def _recovered_strain(self) -> FloatArray:
        """Compute the smooth strain that stands in for the exact one. Shape: (nodes, strains)."""
        law = self.discretisation.law
        learned = self._learned_recovery
        strain = law.strain_from_gradient(learned.gradient if learned else self._smooth_gradient)
        boundary = self.recovery.boundary
        if boundary:
            # On the boundary a patch overstates the error, and the cell's own strain hides some.
            cell_strain = boundary.average(law.strain_from_gradient(self._boundary_state.gradient))
            strain[boundary.nodes] = (strain[boundary.nodes] + cell_strain) / 2
        return strain

    def _estimate_by_phase(self) -> ErrorEstimate | None:
        """Estimate the error without the jumps of the strain between a region's phases, if any."""
        phases = label_phases(self.discretisation, self._material_field)
        if phases is None:
            return None
        recovery = Recovery(self.discretisation, phases=phases)
        strain = self.discretisation.law.strain_from_gradient(self._gradient)
        return self._estimate_against(recovery, recovery.recover(strain))

    def _estimate_against(self, recovery: Recovery, recovered_strain: FloatArray) -> ErrorEstimate:
        return estimate_error(
            self.discretisation,
            recovery.cells,
            recovered_strain,
            self._gradient,
            self._material_field,
            value_noise=self._value_noise,
        )

    @cached_property
    def _value_noise(self) -> float:
        """The difference in u between neighbouring nodes below which it means nothing."""
        values = self.result.values
        noise = RELATIVE_ROUND_OFF * float(np.abs(values).max())
        # A remainder restores what the values' round-off would hide, unless they are nearly equal.
        if self.result.remainder is not None and np.ptp(values) > noise:
            noise = 0.0
        if self.thermal_strain is not None:
            # In a free expansion, the elastic strain is only the noise in the total strain.
            mesh = self.discretisation.mesh
            relative_cell_size = len(mesh.cells) ** (-1 / mesh.dimension)
            noise += STRAIN_NOISE * float(np.ptp(values)) * relative_cell_size
        return noise

    # Warnings

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """The warnings about accuracy. Those of the solver are in `result`."""
        warnings = accuracy_warnings(
            self.discretisation,
            self.estimate,
            self._material_field,
            is_learned=self.is_learned,
            is_mode_shape=self.is_mode_shape,
        )
        if self.query is not None:
            warnings += self._input_warnings(self.query)
        if not self.is_mode_shape and self.is_strained:
            warnings += peak_warnings(
                self.discretisation,
                self.peak_survey,
                self.result.reaction_forces,
                is_learned=self.is_learned,
            )
        return tuple(warnings)

    def _input_warnings(self, query: Query) -> list[str]:
        """Warn about a query's images, its loads and the heat cases that give its temperature."""
        discretisation = self.discretisation
        warnings = image_range_warnings(discretisation, query)
        if not self.is_learned:
            warnings += image_resolution_warnings(
                discretisation, query, self.result.values, self.estimate.energy_fractions
            )
        if not self.is_learned and not self.is_mode_shape:
            warnings += narrow_load_warnings(discretisation, query)
        if not self.is_mode_shape:
            warnings += heat_case_warnings(discretisation, query)
        return warnings
