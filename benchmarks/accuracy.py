"""What training gains over linear elements: by part of the method, and across problems."""

import json
import os
import time
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import skfem

import nhcs_fem as nhcs
from benchmarks import families, large
from benchmarks.harness import ROOT, Bench, duration, error, gain, memory, start
from nhcs_fem.analysis.static import StaticSolver, get_static_solver
from nhcs_fem.case.case import Resolution
from nhcs_fem.case.problem import problem_with_case
from nhcs_fem.learning.recipes import Recipe, default_recipe
from nhcs_fem.learning.train import run_training
from nhcs_fem.mesh import shapes
from nhcs_fem.results.singularities import singularity_map
from nhcs_fem.utils.executors import run_in_order

PUBLIC = (
    "arcanefem_porous_11_holes_v41bin",
    "nutils_curved_surface_unused_node_v41",
    "arcanefem_pipe_two_components_tets_v41bin",
    "thesis_channel_v40",
    "skfem_two_materials_crlf_mixed_orientation_v41",
)

ABLATIONS: dict[str, Callable[[StaticSolver], Recipe]] = {
    "CNN only": lambda classical: replace(default_recipe(classical, True), star_steps=0),
    "default": default_recipe,
    "whole, with the CNN": lambda classical: default_recipe(classical, True),
}
ABLATED = {"plate": families.plate, "random source": families.random_field}


def _graded(path: Path) -> Path:
    """An L whose cells shrink thirtyfold towards its inner corner."""
    corners = [(0, 0), (1, 0), (1, 0.5), (0.5, 0.5), (0.5, 1), (0, 1)]
    return shapes.generate_with_gmsh(
        path, lambda geometry: geometry.add_polygon(corners, [0.06, 0.06, 0.06, 0.002, 0.06, 0.06])
    )


def _public(path: Path) -> Any:
    mesh = nhcs.read_mesh(path)
    extent = float(np.ptp(mesh.points, axis=0).max())
    return families.random_field(mesh, extent / 8)


def _problems(bench: Bench) -> dict[str, Callable[[], Any]]:
    scratch = bench.folder / f"{os.getpid()}.msh"
    problems = {
        "plate, cut-out moved": lambda: families.plate(
            nhcs.plate_with_hole(scratch, centre=(0.3, 0.68))
        ),
        "plate, cut-out 0.5 x 0.08": lambda: families.plate(
            nhcs.plate_with_hole(scratch, sides=(0.5, 0.08))
        ),
        "two materials, each over a tenfold range": lambda: nhcs.load_case(
            ROOT / "examples" / "two_materials.toml"
        ),
        "3D bracket": lambda: nhcs.load_case(ROOT / "examples" / "bracket.toml"),
        "graded L, random source": lambda: families.random_field(_graded(scratch), 0.1),
        "plate, conductivity exp(g)": lambda: families.random_field(
            length=0.1, conductivity="exp(g)", source=1
        ),
        "plate, fine mesh": lambda: families.plate(large.mesh_file(bench, 2, 20_000)),
    }
    if folder := os.environ.get("NHCS_PUBLIC_MESHES"):
        sources = {
            Path(entry["file"]).stem: entry
            for entry in json.loads(Path(folder, "manifest.json").read_text())
        }
        for name in PUBLIC:
            problems[f"{Path(sources[name]['path']).name} of {sources[name]['repo']}"] = partial(
                _public, Path(folder, f"{name}.msh")
            )
    return dict(list(problems.items())[2:3]) if bench.quick else problems


def _train(bench: Bench, problem: Any, ablation: str) -> tuple[Any, dict[str, Any]]:
    recipe = ABLATIONS[ablation](get_static_solver(problem))
    recipe = families.briefly(recipe) if bench.quick else recipe
    memory(reset=True)
    started = time.process_time()
    model = run_training(recipe, problem, truth=0 if bench.quick else None).model
    return model, asdict(model.report) | {
        "seconds": time.process_time() - started,
        "peak": memory(),
        "vertices": len(problem.mesh.points),
    }


def _key(*words: str) -> str:
    return "-".join("".join(c if c.isalnum() else " " for c in " ".join(words)).split())


def _run(bench: Bench, cell: tuple[str, str]) -> None:
    def compute() -> dict[str, Any]:
        model, result = _train(bench, (ABLATED | _problems(bench))[cell[0]](), cell[1])
        model.save(bench.folder / f"{_key(*cell)}.safetensors")
        return result

    bench.cell(_key(*cell), compute)


