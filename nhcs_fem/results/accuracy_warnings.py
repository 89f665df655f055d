"""Warnings about a solution that has converged, but may be far from the true one.

One is about a large error estimate. The others are about errors that the estimate does not see:
locking, the dispersion of short waves, and the error of a temperature that another case gave.

A *case* is the checked description of a problem, and a *query* is one set of values for its
parameters. A *model* is a trained surrogate. The thresholds below are heuristics: raising one gives
fewer warnings.
"""

import math

import numpy as np

from nhcs_fem.case.formulas.queries import Query
from nhcs_fem.case.heat import coupled_temperatures
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.mesh.mesh import Mesh, format_point
from nhcs_fem.physics.law import MaterialField
from nhcs_fem.results.estimate import ErrorEstimate
from nhcs_fem.results.singularities import singularity_map
from nhcs_fem.utils.arrays import IndexArray

# An estimated relative error above this is worth a warning.
LARGE_ERROR = 0.1
# An estimate below this means a uniform strain, for which no element locks.
UNIFORM_STRAIN_ERROR = 0.005
# Above this Poisson's ratio, linear elements are too stiff.
LOCKING_POISSON_RATIO = 0.45
# A part is too thin for its mesh if the cells that span a wall's whole thickness have more than
# this fraction of the energy.
THIN_PART_ENERGY_FRACTION = 0.4
# The error in a wave's phase over the length of the mesh that is worth a warning, in radians.
MAX_PHASE_ERROR = 0.1
# Elements of order p and size h have the relative error (k h)^(2p) / divisor in a wave number k.
DISPERSION_DIVISOR_BY_ORDER = {1: 24, 2: 1440}


def accuracy_warnings(
    discretisation: Discretisation,
    estimate: ErrorEstimate,
    material: MaterialField,
    *,
    is_learned: bool,
    is_mode_shape: bool,
) -> list[str]:
    """Warn of a large error estimate, of locking, and of waves that are too short for the mesh.

    A trained model gets only the first warning, since its learned Hodge stars (the weights that
    stand for the material and the cells' shapes) correct the other two errors. The first warning is
    left out if the mesh was refined for `peak_accuracy`, which is what it would advise.
    """
    warnings = []
    peak_was_refined = (
        discretisation.case.peak_accuracy is not None and not is_learned and not is_mode_shape
    )
    if estimate.relative_error > LARGE_ERROR and not peak_was_refined:
        warnings.append(
            _large_error_warning(
                discretisation, estimate, is_learned=is_learned, is_mode_shape=is_mode_shape
            )
        )
    if is_learned:
        return warnings

    is_first_order_solid = discretisation.space.order == 1 and discretisation.law.is_solid
    if is_first_order_solid and estimate.relative_error > UNIFORM_STRAIN_ERROR:
        warnings += _volumetric_locking_warnings(discretisation, material)
        warnings += _bending_locking_warnings(discretisation, estimate)
    return warnings + _dispersion_warnings(discretisation, material)


def heat_case_warnings(discretisation: Discretisation, query: Query) -> list[str]:
    """Pass on the warnings of the heat cases that give this case's temperature.

    A heat case is solved again here, unless its solution for this query is still cached.
    """
    warnings = []
    for temperature in coupled_temperatures(discretisation.case.regions):
        for warning in temperature.solved(query).warnings:
            text = warning.removeprefix(f"{temperature.name}: ")
            warnings.append(f"In the temperature from {temperature.name}: {text}")
    return warnings


def _large_error_warning(
    discretisation: Discretisation,
    estimate: ErrorEstimate,
    *,
    is_learned: bool,
    is_mode_shape: bool,
) -> str:
    """Say where the error is largest, and advise a setting that refinement can meet.

    On a part with sharp edges, refinement cannot bring the overall error, which the setting
    `accuracy` bounds, down to 1%. So the advice is 1% for the peak alone, or 5% for a mode shape.
    """
    if is_mode_shape:
        settings = "accuracy = 0.05"
    else:
        settings = "peak_accuracy = 0.01 for a converged peak"
    # A trained model has linear elements even where its case has order 2 already.
    has_order_2 = discretisation.space.order == 2 or (is_learned and discretisation.case.order == 2)
    if not has_order_2:
        settings = f"order = 2 and {settings}"
    action = "Solve without the model, and set" if is_learned else "Set"
    position = _format_centre(discretisation.mesh, estimate.cell_errors.argmax())
    return (
        f"The {discretisation.law.peak_quantity.label} has an estimated error of "
        f"{estimate.relative_error:.0%}, most of all near {position}. {action} {settings}, or mesh "
        "more finely there."
    )


