"""What a query costs: against well-prepared finite elements, in sweeps, and on a composite. Run it when idle."""

import os
import runpy
import shutil
import subprocess
import sys
from collections.abc import Callable
from contextlib import chdir
from functools import partial
from typing import Any

import numpy as np
import skfem
from skfem.helpers import ddot, sym_grad, trace

import nhcs_fem as nhcs
from benchmarks import families, large
from benchmarks.harness import ROOT, Bench, alone, duration, error, ratio, start, timed
from benchmarks.peers import PEERS
from benchmarks.tolerances import query_tolerance, rival_solver
from nhcs_fem.analysis.reduced_basis import ReducedBasis
from nhcs_fem.analysis.reference.linear_solver import ReferenceSolver
from nhcs_fem.analysis.static import get_static_solver
from nhcs_fem.learning.data.samples import Targets, make_samples

CASE = ROOT / "examples" / "plate_with_hole.toml"
FACTORISERS = [name for name in ("CHOLMOD", "SuperLU") if name in PEERS]
ELEMENTS = {
    "P2, same mesh": (skfem.ElementTriP2, 0),
    "P1, refined twice": (skfem.ElementTriP1, 2),
    "P2, refined once": (skfem.ElementTriP2, 1),
}

Solve = Callable[[list[dict[str, Any]]], Any]  # to vertex values (unknowns, queries)


def prepared(mesh: nhcs.Mesh, element: Any, times: int, factoriser: str, steps: int) -> Solve:
    """The plate by scikit-fem: both matrices assembled once, and so many CG steps on a factor kept at ν = 0.25."""
    fine = skfem.MeshTri(mesh.coordinates.T.copy(), mesh.cells.T.copy()).refined(times)
    basis = skfem.Basis(fine, skfem.ElementVector(element()))
    top = basis.get_dofs(lambda x: x[1] > 1 - 1e-9).all("u^2")
    free = basis.complement_dofs(top, basis.get_dofs(lambda x: x[1] < 1e-9).all())
    forms = (
        lambda u, v, _: ddot(sym_grad(u), sym_grad(v)),
        lambda u, v, _: trace(sym_grad(u)) * trace(sym_grad(v)),
    )
    whole = [skfem.BilinearForm(form).assemble(basis)[free] for form in forms]
    (shear, bulk) = (k[:, free] for k in whole)
    loads = [-np.asarray(k[:, top].sum(axis=1)) for k in whole]
    peer, seen = PEERS[factoriser](), free < 2 * len(mesh.points)
    peer.set_up((shear + bulk / 3).tocsr())

    def solve(queries: list[dict[str, Any]]) -> Any:
        nu, lift = (np.array([query[name] for query in queries]) for name in ("nu", "lift"))
        lame = nu / (1 - nu)  # over 2μ; Young's modulus cancels
        r, x, p, before = loads[0] + lame * loads[1], 0.0, 0.0, 1.0
        for _ in range(steps):
            z = peer.solve(r)
            rho = np.einsum("ij,ij->j", r, z)
            p, before = z + rho / before * p, rho
            q = shear @ p + lame * (bulk @ p)
            alpha = rho / np.einsum("ij,ij->j", p, q)
            x, r = x + alpha * p, r - alpha * q
        u = np.zeros((2 * len(mesh.points), len(queries)))
        u[free[seen]], u[top[top < len(u)]] = x[seen], 1
        return u * lift

    return solve


