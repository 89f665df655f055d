"""Warnings about an answer that has converged, but may be far from the real part's."""

import math

import numpy as np

from nhcs_fem.case.formulas.parameters import Query
from nhcs_fem.case.heat import coupled_temperatures
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.mesh.mesh import Mesh, format_point
from nhcs_fem.physics.law import MaterialField
from nhcs_fem.results.estimate import ErrorEstimate
from nhcs_fem.results.singularities import singularity_map

LARGE_ERROR = 0.1
UNIFORM = 0.005  # an estimate below this means a uniform strain, which no element gets wrong
LOCKING_RATIO = 0.45  # Poisson's, beyond which linear elements are too stiff
ONE_LAYER = 0.4  # the share of the energy in cells that reach from side to side, beyond which a part is thin
PHASE_ERROR = 0.1  # radians, over the mesh's length


def _centre(mesh: Mesh, cell: np.integer | int) -> str:
    return format_point(mesh.points[mesh.cells[cell]].mean(axis=0))


def _large_error_warning(
    d: Discretisation, estimate: ErrorEstimate, learned: bool, mode: bool
) -> str:
    """Advise what is within reach. On a part with sharp edges, an `accuracy` of 1% is not."""
    keys = "accuracy = 0.05" if mode else "peak_accuracy = 0.01"
    if d.space.order == 1 and not (learned and d.case.order == 2):
        keys = f"order = 2 and {keys}"
    action = "Solve without the model, and set" if learned else "Set"
    purpose = "" if mode else " for a converged peak"
    return (
        f"The {d.law.peak_quantity[1]} has an estimated error of {estimate.relative_error:.0%}, most of all near "
        f"{_centre(d.mesh, estimate.cell_errors.argmax())}. {action} {keys}{purpose}, or mesh more finely there."
    )


def accuracy_cautions(
    d: Discretisation, estimate: ErrorEstimate, moduli: MaterialField, learned: bool, mode: bool
) -> list[str]:
    """Of a large estimate, and of locking and short waves, which it does not see. Learned stars undo those two."""
    mesh, order, warnings = d.mesh, d.space.order, []
    first = moduli.material_index.reshape(len(mesh.cells), -1)[:, 0]
    if estimate.relative_error > LARGE_ERROR and (learned or mode or d.case.peak_accuracy is None):
        warnings.append(_large_error_warning(d, estimate, learned, mode))
    if order == 1 and not learned and d.dofs_per_node > 1 and estimate.relative_error > UNIFORM:
        ratios = d.law.material_constants(moduli.coefficients)["poisson"]
        if d.law.settings["plane"] != "stress" and ratios.max() > LOCKING_RATIO:
            warnings.append(
                f"Poisson's ratio is {ratios.max():.6g} near {_centre(mesh, ratios[first].argmax())}, where linear "
                "elements lock: they are far too stiff. Set order = 2."
            )
        across = estimate.energy_fractions[
            spanning := singularity_map(d.case).through_thickness_cells
        ]
        if across.sum() > ONE_LAYER * estimate.energy_fractions.sum():
            warnings.append(
                f"The part is one cell thick near {_centre(mesh, spanning[across.argmax()])}, where linear elements "
                "lock: they are far too stiff in bending. Set order = 2."
            )
    if not learned and (d.law.absorption(moduli.coefficients) < 0).any():
        squares = np.maximum(
            -d.law.absorption(moduli.coefficients), 0
        ) / d.law.diagonal_coefficients(moduli.coefficients).min(axis=1)
        waves, sizes = (
            np.sqrt(squares[first]),
            (math.factorial(mesh.dimension) * mesh.volumes) ** (1 / mesh.dimension),
        )
        # The leading term of the elements' error in the wave number, summed along the mesh.
        drift = waves * (waves * sizes) ** (2 * order) / (24, 1440)[order - 1]
        if (
            drift @ mesh.volumes / mesh.volumes.sum() * np.ptp(mesh.points, axis=0).max()
            > PHASE_ERROR
        ):
            worst = drift.argmax()
            warnings.append(
                f"The mesh cannot carry these waves: near {_centre(mesh, worst)} it has "
                f"{2 * np.pi / (waves * sizes)[worst]:.1f} cells to a wavelength, so their phase drifts. "
                f"{'Set order = 2, or refine' if order == 1 else 'Refine'} the mesh."
            )
    return warnings


def heat_cautions(d: Discretisation, query: Query) -> list[str]:
    """Those of the cases that give its temperature."""
    found = (
        (heat.name, warning)
        for heat in coupled_temperatures(d.case.regions)
        for warning in heat.solved(query).warnings
    )
    return [
        f"In the temperature from {name}: {warning.removeprefix(f'{name}: ')}"
        for name, warning in found
    ]
