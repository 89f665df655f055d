"""What does one query cost, with a trained model and without?

Run it on an idle machine with `python -m benchmarks.queries`. It makes four tables:

- `plate-query`: a model of the plate, against finite elements that are prepared for its family;
- `trained-sweeps`: the time and the memory of `nhcs sweep` with that model;
- `untrained-sweeps`: what a reduced basis saves in a sweep on a large mesh;
- `composite`: a model of a checkerboard that is finer than its mesh, against homogenised materials.

A *family* is a problem whose parameters have ranges, and a *query* is one set of their values. A
*sweep* solves many queries. The *ground truth* is the accurate solution against which errors are
measured. P1 and P2 are linear and quadratic elements.
"""

import os
import runpy
import shutil
import subprocess
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import chdir
from functools import partial
from pathlib import Path
from typing import NamedTuple, TypeAlias, TypedDict

import numpy as np
import skfem
from skfem.helpers import ddot, sym_grad, trace

import nhcs_fem as nhcs
from benchmarks import families
from benchmarks import large_meshes as large
from benchmarks.harness import (
    ROOT,
    BenchmarkRun,
    call_in_new_process,
    format_duration,
    format_error,
    format_ratio,
    start_benchmark,
    time_calls,
)
from benchmarks.peers import PEERS, Peer
from benchmarks.tolerances import QuerySolver, query_tolerance, rival_solver
from nhcs_fem.analysis.reduced_basis import ReducedBasis
from nhcs_fem.analysis.reference.linear_solver import ReferenceSolver
from nhcs_fem.analysis.static import StaticSolver, get_static_solver
from nhcs_fem.case.formulas.queries import Query
from nhcs_fem.discrete.problem_data import ProblemData
from nhcs_fem.learning.data.samples import Samples, Targets, make_samples
from nhcs_fem.results.solve_result import SolveResult
from nhcs_fem.utils.arrays import FloatArray, SparseMatrix

PLATE_CASE = ROOT / "examples" / "plate_with_hole.toml"
PLATE_MODEL_FILE = "plate.safetensors"
DIRECT_SOLVERS = [name for name in ("CHOLMOD", "SuperLU") if name in PEERS]
MODEL = "NHCS"

# A prepared solver takes one of these numbers of conjugate gradient steps. It takes the smallest
# whose error is within `ALLOWED_ERROR_FACTOR` of the error with the largest.
CG_STEP_COUNTS = (2, 3, 4, 8)
ALLOWED_ERROR_FACTOR = 1.2
ROUND_OFF = 1e-20  # A relative MSE below this is that of the ground truth itself.

# A batch solver takes some queries, and returns their values (dofs, queries) at the vertices.
BatchSolver: TypeAlias = Callable[[Sequence[Query]], FloatArray]


class Elements(NamedTuple):
    """A scikit-fem element, and the number of times that the mesh is refined uniformly for it."""

    element_class: type[skfem.Element]
    refinements: int


ELEMENTS = {
    "P2, same mesh": Elements(skfem.ElementTriP2, refinements=0),
    "P1, refined twice": Elements(skfem.ElementTriP1, refinements=2),
    "P2, refined once": Elements(skfem.ElementTriP2, refinements=1),
}


def _evaluate_query(solver: StaticSolver, query: Query) -> ProblemData:
    discretisation = solver.discretisation
    return discretisation.evaluate_data(discretisation.check_queries([query]))


# One query of the plate


class MethodResult(TypedDict):
    """One method's median relative MSE, and its seconds for a query: alone, and in a batch."""

    error: float
    single: float
    batch: float


class PlateResults(TypedDict):
    """The results of each method, and the seconds that the model took to train."""

    rows: dict[str, MethodResult]
    training: float


