"""Warnings about an answer that has converged, but may be far from the real part's."""

import math
from weakref import WeakKeyDictionary

import numpy as np

from nhcs_fem.case.case import Case
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.mesh.mesh import Mesh, place
from nhcs_fem.physics.law import Moduli
from nhcs_fem.results.estimate import Estimate
from nhcs_fem.results.singular import Singularity, singularities
from nhcs_fem.support.arrays import Array

LARGE_ERROR = 0.1
UNIFORM = 0.005  # an estimate below this means a uniform strain, which no element gets wrong
LOCKING_RATIO = 0.45  # Poisson's, beyond which linear elements are too stiff
ONE_LAYER = 0.4  # the share of the energy in cells that reach from side to side, beyond which a part is thin
PHASE_ERROR = 0.1  # radians, over the mesh's length
STANDS_OUT = 1.05  # a peak that is no more than this times the field's mean is none

_singular: WeakKeyDictionary[Case, list[Singularity]] = WeakKeyDictionary()


def _centre(mesh: Mesh, cell: np.integer | int) -> str:
    return place(mesh.points[mesh.cells[cell]].mean(axis=0))


def accuracy_cautions(d: Discretisation, estimate: Estimate, moduli: Moduli, learned: bool) -> list[str]:
    """Of a large estimate, and of locking and short waves, which it does not see. Learned stars undo those two."""
    mesh, order, warnings = d.mesh, d.space.order, []
    first = moduli.zones.reshape(len(mesh.cells), -1)[:, 0]
    if estimate.total > LARGE_ERROR:
        warnings.append(
            f"The {d.law.intensity[1]} has an estimated error of {estimate.total:.0%}, most of all near "
            f"{_centre(mesh, estimate.errors.argmax())}. {'Solve without the model, and set' if learned else 'Set'} "
            f"{'order = 2 and ' * (order == 1)}accuracy = 0.01, or mesh more finely there."
        )
    if order == 1 and not learned and d.width > 1 and estimate.total > UNIFORM:
        ratios = d.law.constants(moduli.values)["poisson"][first]
        if d.law.settings["plane"] != "stress" and ratios.max() > LOCKING_RATIO:
            warnings.append(
                f"Poisson's ratio is {ratios.max():.6g} near {_centre(mesh, ratios.argmax())}, where linear elements "
                "lock: they are far too stiff. Set order = 2."
            )
        across = estimate.energies * mesh.on_boundary[mesh.cells].all(axis=1)
        if across.sum() > ONE_LAYER * estimate.energies.sum():
            warnings.append(
                f"The part is one cell thick near {_centre(mesh, across.argmax())}, where linear elements lock: they "
                "are far too stiff in bending. Set order = 2."
            )
    if not learned and (d.law.absorption(moduli.values) < 0).any():
        squares = np.maximum(-d.law.absorption(moduli.values), 0) / d.law.stiffness(moduli.values).min(axis=1)
        waves, sizes = np.sqrt(squares[first]), (math.factorial(mesh.dimension) * mesh.volumes) ** (1 / mesh.dimension)
        # The leading term of the elements' error in the wave number, summed along the mesh.
        drift = waves * (waves * sizes) ** (2 * order) / (24, 1440)[order - 1]
        if drift @ mesh.volumes / mesh.volumes.sum() * np.ptp(mesh.points, axis=0).max() > PHASE_ERROR:
            worst = drift.argmax()
            warnings.append(
                f"The mesh cannot carry these waves: near {_centre(mesh, worst)} it has "
                f"{2 * np.pi / (waves * sizes)[worst]:.1f} cells to a wavelength, so their phase drifts. "
                f"{'Set order = 2, or refine' if order == 1 else 'Refine'} the mesh."
            )
    return warnings


def peak_cautions(d: Discretisation, at_vertices: Array, peak: Array) -> list[str]:
    """Of a peak at a singular point. `at_vertices` is the field's size, and `peak` the vertices by its peak."""
    case, mesh = d.case, d.mesh
    if not at_vertices.max() > STANDS_OUT * at_vertices.mean():
        return []
    if case not in _singular:
        _singular[case] = singularities(case)
    hit = next((kind for kind in _singular[case] if np.isin(peak, kind.vertices).any()), None)
    if hit is None:
        return []
    vertex = max(np.intersect1d(peak, hit.vertices), key=lambda vertex: at_vertices[vertex])
    near = np.zeros(len(mesh.points), dtype=bool)
    near[np.concatenate([kind.vertices for kind in _singular[case]])] = True
    for _ in range(2):
        near[mesh.cells[near[mesh.cells].any(axis=1)]] = True
    values = at_vertices[mesh.cells]
    near[mesh.cells[values < values.max(axis=1, keepdims=True)]] = True  # which leaves the summits
    other = np.where(near, -1, at_vertices).argmax()
    elsewhere = (
        ""
        if near[other]
        else f" Its highest summit elsewhere is {at_vertices[other]:.4g}, at {place(mesh.points[other])}."
    )
    return [
        f"The peak {d.law.intensity[1]} is at {hit.what}, {place(mesh.points[vertex])}, where the true value is "
        f"infinite: it grows with every refinement. {hit.mend}, or judge the part away from there.{elsewhere}"
    ]
