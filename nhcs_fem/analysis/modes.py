"""Natural frequencies and their shapes."""

import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from nhcs_fem.analysis.adaptive import adapted
from nhcs_fem.analysis.limits import solve_bytes
from nhcs_fem.analysis.static import Dress, method_of, own_static, undressed
from nhcs_fem.case.formulas.parameters import Query
from nhcs_fem.case.problem import Problem
from nhcs_fem.discrete.bodies.body import LinearBody
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.discrete.operator import Operator
from nhcs_fem.discrete.supports.drift import loose_motions
from nhcs_fem.linalg.blocks import in_lanes
from nhcs_fem.linalg.costs import Workload
from nhcs_fem.linalg.eigen import Pairs, Rows, block_size, lowest
from nhcs_fem.linalg.solver import LinearSolver
from nhcs_fem.results.answer import Answer, Outcome
from nhcs_fem.results.modes import Modes
from nhcs_fem.support.arrays import Array
from nhcs_fem.support.errors import ConvergenceError, InputError, whole_number
from nhcs_fem.support.memory import require_memory
from nhcs_fem.support.progress import LateProgress

MAX_COUNT, MAX_ENTRIES = 200, 50_000_000  # modes; and their numbers in all, which then take some 10 GB to find
# A free body's matrix is shifted by this share of c² / L², which is below the first mode of all but slender bodies.
SHIFT = 1e-3
BYTES_PER_BLOCK_ENTRY = 8 * 22  # LOBPCG keeps 18 arrays of its block's size, and makes a few more as it goes.
NEAR = 1.5  # the spread of two materials' ratios within which one's inverse serves the other
# A trial solve reduces its residual by this much. Each vector of the block takes about as long as so many of those.
TRIAL_REDUCTION = 1e-3
TRIALS_PER_VECTOR = 2
PATIENCE, MAX_ITERATIONS = 80, 400  # before a factorisation takes over from multigrid; and in all

Eigensolver = Callable[[LinearBody, float, Array, int], Pairs]  # given the shift, the rigid modes and the count


def modes(problem: Problem, parameters: Query | None = None, count: int = 6) -> Modes:
    """The lowest natural frequencies, untrained, at the problem's order. Loads play no part."""
    return untrained_modes(problem, parameters, count, progress=True)


def untrained_modes(problem: Problem, query: Query | None, count: int, progress: bool = False) -> Modes:
    solver = partial(iterated, progress=progress)
    return adapted(problem, query, lambda own: modes_by(solver, own, own_static(own).operator, query, count), progress)


def check_modes(d: Discretisation, count: object) -> int:
    """Refuse what has no modes, or not so many."""
    d.case.require_mass("modes")
    count, unknowns, free = whole_number(count, "The number of modes", 1, MAX_COUNT), d.unknowns, d.free.sum()
    if count > free:
        raise InputError(f"{d.case.at}this mesh has only {free} modes, not {count}. Ask for fewer, or refine it.")
    if count * unknowns > MAX_ENTRIES:
        raise InputError(
            f"{d.case.at}{count} modes of {unknowns:,} unknowns are past the limit of {MAX_ENTRIES:,} numbers. "
            "Ask for fewer, or use a coarser mesh."
        )
    needed = solve_bytes(d.case, d.space.order) + BYTES_PER_BLOCK_ENTRY * block_size(count) * unknowns
    task = f"{d.case.at}Finding {count} modes of {unknowns:,} unknowns"
    require_memory(needed, task, "Ask for fewer, or use a coarser mesh.")
    return count