def prepare_plate_solver(
    mesh: nhcs.Mesh, elements: Elements, direct_solver: str, steps: int
) -> BatchSolver:
    """Prepare scikit-fem for the plate's family, with all the work that the queries can share.

    The plate has only Dirichlet conditions, so Young's modulus cancels, and the solution is
    proportional to the lift. In plane stress, the stiffness matrix over 2μ is

        K = K_shear + c K_bulk,    c = λ / 2μ = ν / (1 − ν).

    Both matrices are assembled once, and K is factorised once, at ν = 0.25. A query takes a fixed
    number of `steps` of conjugate gradients (CG), with that factorisation as the preconditioner.
    """
    coarse_mesh = skfem.MeshTri(mesh.coordinates.T.copy(), mesh.cells.T.copy())
    element = skfem.ElementVector(elements.element_class())
    basis = skfem.Basis(coarse_mesh.refined(elements.refinements), element)
    # scikit-fem calls the second component, along y, "u^2".
    lifted_dofs = basis.get_dofs(lambda x: x[1] > 1 - 1e-9).all("u^2")
    clamped_dofs = basis.get_dofs(lambda x: x[1] < 1e-9).all()
    free_dofs = basis.complement_dofs(lifted_dofs, clamped_dofs)

    def assemble(form: skfem.BilinearForm) -> tuple[SparseMatrix, FloatArray]:
        """Return a form's matrix on the free unknowns, and the load (free, 1) of a unit lift."""
        free_rows = form.assemble(basis)[free_dofs]
        return free_rows[:, free_dofs], -np.asarray(free_rows[:, lifted_dofs].sum(axis=1))

    shear_matrix, shear_load = assemble(
        skfem.BilinearForm(lambda u, v, _: ddot(sym_grad(u), sym_grad(v)))
    )
    bulk_matrix, bulk_load = assemble(
        skfem.BilinearForm(lambda u, v, _: trace(sym_grad(u)) * trace(sym_grad(v)))
    )
    preconditioner = PEERS[direct_solver]()
    # At ν = 0.25, c is 1/3.
    preconditioner.set_up((shear_matrix + bulk_matrix / 3).tocsr())
    # The basis numbers the degrees of freedom at the coarse mesh's vertices first.
    vertex_dof_count = 2 * len(mesh.points)
    is_at_vertex = free_dofs < vertex_dof_count

    def solve(queries: Sequence[Query]) -> FloatArray:
        nu = np.array([query["nu"] for query in queries])
        lift = np.array([query["lift"] for query in queries])
        c = nu / (1 - nu)
        x = _conjugate_gradients(
            apply_matrix=lambda p: shear_matrix @ p + c * (bulk_matrix @ p),
            load=shear_load + c * bulk_load,
            preconditioner=preconditioner,
            steps=steps,
        )
        u = np.zeros((vertex_dof_count, len(queries)))
        u[free_dofs[is_at_vertex]] = x[is_at_vertex]
        u[lifted_dofs[lifted_dofs < vertex_dof_count]] = 1
        return u * lift

    return solve


def _conjugate_gradients(
    apply_matrix: Callable[[FloatArray], FloatArray],
    load: FloatArray,
    preconditioner: Peer,
    steps: int,
) -> FloatArray:
    """Take some steps of preconditioned CG from zero, for each column of `load` (dofs, queries)."""
    residual = load
    x = direction = np.zeros(())  # A scalar zero broadcasts, and saves making two arrays.
    last_rho = np.ones(())
    for _ in range(steps):
        preconditioned = preconditioner.solve(residual)
        rho = np.einsum("ij,ij->j", residual, preconditioned)
        direction = preconditioned + rho / last_rho * direction
        product = apply_matrix(direction)
        step_length = rho / np.einsum("ij,ij->j", direction, product)
        x = x + step_length * direction
        residual = residual - step_length * product
        last_rho = rho
    return x


def _stack_values(solutions: Iterable[nhcs.Solution | SolveResult]) -> FloatArray:
    """Return the solutions' values as the columns of an array (dofs, queries)."""
    return np.array([solution.values.ravel() for solution in solutions]).T


def _median_error(truth: Samples, values: FloatArray) -> float:
    return float(np.median(truth.relative_errors(values)))


def _measure_method(solve: BatchSolver, truth: Samples) -> MethodResult:
    """Solve the ground truth's queries all at once, and then one at a time."""
    queries = truth.queries
    batch_seconds, values = time_calls(lambda: solve(queries), repeats=5)
    single_seconds, _ = time_calls(lambda: [solve([query]) for query in queries], repeats=3)
    return MethodResult(
        error=_median_error(truth, values),
        single=single_seconds / len(queries),
        batch=batch_seconds / len(queries),
    )


def _count_needed_steps(mesh: nhcs.Mesh, elements: Elements, truth: Samples) -> int:
    """Return the fewest CG steps with which some elements nearly reach their own accuracy."""
    errors = {}
    for steps in CG_STEP_COUNTS:
        solve = prepare_plate_solver(mesh, elements, DIRECT_SOLVERS[0], steps)
        errors[steps] = _median_error(truth, solve(truth.queries))
    allowed_error = ALLOWED_ERROR_FACTOR * errors[max(CG_STEP_COUNTS)]
    return min(steps for steps in CG_STEP_COUNTS if errors[steps] <= allowed_error)


