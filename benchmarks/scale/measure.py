"""The measurements of the scaling benchmark. Times are in seconds, and memory is in GB.

Each measurement of a problem runs in a process of its own, so that no other solver's threads or
memory disturb it. `kind` is always a key of `benchmarks.large_meshes.PROBLEM_KINDS`.
"""

import pickle
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, NotRequired, TypeAlias, TypedDict

import meshio
import numpy as np
import skfem
from scipy import sparse
from skfem.models.elasticity import lame_parameters, linear_elasticity
from skfem.models.poisson import laplace
from threadpoolctl import threadpool_limits

import nhcs_fem as nhcs
from benchmarks import large_meshes as large
from benchmarks.harness import peak_memory, time_calls
from benchmarks.peers import MULTIGRID_PEERS, PEERS, TOLERANCE, Peer
from nhcs_fem.analysis.static import get_static_solver
from nhcs_fem.case.problem import Problem
from nhcs_fem.dec.complex import SimplicialComplex
from nhcs_fem.linalg.multigrid.hierarchy import Multigrid
from nhcs_fem.utils.arrays import FloatArray, IndexArray
from nhcs_fem.utils.compiled import kernel, limit_threads, run_threaded

OUR_SOLVER = "nhcs-fem"
OUR_SOLVER_ON_ONE_THREAD = "nhcs-fem on one thread"
# This many right-hand sides are solved at once.
RIGHT_HAND_SIDE_COUNT = 16
# This value of the parameter turns the uniform material into one that varies in space.
CHANGED_MATERIAL = {"wave": 2}
BYTES_PER_GB = 1e9

# All results for one problem of one size. Each solver's name has its `SolverResult`. The other keys
# are "whole", and at the compared size "assembly" and "adjoint".
SizeResult: TypeAlias = dict[str, Any]

SolverResult = TypedDict(
    "SolverResult",
    {
        "set-up": float,
        "solve": float,
        "memory": float,  # The first set-up and solve add this much.
        "iterations": int,  # A direct solver has none.
        "bandwidth": NotRequired[list[float]],  # Only our solver has these rates, in GB/s.
        "many": NotRequired[float],  # This is the time for each of many right-hand sides.
        "again": NotRequired[float],  # This is the time to set up and solve for a new material.
    },
)


class WholeSolveResult(TypedDict):
    """The cost of `nhcs.solve`, from a mesh in memory to the solution."""

    unknowns: int
    seconds: float
    again: float  # This is the time of a further solve with a new material.
    peak: float  # This is the peak memory of the whole process.
    memory: float  # The solve adds this much.
    iterations: int


class ReadingResult(TypedDict):
    """The time and the peak memory that it takes to read a mesh, and the mesh's size."""

    seconds: float
    cells: int
    peak: float


class StoredSystems(NamedTuple):
    """The equations on the free degrees of freedom, which every solver is given."""

    points: FloatArray
    cells: IndexArray
    free_dofs: IndexArray
    matrix: sparse.csr_array
    changed_matrix: sparse.csr_array  # This is the matrix for `CHANGED_MATERIAL`.
    load: FloatArray


def measure_whole_solve(
    kind: str, mesh_path: Path, systems_path: Path, repeats: int
) -> WholeSolveResult:
    """Time `nhcs.solve`, and then store the problem's equations for the linear solvers."""
    _load_kernels(kind)
    mesh = nhcs.read_mesh(mesh_path)
    copy_mesh = large.prepare_fresh_copies(mesh)
    memory_before = peak_memory(reset=True)
    seconds, solution = time_calls(
        lambda: nhcs.solve(large.pose_problem(kind, copy_mesh())), repeats
    )
    peak_gigabytes = peak_memory()

    problem = large.pose_problem(kind, mesh, varying=True)
    nhcs.solve(problem)
    # Each of these materials differs from the one before it.
    new_material_seconds = min(
        _seconds(partial(nhcs.solve, problem, {"wave": wave})) for wave in (2, -2, 2)
    )
    systems_path.write_bytes(pickle.dumps(_assemble_systems(problem, mesh)))
    return WholeSolveResult(
        unknowns=get_static_solver(problem).discretisation.dof_count,
        seconds=seconds,
        again=new_material_seconds,
        peak=peak_gigabytes,
        memory=peak_gigabytes - memory_before,
        iterations=solution.iterations,
    )


def _seconds(function: Callable[[], object], repeats: int = 1) -> float:
    """Return the least time of some calls, and discard their results."""
    seconds, _ = time_calls(function, repeats)
    return seconds


def _load_kernels(kind: str) -> None:
    """Solve a small problem, so that no timing includes loading the compiled kernels."""
    dimension, _ = large.PROBLEM_KINDS[kind]
    mesh = skfem.MeshTri().refined(7) if dimension == 2 else skfem.MeshTet().refined(4)
    nhcs.solve(large.pose_problem(kind, mesh))


