"""The reference solver's analyses of a `SemiDiscreteModel`: modal, steady and transient.

As in that class, M is the mass matrix and R is the residual without the term in M.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh
from scipy.sparse.linalg import LinearOperator, eigsh

from reference_solvers.arrays import FloatArray, SparseMatrix
from reference_solvers.linear_solvers import make_inverse, restrict_to_free
from reference_solvers.model import SemiDiscreteModel
from reference_solvers.newton import NewtonSolver

# Lanczos's method is asked for this many more eigenvalues, so that it misses no repeated one.
EXTRA_MODES = 8
# The fraction of a TR-BDF2 step that its trapezoidal stage takes. With this value, both stages have
# the same matrix.
GAMMA = 2 - 2**0.5
# This many backward Euler steps with that same matrix fit into one step.
WHOLE_EULER_STEPS = 3
# The velocity of a support is a difference over this fraction of the whole duration.
DIFFERENCE_FRACTION = 1e-7


class State(NamedTuple):
    """The solution at one time.

    Attributes
    ----------
    values, rate : (dofs,)
        The field u, and its rate of change.
    forces : (dofs,)
        The residual with the term in M, which at a fixed degree of freedom is its reaction.
    iterations
        The Newton iterations since the state before.
    internal_force_norm
        The norm of the forces that the nodes pass to one another. Only a steady solve gives it.
    """

    time: float
    values: FloatArray
    rate: FloatArray
    forces: FloatArray
    iterations: int
    internal_force_norm: float = 0.0


class HeatStep(NamedTuple):
    """One time step of a heat problem.

    Attributes
    ----------
    end
        The time at its end.
    is_shock
        Whether it takes backward Euler steps in place of TR-BDF2.
    next_jump
        The time of the next jump in the data, beyond which none of its stages may read them.
    """

    end: float
    is_shock: bool
    next_jump: float


def solve_modes(
    model: SemiDiscreteModel, u: FloatArray, shift: float, count: int
) -> tuple[FloatArray, FloatArray]:
    """Find the lowest eigenpairs of K x = λ M x, where K is the tangent at the state u.

    The method is ARPACK's Lanczos iteration, with the inverse of K + shift M.

    Returns
    -------
    eigenvalues : (count,)
        In ascending order.
    eigenvectors : (count, dofs)
        They are zero at the fixed degrees of freedom.
    """
    free_dofs = model.free_dofs
    stiffness = model.tangent(u, 0)
    mass = model.mass(u)
    free_stiffness = restrict_to_free(stiffness, free_dofs)
    free_mass = restrict_to_free(mass, free_dofs)
    free_count = int(free_dofs.sum())
    search_count = count + EXTRA_MODES
    if free_count <= 2 * search_count:  # That is too few for ARPACK.
        eigenvalues, free_vectors = eigh(free_stiffness.toarray(), free_mass.toarray())
    else:
        inverse = make_inverse(stiffness + shift * mass, free_dofs, model.coarse_space)
        eigenvalues, free_vectors = eigsh(
            free_stiffness,
            k=search_count,
            M=free_mass,
            sigma=-shift,
            OPinv=LinearOperator(free_stiffness.shape, inverse, dtype=float),
            v0=np.random.default_rng(0).standard_normal(free_count),
        )
    lowest = np.argsort(eigenvalues)[:count]
    eigenvectors = np.zeros((count, len(free_dofs)))
    eigenvectors[:, free_dofs] = free_vectors.T[lowest]
    return eigenvalues[lowest], eigenvectors


def solve_steady(
    model: SemiDiscreteModel,
    u: FloatArray,
    load_factors: Iterable[float],
    scales_load: bool,
    dirichlet_path: Callable[[float], FloatArray],
) -> State:
    """Solve R(u) = 0 in increments, each by Newton's method.

    Parameters
    ----------
    u : (dofs,)
        The initial state u₀.
    load_factors
        The factor s at the end of each increment. The last one is 1.
    scales_load
        Whether an increment applies s times the loads. Otherwise it solves R(u) = (1 − s) R(u₀),
        which leads from any initial state to the answer.
    dirichlet_path
        Gives the Dirichlet values for each s.
    """
    newton = NewtonSolver(model, reuses_tangent=False)
    initial_residual = 0.0 if scales_load else model.residual(u, 0)

    def solve_increment(u: FloatArray, progress: float) -> FloatArray:
        """Go from u to the solution for s = progress."""
        load_factor = progress if scales_load else 1
        return newton.solve(
            residual=lambda v: (
                model.residual(v, 0, load_factor) - (1 - progress) * initial_residual
            ),
            tangent=lambda v: model.tangent(v, 0, load_factor),
            initial_guess=u,
            dirichlet_values=dirichlet_path(progress),
        )

    for progress in load_factors:
        u = solve_increment(u, progress)
    internal_force_norm = float(np.linalg.norm(newton.tangent_matrix @ (u - u.mean())))
    return State(
        time=0,
        values=u,
        rate=np.zeros_like(u),
        forces=model.residual(u, 0),
        iterations=newton.iterations,
        internal_force_norm=internal_force_norm,
    )


def integrate_heat(
    model: SemiDiscreteModel, u: FloatArray, steps: list[HeatStep]
) -> Iterator[State]:
    """Integrate dH/dt + R(u, t) = 0 from time 0, and yield the first state and that of each step.

    H is the enthalpy, whose derivative by u is M. The scheme is TR-BDF2: a trapezoidal stage, and
    then a second-order backward difference.
    """
    newton = NewtonSolver(model, reuses_tangent=True)
    time = 0.0
    stage = _HeatStage(values=u, heating=np.zeros_like(u))
    yield State(time=0, values=u, rate=np.zeros_like(u), forces=model.residual(u, 0), iterations=0)
    for step in steps:
        iterations_before = newton.iterations
        values_before = stage.values
        if step.is_shock:
            stage = _take_euler_steps(model, newton, stage.values, time, step)
        else:
            stage = _take_tr_bdf2_step(model, newton, stage, time, step.end)
        yield State(
            time=step.end,
            values=stage.values,
            rate=(stage.values - values_before) / (step.end - time),
            forces=stage.heating + model.residual(stage.values, step.end),
            iterations=newton.iterations - iterations_before,
        )
        time = step.end


class _HeatStage(NamedTuple):
    """The field u at the end of an implicit stage, and the stage's approximation of dH/dt."""

    values: FloatArray
    heating: FloatArray