def _measure_prepared_elements(
    mesh: nhcs.Mesh, elements: Elements, steps: int, truth: Samples
) -> MethodResult:
    """Measure a prepared solver with each direct solver, and take the least error and times."""
    runs = [
        _measure_method(prepare_plate_solver(mesh, elements, direct_solver, steps), truth)
        for direct_solver in DIRECT_SOLVERS
    ]
    return MethodResult(
        error=min(run["error"] for run in runs),
        single=min(run["single"] for run in runs),
        batch=min(run["batch"] for run in runs),
    )


def measure_plate(bench: BenchmarkRun) -> PlateResults:
    """Train and save a model of the plate, and compare it with finite elements on new queries."""
    problem = nhcs.load_case(PLATE_CASE)
    if bench.is_quick:
        model = nhcs.train(problem, progress=False, minutes=0.01, truth=0)
    else:
        model = nhcs.train(problem, progress=False)
    model.save(bench.folder / PLATE_MODEL_FILE)
    queries = problem.sample(8 if bench.is_quick else 64, seed=2026)
    truth = families.ground_truth_samples(problem, queries, truth=0 if bench.is_quick else 3)

    static_solver = get_static_solver(problem)
    reduced_basis = ReducedBasis(static_solver, query_tolerance(model))
    solve_untrained = rival_solver(problem, model)

    def solve_by_reduced_basis(query: Query) -> SolveResult:
        return reduced_basis.solve(_evaluate_query(static_solver, query))

    solvers: dict[str, BatchSolver] = {
        MODEL: lambda batch: _stack_values(model.solve_many(batch)),
        "P1, same mesh, `nhcs.solve`": lambda batch: _stack_values(map(solve_untrained, batch)),
        "P1, same mesh, reduced basis": lambda batch: _stack_values(
            map(solve_by_reduced_basis, batch)
        ),
    }
    rows = {method: _measure_method(solve, truth) for method, solve in solvers.items()}
    for name in ["P2, same mesh"] if bench.is_quick else list(ELEMENTS):
        steps = _count_needed_steps(problem.mesh, ELEMENTS[name], truth)
        rows[f"{name}, {steps} CG steps"] = _measure_prepared_elements(
            problem.mesh, ELEMENTS[name], steps, truth
        )
    return PlateResults(rows=rows, training=model.report.seconds)


def _write_plate_table(bench: BenchmarkRun, results: PlateResults) -> None:
    model = results["rows"][MODEL]
    rows = []
    for method, run in results["rows"].items():
        label = method
        if method == MODEL:
            label += f", trained in {format_duration(results['training'])}"
        queries_to_repay = ""
        if "CG" in method:
            queries_to_repay = f"{results['training'] / (run['single'] - model['single']):,.0f}"
        single = (
            f"{format_duration(run['single'])} ({format_ratio(run['single'] / model['single'])})"
        )
        batch = f"{format_duration(run['batch'])} ({format_ratio(run['batch'] / model['batch'])})"
        rows.append([label, format_error(run["error"]), single, batch, queries_to_repay])
    header = [
        "method",
        "relative MSE",
        "one query",
        "a query in a batch",
        "single queries that repay training",
    ]
    bench.write_table("plate-query", header, rows)


# Sweeps with the plate's model


class CommandCost(NamedTuple):
    """The wall time of a command, and the peak memory of its largest process."""

    seconds: float
    gigabytes: float


def _clear_sweep_folder(bench: BenchmarkRun) -> Path:
    """Return the folder for a sweep's results, and delete any that the sweep would resume from."""
    folder = bench.folder / "sweep"
    shutil.rmtree(folder, ignore_errors=True)
    return folder


def _run_sweep_command(bench: BenchmarkRun, query_count: int, workers: int) -> CommandCost:
    """Run `nhcs sweep` with the plate's model.

    A child process inherits its parent's peak memory, so call this from a small process.
    """
    command = [sys.executable, "-m", "nhcs_fem", "sweep", str(PLATE_CASE)]
    command += ["--model", str(bench.folder / PLATE_MODEL_FILE)]
    command += ["--samples", str(query_count), "--workers", str(workers)]
    command += ["-o", str(_clear_sweep_folder(bench))]

    def run() -> float:
        process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            raise RuntimeError(f"{command} failed")
        return usage.ru_maxrss * 1024 / 1e9  # Linux gives it in KiB.

    seconds, gigabytes = time_calls(run)
    return CommandCost(seconds, gigabytes)


