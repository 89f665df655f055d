"""The public `solve`: the finite element solution of one query.

A *query* is one set of values for the problem's parameters, and a *case* is the checked description
of the problem. The solve is *classical*: it uses no trained model.

A steady, linear case goes to `StaticSolver`, and a nonlinear or transient one to
`IncrementalAnalysis`. If the case asks for an `accuracy` or a `peak_accuracy`, that solve is
repeated on adaptively refined meshes.
"""

from functools import partial

from nhcs_fem.analysis.adaptive import refine_to_accuracy
from nhcs_fem.analysis.peak_refinement import refine_to_peak_accuracy
from nhcs_fem.analysis.static import get_solver_at_case_order, solve_query_with
from nhcs_fem.analysis.stepping.incremental import (
    IncrementalAnalysis,
    SolveOptions,
    check_series_path,
)
from nhcs_fem.case.formulas.queries import Query
from nhcs_fem.case.problem import Problem
from nhcs_fem.linalg.stopping_rule import DEFAULT_TOLERANCE, check_tolerance
from nhcs_fem.results.solution import Solution
from nhcs_fem.utils.files import PathLike


def solve(
    problem: Problem,
    parameters: Query | None = None,
    *,
    tolerance: float = DEFAULT_TOLERANCE,
    series: PathLike | None = None,
) -> Solution:
    """Solve a problem by the finite element method, without any training.

    The problem itself says which analysis is run: steady or transient, linear or nonlinear, with
    linear or quadratic elements, on a fixed or an adaptively refined mesh. The set-up is kept with
    the problem, so later solves are quicker than the first.

    Parameters
    ----------
    problem
        A `Poisson`, `Helmholtz` or `Elasticity` problem, or the result of `load_case`.
    parameters
        Values of the problem's parameters, by name. Those that are left out take their defaults.
    tolerance
        The relative error to which the discrete equations are solved. The error of the mesh is
        another matter, which `Solution.estimated_error` reports.
    series
        A .pvd file to which a transient case writes its fields at evenly spaced times.

    Returns
    -------
    Solution
        The values at the vertices, and all that is derived from them. If the problem has an
        `accuracy` or a `peak_accuracy`, the solution's own `problem` has the refined mesh.

    Raises
    ------
    InputError
        If an argument is not valid, if the problem is not well posed, or if the solve would not
        fit in memory.
    ConvergenceError
        If an iteration fails, for example because the body buckles. It holds the last iterate.

    Examples
    --------
    The unit square, with a uniform source and u = 0 on its boundary:

    >>> import nhcs_fem as nhcs
    >>> import skfem
    >>> problem = nhcs.Poisson(
    ...     skfem.MeshTri().refined(3),
    ...     order=2,
    ...     parameters={"k": {"range": [1, 4]}},
    ...     domain={"conductivity": "k", "source": 1},
    ...     boundary={"all": {"value": 0}},
    ... )
    >>> solution = nhcs.solve(problem, {"k": 2})
    >>> print(f"{solution.values.max():.4f}")
    0.0368
    """
    # An argument that is not a problem, or is too large, is refused before the others are checked.
    get_solver_at_case_order(problem)
    options = SolveOptions(
        tolerance=check_tolerance(tolerance),
        progress=True,
        series=check_series_path(problem, series),
    )
    return solve_classical(problem, parameters, options)


def solve_classical(problem: Problem, query: Query | None, options: SolveOptions) -> Solution:
    """Solve one query as `solve` does, with options that have been checked."""
    solve_on_mesh = partial(_solve_on_fixed_mesh, query=query, options=options)
    solution = refine_to_accuracy(problem, query, solve_on_mesh, options.progress)
    if problem.case.peak_accuracy is None:
        return solution
    return refine_to_peak_accuracy(solution, query, solve_on_mesh, options.progress)


def _solve_on_fixed_mesh(problem: Problem, query: Query | None, options: SolveOptions) -> Solution:
    solver = get_solver_at_case_order(problem)
    if problem.case.is_incremental:
        return IncrementalAnalysis(problem, solver.operator, query, options).solve()
    solve_data = partial(solver.solve, tolerance=options.tolerance)
    return solve_query_with(solve_data, problem, solver.discretisation, query)