def _closer_look(bench: Bench, name: str) -> dict[str, list[float]]:
    """On new queries, against a finer truth than training's: other measures, more steps, and scikit-fem's own P1."""
    problem, accuracy = ABLATED[name](), 0.1 if bench.quick else 3e-4
    model = nhcs.load_model(bench.folder / f"{_key(name, 'default')}.safetensors", problem)
    fine = problem_with_case(
        problem, replace(problem.case, resolution=Resolution(2, accuracy=accuracy))
    )
    d, ordinary = (
        model.geometry.discretisation,
        ~singularity_map(problem.case).is_near_singular,
    )
    derived, count, rows = problem.case.law.derived_field_names[0], len(problem.mesh.points), []
    for query in problem.sample(1 if bench.quick else 4, seed=2026):
        truth, linear, learned = (
            nhcs.solve_reference(fine, query),
            nhcs.solve(problem, query),
            model.solve(query),
        )
        long = model.solver.solve(
            d.evaluate_data(d.check_queries([query])), 10 * learned.iterations
        ).values[0]
        held, three = next(iter(truth.reactions)), (truth, linear, learned)
        pairs = {
            "values": tuple(s.values[:count] for s in three),
            "values, after ten times the steps": (
                truth.values[:count],
                linear.values,
                d.reshape_by_node(long),
            ),
            f"{derived}, away from the corners": tuple(
                s.field(derived)[:count][ordinary] for s in three
            ),
            "total reaction": tuple(s.reactions[held] for s in three),
        }
        if name == "random source":
            quadrature = _skfem_linear(problem, query)
            pairs["values, where P1 integrates its load"] = (
                truth.values[:count],
                quadrature,
                learned.values,
            )
        rows.append(
            {
                label: [np.sum((x - true) ** 2) / np.sum(true**2) for x in others]
                for label, (true, *others) in pairs.items()
            }
        )
    return {label: np.median([row[label] for row in rows], axis=0) for label in rows[0]}


def _skfem_linear(problem: Any, query: dict[str, Any]) -> Any:
    from skfem.models.poisson import laplace

    from nhcs_fem.case.formulas.evaluation_points import EvaluationPoints

    basis = skfem.Basis(
        skfem.MeshTri(problem.mesh.coordinates.T.copy(), problem.mesh.cells.T.copy()),
        skfem.ElementTriP1(),
        intorder=4,
    )
    x = np.asarray(basis.global_coordinates())
    field = get_static_solver(problem).discretisation.check_queries([query]).fields["g"][0]
    source = field(
        EvaluationPoints(problem.mesh, np.pad(x.reshape(2, -1).T, ((0, 0), (0, 1))))
    ).reshape(x[0].shape)
    return skfem.solve(
        *skfem.condense(
            laplace.assemble(basis),
            skfem.LinearForm(lambda v, _: source * v).assemble(basis),
            D=basis.get_dofs(),
        )
    )


def _row(run: dict[str, Any]) -> list[str]:
    return [
        gain(run),
        error(run["worst"]),
        error(run["truth_error"]),
        f"{error(run['linear_stress_median'])} → {error(run['stress_median'])}",
        f"{run['linear_peak_worst']:.1%} → {run['peak_worst']:.2%}",
        duration(run["seconds"]),
    ]


def main() -> None:
    bench = start("accuracy", __doc__)
    ablations = [(name, a) for a in reversed(ABLATIONS) for name in ABLATED]
    others = [(name, "default") for name in _problems(bench)]
    for _ in run_in_order(partial(_run, bench), ablations + others, bench.workers):
        pass
    runs = {cell: bench.stored(_key(*cell)) for cell in ablations + others}
    if not all(runs.values()):
        return
    header = [
        "values, median",
        "worst",
        "the truth's own",
        "stress or flux, median",
        "worst peak",
        "training",
    ]
    bench.table(
        "ablation",
        ["family", "trained", *header],
        [[name, a, *_row(runs[name, a])] for name in ABLATED for a in ABLATIONS],
    )
    rows = [
        [
            name + (f", at most {run['peak']:.1f} GB" if "fine" in name else ""),
            f"{run['vertices']:,}",
            *_row(run),
        ]
        for name, run in ((cell[0], runs[cell]) for cell in others)
    ]
    bench.table("gains", ["family", "vertices", *header], rows)
    looks = {
        name: bench.cell(_key("closer", name), partial(_closer_look, bench, name))
        for name in ABLATED
    }
    if not all(looks.values()):
        return
    bench.table(
        "closer",
        ["family", "relative MSE of", "P1", "NHCS"],
        [[name, label, *map(error, pair)] for name in looks for label, pair in looks[name].items()],
    )


if __name__ == "__main__":
    main()
