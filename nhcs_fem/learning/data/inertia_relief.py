"""Inertia relief: balancing a load on a free body by the inertia of its rigid acceleration.

A body without enough supports has a static solution only if its load f does no work on any rigid
motion rᵢ. The body force −Σ aⱼ rⱼ makes that so when the accelerations a solve

    Σⱼ (rᵢ · M rⱼ) aⱼ = rᵢ · f,

where M maps a body force to its load vector.

A *query* is one set of values for the problem's parameters.
"""

import numpy as np

from nhcs_fem.case.case import Case
from nhcs_fem.case.formulas.queries import Query
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.utils.arrays import FloatArray


class InertiaRelief:
    """Adds to a query the body force that balances its loads.

    Parameters
    ----------
    case
        A case with free rigid motions, to whose body force one field parameter is added for each
        component.
    parameter_names
        The names of those field parameters.
    """

    def __init__(self, case: Case, parameter_names: list[str]) -> None:
        discretisation = Discretisation(case, order=2)
        assert discretisation.null_space
        self._discretisation = discretisation
        self._parameter_names = parameter_names
        self._rigid_motions = discretisation.null_space.motions  # (motions, dofs)

        # A field parameter is given at the vertices, whose degrees of freedom come first.
        dofs_per_node = discretisation.dofs_per_node
        vertex_dof_count = len(case.mesh.points) * dofs_per_node
        self._vertex_motions = self._rigid_motions[:, :vertex_dof_count].reshape(
            len(self._rigid_motions), -1, dofs_per_node
        )
        self._inertia_matrix = np.column_stack(
            [self._resultants(self._body_force_query(motion)) for motion in self._vertex_motions]
        )

    def balance(self, query: Query) -> Query:
        """Return the query with the body force that brings its loads into equilibrium."""
        accelerations = np.linalg.solve(self._inertia_matrix, self._resultants(query))
        body_force = -np.tensordot(accelerations, self._vertex_motions, axes=1)
        return {**query, **self._body_force_query(body_force)}

    def _body_force_query(self, body_force: FloatArray) -> Query:
        """Return the query that applies only this body force, of shape (vertices, components)."""
        return dict(zip(self._parameter_names, body_force.T, strict=True))

    def _resultants(self, query: Query) -> FloatArray:
        """Return the work of the query's loads on each rigid motion: net forces and moments."""
        loads = self._discretisation.loads
        batch = self._discretisation.check_queries([query])
        load_vector = (loads.body_load(batch) + loads.boundary_load(batch))[:, 0]
        return np.asarray(self._rigid_motions @ load_vector)
