"""The error estimate: the distance of the raw strain from the recovered one, in the energy norm."""

from dataclasses import dataclass

import numpy as np

from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.mesh.curved import element
from nhcs_fem.physics.law import MaterialField
from nhcs_fem.utils.arrays import Array, inner_product, norm
from nhcs_fem.utils.compiled import (
    StaticSize,
    kernel,
    pointer,
    run_threaded,
    stack_array,
    static_size,
)

NOISE = (
    1e-6  # of the gradient: a strain below this is the solver's tolerance, as in a rigid rotation
)
# A heated body is free of stress if its estimate is above the first of these, so that the computed stress is mostly
# the mesh's own error, and its elastic strain is below the second's share of the variation of its thermal strain.
MOSTLY_ERROR = 0.4
NEGLIGIBLE_STRAIN = 0.01


@dataclass(frozen=True)
class ErrorEstimate:
    """Cells that are left out, being next to a point load, have zeros."""

    cell_errors: Array  # (cells,) each one's share: their squares add up to the square of `total`
    energy_fractions: Array  # (cells,) each one's share of the energy
    total_energy: float  # the integral of stress times strain, of which these are shares

    @property
    def relative_error(self) -> float:
        return norm(self.cell_errors)


def estimate(
    d: Discretisation,
    cells: Array,
    smooth: Array,
    gradient: Array,
    moduli: MaterialField,
    rounding: float,
) -> ErrorEstimate:
    """From the `smooth` strain at the nodes of `cells`, and grad u at their samples. `rounding` is the noise in u."""
    law, mesh, space = d.law, d.mesh, d.space
    strain = law.strain_from_gradient(gradient)
    places, weights = element.quadrature_rule(mesh.dimension)
    shapes = space.shape_functions(places)
    # The raw strain is the constant or the linear function that the samples fix.
    raw = (
        np.ones((shapes.shape[1], 1))
        if space.order == 1
        else element.reference_nodes(mesh.dimension) @ np.linalg.inv(space.gauss_points)
    )
    values, zones = (
        np.ascontiguousarray(law.stiffness_coefficients(moduli.coefficients)),
        moduli.material_index.reshape(len(mesh.cells), -1),
    )
    (errors, energies), volumes = (
        np.empty((2, len(mesh.cells))),
        law.coordinate_system.cell_volumes(mesh),
    )
    tables = raw, np.linalg.cholesky(shapes.T * weights @ shapes), law.material_basis
    arguments = cells, smooth, strain, volumes, values, zones, tables, errors, energies
    run_threaded(
        _measure,
        len(errors),
        20 * strain.size,
        *arguments,
        static_size(len(raw)),
        static_size(raw.shape[1]),
        static_size(strain.shape[2]),
    )
    errors[d.case.singular_cells] = energies[d.case.singular_cells] = 0
    rounding /= mesh.volumes.mean() ** (1 / mesh.dimension)
    noise = (
        (
            NOISE**2 * inner_product(gradient.ravel(), gradient.ravel()) / strain[..., 0].size
            + rounding**2
        )
        * law.diagonal_coefficients(values).min()
        * volumes.sum()
    )
    whole = energies.sum() + errors.sum() + noise + np.finfo(float).tiny
    return ErrorEstimate(np.sqrt(errors / whole), energies / whole, float(whole))


def unless_stress_free(
    result: ErrorEstimate, elastic_strain: Array, thermal_strain: Array, volumes: Array
) -> ErrorEstimate:
    """Measure the error against the thermal strain, if that is one which the body can follow without any stress.

    The computed stress is then all error however fine the mesh, so its relative error would never fall. Both strains
    have the shape (cells, places, components).
    """
    if result.relative_error < MOSTLY_ERROR:
        return result
    variation = thermal_strain - np.average(thermal_strain.mean(axis=1), axis=0, weights=volumes)
    elastic_size = np.sqrt(volumes @ (elastic_strain**2).sum(axis=2).mean(axis=1))
    thermal_size = np.sqrt(volumes @ (variation**2).sum(axis=2).mean(axis=1))
    if not 0 < elastic_size < NEGLIGIBLE_STRAIN * thermal_size:
        return result
    share = elastic_size / thermal_size
    return ErrorEstimate(
        result.cell_errors * share,
        result.energy_fractions * share**2,
        result.total_energy / share**2,
    )


@kernel
def _measure(
    start: int,
    stop: int,
    cells: Array,
    recovered: Array,
    strain: Array,
    volumes: Array,
    material: Array,
    zones: Array,
    tables: tuple[Array, ...],
    errors: Array,
    energies: Array,
    nodes: StaticSize,
    samples: StaticSize,
    strains: StaticSize,
) -> None:
    m, n, s, terms = len(nodes), len(samples), len(strains), tables[2]
    raw, root, smooth, given = (
        pointer(tables[0]),
        pointer(tables[1]),
        pointer(recovered),
        pointer(strain),
    )
    law, miss, known = (
        stack_array(strain, strains, strains),
        stack_array(strain, nodes, strains),
        -1,
    )
    for cell in range(start, stop):
        if zones[cell, 0] != known:
            known = zones[cell, 0]
            for i in range(s * s):
                law[i] = 0
            for term in range(len(terms)):
                mean = 0.0
                for zone in zones[cell]:
                    mean += material[zone, term] / zones.shape[1]
                for i in range(s * s):
                    law[i] += mean * terms[term, i // s, i % s]
        for a in range(m):
            for i in range(s):
                total = smooth[cells[cell, a] * s + i]
                for sample in range(n):
                    total -= raw[a * n + sample] * given[(cell * n + sample) * s + i]
                miss[a * s + i] = total
        error = energy = 0.0
        for a in range(m):  # with the mass matrix as L Lᵀ, each row of Lᵀ miss counts alike
            for i in range(s):
                total = 0.0
                for b in range(a, m):
                    total += root[b * m + a] * miss[b * s + i]
                miss[a * s + i] = total
            for i in range(s):
                for j in range(s):
                    error += miss[a * s + i] * law[i * s + j] * miss[a * s + j]
        for at in range(cell * n * s, (cell + 1) * n * s, s):
            for i in range(s):
                for j in range(s):
                    energy += given[at + i] * law[i * s + j] * given[at + j]
        errors[cell], energies[cell] = max(error, 0.0) * volumes[cell], energy * volumes[cell] / n
