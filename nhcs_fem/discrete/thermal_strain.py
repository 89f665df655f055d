"""The thermal strain of a solid.

It is evaluated at the Gauss points, where the strain of the displacement is taken too. Otherwise
their difference, and so the stress, would ripple within each cell.
"""

import numpy as np

from nhcs_fem.case.case import Case
from nhcs_fem.case.formulas.queries import QueryBatch
from nhcs_fem.discrete.key_reader import KeyReader
from nhcs_fem.discrete.spaces import FunctionSpace
from nhcs_fem.utils.arrays import FloatArray


class ThermalStrain:
    """Evaluates the thermal strain of a case for batches of queries, or sets of parameter values.

    Its points are each cell's Gauss points. With `include_corners`, the cell's corners follow. A
    surrogate's read-out, its learned map to the stress, needs the strain there.
    """

    def __init__(self, case: Case, space: FunctionSpace, include_corners: bool) -> None:
        self._law = case.law
        reference_points = space.gauss_points
        if include_corners:
            reference_points = np.vstack([reference_points, np.eye(case.mesh.dimension + 1)])
        self._heated_regions = [
            (region, space.points_in_cells(region, reference_points))
            for region in case.regions
            if "temperature" in region.expressions
        ]
        cell_count = len(case.mesh.cells) if self._heated_regions else 0
        self._shape = (cell_count, len(reference_points), len(case.law.strain_operator) + 1)

    def __call__(self, queries: QueryBatch) -> FloatArray:
        """Evaluate `Law.thermal_strain`. Shape: (cells, points, strains + 1, batch).

        If no region has a temperature, the first axis is empty.
        """
        strain = np.zeros((*self._shape, len(queries)))
        for region, points in self._heated_regions:
            values = self._law.thermal_strain(KeyReader(self._law, region, points, queries))
            varies_in_space = len(values) > 1
            if varies_in_space:
                values = values.reshape(len(region.cells), -1, *values.shape[1:])
            strain[region.cells] = values
        return strain
