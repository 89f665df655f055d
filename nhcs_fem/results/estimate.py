"""The Zienkiewicz–Zhu error estimate.

The recovered strain ε* is smoother and more accurate than the finite element strain ε, so their
difference stands in for the error. For each cell K, in the energy norm,

    η_K² = ∫_K (ε* − ε)ᵀ C (ε* − ε) / W,    W = ∫ εᵀ C ε + ∫ (ε* − ε)ᵀ C (ε* − ε) + noise.

The relative error is √(Σ η_K²). The noise term keeps it small for a body that has no strain.
"""

from dataclasses import dataclass

import numpy as np

from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.mesh.curved import element
from nhcs_fem.physics.law import MaterialField
from nhcs_fem.utils.arrays import FloatArray, IndexArray, inner_product, norm
from nhcs_fem.utils.compiled import (
    StaticSize,
    kernel,
    pointer,
    run_threaded,
    stack_array,
    static_size,
)

# A strain below this fraction of grad u is due to the solver's tolerance, as in a rigid rotation.
STRAIN_NOISE = 1e-6
# A heated body counts as free of stress only if its estimated error is above this value, so that
# the computed stress is mostly the mesh's own error.
STRESS_FREE_MIN_ERROR = 0.4
# Such a body's elastic strain must also be below this fraction of the variation of its thermal
# strain.
STRESS_FREE_MAX_STRAIN = 0.01


@dataclass(frozen=True)
class ErrorEstimate:
    """The estimated error of a solution, cell by cell.

    The cells next to a point load are left out, and have zeros.

    Attributes
    ----------
    cell_errors : (cells,)
        The η_K, whose squares add up to the square of `relative_error`.
    energy_fractions : (cells,)
        Each cell's integral of stress times strain, divided by W.
    total_energy
        W, to which both are relative.
    """

    cell_errors: FloatArray
    energy_fractions: FloatArray
    total_energy: float

    @property
    def relative_error(self) -> float:
        """The relative error of the stress or the flux, in the energy norm."""
        return norm(self.cell_errors)


def estimate_error(
    discretisation: Discretisation,
    cells: IndexArray,
    recovered_strain: FloatArray,
    gradient: FloatArray,
    material: MaterialField,
    value_noise: float,
) -> ErrorEstimate:
    """Estimate the error from the distance between the recovered and the finite element strain.

    Parameters
    ----------
    cells : (cells, nodes per cell)
        The rows of `recovered_strain` that belong to each cell.
    recovered_strain : (nodes, strains)
    gradient : (cells, Gauss points, components, axes)
        The finite element grad u.
    material
        The material at the Gauss points.
    value_noise
        The size of the noise in u.
    """
    law = discretisation.law
    mesh = discretisation.mesh
    strain = law.strain_from_gradient(gradient)
    coefficients = np.ascontiguousarray(law.stiffness_coefficients(material.coefficients))
    volumes = law.coordinate_system.cell_volumes(mesh)
    gauss_to_nodes = _gauss_to_nodes(discretisation)
    node_count, gauss_point_count = gauss_to_nodes.shape
    squared_errors, energies = np.empty((2, len(mesh.cells)))
    run_threaded(
        _integrate_errors,
        len(mesh.cells),
        20 * strain.size,
        cells,
        recovered_strain,
        strain,
        volumes,
        coefficients,
        material.material_index.reshape(len(mesh.cells), -1),
        law.material_basis,
        gauss_to_nodes,
        _mass_factor(discretisation),
        squared_errors,
        energies,
        static_size(node_count),
        static_size(gauss_point_count),
        static_size(strain.shape[2]),
    )
    squared_errors[discretisation.case.singular_cells] = 0
    energies[discretisation.case.singular_cells] = 0

    # The noise in the strain comes from the solver's tolerance and from the noise in u.
    gradient_squares = inner_product(gradient.ravel(), gradient.ravel())
    mean_cell_size = mesh.volumes.mean() ** (1 / mesh.dimension)
    squared_noise = STRAIN_NOISE**2 * gradient_squares / strain[..., 0].size
    squared_noise += (value_noise / mean_cell_size) ** 2
    noise_energy = squared_noise * law.diagonal_coefficients(coefficients).min() * volumes.sum()

    total_energy = energies.sum() + squared_errors.sum() + noise_energy + np.finfo(float).tiny
    return ErrorEstimate(
        cell_errors=np.sqrt(squared_errors / total_energy),
        energy_fractions=energies / total_energy,
        total_energy=float(total_energy),
    )


