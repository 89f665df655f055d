"""Convection, the Robin condition of a scalar problem: the outflow is h (u − ambient).

The key `transfer` gives h. This term is ∫ h u v. The rest, ∫ h ambient v, is a boundary load.
"""

import numpy as np
from scipy import sparse

from nhcs_fem.case.case import Case
from nhcs_fem.case.formulas.queries import QueryBatch
from nhcs_fem.discrete.key_reader import may_be_nonzero
from nhcs_fem.discrete.loads import Loads
from nhcs_fem.discrete.spaces import FunctionSpace
from nhcs_fem.discrete.terms.linear import LinearTerm
from nhcs_fem.utils.arrays import FloatArray, IndexArray


class Convection(LinearTerm):
    """The linear term of all the boundaries that have a `transfer`."""

    def __init__(self, case: Case, space: FunctionSpace, loads: Loads) -> None:
        self._loads = loads
        self._boundaries = []
        matrices = [sparse.csr_array((0, space.node_count))]
        vertices: list[IndexArray] = [np.empty(0, np.int64)]
        weights: list[FloatArray] = [np.empty(0)]
        for boundary, points in loads.loaded_boundaries:
            if "transfer" in boundary.expressions:
                trace = space.trace(points)
                self._boundaries.append(boundary)
                matrices.append(trace.matrix)
                vertices.append(trace.vertices)
                weights.append(trace.weights)
        self._weights = np.concatenate(weights)
        matrix = sparse.vstack(matrices, format="csr")
        super().__init__(matrix, np.concatenate(vertices), dofs_per_node=1)

    def coefficients(self, queries: QueryBatch) -> FloatArray:
        values = [values for _, _, values in self._loads.transfer_coefficients(queries)]
        return np.concatenate(values) * self._weights[:, None]

    def restrainable_dofs(self) -> IndexArray:
        """List a vertex of each facet, but for boundaries whose `transfer` is written as zero."""
        vertices: list[IndexArray] = [np.empty(0, np.int64)]
        for boundary in self._boundaries:
            if may_be_nonzero(boundary, "transfer"):
                vertices.append(boundary.simplices[:, 0])
        return np.concatenate(vertices)