def modes_by(
    solver: Eigensolver,
    problem: Problem,
    operator: Operator,
    query: Query | None,
    count: int,
    method: str = "",
    dress: Dress = undressed,
) -> Modes:
    """Check a query, find its rigid modes, and have the others solved for."""
    started, d = time.perf_counter(), operator.discretisation
    count, queries = check_modes(d, count), d.queries([query])
    body = LinearBody(operator, queries)
    system, density = body.system, body.density.mean(axis=1)
    absorption = d.law.absorption(system.material)[:, 0]
    grounds, rigid = (absorption[d.zones], system.transfer[:, 0]), np.empty((0, d.unknowns))
    if floats := d.support.floating(*grounds):
        rigid = d.restraint.impose(loose_motions(d.case, d.space, d.support.tied(*grounds), count).T).T
    rigid = _orthonormal(rigid, _by_rows(body.mass.on_components))
    shift = 1.01 * max(-absorption.min(), 0) / body.density.min()
    if shift or floats:
        speeds = d.law.principal(system.material)[d.zones, :, 0].min(axis=1) / density
        shift += SHIFT * speeds.min() / np.ptp(d.mesh.points, axis=0).max() ** 2
    pairs = Pairs(np.empty(0), rigid[:0], 0, 0.0)
    if (wanted := min(count - len(rigid) * (not (absorption < 0).any()), int(d.free.sum()) - len(rigid))) > 0:
        pairs = solver(body, shift, rigid, wanted)
    squares = pairs.values - shift
    if not (absorption < 0).any():  # a hinge's is zero, but for rounding
        squares = np.maximum(squares, 0)
    squares, vectors = np.concatenate([np.zeros(len(rigid)), squares]), np.vstack([rigid, pairs.vectors])
    order, answers = np.argsort(squares, kind="stable")[:count], []
    for vector in vectors[order]:
        largest = np.linalg.norm(vector.reshape(-1, d.width), axis=1).max() * np.sign(vector[np.abs(vector).argmax()])
        outcome = dress(Outcome(vector / largest, np.zeros(len(d.fixed)), pairs.iterations, pairs.error), system)
        answers.append(
            Answer(d, system.material_of(0), outcome, learned=method == "nhcs", mode=True, query=queries.rows[0])
        )
    frequencies = np.sign(squares[order]) * np.sqrt(np.abs(squares[order])) / (2 * np.pi)
    growing = int((frequencies < 0).sum())
    own = [f"{growing} of these modes grow, as alpha is so negative: each is given as −√|λ| / 2π."] * bool(growing)
    own += ["These are the modes of the unloaded body: its large deflection plays no part."] * d.law.large
    warned, seconds = tuple(answer.warned(*own) for answer in answers), time.perf_counter() - started
    return Modes(problem, queries.rows[0], frequencies, method or method_of(d), seconds, warned)


def _by_rows(function: Callable[[Array], Array]) -> Rows:
    """From a function of arrays in lanes."""

    def apply(rows: Array) -> Array:
        result = np.empty(rows.shape)
        for chosen, lanes in in_lanes(rows.T):
            result[chosen.start : chosen.stop] = function(lanes).T[: len(chosen)]
        return result

    return apply


def _orthonormal(rows: Array, mass: Rows) -> Array:
    return np.linalg.solve(np.linalg.cholesky(rows @ mass(rows).T), rows) if len(rows) else rows


class _Kept(NamedTuple):
    coefficients: Array
    solver: LinearSolver


_kept: WeakKeyDictionary[Operator, _Kept] = WeakKeyDictionary()


def _preconditioner(body: LinearBody, shift: float, block: int) -> tuple[LinearSolver, float]:
    """The last query's, times a factor, if its matrix was nearly proportional to this one."""
    coefficients = np.append(body.system.coefficients, shift * body.mass.row_sums)[:, None]
    if kept := _kept.get(body.operator):
        (low,), (high,) = body.discretisation.ratios(coefficients, kept.coefficients)
        if high < NEAR * low:
            return kept.solver, float(2 / (low + high))
    workload = Workload(solves=TRIALS_PER_VECTOR * block, iterations=6, substitutions=0.8)
    solver = body.solver(shift, workload=workload, earlier=kept.solver if kept else None)
    if solver.multigrid:  # A trial solve shows its rate, and brings in a factorization if that is cheaper.
        weight = body.mass.on_components(np.ones((body.discretisation.unknowns, 1)))
        solver.approximate(weight, TRIAL_REDUCTION)
    _kept[body.operator] = _Kept(coefficients, solver)
    return solver, 1.0


def iterated(body: LinearBody, shift: float, rigid: Array, count: int, progress: bool = False) -> Pairs:
    """LOBPCG around a factorisation or a multigrid cycle."""
    d, free = body.discretisation, body.discretisation.free
    mass = _by_rows(lambda x: d.restraint.release(body.mass.on_components(x)))
    matrix = body.stiffness.plus(body.mass, shift) if shift else body.stiffness
    size = min(block_size(count), int(free.sum()) - len(rigid))
    start = d.restraint.impose(np.random.default_rng(0).uniform(-1, 1, (size, d.unknowns)).T).T

    def stiffness(x: Array) -> Array:
        bar.show(0, "iterating")
        return d.restraint.release(matrix.equations(np.zeros(x.shape), d.restraint).excess(x))

    def inverse(x: Array) -> Array:
        return factor * solver.approximate(x, roughly=True)

    run = partial(lowest, _by_rows(stiffness), mass, _by_rows(inverse), known=rigid, count=count)
    with LateProgress("Modes", progress) as bar:
        solver, factor = _preconditioner(body, shift, size)
        if size < free.sum() // 4:  # smooth vectors start nearer
            start = _by_rows(inverse)(mass(start - (start @ mass(rigid).T) @ rigid))
        try:
            return run(start=start, limit=PATIENCE)
        except ConvergenceError as stall:
            if solver.can_factorise:
                solver = body.solver(shift, direct=True, earlier=solver)
                factor = 1.0
            return run(start=stall.iterate, limit=MAX_ITERATIONS, spent=stall.iterations)
