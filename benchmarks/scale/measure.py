"""The measurements. Each runs in a process of its own."""

import pickle
from pathlib import Path
from typing import Any

import meshio
import numpy as np
import skfem
from skfem.models.elasticity import lame_parameters, linear_elasticity
from skfem.models.poisson import laplace
from threadpoolctl import threadpool_limits

import nhcs_fem as nhcs
from benchmarks import large
from benchmarks.harness import memory, timed
from benchmarks.peers import MULTIGRID, PEERS, TOLERANCE
from nhcs_fem.analysis.static import get_static_solver
from nhcs_fem.dec.complex import SimplicialComplex
from nhcs_fem.utils.compiled import kernel, limit_threads, run_threaded

COLUMNS = 16
CHANGED = {"wave": 2}


def _basis(kind: str, points: Any, cells: Any, **options: Any) -> Any:
    mesh = (skfem.MeshTri if cells.shape[1] == 3 else skfem.MeshTet)(
        points.T.copy(), cells.T.copy()
    )
    return skfem.Basis(
        mesh,
        mesh.elem() if kind.startswith("poisson") else skfem.ElementVector(mesh.elem()),
        **options,
    )


def _warm_up(kind: str) -> None:
    """Load the compiled kernels."""
    small = skfem.MeshTri().refined(7) if kind.endswith("2d") else skfem.MeshTet().refined(4)
    nhcs.solve(large.problem(kind, small))


def whole(kind: str, path: Path, store: Path, repeats: int) -> dict[str, Any]:
    """From our mesh in memory to the solution, and again after the material changes. Stores both systems."""
    _warm_up(kind)
    mesh = nhcs.read_mesh(path)
    fresh, before = large.as_read(mesh), memory(reset=True)
    seconds, solution = timed(lambda: nhcs.solve(large.problem(kind, fresh())), repeats)
    peak, problem = memory(), large.problem(kind, mesh, varying=True)
    nhcs.solve(problem)
    again = min(timed(lambda w=wave: nhcs.solve(problem, {"wave": w}))[0] for wave in (2, -2, 2))
    solver, matrices = get_static_solver(problem), []
    d = solver.discretisation
    for query in ({}, CHANGED):
        system = d.evaluate_data(d.check_queries([query]))
        matrices.append(
            d.affine_constraints.condense_matrix(
                solver.operator.tangent(
                    system.material[..., 0], system.transfer[:, 0]
                ).blocks.to_csr()
            ).sorted_indices()
        )
        matrices[-1].indices = matrices[-1].indices.astype(np.int32)
        matrices[-1].indptr = matrices[-1].indptr.astype(np.int32)
    store.write_bytes(
        pickle.dumps(
            (
                mesh.coordinates,
                mesh.cells,
                np.flatnonzero(d.free_dofs),
                matrices,
                system.body_load[d.free_dofs, 0],
            )
        )
    )
    return {
        "unknowns": d.dof_count,
        "seconds": seconds,
        "again": again,
        "peak": peak,
        "memory": peak - before,
        "iterations": solution.iterations,
    }


def assembly(kind: str, path: Path, repeats: int) -> dict[str, float]:
    """scikit-fem from its mesh to the condensed system: as it comes, and with one quadrature point a cell."""
    mesh, (dimension, width), result = nhcs.read_mesh(path), large.KINDS[kind], {}
    form = laplace if width == 1 else linear_elasticity(*lame_parameters(1, large.POISSON_RATIO))
    load = skfem.LinearForm(lambda v, _: v if width == 1 else sum(v))
    held = np.flatnonzero(np.repeat(mesh.points[:, 1] < 1e-9, width))
    centroid = (
        np.full((dimension, 1), 1 / (dimension + 1)),
        np.array([1 / 2 if dimension == 2 else 1 / 6]),
    )
    for label, options in (("default", {}), ("one point", {"quadrature": centroid})):
        built, basis = timed(
            lambda o=options: _basis(kind, mesh.coordinates, mesh.cells, **o), repeats
        )
        result[f"{label} again"] = timed(
            lambda b=basis: skfem.condense(form.assemble(b), load.assemble(b), D=held), repeats
        )[0]
        result[label] = built + result[f"{label} again"]
    return result


