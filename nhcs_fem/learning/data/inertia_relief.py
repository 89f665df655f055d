"""Generic loads for a body that nothing holds: its inertia balances each."""

from typing import Any

import numpy as np

from nhcs_fem.case.case import Case
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.utils.arrays import Array


class InertiaRelief:
    """For a case whose body force has a field for each axis added to it, with the given `names`."""

    def __init__(self, case: Case, names: list[str]) -> None:
        self._d = d = Discretisation(case, 2)
        self._names, count = names, len(case.mesh.points) * d.dofs_per_node
        assert d.null_space
        self._motions = d.null_space.motions
        self._fields = self._motions[:, :count].reshape(len(self._motions), -1, d.dofs_per_node)
        self._inertia = np.column_stack(
            [self._resultant(self._as_query(field)) for field in self._fields]
        )

    def _as_query(self, field: Array) -> dict[str, Any]:
        return dict(zip(self._names, field.T, strict=True))

    def _resultant(self, query: dict[str, Any]) -> Array:
        loads, queries = self._d.loads, self._d.check_queries([query])
        return np.asarray(
            self._motions @ (loads.body_load(queries) + loads.boundary_load(queries))[:, 0]
        )

    def balanced(self, query: dict[str, Any]) -> dict[str, Any]:
        accelerations = np.linalg.solve(self._inertia, self._resultant(query))
        return query | self._as_query(-np.tensordot(accelerations, self._fields, 1))
