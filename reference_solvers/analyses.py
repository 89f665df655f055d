"""Modes, Newton's method and steps in time, on SciPy's solvers."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import eigh
from scipy.sparse.linalg import LinearOperator, eigsh, gmres

from reference_solvers.family import Apply, CoarseSpace, factorise, two_level

Array = NDArray[Any]

TOLERANCE, ROUNDING, MAX_ITERATIONS = 1e-9, 1e-5, 60
GAMMA = 2 - 2**0.5  # the share of a step that TR-BDF2's trapezoid takes


class Model(Protocol):
    """M(u) u′ + force(u, t) = 0, or the same with u″."""

    free: Array
    linear: bool
    coarse: CoarseSpace | None

    def held(self, time: float) -> Array: ...

    def force(self, u: Array, time: float, share: float = 1) -> Array: ...

    def tangent(self, u: Array, time: float, share: float = 1) -> Any: ...

    def mass(self, u: Array) -> Any: ...


class State(NamedTuple):
    time: float
    values: Array
    rate: Array
    forces: Array  # on every unknown
    iterations: int
    flow: float = 0.0  # the norm of the forces that the nodes pass to one another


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


def modes(model: Model, u: Array, shift: float, count: int) -> tuple[Array, Array]:
    """The lowest eigenvalues, and their vectors as rows, by Lanczos about −shift."""
    free, stiffness, mass = model.free, model.tangent(u, 0), model.mass(u)
    own, more = [matrix.tocsr()[free][:, free] for matrix in (stiffness, mass)], count + 8  # for repeated ones
    if free.sum() <= 2 * more:  # too few for ARPACK
        values, found = eigh(*(matrix.toarray() for matrix in own))
    else:
        inverse = LinearOperator(own[0].shape, inverse_of(stiffness + shift * mass, free, model.coarse), dtype=float)
        start = np.random.default_rng(0).standard_normal(free.sum())
        values, found = eigsh(own[0], more, own[1], sigma=-shift, OPinv=inverse, v0=start)
    vectors, order = np.zeros((count, len(free))), np.argsort(values)[:count]
    vectors[:, free] = found.T[order]
    return values[order], vectors


class _Newton:
    """A `lazy` one keeps its inverse for as long as that converges quickly."""

    def __init__(self, model: Model, lazy: bool) -> None:
        self._model, self._lazy, self.iterations = model, lazy, 0
        self._kept: tuple[float, Apply] | None = None
        self.matrix: Any = None  # the tangent that is kept

    def solve(
        self, residual: Callable[[Array], Array], tangent: Callable[[Array], Any], u: Array, held: Array, key: float = 0
    ) -> Array:
        """Tangents with the same `key` are alike."""
        model, free, gap, start, last = self._model, self._model.free, np.zeros(len(u)), u, np.inf
        gap[~free], stale = held - u[~free], not self._lazy
        for _ in range(MAX_ITERATIONS):
            if stale or not self._kept or abs(self._kept[0] - key) > 1e-9 * key:
                self.matrix = tangent(u)
                self._kept = key, inverse_of(self.matrix, free, model.coarse)
            step = gap.copy()
            with np.errstate(all="ignore"):
                b = residual(u) + (self.matrix @ gap if gap.any() else 0)
            if not np.isfinite(b).all():
                break
            step[free] = -self._kept[1](b[free])
            u, gap, length, self.iterations = u + step, 0 * gap, np.linalg.norm(step), self.iterations + 1
            size = max(np.linalg.norm(u - u.mean()), np.linalg.norm(u - start)) + 1e-4 * np.linalg.norm(u)
            rate, last = length / last, length + 1e-300
            left = length * (min(rate, 1) if rate else 1)
            if model.linear or left <= TOLERANCE * size or (stale and rate > 0.5 and length < ROUNDING * size):
                return u
            stale = rate > 0.1 or (not self._lazy and length > 1e-4 * size)
        raise ArithmeticError("its Newton iteration did not converge")


def steady(model: Model, u: Array, shares: Iterable[float], loaded: bool) -> State:
    """Through some shares of the load or, unless it is `loaded` by them, of the way from u."""
    newton, first = _Newton(model, lazy=False), u[~model.free]
    offset = 0 if loaded else model.force(u, 0)
    for share in shares:
        part, held = share if loaded else 1, first + share * (model.held(0) - first)

        def residual(v: Array, share: float = share, part: float = part) -> Array:
            return model.force(v, 0, part) - (1 - share) * offset

        u = newton.solve(residual, lambda v, part=part: model.tangent(v, 0, part), u, held)  # type: ignore[misc]
    flow = float(np.linalg.norm(newton.matrix @ (u - u.mean())))
    return State(0, u, 0 * u, model.force(u, 0), newton.iterations, flow)


def _implicit(
    model: Model, newton: _Newton, time: float, weight: float, known: Array, u: Array, more: Any = 0
) -> Array:
    """Solve weight M (v − known) + force(v, time) + more = 0."""
    return newton.solve(
        lambda v: weight * (model.mass(v) @ (v - known)) + model.force(v, time) + more,
        lambda v: weight * model.mass(v) + model.tangent(v, time),
        u,
        model.held(time),
        weight,
    )


def heat(model: Model, u: Array, steps: list[tuple[float, bool]]) -> Iterator[State]:
    """TR-BDF2 to the end of each step. One that is marked as a shock takes backward Euler steps in its place."""
    newton, now, rate = _Newton(model, lazy=True), 0.0, 0 * u
    yield State(0, u, rate, model.force(u, 0), 0)
    for time, shocked in steps:
        h, counted = time - now, newton.iterations
        weight = 2 / (GAMMA * h)
        if shocked:
            path, instants = [u], np.minimum(now + np.arange(1, 5) / weight, steps[-1][0])
            for instant in instants:
                path.append(_implicit(model, newton, instant, weight, path[-1], path[-1]))
            beyond = h * weight - 3
            u, earlier = ((1 - beyond) * path[i] + beyond * path[i + 1] for i in (3, 2))
            rate, u[~model.free] = weight * (u - earlier), model.held(time)
        else:
            middle = _implicit(model, newton, now + GAMMA * h, weight, u + rate / weight, u)
            known = (middle - (1 - GAMMA) ** 2 * u) / (GAMMA * (2 - GAMMA))
            u = _implicit(model, newton, time, weight, known, middle)
            rate = weight * (u - known)
        now = time
        yield State(time, u, rate, model.mass(u) @ rate + model.force(u, time), newton.iterations - counted)


def motion(model: Model, u: Array, v: Array, times: Iterable[float]) -> Iterator[State]:
    """The trapezoidal rule to each of the times."""
    newton, now, force, pace, last = _Newton(model, lazy=True), 0.0, model.force(u, 0), v, 0.0
    yield State(0, u, v, force, 0)
    for time in times:
        h, counted = time - now, newton.iterations
        after = _implicit(model, newton, time, 4 / h**2, u + h * v, u, force)
        acceleration, pace = ((after - u) / h - pace) * 2 / (h + last), (after - u) / h
        u, v, force, now, last = after, 2 * pace - v, model.force(after, time), time, h
        yield State(time, u, v, force + model.mass(u) @ acceleration, newton.iterations - counted)