def plate(bench: Bench) -> dict[str, Any]:
    problem = nhcs.load_case(CASE)
    model = nhcs.train(
        problem, progress=False, **({"minutes": 0.01, "truth": 0} if bench.quick else {})
    )
    model.save(bench.folder / "plate.safetensors")
    d, queries = (
        get_static_solver(problem).discretisation,
        problem.sample(8 if bench.quick else 64, seed=2026),
    )
    truth = families.true_samples(problem, queries, 0 if bench.quick else 3)
    basis = ReducedBasis(get_static_solver(problem), query_tolerance(model))
    untrained = rival_solver(problem, model)

    def judge(solve: Solve) -> dict[str, float]:
        batch, values = timed(lambda: solve(queries), 5)
        single = timed(lambda: [solve([query]) for query in queries], 3)[0]
        return {
            "error": np.median(truth.relative_errors(values)),
            "single": single / len(queries),
            "batch": batch / len(queries),
        }

    def stacked(solutions: Any) -> Any:
        return np.array([s.values.ravel() for s in solutions]).T

    rows = {
        "NHCS": judge(lambda some: stacked(model.solve_many(some))),
        "P1, same mesh, `nhcs.solve`": judge(lambda some: stacked(map(untrained, some))),
        "P1, same mesh, reduced basis": judge(
            lambda some: stacked(basis.solve(d.evaluate_data(d.check_queries([q]))) for q in some)
        ),
    }
    for label, (element, times) in list(ELEMENTS.items())[: 1 if bench.quick else None]:
        errors = {
            n: np.median(
                truth.relative_errors(
                    prepared(problem.mesh, element, times, FACTORISERS[0], n)(queries)
                )
            )
            for n in (2, 3, 4, 8)
        }
        steps = min(
            n for n in errors if errors[n] <= 1.2 * errors[8]
        )  # no more steps than its own accuracy needs
        runs = [judge(prepared(problem.mesh, element, times, name, steps)) for name in FACTORISERS]
        rows[f"{label}, {steps} CG steps"] = {key: min(run[key] for run in runs) for key in runs[0]}
    return {"rows": rows, "training": model.report.seconds}


def _command(bench: Bench, *arguments: Any) -> list[float]:
    """Wall time and peak GB of one `nhcs sweep`. A child inherits its parent's peak, so call it from a small one."""
    shutil.rmtree(bench.folder / "sweep", ignore_errors=True)
    command = [
        sys.executable,
        "-m",
        "nhcs_fem",
        "sweep",
        *map(str, arguments),
        "-o",
        str(bench.folder / "sweep"),
    ]
    seconds, (_, status, usage) = timed(
        lambda: os.wait4(
            subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL).pid, 0
        )
    )
    if status:
        raise RuntimeError(f"{command} failed")
    return [seconds, usage.ru_maxrss * 1024 / 1e9]


def trained_sweeps(bench: Bench) -> dict[str, list[float]]:
    options = CASE, "--model", bench.folder / "plate.safetensors"
    runs = [(20, 1)] if bench.quick else [(10_000, 1), (10_000, 2), (40_000, 1)]
    return {
        f"{count:,}, {workers}": alone(
            _command, bench, *options, "--samples", count, "--workers", workers
        )
        for count, workers in runs
    }


