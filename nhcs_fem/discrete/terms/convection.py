"""Convection, the Robin condition of a scalar problem: the outflow is h (u − ambient).

The key `transfer` gives the film coefficient, or heat transfer coefficient, h. This term is
∫ h u v. The rest, ∫ h ambient v, is a boundary load.

`LinearTerm` writes it as Bᵀ diag(c) B. Here B interpolates u at the boundaries' quadrature points,
and c is h times the quadrature weights.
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
    """The convection on all the boundaries that have a `transfer`.

    If there are none, the term has no points. `build_linear_terms` then drops it, so its
    `coefficients` are never asked for.
    """

    def __init__(self, case: Case, space: FunctionSpace, loads: Loads) -> None:
        self._loads = loads
        self._boundaries = []
        # The empty first entries let these lists be joined even if no boundary has convection.
        matrices = [sparse.csr_array((0, space.node_count))]
        vertices: list[IndexArray] = [np.empty(0, np.int64)]
        weights: list[FloatArray] = [np.empty(0)]
        for boundary, quadrature_points in loads.loaded_boundaries:
            if "transfer" in boundary.expressions:
                trace = space.trace(quadrature_points)
                self._boundaries.append(boundary)
                matrices.append(trace.matrix)
                vertices.append(trace.vertices)
                weights.append(trace.weights)
        self._weights = np.concatenate(weights)
        matrix = sparse.vstack(matrices, format="csr")
        # The check for a floating body takes each point to restrain one vertex near it.
        super().__init__(matrix, vertex_dofs=np.concatenate(vertices), dofs_per_node=1)

    def coefficients(self, queries: QueryBatch) -> FloatArray:
        """Evaluate h times the quadrature weights, for each set of parameter values in a batch.

        The result has the shape (points, batch).
        """
        # These come in the order of `loaded_boundaries`, as the weights do.
        film_coefficients = [h for _, _, h in self._loads.transfer_coefficients(queries)]
        return np.concatenate(film_coefficients) * self._weights[:, None]

    def restrainable_dofs(self) -> IndexArray:
        """List vertices at which convection may fix the level of u, and so stop the body floating.

        One vertex of each facet is enough, because a floating u is constant on each connected part.
        A boundary whose `transfer` is the number zero is left out.
        """
        vertices: list[IndexArray] = [np.empty(0, np.int64)]
        for boundary in self._boundaries:
            if may_be_nonzero(boundary, "transfer"):
                vertices.append(boundary.simplices[:, 0])
        return np.concatenate(vertices)
