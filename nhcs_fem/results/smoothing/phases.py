"""Finding the phases of a region: the few materials between which an image or a formula jumps.

The strain jumps between two phases, as it does between two regions, and that jump is no error. The
error estimate therefore also recovers the strain phase by phase.
"""

import numpy as np

from nhcs_fem.case.formulas.images import MAX_PHASES
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.physics.law import MaterialField
from nhcs_fem.utils.arrays import IndexArray

# This many materials suffice to recognise one that varies smoothly, without sorting all of them.
SUBSAMPLE_SIZE = 500


def label_phases(discretisation: Discretisation, material: MaterialField) -> IndexArray | None:
    """Number the cells by their phase and their region's material, or return None.

    There are phases only if the mesh has a few distinct materials, and each cell has just one.
    """
    if discretisation.has_uniform_regions:
        return None
    # Rounding to float32 hides the round-off in a mean over equal pixels.
    coefficients = material.coefficients / np.abs(material.coefficients).max()
    coefficients = coefficients.astype(np.float32)
    subsample = coefficients[:: 1 + len(coefficients) // SUBSAMPLE_SIZE]
    if len(np.unique(subsample, axis=0)) > MAX_PHASES:
        return None

    cell_count = len(discretisation.mesh.cells)
    phase_coefficients, phase_of_material = np.unique(coefficients, axis=0, return_inverse=True)
    phase_count = len(phase_coefficients)
    if not 1 < phase_count <= min(MAX_PHASES, cell_count // MAX_PHASES):
        return None
    phase_of_point = phase_of_material.ravel()[material.material_index.reshape(cell_count, -1)]
    if (phase_of_point != phase_of_point[:, :1]).any():
        return None
    return phase_of_point[:, 0] + phase_count * discretisation.case.material_index