def _assemble_systems(problem: Problem, mesh: nhcs.Mesh) -> StoredSystems:
    """Assemble the matrices of both materials, with sorted 32-bit indices, and the load."""
    solver = get_static_solver(problem)
    discretisation = solver.discretisation
    matrices = []
    for query in ({}, CHANGED_MATERIAL):
        data = discretisation.evaluate_data(discretisation.check_queries([query]))
        # The last axis of the data runs over sets of parameter values, and there is only one.
        matrix = solver.operator.tangent(data.material[..., 0], data.transfer[:, 0]).blocks.to_csr()
        matrix = discretisation.affine_constraints.condense_matrix(matrix).sorted_indices()
        matrix.indices = matrix.indices.astype(np.int32)
        matrix.indptr = matrix.indptr.astype(np.int32)
        matrices.append(matrix)
    return StoredSystems(
        points=mesh.coordinates,
        cells=mesh.cells,
        free_dofs=np.flatnonzero(discretisation.free_dofs),
        matrix=matrices[0],
        changed_matrix=matrices[1],
        load=data.body_load[discretisation.free_dofs, 0],
    )


def _make_skfem_basis(
    kind: str, points: FloatArray, cells: IndexArray, **options: object
) -> skfem.Basis:
    """Build scikit-fem's mesh and its linear basis, to which the options are passed."""
    mesh_type = skfem.MeshTri if cells.shape[1] == 3 else skfem.MeshTet
    mesh = mesh_type(points.T.copy(), cells.T.copy())
    element = mesh.elem()
    if not kind.startswith("poisson"):
        element = skfem.ElementVector(element)
    return skfem.Basis(mesh, element, **options)


def measure_skfem_assembly(kind: str, mesh_path: Path, repeats: int) -> dict[str, float]:
    """Time scikit-fem, from the mesh's arrays to the equations on the free degrees of freedom.

    The keys "default" and "one point" name the quadrature rule. With " again" after them, the time
    leaves out building the mesh and the basis.
    """
    mesh = nhcs.read_mesh(mesh_path)
    dimension, dofs_per_node = large.PROBLEM_KINDS[kind]
    is_scalar = dofs_per_node == 1
    if is_scalar:
        stiffness_form = laplace
        load_form = skfem.LinearForm(lambda v, _: v)
    else:
        stiffness_form = linear_elasticity(*lame_parameters(1, large.POISSON_RATIO))
        load_form = skfem.LinearForm(lambda v, _: sum(v))
    fixed_dofs = np.flatnonzero(np.repeat(mesh.points[:, 1] < 1e-9, dofs_per_node))

    def assemble(basis: skfem.Basis) -> object:
        stiffness = stiffness_form.assemble(basis)
        return skfem.condense(stiffness, load_form.assemble(basis), D=fixed_dofs)

    centroid = np.full((dimension, 1), 1 / (dimension + 1))
    reference_volume = 1 / 2 if dimension == 2 else 1 / 6
    one_point_rule = (centroid, np.array([reference_volume]))
    result = {}
    for rule, options in {"default": {}, "one point": {"quadrature": one_point_rule}}.items():
        make_basis = partial(_make_skfem_basis, kind, mesh.coordinates, mesh.cells, **options)
        basis_seconds, basis = time_calls(make_basis, repeats)
        assembly_seconds = _seconds(partial(assemble, basis), repeats)
        result[f"{rule} again"] = assembly_seconds
        result[rule] = basis_seconds + assembly_seconds
    return result


def measure_linear_solver(
    kind: str, name: str, systems_path: Path, repeats: int, is_compared: bool
) -> SolverResult:
    """Time one solver on the stored equations.

    If `is_compared`, it is also timed on many right-hand sides and on a new material.
    """
    systems = pickle.loads(systems_path.read_bytes())  # noqa: S301 (this benchmark wrote the file)
    # A solver only reads the numbering and the positions from the basis, so one element is enough.
    basis = _make_skfem_basis(kind, systems.points, systems.cells, elements=np.arange(1))
    solver = PEERS[name](basis, systems.free_dofs)
    if name == OUR_SOLVER:
        _load_kernels(kind)

    result = _time_set_up_and_solve(name, solver, systems, repeats)
    if name == OUR_SOLVER:
        # This comes first, since many further solves may replace multigrid by a factorisation.
        result["bandwidth"] = _measure_product_bandwidth(solver.solver.last.solver.multigrid)
    if is_compared:
        # PyAMG solves for one right-hand side at a time, so one is enough to time it.
        column_count = 1 if name in MULTIGRID_PEERS else RIGHT_HAND_SIDE_COUNT
        factors = np.random.default_rng(0).uniform(0, 2, (len(systems.load), column_count))
        loads = systems.load[:, None] * factors
        result["many"] = _seconds(partial(solver.solve, loads), repeats=2) / column_count
        result["again"] = _time_new_material(solver, systems, repeats)
    return result