def measure_trained_sweeps(bench: BenchmarkRun) -> dict[str, CommandCost]:
    """Measure sweeps of several sizes. Each key is "queries, workers"."""
    sizes = [(20, 1)] if bench.is_quick else [(10_000, 1), (10_000, 2), (40_000, 1)]
    return {
        f"{query_count:,}, {workers}": call_in_new_process(
            _run_sweep_command, bench, query_count, workers
        )
        for query_count, workers in sizes
    }


def _write_trained_sweeps_table(bench: BenchmarkRun, costs: Mapping[str, CommandCost]) -> None:
    rows = [
        [*size.split(", "), format_duration(seconds), f"{gigabytes:.2f} GB"]
        for size, (seconds, gigabytes) in costs.items()
    ]
    header = ["queries", "workers", "wall time", "peak memory of a process"]
    bench.write_table("trained-sweeps", header, rows)


# Sweeps without a model


class SweepComparison(NamedTuple):
    """The time of a query in a sweep with a reduced basis, and by a rival method."""

    query_count: int
    seconds: float
    rival: str
    rival_seconds: float
    worst_residual: float


def _time_refactorisation(solver: StaticSolver, queries: Sequence[Query]) -> float:
    """Return the least time in which a direct solver refactorises a query's matrix and solves.

    The assembly is not timed. Nor is the first query, which includes the symbolic analysis.
    """
    direct_solver = PEERS[DIRECT_SOLVERS[0]]()
    free_dofs = solver.discretisation.free_dofs

    def time_query(query: Query, factorise: Callable[[SparseMatrix], None]) -> float:
        data = _evaluate_query(solver, query)
        stiffness = solver.operator.tangent(data.material[..., 0], data.transfer[:, 0])
        matrix = stiffness.blocks.to_csr()[free_dofs][:, free_dofs].sorted_indices()

        def factorise_and_solve() -> FloatArray:
            factorise(matrix)
            return direct_solver.solve(np.ones(matrix.shape[0]))

        seconds, _ = time_calls(factorise_and_solve)
        return seconds

    time_query(queries[0], direct_solver.set_up)
    return min(time_query(query, direct_solver.refresh) for query in queries[1:])


