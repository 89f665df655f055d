"""`solve_reference`, and the reference's modes."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from nhcs_fem.analysis.adaptive import untrained
from nhcs_fem.analysis.modes import modes_by, untrained_modes
from nhcs_fem.analysis.scikit.reference import Reference
from nhcs_fem.analysis.static import solution_by, static
from nhcs_fem.analysis.stepping.forcing import SAME_TIME, Forcing
from nhcs_fem.analysis.stepping.run import Run, Stepped, series_path
from nhcs_fem.analysis.stepping.schemes import State
from nhcs_fem.analysis.stepping.steady import support_path
from nhcs_fem.case.formulas.parameters import Query
from nhcs_fem.case.problem import Problem
from nhcs_fem.discrete.bodies.body import LinearBody
from nhcs_fem.discrete.shapes import shaped
from nhcs_fem.linalg.eigen import Pairs
from nhcs_fem.results.answer import Outcome
from nhcs_fem.results.modes import Modes
from nhcs_fem.results.solution import Solution
from nhcs_fem.support.arrays import Array
from nhcs_fem.support.errors import ConvergenceError
from nhcs_fem.support.files import PathLike

METHOD = "reference"


def solve_reference(
    problem: Problem, parameters: Query | None = None, *, refine: int = 0, series: PathLike | None = None
) -> Solution:
    """Solve with scikit-fem's quadratic elements on the mesh refined `refine` times; report on the given one.

    With an `accuracy` or a `peak_accuracy`, that is the mesh which our own solve adapts. Any steps in time or load
    are its steps too.
    """
    static(problem, 2)
    run = Run(progress=True, series=series_path(problem, series))
    if problem.case.is_adaptive:
        problem = untrained(problem, parameters, Run(progress=True, frames=False)).problem
    problem = shaped(problem, parameters)
    if problem.case.stepped:
        return stepped_reference(problem, parameters, run, refine)
    d = static(problem, 2).discretisation
    return solution_by(lambda _: Reference(d, refine).outcome(parameters), problem, d, parameters, METHOD)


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


def stepped_reference(
    problem: Problem, query: Query | None, run: Run, refine: int = 0, times: Array | None = None, polish: bool = False
) -> Solution:
    """In the steps that end at some `times`, or else in our own. A steady one may `polish` our answer on this mesh."""
    from nhcs_fem.analysis.scikit.model import LinearModel, ScalarModel, SolidModel, Tied
    from reference_solvers import analyses

    operator, span = static(problem, 2).operator, problem.case.time
    d, stepped = operator.discretisation, Stepped(problem, operator, query, run, METHOD)
    reference, ours = Reference(d, refine), Stepped(problem, operator, query, replace(run, series=None, frames=False))
    kind = SolidModel if d.law.large else ScalarModel if d.case.nonlinear else LinearModel
    given = kind(d, reference, stepped.body.queries)
    model = Tied(given, reference)
    own = ours.solution() if times is None else None  # which also refuses a buckled state
    if span is None:
        assert own
        u, values = given.first.copy(), own.answer.outcome.values
        if polish:
            u[reference.read] = values
        elif d.width == 1 and "initial" not in d.case.start:
            u[:] = values.mean()
        start = reference.unknowns_of(u)
        path = support_path(d, reference.constraints, reference.space.points, start[~model.free], model.held(0))
        with _failures():
            end = analyses.steady(model, start, [1] if polish else ours.shares, d.width > 1 and not u.any(), path.at)
        residual = float(np.linalg.norm(end.forces[model.free]) / (end.flow + 1e-300))
        return stepped.at(0, Outcome(*reference.gathered(end.values, end.forces), end.iterations, residual))
    times, u, v = own.times if own else times, *map(reference.unknowns_of, (given.first, given.velocity))
    assert times is not None
    u[~model.free], moment = model.held(0), 1e-7 * span.end
    v[~model.free] = (model.held(2 * moment) - model.held(moment)) / moment
    if d.width == 1:
        steps, reported_times = _heat_steps(times, Forcing(stepped.body, span.end))
        marching = analyses.heat(model, u, steps)
    else:
        reported_times = {time: time for time in times}
        marching = analyses.motion(model, u, v, times[1:])

    def states() -> Iterator[State]:
        with _failures():
            for found in (state for state in marching if state.time in reported_times):
                values, forces = reference.gathered(found.values, found.forces)
                kinetic = [found.rate @ (model.mass(u) @ found.rate) / 2] if d.width > 1 else []
                energies = (*kinetic, stepped.body.settled(values, found.time)[1]) if kinetic else ()
                rate = reference.field(found.rate)[reference.read]
                yield State(reported_times[found.time], values, rate, forces, energies, found.iterations)

    return stepped.transient(states(), d.law.time_order, own.answer.outcome.warnings if own else ())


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
    from nhcs_fem.analysis.scikit.model import LinearModel, Tied
    from reference_solvers import analyses

    def solver(body: LinearBody, shift: float, rigid: Array, wanted: int) -> Pairs:
        reference = Reference(body.discretisation, 0)
        model = LinearModel(body.discretisation, reference, body.queries)
        with _failures():
            values, vectors = analyses.modes(
                Tied(model, reference), reference.unknowns_of(model.first), shift, len(rigid) + wanted
            )
        strained = np.sort(np.argsort(np.abs(values), kind="stable")[len(rigid) :])
        return Pairs(values[strained] + shift, reference.field(vectors[strained].T)[reference.read].T, 1, 0.0)

    problem = untrained_modes(problem, query, count).problem if problem.case.accuracy else shaped(problem, query)
    return modes_by(solver, problem, static(problem, 2).operator, query, count, METHOD)
