"""Modes, Newton's method and steps in time, on SciPy's solvers."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import eigh
from scipy.sparse.linalg import LinearOperator, eigsh, gmres

from reference_solvers.linear_solvers import Apply, CoarseSpace, factorise, two_level

Array = NDArray[Any]

TOLERANCE, ROUNDING, MAX_ITERATIONS = 1e-9, 1e-5, 60
GAMMA = 2 - 2**0.5  # the share of a step that TR-BDF2's trapezoid takes


class SemiDiscreteModel(Protocol):
    """M(u) u′ + force(u, t) = 0, or the same with u″."""

    free_dofs: Array
    is_linear: bool
    has_enthalpy: bool  # whether M depends on u
    coarse_space: CoarseSpace | None

    def dirichlet_values(self, time: float) -> Array: ...

    def residual(self, u: Array, time: float, load_factor: float = 1) -> Array: ...

    def tangent(self, u: Array, time: float, load_factor: float = 1) -> Any: ...

    def mass(self, u: Array) -> Any: ...

    def enthalpy_change(self, before: Array, after: Array) -> Array: ...


class State(NamedTuple):
    time: float
    values: Array
    rate: Array
    forces: Array  # on every unknown
    iterations: int
    internal_force_norm: float = 0.0  # the norm of the forces that the nodes pass to one another


def inverse_of(matrix: Any, free: Array, coarse: CoarseSpace | None) -> Apply:
    """Of the free rows and columns."""
    matrix = matrix.tocsr()[free][:, free]
    if coarse is None:
        return factorise(matrix)
    cycle = LinearOperator(matrix.shape, two_level(matrix, coarse, free), dtype=float)

    def solve(b: Array) -> Array:
        x, failed = gmres(matrix, b, rtol=1e-8, restart=100, maxiter=10, M=cycle)
        if failed and np.linalg.norm(matrix @ x - b) > ROUNDING * np.linalg.norm(b):
            raise ArithmeticError("its linear solver stalled")
        return np.asarray(x)

    return solve


def solve_modes(
    model: SemiDiscreteModel, u: Array, shift: float, count: int
) -> tuple[Array, Array]:
    """The lowest eigenvalues, and their vectors as rows, by Lanczos about −shift."""
    free, stiffness, mass = model.free_dofs, model.tangent(u, 0), model.mass(u)
    own, more = (
        [matrix.tocsr()[free][:, free] for matrix in (stiffness, mass)],
        count + 8,
    )  # for repeated ones
    if free.sum() <= 2 * more:  # too few for ARPACK
        values, found = eigh(*(matrix.toarray() for matrix in own))
    else:
        inverse = LinearOperator(
            own[0].shape,
            inverse_of(stiffness + shift * mass, free, model.coarse_space),
            dtype=float,
        )
        start = np.random.default_rng(0).standard_normal(free.sum())
        values, found = eigsh(own[0], more, own[1], sigma=-shift, OPinv=inverse, v0=start)
    vectors, order = np.zeros((count, len(free))), np.argsort(values)[:count]
    vectors[:, free] = found.T[order]
    return values[order], vectors


class _Newton:
    """A `lazy` one keeps its inverse for as long as that converges quickly."""

    def __init__(self, model: SemiDiscreteModel, lazy: bool) -> None:
        self._model, self._lazy, self.iterations = model, lazy, 0
        self._kept: tuple[float, Apply] | None = None
        self.matrix: Any = None  # the tangent that is kept

    def solve(
        self,
        residual: Callable[[Array], Array],
        tangent: Callable[[Array], Any],
        u: Array,
        held: Array,
        key: float = 0,
    ) -> Array:
        """Tangents with the same `key` are alike."""
        model, free, gap, start, last = (
            self._model,
            self._model.free_dofs,
            np.zeros(len(u)),
            u,
            np.inf,
        )
        gap[~free], stale = held - u[~free], not self._lazy
        for _ in range(MAX_ITERATIONS):
            if stale or not self._kept or abs(self._kept[0] - key) > 1e-9 * key:
                self.matrix = tangent(u)
                self._kept = key, inverse_of(self.matrix, free, model.coarse_space)
            step = gap.copy()
            with np.errstate(all="ignore"):
                b = residual(u) + (self.matrix @ gap if gap.any() else 0)
            if not np.isfinite(b).all():
                break
            step[free] = -self._kept[1](b[free])
            u, gap, length, self.iterations = (
                u + step,
                0 * gap,
                np.linalg.norm(step),
                self.iterations + 1,
            )
            size = max(
                np.linalg.norm(u - u.mean()), np.linalg.norm(u - start)
            ) + 1e-4 * np.linalg.norm(u)
            rate, last = length / last, length + 1e-300
            left = length * (min(rate, 1) if rate else 1)
            if (
                model.is_linear
                or left <= TOLERANCE * size
                or (stale and rate > 0.5 and length < ROUNDING * size)
            ):
                return u
            stale = rate > 0.1 or (not self._lazy and length > 1e-4 * size)
        raise ArithmeticError("its Newton iteration did not converge")


def solve_steady(
    model: SemiDiscreteModel,
    u: Array,
    load_factors: Iterable[float],
    scales_load: bool,
    dirichlet_path: Callable[[float], Array],
) -> State:
    """Through some shares of the load or, unless it is `loaded` by them, of the way from u.

    `path` gives the Dirichlet values at each share.
    """
    newton = _Newton(model, lazy=False)
    offset = 0 if scales_load else model.residual(u, 0)
    for share in load_factors:
        part = share if scales_load else 1
        held = dirichlet_path(share)

        def residual(v: Array, share: float = share, part: float = part) -> Array:
            return model.residual(v, 0, part) - (1 - share) * offset

        u = newton.solve(residual, lambda v, part=part: model.tangent(v, 0, part), u, held)  # type: ignore[misc]
    flow = float(np.linalg.norm(newton.matrix @ (u - u.mean())))
    return State(0, u, 0 * u, model.residual(u, 0), newton.iterations, flow)


class HeatStep(NamedTuple):
    end: float
    is_shock: bool  # whether it takes backward Euler steps in the place of TR-BDF2
    next_jump: float  # the time of the next jump in the data, beyond which none of its stages may read them


def integrate_heat(model: SemiDiscreteModel, u: Array, steps: list[HeatStep]) -> Iterator[State]:
    """March the enthalpy by TR-BDF2."""
    newton = _Newton(model, lazy=True)

    def implicit(time: float, weight: float, origin: Array, known_heat: Any) -> tuple[Array, Array]:
        """Solve weight (H(v) − H(origin) − known_heat) + force(v, time) = 0, and give that first term too."""

        def heating(v: Array) -> Array:
            return np.asarray(weight * (model.enthalpy_change(origin, v) - known_heat))

        v = newton.solve(
            lambda v: heating(v) + model.residual(v, time),
            lambda v: weight * model.mass(v) + model.tangent(v, time),
            origin,
            model.dirichlet_values(time),
            weight,
        )
        return v, heating(v)

    now = 0.0
    heating = 0 * u
    yield State(0, u, 0 * u, model.residual(u, 0), 0)
    for time, is_shock, latest in steps:
        counted = newton.iterations
        weight = 2 / (GAMMA * (time - now))
        before = u
        if is_shock:
            for count in range(1, 4):
                u, heating = implicit(min(now + count / weight, latest), weight, u, 0)
            beyond = (time - now) * weight - 3
            if model.has_enthalpy:
                u, heating = implicit(time, weight / beyond, u, 0)
            else:  # A fourth step of the same length goes past the end, and is interpolated.
                last, last_heating = implicit(min(now + 4 / weight, latest), weight, u, 0)
                u = u + beyond * (last - u)
                heating = heating + beyond * (last_heating - heating)
                u[~model.free_dofs] = model.dirichlet_values(time)
        else:
            middle, _ = implicit(now + GAMMA * (time - now), weight, u, heating / weight)
            u, heating = implicit(
                time, weight, u, model.enthalpy_change(u, middle) / (GAMMA * (2 - GAMMA))
            )
        yield State(
            time,
            u,
            (u - before) / (time - now),
            heating + model.residual(u, time),
            newton.iterations - counted,
        )
        now = time


def integrate_motion(
    model: SemiDiscreteModel, u: Array, velocity: Array, times: Array
) -> Iterator[State]:
    """Take the trapezoidal rule to each of the times. A support has the velocity of its own Dirichlet values."""
    newton = _Newton(model, lazy=True)
    fixed = ~model.free_dofs
    moment = 1e-7 * times[-1]
    now = 0.0
    last_step = 0.0
    force = model.residual(u, 0)
    pace = velocity
    yield State(0, u, velocity, force, 0)
    for time in times:
        h = time - now
        counted = newton.iterations
        support_velocity = (
            model.dirichlet_values(time - moment) - model.dirichlet_values(time - 2 * moment)
        ) / moment
        known = u + h * velocity
        known[fixed] = model.dirichlet_values(time) - h / 2 * (support_velocity - velocity[fixed])
        after = _trapezoid(model, newton, time, 4 / h**2, known, u, force)
        acceleration = ((after - u) / h - pace) * 2 / (h + last_step)
        pace = (after - u) / h
        velocity = 2 * pace - velocity
        velocity[fixed] = support_velocity
        u = after
        force = model.residual(u, time)
        now = time
        last_step = h
        yield State(
            time, u, velocity, force + model.mass(u) @ acceleration, newton.iterations - counted
        )


def _trapezoid(
    model: SemiDiscreteModel,
    newton: _Newton,
    time: float,
    weight: float,
    known: Array,
    u: Array,
    force: Array,
) -> Array:
    """Solve weight M (v − known) + force(v, time) + the `force` at the step's start = 0."""
    return newton.solve(
        lambda v: weight * (model.mass(v) @ (v - known)) + model.residual(v, time) + force,
        lambda v: weight * model.mass(v) + model.tangent(v, time),
        u,
        model.dirichlet_values(time),
        weight,
    )