def rescale_if_stress_free(
    estimate: ErrorEstimate,
    elastic_strain: FloatArray,
    thermal_strain: FloatArray,
    volumes: FloatArray,
) -> ErrorEstimate:
    """Measure the error against the thermal strain, if the body can follow that without stress.

    The computed stress is then all error however fine the mesh, so its relative error would never
    fall. Both strains have the shape (cells, points, strains).
    """
    if estimate.relative_error < STRESS_FREE_MIN_ERROR:
        return estimate
    mean_thermal_strain = np.average(thermal_strain.mean(axis=1), axis=0, weights=volumes)
    elastic_norm = _l2_norm(elastic_strain, volumes)
    thermal_norm = _l2_norm(thermal_strain - mean_thermal_strain, volumes)
    if not 0 < elastic_norm < STRESS_FREE_MAX_STRAIN * thermal_norm:
        return estimate
    ratio = elastic_norm / thermal_norm
    return ErrorEstimate(
        cell_errors=estimate.cell_errors * ratio,
        energy_fractions=estimate.energy_fractions * ratio**2,
        total_energy=estimate.total_energy / ratio**2,
    )


def _l2_norm(strain: FloatArray, volumes: FloatArray) -> float:
    return np.sqrt(volumes @ (strain**2).sum(axis=2).mean(axis=1))


def _gauss_to_nodes(discretisation: Discretisation) -> FloatArray:
    """Return the map from a cell's Gauss points to its nodes. Shape: (nodes, Gauss points).

    The finite element strain is taken as the constant or linear function that its values fix.
    """
    dimension = discretisation.mesh.dimension
    if discretisation.space.order == 1:
        return np.ones((dimension + 1, 1))
    return element.reference_nodes(dimension) @ np.linalg.inv(discretisation.space.gauss_points)


def _mass_factor(discretisation: Discretisation) -> FloatArray:
    """Return L, where L Lᵀ is the mass matrix of a cell of unit volume."""
    points, weights = element.quadrature_rule(discretisation.mesh.dimension)
    shape_functions = discretisation.space.shape_functions(points)
    return np.linalg.cholesky(shape_functions.T * weights @ shape_functions)


@kernel
def _integrate_errors(
    start: int,
    stop: int,
    cells: IndexArray,
    recovered_strain: FloatArray,
    gauss_strain: FloatArray,
    volumes: FloatArray,
    coefficients: FloatArray,
    material_index: IndexArray,
    material_basis: FloatArray,
    gauss_to_nodes: FloatArray,
    mass_factor: FloatArray,
    squared_errors: FloatArray,
    energies: FloatArray,
    nodes: StaticSize,
    gauss_points: StaticSize,
    strains: StaticSize,
) -> None:
    """Fill in ∫ (ε* − ε)ᵀ C (ε* − ε) and ∫ εᵀ C ε for a range of cells, with each cell's mean C."""
    node_count = len(nodes)
    point_count = len(gauss_points)
    s = len(strains)
    extrapolation = pointer(gauss_to_nodes)
    lower = pointer(mass_factor)
    recovered = pointer(recovered_strain)
    strain = pointer(gauss_strain)
    stiffness = stack_array(gauss_strain, strains, strains)
    difference = stack_array(gauss_strain, nodes, strains)
    current_material = -1
    for cell in range(start, stop):
        if material_index[cell, 0] != current_material:
            current_material = material_index[cell, 0]
            for i in range(s * s):
                stiffness[i] = 0
            for term in range(len(material_basis)):
                mean = 0.0
                for material in material_index[cell]:
                    mean += coefficients[material, term] / material_index.shape[1]
                for i in range(s * s):
                    stiffness[i] += mean * material_basis[term, i // s, i % s]

        for a in range(node_count):
            for i in range(s):
                entry = recovered[cells[cell, a] * s + i]
                for point in range(point_count):
                    weight = extrapolation[a * point_count + point]
                    entry -= weight * strain[(cell * point_count + point) * s + i]
                difference[a * s + i] = entry

        # The mass matrix is L Lᵀ, so the integral is a plain sum over the rows of Lᵀ (ε* − ε).
        squared_error = 0.0
        for a in range(node_count):
            for i in range(s):
                entry = 0.0
                for b in range(a, node_count):
                    entry += lower[b * node_count + a] * difference[b * s + i]
                difference[a * s + i] = entry
            row = a * s
            for i in range(s):
                for j in range(s):
                    squared_error += (
                        difference[row + i] * stiffness[i * s + j] * difference[row + j]
                    )

        energy = 0.0
        for offset in range(cell * point_count * s, (cell + 1) * point_count * s, s):
            for i in range(s):
                for j in range(s):
                    energy += strain[offset + i] * stiffness[i * s + j] * strain[offset + j]
        squared_errors[cell] = max(squared_error, 0.0) * volumes[cell]
        energies[cell] = energy * volumes[cell] / point_count
