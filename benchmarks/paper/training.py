"""Training each method on each grid. Every run has one thread, and its time is that thread's."""

import time
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch
from safetensors.torch import load_file, save_file

from benchmarks.families import EXACT, briefly, paper_problem, true_samples
from benchmarks.harness import Bench
from nhcs_fem.analysis.static import get_static_solver
from nhcs_fem.dec.complex import SimplicialComplex
from nhcs_fem.dec.stars import star
from nhcs_fem.learning.recipes import RECIPES
from nhcs_fem.learning.train import run_training
from reference_solvers.ddec import Ddec
from reference_solvers.hints import Hints

# The default budgets. The paper's epochs are those of the recipe itself.
PAPER_EPOCHS = {"poisson": (10, 9), "helmholtz": (10, 6), "plate": (6, 10)}
HINTS_SAMPLES = 2048
HINTS_STEPS = {"quick": 20, "default": 2500, "full": 10_000 * 512 // 32}
DDEC_SAMPLES = {"quick": 4, "default": 512, "full": 512}


def train_cell(bench: Bench, cell: tuple[str, str, int]) -> None:
    """Run one (method, problem, size) unless it is saved."""
    method, name, size = cell

    def compute() -> dict[str, Any]:
        torch.set_num_threads(1)
        torch.optim.AdamW(
            [torch.zeros(1)]
        )  # torch loads much on first use, which is no method's cost
        problem, started = paper_problem(name, size), time.process_time()
        result = {"hints": _hints, "ddec": _ddec}.get(method, _nhcs)(bench, cell, problem)
        return result | {"seconds": time.process_time() - started}

    bench.cell(f"{method}-{name}-{size}", compute)


def weights_path(bench: Bench, cell: tuple[str, str, int]) -> Any:
    return bench.folder / "{}-{}-{}.safetensors".format(*cell)


def _nhcs(bench: Bench, cell: tuple[str, str, int], problem: Any) -> dict[str, Any]:
    method, name, _ = cell
    recipe = RECIPES["paper" if method == "paper" else "default"](
        get_static_solver(problem), None, False
    )
    # "typed" is the family as a case file gives it: with no closed form, scikit-fem supplies the truth.
    # The paper's recipe draws 512 plates an epoch, so its truth is unrefined; that is still far below its error.
    truth = (
        None
        if method == "typed"
        else EXACT
        if name != "plate"
        else 0
        if method == "paper"
        else None
    )
    if bench.quick:
        recipe = briefly(recipe)
    elif method == "paper" and bench.budget == "default":
        recipe = replace(
            recipe,
            stages=tuple(
                replace(s, epochs=n) for s, n in zip(recipe.stages, PAPER_EPOCHS[name], strict=True)
            ),
        )
    model = run_training(recipe, problem, truth=0 if bench.quick and truth is None else truth).model
    model.save(weights_path(bench, cell))
    return {
        "history": [asdict(epoch) for epoch in model.report.history],
        "corrector": model.report.corrector,
    }


def condensed(problem: Any, query: dict[str, Any]) -> tuple[Any, Any, list[float], Any]:
    """The classical matrix and load on the free unknowns, what the DeepONet is told, and the held values."""
    solver = get_static_solver(problem)
    d = solver.discretisation
    system = d.evaluate_data(d.check_queries([query]))
    first, second = system.material[0, :, 0]
    matrix = solver.operator.tangent(system.material[..., 0], system.transfer[:, 0]).blocks.to_csr()
    lift = d.constraints.lift(system.dirichlet_values)[:, 0]
    b = system.load[:, 0] - matrix @ lift
    features = {"poisson": [], "helmholtz": [second / 28], "elasticity": [second / first]}[
        problem.physics
    ]
    matrix = d.affine_constraints.condense_matrix(matrix) / first
    matrix.eliminate_zeros()
    return matrix, b[d.free_dofs] / first, features, lift


def hints_for(problem: Any, saved: Any = None) -> Hints:
    """A new HINTS for the problem, or the trained one in a file."""
    d = get_static_solver(problem).discretisation
    hints = Hints(
        problem.mesh.coordinates,
        d.free_dofs.reshape(-1, d.dofs_per_node),
        int(problem.physics != "poisson"),
    )
    if saved:
        hints.load_state_dict(load_file(saved))
    return hints


def _hints(bench: Bench, cell: tuple[str, str, int], problem: Any) -> dict[str, Any]:
    hints = hints_for(problem)
    steps = HINTS_STEPS[bench.budget] * (2 if bench.budget == "full" and cell[1] == "plate" else 1)
    systems = [
        condensed(problem, query)[::2]
        for query in problem.sample(1 if cell[1] == "poisson" else 16)
    ]
    losses = hints.fit(systems, 32 if bench.quick else HINTS_SAMPLES, steps)
    save_file(hints.state_dict(), weights_path(bench, cell))
    return {"loss": float(np.mean(losses[-50:]))}


def _ddec(bench: Bench, cell: tuple[str, str, int], problem: Any) -> dict[str, Any]:
    d = get_static_solver(problem).discretisation
    complex_ = SimplicialComplex(problem.mesh)
    queries = problem.sample(DDEC_SAMPLES[bench.budget])
    delta, edges = complex_.d(0), complex_.simplices(1)
    cotangents = -(delta.T @ star(complex_, 1, np.ones(len(problem.mesh.cells))) @ delta).tocsr()[
        edges[:, 0], edges[:, 1]
    ]
    sides = cotangents > 1e-9  # a grid's diagonals have no weight
    model = Ddec(edges[sides], cotangents[sides], d.free_dofs)
    samples = true_samples(problem, queries, EXACT)
    optimiser = torch.optim.Adam(model.parameters(), 1e-3, fused=True)
    errors = model.train_epoch(optimiser, samples.data.body_load.T.copy(), samples.values.T.copy())
    return {"error": float(np.median(errors[-32:]))}
