"""Thermal strain. It is read where a cell's own strain is, so that a temperature leaves no ripple in the stress."""

import numpy as np

from nhcs_fem.case.case import Case
from nhcs_fem.case.formulas.parameters import QueryBatch
from nhcs_fem.discrete.loads import KeyReader
from nhcs_fem.discrete.spaces import FunctionSpace
from nhcs_fem.utils.arrays import Array


class Swelling:
    """At each cell's samples, and then at its `corners` if a read-out needs it there too."""

    def __init__(self, case: Case, space: FunctionSpace, corners: bool) -> None:
        self._law, places = (
            case.law,
            np.vstack([space.gauss_points, *[np.eye(case.mesh.dimension + 1)] * corners]),
        )
        self._parts = [
            (p, space.points_in_cells(p, places))
            for p in case.regions
            if "temperature" in p.expressions
        ]
        self._shape = (
            len(case.mesh.cells) * bool(self._parts),
            len(places),
            len(case.law.strain_operator) + 1,
        )

    def __call__(self, queries: QueryBatch) -> Array:
        """As `Law.swelling`. Shape: (cells, places, strains + 1, batch), with no cells if nothing is heated."""
        swelling = np.zeros((*self._shape, len(queries)))
        for part, sites in self._parts:
            own = self._law.thermal_strain(KeyReader(self._law, part, sites, queries))
            swelling[part.cells] = (
                own.reshape(len(part.cells), -1, *own.shape[1:]) if len(own) > 1 else own
            )
        return swelling
