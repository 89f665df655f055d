"""Natural frequencies and mode shapes: the lowest eigenpairs of K φ = λ M φ.

K is the stiffness matrix, M is the mass or capacity matrix, and a frequency is √λ / 2π. The
rigid-body modes of a free body are known beforehand, so only the others are solved for. Where K is
singular or indefinite, the eigensolver works with K + shift M, which is positive definite.

A *query* is one set of values for the problem's parameters. *Alpha*, or the *absorption*, is the α
of a scalar problem's term α u. A body *floats* if nothing restrains some rigid motion, or the level
of a scalar u.

Sets of vectors are stored as rows here, with the shape (vectors, dofs).
"""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from nhcs_fem.analysis.adaptive import refine_to_accuracy
from nhcs_fem.analysis.limits import estimate_solve_bytes
from nhcs_fem.analysis.static import (
    PreparedSolver,
    ResultHook,
    element_method_name,
    get_solver_at_case_order,
    no_post_processing,
)
from nhcs_fem.case.formulas.queries import Query
from nhcs_fem.case.problem import Problem
from nhcs_fem.discrete.constraints.null_space import free_rigid_motions
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.discrete.forms.residual_form import LinearResidualForm
from nhcs_fem.discrete.operator import Operator
from nhcs_fem.linalg.batches import split_into_batches
from nhcs_fem.linalg.costs import Workload
from nhcs_fem.linalg.eigen import (
    Eigenpairs,
    RowOperator,
    choose_subspace_size,
    find_lowest_eigenpairs,
)
from nhcs_fem.linalg.solver import LinearSolver
from nhcs_fem.results.modes import Modes
from nhcs_fem.results.postprocessor import PostProcessor
from nhcs_fem.results.solve_result import SolveResult
from nhcs_fem.utils.arrays import FloatArray
from nhcs_fem.utils.errors import ConvergenceError, InputError, check_whole_number
from nhcs_fem.utils.memory import require_memory
from nhcs_fem.utils.progress import DelayedProgressBar

MAX_MODE_COUNT = 200
# The limit on modes times degrees of freedom. Finding modes at this limit takes some 10 GB.
MAX_ENTRIES = 50_000_000
# LOBPCG keeps 18 float64 arrays of the size of its subspace, and makes a few more as it goes.
BYTES_PER_SUBSPACE_ENTRY = 8 * 22
# A free body's shift is this fraction of c² / L², where c is the slowest wave speed and L is the
# body's extent. That is below the first eigenvalue of all but slender bodies.
SHIFT_FRACTION = 1e-3
# The last query's preconditioner is reused if the matrix has changed nearly in proportion: the
# largest ratio of a new coefficient to its old value is below this factor times the smallest.
MAX_REUSE_SPREAD = 1.5
# The remaining constants are heuristics for speed, and do not affect the accuracy of the modes.
#
# A trial solve, which measures multigrid's rate, reduces its residual by this factor.
TRIAL_REDUCTION = 1e-3
# Each vector of the subspace costs about as much as this many trial solves.
TRIALS_PER_VECTOR = 2
# LOBPCG takes this many iterations before a factorisation replaces multigrid.
ITERATIONS_BEFORE_FACTORISING = 80
# After this many iterations, it gives up.
MAX_ITERATIONS = 400

# An eigensolver takes the form that has K and M, the shift, the rigid-body modes and a count. It
# returns the lowest `count` eigenpairs of K + shift M, apart from the rigid-body modes.
Eigensolver = Callable[[LinearResidualForm, float, FloatArray, int], Eigenpairs]


