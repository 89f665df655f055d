"""A trained shaft, an orthotropic strip and a heated one, against Gmsh's own finer mesh of each."""

from dataclasses import asdict, replace
from functools import partial
from typing import Any

import nhcs_fem as nhcs
from benchmarks.families import briefly
from benchmarks.harness import Bench, duration, start
from benchmarks.parts import PARTS
from benchmarks.real.judging import query_seconds, resolved
from benchmarks.tolerances import rival_solver
from nhcs_fem.analysis.static import get_static_solver
from nhcs_fem.learning.recipes import default_recipe
from nhcs_fem.learning.train import run_training

QUERIES, TRUTH = 8, 5e-4
STRIP, BAR = PARTS["strip"], PARTS["stepped bar"]


def _ranges(**spans: list[float]) -> dict[str, Any]:
    return {name: {"range": span} for name, span in spans.items()}


def _half_upright(occ: Any) -> None:
    BAR.draw(occ)
    half = occ.intersect(occ.getEntities(2), [(2, occ.addRectangle(0, -1, 0, 3, 1))])[0]
    occ.rotate(half, 0, 0, 0, 0, 0, 1, 1.5707963267948966)


def _shaft(mesh: Any) -> nhcs.Elasticity:
    ends = {
        "foot": {"where": "y < 1e-9", "uy": 0},
        "head": {"where": "y > 3 - 1e-9", "force": [0, "pull"]},
    }
    domain = {"young": 1000, "poisson": "nu", "body_force": ["spin*x", 0]}
    spans = _ranges(nu=[0.2, 0.35], pull=[0.2, 1], spin=[0, 20])
    return nhcs.Elasticity(
        mesh, plane="axisymmetric", parameters=spans, domain=domain, boundary=ends
    )


def _laminate(mesh: Any) -> nhcs.Elasticity:
    domain = {"young": [140, 10], "poisson": 0.3, "shear": 5, "angle": "fibres"}
    tip = {"where": "x > 3 - 1e-9", "traction": [1, "bend"]}
    return STRIP.loaded(mesh, domain, tip, parameters=_ranges(fibres=[0, 30], bend=[-0.05, 0.05]))


def _heated(mesh: Any) -> nhcs.Elasticity:
    ends = {
        "all": {"transfer": "cooling", "ambient": 20},
        "bore": {"where": "(x - 1.5)^2 + y^2 < 0.041", "value": "hot"},
    }
    heat = nhcs.Poisson(
        mesh, parameters=_ranges(cooling=[1, 10], hot=[100, 200]), boundary=ends, order=2
    )
    domain = {"expansion": 1e-5, "temperature": {"case": heat, "reference": 20}}
    tip = {"where": "x > 3 - 1e-9", "traction": ["pull", 0]}
    return STRIP.loaded(mesh, domain, tip, plane="strain", parameters=_ranges(pull=[0, 0.5]))


FAMILIES = {
    "axisymmetric shaft": (
        replace(BAR, draw=_half_upright, feature=lambda p: BAR.feature(p[:, [1, 0]])),
        _shaft,
    ),
    "orthotropic strip": (STRIP, _laminate),
    "heated strip": (STRIP, _heated),
}


def measure(bench: Bench, name: str) -> dict[str, Any]:
    part, family = FAMILIES[name]
    problem = family(
        nhcs.read_mesh(part.mesh(bench.folder / "part.msh", 0.2 if bench.quick else None))
    )
    real = family(
        nhcs.read_mesh(part.graded_mesh(bench.folder / "real.msh", 1 if bench.quick else 0.25))
    )
    model = run_training(
        briefly(recipe := default_recipe(get_static_solver(problem))), problem, truth=0
    ).model  # which compiles
    model = model if bench.quick else run_training(recipe, problem).model
    queries = problem.sample(1 if bench.quick else QUERIES, 2026)

    def peak(solution: nhcs.Solution) -> float:
        mesh = solution.problem.mesh
        return float(
            solution.postprocessor.cell_peaks[
                part.feature(mesh.points[mesh.cells].mean(axis=1))
            ].max()
        )

    truths = [
        peak(nhcs.solve(resolved(real, None if bench.quick else TRUTH), query)) for query in queries
    ]
    methods = [
        rival_solver(problem, model),
        rival_solver(resolved(problem, None), model),
        model.solve,
    ]
    return {
        "vertices": len(problem.mesh.points),
        "peaks": [
            max(abs(peak(solve(q)) / true - 1) for q, true in zip(queries, truths, strict=True))
            for solve in methods
        ],
        "seconds": [query_seconds(solve, queries) for solve in methods],
        "report": asdict(model.report) | {"history": ()},
    }


def main() -> None:
    bench, rows = start("modelling", __doc__), []
    for name in FAMILIES:
        if run := bench.cell(name, partial(measure, bench, name)):
            found = [
                f"{peak:.2%}, {duration(seconds)}"
                for peak, seconds in zip(run["peaks"], run["seconds"], strict=True)
            ]
            report = run["report"]
            rows.append(
                [
                    f"{name}, {run['vertices']:,} vertices",
                    *found,
                    f"{report['peak_worst']:.2%}",
                    duration(report["seconds"]),
                ]
            )
    if len(rows) == len(FAMILIES):
        bench.table(
            "modelling", ["part", "order 1", "order 2", "NHCS", "its report", "training"], rows
        )


if __name__ == "__main__":
    main()
