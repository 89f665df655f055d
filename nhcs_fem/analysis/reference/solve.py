"""The reference solver's analyses: the public `solve_reference`, and the modes.

The *reference solver* is scikit-fem's independent solve, which checks "our" solver, that of
nhcs_fem. Each result is reported at the nodes of our quadratic discretisation, so it is
post-processed just as ours is.

A *query* is one set of values for the problem's parameters. An *incremental* analysis is a
transient or nonlinear one.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from nhcs_fem.analysis.modes import classical_modes, find_modes_with
from nhcs_fem.analysis.reference.linear_solver import ReferenceSolver
from nhcs_fem.analysis.solve import solve_classical
from nhcs_fem.analysis.static import get_static_solver, solve_query_with
from nhcs_fem.analysis.stepping.dirichlet_path import build_dirichlet_path
from nhcs_fem.analysis.stepping.incremental import (
    IncrementalAnalysis,
    SolveOptions,
    check_series_path,
)
from nhcs_fem.analysis.stepping.load_history import SAME_TIME_FRACTION, LoadHistory
from nhcs_fem.analysis.stepping.time_scheme import TimeState
from nhcs_fem.case.formulas.queries import Query
from nhcs_fem.case.problem import Problem
from nhcs_fem.discrete.forms.residual_form import LinearResidualForm, ResidualForm
from nhcs_fem.discrete.moving_boundaries import move_problem
from nhcs_fem.discrete.problem_data import ProblemData
from nhcs_fem.linalg.eigen import Eigenpairs
from nhcs_fem.results.modes import Modes
from nhcs_fem.results.solution import Solution
from nhcs_fem.results.solve_result import SolveResult
from nhcs_fem.utils.arrays import TINY, FloatArray
from nhcs_fem.utils.errors import ConvergenceError
from nhcs_fem.utils.files import PathLike

if TYPE_CHECKING:
    from reference_solvers.analyses import HeatStep

METHOD = "reference"
# A support's initial velocity is a difference quotient over this fraction of the duration.
RATE_INTERVAL_FRACTION = 1e-7


def solve_reference(
    problem: Problem,
    parameters: Query | None = None,
    *,
    refine: int = 0,
    series: PathLike | None = None,
) -> Solution:
    """Solve a problem with scikit-fem's quadratic elements, as an independent check of `solve`.

    If the problem has an `accuracy` or a `peak_accuracy`, this solve starts from the mesh that
    `solve` refines for it. A transient or nonlinear problem is solved in the same time steps or
    load steps that `solve` takes at order 2.

    Parameters
    ----------
    problem
        A `Poisson`, `Helmholtz` or `Elasticity` problem, or the result of `load_case`.
    parameters
        Values of the problem's parameters, by name. Those that are left out take their defaults.
    refine
        The number of times that the mesh is refined uniformly for the solve. The result is still
        reported on the mesh before that refinement.
    series
        A .pvd file to which a transient case writes its fields at evenly spaced times.

    Returns
    -------
    Solution
        It is like that of `solve`, and its `method` is "reference".

    Raises
    ------
    InputError
        If an argument is not valid, if the problem is not well posed, or if the refined mesh would
        be too large.
    ConvergenceError
        If this solve does not converge, or if a `solve` that must run before it does not.

    Examples
    --------
    >>> import nhcs_fem as nhcs
    >>> import skfem
    >>> problem = nhcs.Poisson(
    ...     skfem.MeshTri().refined(3), domain={"source": 1}, boundary={"all": {"value": 0}}
    ... )
    >>> reference = nhcs.solve_reference(problem, refine=1)
    >>> print(f"{reference.values.max():.4f}")
    0.0737

    The problem's own linear elements are 1% short of that:

    >>> print(f"{nhcs.solve(problem).values.max():.4f}")
    0.0728
    """
    # An argument that is not a problem, or is too large, is refused before the others are checked.
    get_static_solver(problem, order=2)
    options = SolveOptions(progress=True, series=check_series_path(problem, series))
    if problem.case.is_adaptive:
        refinement_options = SolveOptions(progress=True, keep_frames=False)
        problem = solve_classical(problem, parameters, refinement_options).problem
    problem = move_problem(problem, parameters)
    if problem.case.is_incremental:
        return solve_incremental_reference(problem, parameters, options, refine)
    discretisation = get_static_solver(problem, order=2).discretisation

    def solve_data(_: ProblemData) -> SolveResult:
        # The reference solver evaluates the query for itself, at its own Gauss points.
        return ReferenceSolver(discretisation, refine).solve(parameters)

    return solve_query_with(solve_data, problem, discretisation, parameters, METHOD)


def solve_incremental_reference(
    problem: Problem,
    query: Query | None,
    options: SolveOptions,
    refine: int = 0,
    times: FloatArray | None = None,
    start_from_solution: bool = False,
) -> Solution:
    """Solve a transient or nonlinear case with scikit-fem.

    Unless `times` is given, our own solver goes first. That chooses the steps, and it refuses a
    buckled state, which the reference solver would not notice.

    Parameters
    ----------
    refine
        The number of times that the mesh is refined uniformly for the solve.
    times
        For a transient case: 0 and the end of each step to take.
    start_from_solution
        For a steady case without refinement: start from our solution, and take one load step.
    """
    operator = get_static_solver(problem, order=2).operator
    analysis = IncrementalAnalysis(problem, operator, query, options, METHOD)
    reference = _IncrementalReference(analysis.form, refine)
    our_options = replace(options, series=None, keep_frames=False)
    our_analysis = IncrementalAnalysis(problem, operator, query, our_options)

    if problem.case.time is None:
        our_values = our_analysis.solve().postprocessor.result.values
        result = reference.solve_steady(our_values, our_analysis.load_factors, start_from_solution)
        return analysis.make_solution(instant=0, result=result)

    warnings: Sequence[str] = ()
    if times is None:
        our_solution = our_analysis.solve()
        times = our_solution.times
        warnings = our_solution.postprocessor.result.warnings
    states = reference.march(times, duration=problem.case.time.end)
    interpolation_degree = problem.case.law.time_order
    return analysis.record_history(states, interpolation_degree, warnings)


class _IncrementalReference:
    """Runs the load steps or the time steps of `reference_solvers` for the query of a form."""

    def __init__(self, form: ResidualForm, refine: int) -> None:
        from nhcs_fem.analysis.reference.model import ConstrainedModel, build_model

        discretisation = form.discretisation
        self._form = form
        self._is_solid = discretisation.law.is_solid
        self._reference = ReferenceSolver(discretisation, refine)
        self._field_model = build_model(discretisation, self._reference, form.queries)
        self._model = ConstrainedModel(self._field_model, self._reference)

    def solve_steady(
        self, our_values: FloatArray, load_factors: Sequence[float], start_from_solution: bool
    ) -> SolveResult:
        """Solve a steady case in our load steps, or in one step from our solution."""
        from reference_solvers import analyses

        discretisation = self._form.discretisation
        reference = self._reference
        model = self._model
        u = self._field_model.initial_values.copy()
        if start_from_solution:
            u[reference.reported_dofs] = our_values
            load_factors = [1]
        elif not self._is_solid and "initial" not in discretisation.case.initial_conditions:
            u[:] = our_values.mean()
        start = reference.field_to_unknowns(u)
        path = build_dirichlet_path(
            discretisation,
            reference.constraints,
            reference.space.points,
            start=start[~model.free_dofs],
            end=model.dirichlet_values(time=0),
        )
        scales_load = self._is_solid and not u.any()
        with _translate_failures():
            end = analyses.solve_steady(model, start, load_factors, scales_load, path.values_at)

        residual_norm = np.linalg.norm(end.forces[model.free_dofs])
        residual = float(residual_norm / (end.internal_force_norm + TINY))
        values, reactions = reference.restrict_result(end.values, end.forces)
        return SolveResult(values, reactions, end.iterations, residual)

    def march(self, times: FloatArray, duration: float) -> Iterator[TimeState]:
        """Take the steps between some times, and give the state at each of those times."""
        from reference_solvers import analyses

        reference = self._reference
        model = self._model
        u = reference.field_to_unknowns(self._field_model.initial_values)
        u[~model.free_dofs] = model.dirichlet_values(time=0)
        if self._is_solid:
            reported_times = {time: time for time in times}
            velocity = self._initial_velocity(duration)
            states = analyses.integrate_motion(model, u, velocity, times[1:])
        else:
            steps, reported_times = _heat_steps(times, LoadHistory(self._form, duration))
            states = analyses.integrate_heat(model, u, steps)

        def report_states() -> Iterator[TimeState]:
            """Take the steps one by one, and restrict each state to our nodes."""
            with _translate_failures():
                for state in states:
                    if state.time not in reported_times:
                        continue
                    values, reactions = reference.restrict_result(state.values, state.forces)
                    energies: tuple[float, ...] = ()
                    if self._is_solid:
                        kinetic_energy = state.rate @ (model.mass(u) @ state.rate) / 2
                        _, strain_energy = self._form.static_residual_and_energy(values, state.time)
                        energies = (kinetic_energy, strain_energy)
                    yield TimeState(
                        time=reported_times[state.time],
                        values=values,
                        rate=reference.unknowns_to_field(state.rate)[reference.reported_dofs],
                        reactions=reactions,
                        energies=energies,
                        iterations=state.iterations,
                    )

        return report_states()

    def _initial_velocity(self, duration: float) -> FloatArray:
        """Return the initial velocity, which at a support is the rate of its Dirichlet values."""
        model = self._model
        velocity = self._reference.field_to_unknowns(self._field_model.initial_velocity)
        interval = RATE_INTERVAL_FRACTION * duration
        support_motion = model.dirichlet_values(2 * interval) - model.dirichlet_values(interval)
        velocity[~model.free_dofs] = support_motion / interval
        return velocity


def _heat_steps(
    times: FloatArray, load_history: LoadHistory
) -> tuple[list["HeatStep"], dict[float, float]]:
    """Cut our time steps wherever a load or a Dirichlet value jumps.

    No step then has a jump inside it, so the reference solver need not correct its loads for one.

    Returns
    -------
    steps
        The steps for the reference solver.
    reported_times
        A map from the reference solver's times to ours, without the times that were added. The two
        differ by round-off where one of our times falls on a jump.
    """
    from reference_solvers.analyses import HeatStep

    slack = SAME_TIME_FRACTION * times[-1]
    jumps = load_history.jump_times[load_history.jump_times > slack]
    nearest = np.searchsorted(times, jumps - slack).clip(max=len(times) - 1)
    coincides = np.abs(times[nearest] - jumps) <= slack
    snapped_times = times.copy()
    snapped_times[nearest[coincides]] = jumps[coincides]

    jumps_and_end = np.append(jumps, times[-1])
    steps = []
    for start, stop in pairwise(np.union1d(snapped_times, jumps)):
        next_jump = jumps_and_end[np.searchsorted(jumps_and_end, stop)]
        steps.append(HeatStep(stop, load_history.is_shock(start, stop), next_jump))
    return steps, dict(zip(snapped_times, times, strict=True))


def reference_modes(problem: Problem, query: Query | None, count: int) -> Modes:
    """Find the lowest modes with scikit-fem's matrices and ARPACK.

    If the case has an `accuracy`, they are found on the mesh that our own modes refine for it.
    """
    if problem.case.accuracy:
        problem = classical_modes(problem, query, count).problem
    else:
        problem = move_problem(problem, query)
    operator = get_static_solver(problem, order=2).operator
    return find_modes_with(_arpack_eigensolver, problem, operator, query, count, METHOD)


def _arpack_eigensolver(
    form: LinearResidualForm, shift: float, rigid_modes: FloatArray, count: int
) -> Eigenpairs:
    """Find scikit-fem's eigenpairs beyond the rigid-body modes. This is an `Eigensolver`."""
    from nhcs_fem.analysis.reference.model import ConstrainedModel, LinearModel
    from reference_solvers import analyses

    reference = ReferenceSolver(form.discretisation, refine=0)
    model = LinearModel(form.discretisation, reference, form.queries)
    rigid_count = len(rigid_modes)
    with _translate_failures():
        eigenvalues, vectors = analyses.solve_modes(
            ConstrainedModel(model, reference),
            reference.field_to_unknowns(model.initial_values),
            shift,
            rigid_count + count,
        )
    # ARPACK finds the rigid-body modes too. They are those with the eigenvalues nearest to zero.
    flexible = np.sort(np.argsort(np.abs(eigenvalues), kind="stable")[rigid_count:])
    shapes = reference.unknowns_to_field(vectors[flexible].T)[reference.reported_dofs].T
    return Eigenpairs(eigenvalues[flexible] + shift, shapes, iterations=1, error=0.0)


@contextmanager
def _translate_failures() -> Iterator[None]:
    """Turn the errors of `reference_solvers` and of SciPy into a `ConvergenceError`."""
    try:
        yield
    except ConvergenceError:
        raise
    except (ArithmeticError, RuntimeError, np.linalg.LinAlgError) as error:
        raise ConvergenceError(
            f"The reference solve failed: {error}. Try shorter steps, or solve without it."
        ) from error