def modes(problem: Problem, parameters: Query | None = None, count: int = 6) -> Modes:
    """Find the lowest natural frequencies and their mode shapes, without any training.

    The elements have the problem's order, and the mesh is refined if it has an `accuracy`. Loads
    play no part, and Dirichlet values count as zero. The rigid-body modes of a free body come
    first, with frequencies of exactly zero.

    Parameters
    ----------
    problem
        A solid with a `density`, or a scalar problem with a `capacity`.
    parameters
        Values of the problem's parameters, by name. Those that are left out take their defaults.
    count
        The number of modes, from 1 to 200, including any rigid-body modes.

    Returns
    -------
    Modes
        The `frequencies` in cycles per unit of time, in ascending order, and their `shapes`.

    Raises
    ------
    InputError
        If an argument is not valid, if the problem has no mass, if the mesh has fewer modes than
        `count`, or if they would not fit in memory.
    ConvergenceError
        If the eigensolver does not converge.

    Examples
    --------
    A square drum with a wave speed of 2 has the frequencies √2, √5, √5 and so on:

    >>> import nhcs_fem as nhcs
    >>> import skfem
    >>> drum = nhcs.Poisson(
    ...     skfem.MeshTri().refined(3),
    ...     order=2,
    ...     domain={"conductivity": 4, "capacity": 1},
    ...     boundary={"all": {"value": 0}},
    ... )
    >>> nhcs.modes(drum, count=3).frequencies.round(2).tolist()
    [1.41, 2.24, 2.24]
    """
    return classical_modes(problem, parameters, count, progress=True)


def classical_modes(
    problem: Problem, query: Query | None, count: int, progress: bool = False
) -> Modes:
    """Find the modes as `modes` does, by default without a progress bar."""
    eigensolver = partial(lobpcg_eigensolver, progress=progress)

    def solve_on_mesh(refined_problem: Problem) -> Modes:
        operator = get_solver_at_case_order(refined_problem).operator
        return find_modes_with(eigensolver, refined_problem, operator, query, count)

    return refine_to_accuracy(problem, query, solve_on_mesh, progress)


def check_mode_count(discretisation: Discretisation, count: object) -> int:
    """Return `count` as a whole number, and refuse it if so many modes cannot be found."""
    case = discretisation.case
    case.require_mass("modes")
    count = check_whole_number(count, "The number of modes", 1, MAX_MODE_COUNT)
    dof_count = discretisation.dof_count
    free_count = discretisation.free_dofs.sum()
    if count > free_count:
        raise InputError(
            f"{case.message_prefix}this mesh has only {free_count} modes, not {count}. "
            "Ask for fewer, or refine it."
        )
    advice = "Ask for fewer, or use a coarser mesh."
    if count * dof_count > MAX_ENTRIES:
        raise InputError(
            f"{case.message_prefix}{count} modes of {dof_count:,} unknowns are past the limit of "
            f"{MAX_ENTRIES:,} numbers. {advice}"
        )
    solve_bytes = estimate_solve_bytes(case, discretisation.space.order)
    subspace_bytes = BYTES_PER_SUBSPACE_ENTRY * choose_subspace_size(count) * dof_count
    task = f"{case.message_prefix}Finding {count} modes of {dof_count:,} unknowns"
    require_memory(solve_bytes + subspace_bytes, task, advice)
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
    """Check a query, and find its lowest `count` modes with some operator and eigensolver.

    `method` becomes `Modes.method`, and by default names the order of the elements.
    `post_process` is applied to the result of each mode.
    """
    started = time.perf_counter()
    discretisation = operator.discretisation
    count = check_mode_count(discretisation, count)
    queries = discretisation.check_queries([query])
    form = LinearResidualForm(operator, queries)
    pairs = _lowest_eigenpairs(eigensolver, form, count)
    frequencies = np.sign(pairs.values) * np.sqrt(np.abs(pairs.values)) / (2 * np.pi)
    warnings = _mode_warnings(discretisation, frequencies)

    postprocessors = []
    for vector in pairs.vectors:
        result = SolveResult(
            values=_scale_to_unit_motion(vector, discretisation.dofs_per_node),
            reaction_forces=np.zeros(len(discretisation.fixed_dofs)),
            iterations=pairs.iterations,
            residual=pairs.error,
        )
        postprocessor = PostProcessor(
            discretisation,
            form.initial_data.material_of(column=0),
            post_process(result, form.initial_data),
            is_learned=method == "nhcs",
            is_mode_shape=True,
            query=queries.rows[0],
        )
        postprocessors.append(postprocessor.with_warnings(*warnings))

    method = method or element_method_name(discretisation)
    seconds = time.perf_counter() - started
    return Modes(problem, queries.rows[0], frequencies, method, seconds, tuple(postprocessors))


