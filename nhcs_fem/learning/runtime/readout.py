"""The learned read-out, which gives the curved part's stress from the coarse cells' stresses.

A linear cell c has one constant stress σ_c = Gᵀ C G ε, where G is its learned Hodge star, C its
material and ε its strain. The stress at a stress point p is a linear function of those stresses in
a *patch* of cells around it:

    σ_p = Σ_c W_pc ([1, φ] ⊗ σ_c).

The *features* φ are a few numbers that describe the query's material and shape, so that the map can
vary with them. `fit.readout` learns the matrices W. For a scalar problem, read "flux" for "stress".

A *query* is one set of values for the problem's parameters. A *stress point* is a vertex, or a
point on a curved facet, at which a model gives the stress.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.discrete.problem_data import ProblemData
from nhcs_fem.learning.runtime.conditioning import MAX_SCALED_PARAMETER, ConditionedWeights
from nhcs_fem.learning.runtime.stress_points import StressPoints
from nhcs_fem.learning.weights import Weights
from nhcs_fem.linalg.block_matrix import BlockMatrix, SparsityPattern
from nhcs_fem.mesh.simplices import number_distinct_rows
from nhcs_fem.physics.law import MaterialField
from nhcs_fem.results.facets import CurvedFacets
from nhcs_fem.results.smoothing.recovery import recovery_of
from nhcs_fem.results.solve_result import LearnedRecovery
from nhcs_fem.utils.arrays import FloatArray, IndexArray


@dataclass(frozen=True, eq=False)
class ReadoutWeights:
    """The learned read-out, as it is stored in a model file.

    The first three arrays record how the stress points were numbered in training, so that a stored
    model outlives a change in that numbering.

    Attributes
    ----------
    corner_points : (cells, corners)
        The stress point at each corner of each cell, with the corners sorted by vertex.
    curved_facet_cells : (pieces,)
        The cell of each piece of a curved facet.
    curved_facet_points : (pieces, points of a piece)
        The stress points of each such piece.
    patch_starts : (stress points + 1,)
        Where each point's patch begins in `patch_cells`, as in a CSR matrix.
    patch_cells : (entries,)
        The cells of all the patches.
    matrices : (entries, strain components, strain components * (1 + features))
        The matrix W of each of those entries, in float32.
    feature_map : (descriptors, linear features)
        The affine map from `MaterialDescriptors` to the first of the material's features.
    error_scale : (cells,)
        The factor on each cell's error estimate, which was calibrated on held-out samples.
    radial_basis : (radial features, linear features + 1)
        The centre and the width of the Gaussian that gives each further feature of the material.
    """

    corner_points: IndexArray
    curved_facet_cells: IndexArray
    curved_facet_points: IndexArray
    patch_starts: IndexArray
    patch_cells: IndexArray
    matrices: FloatArray
    feature_map: FloatArray
    error_scale: FloatArray
    radial_basis: FloatArray


class MaterialDescriptors:
    """Describes a query's material by a few numbers that do not depend on its units.

    The numbers are a constant 1, the total film coefficient, and the mean coefficients of each
    of the case's materials. All but the constant are divided by the first material's first
    coefficient, so they express contrasts and Poisson's ratios. The positive coefficients are given
    as logarithms.

    Attributes
    ----------
    count
        The number of descriptors.
    """

    def __init__(self, discretisation: Discretisation) -> None:
        case_materials = discretisation.case.material_index
        instances, material_of_cell = number_distinct_rows(case_materials[:, None])
        material_count = len(instances)
        cell_count = len(material_of_cell)

        # Materials are ordered by their first cells, whatever their order in the case file.
        first_cells = np.full(material_count, cell_count)
        np.minimum.at(first_cells, material_of_cell, np.arange(cell_count))
        rank_of_cell = np.argsort(np.argsort(first_cells))[material_of_cell]

        weights = 1 / np.bincount(rank_of_cell)[rank_of_cell]
        self._averaging = sparse.csr_array(
            (weights, (rank_of_cell, discretisation.material_index)),
            shape=(material_count, discretisation.material_count),
        )
        self._law = discretisation.law
        self.count = 2 + material_count * discretisation.law.coefficient_count

    def __call__(self, data: ProblemData, column: int) -> FloatArray:
        """Return the descriptors of the query in this column of the data."""
        means = self._averaging @ data.material[..., column]
        unit = means[0, 0]
        ratios = means / unit
        positive_ratios = self._law.diagonal_coefficients(ratios)  # a view
        positive_ratios[:] = np.log(positive_ratios)
        relative_transfer = data.transfer[:, column].sum() / unit
        return np.concatenate([[1, relative_transfer], ratios.ravel()])


def compute_material_features(
    descriptors: FloatArray, feature_map: FloatArray, radial_basis: FloatArray
) -> FloatArray:
    """Return an affine map of the descriptors, followed by Gaussian functions of its result.

    An anisotropic material needs the Gaussians: its peak turns with the grain, which is far from
    linear in the descriptors.
    """
    linear_features = descriptors @ feature_map
    if len(radial_basis) == 0:
        return np.asarray(linear_features)
    centres = radial_basis[:, :-1]
    widths = radial_basis[:, -1]
    squared_distances = ((linear_features - centres) ** 2).sum(axis=1)
    return np.append(linear_features, np.exp(-squared_distances / (2 * widths**2)))


def compute_cell_inputs(
    discretisation: Discretisation,
    weights: Weights,
    conditioned: ConditionedWeights | None,
    material: FloatArray,
    gradient: FloatArray,
    material_features: FloatArray,
) -> FloatArray:
    """Return what the read-out's matrices act on, [1, φ] ⊗ σ_c, for one query.

    Parameters
    ----------
    discretisation, weights
        The model's discretisation and weights.
    conditioned
        The query's own Hodge stars and shape, if it has any. They take precedence.
    material : (materials, coefficients)
        The query's material.
    gradient : (cells, components, axes)
        The gradient of the solution in each cell, less any thermal strain.
    material_features
        As from `compute_material_features`.

    Returns
    -------
    inputs : (cells, (1 + features) * strain components)
    """
    features = material_features
    if conditioned:
        weights = conditioned.weights
        features = np.concatenate([features, conditioned.conditioning_input.shape_parameters])
        if conditioned.gradient is not None:
            gradient = conditioned.gradient
    stress = _cell_stresses(discretisation, weights, material, gradient)
    bounded_features = np.clip(features, -MAX_SCALED_PARAMETER, MAX_SCALED_PARAMETER)
    return np.kron(np.append(1, bounded_features), stress)


def _cell_stresses(
    discretisation: Discretisation, weights: Weights, material: FloatArray, gradient: FloatArray
) -> FloatArray:
    """Return Gᵀ C G ε, which is in equilibrium with the loads: (cells, strain components)."""
    assert weights.stars is not None
    law = discretisation.law
    if discretisation.material_count != 1:
        material = material[discretisation.material_index]
    strain = np.einsum("cij,cj->ci", weights.stars, law.strain_from_gradient(gradient))
    stress = law.stress_from_strain(material * weights.stiffening, strain)
    return np.asarray(np.einsum("cji,cj->ci", weights.stars, stress))


def sorted_corner_points(discretisation: Discretisation) -> IndexArray:
    """Return the stress point at each corner of each cell, with the corners sorted by vertex."""
    corner_order = np.argsort(discretisation.mesh.cells, axis=1)
    return np.take_along_axis(recovery_of(discretisation).cells, corner_order, axis=1)


class StressReadout:
    """Applies a learned read-out to the solutions of a model.

    Attributes
    ----------
    stress_points
        The points at which the stress is given.
    """

    def __init__(
        self, discretisation: Discretisation, weights: Weights, readout_weights: ReadoutWeights
    ) -> None:
        self._discretisation = discretisation
        self._weights = weights
        self._readout_weights = readout_weights
        self._descriptors = MaterialDescriptors(discretisation)

        # For each stress point, its number in the stored weights. Only vertex points may differ.
        self._stored_numbers = np.arange(len(readout_weights.patch_starts) - 1)
        self._stored_numbers[sorted_corner_points(discretisation)] = readout_weights.corner_points
        point_of_stored_number = np.argsort(self._stored_numbers)
        curved_facets = CurvedFacets(
            readout_weights.curved_facet_cells,
            point_of_stored_number[readout_weights.curved_facet_points],
        )
        self.stress_points = StressPoints(discretisation, curved_facets)

        cell_count = len(discretisation.mesh.cells)
        patches = SparsityPattern(
            readout_weights.patch_starts, readout_weights.patch_cells, cell_count
        )
        self._matrix = BlockMatrix(patches, readout_weights.matrices)

    def evaluate(
        self,
        data: ProblemData,
        column: int,
        is_in_distribution: bool,
        conditioned: ConditionedWeights | None,
        gradient: FloatArray,
    ) -> LearnedRecovery:
        """Read out one query's stress, and return the gradient that causes it at each point.

        Parameters
        ----------
        data, column
            The problem data of a batch, and the query's place in it.
        is_in_distribution
            Whether the query is like the training samples. If it is not, the calibration of the
            error estimate says nothing about it, and is left out.
        conditioned, gradient
            As for `compute_cell_inputs`.
        """
        law = self._discretisation.law
        readout_weights = self._readout_weights
        material = data.material_of(column)
        features = compute_material_features(
            self._descriptors(data, column),
            readout_weights.feature_map,
            readout_weights.radial_basis,
        )
        inputs = compute_cell_inputs(
            self._discretisation, self._weights, conditioned, material, gradient, features
        )
        stress = self._matrix.apply(inputs.reshape(-1, 1)).reshape(-1, len(law.strain_operator))
        stress = stress.take(self._stored_numbers, axis=0)

        point_material = self.stress_points.material_average @ material
        thermal_strain = data.thermal_strain_of(column)
        if thermal_strain is not None:
            at_corners = thermal_strain[:, 1:]  # a cell has one Gauss point, and then its corners
            thermal_strain = self.stress_points.interpolate_from_corners(at_corners)[:, None]
        return LearnedRecovery(
            gradient=law.gradient_from_stress(stress, point_material),
            material=MaterialField(point_material, np.arange(len(point_material)), thermal_strain),
            peak_finder=self.stress_points.peak_finder,
            effectivity=readout_weights.error_scale if is_in_distribution else None,
        )