def untrained_sweeps(bench: Bench) -> dict[str, Any]:
    unknowns, count = (6_000, 12) if bench.quick else (250_000, 1000)
    problem = families.plate(large.mesh_file(bench, 2, unknowns // 2))
    shutil.rmtree(bench.folder / "sweep", ignore_errors=True)
    result = nhcs.run_sweep(problem, bench.folder / "sweep", samples=count, progress=False)
    residuals = np.genfromtxt(result.results, delimiter=",", names=True)["residual"]
    solver, peer, times = get_static_solver(problem), PEERS[FACTORISERS[0]](), []
    d = solver.discretisation
    for query in problem.sample(4):
        system = d.evaluate_data(d.check_queries([query]))
        matrix = (
            solver.operator.tangent(system.material[..., 0], system.transfer[:, 0])
            .blocks.to_csr()[d.free_dofs][:, d.free_dofs]
            .sorted_indices()
        )
        prepare = peer.refresh if times else peer.set_up
        times.append(
            timed(lambda m=matrix, prepare=prepare: (prepare(m), peer.solve(np.ones(m.shape[0]))))[
                0
            ]
        )
    rows = {
        "plate": [
            count,
            result.seconds / count,
            f"{FACTORISERS[0]} refactoring",
            min(times[1:]),
            residuals.max(),
        ]
    }

    solver = get_static_solver(
        problem := families.random_field(
            large.mesh_file(bench, 2, unknowns), 0.1, conductivity="exp(g)", source=1
        )
    )
    d, basis, spent, worst, count = (
        solver.discretisation,
        ReducedBasis(solver),
        np.zeros(2),
        0.0,
        count // 12,
    )
    for query in problem.sample(
        count
    ):  # turn about, so that the machine's moods fall on both alike
        for method, outcome in enumerate((basis.solve, solver.solve)):
            solver.solve(
                d.evaluate_data(d.check_queries([{}])), tolerance=0.5
            )  # neither may inherit the other's set-up
            seconds, found = timed(
                lambda q=query, outcome=outcome: outcome(d.evaluate_data(d.check_queries([q])))
            )
            spent[method], worst = spent[method] + seconds, max(worst, found.residual)
    return rows | {
        "conductivity exp(g)": [
            count,
            spent[0] / count,
            "ours without the basis",
            spent[1] / count,
            worst,
        ]
    }


def composite(bench: Bench) -> dict[str, list[float]]:
    with chdir(bench.folder):
        example = runpy.run_path(str(ROOT / "examples" / "composite.py"))
    problem, model = example["problem"], example["model"]
    d = get_static_solver(problem).discretisation
    queries = problem.sample(32, seed=2026)
    resolving = ReferenceSolver(get_static_solver(problem).discretisation, 4)
    truth = make_samples(
        d, queries, Targets(np.column_stack([resolving.solve(query).values for query in queries]))
    )

    def linear(conductivity: Any) -> Any:
        other = families.random_field(problem.mesh, 0.2, conductivity=conductivity)
        return rival_solver(other, model)

    methods = {
        "P1, the material at each centroid": rival_solver(problem, model),
        "P1, arithmetic mean": linear(5.5),
        "P1, geometric mean (the exact homogenised value)": linear(10**0.5),
        "NHCS": model.solve,
        "the resolving solve, its factor kept": resolving.solve,
    }
    cheap = {"g": "1 + x"}  # so that drawing a field is not what is timed
    return {
        label: [
            np.median(
                truth.relative_errors(np.column_stack([solve(query).values for query in queries]))
            ),
            timed(partial(solve, cheap), 20)[0],
        ]
        for label, solve in methods.items()
    } | {"training": [model.report.seconds]}


def main() -> None:
    bench = start("queries", __doc__)
    if found := bench.cell("plate", partial(plate, bench)):
        ours, rows = found["rows"]["NHCS"], []
        for label, run in found["rows"].items():
            gains = [
                f"{duration(run[key])} ({ratio(run[key] / ours[key])})"
                for key in ("single", "batch")
            ]
            repaid = (
                f"{found['training'] / (run['single'] - ours['single']):,.0f}"
                if "CG" in label
                else ""
            )
            rows.append(
                [
                    label + (f", trained in {duration(found['training'])}" if run is ours else ""),
                    error(run["error"]),
                    *gains,
                    repaid,
                ]
            )
        bench.table(
            "plate-query",
            [
                "method",
                "relative MSE",
                "one query",
                "a query in a batch",
                "single queries that repay training",
            ],
            rows,
        )
    if found := bench.cell("trained-sweeps", partial(trained_sweeps, bench)):
        bench.table(
            "trained-sweeps",
            ["queries", "workers", "wall time", "peak memory of a process"],
            [[*key.split(", "), duration(s), f"{gb:.2f} GB"] for key, (s, gb) in found.items()],
        )
    if found := bench.cell("untrained-sweeps", partial(untrained_sweeps, bench)):
        rows = [
            [
                name,
                f"{n:,}",
                duration(ours),
                f"{duration(theirs)}, {peer}",
                f"**{theirs / ours:.3g}x**",
                error(worst),
            ]
            for name, (n, ours, peer, theirs, worst) in found.items()
        ]
        bench.table(
            "untrained-sweeps",
            ["family", "queries", "a query", "against", "quicker by", "worst residual"],
            rows,
        )
    if not bench.quick and (found := bench.cell("composite", partial(composite, bench))):
        trained = f", trained in {duration(found.pop('training')[0])}"
        rows = [
            [
                label + trained * (label == "NHCS"),
                error(e) if e > 1e-20 else "the truth",
                duration(s),
            ]
            for label, (e, s) in found.items()
        ]
        bench.table("composite", ["method", "relative MSE", "a query"], rows)


if __name__ == "__main__":
    main()
