"""Recovering the strain phase by phase, where an image or a formula makes the material jump between cells."""

import numpy as np

from nhcs_fem.case.formulas.images import MAX_PHASES
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.physics.law import MaterialField
from nhcs_fem.utils.arrays import Array

_FIRST_LOOK = (
    500  # zones, which suffice to tell a smoothly varying material without sorting all of them
)


def phases_of(discretisation: Discretisation, moduli: MaterialField) -> Array | None:
    """Number the cells by their material, if a region has a few materials and each cell has only one.

    The strain jumps between such cells, as it does between regions, and that jump is no error.
    """
    if discretisation.has_uniform_regions:
        return None
    cells = len(discretisation.mesh.cells)
    materials = moduli.coefficients / np.abs(moduli.coefficients).max()
    # Rounding to 24 bits forgives that of a mean over equal pixels.
    materials = materials.astype(np.float32)
    if len(np.unique(materials[:: 1 + len(materials) // _FIRST_LOOK], axis=0)) > MAX_PHASES:
        return None
    distinct, phase_of_zone = np.unique(materials, axis=0, return_inverse=True)
    phases = phase_of_zone.ravel()[moduli.material_index.reshape(cells, -1)]
    if (
        not 1 < len(distinct) <= min(MAX_PHASES, cells // MAX_PHASES)
        or (phases != phases[:, :1]).any()
    ):
        return None
    return np.asarray(phases[:, 0] + len(distinct) * discretisation.case.material_index)
