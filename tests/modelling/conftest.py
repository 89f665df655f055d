"""The `method` fixture, which runs a test by both element orders and by the reference solver.

The reference solver is scikit-fem's independent solve of the same problem.
"""

from collections.abc import Callable
from dataclasses import dataclass

import pytest

import nhcs_fem as nhcs


@dataclass(frozen=True)
class Method:
    """A solver and the order of its elements."""

    solver: Callable
    order: int

    def solve(self, problem_class, mesh, **tables):
        """Build a problem with this method's element order, and solve it."""
        return self.solver(problem_class(mesh, order=self.order, **tables))

    def by_order(self, *, linear, quadratic):
        """Choose the value, such as a tolerance, that suits this method's elements."""
        return linear if self.order == 1 else quadratic


METHODS = {
    "order 1": Method(nhcs.solve, order=1),
    "order 2": Method(nhcs.solve, order=2),
    "reference": Method(nhcs.solve_reference, order=2),
}


@pytest.fixture(params=METHODS)
def method(request):
    return METHODS[request.param]
