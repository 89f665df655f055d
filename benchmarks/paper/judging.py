"""Every method on the same held-out queries, timed one after another in one process."""

from collections.abc import Callable
from typing import Any

import numpy as np

import nhcs_fem as nhcs
from benchmarks.families import EXACT, MODES, paper_problem, true_samples
from benchmarks.harness import Bench, timed
from benchmarks.paper.training import condensed, hints_for, weights_path
from nhcs_fem.analysis.static import get_static_solver

HELD_OUT_SEED = 2026
PERIODS = {
    "hints-200": 200,
    "hints-20": 20,
}  # the paper's, and one within its own authors' 10 to 25
HINTS_LIMIT, HINTS_TOLERANCE = 3000, 1e-5
JACOBI_STEPS = 50

Method = Callable[
    [dict[str, Any]], tuple[Any, int, list[float]]
]  # values, iterations, residual history


def _methods(bench: Bench, name: str, size: int, problem: Any) -> dict[str, Method]:
    free = get_static_solver(problem).discretisation.free_dofs
    hints = hints_for(problem, weights_path(bench, ("hints", name, size)))

    def model(recipe: str) -> Method:
        solve = nhcs.load_model(weights_path(bench, (recipe, name, size)), problem).solve
        return lambda query: ((s := solve(query)).values.ravel(), s.iterations, [])

    def hybrid(period: int) -> Method:
        def run(query: dict[str, Any]) -> tuple[Any, int, list[float]]:
            matrix, b, features, u = condensed(problem, query)
            result = hints.solve(
                matrix,
                b,
                features,
                period,
                HINTS_LIMIT,
                HINTS_TOLERANCE,
                start_with_network=period == 200,
            )
            u[free] = result.values
            return u, len(result.residuals) - 1, result.residuals

        return run

    def jacobi(query: dict[str, Any]) -> tuple[Any, int, list[float]]:
        matrix, b, _, u = condensed(problem, query)
        diagonal = matrix.diagonal() * (
            1.5 if name == "plate" else 1
        )  # undamped, it diverges on the plate
        iterate = np.zeros_like(b)
        relative_residuals = []
        for _ in range(JACOBI_STEPS):
            residual = matrix @ iterate - b
            relative_residuals.append(float(np.linalg.norm(residual) / np.linalg.norm(b)))
            iterate = iterate - residual / diagonal
        u[free] = iterate
        return u, JACOBI_STEPS, relative_residuals

    recipes = ["paper", "default"] + (
        ["typed"] if weights_path(bench, ("typed", name, size)).exists() else []
    )
    return (
        {recipe: model(recipe) for recipe in recipes}
        | {label: hybrid(period) for label, period in PERIODS.items()}
        | {
            "jacobi": jacobi,
            "classical": lambda query: (nhcs.solve(problem, query).values.ravel(), 1, []),
        }
    )


def judge(bench: Bench, name: str, size: int) -> dict[str, Any]:
    """Errors, times and iterations; one field and residual history each; and a query outside the family."""
    problem = paper_problem(name, size)
    queries = problem.sample(2 if bench.quick else 16, HELD_OUT_SEED)
    refined = 0 if bench.quick else 2 if name == "plate" else 1
    truth = true_samples(problem, queries, refined if name == "plate" else EXACT)
    stray: Any = [{"stray": 1} | ({} if name == "plate" else {f"a{n}": 0 for n in MODES})]
    outside, results = true_samples(problem, stray, refined), {}
    for label, method in _methods(bench, name, size, problem).items():
        astray = method(stray[0])[0]  # also compiles and factorises, which is not a query's cost
        seconds, runs = zip(
            *(timed(lambda q=query, m=method: m(q)) for query in queries), strict=True
        )
        results[label] = {
            "error": float(
                np.median(truth.relative_errors(np.column_stack([run[0] for run in runs])))
            ),
            "seconds": float(np.median(seconds)),
            "iterations": int(np.median([run[1] for run in runs])),
            "outside": float(outside.relative_errors(astray[:, None])[0]),
            "field": runs[0][0],
            "residuals": runs[0][2],
        }
    for recipe in ("paper", "default"):
        model = nhcs.load_model(weights_path(bench, (recipe, name, size)), problem)
        steps = range(1, 21 if recipe == "paper" and name != "plate" else 8)
        results[recipe]["residuals"] = [1.0] + [
            float(model.solver.solve(truth.data[[0]], n).residuals[0]) for n in steps
        ]
        results[recipe]["warned"] = any(
            "far larger" in warning for warning in model.solve(stray[0]).warnings
        )
    return {"methods": results, "truth": truth.values[:, 0]}