def _time_set_up_and_solve(
    name: str, solver: Peer, systems: StoredSystems, repeats: int
) -> SolverResult:
    """Time the set-up and the solve apart, and check that the solution meets the tolerance."""
    memory_before = peak_memory(reset=True)
    set_up_times = []
    solve_times = []
    added_memory = []
    for _ in range(repeats):
        set_up_times.append(_seconds(partial(solver.set_up, systems.matrix)))
        solve_seconds, u = time_calls(partial(solver.solve, systems.load))
        solve_times.append(solve_seconds)
        added_memory.append(peak_memory() - memory_before)

    residual = np.linalg.norm(systems.matrix @ u - systems.load) / np.linalg.norm(systems.load)
    if residual > 2 * TOLERANCE:
        raise ArithmeticError(f"{name} left a residual of {residual:.1e}")
    return {
        "set-up": min(set_up_times),
        "solve": min(solve_times),
        "memory": added_memory[0],
        "iterations": solver.iterations,
    }


def _time_new_material(solver: Peer, systems: StoredSystems, repeats: int) -> float:
    """Time a solve with a new matrix of the same pattern, at most twice."""

    def refresh_and_solve(matrix: sparse.csr_array) -> None:
        solver.refresh(matrix)
        solver.solve(systems.load)

    matrices = [systems.changed_matrix, systems.changed_matrix * 1.5]
    return min(_seconds(partial(refresh_and_solve, matrix)) for matrix in matrices[:repeats])


def measure_on_one_thread(kind: str, name: str, systems_path: Path, repeats: int) -> SolverResult:
    """Time one solver's set-up and solve, with one thread for our kernels and one for BLAS."""
    with limit_threads(1), threadpool_limits(1):
        return measure_linear_solver(kind, name, systems_path, repeats, is_compared=False)


def _measure_product_bandwidth(multigrid: Multigrid) -> list[float]:
    """Return the GB/s of the finest matrix times a vector, in float32 and then in float64.

    Each array is counted once.
    """
    bandwidths = []
    for matrix in (multigrid.levels[0].matrix, multigrid.fine_matrix):
        pattern = matrix.pattern
        dof_count = pattern.row_count * matrix.data.shape[1]
        x, out = np.ones((2, dof_count, 1), matrix.data.dtype)
        arrays = (matrix.data, pattern.columns, pattern.row_starts, x, out)
        byte_count = sum(array.nbytes for array in arrays)
        seconds = _seconds(partial(matrix.apply, x, out=out), repeats=20)
        bandwidths.append(byte_count / seconds / BYTES_PER_GB)
    return bandwidths


@kernel
def _add_product(start: int, stop: int, a: FloatArray, b: FloatArray, c: FloatArray) -> None:
    for i in range(np.uint64(start), np.uint64(stop)):
        a[i] += b[i] * c[i]


def measure_machine_bandwidth() -> float:
    """Return the GB/s of a += b * c on all threads, with arrays far larger than the caches."""
    a, b, c = np.ones((3, 20_000_000))
    seconds = _seconds(lambda: run_threaded(_add_product, len(a), len(a), a, b, c), repeats=10)
    byte_count = 4 * a.nbytes  # Three arrays are read, and one is written.
    return byte_count / seconds / BYTES_PER_GB


def read_with_nhcs(source: Path | skfem.Mesh) -> int:
    """Read and check a mesh of triangles, build both coboundaries, and count its cells.

    The coboundaries are the incidence matrices from vertices to edges, and from edges to cells.
    """
    complex_ = SimplicialComplex(nhcs.read_mesh(source))
    coboundaries = [complex_.d(0), complex_.d(1)]
    return int(coboundaries[1].shape[0])


def read_with_meshio(path: Path) -> int:
    """Read a Gmsh file with meshio, and count its cells."""
    return len(meshio.gmsh.read(path).cells[-1].data)


def measure_reading(read: Callable[[Path], int], mesh_path: Path) -> ReadingResult:
    """Time one of the two readers on an ASCII .msh file."""
    read_with_nhcs(skfem.MeshTri())  # This loads the kernels, so both readers start alike.
    seconds, cell_count = time_calls(partial(read, mesh_path), 2)
    return ReadingResult(seconds=seconds, cells=cell_count, peak=peak_memory())


def measure_adjoint(kind: str, mesh_path: Path) -> dict[str, float]:
    """Time the forward and the backward pass of the differentiable solver."""
    solver = nhcs.DifferentiableSolver(large.pose_problem(kind, mesh_path))

    def solve_scaled(factor: float) -> object:
        return solver((factor * solver.material).requires_grad_())

    forward_times = []
    backward_times = []
    for factor in (1, 2, 3):
        forward_seconds, u = time_calls(partial(solve_scaled, factor))
        forward_times.append(forward_seconds)
        backward_times.append(_seconds(u.square().sum().backward))
    # The first pass also finds the sparsity patterns, so it is left out.
    return {"forward": min(forward_times[1:]), "backward": min(backward_times[1:])}