def _sweep_plate(bench: BenchmarkRun, dof_count: int, query_count: int) -> SweepComparison:
    """Sweep the plate, whose solutions span few dimensions, against a direct solver."""
    problem = families.plate(large.mesh_file(bench, dimension=2, vertices=dof_count // 2))
    sweep = nhcs.run_sweep(problem, _clear_sweep_folder(bench), samples=query_count, progress=False)
    residuals = np.genfromtxt(sweep.results, delimiter=",", names=True)["residual"]
    return SweepComparison(
        query_count=query_count,
        seconds=sweep.seconds / query_count,
        rival=f"{DIRECT_SOLVERS[0]} refactoring",
        rival_seconds=_time_refactorisation(get_static_solver(problem), problem.sample(4)),
        worst_residual=residuals.max(),
    )


def _sweep_random_conductivity(
    bench: BenchmarkRun, dof_count: int, query_count: int
) -> SweepComparison:
    """Sweep a random field, where a reduced basis cannot help, with the basis and without."""
    mesh_path = large.mesh_file(bench, dimension=2, vertices=dof_count)
    problem = families.random_field(mesh_path, length=0.1, conductivity="exp(g)", source=1)
    solver = get_static_solver(problem)
    reduced_basis = ReducedBasis(solver)
    residuals = []

    def time_query(solve: Callable[[ProblemData], SolveResult], query: Query) -> float:
        # A rough solve with another material keeps each method from inheriting the other's set-up.
        solver.solve(_evaluate_query(solver, {}), tolerance=0.5)
        seconds, result = time_calls(lambda: solve(_evaluate_query(solver, query)))
        residuals.append(result.residual)
        return seconds

    # The two take turns, so that a change in the machine's speed falls on both alike.
    seconds_with_basis = 0.0
    seconds_without_basis = 0.0
    for query in problem.sample(query_count):
        seconds_with_basis += time_query(reduced_basis.solve, query)
        seconds_without_basis += time_query(solver.solve, query)
    return SweepComparison(
        query_count=query_count,
        seconds=seconds_with_basis / query_count,
        rival="ours without the basis",
        rival_seconds=seconds_without_basis / query_count,
        worst_residual=max(residuals),
    )


def measure_untrained_sweeps(bench: BenchmarkRun) -> dict[str, SweepComparison]:
    """Measure the best case for a reduced basis, and the worst."""
    dof_count = 6_000 if bench.is_quick else 250_000
    query_count = 12 if bench.is_quick else 1000
    return {
        "plate": _sweep_plate(bench, dof_count, query_count),
        "conductivity exp(g)": _sweep_random_conductivity(bench, dof_count, query_count // 12),
    }


def _write_untrained_sweeps_table(
    bench: BenchmarkRun, sweeps: Mapping[str, SweepComparison]
) -> None:
    rows = []
    for family, saved_fields in sweeps.items():
        sweep = SweepComparison(*saved_fields)
        rows.append(
            [
                family,
                f"{sweep.query_count:,}",
                format_duration(sweep.seconds),
                f"{format_duration(sweep.rival_seconds)}, {sweep.rival}",
                f"**{sweep.rival_seconds / sweep.seconds:.3g}x**",
                format_error(sweep.worst_residual),
            ]
        )
    header = ["family", "queries", "a query", "against", "quicker by", "worst residual"]
    bench.write_table("untrained-sweeps", header, rows)


# A composite


def measure_composite(bench: BenchmarkRun) -> dict[str, list[float]]:
    """Run examples/composite.py, whose conductivities are 1 and 10, and compare its model.

    Return each method's median relative MSE and its seconds for a query. The entry "training" holds
    only the seconds that the model took to train.
    """
    with chdir(bench.folder):
        example = runpy.run_path(str(ROOT / "examples" / "composite.py"))
    problem = example["problem"]
    model = example["model"]
    discretisation = get_static_solver(problem).discretisation
    queries = problem.sample(32, seed=2026)
    reference = ReferenceSolver(discretisation, refine=4)  # It resolves the checkerboard.
    true_values = np.column_stack([reference.solve(query).values for query in queries])
    truth = make_samples(discretisation, queries, Targets(true_values))

    def homogeneous_solver(conductivity: float) -> QuerySolver:
        homogeneous = families.random_field(problem.mesh, length=0.2, conductivity=conductivity)
        return rival_solver(homogeneous, model)

    solvers: dict[str, Callable[[Query], nhcs.Solution | SolveResult]] = {
        "P1, the material at each centroid": rival_solver(problem, model),
        "P1, arithmetic mean": homogeneous_solver(5.5),
        "P1, geometric mean (the exact homogenised value)": homogeneous_solver(10**0.5),
        MODEL: model.solve,
        "the resolving solve, its factor kept": reference.solve,
    }
    timed_query = {"g": "1 + x"}  # Drawing a random field would take much of the time.
    results = {}
    for method, solve in solvers.items():
        values = np.column_stack([solve(query).values for query in queries])
        seconds, _ = time_calls(partial(solve, timed_query), repeats=20)
        results[method] = [_median_error(truth, values), seconds]
    results["training"] = [model.report.seconds]
    return results


def _write_composite_table(bench: BenchmarkRun, results: dict[str, list[float]]) -> None:
    (training_seconds,) = results.pop("training")
    rows = []
    for method, (median_error, seconds) in results.items():
        label = method
        if method == MODEL:
            label += f", trained in {format_duration(training_seconds)}"
        error_entry = format_error(median_error) if median_error > ROUND_OFF else "the truth"
        rows.append([label, error_entry, format_duration(seconds)])
    bench.write_table("composite", ["method", "relative MSE", "a query"], rows)


def main() -> None:
    """Take the measurements that are not yet saved, and write the table of each that is."""
    bench = start_benchmark("queries", __doc__)
    plate = bench.measure_once("plate", partial(measure_plate, bench))
    if plate:
        _write_plate_table(bench, plate)
    trained_sweeps = bench.measure_once("trained-sweeps", partial(measure_trained_sweeps, bench))
    if trained_sweeps:
        _write_trained_sweeps_table(bench, trained_sweeps)
    untrained_sweeps = bench.measure_once(
        "untrained-sweeps", partial(measure_untrained_sweeps, bench)
    )
    if untrained_sweeps:
        _write_untrained_sweeps_table(bench, untrained_sweeps)
    if bench.is_quick:
        return
    composite = bench.measure_once("composite", partial(measure_composite, bench))
    if composite:
        _write_composite_table(bench, composite)


if __name__ == "__main__":
    main()
