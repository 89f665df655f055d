"""Warnings about an answer that has converged, but may be far from the real part's."""

import math

import numpy as np

from nhcs_fem.case.formulas.parameters import Query
from nhcs_fem.case.heat import heats
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.mesh.mesh import Mesh, place
from nhcs_fem.physics.law import Moduli
from nhcs_fem.results.estimate import Estimate
from nhcs_fem.results.singular import places_of
from nhcs_fem.support.arrays import Array
from nhcs_fem.support.compiled import kernel

LARGE_ERROR = 0.1
UNIFORM = 0.005  # an estimate below this means a uniform strain, which no element gets wrong
LOCKING_RATIO = 0.45  # Poisson's, beyond which linear elements are too stiff
ONE_LAYER = 0.4  # the share of the energy in cells that reach from side to side, beyond which a part is thin
PHASE_ERROR = 0.1  # radians, over the mesh's length
UNRESOLVED = 0.05  # of an image's variance
IDLE = 1e-6  # of the force through one cell: a reaction that is none
STANDS_OUT = 1.05  # a peak that is no more than this times the field's mean is none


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
        ratios = d.law.constants(moduli.values)["poisson"]
        if d.law.settings["plane"] != "stress" and ratios.max() > LOCKING_RATIO:
            warnings.append(
                f"Poisson's ratio is {ratios.max():.6g} near {_centre(mesh, ratios[first].argmax())}, where linear "
                "elements lock: they are far too stiff. Set order = 2."
            )
        across = estimate.energies[spanning := places_of(d.case).spanning]
        if across.sum() > ONE_LAYER * estimate.energies.sum():
            warnings.append(
                f"The part is one cell thick near {_centre(mesh, spanning[across.argmax()])}, where linear elements "
                "lock: they are far too stiff in bending. Set order = 2."
            )
    if not learned and (d.law.absorption(moduli.values) < 0).any():
        squares = np.maximum(-d.law.absorption(moduli.values), 0) / d.law.principal(moduli.values).min(axis=1)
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


def image_cautions(d: Discretisation, query: Query) -> list[str]:
    """Of detail within the cells, which the estimate does not see, since each cell has only its mean."""
    mesh, case, warnings = d.mesh, d.case, []
    if not (names := sorted(case.images & case.names_in(d.law.region_keys))):
        return []
    queries, shares = d.queries([query]), mesh.volumes / mesh.volumes.sum()
    for name in names:
        image = queries.images[name][0]
        pixels = queries.pixels(d.centres, image.shape)
        if pixels.mean is None:
            continue
        grey = image.grey(pixels.numbers)
        means, squares = pixels.mean.apply(np.column_stack([grey, grey**2])).T
        squares = shares @ squares
        within, whole = squares - shares @ means**2, squares - (shares @ means) ** 2
        if within > UNRESOLVED * whole + 1e-12:
            warnings.append(
                f"The mesh cannot resolve the image {name}: {within / whole:.0%} of its variance lies within the "
                f"cells, each of which takes a mean of about {len(grey) / len(shares):.0f} pixels. estimated_error "
                "does not see that. Refine the mesh, or train a model."
            )
    return warnings


def heat_cautions(d: Discretisation, query: Query) -> list[str]:
    """Those of the cases that give its temperature."""
    found = ((heat.name, warning) for heat in heats(d.case.regions) for warning in heat.solved(query).warnings)
    return [f"In the temperature from {name}: {warning.removeprefix(f'{name}: ')}" for name, warning in found]


def peak_cautions(d: Discretisation, at_vertices: Array, peak: Array, forces: Array) -> list[str]:
    """Of a peak at a singular point. `at_vertices` is the field's size, and `peak` the vertices by its peak."""
    places, points = places_of(d.case), d.mesh.points
    if not at_vertices.max() > STANDS_OUT * at_vertices.mean():
        return []
    kinds = places.kind_of[peak]
    if kinds.min() == len(places.kinds):
        return []
    hit, vertex = places.kinds[kinds.min()], max(peak[kinds == kinds.min()], key=at_vertices.__getitem__)
    if kinds.min() == 0 and _is_idle(d, vertex, forces, at_vertices.max()):
        return [
            f"The peak {d.law.intensity[1]}, {at_vertices.max():.4g}, is by the support at {place(points[vertex])}. "
            "That bears nothing, so the peak is real, but finite_peak leaves it out. Hold another point."
        ]
    summits = _summits(d.mesh.cells, at_vertices, ~places.near)
    other = summits[at_vertices[summits].argmax()] if len(summits) else None
    elsewhere = (
        ""
        if other is None
        else f" Its highest summit elsewhere is {at_vertices[other]:.4g}, at {place(points[other])}."
    )
    return [
        f"The peak {d.law.intensity[1]} is at {hit.what}, {place(points[vertex])}, where the true value is "
        f"infinite: it grows with every refinement. {hit.mend}, or judge the part away from there.{elsewhere}"
    ]


def _is_idle(d: Discretisation, vertex: int, forces: Array, peak: float) -> bool:
    """Whether a vertex only keeps the body from drifting."""
    loaded = any("force" in part.values and vertex in part.simplices for part in d.case.boundaries)
    area = d.mesh.volumes[d.mesh.cell_beside[vertex]] ** (1 - 1 / d.mesh.dimension)
    return not loaded and bool(np.linalg.norm(forces[d.fixed // d.width == vertex]) < IDLE * peak * area)


@kernel
def _summits(cells: Array, values: Array, allowed: Array) -> Array:
    """The `allowed` vertices that have no higher neighbour. It overwrites `allowed`."""
    for cell in range(len(cells)):
        highest = 0.0
        for corner in range(cells.shape[1]):
            highest = max(highest, values[cells[cell, corner]])
        for corner in range(cells.shape[1]):
            allowed[cells[cell, corner]] &= values[cells[cell, corner]] >= highest
    return np.flatnonzero(allowed)
