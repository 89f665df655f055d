"""Natural frequencies and their shapes."""

import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from nhcs_fem.analysis.limits import estimate_solve_bytes
from nhcs_fem.analysis.solve import refine_to_accuracy
from nhcs_fem.analysis.static import (
    ResultHook,
    element_method_name,
    get_solver_at_case_order,
    no_post_processing,
)
from nhcs_fem.case.formulas.parameters import Query
from nhcs_fem.case.problem import Problem
from nhcs_fem.discrete.constraints.null_space import free_rigid_motions
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.discrete.forms.residual_form import LinearResidualForm
from nhcs_fem.discrete.operator import Operator
from nhcs_fem.linalg.block_matrix import split_into_batches
from nhcs_fem.linalg.costs import Workload
from nhcs_fem.linalg.eigen import (
    Eigenpairs,
    RowOperator,
    choose_subspace_size,
    find_lowest_eigenpairs,
)
from nhcs_fem.linalg.solver import LinearSolver
from nhcs_fem.results.modes import Modes
from nhcs_fem.results.postprocessor import PostProcessor, SolveResult
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.errors import ConvergenceError, InputError, check_whole_number
from nhcs_fem.utils.memory import require_memory
from nhcs_fem.utils.progress import DelayedProgressBar

MAX_COUNT, MAX_ENTRIES = (
    200,
    50_000_000,
)  # modes; and their numbers in all, which then take some 10 GB to find
# A free body's matrix is shifted by this share of c² / L², which is below the first mode of all but slender bodies.
SHIFT = 1e-3
BYTES_PER_BLOCK_ENTRY = (
    8 * 22
)  # LOBPCG keeps 18 arrays of its block's size, and makes a few more as it goes.
NEAR = 1.5  # the spread of two materials' ratios within which one's inverse serves the other
# A trial solve reduces its residual by this much. Each vector of the block takes about as long as so many of those.
TRIAL_REDUCTION = 1e-3
TRIALS_PER_VECTOR = 2
PATIENCE, MAX_ITERATIONS = 80, 400  # before a factorisation takes over from multigrid; and in all

Eigensolver = Callable[
    [LinearResidualForm, float, Array, int], Eigenpairs
]  # given the shift, the rigid modes and the count


def modes(problem: Problem, parameters: Query | None = None, count: int = 6) -> Modes:
    """The lowest natural frequencies, untrained, at the problem's order. Loads play no part."""
    return classical_modes(problem, parameters, count, progress=True)


def classical_modes(
    problem: Problem, query: Query | None, count: int, progress: bool = False
) -> Modes:
    solver = partial(lobpcg_eigensolver, progress=progress)
    return refine_to_accuracy(
        problem,
        query,
        lambda own: find_modes_with(
            solver, own, get_solver_at_case_order(own).operator, query, count
        ),
        progress,
    )


def check_mode_count(discretisation: Discretisation, count: object) -> int:
    """Refuse what has no modes, or not so many."""
    discretisation.case.require_mass("modes")
    count, unknowns, free = (
        check_whole_number(count, "The number of modes", 1, MAX_COUNT),
        discretisation.dof_count,
        discretisation.free_dofs.sum(),
    )
    if count > free:
        raise InputError(
            f"{discretisation.case.message_prefix}this mesh has only {free} modes, not {count}. Ask for fewer, or refine it."
        )
    if count * unknowns > MAX_ENTRIES:
        raise InputError(
            f"{discretisation.case.message_prefix}{count} modes of {unknowns:,} unknowns are past the limit of {MAX_ENTRIES:,} numbers. "
            "Ask for fewer, or use a coarser mesh."
        )
    needed = (
        estimate_solve_bytes(discretisation.case, discretisation.space.order)
        + BYTES_PER_BLOCK_ENTRY * choose_subspace_size(count) * unknowns
    )
    task = f"{discretisation.case.message_prefix}Finding {count} modes of {unknowns:,} unknowns"
    require_memory(needed, task, "Ask for fewer, or use a coarser mesh.")
    return count


