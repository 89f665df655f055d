import pytest

import nhcs_fem as nhcs


@pytest.fixture(params=["order 1", "order 2", "reference"])
def solved(request):
    """Build a problem and solve it. Its `order` tells a test what to expect."""

    def solve(kind, mesh, query=None, **tables):
        method = nhcs.solve_reference if request.param == "reference" else nhcs.solve
        return method(kind(mesh, order=solve.order, **tables), query)

    solve.order = 1 if request.param == "order 1" else 2
    return solve
