"""Where a case's materials are evaluated, and how the materials of two queries compare.

A *case* is the checked description of a problem, and a *query* is one set of values for its
parameters. A *material* is one row of the law's coefficients. A cell's *material points* are where
a material that varies in space is evaluated, and its Gauss points are the last of them.

The distinct materials of a mesh are numbered. A region has

- one material, if its formulas do not vary in space;
- one for each cell, if they vary only because they read an image;
- otherwise one for each material point of each cell, numbered consecutively within the cell.
"""

from typing import NamedTuple

import numpy as np

from nhcs_fem.case.case import Case
from nhcs_fem.case.formulas.evaluation_points import EvaluationPoints
from nhcs_fem.case.formulas.queries import QueryBatch
from nhcs_fem.case.subdomains import Subdomain
from nhcs_fem.discrete.key_reader import KeyReader
from nhcs_fem.discrete.spaces import FunctionSpace
from nhcs_fem.physics.law import Law
from nhcs_fem.utils.arrays import FloatArray, IndexArray


class _RegionMaterials(NamedTuple):
    region: Subdomain
    points: EvaluationPoints  # one for each of the region's materials
    indices: slice  # the numbers of those materials


class Materials:
    """Numbers the distinct materials of a case on a space, and evaluates them.

    Attributes
    ----------
    count
        The number of distinct materials.
    index : (cells,)
        The number of each cell's first material.
    varies : (cells,)
        Whether the cell has a material of its own at each material point.
    """

    def __init__(self, case: Case, space: FunctionSpace) -> None:
        self._case = case
        self._space = space
        self.count = 0
        self.index = np.empty(len(case.mesh.cells), dtype=np.int64)
        self.varies = np.zeros(len(case.mesh.cells), dtype=bool)
        self._regions: list[_RegionMaterials] = []
        for region in case.regions:
            self._add_region(region)

    def _add_region(self, region: Subdomain) -> None:
        case = self._case
        keys = case.law.matrix_keys
        first = self.count
        if case.varies_in_space(region, keys):
            varies_in_cells = case.varies_in_space(region, keys, ignoring=case.image_parameters)
            reference_points = self._space.material_points
            if not varies_in_cells:
                reference_points = reference_points[:1]
            points = self._space.points_in_cells(region, reference_points)
            self.index[region.cells] = first + len(reference_points) * np.arange(len(region.cells))
            self.varies[region.cells] = varies_in_cells
        else:
            points = self._representative_point(region)
            self.index[region.cells] = first
        self.count += len(points.points)
        self._regions.append(_RegionMaterials(region, points, slice(first, self.count)))

    def _representative_point(self, region: Subdomain) -> EvaluationPoints:
        """Make one point in a region, at which to evaluate values that are uniform in it."""
        mesh = self._case.mesh
        centre = mesh.points[region.simplices[0]].mean(axis=0, keepdims=True)
        return EvaluationPoints(mesh, centre, region.cells[:1])

    def index_at_gauss_points(self) -> IndexArray:
        """Number the material at each Gauss point. Shape: (cells, Gauss points), or (cells, 1)."""
        if not self.varies.any():
            return self.index[:, None]
        space = self._space
        gauss_offsets = np.arange(len(space.material_points))[-len(space.gauss_points) :]
        return self.index[:, None] + np.where(self.varies[:, None], gauss_offsets, 0)

    def evaluate(self, queries: QueryBatch) -> tuple[FloatArray, FloatArray]:
        """Evaluate the `material` and the `thickness` of a `ProblemData`."""
        law = self._case.law
        material = np.empty((self.count, law.coefficient_count, len(queries)))
        thickness = np.empty((self.count, len(queries)))
        for region, points, indices in self._regions:
            reader = KeyReader(law, region, points, queries)
            for coefficient, values in enumerate(law.coefficients(reader)):
                material[indices, coefficient] = values
            thickness[indices] = law.thickness(reader)
        material *= thickness[:, None]
        return material, thickness

    def evaluate_density(self, query: QueryBatch) -> FloatArray:
        """Evaluate one query's density or heat capacity, multiplied by the thickness.

        The result has the shape (cells, material points).
        """
        case = self._case
        law = case.law
        reference_points = self._space.material_points
        density = np.empty((len(case.mesh.cells), len(reference_points)))
        for region in case.regions:
            if case.varies_in_space(region, (law.mass_key, "thickness")):
                points = self._space.points_in_cells(region, reference_points)
            else:
                points = self._representative_point(region)
            reader = KeyReader(law, region, points, query)
            values = reader(law.mass_key) * law.thickness(reader)
            if values.size > 1:
                values = values.reshape(-1, len(reference_points))
            density[region.cells] = values
        return density


def compute_spectral_bounds(
    law: Law, material_count: int, coefficients: FloatArray, reference: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Bound some stiffness matrices K by a reference one: lower K₀ ≤ K ≤ upper K₀.

    A stiffness matrix is a sum of semi-definite matrices, one for each coefficient. So the bounds
    are the least and the greatest ratio of a coefficient to its value in K₀.

    Parameters
    ----------
    coefficients : (coefficients, batch)
        As `ProblemData.coefficients`. More rows, such as those of a mass, may follow.
    reference : (coefficients, 1)
        The coefficients of K₀.

    Returns
    -------
    lower, upper : (batch,)
        Where there are no such bounds, the lower one is zero or less.
    """
    if not law.is_diagonal:
        coefficients, reference = _diagonalise(law, material_count, coefficients, reference)
    is_in_reference = reference[:, 0] != 0
    ratios = coefficients[is_in_reference] / reference[is_in_reference]
    has_other_terms = coefficients[~is_in_reference].any(axis=0)
    return np.where(has_other_terms, 0.0, ratios.min(axis=0)), np.abs(ratios).max(axis=0)


def _diagonalise(
    law: Law, material_count: int, coefficients: FloatArray, reference: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Replace each material's moduli by the eigenvalues of its C relative to the reference's C₀.

    An anisotropic law needs this, because its terms are not semi-definite one by one. With
    C₀ = L Lᵀ, the eigenvalues are those of L⁻¹ C L⁻ᵀ, and the reference's own are all one.
    """
    material_rows = material_count * law.coefficient_count
    shape = (material_count, law.coefficient_count, -1)
    material = coefficients[:material_rows].reshape(shape)
    reference_material = reference[:material_rows].reshape(shape)
    reference_matrix = law.constitutive_matrix(reference_material.swapaxes(1, 2))
    inverse_root = np.linalg.inv(np.linalg.cholesky(reference_matrix))
    relative = inverse_root @ law.constitutive_matrix(material.swapaxes(1, 2))
    relative = relative @ inverse_root.swapaxes(2, 3)
    eigenvalues = np.linalg.eigvalsh(relative).swapaxes(1, 2).reshape(-1, coefficients.shape[1])
    ones = np.ones((len(eigenvalues), 1))
    return (
        np.vstack([eigenvalues, law.absorption(material), coefficients[material_rows:]]),
        np.vstack([ones, law.absorption(reference_material), reference[material_rows:]]),
    )