def _volumetric_locking_warnings(
    discretisation: Discretisation, material: MaterialField
) -> list[str]:
    """Warn of a nearly incompressible material. In plane stress it does not lock."""
    law = discretisation.law
    poisson = law.material_constants(material.coefficients)["poisson"]
    if law.plane == "stress" or not poisson.max() > LOCKING_POISSON_RATIO:
        return []
    mesh = discretisation.mesh
    position = _format_centre(mesh, poisson[_material_of_cell(mesh, material)].argmax())
    return [
        f"Poisson's ratio is {poisson.max():.6g} near {position}, where linear elements lock: they "
        "are far too stiff. Set order = 2."
    ]


def _bending_locking_warnings(discretisation: Discretisation, estimate: ErrorEstimate) -> list[str]:
    """Warn if much of the energy is in a wall that is only one cell thick."""
    cells = singularity_map(discretisation.case).through_thickness_cells
    energies = estimate.energy_fractions[cells]
    if not energies.sum() > THIN_PART_ENERGY_FRACTION * estimate.energy_fractions.sum():
        return []
    position = _format_centre(discretisation.mesh, cells[energies.argmax()])
    return [
        f"The part is one cell thick near {position}, where linear elements lock: they are far too "
        "stiff in bending. Set order = 2."
    ]


def _dispersion_warnings(discretisation: Discretisation, material: MaterialField) -> list[str]:
    """Warn if the elements' error in the wave number adds up to a large error in the phase.

    A negative absorption makes the problem the Helmholtz equation, in which the wave number k has
    k² = −absorption / conductivity.
    """
    law = discretisation.law
    absorption = law.absorption(material.coefficients)
    if not (absorption < 0).any():
        return []
    mesh = discretisation.mesh
    order = discretisation.space.order
    lowest_conductivity = law.diagonal_coefficients(material.coefficients).min(axis=1)
    squared_wave_numbers = np.maximum(-absorption, 0) / lowest_conductivity
    wave_numbers = np.sqrt(squared_wave_numbers[_material_of_cell(mesh, material)])
    # This is the length of the legs of a right-angled simplex with the cell's volume.
    cell_sizes = (math.factorial(mesh.dimension) * mesh.volumes) ** (1 / mesh.dimension)
    phase_per_cell = wave_numbers * cell_sizes

    # These errors in the wave number are absolute, in radians per unit length.
    errors = wave_numbers * phase_per_cell ** (2 * order) / DISPERSION_DIVISOR_BY_ORDER[order]
    mean_error = errors @ mesh.volumes / mesh.volumes.sum()
    if not mean_error * np.ptp(mesh.points, axis=0).max() > MAX_PHASE_ERROR:
        return []
    worst_cell = errors.argmax()
    cells_per_wavelength = 2 * np.pi / phase_per_cell[worst_cell]
    remedy = "Set order = 2, or refine" if order == 1 else "Refine"
    return [
        f"The mesh cannot carry these waves: near {_format_centre(mesh, worst_cell)} it has "
        f"{cells_per_wavelength:.1f} cells to a wavelength, so their phase drifts. "
        f"{remedy} the mesh."
    ]


def _material_of_cell(mesh: Mesh, material: MaterialField) -> IndexArray:
    """Return the index of the material at each cell's first Gauss point."""
    return material.material_index.reshape(len(mesh.cells), -1)[:, 0]


def _format_centre(mesh: Mesh, cell: np.integer | int) -> str:
    return format_point(mesh.points[mesh.cells[cell]].mean(axis=0))