def find_modes_with(
    eigensolver: Eigensolver,
    problem: Problem,
    operator: Operator,
    query: Query | None,
    count: int,
    method: str = "",
    post_process: ResultHook = no_post_processing,
) -> Modes:
    """Check a query, find its rigid modes, and have the others solved for."""
    started, d = time.perf_counter(), operator.discretisation
    count, queries = check_mode_count(d, count), d.check_queries([query])
    body = LinearResidualForm(operator, queries)
    system, density = body.initial_data, body.density.mean(axis=1)
    absorption = d.law.absorption(system.material)[:, 0]
    grounds, rigid = (
        (absorption[d.material_index], system.transfer[:, 0]),
        np.empty((0, d.dof_count)),
    )
    if floats := d.support_check.describe_floating(*grounds):
        rigid = d.affine_constraints.impose(
            free_rigid_motions(d.case, d.space, d.support_check.restraining_rows(*grounds), count).T
        ).T
    rigid = _orthonormal(rigid, _by_rows(body.mass.apply_to_components))
    shift = 1.01 * max(-absorption.min(), 0) / body.density.min()
    if shift or floats:
        speeds = (
            d.law.diagonal_coefficients(system.material)[d.material_index, :, 0].min(axis=1)
            / density
        )
        shift += SHIFT * speeds.min() / np.ptp(d.mesh.points, axis=0).max() ** 2
    pairs = Eigenpairs(np.empty(0), rigid[:0], 0, 0.0)
    if (
        wanted := min(
            count - len(rigid) * (not (absorption < 0).any()), int(d.free_dofs.sum()) - len(rigid)
        )
    ) > 0:
        pairs = eigensolver(body, shift, rigid, wanted)
    squares = pairs.values - shift
    if not (absorption < 0).any():  # a hinge's is zero, but for rounding
        squares = np.maximum(squares, 0)
    squares, vectors = (
        np.concatenate([np.zeros(len(rigid)), squares]),
        np.vstack([rigid, pairs.vectors]),
    )
    order, answers = np.argsort(squares, kind="stable")[:count], []
    for vector in vectors[order]:
        largest = np.linalg.norm(vector.reshape(-1, d.dofs_per_node), axis=1).max() * np.sign(
            vector[np.abs(vector).argmax()]
        )
        outcome = post_process(
            SolveResult(
                vector / largest, np.zeros(len(d.fixed_dofs)), pairs.iterations, pairs.error
            ),
            system,
        )
        answers.append(
            PostProcessor(
                d,
                system.material_of(0),
                outcome,
                is_learned=method == "nhcs",
                is_mode_shape=True,
                query=queries.rows[0],
            )
        )
    frequencies = np.sign(squares[order]) * np.sqrt(np.abs(squares[order])) / (2 * np.pi)
    growing = int((frequencies < 0).sum())
    own = [
        f"{growing} of these modes grow, as alpha is so negative: each is given as −√|λ| / 2π."
    ] * bool(growing)
    own += [
        "These are the modes of the unloaded body: its large deflection plays no part."
    ] * d.law.is_hyperelastic
    warned, seconds = (
        tuple(answer.with_warnings(*own) for answer in answers),
        time.perf_counter() - started,
    )
    return Modes(
        problem, queries.rows[0], frequencies, method or element_method_name(d), seconds, warned
    )


def _by_rows(function: Callable[[Array], Array]) -> RowOperator:
    """From a function of arrays in lanes."""

    def apply(rows: Array) -> Array:
        result = np.empty(rows.shape)
        for chosen, lanes in split_into_batches(rows.T):
            result[chosen.start : chosen.stop] = function(lanes).T[: len(chosen)]
        return result

    return apply


def _orthonormal(rows: Array, mass: RowOperator) -> Array:
    return np.linalg.solve(np.linalg.cholesky(rows @ mass(rows).T), rows) if len(rows) else rows


class _Kept(NamedTuple):
    coefficients: Array
    solver: LinearSolver


_kept: WeakKeyDictionary[Operator, _Kept] = WeakKeyDictionary()


def _preconditioner(
    body: LinearResidualForm, shift: float, block: int
) -> tuple[LinearSolver, float]:
    """The last query's, times a factor, if its matrix was nearly proportional to this one."""
    coefficients = np.append(body.initial_data.coefficients, shift * body.mass.row_sums)[:, None]
    if kept := _kept.get(body.operator):
        (low,), (high,) = body.discretisation.spectral_bounds(coefficients, kept.coefficients)
        if high < NEAR * low:
            return kept.solver, float(2 / (low + high))
    workload = Workload(solves=TRIALS_PER_VECTOR * block, iterations=6, substitutions=0.8)
    solver = body.make_solver(shift, workload=workload, earlier=kept.solver if kept else None)
    if (
        solver.multigrid
    ):  # A trial solve shows its rate, and brings in a factorization if that is cheaper.
        weight = body.mass.apply_to_components(np.ones((body.discretisation.dof_count, 1)))
        solver.solve_approximately(weight, TRIAL_REDUCTION)
    _kept[body.operator] = _Kept(coefficients, solver)
    return solver, 1.0


def lobpcg_eigensolver(
    body: LinearResidualForm, shift: float, rigid: Array, count: int, progress: bool = False
) -> Eigenpairs:
    """LOBPCG around a factorisation or a multigrid cycle."""
    d, free = body.discretisation, body.discretisation.free_dofs
    mass = _by_rows(
        lambda x: d.affine_constraints.remove_reactions(body.mass.apply_to_components(x))
    )
    matrix = body.stiffness.plus_mass(body.mass, shift) if shift else body.stiffness
    size = min(choose_subspace_size(count), int(free.sum()) - len(rigid))
    start = d.affine_constraints.impose(
        np.random.default_rng(0).uniform(-1, 1, (size, d.dof_count)).T
    ).T

    def stiffness(x: Array) -> Array:
        bar.update(0, "iterating")
        return d.affine_constraints.remove_reactions(
            matrix.equations(np.zeros(x.shape), d.affine_constraints).residual(x)
        )

    def inverse(x: Array) -> Array:
        return factor * solver.solve_approximately(x, single_precision=True)

    run = partial(
        find_lowest_eigenpairs,
        _by_rows(stiffness),
        mass,
        _by_rows(inverse),
        known_vectors=rigid,
        count=count,
    )
    with DelayedProgressBar("Modes", progress) as bar:
        solver, factor = _preconditioner(body, shift, size)
        if size < free.sum() // 4:  # smooth vectors start nearer
            start = _by_rows(inverse)(mass(start - (start @ mass(rigid).T) @ rigid))
        try:
            return run(initial_vectors=start, max_iterations=PATIENCE)
        except ConvergenceError as stall:
            if solver.can_factorise:
                solver = body.make_solver(shift, always_factorise=True, earlier=solver)
                factor = 1.0
            return run(
                initial_vectors=stall.iterate,
                max_iterations=MAX_ITERATIONS,
                iterations_spent=stall.iterations,
            )
