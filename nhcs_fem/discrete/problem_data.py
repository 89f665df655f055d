"""The evaluated coefficients, loads and Dirichlet values of a batch of queries.

A *query* is one set of values for the problem's parameters.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nhcs_fem.utils.arrays import FloatArray, IndexArray


@dataclass(frozen=True)
class ProblemData:
    """All the numbers that a batch of queries sets. The batch is the last axis of every array.

    Attributes
    ----------
    material : (materials, coefficients, batch)
        The law's coefficients for each distinct material, multiplied by the thickness.
    thickness : (materials, batch)
    transfer : (Robin points, batch)
        The film coefficient at each quadrature point of the convecting boundaries, times the
        point's weight. Any other `LinearTerm` appends its coefficients likewise.
    body_load, boundary_load : (dofs, batch)
        The integrated loads.
    dirichlet_values : (fixed dofs, batch)
        The right-hand sides g of the constraints C u = g.
    thermal_strain : (cells, points, strains + 1, batch)
        Laid out as `Law.thermal_strain` describes. Its first axis is empty if the case has no
        thermal strain.
    """

    material: FloatArray
    thickness: FloatArray
    transfer: FloatArray
    body_load: FloatArray
    boundary_load: FloatArray
    dirichlet_values: FloatArray
    thermal_strain: FloatArray

    @property
    def load(self) -> FloatArray:
        """The sum of the body and boundary loads. Shape: (dofs, batch)."""
        return self.body_load + self.boundary_load

    @property
    def coefficients(self) -> FloatArray:
        """Every number that the stiffness matrix is linear in. Shape: (coefficients, batch)."""
        return np.concatenate([self.material.reshape(-1, len(self)), self.transfer])

    def columns_by_matrix(self) -> list[IndexArray]:
        """Group the queries that share a stiffness matrix, in the order of their first members."""
        groups: dict[bytes, list[int]] = {}
        for column, coefficients in enumerate(self.coefficients.T):
            groups.setdefault(coefficients.tobytes(), []).append(column)
        return [np.array(columns) for columns in groups.values()]

    def material_of(self, column: int) -> FloatArray:
        """Return one query's material for a unit thickness. Shape: (materials, coefficients)."""
        return self.material[..., column] / self.thickness[:, column, None]

    def thermal_strain_of(self, column: int) -> FloatArray | None:
        """Return one query's thermal strain, or None if the case has none."""
        if len(self.thermal_strain) == 0:
            return None
        return self.thermal_strain[..., column]

    @classmethod
    def concatenate(cls, batches: Sequence["ProblemData"]) -> "ProblemData":
        """Join some batches into one."""
        if len(batches) == 1:
            return batches[0]
        arrays_by_field = zip(*(vars(batch).values() for batch in batches), strict=True)
        return cls(*(np.concatenate(arrays, axis=-1) for arrays in arrays_by_field))

    def __len__(self) -> int:
        return int(self.material.shape[-1])

    def __getitem__(self, columns: IndexArray | list[int]) -> "ProblemData":
        """Return the data of some of the queries, in contiguous arrays."""
        return ProblemData(*(_take_columns(array, columns) for array in vars(self).values()))


def _take_columns(array: FloatArray, columns: IndexArray | list[int]) -> FloatArray:
    is_broadcast = array.strides[-1] == 0
    if is_broadcast:
        # `take` would first write out every column of an array that all the queries share.
        return array[..., :1].repeat(len(columns), axis=-1)
    return array.take(columns, axis=-1)