def _lowest_eigenpairs(
    eigensolver: Eigensolver, form: LinearResidualForm, count: int
) -> Eigenpairs:
    """Merge the rigid-body modes with the eigensolver's, in ascending order and unshifted."""
    discretisation = form.discretisation
    data = form.initial_data
    absorption = discretisation.law.absorption(data.material)[:, 0]
    cell_absorption = absorption[discretisation.material_index]
    transfer = data.transfer[:, 0]
    is_floating = bool(discretisation.support_check.describe_floating(cell_absorption, transfer))
    if is_floating:
        rigid_modes = _rigid_body_modes(form, cell_absorption, count)
    else:
        rigid_modes = np.empty((0, discretisation.dof_count))
    shift = _choose_shift(form, absorption, is_floating)

    # A negative alpha allows negative eigenvalues, so the rigid-body modes need not be the lowest.
    may_be_negative = (absorption < 0).any()
    wanted_count = count if may_be_negative else count - len(rigid_modes)
    wanted_count = min(wanted_count, int(discretisation.free_dofs.sum()) - len(rigid_modes))
    if wanted_count > 0:
        pairs = eigensolver(form, shift, rigid_modes, wanted_count)
    else:
        pairs = Eigenpairs(np.empty(0), rigid_modes[:0], iterations=0, error=0.0)

    eigenvalues = pairs.values - shift
    if not may_be_negative:
        eigenvalues = np.maximum(eigenvalues, 0)  # Round-off may put a hinge's zero below zero.
    eigenvalues = np.concatenate([np.zeros(len(rigid_modes)), eigenvalues])
    vectors = np.vstack([rigid_modes, pairs.vectors])
    lowest = np.argsort(eigenvalues, kind="stable")[:count]
    return Eigenpairs(eigenvalues[lowest], vectors[lowest], pairs.iterations, pairs.error)


def _rigid_body_modes(
    form: LinearResidualForm, cell_absorption: FloatArray, count: int
) -> FloatArray:
    """Find the rigid motions that the supports leave free, as rows that are orthonormal in M."""
    discretisation = form.discretisation
    transfer = form.initial_data.transfer[:, 0]
    restraining_rows = discretisation.support_check.restraining_rows(cell_absorption, transfer)
    motions = free_rigid_motions(discretisation.case, discretisation.space, restraining_rows, count)
    motions = discretisation.affine_constraints.impose(motions.T).T
    if len(motions) == 0:
        return motions
    apply_mass = _on_rows(form.mass.apply_to_components)
    gram_matrix = motions @ apply_mass(motions).T
    return np.linalg.solve(np.linalg.cholesky(gram_matrix), motions)


def _choose_shift(form: LinearResidualForm, absorption: FloatArray, is_floating: bool) -> float:
    """Choose a shift that makes K + shift M positive definite. It is zero if K is so already."""
    # This outweighs the most negative alpha, with a margin of 1%.
    shift = 1.01 * max(-absorption.min(), 0) / form.density.min()
    if shift or is_floating:
        discretisation = form.discretisation
        moduli = discretisation.law.diagonal_coefficients(form.initial_data.material)
        smallest_moduli = moduli[discretisation.material_index, :, 0].min(axis=1)
        squared_speeds = smallest_moduli / form.density.mean(axis=1)
        extent = np.ptp(discretisation.mesh.points, axis=0).max()
        shift += SHIFT_FRACTION * squared_speeds.min() / extent**2
    return float(shift)


def _scale_to_unit_motion(vector: FloatArray, dofs_per_node: int) -> FloatArray:
    """Scale a mode shape so that its largest motion is 1, and its largest entry is positive."""
    largest_motion = np.linalg.norm(vector.reshape(-1, dofs_per_node), axis=1).max()
    sign = np.sign(vector[np.abs(vector).argmax()])
    return np.asarray(vector / (largest_motion * sign))


def _mode_warnings(discretisation: Discretisation, frequencies: FloatArray) -> list[str]:
    warnings = []
    growing_count = np.count_nonzero(frequencies < 0)
    if growing_count:
        warnings.append(
            f"{growing_count} of these modes grow, as alpha is so negative: "
            "each is given as −√|λ| / 2π."
        )
    if discretisation.law.is_hyperelastic:
        warnings.append(
            "These are the modes of the unloaded body: its large deflection plays no part."
        )
    return warnings