def plug_in(kind: str, name: str, store: Path, repeats: int, compared: bool) -> dict[str, Any]:
    """One solver on the stored systems."""
    points, cells, free, (matrix, changed), b = pickle.loads(store.read_bytes())  # noqa: S301 (our own scratch file)
    peer = PEERS[name](_basis(kind, points, cells, elements=np.arange(1)), free)
    if name == "nhcs-fem":
        _warm_up(kind)
    before, runs, peaks = memory(reset=True), [], []
    for _ in range(repeats):
        runs.append([timed(lambda: peer.set_up(matrix))[0], *timed(lambda: peer.solve(b))])
        peaks.append(memory() - before)
    residual = np.linalg.norm(matrix @ runs[-1][2] - b) / np.linalg.norm(b)
    if residual > 2 * TOLERANCE:
        raise ArithmeticError(f"{name} left a residual of {residual:.1e}")
    result = {
        "set-up": min(run[0] for run in runs),
        "solve": min(run[1] for run in runs),
        "memory": peaks[0],
        "iterations": peer.iterations,
    }
    if (
        name == "nhcs-fem"
    ):  # This comes first, since many further solves may bring in a factorization.
        result["bandwidth"] = _product_bandwidth(peer.solver.last[1].multigrid)
    if compared:
        many = b[:, None] * np.random.default_rng(0).uniform(
            0, 2, (len(b), 1 if name in MULTIGRID else COLUMNS)
        )
        result["many"] = timed(lambda: peer.solve(many), 2)[0] / many.shape[1]
        result["again"] = min(
            timed(lambda m=m: (peer.refresh(m), peer.solve(b)))[0]
            for m in [changed, changed * 1.5][:repeats]
        )
    return result


def on_one_thread(*arguments: Any) -> dict[str, Any]:
    """`plug_in`, with one thread for our kernels and for BLAS."""
    with limit_threads(1), threadpool_limits(1):
        return plug_in(*arguments)


def _product_bandwidth(multigrid: Any) -> list[float]:
    """GB/s of the finest matrix times a vector, in float32 and float64, counting each array once."""
    rates = []
    for matrix in (multigrid.levels[0].matrix, multigrid.fine_matrix):
        x, out = np.ones((2, matrix.pattern.row_count * matrix.data.shape[1], 1), matrix.data.dtype)
        moved = sum(
            a.nbytes
            for a in (matrix.data, matrix.pattern.columns, matrix.pattern.row_starts, x, out)
        )
        rates.append(moved / timed(lambda m=matrix, x=x, out=out: m.apply(x, out=out), 20)[0] / 1e9)
    return rates


@kernel
def _triad(start: int, stop: int, a: Any, b: Any, c: Any) -> None:
    for i in range(np.uint64(start), np.uint64(stop)):
        a[i] += b[i] * c[i]


def bandwidth() -> float:
    """The machine's GB/s on all threads, by a += b * c on arrays far larger than its caches."""
    a, b, c = np.ones((3, 20_000_000))
    return 4 * a.nbytes / timed(lambda: run_threaded(_triad, len(a), len(a), a, b, c), 10)[0] / 1e9


def reading(path: Path, ours: bool) -> dict[str, float]:
    """Read an ASCII .msh; we also check it and build its complex."""

    def read(source: Any) -> int:
        complex_ = SimplicialComplex(nhcs.read_mesh(source))
        return int((complex_.d(0), complex_.d(1))[1].shape[0])

    read(skfem.MeshTri())
    seconds, cells = timed(
        lambda: read(path) if ours else len(meshio.gmsh.read(path).cells[-1].data), 2
    )
    return {"seconds": seconds, "cells": cells, "peak": memory()}


def adjoint(kind: str, path: Path) -> dict[str, float]:
    """The differentiable solve, forward and backward, once its patterns are known."""
    solve, times = nhcs.DifferentiableSolver(large.problem(kind, path)), []
    for factor in (1, 2, 3):
        forward, u = timed(lambda f=factor: solve((f * solve.material).requires_grad_()))
        times.append((forward, timed(u.square().sum().backward)[0]))
    return dict(zip(("forward", "backward"), np.min(times[1:], axis=0), strict=True))