def _take_tr_bdf2_step(
    model: SemiDiscreteModel, newton: NewtonSolver, before: _HeatStage, start: float, end: float
) -> _HeatStage:
    """Advance from the time `start` to `end` by one step of TR-BDF2."""
    mass_factor = 2 / (GAMMA * (end - start))
    u = before.values
    middle_time = start + GAMMA * (end - start)
    middle = _solve_heat_stage(
        model, newton, u, middle_time, mass_factor, known_heat=before.heating / mass_factor
    )
    known_heat = model.enthalpy_change(u, middle.values) / (GAMMA * (2 - GAMMA))
    return _solve_heat_stage(model, newton, u, end, mass_factor, known_heat)


def _take_euler_steps(
    model: SemiDiscreteModel, newton: NewtonSolver, u: FloatArray, start: float, step: HeatStep
) -> _HeatStage:
    """Cross a step by backward Euler, which does not oscillate after a shock.

    The substeps have the same matrix as TR-BDF2, so three of them and part of a fourth fit.
    """
    mass_factor = 2 / (GAMMA * (step.end - start))

    def take_substep(u: FloatArray, number: int) -> _HeatStage:
        time = min(start + number / mass_factor, step.next_jump)
        return _solve_heat_stage(model, newton, u, time, mass_factor)

    for number in range(1, WHOLE_EULER_STEPS + 1):
        stage = take_substep(u, number)
        u = stage.values
    fraction_left = (step.end - start) * mass_factor - WHOLE_EULER_STEPS
    if model.has_enthalpy:
        return _solve_heat_stage(model, newton, u, step.end, mass_factor / fraction_left)

    # A whole fourth substep goes past the end, and is interpolated.
    beyond = take_substep(u, WHOLE_EULER_STEPS + 1)
    values = u + fraction_left * (beyond.values - u)
    values[~model.free_dofs] = model.dirichlet_values(step.end)
    heating = stage.heating + fraction_left * (beyond.heating - stage.heating)
    return _HeatStage(values, heating)


