"""Generic loads for a solid that nothing holds: pins, which carry nothing since inertia balances each load."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import qr

from nhcs_fem.case.case import Case
from nhcs_fem.case.formulas.expressions import Expression
from nhcs_fem.case.parts import Part
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.discrete.drift import loose_motions
from nhcs_fem.support.arrays import Array


class Relief:
    """For a case whose body force has a field for each axis added to it, with the given `names`."""

    def __init__(self, case: Case, names: list[str]) -> None:
        self._d = d = Discretisation(case, 2)
        self._names, mesh, count = names, case.mesh, len(case.mesh.points) * d.width
        self._motions = loose_motions(case, d.space, d.fixed)
        self._fields = self._motions[:, :count].reshape(len(self._motions), -1, d.width)
        self._inertia = np.column_stack([self._resultant(self._as_query(field)) for field in self._fields])
        pins, zero = [], (Expression(0, "A pin"),)
        unknowns = qr(self._motions[:, :count], mode="r", pivoting=True)[1][: len(self._motions)]
        for unknown in unknowns:
            vertex, cell = unknown // d.width, mesh.cell_beside[[unknown // d.width]]
            values = {**case.regions[case.region_of[cell[0]]].values, d.law.components[unknown % d.width]: zero}
            pins.append(Part(f"pin {unknown}", np.array([[vertex]]), cell, values))
        self.case = replace(case, boundaries=(*case.boundaries, *pins), pins=tuple(unknowns.tolist()))

    def _as_query(self, field: Array) -> dict[str, Any]:
        return dict(zip(self._names, field.T, strict=True))

    def _resultant(self, query: dict[str, Any]) -> Array:
        loads, queries = self._d.loads, self._d.queries([query])
        return np.asarray(self._motions @ (loads.body(queries) + loads.boundary(queries))[:, 0])

    def balanced(self, query: dict[str, Any]) -> dict[str, Any]:
        accelerations = np.linalg.solve(self._inertia, self._resultant(query))
        return query | self._as_query(-np.tensordot(accelerations, self._fields, 1))