def _on_rows(function: Callable[[FloatArray], FloatArray]) -> RowOperator:
    """Adapt a function of a batch of columns, (dofs, batch), to any number of rows."""

    def apply(rows: FloatArray) -> FloatArray:
        result = np.empty(rows.shape)
        for indices, batch in split_into_batches(rows.T):
            result[indices.start : indices.stop] = function(batch).T[: len(indices)]
        return result

    return apply


def lobpcg_eigensolver(
    form: LinearResidualForm,
    shift: float,
    rigid_modes: FloatArray,
    count: int,
    progress: bool = False,
) -> Eigenpairs:
    """Find eigenpairs by LOBPCG, preconditioned by a factorisation or by a multigrid cycle.

    This is an `Eigensolver`. If it stalls, it goes on with a factorisation, memory permitting.
    """
    discretisation = form.discretisation
    constraints = discretisation.affine_constraints
    free_count = int(discretisation.free_dofs.sum())
    matrix = form.stiffness.plus_mass(form.mass, shift) if shift else form.stiffness
    subspace_size = min(choose_subspace_size(count), free_count - len(rigid_modes))
    shape = (subspace_size, discretisation.dof_count)
    vectors: FloatArray = np.random.default_rng(0).uniform(-1, 1, shape)
    vectors = constraints.impose(vectors.T).T

    @_on_rows
    def apply_mass(x: FloatArray) -> FloatArray:
        return constraints.remove_reactions(form.mass.apply_to_components(x))

    @_on_rows
    def apply_stiffness(x: FloatArray) -> FloatArray:
        bar.update(0, "iterating")
        unloaded = matrix.equations(np.zeros(x.shape), constraints)
        return constraints.remove_reactions(unloaded.residual(x))

    @_on_rows
    def precondition(x: FloatArray) -> FloatArray:
        return scale * solver.solve_approximately(x, single_precision=True)

    iterate = partial(
        find_lowest_eigenpairs,
        apply_stiffness,
        apply_mass,
        precondition,
        known_vectors=rigid_modes,
        count=count,
    )
    with DelayedProgressBar("Modes", progress) as bar:
        solver, scale = _get_preconditioner(form, shift, subspace_size)
        is_small_subspace = subspace_size < free_count // 4
        if is_small_subspace:
            # One inverse iteration smooths the random vectors, which brings them nearer the modes.
            vectors = vectors - (vectors @ apply_mass(rigid_modes).T) @ rigid_modes
            vectors = precondition(apply_mass(vectors))
        try:
            return iterate(initial_vectors=vectors, max_iterations=ITERATIONS_BEFORE_FACTORISING)
        except ConvergenceError as stall:
            if solver.can_factorise:
                # `precondition` reads these two variables, and so uses the factorisation next.
                solver = form.make_solver(shift, always_factorise=True, earlier=solver)
                scale = 1.0
            return iterate(
                initial_vectors=stall.iterate,
                max_iterations=MAX_ITERATIONS,
                iterations_spent=stall.iterations,
            )


@dataclass
class _PreconditionerCache:
    """The solver that last preconditioned an operator's eigenproblem."""

    last: PreparedSolver | None = None


def _get_preconditioner(
    form: LinearResidualForm, shift: float, subspace_size: int
) -> tuple[LinearSolver, float]:
    """Return a solver and a scale, whose product approximates the inverse of K + shift M.

    The last query's solver is reused if its matrix was nearly proportional to this one.
    """
    cache = form.operator.setup.get("modes preconditioner", _PreconditionerCache)
    last = cache.last
    coefficients = np.append(form.initial_data.coefficients, shift * form.mass.row_sums)[:, None]
    if last is not None:
        (lower,), (upper,) = form.discretisation.spectral_bounds(coefficients, last.coefficients)
        if upper < MAX_REUSE_SPREAD * lower:
            return last.solver, float(2 / (lower + upper))

    workload = Workload(solves=TRIALS_PER_VECTOR * subspace_size, iterations=6, substitutions=0.8)
    solver = form.make_solver(shift, workload=workload, earlier=last.solver if last else None)
    if solver.multigrid:
        # A trial solve shows multigrid's rate, and brings in a factorisation if that is cheaper.
        trial_load = form.mass.apply_to_components(np.ones((form.discretisation.dof_count, 1)))
        solver.solve_approximately(trial_load, TRIAL_REDUCTION)
    cache.last = PreparedSolver(coefficients, solver)
    return solver, 1.0
