"""`solve_reference`, and the reference's modes."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from nhcs_fem.analysis.modes import classical_modes, find_modes_with
from nhcs_fem.analysis.reference.linear_solver import ReferenceSolver
from nhcs_fem.analysis.solve import solve_classical
from nhcs_fem.analysis.static import get_static_solver, solve_query_with
from nhcs_fem.analysis.stepping.forcing import SAME_TIME, Forcing
from nhcs_fem.analysis.stepping.incremental import (
    IncrementalAnalysis,
    SolveOptions,
    check_series_path,
)
from nhcs_fem.analysis.stepping.schemes import State
from nhcs_fem.analysis.stepping.steady import support_path
from nhcs_fem.case.formulas.parameters import Query
from nhcs_fem.case.problem import Problem
from nhcs_fem.discrete.forms.residual_form import LinearResidualForm
from nhcs_fem.discrete.moving_boundaries import move_problem
from nhcs_fem.linalg.eigen import Eigenpairs
from nhcs_fem.results.modes import Modes
from nhcs_fem.results.postprocessor import SolveResult
from nhcs_fem.results.solution import Solution
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.errors import ConvergenceError
from nhcs_fem.utils.files import PathLike

METHOD = "reference"


def solve_reference(
    problem: Problem,
    parameters: Query | None = None,
    *,
    refine: int = 0,
    series: PathLike | None = None,
) -> Solution:
    """Solve with scikit-fem's quadratic elements on the mesh refined `refine` times; report on the given one.

    With an `accuracy` or a `peak_accuracy`, that is the mesh which our own solve adapts. Any steps in time or load
    are its steps too.
    """
    get_static_solver(problem, 2)
    run = SolveOptions(progress=True, series=check_series_path(problem, series))
    if problem.case.is_adaptive:
        problem = solve_classical(
            problem, parameters, SolveOptions(progress=True, keep_frames=False)
        ).problem
    problem = move_problem(problem, parameters)
    if problem.case.is_incremental:
        return solve_incremental_reference(problem, parameters, run, refine)
    d = get_static_solver(problem, 2).discretisation
    return solve_query_with(
        lambda _: ReferenceSolver(d, refine).solve(parameters), problem, d, parameters, METHOD
    )


@contextmanager
def _failures() -> Iterator[None]:
    try:
        yield
    except ConvergenceError:
        raise
    except (ArithmeticError, RuntimeError, np.linalg.LinAlgError) as error:
        raise ConvergenceError(
            f"The reference solve failed: {error}. Try shorter steps, or solve without it."
        ) from error


def solve_incremental_reference(
    problem: Problem,
    query: Query | None,
    options: SolveOptions,
    refine: int = 0,
    times: Array | None = None,
    start_from_solution: bool = False,
) -> Solution:
    """In the steps that end at some `times`, or else in our own. A steady one may `polish` our answer on this mesh."""
    from nhcs_fem.analysis.reference.model import LinearModel, ScalarModel, SolidModel, Tied
    from reference_solvers import analyses

    operator, span = get_static_solver(problem, 2).operator, problem.case.time
    d, stepped = (
        operator.discretisation,
        IncrementalAnalysis(problem, operator, query, options, METHOD),
    )
    reference, ours = (
        ReferenceSolver(d, refine),
        IncrementalAnalysis(
            problem, operator, query, replace(options, series=None, keep_frames=False)
        ),
    )
    kind = (
        SolidModel if d.law.is_hyperelastic else ScalarModel if d.case.is_nonlinear else LinearModel
    )
    given = kind(d, reference, stepped.form.queries)
    model = Tied(given, reference)
    own = ours.solve() if times is None else None  # which also refuses a buckled state
    if span is None:
        assert own
        u, values = given.first.copy(), own.postprocessor.result.values
        if start_from_solution:
            u[reference.read] = values
        elif d.dofs_per_node == 1 and "initial" not in d.case.initial_conditions:
            u[:] = values.mean()
        start = reference.unknowns_of(u)
        path = support_path(
            d,
            reference.constraints,
            reference.space.points,
            start[~model.free_dofs],
            model.dirichlet_values(0),
        )
        with _failures():
            end = analyses.solve_steady(
                model,
                start,
                [1] if start_from_solution else ours.load_factors,
                d.dofs_per_node > 1 and not u.any(),
                path.at,
            )
        residual = float(
            np.linalg.norm(end.forces[model.free_dofs]) / (end.internal_force_norm + 1e-300)
        )
        return stepped.at(
            0, SolveResult(*reference.gathered(end.values, end.forces), end.iterations, residual)
        )
    times, u, v = (
        own.times if own else times,
        *map(reference.unknowns_of, (given.first, given.velocity)),
    )
    assert times is not None
    u[~model.free_dofs], moment = model.dirichlet_values(0), 1e-7 * span.end
    v[~model.free_dofs] = (
        model.dirichlet_values(2 * moment) - model.dirichlet_values(moment)
    ) / moment
    if d.dofs_per_node == 1:
        steps, reported_times = _heat_steps(times, Forcing(stepped.form, span.end))
        marching = analyses.integrate_heat(model, u, steps)
    else:
        reported_times = {time: time for time in times}
        marching = analyses.integrate_motion(model, u, v, times[1:])

    def states() -> Iterator[State]:
        with _failures():
            for found in (state for state in marching if state.time in reported_times):
                values, forces = reference.gathered(found.values, found.forces)
                kinetic = (
                    [found.rate @ (model.mass(u) @ found.rate) / 2] if d.dofs_per_node > 1 else []
                )
                energies = (
                    (*kinetic, stepped.form.static_residual_and_energy(values, found.time)[1])
                    if kinetic
                    else ()
                )
                rate = reference.field(found.rate)[reference.read]
                yield State(
                    reported_times[found.time], values, rate, forces, energies, found.iterations
                )

    return stepped.transient(
        states(), d.law.time_order, own.postprocessor.result.warnings if own else ()
    )


def _heat_steps(times: Array, forcing: Forcing) -> tuple[list[Any], dict[float, float]]:
    """Cut our steps at each jump in the data, so that the reference needs no correction of its loads.

    Return the steps, and which of our times the end of each one stands for, if any.
    """
    from reference_solvers.analyses import HeatStep

    slack = SAME_TIME * times[-1]
    jumps = forcing.jumps[forcing.jumps > slack]
    ends = times.copy()
    nearest = np.searchsorted(times, jumps - slack).clip(max=len(times) - 1)
    coincides = np.abs(times[nearest] - jumps) <= slack
    ends[nearest[coincides]] = jumps[coincides]
    limits = np.append(jumps, times[-1])
    steps = [
        HeatStep(stop, forcing.shocked(start, stop), limits[np.searchsorted(limits, stop)])
        for start, stop in pairwise(np.union1d(ends, jumps))
    ]
    return steps, dict(zip(ends, times, strict=True))


def reference_modes(problem: Problem, query: Query | None, count: int) -> Modes:
    """By scikit-fem's matrices and ARPACK."""
    from nhcs_fem.analysis.reference.model import LinearModel, Tied
    from reference_solvers import analyses

    def solver(body: LinearResidualForm, shift: float, rigid: Array, wanted: int) -> Eigenpairs:
        reference = ReferenceSolver(body.discretisation, 0)
        model = LinearModel(body.discretisation, reference, body.queries)
        with _failures():
            values, vectors = analyses.solve_modes(
                Tied(model, reference),
                reference.unknowns_of(model.first),
                shift,
                len(rigid) + wanted,
            )
        strained = np.sort(np.argsort(np.abs(values), kind="stable")[len(rigid) :])
        return Eigenpairs(
            values[strained] + shift, reference.field(vectors[strained].T)[reference.read].T, 1, 0.0
        )

    problem = (
        classical_modes(problem, query, count).problem
        if problem.case.accuracy
        else move_problem(problem, query)
    )
    return find_modes_with(
        solver, problem, get_static_solver(problem, 2).operator, query, count, METHOD
    )