def _solve_heat_stage(
    model: SemiDiscreteModel,
    newton: NewtonSolver,
    u: FloatArray,
    time: float,
    mass_factor: float,
    known_heat: FloatArray | float = 0,
) -> _HeatStage:
    """Solve mass_factor (H(v) − H(u) − known_heat) + R(v, time) = 0 for v."""

    def heating(v: FloatArray) -> FloatArray:
        return np.asarray(mass_factor * (model.enthalpy_change(u, v) - known_heat))

    values = newton.solve(
        residual=lambda v: heating(v) + model.residual(v, time),
        tangent=lambda v: mass_factor * model.mass(v) + model.tangent(v, time),
        initial_guess=u,
        dirichlet_values=model.dirichlet_values(time),
        mass_factor=mass_factor,
    )
    return _HeatStage(values, heating(values))


def integrate_motion(
    model: SemiDiscreteModel, u: FloatArray, velocity: FloatArray, times: FloatArray
) -> Iterator[State]:
    """Integrate M u″ + R(u, t) = 0 from time 0, and yield the first state and one at each time.

    The scheme is the trapezoidal rule. A support has the velocity of its own Dirichlet values.
    """
    newton = NewtonSolver(model, reuses_tangent=True)
    is_fixed = ~model.free_dofs
    difference_interval = DIFFERENCE_FRACTION * times[-1]
    previous_time = 0.0
    previous_step = 0.0
    previous_mean_velocity = velocity
    residual = model.residual(u, 0)
    yield State(time=0, values=u, rate=velocity, forces=residual, iterations=0)
    for time in times:
        step = time - previous_time
        iterations_before = newton.iterations
        support_velocity = _differentiate_dirichlet_values(model, time, difference_interval)
        predicted = u + step * velocity
        support_velocity_change = support_velocity - velocity[is_fixed]
        predicted[is_fixed] = model.dirichlet_values(time) - step / 2 * support_velocity_change
        new_u = _solve_trapezoidal_step(model, newton, u, residual, predicted, time, step)

        mean_velocity = (new_u - u) / step
        acceleration = (mean_velocity - previous_mean_velocity) * 2 / (step + previous_step)
        velocity = 2 * mean_velocity - velocity
        velocity[is_fixed] = support_velocity
        u = new_u
        residual = model.residual(u, time)
        previous_time = time
        previous_step = step
        previous_mean_velocity = mean_velocity
        yield State(
            time=time,
            values=u,
            rate=velocity,
            forces=residual + model.mass(u) @ acceleration,
            iterations=newton.iterations - iterations_before,
        )


def _differentiate_dirichlet_values(
    model: SemiDiscreteModel, time: float, interval: float
) -> FloatArray:
    """Return the rate of the Dirichlet values just before a time, and so before any jump."""
    later = model.dirichlet_values(time - interval)
    earlier = model.dirichlet_values(time - 2 * interval)
    return (later - earlier) / interval


def _solve_trapezoidal_step(
    model: SemiDiscreteModel,
    newton: NewtonSolver,
    u: FloatArray,
    initial_residual: FloatArray,
    predicted: FloatArray,
    time: float,
    step: float,
) -> FloatArray:
    """Solve (4 / step²) M (v − predicted) + R(v, time) + initial_residual = 0 for v."""
    mass_factor = 4 / step**2

    def residual(v: FloatArray) -> FloatArray:
        inertia = mass_factor * (model.mass(v) @ (v - predicted))
        return inertia + model.residual(v, time) + initial_residual

    def tangent(v: FloatArray) -> SparseMatrix:
        return mass_factor * model.mass(v) + model.tangent(v, time)

    return newton.solve(residual, tangent, u, model.dirichlet_values(time), mass_factor)
